"""A number that changes with the traced operations and their arrays. Any process gets the same."""

import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive

from jaxcg._base import tree
from jaxcg._base.tree import PyTree
from jaxcg._tracing.traced import Code

# For an array of more numbers, one compiled pass repays its compilation.
_LARGE = 2**20


def of(values: PyTree) -> Any:
    """It is neither 0 nor 1. NumPy works it out for those of its own arrays that are small."""
    total: Any = np.zeros(1, np.uint32)
    for leaf in jax.tree.leaves(values, is_leaf=lambda node: isinstance(node, Code)):
        if isinstance(leaf, Code):
            if "digest" not in vars(leaf):
                vars(leaf)["digest"] = np.uint32(_digest(leaf.key))
            total = 31 * total + vars(leaf)["digest"]
        elif isinstance(leaf, np.ndarray) and leaf.size > _LARGE:
            total = 31 * total + np.asarray(_compiled_sum(leaf))
        elif not isinstance(leaf, jax.Ref):
            total = 31 * total + (_sum if tree.library(leaf) is np else _compiled_sum)(leaf)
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
    array = array[None]
    (low, high), place = _words(array), tree.places(array, np.uint32)
    parts = _mixed(low, place), _mixed(high, ~place)
    if tree.library(array) is np or not jax.typeof(array).sharding.mesh.empty:
        return (parts[0] + parts[1]).sum(dtype=np.uint32)[None]
    # A CPU takes two sums at once in one pass. For a single one it would store all the terms.
    add = lambda a, b: (a[0] + b[0], a[1] + b[1])
    low, high = lax.reduce(parts, (np.uint32(0),) * 2, add, range(array.ndim))
    return (low + high)[None]


_compiled_sum = jax.jit(_sum)


def _words(array: Any) -> tuple[Any, Any]:
    """Each number as two words of 32 bits."""
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(array.dtype))
    array = array.astype(np.float32 if dtype.itemsize < 4 else dtype)
    if array.dtype.itemsize == 4:
        return (array.view(np.uint32),) * 2

    def halves() -> tuple[Any, Any]:
        bits = array.view(np.uint64)
        return bits.astype(np.uint32), (bits >> 32).astype(np.uint32)

    def rounded() -> tuple[Any, Any]:
        """A TPU cannot take 64 bits apart."""
        rest = array - array.astype(np.float32).astype(dtype)
        return rest.astype(np.float32).view(np.uint32), array.astype(np.float32).view(np.uint32)

    is_numpy = tree.library(array) is np
    return halves() if is_numpy else lax.platform_dependent(tpu=rounded, default=halves)


def _mixed(words: Any, place: Any) -> Any:
    """A hash of each word with its place. Under a linear one, swapped labels would cancel."""
    return tree.scrambled(words ^ (place * np.uint32(0x9E3779B1)))
