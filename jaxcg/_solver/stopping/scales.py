"""The first probes of a test, which move all the variables at once to measure their scales.

They begin at a few rounding units. Each variable's move then grows or shrinks until it does as much
to f as any other's. That takes out the units of the variables, but not how they are mixed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.box import Box
from jaxcg._base.tree import Scalar, Vector
from jaxcg._solver.stopping.position import Position
from jaxcg._solver.stopping.probe import Probe, stride

# The most rounding units in the first move, and the usual number.
_FIRST, UNITS = 4, 4.0
# The scales have settled when no move would grow by more than this. Among many variables some
# always seem to lag, so it is also enough that twice in a row none grows by a whole stride.
_SETTLED = 8
# The most probes, and the most in which a variable with no effect looks for one.
_MOST_PROBES, _MOST_IDLE = 24, 12
# However straight f is in a variable, its move is to change f by no more than this part.
_MODEST = 1e-2


class Scaling(NamedTuple):
    """The counts of these probes, and of those that changed the gradient or the value."""

    probes: Scalar
    responses: Scalar
    # Whether the last probe changed no move by a whole stride.
    was_calm: Scalar
    # Whether the value has changed where no slope showed it.
    has_jumped: Scalar


def first_move(at: Position) -> Vector:
    """A variable at zero has no rounding, and starts far too short."""
    largest = at.progress.x_largest
    of_zero = at.eps * jnp.where(largest > 0, jnp.minimum(largest, 1), 1)

    def size(x: Array) -> Array:
        size = jnp.where(x == 0, of_zero.astype(x.real.dtype), abs(x))
        return jnp.maximum(_FIRST * at.eps * size, jnp.finfo(x.dtype).tiny / at.eps**0.5)

    return tree.unpadded(at.count, irregular(list(map(size, tree.widen(at.x))), at.g, 0))


def irregular(sizes: Vector, like: Vector, seed: Scalar | int) -> Vector:
    """Moves of about these sizes, in directions that follow no pattern."""

    def move(i: int, size: Array, leaf: Array) -> Array:
        part = lambda k: tree.pattern(leaf, 2 * (seed * len(like) + i) + k).astype(size.dtype)
        if jnp.iscomplexobj(leaf):
            return (size * part(0)).astype(leaf.dtype) + 1j * (size * part(1)).astype(leaf.dtype)
        return size * part(0)

    return [move(i, *each) for i, each in enumerate(zip(sizes, like, strict=True))]


def after_probe(
    old: Scaling, at: Position, box: Box | None, move: Vector, probe: Probe, wanted: Scalar
) -> tuple[Scaling, Vector, Vector, Scalar]:
    """The counts, the next move, the scales, and whether those have settled.

    A scale is the root of an inverse curvature. It is zero for a variable that needs no more
    probes, because a bound holds it or because it has no effect anywhere.
    """
    responds, most = (tree.max_norm(probe.y) != 0) | (abs(probe.rise) > 0), stride(at.eps)
    share = wanted / jnp.asarray(at.count).astype(wanted.dtype)
    modest = jnp.minimum(wanted / (_MODEST * at.in_unit(at.height) + wanted), 1)
    # While x is too fine for f to feel, as a small correction is, a response must not be overshot.
    most = jnp.where(responds | (old.responses > 0), most, most**0.5).astype(wanted.dtype)
    is_free: Vector = box.free(at.x, at.g) if box else [True] * len(move)

    def factor(move: Array, y: Array, g: Array, is_free: Array) -> Array:
        own, top, weight = (a.astype(g.real.dtype) for a in (share, most, modest))
        change = jnp.maximum(abs(y), jnp.where(is_free, weight, 1) * abs(g))
        factor = jnp.clip(jnp.sqrt(own / abs(move)) / jnp.sqrt(change), 1 / top, top)
        stays = (move == 0) | ((change == 0) & (old.probes >= _MOST_IDLE))
        return jnp.where(stays, 1, jnp.where(probe.is_finite, factor, 1 / top))

    factors = list(map(factor, move, probe.y, at.g, is_free))
    has_jumped = abs(probe.miss) > abs(probe.turn) + wanted + at.in_unit(at.rounding)
    # These are the only probes of a variable that a bound holds, so they must reach their length.
    growth = tree.max_norm([jnp.where(b, a, a**3) for a, b in zip(factors, is_free, strict=True)])
    counts = old.probes + 1, old.responses + responds.astype(jnp.int32)
    new = Scaling(*counts, growth < most / 2, old.has_jumped | has_jumped)
    is_over = (new.probes >= _MOST_PROBES) | ~probe.is_finite
    has_settled = ((growth < _SETTLED) | (old.was_calm & new.was_calm)) & (old.probes > 0)
    # One variable that has gone too far changes every slope, and makes the others seem stiff.
    has_settled &= abs(probe.turn) < wanted / at.eps

    lengths = [
        jnp.where(a == 0, 0, jnp.maximum(factor * abs(a), at.eps * abs(x)))
        for factor, a, x in zip(factors, move, tree.widen(at.x), strict=True)
    ]
    is_idle = [(y == 0) & (g == 0) for y, g in zip(probe.y, at.g, strict=True)]
    # A variable that has had no effect so far looks both ways in turn.
    back = [-jnp.sign(a) * length.astype(a.dtype) for a, length in zip(move, lengths, strict=True)]
    moves = list(map(jnp.where, is_idle, back, irregular(lengths, move, new.probes)))

    def scale(length: Array, y: Array, g: Array, is_idle: Array, is_free: Array) -> Array:
        is_held = jnp.logical_not(is_free) & (abs(g) > abs(y))
        is_out = is_held | (is_idle & ~new.has_jumped & probe.is_finite)
        return jnp.where(is_out, 0, length / jnp.sqrt(share).astype(length.dtype))

    scales = list(map(scale, lengths, probe.y, at.g, is_idle, is_free))
    return new, moves, scales, has_settled | is_over
