"""What each ending means, and what to try next."""

from collections.abc import Sequence

from .._problem.function import Function
from .._problem.roughness import Cause
from .._statuses import SUCCESSES, Status
from .._stopping.outcome import LOWER_POINT, SADDLE, UNDEFINED_DERIVATIVE, Condition

# By whether it is a success, and by the cause.
BY_CAUSE: dict[tuple[bool, str], str] = {
    (True, Cause.KINK): (
        "The point is feasible and lies on a kink, where the gradients around it hold a "
        "stationary one."
    ),
    (True, Cause.NOISE): (
        "The point is feasible, and any further reduction is hidden by noise, rounding or jumps in "
        "the functions' values."
    ),
    (True, SADDLE): (
        "The point is stationary, but it is a saddle point or a maximum: the objective falls along "
        "a feasible direction. Without `as_published`, the run would go on from here."
    ),
    (False, Cause.NOISE): (
        "Stalled where the functions' values are noisy, rounded or jump, as a simulation's do: no "
        "slope can be told from that. Tighten the simulation's tolerance, or give derivatives."
    ),
    (False, Cause.BOUNDARY): (
        "Stalled at a domain boundary, beyond which a function is undefined or jumps to a huge "
        "value. State that edge as a bound, or as a constraint with `keep_feasible`."
    ),
    (False, Condition.FEASIBILITY): (
        "Stalled at a point that violates the constraints. The problem may be infeasible, but that "
        "could not be shown. Try another `x0`."
    ),
    (False, Condition.COMPLEMENTARITY): (
        "Stalled at a feasible point where complementarity fails: a large multiplier belongs to a "
        "bound or constraint that is not met exactly. That happens where the active constraints "
        "are dependent or leave no interior, so look for one that is redundant."
    ),
    (False, Condition.VISIBILITY): (
        "Stalled at a feasible point where rounding hides the objective's changes. Look for large "
        "terms that cancel, and count the variables from a zero near their values."
    ),
    (False, Condition.DECREMENT): (
        "Stalled at a feasible point that is not stationary: Newton's step predicts a reduction "
        "that no step achieves. The minimum may lie at infinity or along a narrow curved valley, "
        "so try bounds, another `x0` or other variables."
    ),
    (False, Condition.STATIONARITY): (
        "Stalled at a feasible point that is not stationary: no reduction is predicted, but the "
        "gradient is not small in your units. It may be a badly scaled minimum, so try other units."
    ),
    (False, LOWER_POINT): (
        "Stalled: the steps keep returning to a minimum that is above this point, the lowest seen. "
        "Try it as `x0`."
    ),
    (False, UNDEFINED_DERIVATIVE): (
        "Stalled where a derivative is NaN or infinite although its function is finite, as that of "
        "a norm is at zero, or of a branch of `where` that is not taken. Guard that term, or "
        "keep away from it with a bound."
    ),
    (False, Cause.KINK): (
        "Stalled where a function seems to have a kink, as `abs`, `max` and `sort` make: it is not "
        "smooth here. The point may well be a minimum, but that could not be shown. Write such "
        "terms as constraints: see the troubleshooting page."
    ),
}
WRONG_DERIVATIVE = " A wrong derivative looks the same: `scipy_ipm.check_derivatives` finds one."
NO_INTERIOR = (
    " The `keep_feasible` constraints hold here, but nowhere nearby do they hold strictly."
)
GO_ON = " To go on, pass its `last_x` as `x0`, and the result as the option `warm_start`."
INTERRUPTED = "Interrupted; this is the best point seen." + GO_ON
RESULT_NOTE = (
    "The work so far is in this exception's attribute `result`. In a notebook or at the prompt, "
    "get it with `import sys; result = sys.last_value.result`."
)
MESSAGES = {
    Status.CONVERGED: "`gtol` termination condition is satisfied.",
    Status.PRECISION_REACHED: (
        "The point is feasible, and as stationary as rounding, differencing or `ftol` allow."
    ),
    Status.CALLBACK: "`callback` raised `StopIteration`.",
    Status.LIMIT_REACHED: (
        "The limit `{detail}` was reached, and can be raised; this is the best point seen." + GO_ON
    ),
    Status.INFEASIBLE: (
        "The constraints could not be satisfied: the problem appears infeasible, at least near "
        "this point of least violation.{detail} Check their bounds, or try another `x0`."
    ),
    Status.STALLED: (
        "Stalled: no step makes progress, yet the point could not be shown to be a minimum. Try it "
        "as `x0`, or another start."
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


def message(status: Status, cause: str, detail: str, given: Sequence[Function]) -> str:
    """`given` are the functions for which the user wrote a derivative. No other is blamed."""
    text = BY_CAUSE.get((status in SUCCESSES, cause)) or MESSAGES[status].format(detail=detail)
    if status is Status.INFEASIBLE or cause == Condition.FEASIBILITY:
        return text + WRONG_DERIVATIVE * any(function.name != "fun" for function in given)
    is_unexplained = status is Status.STALLED and cause in ("", *Condition)
    return text + WRONG_DERIVATIVE * bool(is_unexplained and given)
