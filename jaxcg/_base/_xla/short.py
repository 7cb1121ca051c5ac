"""Sums and products over a short axis, which under `vmap` a CPU would take slowly."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base._xla.hints import once

# The longest axis that counts as short, and the longest sum that is written out term by term.
_SHORT, _WRITTEN_OUT = 16, 4


def total(a: Array) -> Array:
    if _is_short(a, _WRITTEN_OUT):
        return once(functools.reduce(jnp.add, jnp.unstack(a)))
    if _is_short(a, _SHORT):
        return jnp.matmul(a, jnp.ones_like(a), precision=lax.Precision.HIGHEST)
    return jnp.sum(a)


def each_times(vectors: list[Array], matrix: Array) -> list[Array]:
    """`v @ matrix` for each vector, at full precision and in one pass over the matrix."""
    if _is_short(matrix[0], _SHORT):
        rows = list(enumerate(jnp.unstack(matrix)))
        return [once(functools.reduce(jnp.add, [v[i] * row for i, row in rows])) for v in vectors]
    return list(jnp.matmul(jnp.stack(vectors), matrix, precision=lax.Precision.HIGHEST))


def largest(a: Array) -> Array:
    """The largest entry of `a`, none of which is negative."""
    if _is_short(a, _SHORT):
        return once(functools.reduce(jnp.maximum, jnp.unstack(a)))
    return jnp.max(a, initial=0)


def _is_short(a: Array, most: int) -> bool:
    return a.ndim == 1 and 1 < a.size <= most and jax.typeof(a).sharding.mesh.empty
