"""The methods by name, and which of them run when the caller names none."""

from .._interior.iterate import Method
from .._problem.slack_form import SlackProblem
from .loqo import loqo

METHODS: dict[str, Method] = {"loqo": loqo}


def default_sequence(problem: SlackProblem) -> tuple[str, ...]:
    return ("loqo",)
