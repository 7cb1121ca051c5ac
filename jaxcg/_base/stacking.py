"""Gathering leaves into few arrays, so that a deep model compiles as quickly as a shallow one.

The solver makes a few dozen kernels for each array of a vector. Leaves of one shape are
stacked, which keeps their sharding. On one device, small neighbours are then joined end to end.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base.tree import Vector, library

# Up to this many leaves are not stacked, because stacking costs two copies per call. Stored states
# depend on it.
_FEW = 16
# Joining costs the same copies, so a leaf larger than this is left apart.
_SMALL = 2**16

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Stacking:
    # For each stack, the leaves that it holds. Empty if none are stacked.
    groups: tuple[tuple[int, ...], ...] = ()
    # For each array of a vector, the shapes of the stacks in it. Empty if none are joined.
    runs: tuple[tuple[Shape, ...], ...] = ()

    @staticmethod
    def of(leaves: Vector, joins: bool = False) -> "Stacking":
        alike: dict[Any, list[int]] = {}
        for index, leaf in enumerate(leaves):
            key = (leaf.shape, leaf.dtype, jax.typeof(leaf).sharding.spec)
            alike.setdefault(key if len(leaves) > _FEW else index, []).append(index)
        groups = tuple(map(tuple, alike.values()))
        runs = _runs(leaves, groups) if joins else ()
        return Stacking(
            groups if len(leaves) > _FEW else (), runs if len(runs) < len(groups) else ()
        )

    @property
    def is_trivial(self) -> bool:
        return not (self.groups or self.runs)

    def shapes(self, leaves: Vector) -> list[Any]:
        """The types of `stack(leaves)`."""
        return leaves if self.is_trivial else jax.eval_shape(self.stack, leaves)

    def stack(self, leaves: Vector) -> Vector:
        stacks = ([leaves[index] for index in group] for group in self.groups)
        return self.joined([library(*s).stack(s) if s[1:] else s[0] for s in stacks] or leaves)

    def unstack(self, v: Vector) -> Vector:
        """The leaves in their own order."""
        v = self.parted(v)
        if not self.groups:
            return v
        found: dict[int, Any] = {}
        for group, array in zip(self.groups, v, strict=True):
            found.update(zip(group, _rows(array) if len(group) > 1 else [array], strict=True))
        return [found[index] for index in range(len(found))]

    def joined(self, stacks: Vector) -> Vector:
        """A vector from its stacks, which may have leading axes."""
        given = iter(stacks)

        def join(shapes: tuple[Shape, ...]) -> Any:
            parts = [next(given) for _ in shapes]
            if len(parts) == 1:
                return parts[0]
            leading = parts[0].shape[: parts[0].ndim - len(shapes[0])]
            flat = [a.reshape(*leading, math.prod(s)) for a, s in zip(parts, shapes, strict=True)]
            return library(*flat).concatenate(flat, axis=-1)

        return [join(shapes) for shapes in self.runs] or stacks

    def parted(self, v: Vector) -> Vector:
        """The inverse of `joined`."""
        if not self.runs:
            return v
        stacks = []
        for shapes, array in zip(self.runs, v, strict=True):
            if len(shapes) == 1:
                stacks.append(array)
                continue
            ends = np.cumsum([math.prod(s) for s in shapes[:-1]])
            parts = library(array).split(array, ends, axis=-1)
            stacks += [a.reshape(a.shape[:-1] + s) for a, s in zip(parts, shapes, strict=True)]
        return stacks


def _rows(array: Any) -> Any:
    is_ours = isinstance(array, np.ndarray)
    return list(map(np.asarray, array)) if is_ours else jnp.unstack(array)


def _runs(leaves: list[Any], groups: tuple[tuple[int, ...], ...]) -> tuple[tuple[Shape, ...], ...]:
    """Only neighbours are joined, so that the variables keep their order."""

    def kind(group: tuple[int, ...]) -> Any:
        leaf = jax.typeof(leaves[group[0]])
        joins = leaf.sharding.mesh.empty and leaf.size <= _SMALL and leaf.dtype.kind != "c"
        return (leaf.dtype.name,) if joins else group

    def shape(group: tuple[int, ...]) -> Shape:
        return (len(group),) * (len(group) > 1) + leaves[group[0]].shape

    return tuple(tuple(map(shape, run)) for _, run in itertools.groupby(groups, kind))
