"""Which bounds count as active must not depend on the units or on the start."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog

from scipy_ipm import Solver, least_squares, minimize, report
from scipy_ipm._solution.active_set import active_sides
from scipy_ipm._solution.result import read_result

DESIGN = np.vander(np.linspace(0, 1, 20), 3)
NOISE = 0.01 * np.random.default_rng(0).normal(size=20)


@pytest.mark.parametrize("start", [1.0, 1e-3])
@pytest.mark.parametrize("unit", [1e4, 1, 1e-4, 1e-6])
@pytest.mark.parametrize(("truth", "mask"), [([1, 2, 3], [0, 0, 0]), ([-1, 2, 3], [-1, 0, 0])])
def test_the_mask_of_a_fit(truth, mask, unit, start):
    seen = (DESIGN @ truth + NOISE) * unit
    result = least_squares(lambda p: DESIGN @ p - seen, np.full(3, start), bounds=(0, np.inf))
    assert result.active_mask.tolist() == mask
    assert f"Active bounds: {-sum(mask)} of 3" in str(report(result))


@pytest.mark.parametrize("has_hessian", [True, False])
@pytest.mark.parametrize("n", [5, 120])
def test_a_linear_programme_with_a_variable_that_costs_nothing(solve, n, has_hessian):
    rng = np.random.default_rng(n)
    rows, gains = rng.random((n // 2 + 1, n)), np.append(rng.random(n - 1), 0)
    rows[:, -1], rows[0] = 0, np.eye(n)[-1]
    best = linprog(-gains, rows, np.ones(len(rows)))
    result = solve(
        lambda x: -gains @ x,
        np.ones(n) / n,
        jac=lambda x: -gains,
        hess=(lambda x: sparse.csr_array((n, n))) if has_hessian else None,
        bounds=Bounds(0, np.inf),
        constraints=LinearConstraint(rows, ub=1),
    )
    expected = np.append(best.ineqlin.marginals, best.lower.marginals) != 0
    assert (active_sides(read_result(result)) != 0).tolist() == expected.tolist()


@pytest.mark.parametrize(
    "curvature", [{"hess": lambda x: -np.eye(2)[::-1]}, {"hessp": lambda x, d: -d[::-1]}]
)
def test_curvature_that_the_diagonal_does_not_show(solve, curvature):
    total = LinearConstraint([1, 3], 6, 6)
    given = {"jac": lambda x: -x[::-1], "bounds": Bounds(0, 9), "constraints": total} | curvature
    assert "Active bounds: 0 of 2" in str(report(solve(lambda x: -x.prod(), [1, 1], **given)))


def test_a_limit_on_a_distant_bound_is_not_active():
    result = minimize(lambda x: -x[0], [1], bounds=[(0, 100)], options={"maxiter": 0})
    assert "Active bounds: 0 of 1" in str(report(result))


@pytest.mark.parametrize("size", [1e-9, 1e-5, 1e6])
@pytest.mark.parametrize("jac", [None, lambda x, p: 2 * (x - p)])
def test_a_sensitivity_owes_nothing_to_earlier_solves(size, jac):
    bounds = [(None, None), (None, None), (0, None)]
    solver = Solver(lambda x, p: (x - p) @ (x - p), [0, 0, 1], [1, 2, 3], jac=jac, bounds=bounds)
    assert all(solver.solve(k * np.array([1, 2, -1])).success for k in (1, size, 1))
    assert_allclose(solver.sensitivity().x, np.diag([1, 1, 0]), atol=1e-5)
