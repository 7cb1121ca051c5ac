"""A user's preconditioner that follows the point."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg._base import _xla as xla
from jaxcg._base import checks, tree
from jaxcg._base.tree import PyTree, Scalar, Vector
from jaxcg.precondition._metric import Operator, Preconditioner, Site


class Prepared(NamedTuple):
    arrays: PyTree
    # The points reached since they were made, or -1 if they have not been.
    age: Scalar


@dataclass(frozen=True)
class Following(Operator):
    """An operator that is made anew from time to time."""

    def cleared(self, memory: Any, condition: Scalar) -> Any:
        return memory._replace(age=jnp.where(condition, -1, memory.age))


@dataclass(frozen=True)
class Varying(Following):
    """The direction code gets one whose functions take vectors, and no `args`."""

    prepare: Callable[..., PyTree]
    apply: Callable[[PyTree, Any], Any]
    every: int

    def init(self, g: Vector) -> Prepared:
        arrays = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.prepare, g))
        return Prepared(arrays, jnp.full((), -1, jnp.int32))

    def followed(self, memory: Prepared, site: Site) -> tuple[Prepared, Scalar | int]:
        if self.every == 1:
            return Prepared(self.prepare(site.x), 0 * memory.age), 0
        due = (memory.age < 0) | (memory.age + 1 >= self.every)
        arrays = xla.rarely(due, lambda: self.prepare(site.x), memory.arrays)
        return Prepared(arrays, jnp.where(due, 0, memory.age + 1)), 0

    def times(self, memory: Prepared, vectors: list[Vector]) -> list[Vector]:
        return [tree.cast_like(self.apply(memory.arrays, v), v) for v in vectors]


def varying(
    prepare: Callable[..., PyTree], apply: Callable[[PyTree, PyTree], PyTree], every: int = 1
) -> Preconditioner:
    """A preconditioner of your own that follows the point.

    Args:
        prepare: `prepare(x, *args)` gives a pytree of arrays, such as a factorization.
            Under `jaxcg.cg()` it gets only the parameters.
        apply: `apply(arrays, v)` gives `Pv`, with P positive definite.
        every: the iterations from one call of `prepare` to the next.

    >>> jacobi = varying(lambda x: 1 + 3 * x**2, lambda curvature, v: v / curvature)
    """
    for name, function in ("prepare", prepare), ("apply", apply):
        if not callable(function):
            raise TypeError(f"{name} must be a function, but got {checks.describe(function)}.")
    checks.count(1)("every", every)
    return Varying(prepare, apply, min(int(every), 2**30))
