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

from scipy_ipm._status import Status
from scipy_ipm._stopping.outcome import Outcome

from . import judge, solvers, variations
from .problem import Problem, best_values, names_in

HEADER = ("Without", "Lost", "Gained", "False successes", "Iterations", "On jams", "Time")
OPTIONS = {"maxiter": 200}
JAMMING = "CAMSHAPE:800,grid:240_pserc,grid:300_ieee"
# The problems, the derivatives given, and the variation.
SETS = (
    (JAMMING, 2, None),
    ("cutest", 2, None),
    ("cutest", 2, "units"),
    ("small", 0, None),
)


def _stalled(recoveries: Any, iterate: Any) -> Outcome:
    return Outcome(Status.STALLED, iterate)


# What replaces which name in `scipy_ipm`.
DEVICES: dict[str, dict[str, Any]] = {
    "Mehrotra's correctors": {"_interior.correctors.CORRECTORS": 0},
    "Gondzio's correctors": {"_interior.correctors.CENTRINGS": 0},
    "Second-order corrections": {"_interior.newton.Newton.corrections": 0},
    "Raising μ": {"_interior.barrier.BLOCKED_STEP": 0.0},
    "Resetting slacks": {"_interior.newton.Newton.resetting_share": float("inf")},
    "Active-set steps": {
        "_interior.sqp.GUESSES": 0,
        "_interior.sqp.EXACT_GUESSES": 0,
    },
    "Bounded growth": {"_problem.point.Point.is_far_worse_than": lambda point, origin: False},
    "Damped barrier": {"_problem.point.DAMPING_DISTANCE": math.inf},
    "Measuring early": {"_stopping.model_keeper.CLOSE_STEP": 0.0},
    "Restoration": {"_run.remedies.on_restore_feasibility": _stalled},
    "Restarts": {"_run.events.RESTART_GAIN": math.inf},
    "The hand-over": {"_run.sequence.next_method": lambda *given: None},
}


def _solve(problem: Problem, posed: Problem, back: Any, derivatives: int, best: Any) -> tuple:
    """Whether it is solved, whether falsely, and the iterations and seconds."""
    start = time.process_time()
    answer = solvers.prepare("default", posed, derivatives, OPTIONS)()
    costs = answer.iterations + 1, time.process_time() - start
    answer = back(answer) if back else answer
    is_true = answer.success and judge.measure(problem, answer.x, answer.y).is_solution(best)
    return is_true, answer.success and not is_true, *costs


def _on_problem(task: tuple[str, int, str | None]) -> list[tuple]:
    """With everything, then without each device. A random order keeps the times fair."""
    name, derivatives, variation = task
    warnings.simplefilter("ignore")
    problem = posed = Problem(name)
    back, best = None, best_values().get(name)
    if variation == "units":
        posed, back = variations.in_other_units(problem, 1)
    variants, runs = [{}, *DEVICES.values()], {}
    for k in np.random.default_rng(list(name.encode())).permutation(len(variants)):
        with ExitStack() as stack:
            for target, value in variants[k].items():
                stack.enter_context(patch(f"scipy_ipm.{target}", value))
            runs[k] = _solve(problem, posed, back, derivatives, best)
    return [runs[k] for k in range(len(variants))]


def measured() -> Iterator[list[Any]]:
    tasks = [(name, *rest) for spec, *rest in SETS for name in names_in(spec)]
    with ProcessPoolExecutor(2) as pool:
        runs = np.array(list(pool.map(_on_problem, tasks)), dtype=float)
    (solved, false, iterations, seconds), jams = runs.transpose(2, 1, 0), len(names_in(JAMMING))
    yield [
        f"Nothing: {solved[0].sum():.0f} of {len(tasks)} solved",
        0,
        0,
        int(false[0].sum()),
        1.0,
        1.0,
        1.0,
    ]
    for k, device in enumerate(DEVICES, 1):
        both, longer = solved[0] * solved[k] > 0, iterations[k] / iterations[0]
        counts = solved[k] < solved[0], solved[k] > solved[0], false[k]
        ratios = longer[both], longer[:jams], seconds[k, both] / seconds[0, both]
        yield [device, *(int(count.sum()) for count in counts), *map(geometric_mean, ratios)]


if __name__ == "__main__":
    from .tables import markdown

    print(markdown(HEADER, measured()))
