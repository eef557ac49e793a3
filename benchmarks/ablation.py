"""What each device buys, by switching it off from outside: python -m benchmarks.ablation"""

import math
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from statistics import geometric_mean
from typing import Any
from unittest.mock import patch

import numpy as np

from scipy_ipm._interior.termination import Outcome
from scipy_ipm._status import Status

from . import judge, solvers, variations
from .problem import Problem, best_values, names_in

HEADER = ("Without", "Solved", "False successes", "Iterations", "Evaluations", "Time")
OPTIONS = {"maxiter": 300}
JAMMING = "CAMSHAPE:800,grid:118_ieee:api,grid:240_pserc,grid:300_ieee"
# The problems, the derivatives given, and the variation.
SETS = (
    ("cutest", 2, None),
    ("cutest", 2, "units"),
    ("small", 0, None),
    ("hs", 0, "good start"),
    ("hs", 0, "noise"),
    (JAMMING, 2, None),
)


def _stalled(driver: Any, iterate: Any) -> Outcome:
    return Outcome(Status.STALLED, iterate)


# What replaces which name in `scipy_ipm`.
DEVICES: dict[str, dict[str, Any]] = {
    "Mehrotra's correctors": {"_interior.correctors.CORRECTORS": 0},
    "Gondzio's correctors": {"_interior.correctors.CENTRINGS": 0},
    "Second-order corrections": {"_interior.newton.Newton.corrections": 0},
    "Soft rows": {"_interior.soft_rows.COLLAPSED": 0.0},
    "Raising μ after a short step": {"_interior.barrier.BLOCKED_STEP": 0.0},
    "Active-set steps": {
        "_interior.active_set.GUESSES": 0,
        "_interior.active_set.EXACT_GUESSES": 0,
    },
    "Resetting inactive slacks": {"_interior.newton.Newton.resetting_trials": 0},
    "Bounded growth": {"_problem.point.Point.is_far_worse_than": lambda point, origin: False},
    "Refitted multipliers": {
        "_interior.newton.safeguard_multipliers": lambda _, after, *rest: after
    },
    "Damped barrier": {"_problem.point.DAMPING_DISTANCE": math.inf},
    "SR1 beside BFGS": {"_problem.quasi_newton.LARGEST_PAIRED": 0},
    "Units for the variables": {"_problem.scaling.pooled": np.ones_like},
    "Revising the units": {"_interior.termination.REVISIONS": 0},
    "Looking further": {"_interior.driver.look_further": lambda *given: None},
    "Measuring the noise": {"_problem.difference_steps.measure_noise": lambda *given: None},
    "Restoration": {"_interior.driver.Driver._restore_feasibility": _stalled},
    "Restarts": {"_interior.termination.RESTART_GAIN": math.inf},
    "The hand-over": {"_run.next_method": lambda *given: None},
}


def _solve(problem: Problem, posed: Problem, back: Any, derivatives: int, best: Any) -> tuple:
    """Whether it is solved, whether falsely, and the iterations, evaluations and seconds."""
    posed.f.calls, start = 0, time.process_time()
    answer = solvers.prepare("default", posed, derivatives, OPTIONS)()
    costs = answer.iterations + 1, posed.f.calls, time.process_time() - start
    answer = back(answer) if back else answer
    is_true = answer.success and judge.measure(problem, answer.x, answer.y).is_solution(best)
    return is_true, answer.success and not is_true, *costs


def _on_problem(task: tuple[str, int, str | None]) -> list[tuple]:
    """With everything, then without each device. Taking them in turn keeps the times fair."""
    name, derivatives, variation = task
    warnings.simplefilter("ignore")
    problem = posed = Problem(name)
    back, best = None, best_values().get(name)
    if variation == "units":
        posed, back = variations.in_other_units(problem, 1)
    elif variation == "good start":
        posed = variations.with_good_start(problem, 1e-3)
    elif variation == "noise":
        posed = variations.with_noise(problem, 1e-9)
    runs = []
    for replacements in ({}, {}, *DEVICES.values()):  # The first only warms the caches.
        with ExitStack() as stack:
            for target, value in replacements.items():
                stack.enter_context(patch(f"scipy_ipm.{target}", value))
            runs.append(_solve(problem, posed, back, derivatives, best))
    return runs[1:]


def measured() -> Iterator[list[Any]]:
    tasks = [(name, *rest) for spec, *rest in SETS for name in names_in(spec)]
    with ProcessPoolExecutor(2) as pool:
        runs = np.array(list(pool.map(_on_problem, tasks, chunksize=4)), dtype=float)
    whole = runs[:, 0]
    yield [f"Nothing, of {len(tasks)} runs", *map(int, whole[:, :2].sum(axis=0)), 1.0, 1.0, 1.0]
    for k, device in enumerate(DEVICES, 1):
        both = (whole[:, 0] * runs[:, k, 0]) > 0
        changes = [f"{int(change):+}" for change in (runs[:, k, :2] - whole[:, :2]).sum(axis=0)]
        yield [device, *changes, *map(geometric_mean, (runs[both, k, 2:] / whole[both, 2:]).T)]


if __name__ == "__main__":
    from .tables import markdown

    print(markdown(HEADER, measured()))
