"""One evaluation, which the descent and the stopping test each see in turn."""

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base.tree import Scalar, Vector
from jaxcg._solver.descent import searching
from jaxcg._solver.descent.progress import is_exhausted
from jaxcg._solver.descent.state import Phase, State
from jaxcg._solver.descent.stepping import Parts
from jaxcg._solver.descent.trial import Advice, Event, Request, Trial
from jaxcg._solver.stopping.criterion import StoppingTest
from jaxcg._solver.stopping.position import LastStep, Position
from jaxcg._solver.stopping.state import Activity, StoppingState


def is_probing(state: State, stopping: StoppingState) -> Scalar:
    """Whether the test names the next point. It waits for any restart to be over."""
    return stopping.is_busy(Activity.PROBING) & state.is_in(Phase.SEARCH)


def ask(
    parts: Parts,
    test: StoppingTest,
    state: State,
    stopping: StoppingState,
    running: Scalar,
    wants_best: Scalar,
    landing: tuple[Scalar, Vector],
) -> Request:
    """The next trial. Unless `running`, that is the best point or else the present one.

    With bounds, `landing` says whether it is instead a given point, to be evaluated exactly there.
    """
    x = searching.next_point(state, running, wants_best)
    if (sweep := stopping.sweep) is not None:
        probes, at = running & is_probing(state, stopping), position(parts, state)
        probe = lambda: sweep.point(at, test.box)
        past = lambda: list(map(_past_the_gap, at.x, parts.within(at.x), probe()))
        x = xla.either(probes, probe if test.box is None else past, lambda: x, like=x)
    if test.box is None:
        return Request(x, None)
    x = test.box.clip(xla.select(*landing, x))
    inside = searching.looks_inside(parts, state) & ~landing[0]
    return Request(x, xla.select(inside, parts.within(x), x))


def _past_the_gap(x: Array, inside: Array, to: Array) -> Array:
    """On a bound, f is taken just `inside`. A shorter move off the bound would seem to gain."""
    return jnp.where((to != x) & (abs(to - x) < abs(inside - x)), inside, to.astype(x.dtype))


def tell(
    parts: Parts,
    test: StoppingTest,
    before: State,
    stopping: StoppingState,
    trial: Trial,
    running: Scalar,
    last_call: Scalar,
) -> tuple[State, StoppingState, Event, Scalar]:
    """The two states after `trial`, what a user sees of it, and whether it is the best.

    Unless `running` the states stay.
    """
    advice = Advice()
    if test.probes:
        at, is_probe = position(parts, before), running & is_probing(before, stopping)
        is_far = running & before.is_in(Phase.SEARCH) & stopping.runaway.is_far(at)
        read, same = lambda: test.after_trial(stopping, at, trial, is_probe), stopping
        usual = lambda: (same, tuple(test.advice(same, at)[:5]))
        stopping, told = xla.branch(is_probe | is_far, read, usual, trial.x)
        advice = Advice._make(told + test.advice(stopping, at)[5:])
    state, event, is_best = searching.advance(parts, before, trial, advice, running, last_call)

    step = _last_step(test, before, state, event)
    watched = test.after_step(stopping, position(parts, state), step)
    stopping, confirms = xla.select(event.moved, watched, (stopping, running & False))
    cause, activity = xla.once(stopping.cause), xla.once(stopping.activity)
    stopping = stopping._replace(cause=cause, activity=activity)
    return state.restarting((xla.once(confirms), Phase.CONFIRM)), stopping, event, is_best


def position(parts: Parts, state: State) -> Position:
    tiny = max(float(jnp.finfo(a.dtype).tiny) for a in tree.widen(state.x))
    exhausted = is_exhausted(state.progress, state.g_norm, state.nit, tiny)
    point = (state.x, state.f, state.direction.g, state.unit, state.g_norm, state.best.f)
    counts = state.nit, state.nfev, parts.direction.size
    return Position(*point, state.exact, exhausted, *counts, parts.objective.eps, state.progress)


def _last_step(test: StoppingTest, before: State, after: State, event: Event) -> LastStep:
    # A restart from another point is no step along the line.
    alpha = jnp.where(before.is_in(Phase.RETURN), 0, event.alpha)
    return LastStep(
        length=alpha * before.progress.d_norm,
        fall=before.f - after.f,
        promised=(-alpha * before.direction.slope * before.unit).astype(after.f.dtype),
        cosine=before.progress.cosine,
        after_failure=before.is_in(Phase.RECOVER),
        is_open=test.box is None or test.box.is_open(before.direction.d),
    )
