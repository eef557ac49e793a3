"""The bars that the option `progress` shows, in a terminal or a notebook."""

from typing import Any


class Bar:
    """It counts what is `done` whether or not it is shown, and needs tqdm only if it is."""

    def __init__(self, is_shown: bool, title: str, unit: str, total: int | None = None) -> None:
        self._bar = _tqdm()(desc=title, unit=f" {unit}", total=total) if is_shown else None
        self.done = 0

    def advance(self, count: int, text: str = "") -> None:
        self.done += count
        if self._bar is not None:
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update(count)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _tqdm() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError(
            "option 'progress' needs tqdm: pip install 'scipy-ipm[progress]'"
        ) from None
    return tqdm
