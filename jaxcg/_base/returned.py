"""Reading the trees that users' functions return."""

from typing import Any

import jax.numpy as jnp

from jaxcg._base import checks
from jaxcg._base.tree import PyTree, Vector


def like_variables(
    name: str, returned: PyTree, structure: Any, like: Vector, wanted: list[bool] | None = None
) -> Vector:
    """The `wanted` leaves of what `name` returned, in the shapes and dtypes of `like`."""
    rule = f"{name} must return a tree with the structure and shapes of the variables"
    try:
        leaves = structure.flatten_up_to(returned)
        kept = [leaf for i, leaf in enumerate(leaves) if wanted is None or wanted[i]]
        arrays = [jnp.asarray(leaf) for leaf in kept]
    except (ValueError, TypeError):
        raise ValueError(
            f"{rule}, {structure}, but returned {checks.describe(returned)}."
        ) from None
    for array, leaf in zip(arrays, like, strict=True):
        if array.shape != leaf.shape:
            raise ValueError(
                f"{rule}, but returned shape {array.shape} for one of shape {leaf.shape}."
            )
    return [array.astype(leaf.dtype) for array, leaf in zip(arrays, like, strict=True)]
