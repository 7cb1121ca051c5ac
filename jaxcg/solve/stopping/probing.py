"""Probing: moving every variable a little downhill, and looking at the gradient there.

At a smooth minimum the move swamps the gradient: it changes the gradient by several times its size,
and by more the farther it goes. At a wall, at a kink or with a wrong gradient it does not. The
probes lie on one line and grow longer, until one has the answer. What the slopes fail to foretell
of a probe's value is the noise in f.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._bounds.box import Box
from jaxcg._vectors import tree
from jaxcg._vectors.tree import Scalar, Vector
from jaxcg.search._machine import code, first_of
from jaxcg.search._noise import rounding
from jaxcg.solve.descent.pacing import unit_length
from jaxcg.solve.descent.trial import Trial
from jaxcg.solve.stopping.sight import Sight

# The probes in turn. The kick is the first that is long enough for the descent to start again from.
NEAR, FAR, KICK = (np.int32(i) for i in range(3))
# The near probe of a stalled descent reaches so many rounding units. With 32, ENGVAL2 and POWERSUM
# stop a digit short.
_UNITS = 8
# The reach of the probes beyond the kick. An ODE fit at rtol=1e-3 needs both.
_LONG = (2e-3, 3e-2)
# To swamp the gradient, a probe must change it by this many times its size. A kink gives 2.
_SWAMP = 4
# However noisy f is, the fall that is left must be below this part of it. An ODE fit can stall
# beside a jump with ten times that still to go.
_LEFT = 1e-4


class Finding(enum.IntEnum):
    """What a probe shows."""

    # Nothing yet: the next probe may tell.
    OPEN = 0
    # It remains to look for a way down from the probe.
    LEAVE = 1
    SLOPE = 2
    KINK = 3
    WALL = 4
    WRONG_GRADIENT = 5


class Probes(NamedTuple):
    """What the probes of one point have shown so far."""

    next: Scalar
    # Whether a probe shorter than the kick has swamped the gradient.
    passed: Scalar
    # Whether that or a longer one has shown that no slope is left but noise.
    is_level: Scalar
    noise: Scalar
    # Those of the last `Reading`, each divided by its reach.
    turn: Scalar
    miss: Scalar


class Reading(NamedTuple):
    """A probe's move s, which changed the gradient by y. The first three are in `Sight.unit`."""

    # −g·s and y·s.
    drop: Scalar
    turn: Scalar
    # The change in f that those two do not explain.
    miss: Scalar
    y_norm: Scalar
    is_finite: Scalar
    # |x ∂f/∂x| of the largest variable at the probe, or inf if it has a bound ahead of it.
    stake: Scalar

    @property
    def fall(self) -> Scalar:
        return self.drop - self.turn / 2 - self.miss


def reach(probe: Scalar, at: Sight, eps: float) -> Scalar:
    """The part of itself by which a probe moves a variable."""
    # Before a stall it reaches farther, to keep up with a descent that wanders. A mixture of
    # Gaussians otherwise takes twice the calls.
    early = 3 ** jnp.minimum(at.progress.idle, 16).astype(at.unit.dtype) if at.wanders else 2
    near = _UNITS * eps * jnp.where(at.stalled, 1, early)
    reaches = [jnp.minimum(near, eps**0.5), eps**0.5, eps**0.25, *_LONG]
    return lax.select_n(probe, *(jnp.full_like(at.unit, r) for r in reaches))


def point(probes: Probes, at: Sight, eps: float, box: Box | None, supplied: bool) -> Vector:
    """Where the next probe goes. Its moves are irregular, so that they break any symmetry."""
    length, unit = reach(probes.next, at, eps), unit_length(at.progress)
    # Where the answer is zero, as in HILBERTA, a part of x is too small a move. So take a part of
    # the size that x once had, and as a last resort a part of 1.
    usual = jnp.where(at.exhausted, jnp.maximum(at.progress.x_largest, 1), unit)
    is_near_zero = (probes.next > NEAR) & (at.progress.x_norm < eps**0.5 * usual)
    floor = jnp.where(is_near_zero, _UNITS * eps**0.5 * usual, 0)
    # A kick moves a variable at zero by a part of `unit`, unless that would change f a lot, as it
    # would in COOLHANSLS.
    gentle = jnp.where(probes.next >= KICK, at.in_unit(at.magnitude(eps)) / unit, -1)
    # A long move downhill mostly climbs the far wall of a valley, as in BENNETT5LS. So once a probe
    # has passed, the kick takes an arbitrary direction.
    is_aimless = probes.passed & (not supplied)

    def moved(leaf: Array, slope: Array, seed: int) -> Array:
        if jnp.iscomplexobj(leaf):
            parts = moved(leaf.real, slope.real, seed), moved(leaf.imag, slope.imag, seed + 1)
            return lax.complex(*parts)
        x, part, one, least, most, far = (
            a.astype(slope.dtype)
            for a in (leaf, tree.pattern(leaf, seed), unit, floor, gentle, length)
        )
        size = jnp.where((abs(x) <= eps * one) & (abs(slope) <= most), one, abs(x) + least)
        part = jnp.where(is_aimless | (slope == 0), part, -jnp.sign(slope) * abs(part))
        return (x + far * size * part).astype(leaf.dtype)

    to = [moved(a, b, 2 * i) for i, (a, b) in enumerate(zip(at.x, at.g, strict=True))]
    to = tree.unpadded(at.count, to)
    # Only by leaving its bounds can a probe bear out a gradient that holds them all.
    return to if box is None else box.inward(at.x, at.g, to, at.g_norm == 0)


def read(at: Sight, trial: Trial, box: Box | None) -> Reading:
    s, y = tree.subtract(tree.widen(trial.x), tree.widen(at.x)), tree.subtract(trial.g, at.g)
    drop, turn = -tree.dot(s, at.g), tree.dot(s, y)
    miss = at.in_unit(trial.f - at.f) + drop - turn / 2
    y_norm = at.unit * tree.max_norm(tree.only(box and box.free(at.x, at.g), y))
    finite = jnp.isfinite(trial.f) & jnp.isfinite(turn)
    turn, miss, y_norm = (jnp.where(finite, v, 0) for v in (turn, miss, y_norm))
    most = at.progress.x_norm
    largest = [jnp.where(abs(x).astype(most.dtype) >= most, x, 0) for x in tree.widen(at.x)]
    stake = jnp.where(box is None or box.is_open(largest), abs(tree.dot(largest, trial.g)), jnp.inf)
    return Reading(drop, turn, miss, y_norm, finite, stake)


def judged(
    probes: Probes, new: Reading, at: Sight, eps: float, supplied: bool, goes_far: Scalar
) -> tuple[Probes, Scalar]:
    """The record after a probe, and its `Finding`. A `supplied` gradient may be wrong."""
    length, is_long = reach(probes.next, at, eps), probes.next >= KICK
    # What the last probe would have shown at this reach, if it grew in proportion.
    turn_before, miss_before = length * probes.turn, length * probes.miss
    swamps = (new.turn > _SWAMP * new.drop) & (new.y_norm > _SWAMP * at.g_norm)
    passes = ~is_long & ((swamps & _is_resolved(new, at, eps)) | (at.g_norm == 0))
    passed = probes.passed | passes
    # Across a kink the slope turns, and a longer probe turns it no further. In half precision each
    # probe is so little longer than the last that less growth must do.
    grows = abs(new.turn) > min(_SWAMP, eps**-0.125) * turn_before
    kink = is_long & (turn_before > new.drop) & ~grows & (at.g_norm > 0)
    wrong = is_long & supplied & _contradicts(new, miss_before, at.in_unit(probes.noise), at, eps)

    # A long probe also misses by the cubic term, which is no noise (HATFLDFL). A shorter one hardly
    # shows that term.
    miss = jnp.minimum(abs(new.miss), jnp.where(is_long, abs(miss_before), jnp.inf))
    noise = jnp.maximum(probes.noise, jnp.where(probes.passed, 0, at.as_value(miss)))
    noise = jnp.maximum(noise, rounding(at.f, tree.epsilon(at.f.dtype)))
    fall_left = at.as_value(new.drop * (new.drop / new.turn) / 2)
    is_noise = (fall_left <= _SWAMP * noise) & (noise < at.magnitude(eps))
    # An interpolation may have carried the descent over a jump, to a minimum above its start.
    size = at.magnitude(eps) + at.as_value(abs(new.turn))
    is_low = at.f <= at.progress.f_start + _SWAMP * noise + eps**0.5 * size
    is_level = passed | (swamps & grows & is_noise & (fall_left < _LEFT * at.magnitude(eps)))
    is_last = (probes.next == KICK + sum(r > 2 * eps**0.25 for r in _LONG)) | ~goes_far
    finding = first_of(
        (~new.is_finite, Finding.WALL),
        (wrong, Finding.WRONG_GRADIENT),
        (kink, Finding.KINK),
        # In an ODE fit a jump in the value may block a slope. The longest probe is past it.
        (is_long & (is_level | (is_last & is_noise & (new.turn > 0))), Finding.LEAVE),
        (is_last & ~passed, Finding.SLOPE),
        otherwise=code(Finding.OPEN),
    )
    following = jnp.where(passed, KICK, probes.next + (~is_last).astype(jnp.int32))
    per_reach = new.turn / length, new.miss / length
    return Probes(following, passed, is_level & is_low, noise, *per_reach), finding


def _is_resolved(new: Reading, at: Sight, eps: float) -> Scalar:
    """Whether a short probe hardly changes f. Where it does, any probe swamps the gradient.

    At a minimum of zero, only the fall since the start gives f a scale. With no fall there is none.
    """
    change, fall = at.as_value(new.turn + abs(new.miss)), jnp.where(at.stalled, at.fall, 0)
    has_no_scale = at.stalled & (change > fall) & (at.f > -1)
    return has_no_scale | (change < eps**0.5 * jnp.maximum(abs(at.f), fall))


def _contradicts(new: Reading, miss_before: Scalar, noise: Scalar, at: Sight, eps: float) -> Scalar:
    """Whether the value contradicts the gradient. A bias misses in proportion to the reach."""
    # Along a convex line true gradients foretell the value to within half of the turn.
    excess = abs(new.miss) - abs(new.turn) - _SWAMP * noise
    proportional = abs(new.miss - miss_before) < abs(new.miss) / _SWAMP
    unseen = at.in_unit(rounding(jnp.maximum(abs(at.f), abs(at.progress.f_start)), eps))
    return excess > jnp.where(proportional, 0, _SWAMP * (noise + unseen))
