import pickle

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeResult

import problems
from problems import HS71_V, HS71_X, Recorder, assert_solved, hs71, nearest
from scipy_ipm import Status, minimize


def test_has_every_field_of_trust_constr_with_the_same_meaning(solve):
    ours, theirs = solve(**hs71()), scipy.optimize.minimize(**hs71(), method="trust-constr")
    assert theirs.keys() <= ours.keys()
    theirs.constr_jac = theirs.jac
    for field in ("x", "fun", "grad", "lagrangian_grad"):
        assert_allclose(ours[field], theirs[field], atol=1e-3)
    for field in ("constr", "constr_jac", "v"):
        for our_block, their_block in zip(ours[field], theirs[field], strict=True):
            assert_allclose(our_block, their_block, atol=1e-3)


def test_fields_agree_with_each_other(solve):
    result = solve(**hs71())
    assert_solved(result, HS71_X)
    assert isinstance(result, OptimizeResult)
    assert (type(result.success), type(result.message)) == (bool, str)
    assert result.solver_status is Status.CONVERGED
    assert result.fun == problems.hs71_objective(result.x)
    assert_allclose(result.v[0], HS71_V, atol=1e-6)
    gradient = result.grad + sum(J.T @ v for J, v in zip(result.constr_jac, result.v, strict=True))
    assert_allclose(result.lagrangian_grad, gradient, atol=1e-13)
    assert result.optimality == np.abs(result.lagrangian_grad).max() <= 1e-8
    assert result.constr_violation == abs(result.x @ result.x - 40) <= 1e-8
    assert_array_equal(result.v[1], result.upper_multipliers - result.lower_multipliers)
    assert_array_equal(result.slacks[1], np.minimum(result.x - 1, 5 - result.x))
    assert (result.lower_multipliers * (result.x - 1)).max() <= result.complementarity * (1 + 1e-9)
    assert result.nfact >= result.nit == result.niter


def test_history_has_a_row_for_the_start_and_each_step(solve):
    result = solve(**hs71())
    assert {len(column) for column in result.history.values()} == {result.nit + 1}
    assert result.history["fun"][-1] == result.fun
    assert result.history["optimality"][-1] == pytest.approx(result.optimality, abs=1e-13)


def test_counts(solve):
    names = ("objective", "gradient", "hessian", "rows", "jacobian", "row_hessian")
    fun, jac, hess, *rows = calls = [Recorder(getattr(problems, f"hs71_{name}")) for name in names]
    curved = NonlinearConstraint(rows[0], [25, 40], [np.inf, 40], *rows[1:])
    constraints = [curved, LinearConstraint(np.ones(4), 0, 20)]
    result = solve(**hs71() | {"fun": fun, "jac": jac, "hess": hess, "constraints": constraints})
    counts = [len(call.points) for call in calls]
    assert [result.nfev, result.njev, result.nhev] == counts[:3]
    assert [result.constr_nfev, result.constr_njev, result.constr_nhev] == [
        [k, 0, 0] for k in counts[3:]
    ]


def test_multipliers_are_in_slsqps_order_and_sign(solve):
    v = np.array([1, -2, 3, -4, 5])
    constraints = [
        LinearConstraint(np.eye(5)[:3], [-1, 0, 0], [0, 1, 0]),
        {"type": "ineq", "fun": lambda x: x[3]},
        {"type": "eq", "fun": lambda x: x[4]},
    ]
    result = solve(**nearest(v / 2), constraints=constraints)
    assert_allclose(np.concatenate(result.v), v, atol=1e-6)
    assert_allclose(result.multipliers, [-3, -5, 4, 0, 2, 1, 0], atol=1e-6)


def test_blocks():
    assert [minimize(**nearest([1, 2]))[field] for field in ("v", "constr_jac", "constr")] == [
        [],
        [],
        [],
    ]
    result = minimize(**nearest([1, 2]), bounds=[(None, None)])
    assert sparse.issparse(result.constr_jac[0])
    assert_array_equal(result.constr_jac[0].toarray(), np.eye(2))
    assert_array_equal(result.constr[0], result.x)


def test_scaling_is_invisible(solve):
    problem = problems.planted(3, objective_scale=1e6, row_scale=1e-4)
    result = solve(**problem.keywords)
    assert_allclose(np.concatenate(result.v[:2]) / 1e10, problem.v, atol=1e-6)
    assert_array_equal(result.grad, problem.keywords["jac"](result.x))
    assert_array_equal(result.constr[0], problem.keywords["constraints"][0].fun(result.x))


def test_pickles_prints_and_repeats(solve):
    result = solve(**hs71(0))
    again = pickle.loads(pickle.dumps(result))
    assert repr(again) == repr(result)
    assert again.status is result.status
    np.testing.assert_equal(solve(**hs71(0)).history, again.history)
