from xml.etree import ElementTree

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from scipy.optimize import Bounds, LinearConstraint

from problems import ball, banded, hs71, linear, nearest
from scipy_ipm import Status, curve_fit, least_squares, minimize, report


def table(document, title):
    """The rows of one table in the HTML, as lists of cells."""
    parts = list(ElementTree.fromstring(document._repr_html_()))
    heading = next(k for k, part in enumerate(parts) if "".join(part.itertext()).startswith(title))
    return [[cell.text for cell in row] for row in parts[heading + 1].find("tbody")]


def workshop(hours=40):
    rows = LinearConstraint([[1, 2, 3], [1, 1, 1], [0, 1, 0]], -np.inf, [hours, 30, 100])
    return linear([-3, -4, -1], np.ones(3)) | {"bounds": Bounds(0), "constraints": rows}


def test_active_limits_and_their_shadow_prices(solve):
    result = solve(**workshop())
    document = report(result, ["chairs", "tables", "beds"], ["hours", "wood", "demand"])
    rows = table(document, "Active constraints: 2 of 3")
    assert [row[0] for row in rows] == ["hours", "wood"]
    assert float(rows[0][-1]) == pytest.approx(solve(**workshop(41)).fun - result.fun, abs=1e-5)
    ((name, _, sign, limit, price),) = table(document, "Active bounds: 1 of 3")
    assert (name, sign, float(limit), float(price)) == ("beds", ">=", 0, pytest.approx(4))
    text = str(document)
    assert text.startswith("Solved")
    assert all(word in text for word in ("hours", "beds", "shadow price", "complementarity"))
    assert "demand" not in text


def test_what_conflicts(solve):
    apart = [ball(-np.inf, 1), LinearConstraint([0, 1], -50, 50)]
    result = solve(**nearest([0, 0]), bounds=[(2, 5), (None, None)], constraints=apart)
    document = report(result, ["u", "v"], ["disc", "strip"])
    assert str(document).startswith("Not solved: infeasible")
    assert [row[0] for row in table(document, "In conflict")] == ["disc", "u"]


@pytest.mark.parametrize(
    ("keywords", "status", "advice"),
    [
        (hs71() | {"options": {"maxiter": 2}}, Status.LIMIT_REACHED, "maxiter"),
        (hs71() | {"callback": lambda x, state: True}, Status.CALLBACK, "warm_start"),
        (nearest([1, 2]) | {"jac": lambda x: 5 - x}, Status.STALLED, "check_derivatives"),
        (hs71() | {"fun": lambda x: np.nan}, Status.NOT_FINITE, "x0"),
        (linear([1], [0]), Status.UNBOUNDED, "missing bound"),
    ],
)
def test_every_failure_says_what_to_try(keywords, status, advice):
    result = minimize(**keywords)
    assert result.status == status
    text = " ".join(str(report(result)).split())
    assert text.startswith("Not solved")
    assert advice in text


def test_names_are_escaped():
    names = ["<script>alert(1)</script>", "a & b", '"c"']
    document = report(minimize(**workshop()), names, [names])
    assert "<script>" not in document._repr_html_()
    assert [row[0] for row in table(document, "Variables")] == names


def test_stays_short_at_100000_rows():
    document = report(minimize(**banded(100_001).keywords))
    assert len(str(document).splitlines()) < 60
    assert len(document._repr_html_()) < 10_000
    assert "Active constraints: 33334 of 100000" in str(document)


@pytest.mark.parametrize(
    "names",
    [{"variable_names": ["a"]}, {"constraint_names": ["a", "b"]}, {"constraint_names": [["a"]]}],
)
def test_the_wrong_number_of_names(names):
    with pytest.raises(ValueError, match=next(iter(names))):
        report(minimize(**workshop()), **names)


def test_a_result_from_scipy_is_refused():
    with pytest.raises(TypeError, match="result must be"):
        report(scipy.optimize.minimize(lambda x: x @ x, [1.0]))


def test_runs_are_compared_in_one_table():
    ours, stopped = minimize(**hs71()), minimize(**hs71(), options={"maxiter": 1})
    keywords = hs71() | {"hess": None}
    theirs = [
        scipy.optimize.minimize(**keywords, method="trust-constr"),
        scipy.optimize.minimize(lambda x: 20 + x @ x, [1.0]),
    ]
    rows = table(report([ours, stopped, *theirs]), "Runs")
    assert [row[0] for row in rows] == ["1: loqo", "2: loqo", "3: trust-constr", "4: SciPy"]
    assert [row[1] for row in rows] == ["solved", "limit reached", "solved", "solved"]
    assert [float(row[2]) for row in rows] == pytest.approx(
        [r.fun for r in (ours, stopped, *theirs)]
    )
    assert (int(rows[0][7]), rows[3][-1]) == (ours.nfev, "-")
    assert [row[0] for row in table(report({"a": ours, "b": theirs[1]}), "Runs")] == ["a", "b"]
    with pytest.raises(TypeError, match="result must be"):
        report([ours, 3])


@pytest.mark.parametrize("source", ["curve_fit", "its result", "least_squares"])
def test_a_fit_has_what_an_experimenter_would_publish(source):
    x = np.arange(8.0)
    y = 2 * x + np.random.default_rng(0).normal(size=8)
    answer = curve_fit(lambda x, slope, *rest: slope * x + rest[0], x, y, [1, 1], full_output=True)
    fit = least_squares(lambda p: p[0] * x + p[1] - y, [1, 1])
    document = report({"curve_fit": answer, "its result": answer[2]["result"]}.get(source, fit))
    wanted, rows = scipy.stats.linregress(x, y), table(document, "Estimates")
    names = ["x[0]", "x[1]"] if source == "least_squares" else ["slope", "rest[0]"]
    assert [row[0] for row in rows] == names
    errors = [wanted.stderr, wanted.intercept_stderr]
    assert [float(row[2]) for row in rows] == pytest.approx(errors, rel=5e-3)
    correlation = -x.mean() / np.sqrt(np.mean(x**2))
    assert float(table(document, "Correlations")[0][1]) == pytest.approx(correlation, abs=1e-3)
    sentence = f"6 degrees of freedom, so the reduced χ² is {2 * fit.cost / 6:.4g}"
    assert sentence in " ".join(str(document).split())
