"""What must hold on any problem of a kind, for every method."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from problems import Recorder, assert_solved, ball, linear, planted, without_derivatives
from scipy_ipm import Status

SEEDS = st.integers(0, 2**32 - 1)
DERIVATIVES = st.sampled_from([2, 1, 0])
EXTREMES = st.sampled_from([1e-8, 1e8])


@given(SEEDS, DERIVATIVES)
def test_recovers_a_planted_kkt_point(solve, seed, derivatives):
    problem = planted(seed)
    result = solve(**without_derivatives(problem.keywords, keep=derivatives))
    assert_solved(result, problem.x, atol=1e-6 if derivatives else 1e-5)
    assert_allclose(np.concatenate(result.v), np.r_[problem.v, problem.z], atol=1e-4)


@given(SEEDS)
def test_same_answer_after_permuting_variables(solve, seed):
    problem = planted(seed, permuted=True)
    assert_solved(solve(**problem.keywords), problem.x)


@given(SEEDS, EXTREMES, DERIVATIVES)
def test_same_answer_after_rescaling_the_objective(solve, seed, scale, derivatives):
    problem = planted(seed, objective_scale=scale)
    assert_solved(solve(**without_derivatives(problem.keywords, derivatives)), problem.x, atol=1e-5)


@given(SEEDS, EXTREMES, DERIVATIVES)
def test_same_answer_after_rescaling_the_rows(solve, seed, scale, derivatives):
    problem = planted(seed, row_scale=scale)
    assert_solved(solve(**without_derivatives(problem.keywords, derivatives)), problem.x, atol=1e-5)


@given(SEEDS, DERIVATIVES)
def test_same_answer_after_duplicating_rows(solve, seed, derivatives):
    problem = planted(seed, copies=2)
    result = solve(**without_derivatives(problem.keywords, derivatives))
    assert_solved(result, problem.x, atol=1e-5)
    assert_allclose(
        np.concatenate(result.v[:2]) + np.concatenate(result.v[2:4]), problem.v, atol=1e-4
    )


@given(SEEDS)
def test_same_iterates_from_dense_and_sparse_input(solve, seed):
    dense, compressed = (
        solve(**planted(seed, form=form).keywords) for form in (np.asarray, sparse.csr_array)
    )
    assert_allclose(dense.history["fun"], compressed.history["fun"], atol=1e-9)
    assert_allclose(dense.x, compressed.x, atol=1e-9)


@given(SEEDS, st.sampled_from(["2-point", "3-point"]), st.sampled_from([np.inf, 1e-3, 1e-10, 0]))
def test_never_a_call_outside_the_bounds(solve, seed, scheme, width):
    problem = planted(seed)
    keywords = without_derivatives(problem.keywords)
    lower, upper = keywords["bounds"].lb.copy(), keywords["bounds"].ub.copy()
    lower[0], upper[0] = max(lower[0], problem.x[0] - width), min(upper[0], problem.x[0] + width)
    curved, flat = keywords["constraints"]
    fun, rows = Recorder(keywords["fun"]), Recorder(curved.fun)
    constraints = [NonlinearConstraint(rows, curved.lb, curved.ub, jac=scheme), flat]
    result = solve(
        fun, keywords["x0"], jac=scheme, bounds=Bounds(lower, upper), constraints=constraints
    )
    points = np.array([*fun.points, *rows.points, result.x])
    assert_array_equal(points, np.clip(points, lower, upper))
    assert_solved(result, problem.x, atol=1e-4)


@given(SEEDS, DERIVATIVES, st.floats(0.01, 3))
def test_planted_infeasible(solve, seed, derivatives, gap):
    """A ball, and a half-space that misses it by `gap`."""
    problem, rng = planted(seed), np.random.default_rng(seed)
    normal = rng.normal(size=len(problem.x))
    normal /= np.linalg.norm(normal)
    apart = [
        ball(-np.inf, 1, problem.x),
        LinearConstraint(normal, normal @ problem.x + 1 + gap, np.inf),
    ]
    problem.keywords["constraints"] += apart
    result = solve(**without_derivatives(problem.keywords, derivatives))
    assert result.status == Status.INFEASIBLE
    assert result.nit < 400
    assert result.conflicts[3].size


@given(SEEDS, DERIVATIVES)
def test_planted_unbounded(solve, seed, derivatives):
    """A linear programme with a feasible ray along which the cost falls."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 6)
    ray, inside = rng.uniform(0.2, 1, n), rng.uniform(0, 2, n)
    rows, cost = rng.normal(size=(3, n)), rng.normal(size=n)
    rows *= np.sign(rows @ ray)[:, None]
    cost -= (cost @ ray + 1) * ray / (ray @ ray)
    keywords = linear(cost, rng.normal(size=n))
    keywords |= {
        "bounds": Bounds(0, np.inf),
        "constraints": [LinearConstraint(rows, rows @ inside - 1)],
    }
    result = solve(**without_derivatives(keywords, derivatives))
    assert result.status == Status.UNBOUNDED
    assert result.nit < 300


@given(SEEDS, DERIVATIVES)
def test_planted_degenerate(solve, seed, derivatives):
    """More rows than variables pass through the solution, with no force on them."""
    problem, rng = planted(seed), np.random.default_rng(seed)
    rows = rng.normal(size=(len(problem.x) + 2, len(problem.x)))
    problem.keywords["constraints"].append(LinearConstraint(rows, -np.inf, rows @ problem.x))
    assert_solved(solve(**without_derivatives(problem.keywords, derivatives)), problem.x, atol=1e-3)


@given(SEEDS, DERIVATIVES, st.sampled_from([np.nan, np.inf]), st.booleans())
def test_planted_nan_region(solve, seed, derivatives, poison, hides_the_answer):
    """The objective exists only in a ball around the start. The verdict is true either way."""
    problem = planted(seed)
    keywords, bounds = (
        without_derivatives(problem.keywords, derivatives),
        problem.keywords["bounds"],
    )
    start, fun = np.clip(keywords["x0"], bounds.lb, bounds.ub), keywords["fun"]
    radius = np.linalg.norm(problem.x - start) * (0.6 if hides_the_answer else 1.5) + 0.1
    keywords["fun"] = lambda x: fun(x) if np.linalg.norm(x - start) < radius else poison
    result = solve(**keywords)
    assert result.nit < 1000
    assert np.isfinite(result.fun)
    if result.success or not hides_the_answer:
        assert_solved(result, problem.x, atol=1e-4)
