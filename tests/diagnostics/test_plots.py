import io
import sys

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_array_equal

from problems import METHODS, ball, hs71, linear, nearest
from scipy_ipm import curve_fit, minimize, plot_fit, plot_history

pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_overlays_the_runs():
    results = [minimize(**hs71(), method=method) for method in METHODS]
    figure = plot_history(results)
    panels = {axes.get_title(): axes for axes in figure.axes}
    assert len(panels) == 8
    for title, field in [("Objective", "fun"), ("Optimality", "optimality")]:
        for line, result in zip(panels[title].lines[: len(results)], results, strict=True):
            assert_array_equal(line.get_ydata(), result.history[field])
    assert panels["Optimality"].get_yscale() == "log"
    assert tuple(text.get_text() for text in panels["Objective"].get_legend().texts) == METHODS


@pytest.mark.parametrize(
    "keywords",
    [
        nearest([1, 2]),
        nearest([0, 0]),
        linear([1], [0]),
        nearest([1, 2]) | {"fun": lambda x: np.nan},
        nearest([1, 2]) | {"constraints": ball(-np.inf, -1)},
    ],
    ids=["unconstrained", "solved at once", "unbounded", "never started", "infeasible"],
)
def test_draws_any_ending_without_warnings(keywords):
    picture = io.BytesIO()
    plot_history(minimize(**keywords), labels=["run"]).savefig(picture, format="png", dpi=30)
    assert picture.getvalue().startswith(b"\x89PNG")


def test_zero_violations_and_the_kinds_of_step_are_drawn():
    result = minimize(**nearest([2, 0], x0=[3, 3]), constraints=ball(-np.inf, 1))
    panels = {axes.get_title(): axes for axes in plot_history(result).axes}
    violations = result.history["constr_violation"]
    drawn = panels["Constraint violation"].lines[0].get_ydata()
    assert 0 < drawn[violations == 0].max() < violations[violations > 0].min()
    kinds = {label.get_text() for label in panels["Kind of step"].get_yticklabels()}
    assert kinds == set(result.history["step_kind"][1:])


def test_bad_arguments():
    result = minimize(**hs71())
    with pytest.raises(TypeError, match="at least one"):
        plot_history()
    with pytest.raises(TypeError, match=r"results\[1\]"):
        plot_history(result, {"x": 1})
    with pytest.raises(ValueError, match="labels"):
        plot_history(result, labels=["a", "b"])


def test_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot_history(minimize(**hs71()))


def test_runs_that_coincide_all_leave_their_colour_in_the_picture():
    figure = plot_history([minimize(**hs71())] * 4)
    axes = figure.axes[1]
    figure.canvas.draw()
    left, bottom, right, top = map(int, axes.bbox.extents)
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1][bottom:top, left:right, :3] / 255
    for line in axes.lines[:4]:
        colour = pytest.importorskip("matplotlib.colors").to_rgb(line.get_color())
        assert (np.abs(pixels - colour).max(axis=2) < 0.1).sum() > 30


def test_small_differences_show_and_published_runs_are_marked():
    runs = [minimize(**hs71(), method="nitro", options={"as_published": k}) for k in (False, True)]
    panels = {axes.get_title(): axes for axes in plot_history(*runs).axes}
    gaps = panels["Distance from the best final objective"]
    assert gaps.get_yscale() == "log"
    assert max(line.get_ydata()[-1] for line in gaps.lines[:2]) == abs(runs[0].fun - runs[1].fun)
    assert [line.get_label() for line in gaps.lines[:2]] == ["nitro", "nitro, as published"]


def line(x, a, b):
    return a * x + b


X = np.array([3.0, 0, 1, 2, 5, 4])
Y = 2 * X + np.random.default_rng(0).normal(size=6)


def test_the_band_of_a_line_is_that_of_the_textbook():
    popt, pcov = curve_fit(line, X, Y)
    top, bottom = plot_fit(line, X, Y, popt, pcov, level=0.9).axes
    x, edge = top.collections[-1].get_paths()[0].vertices.T
    spread = np.sqrt(np.sum((Y - line(X, *popt)) ** 2) / 4)
    half = scipy.stats.t.ppf(0.95, 4) * spread * np.sqrt(1 / 6 + (x - 2.5) ** 2 / 17.5)
    np.testing.assert_allclose(abs(edge - line(x, *popt)), half, rtol=1e-5)
    np.testing.assert_allclose(bottom.lines[0].get_ydata().astype(float), Y - line(X, *popt))


@pytest.mark.parametrize(
    ("f", "x", "pcov", "sigma", "bands"),
    [
        (line, X, np.eye(2), np.eye(6), 1),
        (line, list(X), np.full((2, 2), np.inf), 0.5, 0),
        (lambda x, a, b: a * x[0] + b * x[1], [X, X**2], np.diag([1, 0]), None, 1),
        (lambda x, a, b: a * X + b, X, np.eye(2), 1 + X, 1),
        (lambda x, a, b: a + b, X, np.eye(2), None, 1),
    ],
)
def test_plot_fit_takes_what_curve_fit_takes(f, x, pcov, sigma, bands):
    figure = plot_fit(f, x, Y, [2, 0], pcov, sigma)
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert (
        sum("confidence" in text.get_text() for text in figure.axes[0].get_legend().texts) == bands
    )


@pytest.mark.parametrize("bad", [{"pcov": np.eye(3)}, {"level": 95}, {"sigma": [1, 2]}])
def test_plot_fit_names_bad_input(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        plot_fit(line, X, Y, **{"popt": [2, 0], "pcov": np.eye(2)} | bad)
