from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from problems import assert_solved, ball, hs71, planted
from scipy_ipm import minimize
from scipy_ipm._methods.ipm_tr import BOX, box_step


@pytest.mark.parametrize("keywords", [hs71(), *(planted(seed).keywords for seed in range(5))])
def test_superlinear_finish_with_one_factorisation_for_each_mu(keywords):
    states = []
    minimize(**keywords, method="ipm-tr", callback=lambda x, state: states.append(state))
    errors = [max(s.optimality, s.constr_violation, s.complementarity) for s in states]
    last = next(k for k, error in enumerate(errors) if error < 1e-7)
    finish = states[last - 2 : last + 1]
    for before, after in pairwise(errors[last - 2 : last + 1]):
        assert after < max(min(before, 0.1) ** 1.3, 2 * states[-1].barrier_parameter)
    assert np.diff([state.nfact for state in finish]).tolist() == [1, 1]
    assert np.all(np.diff([state.barrier_parameter for state in finish]) < 0)


def test_full_steps_on_the_maratos_example():
    """From the circle, the Newton step raises both the objective and the violation."""
    angle, path = 0.3, []
    x0 = np.array([np.cos(angle), np.sin(angle)])
    result = minimize(
        lambda x: 2 * (x @ x - 1) - x[0],
        x0,
        jac=lambda x: 4 * x - [1, 0],
        hess=lambda x: 4 * np.eye(2),
        constraints=ball(1, 1),
        method="ipm-tr",
        callback=path.append,
    )
    assert_solved(result, [1, 0], atol=1e-8)
    assert result.nit <= 4
    # A full step meets the linearised row, and a correction of it does so to second order.
    for before, after in zip([x0, *path], path, strict=False):
        step = after - before
        assert abs(before @ before - 1 + 2 * before @ step) <= 1.1 * step @ step + 1e-12
    assert np.linalg.norm(path[0] - x0) >= 0.95 * angle
    assert np.linalg.norm(path[0] - [1, 0]) <= angle**2


@given(st.integers(0, 2**32 - 1))
def test_dual_step_is_the_longest_that_stays_in_the_box(seed):
    rng, mu = np.random.default_rng(seed), 0.01
    distance = 10 ** rng.uniform(-4, 2, 5)
    z = mu / distance * BOX ** rng.uniform(-1, 1, 5)
    dz, alpha = box_step(z, z * rng.normal(size=5), distance, mu)
    furthest = np.abs(np.log(distance * (z + alpha * dz) / mu)).max()
    assert furthest == pytest.approx(np.log(BOX)) or (alpha == 1 and furthest < np.log(BOX))
