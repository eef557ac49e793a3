"""The bar that the option `progress` shows, in a terminal or a notebook."""

from typing import Any

from .._interior.monitor import Record


def _bar(**settings: Any) -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError(
            "option 'progress' needs tqdm: pip install 'scipy-ipm[progress]'"
        ) from None
    return tqdm(**settings)


class IterationBar:
    def __init__(self) -> None:
        self._bar = _bar(desc="minimize", unit=" iterations")
        self.close = self._bar.close

    def show(self, record: Record) -> None:
        text = f"objective={record.fun:.8g}, violation={record.constr_violation:.1e}"
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(record.nit - self._bar.n)
