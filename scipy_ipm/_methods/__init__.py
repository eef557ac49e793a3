"""The methods by name, and which of them run when the caller names none."""

from collections.abc import Sequence

from .._curvature.lagrangian_hessian import LARGEST_FORMED_OPERATOR
from .._interior.iterate import Iterate
from .._interior.workspace import Method, Workspace
from .._numbers import largest
from .._problem.roughness import Cause
from .._statuses import Status
from .._stopping.outcome import DEGENERATE, Outcome
from .ipm_tr import ipm_tr, published_ipm_tr
from .loqo import loqo, published_loqo
from .nitro import nitro, published_nitro
from .pdpb import pdpb, published_pdpb
from .projected import projected_lbfgs

METHODS: dict[str, Method] = {"nitro": nitro, "loqo": loqo, "ipm-tr": ipm_tr, "pdpb": pdpb}
PUBLISHED: dict[str, Method] = {
    "nitro": published_nitro,
    "loqo": published_loqo,
    "ipm-tr": published_ipm_tr,
    "pdpb": published_pdpb,
}
ROUGH = (Cause.KINK, Cause.BOUNDARY, Cause.NOISE)  # No other method would do better.
PROJECTED = "projected-lbfgs"
BENT = 1e-3  # Of the constraints' change: a miss of their linearisation that no difference makes.
FEW_VARIABLES = 25  # Up to here a dense approximation is cheap, and saves evaluations.


def method_named(name: str, as_published: bool) -> Method:
    if name == PROJECTED:
        return projected_lbfgs
    return (PUBLISHED if as_published else METHODS)[name]


def first_method(start: Iterate, work: Workspace, is_warm: bool) -> str:
    """loqo is the quickest, unless a large Hessian is known only by products or not at all."""
    problem, curvature = start.problem, work.curvature
    is_plain = (
        not problem.m
        and curvature.has_no_hessian
        and work.options.quasi_newton == work.options.linear_solver == "auto"
    )
    if is_plain and problem.n > FEW_VARIABLES and not problem.has_differences and not is_warm:
        return PROJECTED
    is_large = problem.n > LARGEST_FORMED_OPERATOR and not curvature.has_no_hessian
    return "nitro" if is_large and work.hessian(start).operator is not None else "loqo"


def next_method(start: Iterate, last: Outcome, tried: Sequence[str]) -> str | None:
    """If loqo or nitro stalls, the other starts afresh.

    So it does after a verdict of infeasible, which is only local if the constraints are nonlinear.

    If the multipliers diverge, pdpb does, with a soft penalty that makes an interior.
    """
    if last.detail == DEGENERATE and "pdpb" not in tried:
        return "pdpb"
    is_local = last.status is Status.INFEASIBLE and _has_bent(start, last.iterate)
    if not (last.status is Status.STALLED or is_local) or last.detail in ROUGH:
        return None
    return next((name for name in ("loqo", "nitro") if name not in tried), None)


def _has_bent(start: Iterate, end: Iterate) -> bool:
    """Whether the constraints have proved nonlinear on the way."""
    first, last = start.point.user, end.point.user
    predicted = start.problem.model.linear_change(first, last.x - first.x)[1:]
    return largest(last.constr - first.constr - predicted) > BENT * largest(predicted)
