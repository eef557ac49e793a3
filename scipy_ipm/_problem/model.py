"""The user's problem in the user's units, once SciPy's argument shapes are out of the way."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import accumulate, pairwise
from weakref import proxy

import numpy as np

from .._differences.box import Box, Interior, probe_step
from .._differences.calibration import SIMULATION_NOISE, Calibration
from .._differences.differences import Differences, Estimate
from .._linalg.assembly import Assembler
from .._linalg.matrices import Matrix, entries, magnitudes, to_dense, with_entries
from .._numbers import EPS, Array, largest
from .budget import Budget
from .function import Function, LinearisedFit
from .stencil import Mapper, Stencil

BESIDE = 1e-6  # Of the typical scales.
SAME_POINT = 5.0  # In forward steps.
NO_CONSTRAINTS = np.zeros(0)


class Sample:
    """The user's functions at one x. The derivatives are added only when they are needed."""

    __slots__ = ("constr", "estimates", "fit", "fun", "gradient", "jacobians", "rounding", "x")
    gradient: Array
    jacobians: list[Matrix]
    estimates: list[Estimate]
    """Each stencil has one estimate."""
    rounding: Array | None
    fit: LinearisedFit | None
    """For a sum of squares, its residuals and their Jacobian."""

    def __init__(self, x: Array, fun: float, constr: Array) -> None:
        self.x, self.fun, self.constr, self.fit = x, fun, constr, None

    def values(self) -> Array:
        """The objective, then the constraints."""
        return np.concatenate(([self.fun], self.constr))

    def borrow_derivatives(self, other: "Sample") -> None:
        """Take the derivatives of a sample close by."""
        self.gradient, self.jacobians = other.gradient, other.jacobians
        self.estimates, self.rounding, self.fit = other.estimates, None, other.fit


class Model:
    """min objective(x) for x in the box, subject to constr_lower <= constraints(x) <= constr_upper.

    At each point the objective is called first, then the constraints, then the derivatives in the
    same order: many programs run their model in the objective, and only read it afterwards.
    """

    def __init__(
        self,
        objective: Function,
        constraints: list[Function],
        box: Box,
        constr_bounds: tuple[Array, Array],
        keep_feasible: Array,
        budget: Budget,
        mapper: Mapper = map,
    ) -> None:
        self.objective, self.constraints, self.box = objective, constraints, box
        self.functions = [objective, *constraints]
        self.constr_lower, self.constr_upper = constr_bounds
        self.budget, self.has_keep_feasible = budget, bool(np.count_nonzero(keep_feasible))
        self.keep_feasible = keep_feasible
        """The inequalities that must hold wherever the objective is called."""
        self.interior: Interior | None = None
        """Set once a point inside the `keep_feasible` constraints is known."""
        ends = accumulate((constraint.size for constraint in constraints), initial=0)
        self.blocks = [slice(*pair) for pair in pairwise(ends)]
        """Where each constraint's values stand among them all."""
        self.free = (box.lower < box.upper).nonzero()[0]
        self.has_linear_constraints = all(constraint.is_linear for constraint in constraints)
        shared: dict[Differences, list[Function]] = {}
        for function in self.functions:
            if function.differences is not None:
                shared.setdefault(function.differences, []).append(function)
        # The model's parts refer to it weakly, since a cycle would keep the user's data alive.
        check_budget = partial(Model._check_budget, proxy(self))
        self.stencils = [
            Stencil(*item, mapper, check_budget if budget.limits_evaluations else None)
            for item in shared.items()
        ]
        self.has_given_steps = any(s.differences.has_given_steps for s in self.stencils)
        self._given = [f for f in self.functions if f.differences is None]
        self._calls_derivatives = not all(f.is_linear for f in self._given)
        self.has_undefined_derivative = False
        """Whether a given one has been NaN or infinite where the values were finite."""
        self.assemblers: dict[str, Assembler] = {}
        """They serve any model with the same free variables and the same kinds of constraint."""
        self.latest: Sample | None = None
        self.lowest = Sample(box.start, np.inf, NO_CONSTRAINTS)
        """This is the lowest of all the points evaluated that violate no constraint at all."""

    def _check_budget(self) -> None:
        self.budget.require(self.objective.nfev)

    def find_constraints_reading_objective(self, x: Array) -> None:
        """A constraint that is differenced on its own needs the objective only if it reads from it.

        It does not if it repeats its value at x, after the objective has been called elsewhere.
        """
        alone = [s for s in self.stencils if s.functions[0] is not self.objective]
        if not alone or self.objective.is_linear or not self.is_inside(x):
            return
        step = probe_step(x, BESIDE * self.box.guess.at(x), self.box, Interior(self.is_inside, x))
        here = self.evaluate(x)
        there = self.evaluate(x if step is None else self.box.clip(x + step))
        for stencil in alone:
            before = self.values_of(stencil, here)
            try:
                again = np.concatenate([function.value(x) for function in stencil.functions])
            except Exception:  # It may refuse a point at which the objective was not called last.
                again = np.full(len(before), np.nan)
            if (again != before).any() or (self.values_of(stencil, there) == before).all():
                stencil.prepare = partial(Model._with_objective, proxy(self))
        for function in self.constraints:
            function.forget()

    def _with_objective(self, x: Array) -> Array:
        if x.dtype.kind != "c" and self.is_inside(x):
            self.latest = Sample(x, self.objective.value(x).item(), NO_CONSTRAINTS)
        return x

    def first_calibration(self) -> Calibration:
        return Calibration(
            self.box.guess, np.zeros(1 + len(self.constr_lower)), relative_noise=SIMULATION_NOISE
        )

    def evaluate(self, x: Array) -> Sample:
        """The caller makes sure that x is inside the `keep_feasible` constraints."""
        self.latest = sample = Sample(x, self.objective.value(x).item(), self.constraint_values(x))
        if -np.inf < sample.fun < self.lowest.fun and not (
            self.constraints and largest(self.violation(sample.constr))
        ):
            self.lowest = Sample(x, sample.fun, sample.constr)
        return sample

    def probe(self, x: Array) -> Sample | None:
        """An evaluation that no step of a method asked for. None where it is not allowed."""
        self._check_budget()
        return self.evaluate(x) if self.is_inside(x) else None

    def values(self, points: Iterable[Array]) -> Iterator[Array]:
        for x in points:
            self._check_budget()
            yield self.evaluate(x).values()

    def constraint_values(self, x: Array) -> Array:
        if len(self.constraints) == 1:
            return self.constraints[0].value(x)
        values = [constraint.value(x) for constraint in self.constraints]
        return np.concatenate(values) if values else NO_CONSTRAINTS

    def return_to(self, sample: Sample) -> None:
        """Before a derivative is called, the program's own state must belong to its point."""
        if sample is not self.latest:
            self.evaluate(sample.x)
            self.latest = sample

    def end_at(self, x: Array, tolerance: Array | None) -> None:
        """Make the last call at the answer, since frameworks then read their own state."""
        last = x if self.latest is None else self.latest.x
        is_away = tolerance is None or bool((np.abs(last - x) > tolerance).any())
        if is_away and self.is_inside(x):
            self.evaluate(x.copy())

    def differentiate(
        self, sample: Sample, calibration: Calibration, near: Sample | None = None
    ) -> None:
        """Given derivatives come before differences, which take the program to other points.

        Forward differences from `near` serve again if they would change only by their error.
        """
        if self._calls_derivatives:
            self.return_to(sample)
        found = {function: function.given_jacobian(sample.x) for function in self._given}
        sample.estimates, sample.rounding = [], None
        for k, stencil in enumerate(self.stencils):
            estimate = near.estimates[k] if near and not near.fit else None
            if estimate is None or largest((sample.x - estimate.x) / estimate.steps) > SAME_POINT:
                interior = self.interior if stencil.functions[0] is self.objective else None
                estimate = stencil.estimate(
                    sample.x, self.values_of(stencil, sample), calibration, interior
                )
            sample.estimates.append(estimate)
            found.update(zip(stencil.functions, stencil.split(estimate.jacobian), strict=True))
        sample.gradient, sample.fit = to_dense(found[self.objective])[0], self.objective.fit
        sample.jacobians = [found[constraint] for constraint in self.constraints]

    def weighted_gradients(
        self, function: Function, weights: Array, points: Iterable[Array]
    ) -> Iterator[Array]:
        """Yield a given derivative for differencing. At these points too the values come first."""

        def visited() -> Iterator[Array]:
            for x in points:
                self._with_objective(x)
                if function is not self.objective and x.dtype.kind != "c":
                    function.value(x)
                yield x

        return function.weighted_gradients(visited(), weights)

    def linear_change(self, sample: Sample, step: Array, cancels: bool = True) -> Array:
        """Predict the change in each value. Unless it `cancels`, add up the sizes of its terms."""
        derivatives = [sample.gradient[None], *sample.jacobians]
        if len(self.free) < len(step):  # A differenced derivative is NaN for a fixed variable.
            derivatives = [with_entries(d, np.nan_to_num(entries(d))) for d in derivatives]
        if not cancels:
            derivatives, step = [magnitudes(d) for d in derivatives], np.abs(step)
        return np.concatenate([derivative.dot(step) for derivative in derivatives])

    def miss(self, sample: Sample, step: Array) -> Array:
        """By how much the derivatives fail to predict the values a step away, if there are any."""
        if not largest(step) or (there := self.probe(self.box.clip(sample.x + step))) is None:
            return np.zeros(1 + len(sample.constr))
        return there.values() - sample.values() - self.linear_change(sample, there.x - sample.x)

    def rounding(self, sample: Sample) -> Array:
        """The error to expect in each of the sample's values. Rounding x causes eps |J| |x|."""
        if sample.rounding is None:
            terms = self.linear_change(sample, sample.x, cancels=False)
            sample.rounding = EPS * (np.abs(sample.values()) + terms)
            sample.rounding[0] += getattr(sample.fit, "rounding", 0.0)
        return sample.rounding

    def positions(self, function: Function) -> slice:
        """Where a function's values stand in `Sample.values`."""
        if function is self.objective:
            return slice(0, 1)
        block = self.blocks[self.constraints.index(function)]
        return slice(block.start + 1, block.stop + 1)

    def part_for(self, stencil: Stencil, values: Array) -> Array:
        """Select a stencil's part of one number for the objective and each constraint."""
        if len(stencil.functions) == len(self.functions):
            return values
        return np.concatenate([values[self.positions(f)] for f in stencil.functions])

    def values_of(self, stencil: Stencil, sample: Sample) -> Array:
        return self.part_for(stencil, sample.values())

    def violation(self, constr: Array) -> Array:
        return np.maximum(np.maximum(self.constr_lower - constr, constr - self.constr_upper), 0.0)

    def is_inside(self, x: Array) -> bool:
        """Whether x satisfies every `keep_feasible` constraint strictly."""
        if not self.has_keep_feasible:
            return True
        for constraint, block in zip(self.constraints, self.blocks, strict=True):
            keep_feasible = self.keep_feasible[block]
            if keep_feasible.any():
                values = constraint.value(x)
                inside = (self.constr_lower[block] < values) & (values < self.constr_upper[block])
                if not inside[keep_feasible].all():
                    return False
        return True

    def keep_feasible_values(self, x: Array) -> Array:
        """The constraints at x, with NaN for those that must not precede the objective."""
        constr = np.full(len(self.keep_feasible), np.nan)
        for constraint, block in zip(self.constraints, self.blocks, strict=True):
            if self.keep_feasible[block].any():
                constr[block] = constraint.value(x)
        return constr
