"""Looking for a way down from a point where no slope is left.

The descent starts again from the last probe. At a minimum it comes back to the same value. At a
saddle or a maximum it goes lower: conjugate gradients find negative curvature, as Lanczos's
method does. Until the value has fallen, the steps count as calls but not as iterations.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._vectors import tree
from jaxcg._vectors.tree import Scalar, Vector
from jaxcg.search._machine import code, first_of
from jaxcg.solve.descent.progress import patience
from jaxcg.solve.descent.trial import Trial
from jaxcg.solve.stopping.probing import Probes, Reading
from jaxcg.solve.stopping.sight import Sight, Step

# The further steps of a descent that must come back. MGH10LS in float32 uses them all.
_SPARE_STEPS = 100
# The descent is back once its gradient has fallen to this part of what the probe made it. Waiting
# for it to stall again takes a tenth more calls.
_BACK = 1e-2
# A fall of this part of f is worth having, whatever the noise. An ODE fit has jumps of 1e-2.
WORTH = 3e-3
# The part of itself by which a saturated variable is pushed. With 0.6, MGH17SLS stays saturated.
_PUSH = 0.85


class Outcome(enum.IntEnum):
    OPEN = 0
    LOWER = 1
    BACK = 2
    LOST = 3


class Escape(NamedTuple):
    steps: Scalar
    # The value at the point that is tested. Values within `tolerance` of it count as equal.
    f: Scalar
    tolerance: Scalar
    # The rise to the probe and the fall since, as the slopes tell them.
    rise: Scalar
    fallen: Scalar
    # The gradient's norm below which the descent may be back.
    g_norm: Scalar
    # The value at which the last way down was found.
    record: Scalar


def begun(old: Escape, at: Sight, probe: Reading, noise: Scalar, eps: float) -> Escape:
    rise = at.as_value(abs(probe.drop) + abs(probe.turn) / 2)
    # A least value of zero has no rounding error of its own. But rounding x changes it by about
    # eps**1.5 of the rise.
    noise = 4 * (noise + 4 * eps**1.5 * rise)
    tolerance = jnp.minimum(noise, WORTH * at.magnitude(eps))
    steps = patience(at.count, 2 * at.nit)
    return Escape(steps, at.f, tolerance, rise, 0 * rise, _BACK * probe.y_norm, old.record)


def push(at: Sight, kick: Trial, noise: Scalar) -> Vector:
    """A long move towards zero for each variable that the kick shows to have stopped mattering.

    Where a model saturates, the slope is so small that no search can see the value fall.
    """
    slight = at.in_unit(noise) / _BACK

    def move(x: Array, g: Array, before: Array) -> Array:
        is_steady = abs(g - before) < 2 * abs(before)
        return jnp.where(is_steady & (abs(g * x) < slight.astype(g.real.dtype)), -_PUSH * x, 0)

    return list(map(move, tree.widen(kick.x), kick.g, at.g))


def has_drifted(at: Sight, kick: Reading, noise: Scalar, eps: float) -> Scalar:
    """Whether the largest variable has grown until the noise hides what it does to f.

    Far out, rounding ruins many formulas. A stall in that noise is no minimum.
    """
    has_grown = at.progress.x_norm > 2 * at.progress.x_start_norm
    # The second bound spares a very noisy fit, such as a Gaussian process in float32.
    hidden = jnp.minimum(noise / _BACK, 10 * WORTH * at.size(eps))
    return has_grown & (at.as_value(kick.stake) < hidden)


def is_in_doubt(at: Sight, eps: float) -> Scalar:
    """Whether a long solve has stalled on its way to zero, as the fit of a network does.

    Its value is then below what the rounding of its terms lets it follow, yet far above zero.
    """
    left = tree.ratio(at.f, at.progress.f_start)
    return (at.nit > at.count) & (left > eps**1.5) & (left < eps**0.75)


def after_step(
    escape: Escape, at: Sight, step: Step, probes: Probes, must_return: Scalar, eps: float
) -> tuple[Escape, Scalar]:
    """The record after a step, and its `Outcome`."""
    gap, fallen = at.f - escape.f, escape.fallen + step.promised / 2
    # At a saddle of 1e6 + f in float32, only the slopes show a fall. They are believed once at each
    # value.
    unseen = (fallen > escape.rise / _BACK) & (escape.f < escape.record - escape.tolerance)
    # Only a new record counts, or the noise of an ODE fit would lead from test to test for ever.
    seen = (gap < -escape.tolerance) & (at.f < escape.record)
    lower = (seen | (unseen & (gap <= escape.tolerance))) & (at.g_norm > 0)

    # A start at a minimum of zero can be come back to only within the rounding of the rise.
    is_zero = abs(escape.f) <= eps**1.25 * escape.rise
    equal, steps = escape.tolerance + jnp.where(is_zero, eps * escape.rise, 0), escape.steps - 1
    is_back = (gap <= equal) & (at.g_norm <= escape.g_norm) & probes.is_level
    # The three allowances are for HATFLDFL, a lasso and LANCZOS1LS.
    near = equal + 4 * probes.noise + eps**0.5 * abs(escape.f)
    near += at._replace(f=escape.f).least_size(eps)
    is_far = must_return & (gap > near) & (at.g_norm > 0)
    outcome = first_of(
        (lower, Outcome.LOWER),
        (is_far & (at.exhausted | (steps <= -_SPARE_STEPS)), Outcome.LOST),
        (~is_far & (is_back | at.stalled | (steps <= 0)), Outcome.BACK),
        otherwise=code(Outcome.OPEN),
    )
    record = jnp.where(lower & at.exact, at.f, escape.record)
    return escape._replace(steps=steps, fallen=fallen, record=record), outcome
