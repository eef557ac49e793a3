"""Opening the results that earlier releases stored, and bringing their fields up to date."""

import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

from scipy.optimize import OptimizeResult

from ._statuses import Status
from ._stored import Result, Sensitivity

# Up to 0.4.0, pickles hold a status as its place in this list.
OLD_STATUSES = (
    *(Status.LIMIT_REACHED, Status.CONVERGED, Status.PRECISION_REACHED, Status.CALLBACK),
    *(Status.INFEASIBLE, Status.STALLED, Status.NOT_FINITE, Status.UNBOUNDED),
)

SCIPYS_REPR = OptimizeResult.__repr__
OLD_KINK_MESSAGE = "The point is feasible and lies on a kink"


def upgraded(result: Mapping[str, Any]) -> dict[str, Any]:
    """Return a result's fields, with a stand-in for each needed one that its release lacked."""
    return {
        "curvature_check": "none",  # Since 0.3.0, as is the next.
        "remaining_gain": None,
        "last_x": result["x"],  # Since 0.4.0, as is the next.
        "last_v": None,
        "constr_jac": result.get("jac", []),  # Up to 0.4.0, only fits had these two.
        "solver_status": result.get("status") if "methods" in result else None,
        "hess_diag": 1.0,  # Since 0.5.0, as is the next.
        "cause": "kink" if result.get("message", "").startswith(OLD_KINK_MESSAGE) else "",
        **result,
    }


def _old_status(number: int) -> Status:
    """Every old pickle calls this for its status, so here old searches are made printable."""
    OptimizeResult.__repr__ = _repr_with_old_searches
    return OLD_STATUSES[number]


def _repr_with_old_searches(result: OptimizeResult) -> str:
    """Before 0.4.0, a search was stored in SciPy's class, which cannot print its `failures`."""
    is_search = isinstance(result.get("failures"), dict) and "total_nfev" in result
    return repr(Result(result)) if is_search else SCIPYS_REPR(result)


def register_old_modules() -> None:
    """Let pickles find each class in the module that held it when they were written."""
    vars(_old_status).update(Status.__members__)  # Some versions of Python store a member's name.
    modules: dict[str, dict[str, object]] = {
        "_status": {"Status": _old_status},
        "_what_if": {},
        "_what_if.sensitivity": {"Sensitivity": Sensitivity},
        "_multistart.result": {"MultistartResult": Result},
    }
    for name, contents in modules.items():
        module = sys.modules[f"scipy_ipm.{name}"] = ModuleType(f"scipy_ipm.{name}")
        vars(module).update(contents)
