"""`Solver.solve_many`, through its public interface."""

import math
import pickle
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from scipy_ipm import Solver, Status

DISC = {"type": "ineq", "fun": lambda x, p: 1 - x[0] ** 2 - x[1] ** 2}
TARGETS = np.random.default_rng(0).normal(size=(40, 2))


def distance(x, p):
    return (x[0] - p[0]) ** 2 + (x[1] - p[1]) ** 2


def projected(targets):
    return targets / np.maximum(np.linalg.norm(targets, axis=1, keepdims=True), 1)


def projector(fun=distance, **keywords):
    return Solver(fun, [0.1, 0.2], [2, 1], **{"constraints": DISC} | keywords)


def test_every_field_has_a_leading_axis_and_the_value_of_a_single_solve():
    solver = projector(bounds=[(-0.5, 5), (None, None)])
    many = solver.solve_many(TARGETS)
    assert many.together.all() and many.success.all() and not many.status.any()
    for k, target in enumerate(TARGETS):
        one = solver.solve(target, x0=[0.1, 0.2])
        for name in ("x", "fun", "jac", "grad", "lagrangian_grad", "constr_violation"):
            np.testing.assert_allclose(many[name][k], one[name], atol=1e-5)
        for name in ("v", "constr"):
            for ours, theirs in zip(many[name], one[name], strict=True):
                np.testing.assert_allclose(ours[k], theirs, atol=1e-5)
    assert many.nit.min() > 0 and (many.nfev > many.nit).all()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(many)).x, many.x)


def test_functions_that_broadcast_are_called_about_once_for_each_member():
    calls = []
    projector(lambda x, p: calls.append(0) or distance(x, p)).solve_many(np.tile(TARGETS, (25, 1)))
    assert len(calls) < 1500


@pytest.mark.parametrize(
    "fun",
    [
        lambda x, p: ((x - p) ** 2).sum(),
        lambda x, p: (x - p) @ (x - p),
        lambda x, p: math.hypot(*(x - p)) ** 2,
        lambda x, p: distance(x, p) + x[0] * (x.sum() - x[0] - x[1]),
        lambda x, p: distance(x, p) + 1e-3 * x[0] * (p[1].mean() - p[1]),
        lambda x, p: distance(x, p) + x[0] * (np.size(x) > 100),
    ],
)
def test_functions_that_raise_or_mix_members_give_the_right_answer(fun):
    result = projector(fun).solve_many(TARGETS)
    assert result.success.all()
    np.testing.assert_allclose(result.x, projected(TARGETS), atol=1e-6)


def test_a_large_problem_goes_to_the_ordinary_solver():
    targets = np.random.default_rng(0).normal(size=(3, 40))
    solver = Solver(lambda x, p: ((x - p) ** 2).sum(0), np.ones(40), targets[0], bounds=[(0, 9)])
    result = solver.solve_many(targets)
    assert not result.together.any()
    np.testing.assert_allclose(result.x, np.maximum(targets, 0), atol=1e-6)


def test_no_call_is_outside_the_bounds():
    def entropy(x, p):
        seen.append(((x[0] > 0) & (x[0] < 1) & (x[1] > 2) & (x[1] < 2.001) & (x[2] == 3)).all())
        return x[0] * np.log(x[0]) + p * (x[0] + x[1]) + x[2]

    seen, prices = [], np.linspace(-4, 9, 30)
    solver = Solver(entropy, [0, 5, 0], 1, bounds=[(0, 1), (2, 2.001), (3, 3)])
    result = solver.solve_many(prices)
    assert all(seen) and result.together.all()
    np.testing.assert_allclose(result.x[:, 0], np.minimum(np.exp(-1 - prices), 1), rtol=1e-6)
    np.testing.assert_allclose(result.x[:, 1], np.where(prices > 0, 2, 2.001), rtol=1e-12)


def test_an_answer_does_not_depend_on_the_other_members_or_on_earlier_solves():
    solver = Solver(
        lambda x, p: np.sin(3 * x[0] + p) * np.cos(x[1]) + distance(x, [0, p]) / 9, [1, 1], 0
    )
    shifts = np.linspace(-5, 5, 60)
    together = solver.solve_many(shifts).x
    solver.solve(40)
    np.testing.assert_allclose(solver.solve_many(shifts[::-7]).x, together[::-7], atol=1e-8)
    np.testing.assert_allclose(solver.solve_many(shifts[5:6]).x, together[5:6], atol=1e-8)


def test_a_failed_member_spoils_no_other():
    total = {"type": "eq", "fun": lambda x, p: x[0] + x[1] - p}
    solver = Solver(
        lambda x, p: x[0] ** 2 + x[1] ** 2, [1, 1], 1, bounds=[(0, 5)] * 2, constraints=total
    )
    starts = [[1, 1]] * 4 + [[np.nan, 1]]
    result = solver.solve_many([2, 11, np.nan, 6, 2], starts)
    assert list(result.status) == [0, Status.INFEASIBLE, Status.NOT_FINITE, 0, Status.NOT_FINITE]
    assert "infeasible" in result.message[1] and "x0" in result.message[4]
    np.testing.assert_allclose(result.x[result.success], [[1, 1], [3, 3]], atol=1e-8)


@pytest.mark.parametrize(
    ("fun", "bounds", "least"),
    [
        (lambda x, p: p * (x[0] ** 2 - 1) ** 2 + x[1] ** 2, None, 0),  # It starts on a saddle.
        (lambda x, p: p * (x[0] - x[1]) ** 2 + (x[0] + x[1]) ** 3 + 1, [(-1, 1)] * 2, -7),
        (lambda x, p: p * x[1] ** 2 - x[0] ** 3 + 1, [(0, 1), (-1, 1)], 0),
        (lambda x, p: p * abs(x[0] - 2 * x[1]) + distance(x, [2, 1]), None, 0),
    ],
)
def test_saddles_inflections_and_kinks_are_no_minima(fun, bounds, least):
    result = Solver(fun, [0, 0], 1, bounds=bounds).solve_many([1, 2, 3])
    np.testing.assert_allclose(result.fun[result.together], least, atol=1e-9)
    np.testing.assert_allclose(result.fun[result.success], least, atol=1e-6)


def test_multipliers_that_run_away_hide_no_maximum():
    """The constraint's gradient all but vanishes at the start, on a line through the maximum."""
    circle = NonlinearConstraint(lambda x, p: [(x * x).sum(0) / 2] * 2, [1, 0], [1, np.inf])
    solver = Solver(lambda x, p: x.sum(0), [1e-15] * 2, 0, bounds=[(-6, 6)] * 2, constraints=circle)
    np.testing.assert_allclose(solver.solve_many([0]).fun, -2)


def test_a_faint_inflection_is_no_minimum():
    def fun(x, p):
        return 1 + (x[0] - p[0]) ** 2 + 1e-3 * (x[1] - p[1]) ** 3

    result = Solver(fun, [1, 4], [0, 0], bounds=[(-9, 9)] * 2).solve_many(TARGETS[:12])
    np.testing.assert_allclose(result.x[:, 1], -9)


@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1e6])
@pytest.mark.parametrize("start", [0, 1e-12, 1, 50])
def test_units_and_starts_change_no_answer(unit, start):
    disc = {"type": "ineq", "fun": lambda x, p: unit**2 - x[0] ** 2 - x[1] ** 2}
    solver = Solver(
        lambda x, p: 1e-7 * distance(x / unit, p), [start * unit] * 2, [2, 1], constraints=disc
    )
    result = solver.solve_many(TARGETS[:8])
    assert result.together.all()
    np.testing.assert_allclose(result.x / unit, projected(TARGETS[:8]), atol=1e-7)


def test_trees_of_parameters_shared_leaves_and_every_kind_of_constraint():
    sample = {"target": np.zeros(3), "weight": 1.0, "index": np.array(0), "label": "any"}
    constraints = [
        LinearConstraint([[1, 1, 1]], 1, 1),
        NonlinearConstraint(lambda x, p: [x[0] * x[1], x[2]], -9, [9, 0.25]),
        {"type": "ineq", "fun": lambda x, cap, p: cap - x[0], "args": (7,)},
    ]

    def both(x, p):
        return p["weight"] * ((x - p["target"]) ** 2).sum(0), 2 * p["weight"] * (x - p["target"])

    solver = Solver(both, np.zeros(3), sample, jac=True, constraints=constraints)
    result = solver.solve_many(sample | {"target": np.eye(3), "index": np.arange(3)})
    assert result.together.all() and [v.shape for v in result.v] == [(3, 1), (3, 2), (3, 1)]
    np.testing.assert_allclose(result.x, [[1, 0, 0], [0, 1, 0], [0.375, 0.375, 0.25]], atol=1e-8)


def test_each_member_may_have_its_own_start():
    solver = Solver(lambda x, p: (x[0] ** 2 - p) ** 2, [1], 1)
    np.testing.assert_allclose(solver.solve_many([4, 4, 9], [[1], [-1], [-5]]).x[:, 0], [2, -2, -3])


def test_no_members_and_bad_shapes():
    assert projector().solve_many(np.zeros((0, 2))).x.shape == (0, 2)
    with pytest.raises(ValueError, match="leading axis"):
        projector().solve_many([1, 2])
    with pytest.raises(ValueError, match=r"p must have shape \(4, 2\)"):
        projector().solve_many(np.zeros((4, 3)))
    with pytest.raises(ValueError, match="x0 must have shape"):
        projector().solve_many(TARGETS, np.zeros((3, 2)))


def test_inputs_are_left_alone_and_exceptions_propagate():
    def careless(x, p):
        value = distance(x, p)
        x[:] = 0
        return value

    def broken(x, p):
        if np.any(p[0] > 1.2):
            raise KeyError("mine")
        return distance(x, p)

    targets = TARGETS.copy()
    result = projector(careless).solve_many(targets)
    np.testing.assert_array_equal(targets, TARGETS)
    np.testing.assert_allclose(result.x, projected(TARGETS), atol=1e-6)
    with pytest.raises(KeyError, match="mine"):
        Solver(broken, [0, 0], [0, 0]).solve_many(TARGETS)


@pytest.mark.parametrize("keywords", [{"method": "nitro"}, {"callback": lambda x: None}])
def test_a_named_method_or_a_callback_solves_each_alone(keywords):
    result = projector(**keywords).solve_many(TARGETS[:3])
    assert result.success.all() and not result.together.any()


@pytest.mark.parametrize("limit", ["max_time", "interrupt"])
def test_a_call_that_is_cut_short_keeps_the_finished_members(limit):
    def slow(x, p):
        if np.any(p[0] == 99):
            if limit == "interrupt":
                raise KeyboardInterrupt
            time.sleep(3)
        return distance(x, p)

    targets = np.tile(TARGETS, (60, 1))
    targets[-1] = 99
    try:
        result, status = projector(slow, options={"max_time": 3}).solve_many(targets), 9
    except KeyboardInterrupt as interrupt:
        result, status = interrupt.result, Status.CALLBACK
    done = result.success
    assert done[0] and not done[-1] and (result.status[~done] == status).all()
    np.testing.assert_allclose(result.x[done], projected(targets[done]), atol=1e-7)
    assert np.isnan(result.x[~done]).all()


def test_progress_counts_the_members(capsys):
    pytest.importorskip("tqdm")
    projector(options={"progress": True}).solve_many(TARGETS)
    assert "40/40" in capsys.readouterr().err


@pytest.mark.parametrize("kind", ["processes", "threads", "dask"])
def test_workers_give_the_same_answers(kind):
    targets = np.vstack((TARGETS, [np.nan, 0]))

    def check(workers):
        result = projector(options={"workers": workers}).solve_many(targets)
        np.testing.assert_allclose(result.x[:-1], projected(TARGETS), atol=1e-7)
        assert result.together[:-1].all() and result.status[-1] == Status.NOT_FINITE

    if kind == "dask":
        distributed = pytest.importorskip("distributed")
        local = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
        with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
            check(client.map)
    else:
        with ThreadPoolExecutor(2) as pool:
            check(2 if kind == "processes" else pool.map)


def test_workers_that_lack_the_callers_state_are_refused(monkeypatch):
    monkeypatch.setattr(math, "shift", 1.0, raising=False)
    solver = projector(
        lambda x, p: distance(x - getattr(math, "shift", 0), p), options={"workers": 2}
    )
    with pytest.raises(ValueError, match="The workers computed"):
        solver.solve_many(TARGETS)


def test_memory_does_not_grow_with_the_members():
    def beyond_output(count):
        p = np.linspace(1, 2, count)
        tracemalloc.start()
        result = Solver(lambda x, p: (x[0] - p) ** 2, [1], 1).solve_many(p)
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert result.together.all()
        return peak - kept

    assert beyond_output(40_000) < beyond_output(4_000) + 40 * 36_000


def test_jax_maps_functions_that_do_not_broadcast():
    jnp = pytest.importorskip("jax.numpy")
    targets = np.random.default_rng(0).normal(size=(20, 8))
    constraints = [
        {"type": "ineq", "fun": lambda x, p: 1 - x @ x},
        LinearConstraint(np.eye(8)[0], ub=9),
    ]
    solver = Solver(
        lambda x, p: jnp.sum((x - p) ** 2),
        np.zeros(8),
        targets[0],
        constraints=constraints,
        options={"autodiff": "jax"},
    )
    result = solver.solve_many(targets)
    assert result.together.all()
    np.testing.assert_allclose(result.x, projected(targets), atol=1e-9)


def test_solution_under_vmap_is_one_batch_and_the_same_function():
    jax = pytest.importorskip("jax")
    shapes = []

    def wavy(x, p):
        shapes.append(np.shape(x))
        return np.sin(3 * x[0] + p) + x[0] ** 2 / 9

    solver, shifts = Solver(wavy, [1], 0.0, bounds=[(-9, 9)]), np.linspace(-3, 3, 200)
    mapped = jax.jit(jax.vmap(jax.vmap(solver.solution)))(shifts.reshape(20, 10)).reshape(200, 1)
    assert len(shapes) < 400
    np.testing.assert_allclose(mapped[::9], [solver.solution(p) for p in shifts[::9]], atol=1e-5)
    slopes = jax.vmap(jax.jacfwd(solver.solution))(shifts[:5])[:, 0]
    bends = -9 * np.sin(3 * mapped[:5, 0] + shifts[:5])
    np.testing.assert_allclose(slopes, -bends / 3 / (bends + 2 / 9), rtol=1e-4)


def test_a_large_problem_forms_no_square_matrix_of_its_bounds():
    n = 5000
    solver = Solver(
        lambda x, p: np.sum((x - p) ** 2),
        np.ones(n),
        1.0,
        jac=lambda x, p: 2 * (x - p),
        bounds=[(0, 2)] * n,
    )
    tracemalloc.start()
    try:
        result = solver.solve_many([0.5])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert np.allclose(result.x, 0.5)
    assert peak < 8 * n * n / 4
