"""The block BFGS update, and the pairs that it keeps."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from scipy_ipm._curvature.conjugate_pairs import ConjugatePairs
from scipy_ipm._curvature.quasi_newton import DenseBFGS

SEEDS = st.integers(0, 2**32 - 1)


def hessian(rng, n):
    turn = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return turn * np.logspace(0, 3, n) @ turn.T


@given(SEEDS, st.integers(1, 6))
def test_any_n_independent_steps_give_a_quadratics_hessian(seed, n):
    rng, bfgs = np.random.default_rng(seed), DenseBFGS(n)
    exact = hessian(rng, n)
    for step in np.linalg.qr(rng.normal(size=(n, n)))[0]:
        bfgs.update(step, exact @ step)
    assert_allclose(bfgs.matrix, exact, atol=1e-6)
    assert_allclose(bfgs.pairs.steps @ bfgs.pairs.changes.T, np.eye(n), atol=1e-8)


@given(SEEDS)
def test_the_newest_secant_equation_holds_whatever_came_before(seed):
    rng, bfgs = np.random.default_rng(seed), DenseBFGS(4)
    for step, change in rng.normal(size=(6, 2, 4)):
        bfgs.update(step, change)
        assert np.linalg.eigvalsh(bfgs.matrix)[0] > 0
    step = rng.normal(size=4)
    change = 2 * bfgs.matrix @ step
    bfgs.update(step, change)
    assert_allclose(bfgs.matrix @ step, change, atol=1e-6 * np.abs(change).max())


def test_a_pair_that_no_quadratic_explains_with_the_newest_is_forgotten():
    first = ConjugatePairs.of(np.array([1.0, 0.0]), np.array([1.0, 0.0]))
    agreeing = first.after(np.array([0.0, 1.0]), np.array([0.0, 4.0]))
    other = first.after(np.array([0.0, 1.0]), np.array([1.0, 4.0]))
    assert (len(agreeing.steps), agreeing.is_confirmed) == (2, True)
    assert (len(other.steps), other.is_confirmed) == (1, False)


def test_a_step_along_a_known_one_replaces_that_one_alone():
    pairs = ConjugatePairs(np.eye(3), np.eye(3), np.zeros((3, 3)), True)
    step = np.array([0.5, 0.0, 0.0])
    after = pairs.after(step, step)
    assert_allclose(after.changes.T @ after.changes, np.eye(3), atol=1e-12)


def test_only_nearby_and_confirmed_pairs_count_as_measured():
    alone = ConjugatePairs.of(np.array([5.0, 0.0]), np.array([5.0, 0.0]))
    both = alone.after(np.array([0.0, 0.1]), np.array([0.0, 0.1]))
    assert len(alone.within(np.full(2, 10.0))) == 0
    assert len(both.within(np.full(2, 10.0))) == 2
    assert_allclose(both.within(np.ones(2)), [[0, 1]])


def test_a_resumed_matrix_is_no_guess_and_does_not_shrink():
    bfgs = DenseBFGS(2)
    bfgs.resume(np.diag([4.0, 9.0]), np.zeros((0, 2)))
    bfgs.update(np.array([1.0, 0.0]), np.array([2.0, 0.0]))
    assert_allclose(bfgs.matrix, np.diag([2.0, 9.0]))
