"""Taking up a stored state, perhaps under another `gtol` or other bounds."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base.box import Box
from jaxcg._base.codes import code
from jaxcg._base.tree import Scalar, Vector
from jaxcg._solver import ending
from jaxcg._solver.causes import Cause
from jaxcg._solver.descent.state import Phase, State, start
from jaxcg._solver.descent.stepping import Parts
from jaxcg._solver.stopping import state as stopping_state
from jaxcg._solver.stopping.criterion import StoppingTest
from jaxcg._solver.stopping.state import StoppingState


def untested(parts: Parts, state: State) -> StoppingState:
    return stopping_state.start(state.f, state.unit, state.direction.g, parts.is_careful)


def reopened(
    parts: Parts, test: StoppingTest, state: State, stopping: StoppingState
) -> tuple[State, StoppingState]:
    """The states to go on from. If the solve had ended, the point is tested again."""
    fresh = untested(parts, state)
    if test.box is not None:
        stays, state = _within(parts, test.box, state)
        stopping = xla.select(stays, stopping, fresh)
    met = test.meets_gtol(state.x, state.g, state.g_norm) & ~state.is_in(Phase.START)
    # A tighter tolerance takes up the search where it was left.
    has_gtol = test.gtol is not None and test.gtol >= 0
    goes_on = (stopping.cause == code(Cause.GTOL)) & has_gtol & ~met
    has_ended = ending.cause_of(state, stopping.cause, ending.RUNNING) != ending.RUNNING
    ended = met | (has_ended & ~goes_on)

    state = state._replace(
        progress=state.progress.afresh(ended), drift=jnp.where(ended, 1, state.drift)
    )
    state = state.restarting((ended, Phase.CONFIRM))
    return state, xla.select(has_ended | ended | (not test.probes), fresh, stopping)


def renewed(parts: Parts, old: State, keeps_memory: Scalar | bool = True) -> State:
    """A start at its point on another function, with the counts of `old` and what it has learnt."""
    new = start(old.x, parts.objective, parts.direction, parts.is_careful)
    warm = new._replace(direction=old.direction, g_norm=old.g_norm, unit=old.unit)
    warm = warm._replace(phase=jnp.full_like(old.phase, code(Phase.CONFIRM)))
    warm = warm._replace(progress=warm.progress._replace(fall_before=old.progress.fall_before))
    new = xla.select(keeps_memory & (old.nit > 0), warm, new)
    return new._replace(looks_inside=old.looks_inside, nit=old.nit, nfev=old.nfev, nhev=old.nhev)


def for_next_round(state: State, x: Vector, nfev: Any) -> State:
    """What is to be `renewed` when a round has ended."""
    fall = state.progress.fall(state.f)
    fall = tree.library(fall).where((fall > 0) & (fall < np.inf), fall, 0)
    return state._replace(x=x, nfev=nfev, progress=state.progress._replace(fall_before=fall))


def is_as_before(state: State, f: Any, g: Vector) -> bool:
    """Whether a new call at the state's point gave what the state holds, within noise."""
    old, g = jax.device_get((state._replace(direction=state.direction[0]), g))
    eps, errors = tree.epsilon(*(a.dtype for a in (f, *g))), 1 + old.drift
    largest = lambda v: max(np.max(abs(a), initial=0) for a in v)
    change = largest([a - old.unit * b for a, b in zip(g, old.direction, strict=True)])
    noise = old.search.noise * old.unit + eps * abs(old.progress.f_start) * old.drift
    is_near = change <= errors * eps**0.5 * (old.g_norm + old.progress.g_start * old.drift)
    return bool(is_near and abs(np.asarray(f) - old.f) <= errors * noise)


def _within(parts: Parts, box: Box, state: State) -> tuple[Scalar, State]:
    """Whether new bounds admit `state`. If they do not, a new start from its point replaces it."""
    x, best = (tree.max_norm(tree.subtract(box.clip(x), x)) == 0 for x in (state.x, state.best.x))
    stays = x & best & ~box.is_empty & (box.room(state.x, state.direction.d) != 0)
    return stays, xla.select(stays, state, renewed(parts, state, keeps_memory=False))
