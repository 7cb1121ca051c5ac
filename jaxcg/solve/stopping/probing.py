"""Probing: moving every variable a little downhill, and looking at the gradient there.

The moves climb a ladder, until they swamp the gradient. That measures the fall which is left. The
point is level if that fall is within the grain of f, or within its noise. The last probe is the
kick, which is far longer. It shows a kink or a wrong gradient, and the descent restarts from it.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp

from jaxcg import _xla as xla
from jaxcg._bounds.box import Box
from jaxcg._codes import code, first_of
from jaxcg._vectors import tree
from jaxcg._vectors.tree import Scalar
from jaxcg.solve.descent.trial import Trial
from jaxcg.solve.stopping.moves import RUNG, SWAMP, stride
from jaxcg.solve.stopping.sight import Sight

# `Probes.rung` counts up from zero on the ladder. A kick in doubt is made again, shorter.
KICK, AGAIN, _MOST_RUNGS = -1, -2, 24
# The highest rung before a stall.
_EARLY = 2
# However noisy f is, the fall that is left must be below this part of it. An ODE fit can stall
# beside a jump with ten times that still to go.
SLIGHT = 1e-4


class Finding(enum.IntEnum):
    # The next probe is a longer one, the kick, or a shorter kick.
    CLIMB = 0
    KICK = 1
    AGAIN = 2
    # It remains to look for a way down from the kick.
    LEAVE = 3
    SLOPE = 4
    KINK = 5
    WALL = 6
    WRONG_GRADIENT = 7


class Probes(NamedTuple):
    """What the probes of one point have shown so far."""

    rung: Scalar
    # Whether the fall that is left is within the grain, and whether it is that or noise.
    passed: Scalar
    is_level: Scalar
    # The least change in f that a move can make, and what the slopes fail to foretell of a value.
    grain: Scalar
    noise: Scalar
    # The largest fall that a probe has found where the slopes foretold one.
    fallen: Scalar
    # Of the last `Reading`: whether f was numb, three of its fields, and its miss per length.
    was_numb: Scalar
    rise: Scalar
    drop: Scalar
    turn: Scalar
    bias: Scalar


class Reading(NamedTuple):
    """A probe's move s, which changed the gradient by y and the value by `rise`."""

    rise: Scalar
    # Σ |g s|, y·s, and the part of the rise that the slopes do not explain.
    drop: Scalar
    turn: Scalar
    miss: Scalar
    # The fall that is left, if each slope goes on changing as it did.
    left: Scalar
    length: Scalar
    # |x ∂f/∂x| of the largest variable at the probe, or inf if it has a bound ahead of it.
    stake: Scalar
    is_finite: Scalar


def read(at: Sight, trial: Trial, box: Box | None) -> Reading:
    s, y = tree.subtract(tree.widen(trial.x), tree.widen(at.x)), tree.subtract(trial.g, at.g)
    drops = [abs(a * b) for a, b in zip(s, at.g, strict=True)]
    # A variable that has met a bound has no more to give.
    met = box and [~a for a in box.free(trial.x, at.g)]
    shares = [abs(g / b) for g, b in zip(at.g, y, strict=True)]
    shares = [jnp.where(a, 1, b) for a, b in zip(met, shares, strict=True)] if met else shares
    left = tree.total([jnp.where(a > 0, a * b, 0) for a, b in zip(drops, shares, strict=True)]) / 2
    most = at.progress.x_norm
    largest = [jnp.where(abs(x).astype(most.dtype) >= most, x, 0) for x in tree.widen(at.x)]
    stake = jnp.where(box is None or box.is_open(largest), abs(tree.dot(largest, trial.g)), jnp.inf)
    sums = tree.total(drops), tree.dot(s, y), tree.dot(s, at.g), left, stake
    (drop, turn, slope, left, stake), rise = map(at.as_value, sums), trial.f - at.f
    miss, length = rise - slope - turn / 2, tree.max_norm(s).astype(rise.dtype)
    return Reading(rise, drop, turn, miss, left, length, stake, jnp.isfinite(miss))


def judged(
    old: Probes, new: Reading, at: Sight, tries: Scalar, supplied: bool
) -> tuple[Probes, Scalar]:
    """The record after any probe, and its `Finding`. More is allowed after `tries` that failed."""
    # A move that overshoots onto a steep side makes little of a fall that a shorter one has found.
    new = new._replace(left=jnp.maximum(new.left, old.fallen - SWAMP * old.noise))
    measured, is_kinked = _with_grain_and_noise(old, new, at, supplied), _is_kinked(old, new, at)
    is_shortest = (old.rung == 0) | old.was_numb
    has_turned = swamps(new) | is_kinked | (at.is_faint & at.stalled) | at.may_chase_noise
    passed = _passes(measured, new, at, tries, has_turned, is_shortest)
    is_level = passed | ((new.left < SLIGHT * at.magnitude) & _is_resolved(measured, at))
    climbed = measured._replace(passed=passed, is_level=is_level)
    finding = first_of(
        (~new.is_finite, Finding.WALL),
        (passed | ((tries > 0) & _is_noise(measured, new, at)), Finding.KICK),
        (is_kinked, Finding.KINK),
        (_is_top(measured, new, at, old.noise), Finding.SLOPE),
        otherwise=code(Finding.CLIMB),
    )
    kicked = old, _at_the_kick(old, new, at, supplied)
    probes, finding = xla.select(old.rung < 0, kicked, (climbed, finding))
    finding = xla.once(finding)
    rung = jnp.where(finding == code(Finding.CLIMB), old.rung + 1, -finding)
    last = {"rise": new.rise, "drop": new.drop, "turn": new.turn, "bias": new.miss / new.length}
    fallen = jnp.fmax(old.fallen, jnp.minimum(-new.rise, new.drop))
    return probes._replace(rung=rung, fallen=fallen, **last), finding


def is_unseen(probes: Probes, new: Reading, at: Sight) -> Scalar:
    """Whether only a large constant in f hides the fall that is left. The slopes can follow it."""
    return (new.left <= SWAMP * at.rounding) & (probes.noise <= at.rounding) & ~at.exhausted


def coarse_grain(probes: Probes, at: Sight) -> Scalar:
    """The fall that may be left where the descent has stalled twice."""
    return probes.grain / at.eps**0.5 + at.eps * stride(at.eps) * at.size


def swamps(probe: Reading | Probes) -> Scalar:
    return abs(probe.turn) >= SWAMP * probe.drop


def _with_grain_and_noise(old: Probes, new: Reading, at: Sight, supplied: bool) -> Probes:
    """The grain is what the first rung changes, unless f is numb to far longer moves.

    It is numb when x is a small correction to something larger, which rounds the moves away. If
    only a part of f is numb, the value misses in proportion to the move, until that part wakes up.
    A wrong gradient misses in the same way, so one that is `supplied` gets no such excuse.
    """
    # A move that nears or passes the minimum may well find the last value again.
    is_foretold = (abs(new.miss) <= at.rounding) | ((new.turn > new.drop) & ~swamps(new))
    should_show = (new.drop - old.drop > 2 * at.rounding) & ~is_foretold
    is_numb = (should_show | (new.turn == 0)) & (abs(new.rise - old.rise) <= at.rounding)
    expected = abs(old.turn / old.drop) * (new.drop / old.drop)
    wakes = old.was_numb & (abs(new.turn / new.drop) > RUNG * expected)
    hidden = jnp.where(is_numb | wakes, new.drop + abs(new.miss), 0)
    grain = jnp.maximum(old.grain, jnp.where(old.rung == 0, new.drop + abs(new.turn), hidden))
    # Along a convex line the slopes foretell the value to within half of the turn.
    noise = jnp.maximum(old.noise, jnp.maximum(abs(new.miss) - abs(new.turn) / 2, at.rounding))
    # An adaptive ODE solver's slope is off at every length, but a long move's turn would hide that.
    is_off = old.was_numb & (old.rise > SWAMP * at.rounding)
    off = jnp.where(is_off, jnp.minimum(abs(old.bias) * new.length, new.drop), 0)
    if not supplied:
        noise = jnp.maximum(noise, off)
        is_numb |= _is_biased(old, new) & (abs(new.miss) > new.drop / SWAMP + at.rounding)
    return old._replace(grain=grain, noise=noise, was_numb=is_numb)


def _is_biased(old: Probes, new: Reading) -> Scalar:
    return abs(new.miss - new.length * old.bias) < abs(new.miss) / SWAMP


def _passes(
    probes: Probes, new: Reading, at: Sight, tries: Scalar, has_turned: Scalar, is_shortest: Scalar
) -> Scalar:
    # Where a constant hides the whole descent, stalls come early and prove little.
    is_blind = is_unseen(probes, new, at) & (at.fall < stride(at.eps) * at.rounding)
    fine = jnp.where(is_shortest, probes.grain, 0)
    # Slopes that are noise change as much over a few rounding units of x as they ever will.
    fine = jnp.where(at.may_chase_noise, 2 * probes.grain, fine)
    allowed = jnp.where((tries > 0) & ~is_blind, coarse_grain(probes, at), fine)
    is_small = has_turned & (new.left <= allowed)
    is_small |= at.stalled & (new.left <= at.eps * at.least_size)
    return new.is_finite & is_small & _is_resolved(probes, at)


def _is_resolved(probes: Probes, at: Sight) -> Scalar:
    """Where one rounding of x changes f by much, any probe swamps the gradient.

    That is always so at a minimum of zero. Below zero it may hide any fall.
    """
    return ~at.is_much(probes.grain - SWAMP * probes.noise) | (at.stalled & (at.f >= 0))


def _is_noise(probes: Probes, new: Reading, at: Sight) -> Scalar:
    """A jump in the value may block a slope. The kick gets past it, even if this is no minimum."""
    is_within = (new.left <= SWAMP * probes.noise) & (probes.noise < at.magnitude)
    return is_within & ~is_unseen(probes, new, at) & swamps(new)


def _is_kinked(old: Probes, new: Reading, at: Sight) -> Scalar:
    """Whether the slope had turned at the last rung, and this one has turned it little further."""
    has_turned = (old.turn > old.drop) & (new.turn > new.drop) & ~swamps(new)
    return has_turned & _fits_a_kink(new, -jnp.maximum(old.noise, at.rounding))


def _fits_a_kink(new: Reading, slack: Scalar) -> Scalar:
    """Across a kink the slope turns at once, and the value misses by half of that turn."""
    return (new.miss > new.turn / RUNG - slack) & (new.miss < new.turn + slack)


def _is_top(probes: Probes, new: Reading, at: Sight, noise: Scalar) -> Scalar:
    """Whether a longer rung could show nothing more."""
    most = jnp.maximum(coarse_grain(probes, at), RUNG * (at.magnitude + noise))
    is_measured = swamps(new) & (new.left <= new.drop / SWAMP)
    is_last = probes.rung >= jnp.where(
        at.stalled, _MOST_RUNGS, jnp.where(at.may_chase_noise, _EARLY, 0)
    )
    return is_measured | is_last | ((probes.rung > 0) & (abs(new.rise) > most))


def _at_the_kick(old: Probes, new: Reading, at: Sight, supplied: bool) -> Scalar:
    """The `Finding`. A `supplied` gradient may be wrong, and then misses as the move grows."""
    misses = supplied & (abs(new.miss) > abs(new.turn) + SWAMP * old.noise) & (new.rise != 0)
    return first_of(
        ((old.rung == KICK) & (misses | ~new.is_finite), Finding.AGAIN),
        (~new.is_finite, Finding.WALL),
        (misses & _is_biased(old, new), Finding.WRONG_GRADIENT),
        otherwise=jnp.where(old.rung == KICK, _shape(old, new, at), code(Finding.LEAVE)),
    )


def _shape(old: Probes, new: Reading, at: Sight) -> Scalar:
    k = stride(at.eps)
    least = jnp.where(swamps(old), min(SWAMP, k**0.5) * old.turn / old.drop, k)
    is_stuck = (old.turn > old.drop) & (old.drop > 0) & (new.turn <= least * new.drop)
    is_kink = is_stuck & (~swamps(old) | _fits_a_kink(new, at.rounding - old.noise / 2))
    is_evident = (new.turn > stride(at.eps) * at.rounding) & ~at.is_much(old.noise)
    return first_of(
        (is_kink & is_evident & ~at.is_faint, Finding.KINK), otherwise=code(Finding.LEAVE)
    )
