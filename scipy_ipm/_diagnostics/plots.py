"""Drawing the history of one or more runs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._solution.result import require_our_result
from .runs import run_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PANELS = {
    "fun": "Objective",
    "excess": "Distance from the best final objective",
    "constr_violation": "Constraint violation",
    "optimality": "Optimality",
    "complementarity": "Complementarity",
    "barrier_parameter": "Barrier parameter μ",
    "tr_radius": "Step length or trust radius",
}
LAYOUT: Any = [
    ["fun", "excess", "constr_violation"],
    ["optimality", "complementarity", "barrier_parameter"],
    ["kind", "kind", "tr_radius"],
]
APART, WIDEST = 0.04, 0.2  # In inches: the shift from one run to the next, and that in all.
MARKERS = "osD^vP"
MARKED_UP_TO = 60  # Iterations.
ZERO_GAP = 100.0  # From the least positive value down to where zero is drawn.
WIDE_RANGE = 1e3  # From here on the objective gets a logarithmic axis.


def plot_history(
    *results: OptimizeResult | Sequence[OptimizeResult], labels: Sequence[str] | None = None
) -> "Figure":
    """Plot the objective, the residuals, μ and the step by iteration, with runs overlaid.

    Needs Matplotlib, which the extra ``plot`` installs. A residual of exactly zero is drawn on a
    dotted line at the foot of its logarithmic axis. A cross marks an iteration spent on restoring
    feasibility, and the last panel shows the kind of each step. Each run is shifted sideways by
    a hair, so that runs that coincide lie side by side.

    Parameters
    ----------
    *results : OptimizeResult
        From this package's methods, one by one or in one list.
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
    >>> figure = plot_history(runs)
    >>> figure.axes[0].get_title()
    'Objective'
    """
    runs: list[Any] = list(
        results[0] if results and isinstance(results[0], list | tuple) else results
    )
    if not runs:
        raise TypeError("plot_history needs at least one result")
    for k, result in enumerate(runs):
        require_our_result(result, f"results[{k}]")
    labels = run_names(runs) if labels is None else labels
    if isinstance(labels, str) or len(labels) != len(runs):
        raise ValueError(f"labels must be a list of {len(runs)}, one for each result")
    figure = new_figure("plot_history", (11, 9))
    panels = figure.subplot_mosaic(LAYOUT)
    ends = [(not run.success, run.history["fun"][-1]) for run in runs if len(run.history["fun"])]
    best = min(ends, default=(0, 0.0))[1]
    histories = [run.history | {"excess": np.abs(run.history["fun"] - best)} for run in runs]
    for field, title in PANELS.items():
        _draw_field(panels[field], field, histories, labels)
        panels[field].set_title(title, fontsize="medium")
    _draw_step_kinds(panels["kind"], runs)
    panels["fun"].legend(fontsize="small")
    return figure


def new_figure(name: str, size: tuple[float, float]) -> "Figure":
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(f"{name} needs Matplotlib: pip install matplotlib") from error
    return pyplot.figure(figsize=size, layout="constrained")


def _draw_field(axes: "Axes", field: str, histories: list[Any], labels: Sequence[str]) -> None:
    from matplotlib.transforms import ScaledTranslation

    everything = np.concatenate([history[field] for history in histories])
    everything = everything[np.isfinite(everything)]
    is_logarithmic = field != "fun" and bool(np.any(everything > 0))
    zero = everything[everything > 0].min(initial=1.0) / ZERO_GAP
    for k, (history, label) in enumerate(zip(histories, labels, strict=True)):
        nit, values = history["nit"], history[field]
        if field == "tr_radius":  # No step led to the start.
            values = np.where((nit > 0) | (values > 0), values, np.nan)
        if is_logarithmic:
            values = np.where(values == 0, zero, values)
        marker = MARKERS[k % len(MARKERS)] if len(nit) <= MARKED_UP_TO else ""
        (line,) = axes.plot(nit, values, marker=marker, markersize=3.5, linewidth=1.3, label=label)
        inches = min(APART, WIDEST / len(labels)) * (k - (len(labels) - 1) / 2)
        line.set_transform(
            axes.transData + ScaledTranslation(inches, 0, axes.figure.dpi_scale_trans)
        )
        if (restoring := history["restoring"].astype(bool)).any():
            axes.scatter(nit[restoring], values[restoring], marker="x", color=line.get_color())
    if is_logarithmic:
        axes.set_yscale("log")
        if field != "tr_radius" and (everything == 0).any():
            axes.axhline(zero, color="grey", linestyle=":", linewidth=1)
            place = axes.get_yaxis_transform()
            axes.text(0.01, zero, "exactly 0", color="grey", va="bottom", transform=place)
    elif field != "fun":
        axes.text(0.5, 0.75, "zero throughout", ha="center", transform=axes.transAxes)
    elif everything.size:
        usual = float(np.median(np.abs(everything)))
        if np.abs(everything).max() > WIDE_RANGE * usual > 0:
            axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(usual)))
    axes.grid(alpha=0.3)
    axes.locator_params(axis="x", integer=True)


def _draw_step_kinds(axes: "Axes", results: Sequence[OptimizeResult]) -> None:
    """Results stored by version 0.1.0 name no kinds, and leave the panel empty."""
    steps = [list(result.history.get("step_kind", ()))[1:] for result in results]
    kinds = sorted({kind for run in steps for kind in run})
    for k, run in enumerate(steps):
        heights = [kinds.index(kind) + (k + 0.5) / len(steps) / 2 - 0.25 for kind in run]
        axes.plot(range(1, len(run) + 1), heights, MARKERS[k % len(MARKERS)], markersize=3)
    axes.set_yticks(range(len(kinds)), kinds)
    axes.set(xlabel="Iteration", ylim=(-0.5, max(len(kinds), 1) - 0.5))
    axes.set_title("Kind of step", fontsize="medium")
    axes.locator_params(axis="x", integer=True)
