"""Reading `p`: an array, or dicts, lists and tuples of them, whose layout never changes."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from .._interface.functions import as_numbers
from .._interface.tracers import TracedError, is_tracer
from .._numbers import Array

REAL = np.dtype(float)


class Leaf(NamedTuple):
    name: str
    shape: Any
    dtype: np.dtype[Any] | None
    """It is None for an object that is no array, which is passed on as it is."""

    @property
    def is_real(self) -> bool:
        return self.dtype is not None and self.dtype.kind == "f"

    def read(self, value: Any) -> Any:
        """Check the value, and copy it into this leaf's type."""
        if self.dtype is None:
            self.require_shape(getattr(value, "shape", None))
            return value
        if is_tracer(value):
            raise TracedError(self.name)
        array = as_numbers(value, self.name) if self.is_real else self._whole(value)
        self.require_shape(array.shape)
        return array[()] if array.ndim == 0 else array

    def require_shape(self, shape: Any) -> None:
        if shape != self.shape:
            raise ValueError(
                f"{self.name} must have shape {self.shape}, as when the solver was made, "
                f"not {shape}"
            )

    def _whole(self, value: Any) -> Array:
        given = np.asarray(value)
        with np.errstate(invalid="ignore"):
            array = given.astype(self.dtype) if given.dtype.kind in "biuf" else None
        if array is None or not np.array_equal(array, given):
            raise ValueError(
                f"{self.name} must hold values of type {self.dtype}, as when the solver was made, "
                f"not {value!r:.80}. Make the solver with floats there, if it is to take them"
            )
        return array


class Container(NamedTuple):
    kind: Any
    """Two containers that hold the same things have equal kinds."""
    build: Callable[[list[Any]], Any]
    items: dict[str, Any]
    """The subscripts that name the contents are their keys. In a layout, the contents are nodes."""


class Parameters:
    """The layout of the first `p`. With `is_traced`, it must hold nothing but arrays."""

    def __init__(self, first: Any, is_traced: bool) -> None:
        self.leaves: list[Leaf] = []
        self._root = self._node(first, "p")
        if is_traced and (other := next((x for x in self.leaves if x.dtype is None), None)):
            raise TypeError(
                f"{other.name} must be an array of real numbers, for the option 'autodiff'"
            )
        self.size = sum(math.prod(leaf.shape) for leaf in self.leaves if leaf.is_real)
        """The number of real entries."""

    def split(self, p: Any) -> list[Any]:
        """List what p holds in the place of each leaf."""
        return list(_split(self._root, p, "p"))

    def read(self, p: Any) -> list[Any]:
        """Return checked copies of the leaves of p."""
        return self.copied(self.split(p))

    def copied(self, parts: Sequence[Any]) -> list[Any]:
        return [leaf.read(part) for leaf, part in zip(self.leaves, parts, strict=True)]

    def read_many(self, p: Any) -> list[Array]:
        """Give each leaf a leading axis of members. One that lacks it is shared by all."""
        arrays, shapes = [], []
        for leaf, part in zip(self.leaves, self.split(p), strict=True):
            is_array = leaf.dtype is not None or isinstance(part, np.ndarray)
            arrays.append(np.asanyarray(part) if is_array else np.fromiter([part], object)[0, ...])
            shapes.append(leaf.shape if is_array else ())
        counts = [len(a) for a, shape in zip(arrays, shapes, strict=True) if a.ndim > len(shape)]
        if not counts:
            raise ValueError("p must have a leading axis of members, before its usual shape")
        for leaf, array, shape in zip(self.leaves, arrays, shapes, strict=True):
            if array.shape not in (shape, (counts[0], *shape)):
                raise ValueError(
                    f"{leaf.name} must have shape {(counts[0], *shape)} for {counts[0]} members, "
                    f"not {array.shape}"
                )
        return [with_members(a, counts[0], shape) for a, shape in zip(arrays, shapes, strict=True)]

    def joined(self, values: Sequence[Any]) -> Any:
        return _joined(self._root, iter(values))

    def vector(self, values: Sequence[Any]) -> Array:
        """Join the real entries, one leaf after another."""
        real = [np.ravel(v) for leaf, v in zip(self.leaves, values, strict=True) if leaf.is_real]
        return np.concatenate([np.zeros(0), *real])

    def with_vector(self, values: Sequence[Any], vector: Array) -> list[Any]:
        """Copy the leaves, with their real entries taken from the vector."""
        reals = self.real_leaves(vector)
        pairs = zip(self.leaves, values, strict=True)
        return [leaf.read(next(reals)) if leaf.is_real else value for leaf, value in pairs]

    def real_leaves(self, vectors: Array) -> Iterator[Array]:
        """Cut the last axis, which holds the real entries, into the shapes of their leaves."""
        end = 0
        for shape in (leaf.shape for leaf in self.leaves if leaf.is_real):
            start, end = end, end + math.prod(shape)
            yield vectors[..., start:end].reshape(vectors.shape[:-1] + shape)

    def _node(self, value: Any, name: str) -> Container | Leaf:
        if not _is_array(value) and (opened := _opened(value)) is not None:
            nodes = {key: self._node(item, name + key) for key, item in opened.items.items()}
            return opened._replace(items=nodes)
        self.leaves.append(_leaf(value, name))
        return self.leaves[-1]


def with_members(array: Array, count: int, shape: tuple[int, ...]) -> Array:
    """An array that already has its axis of members is left as it is, and keeps any mask."""
    return array if array.ndim > len(shape) else np.broadcast_to(array, (count, *shape))


def _leaf(value: Any, name: str) -> Leaf:
    if is_tracer(value):
        raise TracedError(name)
    if not _is_array(value):
        return Leaf(name, getattr(value, "shape", None), None)
    array = np.asarray(value)
    # People write 1 for 1.0. Only a typed integer beside other things is likely to be an index.
    is_index = array.dtype.kind in "iu" and hasattr(value, "dtype") and name != "p"
    return Leaf(name, array.shape, array.dtype if is_index or array.dtype == bool else REAL)


def _is_array(value: Any) -> bool:
    """Whether it is a real number, an array of them, or lists that NumPy reads as one."""
    if type(value) in (list, tuple):
        if not value or not all(
            isinstance(v, Number | list | tuple) and _is_array(v) for v in value
        ):
            return False
        return len(set(map(np.shape, value))) == 1
    jax = sys.modules.get("jax")
    if jax is not None and isinstance(value, jax.Array):
        return value.dtype.kind != "c"
    return isinstance(value, Number | np.generic | np.ndarray) and (
        np.asarray(value).dtype.kind in "biuf"
    )


def _opened(value: Any) -> Container | None:
    """Open a container, or return None for a leaf. A dict's keys are sorted, as in JAX."""
    if value is None:
        return Container("None", lambda items: None, {})
    if type(value) is dict:
        order = list(value)
        try:
            keys = sorted(order)
        except TypeError:
            keys = sorted(order, key=repr)

        def as_dict(items: list[Any]) -> Any:
            return dict.fromkeys(order) | dict(zip(keys, items, strict=True))

        return Container(
            f"a dict with the keys {keys}", as_dict, {f"[{k!r}]": value[k] for k in keys}
        )
    if type(value) in (list, tuple):
        items = {f"[{k}]": item for k, item in enumerate(value)}
        return Container(f"a sequence of {len(value)} items", type(value), items)
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        named: Any = type(value)
        items = {f".{field}": item for field, item in zip(named._fields, value, strict=True)}
        return Container(f"a {named.__name__} of {named._fields}", named._make, items)
    if (jax := sys.modules.get("jax")) is not None:  # A class may be registered as a pytree.
        pairs, structure = jax.tree.flatten_with_path(value, is_leaf=lambda part: part is not value)
        if not jax.tree_util.treedef_is_leaf(structure):
            items = {jax.tree_util.keystr(path): item for path, item in pairs}
            return Container(structure, structure.unflatten, items)
    return None


def _split(node: Container | Leaf, value: Any, name: str) -> Iterator[Any]:
    if isinstance(node, Leaf):
        yield value
        return
    if isinstance(value, np.ndarray) and value.ndim:  # It may stand for a list of its rows.
        value = list(value)
    if (opened := _opened(value)) is None or opened.kind != node.kind:
        found = f"{value!r:.80}" if opened is None else opened.kind
        raise ValueError(f"{name} must be {node.kind}, as when the solver was made, not {found}")
    for (key, child), item in zip(node.items.items(), opened.items.values(), strict=True):
        yield from _split(child, item, name + key)


def _joined(node: Container | Leaf, values: Iterator[Any]) -> Any:
    if isinstance(node, Leaf):
        return next(values)
    return node.build([_joined(child, values) for child in node.items.values()])
