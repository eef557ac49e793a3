"""The patched `fmin_slsqp` and `fmin_l_bfgs_b` take their arguments as the installed SciPy does."""

import inspect

import pytest
from scipy import optimize

from scipy_ipm.compat import patch_scipy


@pytest.mark.parametrize("name", ["fmin_slsqp", "fmin_l_bfgs_b"])
def test_the_order_is_scipys(name):
    theirs = list(inspect.signature(getattr(optimize, name)).parameters)
    with patch_scipy():
        ours = list(inspect.signature(getattr(optimize, name)).parameters)
    assert ours[: len(theirs)] == theirs


def test_late_arguments_can_be_given_by_position():
    seen = []
    call = inspect.signature(optimize.fmin_l_bfgs_b).bind(
        optimize.rosen, [-1.2, 1], optimize.rosen_der, maxiter=2, callback=seen.append
    )
    call.apply_defaults()
    with patch_scipy():
        details = optimize.fmin_l_bfgs_b(*call.args)[2]
    assert (details["nit"], details["warnflag"], len(seen)) == (2, 1, 2)


def test_arguments_that_scipy_dropped_are_still_taken_by_keyword():
    with patch_scipy():
        x = optimize.fmin_l_bfgs_b(lambda x: (x @ x, 2 * x), [1.0], iprint=-1, disp=0)[0]
    assert x == pytest.approx([0], abs=1e-5)
