"""The small arrays of a pytree in one array for each dtype.

A call from Python pays for each array that goes in or comes out.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_PLAIN = tuple(map(np.dtype, (bool, np.int32, np.float32, np.float64)))


class Packing:
    """For trees shaped `like`, of NumPy's arrays or JAX's. Those over `most` numbers stay apart."""

    def __init__(self, like: Any, most: int) -> None:
        leaves, self._structure = jax.tree.flatten(like)
        self._apart: dict[int, tuple[tuple[int, ...], np.dtype]] = {}
        # For each dtype, the place, the slice, the shape and the dtype of each leaf in it.
        self._packs: dict[np.dtype, list[tuple[int, slice, tuple[int, ...], np.dtype]]] = {}
        for i, leaf in enumerate(leaves):
            if isinstance(leaf, jax.Ref) or leaf.dtype not in _PLAIN or not 0 < leaf.size <= most:
                self._apart[i] = leaf.shape, leaf.dtype
                continue
            dtype = np.dtype(jax.dtypes.canonicalize_dtype(leaf.dtype))
            pack = self._packs.setdefault(dtype if dtype.kind == "f" else np.dtype(np.int32), [])
            start = pack[-1][1].stop if pack else 0
            pack.append((i, slice(start, start + math.prod(leaf.shape)), leaf.shape, dtype))

    def packed(self, values: Any, xp: Any = jnp) -> list[Any]:
        leaves = jax.tree.leaves(values)
        packs = [
            xp.concatenate([xp.asarray(leaves[i], dtype).ravel() for i, *_ in pack])
            for dtype, pack in self._packs.items()
        ]
        return packs + [leaves[i] for i in self._apart]

    def zeros(self) -> list[Any]:
        packs = [np.zeros(pack[-1][1].stop, dtype) for dtype, pack in self._packs.items()]
        return packs + [np.zeros(*kind) for kind in self._apart.values()]

    def unpacked(self, arrays: list[Any]) -> Any:
        leaves: list[Any] = [None] * self._structure.num_leaves
        for array, pack in zip(arrays, self._packs.values(), strict=False):
            for i, part, shape, dtype in pack:
                leaf = _sliced(array, part).reshape(shape)
                leaves[i] = leaf if leaf.dtype == dtype else leaf.astype(dtype)
        for i, array in zip(self._apart, arrays[len(self._packs) :], strict=True):
            leaves[i] = array
        return self._structure.unflatten(leaves)


def _sliced(array: Any, part: slice) -> Any:
    """JAX's own indexing takes several times as long to trace."""
    if isinstance(array, np.ndarray):
        return array[part]
    return jax.lax.slice(array, (part.start,), (part.stop,))
