"""Where to evaluate, and whether the evaluation moves the solve."""

import jax.numpy as jnp

from jaxcg._base import _xla as xla
from jaxcg._base import scaling, tree
from jaxcg._base.codes import code, first_of
from jaxcg._base.tree import Scalar, Vector
from jaxcg._solver import path
from jaxcg._solver.descent import pacing
from jaxcg._solver.descent.progress import Obstacle, Progress
from jaxcg._solver.descent.state import STORED, Best, Phase, State
from jaxcg._solver.descent.stepping import Parts, descent_after, take_step
from jaxcg._solver.descent.trial import Advice, Evaluation, Event, Seen, Trial
from jaxcg.search import _line
from jaxcg.search._machine import Outcome, Point, SearchState, bottomless, point

# Past this much error in the gradient, the next point is evaluated and not interpolated.
_MOST_DRIFT = 30
# Looking inside the bounds costs a call at the end, to evaluate on them. So a solve that may be
# short begins only after this many calls, or when a search is in trouble.
_CALLS_ON_THE_BOUNDS = 20
# A value that is higher than the best by this part is worse, whatever the noise.
_WIDEST_TIE = 1 / 8


def looks_inside(parts: Parts, state: State) -> Scalar:
    return state.looks_inside | parts.is_careful


def next_point(state: State, running: Scalar, best: Scalar) -> Vector:
    """The next trial. Once stopped, the `best` point or else the present one."""
    alpha = jnp.where(best, jnp.maximum(state.best.alpha, 0), 0)
    alpha = xla.once(jnp.where(running, state.search.alpha, alpha))
    returns = best | (running & state.is_in(Phase.RETURN))
    x = xla.select(returns & (state.best.alpha == STORED), state.best.x, state.x)
    return tree.add_scaled(x, alpha, state.direction.d)


def trial_of(
    parts: Parts, state: State, x: Vector, evaluation: Evaluation, running: Scalar
) -> Trial:
    box, (f, g, aux) = parts.direction.box, evaluation
    g = g if box is None else box.without_fixed(g)
    rescales = running & state.is_in(Phase.CONFIRM)
    unit = xla.either(
        rescales, lambda: scaling.unit_for(state.g_norm, state.unit, g), lambda: state.unit, ()
    )
    return Trial(x, f, tree.scale(xla.once(1 / unit), g), unit, aux)


def advance(
    parts: Parts, state: State, trial: Trial, advice: Advice, running: Scalar, last_call: Scalar
) -> tuple[State, Event, Scalar]:
    """The state after `trial`, what happened, and whether the trial is the best yet.

    Unless `running` the state stays as it is. On the `last_call` the solve may not
    leave the best point: no call would be left to go back for its gradient.
    """
    if parts.is_careful:
        trial = trial._replace(f=jnp.where(advice.disbelieves, jnp.inf, trial.f))
    seen, aside = _see(parts, state, trial, advice), advice.is_probe
    accepted = (seen.search.outcome == code(Outcome.ACCEPTED)) | (seen.fraction != 1)
    moves = ~aside & jnp.where(state.is_in(Phase.SEARCH), accepted, seen.f < jnp.inf)
    counts = running & ~(moves & last_call & ~(seen.is_best & (seen.fraction == 1)))
    steps = xla.once(counts & moves)
    jumps = state.is_in(Phase.RETURN) & (state.best.alpha == STORED)
    best = _best(state, seen, running & (seen.f + advice.margin < state.best.f), steps, aside)
    state = state._replace(best=best, nfev=state.nfev + counts.astype(jnp.int32))

    def stay() -> tuple[State, Event]:
        kept = (state.search, state.progress, state.phase)
        search, progress, phase = xla.select(counts & ~aside, _reject(parts, state, seen), kept)
        stayed = state._replace(search=search, progress=progress, phase=xla.once(phase))
        return stayed, Event.nothing(state.unit)

    # Staying is the second branch, where the vectors pass through in place.
    steps = xla.once(xla.needing(best.alpha, steps))
    # A step only reads a subspace's basis, so an accelerator has no copy of it to save by waiting.
    like = state.direction[:2] if parts.direction.preconditioner.compresses else state
    after, event = xla.branch(
        steps, lambda: take_step(parts, state, seen, advice, jumps), stay, like
    )
    direction = parts.direction.reviewed(after.direction, event.moved)
    if parts.direction.box is not None:
        is_troubled = (seen.f == jnp.inf) | (after.search.trials >= pacing.FAIR_TRIALS)
        begins = running & (is_troubled | (state.nfev >= _CALLS_ON_THE_BOUNDS))
        after = after._replace(looks_inside=looks_inside(parts, state) | begins)
    after = after._replace(direction=direction)
    if parts.is_careful:
        # The probes have measured the noise, which the search could only assume.
        measured = jnp.where(advice.restarts, _line.in_unit(advice.margin, state.unit), jnp.inf)
        search = after.search._replace(noise=jnp.clip(measured, 0, after.search.noise))
        after = after._replace(search=search, progress=after.progress.afresh(advice.restarts))
        returns = advice.restarts & advice.returns
        after = after.restarting((returns, Phase.RETURN), (advice.restarts, Phase.NEWTON))
    return after, event, seen.is_best


def _see(parts: Parts, state: State, trial: Trial, advice: Advice) -> Seen:
    box, (p, d), bend = parts.direction.box, state.direction[:2], None
    if box is not None:
        bend = path.bend(box, state.x, d, p, state.search.alpha, trial.x, trial.g)
    slope = tree.dot(trial.g, d) if bend is None else bend.slope
    rise = _line.in_unit(trial.f - state.f, state.unit)
    if bend is not None:
        rise = jnp.where(path.is_repelled(state.search.alpha, bend), jnp.inf, rise)
    on_line = point(state.search.alpha, rise, slope)
    descent = descent_after(parts, state, trial, slope) if parts.search.reads_descent else None
    search = parts.search.update(state.search, on_line, descent)
    if bend is not None:
        search = path.judged(state.search, search, on_line, bend)
    search, fraction = _shortcut(parts, state, search, on_line, bend)

    finite = jnp.isfinite(trial.f) & jnp.isfinite(slope) & (state.progress.x_start_norm < jnp.inf)
    finite &= ~_is_astray(parts, state, trial)
    f = jnp.where(finite, trial.f, jnp.inf)
    # Of two values that differ only by noise, the later has the better x.
    noise = (state.search.noise * state.unit).astype(f.dtype)
    if parts.is_careful:
        # Such a descent goes on to tiny values, which the rounding of a high start can far exceed.
        noise = jnp.minimum(noise, _WIDEST_TIE * abs(state.best.f))
    ties = (f <= jnp.minimum(state.best.f + noise, state.progress.f_start)) & ~advice.is_probe
    is_lowest = ties | state.is_in(Phase.RETURN) | (f + advice.margin < state.best.f)
    is_best = xla.once(finite & is_lowest)
    if parts.suffices is not None:
        # A trial that is good enough is taken, whatever the search would make of it.
        passes = xla.once(is_best & parts.suffices(trial.x, tree.scale(trial.unit, trial.g)))
        search = search._replace(outcome=jnp.where(passes, code(Outcome.ACCEPTED), search.outcome))
        fraction = jnp.where(passes, 1, fraction)
    return Seen(trial, f, slope, search, xla.once(fraction), is_best, bend)


def _is_astray(parts: Parts, state: State, trial: Trial) -> Scalar:
    """Whether a point that was interpolated proves to lie far above the start."""
    start, was_left = state.progress.f_start, state.best.alpha == STORED
    ceiling = start + (start - state.best.f) + parts.objective.eps**0.25 * abs(start)
    return state.is_in(Phase.CONFIRM) & ~state.exact & was_left & (trial.f > ceiling)


def _shortcut(
    parts: Parts, state: State, search: SearchState, trial: Point, bend: path.Bend | None
) -> tuple[SearchState, Scalar]:
    """The search, and the part of the trial's α to go if the solve moves."""
    if parts.extrapolates is not None:
        is_safe = parts.extrapolates | (search.shortcut <= 1)
        search = search._replace(shortcut=jnp.where(is_safe, search.shortcut, 0))
    # Accepting the trial in place of a refused shortcut would cost the conjugacy.
    drifts = (search.shortcut > 0) & (state.drift_after(search.shortcut) >= _MOST_DRIFT)
    drifts &= path.is_straight(trial.alpha, search.shortcut, bend)
    again = state.search._replace(alpha=search.shortcut * trial.alpha, trials=search.trials)
    fraction = jnp.where(drifts, 0, search.shortcut)
    search = xla.select(drifts, again, search)
    if parts.is_careful:
        fraction = pacing.shortcut(state.progress, search, trial, fraction)
    goes = state.is_in(Phase.SEARCH) & (fraction > 0)
    goes &= path.is_straight(trial.alpha, fraction, bend)
    return search, jnp.where(goes, fraction, 1)


def _best(state: State, seen: Seen, better: Scalar, steps: Scalar, aside: Scalar) -> Best:
    best, steps_to_best = state.best, steps & seen.is_best & (seen.fraction == 1)
    alpha = jnp.where(steps_to_best, 0, jnp.where(better, state.search.alpha, best.alpha))
    leaves = (steps & ~steps_to_best & (alpha != STORED)) | (aside & better)

    def stored() -> tuple[Scalar, Vector]:
        on_line = tree.add_scaled(state.x, best.alpha, state.direction.d)
        return jnp.full_like(alpha, STORED), xla.select(better, seen.trial.x, on_line)

    where = xla.either(xla.once(leaves), stored, lambda: (alpha, best.x), like=state.x)
    return Best(jnp.where(better, seen.f, best.f), *where)


def _reject(parts: Parts, state: State, seen: Seen) -> tuple[SearchState, Progress, Scalar]:
    """A trial that the search refused, or a point to restart from that is not finite."""
    progress, search, restarts = state.progress, seen.search, ~state.is_in(Phase.SEARCH)
    if parts.is_careful:
        progress, search = pacing.paced(state, search, parts.objective.eps)
    failed = search.outcome == code(Outcome.FAILED)
    # A long search from an interpolated point was probably misled by it.
    misled = ~state.exact & (failed | (search.trials >= pacing.FAIR_TRIALS))
    # The search sees f in the gradient's unit, and may not know how near overflow it is.
    overflowing = bottomless(seen.f, seen.slope, search.slope)
    # An interpolation may have led out of the domain.
    astray = restarts & ~state.is_in(Phase.RETURN) & (state.best.alpha == STORED)
    # A start on a bound gets a second look, from inside.
    may_look = ~looks_inside(parts, state) & (progress.x_start_norm < jnp.inf)
    starts = progress.f_start == jnp.inf
    phase = first_of(
        (starts & may_look & (parts.direction.box is not None), Phase.START),
        (starts, Phase.NOT_FINITE),
        (astray, Phase.RETURN),
        (restarts, Phase.STUCK),
        (overflowing | (search.outcome == code(Outcome.UNBOUNDED)), Phase.UNBOUNDED),
        (misled, Phase.CONFIRM),
        (failed, Phase.RECOVER),
        otherwise=code(Phase.SEARCH),
    )
    obstacle = first_of(
        (restarts | (search.high.value == jnp.inf), Obstacle.NOT_FINITE),
        (search.high.slope > 0, Obstacle.SLOPE_TURNED),
        (search.high.alpha > 0, Obstacle.VALUE_ROSE),
        otherwise=progress.obstacle,
    )
    alpha = jnp.where(astray, 0, jnp.where(failed | misled, search.low.alpha, search.alpha))
    return search._replace(alpha=alpha), progress._replace(obstacle=obstacle), phase
