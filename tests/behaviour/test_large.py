"""Sparse input stays sparse. At these sizes one dense matrix would not fit in memory."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog
from scipy.sparse.linalg import aslinearoperator

from problems import assert_solved, banded, linear, without_derivatives
from scipy_ipm import minimize


def test_a_hundred_thousand_variables(solve):
    problem = banded(100_000)
    result = solve(**problem.keywords)
    assert_solved(result, problem.x)
    assert_allclose(result.v[0], problem.v, atol=1e-6)
    assert all(map(sparse.issparse, result.constr_jac))


def test_limited_memory(solve):
    problem = banded(20_000)
    assert_solved(solve(**without_derivatives(problem.keywords, keep=1)), problem.x)


def springs(n):
    """Bound-constrained with a tridiagonal Hessian. The answer is max(sin, 0), as planted."""
    hessian = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    x = np.where(np.sin(np.arange(n) / 50) > 0, 1 + np.sin(np.arange(n) / 50), 0.0)
    pull = hessian @ x - (x == 0)
    keywords = {"fun": lambda u: u @ (hessian @ u / 2 - pull), "jac": lambda u: hessian @ u - pull}
    return keywords | {"x0": np.ones(n), "bounds": Bounds(0, np.inf)}, hessian, x


def test_hessian_products_alone(solve):
    keywords, hessian, x = springs(20_000)
    result = solve(**keywords, hessp=lambda u, p: hessian @ p)
    assert_solved(result, x)
    assert 0 < result.cg_niter < 2000


def test_default_is_nitro_for_a_large_operator():
    keywords, hessian, x = springs(100_000)
    result = minimize(**keywords, hess=lambda u: aslinearoperator(hessian))
    assert_solved(result, x)
    assert result.methods[0] == "nitro"


def test_differenced_hessian_products(solve):
    keywords, _, x = springs(5000)
    result = solve(**keywords, hess="2-point")
    assert_solved(result, x)
    assert result.njev < 5000


def test_operators_with_constraints(solve):
    problem = banded(1000)
    (rows,) = problem.keywords["constraints"]
    hess, row_hess = problem.keywords["hess"], rows.hess
    rows.hess = lambda x, v: aslinearoperator(row_hess(x, v))
    assert_solved(
        solve(**problem.keywords | {"hess": lambda x: aslinearoperator(hess(x))}), problem.x
    )


def test_a_dense_row_and_a_dependent_one(solve):
    keywords, hessian, x = springs(20_000)
    total = LinearConstraint(np.ones((2, len(x))), x.sum(), x.sum())
    assert_solved(solve(**keywords, hess=lambda u: hessian, constraints=total), x)


def test_dependent_constraints_do_not_shift_the_hessian():
    """The least dual shift is lost in rounding here, and a shift of H would slow every step."""
    keywords, hessian, x = springs(20_000)
    total = LinearConstraint(np.ones((2, len(x))), x.sum(), x.sum())
    assert minimize(**keywords, hess=lambda u: hessian, constraints=total).nit < 12


@pytest.mark.parametrize("backend", ["auto", "feral"])
def test_patterns_that_change_between_calls(solve, backend):
    """From a start at zero, SciPy stores no entry for 2 x or for a zero multiplier."""
    n = 300
    rows = NonlinearConstraint(
        lambda x: x[::2] ** 2 + x[1::2] ** 2,
        -np.inf,
        2,
        lambda x: sparse.csr_array(np.repeat(np.eye(n // 2), 2, axis=1) * 2 * x),
        lambda x, v: sparse.csr_array(np.diag(np.repeat(2 * v * (v > 1e-3), 2))),
    )
    result = solve(
        lambda x: np.sum(x**4 / 4 - 3 * x),
        np.zeros(n),
        jac=lambda x: x**3 - 3,
        hess=lambda x: sparse.csr_array(np.diag(3 * x**2)),
        constraints=rows,
        options={"linear_solver": backend},
    )
    assert_solved(result, np.ones(n))


def test_far_more_dense_rows_than_variables(solve):
    rng = np.random.default_rng(0)
    faces, cost = rng.normal(size=(3000, 8)), rng.normal(size=8)
    total = LinearConstraint(np.ones(8), 0.1, 0.1)
    best = linprog(cost, faces, np.ones(3000), total.A, total.lb, bounds=(None, None))
    result = solve(**linear(cost, np.zeros(8)), constraints=[LinearConstraint(faces, ub=1), total])
    assert_solved(result, best.x)


@pytest.mark.parametrize("backend", ["auto", "qdldl", "feral"])
def test_a_factorisation_that_cannot_fit_is_refused(monkeypatch, backend):
    monkeypatch.setattr("scipy_ipm._linalg.memory.available_memory", lambda: 2.0**24)
    n = 6000
    links = sparse.random_array((n, n), density=3 / n, random_state=0)  # Its factor is dense.
    hessian = sparse.csr_array(links + links.T + 20 * sparse.eye_array(n))
    call = {"fun": lambda x: x @ hessian @ x / 2, "jac": lambda x: hessian @ x}
    with pytest.raises((ValueError, MemoryError), match="memory"):
        minimize(**call, x0=np.ones(n), hess=lambda x: hessian, options={"linear_solver": backend})
