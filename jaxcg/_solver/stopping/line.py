"""Probing along one direction, until f is seen to curve upward there or to do something else.

A probe grows until it changes f well beyond the noise. If the value then agrees with the slopes,
one side of the point is enough. If it does not, or if nothing changes, the other is probed too.
"""

import enum
import functools
from typing import NamedTuple

import jax.numpy as jnp

from jaxcg._base import _xla as xla
from jaxcg._base.codes import code, first_of
from jaxcg._base.tree import Scalar
from jaxcg._solver.stopping.probe import Probe

_MOST_PROBES = 10
# A signal counts once it is this many times its noise. So a probe must change a slope that may be
# noise by this many times itself, and a quadratic's value may miss by one over this of its turn.
_SIGNAL = 8
# The other side is probed this many times farther. Noise then stays, and a kink's miss grows.
_FARTHER = 8
# A probe has overshot if f is no quadratic there, and has changed by this many times too much.
_OVERSHOT = 100
# Making a direction conjugate leaves about this part of its coupling.
_LEFT_COUPLED = 1e-2


class Finding(enum.IntEnum):
    """What speaks against a minimum. Each is one bit, since a sweep may find several."""

    NONE = 0
    # This one only explains a slope. A minimum may lie beside a wall.
    WALL = 1
    # A valley bends away from the probes. Its floor may be level, as that of a symmetry is.
    BENT = 2
    NOISE = 4
    PLATEAU = 8
    # Rounding has ruined the values on the side where a plateau would be.
    RUINED = 16
    KINK = 32
    # The values deny a fall that the slopes foretell, or have found one that the slopes miss.
    FALSE_SLOPE = 64
    LOWER_VALUE = 128
    # These two end a sweep at once.
    SADDLE = 256
    WRONG_GRADIENT = 512


class Side(enum.IntEnum):
    """How the probes of one side ended."""

    OPEN = 0
    CURVED = 1
    # f responds, but not as a convex quadratic does.
    ODD = 2
    FLAT = 3
    # f is NaN there, or it is infinite.
    WALL = 4
    OVERFLOW = 5
    BOUND = 6


class Reading(NamedTuple):
    """A probe, and what it shows of the direction that is conjugate to the earlier ones."""

    probe: Probe
    # The slope and the curvature along that direction, and the curvature that the others explain.
    slope: Scalar
    curvature: Scalar
    coupling: Scalar
    # The size of f, the error in its value, and what is left of terms that have cancelled.
    height: Scalar
    error: Scalar
    cancelled: Scalar
    # The error that rounding makes in the slopes of so long a move, and the factor by which the
    # move may yet grow.
    blur: Scalar
    growth: Scalar
    is_at_a_bound: Scalar
    is_coarse: Scalar


class LineTest(NamedTuple):
    """What the probes along the present direction have shown."""

    probes: Scalar
    stride: Scalar
    # Whether other variables had to move with this one.
    is_combined: Scalar
    # How the first side ended, with its last curvature and miss. Then whether that miss fits a
    # kink, and whether it fits no convex function.
    first: Scalar
    curvature: Scalar
    miss: Scalar
    is_kinked: Scalar
    is_unexplained: Scalar
    # The miss to expect, if it is that of a wrong gradient.
    bias: Scalar
    # The fall that is left along the direction.
    gain: Scalar

    @staticmethod
    def start(stride: Scalar) -> "LineTest":
        zero, none = jnp.zeros_like(stride), jnp.zeros((), jnp.int32)
        no = none > 0
        return LineTest(none, stride, no, none, zero, zero, no, no, zero, zero)


class Conclusion(NamedTuple):
    """What follows from a probe."""

    is_done: Scalar
    # Unless it is done: the next probe over this one, whether this one has shown how to make that
    # conjugate, and whether it starts short again.
    factor: Scalar
    is_sound: Scalar
    starts_again: Scalar
    # If it is done: whether the curvature was measured, whether f is a parabola but for an error
    # in its slope, whether the slopes failed to follow a valley, and any jump in the value.
    is_measured: Scalar
    is_straight: Scalar
    is_unresolved: Scalar
    finding: Scalar
    jump: Scalar


def after_probe(
    line: LineTest, seen: Reading, wanted: Scalar, stride: float, supplied: bool
) -> tuple[LineTest, Conclusion]:
    """The line after a probe that should change f by `wanted`. The gradient may be `supplied`."""
    probe, own, drop, error = seen.probe, seen.curvature, abs(seen.slope), seen.error
    miss, turn, is_second = probe.miss, abs(probe.turn), line.first != code(Side.OPEN)
    least = wanted / 4 + 4 * _SIGNAL * seen.blur

    is_quadratic = abs(miss) <= turn / _SIGNAL + error
    # Unless the values bear a slope out it may be noise, and the change in it must swamp it.
    to_swamp = jnp.where(is_quadratic & (drop > _SIGNAL * error), 0, _SIGNAL * drop)
    has_changed = abs(probe.rise) > error + least / _SIGNAL
    responds = jnp.where(is_quadratic, abs(own) >= jnp.maximum(least, to_swamp), has_changed)
    # The curvature is a difference, which the errors of the earlier directions must not make up.
    most_coupling = jnp.where(is_quadratic & ~line.is_combined & (own > 0), 4, 0.5) * abs(own)
    is_coupled = (seen.coupling > most_coupling) & (seen.coupling > least / _SIGNAL)
    # No convex function misses by more than half of its turn.
    is_unexplained = abs(miss) > 0.55 * turn + error
    is_biased = is_second & is_unexplained & (abs(miss - line.bias) < abs(miss) / 4)
    is_biased &= supplied & (abs(miss) > seen.cancelled)
    # Over so long a move, an exponential can pass for a parabola.
    is_far = (probe.rise > seen.height) & (own > 4 * _SIGNAL * jnp.maximum(least, to_swamp))
    has_overshot = ~is_quadratic & (
        jnp.maximum(abs(miss), turn) > _OVERSHOT * 4 * least + _SIGNAL * error
    )
    is_quadratic &= ~is_far | is_second
    shrinks = ~probe.is_finite | ((has_overshot | is_far) & ~is_second)
    shrinks &= line.stride > 4
    waits = is_coupled | (is_second & is_unexplained & ~is_biased & (line.first != code(Side.FLAT)))
    known = jnp.maximum(abs(own), _LEFT_COUPLED * seen.coupling)
    to_see = jnp.maximum(jnp.sqrt(wanted / known), 2 * (4 * _SIGNAL * seen.blur + to_swamp) / known)
    # In a bent valley the probes soon repeat themselves.
    repeats = is_coupled & (line.probes >= _MOST_PROBES // 3) & (abs(to_see - 1) < 0.2)
    is_last = (line.probes + 1 >= _MOST_PROBES) | (seen.growth < 2) | repeats
    side = first_of(
        (shrinks, Side.OPEN),
        (probe.rise == jnp.inf, Side.OVERFLOW),
        (~probe.is_finite, Side.WALL),
        (responds & ~waits & is_quadratic & (own > 0), Side.CURVED),
        (seen.is_at_a_bound, Side.BOUND),
        (responds & ~waits, Side.ODD),
        (~is_last, Side.OPEN),
        (responds & ~is_coupled, Side.ODD),
        otherwise=code(Side.FLAT),
    )
    side = xla.once(side)
    ended = lambda *kinds: functools.reduce(jnp.logical_or, [side == code(a) for a in kinds])
    began = lambda *kinds: functools.reduce(jnp.logical_or, [line.first == code(a) for a in kinds])
    walls = Side.WALL, Side.OVERFLOW

    # A variable that has left its plateau changes every slope, and that is no coupling.
    is_sound = probe.is_finite & ~seen.is_at_a_bound & (line.is_combined | ~has_overshot)
    is_turned = is_coupled | (ended(Side.OPEN) & (seen.coupling > abs(own) + least / _SIGNAL))
    is_combined = line.is_combined | (is_turned & is_sound)
    is_done = ended(Side.CURVED, Side.BOUND)
    is_done |= is_second & ~ended(Side.OPEN)
    turns = ~is_done & ~ended(Side.OPEN)
    is_measured = ended(Side.CURVED, Side.ODD) & (abs(own) >= least)
    # Where no curvature shows, a slope that both ends agree on goes on well beyond the probe.
    steady = _FARTHER * (jnp.minimum(drop, abs(seen.slope + own)) - _SIGNAL * seen.blur)
    steady = jnp.where(is_unexplained & (probe.rise > 0) & (not supplied), 0, steady)
    gain = jnp.where(is_measured, seen.slope * (seen.slope / abs(own)) / 2, steady)
    gain = jnp.where(ended(Side.OPEN, *walls), line.gain, jnp.fmax(line.gain, gain))
    # A miss that grows with the probe is an error in the slope, as an ODE's adjoint has. The value
    # then tells the true slope. A miss that does not grow is a jump.
    has_cleared = began(Side.ODD) & is_measured & (own > 0) & ~is_unexplained
    has_grown = has_cleared & (abs(miss) > error) & (abs(miss - line.bias) < abs(miss) / 4)
    has_grown &= jnp.sign(miss) == -jnp.sign(line.miss)
    by_value = (seen.slope + miss) * ((seen.slope + miss) / own) / 2
    hidden = jnp.where(has_grown & line.is_unexplained, by_value, 0)
    # Neither is noise if a long probe left the quadratic, or if rounding its slopes explains it.
    is_short = ended(Side.CURVED) & (abs(line.curvature) < _FARTHER * wanted)
    is_noise = has_cleared & (line.is_unexplained | is_short) & (abs(line.miss) > 32 * seen.blur)
    gain = jnp.where(has_grown, by_value, gain)
    jump = jnp.where(is_noise, jnp.maximum(abs(line.miss), hidden), 0)
    # A slope that leads straight into a wall promises any fall.
    is_sloped = (steady > 0) | (abs(miss) + turn < probe.rise / _SIGNAL)
    gain = jnp.where(began(*walls) & ended(Side.FLAT) & is_sloped, jnp.inf, gain)

    # Across a kink the slope turns at once, and the value misses by half of that turn.
    is_kinked = ended(Side.ODD) & (miss > probe.turn / 4) & ~is_unexplained & (probe.turn > 0)
    is_smooth = ended(Side.CURVED) & (own > _SIGNAL * drop)
    is_one_sided = began(Side.FLAT) & ended(Side.ODD, Side.CURVED, Side.OVERFLOW)
    is_one_sided |= began(Side.ODD, Side.OVERFLOW) & ended(Side.FLAT) & (gain < jnp.inf)
    # Where noise is all that f shows on one side, a steep other side makes no minimum.
    is_wild = ended(Side.WALL) | (
        ended(Side.ODD) & (is_unexplained | (turn > _OVERSHOT / 4 * abs(probe.rise)))
    )
    is_ruined = (began(Side.ODD) & is_wild) | (began(Side.WALL) & ended(Side.ODD))
    is_ruined &= seen.is_coarse & ~line.is_combined
    is_concave = (
        is_measured & is_quadratic & (line.curvature < 0) & (own < _FARTHER * line.curvature)
    )
    finding = first_of(
        (
            (is_biased | (has_grown & line.is_unexplained & supplied)) & is_done,
            Finding.WRONG_GRADIENT,
        ),
        (is_concave & is_done, Finding.SADDLE),
        (line.is_kinked & ~is_smooth & is_done, Finding.KINK),
        (is_one_sided & ~is_combined, Finding.PLATEAU),
        (is_ruined, Finding.RUINED),
        (began(Side.ODD) & ended(Side.ODD) & is_unexplained, Finding.NOISE),
        (
            (ended(Side.FLAT) & responds) | (is_done & began(Side.ODD) & is_combined & ~has_grown),
            Finding.BENT,
        ),
        (ended(*walls), Finding.WALL),
        otherwise=code(Finding.NONE),
    )

    to_explain = jnp.maximum(jnp.sqrt(4 * _SIGNAL * abs(miss) / turn), _FARTHER)
    factor = jnp.where(is_coupled, to_see, jnp.where(responds, to_explain, jnp.maximum(to_see, 2)))
    factor = jnp.clip(factor, 1 / line.stride, jnp.minimum(line.stride, seen.growth))
    factor = jnp.where(shrinks, line.stride**-0.5, jnp.nan_to_num(factor, nan=2))
    factor = jnp.where(turns, jnp.where(ended(Side.ODD), -_FARTHER, -1), factor)

    # Only the values can tell a symmetry from a slope that is lost in noise. One more call does.
    probes = jnp.where(ended(Side.FLAT) & is_combined, _MOST_PROBES - 1, 0).astype(jnp.int32)
    shown = side, own, miss, is_kinked, is_unexplained
    first = LineTest(probes, jnp.full_like(turn, stride), is_combined, *shown, miss, gain)
    same = line._replace(
        probes=line.probes + 1,
        stride=jnp.where(shrinks, line.stride**0.5, line.stride),
        is_combined=is_combined,
        gain=gain,
    )
    new = xla.select(turns, first, same)
    new = new._replace(bias=factor * jnp.where(is_second & probe.is_finite, miss, new.bias))
    starts_again = turns & ended(Side.FLAT) & ~is_combined
    is_straight = (ended(Side.CURVED) & ~is_second) | (is_done & has_grown)
    is_unresolved = is_done & is_second & is_combined & (probe.rise > error)
    shown = is_measured, is_straight, is_unresolved, finding, jump
    return new, Conclusion(is_done, factor, is_sound, starts_again, *shown)
