"""The constraints and the manifold of a call, as a pytree of traced functions."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base import tree
from jaxcg._base.box import Box, clipped, least_gaps
from jaxcg._base.tree import Vector
from jaxcg._tracing.objective import Data
from jaxcg._tracing.traced import Traced, static, trace

# Up to this many constraints, each has its slope measured. More share a few random directions.
_MEASURED, _DIRECTIONS = 64, 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Smooth:
    """A function of the variables and the data."""

    value: Traced
    # The pullback, if the function's own derivative rules have been run already.
    pull: Traced | None = None

    def both(self, x: Vector, data: Data) -> tuple[Any, Callable[[Any], Vector]]:
        """The value, and the function that pulls a cotangent back."""
        if (pull := self.pull) is not None:
            return self.value(x, data), lambda w: pull(x, data, w)
        value, back = jax.vjp(lambda x: self.value(x, data), x)
        return value, lambda w: back(w)[0]

    def final(self, x: Vector, data: Data) -> "Smooth":
        if not self.value.has_rules:
            return self
        value, shapes = trace(self.value, x, data, final=True)
        pull, _ = trace(lambda x, data, w: self.both(x, data)[1](w), x, data, shapes, final=True)
        return Smooth(value, pull)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Domain:
    """Its vectors are the variables' own leaves."""

    # The entries of all the constraints in one vector, and their limits. Bounds that a manifold's
    # map would not keep are among them.
    constraints: Smooth | None
    lower: Any
    upper: Any
    # The bounds on the point, and on the free variables.
    box: Box | None
    free_box: Box | None
    # The map from free variables onto the manifold.
    onto: Smooth | None = None
    # From free variables to those on the set with the same point, and how far that is. The second
    # is for a start, which may be far off.
    settle: Traced | None = None
    enter: Traced | None = None
    # The shape of each constraint, and whether they came as a list.
    shapes: tuple[tuple[int, ...], ...] = static(default=())
    is_list: bool = static(default=False)
    # The leaves whose map is known to leave the points of its set alone.
    held: tuple[int, ...] = static(default=())
    # Whether its functions can be compiled.
    is_traced: ClassVar[bool] = True

    @property
    def functions(self) -> list[Traced]:
        return [f.value for f in (self.constraints, self.onto) if f is not None]

    def final(self, x: Vector, data: Data) -> "Domain":
        constraints, onto = (f and f.final(x, data) for f in (self.constraints, self.onto))
        return replace(self, constraints=constraints, onto=onto)

    def mapped(self, z: Vector, data: Data) -> tuple[Vector, Callable[[Vector], Vector]]:
        return (z, lambda g: g) if self.onto is None else self.onto.both(z, data)

    def settled(self, z: Vector, data: Data) -> tuple[Vector, Any]:
        return (z, None) if self.settle is None else self.settle(z, data)

    def entered(self, z: Vector, data: Data) -> Vector:
        return z if self.enter is None else self.enter(clipped(self.free_box, z), data)[0]

    def inside(self, z: Vector) -> Vector:
        return z if self.free_box is None else self.free_box.within(z, least_gaps(z))

    def clipped(self, x: Vector) -> Vector:
        return clipped(self.box, x)

    def values(self, x: Vector, data: Data) -> tuple[Array, Callable[[Array], Vector]]:
        """The entries of the constraints, and the product with their Jacobian's transpose."""
        if self.constraints is None:
            return jnp.zeros_like(self.lower), lambda _: tree.zeros_like(x)
        return self.constraints.both(x, data)

    def sizes(self, x: Vector, data: Data, moves: list[Vector]) -> Array:
        """For each of the `moves`, how much each constraint changes if the variables move so far.

        No Jacobian is formed: many constraints get an estimate.
        """
        c, pull = self.values(x, data)
        moves = [tree.cast_like(move, x) for move in moves]

        times = lambda v: jax.vjp(pull, 0 * c)[1](v)

        def measured(w: Array) -> Array:
            return jnp.stack([tree.length(list(map(jnp.multiply, pull(w), m))) for m in moves])

        if c.size <= _MEASURED:
            sizes = lax.map(measured, jnp.eye(c.size, dtype=c.dtype)).T
            if len(self.shapes) < 2 or self.constraints is None or self.constraints.pull:
                return sizes
            # In reverse, one constraint's NaN spoils all the slopes. Forwards it stays its own.
            return jnp.nan_to_num(sizes) + 0 * times(moves[-1])[0][None]

        def along(key: Array) -> Array:
            own = zip(jax.random.split(key, len(x)), x, strict=True)
            v = [jax.random.normal(k, a.shape, a.dtype) for k, a in own]
            return jnp.stack([abs(times(list(map(jnp.multiply, move, v)))[0]) for move in moves])

        return lax.map(along, jax.random.split(jax.random.key(0), _DIRECTIONS)).mean(axis=0)

    def by_constraint(self, entries: Any) -> Any:
        """A vector over the constraints' entries, in their shapes. Leading axes are kept."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        pieces = zip(ends[:-1], ends[1:], self.shapes, strict=True)
        arrays = [entries[..., a:b].reshape(entries.shape[:-1] + shape) for a, b, shape in pieces]
        return (arrays if self.is_list else arrays[0]) if arrays else None
