"""The ring of pairs that the limited memories keep.

With the pairs as rows of S and Y, each scaled so that s·y = 1, R is the triangle of S Yᵀ in
which s is no newer than y (Byrd, Nocedal and Schnabel, 1994). R⁻¹ is kept, not R. Adding a pair
adds a column to it and dropping the oldest clears a row, so nothing is ever solved.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import checks, tree
from jaxcg._base.tree import Scalar, Vector


def empty(m: int, g: Vector) -> dict[str, Any]:
    """The fields that every limited memory has, with room for `m` pairs like `g`."""
    dtype = tree.scalar_dtype(g)
    checks.affordable(
        f"preconditioner=limited_memory(m={m}) on {tree.size(g):,} variables",
        2 * m * (tree.byte_size(g) + m * dtype.itemsize),
        "Use a smaller m, or preconditioner=False.",
    )
    return {
        "rows": tree.zero_rows(2 * m, g),
        "r_inverse": jnp.zeros((m, m), dtype),
        "gamma": jnp.ones((), dtype),
        "slot": jnp.zeros((), jnp.int32),
        "held": jnp.zeros(m, bool),
    }


def cleared(memory: Any, condition: Scalar) -> Any:
    return memory._replace(
        held=memory.held & ~condition, gamma=jnp.where(condition, 1, memory.gamma)
    )


class Opening(NamedTuple):
    """A ring whose oldest pair has been dropped, to make room for a new one."""

    # Masks over the slots.
    newest: Array
    older: Array
    # Of the older pairs alone.
    r_inverse: Array

    @classmethod
    def of(cls, memory: Any) -> "Opening":
        newest = jnp.arange(memory.held.size, dtype=jnp.int32) == memory.slot
        older = memory.held & ~newest
        return cls(newest, older, jnp.where(older[:, None] & older[None], memory.r_inverse, 0))

    def filled(self, memory: Any, u: Array, usable: Scalar) -> Any:
        """`memory` with the new pair counted, if it is `usable`. `u` is R⁻¹ S y for its y."""
        column = jnp.where(usable, jnp.where(self.newest, 1, -u), 0)
        return memory._replace(
            r_inverse=jnp.where(self.newest[None], column[:, None], self.r_inverse),
            slot=(memory.slot + 1) % memory.held.size,
            held=self.older | (self.newest & usable),
        )
