"""Measuring the Lagrangian's curvature along the active set, by its values or its gradients."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._numbers import EPS, Array, largest
from .._problem.model import Sample
from .._problem.point import Point
from .._problem.slack_form import SlackProblem
from .directions import Directions

NEAR_BOUND = 1e-4  # Of a typical scale. Probes are made this far inside a bound that is closer.
SHORTEST = 1e-6  # Of a typical scale, for a first try.
# Of a typical scale. A simulation may fail further off, so only level ground leads a probe there.
CLOSE = 0.1
LAST_PLACES = 1e4  # Units in the last place of x.
ABOVE_NOISE = 100.0  # The least rise at which a probe aims.
MISSED = 300.0  # A rise this far from the one aimed at is probed again,
TRIES = 5  # this many times at most.
RELATIVE_ERROR = 1e-5
ALIKE = 100 * RELATIVE_ERROR
UNSEEN = 0.03  # The part of a generic direction in which negative curvature may yet hide.


class Measurement(NamedTuple):
    """The model along conjugate directions, in each of which the run's own has curvature 1."""

    directions: Array
    curvatures: Array
    errors: Array
    """A curvature within its error of zero is flat."""
    slopes: Array | None
    """The slopes are central differences. There are none if the probes were made off the point."""
    is_complete: bool
    known: int = 0
    """How many of the directions rest on the run's own steps, wholly or in part."""

    @classmethod
    def of_nothing(cls, width: int) -> "Measurement":
        return cls(np.zeros((0, width)), np.zeros(0), np.zeros(0), np.zeros(0), True)

    def with_known(self, directions: Array, gradient: Array) -> "Measurement":
        """Add directions along which the run's own curvature and gradient are trusted."""
        ones, own = np.ones(len(directions)), directions[:, : len(gradient)].dot(gradient)
        return Measurement(
            np.concatenate((self.directions, directions)),
            np.concatenate((self.curvatures, ones)),
            np.concatenate((self.errors, RELATIVE_ERROR * ones)),
            None if self.slopes is None else np.concatenate((self.slopes, own)),
            self.is_complete,
            len(directions),
        )

    @property
    def is_resolved(self) -> bool:
        """Whether the curvatures are so alike that errors in the largest spare the least."""
        return bool((self.curvatures > ALIKE * largest(self.curvatures)).all())

    def negative_curvature(self) -> tuple[Array, float] | None:
        """A direction, and the curvature along it. Flat is not negative."""
        highest = self.curvatures + self.errors
        if not highest.min(initial=0.0) < 0:
            return None
        return self.directions[highest.argmin()], float(self.curvatures[highest.argmin()])


class LagrangianProbe:
    """The Lagrangian near one point, as a function of a step in x. All is scaled.

    `diagonal` estimates that of the Hessian. `rise` is the change at which probes aim, and `noise`
    the error of one value.
    """

    def __init__(
        self,
        problem: SlackProblem,
        point: Point,
        y: Array,
        is_active: Array,
        size: float,
        diagonal: Array | float = 0.0,
    ) -> None:
        self._problem, self._model, self._n = problem, problem.model, problem.n
        self._point = point
        self._multipliers = problem.user_multipliers(y)
        # Linear constraints change exactly as their matrix says, and so add no rounding.
        self._curved, self._linear = self._multipliers.copy(), np.zeros(len(point.user.x))
        for function, block, jacobian in zip(
            self._model.constraints, self._model.blocks, point.user.jacobians, strict=True
        ):
            if function.is_linear:
                self._linear += self._curved[block] @ jacobian
                self._curved[block] = 0.0
        self.noise = noise = problem.lagrangian_noise(point.user, self._curved) + EPS * size
        self.rise = max(noise ** (2 / 3) * size ** (1 / 3), ABOVE_NOISE * noise)
        n, x = problem.n, point.user.x
        self._scales, self._widest = problem.scales_at(point), problem.widest_scales(point)
        self._resolved = np.maximum(LAST_PLACES * EPS * np.abs(point.w[:n]), EPS * self._scales)
        if problem.model.has_given_steps:  # A step that the user gave tells of noise.
            self._resolved = np.maximum(self._resolved, problem.steps(point.user))
        self._shortest = np.maximum(
            self._resolved, SHORTEST * problem.variables(problem.calibration.scales.modest(x))
        )
        self._lower, self._upper = problem.bounds.lower[:n], problem.bounds.upper[:n]
        margin = NEAR_BOUND * np.minimum(self._scales, self._upper - self._lower)
        # A steep variable needs less room, and its curvature may be quite another further off.
        margin = np.fmin(margin, np.sqrt(np.divide(MISSED * self.rise, diagonal))) * ~is_active[:n]
        self._w = w = point.w[:n]
        if problem.bounds.count:
            self._w = np.minimum(np.maximum(w, self._lower + margin), self._upper - margin)
        if (interior := problem.model.interior) is not None:
            inwards = problem.variables(interior.anchor) - w
            self._w = self._w + inwards * min(
                NEAR_BOUND / (largest(inwards / self._scales) or 1), 1
            )
        self.is_centred = not largest(self._w - w)
        self._room = np.maximum(np.minimum(self._w - self._lower, self._upper - self._w), 1e-300)
        self._centre = point.user if self.is_centred else None

    def length_range(self, step: Array, rise: float) -> tuple[float, float, float]:
        """Multiples of a step of curvature 1: the least, the one to try first, and the most."""
        step = np.abs(step[: self._n])
        most = 1 / (largest(step / np.minimum(self._widest, self._room / 2.1)) or 1.0)
        least = min(1 / (largest(step / self._resolved) or 1.0), most)
        first = max(math.sqrt(2 * rise), 1 / (largest(step / self._shortest) or 1.0))
        close = 1 / (largest(step / (CLOSE * self._scales)) or 1.0)
        most = max(min(most, close), least) if self._problem.is_noisy else most
        return least, min(first, max(close, least), most), most

    def change(self, step: Array) -> float:
        """Return the Lagrangian's change, or NaN where it is undefined or may not be called."""
        centre, there = self._centre or self._sample(0.0), self._sample(step[: self._n])
        if centre is None or there is None:
            return math.nan
        self._centre, change = centre, there.fun - centre.fun
        if len(self._multipliers):
            change += float(
                self._curved.dot(there.constr - centre.constr)
                + self._linear.dot(there.x - centre.x)
            )
        return self._problem.scaling.objective(change)

    def product(self, step: Array) -> Array | None:
        """The Hessian times a step of curvature 1, from a difference of gradients."""
        rise = math.sqrt(self.rise * self.noise) / EPS**0.25 if self._model.stencils else self.rise
        length = self.length_range(step, max(rise, self.rise))[1]
        if self._centre is None and (centre := self._sample(0.0)) is not None:
            self._model.differentiate(centre, self._problem.calibration)
            self._centre = centre
        for signed in (length, -length, length / 100):
            here, there = self._centre, self._sample(signed * step[: self._n])
            if here is not None and there is not None and math.isfinite(there.fun):
                self._model.differentiate(there, self._problem.calibration)
                product = (self._gradient(there) - self._gradient(here)) / signed
                if largest(product) < math.inf:
                    return product
        return None

    def _sample(self, step: Array | float) -> Sample | None:
        return self._model.probe(self._model.box.clip(self._problem.user_x(self._w + step)))

    def _gradient(self, sample: Sample) -> Array:
        total = sample.gradient
        for block, jacobian in zip(self._model.blocks, sample.jacobians, strict=True):
            total = total + self._multipliers[block] @ jacobian
        return self._problem.scaling.gradient(self._problem.layout.free_part(total))


def by_values(lagrangian: LagrangianProbe, basis: Array, known: int = 0) -> Measurement | None:
    """Measure the whole curvature from k (k + 3) / 2 values. None if some are undefined.

    The first `known` directions are truly conjugate to the others, and so take two values each.
    """
    if not (count := len(basis)):
        return Measurement.of_nothing(basis.shape[1])
    lengths, ahead, behind = np.array([_both_ways(lagrangian, step) for step in basis]).T
    steps, rises = basis * lengths[:, None], np.diag(ahead + behind)
    for i in range(count):
        for j in range(known, i):
            rises[i, j] = rises[j, i] = lagrangian.change(steps[i] + steps[j]) - ahead[i] - ahead[j]
    if not largest(rises.ravel()) < math.inf:
        return None
    curvatures, vectors = np.linalg.eigh(rises / lengths / lengths[:, None])
    error = 4 * lagrangian.noise + RELATIVE_ERROR * np.abs(rises.diagonal())
    slopes = ((ahead - behind) / (2 * lengths)).dot(vectors) if lagrangian.is_centred else None
    errors = (error / lengths**2).dot(vectors**2)
    directions = vectors.T.dot(basis)
    # A direction whose curvature is lost beside the others' gets a probe of its own.
    for k in np.flatnonzero(np.abs(curvatures) < 10 * errors) if count > 1 else ():
        length, up, down = _both_ways(lagrangian, directions[k], 1 / math.sqrt(errors[k]))
        if math.isfinite(up + down):
            curvatures[k], errors[k] = (up + down) / length**2, 4 * lagrangian.noise / length**2
            if slopes is not None:
                slopes[k] = (up - down) / (2 * length)
    return Measurement(directions, curvatures, errors, slopes, True, known)


def _both_ways(
    lagrangian: LagrangianProbe, step: Array, stretch: float = 1.0
) -> tuple[float, float, float]:
    """A length at which the rise stands clear of the noise and no more, and the two changes."""
    least, following, most = lagrangian.length_range(step, lagrangian.rise)
    wanted = max(lagrangian.rise, following**2 / 2 * RELATIVE_ERROR, 1e-300)
    following = max(following, min(stretch * math.sqrt(2 * lagrangian.rise), most))
    first, first_rise = following, math.nan
    for _ in range(TRIES):
        length = following
        ahead, behind = lagrangian.change(length * step), lagrangian.change(-length * step)
        rise = abs(ahead + behind) / 2
        first_rise = rise if length == first else first_rise
        if not rise < math.inf:
            following, most = length / 30, length / 30
        elif (
            rise < max(wanted / MISSED, ABOVE_NOISE / 10 * lagrangian.noise)
            and abs(ahead) < MISSED * wanted
        ):
            following = min(length * min(math.sqrt(wanted / (rise or 1e-300)), 100.0), most)
        elif rise > MISSED * max(wanted, length**2):
            following = max(length * max(math.sqrt(wanted / rise), 1e-3), least)
        if 1 / 2 < following / length < 2:
            break
    # A rise that does not fall with the length is noise, or a jump.
    is_rough = length < first / MISSED and rise > first_rise * (length / first)
    return (length, math.nan, math.nan) if is_rough else (length, ahead, behind)


def by_products(
    product: Callable[[Array], Array | None],
    basis: Directions,
    most: int,
    dimension: int,
    known: int = 0,
) -> Measurement | None:
    """Measure along the directions in the basis, then by Lanczos steps from a generic one.

    They end once conjugate gradients would have solved for that direction, which they cannot
    while it has a part of negative or no curvature. None if a product is undefined.
    """
    images: list[Array] = []
    width, first = basis.steps.shape[1], len(basis)
    is_complete = first >= dimension or not basis.add_generic()
    unsolved, pivot, coupling = 1.0, 1.0, 0.0
    while known + len(images) < len(basis):
        step = basis.steps[known + len(images)]
        if (image := product(step)) is None:
            return None
        images.append(np.concatenate((image, np.zeros(width - len(image)))))
        if known + len(images) > first and len(images) < most:
            pivot = float(step.dot(images[-1])) - coupling**2 / pivot
            if pivot > 0:
                coupling = basis.add(images[-1])
                unsolved *= coupling / pivot
                is_complete = unsolved < UNSEEN / math.sqrt(dimension)
            if is_complete or not pivot > 0:
                break
    steps = basis.steps[known : known + len(images)]
    matrix = steps.dot(np.reshape(images, steps.shape).T)
    curvatures, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    error = largest((matrix - matrix.T).ravel()) + RELATIVE_ERROR**2 * largest(curvatures)
    errors = np.full(len(steps), error)
    return Measurement(
        vectors.T.dot(steps),
        curvatures,
        errors,
        None,
        is_complete or known + len(steps) >= dimension,
    )
