"""A loop that solves with constraints or on a manifold, in rounds of the plain loop.

Each round minimizes the function of `lagrangian.py`. When it ends, the loop pauses, and either
starts the next round with the preconditioner that it has learnt, or lets the ending go on.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _xla as xla
from jaxcg._bounds.box import clipped, free_part
from jaxcg._codes import code, first_of
from jaxcg._vectors import tree
from jaxcg._vectors.tree import Scalar, Vector
from jaxcg.solve.causes import PER_STATUS, Cause
from jaxcg.solve.descent.state import Phase, State
from jaxcg.solve.descent.trial import Event
from jaxcg.solve.domain import schedule as schedules
from jaxcg.solve.domain.lagrangian import Lagrangian, Seen, Weights
from jaxcg.solve.domain.schedule import Outcome, Schedule
from jaxcg.solve.loop.ending import RUNNING, Stage
from jaxcg.solve.loop.loop import Carry, Loop
from jaxcg.solve.reporting.monitor import Monitor, Record
from jaxcg.solve.result import Result, Status
from jaxcg.solve.stopping import state as verdicts
from jaxcg.solve.stopping.state import Verdict

# Free variables this far from the manifold are put back on it. Farther, the solve slows down.
_MOST_DRIFT = 0.5
# A round is cut short when its residual has grown by this factor, and is as large beside x.
_RUNS_AWAY = 10
# Causes that end only a round.
_DRIFTED, _RAN_AWAY = -2, -3


class Outer(NamedTuple):
    """It takes the place of the verdict in the carry."""

    inner: Verdict
    schedule: Schedule
    # Where the round began, and for each leaf whether its map leaves points of the set alone.
    anchor: Vector
    stays: list[Any]
    # Whether the round has yet to evaluate its start, at which f is known from the last round.
    reuses: Scalar
    # The stage that the round had reached when it paused, or zero.
    paused: Scalar
    is_over: Scalar


class Multipliers(NamedTuple):
    """What a result holds for its derivatives, until it is handed to the user."""

    entries: Array
    free_variables: Vector


@dataclass
class _Shown(Monitor):
    """It shows the user's problem, and not the round's."""

    translated: Callable[[State], State] = lambda state: state

    def observe(
        self, record: Record, state: State, event: Event, live: Scalar
    ) -> tuple[Record, Scalar]:
        return super().observe(record, self.translated(state), event, live)

    def report(self, record: Record, state: State, done: Scalar) -> Record:
        return super().report(record, state._replace(f=state.aux.f), done)


@dataclass
class Rounds(Loop):
    lagrangian: Lagrangian

    @staticmethod
    def around(loop: Loop, lagrangian: Lagrangian) -> "Rounds":
        monitor = _Shown(**vars(loop.monitor))
        return Rounds(loop.parts, loop.judge, loop.limits, monitor, loop.choice, lagrangian)

    @property
    def pauses(self) -> bool:
        return True

    def start(self, x: Vector) -> tuple[State, Any]:
        objective, domain = self.lagrangian.objective, self.lagrangian.domain
        stacking, data = objective.stacking, objective.data
        z = stacking.unstack(x)
        mapped = z if domain.start is None else domain.start(z, data)
        stays = [jnp.asarray(flag) for flag in domain.stays(mapped, data)]
        z = clipped(self.judge.box, stacking.stack(_where(stays, mapped, z)))
        size, scales = _size(z), self.lagrangian.lower
        if domain.has_constraints:
            at = domain.mapped(stacking.unstack(self.parts.within(z)), data)[0]
            c = domain.values(at, data)[0]
            nearest = jnp.minimum(abs(c - self.lagrangian.lower), abs(c - self.lagrangian.upper))
            slopes, reaches = domain.reaches(at, data, (jnp.inf, 1.0))
            scales = schedules.scales_at_the_start(slopes, reaches, nearest, size)
        one, zero = jnp.ones_like(size), jnp.zeros((), jnp.int32)
        weights = Weights(one, scales, jnp.zeros_like(scales), schedules.FIRST_PENALTY * one, one)
        # With constraints or held leaves, the first round only measures the slope of f.
        gtol = jnp.inf if domain.has_constraints or self.judge.gtol is None else self.judge.gtol
        plan = Schedule(
            weights, one * jnp.asarray(gtol).astype(one.dtype), one * jnp.inf, zero, zero
        )
        outer = Outer(None, plan, stacking.unstack(z), stays, zero > 0, zero, zero > 0)  # pyright: ignore[reportArgumentType]
        state, verdict = self._round(outer).start(z)
        return state, outer._replace(inner=verdict)

    def resume(self, state: State, verdict: Any) -> Carry:
        plan = verdict.schedule
        plan = plan._replace(rounds=jnp.minimum(plan.rounds, 2), troubles=0 * plan.troubles)
        outer = verdict._replace(schedule=plan, is_over=verdict.is_over & False)
        return _paused(self._round(outer).resume(state, outer.inner), outer)

    def trip(self, carry: Carry, halt: Any) -> Carry:
        outer, state = carry.verdict, carry.state
        plan, seen = outer.schedule, state.aux
        residuals = self.lagrangian.residuals(plan.weights, seen.c)[0]
        most = _RUNS_AWAY * jnp.maximum(plan.residual, jnp.sqrt(_size(outer.anchor)))
        cut = jnp.where(seen.drift > _MOST_DRIFT, _DRIFTED, RUNNING)
        gains = state.f < state.progress.f_start
        cut = jnp.where(gains & (jnp.max(abs(residuals), initial=0) > most), _RAN_AWAY, cut)
        # A round that has stalled may wander, but starting it anew would keep it from ending.
        descends = outer.inner.is_in(verdicts.Phase.WATCHING) & (state.progress.idle == 0)
        cut = jnp.where(descends & state.is_in(Phase.SEARCH) & state.exact, cut, RUNNING).astype(
            jnp.int32
        )

        if self.lagrangian.held and not self.lagrangian.domain.has_constraints:
            cut = jnp.where(plan.rounds == 0, _DRIFTED, cut)

        spared = outer.reuses.astype(jnp.int32)
        state = state._replace(nfev=state.nfev - spared)
        carry = carry._replace(state=state, verdict=outer.inner, calls=carry.calls - spared)
        inner = self._round(outer, (outer.reuses, seen) if self._can_reuse else None)
        carry = inner.trip(carry, jnp.where(halt == RUNNING, cut, halt))
        return _paused(carry, outer._replace(reuses=outer.reuses & False))

    def is_paused(self, carry: Carry) -> Scalar:
        return (carry.verdict.paused > 0) | super().is_paused(carry)

    def continued(self, carry: Carry) -> Carry:
        carry = super().continued(carry)
        return lax.cond(carry.verdict.paused > 0, self._after_a_round, lambda same: same, carry)

    def finish(self, carry: Carry) -> Result:
        outer, lagrangian = carry.verdict, self.lagrangian
        weights, data = outer.schedule.weights, lagrangian.objective.data
        inner = self._round(outer)
        inner = replace(inner, judge=replace(inner.judge, gtol=None))
        result = inner.finish(carry._replace(verdict=outer.inner))
        seen, x = result.aux, lagrangian.domain.mapped(result.x, data)[0]
        z = _where(outer.stays, x, result.x)
        entries = lagrangian.residuals(weights, seen.c)[1] * weights.f_scale / weights.scales
        violation = jnp.max(lagrangian.violations(seen.c), initial=0)
        assert result.details is not None
        return replace(
            result,
            x=x,
            fun=seen.f,
            jac=lagrangian.domain.mapped(z, data)[1](seen.gradient),
            aux=seen.own,
            multipliers=Multipliers(entries, z),
            violation=violation if lagrangian.domain.has_constraints else None,
            details=result.details._replace(g_norm=result.details.g_norm * weights.f_scale),
        )

    @property
    def _can_reuse(self) -> bool:
        direction = self.parts.direction
        reads_hessian = direction.needs.reads_hessian or direction.preconditioner.reads_hessian
        return self.lagrangian.domain.onto is None and not reads_hessian

    def _round(self, outer: Outer, known: tuple[Scalar, Seen] | None = None) -> Loop:
        """The plain loop of the present round."""
        lagrangian, weights, judge = self.lagrangian, outer.schedule.weights, self.judge
        stacking, domain = lagrangian.objective.stacking, lagrangian.domain
        if domain.has_constraints:
            # An `ftol` keeps the round's own test on, beside the tolerance.
            ftol = jnp.zeros(()) if judge.examines else None
            judge = replace(judge, gtol=outer.schedule.gtol, ftol=ftol)
        elif judge.gtol is not None:
            judge = replace(judge, gtol=jnp.minimum(outer.schedule.gtol, judge.gtol))
        objective = lagrangian.of_a_round(weights, outer.stays, known)
        suffices = self.parts.suffices and judge.meets_gtol
        parts = replace(self.parts, objective=objective, suffices=suffices)

        def translated(state: State) -> State:
            z = stacking.unstack(state.x)
            x = domain.mapped(z, objective.data)[0]
            # An interpolated value knows of no constraint that became active beyond its trial.
            added = lagrangian.added(weights, domain.values(x, objective.data)[0], state.aux.c)
            added += lagrangian.off_the_set(weights, z, x)
            f = (state.f - added.astype(state.f.dtype)) * weights.f_scale.astype(state.f.dtype)
            unit, g_norm = weights.f_scale * state.unit, weights.f_scale * state.g_norm
            return state._replace(x=stacking.stack(x), f=f, unit=unit, g_norm=g_norm)

        monitor = replace(self.monitor, translated=translated)
        return Loop(parts, judge, self.limits, monitor, self.choice)

    def _after_a_round(self, carry: Carry) -> Carry:
        outer, old, lagrangian = carry.verdict, carry.state, self.lagrangian
        stacking, data = lagrangian.objective.stacking, lagrangian.objective.data
        is_iterate = outer.paused == code(Stage.REPORT_ITERATE)
        z, seen = xla.select(is_iterate, (old.x, old.aux), (carry.last.x, carry.last.aux))
        z = stacking.unstack(z)
        z = _where(outer.stays, lagrangian.domain.mapped(z, data)[0], z)
        plan, cause, goes_back = self._next(outer.schedule, carry.cause, z, seen)

        status = carry.cause // PER_STATUS
        ends = [Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS, Status.NOT_FINITE]
        ends += [Status.STOPPED, Status.MAX_TIME]
        is_final = jnp.any(status == jnp.array(ends, jnp.int32))
        cause = jnp.where(is_final, carry.cause, cause)
        limit = first_of(
            (old.nit - carry.first_nit >= self.limits.maxiter, Cause.MAX_ITERATIONS),
            (~self.limits.allow(carry.calls + 2), Cause.MAX_EVALUATIONS),
            otherwise=RUNNING,
        )
        cause = jnp.where(cause == RUNNING, limit, cause)
        outer = outer._replace(paused=0 * outer.paused)
        ended = carry._replace(
            verdict=outer._replace(is_over=cause != RUNNING),
            cause=cause,
            stage=carry.verdict.paused,
        )

        z = xla.select(goes_back, outer.anchor, z)
        state, verdict = self._round(outer).start(stacking.stack(z))
        warm = state._replace(
            direction=old.direction,
            g_norm=old.g_norm,
            unit=old.unit,
            phase=jnp.full_like(old.phase, code(Phase.CONFIRM)),
        )
        is_cold = goes_back | (old.nit == 0)
        state = xla.select(is_cold, state, warm)._replace(
            aux=seen, looks_inside=old.looks_inside, nit=old.nit, nfev=old.nfev, nhev=old.nhev
        )
        reuses = ~goes_back & self._can_reuse
        outer = outer._replace(inner=verdict, schedule=plan, anchor=z, reuses=reuses)
        begun = carry._replace(state=state, verdict=outer, cause=0 * cause + RUNNING)
        return xla.select(cause == RUNNING, begun, ended)

    def _next(
        self, plan: Schedule, cause: Scalar, z: Vector, seen: Seen
    ) -> tuple[Schedule, Scalar, Scalar]:
        """The next schedule, the cause if the solve is over, and whether to take the round back."""
        lagrangian, weights, box = self.lagrangian, plan.weights, self.judge.box
        objective, domain, gtol = lagrangian.objective, lagrangian.domain, self.limits.gtol
        stacked = objective.stacking.stack(z)
        inside = objective.stacking.unstack(self.parts.within(stacked))
        g, _, x = lagrangian.gradient(weights, inside, seen.gradient)
        g, of_f = (tree.conj(tree.widen(objective.stacking.stack(v))) for v in (g, seen.gradient))
        g_norm = tree.max_norm(free_part(box, stacked, g))
        if box is not None and gtol is not None:
            g_norm = box.residual(stacked, tree.scale(weights.f_scale, g)) / weights.f_scale
        no = cause != cause
        if not domain.has_constraints:
            # The round's gradient was that of free variables off the set.
            is_loose = (cause == code(Cause.GTOL)) & ~self.judge.meets_gtol(stacked, g)
            cause = jnp.where(cause == _DRIFTED, RUNNING, cause)
            return *schedules.on_a_manifold(plan, cause, is_loose, tree.max_norm(of_f)), no

        is_first, size = plan.rounds == 0, _size(z)
        f_slope = tree.max_norm(tree.only(box and (box.free(stacked, g)), of_f))
        f_slope = jnp.where(is_first, tree.max_norm(of_f), f_slope / weights.f_scale)
        nearest = jnp.clip(seen.c, lagrangian.lower, lagrangian.upper)
        reach = domain.reaches(x, objective.data, (self.judge.eps**0.25, 1.0)) + abs(nearest)[None]
        reach /= weights.scales[None]
        residuals = lagrangian.residuals(weights, seen.c)
        at = Outcome(cause, cause == _RAN_AWAY, *residuals, reach, g_norm, f_slope, size)
        following = schedules.following(plan, at, gtol, self.judge.eps)
        same = plan, 0 * cause + RUNNING, no
        first = schedules.first(weights, at, seen.f, gtol is None), *same[1:]
        return xla.select(is_first, first, xla.select(cause == _DRIFTED, same, following))


def _paused(carry: Carry, outer: Outer) -> Carry:
    """The carry of a round, held back if the round has found the point that it would report."""
    pauses = (carry.stage >= code(Stage.LAND)) & ~outer.is_over
    outer = outer._replace(inner=carry.verdict, paused=jnp.where(pauses, carry.stage, 0))
    stage = jnp.where(pauses, code(Stage.ITERATING), carry.stage)
    return carry._replace(verdict=outer, stage=stage)


def _where(flags: list[Any], a: Vector, b: Vector) -> Vector:
    return [xla.select(flag, u, v) for flag, u, v in zip(flags, a, b, strict=True)]


def _size(z: Vector) -> Scalar:
    return jnp.maximum(tree.max_norm(z), 1)
