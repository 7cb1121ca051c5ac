"""The argument `data`, and which of its rows a sample takes."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg._base import checks, tree
from jaxcg._base.tree import PyTree
from jaxcg._tracing.arguments import is_array, is_table

# Each sample has this many times the rows of the one before.
GROWTH = 4


def check(data: PyTree) -> None:
    lengths = {}
    for path, leaf in jax.tree.leaves_with_path(data):
        name = "data" + jax.tree_util.keystr(path)
        if is_table(leaf):
            raise TypeError(
                f"{name} is a {type(leaf).__name__}, but data must hold arrays. Pass its values, "
                "as in table.to_numpy(), after any alignment of labels."
            )
        if not is_array(leaf) or not leaf.ndim:
            raise TypeError(
                f"data must hold only arrays whose first axis is the rows, but {name} is "
                f"{checks.describe(leaf)}. Make a list an array, and pass all else in args."
            )
        lengths[name] = leaf.shape[0]
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{length:,} in {name}" for name, length in list(lengths.items())[:8])
        raise ValueError(
            f"The arrays of data must have the same number of rows, but there are {found}. "
            "Pass an array that has no rows in args."
        )
    if not any(lengths.values()):
        raise ValueError("data has no rows. It must hold arrays with at least one row each.")


@dataclass(frozen=True)
class Selection:
    """One row from each run of `GROWTH ** depth` rows, picked by a hash.

    So sorted rows give a fair sample, each sample holds the one before it, and no shuffled copy
    of the data is needed. A depth of 0 is all the rows.
    """

    total: int
    depth: int = 0
    # Whether these are instead as many other rows, from those that the next sample adds.
    is_next: bool = False

    @property
    def count(self) -> int:
        return self.total // GROWTH**self.depth

    def taken(self, arrays: list[Any], first: Any, length: int) -> list[Any]:
        """So many of its rows, from its `first` on."""
        if not self.depth and not any(map(_is_on_a_mesh, arrays)):
            return [_sliced(a, first, length) for a in arrays]
        places = (first + np.arange(length, dtype=np.int32)).astype(np.uint32)
        for depth in range(self.depth, 0, -1):
            hashed = tree.scrambled(places + np.uint32(depth << 27)) >> 16
            places = GROWTH * places + (hashed + int(self.is_next and depth == self.depth)) % GROWTH
        return gathered(arrays, places)


def gathered(arrays: list[Any], places: Any) -> list[Any]:
    """The rows at these places."""

    def of(array: Any) -> Any:
        if isinstance(array, np.ndarray) and isinstance(places, np.ndarray):
            return array[places]
        placement = _placement(array, len(places))
        return jnp.asarray(array).at[places].get(mode="promise_in_bounds", out_sharding=placement)

    return list(map(of, arrays))


def shapes(arrays: list[Any], length: int) -> list[Any]:
    """The types of so many rows."""
    resized = lambda a: a.update(shape=(length, *a.shape[1:]), sharding=_placement(a, length))
    return list(map(resized, arrays))


def _sliced(array: Any, first: Any, length: int) -> Any:
    if isinstance(first, int):
        return array[first : first + length]
    return lax.dynamic_slice_in_dim(array, first, length)


def _is_on_a_mesh(array: Any) -> bool:
    """A slice of rows that are spread over devices would bring them all to each device."""
    return not isinstance(array, np.ndarray) and not jax.typeof(array).sharding.mesh.empty


def _placement(array: Any, length: int) -> Any:
    """On explicit axes, some rows are spread like all of them, if their number allows that."""
    is_shape = isinstance(array, jax.ShapeDtypeStruct)
    sharding: Any = array.sharding if is_shape else jax.typeof(array).sharding
    if sharding is None or not sharding.mesh.explicit_axes:
        return sharding if is_shape else None
    first, *others = (*sharding.spec, None)[: array.ndim]
    names = first if isinstance(first, tuple) else () if first is None else (first,)
    devices = np.prod([sharding.mesh.shape[name] for name in names], dtype=int)
    return sharding if length % devices == 0 else sharding.update(spec=jax.P(None, *others))
