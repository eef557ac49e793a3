"""Drawing a fitted curve with its data, its confidence band and its residuals."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from .._interface.functions import as_numbers
from .._numbers import Array
from .plots import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CURVE_POINTS = 400
BAND_STEP, LEAST_STEP = 1e-6, 1e-12  # Of a standard error, and of the estimate.


def plot_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    popt: ArrayLike,
    pcov: ArrayLike,
    sigma: ArrayLike | None = None,
    level: float = 0.95,
) -> "Figure":
    """Plot the data, the fitted curve with its confidence band, and the residuals below.

    Needs Matplotlib, which the extra ``plot`` installs. The band is that of the curve at each
    point, not of new data. It comes from `pcov` to first order, with Student's quantile.

    Parameters
    ----------
    f, xdata, ydata, sigma
        As for `curve_fit`. With `sigma`, the data get error bars and the residuals are divided by
        it. If `xdata` is not one number for each point, the points are drawn by their index.
    popt, pcov : array_like
        As from `curve_fit`. There is no band unless `pcov` is finite.
    level : float, optional
        The confidence level of the band, between 0 and 1.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, which you can show or save.

    Examples
    --------
    >>> from scipy_ipm import curve_fit, plot_fit
    >>> data = (lambda x, a, b: a * x + b), [0, 1, 2, 3], [1.1, 2.8, 5.1, 7.0]
    >>> figure = plot_fit(*data, *curve_fit(*data))
    >>> figure.axes[1].get_ylabel()
    'Residual'
    """
    y, p, pcov = as_numbers(ydata, "ydata"), as_numbers(popt, "popt"), as_numbers(pcov, "pcov")
    if y.ndim != 1 or p.ndim != 1 or pcov.shape != 2 * p.shape:
        shapes = f"{y.shape}, {p.shape} and {pcov.shape}"
        raise ValueError(f"ydata, popt and pcov must have shapes (m,), (n,), (n, n), not {shapes}")
    if not 0 < level < 1:
        raise ValueError(f"level must be a number between 0 and 1, not {level!r}")
    errors = as_numbers(1.0 if sigma is None else sigma, "sigma")
    if errors.shape not in ((), y.shape, 2 * y.shape):
        raise ValueError(f"sigma must be one number, or have shape {y.shape} or {2 * y.shape}")
    errors = np.sqrt(errors.diagonal()) if errors.ndim == 2 else np.abs(errors)
    x = np.asarray(xdata, float) if isinstance(xdata, list | tuple | np.ndarray) else xdata
    places = np.asarray(x, float) if np.shape(x) == y.shape else np.arange(len(y))
    grid = np.union1d(places, np.linspace(np.nanmin(places), np.nanmax(places), CURVE_POINTS))
    is_curve = np.shape(x) == y.shape and _takes(f, grid, p)
    at, along, order = (grid, grid, slice(None)) if is_curve else (x, places, places.argsort())
    curve, deviations = _curve(lambda q: f(at, *q) + 0 * along, p, pcov)

    figure = new_figure("plot_fit", (7, 5.5))
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    points: dict[str, Any] = {"fmt": "o", "markersize": 3, "color": "0.25", "elinewidth": 0.7}
    top.errorbar(places, y, None if sigma is None else errors, label="data", **points)
    top.plot(along[order], curve[order], color="C3", label="fit", zorder=3)
    if np.isfinite(deviations).any():
        spare = np.isfinite(y).sum() - np.count_nonzero(pcov.diagonal())
        half = stdtrit(spare if spare > 0 else np.inf, (1 + level) / 2) * deviations
        band, label = ((curve - half)[order], (curve + half)[order]), f"{100 * level:g}% confidence"
        top.fill_between(along[order], *band, color="C3", alpha=0.25, linewidth=0, label=label)
    top.legend()
    bottom.errorbar(places, (y - f(x, *p)) / errors, **points)
    bottom.axhline(0, color="C3", linewidth=1)
    bottom.set_ylabel("Residual" if sigma is None else "Residual / σ")
    return figure


def _takes(f: Callable[..., Any], grid: Array, p: Array) -> bool:
    """Some models give values only at the data's own points."""
    try:
        return np.shape(f(grid, *p)) in ((), grid.shape)
    except (ValueError, TypeError, IndexError, AttributeError):
        return False


def _curve(model: Callable[[Array], Any], p: Array, pcov: Array) -> tuple[Array, Array]:
    """Return the curve and its standard errors. Steps lead away from zero, a common bound."""
    curve = np.asarray(model(p), float)
    if not np.isfinite(pcov).all():
        return curve, np.nan * curve
    steps = np.copysign(BAND_STEP * np.sqrt(np.abs(pcov.diagonal())) + LEAST_STEP * np.abs(p), p)
    slopes = np.zeros((len(p), len(curve)))
    for j in np.flatnonzero(pcov.diagonal()):
        moved = p + steps * (np.arange(len(p)) == j)
        slopes[j] = (model(moved) - curve) / (moved - p)[j]
    return curve, np.sqrt(np.abs((slopes * (pcov @ slopes)).sum(0)))
