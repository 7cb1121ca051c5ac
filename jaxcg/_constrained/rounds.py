"""The rounds of an augmented Lagrangian, as a machine that holds the solver.

Each round is a plain solve of the function in `lagrangian.py`, and `schedule.py` says what follows
it. Both drivers run this one machine. Its methods are those of their `Holder`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base.box import Box
from jaxcg._base.codes import code
from jaxcg._base.tree import PyTree, Vector, library
from jaxcg._constrained import schedule
from jaxcg._constrained.lagrangian import Lagrangian, Unpenalized
from jaxcg._constrained.schedule import Plan, RoundEnd
from jaxcg._constrained.sizes import Measures, measure
from jaxcg._sensitivity.active_set import Multipliers
from jaxcg._solver.causes import PER_STATUS, Cause
from jaxcg._solver.descent.trial import Evaluation
from jaxcg._solver.ending import RUNNING, Limits
from jaxcg._solver.result import Result, Status
from jaxcg._tracing.domain import Domain
from jaxcg._tracing.objective import Objective
from jaxcg._tracing.traced import shape_of, static
from jaxcg.precondition._choice import SMALL


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rounds:
    # The user's objective, variables and limits.
    objective: Objective
    like: Vector
    user: Limits
    reads_hessian: bool = static()
    # What compiles and runs a function that reads the domain's, unless it can be called as it is.
    call: Any = static(default=None)

    @property
    def box(self) -> Box | None:
        return self.objective.domain.free_box

    @property
    def can_reuse(self) -> bool:
        return not self._has_map and not self.reads_hessian

    def on_host(self, call: Callable[..., Any] | None) -> "Rounds":
        domain = self.objective.domain
        if self.box is None and tree.size(self.like) <= SMALL and not self._has_map:
            # Small problems then share one solver, whether they have bounds or not.
            nothing = [None] * len(self.like)
            domain = replace(domain, free_box=Box(nothing, nothing))
        lower, upper, user = jax.device_get((domain.lower, domain.upper, self.user))
        objective = replace(self.objective, domain=replace(domain, lower=lower, upper=upper))
        return replace(
            self, objective=objective, user=user, call=call if domain.is_traced else None
        )

    def entered(self, leaves: Vector) -> Vector:
        return self._mapping(Domain.entered, self.objective.domain, leaves, self.objective.data)

    def start(self, z: Vector) -> Plan:
        return schedule.start(self.objective.domain, z, self.user)

    def reopened(self, plan: Plan, z: Vector, has_changed: Any) -> Plan:
        return schedule.reopened(plan, z, has_changed)

    def limits(self, plan: Plan, nit: Any, nfev: Any) -> Limits:
        return schedule.limits(plan, self.user, nit, nfev, self.objective.domain)

    def evaluate(self, plan: Plan, z: Vector, own: Callable[[Vector], Evaluation]) -> Evaluation:
        lagrangian = self._lagrangian(plan)
        f, g, aux = own(self._mapping(Lagrangian.point, lagrangian, z))
        value, g, seen = self._called(Lagrangian.combined, lagrangian, z, (f, g, []))
        return value, g, seen._replace(own=aux)

    def seen_like(self, aux: PyTree) -> PyTree:
        objective, shape = self.objective, jax.ShapeDtypeStruct
        stacked, limit = objective.stacking.shapes(self.like), objective.domain.lower
        g = [shape_of(a).update(dtype=tree.wide_dtype(a.dtype)) for a in stacked]
        f, c = shape((), objective.value_dtype), shape(limit.shape, limit.dtype)
        return Unpenalized(f, g, aux, c, shape((), c.dtype))  # pyright: ignore[reportArgumentType]

    def own(self, seen: Unpenalized) -> Evaluation:
        return seen.f, seen.gradient, seen.own

    def shown(
        self, plan: Plan, z: Vector, f: Any, seen: Unpenalized, is_exact: Any
    ) -> tuple[Vector, Any]:
        if is_exact is np.True_ and not self._has_map:
            return z, seen.f
        x, f = self._called(Lagrangian.shown, self._lagrangian(plan), z, f, seen.c)
        return x, xla.select(is_exact, seen.f, f)

    def cut(self, plan: Plan, seen: Unpenalized) -> Any:
        return schedule.cut(self._lagrangian(plan), plan, seen)

    def measured(self, plan: Plan, z: Vector, seen: Unpenalized) -> tuple[Unpenalized, Measures]:
        seen = seen._replace(own=[])
        return seen._replace(gradient=[]), self._called(measure, self._lagrangian(plan), z, seen)

    def following(
        self, plan: Plan, measured: Any, cause: Any, has_moved: Any, nfev: Any
    ) -> tuple[Plan, Any, Vector, Any]:
        # Another round needs a call for its start, and one for a step.
        can_go_on = np.True_ if self.user.maxfev is None else nfev + 2 <= self.user.maxfev
        at = RoundEnd(cause, measured[0], measured[1], has_moved, can_go_on)
        new, cause, z, leaps = schedule.following(self._lagrangian(plan), plan, at, self.user)
        return xla.select(cause == RUNNING, new, schedule.ended(plan, at)), cause, z, leaps

    def result(self, plan: Plan, result: Result, cause: Any) -> Result:
        lagrangian, seen, details = self._lagrangian(plan), result.aux, result.details
        assert details is not None
        z, x, jac = self._mapping(Lagrangian.ending, lagrangian, result.x, seen.gradient)
        # The solver's last look at its point may have found that it lies beside a pole.
        is_pole = details.cause == code(Cause.POLE)
        cause = library(seen.c, cause).where(is_pole, details.cause, cause)
        multipliers = lagrangian.residuals(seen.c)[1] / plan.weights.scales
        return replace(
            result,
            x=x,
            fun=seen.f.astype(result.fun.dtype),
            jac=jac,
            status=cause // PER_STATUS,
            success=cause // PER_STATUS == code(Status.CONVERGED),
            aux=seen.own,
            multipliers=Multipliers(multipliers, z),
            violation=lagrangian.violations(seen.c).max() if seen.c.size else None,
            details=details._replace(cause=cause),
        )

    @property
    def _has_map(self) -> bool:
        return self.objective.domain.onto is not None

    def _lagrangian(self, plan: Plan) -> Lagrangian:
        """It holds no objective function, so another objective compiles none of it again."""
        return Lagrangian(replace(self.objective, function=None, curvature=None), plan.weights)

    def _called(self, function: Callable[..., Any], *arguments: PyTree) -> Any:
        return function(*arguments) if self.call is None else self.call(function, *arguments)

    def _mapping(self, function: Callable[..., Any], *arguments: PyTree) -> Any:
        """A function that reads only the manifold's map. With no map it needs no compiling."""
        return self._called(function, *arguments) if self._has_map else function(*arguments)
