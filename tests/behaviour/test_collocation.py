"""Optimal control by collocation, from the plain starts that people give, with no Hessian."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint

from scipy_ipm import minimize


def quickest_move(nodes, start):
    """A unit mass with a force of at most 1 goes from rest at 0 to rest at 1, in time 2.

    The variables are the positions, speeds and forces, and the time step. The constraints at
    the ends hold the position and the speed on their bounds, so that there is no interior.
    """
    difference = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(nodes - 1, nodes))
    mean, ends = abs(difference) / 2, sparse.eye_array(nodes).tocsr()[[0, -1]]

    def defects(x):
        position, speed, force = x[:-1].reshape(3, nodes)
        rates = (
            difference @ position / x[-1] - mean @ speed,
            difference @ speed / x[-1] - mean @ force,
        )
        return np.concatenate((*rates, ends @ position - [0, 1], ends @ speed))

    def jacobian(x):
        by_step = [
            (-(difference @ state) / x[-1] ** 2)[:, None] for state in x[:-1].reshape(3, nodes)
        ]
        blocks = [
            [difference / x[-1], -mean, None, by_step[0]],
            [None, difference / x[-1], -mean, by_step[1]],
            [ends, None, None, None],
            [None, ends, None, None],
        ]
        return sparse.block_array(blocks, format="csr")

    lower, upper = (np.repeat(side, nodes) for side in ([0.0, 0.0, -1.0], [1.0, 5.0, 1.0]))
    return {
        "fun": lambda x: x[-1],
        "jac": lambda x: np.append(np.zeros(3 * nodes), 1.0),
        "x0": np.full(3 * nodes + 1, start),
        "bounds": Bounds(np.append(lower, 0.0), np.append(upper, 1.0)),
        "constraints": NonlinearConstraint(defects, 0, 0, jac=jacobian),
    }


@pytest.mark.parametrize("start", [1e-2, 1e-10])
def test_a_free_time_step_with_limited_memory(start):
    result = minimize(**quickest_move(141, start))
    assert result.success
    assert 140 * result.fun == pytest.approx(2, abs=2e-4)  # The grid costs 1e-4.
    assert result.nit < 100


def test_multipliers_stay_moderate_where_constraints_hold_a_variable_on_its_bound():
    result = minimize(**quickest_move(141, 0.1))
    assert result.success
    assert np.abs(result.v[0]).max() < 1e6
