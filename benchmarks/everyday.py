"""Ordinary calls that name no method, answered by SciPy and by us: python -m benchmarks.everyday"""

import time
from collections.abc import Callable, Iterator
from statistics import geometric_mean
from typing import Any

import numpy as np
from scipy import optimize, special

import scipy_ipm
from scipy_ipm import compat

Call = dict[str, Any]
HEADER = ("Call", "SciPy, ms", "Evaluations")
HEADER += tuple(
    f"{way}: {what}" for way in ("compat", "minimize") for what in ("time", "evaluations")
)
SUMMARY_HEADER = (
    "Through",
    "Calls",
    "Worse answers",
    "Time",
    "At worst",
    "Evaluations",
    "At worst",
)
WORSE = "worse"
REPEATS = 3
SAME_OBJECTIVE = 1e-5


def poisson(rng: np.random.Generator, n: int) -> Call:
    """Count regression with non-negative coefficients and a gradient."""
    design = rng.normal(size=(5 * n, n)) / np.sqrt(n)
    counts = rng.poisson(np.exp(design @ rng.normal(size=n).clip(0)))

    def loss(w: np.ndarray) -> tuple[float, np.ndarray]:
        rates = np.exp(score := design @ w)
        return rates.sum() - counts @ score, (rates - counts) @ design

    return {"fun": loss, "x0": np.zeros(n), "jac": True, "bounds": optimize.Bounds(0, np.inf)}


def denoise(rng: np.random.Generator, n: int) -> Call:
    """A signal between 0 and 1, under a smoothed penalty on its variation."""
    seen = np.repeat(rng.random(n // 50), 50) + rng.normal(0, 0.2, n)

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        sizes = np.hypot(jumps := np.diff(x), 0.05)
        pull = np.diff(jumps / sizes, prepend=0, append=0)
        return np.sum((x - seen) ** 2) + sizes.sum() / 2, 2 * (x - seen) - pull / 2

    return {"fun": loss, "x0": np.full(n, 0.5), "jac": True, "bounds": optimize.Bounds(0, 1)}


def gamma(rng: np.random.Generator, n: int) -> Call:
    """Maximum likelihood in two parameters, with no derivatives."""
    data = rng.gamma(3, 2, n)

    def loss(p: np.ndarray) -> float:
        logs = (p[0] - 1) * np.log(data) - data / p[1]
        return n * (special.gammaln(p[0]) + p[0] * np.log(p[1])) - logs.sum()

    return {"fun": loss, "x0": [1, 1], "bounds": [(0.01, None)] * 2}


def mixture(rng: np.random.Generator, n: int) -> Call:
    """Shares that sum to one, with no derivatives."""
    spectra = rng.random((4 * n, n))
    seen = spectra @ rng.dirichlet(np.full(n, 0.5)) + rng.normal(0, 0.02, 4 * n)
    return {
        "fun": lambda w: np.sum((spectra @ w - seen) ** 2),
        "x0": np.full(n, 1 / n),
        "bounds": [(0, 1)] * n,
        "constraints": {"type": "eq", "fun": lambda w: w.sum() - 1},
    }


def channels(rng: np.random.Generator, n: int) -> Call:
    """The greatest capacity for a given power, with gradients."""
    gain = rng.exponential(size=n)
    power = {"type": "ineq", "fun": lambda p: n - p.sum(), "jac": lambda p: -np.ones(n)}
    return {
        "fun": lambda p: -np.log1p(gain * p).sum(),
        "x0": np.ones(n),
        "jac": lambda p: -gain / (1 + gain * p),
        "bounds": [(0, None)] * n,
        "constraints": power,
    }


CALLS = {
    poisson: (40, 600),
    denoise: (1000, 50_000),
    gamma: (100, 50_000),
    mixture: (6, 60),
    channels: (20, 300),
}


def _timed(minimize: Callable[..., Any], call: Call) -> tuple[float, Any]:
    times = []
    for _ in range(REPEATS):
        start, result = time.perf_counter(), minimize(**call)
        times.append(time.perf_counter() - start)
    return min(times), result


def compared() -> Iterator[list[Any]]:
    """Our time and evaluations as multiples of SciPy's. A worse answer has none."""
    for build, sizes in CALLS.items():
        for size in sizes:
            call = build(np.random.default_rng(0), size)
            seconds, theirs = _timed(optimize.minimize, call)
            row = [f"{build.__name__}:{size}", 1e3 * seconds, theirs.nfev]
            for minimize in (compat.minimize, scipy_ipm.minimize):
                own, ours = _timed(minimize, call)
                allowed = theirs.fun + SAME_OBJECTIVE * max(1, abs(theirs.fun))
                is_as_good = ours.success and ours.fun <= allowed
                row += [own / seconds, ours.nfev / theirs.nfev] if is_as_good else [WORSE] * 2
            yield row


def summarised(rows: list[list[Any]]) -> Iterator[list[Any]]:
    """The geometric mean and the largest of each ratio in the rows of `compared`."""
    for way in ("compat", "minimize"):
        first = HEADER.index(f"{way}: time")
        as_good = [row[first : first + 2] for row in rows if row[first] != WORSE]
        figures = [
            f(ratios) for ratios in zip(*as_good, strict=True) for f in (geometric_mean, max)
        ]
        yield [f"`{way}`", len(rows), len(rows) - len(as_good), *figures]


if __name__ == "__main__":
    from .tables import markdown

    each = list(compared())
    print(markdown(HEADER, each), markdown(SUMMARY_HEADER, summarised(each)), sep="\n\n")
