"""The solver, as a step that asks for an evaluation and is told it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base.box import free_part
from jaxcg._base.codes import code, first_of
from jaxcg._base.tree import Scalar, Vector
from jaxcg._solver import ending, landing, resuming, trip
from jaxcg._solver.causes import PER_STATUS, Cause
from jaxcg._solver.descent import searching
from jaxcg._solver.descent.state import State, start
from jaxcg._solver.descent.stepping import Parts
from jaxcg._solver.descent.trial import Evaluation, Request, Trial
from jaxcg._solver.ending import RUNNING, Limits, Stage
from jaxcg._solver.messages import Details
from jaxcg._solver.monitor import Monitor, Record
from jaxcg._solver.result import Result, Status
from jaxcg._solver.stopping import runaway
from jaxcg._solver.stopping.criterion import StoppingTest
from jaxcg._solver.stopping.line import Finding
from jaxcg._solver.stopping.state import Activity, StoppingState

# No iteration needs so many calls, even with its probes. So `maxiter` ends every solve.
_MOST_CALLS = 10_000


class Carry(NamedTuple):
    state: State
    stopping: StoppingState
    cause: Scalar
    stage: Scalar
    # Calls since this run began, those after it stopped included.
    calls: Scalar
    # The state's counts when this run began.
    first_nit: Scalar
    first_nfev: Scalar
    last: Trial
    last_is_best: Scalar
    record: Record
    # With bounds, whether the point to report has been evaluated only just inside them.
    is_inside: Scalar | None

    @property
    def done(self) -> Scalar:
        return self.stage >= code(Stage.REPORT_ITERATE)

    @property
    def states(self) -> tuple[State, StoppingState]:
        return self.state, self.stopping

    @property
    def reported(self) -> Trial:
        """The evaluation that a run which has stopped is to report."""
        return xla.select(self.stage == code(Stage.REPORT_ITERATE), _iterate(self.state), self.last)


@dataclass
class Loop:
    """One run of a solve, from its start or from a saved state."""

    parts: Parts
    test: StoppingTest
    limits: Limits
    monitor: Monitor
    # The last two fields of the result's `Details`.
    choice: tuple[int, bool]

    @property
    def calls_per_trip(self) -> int:
        return 2 if self.parts.direction.needs.reads_hessian else 1

    @property
    def pauses(self) -> bool:
        return self.parts.direction.preconditioner.compresses

    def start(self, x: Vector) -> tuple[State, StoppingState]:
        # XLA would run a solve of constants in its slow interpreter.
        state = start(
            xla.opaque(x), self.parts.objective, self.parts.direction, self.parts.is_careful
        )
        return state, resuming.untested(self.parts, state)

    def begin(self, state: State, stopping: StoppingState) -> Carry:
        zero, record = jnp.zeros((), jnp.int32), self.monitor.start(state)
        counts = (zero, zero, state.nit, state.nfev)
        is_inside = None if self.test.box is None else zero > 0
        last = _iterate(state), zero > 0
        carry = Carry(state, stopping, zero + RUNNING, *counts, *last, record, is_inside)
        return xla.on_mesh_of(state.progress.x_start_norm, carry)

    def reopen(self, state: State, stopping: StoppingState) -> Carry:
        """The carry for stored states. It has yet to be `decided`."""
        return self.begin(*resuming.reopened(self.parts, self.test, state, stopping))

    def renew(self, state: State, keeps_memory: Any = True, record: Record | None = None) -> Carry:
        """The carry that goes on from `state` with another function."""
        stopping = resuming.untested(self.parts, state)
        carry = self.begin(resuming.renewed(self.parts, state, keeps_memory), stopping)
        return carry._replace(record=record or carry.record)

    def resume(self, state: State, stopping: StoppingState, has_changed: Scalar) -> Carry:
        same = self.decided(self.reopen(state, stopping), RUNNING)
        return xla.select(has_changed, self.renew(state), same)

    def reported(self, carry: Carry) -> Carry:
        return carry._replace(record=self.monitor.report(carry.record, carry.state, carry.done))

    def is_paused(self, carry: Carry) -> Scalar:
        """Whether the carry must be `continued` before its next trip."""
        return jnp.asarray(self.parts.direction.is_full(carry.state.direction))

    def continued(self, carry: Carry) -> Carry:
        direction, state = self.parts.direction, carry.state.direction
        if direction.preconditioner.compresses:
            state = lax.cond(direction.is_full(state), direction.compressed, lambda s: s, state)
        return carry._replace(state=carry.state._replace(direction=state))

    def trip(self, carry: Carry, halt: Any) -> Carry:
        request = self.ask(carry)
        evaluation = xla.apart(self.parts.objective.evaluate, request.point)
        return self.tell(carry, request, evaluation, halt)

    def ask(self, carry: Carry) -> Request:
        running, wants_best = carry.cause == RUNNING, carry.stage == code(Stage.EVALUATE_BEST)
        lands = carry.stage == code(Stage.LAND), carry.last.x
        return trip.ask(self.parts, self.test, *carry[:2], running, wants_best, lands)

    def tell(self, carry: Carry, request: Request, evaluation: Evaluation, halt: Any) -> Carry:
        running, lands = carry.cause == RUNNING, carry.stage == code(Stage.LAND)
        trial = searching.trial_of(self.parts, carry.state, request.x, evaluation, running)
        needed = self.calls_per_trip + 1 + self._calls_to_land(carry.state)
        last_call = ~self.limits.allow(carry.calls + needed)
        state, stopping, event, is_best = trip.tell(
            self.parts, self.test, *carry[:2], trial, running, last_call
        )
        if self.test.box is not None:
            land = lambda: landing.landed(
                self.test, carry.last, trial, state.progress, self.parts.objective.eps
            )
            trial, is_inside = xla.either(lands, land, lambda: (trial, carry.is_inside), trial.x)
            carry = carry._replace(is_inside=is_inside)
        record, stops = self.monitor.observe(carry.record, state, event, ~carry.done)
        calls = carry.calls + jnp.maximum(state.nfev - carry.state.nfev, 1)
        carry = carry._replace(
            state=state, stopping=stopping, calls=calls, last=trial, record=record
        )
        halt = first_of((stops, Cause.STOPPED), otherwise=halt)
        return self.decided(carry._replace(last_is_best=is_best), halt)

    def finish(self, carry: Carry) -> Result:
        state, objective, cause = carry.state, self.parts.objective, carry.cause
        x, f, g, unit, aux = carry.reported
        g, unstack = tree.scale(unit, g), objective.stacking.unstack
        g_norm = tree.max_norm(free_part(self.test.box, x, g))

        met = self.test.meets_gtol(x, g, g_norm) & (cause != code(Cause.NOT_FINITE))
        cause = first_of((met, Cause.GTOL), otherwise=cause)
        marks = runaway.culprit(cause, x, g, state.direction.d, state.progress.f_start - f)
        if (sweep := carry.stopping.sweep) is not None:
            is_named = (cause == code(Cause.PLATEAU)) | (cause == code(Cause.AT_INFINITY))
            is_named &= sweep.has_found(Finding.PLATEAU)
            is_named |= (cause == code(Cause.RUINED)) & sweep.has_found(Finding.RUINED)
            is_named &= carry.stopping.is_busy(Activity.HANDING_OVER)
            marks = xla.select(is_named, tree.marked(sweep.variable, marks), marks)
        if (box := self.test.box) is not None:
            inside = xla.select(carry.is_inside, self.parts.within(x), x)
            point = Trial(x, f, g, unit, aux)
            cause = landing.cause(box, cause, point, inside, marks, state.progress, objective.eps)
            x = inside
        status, zero = xla.once(cause // PER_STATUS), 0 * cause
        variable = tree.place_of_largest(unstack(marks))
        return Result(
            x=unstack(x),
            fun=f.astype(objective.returned_dtype),
            jac=unstack(tree.cast_like(tree.conj(g), x)),
            nit=state.nit,
            nfev=carry.first_nfev + carry.calls,
            status=status,
            success=status == code(Status.CONVERGED),
            aux=aux,
            nhev=state.nhev,
            history=self.monitor.history(carry.record),
            details=Details(
                cause, variable, g_norm, zero + self.choice[0], zero < int(self.choice[1])
            ),
        )

    def decided(self, carry: Carry, halt: Any) -> Carry:
        """The carry with its next stage, and its cause if it stops. A `halt` is a `Cause`."""
        state, limits = carry.state, self.limits
        # Away from the best point, a call is kept in reserve to go back to it.
        is_away = ~state.stands_at_best | trip.is_probing(state, carry.stopping)
        needed = self.calls_per_trip + is_away.astype(jnp.int32) + self._calls_to_land(state)
        limit = first_of(
            (state.nit - carry.first_nit >= limits.maxiter, Cause.MAX_ITERATIONS),
            (~limits.allow(carry.calls + needed), Cause.MAX_EVALUATIONS),
            (carry.calls // _MOST_CALLS > state.nit - carry.first_nit + 1, Cause.NOISE),
            otherwise=RUNNING,
        )
        cause = ending.cause_of(
            state, carry.stopping.cause, jnp.where(halt == RUNNING, limit, halt)
        )
        cause = xla.once(jnp.where(carry.cause == RUNNING, cause, carry.cause))
        spare = limits.allow(carry.calls + 2 + self._calls_to_land(state))
        stage = ending.next_stage(carry.stage, cause, state, carry.last_is_best, spare)
        after = carry._replace(cause=cause, stage=xla.once(stage))
        if self.test.box is None:
            return after
        ends = after.done & (carry.stage != code(Stage.LAND)) & (cause != code(Cause.NOT_FINITE))
        ends &= state.looks_inside
        same = lambda: (after.last, after.stage, after.is_inside)
        last, stage, is_inside = xla.either(ends, lambda: self._landing(after), same, state.x)
        return after._replace(last=last, stage=stage, is_inside=is_inside)

    def _calls_to_land(self, state: State) -> Scalar | int:
        return 0 if self.test.box is None else state.looks_inside.astype(jnp.int32)

    def _landing(self, carry: Carry) -> tuple[Trial, Scalar, Scalar]:
        """The point to report, the next stage, and whether that point is on a bound."""
        last = carry.reported
        lands = tree.max_norm(tree.subtract(self.parts.within(last.x), last.x)) > 0
        stage = first_of(
            (lands & self.limits.allow(carry.calls + 1), Stage.LAND),
            otherwise=code(Stage.REPORT_LAST),
        )
        return last, stage, lands


def _iterate(state: State) -> Trial:
    return Trial(state.x, state.f, state.direction.g, state.unit, state.aux)
