"""How large a difference of values can be rounding alone.

Hager and Zhang allow 1e-6 |f| throughout. With a large constant in f that lets a step
climb to a maximum, and where f cancels to near zero it allows nothing. So the allowance
starts at a few rounding units of f, and rises only on evidence.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxcg._base.tree import Scalar

# Rounding units in a value that was computed without cancellation.
_ROUNDINGS = 4
# eps to this power is Hager and Zhang's 1e-6 in float64, and 2e-3 in float32.
_LIMIT_POWER = 0.3833
# Noise shrinks with f in many problems, so old evidence fades with each line.
_FADE = 0.9
# A wrong sign in the gradient makes values miss the slopes' forecast by a factor of
# two. Only a greater miss counts as noise.
_MISS = 4


class NoiseLimits(NamedTuple):
    """The least noise in f, and the sizes that limit how much more a search may assume."""

    least: Scalar
    # |f|, and the larger of that and |f| at the start.
    size: Scalar
    magnitude: Scalar
    eps: float


def rounding(value: Scalar, eps: float) -> Scalar:
    """The rounding error of a value with the rounding unit `eps`."""
    return _ROUNDINGS * eps * jnp.abs(value)


def carried(
    noise: Scalar, fall: Scalar, limits: NoiseLimits, epsilon: float | None
) -> tuple[Scalar, Scalar]:
    """The noise with which a line starts after a `fall` in f, and the most it may become."""
    relative = limits.eps**_LIMIT_POWER if epsilon is None else epsilon
    most = relative * limits.magnitude
    # The rounding of a high start must not stay a good part of f, or later steps could climb by as
    # much. So noise that may be no more than that shrinks as f does.
    size, is_evident = limits.size + noise, noise > rounding(limits.magnitude, limits.eps)
    shrunk = noise * (size / (size + jnp.abs(fall)))
    kept = jnp.fmax(shrunk, jnp.minimum(noise, jnp.where(is_evident, most, relative * limits.size)))
    return jnp.maximum(jnp.minimum(_FADE * kept, most), limits.least), most


def revised(
    noise: Scalar, most: Scalar, width: Scalar, rise: Scalar, a: Scalar, b: Scalar
) -> Scalar:
    """The noise after seeing `rise` over a segment whose ends have slopes `a` and `b`.

    Where the slope has hardly changed the segment is straight. A rise far beyond what
    the slope explains is then noise, and so is a fall that has hardly shown.
    """
    straight = jnp.abs(b - a) < 0.5 * jnp.abs(a)
    rise, expected = jnp.abs(rise), jnp.abs(width * a)
    unexplained = jnp.where((rise > _MISS * expected) & (rise <= most), rise, 0)
    # Terms that cancel hide a part of a fall, but only of one that is below their rounding.
    of_terms = rounding(most, float(jnp.finfo(most.dtype).eps) ** (1 - _LIMIT_POWER))
    is_hidden = (rise == 0) | ((_MISS * rise < expected) & (expected <= of_terms))
    evidence = jnp.where(is_hidden, expected, unexplained)
    return jnp.where(straight, jnp.maximum(noise, 2 * evidence), noise)
