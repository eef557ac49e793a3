"""What the options and results of each of SciPy's methods mean, as a table."""

from collections.abc import Mapping
from typing import NamedTuple

from .._statuses import Status

Ending = tuple[int, str]
STOPPED = (99, "`callback` raised `StopIteration`.")
# By whether the constraints hold, or None if there are none.
ALL_FIXED = {
    None: "All independent variables were fixed by bounds.",
    True: "All independent variables were fixed by bounds at values where the constraints hold.",
    False: "All independent variables were fixed by bounds, but the constraints do not hold there.",
}
TRUST_CONSTR_STATUSES = {Status.LIMIT_REACHED: 0, Status.CONVERGED: 1}  # The others are as ours.
SHARED_OPTIONS = ("maxiter", "eps", "finite_diff_rel_step", "workers", "disp")


class Dialect(NamedTuple):
    tolerances: Mapping[str, float]
    """The defaults of those that the argument `tol` sets."""
    options: tuple[str, ...]
    """SciPy's other options that we honour."""
    ignored: tuple[str, ...]
    maxiter: int
    """Where the caller gives none. For BFGS, that of L-BFGS-B."""
    default_eps: float
    """A step equal to this was passed on by a library, and not chosen."""
    endings: Mapping[Status | str | None, Ending]
    """The status and message to report, by our status or by the limit that was reached."""
    fields: tuple[str, ...]
    """The fields of a result that not every dialect has."""
    summary: str
    """What `disp` prints."""
    is_ftol_absolute: bool = False


SLSQP = Dialect(
    tolerances={"ftol": 1e-6},
    is_ftol_absolute=True,
    options=SHARED_OPTIONS,
    ignored=("iprint",),
    maxiter=1000,
    default_eps=1.4901161193847656e-08,
    endings={
        Status.CONVERGED: (0, "Optimization terminated successfully"),
        Status.PRECISION_REACHED: (0, "Optimization terminated successfully"),
        Status.LIMIT_REACHED: (9, "Iteration limit reached"),
        Status.INFEASIBLE: (4, "Inequality constraints incompatible"),
        Status.STALLED: (8, "Positive directional derivative for linesearch"),
        Status.NOT_FINITE: (8, "Positive directional derivative for linesearch"),
        Status.UNBOUNDED: (6, "Singular matrix C in LSQ subproblem"),
        Status.CALLBACK: STOPPED,
    },
    fields=("multipliers",),
    summary=(
        "{message}    (Exit mode {status})\n"
        "            Current function value: {fun}\n"
        "            Iterations: {nit}\n"
        "            Function evaluations: {nfev}\n"
        "            Gradient evaluations: {njev}"
    ),
)
LBFGSB = Dialect(
    tolerances={"ftol": 2.220446049250313e-09, "gtol": 1e-5},
    options=(*SHARED_OPTIONS, "maxfun", "maxcor"),
    ignored=("iprint", "maxls"),
    maxiter=15000,
    default_eps=1e-8,
    endings={
        Status.CONVERGED: (0, "CONVERGENCE: NORM OF PROJECTED GRADIENT <= PGTOL"),
        Status.PRECISION_REACHED: (0, "CONVERGENCE: RELATIVE REDUCTION OF F <= FACTR*EPSMCH"),
        Status.LIMIT_REACHED: (1, "STOP: TOTAL NO. OF ITERATIONS REACHED LIMIT"),
        "maxfun": (1, "STOP: TOTAL NO. OF F,G EVALUATIONS EXCEEDS LIMIT"),
        **dict.fromkeys(
            (Status.INFEASIBLE, Status.STALLED, Status.NOT_FINITE, Status.UNBOUNDED),
            (2, "ABNORMAL: "),
        ),
        Status.CALLBACK: STOPPED,
    },
    fields=("hess_inv",),
    summary="",
)
BFGS = Dialect(
    tolerances={"gtol": 1e-5},
    options=SHARED_OPTIONS,
    ignored=("norm", "xrtol", "c1", "c2", "hess_inv0", "return_all"),
    maxiter=15000,
    default_eps=SLSQP.default_eps,
    endings={
        Status.CONVERGED: (0, "Optimization terminated successfully."),
        Status.PRECISION_REACHED: (0, "Optimization terminated successfully."),
        Status.LIMIT_REACHED: (1, "Maximum number of iterations has been exceeded."),
        **dict.fromkeys(
            (Status.INFEASIBLE, Status.STALLED, Status.UNBOUNDED),
            (2, "Desired error not necessarily achieved due to precision loss."),
        ),
        Status.NOT_FINITE: (3, "NaN result encountered."),
        Status.CALLBACK: STOPPED,
    },
    fields=("hess_inv",),
    summary=(
        "{message}\n"
        "         Current function value: {fun:f}\n"
        "         Iterations: {nit}\n"
        "         Function evaluations: {nfev}\n"
        "         Gradient evaluations: {njev}"
    ),
)
DIALECTS = {"slsqp": SLSQP, "l-bfgs-b": LBFGSB, "bfgs": BFGS}
