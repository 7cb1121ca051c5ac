"""Checking a slope against the values alone, where the two disagree.

A gradient that is a difference of large sums has a rounding error that can exceed the slope of a
narrow valley. The values on both sides of the point still show where the floor is.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp

from jaxcg._base.codes import code, first_of
from jaxcg._base.tree import Scalar
from jaxcg._solver.stopping.line import Conclusion, Finding
from jaxcg._solver.stopping.probe import Probe

# The floor is probed if it should lie lower by this many times the resolution of the values, and
# by this part of f. With the gradient of an ODE solver, finer gains would go on for long.
_WORTH_A_PROBE, _SLIGHTEST = 3, 1e-7
# A probe must change f by this many times that resolution, and by one over this of what is wanted.
_VISIBLE = 16
# The shortest probe, as a part of the line's last.
_SHORTEST = 1e-4


class Next(enum.IntEnum):
    NONE = 0
    ONE_SIDE = 1
    OTHER_SIDE = 2
    FLOOR = 3


class ValueCheck(NamedTuple):
    next: Scalar
    # The next probe, as a multiple of the line's last.
    factor: Scalar
    # The rise and the turn on the first side, and the fall that was last foretold.
    rise: Scalar
    turn: Scalar
    gain: Scalar

    @staticmethod
    def none(zero: Scalar) -> "ValueCheck":
        return ValueCheck(jnp.zeros((), jnp.int32), zero + 1, zero, zero, zero)

    @property
    def is_open(self) -> Scalar:
        return self.next != code(Next.NONE)


def begun(
    probe: Probe, gain: Scalar, end: Conclusion, is_suspect: Scalar, wanted: Scalar, least: Scalar
) -> ValueCheck:
    """What follows a line's last probe, whose slopes foretell `gain`.

    The gradient `is_suspect` once another line has shown it wrong. Values resolve `least`.
    """
    could_hide = probe.miss * (probe.miss / probe.turn) / 2 > jnp.maximum(least / 2, gain / 16)
    could_hide |= is_suspect & (gain > least)
    is_doubtful = (end.is_straight & could_hide) | end.is_unresolved
    is_doubtful &= (wanted > _VISIBLE * least) & probe.is_finite
    # Over a shorter move f is nearer to a parabola.
    part = jnp.clip(jnp.sqrt(wanted / abs(probe.rise)), _SHORTEST, 1)
    following = first_of((is_doubtful, Next.ONE_SIDE), otherwise=code(Next.NONE))
    # A valley that bends can fall by more than any straight line shows.
    feigned = jnp.where(end.is_straight, gain, 0)
    return ValueCheck(following, jnp.where(is_doubtful, part, 1), probe.rise, probe.turn, feigned)


def after_probe(
    old: ValueCheck, probe: Probe, wanted: Scalar, least: Scalar, size: Scalar
) -> tuple[ValueCheck, Scalar, Scalar]:
    """The check, the part of the foretold fall that is not there, and a `Finding`."""
    slope, curvature = (old.rise - probe.rise) / 2, old.rise + probe.rise
    gain = slope * (slope / curvature) / 2
    is_parabola = (old.next == code(Next.OTHER_SIDE)) & (curvature > least) & probe.is_finite
    # A cubic term can also cancel a true slope. The two turns show that term.
    without_cubic = slope - (old.turn - probe.turn) / 6
    most = jnp.maximum(gain, without_cubic * (without_cubic / curvature) / 2)
    feigned = jnp.where(is_parabola & (old.gain > 2 * most + least / 4), old.gain, 0)
    is_first = old.next == code(Next.ONE_SIDE)
    grows = is_first & (abs(probe.rise) < wanted / _VISIBLE) & (old.factor < 1)
    longer = jnp.minimum(old.factor * jnp.sqrt(wanted / jnp.maximum(abs(probe.rise), least)), 1)
    falls = is_parabola & (gain > jnp.maximum(_WORTH_A_PROBE * least, _SLIGHTEST * size))
    is_lower = (old.next == code(Next.FLOOR)) & (probe.rise < -jnp.maximum(old.gain / 4, 2 * least))
    cases = (is_lower, Finding.LOWER_VALUE), (feigned > 0, Finding.FALSE_SLOPE)
    finding = first_of(*cases, otherwise=code(Finding.NONE))
    cases = (grows, Next.ONE_SIDE), (is_first, Next.OTHER_SIDE), (falls, Next.FLOOR)
    factor = jnp.where(falls, old.factor * slope / curvature, 1)
    factor = jnp.where(grows, longer, jnp.where(is_first, -old.factor, factor))
    following, gain = (
        first_of(*cases, otherwise=code(Next.NONE)),
        jnp.where(is_first, old.gain, gain),
    )
    return ValueCheck(following, factor, probe.rise, probe.turn, gain), feigned, finding
