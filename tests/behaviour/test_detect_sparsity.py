"""The option `detect_sparsity`."""

import numpy as np
import pytest
from scipy.optimize import Bounds, NonlinearConstraint

from problems import Recorder, assert_solved, banded, nearest
from scipy_ipm import minimize

DETECT = {"detect_sparsity": True}


def test_a_banded_jacobian_takes_under_three_calls_a_variable():
    n = 3000
    links = {"type": "ineq", "fun": lambda x: 2 - x[:-1] ** 2 - x[1:] ** 2}  # Flat at x0.
    call = nearest(np.full(n, 3)) | {"hess": None}
    result = minimize(**call, constraints=links, options=DETECT)
    assert_solved(result, np.ones(n), atol=1e-4)
    assert result.constr_jac[0].nnz == 2 * (n - 1)
    assert result.constr_nfev[0] < 3 * n


def test_hessians_are_found_from_gradients(solve):
    problem = banded(300)
    (exact,) = problem.keywords["constraints"]
    rows = NonlinearConstraint(exact.fun, exact.lb, exact.ub, exact.jac)
    result = solve(**problem.keywords | {"hess": None, "constraints": rows}, options=DETECT)
    assert_solved(result, problem.x)
    assert result.nit <= solve(**problem.keywords).nit + 2


def test_an_entry_that_appears_later_gives_no_false_success(solve):
    """Beyond 2, x[1] counts in the row. The answer is the nearest point with x[0] + x[1] = 3."""
    row = {"type": "ineq", "fun": lambda x: 1 - x[0] - max(x[1] - 2, 0)}
    result = solve(**nearest([3, 6], x0=[0.5, 0.5]), constraints=row, options=DETECT)
    assert_solved(result, [0, 3], atol=1e-5)


def test_probes_keep_to_the_bounds_and_the_kept_rows():
    call = nearest([2, 2, 2], x0=[0, 0.7, 0.7]) | {"hess": None}
    jac, row = Recorder(call["jac"]), Recorder(lambda x: x @ x)
    disc = NonlinearConstraint(row, -np.inf, 1, keep_feasible=True)
    result = minimize(
        **call | {"jac": jac}, bounds=Bounds(0, 0.7), constraints=disc, options=DETECT
    )
    assert_solved(result, np.full(3, 3**-0.5), atol=1e-5)
    assert all(0 <= x.min() <= x.max() <= 0.7 for x in jac.points + row.points)
    assert all(x @ x <= 1 for x in jac.points)


def test_the_refusal_of_a_dense_jacobian_points_to_it():
    with pytest.raises(ValueError, match="detect_sparsity"):
        minimize(np.sum, np.ones(10**6), constraints={"type": "eq", "fun": np.diff})
