"""The methods by name, and which of them run when the caller names none."""

from .._interior.iterate import Method
from .._problem.slack_form import SlackProblem
from .._tune import T
from .ipm_tr import ipm_tr
from .loqo import loqo
from .nitro import nitro
from .pdpb import pdpb

METHODS: dict[str, Method] = {"nitro": nitro, "loqo": loqo, "ipm-tr": ipm_tr, "pdpb": pdpb}


def default_sequence(problem: SlackProblem) -> tuple[str, ...]:
    return tuple(T.get("seq", "loqo nitro").split())
