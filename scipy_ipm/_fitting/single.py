"""One fit of `curve_fit`: opened by MINPACK where it is plain, and otherwise by our methods."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from .._batch.opening import Opened, open_fit
from .._interface.arguments import Arguments
from .._numbers import EPS, Array
from .._problem.budget import Budget
from .._solve import Task, solve
from .data import Data, Misfit, MisfitJacobian
from .errors import Covariance
from .least_squares import DEFAULTS, SCIPY_METHODS, posed_fit
from .objective import StartError
from .result import FTOL_MESSAGE

SAME_COST = 1e-8

# The values of these keywords that leave a fit plain. Any other keyword is for our methods.
IS_PLAIN: dict[str, Callable[[Any], bool]] = {
    "bounds": lambda bounds: (
        isinstance(bounds, tuple)
        and all(isinstance(b, float) for b in bounds)
        and bounds == (-np.inf, np.inf)
    ),
    "constraints": lambda constraints: isinstance(constraints, list | tuple) and not constraints,
    "method": lambda method: method is None or method in SCIPY_METHODS,
    "loss": lambda loss: loss == "linear",
    "options": lambda options: not options,
    "max_nfev": lambda most: isinstance(most, int) and 0 < most < 2**31,
    **dict.fromkeys(
        ("ftol", "xtol", "gtol"),
        lambda tol: isinstance(tol, float) and EPS < tol <= DEFAULTS["ftol"],
    ),
}


class Fitted(NamedTuple):
    x: Array
    pcov: Array
    cost: float
    status: int = 2
    """As in `least_squares`, where a success is positive."""
    message: str = FTOL_MESSAGE
    doubt: str = ""
    result: OptimizeResult | None = None


class Curve(NamedTuple):
    """All of a call to `curve_fit` but its data and its start."""

    f: Callable[..., Any]
    jac: Any
    is_absolute: bool
    keywords: dict[str, Any]
    """These are passed on to `least_squares`."""

    def for_member(self) -> "Curve":
        """The workers, the bar and the time belong to the whole batch."""
        keywords = {name: value for name, value in self.keywords.items() if name != "workers"}
        options = {
            name: value
            for name, value in (keywords.get("options") or {}).items()
            if name not in ("workers", "progress", "max_time")
        }
        return self._replace(keywords=keywords | {"options": options})

    def fit(
        self, data: Data, start: Array, needs_result: bool, budget: Budget | None = None
    ) -> Fitted:
        """Our methods start where MINPACK ended only if that is confirmed, or is better."""
        misfit = Misfit(self.f, data)
        jac = MisfitJacobian(self.jac, data) if callable(self.jac) else self.jac
        opened = self._opened(misfit, jac, start, data)
        if opened and opened.inverse is not None:
            if needs_result:
                return self._solved(misfit, jac, opened.x, budget)
            variance = 1.0 if self.is_absolute else 2 * opened.cost / (len(data.y) - len(start))
            return Fitted(opened.x, variance * opened.inverse, opened.cost)
        fitted = self._solved(misfit, jac, start, budget)
        margin = -SAME_COST if fitted.status > 0 else SAME_COST
        if opened and opened.cost < (1 + margin) * fitted.cost:
            again = self._solved(misfit, jac, opened.x, budget)
            return again if again.status > 0 else fitted
        return fitted

    @contextmanager
    def posed(self, fun: Any, start: Array, jac: Any = None) -> Iterator[tuple[Task, Arguments]]:
        given = self.keywords | {"fun": fun, "x0": start}
        try:
            with posed_fit(given if jac is None else given | {"jac": jac}) as posed:
                yield posed
        except StartError as error:
            raise StartError(_renamed(str(error))) from None

    def _solved(self, misfit: Misfit, jac: Any, start: Array, budget: Budget | None) -> Fitted:
        covariance = Covariance(self.is_absolute)
        with self.posed(misfit, start, jac) as (task, arguments):
            result = task.view(solve(task._replace(finish=covariance.measure), arguments, budget))
        pcov = covariance.matrix if result.success else np.zeros(0)
        return Fitted(
            result.x.copy(),
            pcov,
            result.cost,
            result.status,
            _renamed(result.message),
            _renamed(covariance.doubt),
            result,
        )

    def _opened(self, misfit: Misfit, jac: Any, start: Array, data: Data) -> Opened | None:
        is_plain = all(
            name in IS_PLAIN and (value is DEFAULTS[name] or IS_PLAIN[name](value))
            for name, value in self.keywords.items()
        )
        if not (is_plain and data.y.ndim and (jac is None or callable(jac))):
            return None
        sigma = data.whitener
        weighted = (
            data.y if sigma is None else data.y / (sigma.diagonal() if sigma.ndim == 2 else sigma)
        )
        return open_fit(misfit, jac, start, weighted, self.keywords.get("max_nfev") or 0)


def _renamed(text: str) -> str:
    """Put in the names that `curve_fit` gives to the arguments of `least_squares`."""
    return text.replace("`x0`", "`p0`").replace("`fun`", "`f`")
