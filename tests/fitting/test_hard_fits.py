"""Fits from rough guesses, whose bounds, plateaus or far zeros could lead them astray."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from scipy_ipm import least_squares

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def wiggle(size):
    return np.sin(37.0 * np.arange(size) ** 2)


def bell(t, height, centre, width):
    return height * np.exp(-(((t - centre) / width) ** 2) / 2)


def test_positive_bounds_do_not_lead_the_first_step_uphill():
    t = np.linspace(0, 200, 300)

    def lines(p):
        return sum(bell(t, *line) for line in np.reshape(p, (3, 3)))

    truth = [90, 40, 2, 40, 110, 2, 70, 170, 2]
    data = lines(truth) + 0.3 * wiggle(300)
    start = [50, 41, 3, 50, 109, 3, 50, 171.5, 3]
    result = least_squares(lambda p: lines(p) - data, start, bounds=(0, np.inf))
    assert result.history["fun"][1] < result.history["fun"][0]
    assert_allclose(result.x, truth, rtol=0.02)


def test_a_decay_that_is_over_before_the_data_begin_is_found():
    t = np.linspace(60, 160, 40)
    data = 300 * np.exp(-0.04 * t) + 2 + 0.05 * wiggle(40)
    result = least_squares(lambda p: p[0] * np.exp(-p[1] * t) + p[2] - data, [1, 1, 1])
    assert_allclose(result.x, [300, 0.04, 2], rtol=0.05)


def test_a_peak_that_starts_outside_the_data_is_found():
    t = np.linspace(20, 40, 50)
    data = bell(t, 7, 31, 2) + 1 + 0.05 * wiggle(50)
    result = least_squares(lambda p: bell(t, *p[:3]) + p[3] - data, [1, 3, 1, 1])
    assert_allclose(np.abs(result.x), [7, 31, 2, 1], rtol=0.05)


def test_an_optimum_at_infinity_is_no_stall():
    t = np.linspace(0, 1, 20)
    data = 1 + 2 * t + 0.05 * t**2 + 0.1 * wiggle(20)
    result = least_squares(
        lambda p: p[0] * np.log1p(p[1] * t) + p[2] - data, [3, 1, 0], bounds=(0, np.inf)
    )
    assert result.success
    assert 2 * result.cost <= 1.01 * np.polyfit(t, data, 1, full=True)[1][0]


@pytest.mark.parametrize("width", [1e-8, 1e-9])
def test_a_narrow_peak_far_from_zero_is_not_taken_for_noise(width):
    centre = 1.7e9
    width *= centre
    t = centre + width * np.linspace(-5, 5, 80)
    data = bell(t, 4, centre, width) + 0.05 * wiggle(80)
    result = least_squares(lambda p: bell(t, *p) - data, [3, centre + width / 2, 1.4 * width])
    assert result.success
    assert_allclose((result.x - [0, centre, 0]) / [4, width, width], [1, 0, 1], atol=0.02)


def test_a_fit_through_an_adaptive_integrator_stays_near_its_answer():
    t, truth, seen = np.linspace(0, 25, 40), np.array([0.3, 2.0, 1.5]), []

    def swing(p):
        seen.append(p)

        def rates(_, z):
            return [z[1], -p[0] * z[1] - p[1] * np.sin(z[0])]

        return solve_ivp(rates, (0, 25), [p[2], 0], t_eval=t).y[0]

    data = swing(truth) + 0.05 * wiggle(40)
    result = least_squares(lambda p: swing(p) - data, 1.03 * truth)
    assert result.success
    assert_allclose(result.x, truth, rtol=0.1)
    assert np.abs(np.array(seen) / truth - 1).max() < 0.5
