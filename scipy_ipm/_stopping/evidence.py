"""What a success rests on, for the result."""

from functools import partial

import numpy as np

from .._curvature.probes import Measurement
from .._numbers import Array
from .._status import Status
from .outcomes import SADDLE, Evidence, Outcome
from .quadratic_model import QuadraticModel

SAME_HESSIAN = 1e-4  # The gain. In a likelihood, that is about 1% of a standard error away.


def success(model: QuadraticModel, detail: str = "") -> Outcome:
    iterate, problem, found = model.iterate, model.problem, model.measurement
    check, hessian, to_user = "exact", None, problem.scaling.user_objective
    if found is not None:
        check = (
            "exact" if model.is_exactly_convex else "measured" if found.is_complete else "probed"
        )
        is_whole = not problem.m and len(found.curvatures) == problem.n
        if is_whole and to_user((model.adopted or model).gain.total) <= SAME_HESSIAN:
            hessian = partial(_hessian, found)
    check = "none" if detail == SADDLE else check
    status = Status.CONVERGED if model.tolerances.meets_gtol(iterate) else Status.PRECISION_REACHED
    return Outcome(status, iterate, detail, Evidence(to_user(model.gain.total), check, hessian))


def _hessian(found: Measurement) -> Array:
    forces = np.linalg.inv(found.directions).T
    return forces.T * found.curvatures @ forces
