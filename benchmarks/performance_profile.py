"""Dolan and Moré's performance profiles, for the README's picture."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from .score import Run, solved_among

# Each solver's label and line. The colours are Okabe and Ito's, and the dashes differ too.
LINES = {
    "default": ("scipy_ipm", {"color": "#0072B2", "linewidth": 2.4, "zorder": 3}),
    "ipopt": ("IPOPT", {"color": "#D55E00"}),
    "slsqp": ("SciPy SLSQP", {"color": "#009E73", "linestyle": "--"}),
    "trust-constr": ("SciPy trust-constr", {"color": "#555555", "linestyle": ":"}),
}
PANELS = {"evaluations": "Evaluations of the objective", "iterations": "Iterations"}
FACTORS = (1, 2, 4, 8, 16, 32, 64)


def ratios(
    runs: Mapping[str, Sequence[Run]], best: Mapping[str, float], cost: str
) -> dict[str, np.ndarray]:
    """For each solver and problem, its cost over the least of any solver. A failure has inf."""
    problems = sorted({run.problem for own in runs.values() for run in own})
    costs = np.full((len(runs), len(problems)), np.inf)
    for row, own in zip(costs, runs.values(), strict=True):
        for name, run in solved_among(own, best).items():
            row[problems.index(name)] = getattr(run, cost) or 1
    least = costs.min(axis=0)
    return dict(zip(runs, costs / np.where(least < np.inf, least, 1.0), strict=True))


def draw(runs: Mapping[str, Sequence[Run]], best: Mapping[str, float], path: Path) -> None:
    from matplotlib.figure import Figure

    shown = {solver: runs[solver] for solver in LINES}
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    panels = figure.subplots(1, len(PANELS), sharey=True)
    for axes, (cost, title) in zip(panels, PANELS.items(), strict=True):
        for solver, own in ratios(shown, best, cost).items():
            factors = np.unique(np.r_[FACTORS, own[own <= FACTORS[-1]]])
            label, style = LINES[solver]
            shares = 100 * (own <= factors[:, None]).mean(axis=1)
            axes.step(factors, shares, where="post", label=label, **style)
        axes.set_xscale("log", base=2)
        axes.set_xticks(FACTORS, map(str, FACTORS))
        axes.set(xlim=(1, FACTORS[-1]), ylim=(0, 100), xlabel="Within this factor of the fewest")
        axes.set_title(title, fontsize="medium")
        axes.grid(color="0.92")
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel(f"% solved, of {len(runs['default'])} CUTEst problems")
    panels[-1].legend(loc="lower right", edgecolor="white", framealpha=1)
    figure.savefig(path, dpi=130, facecolor="white", metadata={"Software": None})
