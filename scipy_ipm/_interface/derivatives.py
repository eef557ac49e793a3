"""Reading the forms that SciPy allows for `jac` and `hess`, for the objective and constraints."""

import copy
from collections.abc import Callable
from contextvars import Context
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

from scipy.optimize import BFGS, HessianUpdateStrategy

from .._differences.box import Box
from .._differences.differences import SCHEMES, Differences
from .._linalg.hessian import Hessian
from .._linalg.matrices import Matrix, Pattern
from .._linalg.memory import require_memory
from .._numbers import Array
from .._problem.budget import Budget
from .._problem.function import SecondDerivative, Strategy
from .._problem.sparsity import undetected
from .functions import Matrices, UserCall, checked_product
from .structure import Structure

BFGS_SETTINGS = attrgetter("exception_strategy", "min_curvature", "init_scale")
DEFAULT_BFGS = BFGS_SETTINGS(BFGS())


@dataclass(frozen=True)
class Setting:
    """What every function of one call to `minimize` has in common."""

    x0: Array
    box: Box
    context: Context
    budget: Budget
    infinite_bound: float
    """The size from which a bound may stand for none."""
    scheme: str
    relative_step: Array | None
    absolute_step: Array | None
    hessian_pattern: Pattern | None
    detects_sparsity: bool
    structure: Structure
    _shared: dict[str, Differences] = field(default_factory=dict)

    def differences(self, scheme: str) -> Differences:
        """Functions with the same scheme share it, and so are evaluated at the same points."""
        if scheme not in self._shared:
            self._shared[scheme] = Differences(
                scheme, self.box, None, self.relative_step, self.absolute_step
            )
        return self._shared[scheme]

    def matrices(self, name: str, shape: tuple[int, int]) -> Matrices:
        return self.structure.once((name, shape), Matrices, name, shape)

    @property
    def n(self) -> int:
        return len(self.x0)


class UserStrategy(Strategy):
    """A `HessianUpdateStrategy`, copied so that the user's own object is left as it was."""

    def __init__(self, strategy: Any, n: int, name: str) -> None:
        self._strategy, self._name = copy.copy(strategy), name
        self._strategy.initialize(n, "hess")
        self._matrices = Matrices(name, (n, n))

    def update(self, step: Array, change: Array) -> None:
        if change.any():  # SciPy's strategies warn of no change, and then ignore it.
            self._strategy.update(step.copy(), change)

    def hessian(self) -> Hessian:
        try:
            return Hessian(self._matrices(self._strategy.get_matrix()))
        except NotImplementedError:
            return Hessian(operator=checked_product(self._strategy.dot, self._name))


def is_default_bfgs(hess: Any) -> bool:
    """Recognise the `BFGS()` that `NonlinearConstraint` puts where the user gave no Hessian."""
    if type(hess) is not BFGS:
        return False
    # The scale may also be a number or a matrix.
    return isinstance(hess.init_scale, str) and BFGS_SETTINGS(hess) == DEFAULT_BFGS


def exact_jacobian(
    call: Callable[[Array], Any], name: str, shape: tuple[int, int], setting: Setting
) -> Callable[[Array], Matrix]:
    matrices = setting.matrices(name, shape)
    return setting.budget.timed(lambda x: matrices(call(x), x.dtype.kind == "c"))


def read_hessian(
    hess: Any, args: tuple[Any, ...] | None, name: str, is_differenced: bool, setting: Setting
) -> SecondDerivative | Differences | Strategy | None:
    """`args` is None for a constraint, whose `hess` takes the multipliers in their place."""
    n = setting.n
    is_detected = setting.detects_sparsity and setting.hessian_pattern is None
    if hess is None:
        if is_differenced or (setting.hessian_pattern is None and not is_detected):
            return None
        hess = "2-point"
    if isinstance(hess, HessianUpdateStrategy):
        if type(hess).__module__.startswith("scipy."):
            require_memory(n, n, name, "Leave it out, for a limited-memory approximation.")
        return UserStrategy(hess, n, name)
    if isinstance(hess, str) and hess in SCHEMES:
        if is_differenced:
            raise ValueError(
                f"{name}={hess!r} differences the first derivative, so that must be a callable. "
                "Give one, or leave the Hessian out for a quasi-Newton approximation"
            )
        pattern = undetected((n, n)) if is_detected else setting.hessian_pattern
        return Differences(
            hess, setting.box, pattern, check_budget=setting.budget.require, is_symmetric=True
        )
    if not callable(hess):
        raise ValueError(
            f"{name} must be a callable, a HessianUpdateStrategy or one of {SCHEMES}, "
            f"not {hess!r:.80}"
        )
    call = UserCall(hess, args or (), name, setting.context)
    matrices = setting.matrices(name, (n, n))

    def given(x: Array, multipliers: Array) -> Hessian:
        hessian = matrices.hessian(call(x, multipliers) if args is None else call(x))
        if hessian.operator is not None:
            hessian.operator = budget.timed(hessian.operator)
        return hessian

    budget = setting.budget
    return budget.timed(given)
