"""The methods by name, and which of them run when the caller names none."""

from collections.abc import Sequence

from .._interior.iterate import Iterate
from .._interior.workspace import Method, Workspace
from .._problem.curvature import LARGEST_FORMED_OPERATOR
from .._status import SUCCESSES, Status
from .ipm_tr import ipm_tr
from .loqo import loqo
from .nitro import nitro
from .pdpb import pdpb

METHODS: dict[str, Method] = {"nitro": nitro, "loqo": loqo, "ipm-tr": ipm_tr, "pdpb": pdpb}


def default_method(
    iterate: Iterate, work: Workspace, tried: Sequence[str], status: Status | None
) -> str | None:
    """The method to run next, given those already tried and how the last one ended.

    loqo goes first, being the quickest with a Hessian matrix or with none; nitro does when a
    large Hessian is known only by products. If one stalls or ends infeasible, the other starts
    afresh. If the Hessian is an exact matrix that was not seen to be convex at the solution, pdpb
    confirms the point or moves on from the saddle.
    """
    if status in SUCCESSES:
        has_matrix = work.curvature.is_exact and work.curvature.latest.operator is None
        is_suspect = has_matrix and not iterate.is_convex
        return "pdpb" if is_suspect and "pdpb" not in tried else None
    if status not in (None, Status.STALLED, Status.INFEASIBLE) or "pdpb" in tried:
        return None
    has_only_products = (
        iterate.problem.n > LARGEST_FORMED_OPERATOR and work.hessian(iterate).operator is not None
    )
    order = ("nitro", "loqo") if has_only_products else ("loqo", "nitro")
    return next((name for name in order if name not in tried), None)
