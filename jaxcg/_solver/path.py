"""Searching along the clipped path, clip(x + αd).

Up to the first bound the path is a line, and the search is left alone. Beyond, it has a kink at
each bound, and the least value may lie on one, where no curvature condition can hold. So a trial
there is taken if it has descended enough along its chord (Bertsekas, "Projected Newton methods for
optimization problems with simple constraints", 1982).
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base.box import Box
from jaxcg._base.codes import code
from jaxcg._base.tree import Scalar, Vector
from jaxcg.search._machine import Outcome, Point, SearchState, decreases

_ARMIJO = 1e-4
# The search goes farther while the path keeps at least this part of its first slope.
_STEEP = 0.8
# Rounding units by which to overshoot, so that the variable does land on its bound.
_OVERSHOOT = 8
# If the slope along a step grows by more than this factor, the step has gone too near a bound at
# which the slope is infinite.
_REPELS = 1e3


class Bend(NamedTuple):
    """A trial at α, as the bounds have bent it."""

    # The α of the first kink.
    room: Scalar
    # The step over α, and its products with the gradients at its two ends.
    chord: Vector
    first_slope: Scalar
    last_slope: Scalar
    # The slope of the path itself, just beyond the trial.
    slope: Scalar


def bend(box: Box, x: Vector, d: Vector, p: Vector, alpha: Scalar, at: Vector, g: Vector) -> Bend:
    """The trial `at`, with gradient `g`, on the path from `x`, with gradient `p`."""
    moving = box.allows(at, d)
    stopped = tree.scale(tree.ratio(1, alpha), tree.subtract(tree.widen(at), tree.widen(x)))
    chord = [jnp.where(m, a, b) for m, a, b in zip(moving, d, stopped, strict=True)]
    slopes = tree.dot(p, chord), tree.dot(g, chord), tree.dot(g, tree.only(moving, d))
    return Bend(box.room(x, d), chord, *slopes)


def is_repelled(alpha: Scalar, bend: Bend) -> Scalar:
    """Whether a trial has put a variable where its slope back into the box is nearly infinite.

    An example is a Poisson rate of zero, when its count is not zero. Other variables may gain
    enough to hide the loss, and the way back would take a step for each doubling.
    """
    return (alpha >= bend.room) & (bend.last_slope > _REPELS * abs(bend.first_slope))


def judged(before: SearchState, after: SearchState, trial: Point, bend: Bend) -> SearchState:
    """What the search, which went from `before` to `after` on seeing `trial`, should do next."""
    bent, on_chord = trial.alpha >= bend.room, trial._replace(slope=bend.last_slope)
    descends = decreases(after._replace(slope=bend.first_slope), on_chord, _ARMIJO)
    lowest = trial.value <= before.low.value + after.noise
    goes_on = (trial.slope < _STEEP * before.slope) & (after.low.alpha == trial.alpha)
    goes_on &= (after.outcome == code(Outcome.SEARCHING)) & (after.high.alpha == 0)
    # A step that has changed no slope has measured no length, whichever bounds it has passed.
    is_too_short = (bend.last_slope == bend.first_slope) & (abs(trial.value) <= after.noise)
    goes_on |= is_too_short & (trial.slope < 0) & (after.alpha > trial.alpha)
    accepts = xla.once(bent & (bend.first_slope < 0) & descends & lowest & ~goes_on)
    accepted = after._replace(alpha=trial.alpha, outcome=code(Outcome.ACCEPTED), low=trial)

    # A search that is shrinking its step stops at the first kink on the way.
    kink = bend.room * (1 + _OVERSHOOT * jnp.finfo(bend.room.dtype).eps)
    passes = (after.outcome == code(Outcome.SEARCHING)) & (after.alpha < kink)
    passes &= trial.alpha > kink
    after = after._replace(alpha=jnp.where(passes & (after.low.alpha < kink), kink, after.alpha))
    return xla.select(accepts, accepted, after)


def is_straight(alpha: Scalar, fraction: Scalar, bend: Bend | None) -> Scalar | bool:
    """Whether the path is a line as far as both a trial and this fraction of it."""
    return bend is None or jnp.maximum(fraction, 1) * alpha < bend.room
