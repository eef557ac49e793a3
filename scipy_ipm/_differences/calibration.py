"""What a run knows of its functions' scales and noise, and the difference steps that follow."""

from typing import NamedTuple

import numpy as np

from .._numbers import EPS, Array
from .box import TypicalScales

LARGEST_RELATIVE_NOISE = 1e-4  # Central steps are then a twentieth of the typical scales.
# Relative, and assumed until it is measured. A linear solve leaves as much.
SIMULATION_NOISE = 2.5e-15
RESOLVED = 100.0  # Units in the last place of x, below which no step goes.
SHORTEST_STEP = 1e-10  # Of the typical scale.
EXTRAPOLATED = 4.0  # Times the central step, once its truncation is cancelled.
BEND_WIDTH = 10.0  # Times the distance over which curvature doubles a value.


class Calibration(NamedTuple):
    """It never changes, so a derivative at a point is always the same. The controller replaces it.

    All is in the user's units.
    """

    scales: TypicalScales
    noise: Array
    """The noise measured in the objective and then each constraint is zero until a diagnosis."""
    is_noisy: bool = False
    """Whether some noise is well above the rounding of double precision."""
    relative_noise: float = EPS
    """The largest error of a differenced value, over its change across the typical scales."""
    variation: float = np.inf
    """The objective's change across the typical scales is infinite until it has been measured."""
    order: int = 1
    """The least for the truncation error: 1 is forward, 2 central and 4 extrapolated."""
    longest: Array | float = np.inf
    """For each variable, the longest central step that its curvature allows."""

    def steps(self, x: Array, order: int) -> Array:
        """Choose the steps that balance noise against truncation, for differences of this order."""
        scales, size = self.scales.at(x), np.abs(x)
        # Far from zero, rounding x is itself noise.
        noise = np.maximum(min(self.relative_noise, EPS) * size / scales, self.relative_noise)
        steps = np.minimum(noise, LARGEST_RELATIVE_NOISE) ** (1 / (order + 1)) * scales
        if order > 1:
            steps = np.minimum(steps, self.longest * (EXTRAPOLATED if order > 2 else 1.0))
        return np.maximum(steps, RESOLVED * EPS * size)

    def longest_steps(
        self, x: Array, room: Array, values: Array, errors: Array, slopes: Array, curvature: Array
    ) -> Array:
        """Bound the central steps by the measured curvature, after Gill et al. (1983).

        `slopes` and `curvature` are magnitudes, with a row for each value. `room` is the distance
        to the nearer bound, where a function may be singular.
        """
        scales = self.scales.at(x)
        variation = np.fmax.reduce(slopes * scales, axis=1, keepdims=True)
        # The values share each step, so an exact one must not shorten it for a noisy one.
        noise = np.maximum(errors[:, None], self.relative_noise * variation)
        doubling = np.sqrt((np.abs(values)[:, None] + variation) / curvature)
        width = np.fmin(doubling, np.fmax(room, slopes / curvature))
        third_derivative = curvature / np.fmin(scales, BEND_WIDTH * width)
        steps = np.fmin.reduce(np.cbrt(3 * noise / third_derivative), axis=0, initial=np.inf)
        return np.maximum(steps, SHORTEST_STEP * self.scales.modest(x))
