"""Runs, as the Markdown tables of `docs/benchmarks.md`."""

import math
import os
import platform
import re
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from .problem import best_values
from .score import Run, score, solved_among
from .solvers import PEERS

PACKAGES = ("numpy", "scipy", "qdldl", "feral-solver", "casadi", "pounce-solver", "jax")
# Each column, and its field of a `Score`.
COUNTS = {
    "Solved": "solved",
    "At best": "at_best",
    "False successes": "false_successes",
    "Saddles": "saddles",
    "Errors": "errors",
    "Out of time": "out_of_time",
}
RATIOS = {"Time": "time_ratio", "Iterations": "iteration_ratio", "Evaluations": "evaluation_ratio"}


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        if math.isnan(value):
            return "-"
        return f"{value:.0f}" if value >= 100 else f"{value:#.2g}" if value < 1 else f"{value:#.3g}"

    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    return "\n".join(f"| {' | '.join(map(cell, line))} |" for line in lines)


def scores(runs: Mapping[str, Sequence[Run]]) -> str:
    """A row for each solver. The first is the baseline."""
    baseline, columns, rows = next(iter(runs.values())), COUNTS | RATIOS, []
    for solver, own in runs.items():
        result = score(own, baseline, best_values())
        figures = [getattr(result, field) for field in columns.values()]
        name = solver if solver in PEERS else f"**{solver}**"
        rows.append([name, *figures, f"{result.median_kkt:.0e}"])
    return markdown([f"{len(baseline)} problems", *columns, "Median KKT"], rows)


def pairs(cases: Mapping[str, Sequence[Sequence[Run]]]) -> str:
    """A row for each case, from our runs and its peer's."""
    rows = []
    for name, (own, peers) in cases.items():
        ours, theirs = (score(runs, peers, best_values()) for runs in (own, peers))
        counts = (f"{getattr(ours, field)} / {getattr(theirs, field)}" for field in COUNTS.values())
        ratios = (getattr(ours, field) for field in RATIOS.values())
        rows.append([name, ours.problems, peers[0].solver, *counts, *ratios])
    return markdown(["Ours / the peer's", "Problems", "Peer", *COUNTS, *RATIOS], rows)


def losses(runs: Mapping[str, Sequence[Run]]) -> str:
    """Where the default does worse than a peer."""
    best = best_values()
    ours, rows = solved_among(runs["default"], best), []
    for peer in (solver for solver in runs if solver in PEERS):
        theirs = solved_among(runs[peer], best)
        both = [(run, theirs[name], best.get(name)) for name, run in ours.items() if name in theirs]
        lower = sum(b.quality.is_at(value) and not a.quality.is_at(value) for a, b, value in both)
        is_timed = not any(math.isnan(b.seconds) for _, b, _ in both)
        faster = sum(b.seconds < a.seconds for a, b, _ in both) if is_timed else math.nan
        rows.append([peer, ", ".join(sorted(theirs.keys() - ours.keys())) or "none", lower, faster])
    header = [
        "Peer",
        "Solves, where we fail",
        "Reaches the best value, where we do not",
        "Problems on which it is faster",
    ]
    return markdown(header, rows)


def beside_papers(papers: dict[str, Any], runs: Mapping[tuple[str, str], Sequence[Run]]) -> str:
    """`runs` is by method and variant."""
    rows = []
    for (method, variant), own in runs.items():
        source = papers[method]["source"]
        ((measure, theirs),) = (item for item in papers[method].items() if item[0] != "source")
        ours = solved_among(own, best_values())
        means = [theirs[k] for k in ours], [getattr(run, measure) or 1 for run in ours.values()]
        solved = f"{len(ours)} of {len(theirs)}"
        rows.append([f"{method}, {variant}", source, measure, solved, *map(geometric_mean, means)])
    return markdown(["Method", "Table", "Measure", "Solved by us", "Paper", "Ours"], rows)


def machine() -> str:
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    packages = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    return (
        f"Measured on {os.cpu_count()} cores of {processor[1] if processor else platform.machine()}"
        f" under {platform.system()}, with Python {platform.python_version()}, {packages}."
    )
