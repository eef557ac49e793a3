"""Calling the user's `callback` in whichever of SciPy's three forms it has."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._numbers import Array

Callback = Callable[[Array, Callable[[], OptimizeResult]], bool]


def read_callback(callback: Any, errors: Any) -> Callback:
    """A function of x and a maker of the full state, which says whether to stop."""
    if not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r:.80}")
    try:
        parameters = list(inspect.signature(callback).parameters.values())
    except (TypeError, ValueError):
        parameters = []
    by_keyword = [parameter.name for parameter in parameters] == ["intermediate_result"]
    required = [
        parameter
        for parameter in parameters
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
        and parameter.default is parameter.empty
    ]
    takes_state = len(required) >= 2 or any(p.kind is p.VAR_POSITIONAL for p in parameters)

    def wants_to_stop(x: Array, make_state: Callable[[], OptimizeResult]) -> bool:
        state = make_state() if by_keyword or takes_state else None
        try:
            with np.errstate(**errors):
                if by_keyword:
                    return bool(callback(intermediate_result=state))
                if takes_state:
                    return bool(callback(x.copy(), state))
                callback(x.copy())
        except StopIteration:
            return True
        return False

    return wants_to_stop
