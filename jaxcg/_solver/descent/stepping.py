"""Moving to a new point: turning the direction, and setting out along it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxcg._base import _xla as xla
from jaxcg._base import scaling, tree
from jaxcg._base.box import clipped, free_part
from jaxcg._base.codes import code
from jaxcg._base.tree import Scalar, Vector
from jaxcg._solver.descent import pacing
from jaxcg._solver.descent.progress import FORGET_AFTER, Obstacle, Progress, after_move, patience
from jaxcg._solver.descent.state import Phase, State
from jaxcg._solver.descent.trial import Advice, Event, Seen, Trial
from jaxcg._solver.direction import Direction, DirectionState, Move, Turn
from jaxcg._solver.function import Minimand
from jaxcg.precondition._metric import Identity
from jaxcg.search import _line
from jaxcg.search._machine import Line, LineSearch, Point
from jaxcg.search._noise import rounding

# Unless it is careful, a first trial may move the smallest variables by a third of themselves.
_BOLDER = 30


@dataclass
class Parts:
    """What a descent is made of."""

    objective: Minimand
    direction: Direction
    search: LineSearch
    # Whether it goes on to the last digits of x, and avoids leaps. See `pacing.py`.
    is_careful: bool
    # From x and the gradient to whether no lower point is wanted, if that is worth asking.
    suffices: Callable[[Vector, Vector], Scalar] | None = None
    extrapolates: Any = None
    # With bounds, the map from a point to one just inside them.
    within: Callable[[Vector], Vector] = lambda x: x


def take_step(
    parts: Parts, state: State, seen: Seen, advice: Advice, jumps: Scalar
) -> tuple[State, Event]:
    """Go to the trial or to the interpolated point, turn, and start a new line.

    A restart that `jumps` to a point off the line counts as an iteration too.
    """
    stepped, exact = state.is_in(Phase.SEARCH), seen.fraction == 1
    alpha, slope = seen.fraction * state.search.alpha, jnp.where(exact, seen.slope, 0)
    point, y = _destination(state, seen, alpha)
    if seen.bend is not None:
        point = point._replace(x=clipped(parts.direction.box, point.x))
        state = state._replace(direction=state.direction._replace(d=seen.bend.chord))

    recovering = state.is_in(Phase.RECOVER).astype(jnp.int32)
    failures = jnp.where(stepped, 0, state.progress.failures + recovering)
    forget = (failures >= FORGET_AFTER) | (point.unit != state.unit)
    direction, turn = _turn(parts, state, point, y, Point(alpha, point.f, slope), stepped, forget)
    follows_newton = False
    if advice.measured is not None:
        direction, follows_newton = _informed(parts, direction, point, advice, state)
    hessian_calls = (stepped & parts.direction.needs.reads_hessian).astype(jnp.int32)
    # Only a trial of the search shows noise. Any other call may have changed the unit.
    noise = jnp.where(stepped, seen.search.noise, state.search.noise * state.unit / point.unit)
    moved = state._replace(
        x=point.x,
        f=point.f,
        aux=point.aux,
        g_norm=tree.max_norm(free_part(parts.direction.box, point.x, point.g)) * point.unit,
        drift=jnp.where(exact, 0, state.drift_after(seen.fraction)),
        unit=point.unit,
        direction=direction,
        search=seen.search._replace(
            low=Point(alpha, _line.in_unit(point.f - state.f, state.unit), slope), noise=noise
        ),
        progress=state.progress._replace(failures=failures),
        nit=state.nit + ((alpha > 0) | jumps).astype(jnp.int32),
        nfev=state.nfev + hessian_calls,
        nhev=state.nhev + hessian_calls + turn.products,
    )
    cold = ~stepped | turn.broke
    if parts.direction.preconditioner.natural:
        # A new look at the same point leaves a learnt metric as good as it was.
        cold &= ~state.is_in(Phase.CONFIRM) | forget | turn.broke
    moved = moved._replace(progress=_progress(parts, moved, state, alpha))
    moved = _start_line(parts, moved, state, alpha, cold, follows_newton)
    if parts.is_careful and parts.direction.box is not None:
        room = parts.direction.box.room(moved.x, moved.direction.d)
        leaps = advice.leaps & (room < jnp.inf) & moved.is_in(Phase.SEARCH)
        first = jnp.where(leaps, room, moved.search.alpha)
        moved = moved._replace(search=moved.search._replace(alpha=first))
    length = jnp.where(jumps, jnp.maximum(alpha, jnp.finfo(alpha.dtype).tiny), alpha)
    return moved, Event(alpha >= 0, length, turn.beta, turn.restarted)


def descent_after(parts: Parts, state: State, trial: Trial, slope: Scalar) -> Scalar:
    """How well the next direction would descend, if the solve moved to the trial."""
    y, yes = tree.subtract(trial.g, state.direction.g), jnp.asarray(True)
    step = Point(state.search.alpha, trial.f, slope)
    return _turn(parts, state, trial, y, step, yes, ~yes, arrives=False)[1].descent


def _destination(state: State, seen: Seen, alpha: Scalar) -> tuple[Trial, Vector]:
    """The new point, and the change y in the gradient."""
    trial, old, exact = seen.trial, state.direction, seen.fraction == 1
    # Worked out anew by each reader, y would need the old gradient after it is gone.
    y = [xla.once(leaf) for leaf in tree.scale(seen.fraction, tree.subtract(trial.g, old.g))]

    def interpolated() -> tuple[Vector, Vector]:
        return tree.add_scaled(state.x, alpha, old.d), tree.add_scaled(old.g, 1.0, y)

    x, g = xla.either(exact, lambda: (trial.x, trial.g), interpolated, like=state.x)

    # From the nearer end, since a value is the more certain the less is added to it.
    def fall(length: Scalar, slope: Scalar) -> Scalar:
        return (0.5 * length * slope * trial.unit).astype(state.f.dtype)

    from_start = state.f + fall(alpha, old.slope)
    from_trial = trial.f - fall((1 - seen.fraction) * state.search.alpha, seen.slope)
    f = jnp.where(exact, trial.f, jnp.where(seen.fraction < 0.5, from_start, from_trial))
    return trial._replace(x=x, f=f, g=g), y


def _turn(
    parts: Parts,
    state: State,
    point: Trial,
    y: Vector,
    step: Point,
    stepped: Scalar,
    forget: Scalar,
    arrives: bool = True,
) -> tuple[DirectionState, Turn]:
    d, unit = state.direction.d, state.unit

    def times(x: Vector, unit: Scalar) -> Callable[[Vector], Vector]:
        return lambda v: tree.scale(1 / unit, parts.objective.hessian_times(parts.within(x), v))

    Hd = None
    if parts.direction.needs.reads_hessian:
        Hd = lax.cond(stepped, lambda: times(state.x, unit)(d), lambda: tree.zeros_like(d))
    values = (_line.in_unit(point.f, unit), _line.in_unit(state.f, unit), 2 * state.search.noise)
    H = times(point.x, point.unit)
    move = Move(point.x, point.g, y, step.alpha, step.slope, values, stepped, forget, Hd, H)
    return parts.direction.turn(state.direction, move, arrives)


def _informed(
    parts: Parts, new: DirectionState, point: Trial, advice: Advice, before: State
) -> tuple[DirectionState, Scalar]:
    """The direction with what the probes have measured, and whether it is Newton's step."""
    assert advice.measured is not None
    assert advice.step is not None
    box, is_same = parts.direction.box, point.unit == before.unit
    measured = advice.measured._replace(is_new=advice.measured.is_new & is_same)
    new = new._replace(metric=parts.direction.preconditioner.informed(new.metric, measured))

    def along_newtons_step() -> tuple[Vector, Scalar, Scalar]:
        assert advice.step is not None
        d = tree.only(box and box.allows(point.x, advice.step), advice.step)
        slope = tree.dot(point.g, d)
        # Only without a preconditioner is the length in the metric known. This is its least.
        is_plain = isinstance(parts.direction.preconditioner, Identity)
        dd = tree.dot(d, d) if is_plain else slope * (slope / new.gg)
        return xla.select((slope < 0) & (dd < jnp.inf), (d, slope, dd), (new.d, new.slope, new.dd))

    takes = measured.is_new & before.is_in(Phase.NEWTON)
    usual = lambda: (new.d, new.slope, new.dd)
    d, slope, dd = xla.either(takes, along_newtons_step, usual, like=new.d)
    return new._replace(d=d, slope=slope, dd=dd), slope != new.slope


def _progress(parts: Parts, state: State, before: State, alpha: Scalar) -> Progress:
    noise = rounding(state.f, parts.objective.value_eps)
    of_creeping = parts.objective.eps**0.5 * abs(state.f)
    if not parts.is_careful:
        # Searches that fail at a wall can creep along it, by a rounding unit of x each.
        at_wall = state.progress.obstacle == code(Obstacle.NOT_FINITE)
        noise = jnp.where(before.is_in(Phase.RECOVER) & at_wall, of_creeping, noise)
        return after_move(state.progress, state.f, state.g_norm, noise, True)
    negligible, creeps = pacing.is_short(state, before, alpha, parts.objective.eps)
    counts = (before.progress.f_start == jnp.inf) | ~negligible
    noise = jnp.where(creeps, of_creeping, noise)
    # An interpolated fall is not exact. Near zero its errors would pass for new lows without end.
    noise += jnp.where(state.exact, 0, parts.objective.eps**0.5 * abs(before.f - state.f))
    g_norm = jnp.where(_is_cancelled(parts, state, before), before.g_norm, state.g_norm)
    progress = after_move(state.progress, state.f, g_norm, noise, counts)
    is_short = (negligible | creeps) & (alpha > 0)
    steps = patience(parts.direction.size, before.nit)
    return progress._replace(settled=pacing.settled(progress, before, is_short, steps))


def _is_cancelled(parts: Parts, state: State, before: State) -> Scalar:
    """What interpolation leaves of a gradient may be noise, which points along any symmetry."""
    return ~state.exact & (state.g_norm <= parts.objective.eps**0.5 * before.g_norm)


def _start_line(
    parts: Parts, state: State, before: State, alpha: Scalar, cold: Scalar, is_newtons: Any
) -> State:
    """Start the search along the new direction. No earlier line tells a `cold` one its length."""
    d, objective, progress = state.direction.d, parts.objective, state.progress
    natural, eps = parts.direction.preconditioner.natural, objective.eps
    if parts.is_careful:
        sizes = _line.sizes(state.x, d)
    else:
        unmeasured = _line.Sizes(*[progress.x_norm] * 3)
        first = lambda: _line.first_sizes(state.x, d, state.direction.g, state.direction.slope)
        sizes = xla.either(cold, first, lambda: unmeasured, like=d)
    bolder = sizes._replace(along=jnp.minimum(_BOLDER * sizes.along, sizes.x))
    line = Line(
        slope=state.direction.slope,
        dd=state.direction.dd,
        cold=cold,
        guess=xla.once(_line.cold_guess(sizes if parts.is_careful else bolder)),
        natural=natural,
        noise=_line.limits(state.f, progress.f_start, state.unit, objective.value_eps, eps),
        shortest=_line.first_trial(sizes, eps),
    )
    search = parts.search.start(state.search, line)
    if parts.is_careful:
        search = xla.select(is_newtons, search._replace(alpha=1, stage=0), search)
        is_guided = natural & ~cold
        progress, search = pacing.begun(
            state, before, alpha, search, sizes, is_guided, parts.extrapolates, eps
        )

    cancelled = _is_cancelled(parts, state, before)
    confirms = xla.once(cancelled | scaling.out_of_range(state.g_norm, state.unit, d))
    searching = jnp.full_like(state.phase, code(Phase.SEARCH))
    state = state._replace(
        search=search, phase=searching, progress=progress._replace(x_norm=sizes.x)
    )
    return state.restarting((confirms, Phase.CONFIRM))
