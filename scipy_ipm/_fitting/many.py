"""`curve_fit` with `axis`: its members as a batch."""

import math
from collections.abc import Iterator
from contextvars import copy_context
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index
from scipy.optimize import OptimizeResult

from .._autodiff.arguments import differentiated
from .._autodiff.source import Call, InDouble
from .._batch.broadcasting import Broadcast
from .._batch.driver import NO_ANSWER, STAGED, Answer, Batch, suits_stage
from .._batch.functions import Functions, Layout, traced_functions, value_functions
from .._batch.smooth import Calls, Smooth
from .._batch.squares import Squares, covariances
from .._batch.stage import iterations
from .._interface.arguments import Translation
from .._interface.constraints import listed
from .._interface.functions import as_numbers
from .._numbers import Array
from .._options import Options
from .._problem.budget import Budget
from .._solve import Task, attach_result
from .data import Data, Misfit, as_data
from .least_squares import posed_fit, read_sides
from .losses import Loss
from .objective import StartError
from .single import Curve

CHECKED_AT_ONCE = 2**20  # Entries of the data.


class Fits:
    """The job of a batch. Its inputs are the starts, the data, and any `sigma` that differs."""

    def __init__(
        self, curve: Curve, xdata: Any, sigma: Any, nan_policy: str | None, start: Array, m: int
    ) -> None:
        """`sigma` is the one that all members share, if any. `start` is that of some member."""
        self._curve, self._xdata, self._sigma, self._nan_policy = curve, xdata, sigma, nan_policy
        shared = Data.read(xdata, np.arange(m), sigma, None, nan_policy)
        self._shared, self._kept, self.count = shared, shared.y.astype(int), 0
        keywords = curve.keywords | {"constraints": listed(curve.keywords["constraints"])}
        self._curve = curve._replace(keywords=keywords)
        with posed_fit(keywords | {"fun": curve.f, "x0": start}) as (task, given):
            self.task, self._given = (
                Task(task.method, task.callback, task.options, task.extra),
                given._replace(fun=_zero),
            )
        self._is_traced = task.extra.autodiff is not None
        self._misfit(shared, start)  # It refuses a model whose values have the wrong shape.
        with np.errstate(all="ignore"):
            model = Translation(self._given, task.extra, copy_context(), Budget(Options())).model()
        self._layout, n, rows = Layout.of(model), len(model.free), len(model.constr_lower)
        is_plain = keywords.get("loss", "linear") == "linear" and keywords.get("diff_step") is None
        is_staged = (
            is_plain
            and suits_stage(task, n, rows)
            and not model.has_keep_feasible
            and (shared.whitener is None or shared.whitener.ndim < 2)
        )
        self.entries = is_staged * max(m, n * n * (1 + rows))

    def together(self, inputs: list[Array]) -> Iterator[Answer]:
        layout, starts, y = (
            self._layout,
            as_numbers(inputs[0], "`p0`"),
            as_data(inputs[1], "`ydata`")[:, self._kept],
        )
        sigma = (
            as_numbers(inputs[2], "`sigma`")[:, self._kept] if inputs[2:] else self._shared.whitener
        )
        is_used = ~np.isnan(y) | (self._nan_policy != "omit")
        weights = (
            None
            if sigma is None and is_used.all()
            else np.where(is_used, 1 / (1.0 if sigma is None else sigma), 0.0)
        )
        constraints, curve = self._mapped() if self._is_traced else self._called()
        problem = Squares(
            constraints, curve, np.ascontiguousarray(np.where(is_used, y, 0.0)), weights
        )
        most = min(
            self.task.options.iteration_limit, self._curve.keywords.get("max_nfev") or np.inf
        )
        for found in iterations(
            problem, starts.T[layout.free], self.task.changed(maxiter=int(most)).options
        ):
            if found is None:
                yield NO_ANSWER
                continue
            pcov, free, is_sound = covariances(problem, found)
            spare, cost = is_used[found.members].sum(1) - free, found.values[0]
            is_sound &= spare >= (0 if self._curve.is_absolute else 1)
            pcov *= 1.0 if self._curve.is_absolute else (2 * cost / spare)[:, None, None]
            whole = layout.whole(layout.whole(pcov[is_sound].T, 0.0).swapaxes(0, 1), 0.0).T
            fields = {
                "x": layout.whole(found.x).T[is_sound],
                "pcov": whole,
                "values": cost[is_sound, None],
            }
            yield found.members[is_sound], fields | STAGED | {"status": 2}

    def alone(self, inputs: list[Any], budget: Budget) -> dict[str, Any]:
        try:
            data = self._data(inputs)
        except ValueError as error:  # The shapes have been checked, so only its values are amiss.
            return {"status": -5, "message": str(error)}
        if not np.isfinite(start := as_numbers(inputs[0], "`p0`")).all():
            return {"status": -5, "message": "Its `p0` is not finite."}
        try:
            fitted = self._curve.for_member().fit(data, start, False, budget)
        except StartError as error:
            return {"status": -5, "message": str(error)}
        fields = {"status": fitted.status, "message": fitted.doubt or fitted.message}
        if fitted.status <= 0:
            return fields
        return fields | {
            "x": fitted.x,
            "pcov": fitted.pcov,
            "values": [fitted.cost],
            "success": True,
            "is_doubted": bool(fitted.doubt),
        }

    def values(self, inputs: list[Any], x: Array) -> Array:
        x = self._layout.whole(self._layout.limits.inside(x[self._layout.free, None]))[:, 0]
        return np.array([self._loss.cost(self._misfit(self._data(inputs), x))])

    @property
    def _loss(self) -> Loss:
        return Loss(
            self._curve.keywords.get("loss", "linear"), self._curve.keywords.get("f_scale") or 1.0
        )

    def _misfit(self, data: Data, x: Array) -> Array:
        misfit = Misfit(self._curve.f, data)
        with np.errstate(all="ignore"):
            return np.asarray(InDouble(misfit, (), "f")(x) if self._is_traced else misfit(x))

    def _data(self, inputs: list[Any]) -> Data:
        return Data.read(
            self._xdata, inputs[1], inputs[2] if inputs[2:] else self._sigma, None, self._nan_policy
        )

    def _called(self) -> tuple[Smooth, Calls]:
        f, x, whole = self._curve.f, self._shared.x, self._layout.whole
        curve = Broadcast(
            lambda _, p: np.asarray(f(x, *whole(p)[:, :, None].copy())),
            lambda _, p: f(x, *whole(p)),
            len(self._kept),
        )
        return Functions(value_functions(self._given), self._layout, [], tuple).smooth(
            True
        ), curve.calls

    def _mapped(self) -> tuple[Smooth, Calls]:
        constraints, curve = (mapped.smooth([], self.count) for mapped in self._compiled)
        return constraints, curve.calls

    @cached_property
    def _compiled(self) -> list[Any]:
        from .._batch.mapped import Mapped

        curve = self._given._replace(
            fun=lambda p: self._curve.f(self._shared.x, *p), constraints=[]
        )
        traced = [
            traced_functions(*differentiated(given, Call()), given.x0)
            for given in (self._given, curve)
        ]
        return [Mapped(functions, self._layout, tuple) for functions in traced]


def _zero(x: Array) -> Array:
    return 0 * x[0]


def fit_many(
    curve: Curve,
    xdata: Any,
    ydata: Any,
    start: Any,
    sigma: Any,
    check_finite: bool | None,
    nan_policy: str | None,
    axis: int,
) -> OptimizeResult:
    """Each field has the shape of `ydata` without this axis, and then any of its own."""
    given, starts = np.asanyarray(ydata), np.asanyarray(start)
    axis = normalize_axis_index(axis, given.ndim, "`axis`")
    y, n = np.moveaxis(given, axis, -1), starts.shape[-1]
    shape, m = y.shape[:-1], y.shape[-1]
    inputs = [_spread(starts, (*shape, n), "`p0`"), y]
    is_shared = np.ndim(sigma) < 2 or (np.shape(sigma) == (m, m) != given.shape)
    if not is_shared:
        inputs.append(np.moveaxis(_spread(np.asanyarray(sigma), given.shape, "`sigma`"), axis, -1))
    if check_finite or (check_finite is None and nan_policy is None) or nan_policy == "raise":
        for rows in np.array_split(
            given, min(given.size // CHECKED_AT_ONCE + 1, max(len(given), 1))
        ):
            Data.read(None, np.append(0, as_data(rows, "`ydata`")), None, check_finite, nan_policy)
    box = read_sides(curve.keywords["bounds"], n)
    flat = as_numbers(starts, "`p0`").reshape(-1, n)
    if ((flat < box.lb) | (flat > box.ub)).any():
        raise ValueError("Initial guess is outside of provided bounds: some entry of `p0` is")
    sample = flat[np.isfinite(flat).all(1).argmax()]
    job = Fits(curve, xdata, sigma if is_shared else None, nan_policy, sample, m)
    job.count = count = math.prod(shape)
    fields = {
        "x": np.full((count, n), np.nan),
        "pcov": np.full((count, n, n), np.nan),
        "values": np.full((count, 1), np.nan),
    }
    fields |= {"status": np.zeros(count, np.int8), "is_doubted": np.zeros(count, bool)}

    def result() -> OptimizeResult:
        found = OptimizeResult(
            {name: part.reshape(shape + part.shape[1:]) for name, part in fields.items()}
        )
        found.cost = found.pop("values")[..., 0]
        return found

    try:
        Batch(
            job,
            job.task,
            shape or (1,),
            inputs if shape else [part[None] for part in inputs],
            fields,
        ).run()
    except KeyboardInterrupt as interrupt:
        attach_result(interrupt, result())
        raise
    return result()


def _spread(array: Array, shape: tuple[int, ...], name: str) -> Array:
    try:
        return array if array.shape == shape else np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} of shape {array.shape} does not broadcast to {shape}") from None


def describe_failures(result: OptimizeResult) -> str:
    """The one warning of a batch, with its counts and the first member's reason."""
    sentences = []
    for marks, what in (
        (~result.success, "failed, and are NaN"),
        (result.is_doubted, "have a doubtful `pcov`"),
    ):
        if count := np.count_nonzero(marks):
            first = tuple(map(int, np.unravel_index(marks.argmax(), marks.shape)))
            sentences.append(
                f"{count} of {marks.size} fits {what}. At {first}: {result.message[first]}"
            )
    return "\n".join(sentences)
