"""How often 95% error bars cover the truth beside a bound: python -m benchmarks.coverage"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import optimize, stats

import scipy_ipm

HEADER = (
    "Truth above its bound, in errors",
    "Ends on it",
    "`pcov`",
    "SciPy's",
    "`covariance`",
    "`hess_inv`",
)
DISTANCES = (0.0, 0.5, 1.0, 2.0)
TRIALS, NOISE = 500, 0.1
T = np.linspace(0, 5, 30)
START, POSITIVE = [2.0, 1.0, 0.1], optimize.Bounds(np.zeros(3), np.inf)


def decay(t: np.ndarray, height: float, rate: float, floor: float) -> np.ndarray:
    return height * np.exp(-rate * t) + floor


def _trial(floor: float, rng: np.random.Generator) -> list[bool]:
    """Whether the floor's estimate is on its bound, and whether each error bar covers the truth."""
    seen = decay(T, 2.5, 0.8, floor) + rng.normal(0, NOISE, len(T))
    covers = []
    for library in (scipy_ipm, optimize):
        popt, pcov = library.curve_fit(decay, T, seen, START, bounds=POSITIVE)
        covers.append(_covers(popt, pcov, floor, stats.t.ppf(0.975, len(T) - len(START))))
    likelihood = {"fun": lambda p: np.sum(((decay(T, *p) - seen) / NOISE) ** 2) / 2, "x0": START}
    result = scipy_ipm.minimize(**likelihood, bounds=POSITIVE)
    matrices = (
        scipy_ipm.covariance(result, **likelihood, bounds=POSITIVE),
        result.hess_inv.todense(),
    )
    covers += [_covers(result.x, matrix, floor, stats.norm.ppf(0.975)) for matrix in matrices]
    return [result.x[2] < 1e-6, *covers]


def _covers(estimates: np.ndarray, matrix: np.ndarray, floor: float, errors: float) -> bool:
    """An infinite error bar counts as a miss."""
    return bool(abs(estimates[2] - floor) <= errors * matrix[2, 2] ** 0.5 < np.inf)


def simulated(trials: int = TRIALS) -> Iterator[list[Any]]:
    """In per cent, with a row for each distance of the true floor from its bound of 0."""
    pcov = optimize.curve_fit(decay, T, decay(T, 2.5, 0.8, 0.1), START, NOISE, True)[1]
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(action="ignore"):
        for distance in DISTANCES:
            runs = [_trial(distance * pcov[2, 2] ** 0.5, rng) for _ in range(trials)]
            yield [f"{distance:g}", *(f"{share:.1%}" for share in np.mean(runs, axis=0))]


if __name__ == "__main__":
    from .tables import markdown

    print(markdown(HEADER, simulated()))
