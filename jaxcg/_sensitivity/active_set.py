"""A problem near its solution, as a search for a stationary point with no bounds or constraints.

Its unknowns are the free variables, and last the multipliers. Its function is the Lagrangian. A
variable that lies on a bound is taken to stay there, even if the gradient does not press it. So it
moves with its bound, and with nothing else. A constraint that is idle is taken to stay idle.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import tree
from jaxcg._base.box import Box, least_gaps
from jaxcg._base.stacking import Stacking
from jaxcg._base.tree import Scalar, Vector
from jaxcg._tracing.objective import Data, Objective


class Multipliers(NamedTuple):
    """What a result holds for its derivatives, until it is handed to the user."""

    entries: Array
    free_variables: Vector


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Restricted:
    """An objective's function, which reads a bound in place of each unknown that lies on one."""

    function: Any
    box: Box
    free: Vector
    # Equal bounds share a variable. It follows the one that it presses against.
    at_lower: Vector
    domain: Any = None
    # Which limit each constraint is at, and the weight that holds free variables on their manifold.
    at_upper: Any = None
    stiffness: Any = None

    @property
    def has_rules(self) -> bool:
        functions = self.function, *(self.domain.functions if self.domain else ())
        return any(getattr(function, "has_rules", False) for function in functions)

    def placed(self, y: Vector) -> Vector:
        def place(lower: Any, upper: Any, y: Any, free: Any, at_lower: Any, _: Any) -> Any:
            return jnp.where(free, y, jnp.where(at_lower, lower, upper).astype(y.dtype))

        return self.box.each(place, y, self.free, self.at_lower, y)

    def __call__(self, y: Vector, data: Data) -> tuple[Scalar, Vector | None, list[Any]]:
        # On a bound the derivatives may be infinite, and would spoil even a tangent of zero.
        y = self.box.within(self.placed(y), least_gaps(lax.stop_gradient(y)))
        if self.domain is None:
            f, g, aux = self.function(y, data)
            return f, g and tree.only(self.free, g), aux
        x, added = self._terms(y, data)
        f, g, aux = self.function(x, data)
        g = g and jax.vjp(lambda y: self._terms(y, data), y)[1]((g, jnp.ones_like(added)))[0]
        return f + added.astype(f.dtype), g and tree.only(self.free, g), aux

    def _terms(self, y: Vector, data: Data) -> tuple[Vector, Scalar]:
        """The point, and what the Lagrangian adds to f there."""
        domain, (*z, multipliers) = self.domain, y
        x = z if domain.onto is None else domain.onto.value(z, data)
        added = 0 * self.stiffness
        if domain.constraints is not None:
            limits = jnp.where(self.at_upper, domain.upper, domain.lower)
            excess = domain.constraints.value(x, data) - jnp.where(self.free[-1], limits, 0)
            added += jnp.sum(multipliers * jnp.where(self.free[-1], excess, 0))
        if domain.onto is not None:
            # f is level across the set.
            off = tree.widen(tree.subtract(z, domain.settled(z, data)[0]))
            added += self.stiffness * tree.dot(off, off) / 2
        return x, added


def restricted(objective: Objective, x: Vector, g: Vector, found: Any) -> tuple[Objective, Vector]:
    """`objective` on the active set of `x`, and the unknowns there. Neither vector is stacked."""
    box, domain, more = objective.box, objective.domain, ()
    if domain is not None:
        more = domain, found.entries > 0, _stiffness(objective, x)
        held = jnp.where((found.entries != 0) | (domain.lower == domain.upper), jnp.inf, 0)
        held = held.astype(found.entries.dtype)
        lower, upper = domain.free_box or ([None] * len(x),) * 2
        box, x = Box([*lower, -held], [*upper, held]), [*found.free_variables, found.entries]
        g = [*g, 0 * found.entries]
        objective = replace(objective, box=box, domain=None, stacking=Stacking.of(x, joins=True))
    if box is None:
        return objective, x
    free = box.inside(x)
    at_lower = box.each(lambda a, b, x, g, _: (x <= a) & ((x < b) | (g >= 0)), x, g, free)
    return replace(
        objective, function=Restricted(objective.function, box, free, at_lower, *more)
    ), x


def free_of(objective: Objective) -> Vector | None:
    function = objective.function
    return objective.stacking.stack(function.free) if isinstance(function, Restricted) else None


def box_of(objective: Objective, x: Vector) -> Box | None:
    stacking = objective.stacking
    return objective.box and objective.box.stacked(stacking, stacking.unstack(x))


def multipliers_of(objective: Objective) -> Vector | None:
    """Which unknowns are multipliers, if any are."""
    function = objective.function
    if (
        not isinstance(function, Restricted)
        or function.domain is None
        or not function.at_upper.size
    ):
        return None
    *variables, multipliers = function.free
    return objective.stacking.stack([*(a & False for a in variables), multipliers | True])


def placed(objective: Objective, y: Vector) -> Vector:
    return objective.function.placed(y) if isinstance(objective.function, Restricted) else y


def _stiffness(objective: Objective, x: Vector) -> Scalar:
    """The curvature that the set itself lends to f."""
    if objective.domain.onto is None:
        return jnp.zeros((), tree.scalar_dtype(x))
    slope = tree.length(lax.stop_gradient(objective).call(x, lax.stop_gradient(objective.data))[1])
    return lax.stop_gradient(jnp.nan_to_num(tree.ratio(slope, tree.length(x)), posinf=0))
