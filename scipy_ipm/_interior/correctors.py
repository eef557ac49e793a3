"""Better steps from one factorisation: Mehrotra's predictor and corrector, and Gondzio's."""

import numpy as np

from .._numbers import Array, largest_finite, scaled
from .iterate import Step, to_boundary
from .newton import Newton

CORRECTORS = 4
LAG_SHARE = 0.03
SHORT_STEP = 0.5  # Below this length a step is worth centring.
CENTRINGS = 3
PRODUCT_RANGE = 10.0  # Either side of μ.
WORTHWHILE = 1.05  # The growth in the step lengths for which a centring is kept.


def longest_steps(newton: Newton, step: Step) -> tuple[float, float]:
    """The primal and dual lengths at which a bound is reached, up to 1."""
    iterate = newton.iterate
    return to_boundary(iterate.point.distance, step.distance, 1.0), to_boundary(
        iterate.z, step.z, 1.0
    )


class Predictor:
    """The step for μ = 0. It shows how far μ can fall, and the second-order term of d z."""

    def __init__(self, newton: Newton) -> None:
        self._newton, d, z = newton, newton.iterate.point.distance, newton.iterate.z
        self._step = step = newton.step(0.0, refined=False)
        primal, dual = longest_steps(newton, step)
        self._length = min(primal, dual)
        reached = (d + scaled(primal, step.distance)).dot(z + scaled(dual, step.z))
        self._reached = float(reached) / len(z)

    def mu(self) -> float:
        """Mehrotra's choice, kept from running far ahead of the other residuals."""
        iterate = self._newton.iterate
        gap, lag = iterate.gap, min(max(iterate.dual_error, iterate.primal_error), 1e100)
        restraint = min(0.1 * gap, LAG_SHARE * lag * min(1.0, lag) ** 0.5)
        return max(min(abs(self._reached) / (gap or 1.0), 1.0) ** 3 * gap, restraint)

    def corrected(self, mu: float) -> Step | None:
        """Mehrotra's corrector, repeated until its term settles or the step is cut shorter."""
        newton, best, shortest = self._newton, None, 0.9 * self._length
        used = term = scaled(self._length, self._step.distance) * self._step.z
        for _ in range(1 if newton.hessian.operator else CORRECTORS):
            step = newton.step(mu, term, refined=False)
            length = min(longest_steps(newton, step))
            if length < shortest:
                break
            best, shortest = step, length
            used, term = term, scaled(length, step.distance) * step.z
            if largest_finite(term - used) < mu:
                break
        if shortest < SHORT_STEP:
            return centred_step(newton, mu, None if best is None else (best, used))
        if best is not None and newton.factorization.needs_refinement:
            return newton.step(mu, used)
        return best


def centred_step(newton: Newton, mu: float, first: tuple[Step, Array] | None = None) -> Step:
    """Gondzio's correctors: bring the products d z that would block a longer step back near μ.

    `first` is the step to improve with its correction term; by default Newton's own.
    """
    d, z = newton.iterate.point.distance, newton.iterate.z
    step, term = first or (newton.step(mu, refined=False), np.zeros(len(z)))
    primal, dual = longest_steps(newton, step)
    for _ in range(0 if newton.hessian.operator else CENTRINGS):
        if min(primal, dual) > 0.8:
            break
        products = (d + _aim(primal) * step.distance) * (z + _aim(dual) * step.z)
        wanted = np.minimum(np.maximum(products, mu / PRODUCT_RANGE), mu * PRODUCT_RANGE)
        other_term = term - np.maximum(wanted - products, -PRODUCT_RANGE * mu)
        other = newton.step(mu, other_term, refined=False)
        lengths = longest_steps(newton, other)
        if lengths[0] < 0.9 * primal or sum(lengths) < WORTHWHILE * (primal + dual):
            break
        step, term, (primal, dual) = other, other_term, lengths
    return newton.step(mu, term) if newton.factorization.needs_refinement else step


def _aim(length: float) -> float:
    return min(1.0, 1.5 * length + 0.1)
