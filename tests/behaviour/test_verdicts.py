"""Hard problems end in a solution or a true status. The first six are LOQO's failure modes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der

import problems
from problems import HS71_X, assert_solved, ball, hs71, linear, nearest, without_derivatives
from scipy_ipm import Status, minimize
from scipy_ipm._statuses import SUCCESSES

EACH_LEVEL = pytest.mark.parametrize("derivatives", [0, 1, 2])


def test_no_constraint_qualification(solve, method):
    """Hock and Schittkowski's problem 13: the solution (1, 0) is a cusp and has no multipliers."""
    cusp = NonlinearConstraint(
        lambda x: (1 - x[0]) ** 3 - x[1],
        0,
        np.inf,
        lambda x: [-3 * (1 - x[0]) ** 2, -1],
        lambda x, v: np.diag([6 * v[0] * (1 - x[0]), 0]),
    )
    result = solve(**nearest([2, 0], x0=[-2, -2]), bounds=Bounds(0, np.inf), constraints=cusp)
    assert result.x == pytest.approx([1, 0], abs=1e-2)
    # The penalty of pdpb lets the multiplier grow only slowly.
    assert result.status in ((Status.STALLED, *SUCCESSES) if method == "pdpb" else SUCCESSES)


@EACH_LEVEL
def test_unbounded_optimal_face(solve, derivatives):
    keywords = linear([1, 0], [3, 3]) | {"constraints": [LinearConstraint([1, 1], 2, np.inf)]}
    result = solve(**without_derivatives(keywords, derivatives), bounds=Bounds([1, 0], np.inf))
    assert result.success
    assert result.x[0] == pytest.approx(1, abs=1e-7)
    assert result.x[1] < 1e7


@EACH_LEVEL
def test_infeasible_returns_least_violation_and_names_the_conflict(solve, derivatives):
    """The sum cannot reach 5 below the bounds on x[0] and x[1]. x[2] and the ball play no part."""
    rows = [ball(0, 100), LinearConstraint([[0, 0, 1], [1, 1, 0]], [-1, 5], np.inf)]
    keywords = without_derivatives(nearest([0, 0, 0]) | {"constraints": rows}, derivatives)
    result = solve(**keywords, bounds=Bounds(-9, [1, 2, 9]))
    assert (result.status, result.success) == (Status.INFEASIBLE, False)
    assert result.nit < 150
    assert result.constr_violation == pytest.approx(2, abs=1e-5)
    assert [block.tolist() for block in result.conflicts] == [[], [1], [0, 1]]
    assert (
        "constraints[1] row 1, the upper bound on x[0], the upper bound on x[1]" in result.message
    )


@EACH_LEVEL
def test_disjoint_discs(solve, derivatives):
    discs = [ball(0, 1, np.array([-2, 0])), ball(0, 1, np.array([2, 0]))]
    result = solve(
        **without_derivatives(linear([1, 1], [1, 3]) | {"constraints": discs}, derivatives)
    )
    assert result.status == Status.INFEASIBLE
    assert result.nit < 200
    assert_allclose(result.x, 0, atol=1e-2)


def test_inconsistent_equalities(solve):
    result = solve(
        **nearest([3, 0]), constraints=LinearConstraint([[1, 1], [1, 1]], [0, 2], [0, 2])
    )
    assert result.status == Status.INFEASIBLE
    assert result.x.sum() == pytest.approx(1, abs=1e-4)


UNBOUNDED = {
    "free": linear([1, -2], [0, 0]),
    "concave": {
        "fun": lambda x: -x @ x,
        "x0": [1, 2],
        "jac": lambda x: -2 * x,
        "hess": lambda x: -2 * np.eye(2),
    },
    "along an equality": linear([-1, 0], [0, 0])
    | {"constraints": [LinearConstraint([1, -2], 1, 1)]},
    "outside a disc": linear([1, 1], [2, 0]) | {"constraints": [ball(1, np.inf)]},
}


@EACH_LEVEL
@pytest.mark.parametrize("name", UNBOUNDED)
def test_unbounded(solve, name, derivatives):
    result = solve(**without_derivatives(UNBOUNDED[name], derivatives))
    assert (result.status, result.success) == (Status.UNBOUNDED, False)
    assert result.nit < 200


def test_a_slope_that_fades_is_not_a_solution(solve):
    result = solve(lambda x: -np.log(x[0]), [1.0], jac=lambda x: -1 / x, bounds=[(0.5, None)])
    assert not result.success


def test_a_far_solution_is_not_called_unbounded(solve):
    assert_solved(solve(**linear([-1], [0]), bounds=[(0, 1e15)]), [1e15], rtol=1e-8)


@pytest.mark.parametrize("has_gradient", [True, False])
def test_nonsmooth(solve, has_gradient):
    kink = np.array([0.3, -0.7])
    jac = (lambda x: np.sign(x - kink) * [1, 2]) if has_gradient else None
    result = solve(lambda x: np.abs(x - kink) @ [1, 2], [2, 2], jac=jac, bounds=Bounds(-5, 5))
    assert_allclose(result.x, kink, atol=1e-3)
    assert result.nit < 600
    assert result.success
    assert "kink" in result.message


@pytest.mark.parametrize("derivatives", [1, 2])
def test_badly_scaled_variables(solve, derivatives):
    units = np.array([1e-4, 1, 1e4, 1e2])
    keywords = {
        "fun": lambda u: problems.hs71_objective(u / units),
        "x0": hs71()["x0"] * units,
        "jac": lambda u: problems.hs71_gradient(u / units) / units,
        "hess": lambda u: problems.hs71_hessian(u / units) / np.outer(units, units),
        "bounds": Bounds(units, 5 * units),
        "constraints": [
            NonlinearConstraint(
                lambda u: problems.hs71_rows(u / units),
                [25, 40],
                [np.inf, 40],
                lambda u: problems.hs71_jacobian(u / units) / units,
                lambda u, v: problems.hs71_row_hessian(u / units, v) / np.outer(units, units),
            )
        ],
    }
    assert_solved(
        solve(**without_derivatives(keywords, derivatives)), HS71_X * units, atol=0, rtol=1e-4
    )


def test_underdetermined_regression(solve):
    """Six coefficients and three observations: any exact fit will do."""
    times, observed = np.array([0.0, 1.0, 2.0]), np.array([3.0, 1.5, 0.9])

    def misfit(x):
        return np.sum((np.exp(-np.outer(times, x[3:])) @ x[:3] - observed) ** 2)

    result = solve(misfit, [1, 0.5, 0.2, 0.1, 1, 2], bounds=Bounds(0, np.inf))
    assert result.success
    assert result.fun < 1e-10


@EACH_LEVEL
@pytest.mark.parametrize("huge", [1e9, 1e20])
def test_huge_bounds_that_mean_free(solve, huge, derivatives):
    keywords = without_derivatives(nearest([3, 4]) | {"constraints": [ball(-huge, 4)]}, derivatives)
    result = solve(**keywords, bounds=Bounds(-huge, huge))
    assert_solved(result, [1.2, 1.6])
    assert result.nit < 25


def test_a_wrong_gradient_stalls_and_points_to_the_check(solve):
    result = solve(**nearest([1, 2]) | {"jac": lambda x: 2 * (x - [1, -2])})
    assert result.status == Status.STALLED
    assert "check_derivatives" in result.message
    assert result.fun == result.history["fun"].min()


def test_a_tiny_objective_does_not_pass_at_its_start(solve):
    assert_solved(solve(lambda x: 1e-12 * np.sum((x - [1, 2]) ** 2), [0, 0]), [1, 2])


def test_a_start_at_the_wrong_corner_does_not_pass(solve):
    assert_solved(
        solve(**linear([-1, -1], [0, 0]), bounds=Bounds(0, 1, keep_feasible=True)), [1, 1]
    )


def test_a_start_where_only_the_derivative_is_undefined(solve):
    def direction(x):
        with np.errstate(invalid="ignore"):
            return x / np.linalg.norm(x)

    row = {"type": "ineq", "fun": lambda x: np.linalg.norm(x) - 1, "jac": direction}
    assert_solved(solve(**nearest([3, 4]), constraints=row), [3, 4])


def test_a_plateau_is_not_mistaken_for_tiny_units(solve):
    """The slope at the start is 1e-170, and far below the rounding of the value."""
    result = solve(
        lambda x: 1 - np.exp(-x @ x),
        [20.0],
        jac=lambda x: 2 * x * np.exp(-x @ x),
        bounds=[(-1, 21)],
    )
    assert result.success
    assert result.nit < 30


def test_a_violation_that_buys_any_objective_does_not_run_away():
    """A chain of given length, from a straight start at which that length has no gradient."""
    spacing = 1 / 19

    def links(y):
        return np.hypot(spacing, np.diff(np.r_[0, y, 0]))

    def energy(y):
        ends = np.r_[0, y, 0]
        return links(y) @ (ends[1:] + ends[:-1]) / 2

    result = minimize(
        energy, np.zeros(18), constraints={"type": "eq", "fun": lambda y: links(y).sum() - 1.3}
    )
    assert result.success
    assert result.x.min() == pytest.approx(-0.365, abs=0.01)  # The sag of the catenary.
    assert result.history["constr_violation"].max() < 1e5


def test_a_plain_conflict_is_seen_early():
    rows = {"type": "eq", "fun": lambda x: x - 3}
    result = minimize(lambda x: x @ x, [0.5, 0.5], bounds=Bounds(0, 1), constraints=rows)
    assert result.status == Status.INFEASIBLE
    assert result.nfev < 200


def test_a_start_on_a_pole(solve):
    def repulsion(x):
        with np.errstate(divide="ignore"):
            return 1 / (x[0] - x[1]) ** 2 + x @ x

    result = solve(repulsion, [0.0, 0.0])
    assert result.success
    assert result.fun == pytest.approx(2**0.5)


def test_with_no_method_the_iteration_limit_is_at_least_scipys():
    result = minimize(rosen, np.zeros(250), jac=rosen_der, bounds=Bounds(-5, 5))
    assert result.success
    assert result.nit > 1000


def test_default_hands_over_within_one_budget():
    """A wrong gradient stalls the first method."""
    keywords = nearest([3, 3]) | {"jac": lambda x: 2 * (x - [3, -3]), "constraints": ball(0, 1)}
    alone, shown = minimize(**keywords, method="loqo"), []
    both = minimize(**keywords, callback=lambda x, state: shown.append(state.nit))
    assert (alone.methods, both.methods, both.method) == (["loqo"], ["loqo", "nitro"], "nitro")
    assert shown == both.history["nit"][1:].tolist() == list(range(1, both.nit + 1))
    assert both.history["method"].tolist() == ["loqo"] * (alone.nit + 1) + ["nitro"] * (
        both.nit - alone.nit
    )
    assert both.nfev > alone.nfev
    limited = minimize(**keywords, options={"maxiter": alone.nit + 2})
    assert (limited.nit, limited.methods) == (alone.nit + 2, ["loqo", "nitro"])


@pytest.mark.parametrize("seed", range(4))
def test_shares_that_span_twenty_decades(seed):
    """The curvature of a tiny share is huge, and must not make the force at a bound look weak."""
    energies = np.array([0.0, 0.5, 2.0, 6.0, 13.0, 15.0, 45.0])
    result = minimize(
        lambda p: p @ (energies + np.log(p)),
        np.random.default_rng(seed).uniform(0.5, 1.0, 7),
        bounds=Bounds(1e-12, np.inf),
        constraints={"type": "eq", "fun": lambda p: p.sum() - 1},
    )
    assert result.success
    assert_allclose(result.x, np.exp(-energies) / np.exp(-energies).sum(), atol=1e-4)
