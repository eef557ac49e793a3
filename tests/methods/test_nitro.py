from itertools import islice

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from problems import assert_solved, ball, first_iterate, hs71, nearest, planted
from scipy_ipm import minimize
from scipy_ipm._methods import nitro, nitro_steps

PRIMAL = {"primal_dual": False}


def far_sphere():
    """Equalities that ask for a long normal step, and kept rows that are nearly active."""
    kept = LinearConstraint([[2, 1, 0], [-2, -1, -3]], -0.1, np.inf, keep_feasible=True)
    constraints = [kept, ball(42, 42, [1, 0, 0]), LinearConstraint([-3, -3, -2], 1, 1)]
    return nearest([2, 1, 3]) | {"constraints": constraints}


def test_the_plain_cauchy_step_stalls_in_feasible_mode(monkeypatch):
    """As in Example 1 of the feasible paper. The bare method runs, with no restoration."""

    def path():
        """Nothing stops it at the solution, so its last iterates wander in rounding."""
        with np.errstate(all="ignore"):
            return list(islice(nitro(*first_iterate(**far_sphere(), **PRIMAL)), 150))

    def plain(region):
        return -region.point.adjoint(region.point.residual) / region.metric

    assert min(iterate.error() for iterate in path()) < 1e-6
    monkeypatch.setattr(nitro_steps, "cauchy_direction", plain)
    assert min(iterate.primal_error for iterate in path()) > 1


def by_products(keywords):
    """The same problem with `hessp`, so that every step is a trust-region step."""
    hess = keywords["hess"]
    return keywords | {"hess": None, "hessp": lambda x, p: hess(x) @ p}


@pytest.mark.parametrize("restate", [dict, by_products])
def test_primal_dual_needs_fewer_evaluations_than_primal(restate):
    counts = []
    for keywords in [hs71(), *(planted(seed).keywords for seed in range(12))]:
        both = [minimize(**restate(keywords), method="nitro", options=o) for o in ({}, PRIMAL)]
        assert_solved(both[0], both[1].x, atol=1e-5)
        assert both[1].success
        counts.append([result.nfev for result in both])
    primal_dual, primal = np.sum(counts, axis=0)
    assert primal_dual < primal


def test_one_factorisation_an_iteration_in_the_trust_region():
    result = minimize(**by_products(hs71()), method="nitro")
    assert result.success
    assert result.nit <= result.nfact <= result.nit + 3  # With the verdict's own.


@pytest.mark.parametrize("form", ["hessp", "hess"])
def test_never_forms_the_hessian(form):
    """Forming it would take n products for each iterate."""
    n, products = 90, []

    def times(x, p):
        products.append(p)
        return (1 + 3 * x**2) * p

    given = {
        "hessp": times,
        "hess": lambda x: LinearOperator((n, n), lambda p: times(x, p), dtype=float),
    }
    result = minimize(
        lambda x: np.sum(x**2 / 2 + x**4 / 4 - 2 * x),
        np.zeros(n),
        jac=lambda x: x + x**3 - 2,
        bounds=Bounds(-np.inf, np.resize([0.5, 3], n)),
        method="nitro",
        **{form: given[form]},
    )
    assert_solved(result, np.resize([0.5, 1], n))
    assert len(products) < 10 * result.nit


@pytest.mark.parametrize("options", [{}, PRIMAL])
def test_a_jacobian_that_is_rank_deficient_everywhere(options):
    rows = NonlinearConstraint(
        lambda x: [x @ x, 3 * x @ x, x[2]],
        [1, 3, 0],
        [1, 3, 0],
        jac=lambda x: [2 * x, 6 * x, [0, 0, 1]],
        hess=lambda x, v: (2 * v[0] + 6 * v[1]) * np.eye(3),
    )
    keywords = by_products(nearest([3, 4, 1], [0.1, -0.2, 2]))
    assert_solved(
        minimize(**keywords, constraints=rows, method="nitro", options=options), [0.6, 0.8, 0]
    )


def test_mu_falls_superlinearly():
    mu = minimize(**by_products(hs71()), method="nitro").history["barrier_parameter"]
    assert np.min(mu[1:] / mu[:-1]) < 0.01
