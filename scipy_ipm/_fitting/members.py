"""The members of `curve_fit` with `axis`, as the job of a batch."""

from contextvars import copy_context
from functools import cached_property
from typing import Any

import numpy as np

from .._autodiff.arguments import differentiated
from .._autodiff.source import Call, InDouble
from .._batch.broadcasting import Broadcast
from .._batch.functions import SharedLayout, mapped, smooth, traced_functions, value_functions
from .._batch.squares import Squares
from .._batch.verdict import Finished
from .._batch.work import Answer, stage_entries
from .._interface.arguments import Arguments, Translation
from .._interface.functions import as_numbers
from .._numbers import Array
from .._options import Options
from .._problem.budget import Budget
from .._solve import Task
from .._statuses import Status
from .data import Data, Misfit, as_data
from .objective import StartError
from .result import STATUSES
from .single import Curve


class Fits:
    """Its inputs are the starts, the data, and any `sigma` that differs among the members.

    `shared` are the arguments of `Data.read`, with the numbers of the points in place of `ydata`.
    """

    def __init__(self, curve: Curve, task: Task, given: Arguments, shared: dict[str, Any]) -> None:
        self._curve, self._arguments, self._shared = curve.for_member(), shared, Data.read(**shared)
        self._given, self._is_traced = given._replace(fun=_zero), bool(task.extra.autodiff)
        self._misfit(self._shared, given.x0)  # It refuses a model whose values have another shape.
        with np.errstate(all="ignore"):
            model = Translation(self._given, task.extra, copy_context(), Budget(Options())).model()
        self.layout, sigma, keywords = SharedLayout.of(model), self._shared.whitener, curve.keywords
        is_plain = keywords.get("loss", "linear") == "linear" and keywords.get("diff_step") is None
        is_plain &= sigma is None or sigma.ndim < 2
        self.entries = is_plain * stage_entries(task, model, len(self._shared.y))

    def problem(self, inputs: list[Array], count: int) -> Squares:
        f, (x, numbers, sigma), whole = self._curve.f, self._shared, self.layout.whole
        y, *own = (as_data(part, "`ydata`")[:, numbers.astype(int)] for part in inputs[1:])
        sigma = own[0] if own else np.ones(()) if sigma is None else sigma
        is_used = ~np.isnan(y) | (self._arguments["nan_policy"] != "omit")
        if self._is_traced:
            constraints, model = (each.smooth([], count) for each in self._mapped)
            curve = model.calls
        else:
            constraints = smooth(value_functions(self._given), self.layout, [], tuple, True)
            curve = Broadcast(
                lambda _, p: np.asarray(f(x, *whole(p)[:, :, None].copy())),
                lambda _, p: f(x, *whole(p)),
                len(numbers),
            ).calls
        return Squares(constraints, curve, y, sigma, is_used)

    def together(self, problem: Squares, found: Finished) -> Answer:
        """A member whose covariance is in doubt is left to the ordinary solver, which says why."""
        pcov, is_sound = problem.covariances(found, self._curve.is_absolute)
        whole = self.layout.whole
        return found.members[is_sound], {
            "x": whole(found.x).T[is_sound],
            "pcov": whole(whole(pcov[is_sound].T, 0.0).swapaxes(0, 1), 0.0).T,
            "cost": found.values[0, is_sound],
            "status": STATUSES[Status.PRECISION_REACHED],
        }

    def alone(self, inputs: list[Any], budget: Budget) -> dict[str, Any]:
        try:
            start = as_numbers(inputs[0], "`p0`")
            fitted = self._curve.fit(self._data(inputs), start, False, budget)
        except StartError as error:
            return {"status": STATUSES[Status.NOT_FINITE], "message": str(error)}
        fields = {"status": fitted.status, "message": fitted.doubt or fitted.message}
        found = {"success": True, "is_doubted": bool(fitted.doubt)}
        return fitted._asdict() | found | fields if fitted.status > 0 else fields

    def values(self, inputs: list[Any], x: Array) -> Array:
        return self._misfit(self._data(inputs), self.layout.inside(x))

    def _misfit(self, data: Data, x: Array) -> Array:
        misfit = Misfit(self._curve.f, data)
        with np.errstate(all="ignore"):
            return np.asarray(InDouble(misfit, (), "f")(x) if self._is_traced else misfit(x))

    def _data(self, inputs: list[Any]) -> Data:
        """The shapes have been checked, so any fault is in this member's own values."""
        if not np.isfinite(as_numbers(inputs[0], "`p0`")).all():
            raise StartError("Its `p0` is not finite.")
        try:
            return Data.read(
                **self._arguments | dict(zip(("ydata", "sigma"), inputs[1:], strict=False))
            )
        except ValueError as error:
            raise StartError(str(error)) from None

    @cached_property
    def _mapped(self) -> list[Any]:
        """JAX maps the constraints and the model apart."""
        model = self._given._replace(
            fun=lambda p: self._curve.f(self._shared.x, *p), constraints=[]
        )
        traced = (traced_functions(*differentiated(g, Call()), g.x0) for g in (self._given, model))
        return [mapped(functions, self.layout, tuple) for functions in traced]


def _zero(x: Array) -> Array:
    return 0 * x[0]
