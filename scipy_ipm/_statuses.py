"""Why a run ended."""

from enum import IntEnum


class Status(IntEnum):
    """The ``status`` of a result. Values 0 to 4 mean what they do in trust-constr.

    Attributes
    ----------
    LIMIT_REACHED : 0
        ``maxiter``, ``maxfun`` or ``max_time`` was reached. This is not a success.
    CONVERGED : 1
        Success: optimality, violation and complementarity are within ``gtol``.
    PRECISION_REACHED : 2
        Success: feasible, and a minimum as far as rounding, noise, differences or ``ftol`` allow.
    CALLBACK : 3
        The callback asked to stop, or the run was interrupted.
    INFEASIBLE : 4
        The constraints do not hold at a local minimum of their violation.
    STALLED : 5
        No step makes progress, but neither a minimum nor infeasibility could be shown.
    NOT_FINITE : 6
        A function or derivative is NaN or infinite where the solver needs it.
    UNBOUNDED : 7
        The objective keeps falling along feasible points that grow without limit.

    Examples
    --------
    >>> from scipy_ipm import Status, minimize
    >>> result = minimize(lambda x: (x[0] - 1) ** 4, [5], options={"maxiter": 1})
    >>> result.status is Status.LIMIT_REACHED, result.status == 0, result.success
    (True, True, False)
    """

    __module__ = "scipy_ipm"  # Pickles then name the public class, wherever it is defined.

    LIMIT_REACHED = 0
    CONVERGED = 1
    PRECISION_REACHED = 2
    CALLBACK = 3
    INFEASIBLE = 4
    STALLED = 5
    NOT_FINITE = 6
    UNBOUNDED = 7


SUCCESSES = (Status.CONVERGED, Status.PRECISION_REACHED)
