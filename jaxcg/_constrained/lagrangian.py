"""The function that one round minimizes: the augmented Lagrangian, in the free variables.

With each constraint divided by its size at the start, it is f + Σ r (λ + ρ r / 2). The residual r
is the distance from c to the point within its limits that is nearest to c + λ / ρ (Birgin and
Martínez, "Practical Augmented Lagrangian Methods for Constrained Optimization", 2014).

Its arithmetic works on NumPy's arrays as on JAX's.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcg._base import tree
from jaxcg._base.tree import Scalar, Vector, library
from jaxcg._solver.descent.trial import Evaluation
from jaxcg._tracing.objective import Objective


class Weights(NamedTuple):
    # 1, or 0 in a round that minimizes the violation alone.
    of_f: Any
    # What each constraint is divided by, and its λ and ρ, which are in the unit of f.
    scales: Any
    multipliers: Any
    penalties: Any
    # The weight of the term that holds the free variables on their manifold.
    stiffness: Any


class Unpenalized(NamedTuple):
    """The true problem at a point. It travels as the `aux` of a round."""

    # The user's own evaluation, at the mapped point.
    f: Scalar
    gradient: Vector
    own: list[Any]
    c: Array
    # How far the free variables are from the manifold, beside the size of its points.
    drift: Scalar


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lagrangian:
    """Its vectors are stacked, like the solver's."""

    # The user's, with a `Domain`.
    objective: Objective
    weights: Weights

    def residuals(self, c: Array) -> tuple[Array, Array]:
        """r, and the next multipliers λ + ρ r."""
        (of_f, scales, multipliers, penalties, _), domain = self.weights, self.objective.domain
        xp, rest = library(c, scales), -of_f * multipliers / penalties
        r = xp.clip(rest, (c - domain.upper) / scales, (c - domain.lower) / scales)
        return r, xp.where(r == rest, 0, of_f * multipliers + penalties * r)

    def violations(self, c: Array) -> Array:
        lower, upper = self.objective.domain.lower, self.objective.domain.upper
        return abs(c - library(c, lower).clip(c, lower, upper))

    def point(self, z: Vector) -> Vector:
        """Where the user's function is evaluated."""
        return self._mapped(z)[0]

    def combined(self, z: Vector, own: Evaluation) -> tuple[Scalar, Vector, Unpenalized]:
        """The value and the gradient at `z`, from the user's `own` at its `point`."""
        (f, g, _), weights, objective = own, self.weights, self.objective
        x, through_map = self._mapped(z)
        c, pull = self.constraints(x)
        g = tree.add_scaled(pull(self.residuals(c)[1] / weights.scales), weights.of_f, g)
        value, off, drift = self._added(c, c), self._off_the_set(z, x), 0 * weights.stiffness
        if objective.domain.onto is not None:
            drift = objective.domain.settled(objective.stacking.unstack(z), objective.data)[1]
        if off is None:
            g = through_map(g)
        else:
            g = through_map(tree.add_scaled(g, -weights.stiffness, off))
            g = tree.add_scaled(g, weights.stiffness, off)
            value += weights.stiffness * tree.dot(off, off) / 2
        return (
            weights.of_f.astype(f.dtype) * f + value.astype(f.dtype),
            g,
            Unpenalized(*own, c, drift),
        )

    def shown(self, z: Vector, value: Scalar, c: Array) -> tuple[Vector, Scalar]:
        """The user's point and value, for an iterate that may have been interpolated beside `c`."""
        x = self.point(z)
        added, off = self._added(self.constraints(x)[0], c), self._off_the_set(z, x)
        added += 0 if off is None else self.weights.stiffness * tree.dot(off, off) / 2
        return x, value - added.astype(value.dtype)

    def constraints(self, x: Vector) -> tuple[Array, Any]:
        """Their entries, and the product with their Jacobian's transpose."""
        objective = self.objective
        c, pull = objective.domain.values(objective.stacking.unstack(x), objective.data)
        return c, lambda w: tree.conj(tree.widen(objective.stacking.stack(pull(w))))

    def ending(self, z: Vector, gradient: Vector) -> tuple[Vector, Vector, Vector]:
        """For a result: the leaves of the free variables, of the point, and of the gradient."""
        domain, data = self.objective.domain, self.objective.data
        x, z = domain.mapped(z, data)[0], domain.settled(z, data)[0]
        g = tree.cast_like(tree.conj(self.objective.stacking.unstack(gradient)), z)
        return z, x, domain.mapped(z, data)[1](g)

    def _mapped(self, z: Vector) -> tuple[Vector, Any]:
        objective, stacking = self.objective, self.objective.stacking
        if objective.domain.onto is None:
            return z, lambda g: g
        x, pull = objective.domain.mapped(stacking.unstack(z), objective.data)
        back = lambda g: stacking.stack(pull(stacking.unstack(tree.cast_like(tree.conj(g), z))))
        return stacking.stack(x), lambda g: tree.conj(tree.widen(back(g)))

    def _added(self, c: Array, active_at: Array) -> Scalar:
        """What is added to f, with those constraints active that are so for `active_at`."""
        xp, weights, (r, following) = library(c), self.weights, self.residuals(active_at)
        if c is not active_at:
            r = r + xp.where(following == 0, 0, (c - active_at) / weights.scales)
        multipliers, penalties = weights.of_f * weights.multipliers, weights.penalties
        # The constant keeps a minimum of zero from dipping below it, where it would be doubted.
        most = self.objective.eps**1.25 * penalties
        lift = xp.minimum(multipliers * (multipliers / penalties) / 2, most)
        return (r * (multipliers + penalties * r / 2) + lift).sum()

    def _off_the_set(self, z: Vector, x: Vector) -> Vector | None:
        """f is level on the way off the set, until a sphere's map flips at zero.

        The probes would take that for a jump, and a solve that looks inside a bound would follow a
        slight tilt there for ever. So in those solves a penalty holds the variables on the set.
        """
        held, stacking = self.objective.domain.held, self.objective.stacking
        if not held:
            return None
        apart = stacking.unstack(tree.widen(tree.subtract(z, x)))
        return stacking.stack(
            [a if i in held else np.zeros(a.shape, a.dtype) for i, a in enumerate(apart)]
        )
