"""Turning plain Python arithmetic, branches included, into a CasADi expression."""

import operator
from collections.abc import Callable
from typing import Any, ClassVar

import casadi as ca
import numpy as np

MOST_BRANCHES = 8
OPERATORS = ("add", "sub", "mul", "truediv", "pow", "lt", "le", "gt", "ge", "eq", "ne")
FUNCTIONS = ("sin", "cos", "tan", "exp", "log", "log10", "sqrt", "sinh", "cosh", "tanh")
INVERSES = ("arcsin", "arccos", "arctan")


class Traced:
    """A symbolic scalar. Each `if` on one is recorded, and answered from `answers`."""

    answers: ClassVar[list[bool]] = []
    questions: ClassVar[list[ca.SX]] = []

    def __init__(self, value: Any) -> None:
        self.value = value

    def __bool__(self) -> bool:
        asked = len(Traced.questions)
        if asked >= MOST_BRANCHES:
            raise NotImplementedError("too many branches to trace")
        Traced.questions.append(self.value)
        return asked >= len(Traced.answers) or Traced.answers[asked]

    def __neg__(self) -> "Traced":
        return Traced(-self.value)

    def __pos__(self) -> "Traced":
        return self

    def __abs__(self) -> "Traced":
        return Traced(ca.fabs(self.value))


def untraced(value: Any) -> Any:
    value = value.item() if isinstance(value, np.ndarray) else value
    return value.value if isinstance(value, Traced) else float(value)


def _of_one(function: Callable[[Any], Any]) -> Callable[[Traced], Traced]:
    return lambda traced: Traced(function(traced.value))


def _of_two(function: Callable[[Any, Any], Any], reflected: bool = False) -> Callable[..., Any]:
    def method(own: Traced, other: Any) -> Any:
        if isinstance(other, np.ndarray) and other.size != 1:
            return NotImplemented
        pair = (untraced(own), untraced(other))
        return Traced(function(*(reversed(pair) if reflected else pair)))

    return method


for name in OPERATORS:
    setattr(Traced, f"__{name}__", _of_two(getattr(operator, name)))
    setattr(Traced, f"__r{name}__", _of_two(getattr(operator, name), reflected=True))
for name in FUNCTIONS + INVERSES:  # NumPy looks for these methods on an object.
    setattr(Traced, name, _of_one(getattr(ca, name.replace("arc", "a"))))
Traced.arctan2 = _of_two(ca.atan2)


def trace(call: Callable[[], Any], answers: tuple[bool, ...] = ()) -> Any:
    """One expression for the value of `call()` along every path that begins with `answers`."""
    Traced.answers, Traced.questions = list(answers), []
    try:
        value = untraced(call())
    except UnboundLocalError:  # A combination of answers that no number gives.
        value = np.nan
    if len(Traced.questions) <= len(answers):
        return value
    question = Traced.questions[len(answers)]
    return ca.if_else(question, trace(call, (*answers, True)), trace(call, (*answers, False)))
