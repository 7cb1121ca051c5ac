"""Setting out along a direction: what both faces tell a line search."""

import jax.numpy as jnp

from jaxcg._tree import Scalar
from jaxcg.search import _noise


def limits(
    f: Scalar, f_start: Scalar, unit: Scalar, value_eps: float, coarsest_eps: float
) -> _noise.Limits:
    """The bounds on the noise in f, in the unit of the gradient."""
    least = in_unit(_noise.rounding(f, value_eps), unit)
    magnitude = in_unit(jnp.maximum(jnp.abs(f), jnp.abs(f_start)), unit)
    largest = float(jnp.finfo(unit.dtype).max) * coarsest_eps
    return _noise.Limits(jnp.minimum(least, largest), jnp.minimum(magnitude, largest), coarsest_eps)


def in_unit(value: Scalar, unit: Scalar) -> Scalar:
    return value.astype(unit.dtype) / unit
