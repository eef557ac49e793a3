"""Rewriting the jaxpr of a function, with those of the functions and loops that it calls."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, Var, jaxpr_as_fun

BRANCHES = {"select_n", "max", "min", "clamp", "cond", "reduce_max", "reduce_min"}


def unshared(function: Callable[..., Any]) -> Callable[..., Any]:
    """Copy a function so that no two of its calls share a jaxpr.

    JAX gives all calls of a jitted function, such as `jnp.where`, the same jaxpr. asdex notes the
    constants of a call by that jaxpr's variables, and would take them for those of the next call.
    """
    return _rewritten(function, lambda equation: equation)


def with_absorbing_zeros(function: Callable[..., Any]) -> Callable[..., Any]:
    """Copy a function so that zero times NaN or infinity, and zero over anything, is zero."""
    return _rewritten(function, _absorbing)


def has_callback(trace: Any) -> bool:
    """Whether running a jaxpr calls Python code of the user's."""
    return any("callback" in equation.primitive.name for equation in _equations(trace))


def has_branch(trace: Any) -> bool:
    """Whether a jaxpr chooses between real numbers."""
    return any(
        equation.primitive.name in BRANCHES
        and any(jnp.issubdtype(atom.aval.dtype, jnp.inexact) for atom in equation.outvars)
        for equation in _equations(trace)
    )


def _equations(item: Any) -> Iterator[Any]:
    """Yield the equations of a jaxpr or of a tuple of them, and of all that they call."""
    for part in item if type(item) is tuple else ():
        yield from _equations(part)
    for equation in getattr(item, "eqns", ()):
        yield equation
        yield from _equations(tuple(equation.params.values()))


def _rewritten(function: Callable[..., Any], rule: Callable[[Any], Any]) -> Callable[..., Any]:
    def rewritten(*point: Any) -> Any:
        trace = jax.make_jaxpr(function)(*point)
        (value,) = jaxpr_as_fun(_copied(trace, rule))(*jax.tree.leaves(point))
        return value

    return rewritten


def _copied(item: Any, rule: Callable[[Any], Any]) -> Any:
    """Copy a jaxpr with new variables, applying `rule` to each equation. Pass other items on."""
    if type(item) is tuple:  # The branches of a `cond`.
        return tuple(_copied(part, rule) for part in item)
    if isinstance(item, ClosedJaxpr) and not isinstance(item, Jaxpr):
        return item.replace(jaxpr=_copied(item.jaxpr, rule))
    if not isinstance(item, Jaxpr):
        return item
    names: dict[Var, Var] = {}

    def renamed(atoms: Any) -> list[Any]:
        return [names.setdefault(a, Var(a.aval)) if type(a) is Var else a for a in atoms]

    equations = [
        rule(
            equation.replace(
                invars=renamed(equation.invars),
                outvars=renamed(equation.outvars),
                params={key: _copied(value, rule) for key, value in equation.params.items()},
            )
        )
        for equation in item.eqns
    ]
    # From JAX 0.11 the two classes are one, and a copy loses the constants unless given them.
    constants: dict[str, Any] = {"consts": item.consts} if isinstance(item, ClosedJaxpr) else {}
    return item.replace(
        constvars=renamed(item.constvars),
        invars=renamed(item.invars),
        outvars=renamed(item.outvars),
        eqns=equations,
        **constants,
    )


def _absorbing(equation: Any) -> Any:
    name, operands = equation.primitive.name, [atom.aval for atom in equation.invars]
    if name not in ("mul", "dot_general", "div"):
        return equation
    if not all(jnp.issubdtype(operand.dtype, jnp.inexact) for operand in operands):
        return equation

    def plain(a: Any, b: Any) -> Any:
        return equation.primitive.bind(a, b, **equation.params)

    def quotient(a: Any, b: Any) -> Any:
        return jnp.where(a == 0, 0, plain(a, b))

    def product(a: Any, b: Any) -> Any:
        def count(in_a: Any, in_b: Any) -> Any:
            return plain(in_a.astype(a.dtype), in_b.astype(b.dtype))

        finite_a, finite_b = jnp.isfinite(a), jnp.isfinite(b)
        undefined_terms = count(~finite_a, b != 0) + count(a != 0, ~finite_b)
        finite_terms = plain(jnp.where(finite_a, a, 0), jnp.where(finite_b, b, 0))
        return jnp.where(undefined_terms == 0, finite_terms, plain(a, b))

    (call,) = jax.make_jaxpr(jax.jit(quotient if name == "div" else product))(*operands).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
