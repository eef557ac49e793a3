"""The option `autodiff`."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import SR1, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

import scipy_ipm
from benchmarks.autodiff import as_two_functions, by_hand
from scipy_ipm import check_derivatives, compat, minimize, multistart
from scipy_ipm._autodiff.arguments import with_autodiff
from scipy_ipm._interface.arguments import Arguments
from scipy_ipm._interface.options import InterfaceOptions

jax = pytest.importorskip("jax")
jnp = jax.numpy
JAX = {"autodiff": "jax"}
CENTRE = np.array([0.1, 0.7])  # Neither is a number of single precision.


def bowl(x, centre=CENTRE):
    return jnp.cosh(x - centre).sum()


def numpy_bowl(x, centre=CENTRE):
    return np.cosh(x - centre).sum()


def filled_in(constraints):
    given = Arguments(
        bowl, None, (), None, None, None, None, NonlinearConstraint(constraints, 0, 0)
    )
    return with_autodiff(given, InterfaceOptions(**JAX)).constraints[0]


def test_all_kinds_of_constraint_at_once_and_none_is_changed():
    ball = NonlinearConstraint(lambda x: x @ x, 40, 40)
    product = {"type": "INEQ", "fun": lambda x, least: [jnp.prod(x) - least], "args": [25]}
    before = dict(vars(ball)), dict(product)
    result = minimize(
        lambda x, k: x[0] * x[3] * x[:3].sum() + x[k],
        [1, 5, 5, 1],
        args=2,
        bounds=[(1, 5)] * 4,
        constraints=iter([ball, product, LinearConstraint(np.ones(4), ub=20)]),
        options=JAX,
    )
    assert result.success
    assert result.fun == pytest.approx(17.0140173)
    assert_allclose(result.multipliers, [-0.161469, 0.552294, 0], atol=1e-6)
    assert_allclose(result.constr_jac[0], [2 * result.x], rtol=1e-14)
    assert min(result.nhev, *result.constr_nhev[:2]) > 0
    assert (vars(ball), product) == before


def test_double_precision_is_for_the_functions_alone():
    seen = []
    result = minimize(bowl, [1, 1], callback=lambda x: seen.append(jnp.ones(1).dtype), options=JAX)
    assert_allclose(result.grad, np.sinh(result.x - CENTRE), atol=1e-15)
    assert {*seen, jnp.ones(1).dtype} == {np.dtype("float32")}
    stored = pickle.loads(pickle.dumps(result))
    assert_allclose(stored.hess_inv.todense(), np.eye(2), atol=1e-12)


@pytest.mark.parametrize(
    ("is_compiled", "is_used_before", "is_loop"),
    [(False, False, False), (True, False, False), (True, True, False), (False, True, True)],
)
def test_data_is_shared_with_code_in_single_precision(is_compiled, is_used_before, is_loop):
    centre, order = CENTRE.copy(), np.array([1, 0])

    def shift(x, _):
        return x[order] - jnp.asarray(centre), None

    def plain(x):
        return bowl(jax.lax.scan(shift, x, length=1)[0] if is_loop else shift(x, None)[0], 0)

    compiled = jax.jit(plain)
    if is_used_before:
        compiled(np.ones(2))
    result = minimize(compiled if is_compiled else plain, [1, 1], tol=1e-12, options=JAX)
    assert_allclose(result.x[order], centre, rtol=1e-11)
    for function in (compiled, plain):
        assert function(jnp.ones(2)).dtype == np.float32


def test_what_the_user_has_compiled_is_not_cleared_without_need(monkeypatch):
    monkeypatch.delattr(jax, "clear_caches")
    assert minimize(bowl, [1, 1], (CENTRE.copy(),), options=JAX).success


@pytest.mark.parametrize("given", ["jac", "hess", "hessp", "jac hess"])
def test_given_derivatives_are_kept_and_get_args(given):
    derivatives = {
        "jac": lambda x, centre: jnp.sinh(x - centre),
        "hess": lambda x, centre: np.diag(np.cosh(x - centre)),
        "hessp": lambda x, p, centre: np.cosh(x - centre) * p,
    }
    called = set()

    def noted(name):
        return lambda *arrays: called.add(name) or derivatives[name](*arrays)

    fun = numpy_bowl if given == "jac hess" else bowl
    keywords = {name: noted(name) for name in given.split()}
    result = minimize(fun, [1, 1], (2 * CENTRE,), tol=1e-12, options=JAX, **keywords)
    assert_allclose(result.x, 2 * CENTRE, rtol=1e-11)
    assert called == keywords.keys()
    assert result.nhev > 0


def test_a_strategy_is_kept_and_a_scheme_is_not():
    assert minimize(bowl, [1, 1], hess=SR1(), options=JAX).nhev == 0
    result = minimize(bowl, [1, 1], jac="3-point", hess="cs", options=JAX)
    assert result.nhev > 0
    assert_allclose(result.grad, np.sinh(result.x - CENTRE), atol=1e-15)


@pytest.mark.parametrize("call", [minimize, scipy.optimize.minimize])
def test_value_and_gradient_together(call):
    result = call(jax.value_and_grad(bowl), [1, 1], jac=True, method=scipy_ipm.nitro, options=JAX)
    assert_allclose(result.x, CENTRE, atol=1e-8)
    assert result.nhev > 0


def test_through_compat():
    constraint = {
        "type": "eq",
        "fun": lambda x, at: x[0] - at,
        "jac": lambda x, at: [1, 0],
        "args": [1],
    }
    result = compat.minimize(bowl, [0, 0], method="SLSQP", constraints=constraint, options=JAX)
    assert result.status == 0
    assert_allclose(result.x, [1, 0.7], atol=1e-3)
    assert_allclose(result.jac, np.sinh(result.x - CENTRE), atol=1e-15)


def test_check_derivatives_finds_only_the_given_mistake():
    constraint = NonlinearConstraint(lambda x: x @ x, 0, 1, jac=lambda x: [2 * x[0], x[1]])
    check = check_derivatives(bowl, [1, 2], constraints=constraint, options=JAX)
    assert set(check.checked) == {"jac", "hess", "constraints[0].jac", "constraints[0].hess"}
    assert {(m.name, m.position) for m in check.mistakes} == {("constraints[0].jac", (0, 1))}


# Python and JAX warn of the fork by which a fresh process is started.
@pytest.mark.filterwarnings("ignore:.*fork")
def test_multistart_traces_once_in_each_process(tmp_path):
    log = tmp_path / "traces"

    def wells(x):
        with log.open("a") as file:
            file.write("x")
        return (x[0] ** 2 - 1) ** 2 + x[0] / 2

    def search(workers):
        log.write_text("")
        found = multistart(wells, [1], bounds=[(-2, 2)], options=JAX, rng=0, workers=workers)
        return [minimum.x for minimum in found.minima], len(log.read_text())

    minima, traces = search(None)
    assert (len(minima), traces) == (2, 1)
    with ThreadPoolExecutor(2) as threads:
        for workers, most in ((threads.map, 1), (2, 3)):  # Two workers and the caller.
            found, traces = search(workers)
            assert_array_equal(found, minima)
            assert 1 <= traces <= most


def test_data_that_changes_between_calls_is_read_again():
    centre = np.zeros(2)

    def moving(x):
        return bowl(x, centre)

    for centre[0] in (1, 2):
        assert_allclose(minimize(moving, [0, 0], options=JAX).x, centre, atol=1e-7)


def test_a_large_problem_is_sparse_and_takes_the_steps_of_written_derivatives():
    expected = minimize(**by_hand(100)._asdict())
    result = minimize(**as_two_functions(100, jnp)._asdict(), options=JAX)
    assert result.success
    assert (result.nit, result.constr_jac[0].nnz) == (expected.nit, expected.constr_jac[0].nnz)
    assert_allclose(result.x, expected.x, atol=1e-8)


N = 240
LINKS = np.random.default_rng(0).integers(N, size=(2, N))


@pytest.mark.parametrize(
    ("constraints", "is_sparse"),
    [
        (lambda x: jnp.sin(x[LINKS[0]]) * x[LINKS[1]], True),
        (lambda x: jnp.sin(x[:-1]) * x[-1], True),
        (lambda x: jnp.append(x[1:] * x[:-1], x @ x), True),
        (lambda x: x * (x @ x), False),
        (lambda x: jnp.fft.fft(x.reshape(-1, 2)).real.ravel() ** 2, False),
    ],
    ids=["indexed", "dense column", "dense row", "dense", "unknown to asdex"],
)
def test_large_matrices_are_right_in_either_form(constraints, is_sparse):
    exact, (x, v) = filled_in(constraints), np.random.default_rng(1).normal(size=(2, N))
    v = v[: len(exact.fun(0 * x))]
    exact.jac(0 * x), exact.hess(0 * x, 0 * v)  # The form is chosen where most entries are zero.
    step = 1e-6 * np.random.default_rng(2).normal(size=N)
    for found, function in (
        (exact.jac(x), exact.fun),
        (exact.hess(x, v), lambda x: v @ exact.jac(x)),
    ):
        assert sparse.issparse(found) == is_sparse
        assert_allclose(2 * found @ step, function(x + step) - function(x - step), atol=1e-11)


def test_a_huge_dense_hessian_is_used_by_its_products():
    n = 3000
    assert isinstance(filled_in(jnp.linalg.norm).hess(np.ones(n), np.ones(1)), LinearOperator)
    result = minimize(lambda x: (x.sum() - n) ** 2 / n + x @ x, np.zeros(n), options=JAX)
    assert_allclose(result.x, 0.5, rtol=1e-7)


def cube_by_loop(x):
    return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * x), (0, x))[1]


@jax.custom_vjp
def cube_by_rule(x):
    return x**3


cube_by_rule.defvjp(lambda x: (cube_by_rule(x), x), lambda x, weights: (3 * x**2 * weights,))


@pytest.mark.parametrize(("cube", "m"), [(cube_by_loop, 1), (cube_by_rule, 2)])
def test_a_function_that_has_only_one_mode(cube, m):
    exact, x = filled_in(lambda x: cube(x)[:m]), np.array([1.0, 2.0])
    assert_allclose(exact.jac(x), np.diag(3 * x**2)[:m])
    assert_allclose(exact.hess(x, np.ones(m)), np.diag(6 * x * (np.arange(2) < m)))


def assigning(x):
    x[0] = 0
    return x @ x


@pytest.mark.parametrize("bad", [numpy_bowl, lambda x: max(x[0], 0), assigning])
def test_a_function_that_cannot_be_traced_is_named(bad):
    with pytest.raises(ValueError, match=r"cannot trace fun\. Write it with jax\.numpy"):
        minimize(bad, [1, 1], options=JAX)
    constraints = [LinearConstraint([1, 1], 0), {"type": "ineq", "fun": bad}]
    with pytest.raises(ValueError, match=r"cannot trace constraints\[1\]\.fun"):
        minimize(bowl, [1, 1], constraints=constraints, options=JAX)
    assert not jax.config.jax_enable_x64


def test_a_constraint_that_reads_what_the_objective_stored_is_named():
    stored = {}
    constraint = {"type": "ineq", "fun": lambda x: stored["width"]}
    with pytest.raises(ValueError, match=r"constraints\[0\]\.fun.*another function stored"):
        minimize(
            lambda x: stored.setdefault("width", x[0]), [1], constraints=constraint, options=JAX
        )


def test_a_function_that_cannot_be_differentiated_is_named():
    def opaque(x):
        return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x)

    with pytest.raises(ValueError, match=r"cannot take the Jacobian of constraints\[0\]\.fun"):
        filled_in(opaque).jac(np.ones(2))


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"options": {"autodiff": "torch"}}, ValueError, "option 'autodiff' must be one of"),
        ({"fun": lambda x: {}["mine"]}, KeyError, "mine"),
        ({"fun": 3}, TypeError, "fun must be callable"),
        ({"fun": lambda x: x}, ValueError, "fun must return a single number"),
        ({"fun": lambda x: None}, ValueError, "the value of fun must be real"),
        ({"jac": True}, ValueError, "must return the pair"),
        ({"constraints": {"fun": bowl}}, KeyError, "has no 'type'"),
        ({"constraints": {"type": "eq", "fun": lambda x: x[0] > 0}}, ValueError, "True or False"),
        ({"constraints": NonlinearConstraint(bowl, 0, 1, jac="best")}, ValueError, r"\[0\].jac"),
    ],
)
def test_other_mistakes_keep_their_errors(keywords, error, message):
    with pytest.raises(error, match=message):
        minimize(**{"fun": bowl, "x0": [1, 1], "options": JAX} | keywords)


@pytest.mark.parametrize("package", ["jax", "asdex"])
def test_a_missing_package_is_named(package, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=rf"{package} for fun: pip install 'scipy-ipm\[jax\]'"):
        minimize(lambda x: x @ x, np.ones(N), options=JAX)


def test_nothing_is_imported_without_the_option():
    program = (
        "import sys, scipy_ipm; scipy_ipm.minimize(lambda x: x @ x, [1]);"
        "assert not {'jax', 'asdex'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
