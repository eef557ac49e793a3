"""Drawing the history of one or more runs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import OptimizeResult

from .._solution.result import require_our_result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PANELS = {
    "fun": "Objective",
    "constr_violation": "Constraint violation",
    "optimality": "Optimality",
    "complementarity": "Complementarity",
    "barrier_parameter": "Barrier parameter μ",
    "tr_radius": "Step length or trust radius",
}
MARKERS = "osD^vP"
MARKED_UP_TO = 60  # Iterations.
ZERO_GAP = 100.0  # From the least positive value down to where zero is drawn.
WIDE_RANGE = 1e3  # From here on the objective gets a logarithmic axis.


def plot_history(*results: OptimizeResult, labels: Sequence[str] | None = None) -> "Figure":
    """Plot the objective, the residuals, μ and the step by iteration, with runs overlaid.

    Needs Matplotlib, which the extra ``plot`` installs. A residual of exactly zero is drawn on a
    dotted line at the foot of its logarithmic axis. A cross marks an iteration spent on restoring
    feasibility, and a strip below shows the kind of each step.

    Parameters
    ----------
    *results : OptimizeResult
        From this package's methods.
    labels : sequence of str, optional
        One for each result. By default, the methods that ran.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, which you can show or save.

    Examples
    --------
    >>> from scipy.optimize import rosen
    >>> from scipy_ipm import minimize, plot_history
    >>> runs = [minimize(rosen, [-1.2, 1], method=method) for method in ("loqo", "nitro")]
    >>> figure = plot_history(*runs)
    >>> figure.axes[0].get_title()
    'Objective'
    """
    if not results:
        raise TypeError("plot_history needs at least one result")
    for k, result in enumerate(results):
        require_our_result(result, f"results[{k}]")
    if labels is None:
        labels = [" then ".join(result.methods) for result in results]
        if len(set(labels)) < len(labels):
            labels = [f"{k + 1}: {label}" for k, label in enumerate(labels)]
    if isinstance(labels, str) or len(labels) != len(results):
        raise ValueError(f"labels must be a list of {len(results)}, one for each result")
    try:
        from matplotlib import pyplot, ticker
    except ImportError as error:
        raise ImportError("plot_history needs Matplotlib: pip install matplotlib") from error

    figure = pyplot.figure(figsize=(11, 7), layout="constrained")
    layout = figure.add_gridspec(3, 3, height_ratios=(3, 3, 1.4))
    grid = np.array([[figure.add_subplot(layout[i, j]) for j in range(3)] for i in range(2)])
    _draw_step_kinds(figure.add_subplot(layout[2, :]), results)
    for axes, (field, title) in zip(grid.flat, PANELS.items(), strict=True):
        everything = np.concatenate([result.history[field] for result in results])
        everything = everything[np.isfinite(everything)]
        is_logarithmic = field != "fun" and bool(np.any(everything > 0))
        zero = everything[everything > 0].min(initial=1.0) / ZERO_GAP
        for k, (result, label) in enumerate(zip(results, labels, strict=True)):
            nit, values = result.history["nit"], result.history[field]
            if field == "tr_radius":  # No step led to the start.
                values = np.where((nit > 0) | (values > 0), values, np.nan)
            if is_logarithmic:
                values = np.where(values == 0, zero, values)
            marker = MARKERS[k % len(MARKERS)] if len(nit) <= MARKED_UP_TO else "."
            (line,) = axes.plot(
                nit, values, marker=marker, markersize=3, linewidth=1.2, label=label
            )
            restoring = result.history["restoring"].astype(bool)
            if restoring.any():
                axes.scatter(nit[restoring], values[restoring], marker="x", color=line.get_color())
        if is_logarithmic:
            axes.set_yscale("log")
            if field != "tr_radius" and (everything == 0).any():
                axes.axhline(zero, color="grey", linestyle=":", linewidth=1)
                axes.text(
                    0.01,
                    zero,
                    "exactly 0",
                    color="grey",
                    va="bottom",
                    transform=axes.get_yaxis_transform(),
                )
        elif field != "fun":
            axes.text(0.5, 0.75, "zero throughout", ha="center", transform=axes.transAxes)
        elif everything.size:
            usual = float(np.median(np.abs(everything)))
            if np.abs(everything).max() > WIDE_RANGE * usual > 0:
                axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(usual)))
        axes.set_title(title, fontsize="medium")
        axes.grid(alpha=0.3)
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    grid[0, 0].legend(fontsize="small")
    return figure


def _draw_step_kinds(axes: "Axes", results: Sequence[OptimizeResult]) -> None:
    """Results stored by version 0.1.0 name no kinds, and leave the strip empty."""
    steps = [list(result.history.get("step_kind", ()))[1:] for result in results]
    kinds = sorted({kind for run in steps for kind in run})
    for k, run in enumerate(steps):
        heights = [kinds.index(kind) + (k + 0.5) / len(steps) / 2 - 0.25 for kind in run]
        axes.plot(range(1, len(run) + 1), heights, MARKERS[k % len(MARKERS)], markersize=3)
    axes.set_yticks(range(len(kinds)), kinds)
    axes.set(xlabel="Iteration", ylim=(-0.5, max(len(kinds), 1) - 0.5))
    axes.set_title("Kind of step", fontsize="medium")
    axes.locator_params(axis="x", integer=True)
