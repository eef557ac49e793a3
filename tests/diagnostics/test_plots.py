import io
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from problems import METHODS, ball, hs71, linear, nearest
from scipy_ipm import minimize, plot_history

pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_overlays_the_runs():
    results = [minimize(**hs71(), method=method) for method in METHODS]
    figure = plot_history(*results)
    panels = {axes.get_title(): axes for axes in figure.axes}
    assert len(panels) == 7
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
