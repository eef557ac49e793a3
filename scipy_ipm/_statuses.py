"""Why a run ended."""

from enum import IntEnum


class Status(IntEnum):
    """The ``status`` of a result. It is 0 exactly on success, and no failure is 1 or 2.

    The ``status`` of every success is `CONVERGED`. A result's ``solver_status`` is the same, but
    tells the two kinds of success apart.

    Attributes
    ----------
    CONVERGED : 0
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
    LIMIT_REACHED : 9
        ``maxiter``, ``maxfun`` or ``max_time`` was reached.

    Examples
    --------
    >>> from scipy_ipm import Status, minimize
    >>> result = minimize(lambda x: (x[0] - 1) ** 4, [5], options={"maxiter": 1})
    >>> result.status is Status.LIMIT_REACHED, result.status == 0, result.success
    (True, False, False)
    """

    __module__ = "scipy_ipm"  # Pickles then name the public class, wherever it is defined.

    CONVERGED = 0
    PRECISION_REACHED = 2
    CALLBACK = 3
    INFEASIBLE = 4
    STALLED = 5
    NOT_FINITE = 6
    UNBOUNDED = 7
    LIMIT_REACHED = 9


SUCCESSES = (Status.CONVERGED, Status.PRECISION_REACHED)
