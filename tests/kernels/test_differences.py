from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from problems import Recorder
from scipy_ipm._differences.box import Box
from scipy_ipm._differences.calibration import Calibration
from scipy_ipm._differences.colouring import colour_columns
from scipy_ipm._differences.differences import Differences
from scipy_ipm._differences.noise import measure_roughness
from scipy_ipm._linalg.matrices import from_scipy, to_dense

SEEDS = st.integers(0, 2**32 - 1)
N = 8
ACCURACY = {"2-point": 1e-5, "3-point": 1e-7, "cs": 1e-14}


def links(x):
    return np.sin(x[:-1]) * np.exp(x[1:])


def links_jacobian(x):
    diagonals = [np.cos(x[:-1]) * np.exp(x[1:]), links(x)]
    return sparse.diags_array(diagonals, offsets=[0, 1], shape=(N - 1, N))


def first_calibration(box):
    return Calibration(box.guess, np.zeros(1))


def touching_box(rng, x):
    """Each variable is free, or exactly at one of its bounds."""
    side = rng.integers(3, size=N)
    return Box.around(x, np.where(side == 1, x, -np.inf), np.where(side == 2, x, np.inf))


@pytest.mark.parametrize("scheme", ACCURACY)
@given(seed=SEEDS, is_coloured=st.booleans())
def test_jacobian_to_the_order_of_the_scheme_inside_the_box(scheme, seed, is_coloured):
    rng = np.random.default_rng(seed)
    x, function = rng.uniform(0.2, 1, N), Recorder(links)
    box, exact = touching_box(rng, x), links_jacobian(x)
    differences = Differences(scheme, box, from_scipy(exact).pattern if is_coloured else None)
    jacobian = differences.estimate(partial(map, function), x, links(x), first_calibration(box))[0]
    assert_allclose(to_dense(jacobian), exact.toarray(), atol=ACCURACY[scheme])
    points = np.real(function.points)
    assert_array_equal(points, box.clip(points))
    assert len(points) == (2 if is_coloured else N) * (2 if scheme == "3-point" else 1)


@pytest.mark.parametrize("scheme", ACCURACY)
@given(seed=SEEDS)
def test_directional_derivative_inside_the_box(scheme, seed):
    rng = np.random.default_rng(seed)
    x, direction, function = rng.uniform(0.2, 1, N), rng.normal(size=N), Recorder(links)
    box = touching_box(rng, x)
    slope = Differences(scheme, box).along(
        partial(map, function), x, links(x), first_calibration(box), direction
    )
    assert_allclose(slope, links_jacobian(x) @ direction, atol=1e-4)
    assert_array_equal(np.real(function.points), box.clip(np.real(function.points)))


@given(SEEDS)
def test_no_row_has_two_columns_of_one_colour(seed):
    marks = np.random.default_rng(seed).random((30, 40)) < 0.1
    colours = colour_columns(from_scipy(sparse.csr_array(marks)).pattern)
    assert (marks @ np.eye(40)[colours]).max() == 1
    assert colours.max() <= (marks.T @ marks).sum(axis=1).max()  # The greedy bound.


@pytest.mark.parametrize("level", [1e-10, 1e-6, 1e-3])
def test_measures_the_noise_level(level):
    rng, x = np.random.default_rng(0), np.full(N, 0.5)

    def noisy(point):
        return links(point) + level * rng.normal(size=N - 1)

    box = Box.around(x, np.zeros(N), np.ones(N))
    measured = measure_roughness(partial(map, noisy), x, noisy(x), x, box, None)
    assert level / 2 < np.median(measured.noise) < 2 * level


@pytest.mark.parametrize("jump", [0.0, 0.2])
def test_jumps_count_as_noise_and_several_kinks_do_not(jump):
    edges = np.linspace(0.9, 1.1, 12)

    def rough(x):
        signs = (-1.0) ** np.arange(len(edges))
        return np.array([signs @ (np.abs(x[0] - edges) + jump * (x[0] > edges))])

    x = np.ones(1)
    box = Box.around(x, np.full(1, -np.inf), np.full(1, np.inf))
    (noise,) = measure_roughness(partial(map, rough), x, rough(x), x, box, None).noise
    assert jump / 10 <= noise <= 2 * jump + 1e-12


def test_an_exact_value_does_not_shorten_the_step_that_a_noisy_one_shares():
    rng, x = np.random.default_rng(0), np.ones(1)

    def both(x):
        return np.array([x[0] ** 2, 3 * x[0] + 1e-4 * rng.uniform(-1, 1)])

    box = Box.around(x, np.full(1, -np.inf), np.full(1, np.inf))
    noisy = first_calibration(box)._replace(relative_noise=1e-4 / 3, order=2)
    slopes, _, _, curvature = Differences("2-point", box).estimate(
        partial(map, both), x, both(x), noisy
    )
    longest = noisy.longest_steps(
        x, np.full(1, np.inf), both(x), np.array([0.0, 1e-4]), np.abs(slopes), curvature
    )
    finer = noisy._replace(longest=longest)
    slopes = Differences("2-point", box).estimate(partial(map, both), x, both(x), finer).jacobian
    assert slopes[:, 0] == pytest.approx([2, 3], abs=0.02)


@pytest.mark.parametrize("scheme", ACCURACY)
def test_a_derivative_is_the_same_every_time(scheme):
    x = np.full(N, 7.0)
    box = Box.around(x, np.full(N, -np.inf), np.full(N, np.inf))
    differences, values = Differences(scheme, box), partial(map, lambda x: links(40 * x))
    first, *later = (
        differences.estimate(values, x, links(40 * x), first_calibration(box)) for _ in range(3)
    )
    for estimate in later:
        assert_array_equal(estimate.jacobian, first.jacobian)


@given(SEEDS, st.integers(0, 3))
def test_dense_rows_of_a_hessian_cost_one_gradient_each(seed, dense):
    rng, n = np.random.default_rng(seed), 60
    matrix = np.diag(rng.normal(size=n)) + np.diag(rng.normal(size=n - 1), 1)
    matrix[rng.choice(n, dense, replace=False)] = rng.normal(size=(dense, n))
    matrix, x = matrix + matrix.T, np.ones(n)
    box, gradient = Box.around(x, np.zeros(n), np.full(n, 2.0)), Recorder(matrix.dot)
    pattern = from_scipy(sparse.csr_array(matrix)).pattern
    differences = Differences("2-point", box, pattern, is_symmetric=True)
    found = differences.estimate(partial(map, gradient), x, matrix @ x, first_calibration(box))
    assert_allclose(to_dense(found.jacobian), matrix, atol=1e-5)
    assert len(gradient.points) <= 3 + dense
