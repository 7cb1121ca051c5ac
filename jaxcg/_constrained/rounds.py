"""The rounds as a machine that holds the solver, in the form that a `while_loop` runs.

Each round is a plain solve of the function in `lagrangian.py`. When one has found its point, the
machine pauses. It then starts the next with the preconditioner that was learnt, or lets it end.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base.codes import code
from jaxcg._base.tree import Scalar, Vector, library
from jaxcg._constrained import schedule
from jaxcg._constrained.lagrangian import Lagrangian, Unpenalized
from jaxcg._constrained.schedule import Plan, RoundEnd
from jaxcg._constrained.sizes import measure
from jaxcg._sensitivity.active_set import Multipliers
from jaxcg._solver.causes import PER_STATUS, Cause
from jaxcg._solver.descent.state import State
from jaxcg._solver.ending import RUNNING, Limits, Stage
from jaxcg._solver.loop import Carry, Loop
from jaxcg._solver.result import Result, Status
from jaxcg._solver.resuming import for_next_round
from jaxcg._solver.stopping.state import StoppingState
from jaxcg._tracing.objective import Objective


class Outer(NamedTuple):
    inner: Carry
    plan: Plan
    cause: Scalar
    # That of the last round, once the solve is over.
    stage: Scalar
    # The trips of this run, and the counts when it began.
    calls: Scalar
    first_nit: Scalar
    first_nfev: Scalar
    # Whether the round has yet to evaluate its start, at which f is known from the last round.
    reuses: Scalar
    # A cause that is to end the round.
    cut: Scalar

    @property
    def done(self) -> Scalar:
        return self.stage >= code(Stage.REPORT_ITERATE)

    @property
    def state(self) -> State:
        return self.inner.state

    @property
    def record(self) -> Any:
        return self.inner.record

    @property
    def states(self) -> tuple[State, StoppingState, Plan]:
        return *self.inner.states, self.plan


@dataclass
class Rounds:
    # The user's objective, variables and limits.
    objective: Objective
    like: Vector
    limits: Limits
    # The plain solver of a round's objective, under its limits.
    solver: Callable[[Objective, Limits], Loop]
    can_reuse: bool
    pauses = True

    def start(self, x: Vector) -> tuple[State, StoppingState, Plan]:
        objective = self.objective
        leaves = objective.domain.entered(objective.stacking.unstack(x), objective.data)
        z = objective.stacking.stack(leaves)
        plan = xla.on_mesh_of(tree.max_norm(z), schedule.start(objective.domain, z))
        return *self._solver(plan).start(z), plan

    def begin(self, state: State, stopping: StoppingState, plan: Plan) -> Outer:
        return _begun(self._solver(plan).begin(state, stopping), plan)

    def resume(
        self, state: State, stopping: StoppingState, plan: Plan, has_changed: Scalar
    ) -> Outer:
        plan = schedule.reopened(plan, state.x, has_changed)
        return _begun(self._solver(plan).resume(state, stopping, has_changed), plan)

    def trip(self, outer: Outer, halt: Any) -> Outer:
        solver, before = self._round(outer), outer.inner
        inner = solver.trip(before, jnp.where(halt == RUNNING, outer.cut, halt))
        lagrangian = Lagrangian(self.objective, outer.plan.weights)
        cut = schedule.cut(lagrangian, outer.plan, inner.state.aux)
        cut = jnp.where((inner.state.nit > before.state.nit) & inner.state.exact, cut, RUNNING)
        stage = jnp.where(outer.cause == RUNNING, outer.stage, inner.stage)
        return outer._replace(
            inner=inner, stage=stage, calls=outer.calls + 1, reuses=outer.reuses & False, cut=cut
        )

    def is_paused(self, outer: Outer) -> Scalar:
        return _has_ended(outer) | self._round(outer).is_paused(outer.inner)

    def continued(self, outer: Outer) -> Outer:
        outer = outer._replace(inner=self._round(outer).continued(outer.inner))
        return lax.cond(_has_ended(outer), self._after_a_round, lambda same: same, outer)

    def reported(self, outer: Outer) -> Outer:
        monitor = self._round(outer).monitor
        record = monitor.report(outer.record, outer.state._replace(f=outer.state.aux.f), outer.done)
        return outer._replace(inner=outer.inner._replace(record=record))

    def finish(self, outer: Outer) -> Result:
        result = self._round(outer).finish(outer.inner)
        lagrangian = Lagrangian(self.objective, outer.plan.weights)
        ending = lagrangian.ending(result.x, result.aux.gradient)
        return as_the_users(lagrangian, result, outer.cause, ending)

    def _round(self, outer: Outer) -> Loop:
        inner, known = outer.inner, (outer.reuses, outer.state.aux) if self.can_reuse else None
        taken = inner.first_nit - outer.first_nit, inner.first_nfev - outer.first_nfev
        return self._solver(outer.plan, *taken, known)

    def _solver(self, plan: Plan, nit: Any = 0, nfev: Any = 0, known: Any = None) -> Loop:
        lagrangian = Lagrangian(self.objective, plan.weights)
        limits = schedule.limits(plan, self.limits, nit, nfev, self.objective.domain)
        solver = self.solver(lagrangian.of_a_round(self.like, known), limits)

        def shown(state: State) -> State:
            x, f = lagrangian.shown(state.x, state.f, state.aux.c)
            return state._replace(x=x, f=jnp.where(state.exact, state.aux.f, f))

        return replace(solver, monitor=replace(solver.monitor, shown=shown))

    def _after_a_round(self, outer: Outer) -> Outer:
        inner, lagrangian = outer.inner, Lagrangian(self.objective, outer.plan.weights)
        end, nfev = inner.reported, inner.first_nfev + inner.calls
        can_go_on = self.limits.allow(nfev - outer.first_nfev + 2)
        found, has_moved = measure(lagrangian, end.x, end.aux), inner.state.nit > inner.first_nit
        at = RoundEnd(inner.cause, end.aux, found, has_moved, can_go_on)
        plan, cause, z, leaps = schedule.following(lagrangian, outer.plan, at, self.limits)
        reuses = ~leaps & self.can_reuse
        state = for_next_round(inner.state, z, nfev - reuses.astype(jnp.int32))
        begun = self._solver(plan).renew(state, ~leaps, inner.record)
        begun = begun._replace(state=begun.state._replace(aux=end.aux))
        uncut = 0 * outer.cut + RUNNING
        going_on = outer._replace(inner=begun, plan=plan, reuses=reuses, cut=uncut)
        over = outer._replace(plan=schedule.ended(outer.plan, at), cause=cause, stage=inner.stage)
        return xla.select(cause == RUNNING, going_on, over)


def as_the_users(lagrangian: Lagrangian, result: Result, cause: Any, ending: Any) -> Result:
    """The result of the last round, as that of the user's problem. See `Lagrangian.ending`."""
    seen: Unpenalized = result.aux
    assert result.details is not None
    xp, (z, x, jac), details = library(seen.c, cause), ending, result.details
    # The solver's last look at its point may have found that it lies beside a pole.
    cause = xp.where(details.cause == code(Cause.POLE), details.cause, cause)
    multipliers = lagrangian.residuals(seen.c)[1] / lagrangian.weights.scales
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


def _begun(inner: Carry, plan: Plan) -> Outer:
    zero, none = 0 * inner.calls, 0 * inner.calls + np.int32(RUNNING)
    return Outer(inner, plan, none, zero, zero, inner.first_nit, inner.first_nfev, zero > 0, none)


def _has_ended(outer: Outer) -> Scalar:
    """Only the last round needs the call that lands it on its bounds."""
    return (outer.inner.stage >= code(Stage.LAND)) & (outer.cause == RUNNING)
