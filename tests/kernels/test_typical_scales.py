"""The rule for typical scales, on separable functions whose slopes and curvatures are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from scipy_ipm._scaling.typical import Slopes, shortened, typical_scales, variable_factors

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # A solve silences NumPy.


def scales_for(x0, gradient, curvature=0.0, value=1.0, rows=(), violation=(), **more):
    """With the variables that were probed. `rows` are the gradients of linear constraints."""
    x0, gradient, curvature = np.broadcast_arrays(np.array(x0, float), gradient, curvature)
    jacobian, violation = np.reshape(rows, (len(rows), len(x0))) * 1.0, np.array(violation, float)
    slopes = Slopes(value, gradient * 1.0, np.zeros(len(x0)), jacobian, violation, violation)
    bounds = np.broadcast_arrays(*more.get("bounds", (-np.inf, np.inf)), x0)[:2]
    probed = []

    def respond(j, guess):
        probed.append(j)
        return np.append(jacobian[:, j], gradient[j]), np.append(0 * violation, curvature[j])

    guess = np.where(x0, np.abs(x0), 1.0)
    is_sharp = more.get("is_sharp", False)
    return typical_scales(guess, x0 == 0, tuple(bounds), slopes, respond, is_sharp), probed


def test_an_ordinary_start_is_its_own_scale_and_costs_nothing():
    scales, probed = scales_for([2.0, -0.5, 0.0], [1.0, 3.0, 2.0], rows=[[1, 1, 1]], violation=[1])
    assert_array_equal(scales, [2.0, 0.5, 1.0])
    assert probed == []


def test_a_small_start_that_matters_is_believed():
    scales, probed = scales_for([1e-9, 2.0], [1e9, 1.0])
    assert_array_equal(scales, [1e-9, 2.0])
    assert probed == []


@pytest.mark.parametrize("tiny", [1e-12, 1e-7, 1e-4])
def test_a_start_beside_a_bound_says_nothing(tiny):
    scales, probed = scales_for([tiny, 0.5], 1.0, rows=[[1, 1]], violation=[0], bounds=(0, 2))
    assert_array_equal(scales, [1.0, 0.5])
    assert probed == [0]


def test_curvature_keeps_a_stationary_small_start_short():
    assert_allclose(scales_for([1e-9, 1.0], [0.0, 1.0], [1e16, 1.0])[0], [1e-8, 1.0])


def test_a_far_zero_is_cut_to_the_width_of_the_feature():
    scales, _ = scales_for([2.46e6], 0.0, curvature=1e4, is_sharp=True)
    assert_allclose(scales, [0.01])


@given(st.lists(st.floats(3, 9) | st.floats(-9, -4), min_size=2, max_size=4))
def test_a_start_of_zero_takes_its_scale_from_the_functions(decades):
    units = 10.0 ** np.array(decades)
    scales, _ = scales_for(0 * units, 2 / units, 2 / units**2, value=len(units))
    assert np.abs(np.log10(scales / units)).max() < 1


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_large_total_sets_the_scale(start):
    scales, _ = scales_for([start] * 2, 0.0, value=0.0, rows=[[1, 1]], violation=[1e9])
    assert_allclose(np.log10(scales), 9, atol=1)


def test_in_mid_run_only_curvature_shortens_a_scale():
    slopes = Slopes(4.0, np.zeros(2), np.zeros(2), np.zeros((0, 2)), np.zeros(0), np.zeros(0))
    curvatures = np.array([[1.0], [0.0]])
    scales = shortened(np.full(2, 1e6), slopes, lambda j, guess: (np.zeros(1), curvatures[j]))
    assert_array_equal(scales, [2.0, 1e6])


def test_alike_scales_share_a_power_of_two():
    assert_array_equal(variable_factors(np.array([0.2, 3.0, 9.0])), 1.0)
    assert_array_equal(variable_factors(np.array([700.0, 1e3, 3e3])), 1024.0)
    assert_array_equal(variable_factors(np.array([1e-3, 1.0, 1e3])), [2.0**-10, 1.0, 2.0**10])


def test_a_product_with_a_variable_just_off_its_bound_sets_no_scale():
    """A boat's heading follows its rudder times its speed, which starts at 1e-10."""
    rows = [[1, 1e-10 / 30, 0], [0, 0, 1]]
    scales, _ = scales_for([0, 2, 0], 0.0, value=0.0, rows=rows, violation=[0, 1e6])
    assert_allclose(scales, [1, 2, 1e6], rtol=0.5)
