"""Differences, noise, and workers."""

import multiprocessing
import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import NonlinearConstraint, rosen

from problems import (
    HS71_X,
    Recorder,
    assert_solved,
    ball,
    banded,
    hs71,
    hs71_objective,
    hs71_rows,
    nearest,
)
from scipy_ipm import minimize


def noisy(function, level):
    return lambda x: function(x) + level * (zlib.crc32(x.tobytes()) / 2**31 - 1)


def test_as_accurate_as_slsqp_users_expect(solve):
    rows = [{"type": "ineq", "fun": lambda x: x[0] - 2 * x[1] + 2}]
    result = solve(nearest([1, 2.5])["fun"], [2, 0], bounds=[(0, None)] * 2, constraints=rows)
    assert_solved(result, [1.4, 1.7], atol=1e-7)


@pytest.mark.parametrize("jac", [None, "3-point"])
def test_no_point_is_evaluated_twice(solve, jac):
    fun, rows = Recorder(hs71_objective), Recorder(hs71_rows)
    constraint = NonlinearConstraint(rows, [25, 40], [np.inf, 40])
    result = solve(**hs71(0) | {"fun": fun, "constraints": constraint}, jac=jac, tol=1e-12)
    for call, count in ((fun, result.nfev), (rows, result.constr_nfev[0])):
        # The start is repeated, to see if a row differenced on its own reads from the objective.
        repeats = 0 if jac is None else 1 + (call is rows)
        assert len({x.tobytes() for x in call.points}) + repeats == len(call.points) == count


def test_central_differences_finish_what_forward_ones_cannot(solve):
    """Beside a value of 1e6, a forward difference has an error of 1e-2."""
    assert_solved(solve(lambda x: 1e6 + rosen(x), [-1.2, 1]), [1, 1], atol=1e-3)


def test_steps_suit_each_variables_size(solve):
    target = np.array([3e-6, 2.0, 5e6])
    result = solve(lambda x: np.sum(np.log(x / target) ** 2), [1e-6, 1, 1e6], bounds=[(1e-9, None)])
    assert_solved(result, target, atol=0, rtol=1e-3)


@pytest.mark.parametrize(("level", "accuracy"), [(1e-10, 1e-4), (1e-7, 1e-3), (1e-5, 2e-2)])
def test_reaching_the_noise_floor_is_a_prompt_success(solve, level, accuracy):
    result = solve(noisy(nearest([3, 4])["fun"], level), [0.1, 0.2], constraints=ball(0, 4))
    assert_solved(result, [1.2, 1.6], atol=accuracy)
    assert result.nit < 60


def test_a_gradient_lost_in_noise_is_no_success(solve):
    assert not solve(noisy(nearest([3, 4])["fun"], 100.0), [0.1, 0.2]).success


def test_single_precision_objective_and_constraint(solve):
    keywords = hs71(0) | {"fun": lambda x: hs71_objective(x.astype(np.float32))}
    keywords["constraints"][0].fun = lambda x: hs71_rows(x.astype(np.float32))
    assert_solved(solve(**keywords), HS71_X, atol=1e-2)


def test_round_data_is_not_mistaken_for_single_precision():
    fun = Recorder(lambda x: x.sum() - 8)
    result = minimize(fun, [4.0, 4.0], bounds=[(1, 9)])
    assert_solved(result, [1, 1], atol=1e-7)
    assert result.nfev <= 3 * (result.nit + 1) + 3


def test_a_sparse_jacobian_is_differenced_by_colours(solve):
    problem = banded(500)
    (exact,) = problem.keywords["constraints"]
    pattern = exact.jac(problem.x)
    rows = NonlinearConstraint(exact.fun, exact.lb, exact.ub, finite_diff_jac_sparsity=pattern)
    result = solve(**problem.keywords | {"constraints": rows})
    assert_solved(result, problem.x, atol=1e-5)
    assert result.constr_nfev[0] < 8 * result.constr_njev[0]
    assert_allclose(result.constr_jac[0].toarray(), pattern.toarray(), atol=1e-4)


def test_a_sparse_hessian_is_differenced_by_colours(solve):
    problem = banded(2000)
    (exact,) = problem.keywords["constraints"]
    keywords = problem.keywords | {"hess": None}
    keywords["constraints"] = NonlinearConstraint(exact.fun, exact.lb, exact.ub, exact.jac)
    pattern = sparse.eye_array(2000) + sparse.eye_array(2000, k=1)
    result = solve(**keywords, options={"finite_diff_hess_sparsity": pattern})
    assert_solved(result, problem.x)
    assert result.nit <= solve(**problem.keywords).nit + 1
    assert result.njev <= 4 * (result.nit + 2)


def assert_same_run(parallel):
    serial = minimize(**hs71(0))
    assert_array_equal(parallel.x, serial.x)
    assert (parallel.nfev, parallel.constr_nfev) == (serial.nfev, serial.constr_nfev)


def test_workers_get_the_objective_and_the_constraints():
    sizes = set()

    def spread(function, points):
        values = [function(x) for x in points]
        sizes.add(len(values[0]))
        return values

    assert_same_run(minimize(**hs71(0), options={"workers": spread}))
    assert sizes == {3}  # All three values come from one call at each point.


# Other tests leave threads running, which Python and JAX warn of when a pool forks.
@pytest.mark.filterwarnings("ignore:.*fork")
def test_workers_as_a_count():
    assert_same_run(minimize(**hs71(0), options={"workers": 2}))
    assert not multiprocessing.active_children()


def test_workers_as_a_pool_with_a_constraint_that_cannot_be_sent():
    keywords = hs71(0)
    keywords["constraints"][0].fun = lambda x: hs71_rows(x)
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        assert_same_run(minimize(**keywords, options={"workers": pool.map}))


@pytest.mark.filterwarnings("ignore")
def test_workers_as_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        assert_same_run(minimize(**hs71(0), options={"workers": client.map}))
