"""The tests that a user asks for by `gtol` and `ftol`."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxcg._base import _xla as xla
from jaxcg._base.tree import Scalar
from jaxcg._solver.descent.progress import patience
from jaxcg._solver.stopping.position import LastStep, Position


def meets_gtol(gtol: Scalar, norm: Scalar) -> Scalar:
    """`gtol` is rounded down to the norm's dtype, so that what passes it passes the original."""
    dtype, wide = norm.dtype, jnp.result_type(float)
    rounded = jnp.asarray(gtol).astype(dtype)
    went_up = rounded.astype(wide) > jnp.asarray(gtol).astype(wide)
    return norm <= jnp.where(went_up, rounded * (1 - float(jnp.finfo(dtype).eps)), rounded)


class Window(NamedTuple):
    """A stretch of iterations: where it began, and how far f fell in the stretch before it."""

    nit: Scalar
    f: Scalar
    last_fall: Scalar


def meets_ftol(ftol: Scalar, window: Window, at: Position, step: LastStep) -> tuple[Window, Scalar]:
    """The window after a step, and whether the fall still to come is within `ftol`.

    That fall is the sum of a geometric series, fitted to the falls of the last two windows.
    """
    closes = at.nit - window.nit >= patience(at.count, at.nit) // 2 + 1
    fall = window.f - at.f
    allowed = jnp.asarray(ftol).astype(at.f.dtype) * jnp.maximum(abs(at.f), 1)
    to_come = fall * (fall / (window.last_fall - fall))
    met = closes & (fall < window.last_fall) & (jnp.maximum(fall, to_come) <= allowed)
    # Steps also shrink against a wall or a kink. There the searches fail, and the count restarts.
    is_void = step.after_failure | (window.f == jnp.inf)
    following = Window(at.nit, at.f, jnp.where(is_void, -jnp.inf, fall))
    return xla.select(closes | is_void, following, window), met & ~is_void
