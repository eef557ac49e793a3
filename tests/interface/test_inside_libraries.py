"""What frameworks rely on: the order of calls, `ftol`, weak bounds and `hess_inv`."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, NonlinearConstraint, rosen

from problems import (
    HS71_X,
    assert_solved,
    hs71,
    hs71_gradient,
    hs71_jacobian,
    hs71_objective,
    hs71_rows,
    nearest,
)


class Framework:
    """The objective runs the model, and everything else reads its outputs."""

    def __init__(self):
        self.x, self.runs = None, 0

    def objective(self, x):
        self.x, self.runs = x.copy(), self.runs + 1
        return hs71_objective(x)

    def reading(self, function):
        def read(x):
            assert np.array_equal(x, self.x)
            return function(self.x)

        return read

    def call(self, has_derivatives):
        jac = self.reading(hs71_jacobian) if has_derivatives else "2-point"
        rows = NonlinearConstraint(self.reading(hs71_rows), [25, 40], [np.inf, 40], jac)
        jac = self.reading(hs71_gradient) if has_derivatives else None
        return hs71(0) | {"fun": self.objective, "jac": jac, "constraints": rows}


@pytest.mark.parametrize("has_derivatives", [False, True])
def test_the_objective_is_called_first_at_every_point(solve, has_derivatives):
    model = Framework()
    result = solve(**model.call(has_derivatives))
    assert_solved(result, HS71_X, atol=1e-5)
    assert model.runs == result.nfev
    assert result.constr_nfev[0] <= result.nfev


def test_and_at_the_points_that_difference_a_hessian(solve):
    call = Framework().call(has_derivatives=True)
    call["constraints"].hess = "2-point"
    assert_solved(solve(**call, hess="3-point"), HS71_X, atol=1e-5)


def test_the_last_call_is_at_the_answer_after_a_failure(solve):
    seen = []

    def fun(x):
        seen.append(x.copy())
        return x @ x

    result = solve(fun, [2.0, 1.0], jac=lambda x: -np.ones(2), bounds=[(0, None)] * 2)
    assert not result.success
    assert_allclose(seen[-1], result.x, atol=2e-5)


def test_a_loose_ftol_saves_evaluations_and_is_met(solve):
    loose, tight = solve(**hs71(0), options={"ftol": 1e-3}), solve(**hs71(0))
    assert loose.success
    assert loose.nfev < tight.nfev
    assert loose.fun == pytest.approx(tight.fun, rel=1e-3)


def test_ftol_is_not_met_in_a_flat_valley_under_a_large_constant(solve):
    def fun(x):
        return 1400 + 500 * (x[0] + x[1] - 1) ** 2 + 0.3 * x[1]

    result = solve(fun, [0.5, 0.45], bounds=[(0, 2)] * 2, options={"ftol": 1e-6})
    assert result.fun == pytest.approx(1400, rel=3e-6)


def test_ftol_is_not_met_by_one_short_step_in_a_valley(solve):
    result = solve(lambda x: 1e-4 * rosen(x), [-1.2, 1], options={"ftol": 1e-6})
    assert_solved(result, [1, 1], atol=0.05)


@pytest.mark.parametrize("derivatives", [0, 1, 2])
def test_a_weakly_active_bound_is_reached(solve, derivatives):
    call = nearest([0, 2], x0=[3, 3]) | dict.fromkeys(["jac", "hess"][derivatives:])
    assert_solved(solve(**call, bounds=Bounds(0, 5)), [0, 2])


@pytest.mark.parametrize("has_gradient", [False, True])
def test_hess_inv_gives_standard_errors(solve, has_gradient):
    rng = np.random.default_rng(0)
    design, seen = rng.normal(size=(50, 3)) * [1, 30, 0.01], rng.normal(size=50)
    jac = (lambda b: (design @ b - seen) @ design) if has_gradient else None
    result = solve(lambda b: np.sum((design @ b - seen) ** 2) / 2, np.ones(3), jac=jac)
    wanted = np.linalg.inv(design.T @ design)
    for found in (result, pickle.loads(pickle.dumps(result))):
        assert_allclose(np.diag(found.hess_inv.todense()), np.diag(wanted), rtol=1e-3)


@pytest.mark.parametrize("size", [1e150, 1e300])
def test_huge_values_do_not_overflow_in_our_own_arithmetic(solve, size):
    result = solve(lambda x: size * x[0], [2.0], jac=lambda x: [size], bounds=[(1, 3)])
    assert_solved(result, [1])
