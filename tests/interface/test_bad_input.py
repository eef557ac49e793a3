"""Bad input gets an error that names the argument, before any iteration."""

import numpy as np
import pytest
from scipy.optimize import BFGS, Bounds, LinearConstraint, NonlinearConstraint

from problems import ball, nearest
from scipy_ipm import Status, minimize


def first(x):
    return x[0]


def never(x):
    raise AssertionError("an iteration was made")


CASES = [
    ({"method": "newton"}, ValueError, "nitro, loqo, ipm-tr, pdpb.*SLSQP"),
    ({"fun": 3}, TypeError, "fun must be callable"),
    ({"fun": lambda x: x}, ValueError, "fun must return a single number"),
    ({"fun": lambda x: None}, ValueError, "value of fun"),
    ({"x0": [[1, 2]]}, ValueError, "x0"),
    ({"x0": []}, ValueError, "x0"),
    ({"x0": [1, np.inf]}, ValueError, r"x0\[1\]"),
    ({"x0": ["a", "b"]}, ValueError, "x0"),
    ({"jac": lambda x: [1, 2, 3]}, ValueError, r"jac must have shape \(2,\)"),
    ({"jac": True}, ValueError, "jac=True"),
    ({"hess": lambda x: np.eye(3)}, ValueError, r"hess must have shape \(2, 2\)"),
    ({"hess": "exact"}, ValueError, "hess must be"),
    ({"hess": "2-point", "jac": None}, ValueError, "hess='2-point'"),
    ({"hess": None, "hessp": lambda x, p: p[:1]}, ValueError, "hessp"),
    ({"bounds": [(0, 1)] * 3}, ValueError, "bounds must have 2"),
    ({"bounds": []}, ValueError, "bounds must have 2"),
    ({"bounds": (0, 1)}, TypeError, r"bounds\[0\]"),
    ({"bounds": [(0, 1), (2, 1)]}, ValueError, "bounds.*variable 1"),
    ({"bounds": Bounds([0, 0, 0], 1)}, ValueError, "bounds.lb"),
    ({"constraints": Bounds(0, 1)}, TypeError, "constraints must be"),
    ({"constraints": [[ball(0, 1)]]}, TypeError, r"constraints\[0\]"),
    ({"constraints": {"fun": first}}, KeyError, "no 'type'"),
    ({"constraints": {"type": "le", "fun": first}}, ValueError, "'eq' or 'ineq'"),
    ({"constraints": {"type": "eq"}}, ValueError, "no 'fun'"),
    ({"constraints": LinearConstraint([[1, 2, 3]], 0, 1)}, ValueError, "A must have 2 columns"),
    ({"constraints": LinearConstraint([[1, np.nan]], 0, 1)}, ValueError, "A must be finite"),
    (
        {"constraints": [ball(0, 1), NonlinearConstraint(lambda x: x, [0, 2], 1)]},
        ValueError,
        r"constraints\[1\].*row 1",
    ),
    ({"constraints": NonlinearConstraint(first, [0, 0], 1)}, ValueError, r"constraints\[0\].lb"),
    (
        {"constraints": NonlinearConstraint(lambda x: x, 0, 1, jac=lambda x: np.eye(3))},
        ValueError,
        r"constraints\[0\].jac must have shape \(2, 2\)",
    ),
    ({"callback": 1}, TypeError, "callback"),
    ({"tol": -1}, ValueError, "tol"),
    ({"options": [1]}, TypeError, "options"),
    ({"options": {"gtol": np.nan}}, ValueError, "gtol"),
    ({"options": {"maxiter": "many"}}, ValueError, "maxiter"),
    ({"options": {"initial_tr_radius": 0}}, ValueError, "initial_tr_radius"),
    ({"options": {"linear_solver": "ma57"}}, ValueError, "linear_solver.*qdldl"),
    ({"options": {"workers": 0}}, ValueError, "workers"),
    ({"options": {"eps": [1, 2, 3]}}, ValueError, "eps"),
    (
        {"options": {"finite_diff_hess_sparsity": np.eye(3)}},
        ValueError,
        "finite_diff_hess_sparsity",
    ),
]


@pytest.mark.parametrize(("change", "error", "pattern"), CASES)
def test_error_names_the_argument(change, error, pattern):
    with pytest.raises(error, match=pattern):
        minimize(**nearest([1, 2]) | {"callback": never} | change)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"fun": lambda x: np.nan}, "fun"),
        ({"jac": lambda x: [np.inf, 0]}, "derivative of fun"),
        ({"hess": lambda x: np.full((2, 2), np.nan)}, "Hessian of fun"),
        ({"constraints": [ball(0, 9), {"type": "eq", "fun": lambda x: np.nan}]}, "constraints[1]"),
    ],
)
def test_nan_at_the_start_is_a_failed_result_that_names_the_function(solve, change, name):
    result = solve(**nearest([1, 2]) | change)
    assert (result.success, result.status) == (False, Status.NOT_FINITE)
    assert name in result.message
    constraints = [ball(0, 9)] if "constraints" in change else []
    assert result.keys() == solve(**nearest([1, 2]), constraints=constraints).keys()


@pytest.mark.parametrize(
    ("change", "remedy"),
    [
        ({"constraints": {"type": "ineq", "fun": lambda x: x}}, "finite_diff_jac_sparsity"),
        ({"hess": BFGS()}, "limited-memory"),
        ({"options": {"quasi_newton": "bfgs"}}, "l-bfgs"),
        ({"options": {"linear_solver": "lapack"}}, "sparse"),
    ],
)
def test_a_dense_matrix_beyond_memory_is_refused_at_once(change, remedy):
    with pytest.raises(ValueError, match=f"more than memory allows.*{remedy}"):
        minimize(lambda x: x @ x, np.ones(1_000_000), jac=lambda x: 2 * x, **change)
