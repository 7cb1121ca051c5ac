"""Whether the descent still makes progress, and what last stood in its way."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcg._base.tree import Scalar, Vector, epsilon, library, widen

# The gradient has fallen when it is below its lowest by this factor.
_NEW_LOW = 0.8
# The descent gives up after this many idle iterations, plus as many as came before them: a
# problem that took long also has long stretches without a new low.
GIVE_UP = 100
# Failed searches in a row: the first restarts, the second also clears the memory.
FORGET_AFTER = 2
# The bounds on `patience`, and the iterations that add one step to it.
_FEWEST, _MOST, _ITERATIONS_PER_STEP = 6, 40, 8
# The least gain worth a step, as a part of the whole fall.
_LEAST_GAIN = epsilon(np.float64) ** 2


class Obstacle(enum.IntEnum):
    """Why a trial was refused as too long."""

    NONE = 0
    NOT_FINITE = 1
    SLOPE_TURNED = 2
    # The value rose, or failed to fall, although the slope was downhill.
    VALUE_ROSE = 3


class Progress(NamedTuple):
    f_start: Scalar
    g_start: Scalar
    x_start_norm: Scalar
    f_low: Scalar
    g_low: Scalar
    # Steps since the last new low, and failed searches in a row.
    idle: Scalar
    failures: Scalar
    obstacle: Scalar
    # ‖x‖∞. Unless the descent is careful, it is measured only at a restart.
    x_norm: Scalar
    # The rest serve only a careful descent. The first is the largest ‖x‖∞ so far.
    x_largest: Scalar
    # ‖d‖∞, its cosine with the last direction, and the α that moves x by one rounding unit.
    d_norm: Scalar
    cosine: Scalar
    finest: Scalar
    # The α below which differences along the line are mostly rounding.
    shortest: Scalar
    # The α beyond which a step is a leap.
    longest: Scalar
    # The longest step so far. With a matrix, also each variable's own.
    farthest: Scalar
    reach: Vector | None
    # Evidence that x has stopped moving. At 1 the descent has stalled.
    settled: Scalar
    # How far f fell in earlier rounds. The last round may begin at its answer.
    fall_before: Scalar

    def fall(self, f: Scalar) -> Scalar:
        return self.f_start - f + self.fall_before

    def afresh(self, condition: Scalar) -> "Progress":
        """The record with its lows forgotten, if `condition` holds."""
        values = {"f_low": np.inf, "g_low": np.inf, "idle": 0, "failures": 0, "settled": 0}
        return self._replace(
            **{key: jnp.where(condition, new, getattr(self, key)) for key, new in values.items()}
        )


def start(x_norm: Scalar, value_dtype: np.dtype, x: Vector | None) -> Progress:
    zero, none = jnp.zeros_like(x_norm), jnp.zeros((), jnp.int32)
    never, far = jnp.full((), jnp.inf, value_dtype), zero + jnp.inf
    lows = (never, far, none, none, none)
    reach = x and [jnp.zeros_like(leaf.real) for leaf in widen(x)]
    careful = (x_norm, zero, zero, zero, zero, far, zero, reach, zero, jnp.zeros_like(never))
    return Progress(never, zero, x_norm, *lows, x_norm, *careful)


def least_size(fall: Scalar, eps: float) -> Scalar:
    """The size of a value on its way to zero. Its rounding is the least gain worth a step.

    That gain is the same part of the `fall` in every precision. A fit to tiny data from a start of
    ones falls by more digits than float32 has, and still has a minimum above zero. A start far up a
    wall must not make the size large, so a fall above 1 counts as 1.
    """
    return _LEAST_GAIN / eps * jnp.minimum(fall, 1)


def patience(size: Any, nit: Scalar) -> Scalar:
    """The steps in which a descent may be expected to show a gain: two for each variable."""
    steps = 2 * library(size).clip(size, _FEWEST // 2, _MOST // 2)
    return jnp.asarray(steps, nit.dtype) + nit // _ITERATIONS_PER_STEP


def after_move(
    progress: Progress, f: Scalar, g_norm: Scalar, noise: Scalar, counts: Scalar | bool
) -> Progress:
    """Note a new iterate.

    It is idle unless the step `counts` and has a new low: of the gradient, or of f beyond `noise`.
    """
    value_fell, is_first = f + noise < progress.f_low, progress.f_start == jnp.inf
    fell = value_fell | (g_norm < _NEW_LOW * progress.g_low)
    return progress._replace(
        f_start=jnp.where(is_first, f, progress.f_start),
        g_start=jnp.where(is_first, g_norm, progress.g_start),
        f_low=jnp.where(value_fell, f, progress.f_low),
        g_low=jnp.where(fell, g_norm, progress.g_low),
        failures=jnp.where(value_fell & counts, 0, progress.failures),
        idle=jnp.where(fell & counts, 0, progress.idle + 1),
    )


def is_exhausted(progress: Progress, g_norm: Scalar, nit: Scalar, tiny: float) -> Scalar:
    """Whether there is nothing left to try. A gradient near `tiny` is about to read as zero."""
    idle_for_long = progress.idle >= GIVE_UP + (nit - progress.idle)
    return (progress.failures > FORGET_AFTER) | idle_for_long | (g_norm < 1024 * tiny)
