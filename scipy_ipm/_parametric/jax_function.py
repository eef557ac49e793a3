"""The minimiser as a function that JAX can compile, batch and differentiate.

The solves run on the host: at once if their arguments are concrete, and otherwise as callbacks.
Between a solve and its derivative JAX carries the whole solution, so no cache can go stale.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._interface.bounds import read_start
from .._numbers import Array
from .._problem.roughness import Cause
from .._solution.record import Solution
from .attempts import Success
from .derivatives import Differentiator, Linearisation
from .parameters import Parameters

WORD = np.dtype(np.uint32)  # Doubles travel as pairs of these, which JAX would never round.


class Host(NamedTuple):
    """What runs outside JAX. `real` are the real entries of p.

    `whole` is what has no derivative: the start, which may be empty, and p's other leaves.
    """

    solve: Callable[[list[Array], Array | None], Iterable[Solution]]
    derivatives: Differentiator
    bounds: Any
    n: int
    sizes: list[int]
    """The number of rows of each constraint."""

    @property
    def packed_size(self) -> int:
        """A packed solution holds x, the residual, the scales, v, the slacks, `fun` and a flag."""
        return 3 * self.n + 2 * (sum(self.sizes) + self.n) + 2

    def minimise(self, may_raise: bool, real: Array, *whole: Array) -> tuple[Array, Array]:
        """Return x and the packed solution, or NaN for a failure. Leading axes are batches."""
        shape = np.broadcast_shapes(*(part.shape[:-1] for part in (real, *whole)))
        real, starts, *rest = (_spread(part, shape) for part in (real, *whole))
        packed = np.full((len(real), self.packed_size), np.nan)
        solutions = self.solve(self._many_leaves(real, rest), starts if starts.shape[1] else None)
        for row, found in zip(packed, solutions, strict=True):
            if not found.success:
                if may_raise:
                    raise RuntimeError(
                        f"The solve failed, so there is no solution: {found.message}"
                    )
                continue
            if found.sizes != self.sizes:
                raise ValueError(f"The constraints must have sizes {self.sizes} for every p")
            parts = (found.x, found.residual, np.array(found.scales), found.v, found.slacks)
            row[:] = np.concatenate((*parts, [found.fun, 1 + (found.cause == Cause.KINK)]))
        packed = packed.reshape(*shape, self.packed_size)
        return packed[..., : self.n], packed.view(WORD)

    def respond(
        self, weights: Array, change: Array, packed: Array, real: Array, *whole: Array
    ) -> tuple[Array, Array]:
        """Return S `change` and `weights` S, where S is the Jacobian of x in p.

        Leading axes are batches. Along one where the solution is the same, its factors are too.
        """
        at = (packed, real, *whole)
        shape = np.broadcast_shapes(*(part.shape[:-1] for part in (weights, change, *at)))
        solutions = np.broadcast_shapes(*(part.shape[:-1] for part in at))
        number = np.broadcast_to(np.arange(np.prod(solutions, dtype=int)).reshape(solutions), shape)
        weights, change = _spread(weights, shape), _spread(change, shape)
        # A failed member gives NaN only where it is asked for, so that a loss can mask it.
        dx = np.where(change.any(axis=1, keepdims=True), np.nan, np.zeros(weights.shape))
        dp = np.where(weights.any(axis=1, keepdims=True), np.nan, np.zeros(change.shape))

        def fill(members: Array, at_solution: Linearisation) -> None:
            for i in members:
                dx[i] = _applied(at_solution.product, change[i], self.n)
                dp[i] = _applied(at_solution.adjoint, weights[i], change.shape[-1])

        packed, real, _, *rest = (_spread(part, solutions) for part in at)
        for k, parts in enumerate(zip(*self._many_leaves(real, rest), strict=True)):
            if (record := self._unpacked(packed[k])) is not None:
                solved = Success(
                    record, self.derivatives.parameters.copied(parts), self.bounds, record.x
                )
                self.derivatives.answer(solved, partial(fill, np.flatnonzero(number == k)))
        return dx.reshape(*shape, self.n), dp.reshape(*shape, change.shape[-1])

    def _unpacked(self, bits: Array) -> Solution | None:
        n, rows = self.n, sum(self.sizes) + self.n
        parts = np.split(np.array(bits).view(float), np.cumsum([n, n, n, rows, rows]))
        x, residual, scales, v, slacks, (fun, kind) = parts
        if not kind > 0:  # It is NaN after a failure, and 0 in a branch that JAX has not taken.
            return None
        return Solution(
            x, float(fun), residual, v, slacks, self.sizes, scales, Cause.KINK * int(kind - 1)
        )

    def _many_leaves(self, real: Array, rest: Sequence[Array]) -> list[Array]:
        """Rebuild the leaves of p, with a leading axis of members."""
        parameters = self.derivatives.parameters
        reals, others = parameters.real_leaves(real), iter(rest)
        return [
            next(reals) if leaf.is_real else next(others).reshape(len(real), *leaf.shape)
            for leaf in parameters.leaves
        ]


def _spread(vectors: Array, shape: tuple[int, ...]) -> Array:
    """Broadcast the vectors to the batch's shape, with one row for each member."""
    size = vectors.shape[-1]
    return np.broadcast_to(vectors, (*shape, size)).reshape(np.prod(shape, dtype=int), size)


def _applied(linear: Callable[[Array], Array], vector: Array, size: int) -> Array:
    """A NaN from elsewhere in the user's program is passed on, as JAX's own rules pass it."""
    if not np.isfinite(vector).all():
        return np.full(size, np.nan)
    return linear(vector.astype(float)) if vector.any() else np.zeros(size)


class Minimiser:
    """Its callbacks are compiled once, or each call outside `jax.jit` would compile them anew."""

    def __init__(self, host: Host) -> None:
        self.host = host
        self.solve_later = jax.jit(partial(_solve_later, host))
        self.tangent = jax.jit(partial(_tangent, host))

    def __call__(self, p: Any, x0: Any) -> jax.Array:
        real, whole = _flattened(self.host.derivatives.parameters, p)
        start = np.zeros(0) if x0 is None else jnp.asarray(x0) if _is_traced(x0) else read_start(x0)
        if x0 is not None and start.shape != (self.host.n,):
            raise ValueError(f"x0 must have shape {(self.host.n,)}, not {start.shape}")
        whole = [start, *whole]
        if _is_traced((real, whole)):
            return _minimiser(self, jnp.asarray(real), tuple(map(jnp.asarray, whole)))
        x, _ = _now(partial(self.host.minimise, True), real, *whole)
        return jnp.asarray(x, jnp.result_type(float))

    def solved(self, real: Any, whole: tuple[Any, ...]) -> tuple[Any, Any]:
        if _is_traced((real, whole)):
            return self.solve_later(real, *whole)
        x, packed = _now(partial(self.host.minimise, True), real, *whole)
        return jnp.asarray(x, real.dtype), jnp.asarray(packed)


def _flattened(parameters: Parameters, p: Any) -> tuple[Any, list[Any]]:
    """Concrete leaves stay in NumPy, and so in double precision."""
    real: list[Any] = []
    whole: list[Any] = []
    for leaf, part in zip(parameters.leaves, parameters.split(p), strict=True):
        if leaf.dtype is None:
            raise TypeError(f"{leaf.name} must be an array of real numbers, for JAX to pass it on")
        array = jnp.asarray(part) if _is_traced(part) else leaf.read(part)
        leaf.require_shape(array.shape)
        if jnp.iscomplexobj(array) or (
            not leaf.is_real and jnp.issubdtype(array.dtype, jnp.inexact)
        ):
            raise TypeError(
                f"{leaf.name} must hold values of type {leaf.dtype}, as when the solver was made, "
                f"not {array.dtype}"
            )
        (real if leaf.is_real else whole).append(array.ravel())
    join: Any = jnp.concatenate if _is_traced(real) else np.concatenate
    return join([np.zeros(0), *real]), whole


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _minimiser(minimiser: Minimiser, real: Any, whole: tuple[Any, ...]) -> jax.Array:
    return minimiser.solved(real, whole)[0]


@_minimiser.defjvp
def _minimiser_jvp(minimiser: Minimiser, primals: Any, tangents: Any) -> tuple[Any, Any]:
    real, whole = primals
    real = _not_differentiated(real) if _is_traced(real) else real
    x, packed = minimiser.solved(real, whole)
    return x, minimiser.tangent(tangents[0], packed, real, *whole)


def _tangent(host: Host, change: Any, *at: Any) -> jax.Array:
    """JAX can transpose a callback only as the solver of a linear system.

    So the Jacobian S is put into the symmetric map [0, S; S', 0], which is its own transpose.
    """

    def respond(_: Any, both: Any) -> Any:
        pair = both[: host.n], both[host.n :]
        return jnp.concatenate(_later(host.respond, pair, *pair, *at))

    # The system's own matrix would serve only for a second derivative.
    both = jnp.concatenate((jnp.zeros(host.n, change.dtype), change))
    return jax.lax.custom_linear_solve(jnp.positive, both, respond, symmetric=True)[: host.n]


@jax.custom_jvp
def _not_differentiated(real: Any) -> Any:
    return real


@_not_differentiated.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError("Solver.solution has first derivatives, but no higher ones")


def _solve_later(host: Host, real: Any, *whole: Any) -> tuple[Any, Any]:
    like = (
        jax.ShapeDtypeStruct((host.n,), real.dtype),
        jax.ShapeDtypeStruct((2 * host.packed_size,), WORD),
    )
    return _later(partial(host.minimise, False), like, real, *whole)


def _now(function: Callable[..., Any], *arrays: Any) -> Any:
    """Call the function outside any trace under way, which would take in the user's functions."""
    with jax.core.eval_context():
        return function(*map(np.asarray, arrays))


def _later(function: Callable[..., Any], like: Any, *arrays: Any) -> Any:
    """Make a callback. Its thread may have another precision, so doubles go as words."""
    given, wanted = [a.dtype for a in arrays], [part.dtype for part in like]

    def callback(*words: Any) -> list[Array]:
        found = _now(function, *(np.array(w).view(t) for w, t in zip(words, given, strict=True)))
        parts = [np.ascontiguousarray(a, t) for a, t in zip(found, wanted, strict=True)]
        return [part.view(WORD) for part in parts]

    shapes = [
        jax.ShapeDtypeStruct((a.size * a.dtype.itemsize // WORD.itemsize,), WORD) for a in like
    ]
    words = jax.pure_callback(callback, shapes, *map(_as_words, arrays), vmap_method="expand_dims")
    return tuple(map(_from_words, words, wanted))


def _as_words(vector: Any) -> Any:
    if vector.dtype.itemsize <= WORD.itemsize:
        return vector
    return jax.lax.bitcast_convert_type(vector, WORD).ravel()


def _from_words(words: Any, dtype: Any) -> Any:
    is_double = dtype.itemsize > WORD.itemsize
    return jax.lax.bitcast_convert_type(words.reshape(-1, 2) if is_double else words, dtype)


def _is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
