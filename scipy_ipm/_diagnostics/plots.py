"""Drawing the history of one or more runs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import OptimizeResult

from .._interface.result import require_our_result

if TYPE_CHECKING:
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
WIDE_RANGE = 1e3  # From here on the objective gets a logarithmic axis.


def plot_history(*results: OptimizeResult, labels: Sequence[str] | None = None) -> "Figure":
    """Plot the objective, the residuals, μ and the step by iteration, with runs overlaid.

    Needs Matplotlib, which the extra ``plot`` installs. A residual of exactly zero leaves a gap
    on its logarithmic axis. A cross marks an iteration spent on restoring feasibility.

    Parameters
    ----------
    *results : OptimizeResult
        From this package's methods.
    labels : sequence of str, optional
        One for each result. By default, the methods that ran.

    Returns
    -------
    matplotlib.figure.Figure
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

    figure, grid = pyplot.subplots(2, 3, figsize=(11, 6), sharex=True, layout="constrained")
    for axes, (field, title) in zip(grid.flat, PANELS.items(), strict=True):
        everything = np.concatenate([result.history[field] for result in results])
        everything = everything[np.isfinite(everything)]
        is_logarithmic = field != "fun" and bool(np.any(everything > 0))
        for k, (result, label) in enumerate(zip(results, labels, strict=True)):
            nit, values = result.history["nit"], result.history[field]
            if is_logarithmic:
                values = np.where(values > 0, values, np.nan)
            marker = MARKERS[k % len(MARKERS)] if len(nit) <= MARKED_UP_TO else "."
            (line,) = axes.plot(
                nit, values, marker=marker, markersize=3, linewidth=1.2, label=label
            )
            restoring = result.history["restoring"].astype(bool)
            if restoring.any():
                axes.scatter(nit[restoring], values[restoring], marker="x", color=line.get_color())
        if is_logarithmic:
            axes.set_yscale("log")
        elif field != "fun":
            axes.text(0.5, 0.75, "zero throughout", ha="center", transform=axes.transAxes)
        elif everything.size:
            usual = float(np.median(np.abs(everything)))
            if np.abs(everything).max() > WIDE_RANGE * usual > 0:
                axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(usual)))
        axes.set_title(title, fontsize="medium")
        axes.grid(alpha=0.3)
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    for axes in grid[-1]:
        axes.set_xlabel("Iteration")
    grid[0, 0].legend(fontsize="small")
    return figure
