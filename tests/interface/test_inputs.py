"""Every form of argument that trust-constr, SLSQP or L-BFGS-B accepts."""

import copy
import inspect

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import (
    BFGS,
    SR1,
    Bounds,
    HessianUpdateStrategy,
    LinearConstraint,
    NonlinearConstraint,
)
from scipy.sparse.linalg import aslinearoperator

import problems
from problems import HS71_X, Recorder, assert_solved, ball, hs71, nearest
from scipy_ipm import minimize

SPARSE_FORMATS = [
    sparse.csr_array,
    sparse.csc_matrix,
    sparse.coo_array,
    sparse.lil_array,
    sparse.dia_array,
]


def test_signature_is_scipys():
    ours, theirs = (
        inspect.signature(f).parameters.values() for f in (minimize, scipy.optimize.minimize)
    )
    assert [(p.name, p.default) for p in ours] == [(p.name, p.default) for p in theirs]


@pytest.mark.parametrize(
    ("given", "name"), [("LOQO", "loqo"), ("IPM-TR", "ipm-tr"), ("ipm_tr", "ipm-tr")]
)
def test_method_names_ignore_case(given, name):
    assert minimize(**nearest([1.0]), method=given).method == name


@pytest.mark.parametrize("name", ["SLSQP", "nelder-mead", "L-BFGS-B"])
def test_scipys_methods_are_forwarded(name):
    call = {"fun": scipy.optimize.rosen, "x0": [0.5, 0.2], "bounds": [(0, 0.8)] * 2, "method": name}
    ours, theirs = minimize(**call), scipy.optimize.minimize(**call)
    assert ours.keys() == theirs.keys()
    assert_array_equal(ours.x, theirs.x)


@pytest.mark.parametrize("x0", [3, [3], (3.0,), np.float32([3]), np.array([True]), np.array(3.0)])
def test_forms_of_x0(x0):
    result = minimize(lambda x: (x - 2) ** 2, x0)
    assert_solved(result, [2.0])
    assert result.x.dtype == np.float64


@pytest.mark.parametrize("wrap", [float, np.atleast_1d, np.atleast_2d, lambda value: [value]])
def test_forms_of_the_objective_value(wrap):
    result = minimize(lambda x: wrap((x[0] - 2) ** 2 + 1), [0.0])
    assert type(result.fun) is float
    assert result.fun == pytest.approx(1.0)


@pytest.mark.parametrize("args", [([1.0, 2.0],), [1.0, 2.0], np.array([1.0, 2.0])])
def test_args_reach_the_objective_but_not_the_constraints(args):
    result = minimize(
        lambda x, target: np.sum((x - target) ** 2),
        [0, 0],
        args,
        jac=lambda x, target: 2 * (x - target),
        hessp=lambda x, p, target: 2 * p,
        constraints=[
            {"type": "ineq", "fun": lambda x: 0.5 - x[0]},
            {
                "type": "EQ",
                "fun": lambda x, a, b: x[1] - a * b,
                "args": [2, 3],
                "jac": None,
                "hess": 0,
            },
        ],
    )
    assert_solved(result, [0.5, 6.0])


@pytest.mark.parametrize("jac", [None, False, "2-point", "3-point", "cs", "unknown", 1])
def test_differenced_gradients(solve, jac):
    assert_solved(solve(**hs71(0), jac=jac), HS71_X, atol=1e-5)


@pytest.mark.parametrize("shape", [(4,), (1, 4), (4, 1)])
def test_shapes_of_the_gradient(shape):
    keywords = hs71() | {"jac": lambda x: problems.hs71_gradient(x).reshape(shape).tolist()}
    assert_solved(minimize(**keywords), HS71_X)


def test_value_and_gradient_together_take_one_call_a_point(solve):
    both = Recorder(lambda x: (problems.hs71_objective(x), problems.hs71_gradient(x)))
    result = solve(**hs71(1) | {"fun": both, "jac": True})
    assert_solved(result, HS71_X)
    assert len({x.tobytes() for x in both.points}) == len(both.points) == result.nfev


@pytest.mark.parametrize("form", [np.ndarray.tolist, aslinearoperator, *SPARSE_FORMATS])
def test_forms_of_hessians(solve, form):
    keywords = hs71(hess=lambda x, v: form(problems.hs71_row_hessian(x, v)))
    keywords["hess"] = lambda x: form(problems.hs71_hessian(x))
    assert_solved(solve(**keywords), HS71_X)


def test_scalar_hessian():
    assert_solved(
        minimize(lambda x: (x - 2) ** 2, 0, jac=lambda x: 2 * (x - 2), hess=lambda x: 2), [2]
    )


@pytest.mark.parametrize("hess", ["2-point", "3-point", "cs", SR1(), BFGS(init_scale=2.0)])
def test_approximate_hessians(solve, hess):
    assert_solved(solve(**hs71(hess=hess) | {"hess": hess}), HS71_X)


def test_hessp_is_used_only_without_hess(solve):
    hessp = Recorder(lambda x, p: problems.hs71_hessian(x) @ p)
    assert_solved(solve(**hs71(), hessp=hessp), HS71_X)
    assert not hessp.points
    assert_solved(solve(**hs71() | {"hess": None}, hessp=hessp), HS71_X)
    assert hessp.points


def test_exact_and_approximate_hessians_mix(solve):
    hessian = Recorder(problems.hs71_hessian)
    assert_solved(solve(**hs71(1), hess=hessian), HS71_X)
    assert hessian.points
    result = solve(**hs71() | {"hess": None})
    assert_solved(result, HS71_X)
    assert result.constr_nhev[0] > 0 == result.nhev


def test_own_strategy_without_get_matrix_is_honoured(solve):
    steps = []

    class Diagonal(HessianUpdateStrategy):
        def initialize(self, n, approx_type):
            self.diagonal = np.ones(n)

        def update(self, delta_x, delta_grad):
            steps.append(delta_x)
            self.diagonal = np.full(len(delta_x), (delta_x @ delta_grad) / (delta_x @ delta_x))

        def dot(self, p):
            return self.diagonal * p

    result = solve(**nearest([3, 4]) | {"hess": Diagonal()}, bounds=[(None, 1), (None, None)])
    assert_solved(result, [1, 4])
    assert steps


@pytest.mark.parametrize(
    "bounds",
    [
        lambda: Bounds([-np.inf, 0], [1, np.inf]),
        lambda: Bounds([np.nan, 0], [1, np.nan]),
        lambda: [(None, 1), (0, None)],
        lambda: np.array([[-np.inf, 1], [0, np.inf]]),
        lambda: zip([-5, 0], [1, 5], strict=True),
        lambda: [(np.array([-5.0]), 1), (0, np.array([5]))],
        lambda: [(0, 1)],
        lambda: Bounds(0, 1),
    ],
)
def test_forms_of_bounds(bounds):
    assert_solved(minimize(**nearest([3, -3]), bounds=bounds()), [1, 0])


@pytest.mark.parametrize(
    "collect", [list, tuple, iter, lambda items: np.array(items, dtype=object)]
)
def test_collections_of_constraints(collect):
    items = [
        {"type": "ineq", "fun": lambda x: 1 - x[0]},
        LinearConstraint([0, 1, 0], 2, 2),
        ball(0, 14),
    ]
    assert_solved(minimize(**nearest([5, 5, 5]), constraints=collect(items)), [1, 2, 3])


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("form", [np.matrix, *SPARSE_FORMATS])
def test_forms_of_linear_constraints(form):
    rows = LinearConstraint(form(np.array([[1, 1], [1, -1]])), [2, -np.inf], [2, -1])
    assert_solved(minimize(**nearest([0, 0]), constraints=rows), [0.5, 1.5])


@pytest.mark.parametrize(
    "constraints", [None, [], {"type": "ineq", "fun": lambda x: []}, ball(-np.inf, np.inf)]
)
def test_constraints_that_constrain_nothing(solve, constraints):
    assert_solved(solve(**nearest([1, 2]), constraints=constraints), [1, 2])


def test_surplus_equalities(solve):
    rows = np.array([[1, 0], [0, 1], [1, 1], [2, -1], [1, 1]])
    constraints = [LinearConstraint(rows, rows @ [1, 2], rows @ [1, 2]), ball(5, 5)]
    assert_solved(solve(**nearest([7, 7]), constraints=constraints), [1, 2])


def test_fixed_variables_are_seen_at_their_values(solve):
    fun = Recorder(nearest([1, 2, 3])["fun"])
    result = solve(fun, [0, 0, 0], bounds=[(None, None), (5, 5), (None, 2)])
    assert_solved(result, [1, 5, 2])
    assert all(x[1] == 5 for x in fun.points)
    assert_array_equal(np.isnan(result.grad), [False, True, False])
    exact = solve(**nearest([1, 2, 3]), bounds=[(None, None), (5, 5), (None, 2)])
    assert_allclose(exact.v[0], [0, -6, 2], atol=1e-6)


def test_nothing_of_the_users_is_changed(solve):
    def scribbling(function):
        def wrapped(x, *rest):
            value = function(x, *rest)
            for array in (x, *rest):
                array[:] = np.nan
            return value

        return wrapped

    rows = NonlinearConstraint(
        scribbling(problems.hs71_rows), [25, 40], [np.inf, 40], scribbling(problems.hs71_jacobian)
    )
    bounds, strategy, options = Bounds(1, 5), SR1(), {"maxiter": 200}
    x0, before = (
        np.array([1, 5, 5, 1]),
        copy.deepcopy([vars(bounds), vars(strategy), vars(rows.hess)]),
    )
    fun, jac = scribbling(problems.hs71_objective), scribbling(problems.hs71_gradient)
    result = solve(
        fun, x0, jac=jac, hess=strategy, bounds=bounds, constraints=rows, options=options
    )
    assert_solved(result, HS71_X)
    np.testing.assert_equal([vars(bounds), vars(strategy), vars(rows.hess)], before)
    assert (x0.tolist(), rows.lb, options) == ([1, 5, 5, 1], [25, 40], {"maxiter": 200})


def test_a_reused_output_buffer_is_copied(solve):
    buffer = np.zeros(4)

    def gradient(x):
        buffer[:] = problems.hs71_gradient(x)
        return buffer

    assert_array_equal(solve(**hs71(1) | {"jac": gradient}).x, solve(**hs71(1)).x)


def test_the_users_exception_propagates(solve):
    def fun(x):
        if x[0] > 0.5:
            raise ZeroDivisionError("mine")
        return (x[0] - 2) ** 2

    with pytest.raises(ZeroDivisionError, match="mine"):
        solve(fun, [0.0])


def test_the_users_floating_point_settings_hold_in_their_functions():
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        minimize(lambda x: 1 / x[0], [0.0])
