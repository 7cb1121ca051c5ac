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
from jaxcg._tracing.arguments import check_integers, is_array, is_number, is_table, narrowed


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

    @property
    def fixed_leaves(self) -> list[int]:
        """The number of each leaf that is an array and no variable."""
        return self.fixed_only(range(len(self.slots)))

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

    Floats are variables. So are integers, unless there are float arrays too. Then an integer in
    a class of the user's is a buffer or a size, and an integer array elsewhere could be either.
    """
    leaves, structure = jax.tree.flatten(x0 := as_tree(x0))
    has_floats = any(is_array(leaf) and _is_kind(leaf, jnp.inexact) for leaf in leaves)
    slots, variables, fixed = [], [], []
    enclosing = _enclosing_types(structure)
    for i, (leaf, is_state) in enumerate(zip(leaves, _module_state(enclosing), strict=True)):
        path = lambda i=i: name + jax.tree_util.keystr(jax.tree.leaves_with_path(x0)[i][0])
        is_variable = (is_array(leaf) or is_number(leaf)) and _is_kind(leaf, jnp.number)
        if is_variable and has_floats and not _is_kind(leaf, jnp.inexact):
            is_variable = all(issubclass(node, dict | list | tuple) for node in enclosing[i])
            if is_variable and not _was_python_number(leaf):
                raise TypeError(
                    f"{path()} is an array of integers beside arrays of floats, so it could be a "
                    "variable or a constant. To fit it, make it floats with .astype(float). To "
                    "keep it, pass it in args."
                )
        if is_variable and not is_state:
            slots.append(_Slot.VARIABLE)
            variables.append(_as_floats(leaf))
        elif is_array(leaf):
            check_integers(path, leaf)
            slots.append(_Slot.FIXED)
            fixed.append(narrowed(leaf))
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
    parameters, held = _inside("Param", enclosing), _inside("Variable", enclosing)
    return [any(parameters) and v and not p for v, p in zip(held, parameters, strict=True)]


def mutable_leaves(values: PyTree) -> set[int]:
    """The number of each leaf that is in a variable of Flax NNX."""
    if "flax.nnx" not in sys.modules:
        return set()
    held = _inside("Variable", _enclosing_types(jax.tree.structure(values)))
    return {i for i, is_held in enumerate(held) if is_held}


def _inside(name: str, enclosing: list[tuple[type, ...]]) -> list[bool]:
    kind = getattr(sys.modules.get("flax.nnx"), name, ())
    return [any(issubclass(node, kind) for node in nodes) for nodes in enclosing]
