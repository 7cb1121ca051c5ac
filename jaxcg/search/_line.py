"""What `minimize` and the Optax optimizer tell a line search about a new direction."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxcg._base import tree
from jaxcg._base.tree import Scalar, Vector
from jaxcg.search import _noise

# The first step of a solve, relative to the start: near Hager and Zhang's ψ₀ of 0.01. From
# zero it has the second length. Neither is round, since a round step lands on a round number,
# where functions have their poles and maxima.
_COLD_FRACTION, _COLD_LENGTH = 0.01137, 0.618


class Sizes(NamedTuple):
    """‖x‖∞, ‖d‖∞, and the size of those variables that d moves."""

    x: Scalar
    d: Scalar
    along: Scalar


def sizes(x: Vector, d: Vector) -> Sizes:
    d_norm = tree.max_norm(d)
    weights = [jnp.abs(leaf) ** 2 for leaf in tree.scale(tree.ratio(1, d_norm), d)]
    weighted = tree.dot([jnp.abs(leaf) for leaf in tree.widen(x)], weights)
    return Sizes(tree.max_norm(x), d_norm, tree.ratio(weighted, tree.total(weights)))


def first_sizes(x: Vector, d: Vector, g: Vector, slope: Scalar) -> Sizes:
    """The same in fewer passes, for a first line. A variable counts by its part of the `slope`."""
    weights = [jnp.abs(a * b) for a, b in zip(d, g, strict=True)]
    weighted = tree.dot([jnp.abs(leaf) for leaf in tree.widen(x)], weights)
    return Sizes(tree.max_norm(x), tree.max_norm(d), tree.ratio(weighted, abs(slope)))


def cold_guess(sizes: Sizes) -> Scalar:
    """An α that moves the variables by a small part of their size."""
    size = jnp.where(sizes.along > 0, sizes.along, sizes.x)
    length = _COLD_FRACTION * jnp.where(size > 0, size, _COLD_LENGTH / _COLD_FRACTION)
    info = jnp.finfo(length.dtype)
    return jnp.clip(tree.ratio(length, sizes.d, 1.0), float(info.tiny), float(info.max))


def shortest(sizes: Sizes, eps: float) -> Scalar:
    """An α that moves the variables by eps ** -¼ rounding units. From zero it is far too short."""
    size = jnp.where(sizes.along > 0, sizes.along, eps**0.5)
    info = jnp.finfo(size.dtype)
    return jnp.clip(tree.ratio(eps**0.75 * size, sizes.d, 1.0), float(info.tiny), float(info.max))


def first_trial(sizes: Sizes, eps: float) -> Scalar:
    """The `shortest` α of a first line, which may move little but variables that are zero."""
    is_zero = sizes.along < eps**2 * sizes.x
    along = jnp.where(is_zero, eps**0.5 * jnp.minimum(sizes.x, 1), sizes.along)
    return shortest(sizes._replace(along=along), eps)


def limits(
    f: Scalar, f_start: Scalar, unit: Scalar, value_eps: float, coarsest_eps: float
) -> _noise.NoiseLimits:
    """The bounds on the noise in f, in the unit of the gradient."""
    sizes = _noise.rounding(f, value_eps), jnp.abs(f), jnp.maximum(jnp.abs(f), jnp.abs(f_start))
    largest = float(jnp.finfo(unit.dtype).max) * coarsest_eps
    least, size, magnitude = (jnp.minimum(in_unit(a, unit), largest) for a in sizes)
    return _noise.NoiseLimits(least, size, magnitude, coarsest_eps)


def in_unit(value: Scalar, unit: Scalar) -> Scalar:
    return value.astype(unit.dtype) / unit
