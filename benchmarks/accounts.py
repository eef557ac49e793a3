"""Charging a solve's evaluations and Python calls to accounts, by the modules on the stack."""

import gc
import sys
from collections import Counter
from collections.abc import Iterable
from functools import cache
from traceback import walk_stack
from types import FrameType
from typing import Any

from scipy_ipm import minimize

OTHER = "Other"
# Folders and modules of `scipy_ipm`. An evaluation goes to the first purpose that has one on the
# stack: a difference taken to measure curvature counts as curvature.
PURPOSES = {
    "Noise and kinks": ("_problem.roughness", "_differences.noise", "_recovery.bundle"),
    "Saddles and plateaus": ("_recovery.outward",),
    "Measuring curvature": ("_curvature",),
    "Differences": ("_differences", "_problem.stencil", "_problem.sparsity"),
    "Start and scaling": ("_scaling", "_interior.start", "_interface.arguments"),
    OTHER: ("_stopping", "_run.at_candidate"),
    "Line search": ("_methods", "_interior", "_recovery"),
}
# A call goes to the outermost frame that has a phase. A module's entry overrides its folder's.
PHASES = {
    "Arguments": ("_interface", "_workers", "_autodiff"),
    "Start and scaling": (
        "_scaling",
        "_problem.sparsity",
        "_interior.start",
        "_interior.warm_start",
    ),
    "Steps": ("_methods", "_interior", "_recovery"),
    "Stopping test": (
        "_stopping",
        "_interior.tolerances",
        "_problem.roughness",
        "_recovery.outward",
    ),
    "Monitoring": (
        "_run.monitor",
        "_run.progress",
        "_run.divergence",
        "_interface.callback",
        "_diagnostics",
    ),
    "Result": ("_solution",),
    OTHER: (),
}
UNCOUNTED = "The problem's own functions"


def evaluations_by_purpose(call: dict[str, Any]) -> Counter[str]:
    """`call` holds the keywords of `minimize`."""
    counts: Counter[str] = Counter()

    def fun(x: Any) -> Any:
        counts[_purpose({_module(frame) for frame, _ in walk_stack(sys._getframe())})] += 1
        return call["fun"](x)

    minimize(**call | {"fun": fun})
    return counts


def calls_by_phase(call: dict[str, Any]) -> Counter[str]:
    """Resuming a generator counts as a call. Solve once before, so that caches are filled."""
    counts: Counter[str] = Counter()
    phases = [OTHER]

    def note(frame: FrameType, event: str, _: Any) -> None:
        if event == "call":
            own = _phase(_module(frame))
            phases.append(own if phases[-1] == OTHER or own == UNCOUNTED else phases[-1])
            counts[phases[-1]] += 1
        elif event == "return":
            phases.pop()

    gc.disable()  # A collection would run the finalisers of whatever came before.
    sys.setprofile(note)
    try:
        minimize(**call)
    finally:
        sys.setprofile(None)
        gc.enable()
    del counts[UNCOUNTED]
    return counts


def _module(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "")


def _is_within(module: str, part: str) -> bool:
    return f"{module}.".startswith(f"scipy_ipm.{part}.")


def _purpose(modules: Iterable[str]) -> str:
    on_stack = set().union(*map(_purposes, modules))
    return next((purpose for purpose in PURPOSES if purpose in on_stack), OTHER)


@cache
def _purposes(module: str) -> set[str]:
    return {name for name, parts in PURPOSES.items() if any(_is_within(module, p) for p in parts)}


@cache
def _phase(module: str) -> str:
    if module.startswith(f"{__package__}."):
        return UNCOUNTED
    claims = [(len(p), name) for name, own in PHASES.items() for p in own if _is_within(module, p)]
    return max(claims)[1] if claims else OTHER
