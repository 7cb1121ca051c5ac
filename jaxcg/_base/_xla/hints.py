"""Functions that return their input, in a way that stops one of the compiler's rewrites."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def once(value: Any) -> Array:
    """`value`, computed once however many results depend on it.

    XLA makes a kernel of each result, and repeats in each all the cheap operations that lead to it.
    It never repeats a division, so this divides by a number that equals 1. XLA cannot tell that it
    does, but LLVM can, and drops the division. The decisions of a search feed dozens of results:
    without this a batch is 3 times slower.
    """
    value = jnp.asarray(value)
    number = value if jnp.issubdtype(value.dtype, jnp.inexact) else value.astype(jnp.float32)
    one = (number == 0).astype(jnp.int32) | 1
    return (number / one.astype(number.dtype)).astype(value.dtype)


def needing(earlier: Array | None, condition: Array) -> Array:
    """`condition`, which the compiler must take to depend on `earlier`.

    That keeps a call to the host from being dropped, and lets an array be updated in
    place once `earlier` has read it. `earlier` is no NaN and not the lowest integer.
    """
    if earlier is None:
        return condition
    first = earlier.ravel()[0]
    if jnp.issubdtype(first.dtype, jnp.integer):
        return condition & (first > jnp.iinfo(first.dtype).min)
    return condition & ~jnp.isnan(first)


def opaque(values: T) -> T:
    """`values`, with their origin hidden from XLA."""
    return lax.optimization_barrier(values)


def on_mesh_of(scalar: Array, values: T) -> T:
    """`values` on the mesh of `scalar`.

    Constants belong to no mesh, and a batch on explicit axes could not carry them.
    """
    if jax.typeof(scalar).sharding.mesh.empty:
        return jax.tree.map(jnp.asarray, values)
    return jax.tree.map(lambda leaf: jnp.where(scalar > 0, leaf, leaf), values)


@jax.custom_batching.custom_vmap
def in_any_lane(condition: Array) -> Array:
    """`condition`, or under `vmap` whether it holds for any problem.

    A `cond` on this stays a branch under `vmap`, where it would become a select.
    """
    return condition


@in_any_lane.def_vmap
def _in_any_lane_batched(size: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return in_any_lane(jnp.any(condition)), False
