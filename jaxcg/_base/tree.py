"""Linear algebra on vectors held as lists of arrays.

Leaves are never joined, so each keeps its dtype and its sharding.
"""

import functools
import math
import operator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxcg._base import _xla as xla

Scalar = Array
# JAX's arrays, or NumPy's where Python drives the solver.
Vector = list[Any]
PyTree = Any
T = TypeVar("T")


def real_dtype(*dtypes: Any) -> np.dtype:
    """The real dtype that holds sums over all of `dtypes`: float32 at least."""
    wide = any(jnp.finfo(dtype).bits > 32 for dtype in dtypes)
    return np.dtype(np.float64 if wide else np.float32)


def scalar_dtype(v: Vector) -> np.dtype:
    """The dtype of inner products of `v`."""
    return real_dtype(*(leaf.dtype for leaf in v))


def epsilon(*dtypes: Any) -> float:
    """The rounding unit of the coarsest of `dtypes`."""
    return max(float(jnp.finfo(dtype).eps) for dtype in dtypes)


def size(v: Vector) -> int:
    """The number of real variables."""
    return sum(leaf.size * (2 if leaf.dtype.kind == "c" else 1) for leaf in v)


def unpadded(count: Any, v: Vector) -> Vector:
    """`v` with zeros past its first `count` entries. A count that is an int means no padding."""
    if count is None or isinstance(count, int):
        return v
    return only([jnp.arange(v[0].size, dtype=count.dtype) < count], v)


def library(*arrays: Any) -> Any:
    """NumPy if these are all its own. On the host, JAX would compile each operation."""
    return jnp if any(isinstance(a, Array) for a in arrays) else np


def wide_dtype(dtype: Any) -> np.dtype:
    return np.dtype(np.float32) if dtype.itemsize < 4 else dtype


def widen(v: Vector) -> Vector:
    """`v` with half-precision leaves in float32."""
    return [a.astype(wide_dtype(a.dtype)) if a.dtype.itemsize < 4 else a for a in v]


def cast_like(v: Vector, like: Vector) -> Vector:
    return [a.astype(b.dtype) for a, b in zip(v, like, strict=True)]


def zeros_like(v: Vector) -> Vector:
    return [jnp.zeros_like(leaf) for leaf in v]


def conj(v: Vector) -> Vector:
    return [a.conj() if a.dtype.kind == "c" else a for a in v]


def dot(a: Vector, b: Vector) -> Scalar:
    """The real part of the Hermitian product.

    A sum of products keeps full precision on accelerators, where `jnp.dot` does not.
    """
    return total([(u * v).real for u, v in zip(conj(a), b, strict=True)])


def total(v: Vector) -> Scalar:
    return _total([xla.total(leaf) if isinstance(leaf, Array) else leaf.sum() for leaf in v])


def max_norm(v: Vector) -> Scalar:
    dtype, xp = scalar_dtype(v), library(*v)
    largest = xla.largest if xp is jnp else functools.partial(np.max, initial=0)
    return functools.reduce(xp.maximum, [largest(xp.abs(leaf)).astype(dtype) for leaf in v])


def length(v: Vector) -> Scalar:
    """The Euclidean norm, even where the squares would overflow."""
    most = max_norm(v)
    v = scale(ratio(1, most), widen(v))
    return most * dot(v, v) ** 0.5


def place_of_largest(v: Vector) -> Scalar:
    """Where the largest entry would lie if all the leaves were flattened and joined."""
    norm, offset, found = max_norm(v), 0, []
    for leaf in v:
        place = places(leaf, jnp.int32)
        is_largest = jnp.abs(leaf).astype(norm.dtype) == norm
        found.append(jnp.max(jnp.where(is_largest, place + offset % 2**31, -1), initial=-1))
        offset += leaf.size
    return functools.reduce(jnp.maximum, found)


def marked(place: Scalar, like: Vector) -> Vector:
    """Ones at that `place_of_largest`, and zeros elsewhere."""
    starts = np.cumsum([0, *(leaf.size for leaf in like[:-1])]).tolist()
    pairs = zip(like, starts, strict=True)
    return [(places(a, jnp.int32) + start % 2**31 == place).astype(a.dtype) for a, start in pairs]


def scale(c: Any, v: Vector) -> Vector:
    return [_like(c, leaf) * leaf for leaf in v]


def add_scaled(a: Vector, c: Any, b: Vector) -> Vector:
    """`a + c b`, computed in the dtypes of `b` and rounded to those of `a`."""
    return [
        (u.astype(v.dtype) + _like(c, v) * v).astype(u.dtype) for u, v in zip(a, b, strict=True)
    ]


def only(mask: Vector | None, v: Vector) -> Vector:
    """`v` with zeros outside `mask`, if there is one."""
    return v if mask is None else [jnp.where(m, a, 0) for m, a in zip(mask, v, strict=True)]


def subtract(a: Vector, b: Vector) -> Vector:
    return [u - v for u, v in zip(a, b, strict=True)]


def ratio(a: Any, b: Any, otherwise: Any = 0.0) -> Scalar:
    """`a / b`, or `otherwise` where `b` is zero, with no NaN on the way."""
    xp = library(a, b, otherwise)
    return xp.where(b == 0, otherwise, a / xp.where(b == 0, 1, b))


def zero_rows(count: int, like: Vector) -> Vector:
    """Room for `count` vectors, along a new leading axis of each leaf."""
    return [lax.broadcast(leaf, (count,)) for leaf in zeros_like(like)]


def set_pair(rows: Vector, slot: Scalar, s: Vector, y: Vector) -> Vector:
    """`rows` with `s` and `y` in rows `2 slot` and `2 slot + 1`."""
    pairs = [jnp.stack(pair) for pair in zip(s, y, strict=True)]
    return set_rows(rows, 2 * slot + jnp.arange(2, dtype=jnp.int32), pairs, is_increasing=True)


def set_rows(rows: Vector, index: Array, new: Vector, is_increasing: bool = False) -> Vector:
    """`rows` with the rows `new` at the places `index`.

    One scatter stays in place. Two slice updates make XLA copy a leaf that has several axes.
    """
    return [
        stack.at[index].set(
            part,
            indices_are_sorted=is_increasing,
            unique_indices=is_increasing,
            mode="promise_in_bounds",
            out_sharding=replicated(stack) and jax.typeof(stack).sharding,
        )
        for stack, part in zip(rows, new, strict=True)
    ]


def dot_rows(rows: Vector, v: Vector) -> Array:
    """The inner product of each row with `v`."""

    def products(stack: Array, leaf: Array) -> Array:
        axes = (tuple(range(1, stack.ndim)), tuple(range(leaf.ndim)))
        return lax.dot_general(
            stack,
            leaf,
            (axes, ((), ())),
            precision=lax.Precision.HIGHEST,
            out_sharding=replicated(leaf),
        ).real

    return _total([products(s, leaf) for s, leaf in zip(rows, conj(v), strict=True)])


def times(matrix: Array, v: Array) -> Array:
    return jnp.matmul(matrix, v, precision=lax.Precision.HIGHEST)


def combine_rows(weights: Array, rows: Vector) -> Vector:
    """The sum of the rows, each times its weight."""
    return [
        jnp.tensordot(_like(weights, stack), stack, 1, precision=lax.Precision.HIGHEST)
        for stack in rows
    ]


def pattern(leaf: Array, seed: Any) -> Array:
    """Fixed, irregular numbers of either sign and of size ½ to 1, for breaking symmetries."""
    with np.errstate(over="ignore"):
        offset = library(seed).asarray(seed + 1).astype(np.uint32) * np.uint32(0x9E3779B1)
        code = scrambled(places(leaf, jnp.uint32) + offset)
    uniform = (code >> 8).astype(jnp.float32) / 2**24 - 0.5
    return uniform + library(leaf).where(uniform < 0, -0.5, 0.5)


def scrambled(words: Any) -> Any:
    """A hash of each word of 32 bits."""
    for multiplier in 0x85EBCA6B, 0xC2B2AE35, 0x27D4EB2F:
        words = (words ^ (words >> 15)) * np.uint32(multiplier)
    return words


def replicated(leaf: Array) -> NamedSharding | None:
    """The sharding with a full copy on each device, if `leaf` has explicit axes."""
    sharding = jax.typeof(leaf).sharding
    if all(axis is None for axis in sharding.spec):
        return None
    return NamedSharding(sharding.mesh, PartitionSpec())


def byte_size(tree: PyTree) -> int:
    leaves = jax.tree.leaves(tree)
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in leaves)


def places(leaf: Any, dtype: Any) -> Any:
    """Where each entry would lie if `leaf` were flattened."""
    if library(leaf) is np:
        return np.arange(leaf.size, dtype=dtype).reshape(leaf.shape)
    place = jnp.zeros_like(leaf, dtype)
    for axis, length in enumerate(leaf.shape):
        place = place * length + lax.broadcasted_iota(dtype, leaf.shape, axis)
    return place


def _like(c: Any, leaf: Array) -> Any:
    is_numpy = library(c, leaf) is np
    return np.asarray(c, leaf.dtype) if is_numpy else lax.convert_element_type(c, leaf.dtype)


def _total(parts: list[Array]) -> Array:
    dtype = scalar_dtype(parts)
    return functools.reduce(operator.add, [part.astype(dtype) for part in parts])
