"""A `Solver` with JAX: `p` is traced, and the minimiser is a JAX function of it."""

import pickle
import time
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

from scipy_ipm import Solver, minimize

jax = pytest.importorskip("jax")
jnp = jax.numpy
JAX = {"autodiff": "jax"}
P = {"point": np.array([3.0, 4.0]), "radius": 2.0}
EVENTS = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: EVENTS.append(name))


def compilations():
    """And traces."""
    return sum("/compile/" in name for name in EVENTS)


def distance(x, p):
    return jnp.sum((x - p["point"]) ** 2)


def room(x, p):
    return p["radius"] - x @ x


def closed_form(p):
    """The disc's squared radius is p["radius"]. It is empty if that is negative."""
    return p["point"] * jnp.minimum(1, jnp.sqrt(p["radius"]) / jnp.linalg.norm(p["point"]))


@pytest.fixture(scope="module")
def solver():
    return Solver(distance, [0, 0], P, constraints={"type": "ineq", "fun": room}, options=JAX)


def assert_same(found, expected, tolerance=1e-5):
    jax.tree.map(partial(assert_allclose, atol=tolerance), found, expected)


def test_no_solve_compiles_and_the_patterns_hold_for_every_p():
    """With the first p the couplings vanish, and nothing leads into the branch that is NaN."""
    n = 210

    def fun(x, p):
        root = jnp.where(x[0] > -5, jnp.sqrt(x[0] + 5), 0.0)
        return jnp.sum((x - p["centre"]) ** 2) + p["link"] * x[1:] @ x[:-1] + 0 * p["link"] * root

    ends = NonlinearConstraint(lambda x, p: x[1] + p["link"] * x[-1] - p["centre"], 0, 0)
    before = compilations()
    solver = Solver(fun, np.zeros(n), {"centre": 0, "link": 0}, constraints=ends, options=JAX)
    assert compilations() > before
    before = compilations()
    for centre, link in [(0, 0), (1, 0.5), (np.float32(-20), np.array(0.25))]:
        result = solver.solve({"link": link, "centre": centre})
        row = np.eye(n)[1] + link * np.eye(n)[-1]
        hessian = 2 * np.eye(n) + link * (np.eye(n, k=1) + np.eye(n, k=-1))
        system = np.block([[hessian, row[:, None]], [row, 0]])
        assert_allclose(
            result.x, np.linalg.solve(system, centre * np.r_[[2] * n, 1])[:n], atol=1e-8
        )
        assert sparse.issparse(result.constr_jac[0])
        assert result.nit <= 2  # A Hessian without the couplings would take dozens.
    assert compilations() == before


@jax.tree_util.register_dataclass
@dataclass
class Choice:
    values: np.ndarray
    index: np.ndarray
    is_negated: bool


def test_p_may_be_any_pytree_with_indices_and_flags():
    def fun(x, p):
        return (x[0] - jnp.where(p.is_negated, -1, 1) * p.values[p.index]) ** 2

    solver = Solver(fun, [0], Choice(np.zeros(3), np.array(0), False), options=JAX)
    p = Choice(np.array([1.0, 2, 3]), 2, True)
    assert_allclose(solver.solve(p).x, [-3])
    assert_allclose(solver.sensitivity().x, [[0, 0, -1]], atol=1e-14)
    slope = jax.grad(lambda values, k: solver.solution(Choice(values, k, False))[0])
    assert_allclose(jax.vmap(slope, (None, 0))(p.values, np.array([1, 0])), np.eye(3)[[1, 0]])


def test_a_p_that_cannot_be_traced_is_named():
    with pytest.raises(TypeError, match=r"p\['name'\] must be an array"):
        Solver(distance, [0, 0], P | {"name": "disc"}, options=JAX)


def test_the_sensitivity_is_exact_and_compiles_once(solver):
    for radius in (2.0, 3.0, 30.0):
        p = P | {"radius": radius}
        with jax.enable_x64(True):
            expected = np.column_stack(jax.tree.leaves(jax.jacfwd(closed_form)(p)))
        before = compilations()
        solver.solve(p)
        assert_allclose(solver.sensitivity().x, expected, atol=1e-8)
        assert radius == 2 or compilations() == before


def test_the_sensitivity_is_exact_where_differences_would_be_undefined():
    solver = Solver(lambda x, p: (x[0] - jnp.abs(p) ** 2.5 - p) ** 2, [0], 0, options=JAX)
    solver.solve(0)
    assert_allclose(solver.sensitivity().x, [[1]], atol=1e-14)


def test_a_function_that_jax_cannot_trace_is_differenced_in_p():
    solver = Solver(
        lambda x, p: float(np.cosh(x[0] - p**2)),
        [0],
        1,
        jac=lambda x, p: np.sinh(x - p**2),
        hess=lambda x, p: np.cosh(x - p**2),
        options=JAX,
    )
    assert_allclose(jax.jit(jax.grad(lambda p: solver.solution(p)[0]))(1.5), 3, rtol=1e-6)


def loss(function):
    return lambda p: jnp.sin(function(p)) @ jnp.array([1.0, -2.0])


def in_scan(function):
    def step(point, _):
        return 2 * function({"point": point, "radius": 1.0}) + 1, None

    return jax.grad(lambda p: jax.lax.scan(step, jnp.asarray(p["point"]), length=3)[0][0])


def batched(function):
    return lambda p: jax.vmap(function, ({"point": None, "radius": 0},))(
        p | {"radius": p["radius"] * jnp.array([0.5, 1.0, 20.0])}
    )


TRANSFORMS = {
    "plain": lambda f: f,
    "jit": jax.jit,
    "grad": lambda f: jax.grad(loss(f)),
    "jit of grad": lambda f: jax.jit(jax.value_and_grad(loss(f))),
    "grad of jit": lambda f: jax.grad(jax.jit(loss(f))),
    "jacfwd": jax.jacfwd,
    "jacrev": lambda f: jax.jit(jax.jacrev(f)),
    "vmap": batched,
    "vmap of grad": lambda f: batched(jax.grad(loss(f))),
    "vmap of jacfwd": lambda f: jax.jit(batched(jax.jacfwd(f))),
    "jacrev of vmap": lambda f: jax.jacrev(batched(f)),
    "scan": in_scan,
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_the_solution_transforms_as_its_closed_form_does(solver, name):
    assert_same(TRANSFORMS[name](solver.solution)(P), TRANSFORMS[name](closed_form)(P))


@pytest.mark.parametrize("name", ["grad", "vmap", "vmap of grad"])
def test_a_loop_without_jit_does_not_compile_at_each_step(solver, name):
    function = TRANSFORMS[name](solver.solution)
    function(P)
    before = EVENTS.count("/jax/core/compile/backend_compile_duration")
    function(P | {"radius": 2.5})
    assert EVENTS.count("/jax/core/compile/backend_compile_duration") == before > 0


def test_the_solution_is_in_double_precision_if_jax_is(solver):
    with jax.enable_x64(True):
        found, expected = (jax.jit(jax.jacrev(f))(P) for f in (solver.solution, closed_form))
        assert found["radius"].dtype == np.float64
        assert_same(found, expected, 2e-9)


def test_a_gradient_by_many_parameters_takes_one_product(monkeypatch):
    from scipy_ipm._solution.system import System

    solver = Solver(
        lambda x, p: jnp.sum((x - p.sum(axis=1)) ** 2),
        np.zeros(3),
        np.ones((3, 500)),
        constraints=LinearConstraint(np.ones(3), 0, 0),
        options=JAX,
    )
    solves, displace = [], System.displace
    monkeypatch.setattr(System, "displace", lambda *a: solves.append(1) or displace(*a))
    gradient = jax.grad(lambda p: solver.solution(p)[0])(np.ones((3, 500)))
    assert_allclose(gradient, np.repeat([[2], [-1], [-1]], 500, axis=1) / 3, rtol=1e-6)
    assert len(solves) == 2  # The other confirms the active set.


def test_the_solution_needs_no_autodiff_and_takes_a_list():
    solver = Solver(lambda x, p: np.sum((x - p[0] * p[1]) ** 2), [0], [1, 2], bounds=[(0, 9)])
    assert_same(jax.jit(jax.grad(lambda p: solver.solution(p)[0]))([2.0, 3.0]), [3.0, 2.0])
    assert_same(jax.jacfwd(solver.solution)(np.array([2.0, 3.0])), np.array([[3.0, 2.0]]))


def test_a_failed_solve_raises_where_it_can_and_is_nan_elsewhere(solver):
    empty, slope = P | {"radius": -1.0}, jax.grad(lambda p: solver.solution(p)[0])
    for function in (solver.solution, slope, jax.jacfwd(solver.solution)):
        with pytest.raises(RuntimeError, match=r"The solve failed.*infeasible"):
            function(empty)
        assert all(np.isnan(leaf).all() for leaf in jax.tree.leaves(jax.jit(function)(empty)))
    slopes = jax.vmap(lambda r: slope(P | {"radius": r})["radius"])(np.array([1.0, -1.0, 4.0]))
    assert_allclose(slopes, [0.3, np.nan, 0.15], rtol=1e-5)


def test_a_one_sided_derivative_is_warned_of(solver):
    with pytest.warns(OptimizeWarning, match="weakly active"):
        jax.block_until_ready(jax.jacfwd(solver.solution)(P | {"radius": 25.0}))


@pytest.mark.parametrize("twice", [jax.hessian, lambda f: jax.grad(jax.jit(jax.grad(f)))])
def test_a_second_derivative_is_refused(solver, twice):
    with pytest.raises(NotImplementedError, match="no higher ones"):
        twice(lambda radius: solver.solution(P | {"radius": radius})[0])(2.0)


def test_a_traced_p_of_another_shape_is_named(solver):
    with pytest.raises(ValueError, match=r"p\['point'\] must have shape \(2,\)"):
        jax.jit(solver.solution)(P | {"point": np.ones(3)})


THROUGH_MINIMIZE = {
    "closure": lambda p: minimize(lambda x: (x[0] - p) ** 2, [0.0]),
    "numpy": lambda p: minimize(lambda x, p: np.exp(x[0] - p) - x[0], [0.0], (p,)),
    "autodiff": lambda p: minimize(lambda x, p: (x[0] - p) ** 2, [0.0], (p,), options=JAX),
    "x0": lambda p: minimize(lambda x: x @ x, [p]),
    "bounds": lambda p: minimize(lambda x: x @ x, [0.0], bounds=[(p, None)]),
    "solve": lambda p: Solver(lambda x, p: (x[0] - p) ** 2, [0.0], 1).solve(p),
}


@pytest.mark.parametrize("transform", [jax.grad, jax.jit])
@pytest.mark.parametrize("name", THROUGH_MINIMIZE)
def test_differentiating_through_minimize_points_to_solution(name, transform):
    with pytest.raises(TypeError, match=r"scipy_ipm\.Solver.*solver\.solution\(p\)"):
        transform(lambda p: THROUGH_MINIMIZE[name](p).x[0])(1.0)


def test_an_error_in_the_users_own_jit_is_left_as_it_is():
    with pytest.raises(jax.errors.TracerBoolConversionError):
        minimize(jax.jit(lambda x: x[0] if x[0] > 0 else -x[0]), [1.0])


def test_max_time_starts_anew_for_a_late_compilation(monkeypatch):
    """The root's derivative is a false NaN where p is zero, and no branch gives warning of it."""
    solver = Solver(
        lambda x, p: (x[0] - 2) ** 2 + jnp.sqrt(p * x[0]), [1], 1, options=JAX | {"max_time": 1000}
    )
    now = time.time
    monkeypatch.setattr(time, "time", lambda: now() + 2000)
    assert_allclose(solver.solve(0).x, [2])


def test_a_pickle_compiles_again_and_keeps_the_last_success(solver):
    solver.solve(P)
    restored = pickle.loads(pickle.dumps(solver))
    assert_allclose(restored.sensitivity().x, solver.sensitivity().x)
    assert restored.solve(P).nit <= 1


def test_the_solution_depends_on_its_arguments_alone():
    solver = Solver(lambda x, p: (x[0] ** 2 - p) ** 2, [1], 4, options=JAX)
    assert_allclose(solver.solve(4, x0=[-1]).x, -2, rtol=1e-6)
    assert_allclose(jax.jit(solver.solution)(9.0), 3, rtol=1e-5)
    assert_allclose(solver.solution(9.0, [-1]), -3, rtol=1e-5)
    slopes = jax.grad(lambda p, x0: solver.solution(p, x0)[0], (0, 1))
    in_p, in_start = jax.vmap(slopes, (None, 0))(4.0, jnp.array([[1.0], [-1.0]]))
    assert_allclose([*in_p, *in_start[:, 0]], [0.25, -0.25, 0, 0], atol=1e-5)
    assert_allclose(solver.solve(9).x, -3, rtol=1e-6)
    with pytest.raises(ValueError, match="x0 must have shape"):
        solver.solution(9.0, [1, 2])


def test_a_member_that_is_masked_or_not_taken_leaves_the_gradient_finite():
    solver = Solver(
        lambda x, p: -x[0],
        [1],
        4,
        constraints=NonlinearConstraint(lambda x, p: x**2 - p, -np.inf, 0),
        options=JAX,
    )

    def roots(p):
        return jax.vmap(solver.solution)(p * jnp.array([1.0, -1.0]))

    assert_allclose(jax.grad(lambda p: jnp.nansum(roots(p)))(4.0), 0.25, rtol=1e-4)
    assert np.isnan(jax.grad(lambda p: roots(p).sum())(4.0))
    either = jax.grad(lambda p: jax.lax.cond(p > 0, lambda p: solver.solution(p)[0], jnp.abs, p))
    assert_allclose(jax.vmap(either)(jnp.array([-1.0, 4.0])), [-1, 0.25], rtol=1e-4)


@pytest.mark.parametrize("mode", [jax.disable_jit, partial(jax.debug_nans, True)])
def test_jaxs_ways_to_debug_do_not_break_a_solve(mode):
    with mode():
        assert minimize(lambda x: jnp.cosh(x - 1).sum(), np.zeros(210), options=JAX).success
