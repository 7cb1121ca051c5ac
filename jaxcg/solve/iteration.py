"""What one evaluation does to the state of a solve."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxcg import _line, _scaling
from jaxcg import _tree as tree
from jaxcg._tree import PyTree, Scalar, T, Vector
from jaxcg.direction import Direction, Move, Turn
from jaxcg.search._first_trial import cold_guess
from jaxcg.search._machine import (
    Line,
    LineSearch,
    Outcome,
    Point,
    SearchState,
    bottomless,
    code,
    first_of,
    point,
)
from jaxcg.search._noise import rounding
from jaxcg.solve.objective import Objective, Parameters
from jaxcg.solve.state import STORED, Best, Phase, State
from jaxcg.solve.stopping import GradientTest
from jaxcg.solve.watch import FORGET_AFTER, Watch

# A search from an interpolated point that takes this many trials was probably misled.
_TRIALS_FROM_INTERPOLATED = 5
# An interpolated gradient this many rounding units of the last is all cancellation.
_CANCELLED = 100
# Interpolating beyond twice the trial multiplies the error that the point already has.
_MOST_DRIFT = 30
# On fewer variables a branch costs more than the passes that it saves.
_WORTH_A_BRANCH = 64


class Trial(NamedTuple):
    """An evaluation, with the gradient in units of `unit`."""

    x: Vector
    f: Scalar
    g: Vector
    unit: Scalar
    aux: PyTree


class Event(NamedTuple):
    """What a person may want to see of an evaluation."""

    moved: Scalar
    alpha: Scalar
    beta: Scalar
    restarted: Scalar

    @staticmethod
    def nothing(unit: Scalar) -> "Event":
        zero, no = 0 * unit, unit < 0
        return Event(no, zero, zero, no)


class _Seen(NamedTuple):
    """An evaluation, and what the search made of it."""

    trial: Trial
    # The value, or +inf if it or the gradient is not finite.
    f: Scalar
    slope: Scalar
    search: SearchState
    # The part of the trial's α to go, if the solve moves.
    fraction: Scalar
    is_best: Scalar


@dataclass
class Iteration:
    """The steps of a solve."""

    objective: Objective
    parameters: Parameters
    direction: Direction
    search: LineSearch
    test: GradientTest

    def evaluate(self, state: State, running: Scalar, best: Scalar) -> Trial:
        """Evaluate the next trial. Once stopped, the `best` point or else the present one."""
        x, f, g, aux = self.objective.evaluate(
            self._next_point(state, running, best), self.parameters
        )
        rescales = running & state.is_in(Phase.CONFIRM)
        unit = jnp.where(
            rescales, _scaling.unit_for(state.g_norm, state.unit, g), state.unit
        )
        return Trial(x, f, tree.scale(tree.once(1 / unit), g), unit, aux)

    def _next_point(self, state: State, running: Scalar, best: Scalar) -> Vector:
        alpha = jnp.where(best, jnp.maximum(state.best.alpha, 0), 0)
        alpha = jnp.where(running, state.search.alpha, alpha)
        x = tree.select(best & (state.best.alpha == STORED), state.best.x, state.x)
        x = tree.add_scaled(x, alpha, state.direction.d)
        if not self.test.probes:
            return x
        return tree.select(
            running & state.is_in(Phase.PROBE), self.test.probe_point(state), x
        )

    def advance(
        self, state: State, trial: Trial, running: Scalar, last_call: Scalar
    ) -> tuple[State, Event, Scalar]:
        """The state after `trial`, what happened, and whether the trial is the best yet.

        Unless `running` the state stays as it is. On the `last_call` the solve may not
        leave the best point: no call would be left to go back for its gradient.
        """
        seen, probing = self._see(state, trial), state.is_in(Phase.PROBE)
        accepted = (seen.search.outcome == code(Outcome.ACCEPTED)) | (
            seen.fraction != 1
        )
        moves = jnp.where(
            state.is_in(Phase.SEARCH), accepted, ~probing & (seen.f < jnp.inf)
        )
        counts = running & ~(moves & last_call & ~(seen.is_best & (seen.fraction == 1)))
        arrives = tree.once(counts & moves)
        state = state._replace(
            best=self._best(state, seen, running, arrives),
            nfev=state.nfev + counts.astype(jnp.int32),
        )

        def stay() -> tuple[State, Event]:
            search, steering = state.search, (state.watch, state.phase)
            if self.test.probes:
                judge = functools.partial(
                    self.test.judge, state, trial.x, seen.f, trial.g
                )
                steering = lax.cond(counts & probing, judge, lambda: steering)
            search, (watch, phase) = tree.select(
                counts & ~probing, self._reject(state, seen), (search, steering)
            )
            stayed = state._replace(search=search, phase=tree.once(phase), watch=watch)
            return stayed, Event.nothing(state.unit)

        # XLA updates the vectors in place only if they pass untouched through the second
        # of two branches, and if the branch visibly waits for `_best`, which reads them.
        # On arrival the best point is never ahead on the line, so this test adds nothing.
        arrives &= state.best.alpha <= 0
        state, event = lax.cond(arrives, lambda: self._arrive(state, seen), stay)
        return state, event, seen.is_best

    def _see(self, state: State, trial: Trial) -> _Seen:
        slope = tree.dot(trial.g, state.direction.d)
        finite = (
            jnp.isfinite(trial.f)
            & jnp.isfinite(slope)
            & (state.watch.x_start_norm < jnp.inf)
        )
        on_line = point(
            state.search.alpha, _line.in_unit(trial.f - state.f, state.unit), slope
        )
        search = self.search.update(
            state.search, on_line, self._descent(state, trial, slope)
        )
        fraction = jnp.where(
            _drift(state, search.shortcut) < _MOST_DRIFT, search.shortcut, 0
        )
        fraction = self.test.shortcut(state.watch, search, on_line, fraction)
        fraction = jnp.where(state.is_in(Phase.SEARCH) & (fraction > 0), fraction, 1)
        f = jnp.where(finite, trial.f, jnp.inf)
        is_best = tree.once(finite & state.ties_with_best(f))
        return _Seen(trial, f, slope, search, tree.once(fraction), is_best)

    def _best(
        self, state: State, seen: _Seen, running: Scalar, arrives: Scalar
    ) -> Best:
        best, probing = state.best, state.is_in(Phase.PROBE)
        # Otherwise each probe that rounds low would cost a call to go back to it.
        margin = jnp.where(probing, rounding(seen.f, self.objective.value_eps), 0)
        better = running & (seen.f + margin < best.f)
        arrives_at_best = arrives & seen.is_best & (seen.fraction == 1)
        alpha = jnp.where(
            arrives_at_best, 0, jnp.where(better, state.search.alpha, best.alpha)
        )
        leaves = (arrives & ~arrives_at_best & (alpha != STORED)) | (probing & better)

        def stored() -> tuple[Scalar, Vector]:
            on_line = tree.add_scaled(state.x, best.alpha, state.direction.d)
            return jnp.full_like(alpha, STORED), tree.select(
                better, seen.trial.x, on_line
            )

        where = self._either(tree.once(leaves), stored, lambda: (alpha, best.x))
        return Best(jnp.where(better, seen.f, best.f), *where)

    def _reject(
        self, state: State, seen: _Seen
    ) -> tuple[SearchState, tuple[Watch, Scalar]]:
        """A trial that the search refused, or a point to restart from that is not finite."""
        search = seen.search
        failed = search.outcome == code(Outcome.FAILED)
        misled = ~state.exact & (failed | (search.trials >= _TRIALS_FROM_INTERPOLATED))
        unbounded = (search.outcome == code(Outcome.UNBOUNDED)) | bottomless(
            seen.f, seen.slope, search.slope
        )
        phase = first_of(
            (state.is_in(Phase.START), Phase.NOT_FINITE),
            (~state.is_in(Phase.SEARCH), Phase.STUCK),
            (unbounded, Phase.UNBOUNDED),
            (misled, Phase.CONFIRM),
            (failed, Phase.RECOVER),
            otherwise=code(Phase.SEARCH),
        )
        watch, search = self.test.adjusted(state.watch, search, state.search.alpha)
        alpha = jnp.where(failed | misled, search.low.alpha, search.alpha)
        return search._replace(alpha=alpha), (watch, phase)

    def _arrive(self, state: State, seen: _Seen) -> tuple[State, Event]:
        """Go to the trial or the interpolated point, turn, and start a new line."""
        trial, old, stepped = seen.trial, state.direction, state.is_in(Phase.SEARCH)
        unit = trial.unit
        exact, back = seen.fraction == 1, 1 - seen.fraction
        alpha, slope = (
            seen.fraction * state.search.alpha,
            jnp.where(exact, seen.slope, 0),
        )
        # Worked out anew by each reader, y would need the old gradient after it is gone.
        y = [
            tree.once(leaf)
            for leaf in tree.scale(seen.fraction, tree.subtract(trial.g, old.g))
        ]
        x, g = self._either(
            exact,
            lambda: (trial.x, trial.g),
            lambda: (
                tree.add_scaled(state.x, alpha, old.d),
                tree.add_scaled(old.g, 1.0, y),
            ),
        )
        # From the nearer end, since a value is the more certain the less is added to it.
        from_start = state.f + (0.5 * alpha * old.slope * unit).astype(state.f.dtype)
        from_trial = trial.f - (
            0.5 * back * state.search.alpha * seen.slope * unit
        ).astype(state.f.dtype)
        f = jnp.where(exact, trial.f, jnp.where(back > 0.5, from_start, from_trial))

        failures = jnp.where(
            stepped,
            0,
            state.watch.failures + state.is_in(Phase.RECOVER).astype(jnp.int32),
        )
        forget = (failures >= FORGET_AFTER) | (unit != state.unit)
        direction, turn = self.direction.turn(
            old, self._move(state, g, y, f, alpha, slope, stepped, forget)
        )
        calls = (stepped & self.direction.needs.reads_hessian).astype(jnp.int32)
        arrived = state._replace(
            x=x,
            f=f,
            aux=trial.aux,
            g_norm=tree.max_norm(g) * unit,
            drift=jnp.where(exact, 0, _drift(state, seen.fraction)),
            unit=unit,
            direction=direction,
            search=seen.search._replace(low=Point(alpha, seen.search.low.value, slope)),
            watch=state.watch._replace(failures=failures),
            nit=state.nit + (alpha > 0).astype(jnp.int32),
            nfev=state.nfev + calls,
        )
        event = Event(alpha >= 0, alpha, turn.beta, turn.restarted)
        return self._set_out(arrived, state, alpha, turn), event

    def _either(self, condition: Scalar, a: Callable[[], T], b: Callable[[], T]) -> T:
        if self.direction.size < _WORTH_A_BRANCH:
            return tree.select(condition, a(), b())
        return lax.cond(condition, a, b)

    def _set_out(self, state: State, before: State, alpha: Scalar, turn: Turn) -> State:
        """Judge the new point, and start the search along the new direction."""
        d, eps = state.direction.d, self.objective.eps
        cold = ~before.is_in(Phase.SEARCH) | turn.broke

        def measure() -> tuple[Scalar, Scalar]:
            return tree.max_norm(state.x), tree.max_norm(d)

        if self.test.probes:
            x_norm, d_norm = measure()
        else:
            x_norm, d_norm = self._either(
                cold, measure, lambda: (state.unit, state.unit)
            )
        watch, phase = self.test.assess(state, before, alpha, x_norm, d_norm)
        line = Line(
            slope=state.direction.slope,
            dd=state.direction.dd,
            cold=cold,
            guess=cold_guess(x_norm, d_norm),
            natural=self.direction.preconditioner.learns,
            noise=_line.limits(
                state.f, watch.f_start, state.unit, self.objective.value_eps, eps
            ),
        )
        watch, search = self.test.adjusted(
            watch, self.search.start(state.search, line), jnp.inf
        )

        # No verdict rests on an interpolated gradient.
        cancelled = state.g_norm <= _CANCELLED * eps * before.g_norm
        doubted = ~state.exact & ((phase != code(Phase.SEARCH)) | cancelled)
        rescales = _scaling.out_of_range(state.g_norm, state.unit, d) & (
            phase != code(Phase.CONVERGED)
        )
        confirms = tree.once(doubted | rescales)
        return state._replace(
            search=search._replace(alpha=jnp.where(confirms, 0, search.alpha)),
            phase=tree.once(jnp.where(confirms, code(Phase.CONFIRM), phase)),
            watch=watch,
        )

    def _move(
        self,
        state: State,
        g: Vector,
        y: Vector,
        f: Scalar,
        alpha: Scalar,
        slope: Scalar,
        stepped: Scalar,
        forget: Scalar,
    ) -> Move:
        Hd, d = None, state.direction.d
        if self.direction.needs.reads_hessian:
            Hd = lax.cond(
                stepped,
                lambda: tree.scale(
                    1 / state.unit,
                    self.objective.hessian_times(state.x, self.parameters, d),
                ),
                lambda: tree.zeros_like(d),
            )
        values = (
            _line.in_unit(f, state.unit),
            _line.in_unit(state.f, state.unit),
            2 * state.search.noise,
        )
        return Move(g, y, alpha, slope, values, stepped, forget, Hd)

    def _descent(self, state: State, trial: Trial, slope: Scalar) -> Scalar | None:
        """How well the direction after the trial would descend, if the search asks."""
        if not self.search.reads_descent:
            return None
        y, yes = tree.subtract(trial.g, state.direction.g), jnp.asarray(True)
        move = self._move(
            state, trial.g, y, trial.f, state.search.alpha, slope, yes, ~yes
        )
        return self.direction.turn(state.direction, move)[1].descent


def _drift(state: State, fraction: Scalar) -> Scalar:
    return jnp.abs(1 - fraction) * state.drift + 1
