"""Every kind of result can be printed, and comes back whole from a pickle."""

import copy
import pickle
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import LinearConstraint, rosen, rosen_der

from scipy_ipm import (
    Solver,
    Status,
    check_derivatives,
    compat,
    covariance,
    curve_fit,
    intervals,
    least_squares,
    minimize,
    multistart,
    report,
    sensitivity,
)

BOWL = {"fun": lambda x: np.sum((x - 1) ** 2), "x0": [0.0, 0.0]}
BOXED = BOWL | {"bounds": [(-2, 2), (-2, 0.5)]}
MISFIT = {"fun": lambda x: x - 1, "x0": [0.0, 0.0]}
APART = [LinearConstraint([1, 0], 1), LinearConstraint([1, 0], ub=0)]


def stop(x):
    raise StopIteration


def state_of_a_callback():
    states = []
    minimize(**BOXED, callback=lambda intermediate_result: states.append(intermediate_result))
    return states[0]


def carried_by_ctrl_c(solver, **keywords):
    def interrupt(x):
        if x[0] > 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        solver(lambda x: np.cos(x[0]), [8.0], callback=interrupt, **keywords)
    return caught.value.result


def patched(name, **keywords):
    with compat.patch_scipy():
        return getattr(optimize, name)(*BOWL.values(), **keywords)


def solved(*values):
    """The solver, and its last result. The objective is defined for x < p."""
    solver = Solver(lambda x, p: -x[0] - np.log(p - x[0]) if x[0] < p else np.nan, [0.0], 1.0)
    return solver, [solver.solve(p) for p in values][-1]


BY_STATUS = {
    Status.LIMIT_REACHED: {"fun": rosen, "x0": [-1, 1], "options": {"maxiter": 2}},
    Status.CONVERGED: BOXED | {"jac": lambda x: 2 * (x - 1), "hess": lambda x: 2 * np.eye(2)},
    Status.PRECISION_REACHED: {"fun": lambda x: np.abs(x - 0.3).sum(), "x0": [1.0, 2.0]},
    Status.CALLBACK: BOXED | {"callback": stop},
    Status.INFEASIBLE: BOWL | {"constraints": APART},
    Status.STALLED: BOWL | {"jac": lambda x: 2 * (1 - x)},
    Status.NOT_FINITE: BOWL | {"fun": lambda x: np.nan},
    Status.UNBOUNDED: BOWL | {"fun": np.sum},
}
RESULTS = {
    **{status.name: lambda call=call: minimize(**call) for status, call in BY_STATUS.items()},
    **{
        f"compat {name}": lambda name=name: compat.minimize(**BOXED, method=name)
        for name in ("SLSQP", "L-BFGS-B", "trust-constr")
    },
    "compat BFGS": lambda: compat.minimize(**BOWL, options={"return_all": True}),
    "compat with no start": lambda: compat.minimize(rosen, [np.nan, 0]),
    "fmin_slsqp": lambda: patched("fmin_slsqp", iprint=0, full_output=True),
    "fmin_l_bfgs_b": lambda: patched("fmin_l_bfgs_b", approx_grad=True),
    "sparse": lambda: minimize(**BOWL, constraints=LinearConstraint(sparse.eye_array(2), 2)),
    "no time": lambda: minimize(**BOXED, options={"max_time": 1e-9}),
    "state": state_of_a_callback,
    "interrupted": lambda: carried_by_ctrl_c(minimize),
    "multistart": lambda: multistart(**BOXED, starts=2, rng=0),
    "multistart with a failure": lambda: multistart(
        lambda x: x[0] ** 2 if x[0] < 5 else np.nan, [1.0], starts=[1, 9]
    ),
    "multistart with no success": lambda: multistart(**BOWL, constraints=APART, starts=2, rng=0),
    "multistart interrupted": lambda: carried_by_ctrl_c(multistart, starts=[3, 8]),
    "Solver, warm": lambda: solved(10, 11)[1],
    "Solver, cold after a failed warm start": lambda: solved(10, 3)[1],
    "Solver, failed from both starts": lambda: solved(10, -1)[1],
    "Solver's sensitivity": lambda: solved(10)[0].sensitivity(),
    "a batch": lambda: Solver(lambda x, p: (x[0] - p) ** 2, [0], 1).solve_many([1, np.nan]),
    "a batch of fits": lambda: curve_fit(
        lambda x, a: a * x, [1, 2], [[2, 5]], axis=1, full_output=True
    )[2]["result"],
    "report": lambda: report(minimize(**BOXED)),
    "check": lambda: check_derivatives(rosen, [0.5, 2], jac=rosen_der),
    "failed check": lambda: check_derivatives(rosen, [0.5, 2], jac=lambda x: x),
    "fit": lambda: least_squares(**MISFIT, bounds=(-2, 0.5), loss="huber"),
    "sparse fit": lambda: least_squares(**MISFIT, jac_sparsity=np.eye(2)),
    "infeasible fit": lambda: least_squares(**MISFIT, constraints=APART),
    "fit with no step": lambda: least_squares(**MISFIT, max_nfev=1),
    "fit with no time": lambda: least_squares(**MISFIT, options={"max_time": 1e-9}),
    "report of a fit": lambda: report(least_squares(**MISFIT)),
    "curve_fit": lambda: curve_fit(lambda x, a: a * x, [1, 2], [2, 5], full_output=True),
    "intervals": lambda: intervals(minimize(**BOWL), **BOWL),
    "covariance": lambda: covariance(minimize(**BOWL), **BOWL),
    "sensitivity": lambda: sensitivity(
        minimize(**BOWL), lambda p: BOWL | {"fun": lambda x: np.sum((x - p) ** 2)}, [1.0]
    ),
}


def test_every_status_has_its_case():
    assert {minimize(**call).solver_status for call in BY_STATUS.values()} == set(Status)


@pytest.mark.parametrize("status", BY_STATUS)
def test_no_convention_reads_a_failure_as_a_success(status):
    result = minimize(**BY_STATUS[status])
    assert isinstance(result.status, Status) and result.solver_status is status
    assert result.status == 0 if result.success else result.status > 2
    assert np.array_equal(result.jac, result.grad, equal_nan=True)
    theirs = compat.minimize(**BY_STATUS[status], method="trust-constr")
    assert (theirs.status in (1, 2), theirs.status == 0) == (result.success, result.status == 9)
    assert isinstance(theirs.jac, list)


def shown(result):
    return str(result), repr(result)


@pytest.mark.parametrize("name", RESULTS)
def test_it_prints_the_same_after_a_pickle_or_a_copy(name):
    result = RESULTS[name]()
    assert " object at 0x" not in repr(result)
    if isinstance(result, optimize.OptimizeResult):
        assert len(repr(result).splitlines()) <= 20
    for restored in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert type(restored) is type(result)
        assert shown(restored) == shown(result)


def test_a_search_shows_its_minima_and_failures():
    text = repr(RESULTS["multistart with a failure"]())
    assert "hits: 1" in text
    assert "failures: {'NOT_FINITE': 1}" in text


def test_a_result_is_a_table_in_a_notebook():
    result = minimize(**BOXED)
    result.message = "a < b"
    rows = {row[0].text: row[1].text for row in ElementTree.fromstring(result._repr_html_())}
    assert (rows["message"], rows["x"], rows["status"]) == ("a < b", "[1 0.5]", "0 (CONVERGED)")
