"""Finding the patterns of differenced Jacobians and Hessians, one variable at a time."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from .._differences.box import Interior, probe_step
from .._differences.differences import Differences, Evaluate, with_entries_of
from .._linalg.krylov import generic_direction
from .._linalg.matrices import Pattern, is_finite
from .._linalg.memory import require_bytes
from .._numbers import Array
from .model import Model

GENERIC = 1e-2  # How far from the start the probes are made, since entries often vanish there,
STEP = 3e-2  # and the length of each. Both are relative to the typical scales.
ENTRY_BYTES = 100.0
CHECK_PERIOD = 256  # Columns from one look at the memory and the clock to the next.


class DetectedPattern(Pattern):
    """A pattern that the solver found, and so may have to grow."""

    is_probed = True


def undetected(shape: tuple[int, int]) -> Pattern:
    pattern = DetectedPattern.from_keys(shape, np.zeros(0, dtype=np.int64))
    vars(pattern)["is_probed"] = False
    return pattern


def detect_patterns(model: Model, x: Array) -> None:
    """Find the patterns that are still unknown, at a generic point near x."""
    for differences, evaluate, allows in _detected(model, of_hessians=True):
        if getattr(differences.pattern, "is_probed", True):
            continue
        step = probe_step(x, GENERIC * model.box.guess.at(x), model.box, Interior(allows, x))
        generic = x if step is None else model.box.clip(x + step)
        if not is_finite(next(evaluate([generic]))):
            generic = x
        _grow(model, differences, evaluate, allows, generic)


def grow_patterns(model: Model, x: Array, of_hessians: bool) -> bool:
    """Add the entries that show at x. True if there were any."""
    grown = [_grow(model, *parts, x) for parts in _detected(model, of_hessians)]
    return any(grown)


def _detected(
    model: Model, of_hessians: bool
) -> Iterator[tuple[Differences, Evaluate, Callable[[Array], bool]]]:
    """Yield each detected pattern's differences, its function, and where that may be called."""
    for stencil in model.stencils:
        if isinstance(stencil.differences.pattern, DetectedPattern):
            yield stencil.differences, stencil.values, _anywhere
    for function in model.functions if of_hessians else ():
        source = function.hessian
        if isinstance(source, Differences) and isinstance(source.pattern, DetectedPattern):
            weights = generic_direction(function.size)  # So that no two constraints cancel.
            allows = model.is_inside if function is model.objective else _anywhere
            yield source, partial(model.weighted_gradients, function, weights), allows


def _anywhere(x: Array) -> bool:
    return True


def _grow(
    model: Model,
    differences: Differences,
    evaluate: Evaluate,
    allows: Callable[[Array], bool],
    x: Array,
) -> bool:
    box, old, n = model.box, differences.pattern, len(x)
    if old is None:
        return False
    steps = STEP * box.guess.at(x)
    sides = [box.clip(x + box.fitted(x, side * steps)) for side in (1, -1, 1e-3, -1e-3)]

    def probe(j: int) -> Array:
        return next(filter(allows, (with_entries_of(x, j, side) for side in sides)), x)

    centre, found, count = next(evaluate([x])).copy(), [old.keys()], 0
    for j, value in zip(
        model.free.tolist(), evaluate(map(probe, model.free.tolist())), strict=True
    ):
        found.append(np.flatnonzero(value != centre) * n + j)
        count += len(found[-1])
        if len(found) % CHECK_PERIOD == 0:
            model.budget.require(model.objective.nfev)
            require_bytes(ENTRY_BYTES * count, "option 'detect_sparsity'", "The matrix is dense.")
    keys = np.concatenate(found)
    if differences.is_symmetric:
        keys = np.concatenate((keys, keys % n * n + keys // n))
    differences.use_pattern(DetectedPattern.from_keys(old.shape, keys := np.unique(keys)))
    return len(keys) > len(old.columns)
