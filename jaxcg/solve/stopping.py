"""Whether a solve still makes progress, and whether it stands at a minimum.

Without `gtol`, no threshold on the gradient suits every scale. So a solve goes on
while the value or the gradient still falls. When neither does, it probes: it moves each
variable downhill by a few rounding units. At a minimum that swamps the gradient and
turns the slope. At a wall, at a kink or with a wrong gradient it does not. The longer
nothing falls, the farther the probe reaches, up to half the digits.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg import _tree as tree
from jaxcg._tree import Scalar, Vector
from jaxcg.search._noise import rounding

# The gradient has fallen when it is below its lowest by this factor.
_NEW_LOW = 0.8
# Idle calls between probes: this many, and one more per `_ITERATIONS_PER_CALL`, since a
# problem that took long also has long stretches without a new low.
_PATIENCE, _ITERATIONS_PER_CALL = 3, 8
# A solve gives up after this many idle calls, plus as many as it made before them.
_LONG_PATIENCE = 150
# Failed searches in a row: the first restarts, the second also clears the memory.
FORGET_AFTER, _GIVE_UP_AFTER = 2, 3
# Probes reach from `_NEAREST` rounding units to the square root of one, in equal ratios.
_NEAREST, _RUNGS = 8, 4
# The probe must change the gradient by this many times its size. A kink gives 2.
_SWAMP = 4
# After giving up: one probe at the farthest reach, and one for a minimiser near zero.
_LAST_CHANCES = 2


class Watch(NamedTuple):
    """The record of progress."""

    f_start: Scalar
    x_start_norm: Scalar
    # The largest ‖x‖∞ so far, and the present ‖x‖∞ and ‖d‖∞. With gtol they are stale.
    x_largest: Scalar
    x_norm: Scalar
    d_norm: Scalar
    f_low: Scalar
    g_low: Scalar
    # Counts since the last progress.
    idle: Scalar
    failures: Scalar
    probes: Scalar
    last_chances: Scalar
    located: Scalar


def start(x: Vector, value_dtype: np.dtype) -> Watch:
    norm, zero = tree.max_norm(x), jnp.zeros((), jnp.int32)
    never = jnp.full((), jnp.inf, value_dtype)
    unseen = jnp.full_like(norm, jnp.inf)
    return Watch(
        never,
        norm,
        norm,
        norm,
        unseen,
        never,
        unseen,
        zero,
        zero,
        zero,
        zero,
        jnp.asarray(False),
    )


def renewed(watch: Watch, condition: Scalar) -> Watch:
    """`watch` with its counts at zero, if `condition` holds."""
    zero = np.int32(0)
    fresh = watch._replace(
        idle=zero, failures=zero, probes=zero, last_chances=zero, located=np.False_
    )
    return tree.select(condition, fresh, watch)


def after_call(
    watch: Watch,
    f: Scalar,
    g_norm: Scalar,
    alpha: Scalar,
    moved: Scalar,
    eps: float | None,
    value_eps: float,
) -> Watch:
    """Note a call that gave `f`, and `g_norm` if it `moved` the solve.

    With `eps`, a step shorter than eps² of the largest x is no progress: the approach
    to a minimiser at zero would otherwise go on until underflow.
    """
    value_fell = f + rounding(f, value_eps) < watch.f_low
    gradient_fell = moved & (g_norm < _NEW_LOW * watch.g_low)
    progress = value_fell | gradient_fell
    if eps is not None:
        progress &= (alpha == 0) | (alpha * watch.d_norm > eps * eps * watch.x_largest)
    g_low = jnp.where(value_fell, jnp.inf, watch.g_low)
    watch = watch._replace(
        f_low=jnp.where(value_fell, f, watch.f_low),
        g_low=jnp.where(moved & (value_fell | gradient_fell), g_norm, g_low),
        idle=watch.idle + 1,
    )
    return renewed(watch, progress)


def exhausted(watch: Watch, g_norm: Scalar, nfev: Scalar, like: Vector) -> Scalar:
    """Whether there is nothing left to try."""
    # A gradient about to underflow would read as zero, which would pass for a minimum.
    underflow = 1024 * max(float(jnp.finfo(a.dtype).tiny) for a in tree.widen(like))
    idle_for_long = watch.idle >= _LONG_PATIENCE + (nfev - watch.idle)
    return (watch.failures >= _GIVE_UP_AFTER) | idle_for_long | (g_norm < underflow)


def probe_due(watch: Watch, nit: Scalar) -> Scalar:
    return watch.idle >= (_PATIENCE + nit // _ITERATIONS_PER_CALL) * (watch.probes + 1)


def has_last_chance(watch: Watch) -> Scalar:
    return watch.last_chances < _LAST_CHANCES


def probe_point(
    watch: Watch, x: Vector, g: Vector, last_chance: Scalar, value_eps: float
) -> Vector:
    """`x` with each variable moved downhill by the same small part of itself."""
    dtype = watch.x_norm.dtype
    rung = jnp.where(last_chance, _RUNGS - 1, jnp.minimum(watch.probes, _RUNGS - 1))
    # Near zero, x is absorbed by whatever it is added to. That is presumably about 1.
    usual = jnp.maximum(watch.x_largest, 1)
    absorbed = last_chance & (watch.last_chances > 0) & (watch.x_norm < usual / 16)
    rung = jnp.where(absorbed, 1, rung)

    def moved(leaf: Scalar, slope: Scalar) -> Scalar:
        eps = max(tree.epsilon(leaf.dtype), value_eps)
        near = _NEAREST * eps
        reach = jnp.asarray(np.geomspace(near, max(near, eps**0.5), _RUNGS), dtype)[
            rung
        ]
        floor = jnp.where(absorbed, usual, eps * watch.x_largest)
        wide = leaf.astype(slope.dtype)

        def downhill(a: Scalar, b: Scalar) -> Scalar:
            length = reach.astype(a.dtype) * (jnp.abs(a) + floor.astype(a.dtype))
            return jnp.where(b > 0, a - length, a + length)

        if jnp.iscomplexobj(leaf):
            return lax.complex(
                downhill(wide.real, slope.real), downhill(wide.imag, slope.imag)
            )
        return downhill(wide, slope).astype(leaf.dtype)

    return [moved(leaf, slope) for leaf, slope in zip(x, g, strict=True)]


def swamped(x: Vector, g: Vector, x_probe: Vector, g_probe: Vector) -> Scalar:
    """Whether the gradient is small beside the change that the probe made in it."""
    s, y = tree.subtract(tree.widen(x_probe), tree.widen(x)), tree.subtract(g_probe, g)
    s = tree.scale(tree.ratio(1, tree.max_norm(s)), s)
    along_probe = tree.dot(s, y) > -_SWAMP * tree.dot(s, g)
    return along_probe & (tree.max_norm(y) > _SWAMP * tree.max_norm(g))


def after_probe(watch: Watch, located: Scalar, last_chance: Scalar) -> Watch:
    return watch._replace(
        probes=watch.probes + 1,
        last_chances=watch.last_chances + last_chance.astype(jnp.int32),
        located=located,
    )


def ran_away(watch: Watch, x: Vector, f: Scalar, g_norm: Scalar, eps: float) -> Scalar:
    """Whether x outgrew its precision while f fell, with a slope that never levelled."""
    norm, fall = tree.max_norm(x), watch.f_start - f
    far = norm * (100 * eps) > jnp.maximum(watch.x_start_norm, 1)
    steep = (g_norm * norm).astype(f.dtype) > 1e-3 * fall
    return far & steep & (fall > 2 * jnp.abs(watch.f_start))
