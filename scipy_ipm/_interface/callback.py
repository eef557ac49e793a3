"""Calling the user's `callback` in whichever of SciPy's three forms it has."""

import inspect
from collections.abc import Callable
from enum import Enum, auto
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._numbers import Array


class Form(Enum):
    BY_KEYWORD = auto()
    WITH_STATE = auto()
    X_ALONE = auto()
    UNKNOWN = auto()
    """A wrapper that takes `*args`, around either of the last two."""


def callback_form(callback: Any) -> Form:
    if not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r:.80}")
    try:
        parameters = list(inspect.signature(callback).parameters.values())
    except (TypeError, ValueError):
        return Form.X_ALONE
    if [parameter.name for parameter in parameters] == ["intermediate_result"]:
        return Form.BY_KEYWORD
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    if len(positional) >= 2:  # In `lambda x, log=log:` the second is no place for the state.
        second = positional[1]
        is_state = second.default is second.empty or second.name == "state"
        return Form.WITH_STATE if is_state else Form.X_ALONE
    return Form.UNKNOWN if any(p.kind is p.VAR_POSITIONAL for p in parameters) else Form.X_ALONE


def ignoring_answers(callback: Any, path: list[Array] | None = None) -> Callable[..., None] | None:
    """SciPy's fits and older methods ignore what a callback returns. `path` collects the points."""

    def with_x(x: Array, **state: OptimizeResult) -> None:
        if path is not None:
            path.append(x.copy())
        if callback is not None:
            callback(**state) if state else callback(x)

    def with_state(intermediate_result: OptimizeResult) -> None:
        with_x(intermediate_result.x, intermediate_result=intermediate_result)

    if callback is not None and callback_form(callback) is Form.BY_KEYWORD:
        return with_state
    return None if callback is None and path is None else with_x


class Callback:
    """The user's callback runs under the NumPy error settings in force when this was made."""

    def __init__(self, callback: Any) -> None:
        self._callback, self._form, self._errors = callback, callback_form(callback), np.geterr()

    def wants_to_stop(self, x: Array, make_state: Callable[[], OptimizeResult]) -> bool:
        state = None if self._form is Form.X_ALONE else make_state()
        try:
            with np.errstate(**self._errors):
                return self._call(x.copy(), state)
        except StopIteration:
            return True

    def _call(self, x: Array, state: OptimizeResult | None) -> bool:
        if self._form is Form.BY_KEYWORD:
            return bool(self._callback(intermediate_result=state))
        if self._form is Form.UNKNOWN:
            self._form = Form.WITH_STATE
            try:
                return self._call(x, state)
            except TypeError as error:
                if "argument" not in str(error):
                    raise
                self._form = Form.X_ALONE
        if self._form is Form.WITH_STATE:
            return bool(self._callback(x, state))
        self._callback(x)
        return False
