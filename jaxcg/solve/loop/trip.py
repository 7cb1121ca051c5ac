"""One evaluation, which the descent and the verdict each see in turn."""

import jax.numpy as jnp

from jaxcg import _xla as xla
from jaxcg._vectors import tree
from jaxcg._vectors.tree import Scalar, Vector
from jaxcg.solve.descent import searching
from jaxcg.solve.descent.progress import is_exhausted
from jaxcg.solve.descent.state import Phase, State
from jaxcg.solve.descent.stepping import Parts
from jaxcg.solve.descent.trial import Answer, Event, Request, Trial
from jaxcg.solve.stopping import state as verdicts
from jaxcg.solve.stopping.sight import Sight, Step
from jaxcg.solve.stopping.state import Verdict
from jaxcg.solve.stopping.verdict import Judge


def is_probing(state: State, verdict: Verdict) -> Scalar:
    """Whether the verdict names the next point. It waits for any restart to be over."""
    return verdict.is_in(verdicts.Phase.PROBING) & state.is_in(Phase.SEARCH)


def ask(
    parts: Parts,
    judge: Judge,
    state: State,
    verdict: Verdict,
    running: Scalar,
    wants_best: Scalar,
    landing: tuple[Scalar, Vector],
) -> Request:
    """The next trial. Unless `running`, that is the best point or else the present one.

    With bounds, `landing` says whether it is instead a given point, to be evaluated exactly there.
    """
    x = searching.next_point(state, running, wants_best)
    if judge.examines:
        probes, at = running & is_probing(state, verdict), sight(parts, state)
        x = xla.either(probes, lambda: judge.point(verdict, at), lambda: x, like=x)
    if judge.box is None:
        return Request(x, None)
    x = judge.box.clip(xla.select(*landing, x))
    inside = searching.looks_inside(parts, state) & ~landing[0]
    return Request(x, xla.select(inside, parts.within(x), x))


def tell(
    parts: Parts,
    judge: Judge,
    before: State,
    verdict: Verdict,
    trial: Trial,
    running: Scalar,
    last_call: Scalar,
) -> tuple[State, Verdict, Event, Scalar]:
    """The two states after `trial`, what a user sees of it, and whether it is the best.

    Unless `running` the states stay.
    """
    answer = Answer()
    if judge.examines:
        at, probes = sight(parts, before), running & is_probing(before, verdict)
        checks = running & before.is_in(Phase.SEARCH) & verdict.retreat.is_far(at)
        read, same = lambda: judge.after_trial(verdict, at, trial, probes), verdict
        verdict, answer = xla.branch(
            probes | checks, read, lambda: (same, judge.answer(same, at, probes)), trial.x
        )
    state, event, is_best = searching.advance(parts, before, trial, answer, running, last_call)

    watched = judge.after_step(verdict, sight(parts, state), _step(judge, before, state, event))
    verdict, confirms = xla.select(event.moved, watched, (verdict, running & False))
    verdict = verdict._replace(cause=xla.once(verdict.cause), phase=xla.once(verdict.phase))
    if judge.examines:
        # A search for a way down is no part of the solve. Finding one counts as an iteration.
        is_away, least = verdict.is_in(verdicts.Phase.ESCAPING), jnp.finfo(event.alpha.dtype).tiny
        found = answer.is_away & ~is_away
        alpha = jnp.where(found, jnp.maximum(event.alpha, least), event.alpha)
        event = event._replace(moved=event.moved & ~is_away, alpha=jnp.where(is_away, 0, alpha))
        state = state._replace(nit=state.nit + found.astype(jnp.int32))
    return state.restarting((xla.once(confirms), Phase.CONFIRM)), verdict, event, is_best


def sight(parts: Parts, state: State) -> Sight:
    tiny = max(float(jnp.finfo(a.dtype).tiny) for a in tree.widen(state.x))
    exhausted = is_exhausted(state.progress, state.g_norm, state.nit, tiny)
    point = (state.x, state.f, state.direction.g, state.unit, state.g_norm)
    counts = state.nit, parts.direction.size
    return Sight(*point, state.exact, exhausted, *counts, parts.objective.eps, state.progress)


def _step(judge: Judge, before: State, after: State, event: Event) -> Step:
    return Step(
        length=event.alpha * before.progress.d_norm,
        fall=before.f - after.f,
        promised=(-event.alpha * before.direction.slope * before.unit).astype(after.f.dtype),
        along=before.progress.along,
        after_failure=before.is_in(Phase.RECOVER),
        is_open=judge.box is None or judge.box.is_open(before.direction.d),
    )
