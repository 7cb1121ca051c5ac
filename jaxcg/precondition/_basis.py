"""An orthonormal basis that grows by one vector at a time.

The basis is Z = T V, where the rows of V are stored and T is small, triangular and near the
identity. Gram-Schmidt must be done twice to be accurate, and the second subtraction is made in T,
which saves a pass over V.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import tree
from jaxcg._base.tree import Scalar, Vector

# The vectors that one step may add.
NEW = 2
# What is left of a vector must exceed this many of its rounding units.
_ROUNDING = 8
# A rotation works on about this many vectors' worth of V at a time, but never on tiny pieces.
_AT_ONCE, _NARROWEST = 2, 256


class Basis(NamedTuple):
    # V. Its last row takes what is not wanted.
    rows: Vector
    # The newest rows, and their places in V. They are `stored` after the step, since XLA copies
    # an array that a branch changes.
    newest: Vector
    places: Array
    triangle: Array
    count: Scalar  # pyright: ignore[reportIncompatibleMethodOverride]

    @staticmethod
    def empty(size: int, like: Vector) -> "Basis":
        """A basis with room for `size` − 1 vectors."""
        rows, newest = tree.zero_rows(size, like), tree.zero_rows(NEW, like)
        triangle = jnp.eye(size, dtype=tree.scalar_dtype(like))
        places = jnp.full(NEW, size - 1, jnp.int32)
        return Basis(rows, newest, places, triangle, jnp.zeros((), jnp.int32))

    @property
    def slots(self) -> Array:
        return jnp.arange(len(self.triangle), dtype=jnp.int32)

    def opened(self) -> "Basis":
        """The basis with no newest rows, once those are stored."""
        return self._replace(places=jnp.full_like(self.places, len(self.triangle) - 1))

    def stored(self) -> "Basis":
        return self._replace(rows=tree.set_rows(self.rows, self.places, self.newest))

    def coordinates(self, v: Vector) -> Array:
        """Z v."""
        products, newest = tree.dot_rows(self.rows, v), tree.dot_rows(self.newest, v)
        for place, product in zip(self.places, newest, strict=True):
            products = jnp.where(self.slots == place, product, products)
        return jnp.where(self.slots < self.count, tree.times(self.triangle, products), 0)

    def combined(self, coordinates: Array) -> Vector:
        """Zᵀ times the `coordinates`."""
        weights = tree.times(jnp.where(self.slots < self.count, coordinates, 0), self.triangle)
        is_newest = self.slots[None] == self.places[:, None]
        older = tree.combine_rows(jnp.where(is_newest.any(0), 0, weights), self.rows)
        newest = tree.combine_rows(jnp.where(is_newest, weights[None], 0).sum(1), self.newest)
        return tree.add_scaled(older, 1.0, newest)

    def extended(
        self, v: Vector, which: int, times: Callable[[Vector], Vector] = lambda v: v
    ) -> tuple["Basis", Array, Scalar]:
        """The basis with `v` in its span, the coordinates of `v`, and whether all went well.

        Lengths are measured by v·Pv, where `times` applies P. If P has changed much since the
        older rows were made, they are no longer orthonormal, and `v` cannot be added.
        """
        Pv = times(v)
        u = self.coordinates(Pv)
        w = tree.subtract(v, self.combined(u))
        Pw = times(w)
        error, ww = self.coordinates(Pw), tree.dot(w, Pw)
        left = ww - jnp.sum(error**2)
        is_new = ww > (_ROUNDING * tree.epsilon(u.dtype)) ** 2 * tree.dot(v, Pv)
        # Twice is enough, unless the second pass again takes most of what is left (Kahan).
        is_sound = (left > ww / 2) & (ww < jnp.inf)
        adds = is_new & is_sound & (self.count < len(self.triangle) - 1)

        place = jnp.where(adds, self.count, len(self.triangle) - 1)
        here, by_norm = self.slots == place, jnp.where(adds, lax.rsqrt(ww), 0)
        row = jnp.where(here, jnp.sqrt(ww), -tree.times(error, self.triangle)) * lax.rsqrt(left)
        unit = tree.scale(by_norm, w)
        basis = self._replace(
            newest=tree.set_rows(self.newest, jnp.array([which]), [a[None] for a in unit]),
            places=self.places.at[which].set(place),
            triangle=jnp.where((here & adds)[:, None], row[None], self.triangle),
            count=self.count + adds.astype(jnp.int32),
        )
        u = jnp.where(here & adds, jnp.sqrt(left), jnp.where(adds, u + error, u))
        return basis, u, is_sound | ~is_new

    def rotated(self, rotation: Array) -> "Basis":
        """The smaller basis `rotation` Z. The newest rows must have been stored."""
        matrix = tree.times(rotation, self.triangle)
        return self.opened()._replace(
            rows=[_multiplied(matrix, stack) for stack in self.rows],
            triangle=jnp.eye(len(self.triangle), dtype=matrix.dtype),
            count=jnp.full_like(self.count, len(rotation)),
        )


def _multiplied(matrix: Array, stack: Array) -> Array:
    """`stack` with its first rows replaced by `matrix @ stack`, in place."""

    def product(part: Array) -> Array:
        return jnp.tensordot(matrix.astype(part.dtype), part, 1, precision=lax.Precision.HIGHEST)

    if not jax.typeof(stack).sharding.mesh.empty:
        # Pieces would cut across the shards.
        return jnp.concatenate([product(stack), stack[len(matrix) :]])
    flat = stack.reshape(len(stack), stack[0].size)
    length = flat.shape[1]
    width = max(min(max(_AT_ONCE * length // len(flat), _NARROWEST), length), 1)

    def piece(flat: Array, start: Scalar | int, width: int) -> Array:
        part = lax.dynamic_slice_in_dim(flat, start, width, 1)
        return lax.dynamic_update_slice_in_dim(flat, product(part), start, 1)

    if length:
        flat = lax.fori_loop(0, length // width, lambda i, a: piece(a, i * width, width), flat)
    if rest := length % width:
        flat = piece(flat, length - rest, rest)
    return flat.reshape(stack.shape)
