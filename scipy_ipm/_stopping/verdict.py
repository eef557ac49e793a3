"""Whether a feasible point with a confirmed local model is a minimum.

No guessed length decides it. The gain has no units but the objective's, and whatever is judged in
the problem's own units must also hold in the user's.
"""

import numpy as np

from .._interior.tolerances import COARSE_SLOPE, Level, relative_error, stationarity
from .._numbers import ROUNDING_MARGIN, largest
from .outcomes import Event
from .quadratic_model import QuadraticModel

ROUNDED_GAIN = 1e-10  # Of the objective's size, for a point whose gradient cannot be made small.
LOST = 1e-2  # An error of this share of the objective's variation leaves nothing to see.
ERROR_MARGIN = 4.0  # Times a measured error, which is one sample of it.
EXPLAINED = 100.0  # Times a gradient's error.
SOUND_MULTIPLIERS = 1e3  # Times the slope. Far larger ones cancel any gradient in their errors.


def next_move(model: QuadraticModel, level: Level) -> Event | None:
    """What a candidate needs, once any saddle is ruled out. None if the method should go on."""
    if is_minimum(model, level):
        return Event.LOOK_FURTHER
    return Event.REFINE_DIFFERENCES if needs_finer_differences(model) else None


def is_minimum(model: QuadraticModel, level: Level) -> bool:
    """For one of three reasons. The last two count only where no step improves on the point."""
    decrement, stake = model.tolerances.allowed(model.iterate, level)
    if model.gain.linear > max(stake, ROUNDING_MARGIN * model.noise) or _is_lost_in_noise(model):
        return False
    if level is Level.TIGHT:
        return _meets_tolerance(model, decrement)
    return _is_nearly_stationary(model, decrement) or _is_within_error(model)


def _meets_tolerance(model: QuadraticModel, allowed: float) -> bool:
    """Little is left to gain, and `gtol` holds as far as differences show, unless `ftol` rules."""
    tolerances, iterate, problem = model.tolerances, model.iterate, model.problem
    if model.gain.decrement > max(allowed, min(model.hidden, ROUNDING_MARGIN * model.noise)):
        return False
    if tolerances.ftol or not problem.has_differences:
        return bool(tolerances.ftol) or tolerances.meets_gtol(iterate)
    return (
        relative_error(iterate) <= max(COARSE_SLOPE, tolerances.gtol)
        and tolerances.is_small(iterate, stationarity(iterate))
        and (problem.is_noisy or tolerances.is_small(iterate, model.gradient_error, ERROR_MARGIN))
    )


def _is_nearly_stationary(model: QuadraticModel, allowed: float) -> bool:
    """The gain and the gradient are small, though not to the last digits asked for."""
    tolerances, iterate = model.tolerances, model.iterate
    forces = stationarity(iterate) + model.gradient_error + model.rounding()
    is_small = bool(tolerances.ftol) or tolerances.is_small(iterate, forces, ERROR_MARGIN)
    return is_small and model.gain.decrement <= max(allowed, ROUNDING_MARGIN * model.noise)


def _is_within_error(model: QuadraticModel) -> bool:
    """Rounding, noise or the user's own difference step accounts for all that is left."""
    iterate, problem, decrement = model.iterate, model.problem, model.gain.decrement
    unseen = max(ROUNDED_GAIN * model.size, ROUNDING_MARGIN * model.noise)
    if problem.model.has_given_steps:
        return decrement <= max(unseen, ERROR_MARGIN * model.hidden)
    if problem.is_noisy:
        return decrement <= unseen
    error, slope = model.error_bound(), max(1.0, iterate.point.slope)
    unexplained = np.maximum(stationarity(iterate) - EXPLAINED * error, 0.0)
    return (
        decrement <= unseen
        and (
            largest(error) <= COARSE_SLOPE * slope
            or largest(iterate.y) <= SOUND_MULTIPLIERS * slope
        )
        and model.tolerances.is_small(iterate, unexplained, ERROR_MARGIN)
    )


def _is_lost_in_noise(model: QuadraticModel) -> bool:
    problem, iterate = model.problem, model.iterate
    if (roughness := problem.model.roughness) is None or not problem.is_noisy:
        return False
    fall = min(model.tolerances.fall(iterate), abs(iterate.point.user.fun))
    seen = problem.scaling.objective(max(roughness.variation.item(0), fall))
    return 0 < LOST * seen < max(ROUNDING_MARGIN * model.noise, model.hidden)


def needs_finer_differences(model: QuadraticModel) -> bool:
    """Whether the error of these would show in the answer, and there are finer ones."""
    tolerances, iterate = model.tolerances, model.iterate
    if not any(stencil.differences.can_refine for stencil in model.problem.model.stencils):
        return False
    is_small = tolerances.ftol or tolerances.is_small(iterate, model.gradient_error, ERROR_MARGIN)
    return not is_small or model.hidden > max(tolerances.allowed(iterate)[0], model.noise)
