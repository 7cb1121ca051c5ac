"""Where the problems of a batch lie: along which array axes, and on which devices."""

import contextlib
import math
import numbers
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

from jaxcg._base import checks
from jaxcg._base.tree import PyTree
from jaxcg._tracing.arguments import is_array
from jaxcg._tracing.traced import shape_of

Flags = tuple[bool, ...]


def to_front(
    x0s: PyTree, args: tuple[Any, ...], in_axes: Any
) -> tuple[Any, tuple[Flags, Flags], int]:
    """`(x0s, args)` with the problems along axis 0, which leaves have it, and its size."""
    paths, structure = jax.tree.flatten_with_path((x0s, args))
    leaves, batched, sizes = [], [], {}
    for (path, leaf), axis in zip(paths, _axis_of_each_leaf(x0s, args, in_axes), strict=True):
        name = ("x0s", "args")[path[0].idx] + jax.tree_util.keystr(path[1:])
        has_axis = axis is not None and is_array(leaf) and leaf.ndim > 0
        if has_axis and not -leaf.ndim <= axis < leaf.ndim:
            raise ValueError(f"in_axes gives axis {axis} for {name}, which has shape {leaf.shape}.")
        if has_axis:
            sizes[name] = leaf.shape[axis]
        order = np.moveaxis if isinstance(leaf, np.ndarray) else jax.numpy.moveaxis
        leaves.append(order(leaf, axis, 0) if has_axis and axis else leaf)
        batched.append(has_axis)
    if len(set(sizes.values())) != 1 or 0 in sizes.values():
        found = ", ".join(f"{size} in {name}" for name, size in list(sizes.items())[:8])
        raise ValueError(
            "x0s and args must agree on a positive number of problems along in_axes, but "
            f"there are {found or 'no arrays with such an axis'}. Mark what all problems "
            "share with None, as in in_axes=(0, None)."
        )
    cut = len(jax.tree.leaves(x0s))
    flags = tuple(batched[:cut]), tuple(batched[cut:])
    return structure.unflatten(leaves), flags, max(sizes.values())


def _axis_of_each_leaf(x0s: PyTree, args: tuple[Any, ...], in_axes: Any) -> list[Any]:
    def is_none(axis: Any) -> bool:
        return axis is None

    def spread(axis: Any, part: PyTree) -> None:
        if not (axis is None or isinstance(axis, numbers.Integral)):
            raise ValueError(axis)
        found.extend([axis] * len(jax.tree.leaves(part)))

    found: list[Any] = []
    prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    try:
        jax.tree.map(spread, prefix, (x0s, *args), is_leaf=is_none)
    except ValueError:
        raise ValueError(
            f"in_axes must be an int, or a tuple with an int or None for x0s and for each of "
            f"the {len(args)} args, but got {checks.describe(in_axes)}."
        ) from None
    return found


def batch_mesh(inputs: PyTree, batched: PyTree, count: int) -> tuple[Any, tuple[str, ...]]:
    """The mesh of the batch, and the axes of it that the problems are spread over.

    Where the compiler chooses the sharding it cannot be read, so all such axes count.
    """
    for leaf, has_axis in zip(jax.tree.leaves(inputs), jax.tree.leaves(batched), strict=True):
        sharding = jax.typeof(leaf).sharding
        mesh = sharding.mesh
        if not has_axis or mesh.empty:
            continue
        kinds = zip(mesh.axis_names, mesh.axis_types, strict=True)
        named = (*sharding.spec, None)[0] or tuple(
            name for name, kind in kinds if kind == AxisType.Auto
        )
        names = named if isinstance(named, tuple) else (named,)
        if names and count % math.prod(mesh.shape[name] for name in names) == 0:
            return mesh, names
    return None, ()


def on_one_device(names: tuple[str, ...]) -> contextlib.AbstractContextManager[Any]:
    """The context in which to trace a problem. One that a device solves alone has no mesh."""
    return (
        jax.sharding.use_abstract_mesh(AbstractMesh((), ())) if names else contextlib.nullcontext()
    )


def of_one_problem(arrays: PyTree, batched: PyTree, names: tuple[str, ...]) -> PyTree:
    """The shapes of one problem's arrays."""

    def one(array: Any, has_axis: bool) -> Any:
        shape = shape_of(array)
        sharding = None if names else shape.sharding
        if sharding is not None:
            sharding = sharding.update(spec=PartitionSpec(*tuple(sharding.spec)[has_axis:]))
        return shape.update(shape=shape.shape[has_axis:], sharding=sharding)

    return jax.tree.map(one, arrays, batched)


def resharded(inputs: PyTree, mesh: Any, specs: PyTree) -> PyTree:
    """`inputs` with these specs. Explicit axes, unlike automatic ones, must be told."""
    if any(kind != AxisType.Explicit for kind in mesh.axis_types):
        return inputs
    return jax.tree.map(
        lambda a, spec: jax.sharding.reshard(a, NamedSharding(mesh, spec)), inputs, specs
    )
