"""Letting code with derivative rules share the program that differentiates a solution.

A rule is Python that has not run yet. Running it now, as deep as the derivatives that are being
taken will go, turns it into operations that can be described.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._base import checks
from jaxcg._base.tree import PyTree
from jaxcg._tracing.description import describe
from jaxcg._tracing.traced import Code


def described(values: PyTree) -> PyTree | None:
    """`values`, in which each `Code` has a key that covers its rules. None if one cannot."""
    nodes, structure = jax.tree.flatten(values, is_leaf=lambda node: isinstance(node, Code))
    for i, node in enumerate(nodes):
        if isinstance(node, Code) and node.has_rules:
            # A solution's first derivative takes the objective's second.
            key = _key(node, 1 + _order(nodes))
            if key is None:
                return None
            nodes[i] = copy.copy(node)
            nodes[i].key, nodes[i].settled = key, {}
    return structure.unflatten(nodes)


def _key(code: Code, order: int) -> Any:
    derivatives = functools.reduce(lambda f, _: _with_pullback(f), range(order), code.run)
    try:
        closed = jax.make_jaxpr(derivatives)(*(var.aval for var in code.jaxpr.invars))
    except Exception:
        # JAX has no way to ask whether a derivative exists, other than to take it.
        return None
    if closed.consts:
        return None
    found = describe(closed)
    return None if found.callbacks or found.has_arrays else found.key


def _with_pullback(function: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
    def both(*arguments: Any) -> list[Any]:
        outputs, pull = jax.vjp(lambda *a: _inexact(function(*a)), *arguments)
        return outputs + _inexact(pull(outputs))

    return both


def _inexact(arrays: Any) -> list[Any]:
    return [a for a in arrays if jnp.issubdtype(a.dtype, jnp.inexact)]


def _order(nodes: list[Any]) -> int:
    """How many derivatives are being taken of these arrays."""
    orders = []

    @jax.custom_jvp
    def count(*arrays: Any) -> jax.Array:
        return jax.device_put(0.0)

    @count.defjvp
    def _(arrays: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        orders.append(1)
        return count(*arrays), jax.device_put(0.0)

    count(*filter(checks.is_traced, nodes))
    return len(orders)
