"""The bars that the option `progress` shows, in a terminal or a notebook."""

import math
from types import SimpleNamespace
from typing import Any

from .._run.monitor import Record
from .._solution.record import Solution


def _bar(**settings: Any) -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError(
            "option 'progress' needs tqdm: pip install 'scipy-ipm[progress]'"
        ) from None
    return tqdm(**settings)


def member_bar(total: int, is_shown: bool) -> Any:
    """It has tqdm's `update` and `close`, whether or not it is shown."""
    if not is_shown:
        return SimpleNamespace(update=int, close=int)
    return _bar(desc="solving", unit=" members", total=total)


class StartBar:
    def __init__(self, total: int) -> None:
        self._bar, self._best = _bar(desc="multistart", unit=" starts", total=total), math.inf
        self.close = self._bar.close

    def show(self, result: Solution | None) -> None:
        if result is not None and result.success and result.fun < self._best:
            self._best = result.fun
            self._bar.set_postfix_str(f"best={result.fun:.8g}", refresh=False)
        self._bar.update()


class IterationBar:
    def __init__(self) -> None:
        self._bar = _bar(desc="minimize", unit=" iterations")
        self.close = self._bar.close

    def show(self, record: Record) -> None:
        text = f"objective={record.fun:.8g}, violation={record.constr_violation:.1e}"
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(record.nit - self._bar.n)
