"""Every method, on problems whose numbers Hypothesis draws, beside SciPy and the mathematics."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from hypothesis import Phase, assume, find, given, settings
from hypothesis import strategies as st

from scipy_ipm import Status, curve_fit, least_squares, minimize
from strategies import DERIVATIVES, convex, fits, jamming, nonconvex

NONCONVEX = st.one_of(nonconvex(), nonconvex(), jamming())
CLOSE = 1e-5  # In an objective of about 1.


def run(problem, method, derivatives, as_published, **changes):
    options = {"as_published": as_published and method is not None}
    return minimize(**problem.keywords(derivatives) | changes, method=method, options=options)


def trust_constr(problem, x0):
    """Its objective, or infinity if it ends at an infeasible point."""
    options = {"gtol": 1e-10, "xtol": 1e-10, "barrier_tol": 1e-10, "maxiter": 100}
    with warnings.catch_warnings(action="ignore"):
        keywords = problem.keywords() | {"x0": x0}
        result = scipy.optimize.minimize(**keywords, method="trust-constr", options=options)
    return result.fun if problem.violation(result.x) < 1e-9 else np.inf


def assert_solving_again_gains_nothing(problem, result, derivatives):
    again = run(problem, None, derivatives, False, x0=result.x)
    assert again.success, again.message
    assert again.fun >= result.fun - CLOSE * (1 + abs(result.fun))


@given(convex(), DERIVATIVES, st.booleans())
def test_a_convex_problem_ends_no_higher_than_trust_constr(method, problem, derivatives, published):
    result = run(problem, method, derivatives, published)
    assume(result.success or not (published and method))  # The papers have no remedies.
    assert result.success, result.message
    assert problem.violation(result.x) < 1e-6
    least = min(problem.fun(problem.answer), trust_constr(problem, problem.x0))
    assert result.fun <= least + CLOSE * (1 + abs(least))
    assert_solving_again_gains_nothing(problem, result, derivatives)


@given(NONCONVEX, DERIVATIVES, st.booleans())
def test_a_nonconvex_problem_ends_at_a_local_minimum(method, problem, derivatives, published):
    result = run(problem, method, derivatives, published)
    assume(not (published and method) or (result.success and result.cause != "saddle"))
    # Where the rows can jam, their violation may have a local minimum, which is all that this says.
    assume(len(problem.x0) > 1 or result.status != Status.INFEASIBLE)
    assert result.success, result.message
    x, v = result.x, result.v[0]
    assert problem.violation(x) < 1e-6
    size = 1 + np.abs(problem.jac(x)).max() + np.abs(v).max()
    assert np.abs(problem.jac(x) + v @ problem.constr_jac(x) + result.v[1]).max() < 1e-3 * size
    is_active = problem.constr(x) < problem.rows[0] + 1e-3
    tangents = scipy.linalg.null_space(problem.constr_jac(x)[is_active])
    curvature = tangents.T @ (problem.hess(x) + problem.constr_hess(x, v)) @ tangents
    assert np.linalg.eigvalsh(curvature).min(initial=0) > -1e-2 * size
    assert_solving_again_gains_nothing(problem, result, derivatives)


@given(fits(), st.booleans())
def test_a_fit_ends_no_higher_than_scipys(method, fit, has_jacobian):
    keywords = {"jac": fit.jac if has_jacobian else "2-point", "bounds": fit.bounds}
    result = least_squares(fit.residuals, fit.p0, method=method or "trf", **keywords)
    assert result.success, result.message
    assert_is_the_best_fit(fit, result.x)
    again = least_squares(fit.residuals, result.x, **keywords)
    assert again.cost >= result.cost * (1 - 1e-6) - 1e-14 * fit.ydata @ fit.ydata


@given(fits())
def test_curve_fit_has_the_errors_of_the_exact_jacobian(fit):
    popt, pcov = curve_fit(fit.f, fit.xdata, fit.ydata, fit.p0, None, True, bounds=fit.bounds)
    assert_is_the_best_fit(fit, popt)
    lengths = np.linalg.norm(fit.jac(popt), axis=0)
    exact = np.linalg.norm(np.linalg.pinv(fit.jac(popt) / lengths), axis=1) / lengths
    np.testing.assert_allclose(np.sqrt(pcov.diagonal()), exact, rtol=1e-3)


def assert_is_the_best_fit(fit, x):
    tight = {"ftol": 1e-14, "xtol": 1e-14, "gtol": None, "x_scale": "jac"}
    with warnings.catch_warnings(action="ignore"):
        theirs = scipy.optimize.least_squares(
            fit.residuals, fit.truth, fit.jac, fit.bounds, **tight
        )
    assert fit.cost(x) <= theirs.cost * (1 + 1e-6) + 1e-14 * fit.ydata @ fit.ydata


@pytest.mark.parametrize(
    ("name", "published", "kind"),
    [
        (None, False, "active set"),
        ("loqo", False, "corrected"),
        ("loqo", True, "shifted"),
        *(
            (name, published, "trust region")
            for name in ("nitro", "ipm-tr")
            for published in (False, True)
        ),
        *(("pdpb", published, "negative curvature") for published in (False, True)),
    ],
)
def test_these_problems_call_for_each_methods_own_kind_of_step(name, published, kind):
    """Otherwise the tests above would run only what the methods share. It raises if none does."""

    def takes_it(drawn):
        return kind in run(drawn[0], name, drawn[1], published).history["step_kind"][:-1]

    search = settings(max_examples=300, phases=[Phase.generate], derandomize=True)
    assert takes_it(find(st.tuples(NONCONVEX, DERIVATIVES), takes_it, settings=search))
