"""Where the probes go. Each variable has a move of its own, whose length is measured."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._vectors import tree
from jaxcg._vectors.tree import Scalar, Vector
from jaxcg.solve.stopping.sight import Sight

# The rounding units of the first move, and the least factor by which a move grows.
RUNG = 8
# To swamp a slope, a move must change it by this many times its size. A kink gives 2.
SWAMP = 4
# The part of itself by which a kick moves a variable that may have drifted into noise.
_LONG = 3e-2
# The part of itself by which a saturated variable is pushed towards zero.
_PUSH = 0.85


def stride(eps: float) -> float:
    """The most by which a move grows at once. A kick moves a variable by its size over this."""
    return eps**-0.25


def first(at: Sight, units: Scalar) -> Vector:
    """So many rounding units downhill, irregularly. A variable at zero starts far too short."""

    def move(x: Array, g: Array, part: Array, reach: Array, usual: Array) -> Array:
        least = jnp.finfo(x.dtype).tiny / at.eps
        size = jnp.maximum(jnp.where(x == 0, at.eps * usual, abs(x)), least)
        return reach * size * jnp.where(g == 0, part, -jnp.sign(g) * abs(part))

    return _each(move, at, numbers=(at.eps * units, jnp.minimum(_usual(at), 1)))


def longer(at: Sight, s: Vector, y: Vector, swamps: Scalar) -> Vector:
    """The move `s` changed the slopes by `y`. Each that was not swamped gets a longer move.

    If the move `swamps` them on the whole, it is enough for a slope to have changed its sign.
    """

    def move(_: Array, g: Array, part: Array, s: Array, y: Array, swamps: Array) -> Array:
        factor = jnp.minimum(jnp.maximum(abs(g / y), RUNG), stride(at.eps))
        is_short = jnp.where(swamps > 0, abs(y) < abs(g), y * jnp.sign(s) < SWAMP * abs(g))
        return jnp.where(is_short & (g != 0), factor * s, s)

    return _each(move, at, s, y, numbers=(swamps,))


def kick(
    at: Sight, s: Vector, y: Vector, is_noisy: Scalar, slight: Scalar, supplied: bool
) -> Vector:
    """A move that the descent can learn its way back from.

    Its signs are arbitrary, since a long move downhill mostly climbs a valley's far wall. Where
    a model saturates, a variable changes f by less than `slight`, and no search can see it fall.
    """
    # A long kick would hide a slight error in a gradient that is `supplied`.
    k, near_zero = stride(at.eps), at.eps if supplied else at.eps**0.5

    def move(x: Array, g: Array, part: Array, s: Array, y: Array, *numbers: Array) -> Array:
        factor, usual, height, slight, most = numbers
        reach = jnp.where(abs(x) >= most, max(_LONG, 1 / k), 1 / k).astype(x.dtype)
        # A variable near zero has no size, but its curvature gives it a width.
        width = jnp.fmin(jnp.where(height > 0, height * _root(s, y), usual), usual)
        size = jnp.where(abs(x) <= near_zero * width, width, abs(x))
        is_saturated = (abs(y * x) < k * abs(g * s)) & (abs(g * x) < slight) & (abs(s) < abs(x))
        length = jnp.maximum(reach * size, factor * abs(s))
        return jnp.where(is_saturated, -_PUSH * x, part * length)

    height, slight = (a.astype(at.unit.dtype) / at.unit for a in (abs(at.f) + at.fall, slight))
    most = jnp.where(is_noisy & at.has_grown, at.progress.x_norm, jnp.inf)
    numbers = jnp.where(is_noisy, RUNG, k), _usual(at), jnp.sqrt(height), slight, most
    return _each(move, at, s, y, numbers=numbers)


def scales(at: Sight, s: Vector, y: Vector) -> Vector:
    """For each variable, the root of the inverse of its curvature.

    They are made a little uneven. Exact ones would lead back along a kick, to a saddle too.
    """
    scale = lambda _, g, part, s, y: _root(part * s, jnp.maximum(abs(y), abs(g)))
    return _each(lambda *each: jnp.nan_to_num(scale(*each), posinf=0), at, s, y)


def _root(s: Array, y: Array) -> Array:
    return jnp.sqrt(abs(s)) / jnp.sqrt(abs(y))


def _usual(at: Sight) -> Scalar:
    return jnp.where(at.progress.x_largest > 0, at.progress.x_largest, 1)


def _each(
    move: Callable[..., Array], at: Sight, *vectors: Vector, numbers: tuple[Scalar, ...] = ()
) -> Vector:
    """`move` of x, g, a pattern, the `vectors` and the `numbers`, on each real part."""

    def moved(seed: int, x: Array, g: Array, *rest: Array) -> Array:
        if jnp.iscomplexobj(x):
            real, imag = zip(*((a.real, a.imag) for a in (x, g, *rest)), strict=True)
            return lax.complex(moved(seed, *real), moved(seed + 1, *imag))
        return move(*(a.astype(g.dtype) for a in (x, g, tree.pattern(x, seed), *rest, *numbers)))

    leaves = enumerate(zip(at.x, at.g, *vectors, strict=True))
    return tree.unpadded(at.count, [moved(2 * i, *each) for i, each in leaves])
