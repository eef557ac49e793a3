"""The figures of `docs/benchmarks.md`, from saved runs."""

import json
import os
import platform
import re
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .problem import SETS, best_values
from .score import Run, score, solved_by

PACKAGES = ("numpy", "scipy", "qdldl", "feral-solver", "casadi", "cyipopt-wheels", "pounce-solver")
OURS = ("default", "loqo", "nitro", "ipm-tr", "pdpb")
PROFILE_RANGE = 64


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:.0f}" if value >= 100 else f"{value:#.2g}" if value < 1 else f"{value:#.3g}"

    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    return "\n".join(f"| {' | '.join(map(cell, line))} |" for line in lines)


def scores(runs: Sequence[Run], solvers: Sequence[str]) -> str:
    header = ["Solver", "Solved", "At best", "False successes", "Errors"]
    header += ["Time", "Iterations", "Evaluations", "Median KKT"]
    rows = []
    for solver in solvers:
        *counts, kkt, _ = score(solver, solvers[0], runs, best_values())[1:]
        rows.append([f"**{solver}**" if solver in OURS else solver, *counts, f"{kkt:.0e}"])
    return markdown(header, rows)


def by_problem(runs: Sequence[Run], solvers: Sequence[str]) -> str:
    """The baseline's seconds, and each other solver's time as a multiple of them."""
    baseline, *others = (solved_by(solver, runs, best_values()) for solver in solvers)
    rows = [
        [name, run.seconds, *(o[name].seconds / run.seconds if name in o else "-" for o in others)]
        for name, run in baseline.items()
    ]
    return markdown(["Problem", f"{solvers[0]}, s", *solvers[1:]], rows)


def losses(runs: Sequence[Run], solvers: Sequence[str]) -> str:
    """Where the default does worse than a peer."""
    best = best_values()
    ours, rows = solved_by("default", runs, best), []
    for peer in (solver for solver in solvers if solver not in OURS):
        theirs = solved_by(peer, runs, best)
        lower = [
            name
            for name in ours.keys() & theirs.keys()
            if theirs[name].quality.is_at(best.get(name))
            and not ours[name].quality.is_at(best.get(name))
        ]
        faster = sum(theirs[k].seconds < ours[k].seconds for k in ours.keys() & theirs.keys())
        rows.append(
            [peer, ", ".join(sorted(theirs.keys() - ours.keys())) or "none", len(lower), faster]
        )
    header = [
        "Peer",
        "Solves, where we fail",
        "Reaches the best value, where we do not",
        "Problems on which it is faster",
    ]
    return markdown(header, rows)


def beside_papers(runs_by_variant: dict[tuple[str, str], Sequence[Run]]) -> str:
    papers, rows = json.loads((SETS / "paper_counts.json").read_text()), []
    for (method, variant), runs in runs_by_variant.items():
        source = papers[method]["source"]
        ((measure, theirs),) = (item for item in papers[method].items() if item[0] != "source")
        ours = solved_by(method, runs, best_values())
        shared = theirs.keys() & ours.keys()
        means = [theirs[k] for k in shared], [getattr(ours[k], measure) or 1 for k in shared]
        solved = f"{len(shared)} of {len(theirs)}"
        rows.append([f"{method}, {variant}", source, measure, solved, *map(geometric_mean, means)])
    return markdown(["Method", "Table", "Measure", "Solved by us", "Paper", "Ours"], rows)


def machine() -> str:
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    packages = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    return (
        f"Measured on {os.cpu_count()} cores of {processor[1] if processor else platform.machine()}"
        f" under {platform.system()}, with Python {platform.python_version()}, {packages}."
    )


def performance_profile(runs: Sequence[Run], solvers: Sequence[str]) -> Figure:
    """After Dolan and Moré: the share of problems solved within a factor of the best time."""
    names, solved = (
        {run.problem for run in runs},
        [solved_by(s, runs, best_values()) for s in solvers],
    )
    times = np.array([[own[k].seconds if k in own else np.inf for k in names] for own in solved])
    fastest = np.where(np.isfinite(times).any(axis=0), times.min(axis=0), 1.0)
    factors = np.geomspace(1, PROFILE_RANGE, 400)
    figure = Figure(figsize=(8, 4.8), layout="constrained")
    axes = figure.subplots()
    for solver, ratios in zip(solvers, times / fastest, strict=True):
        style = "-" if solver in OURS else "--"
        shares = (ratios <= factors[:, None]).mean(axis=1)
        axes.plot(
            factors, shares, style, linewidth=2.5 if solver == "default" else 1.2, label=solver
        )
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(
        xlim=(1, PROFILE_RANGE), ylim=(0, 1), xlabel="Time, as a multiple of the fastest solver's"
    )
    axes.set(
        ylabel="Share of problems solved", title=f"{len(names)} CUTEst problems, exact Hessians"
    )
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right", ncols=2)
    return figure
