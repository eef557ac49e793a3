"""What the functions show at one point: their slopes, and the curvature that probes find."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._differences.box import probe_step
from .._differences.calibration import Calibration
from .._linalg.matrices import (
    entries,
    is_finite,
    magnitudes,
    row_sizes,
    scale_columns,
    scale_rows,
    with_entries,
)
from .._numbers import ROUNDING_MARGIN, Array, largest
from .._problem.layout import Layout
from .._problem.model import Model, Sample
from .tiny import TINY
from .typical import INSIGNIFICANT, Slopes

PROBE = 1e-4  # The step that shows the curvature, relative to the scales.
NOISY_PROBE = 1e-2
VERY_LONG, LONG_PROBE = 1e4, 1e-6  # Such a scale may be far beyond any feature.
SHARP = 100.0  # Curvature, over what the slopes and the level suggest.
FIRST_PROBES = (1e-7, 1e-5, 0.5)  # Of a guess: for a start of zero, a long one and a short one.
ARTEFACT = 10.0  # Times such a move, relative to its scale: the share of a function that it feigns.
REFUTED = 1e4  # The change that a slope predicts, over the one that is found.
PROBE_GROWTH = (
    1e3  # From one probe of a variable to the next, and from an error to a visible change.
)


class Probe(NamedTuple):
    """What one step in no special direction showed."""

    scales: Array
    curvature: Array
    """This is the curvature of the objective and each user's constraint, over those scales."""
    is_sharp: bool = False
    """Some function bends far more over those scales than its slopes and its level suggest."""
    has_sound_slopes: bool = True
    """Slopes are unsound if they were differenced, and failed to predict the probe."""


@dataclass(frozen=True)
class Survey:
    """The sample is differentiated. All is in the user's units."""

    model: Model
    layout: Layout
    sample: Sample
    calibration: Calibration

    def slopes(self) -> Slopes:
        layout, sample, objective = self.layout, self.sample, self.model.objective
        constr, (lower, upper) = sample.constr[layout.constraints], layout.constr_bounds
        room, curvature = np.minimum(constr - lower, upper - constr), np.zeros(layout.n)
        if callable(objective.hessian):
            if not objective.keeps_hessian_at(sample.x):
                self.model.return_to(sample)
            hessian = objective.given_hessian(sample.x, np.ones(1), keep=True).matrix
            if hessian is not None:
                curvature = np.abs(layout.free_part(hessian.diagonal()))
                curvature[~(curvature < np.inf)] = 0.0
        gradient = np.abs(layout.free_part(sample.gradient))
        jacobian = magnitudes(layout.stack(sample.jacobians))
        # A level that is due only to a tiny start, or to its move off the bounds, is zero.
        moves = layout.free_part(np.abs(sample.x - self.model.box.start))
        moves = 2 * moves * (moves < TINY * layout.free_part(self.model.box.guess.least))
        value = abs(sample.fun) * (abs(sample.fun) > gradient.dot(moves))
        to_bound = np.abs(room) * (np.abs(room) > jacobian @ moves)
        if largest(moves):  # So is a slope, as that of a product with such a variable.
            guess = np.maximum(layout.free_part(self.model.box.guess.least), 1.0)
            share, terms = ARTEFACT * largest(moves / guess), scale_columns(jacobian, guess)
            terms = scale_rows(terms, 1 / (share * np.maximum(row_sizes(terms), to_bound)))
            jacobian = with_entries(jacobian, entries(jacobian) * (entries(terms) > 1))
            size = max(largest(gradient * guess), largest(curvature * guess**2), value)
            gradient = gradient * (gradient * guess > share * size)
        if sample.estimates:  # What is lost in its error tells nothing.
            errors = ROUNDING_MARGIN * self._errors()
            steps = layout.free_part(sample.estimates[0].steps)
            gradient, value = gradient * (gradient * steps > errors[-1]), max(value - errors[-1], 0)
            changes = scale_rows(scale_columns(jacobian, steps), 1 / errors[:-1])
            jacobian = with_entries(jacobian, entries(jacobian) * (entries(changes) > 1))
            to_bound *= to_bound > errors[:-1]
        return Slopes(value, gradient, curvature, jacobian, to_bound, to_bound * (room < 0))

    def _errors(self) -> Array:
        """Return the error of each of our constraints, and then of the objective."""
        errors = self.model.rounding(self.sample) + self.calibration.noise
        return errors[np.append(self.layout.constraints + 1, 0)]

    def probe(self, scales: Array) -> Probe:
        model, sample, free = self.model, self.sample, self.layout.free
        share = LONG_PROBE if largest(scales) > VERY_LONG else PROBE
        share = NOISY_PROBE if self.calibration.is_noisy else share
        radius = np.zeros(len(sample.x))
        radius[free] = share * scales
        if model.has_given_steps:  # A step that the user gave tells of noise.
            radius[free] = np.maximum(radius, 4 * sample.estimates[0].steps)[free]
        step = probe_step(sample.x, radius, model.box, model.interior)
        if step is None or not largest(step):
            return Probe(scales, np.zeros(1 + len(sample.constr)))
        whole, is_sound = model.miss(sample, step), True
        terms = model.linear_change(sample, step, cancels=False)
        is_differenced = model.stencils and not model.has_given_steps
        if is_differenced and np.count_nonzero(np.abs(whole) > INSIGNIFICANT * terms):
            # Curvature gives a quarter of the miss at half the step, and a wrong slope a half.
            of_slope = np.abs(4 * model.miss(sample, step / 2) - whole)
            is_sound = not (of_slope > INSIGNIFICANT * (terms + 50 * np.abs(whole))).any()
        relative = step[free] / scales
        curvature = np.abs(whole) * (2 / relative.dot(relative))
        room = np.minimum(sample.constr - model.constr_lower, model.constr_upper - sample.constr)
        levels = np.abs(np.concatenate(([sample.fun / 10], room)))
        is_sharp = not (curvature <= SHARP * (terms / share + levels)).all()
        return Probe(scales, np.where(curvature < np.inf, curvature, 0.0), is_sharp, is_sound)

    def respond(self, j: int, guess: float) -> tuple[Array, Array]:
        """Measure each function's slope and curvature in one variable, by ever longer steps."""
        model, sample, column = self.model, self.sample, self.layout.free[j]
        order, unit = np.append(self.layout.constraints + 1, 0), np.zeros(len(sample.x))
        unit[column] = 1.0
        values, errors = sample.values()[order], self._errors()
        slope, bend = model.linear_change(sample, unit)[order], np.zeros(len(values))
        shorter = max((estimate.steps[column] for estimate in sample.estimates), default=np.inf)
        nearby = shorter if sample.estimates else 0.0
        is_zero = abs(sample.x[column]) < INSIGNIFICANT * guess
        size = guess * FIRST_PROBES[0 if is_zero else 1 if guess > 1 else 2]
        while True:
            step = 0.999 * model.box.fitted(sample.x, size * unit)
            if (there := model.probe(sample.x + step)) is None or not is_finite(there.values()):
                break
            change, taken = there.values()[order] - values, step[column]
            turn = np.abs(change - slope * taken)
            # A slope that a far longer step does not bear out was made of noise.
            is_noise = turn > REFUTED * (np.abs(change) + errors)
            errors = np.where(is_noise, np.abs(change) + np.abs(slope) * shorter, errors)
            visible = errors * max(PROBE_GROWTH, ROUNDING_MARGIN * abs(taken) / shorter)
            bend = 2 * turn * (turn > visible + np.abs(change) / PROBE_GROWTH**2) / taken**2
            if bend.any():
                # Curvature alone gives a difference, or a start just off zero, this much slope.
                slope *= np.abs(slope) > 2 * bend * (nearby + is_zero * abs(sample.x[column]))
                break
            slope, shorter = change / taken, abs(taken)
            share = INSIGNIFICANT if (np.abs(change) > PROBE_GROWTH * errors).any() else 1.0
            if size >= share * max(guess, 1.0) / 20 or shorter < size / 2:
                break
            size *= PROBE_GROWTH
        return np.abs(slope) * (np.abs(slope) * shorter > ROUNDING_MARGIN * errors), bend
