"""What each mechanism buys, by switching it off from outside: python -m benchmarks ablation"""

import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

from . import judge, solvers
from .mechanisms import (
    DIFFERENCES,
    MECHANISMS,
    QUASI_NEWTON,
    RECOVERY,
    SCALING,
    STEPS,
    STOPPING,
    replaced,
    watched,
)
from .problem import Problem, best_values, names_in, stored_size
from .runner import FORK
from .score import Run, score, solved_among
from .variations import Variation

HEADER = ("Without", "Runs", "Changed", "Lost", "Gained", "Higher", "False successes")
HEADER += ("Iterations", "Evaluations")
OPTIONS = {"maxiter": 150}
JAMMING = "CAMSHAPE:800,grid:240_pserc"  # Their steps are cut short by the bounds for long.


class Sample(NamedTuple):
    problems: str
    chosen: slice
    variation: Variation
    mechanisms: tuple[str, ...]
    """Those that can show on it."""


def _every(k: int, first: int = 0) -> slice:
    return slice(first, None, k)


SAMPLES = (
    Sample(JAMMING, _every(1), Variation(), (*STEPS, *RECOVERY)),
    Sample("collocation", _every(1), Variation(), (*STEPS, *RECOVERY)),
    Sample("cutest", _every(3), Variation(), (*STEPS, *STOPPING, *RECOVERY)),
    Sample("cutest", _every(6, 1), Variation(derivatives=1), (*QUASI_NEWTON, *RECOVERY)),
    Sample("small", _every(5, 0), Variation(derivatives=1, plain_start=0.0), (*MECHANISMS,)),
    Sample("small", _every(5, 1), Variation(derivatives=1, units=1), (*SCALING, *RECOVERY)),
    Sample("small", _every(5, 2), Variation(derivatives=0), (*DIFFERENCES, *STOPPING, *RECOVERY)),
    Sample("small", _every(5, 3), Variation(derivatives=0, offset=1), (*SCALING, *DIFFERENCES)),
    Sample("small", _every(5, 4), Variation(derivatives=0, noise=1e-9), (*DIFFERENCES,)),
    Sample("irregular", _every(1), Variation(derivatives=0), (*DIFFERENCES, *STOPPING, *RECOVERY)),
)


def _on_problem(name: str, sample: Sample) -> dict[str, tuple[Run, Run]]:
    """For each mechanism, the runs with it and without it."""
    warnings.simplefilter("ignore")
    problem = Problem(name)
    posed, back = sample.variation.pose(problem)
    solve = solvers.prepare("default", posed, sample.variation.derivatives, OPTIONS)
    judged = {}  # Many switches leave the answer as it was.

    def run(mechanism: str) -> Run:
        posed.f.calls = 0
        try:
            answer = back(solve())
        except Exception as error:  # Other code may rely on the mechanism.
            print(f"{name}, without {mechanism!r}: {error!r}", flush=True)
            return Run(name, "default", error=repr(error))
        costs = {"iterations": answer.iterations, "evaluations": posed.f.calls}
        if (key := answer.x.tobytes() + answer.y.tobytes()) not in judged:
            judged[key] = judge.measure(problem, answer.x, answer.y)
        return Run(name, "default", bool(answer.success), judged[key], **costs)

    with watched() as reached:
        whole = run("nothing")
    pairs = dict.fromkeys(sample.mechanisms, (whole, whole))
    for mechanism in reached & pairs.keys():
        with replaced(MECHANISMS[mechanism]):
            pairs[mechanism] = whole, run(mechanism)
    return pairs


def _row(pairs: Sequence[tuple[Run, Run]]) -> list[Any]:
    """A run has changed if its status or a count has. The ratios are over those runs."""
    known, best, whole, ablated = best_values(), {}, [], []
    for k, (before, after) in enumerate(pairs):
        name = f"{before.problem} {k}"  # A problem may be in several samples.
        best[name] = known.get(before.problem)
        states = (
            (run.success, run.is_solved(known), run.iterations, run.evaluations)
            for run in (before, after)
        )
        if len(set(states)) > 1:
            whole.append(before._replace(problem=name))
            ablated.append(after._replace(problem=name))
    old, new = solved_among(whole, best), solved_among(ablated, best)
    higher = sum(
        not new[k].quality.is_at(old[k].quality.objective) for k in old.keys() & new.keys()
    )
    result, baseline = score(ablated, whole, best), score(whole, whole, best)
    counts = len(whole), len(old.keys() - new.keys()), len(new.keys() - old.keys()), higher
    false = f"{result.false_successes - baseline.false_successes:+d}".replace("+0", "0")
    return [len(pairs), *counts, false, result.iteration_ratio, result.evaluation_ratio]


def measured(jobs: int, samples: Sequence[Sample] = SAMPLES) -> Iterator[list[Any]]:
    tasks = [(name, each) for each in samples for name in names_in(each.problems)[each.chosen]]
    tasks.sort(key=lambda task: stored_size(task[0]), reverse=True)
    with ProcessPoolExecutor(jobs, FORK) as pool:
        results = list(pool.map(_on_problem, *zip(*tasks, strict=True)))
    for mechanism in MECHANISMS:
        yield [mechanism, *_row([pairs[mechanism] for pairs in results if mechanism in pairs])]
