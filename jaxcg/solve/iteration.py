"""What one evaluation does to the state of a solve."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxcg import _line, _scaling
from jaxcg import _tree as tree
from jaxcg._tree import PyTree, Scalar, Vector
from jaxcg.direction import Direction, DirectionState, Move, Turn
from jaxcg.search._first_trial import cold_guess
from jaxcg.search._machine import (
    Line,
    LineSearch,
    Outcome,
    SearchState,
    blank,
    bottomless,
    code,
    point,
)
from jaxcg.search._noise import rounding
from jaxcg.solve import stopping
from jaxcg.solve.objective import Evaluation, Objective, Parameters

# A search from an interpolated point that takes this many trials was probably misled.
_TRIALS_FROM_INTERPOLATED = 5
# An interpolated gradient this many rounding units of the last is all cancellation.
_CANCELLED = 100
_STORED = -1.0
T = {}


class Phase(enum.IntEnum):
    """What the next evaluation is for."""

    START = 0
    SEARCH = 1
    # Take the point at `search.alpha` as it is, and restart from there.
    ANCHOR = 2
    UNBOUNDED = 3
    NOT_FINITE = 4


class Best(NamedTuple):
    """The best point seen.

    While it lies on the present line only its α is kept, so a rejected trial copies
    nothing. `x` is written when the solve leaves it behind, and α is then `_STORED`.
    """

    f: Scalar
    alpha: Scalar
    x: Vector


class State(NamedTuple):
    """All that the next evaluation needs."""

    x: Vector
    f: Scalar
    aux: PyTree
    g_norm: Scalar
    # Whether f and the gradient were evaluated at x, and not interpolated.
    exact: Scalar
    unit: Scalar
    direction: DirectionState
    search: SearchState
    phase: Scalar
    best: Best
    watch: stopping.Watch
    nit: Scalar
    nfev: Scalar


class Event(NamedTuple):
    """What a person may want to see of an evaluation."""

    finite: Scalar
    moved: Scalar
    iterated: Scalar
    alpha: Scalar
    turn: Turn


class Iteration:
    """The steps of a solve. `gtol` is None for the default stopping test."""

    def __init__(
        self,
        objective: Objective,
        parameters: Parameters,
        direction: Direction,
        search: LineSearch,
        gtol: Scalar | None,
    ) -> None:
        self.objective, self.parameters = objective, parameters
        self.direction, self.search, self.gtol = direction, search, gtol

    def start(self, x: Vector) -> State:
        dtype, zero = self.direction.dtype, jnp.zeros((), jnp.int32)
        watch = stopping.start(x, self.objective.value_dtype)
        return State(
            x=x,
            f=watch.f_start,
            aux=self.objective.blank_aux(),
            g_norm=jnp.ones((), dtype),
            exact=jnp.asarray(False),
            unit=jnp.ones((), dtype),
            direction=self.direction.init(x),
            search=blank(dtype),
            phase=zero + code(Phase.START),
            best=Best(watch.f_start, jnp.zeros((), dtype), x),
            watch=watch,
            nit=zero,
            nfev=zero,
        )

    # What the state says.

    def is_small(self, g_norm: Scalar) -> Scalar:
        return g_norm <= (0 if self.gtol is None else self.gtol)

    def converged(self, state: State) -> Scalar:
        located = state.watch.located if self.gtol is None else False
        return state.exact & (self.is_small(state.g_norm) | located)

    def stuck(self, state: State) -> Scalar:
        stuck = state.exact & self._exhausted(state)
        return (
            stuck & ~stopping.has_last_chance(state.watch)
            if self.gtol is None
            else stuck
        )

    def stands_at_best(self, state: State) -> Scalar:
        return state.exact & (state.best.alpha == 0)

    def ties_with_best(self, state: State, f: Scalar) -> Scalar:
        """Whether `f` is as low as any, to within noise, and no worse than the start."""
        noise = (state.search.noise * state.unit).astype(f.dtype)
        return f <= jnp.minimum(state.best.f + noise, state.watch.f_start)

    def _exhausted(self, state: State) -> Scalar:
        return stopping.exhausted(state.watch, state.g_norm, state.nfev, state.x)

    def _wants_exact(self, state: State) -> Scalar:
        due = stopping.probe_due(state.watch, state.nit) if self.gtol is None else False
        return self._exhausted(state) | due

    def _probing(self, state: State) -> Scalar:
        return (
            state.exact & self._wants_exact(state)
            if self.gtol is None
            else jnp.asarray(False)
        )

    # Where to evaluate.

    def next_point(self, state: State, running: Scalar, best: Scalar) -> Vector:
        """The next trial. Once stopped, the `best` point or else the present one."""
        alpha = jnp.where(best, jnp.maximum(state.best.alpha, 0), 0)
        alpha = jnp.where(running, state.search.alpha, alpha)
        x = tree.select(best & (state.best.alpha == _STORED), state.best.x, state.x)
        x = tree.add_scaled(x, alpha, state.direction.d)
        if self.gtol is not None:
            return x
        probe = stopping.probe_point(
            state.watch,
            state.x,
            state.direction.g,
            self._exhausted(state),
            self.objective.value_eps,
        )
        return tree.select(running & self._probing(state), probe, x)

    # What to make of the evaluation.

    def advance(
        self, state: State, trial: Evaluation, running: Scalar, last_call: Scalar
    ) -> tuple[State, Event]:
        """The state after `trial`, which leaves it unchanged unless `running`.

        On the `last_call` the solve may not leave the best point: no call would be left
        to go back for its gradient.
        """
        probing = running & self._probing(state)
        starting = state.phase == code(Phase.START)
        searching = running & ~probing & (state.phase == code(Phase.SEARCH))
        anchoring = running & ~probing & ~searching

        alpha = state.search.alpha
        slope = tree.dot(tree.scale(1 / state.unit, trial.g), state.direction.d)
        seen = point(alpha, _line.in_unit(trial.f - state.f, state.unit), slope)
        finite = (
            jnp.isfinite(trial.f)
            & jnp.isfinite(slope)
            & (state.watch.x_start_norm < jnp.inf)
        )
        f = jnp.where(finite, trial.f, jnp.inf)
        search = self.search.update(
            state.search, seen, self._descent(state, trial, slope)
        )

        shortcut = searching & (search.shortcut > 0) & ~self._wants_exact(state)
        accepted = searching & (search.outcome == code(Outcome.ACCEPTED)) | shortcut
        is_best = ~shortcut & self.ties_with_best(state, f)
        blocked = last_call & ~is_best & ~starting & (accepted | anchoring)
        moves = (accepted | anchoring & finite | starting & running) & ~blocked
        searching, counts = searching & ~blocked, running & ~blocked

        before = state
        state = state._replace(search=tree.select(searching, search, state.search))
        state = self._track_best(
            state, trial.x, f, alpha, running, probing, moves, is_best
        )
        state = self._after_search(
            state, f, slope, searching & ~accepted, anchoring & ~finite & ~blocked
        )
        fraction = jnp.where(shortcut, search.shortcut, 1)
        state, turn = self._move(state, moves, trial, alpha, slope, fraction, accepted)

        iterated = moves & (alpha > 0)
        eps = self.objective.eps if self.gtol is None else None
        watch = stopping.after_call(
            state.watch._replace(d_norm=before.watch.d_norm),
            f,
            state.g_norm,
            alpha,
            moves,
            eps,
            self.objective.value_eps,
        )._replace(d_norm=state.watch.d_norm)
        watch = watch._replace(
            f_start=jnp.where(starting, f, watch.f_start),
            failures=jnp.where(accepted, 0, watch.failures),
        )
        watch = tree.select(counts & ~probing, watch, before.watch)
        if self.gtol is None:
            watch = self._after_probe(before, watch, trial, probing, finite)
        hessian_call = moves & accepted & self.direction.needs.reads_hessian
        state = state._replace(
            watch=watch,
            phase=jnp.where(starting & ~finite, code(Phase.NOT_FINITE), state.phase),
            nit=state.nit + iterated.astype(jnp.int32),
            nfev=state.nfev + counts.astype(jnp.int32) + hessian_call.astype(jnp.int32),
        )
        return state, Event(finite, moves, iterated, fraction * alpha, turn)

    def _track_best(
        self,
        state: State,
        x: Vector,
        f: Scalar,
        alpha: Scalar,
        running: Scalar,
        probing: Scalar,
        moves: Scalar,
        is_best: Scalar,
    ) -> State:
        best = state.best
        better = (
            running
            & (f < best.f)
            & ~(probing & (f + rounding(f, self.objective.value_eps) >= best.f))
        )
        alpha = jnp.where(better, alpha, best.alpha)
        leaves = (moves & ~is_best & (alpha != _STORED)) | (probing & better)

        def store() -> Vector:
            return tree.select(
                better, x, tree.add_scaled(state.x, best.alpha, state.direction.d)
            )

        stored = lax.cond(leaves, store, lambda: best.x)
        alpha = jnp.where(moves & is_best, 0, jnp.where(leaves, _STORED, alpha))
        return state._replace(best=Best(jnp.where(better, f, best.f), alpha, stored))

    def _after_search(
        self, state: State, f: Scalar, slope: Scalar, rejected: Scalar, lost: Scalar
    ) -> State:
        """After a failure, arrange to restart from the best that the search found.

        An anchor is `lost` if it is not finite, which an interpolated point can be.
        """
        search, watch = state.search, state.watch
        misled = ~state.exact & (search.trials >= _TRIALS_FROM_INTERPOLATED)
        failed = rejected & ((search.outcome == code(Outcome.FAILED)) | misled)
        unbounded = rejected & (
            (search.outcome == code(Outcome.UNBOUNDED))
            | bottomless(f, slope, search.slope)
        )
        phase = jnp.where(failed, code(Phase.ANCHOR), state.phase)
        phase = jnp.where(lost, code(Phase.NOT_FINITE), phase)
        return state._replace(
            search=search._replace(
                alpha=jnp.where(failed, search.low.alpha, search.alpha)
            ),
            phase=jnp.where(unbounded, code(Phase.UNBOUNDED), phase),
            watch=watch._replace(
                failures=watch.failures + (failed & state.exact).astype(jnp.int32)
            ),
        )

    def _after_probe(
        self,
        state: State,
        watch: stopping.Watch,
        trial: Evaluation,
        probing: Scalar,
        finite: Scalar,
    ) -> stopping.Watch:
        def judge() -> Scalar:
            g = tree.scale(1 / state.unit, trial.g)
            return finite & stopping.swamped(state.x, state.direction.g, trial.x, g)

        located = lax.cond(probing, judge, lambda: jnp.asarray(False))
        return tree.select(
            probing, stopping.after_probe(watch, located, self._exhausted(state)), watch
        )

    def _move(
        self,
        state: State,
        moves: Scalar,
        trial: Evaluation,
        alpha: Scalar,
        slope: Scalar,
        fraction: Scalar,
        stepped: Scalar,
    ) -> tuple[State, Turn]:
        """If `moves`, go to `fraction` of the trial's α, turn, and start a new line."""

        def arrive() -> tuple[State, Turn]:
            unit = jnp.where(
                stepped,
                state.unit,
                _scaling.unit_for(state.g_norm, state.unit, trial.g),
            )
            # Written so that with a fraction of 1 all three are the trial's own.
            back = 1 - fraction
            x = tree.add_scaled(trial.x, -back * alpha, state.direction.d)
            g = tree.scale(1 / unit, trial.g)
            g = tree.add_scaled(g, back, tree.subtract(state.direction.g, g))
            gain = jnp.where(back == 0, 0, 0.5 * back * alpha * slope * unit)
            f = trial.f - gain.astype(trial.f.dtype)

            forget = (state.watch.failures >= stopping.FORGET_AFTER) & ~stepped | (
                unit != state.unit
            )
            move = self._as_move(
                state,
                g,
                f,
                fraction * alpha,
                jnp.where(back == 0, slope, 0),
                stepped,
                forget,
            )
            direction, turn = self.direction.turn(state.direction, move)
            moved = state._replace(
                x=x,
                f=f,
                aux=trial.aux,
                g_norm=tree.max_norm(g) * unit,
                exact=back == 0,
                unit=unit,
                direction=direction,
            )
            return self._set_out(moved, ~stepped | turn.broke, state.g_norm), turn

        def stay() -> tuple[State, Turn]:
            zero, no = jnp.zeros((), self.direction.dtype), jnp.asarray(False)
            return state, Turn(zero, no, no, zero)

        return lax.cond(moves, arrive, stay)

    def _set_out(self, state: State, cold: Scalar, old_g_norm: Scalar) -> State:
        """Start the search along the new direction, unless the point needs a new look."""
        direction, watch = state.direction, state.watch

        def measure() -> tuple[Scalar, Scalar]:
            return tree.max_norm(state.x), tree.max_norm(direction.d)

        if self.gtol is None:
            x_norm, d_norm = measure()
        else:
            x_norm, d_norm = lax.cond(
                cold, measure, lambda: (watch.x_norm, watch.d_norm)
            )
        f_start = jnp.where(watch.f_start < jnp.inf, watch.f_start, state.f)
        line = Line(
            slope=direction.slope,
            dd=direction.dd,
            cold=cold,
            guess=cold_guess(x_norm, d_norm),
            natural=self.direction.preconditioner.learns,
            noise=_line.limits(
                state.f,
                f_start,
                state.unit,
                self.objective.value_eps,
                self.objective.eps,
            ),
        )
        search = self.search.start(state.search, line)
        cancelled = state.g_norm <= _CANCELLED * self.objective.eps * old_g_norm
        confirm = ~state.exact & (self.is_small(state.g_norm) | cancelled)
        anchor = confirm | _scaling.out_of_range(state.g_norm, state.unit, direction.g)
        return state._replace(
            search=search._replace(alpha=jnp.where(anchor, 0, search.alpha)),
            phase=jnp.where(anchor, code(Phase.ANCHOR), code(Phase.SEARCH)),
            watch=watch._replace(
                x_norm=x_norm,
                d_norm=d_norm,
                x_largest=jnp.maximum(watch.x_largest, x_norm),
            ),
        )

    def _as_move(
        self,
        state: State,
        g: Vector,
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
        return Move(g, alpha, slope, values, stepped, forget, Hd)

    def _descent(self, state: State, trial: Evaluation, slope: Scalar) -> Scalar | None:
        """How well the direction after the trial would descend, if the search asks."""
        if not self.search.reads_descent:
            return None
        g, yes = tree.scale(1 / state.unit, trial.g), jnp.asarray(True)
        move = self._as_move(state, g, trial.f, state.search.alpha, slope, yes, ~yes)
        return self.direction.turn(state.direction, move)[1].descent
