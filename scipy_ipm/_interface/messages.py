"""What each ending means, and what to try next."""

from .._status import Status

MESSAGES = {
    Status.CONVERGED: "`gtol` termination condition is satisfied.",
    Status.PRECISION_REACHED: (
        "The point is feasible, and as stationary as rounding and differencing allow."
    ),
    Status.CALLBACK: "`callback` raised `StopIteration`.",
    Status.LIMIT_REACHED: (
        "The limit `{detail}` was reached; this is the best point seen. Raise the limit, or go on "
        "from here: pass its `x` as `x0`, and the result as the option `warm_start`."
    ),
    Status.INFEASIBLE: (
        "The constraints could not be satisfied: the problem appears infeasible, at least near "
        "this point of least violation.{detail} Check those limits, or try another `x0`. A wrong "
        "Jacobian looks the same: `scipy_ipm.check_derivatives` finds one."
    ),
    Status.STALLED: (
        "Stalled: no step makes progress, yet the point is not stationary. The commonest cause "
        "is a wrong derivative, so run `scipy_ipm.check_derivatives`. Others are a function that "
        "is noisy or not smooth, badly scaled variables, and active constraints whose gradients "
        "are dependent."
    ),
    Status.NOT_FINITE: (
        "NaN or infinity came from {detail}. Start from an `x0` where it is finite, and use "
        "bounds or `keep_feasible` to keep the solver there."
    ),
    Status.UNBOUNDED: (
        "The problem appears unbounded: the objective keeps falling as the variables grow. "
        "Check its sign, and look for a missing bound or constraint."
    ),
}
