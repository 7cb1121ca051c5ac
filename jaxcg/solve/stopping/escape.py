"""Looking for a way down from a point where no slope is left.

The descent starts again from the kick. At a minimum it comes back to the same value. At a saddle or
a maximum it goes lower: conjugate gradients find negative curvature, as Lanczos's method does.
Until the value has fallen, the steps count as calls but not as iterations.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp

from jaxcg._codes import code, first_of
from jaxcg._vectors import tree
from jaxcg._vectors.tree import Scalar
from jaxcg.solve.descent.progress import GIVE_UP, patience
from jaxcg.solve.stopping.moves import SWAMP, stride
from jaxcg.solve.stopping.probing import Probes, Reading
from jaxcg.solve.stopping.sight import Sight, Step

# The descent is back once its gradient has fallen to this part of what the kick made it.
BACK = 1e-2
# A fall of this part of f is worth having, whatever the noise. An ODE fit has jumps of 1e-2.
WORTH = 3e-3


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
    # The rise to the kick and the fall since, as the slopes tell them.
    rise: Scalar
    fallen: Scalar
    # The gradient's norm below which the descent may be back.
    g_norm: Scalar
    # The value at which the last way down was found.
    record: Scalar


def begun(old: Escape, at: Sight, kick: Reading, probes: Probes) -> Escape:
    tolerance = jnp.minimum(SWAMP * probes.noise + probes.grain, WORTH * at.magnitude)
    tolerance += at.eps * at.least_size
    rise, steps = kick.drop + abs(kick.turn) / 2, patience(at.count, 2 * at.nit)
    return Escape(steps, at.f, tolerance, rise, 0 * rise, 0 * old.g_norm, old.record)


def is_in_doubt(at: Sight) -> Scalar:
    """Whether a long solve has stalled on its way to zero, as the fit of a network does.

    Its value is then below what the rounding of its terms lets it follow, yet far above zero.
    """
    left = tree.ratio(at.f, at.progress.f_start)
    return (at.nit > at.count) & (left > at.eps**1.5) & (left < at.eps**0.75)


def is_stranded(escape: Escape, at: Sight) -> Scalar:
    """Whether the kick landed on a plateau, such as a large value that marks x as invalid."""
    return (at.g_norm == 0) & (at.f > escape.f + escape.rise + escape.tolerance)


def after_step(
    old: Escape, at: Sight, step: Step, probes: Probes, must_return: Scalar
) -> tuple[Escape, Scalar]:
    """The record after a step, and its `Outcome`."""
    g_norm = jnp.where(old.g_norm == 0, BACK * at.g_norm, old.g_norm)
    new = old._replace(steps=old.steps - 1, fallen=old.fallen + step.promised / 2, g_norm=g_norm)
    # A minimum of zero can be come back to only within the rounding of the rise.
    gap, blur = at.f - old.f, stride(at.eps) * probes.grain + at.eps * old.rise
    is_zero = abs(old.f) <= blur
    equal = old.tolerance + jnp.where(is_zero, blur, 0)
    # The ladder meets only the nearest jumps of a noisy value, and the way back meets larger ones.
    jumps = jnp.minimum(stride(at.eps) * probes.noise, WORTH * abs(old.f))
    # Noise of much of the value is no excuse: rounding has ruined the formula there.
    noise = jnp.minimum(SWAMP * probes.noise, WORTH * jnp.maximum(abs(old.f), at.fall))
    near = equal + jnp.where(is_zero, BACK * old.rise, 0) + noise
    near += jnp.where(probes.passed, 0, jumps)
    near += at.eps**0.5 * abs(old.f) + at._replace(f=old.f).least_size
    is_far = must_return & (gap > near) & (at.g_norm > 0)
    is_back = (gap <= equal) & (at.g_norm <= g_norm) & probes.is_level
    lower = _is_lower(new, at)
    outcome = first_of(
        (lower, Outcome.LOWER),
        (is_far & ~at.exhausted & (new.steps > -GIVE_UP), Outcome.OPEN),
        (is_far, Outcome.LOST),
        (is_back | at.stalled | (new.steps <= 0), Outcome.BACK),
        otherwise=code(Outcome.OPEN),
    )
    return new._replace(record=jnp.where(lower & at.exact, at.f, old.record)), outcome


def _is_lower(escape: Escape, at: Sight) -> Scalar:
    # Only a new record counts, or the noise of an ODE fit would lead from test to test for ever.
    seen = (at.f < escape.f - escape.tolerance) & (at.f < escape.record)
    # Under a large constant only the slopes show a fall. They are believed once at each value.
    unseen = (escape.fallen > 2 * escape.rise) & (escape.f < escape.record - escape.tolerance)
    return (seen | (unseen & (at.f <= escape.f + escape.tolerance))) & (at.g_norm > 0)
