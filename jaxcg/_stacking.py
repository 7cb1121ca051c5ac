"""Stacking leaves of one shape, so that a deep model compiles as quickly as a shallow one.

The solver makes a few dozen kernels for each array of a vector. A stack is one array,
and unlike a flat vector it keeps the sharding of its leaves.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._tree import Vector

# Stacking costs two copies per call, which is not worth it for this many leaves.
# Stored states depend on it.
_FEW = 16


@dataclass(frozen=True)
class Stacking:
    """For each array of a vector, the leaves that it holds. Empty if none are stacked."""

    groups: tuple[tuple[int, ...], ...] = ()

    @staticmethod
    def of(leaves: Vector) -> "Stacking":
        if len(leaves) <= _FEW:
            return Stacking()
        alike: dict[Any, list[int]] = {}
        for index, leaf in enumerate(leaves):
            spec = jax.typeof(leaf).sharding.spec
            alike.setdefault((leaf.shape, leaf.dtype, spec), []).append(index)
        return Stacking(tuple(map(tuple, alike.values())))

    def stack(self, leaves: Vector) -> Vector:
        stacks = ([leaves[index] for index in group] for group in self.groups)
        return [jnp.stack(stack) if len(stack) > 1 else stack[0] for stack in stacks] or leaves

    def unstack(self, v: Vector) -> Vector:
        """The leaves in their own order. It also takes NumPy arrays, on the host."""
        if not self.groups:
            return v
        found: dict[int, Any] = {}
        for group, array in zip(self.groups, v, strict=True):
            split = list if isinstance(array, np.ndarray) else jnp.unstack
            found.update(zip(group, split(array) if len(group) > 1 else [array], strict=True))
        return [found[index] for index in range(len(found))]
