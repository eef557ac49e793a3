"""The record of one solve, and the score of many."""

from collections.abc import Iterable, Mapping, Sequence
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
    seconds: float = 0.0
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
    errors: int
    time_ratio: float
    iteration_ratio: float
    evaluation_ratio: float
    median_kkt: float
    missed: list[str]


def solved_by(solver: str, runs: Iterable[Run], best: Mapping[str, float]) -> dict[str, Run]:
    return {run.problem: run for run in runs if run.solver == solver and run.is_solved(best)}


def score(solver: str, baseline: str, runs: Sequence[Run], best: Mapping[str, float]) -> Score:
    own = [run for run in runs if run.solver == solver]
    solved, reference = solved_by(solver, runs, best), solved_by(baseline, runs, best)

    def ratio(field: str) -> float:
        pairs = [(solved[name], reference[name]) for name in solved.keys() & reference.keys()]
        ratios = [(getattr(a, field) or 1) / (getattr(b, field) or 1) for a, b in pairs]
        return geometric_mean(ratios) if ratios else float("nan")

    return Score(
        len(own),
        len(solved),
        sum(run.quality.is_at(best.get(name)) for name, run in solved.items()),
        sum(run.success for run in own) - len(solved),
        sum(run.error not in ("", OUT_OF_TIME) for run in own),
        ratio("seconds"),
        ratio("iterations"),
        ratio("evaluations"),
        median([run.quality.kkt for run in solved.values()] or [float("nan")]),
        sorted(run.problem for run in own if run.problem not in solved),
    )
