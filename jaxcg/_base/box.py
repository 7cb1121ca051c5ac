"""The bounds on a vector."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base.stacking import Stacking
from jaxcg._base.tree import Scalar, Vector

# Hager and Zhang's μ. Below this part of the gradient's length, the free variables have little left
# to gain.
_LITTLE = 0.5
# The least gap beside a bound. With float64's own 2e-16, maximizing an entropy takes twice the
# calls, which go to variables that are too small to matter.
_LEAST_GAP = 1e-14


class Box(NamedTuple):
    """For each leaf an array that broadcasts to it, in its dtype, or None for no bound."""

    lower: list[Any]
    upper: list[Any]

    def stacked(self, stacking: Stacking, leaves: Vector) -> "Box":
        """The box around the stacks of `leaves`."""
        if stacking.is_trivial:
            return self

        def side(bounds: list[Any], none: float) -> list[Any]:
            whole = [
                jnp.zeros_like(leaf) + (none if bound is None else bound)
                for leaf, bound in zip(leaves, bounds, strict=True)
            ]
            return [None if jnp.iscomplexobj(a) else a for a in stacking.stack(whole)]

        return Box(side(self.lower, -jnp.inf), side(self.upper, jnp.inf))

    @property
    def is_empty(self) -> Scalar:
        """Whether any bounds cross. A NaN needs no test: clipping passes it on to x."""
        crossed = [
            jnp.any(a > b) for a, b in zip(*self, strict=True) if a is not None and b is not None
        ]
        return functools.reduce(jnp.logical_or, crossed, jnp.asarray(False))

    def each(self, function: Callable[..., Array], *vectors: Vector) -> Vector:
        """`function(lower, upper, *leaves)` for each real leaf. Others keep the last vector's."""
        return [
            leaves[-1]
            if any(map(jnp.iscomplexobj, leaves))
            else function(-jnp.inf if a is None else a, jnp.inf if b is None else b, *leaves)
            for a, b, *leaves in zip(*self, *vectors, strict=True)
        ]

    def clip(self, x: Vector) -> Vector:
        return self.each(lambda a, b, x: jnp.minimum(jnp.maximum(x, a), b), x)

    def within(self, x: Vector, gaps: Vector) -> Vector:
        """`x` with each variable that lies on a bound moved just off it, unless it is fixed.

        There the slope is the one from inside the box. On the bound itself JAX may give NaN,
        infinity or the slope from outside.
        """

        def moved(a: Any, b: Any, least: Array, x: Array) -> Array:
            gap = jnp.minimum(jnp.maximum(tree.epsilon(x.dtype) * abs(x), least), (b - a) / 2)
            gap = lax.stop_gradient(gap)
            return jnp.where(x <= a, x + gap, jnp.where(x >= b, x - gap, x))

        return self.each(moved, gaps, x)

    def without_fixed(self, g: Vector) -> Vector:
        """`g` with zero for any slope of a fixed variable that is not finite."""
        return self.each(lambda a, b, g: jnp.where((a == b) & ~jnp.isfinite(g), 0, g), g)

    def is_open(self, d: Vector) -> Scalar:
        """Whether a variable that `d` moves much has no bound ahead of it."""
        ahead = self.each(lambda a, b, d: jnp.where(jnp.isinf(jnp.where(d > 0, b, a)), d, 0), d)
        return ~(2 * tree.max_norm(ahead) < tree.max_norm(d))

    def allows(self, x: Vector, d: Vector) -> Vector:
        """Which variables can move along `d`. One on a bound must move off it."""
        yes = [jnp.ones_like(leaf, bool) for leaf in x]
        return self.each(lambda a, b, x, d, _: ((x > a) | (d > 0)) & ((x < b) | (d < 0)), x, d, yes)

    def free(self, x: Vector, g: Vector) -> Vector:
        """Which variables no bound holds against the gradient."""
        return self.allows(x, [-leaf for leaf in g])

    def inside(self, x: Vector) -> Vector:
        """Which variables are on no bound."""
        return self.allows(x, tree.zeros_like(x))

    def released(self, x: Vector, g: Vector) -> Vector:
        """Which variables the next direction may move.

        Those that the gradient pulls off a bound wait until the others have little left to gain
        (Hager and Zhang, "A new active set algorithm for box constrained optimization", 2006).
        """
        free, inside = self.free(x, g), self.inside(x)
        whole, part = (tree.dot(v, v) for v in (tree.only(free, g), tree.only(inside, g)))
        return xla.select(part < _LITTLE**2 * whole, free, inside)

    def inward(self, x: Vector, g: Vector, to: Vector, even_held: Scalar) -> Vector:
        """`to`, with each move out of a bound reversed, and none for a variable that is held."""

        def turned(a: Any, b: Any, x: Array, g: Array, to: Array) -> Array:
            blocked = ((x <= a) & (to < x)) | ((x >= b) & (to > x))
            held = ((x <= a) & (g > 0)) | ((x >= b) & (g < 0))
            return jnp.where(held & ~even_held, x, jnp.where(blocked, 2 * x - to, to))

        return self.each(turned, x, g, to)

    def residual(self, x: Vector, g: Vector) -> Scalar:
        """‖clip(x − g) − x‖∞, in an order that does not lose a small g beside a large x."""

        def part(a: Any, b: Any, x: Array, g: Array) -> Array:
            return jnp.clip(g, (x - b).astype(g.dtype), (x - a).astype(g.dtype))

        return tree.max_norm(self.each(part, x, g))

    def room(self, x: Vector, d: Vector) -> Scalar:
        """The α at which x + αd first meets a bound."""

        def nearness(a: Any, b: Any, x: Array, d: Array, _: Array) -> Array:
            return jnp.where(d == 0, 0, d / jnp.where(d > 0, b - x, -(x - a)).astype(d.dtype))

        return 1 / tree.max_norm(self.each(nearness, x, d, tree.zeros_like(d)))


def least_gaps(start: Vector) -> Vector:
    """How far off a bound of zero to look: about a rounding unit of where the variable started.

    A start of zero gives no scale, and counts as a rounding unit of the other variables.
    """
    size = tree.max_norm(start)
    size = jnp.where(size > 0, jnp.minimum(size, 1), 1)

    def gap(x: Array) -> Array:
        eps, tiny = tree.epsilon(x.dtype), float(jnp.finfo(x.dtype).tiny)
        scale = jnp.where(x == 0, eps * size.astype(x.real.dtype), abs(x))
        return jnp.maximum(max(eps, _LEAST_GAP) * scale, tiny)

    return list(map(gap, start))


def clipped(box: Box | None, x: Vector) -> Vector:
    return x if box is None else box.clip(x)


def free_part(box: Box | None, x: Vector, g: Vector) -> Vector:
    """`g`, with zero for each slope that only presses a variable against its bound."""
    return tree.only(box and box.free(x, g), g)
