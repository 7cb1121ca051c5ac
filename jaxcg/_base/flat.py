"""A vector as one array of real numbers."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import tree
from jaxcg._base.tree import Vector


def join(v: Vector) -> Array:
    """The real variables in one array, whole on each device."""
    dtype, parts = tree.scalar_dtype(v), []
    for leaf in v:
        if (whole := tree.replicated(leaf)) is not None:
            leaf = jax.sharding.reshard(leaf, whole)
        parts += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
    return jnp.concatenate([part.ravel().astype(dtype) for part in parts])


def join_scales(scales: Vector, like: Vector) -> Array:
    """A number for each real variable of `like`. Both parts of a complex entry share one."""
    ones = [jnp.full_like(leaf, 1 + 1j if jnp.iscomplexobj(leaf) else 1) for leaf in like]
    return join([a.astype(b.dtype) * b for a, b in zip(scales, ones, strict=True)])


def join_mask(mask: Vector, like: Vector) -> Array:
    return join_scales(mask, like) > 0


def split(flat: Array, like: Vector) -> Vector:
    ends = np.cumsum([tree.size([leaf]) for leaf in like])
    leaves = []
    for part, leaf in zip(jnp.split(flat, ends[:-1]), like, strict=True):
        if jnp.iscomplexobj(leaf):
            part = jax.lax.complex(*part.reshape(2, math.prod(leaf.shape)))
        part = part.reshape(leaf.shape).astype(leaf.dtype)
        if tree.replicated(leaf) is not None:
            part = jax.sharding.reshard(part, jax.typeof(leaf).sharding)
        leaves.append(part)
    return leaves
