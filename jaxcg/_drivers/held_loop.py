"""A holder and the solver as one machine, with the methods that a `while_loop` needs of a `Loop`.

When a round has found its point, the machine pauses. It then starts the next round, or ends.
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
from jaxcg._base.tree import PyTree, Scalar, Vector
from jaxcg._drivers.holder import Holder, objective_of
from jaxcg._solver.descent.state import State
from jaxcg._solver.ending import RUNNING, Limits, Stage
from jaxcg._solver.loop import Carry, Loop
from jaxcg._solver.result import Result
from jaxcg._solver.resuming import for_next_round
from jaxcg._solver.stopping.state import StoppingState
from jaxcg._tracing.objective import Objective


class HeldCarry(NamedTuple):
    inner: Carry
    plan: PyTree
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
    def states(self) -> tuple[State, StoppingState, PyTree]:
        return *self.inner.states, self.plan


@dataclass
class HeldLoop:
    holder: Holder
    # The plain solver of a round's objective, under its limits.
    solver: Callable[[Objective, Limits], Loop]
    pauses = True

    def start(self, x: Vector) -> tuple[State, StoppingState, PyTree]:
        stacking = self.holder.objective.stacking
        z = stacking.stack(self.holder.entered(stacking.unstack(x)))
        plan = xla.on_mesh_of(tree.max_norm(z), self.holder.start(z))
        return *self._solver(plan).start(z), plan

    def begin(self, state: State, stopping: StoppingState, plan: PyTree) -> HeldCarry:
        return _begun(self._solver(plan).begin(state, stopping), plan)

    def resume(
        self, state: State, stopping: StoppingState, plan: PyTree, has_changed: Scalar
    ) -> HeldCarry:
        plan = self.holder.reopened(plan, state.x, has_changed)
        return _begun(self._solver(plan).resume(state, stopping, has_changed), plan)

    def trip(self, outer: HeldCarry, halt: Any) -> HeldCarry:
        solver, before = self._round(outer), outer.inner
        inner = solver.trip(before, jnp.where(halt == RUNNING, outer.cut, halt))
        cut = self.holder.cut(outer.plan, inner.state.aux)
        cut = jnp.where((inner.state.nit > before.state.nit) & inner.state.exact, cut, RUNNING)
        stage = jnp.where(outer.cause == RUNNING, outer.stage, inner.stage)
        return outer._replace(
            inner=inner, stage=stage, calls=outer.calls + 1, reuses=outer.reuses & False, cut=cut
        )

    def is_paused(self, outer: HeldCarry) -> Scalar:
        return _has_ended(outer) | self._round(outer).is_paused(outer.inner)

    def continued(self, outer: HeldCarry) -> HeldCarry:
        outer = outer._replace(inner=self._round(outer).continued(outer.inner))
        return lax.cond(_has_ended(outer), self._after_a_round, lambda same: same, outer)

    def reported(self, outer: HeldCarry) -> HeldCarry:
        state = outer.state
        state = state._replace(
            f=self.holder.shown(outer.plan, state.x, state.f, state.aux, np.True_)[1]
        )
        record = self._round(outer).monitor.report(outer.record, state, outer.done)
        return outer._replace(inner=outer.inner._replace(record=record))

    def finish(self, outer: HeldCarry) -> Result:
        return self.holder.result(outer.plan, self._round(outer).finish(outer.inner), outer.cause)

    def _round(self, outer: HeldCarry) -> Loop:
        known = (outer.reuses, outer.state.aux) if self.holder.can_reuse else None
        taken = outer.inner.first_nit - outer.first_nit, outer.inner.first_nfev - outer.first_nfev
        return self._solver(outer.plan, *taken, known)

    def _solver(self, plan: PyTree, nit: Any = 0, nfev: Any = 0, known: Any = None) -> Loop:
        holder = self.holder
        solver = self.solver(objective_of(holder, plan, known), holder.limits(plan, nit, nfev))

        def shown(state: State) -> State:
            x, f = holder.shown(plan, state.x, state.f, state.aux, state.exact)
            return state._replace(x=x, f=f)

        return replace(solver, monitor=replace(solver.monitor, shown=shown))

    def _prepared(self, old: PyTree, plan: PyTree, state: State) -> State:
        """The state with which the round of `plan` begins."""
        return state

    def _after_a_round(self, outer: HeldCarry) -> HeldCarry:
        holder, inner = self.holder, outer.inner
        end, nfev = inner.reported, inner.first_nfev + inner.calls
        measured = holder.measured(outer.plan, end.x, end.aux)
        how = inner.cause, inner.state.nit > inner.first_nit, nfev - outer.first_nfev
        plan, cause, z, leaps = holder.following(outer.plan, measured, *how)
        reuses = ~leaps & holder.can_reuse
        state = for_next_round(inner.state, z, nfev - reuses.astype(jnp.int32))
        state = self._prepared(outer.plan, plan, state)
        begun = self._solver(plan).renew(state, ~leaps, inner.record)
        begun = begun._replace(state=begun.state._replace(aux=end.aux))
        outer = outer._replace(plan=plan)
        going_on = outer._replace(inner=begun, reuses=reuses, cut=0 * outer.cut + RUNNING)
        over = outer._replace(cause=cause, stage=inner.stage)
        return xla.select(cause == RUNNING, going_on, over)


def _begun(inner: Carry, plan: PyTree) -> HeldCarry:
    zero, none = 0 * inner.calls, 0 * inner.calls + np.int32(RUNNING)
    counts = zero, inner.first_nit, inner.first_nfev
    return HeldCarry(inner, plan, none, zero, *counts, zero > 0, none)


def _has_ended(outer: HeldCarry) -> Scalar:
    """Only the last round needs the call that lands it on its bounds."""
    return (outer.inner.stage >= code(Stage.LAND)) & (outer.cause == RUNNING)
