"""The robust losses. Each gives ρ(z) and its first two derivatives, of a squared residual z."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from .._interface.functions import as_numbers
from .._numbers import Array

Rho: TypeAlias = Callable[[Array], Any]


def _huber(z: Array) -> Any:
    root, is_inside = np.sqrt(np.maximum(z, 1.0)), z <= 1
    return np.where(is_inside, z, 2 * root - 1), 1 / root, np.where(is_inside, 0.0, -0.5 / root**3)


def _soft_l1(z: Array) -> Any:
    root = np.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, -0.5 / root**3  # Written so that a small z is not lost.


def _cauchy(z: Array) -> Any:
    return np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2


def _arctan(z: Array) -> Any:
    return np.arctan(z), 1 / (1 + z**2), -2 * z / (1 + z**2) ** 2


LOSSES: dict[str, Rho | None] = {
    "linear": None,
    "huber": _huber,
    "soft_l1": _soft_l1,
    "cauchy": _cauchy,
    "arctan": _arctan,
}


class Loss:
    """The cost is s² Σ ρ((r / s)²) / 2, where s is `f_scale`."""

    def __init__(self, loss: Any, f_scale: Any) -> None:
        if not callable(loss) and not (isinstance(loss, str) and loss in LOSSES):
            raise ValueError(
                f"`loss` must be one of {tuple(LOSSES)} or a callable, not {loss!r:.80}"
            )
        self._rho = loss if callable(loss) else LOSSES[loss]
        scale = as_numbers(1.0 if self._rho is None else f_scale, "`f_scale`")
        if scale.size != 1 or not 0 < abs(scale.item()) < np.inf:
            raise ValueError(
                f"`f_scale` must be one finite number, not zero, but is {f_scale!r:.80}"
            )
        self._square = scale.item() ** 2

    def cost(self, residuals: Array) -> float:
        if self._rho is None:
            return float(residuals.dot(residuals)) / 2
        if not np.isfinite(residuals).all():  # A bounded loss would hide it.
            return np.nan
        return self._square * float(self._values(self._rho, residuals)[0].sum()) / 2

    def derivatives(self, residuals: Array) -> tuple[Array, Array] | None:
        """Return the cost's slope in each residual, divided by that residual, and its curvature."""
        if self._rho is None:
            return None
        _, first, second = self._values(self._rho, residuals)
        return first, first + 2 * (second / self._square) * residuals**2

    def _values(self, rho: Rho, residuals: Array) -> Array:
        values = as_numbers(rho(residuals**2 / self._square), "the value of `loss`")
        if values.shape != (expected := (3, len(residuals))):
            raise ValueError(
                f"The return value of `loss` has wrong shape: {values.shape}, not {expected}"
            )
        return values
