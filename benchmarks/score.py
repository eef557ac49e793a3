"""The record of one solve, and the score of many."""

from collections.abc import Iterable, Mapping, Sequence
from math import isnan, nan
from statistics import geometric_mean, median
from typing import NamedTuple

from .judge import Quality

OUT_OF_TIME = "out of time"


class Run(NamedTuple):
    problem: str
    solver: str
    success: bool = False
    """The solver's own word."""
    quality: Quality = Quality()
    seconds: float = nan
    """NaN unless the solve was timed."""
    iterations: int = 0
    evaluations: int = 0
    error: str = ""

    def is_solved(self, best: Mapping[str, float]) -> bool:
        return self.success and self.quality.is_solution(best.get(self.problem))


class Score(NamedTuple):
    """Ratios are geometric means against the baseline, over the problems that both solved."""

    problems: int
    solved: int
    at_best: int
    false_successes: int
    saddles: int
    errors: int
    out_of_time: int
    time_ratio: float
    iteration_ratio: float
    evaluation_ratio: float
    median_kkt: float
    missed: list[str]
    at_saddles: list[str]


def solved_among(runs: Iterable[Run], best: Mapping[str, float]) -> dict[str, Run]:
    return {run.problem: run for run in runs if run.is_solved(best)}


def score(runs: Sequence[Run], baseline: Sequence[Run], best: Mapping[str, float]) -> Score:
    solved, reference = solved_among(runs, best), solved_among(baseline, best)
    pairs = [(run, reference[name]) for name, run in solved.items() if name in reference]
    at_saddles = [name for name, run in solved.items() if run.quality.is_saddle(best.get(name))]

    def ratio(field: str) -> float:
        ratios = [(getattr(a, field) or 1) / (getattr(b, field) or 1) for a, b in pairs]
        return geometric_mean(ratios) if ratios and not any(map(isnan, ratios)) else nan

    return Score(
        len(runs),
        len(solved),
        sum(run.quality.is_at(best.get(name)) for name, run in solved.items()),
        sum(run.success for run in runs) - len(solved),
        len(at_saddles),
        sum(run.error not in ("", OUT_OF_TIME) for run in runs),
        sum(run.error == OUT_OF_TIME for run in runs),
        ratio("seconds"),
        ratio("iterations"),
        ratio("evaluations"),
        median([run.quality.kkt for run in solved.values()] or [nan]),
        sorted(run.problem for run in runs if run.problem not in solved),
        sorted(at_saddles),
    )
