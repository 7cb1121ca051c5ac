"""Where a model through two points of φ has its minimum.

Each answer is a fraction of the way from the first point to the second, and is worked
out from ratios, so that nothing overflows. It is +inf where the model has no minimum.
"""

import jax.numpy as jnp

from jaxcg._base.tree import Scalar, ratio
from jaxcg.search._machine import Point

# A fit on values needs them to differ by this many times their noise.
_SIGNAL = 100
# The steepest slope ratio that can be squared in float32.
_LARGEST = 1e18


def secant_fraction(a: Scalar, b: Scalar) -> Scalar:
    """The zero of the line through the slopes `a` < 0 and `b`."""
    return jnp.where(b > a, ratio(a, a - b), jnp.inf)


def quadratic_misfit(first_slope: Scalar, trial: Point) -> Scalar:
    """|η| between α = 0 and the trial, which is zero on a quadratic."""
    return jnp.abs(trial.alpha * (first_slope + trial.slope) - 2 * trial.value)


def minimiser_fraction(a: Point, b: Point, noise: Scalar) -> Scalar:
    """By values and slopes where values carry information, and else by slopes."""
    fall = -a.slope * (b.alpha - a.alpha)
    # In units where φ(0) = 0, φ′(0) = −1 and the second point is at 1.
    value = jnp.clip(ratio(b.value - a.value, fall), -_LARGEST, _LARGEST)
    slope = jnp.clip(ratio(b.slope, -a.slope), -_LARGEST, _LARGEST)
    secant = secant_fraction(a.slope, b.slope)
    degree = ratio(slope + 1, value + 1)
    steep = (degree > 3) & (slope > 0)
    fitted = jnp.where(steep, _power(secant, degree), _cubic(value, slope))
    informative = jnp.maximum(fall, jnp.abs(b.value - a.value)) > _SIGNAL * noise
    return jnp.where(informative, fitted, secant)


def _cubic(value: Scalar, slope: Scalar) -> Scalar:
    """The minimum of −t + b t² + c t³."""
    b, c = 3 * value + 2 - slope, slope - 1 - 2 * value
    discriminant = b * b + 3 * c
    denominator = b + jnp.sqrt(jnp.maximum(discriminant, 0))
    return jnp.where((discriminant >= 0) & (denominator > 0), ratio(1, denominator), jnp.inf)


def _power(secant: Scalar, degree: Scalar) -> Scalar:
    """The minimum of −t + c t^degree. A cubic backs off too slowly from such growth."""
    # It only places a trial, so float32 will do, and is much the quicker.
    base, root = (
        a.astype(jnp.float32) for a in (jnp.clip(secant, 1e-37, 1), jnp.maximum(degree, 3) - 1)
    )
    return jnp.exp(jnp.log(base) / root).astype(secant.dtype)
