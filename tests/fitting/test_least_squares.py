"""`least_squares` against closed forms, SciPy's function and `minimize`."""

import gc
import inspect
import tracemalloc
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from problems import Recorder
from scipy_ipm import Status, curve_fit, least_squares, minimize, report

TIMES = np.linspace(0, 4, 40)
SEEN = 3 * np.exp(-1.3 * TIMES) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=40)
START = [1.0, 1.0, 0.0]
TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}


def decay(p, seen=SEEN):
    return p[0] * np.exp(-p[1] * TIMES) + p[2] - seen


def decay_jac(p, seen=None):
    fall = np.exp(-p[1] * TIMES)
    return np.column_stack([fall, -p[0] * TIMES * fall, np.ones(40)])


BEST = optimize.least_squares(decay, START, decay_jac, **TIGHT)


@pytest.mark.parametrize("ours", [least_squares, curve_fit])
def test_the_arguments_are_scipys_in_its_order(ours):
    def positional(function):
        parameters = inspect.signature(function).parameters.values()
        return [(p.name, p.default) for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]

    theirs = positional(getattr(optimize, ours.__name__))
    assert [name for name, _ in positional(ours)][: len(theirs)] == [name for name, _ in theirs]


JACOBIANS = {
    "2-point": "2-point",
    "3-point": "3-point",
    "cs": "cs",
    "dense": decay_jac,
    "sparse": lambda p: sparse.csr_array(decay_jac(p)),
    "operator": lambda p: aslinearoperator(decay_jac(p)),
}


@pytest.mark.parametrize("form", JACOBIANS)
def test_every_form_of_jacobian_gives_scipys_fields(form):
    fun = Recorder(decay)
    result = least_squares(fun, START, JACOBIANS[form])
    assert result.success and result.status in (1, 2)
    assert_allclose(result.x, BEST.x, rtol=1e-6)
    assert_allclose(result.fun, decay(result.x), atol=0)
    assert result.cost == pytest.approx(BEST.cost, rel=1e-10)
    assert_allclose(result.jac @ np.eye(3), BEST.jac, atol=1e-5)
    assert sparse.issparse(result.jac) == (form == "sparse")
    assert isinstance(result.jac, LinearOperator) == (form == "operator")
    assert result.nfev <= result.ncalls == len(fun.points) < 80


def test_every_method_fits_under_constraints(method):
    constraints = [
        NonlinearConstraint(lambda p: p[0] * p[1], -np.inf, 3.5),
        {"type": "eq", "fun": lambda p: p[0] + p[2] - 3.4},
    ]
    problem = {"bounds": Bounds([0, 0, 0.48], 9), "constraints": constraints}
    expected = minimize(lambda p: decay(p) @ decay(p) / 2, [1, 1, 1], **problem, tol=1e-11)
    result = least_squares(decay, [1, 1, 1], method=method, **problem)
    assert result.success
    assert_allclose(result.x, expected.x, rtol=1e-5)
    assert_allclose(np.hstack(result.v), np.hstack(expected.v), rtol=1e-3, atol=1e-5)
    assert result.active_mask.tolist() == [0, 0, -1]


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_losses_agree_with_scipy(loss):
    seen = SEEN + 3.0 * (np.arange(40) % 9 == 4)
    keywords = {"loss": loss, "f_scale": 0.1, "kwargs": {"seen": seen}}
    expected = optimize.least_squares(decay, BEST.x, decay_jac, **keywords, **TIGHT)
    result = least_squares(decay, [2.5, 1, 0.4], decay_jac, **keywords)
    assert_allclose(result.x, expected.x, rtol=1e-5)
    assert result.cost == pytest.approx(expected.cost, rel=1e-9)
    assert_allclose(result.jac, expected.jac, atol=2e-3)


def test_a_saddle_that_the_gauss_newton_matrix_hides_is_left():
    result = least_squares(lambda x: [x[0] - 1, x[1] ** 2 - 1, 0.1 * x[1]], [3, 0])
    assert result.success and result.curvature_check == "measured"
    assert_allclose(np.abs(result.x), [1, 0.995**0.5], rtol=1e-6)


@pytest.mark.parametrize("n", [4, 300])
def test_large_residuals_converge_fast(n):
    """Gauss-Newton steps alone overshoot here several times over."""
    levels, identity = np.linspace(2, 5, n), sparse.eye_array(n)
    result = least_squares(
        lambda x: np.r_[x + 1, x * x + levels],
        np.ones(n),
        lambda x: sparse.vstack([identity, identity * (2 * x)]),
    )
    assert result.success and result.nit <= 15
    assert_allclose(2 * result.x**3 + (2 * levels + 1) * result.x, -1, atol=1e-4)


@pytest.mark.parametrize("units", [[1e-8, 1e6, 1], [1e9, 1, 1e-7]])
@pytest.mark.parametrize("of_residuals", [1e-9, 1e9])
def test_any_units(units, of_residuals):
    result = least_squares(lambda q: of_residuals * decay(q / units), np.multiply(units, 1.0))
    assert result.success
    assert_allclose(result.x / units, BEST.x, rtol=1e-5)


def test_a_jacobian_whose_square_is_singular_to_rounding():
    design = np.vander(np.linspace(0, 1, 60), 14)
    seen = np.random.default_rng(0).normal(size=60)
    least = np.sum((design @ np.linalg.lstsq(design, seen)[0] - seen) ** 2) / 2
    result = least_squares(lambda b: design @ b - seen, np.zeros(14), lambda b: design)
    assert result.success and result.cost == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (-1, 1e7)])
@pytest.mark.parametrize("answer", [[0.0, 0.0], [0.3, 9.0], [2e6, 1e-5]])
@pytest.mark.parametrize("miss", [0, 1e-15, 1e-12])
def test_a_start_that_is_already_exact(miss, answer, bounds):
    start = np.multiply(answer, 1 + miss)
    result = least_squares(lambda x: np.sinh(x - answer), start, bounds=bounds)
    assert result.success and result.nit <= 6
    assert_allclose(result.x, answer, rtol=1e-9, atol=1e-9)


def test_a_curved_valley_is_followed_to_its_end():
    """The height trades against the exponent over many decades."""
    t = np.linspace(50, 125, 16)

    def model(p):
        return p[0] * np.exp(p[1] / (t + p[2]))

    truth = np.array([0.005, 6000, 340])
    with np.errstate(over="ignore"):
        result = least_squares(lambda p: model(p) - model(truth), [0.05, 4000, 250])
    assert result.success and result.nit < 100
    assert_allclose(result.x, truth, rtol=1e-6)


def test_residuals_in_single_precision():
    result = least_squares(lambda p: decay(p).astype(np.float32), START)
    assert result.success
    assert_allclose(result.x, BEST.x, rtol=1e-3)


def chain(n):
    """A smooth positive curve through noisy points, whose logarithm has a mean of zero."""
    seen = np.exp(np.sin(np.linspace(0, 6, n))) + 0.1 * np.random.default_rng(0).normal(size=n)
    bends = sparse.diags_array([30.0, -60, 30], offsets=[0, 1, 2], shape=(n - 2, n), format="csr")
    rest = sparse.vstack([bends, np.ones((1, n))], format="csr")
    return {
        "fun": lambda x: np.r_[np.exp(x) - seen, rest @ x],
        "x0": np.zeros(n),
        "jac": lambda x: sparse.vstack([sparse.diags_array(np.exp(x)), rest], format="csr"),
    }


def test_a_large_sparse_fit_with_a_dense_row_forms_nothing_dense():
    problem = chain(20_000)
    tracemalloc.start()
    result = least_squares(**problem, bounds=(-2, 0.9))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success and peak < 200e6
    slopes = problem["fun"](result.x) @ problem["jac"](result.x)
    assert np.abs(np.clip(result.x - slopes, -2, 0.9) - result.x).max() < 1e-3


@pytest.mark.parametrize("form", ["sparse", "operator"])
def test_large_forms_agree_with_dense_under_a_curved_constraint_and_a_fixed_variable(form):
    problem = chain(130)
    jac, upper = problem.pop("jac"), np.r_[0, np.full(129, np.inf)]
    problem |= {
        "bounds": (-upper, upper),
        "constraints": NonlinearConstraint(lambda x: x @ x, 0, 9, jac=lambda x: 2 * x),
    }
    expected = least_squares(**problem, jac=lambda x: jac(x).toarray())
    result = least_squares(
        **problem, jac=jac if form == "sparse" else lambda x: aslinearoperator(jac(x))
    )
    assert result.success and expected.success
    assert_allclose(result.x, expected.x, atol=1e-4)


@pytest.mark.parametrize("is_given", [True, False])
def test_a_pattern_saves_calls(is_given):
    def fun(x):
        return np.r_[x**3 - 8, np.diff(x)]

    steps = sparse.eye_array(299, 300) + sparse.eye_array(299, 300, k=1)
    pattern = {"jac_sparsity": sparse.vstack([sparse.eye_array(300), steps])}
    result = least_squares(
        fun, np.ones(300), **pattern if is_given else {"options": {"detect_sparsity": True}}
    )
    assert_allclose(result.x, 2, rtol=1e-8)
    assert sparse.issparse(result.jac) and result.ncalls < 60 + 700 * (not is_given)


def test_calls_keep_to_the_bounds_and_to_feasible_constraints():
    def fun(p):
        assert p[0] + p[2] < 3.3 and p[1] >= 1.4
        return decay(p)

    inside = LinearConstraint([1, 0, 1], ub=3.3, keep_feasible=True)
    result = least_squares(fun, [5, 2, 0], bounds=([0, 1.4, 0], 9), constraints=inside)
    assert result.success
    assert_allclose([result.x[0] + result.x[2], result.x[1]], [3.3, 1.4], rtol=1e-6)


def test_derivatives_from_jax():
    jnp = pytest.importorskip("jax.numpy")
    result = least_squares(
        lambda p, seen: p[0] * jnp.exp(-p[1] * TIMES) + p[2] - seen,
        START,
        args=(SEEN,),
        constraints={"type": "ineq", "fun": lambda p: 99 - jnp.sum(p**2)},
        options={"autodiff": "jax"},
    )
    assert_allclose(result.x, BEST.x, rtol=1e-6)
    assert_allclose(result.jac, decay_jac(result.x), rtol=1e-12)


def test_workers_take_the_differences():
    batches = []

    def spread(function, points):
        batches.append(len(points := list(points)))
        return map(function, points)

    assert (least_squares(decay, START, workers=spread).x == least_squares(decay, START).x).all()
    assert max(batches) >= 3


def test_the_callback_sees_scipys_fields_and_can_stop():
    states = []

    def watch(intermediate_result):
        states.append(intermediate_result)
        if len(states) == 2:
            raise StopIteration
        return True

    result = least_squares(decay, START, callback=watch)
    assert (result.status, result.success, result.solver_status) == (-2, False, Status.CALLBACK)
    assert [state.nit for state in states] == [1, 2]
    assert_allclose(states[0].fun, decay(states[0].x))
    assert states[0].cost == pytest.approx(states[0].fun @ states[0].fun / 2)


@pytest.mark.parametrize("most", [1, 2, 4])
def test_max_nfev_is_kept_to(most):
    result = least_squares(decay, START, max_nfev=most)
    assert (result.status, result.nfev) == (0, most) and "max_nfev" in result.message
    assert_allclose(result.fun, decay(result.x))
    assert_allclose(result.grad, result.fun @ decay_jac(result.x), rtol=1e-5)


def test_an_interrupt_carries_a_fit():
    def interrupt(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        least_squares(decay, START, callback=interrupt)
    assert_allclose(caught.value.result.fun, decay(caught.value.result.x))


def test_the_report_explains_a_fit_and_a_conflict():
    result = least_squares(decay, [1, 1, 1], bounds=([0, 0, 0.6], 9))
    text = str(report(result, ["height", "rate", "floor"]))
    assert f"Cost {result.cost:.10g}" in text and "The 40 residuals" in text
    assert "Active bounds: 1 of 3" in text
    apart = [LinearConstraint([1, 0, 0], 2), LinearConstraint([1, 0, 0], ub=1)]
    result = least_squares(decay, START, constraints=apart)
    assert (result.status, result.success) == (-3, False)
    assert "In conflict" in str(report(result))


def test_the_result_keeps_no_hold_on_the_users_function():
    fun = Recorder(decay)
    watched = weakref.ref(fun)
    gc.disable()
    try:
        result = least_squares(fun, START)
        del fun
        assert watched() is None and result.success
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fun": lambda p: decay(p)[: 40 if p[0] == 1 else 39]}, "`fun` must return 40 residuals"),
        ({"fun": lambda p: np.ones((2, 2))}, "`fun` must return at most 1-d"),
        ({"fun": lambda p: []}, "`fun` must return at least one"),
        ({"fun": lambda p: [1, np.nan]}, "at `x0`, `fun` gives nan for residual 1"),
        ({"jac": lambda p: np.ones((3, 40))}, "`jac` has wrong shape"),
        ({"jac": "1-point"}, "`jac` must be"),
        ({"jac_sparsity": np.ones((3, 3))}, "`jac_sparsity` must have shape"),
        ({"x0": [1j, 0, 0]}, "`x0` must be real"),
        ({"bounds": (0.5, 9)}, "entry 2 of `x0`"),
        ({"bounds": [(0, 9)] * 3}, "`bounds` must contain 2"),
        ({"bounds": ([0, 0], 9)}, "each side of `bounds`"),
        ({"bounds": (9, -9)}, "In `bounds`"),
        ({"method": "SLSQP"}, "`method`"),
        ({"loss": "l1"}, "`loss` must be"),
        ({"loss": lambda z: z}, "`loss` has wrong shape"),
        ({"f_scale": 0, "loss": "huber"}, "`f_scale`"),
        ({"x_scale": [1, 0, 1]}, "`x_scale`"),
        ({"diff_step": np.nan}, "`diff_step`"),
        ({"max_nfev": 0}, "`max_nfev`"),
        ({"ftol": "small"}, "`ftol`"),
        (dict.fromkeys(TIGHT), "tolerances"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        least_squares(**{"fun": decay, "x0": START} | change)
