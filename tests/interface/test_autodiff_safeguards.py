"""The option `autodiff` where JAX or asdex alone would be wrong, undefined or late."""

import gc
import sys
import time
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import NonlinearConstraint

from scipy_ipm import Status, minimize
from scipy_ipm._autodiff.arguments import with_autodiff
from scipy_ipm._interface.arguments import Arguments
from scipy_ipm._interface.options import InterfaceOptions

jax = pytest.importorskip("jax")
jnp = jax.numpy
JAX = {"autodiff": "jax"}
N = 202
IS_EVEN = np.arange(N) % 2 == 0
X = np.linspace(1, 2, N)


def filled_in(function):
    given = Arguments(None, None, (), None, None, None, None, NonlinearConstraint(function, 0, 0))
    return with_autodiff(given, InterfaceOptions(**JAX)).constraints[0]


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def assert_exact(function, jacobian, x):
    with jax.enable_x64(True):
        assert_allclose(dense(jacobian), jax.jit(jax.jacfwd(function))(x), atol=1e-12)


def two_masks(x):
    return jnp.where(IS_EVEN, x, 0.0) + jnp.where(x > 0, jnp.roll(x, 1) ** 2, 0.0)


def two_calls_of_a_helper(x):
    product = jax.jit(lambda a, b: a * b)
    return product(1.0 * IS_EVEN, x) + product(x, jnp.roll(x, 1))


def two_masks_in_a_loop(x):
    return jax.lax.scan(lambda y, _: (two_masks(y), None), x, length=2)[0]


def two_masks_in_a_branch(x):
    return jax.lax.cond(X[0] > 0, two_masks, jnp.sin, x)


@pytest.mark.parametrize(
    "function", [two_masks, two_calls_of_a_helper, two_masks_in_a_loop, two_masks_in_a_branch]
)
def test_calls_that_share_a_jaxpr_keep_their_own_entries(function):
    jacobian = filled_in(function).jac(X)
    assert sparse.issparse(jacobian)
    assert_exact(function, jacobian, X)


def test_so_do_they_in_a_hessian():
    hessian = filled_in(two_masks).hess(X, X)
    assert sparse.issparse(hessian)
    assert_allclose(hessian.toarray(), np.diag(2 * np.roll(X, -1)))


@pytest.fixture
def diagonal_patterns(monkeypatch):
    asdex = pytest.importorskip("asdex")
    diagonal = asdex.SparsityPattern.from_coo(np.arange(N), np.arange(N), (N, N))
    monkeypatch.setattr(asdex, "jacobian_sparsity", lambda *given: diagonal)


def neighbours(x):
    return x + x * jnp.roll(x, 1) / 100


def test_a_wrong_pattern_is_noticed(diagonal_patterns):
    assert_exact(neighbours, filled_in(neighbours).jac(X), X)


def test_a_wrong_pattern_that_the_start_hides_is_noticed_in_the_run(diagonal_patterns):
    with jax.enable_x64(True):
        target = np.array(neighbours(X))
    equations = NonlinearConstraint(neighbours, target, target)
    result = minimize(lambda x: x @ x, np.zeros(N), constraints=equations, options=JAX)
    assert result.success
    assert_exact(neighbours, result.constr_jac[0], result.x)
    assert_allclose(result.x, X, rtol=1e-7)


@pytest.mark.parametrize("name", ["jacobian_sparsity", "color_cols", "decompress_data"])
def test_any_error_in_asdex_leads_to_a_dense_matrix(name, monkeypatch):
    monkeypatch.setattr(pytest.importorskip("asdex"), name, lambda *given: {}["broken"])
    assert_exact(neighbours, filled_in(neighbours).jac(X), X)


@pytest.mark.parametrize("code", ["import a_part_that_is_gone", "raise AttributeError('gone')"])
def test_a_package_that_fails_to_import_is_not_called_missing(code, tmp_path, monkeypatch):
    (tmp_path / "asdex.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "asdex", raising=False)
    with pytest.raises(ImportError, match=r"asdex .* is installed, but failed to import .*gone"):
        filled_in(neighbours).jac(X)


def in_a_loop(x):
    return jax.lax.map(lambda entry: jnp.where(entry > 0, jnp.sqrt(entry) ** 3, 0.0), x)


@pytest.mark.parametrize(
    ("power", "n"),
    [
        (lambda x: jnp.where(x > 0, jnp.sqrt(x) ** 3, 0.0), 2),
        (lambda x: jnp.where(x > 0, jnp.sqrt(x) ** 3, 0.0), N),
        (lambda x: jnp.sqrt(jnp.maximum(x, 0.0)) ** 3, 2),
        (in_a_loop, 2),
    ],
    ids=["where", "sparse", "maximum", "loop"],
)
def test_a_branch_that_is_not_taken_leaves_no_nan(power, n):
    exact, signs = filled_in(power), np.where(IS_EVEN[:n], 1.0, -1.0)
    jacobian, hessian = exact.jac(4 * signs), exact.hess(4 * signs, np.ones(n))
    assert sparse.issparse(jacobian) == sparse.issparse(hessian) == (n == N)
    assert_allclose(dense(jacobian), np.diag(3.0 * (signs > 0)))
    assert_allclose(dense(hessian), np.diag(0.375 * (signs > 0)))


@pytest.mark.parametrize("start", [2.0, -2.0])
def test_a_minimum_beyond_the_domain_of_a_branch_is_found(start):
    def fun(x):
        return (jnp.where(x > 0, x**2 * jnp.sqrt(x), 0.0) + (x + 1) ** 2).sum()

    result = minimize(fun, [start, 3.0], options=JAX)
    assert result.success
    assert_allclose(result.x, -1, atol=1e-7)


def test_a_fit_that_masks_missing_data():
    design, seen = np.array([[1, 0], [np.nan, 1], [1, 1], [0, 1]]), np.array([1, 2, 3, np.nan])
    result = minimize(lambda x: jnp.nansum((design @ x - seen) ** 2), [0, 0], options=JAX)
    assert result.success
    assert_allclose(result.x, [1, 2], atol=1e-7)


def quotient_or_one(x):
    ratio = 0 * x / (0 * x)
    return jnp.where(jnp.isnan(ratio), 1.0, ratio) @ x


@pytest.mark.parametrize("function", [lambda x: jnp.sqrt(x) ** 2, jnp.linalg.norm, quotient_or_one])
def test_a_nan_is_not_replaced_by_a_wrong_zero(function):
    assert np.isnan(filled_in(function).jac(np.zeros(2)).diagonal()).all()


def test_a_callback_is_called_at_no_other_point_to_remove_a_nan():
    seen = []

    def function(x):
        jax.debug.callback(lambda x: seen.append(x.item()), x)
        return jnp.sqrt(jnp.maximum(x, 0.0))

    filled_in(function).jac(-np.ones(1))
    jax.effects_barrier()
    assert set(seen) == {-1.0}


def test_data_in_single_precision_that_breaks_a_loop_is_explained():
    state = jnp.ones(2)

    def fun(x):
        return jax.lax.scan(lambda y, _: (y * x, None), state, length=2)[0].sum()

    with pytest.raises(ValueError, match=r"cannot trace fun\. It works in single precision"):
        minimize(fun, [0.0, 0.0], options=JAX)


@pytest.mark.parametrize("allowed", [1, 2, 3])
def test_no_compilation_starts_after_max_time(allowed, monkeypatch):
    """They are those of the value, the gradient and a Hessian product. The pattern is next."""
    compile_now, now, compilations = jax.stages.Lowered.compile, time.time, []

    def compile_slowly(lowered):
        compilations.append(lowered)
        if len(compilations) == allowed:
            monkeypatch.setattr(time, "time", lambda: now() + 1000)
        return compile_now(lowered)

    monkeypatch.setattr(jax.stages.Lowered, "compile", compile_slowly)
    result = minimize(lambda x: jnp.cosh(x).sum(), X, options=JAX | {"max_time": 1000})
    assert (result.status, len(compilations)) == (Status.LIMIT_REACHED, allowed)
    assert "max_time" in result.message
    assert result.fun == pytest.approx(np.cosh(X).sum())


class Data:
    def __init__(self, n):
        self.centre = np.ones(n)


def squares(x, data):
    return (x - data.centre) ** 2


def squares_by_loop(x, data):
    """Its first form fails, and leaves an exception that holds frames."""
    return jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (1, squares(x, data)), (0, x))[1]


def masked_squares(x, data):
    return jnp.where(x > 9, jnp.sqrt(x - 9), squares(x, data))


@pytest.mark.parametrize(("terms", "n"), [(squares, N), (squares_by_loop, 2), (masked_squares, 2)])
def test_args_are_released_without_the_garbage_collector(terms, n):
    def solve(data):
        cap = {"type": "ineq", "fun": lambda x, data: n - terms(x, data).sum(), "args": [data]}
        result = minimize(
            lambda x, data: terms(x, data).sum(), np.zeros(n), (data,), constraints=cap, options=JAX
        )
        assert result.success
        return weakref.ref(data), weakref.ref(data.centre)

    gc.disable()
    try:
        assert [reference() for reference in solve(Data(n))] == [None, None]
    finally:
        gc.enable()
