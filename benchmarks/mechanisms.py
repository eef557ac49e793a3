"""The solver's mechanisms, and how to switch each off from outside, for the ablation."""

import inspect
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import wraps
from pkgutil import resolve_name
from typing import Any
from unittest.mock import patch

import numpy as np

from scipy_ipm._problem.scaling import Scaling
from scipy_ipm._run.controller import REMEDIES

# What replaces which function or constant, named where `scipy_ipm` defines it.
Switch = Mapping[str, Any]


def _nothing(*given: Any, **named: Any) -> None:
    """A remedy that never applies, a step that is never found, or a test that never holds."""


def _without(*names: str) -> Switch:
    return dict.fromkeys(names, _nothing)


def _unscaled(objective: bool = False, constraints: bool = False) -> Switch:
    choose = resolve_name("scipy_ipm._scaling.factors.choose_scaling")

    def choose_scaling(*given: Any) -> tuple[Scaling, float]:
        chosen, curvature = choose(*given)
        of_objective = 1.0 if objective else chosen.of_objective
        of_constraints = np.where(constraints, 1.0, chosen.of_constraints)
        scaling = Scaling(of_objective, of_constraints, chosen.of_variables)
        return scaling, curvature * chosen.of_objective / of_objective

    return {"_scaling.factors.choose_scaling": choose_scaling}


def _monotone_mu(barrier: Any, newton: Any) -> None:
    barrier.is_free = False
    barrier.lower_if_solved(newton.iterate)


STEPS: dict[str, Switch] = {
    "Adaptive μ, with its correctors": {"_interior.barrier.Barrier.choose": _monotone_mu},
    "Mehrotra's correctors": {"_interior.correctors.CORRECTORS": 0},
    "Gondzio's correctors": {"_interior.correctors.CENTRINGS": 0},
    "Raising μ after a short step": {"_interior.barrier.BLOCKED_STEP": 0.0},
    "Second-order corrections": {"_interior.newton.Newton.corrections": 0},
    "Resetting slacks": {"_interior.newton.Newton.resetting_share": math.inf},
    "Refusing far worse points": _without("_problem.point.Point.is_far_worse_than"),
    "The funnel": {"_interior.start.with_funnel": lambda problem, point, options: problem},
    "Damping the barrier": {"_problem.point.DAMPING_DISTANCE": math.inf},
    "Fitting the first multipliers": _without("_interior.multipliers.least_squares_multipliers"),
    "SQP steps": _without("_interior.sqp.sqp_step"),
}
QUASI_NEWTON: dict[str, Switch] = {
    "Shrinking the BFGS matrix": {"_curvature.quasi_newton.LEAST_SIZING": 1.0},
    "Keeping conjugate pairs": {"_curvature.conjugate_pairs.AGREEMENT": 0.0},
    "SQP steps from a fair start": {"_run.sequence.FAIR_START": 0.05},
    "Projected L-BFGS for bounds alone": {"_methods.FEW_VARIABLES": math.inf},
}
SCALING: dict[str, Switch] = {
    "Scaling the objective": _unscaled(objective=True),
    "Scaling the constraints": _unscaled(constraints=True),
    "Scaling the variables": {"_scaling.typical.variable_factors": np.ones_like},
    "Measuring typical scales": {"_scaling.typical.typical_scales": lambda guess, *more: guess},
    "Rescaling": _without("_run.restarts.rescale", "_run.restarts.rescale_if_inflated"),
    "Taking a tiny start for zero": _without("_scaling.tiny.take_tiny_for_zero"),
}
DIFFERENCES: dict[str, Switch] = {
    "Difference steps that allow for rounding": {
        "_problem.roughness.for_rounding": lambda model, sample, calibration: calibration
    },
    "Refining the differences": _without("_run.refinement.refine_differences"),
    "Measuring noise at the start": {"_scaling.survey.Probe.has_sound_slopes": True},
    "Diagnosing noise and kinks later": _without("_run.at_stall.diagnose"),
    "Looking for kinks before a stall": _without("_run.at_stall.look_for_kink"),
    "Bundle steps": _without("_recovery.bundle.is_within_reach"),
    "Judging a differenced Jacobian's rank": _without("_problem.rank.without_false_rank"),
}
STOPPING: dict[str, Switch] = {
    "Measuring curvature early": _without("_run.events._seems_close"),
    "Probing only where steps have not": _without("_curvature.directions.Directions.start_with"),
    "Updating the quasi-Newton matrix with it": _without(
        "_curvature.lagrangian_hessian.LagrangianHessian.correct"
    ),
    "Leaving saddles": _without(
        "_run.at_candidate.leave_saddle", "_run.at_candidate.start_beside_saddle"
    ),
    "Leaving plateaus": _without("_run.at_candidate.leave_plateau"),
    "Rescaling at the end": _without("_run.restarts.rescale_if_shrunk"),
    "Looking beyond a fit's plateau": _without("_run.restarts.look_further"),
    "Returning to a lower point": _without("_run.at_candidate.return_to_lowest"),
}
RECOVERY: dict[str, Switch] = {
    "Restoration": _without(
        "_run.at_stall.restore_feasibility",
        "_run.at_stall.restore_if_far",
        "_run.at_stall.restore_if_run_away",
    ),
    "Refitting the multipliers": _without("_run.restarts.refit_multipliers"),
    "Restarts": _without("_run.restarts.restart"),
    "Handing over to another method": _without(
        "_methods.next_method", "_run.failures.call_degenerate"
    ),
}
MECHANISMS = STEPS | QUASI_NEWTON | SCALING | DIFFERENCES | STOPPING | RECOVERY


def place_of(name: str) -> tuple[Any, str]:
    """The module or class, and the attribute. Raises if either does not exist."""
    path, _, attribute = f"scipy_ipm.{name}".rpartition(".")
    owner = resolve_name(path)
    getattr(owner, attribute)
    return owner, attribute


@contextmanager
def replaced(switch: Switch) -> Iterator[None]:
    """A function is also replaced wherever it was imported, and among the remedies."""
    modules = [module for name, module in sys.modules.items() if name.startswith("scipy_ipm.")]
    with ExitStack() as stack:
        stack.enter_context(patch.dict(REMEDIES))
        for name, new in switch.items():
            owner, attribute = place_of(name)
            old = getattr(owner, attribute)
            stack.enter_context(patch.object(owner, attribute, new))
            for module in modules if inspect.isfunction(old) else ():
                if vars(module).get(attribute) is old:
                    stack.enter_context(patch.object(module, attribute, new))
            for event, remedies in REMEDIES.items():
                REMEDIES[event] = tuple(new if remedy is old else remedy for remedy in remedies)
        yield


@contextmanager
def watched() -> Iterator[set[str]]:
    """The mechanisms that may have acted inside the block. Without any other it runs the same."""
    reached: set[str] = set()

    def noting(mechanism: str, function: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(function)
        def noted(*given: Any, **named: Any) -> Any:
            reached.add(mechanism)
            return function(*given, **named)

        return noted

    with ExitStack() as stack:
        for mechanism, switch in MECHANISMS.items():
            for name in switch:
                if inspect.isfunction(old := getattr(*place_of(name))):
                    stack.enter_context(replaced({name: noting(mechanism, old)}))
                else:
                    reached.add(mechanism)
        yield reached
