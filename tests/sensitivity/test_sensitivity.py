"""`sensitivity` against closed forms and against solving again."""

import doctest

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import BFGS, SR1, Bounds, LinearConstraint, NonlinearConstraint

from problems import Recorder, hs71
from scipy_ipm import covariance, minimize, sensitivity


def slopes_of(problem, p, **keywords):
    p = np.array(p, dtype=float)
    return sensitivity(minimize(**problem(p), **keywords), problem, p)


def flat(slopes):
    return np.vstack([slopes.x, slopes.fun, *slopes.v])


def by_solving_again(problem, p, step=1e-4):
    def answer(p):
        result = minimize(**problem(p), tol=1e-12)
        return np.hstack([result.x, result.fun, *result.v])

    return np.array([answer(p + h) - answer(p - h) for h in step * np.eye(len(p))]).T / (2 * step)


def everywhere(p, derivatives=2, **of_constraint):
    """Problem 71, with parameters in the objective, a row, a limit and a bound."""
    problem = hs71(derivatives, **of_constraint)
    fun, jac, (rows,) = problem["fun"], problem.get("jac"), problem["constraints"]
    values = rows.fun
    problem["fun"] = lambda x: fun(x) + np.sin(p[0]) * x[1]
    if jac:
        problem["jac"] = lambda x: jac(x) + np.sin(p[0]) * np.eye(4)[1]
    rows.fun, rows.lb = lambda x: values(x) + np.array([0, p[1] ** 2]), [p[2], 40]
    return problem | {"bounds": Bounds([p[3], 1, 1, 1], 5)}


P = np.array([0.0, 0.5, 25.0, 1.0])


@pytest.fixture(scope="module")
def expected():
    return by_solving_again(everywhere, P)


MIXTURES = {
    "none": lambda p: everywhere(p, 0),
    "first": lambda p: everywhere(p, 1),
    "second": everywhere,
    "objective": lambda p: everywhere(p) | {"constraints": everywhere(p, 0)["constraints"]},
    "rows": lambda p: everywhere(p) | {"jac": None, "hess": None},
    "strategies": lambda p: everywhere(p, 1, hess=SR1()) | {"hess": BFGS()},
    "schemes": lambda p: everywhere(p, 0, jac="cs") | {"jac": "3-point"},
    "products": lambda p: (
        everywhere(p) | {"hess": None, "hessp": lambda x, d: hs71()["hess"](x) @ d}
    ),
    "detected": lambda p: everywhere(p, 1) | {"options": {"detect_sparsity": True}},
    "kept": lambda p: everywhere(p, 0, keep_feasible=[True, False]),
}


@pytest.mark.parametrize("mixture", MIXTURES)
def test_a_parameter_may_stand_anywhere_with_any_derivatives(mixture, expected):
    assert_allclose(flat(slopes_of(MIXTURES[mixture], P)), expected, atol=2e-4, rtol=1e-4)


def test_the_result_of_any_method_serves(method, expected):
    assert_allclose(flat(slopes_of(everywhere, P, method=method)), expected, atol=1e-5)


def test_the_solution_may_be_given_as_the_start(expected):
    result = minimize(**everywhere(P, 0))
    slopes = sensitivity(result, lambda p: everywhere(p, 0) | {"x0": result.x}, P)
    assert_allclose(flat(slopes), expected, atol=2e-4, rtol=1e-4)


@given(st.integers(0, 2**32 - 1), st.integers(2, 5), st.integers(0, 2))
def test_it_agrees_with_solving_again(seed, n, derivatives):
    rng = np.random.default_rng(seed)
    root, pull, normal = rng.normal(size=(n, n)), 2 * rng.normal(size=n), rng.normal(size=n)
    curvature, p = root @ root.T + np.eye(n), rng.uniform(0.5, 1.5, 4)

    def problem(p, derivatives=2):
        objective = {
            "jac": lambda x: curvature @ x + np.exp(x) - p[0] * pull,
            "hess": lambda x: curvature + np.diag(np.exp(x)),
        }
        row = {"jac": lambda x: 2 * x, "hess": lambda x, v: 2 * v[0] * np.eye(n)}
        ball = dict(list(row.items())[:derivatives])
        return dict(
            list(objective.items())[:derivatives],
            fun=lambda x: x @ curvature @ x / 2 + np.exp(x).sum() - p[0] * pull @ x,
            x0=np.zeros(n),
            bounds=Bounds(-p[1] / 2, 1),
            constraints=[
                NonlinearConstraint(lambda x: x @ x, -np.inf, p[2] / 2, **ball),
                LinearConstraint(normal + p[3] * np.eye(n)[0], 0, 0),
            ],
        )

    result = minimize(**problem(p))
    margins = [np.maximum(result.slacks[k], np.abs(result.v[k])).min() for k in (0, 2)]
    assume(min(margins) > 1e-2)  # Otherwise a limit may come or go within the step.
    slopes = slopes_of(lambda p: problem(p, derivatives), p)
    assert_allclose(flat(slopes), by_solving_again(problem, p), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("has_gradient", [False, True])
@pytest.mark.parametrize(
    ("units", "zeros", "of_fun", "of_row", "of_p", "p_zero"),
    [
        ([1e-6, 1e5, 1], 0, 1e8, 1e-5, 1e-9, 0),
        ([1e7, 1e7, 1e-4], 0, 1e-7, 1e6, 1e9, 0),
        (1, [2.46e6, 0, -1e5], 1, 1, 1, 2.46e6),
    ],
)
def test_any_units_and_zeros(has_gradient, units, zeros, of_fun, of_row, of_p, p_zero):
    """The plain answer is (log(2 + q), log(2 + q), q), where q is 0."""
    units, zeros = np.broadcast_to(units, 3), np.broadcast_to(zeros, 3)

    def problem(p):
        q = (p[0] - p_zero) / of_p

        def fun(x):
            a, b, c = (x - zeros) / units
            return of_fun * (np.exp(a) - (2 + q) * b + np.exp(c))

        def jac(x):
            a, _, c = (x - zeros) / units
            return of_fun * np.array([np.exp(a), -2 - q, np.exp(c)]) / units

        return {
            "fun": fun,
            "x0": zeros + units * np.array([1.0, 0.5, 2.0]),
            "jac": jac if has_gradient else None,
            "bounds": [(None, None), (None, None), (zeros[2] + units[2] * q, None)],
            "constraints": {
                "type": "ineq",
                "fun": lambda x: of_row * ((x - zeros) / units) @ [1, -1, 0],
                "jac": (lambda x: of_row / units * [1, -1, 0]) if has_gradient else None,
            },
        }

    slopes = slopes_of(problem, [p_zero])
    assert_allclose(slopes.x[:, 0] * of_p / units, [0.5, 0.5, 1], rtol=1e-3)
    assert_allclose(slopes.fun * of_p / of_fun, 1 - np.log(2), rtol=1e-3)
    assert_allclose(slopes.v[0] * of_p * of_row / of_fun, -1, rtol=1e-3)


def test_a_vertex_of_a_linear_programme():
    def workshop(p):
        return {
            "fun": lambda x: -p[0] * x[0] - 4 * x[1],
            "x0": [1, 1],
            "bounds": [(0, None)] * 2,
            "constraints": LinearConstraint([[1, 2], [1, 1]], ub=[p[1], 30]),
        }

    slopes = slopes_of(workshop, [3, 40])
    assert_allclose(slopes.x, [[0, -1], [0, 1]], atol=1e-6)
    assert_allclose(slopes.fun, [-20, -1], atol=1e-5)
    assert_allclose(slopes.v[0], [[-1, 0], [2, 0]], atol=1e-5)


def test_a_fixed_variable_follows_its_parameter_and_an_unused_one_does_nothing():
    def problem(p):
        bounds = [(p[0], p[0]), (None, None)]
        return {"fun": lambda x: (x[1] - x[0] ** 2) ** 2 + x[0], "x0": [0, 0], "bounds": bounds}

    slopes = slopes_of(problem, [3, 7])
    assert_allclose(slopes.x, [[1, 0], [6, 0]], atol=1e-5)
    assert_allclose(slopes.fun, [1, 0], atol=1e-4)
    assert np.isnan(slopes.v[0][0]).all()


def test_every_variable_on_a_bound():
    slopes = slopes_of(lambda p: {"fun": lambda x: x @ x, "x0": [5], "bounds": [(p[0], 9)]}, [2])
    assert_allclose(flat(slopes), [[1], [4], [-2]], atol=1e-5)


@pytest.mark.parametrize("derivatives", [0, 1, 2])
def test_calls_keep_to_their_own_limits_and_the_objective_comes_first(derivatives):
    latest = {}

    def problem(p):
        def fun(x):
            assert x[0] >= p[0] and x @ x < p[1] ** 2
            latest["x"] = x.copy()
            return x[0] - x[1] + (x[2] - 1) ** 2

        def after(function):
            def checked(x, *rest):
                assert (x == latest["x"]).all()
                return function(x)

            return checked

        objective = [
            ("jac", after(lambda x: [1, -1, 2 * (x[2] - 1)])),
            ("hess", after(lambda x: np.diag([0, 0, 2]))),
        ]
        row = [("jac", after(lambda x: [0, 0, 1]))]
        return dict(
            objective[:derivatives],
            fun=fun,
            x0=[3.5, 0, 0],
            bounds=[(p[0], None), (None, None), (None, None)],
            constraints=[
                NonlinearConstraint(lambda x: x @ x, -1, p[1] ** 2, **kept),
                dict(row[:derivatives], type="eq", fun=after(lambda x: x[2])),
            ],
        )

    kept = {"keep_feasible": True, "jac": (lambda x: 2 * x) if derivatives else "2-point"}
    result = minimize(**problem([3, 5]))
    slopes = sensitivity(result, problem, [3, 5])
    assert_allclose(slopes.x, [[1, 0], [-3 / 4, 5 / 4], [0, 0]], atol=1e-4)
    assert (latest["x"] == result.x).all()


def test_nothing_is_solved_again_and_nothing_is_changed():
    recorded, p = Recorder(everywhere), P.copy()
    result = minimize(**everywhere(p))
    x, v = result.x.copy(), np.hstack(result.v)
    sensitivity(result, lambda p: recorded(p) | {"callback": pytest.fail}, p)
    assert len(recorded.points) <= 15 * len(p)
    assert (p == P).all() and (result.x == x).all() and (np.hstack(result.v) == v).all()


def chain(p, n, derivatives):
    """Pairs on circles of radius p[0], the second of each pulled with force p[1]."""
    pull = np.tile([3.0, p[1]], n // 2)
    pairs = sparse.kron(sparse.eye_array(n // 2), [[1.0, 1.0]], format="csr")
    of_rows = [
        {"finite_diff_jac_sparsity": pairs},
        {"jac": lambda x: pairs * (2 * x)},
        {"jac": lambda x: pairs * (2 * x), "hess": lambda x, v: sparse.diags_array(2 * v @ pairs)},
    ]
    return {
        "fun": lambda x: -pull @ x,
        "x0": np.tile([0.61, 0.79], n // 2),
        "jac": lambda x: -pull,
        "hess": (lambda x: sparse.csr_array((n, n))) if derivatives == 2 else None,
        "bounds": Bounds(0, np.inf),
        "constraints": NonlinearConstraint(
            lambda x: pairs @ x**2, -np.inf, p[0] ** 2, **of_rows[derivatives]
        ),
    }


@pytest.mark.parametrize(("n", "derivatives"), [(100_000, 2), (2000, 1), (400, 0)])
def test_large_problems_stay_sparse(n, derivatives):
    slopes = slopes_of(lambda p: chain(p, n, derivatives), [1, 4])
    assert_allclose(slopes.x, np.tile([[0.6, -0.096], [0.8, 0.072]], (n // 2, 1)), atol=1e-5)
    assert_allclose(slopes.fun, [-2.5 * n, -0.4 * n], rtol=1e-5)


def test_derivatives_from_jax():
    jnp = pytest.importorskip("jax.numpy")

    def problem(p):
        options = {"autodiff": "jax"}
        return {"fun": lambda x: jnp.exp(x[0]) - p[0] * x[0], "x0": [0.0], "options": options}

    assert_allclose(slopes_of(problem, [4]).x, 0.25, rtol=1e-7)


def test_limits_that_a_loose_solve_leaves_unclear_are_settled():
    """Each variable is tied to a free twin, so that it looks far stiffer than it is."""
    targets = np.linspace(-0.001, 0.001, 100)
    ties = sparse.kron([[102.0, -100], [-100, 100]], sparse.eye_array(100), format="csr")

    def problem(p):
        pull = np.r_[2 * (targets + p[0]), np.zeros(100)]
        return {
            "fun": lambda x: x @ ties @ x / 2 - pull @ x,
            "x0": np.ones(200),
            "jac": lambda x: ties @ x - pull,
            "hess": lambda x: ties,
            "bounds": Bounds(np.repeat([0, -np.inf], 100), np.inf),
        }

    result, central = minimize(**problem([0])), (targets + np.sqrt(targets**2 + 2e-8)) / 2
    x, v = np.tile(central, 2), np.r_[-1e-8 / central, np.zeros(100)]
    result.update(x=x, fun=problem([0])["fun"](x), v=[v], slacks=[x - result.constr_lb[0]])
    assert_allclose(sensitivity(result, problem, [0]).x[:100, 0], targets > 0, atol=1e-6)


def test_slight_noise_is_stepped_over():
    def problem(p, noise=1e-9):
        def fun(x):
            return np.exp(x[0]) - p[0] * x[0] + noise * np.sin(1e12 * (x[0] + p[0]))

        return {"fun": fun, "x0": [1.0]}

    assert_allclose(sensitivity(minimize(**problem([2], 0)), problem, [2]).x, 0.5, rtol=1e-2)


@pytest.mark.parametrize("function", [sensitivity, covariance])
def test_docstring_examples(function):
    (examples,) = doctest.DocTestFinder().find(function)
    outcome = doctest.DocTestRunner().run(examples)
    assert outcome.attempted > outcome.failed == 0
