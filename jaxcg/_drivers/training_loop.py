"""The held machine of a solve that trains. It also lets the holder watch between trips."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcg._base import _xla as xla
from jaxcg._base.tree import Scalar
from jaxcg._drivers.held_loop import HeldCarry, HeldLoop
from jaxcg._sampling.training import Course, Standing, Training
from jaxcg._solver.descent.state import State
from jaxcg._solver.ending import RUNNING
from jaxcg._solver.loop import Loop
from jaxcg._solver.stopping.state import StoppingState

# In place of a cause to stop for, the host may say that the samples have had their time.
LATE = np.int32(-20)


@dataclass
class TrainingLoop(HeldLoop):
    holder: Training  # pyright: ignore[reportIncompatibleVariableOverride]

    def resume(
        self, state: State, stopping: StoppingState, plan: Course, has_changed: Scalar
    ) -> HeldCarry:
        plan = self.holder.counting_from(plan, state.nfev)
        return super().resume(state, stopping, plan, has_changed)

    def trip(self, outer: HeldCarry, halt: Any) -> HeldCarry:
        is_late = jnp.asarray(halt == LATE)
        outer = super().trip(outer, jnp.where(is_late, RUNNING, halt))
        state, record = outer.state, outer.record
        plan = self.holder.watched(outer.plan, Standing(state.x, state.f, state.nit, state.nfev))
        if record.history is not None and plan.validated is not None:
            column = record.history.validation.at[record.row].set(
                plan.validated.latest, mode="drop"
            )
            record = record._replace(history=record.history._replace(validation=column))
        inner, own = (
            outer.inner._replace(record=record),
            self.holder.halt(plan, state.nfev, is_late),
        )
        halts = (own != RUNNING) & (inner.cause == RUNNING)
        inner = xla.select(halts, self._round(outer).decided(inner, own), inner)
        return outer._replace(inner=inner, plan=plan)

    def _solver(self, plan: Course, nit: Any = 0, nfev: Any = 0, known: Any = None) -> Loop:
        solver = super()._solver(plan, nit, nfev, known)
        noted = lambda count: self.holder.noted(plan, count)
        return replace(solver, monitor=replace(solver.monitor, noted=noted))

    def _prepared(self, old: Course, plan: Course, state: State) -> State:
        return self.holder.prepared(old, plan, state)
