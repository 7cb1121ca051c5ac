"""The unit in which gradients are measured, so that their products stay in range."""

import jax.numpy as jnp
from jax import lax

from jaxcg._base import _xla as xla
from jaxcg._base.tree import Scalar, Vector


def safe_range(like: Vector) -> float:
    """How far from 1 a gradient may be: its square is then half way to overflow."""
    return 2.0 ** (min(jnp.finfo(leaf.dtype).maxexp for leaf in like) // 4)


def out_of_range(norm: Scalar, unit: Scalar, like: Vector) -> Scalar:
    """Whether a gradient of this norm needs another unit."""
    limit, bounded = safe_range(like), _bounded(norm, like)
    return (norm > 0) & ((bounded > unit * limit) | (bounded < unit / limit))


def unit_for(norm: Scalar, unit: Scalar, like: Vector) -> Scalar:
    """`unit` while it serves, and otherwise a power of two near `norm`.

    The unit is 1 for all but extreme problems, so that formulas which depend on the
    scale see the true one. Powers of two divide without rounding.
    """
    bounded = _bounded(norm, like)
    # A TPU cannot take 64 bits apart, and its float64 has the range of float32.
    narrow = lambda: _power_of_two_above(bounded.astype(jnp.float32)).astype(bounded.dtype)
    power = xla.on_a_tpu(narrow, lambda: _power_of_two_above(bounded))
    return jnp.where(out_of_range(norm, unit, like), power, unit)


def _bounded(norm: Scalar, like: Vector) -> Scalar:
    """Neither a unit nor its reciprocal may be subnormal. A GPU keeps such numbers, a CPU not."""
    least = max(float(jnp.finfo(leaf.dtype).tiny) for leaf in like)
    return jnp.clip(norm, least, safe_range(like) ** 3.75)


def _power_of_two_above(number: Scalar) -> Scalar:
    """By its bits, since `jnp.frexp` cannot be lowered once `enable_x64` has been left."""
    info = jnp.finfo(number.dtype)
    bits = lax.bitcast_convert_type(number, f"int{info.bits}")
    return 2 * lax.bitcast_convert_type(bits & -(2**info.nmant), number.dtype)
