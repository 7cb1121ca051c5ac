"""What became of the last step of `cg`, which a later link of a chain may have scaled or frozen.

A frozen variable would lead each new search astray. So a variable that did not follow its step is
held. It gets a nudge of a few rounding units in each update, and is free once it follows a nudge.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base.box import clipped
from jaxcg._base.tree import Scalar, Vector
from jaxcg.transforms._arguments import Variables
from jaxcg.transforms._direction import ScaleByCGState

# Moves in rounding units: one that cannot be lost, a nudge, and a miss that is more than a nudge.
_SURE, _NUDGE, _MISS = 2, 4, 8


class Proposal(NamedTuple):
    is_altered: Scalar
    is_held: Vector
    # The part of their steps that the other variables took.
    part: Scalar

    @staticmethod
    def of(variables: Variables, state: ScaleByCGState, rate: Scalar) -> "Proposal":
        """The step that was meant is `rate` times the direction in `state`."""
        assert state.direction is not None
        x = tree.cast_like(variables.x, state.x)
        aim = clipped(variables.box, tree.add_scaled(state.x, rate, state.direction.d))
        taken, meant = (tree.subtract(tree.widen(a), tree.widen(state.x)) for a in (x, aim))
        units = [_rounding(a) + _rounding(b) for a, b in zip(state.x, aim, strict=True)]
        misses = [abs(a - b) > _MISS * c for a, b, c in zip(taken, meant, units, strict=True)]

        of_movers = tree.max_norm(tree.only([a != 0 for a in taken], meant))
        part = jnp.minimum(tree.ratio(tree.max_norm(taken), of_movers, 1), 1)
        # A link that scales the step may have left a short move within rounding.
        triples = zip(taken, tree.scale(part, meant), x, strict=True)
        is_held = [(a == 0) & (abs(b) > _SURE * _rounding(c)) for a, b, c in triples]
        # A step that was skipped as a whole shows nothing about any one variable.
        is_telling = _any([~a for a in is_held]) & (state.count > 0)
        return Proposal(_any(misses), [a & is_telling for a in is_held], part)

    def free(self, v: Vector) -> Vector:
        return tree.only([~a for a in self.is_held], v)

    def without_nudges(self, state: ScaleByCGState, x: Vector) -> ScaleByCGState:
        """If a variable is newly held, the state shows no step at all, so the method restarts."""
        assert state.direction is not None
        is_new = tree.max_norm(tree.only(self.is_held, state.direction.g)) > 0
        return state._replace(
            x=xla.select(is_new, tree.cast_like(x, state.x), state.x),
            direction=state.direction._replace(d=self.free(state.direction.d)),
        )

    def nudges(self, variables: Variables, g: Vector) -> Vector:
        """They lead downhill, so a link that only enforces a limit lets go when the slope turns."""
        x, pairs = clipped(variables.box, variables.x), zip(variables.x, tree.widen(g), strict=True)
        moves = [jnp.sign(b) * _rounding(a).astype(b.dtype) for a, b in pairs]
        ends = clipped(variables.box, tree.add_scaled(x, -_NUDGE / self.part, moves))
        return tree.only(self.is_held, tree.subtract(tree.widen(ends), tree.widen(x)))


def _rounding(x: Array) -> Array:
    """At zero it is a number that no scaling turns into zero."""
    (wide,), info = tree.widen([x]), jnp.finfo(x.dtype)
    least = max(float(info.tiny), float(jnp.finfo(wide.dtype).tiny) ** 0.5)
    return jnp.maximum(float(info.eps) * abs(wide), least)


def _any(masks: Vector) -> Scalar:
    return jnp.stack([mask.any() for mask in masks]).any()
