"""A number that changes with the traced operations and their arrays. Any process gets the same."""

import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive

from jaxcg._vectors import tree
from jaxcg._vectors.tree import PyTree
from jaxcg.solve.tracing.traced import Code


def of(values: PyTree) -> Any:
    """It is neither 0 nor 1. On the host it is worked out by NumPy."""
    total: Any = np.zeros(1, np.uint32)
    for leaf in jax.tree.leaves(values, is_leaf=lambda node: isinstance(node, Code)):
        if isinstance(leaf, Code):
            if "digest" not in vars(leaf):
                vars(leaf)["digest"] = np.uint32(_digest(leaf.key))
            total = 31 * total + vars(leaf)["digest"]
        elif not isinstance(leaf, jax.Ref):
            total = 31 * total + _sum(leaf)
    return total[0] | np.uint32(2)


def _digest(key: Any) -> int:
    if isinstance(key, tuple):
        return zlib.crc32(np.array([_digest(part) for part in key], np.uint32).tobytes())
    return zlib.crc32(str(key).encode()) if isinstance(key, str | int | Primitive | np.dtype) else 0


def _sum(array: Any) -> Any:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return _sum(jax.random.key_data(array))
    if array.dtype.kind == "c":
        return 3 * _sum(array.real) + _sum(array.imag)
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(array.dtype))
    if dtype.itemsize < 4:
        dtype = np.dtype(np.float32)
    if tree.library(array) is np:
        words = np.ascontiguousarray(array, dtype).ravel().view(np.uint32)
    elif dtype.itemsize == 4:
        words = lax.bitcast_convert_type(array.astype(dtype), np.uint32)
    else:
        # A TPU cannot take 64 bits apart.
        halves = lambda a: jnp.stack([a, a - a.astype(np.float32).astype(dtype)], -1)
        rounded = lambda a: lax.bitcast_convert_type(halves(a).astype(np.float32), np.uint32)
        exact = lambda a: lax.bitcast_convert_type(a, np.uint32)
        words = lax.platform_dependent(array, tpu=rounded, default=exact)
    # Odd weights that differ from place to place, and a shift that lets the sign bits count.
    weights = tree.places(words, np.uint32) * np.uint32(0x9E3779B2) + np.uint32(1)
    return ((words ^ (words >> 16)) * weights).sum(dtype=np.uint32)[None]
