"""What `sensitivity` and `covariance` refuse, and what they warn of."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, OptimizeWarning

from problems import nearest
from scipy_ipm import covariance, minimize, sensitivity


@pytest.fixture(params=["covariance", "sensitivity"])
def ask(request):
    if request.param == "covariance":
        return lambda result, problem: covariance(result, **problem)
    return lambda result, problem: sensitivity(result, lambda p: problem, [1.0])


def without_derivatives(problem):
    return problem | {"jac": None, "hess": None}


BASE = nearest([1, 2]) | {"bounds": Bounds(-5, [5, 1]), "constraints": LinearConstraint([1, 1], 3)}
OTHERS = {
    "fun is": nearest([1, 2.001]),
    "2 variables, not 3": nearest([1, 2, 3]) | {"bounds": None, "constraints": ()},
    "constraints of sizes": {"constraints": ()},
    r"x\[1\] is outside": {"bounds": Bounds(-5, [5, 0.9])},
    r"other bounds of x\[1\]": {"bounds": Bounds(-5, [5, 1.1])},
    r"violates the bounds of constraints\[0\]": {"constraints": LinearConstraint([1, 1], 3.1)},
    r"other bounds of constraints\[0\]": {"constraints": LinearConstraint([1, 1], ub=3)},
    "lowered": {"constraints": LinearConstraint([2, -1], 3)},
    "not finite": {"fun": lambda x: np.nan},
}


@pytest.mark.parametrize("reason", OTHERS)
def test_a_result_of_another_problem(ask, reason):
    with pytest.raises(ValueError, match=f"result does not solve this problem.*{reason}"):
        ask(minimize(**BASE), BASE | OTHERS[reason])


def test_a_failure_and_a_result_of_scipy(ask):
    with pytest.raises(ValueError, match=r"result is a failure.*maxiter"):
        ask(minimize(**BASE, options={"maxiter": 0}), BASE)
    with pytest.raises(TypeError, match="result must be a result of"):
        ask(optimize.minimize(BASE["fun"], [0, 0]), BASE)


DOUBTS = {
    r"bounds of x\[1\] are weakly": nearest([1, 0], [3, 3]) | {"bounds": Bounds(0, 9)},
    r"bounds of constraints\[0\] row 1 are weakly": nearest([1, 2])
    | {"constraints": LinearConstraint([[1, 0], [1, 1]], ub=[7, 3])},
    r"of constraints\[0\] row 0, constraints\[0\] row 2 are dependent": nearest([1, 2, 3])
    | {"constraints": LinearConstraint([[1, 1, 0], [0, 1, 1], [2, 2, 0]], [1, 0, 2], [1, 0, 2])},
    r"of constraints\[0\], x\[0\], x\[1\] are dependent": nearest([3, 3])
    | {"bounds": Bounds(-1, 1), "constraints": LinearConstraint([1, 1], ub=2)},
    r"flat along x\[0\], x\[2\],": {
        "fun": lambda x: (x[0] + x[2] - 1) ** 2 + np.cosh(x[1]),
        "x0": [2, 1, 1],
        "jac": lambda x: 2 * (x[0] + x[2] - 1) * np.array([1, 0, 1]) + [0, np.sinh(x[1]), 0],
        "hess": lambda x: [[2, 0, 2], [0, np.cosh(x[1]), 0], [2, 0, 2]],
    },
    r"flat along x\[1\],": {
        "fun": lambda x: x[0] ** 2 + (x[1] - 1) ** 4,
        "x0": [2, 3],
        "jac": lambda x: [2 * x[0], 4 * (x[1] - 1) ** 3],
        "hess": lambda x: np.diag([2, 12 * (x[1] - 1) ** 2]),
    },
    r"flat along x\[0\], x\[1\],": {
        "fun": lambda x: (x[0] * x[1] - 2) ** 2,
        "x0": [2, 3],
        "jac": lambda x: 2 * (x[0] * x[1] - 2) * x[::-1],
        "hess": lambda x: 2 * np.outer(x[::-1], x[::-1]) + 2 * (x.prod() - 2) * np.eye(2)[::-1],
    },
}


@pytest.mark.parametrize("form", [dict, without_derivatives])
@pytest.mark.parametrize("doubt", DOUBTS, ids=range(len(DOUBTS)))
def test_a_doubt_names_its_rows_or_variables(request, ask, doubt, form):
    problem = form(DOUBTS[doubt])
    result = minimize(**problem)
    if request.node.callspec.params["ask"] == "covariance" and "flat" not in doubt:
        assert np.isfinite(ask(result, problem)).all()  # The active set does not enter it.
        return
    with pytest.warns(OptimizeWarning, match=doubt) as caught:
        ask(result, problem)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_repeated_row_of_a_sparse_problem_is_named_and_leaves_x_right():
    n = 2000
    rows = sparse.eye_array(n // 2, n, format="csr")[[*range(n // 2), 7]]

    def problem(p):
        given = nearest(np.full(n, p[0])) | {"hess": lambda x: 2 * sparse.eye_array(n)}
        return given | {"constraints": LinearConstraint(rows, p[1], p[1])}

    with pytest.warns(OptimizeWarning, match=r"row 7, constraints\[0\] row 1000 are dependent"):
        slopes = sensitivity(minimize(**problem([1, 2])), problem, [1, 2])
    assert_allclose(slopes.x, np.repeat([[0, 1], [1, 0]], n // 2, axis=0), atol=1e-7)


def test_a_valley_that_only_the_gradient_left_curves(ask):
    seen = np.random.default_rng(1).normal(6, 1, 50)
    problem = {"fun": lambda x: np.sum((seen - x[0] * x[1]) ** 2), "x0": [1.0, 2.0]}
    with pytest.warns(OptimizeWarning, match="flat"):
        ask(minimize(**problem), problem)


def test_a_result_on_a_kink(ask):
    problem = {"fun": lambda x: np.sum((x - [0.2, 3]) ** 2) + np.abs(x).sum(), "x0": [1.0, 1.0]}
    with pytest.warns(OptimizeWarning) as caught:
        ask(minimize(**problem), problem)
    assert any("lies on a kink" in str(warning.message) for warning in caught)


def test_maxfun_counts_the_calls_of_every_parameter():
    def problem(p):
        return nearest([p.sum()]) | {"options": {"maxfun": 50}}

    result = minimize(**problem(np.ones(2)))
    assert_allclose(sensitivity(result, problem, np.ones(2)).x, 1)
    with pytest.raises(RuntimeError, match="maxfun"):
        sensitivity(result, problem, np.full(32, 1 / 16))


def test_a_kink_in_a_parameter():
    def problem(p):
        return nearest([p[0], abs(p[1])])

    with pytest.warns(OptimizeWarning, match=r"not smooth in p\[1\]"):
        sensitivity(minimize(**problem([1, 0])), problem, [1, 0])


@pytest.mark.parametrize(
    ("problem", "p", "error", "message"),
    [
        (nearest([1]), [1], TypeError, "problem must be a function"),
        (lambda p: None, [1], TypeError, "problem must return the keywords"),
        (lambda p: nearest(p) | {"bound": None}, [1], TypeError, "'bound'"),
        (nearest, [[1]], ValueError, "p must be a vector"),
        (nearest, [], ValueError, "p must be a vector"),
        (nearest, [np.nan], ValueError, "p must be a vector"),
        (nearest, "one", ValueError, "p must be real numbers"),
        (lambda p: nearest([1] if p == 1 else [1, 1]), 1, ValueError, r"shape as p\[0\] changes"),
        (lambda p: nearest([1 if p >= 0 else np.nan]), 0, ValueError, r"both sides of p\[0\]"),
    ],
)
def test_bad_input(problem, p, error, message):
    with pytest.raises(error, match=message):
        sensitivity(minimize(**nearest([1])), problem, p)


def test_the_users_exceptions_pass_through(ask):
    def stop(x):
        raise StopIteration("mine")

    with pytest.raises(StopIteration, match="mine"):
        ask(minimize(**BASE), BASE | {"jac": stop})
