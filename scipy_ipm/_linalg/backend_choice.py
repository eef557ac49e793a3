"""Which back-end factors a KKT matrix: LAPACK if small or dense, else qdldl, else feral."""

from typing import TypeAlias

from .backends import Backend, Lapack
from .condensed import Condensed
from .matrices import Matrix, count_entries
from .memory import require_memory
from .sparse_backends import STRONG_REGULARISATION, WEAK_REGULARISATION, Feral, Qdldl, has_feral

BACKENDS: dict[str, type[Lapack | Qdldl | Feral]] = {
    "lapack": Lapack,
    "qdldl": Qdldl,
    "feral": Feral,
}

# Back-ends that earlier runs have left, with their analyses, by their variables and rows.
Spares: TypeAlias = dict[tuple[int, int], list[Qdldl]]

ALWAYS_DENSE_SIZE = 110
DENSE_FRACTION = 0.2
MANY_ROWS = 4  # Inequalities for each variable and equality, from which they are condensed.
FIRST_PIVOTING_PERIOD = 4  # Matrices given to feral before qdldl is tried again.


class BackendChoice:
    """`name` is the option `linear_solver`. Only "auto" ever changes its back-end."""

    def __init__(self, name: str, spares: Spares | None = None) -> None:
        self._name, self._spares = name, spares
        self._backend: Backend | None = None
        self._reserve: Backend | None = None
        self._pivoting_left, self._pivoting_period = 0, FIRST_PIVOTING_PERIOD
        self._may_strengthen, self._shape = True, (0, 0)

    def load(self, hessian: Matrix | None, jacobian: Matrix, inequalities: int = 0) -> Backend:
        """The back-end that suits these blocks, loaded with them."""
        if jacobian.shape != self._shape:  # A fit's residuals come and go as rows.
            self._shape, self._backend, self._reserve = jacobian.shape, None, None
        backend = self._backend
        if backend is None or (self._is_automatic_qdldl() and _is_dense(hessian, jacobian)):
            backend = self._create(hessian, jacobian, inequalities)
        self._pivoting_left -= 1
        if self._pivoting_left == 0 and self._reserve is not None:
            backend, self._reserve = self._reserve, backend
        self._backend = backend
        backend.load(hessian, jacobian)
        if isinstance(backend, Qdldl) and self.can_start_pivoting and backend.fill_is_high():
            backend, self._reserve = self.start_pivoting(hessian, jacobian), None
        return backend

    def strengthen(self) -> bool:
        """Regularise more after a wrong inertia, which tiny pivots can cause. True on a change."""
        if not self._may_strengthen or not isinstance(self._backend, Qdldl):
            return False
        self._backend.regularise(STRONG_REGULARISATION)
        self._may_strengthen = False
        return True

    def weaken(self) -> bool:
        """Regularise less once refinement has failed to undo it. True on a change."""
        backend = self._backend
        if not isinstance(backend, Qdldl) or backend.regularisation is WEAK_REGULARISATION:
            return False
        backend.regularise(WEAK_REGULARISATION)
        return True

    @property
    def can_start_pivoting(self) -> bool:
        return self._is_automatic_qdldl() and has_feral()

    def release(self) -> None:
        for backend in (self._backend, self._reserve):
            if isinstance(backend, Qdldl) and self._spares is not None:
                backend.regularise(WEAK_REGULARISATION)
                self._spares.setdefault(backend.counts, []).append(backend)
            elif isinstance(backend, Qdldl | Feral):
                backend.release()

    def _is_automatic_qdldl(self) -> bool:
        return self._name == "auto" and isinstance(self._backend, Qdldl)

    def start_pivoting(self, hessian: Matrix | None, jacobian: Matrix) -> Backend:
        """Use feral for a period that doubles each time, since ill-conditioning often passes."""
        rows, n = jacobian.shape
        pivoting = self._reserve or Feral(n, rows)
        if isinstance(pivoting, Feral) and isinstance(self._backend, Qdldl):
            pivoting.take_over(self._backend)
        self._backend, self._reserve = pivoting, self._backend
        self._pivoting_left = self._pivoting_period
        self._pivoting_period *= 2
        pivoting.load(hessian, jacobian)
        return pivoting

    def _create(self, hessian: Matrix | None, jacobian: Matrix, inequalities: int) -> Backend:
        (rows, n), name = jacobian.shape, self._name
        is_small = n + rows <= ALWAYS_DENSE_SIZE
        is_tall = inequalities >= MANY_ROWS * (n + rows - inequalities) and not is_small
        if name == "auto" and is_tall and count_entries(jacobian) >= DENSE_FRACTION * rows * n:
            return Condensed(n, rows, inequalities)
        if name == "auto":
            name = "lapack" if is_small or _is_dense(hessian, jacobian) else "qdldl"
        if name == "lapack" and not is_small:
            require_memory(n + rows, n + rows, "linear_solver='lapack'", "Choose a sparse one.")
        spares = self._spares.get((n, rows)) if self._spares and name == "qdldl" else None
        return spares.pop() if spares else BACKENDS[name](n, rows)


def _is_dense(hessian: Matrix | None, jacobian: Matrix) -> bool:
    filled = count_entries(hessian) + 2 * count_entries(jacobian)
    return filled >= DENSE_FRACTION * sum(jacobian.shape) ** 2
