"""`Solver.solve`: each answer is that of `minimize`, whatever came before it."""

import copy
import gc
import multiprocessing
import os
import pickle
import time
import tracemalloc
import weakref
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import wait
from typing import NamedTuple

import numpy as np
import pytest
import qdldl
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from scipy_ipm import Solver, Status, minimize
from scipy_ipm._differences import differences

N = 120  # Enough for the sparse factorisation.


def distance(x, p):
    return (x - p) @ (x - p)


def slope(x, p):
    return 2 * (x - p)


def inside_ball(x, p):
    return 1 - x @ x


BALL = {"type": "ineq", "fun": inside_ball}


def onto_ball(p):
    return np.asarray(p) / max(1, np.linalg.norm(p))


def pairs(x, p):
    return x[::2] ** 2 + x[1::2] ** 2


def pairs_jacobian(x, p):
    return sparse.csr_array((2 * x, np.arange(len(x)), np.arange(0, len(x) + 1, 2)))


def discs(**keywords):
    """The projection of each pair of entries of p onto the unit disc, with sparse derivatives."""
    constraint = NonlinearConstraint(
        pairs, -np.inf, 1, pairs_jacobian, lambda x, v, p: sparse.diags_array(2 * v.repeat(2))
    )
    return Solver(
        distance,
        np.zeros(N),
        np.ones(N),
        jac=slope,
        hess=lambda x, p: 2 * sparse.eye_array(N),
        **{"constraints": constraint} | keywords,
    )


def onto_discs(p):
    return np.concatenate([onto_ball(pair) for pair in p.reshape(-1, 2)])


def drifting(count, seed=0):
    rng = np.random.default_rng(seed)
    return 2 * rng.normal(size=N) + 0.02 * rng.normal(size=(count, N)).cumsum(axis=0)


def test_the_first_solve_is_that_of_minimize_and_later_ones_are_warm(method):
    solver = Solver(distance, [0, 0], [3, 4], method, constraints=BALL)
    first = solver.solve([3, 4])
    ball = {"type": "ineq", "fun": inside_ball, "args": (None,)}
    plain = minimize(distance, [0, 0], (np.array([3.0, 4]),), method, constraints=ball)
    assert first.keys() == plain.keys()
    assert (first.nit, first.nfev, list(first.x)) == (plain.nit, plain.nfev, list(plain.x))
    later = solver.solve([3.1, 4])
    assert later.success
    assert later.nit < first.nit
    assert_allclose(later.x, onto_ball([3.1, 4]), atol=1e-6)


def test_every_function_takes_p_last():
    solver = Solver(
        lambda x, p: (distance(x, p), slope(x, p)),
        np.zeros(3),
        np.ones(3),
        jac=True,
        hessp=lambda x, vector, p: 2 * vector + 0 * p,
        constraints=[
            {
                "type": "eq",
                "fun": lambda x, k, p: x[k] - p[k] / 2,
                "jac": lambda x, k, p: np.eye(3)[k],
                "args": (0,),
            },
            NonlinearConstraint(
                lambda x, p: p[1] * x[1] ** 2,
                -np.inf,
                1,
                lambda x, p: [0, 2 * p[1] * x[1], 0],
                lambda x, v, p: np.diag([0, 2 * p[1] * v[0], 0]),
            ),
            LinearConstraint([0, 0, 1], ub=2),
        ],
    )
    assert_allclose(solver.solve([2, 4, 6]).x, [1, 0.5, 2], atol=1e-7)
    assert_allclose(solver.solve([3, 9, 1]).x, [1.5, 1 / 3, 1], atol=1e-7)


def test_a_given_start_uses_nothing_of_earlier_answers():
    solver = Solver(lambda x, p: (x[0] ** 2 - p) ** 2, [1], 4)
    fresh = solver.solve(4, x0=[-1])
    assert_allclose(solver.solve(9).x, [-3], atol=1e-6)
    assert_allclose(solver.solve(9, x0=[1]).x, [3], atol=1e-6)
    assert_array_equal(solver.solve(4, x0=[-1]).history["fun"], fresh.history["fun"])


def logarithm(x, p):
    """Defined for x < p, with its minimum at p - 1."""
    return -x[0] - np.log(p - x[0]) if x[0] < p else np.nan


def test_a_failed_warm_start_falls_back_on_a_cold_one_and_both_are_counted():
    calls = []
    solver = Solver(lambda x, p: calls.append(p) or logarithm(x, p), [0], 10)
    assert_allclose(solver.solve(10).x, [9], atol=1e-6)
    result = solver.solve(3)
    assert result.success
    assert_allclose(result.x, [2], atol=1e-6)
    assert result.nfev == calls.count(3) > minimize(logarithm, [0], (3,)).nfev


def test_max_time_holds_for_both_starts_together_and_anew_for_each_solve(monkeypatch):
    now, cost = [0.0], {10: 0.0, 3: 6.0, 9: 0.0}
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def slow(x, p):
        now[0] += cost[p]
        return logarithm(x, p)

    solver = Solver(slow, [0], 10, options={"max_time": 20})
    assert solver.solve(10).success
    assert solver.solve(3).status is Status.LIMIT_REACHED
    assert 20 <= now[0] <= 26
    assert solver.solve(9).success


def test_a_callback_that_stops_the_warm_start_stops_the_solve():
    stops = []
    solver = Solver(distance, [0, 0], [3, 4], constraints=BALL, callback=lambda x, state: stops)
    solver.solve([3, 4])
    stops.append(True)
    result = solver.solve([4, 3])
    assert (result.status, result.nit) == (Status.CALLBACK, 1)


@pytest.mark.parametrize("fault", [ZeroDivisionError, KeyboardInterrupt, StopIteration, None])
def test_after_a_failure_or_an_exception_the_last_success_is_still_the_start(fault):
    def fun(x, p):
        if p[0] < 0 and fault and not np.allclose(x, [0.6, 0.8], atol=1e-3):
            raise fault
        return distance(x, p) if p[0] > 0 or fault else np.nan

    solver = Solver(fun, [0, 0], [3, 4], jac=slope, constraints=BALL)
    solver.solve([3, 4])
    if fault:
        with pytest.raises(fault):
            solver.solve([-3, 4])
    else:
        assert solver.solve([-3, 4]).status is Status.NOT_FINITE
    again = solver.solve([3, 4])
    assert again.success
    assert again.nit <= 1


def test_new_bounds_fix_and_free_variables_for_one_solve():
    solver, rng = discs(), np.random.default_rng(1)
    for k, p in enumerate(drifting(8)):
        fixed = rng.choice(N // 2, 10 * (k % 3), replace=False) * 2
        lower, upper, expected = np.full(N, -np.inf), np.full(N, np.inf), onto_discs(p)
        lower[fixed] = upper[fixed] = expected[fixed] = 0.6
        expected[fixed + 1] = p[fixed + 1].clip(-0.8, 0.8)
        result = solver.solve(p, bounds=Bounds(lower, upper) if len(fixed) else None)
        assert result.success
        assert_allclose(result.x, expected, atol=1e-5)


def test_a_freed_variable_is_solved_for_in_its_own_scale():
    def fun(x, p):
        return (x[0] - p) ** 2 + (x[1] / 1e6 - p) ** 2

    solver = Solver(fun, [1, 1e6], 2)
    assert solver.solve(2, bounds=[(None, None), (0, 0)]).success
    assert_allclose(solver.solve(3).x, [3, 3e6], rtol=1e-5)


@pytest.mark.parametrize("jac", [None, slope])
def test_a_parameter_may_change_by_orders_of_magnitude(jac):
    solver = Solver(distance, [1, 1], [1, 2], jac=jac, bounds=[(0, None)] * 2)
    for size in (1, 1e8, 1, 1e-3, 1e6, 1e-4):
        result = solver.solve([size, -size])
        assert result.success
        assert_allclose(result.x, [size, 0], atol=1e-3 * size)


def test_an_answer_far_smaller_than_the_last_is_not_judged_in_its_scales():
    solver = Solver(lambda x, p: np.sum(x / p - np.log(x)), [0.5], 1, bounds=[(0, None)])
    for p in (1e3, 1e-6):
        assert_allclose(solver.solve(p).x, p, rtol=1e-3)


def test_scales_that_the_answers_have_outgrown_are_measured_again():
    solver = Solver(distance, [1e-9], 0, jac=slope, hess=lambda x, p: 2)
    scales = [solver.solve(p).x_scale.item() for p in (2e-9, 1, 1.1)]
    assert scales[0] < 1e-4 < scales[2]


def test_a_minimum_that_has_become_a_saddle_is_left():
    solver = Solver(lambda x, p: x[0] ** 4 + p * x[0] ** 2 + x[1] ** 2, [1, 1], 2)
    assert_allclose(solver.solve(2).x, [0, 0], atol=1e-6)
    assert_allclose(np.abs(solver.solve(-2).x), [1, 0], atol=1e-5)


def test_a_detected_pattern_holds_for_a_parameter_that_was_zero():
    n = 12
    linked = NonlinearConstraint(lambda x, p: x[: n // 2] + p * x[n // 2 :], 1, 1)
    solver = Solver(
        lambda x, p: x @ x, np.ones(n), 0, constraints=linked, options={"detect_sparsity": True}
    )
    first, again = solver.solve(0), solver.solve(0, x0=np.ones(n))
    assert again.constr_nfev[0] <= first.constr_nfev[0] - n
    assert_allclose(solver.solve(2).x, np.repeat([0.2, 0.4], n // 2), atol=1e-6)


def test_the_number_of_constraints_may_follow_p():
    caps = {"type": "ineq", "fun": lambda x, p: 1 - x[: int(p)]}
    solver = Solver(lambda x, p: distance(x, 2), [0, 0], 1, constraints=caps)
    assert_allclose(solver.solve(1).x, [1, 2], atol=1e-6)
    assert_allclose(solver.solve(2).x, [1, 1], atol=1e-6)


def test_patterns_are_analysed_once(monkeypatch):
    made, real = [], qdldl.Solver
    monkeypatch.setattr(qdldl, "Solver", lambda *a, **k: made.append(1) or real(*a, **k))
    solver, counts = discs(), []
    for p in drifting(8):
        assert_allclose(solver.solve(p).x, onto_discs(p), atol=1e-5)
        counts.append(len(made))
    assert 1 <= counts[-1] <= 2  # The stopping test may need factors of its own.


def test_sensitivities_share_an_analysis_while_the_active_set_stays(monkeypatch):
    solver, made, real = discs(options={"gtol": 1e-10}), [], qdldl.Solver
    monkeypatch.setattr(qdldl, "Solver", lambda *a, **k: made.append(1) or real(*a, **k))
    counts = []
    for outside in (0, 0, 1):  # Half of the points lie outside their discs.
        p = np.tile(np.roll([4, 0, 0.5, 0], 2 * outside), N // 4)
        solver.solve(p)
        before = len(made)
        slopes = solver.sensitivity().x
        counts.append(len(made) - before)
        expected = np.tile(np.roll([0, 0.25, 1, 1], 2 * outside), N // 4)
        assert_allclose(slopes, np.diag(expected), atol=1e-6)
    assert counts[:2] == [1, 0]


def test_a_given_pattern_is_coloured_once(monkeypatch):
    made, real = [], differences.colour_columns
    monkeypatch.setattr(differences, "colour_columns", lambda *a: made.append(1) or real(*a))
    pattern = pairs_jacobian(np.ones(N), None)
    solver = discs(
        constraints=NonlinearConstraint(pairs, -np.inf, 1, finite_diff_jac_sparsity=pattern)
    )
    assert all(solver.solve(p).success for p in drifting(2))
    assert len(made) == 1


def test_later_changes_to_the_users_arrays_and_results_have_no_effect():
    x0, p, upper, cap = (
        np.zeros(2),
        np.array([3.0, 4]),
        np.ones(2),
        LinearConstraint([1, 1], ub=1.5),
    )
    solver = Solver(distance, x0, p, bounds=Bounds(-5, upper), constraints=cap)
    x0[:], upper[:], cap.A[:], cap.ub = np.nan, 0, 5, 0
    result = solver.solve(p)
    assert_allclose(result.x, [0.5, 1], atol=1e-6)
    for array in (result.x, result.x_scale, result.hess_approx, *result.v, *result.constr_ub):
        array[:] = np.nan
    assert solver.solve(p).nit <= 1


def test_the_option_warm_start_serves_the_first_solve():
    earlier = Solver(distance, [0, 0], [3, 4], constraints=BALL).solve([3, 4])
    solver = Solver(distance, earlier.x, [3, 4], constraints=BALL, options={"warm_start": earlier})
    assert solver.solve([3, 4]).nit <= 1


def test_a_method_as_published_starts_from_the_last_point():
    solver = Solver(distance, [9, 9], [1, 2], "loqo", slope, options={"as_published": True})
    solver.solve([1, 2])
    assert_allclose(solver.solve([1, 3]).history["fun"][0], 1)


class Model(NamedTuple):
    centre: np.ndarray
    name: str


def test_p_may_hold_containers_indices_and_other_objects():
    def fun(x, p):
        assert (list(p), p["model"].name, p["none"]) == (["model", "at", "pair", "none"], "a", None)
        return distance(x, p["model"].centre[p["at"]] * p["pair"][0] + p["pair"][1])

    p = {
        "model": Model([1, 2, 3], "a"),
        "at": np.array([2, 0]),
        "pair": (1, np.zeros(2)),
        "none": None,
    }
    solver = Solver(fun, [0, 0], p)
    other = p | {"at": [1, 1], "pair": [0.5, [1, 2]]}
    assert_allclose(solver.solve(other).x, [2, 3], atol=1e-6)


TREE = {"a": np.zeros(2), "b": (1.0, np.zeros((2, 2))), "k": np.array([1])}


@pytest.mark.parametrize(
    ("first", "later", "message"),
    [
        ([1, 2], [1, 2, 3], r"p must have shape \(2,\), .* not \(3,\)"),
        ([1, 2], [[1, 2]], r"p must have shape \(2,\), .* not \(1, 2\)"),
        ([1, 2], 1, r"p must have shape \(2,\), .* not \(\)"),
        ([1, 2], "ab", "p must be real numbers"),
        ([1, 2], None, "p must be real numbers"),
        (TREE, [1, 2], r"p must be a dict with the keys \['a', 'b', 'k'\]"),
        (TREE, TREE | {"c": 1}, r"p must be a dict .* not a dict with the keys .*'c'"),
        (TREE, TREE | {"b": (1.0,)}, r"p\['b'\] must be a sequence of 2 items"),
        (TREE, TREE | {"b": (1.0, np.zeros(4))}, r"p\['b'\]\[1\] must have shape \(2, 2\)"),
        (TREE, TREE | {"k": [1.5]}, r"p\['k'\] must hold values of type int"),
        (sparse.eye_array(2), sparse.eye_array(3), r"p must have shape \(2, 2\)"),
    ],
)
def test_a_p_of_another_shape_is_named(first, later, message):
    solver = Solver(lambda x, p: x @ x, [1], first)
    with pytest.raises(ValueError, match=message):
        solver.solve(later)
    assert solver.solve(first).success


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "SLSQP"}, "method must be one of"),
        ({"fun": 3}, "fun must be callable"),
        ({"x0": [np.nan, 0]}, "x0 must be finite"),
        ({"bounds": [(1, 0)] * 2}, "bounds: no value"),
        ({"constraints": "none"}, "constraints must be"),
        ({"callback": 3}, "callback must be callable"),
        ({"options": {"maxiter": -1}}, "option 'maxiter'"),
    ],
)
def test_bad_input_is_refused_at_once(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Solver(**{"fun": distance, "x0": [0, 0], "p": [1, 2]} | keywords)


def test_a_start_or_bounds_of_another_size_are_named():
    solver = Solver(distance, [0, 0], [1, 2])
    with pytest.raises(ValueError, match="x0 must have 2 entries"):
        solver.solve([1, 2], x0=[0, 0, 0])
    with pytest.raises(ValueError, match=r"bounds\.lb must be one number or have 2"):
        solver.solve([1, 2], bounds=Bounds([0, 0, 0], 1))


def test_threads_may_share_a_solver():
    solver, values = discs(), np.concatenate([drifting(4, seed) for seed in range(4)])
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(solver.solve, values))
    assert_allclose([result.x for result in results], list(map(onto_discs, values)), atol=1e-4)


def test_a_callback_may_use_the_solver_that_calls_it():
    first, second = drifting(2)
    inner = []

    def callback(x):
        if not inner:
            inner.append(None)
            inner.append(solver.solve(-second))

    solver = discs(callback=callback)
    assert_allclose(solver.solve(first).x, onto_discs(first), atol=1e-5)
    assert_allclose(inner[1].x, onto_discs(-second), atol=1e-5)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))]
)
def test_a_copy_starts_from_the_same_success_and_then_goes_its_own_way(clone):
    solver = Solver(distance, [0, 0], [3, 4], bounds=[(-2, 2)] * 2, constraints=BALL)
    solver.solve([3, 4])
    other = clone(solver)
    assert other.solve([3, 4]).nit <= 1
    assert_allclose(other.solve([-4, 3]).x, [-0.8, 0.6], atol=1e-6)
    assert solver.solve([3, 4]).nit <= 1


def test_memory_stays_flat():
    solver, values = discs(), drifting(5)
    fixed = [None, Bounds(np.r_[0, np.full(N - 1, -9)], np.r_[0, np.full(N - 1, 9)])]

    def used_after(rounds):
        for k in range(rounds):
            for p in values:
                solver.solve(p, bounds=fixed[k % 2])
        gc.collect()
        arrays = tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)
        traces = tracemalloc.take_snapshot().filter_traces([arrays]).traces
        return np.array([sum(trace.size for trace in traces), len(gc.get_objects())])

    tracemalloc.start()
    try:
        before, after = used_after(2), used_after(8)
    finally:
        tracemalloc.stop()
    assert (after - before < [8 * N, 40]).all()  # One vector in all, and one object for each solve.


def test_an_earlier_p_and_the_solver_are_freed_without_the_garbage_collector():
    seen = []

    def fun(x, p):
        seen.append(weakref.ref(p))
        return distance(x, p)

    gc.disable()
    try:
        solver = Solver(fun, [0, 0], [3, 4], constraints=BALL)
        solver.solve([3, 4])
        solver.solve([4, 3])
        assert seen[0]() is None
        reference = weakref.ref(solver)
        del solver
        assert reference() is seen[-1]() is None
    finally:
        gc.enable()


def test_workers_see_each_p_and_end_with_the_solver(tmp_path):
    others = set(multiprocessing.active_children())

    def fun(x, p):
        (tmp_path / str(os.getpid())).touch()
        return np.sum((x - p) ** 2)

    solver = Solver(fun, np.zeros(4), np.ones(4), options={"workers": 2})
    for p in np.arange(12.0).reshape(3, 4):
        assert_allclose(solver.solve(p).x, p, atol=1e-5)
    workers = set(multiprocessing.active_children()) - others
    # The same two serve throughout, though the one that starts first may take every point.
    callers = {int(path.name) for path in tmp_path.iterdir()} - {os.getpid()}
    assert callers and callers <= {worker.pid for worker in workers}
    del solver
    assert len(workers) == 2
    assert all(wait([worker.sentinel], 60) for worker in workers)


def test_a_given_warm_start_takes_its_multipliers_and_has_no_second_try():
    solver = Solver(distance, [0, 0], [3, 4], constraints=BALL)
    earlier = solver.solve([3, 4])
    solver.solve([-4, 3])
    assert solver.solve([3, 4], warm_start=earlier).nit <= 1
    shifted = solver.solve([4, 3], x0=[0.8, 0.6], warm_start=earlier)
    assert shifted.nit <= 2 and shifted.history["fun"][0] == pytest.approx(16)
    solver = Solver(logarithm, [0], 10)
    assert solver.solve(3, warm_start=solver.solve(10)).status is Status.NOT_FINITE
    with pytest.raises(ValueError, match="warm_start must be an earlier result"):
        solver.solve(3, warm_start=[1])


def test_solves_that_a_limit_stops_add_up():
    solver = Solver(distance, [9, -9], [3, 4], constraints=BALL, options={"maxiter": 2})
    results = [solver.solve([3, 4])]
    while not results[-1].success and len(results) < 15:
        results.append(solver.solve([3, 4], warm_start=results[-1]))
    assert len(results) > 1 and results[-1].success
    assert_allclose(solver.sensitivity().fun, [4.8, 6.4], rtol=1e-4)


def test_an_infeasible_step_gets_one_second_opinion():
    ball, starts = NonlinearConstraint(lambda x, p: x @ x + 2 - p, -np.inf, 0), []

    def count(intermediate_result):
        starts.extend(intermediate_result.methods * (intermediate_result.nit == 1))

    solver = Solver(lambda x, p: x.sum(), [1, 2], 4, constraints=ball, callback=count)
    assert solver.solve(4).success
    starts.clear()
    result = solver.solve(1)
    assert result.status is Status.INFEASIBLE and len(starts) == 2 and len(result.methods) == 1


def test_p_may_not_replace_a_value_that_a_default_binds():
    with pytest.raises(TypeError, match=r"constraints\[0\].fun must take the parameter.*'cap'"):
        Solver(distance, [0], 1, constraints={"type": "ineq", "fun": lambda x, cap=2: cap - x})
    room = NonlinearConstraint(lambda x, demand, cap=2: x - cap, -np.inf, 0)
    solver = Solver(lambda x, demand=1: (x[0] - demand) ** 2, [0], 1, constraints=room)
    assert_allclose(solver.solve(5).x, 2)


def test_a_function_may_change_its_own_p():
    def fun(x, p):
        p /= p.max()
        return distance(x, p)

    solver = Solver(fun, [0, 0], [1.0, 4.0])
    solver.solve([1.0, 4.0])
    assert_allclose(solver.sensitivity().x, [[1 / 4, -1 / 16], [0, 0]], atol=1e-5)


def test_a_copy_has_no_sensitivity_after_a_failure():
    solver = Solver(logarithm, [0], 10)
    solver.solve(10)
    assert_allclose(copy.copy(solver).sensitivity().x, 1, rtol=1e-4)
    assert not solver.solve(-1).success
    with pytest.raises(ValueError, match="no solution"):
        copy.copy(solver).sensitivity()


def test_a_sensitivity_sees_the_entries_that_a_zero_parameter_hides():
    linked = NonlinearConstraint(lambda x, p: x[:2] + p * x[2:], 1, 1)
    given = {"jac": lambda x, p: 2 * x, "constraints": linked, "options": {"detect_sparsity": True}}
    solver = Solver(lambda x, p: x @ x, np.ones(4), 0, **given)
    solver.solve(0)
    assert_allclose(solver.sensitivity().x[:, 0], [0, 0, 1, 1], atol=1e-5)


def test_a_list_of_arrays_is_no_start():
    with pytest.raises(ValueError, match="x0 must be one vector"):
        Solver(distance, [np.zeros(2), np.zeros(3)], 1)


@pytest.mark.parametrize("start", [-1.0, -3.0])
def test_the_second_opinion_finds_a_feasible_point_elsewhere(start):
    """At p = 1 the well on the right no longer reaches zero, and the one on the left does."""
    wells = {"type": "ineq", "fun": lambda x, p: 0.5 - (x[0] ** 2 - 1) ** 2 - p * x[0]}
    solver = Solver(lambda x, p: (x[0] - 2) ** 2, [start], 0, constraints=wells)
    assert solver.solve(0, x0=[1]).x > 1
    result = solver.solve(1)
    assert result.success and result.x < 0.5
