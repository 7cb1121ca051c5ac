"""Starts as people write them, taken apart into arrays and put together again."""

import enum
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import checks
from jaxcg._base.returned import like_variables
from jaxcg._base.tree import PyTree, T, Vector
from jaxcg._tracing.arguments import is_array, is_number, is_table


class _Slot(enum.Enum):
    VARIABLE = 0
    FIXED = 1


@dataclass(frozen=True)
class Layout:
    """Where the variables, the other arrays and the non-arrays sit in `x0`."""

    structure: Any
    # For each leaf a `_Slot`, or the leaf itself if it is no array.
    slots: tuple[Any, ...]

    def build(self, variables: Vector, fixed: Vector) -> PyTree:
        arrays = {_Slot.VARIABLE: iter(variables), _Slot.FIXED: iter(fixed)}
        leaves = [next(arrays[s]) if isinstance(s, _Slot) else s for s in self.slots]
        return self.structure.unflatten(leaves)

    def build_gradient(self, variables: Vector) -> PyTree:
        """The tree with `None` for each leaf that is not a variable."""
        arrays = iter(variables)
        return self.structure.unflatten(
            [next(arrays) if s is _Slot.VARIABLE else None for s in self.slots]
        )

    @property
    def are_variables(self) -> list[bool]:
        return [slot is _Slot.VARIABLE for slot in self.slots]

    def names(self) -> list[str]:
        """The path to each variable."""
        paths = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.slots))))
        return self.variables_only([jax.tree_util.keystr(path) for path, _ in paths])

    def variables_only(self, per_leaf: Sequence[T]) -> list[T]:
        return [v for v, s in zip(per_leaf, self.slots, strict=True) if s is _Slot.VARIABLE]

    def fixed_only(self, per_leaf: Sequence[T]) -> list[T]:
        return [v for v, s in zip(per_leaf, self.slots, strict=True) if s is _Slot.FIXED]

    def changed(self, built: PyTree, fixed: Vector) -> list[str]:
        """The paths of those `fixed` arrays that have been replaced in the tree that was built."""
        leaves = jax.tree.leaves_with_path(built) if fixed else []
        if len(leaves) != len(self.slots):
            return []
        pairs = zip(self.fixed_only(leaves), fixed, strict=True)
        return [f"x0{jax.tree_util.keystr(path)}" for (path, new), old in pairs if new is not old]

    def read(self, name: str, returned: PyTree, like: Vector) -> Vector:
        """The variables' leaves of a tree that the user's function `name` returned."""
        return like_variables(name, returned, self.structure, like, self.are_variables)


def as_tree(x0: PyTree) -> PyTree:
    """`x0`, with a flat list or tuple of numbers as one vector, and pandas' types as arrays."""
    if type(x0) in (list, tuple) and x0 and all(is_number(item) for item in x0):
        return np.asarray(x0, complex if np.iscomplexobj(x0) else float)
    if any(map(is_table, jax.tree.leaves(x0))):
        return jax.tree.map(lambda leaf: leaf.to_numpy() if is_table(leaf) else leaf, x0)
    return x0


def split(x0: PyTree, name: str = "x0") -> tuple[Layout, list[Any], list[Any]]:
    """The layout of `x0`, its variables, and its other arrays.

    Floats are variables. So are integers, unless they sit beside float arrays as an
    array (a buffer) or in a class of the user's (a size).
    """
    leaves, structure = jax.tree.flatten(as_tree(x0))
    has_floats = any(is_array(leaf) and _is_kind(leaf, jnp.inexact) for leaf in leaves)
    slots, variables, fixed = [], [], []
    enclosing = _enclosing_types(structure)
    for leaf, nodes, is_state in zip(leaves, enclosing, _module_state(enclosing), strict=True):
        is_variable = (is_array(leaf) or is_number(leaf)) and _is_kind(leaf, jnp.number)
        if is_variable and has_floats and not _is_kind(leaf, jnp.inexact):
            in_plain = all(issubclass(node, dict | list | tuple) for node in nodes)
            is_variable = in_plain and _was_python_number(leaf)
        if is_variable and not is_state:
            slots.append(_Slot.VARIABLE)
            variables.append(_as_floats(leaf))
        elif is_array(leaf):
            slots.append(_Slot.FIXED)
            fixed.append(leaf)
        else:
            slots.append(leaf)
    if not any(getattr(leaf, "size", 1) for leaf in variables):
        raise ValueError(
            f"{name} holds no numbers to optimize: got {checks.describe(x0)}. Pass an "
            "array, or a pytree with at least one array or number."
        )
    return Layout(structure, tuple(slots)), variables, fixed


def _as_floats(leaf: Any) -> Any:
    """A variable as an array of floats whose dtype is settled."""
    if not isinstance(leaf, jax.Array):
        leaf = np.asarray(leaf)
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype if _is_kind(leaf, jnp.inexact) else float)
    is_settled = leaf.dtype == dtype and not getattr(leaf, "weak_type", False)
    return leaf if is_settled else leaf.astype(dtype)


def _is_kind(leaf: Any, kind: Any) -> bool:
    return jnp.issubdtype(leaf.dtype if is_array(leaf) else np.result_type(leaf), kind)


def _was_python_number(leaf: Any) -> bool:
    return not is_array(leaf) or (checks.is_traced(leaf) and jax.typeof(leaf).weak_type)


def _enclosing_types(structure: Any, outer: tuple[type, ...] = ()) -> list[tuple[type, ...]]:
    """For each leaf, the types of the nodes around it."""
    node = structure.node_data()
    if node is None:
        return [outer]
    inner = (*outer, node[0])
    return [types for child in structure.children() for types in _enclosing_types(child, inner)]


def _module_state(enclosing: list[tuple[type, ...]]) -> list[bool]:
    """Which leaves are state beside the parameters of Flax NNX, such as running statistics."""
    nnx = sys.modules.get("flax.nnx")

    def inside(name: str) -> list[bool]:
        kind = getattr(nnx, name, ())
        return [any(issubclass(node, kind) for node in nodes) for nodes in enclosing]

    parameters = inside("Param")
    return [
        any(parameters) and v and not p for v, p in zip(inside("Variable"), parameters, strict=True)
    ]
