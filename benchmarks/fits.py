"""Curve fits beside SciPy's `least_squares`, and with constraints beside SLSQP."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from math import inf, nan
from statistics import geometric_mean
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import optimize

import scipy_ipm

from .judge import FEASIBLE, Quality
from .problem import Evaluator
from .solvers import MAX_ITERATIONS

HEADER = ("Ours / the peer's", "Fits", "Peer", "At best", "Success elsewhere", "Failures")
HEADER += ("Time", "Evaluations")
SAMPLES, STARTS = 60, 4
NOISE = 0.02  # Of the curve's range.
START_FACTOR = 3.0  # Each parameter starts within this factor of its true value.
OUTLIERS, OUTLIER_SIZE = (
    6,
    40.0,
)  # In every second fit, and times the noise.
PINNED_RISE = 2.0  # Times the noise: how far above the true curve the constraint holds the fit.
REPEATS = 2  # The quicker counts.


class Curve(NamedTuple):
    formula: Callable[..., Any]
    """Of the abscissa and then the parameters, all of which are positive."""
    truth: Sequence[float]
    span: tuple[float, float]


def _peak(t: Any, height: Any, centre: Any, width: Any) -> Any:
    return height * ca.exp(-(((t - centre) / width) ** 2))


CURVES = {
    "decay": Curve(lambda t, a, k, c: a * ca.exp(-k * t) + c, (250, 0.03, 12), (0, 150)),
    "two decays": Curve(
        lambda t, a, k, b, r: a * ca.exp(-k * t) + b * ca.exp(-r * t), (5, 2.5, 2, 0.3), (0, 8)
    ),
    "saturation": Curve(lambda t, top, half: top * t / (half + t), (3e-4, 0.02), (0.001, 0.2)),
    "dose": Curve(
        lambda t, low, rise, half, n: low + rise / (1 + (half / t) ** n), (5, 90, 3, 2), (0.2, 12)
    ),
    "growth": Curve(
        lambda t, top, lag, k: top * ca.exp(-lag * ca.exp(-k * t)), (8e5, 6, 0.2), (0, 40)
    ),
    "activation": Curve(lambda t, a, e: a * ca.exp(-e / t), (2e5, 4200), (290, 380)),
    "power": Curve(lambda t, a, n, c: a * t**n + c, (0.7, 1.6, 4), (1, 20)),
    "resonance": Curve(
        lambda t, a, f, d: a / ca.sqrt((f**2 - t**2) ** 2 + (d * t) ** 2), (900, 30, 8), (5, 80)
    ),
    "ringing": Curve(
        lambda t, a, k, w, phase: a * ca.exp(-k * t) * ca.cos(w * t + phase),
        (2, 0.5, 2, 0.6),
        (0, 6),
    ),
    "two peaks": Curve(
        lambda t, *p: _peak(t, *p[:3]) + _peak(t, *p[3:]), (10, 2, 1.2, 6, 5, 1.5), (0, 10)
    ),
    "absorption": Curve(
        lambda t, a, fast, slow: a * (ca.exp(-slow * t) - ca.exp(-fast * t)),
        (14, 1.4, 0.12),
        (0.1, 24),
    ),
    "ratio": Curve(
        lambda t, a, b, c, d: (a + b * t) / (1 + c * t + d * t**2), (1, 4, 0.5, 0.3), (0, 10)
    ),
}


class Fit(NamedTuple):
    x0: np.ndarray
    residuals: Evaluator
    jacobian: Evaluator
    pin: Evaluator
    """It vanishes where the curve passes through a given point."""
    pin_jacobian: Evaluator


class Outcome(NamedTuple):
    success: bool
    quality: Quality
    seconds: float = nan
    evaluations: int = 0


def fits_of(name: str) -> Iterator[tuple[Fit, np.ndarray]]:
    """Each has its own data and start, and comes with the true parameters."""
    curve, rng = CURVES[name], np.random.default_rng(list(name.encode()))
    x, truth = ca.SX.sym("x", len(curve.truth)), np.array(curve.truth, dtype=float)
    values = curve.formula(ca.DM(np.linspace(*curve.span, SAMPLES)), *ca.vertsplit(x))
    exact = Evaluator(ca.Function("curve", [x], [values]))(truth)
    noise, pinned = NOISE * np.ptp(exact), SAMPLES // 4
    pin = (values[pinned] - exact[pinned]) / noise - PINNED_RISE
    for k in range(STARTS):
        errors = rng.normal(size=SAMPLES)
        errors[rng.choice(SAMPLES, OUTLIERS * (k % 2), replace=False)] += OUTLIER_SIZE
        residuals = (values - exact) / noise - errors
        outputs = residuals, ca.jacobian(residuals, x).T, pin, ca.jacobian(pin, x).T
        functions = (Evaluator(ca.Function("fit", [x], [output])) for output in outputs)
        yield Fit(truth * START_FACTOR ** rng.uniform(-1, 1, len(truth)), *functions), truth


def _plain(least_squares: Callable[..., Any]) -> Callable[[Fit, bool], Any]:
    return lambda fit, has_jacobian: least_squares(
        fit.residuals, fit.x0, fit.jacobian.dense if has_jacobian else "2-point"
    )


def _pin(fit: Fit, has_jacobian: bool) -> dict[str, Any]:
    return {"type": "eq", "fun": fit.pin} | (
        {"jac": fit.pin_jacobian.dense} if has_jacobian else {}
    )


def _constrained(fit: Fit, has_jacobian: bool) -> Any:
    jac, pin = fit.jacobian.dense if has_jacobian else "2-point", _pin(fit, has_jacobian)
    return scipy_ipm.least_squares(fit.residuals, fit.x0, jac, (0, inf), constraints=pin)


def _slsqp(fit: Fit, has_jacobian: bool) -> Any:
    last = {}

    def cost(x: np.ndarray) -> float:
        last.update(x=x.copy(), residuals=fit.residuals(x))
        return last["residuals"] @ last["residuals"] / 2

    def gradient(x: np.ndarray) -> np.ndarray:
        if not np.array_equal(x, last.get("x")):  # So that no evaluation is charged twice.
            cost(x)
        return last["residuals"] @ fit.jacobian.dense(x)

    return optimize.minimize(
        cost,
        fit.x0,
        method="SLSQP",
        jac=gradient if has_jacobian else None,
        bounds=optimize.Bounds(0, inf),
        constraints=_pin(fit, has_jacobian),
        options={"maxiter": MAX_ITERATIONS},
    )


def _outcome(solve: Callable[..., Any], fit: Fit, has_jacobian: bool, is_pinned: bool) -> Outcome:
    times = []
    for _ in range(REPEATS):
        fit.residuals.calls, start = 0, time.perf_counter()
        result = solve(fit, has_jacobian)
        times.append(time.perf_counter() - start)
    evaluations, cost = fit.residuals.calls, np.sum(fit.residuals(result.x) ** 2) / 2
    violation = np.r_[np.abs(fit.pin(result.x)), -result.x].max() if is_pinned else 0.0
    quality = Quality(cost, violation) if np.isfinite(cost + violation) else Quality()
    return Outcome(bool(result.success), quality, min(times), evaluations)


def _row(pairs: Sequence[Sequence[Outcome]], bests: Sequence[float | None]) -> list[Any]:
    """From our outcome and the peer's on each fit."""
    is_success = np.array([[each.success for each in pair] for pair in pairs])
    is_at_best = is_success & [
        [each.quality.is_at(best) for each in pair] for pair, best in zip(pairs, bests, strict=True)
    ]
    counts = (kind.sum(axis=0) for kind in (is_at_best, is_success & ~is_at_best, ~is_success))
    both = [pair for pair, solved in zip(pairs, is_at_best, strict=True) if solved.all()]
    ratios = (
        geometric_mean([getattr(a, field) / getattr(b, field) for a, b in both]) if both else nan
        for field in ("seconds", "evaluations")
    )
    return [*(f"{ours} / {theirs}" for ours, theirs in counts), *ratios]


def compared(names: Sequence[str] = tuple(CURVES)) -> Iterator[list[Any]]:
    """The best cost is the lowest feasible one of any run, or of the peer's from the truth."""
    warnings.simplefilter("ignore")
    fits = [fit for name in names for fit in fits_of(name)]
    unconstrained = _plain(scipy_ipm.least_squares), _plain(optimize.least_squares)
    for kind, peer, solves, is_pinned in (
        ("Unconstrained", "`least_squares`", unconstrained, False),
        ("Constrained", "slsqp", (_constrained, _slsqp), True),
    ):
        cases, bests = {True: [], False: []}, []
        for fit, truth in fits:
            seen = [_outcome(solves[1], fit._replace(x0=truth), True, is_pinned)]
            for has_jacobian, pairs in cases.items():
                pairs.append([_outcome(solve, fit, has_jacobian, is_pinned) for solve in solves])
                seen += pairs[-1]
            costs = (each.quality.objective for each in seen if each.quality.violation <= FEASIBLE)
            bests.append(min(costs, default=None))
        for has_jacobian, pairs in cases.items():
            name = f"{kind}, with {'Jacobians' if has_jacobian else 'no derivatives'}"
            yield [name, len(fits), peer, *_row(pairs, bests)]
