"""`keep_feasible`: the objective is never called where a kept row is violated."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint

from problems import Recorder, assert_solved, ball, nearest, planted, without_derivatives
from scipy_ipm import Status


def guarded(function, is_allowed):
    def call(x, *rest):
        assert is_allowed(x), f"called outside the kept rows, at {x}"
        return function(x, *rest)

    return call


def in_the_disc(x0, derivatives=2):
    keywords = without_derivatives(nearest([3, 4], x0), derivatives)
    for name in {"fun", "jac", "hess"} & keywords.keys():
        keywords[name] = guarded(keywords[name], lambda x: x @ x <= 1)
    return keywords | {"constraints": ball(-np.inf, 1, keep_feasible=True)}


@pytest.mark.parametrize("derivatives", [0, 1, 2])
@pytest.mark.parametrize(
    "x0", [[0, 0], [-1, 0], [0.6, 0.8], [30, -50]], ids=["in", "on", "at", "out"]
)
def test_any_start(solve, x0, derivatives):
    assert_solved(solve(**in_the_disc(x0, derivatives)), [0.6, 0.8])


@given(st.integers(0, 2**32 - 1), st.sampled_from([0, 1, 2]), st.sampled_from([None, "3-point"]))
def test_objective_that_raises_outside(solve, seed, derivatives, scheme):
    problem = planted(seed)
    keywords = without_derivatives(problem.keywords, derivatives)
    curved, flat = keywords["constraints"]
    curved.keep_feasible = flat.keep_feasible = True

    def is_allowed(x):
        within = (flat.lb <= flat.A @ x) & (flat.A @ x <= flat.ub)
        return np.all(curved.fun(x) <= curved.ub) and np.all(within | (flat.lb == flat.ub))

    keywords["fun"] = guarded(keywords["fun"], is_allowed)
    assert_solved(solve(**{"jac": scheme} | keywords), problem.x, atol=1e-4)


def test_only_the_marked_rows_are_kept(solve):
    fun = Recorder(nearest([-1, -1])["fun"])
    rows = LinearConstraint(np.eye(2), 0, np.inf, keep_feasible=[True, False])
    assert_solved(solve(fun, [-3, -3], constraints=rows), [0, 0])
    lowest = np.min(fun.points, axis=0)
    assert lowest[0] >= 0 > lowest[1]


@pytest.mark.parametrize("maxiter", [0, 1, 3])
def test_stopping_early_satisfies_the_kept_rows(solve, maxiter):
    result = solve(**in_the_disc([0.6, -0.7]), options={"maxiter": maxiter})
    assert result.status == Status.LIMIT_REACHED
    assert result.x @ result.x <= 1


def test_a_limit_holds_while_getting_inside(solve):
    result = solve(**in_the_disc([5, 5]), options={"maxiter": 1})
    assert (result.status, result.nfev) == (Status.LIMIT_REACHED, 0)


def test_differences_in_a_narrow_corner(solve):
    """At the tip of the wedge, a step along either axis leaves it in both directions."""
    rows = np.array([[2.0, -1.0], [-1.0, 2.0]])
    fun = guarded(nearest([-1, -1])["fun"], lambda x: np.all(rows @ x >= 0))
    assert_solved(solve(fun, [1, 1], constraints=LinearConstraint(rows, 0, np.inf, True)), [0, 0])


def test_central_differences_stay_second_order_in_a_corner(solve):
    rows = np.array([[1.05, -1.0], [-1.0, 1.05]])
    fun = guarded(nearest([-1, -1])["fun"], lambda x: np.all(rows @ x >= 0))
    result = solve(fun, [1, 1], jac="3-point", constraints=LinearConstraint(rows, 0, np.inf, True))
    assert_solved(result, [0, 0])
    assert result.grad == pytest.approx([2, 2], abs=1e-6)


def test_kept_rows_that_cannot_hold(solve):
    apart = NonlinearConstraint(lambda x: [x[0], -x[0]], 1, np.inf, keep_feasible=True)
    result = solve(guarded(sum, lambda x: False), [0.3, 0], constraints=apart)
    assert (result.status, result.nfev) == (Status.INFEASIBLE, 0)
    assert result.conflicts[0].tolist() == [0, 1]


def test_a_first_phase_that_stalls_does_not_claim_infeasibility(solve):
    wrong = NonlinearConstraint(lambda x: x, 1, np.inf, lambda x: [[-1.0]], keep_feasible=True)
    result = solve(lambda x: x @ x, [0.0], constraints=wrong)
    assert result.status is Status.STALLED
    assert "check_derivatives" in result.message


def test_constraints_with_no_interior_are_named_as_such(solve):
    rows = LinearConstraint([[1, 1], [-1, -1]], [1, -1], np.inf, keep_feasible=True)
    result = solve(lambda x: x @ x, [0.0, 0.0], constraints=rows)
    assert result.status is Status.INFEASIBLE
    assert "strictly" in result.message
