"""Many small problems in one call beside loops over the peers, and one plain `curve_fit`."""

import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from math import inf
from statistics import geometric_mean
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import optimize

import scipy_ipm

HEADER = ("Model", "Variables", "Fastest peer", "Its µs", "Our µs", "Time", "Together", "Worse")
PLAIN_HEADER = ("Points", "Fits", "At best", "SciPy at best", "Lost", "Time", "Evaluations")
MEMBERS, SAMPLE, MILLION = 5000, 200, 10**6
SAME, FEASIBLE = 1e-6, 1e-6
NOISE, SPREAD, START_FACTOR = 0.02, 1.3, 3.0  # Of a curve's range; of the truth; of a plain start.


class Model(NamedTuple):
    """Its functions are written for one problem, and take CasADi's symbols too."""

    fun: Callable[..., Any]
    rows: Callable[..., list[Any]]
    lower: Sequence[float]
    upper: Sequence[float]
    """Of the rows, and then of the variables."""
    x0: Sequence[float]
    ranges: Sequence[tuple[float, float]]
    """Of each entry of p."""


def _lander(thrust: Any, p: Any) -> list[Any]:
    height, speed = p[0], p[1]
    for k in range(10):
        speed = speed + 0.3 * (thrust[k] - 1 - 0.1 * speed**3)
        height = height + 0.3 * speed
    return [height, speed]


MODELS = {
    "Cheapest tank": Model(
        lambda x, p: p[1] * x[0] ** 2 + x[0] * x[1],
        lambda x, p: [np.pi * x[0] ** 2 * x[1] - p[0]],
        *([0, 0.1, 0.1], [inf, 9, 9], [2, 2], [(10, 200), (1, 3)]),
    ),
    "Dispatch with losses": Model(
        lambda x, p: sum((5 + 0.3 * k) * x[k] + 0.004 * (k + 1) * x[k] ** 2 for k in range(4)),
        lambda x, p: [sum(x[k] - 1e-4 * x[k] ** 2 for k in range(4)) - p[0]],
        *([0] + [50] * 4, [0] + [400] * 4, [200] * 4, [(400, 1300)]),
    ),
    "Loaded die": Model(
        lambda x, p: sum(x[k] * np.log(x[k]) for k in range(6)),
        lambda x, p: [sum(x[k] for k in range(6)), sum((k + 1) * x[k] for k in range(6)) - p[0]],
        *([1, 0] + [1e-9] * 6, [1, 0] + [1] * 6, [1 / 6] * 6, [(1.5, 5.5)]),
    ),
    "Soft landing": Model(
        lambda x, p: sum(x[k] ** 2 for k in range(10)),
        _lander,
        *([0] * 12, [0, 0] + [1.8] * 10, [1] * 10, [(0.5, 1.5), (-1, 0)]),
    ),
}
# The model, its usual parameters, and the range of its abscissa.
CURVES = {
    "Recovery": (lambda t, a, b, time: a - b * np.exp(-t / time), (500, 950, 1100), (50, 4000)),
    "Dose": (lambda t, a, b, c, n: a + b / (1 + (c / t) ** n), (5, 90, 3, 2), (0.2, 12)),
    "Line": (lambda t, a, c, w, b: a / (1 + ((t - c) / w) ** 2) + b, (8, 4, 1.5, 1), (0, 10)),
    "Uptake": (lambda t, a, k, r: a * (np.exp(-r * t) - np.exp(-k * t)), (14, 1.4, 0.1), (0, 24)),
}


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def _peers(model: Model, m: int) -> dict[str, Callable[[Any], Any]]:
    """Each gives x, or NaN. IPOPT gets exact derivatives, and no Python in its loop."""
    x, p = ca.SX.sym("x", len(model.x0)), ca.SX.sym("p", len(model.ranges))
    quiet = {"ipopt": {"print_level": 0, "sb": "yes", "bound_relax_factor": 0}, "print_time": False}
    symbols = {"x": x, "p": p, "f": model.fun(x, p), "g": ca.vertcat(*model.rows(x, p))}
    compiled, lower, upper = ca.nlpsol("batch", "ipopt", symbols, quiet), model.lower, model.upper
    given = {"x0": model.x0, "lbg": lower[:m], "ubg": upper[:m], "lbx": lower[m:], "ubx": upper[m:]}
    given, bounds = {k: ca.DM(v) for k, v in given.items()}, optimize.Bounds(lower[m:], upper[m:])

    def slsqp(p: Any) -> Any:
        rows = optimize.NonlinearConstraint(lambda x: model.rows(x, p), lower[:m], upper[:m])
        return optimize.minimize(model.fun, model.x0, (p,), bounds=bounds, constraints=rows).x

    return {"slsqp": slsqp, "ipopt": lambda p: compiled(p=p, **given)["x"].full().ravel()}


def _problem(model: Model, members: int) -> list[Any]:
    ps = np.random.default_rng(0).uniform(*np.transpose(model.ranges), (members, len(model.ranges)))
    m, sample = len(model.lower) - len(model.x0), ps[:SAMPLE]
    bounds = optimize.Bounds(model.lower[m:], model.upper[m:])
    rows = optimize.NonlinearConstraint(model.rows, model.lower[:m], model.upper[:m])

    def value(x: Any, p: Any) -> float:
        values = np.append(model.rows(x, p), x)
        violation = np.maximum(model.lower - values, values - model.upper).max()
        return model.fun(x, p) if violation <= FEASIBLE else inf

    make = partial(scipy_ipm.Solver, model.fun, model.x0, ps[0], bounds=bounds, constraints=rows)
    result, seconds = _timed(lambda: make().solve_many(ps))
    peers = {k: _timed(lambda f=f: list(map(f, sample))) for k, f in _peers(model, m).items()}
    least = np.min([list(map(value, xs, sample)) for xs, _ in peers.values()], axis=0)
    ours = np.where(result.success[:SAMPLE], list(map(value, result.x, sample)), inf)
    name = min(peers, key=lambda name: peers[name][1])
    worse = ours > least + 10 * SAME * np.abs(least)
    return [len(model.x0), name, *_row(peers[name][1] / len(sample), seconds, result, worse)]


def _row(theirs: float, seconds: float, result: Any, worse: Any) -> list[Any]:
    ours = seconds / result.together.size
    return [1e6 * theirs, 1e6 * ours, ours / theirs, f"{result.together.mean():.1%}", worse.sum()]


def _data(name: str, members: int, points: int = 50) -> tuple[Any, ...]:
    """The model, the abscissae, each member's data and each one's true parameters."""
    (f, usual, span), rng = CURVES[name], np.random.default_rng(0)
    t, truths = (
        np.linspace(*span, points),
        usual * SPREAD ** rng.uniform(-1, 1, (members, len(usual))),
    )
    exact = f(t, *truths.T[:, :, None])
    return f, t, exact + NOISE * np.ptp(exact[0]) * rng.normal(size=exact.shape), truths


def _squares(curve_fit: Any, f: Any, t: Any, y: Any, p0: Any, **keywords: Any) -> tuple[float, ...]:
    """Their sum at the fit, or infinity, with the seconds and the calls that it took."""
    calls = []
    try:
        counted = partial(curve_fit, lambda t, *p: calls.append(0) or f(t, *p), t, y, p0)
        (popt, _), seconds = _timed(partial(counted, **keywords))
    except RuntimeError:
        return inf, np.nan, np.nan
    return np.sum((f(t, *popt) - y) ** 2), seconds, len(calls)


def _fits(name: str, members: int, bounds: tuple[float, float]) -> list[Any]:
    (f, t, data, _), p0 = _data(name, members), CURVES[name][1]
    fit = partial(scipy_ipm.curve_fit, f, t, data, p0, bounds=bounds, axis=1, full_output=True)
    answer, seconds = _timed(fit)
    theirs = np.array(
        [_squares(optimize.curve_fit, f, t, y, p0, bounds=bounds) for y in data[:SAMPLE]]
    )
    result = answer[2]["result"]
    worse = np.nan_to_num(2 * result.cost[:SAMPLE], nan=inf) > theirs[:, 0] * (1 + SAME)
    return [len(p0), "`curve_fit`", *_row(np.nanmean(theirs[:, 1]), seconds, result, worse)]


def compared(members: int = MEMBERS) -> Iterator[list[Any]]:
    warnings.simplefilter("ignore")
    for name, model in MODELS.items():
        yield [name, *_problem(model, members)]
    for k, name in enumerate(CURVES):
        kind, lowest = ("bounded", 0) if k % 2 else ("plain", -inf)
        yield [f"{name}, a {kind} fit", *_fits(name, members, (lowest, inf))]


def plain(sizes: Sequence[tuple[int, int]] = ((50, 50), (100_000, 3))) -> Iterator[list[Any]]:
    """For each number of points and of fits to each curve, beside SciPy's default."""
    warnings.simplefilter("ignore")
    for points, count in sizes:
        rng, runs = np.random.default_rng(1), []
        for f, t, data, truths in (_data(name, count, points) for name in CURVES):
            for y, truth in zip(data, truths, strict=True):
                p0 = truth * START_FACTOR ** rng.uniform(-1, 1, len(truth))
                tries = (scipy_ipm, p0), (optimize, p0), (optimize, truth)
                runs.append([_squares(each.curve_fit, f, t, y, start) for each, start in tries])
        found = np.array(runs)
        ours, theirs, _ = (found[:, :, 0] <= (1 + 10 * SAME) * found[:, :, :1].min(axis=1)).T
        ratios = (found[:, 0, 1:] / found[:, 1, 1:])[ours & theirs]
        counts = (ours.sum(), theirs.sum(), (theirs & ~ours).sum())
        yield [f"{points:,}", len(runs), *counts, *map(geometric_mean, ratios.T)]


def memory(members: int = MILLION) -> str:
    f, t, data, _ = _data("Recovery", members, 20)
    tracemalloc.start()
    answer = scipy_ipm.curve_fit(f, t, data, CURVES["Recovery"][1], axis=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    beyond = (peak - sum(part.nbytes for part in answer)) / 1e6
    return (
        f"{members:,} fits of 20 points take {beyond:.0f} MB beyond their data, `popt` and `pcov`."
    )
