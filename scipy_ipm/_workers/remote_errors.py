"""Bringing an exception back from a worker with its type and text, whether or not it pickles."""

import pickle
import traceback
from collections.abc import Iterator
from contextlib import suppress
from typing import Any


class WorkerTraceback(Exception):
    """Shows where the exception that it caused was raised."""


class Raised:
    """An exception in parts, each of which can be sent. A worker gives it as its answer."""

    def __init__(self, error: BaseException) -> None:
        self._kinds = [(kind.__module__, kind.__qualname__) for kind in type(error).__mro__]
        self.is_error = isinstance(error, Exception)
        self._identity, self._text = id(type(error)), str(error)
        self._whole, self._args = _packed(error), _packed(error.args)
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
        # Its constructor takes other arguments than it keeps, or its class cannot be imported.
        for kind in self._known_kinds():
            for args in (self._args, _packed((self._text,))):
                with suppress(Exception):
                    error = kind.__new__(kind)
                    error.args = pickle.loads(args)
                    for name, value in self._fields.items():
                        with suppress(Exception):
                            vars(error)[name] = pickle.loads(value)
                    if str(error) == self._text:
                        return error
        return RuntimeError(self._text)

    def _known_kinds(self) -> Iterator[type[BaseException]]:
        """Its class and then its bases, as far as the caller has them."""
        known = [BaseException]
        for kind in known:
            known += kind.__subclasses__()
        # Among namesakes, a fork's is at the same address. Failing that, the latest is likeliest.
        known.sort(key=lambda kind: id(kind) == self._identity)
        for module, name in self._kinds:
            for kind in reversed(known):
                if _is_named(kind, module, name):
                    yield kind


def _is_named(kind: type, module: str, name: str) -> bool:
    """A class that was sent by value has lost the first parts of its qualified name."""
    is_same_module = kind.__module__ == module.replace("__mp_main__", "__main__")
    return is_same_module and name in (kind.__qualname__, kind.__name__)


def _packed(value: Any) -> bytes:
    try:
        return pickle.dumps(value)
    except Exception:
        return b""
