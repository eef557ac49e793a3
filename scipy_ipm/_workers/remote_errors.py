"""Bringing an exception back from a worker with its type and text, whether or not it pickles."""

import pickle
import traceback
from contextlib import suppress
from itertools import product
from typing import Any

import cloudpickle


class WorkerTraceback(Exception):
    """Shows where the exception that it caused was raised."""


class Raised:
    """An exception in parts, each of which can be sent. A worker gives it as its answer."""

    def __init__(self, error: BaseException) -> None:
        self._kinds = list(map(_packed, type(error).__mro__))
        self._text, self._whole, self._args = str(error), _packed(error), _packed(error.args)
        self._fields = {name: _packed(value) for name, value in vars(error).items()}
        self._traceback = "".join(traceback.format_exception(error))

    def error(self) -> BaseException:
        error = self._rebuilt()
        error.__cause__ = WorkerTraceback(f"\n{self._traceback}")
        return error

    def _rebuilt(self) -> BaseException:
        with suppress(Exception):
            whole = pickle.loads(self._whole)
            if str(whole) == self._text or whole.args == pickle.loads(self._args):
                return whole
        # Its constructor takes other arguments than it keeps, or a part cannot be sent.
        for packed, args in product(self._kinds, (self._args, _packed((self._text,)))):
            with suppress(Exception):
                error = (kind := pickle.loads(packed)).__new__(kind)
                error.args = pickle.loads(args)
                for name, value in self._fields.items():
                    with suppress(Exception):
                        vars(error)[name] = pickle.loads(value)
                if str(error) == self._text:
                    return error
        return RuntimeError(self._text)


def _packed(value: Any) -> bytes:
    """A class goes by name if it can. One that came by value goes back as the caller's own."""
    for pickler in (pickle, cloudpickle):
        with suppress(Exception):
            return pickler.dumps(value)
    return b""
