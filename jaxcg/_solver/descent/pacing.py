"""The length of a careful descent's trials, by which it reaches the last digits of x.

Over a step of a few rounding units the change in the gradient is noise, and a solver that learns
from it stalls on the side of any narrow valley. So no trial is too short to change the value. Where
the minimiser lies nearer, it is interpolated. That is noiseless linear CG on the local quadratic.
"""

from typing import Any

import jax.numpy as jnp

from jaxcg._base import tree
from jaxcg._base.codes import code
from jaxcg._base.tree import Scalar
from jaxcg._solver.descent.progress import Progress, least_size
from jaxcg._solver.descent.state import Phase, State
from jaxcg.search import _line
from jaxcg.search._bracket import CAUTIOUS_TRIALS, STEADY
from jaxcg.search._interpolate import quadratic_misfit, secant_fraction
from jaxcg.search._line import Sizes
from jaxcg.search._machine import Outcome, Point, SearchState
from jaxcg.search._noise import rounding

# A smooth function is all but quadratic over the shortest trial. If it misses by this much, the
# trial shrinks by the second factor.
_NOT_QUADRATIC, _FINER = 0.05, 32
# A step below this many rounding units is negligible.
_NEGLIGIBLE = 1e-2
# At a kink the gradient keeps more than this part of its first size. Absolute deviations keep 3e-2.
_STILL_STEEP = 1e-3
# A search gets this many trials before its bracket may be given up.
FAIR_TRIALS = 5
# A variable may move by this many times its longest step so far, plus the second part of the
# longest move in the last step.
_OF_REACH, _OF_LAST = 3, 0.1
# A line that bends downward ever more sharply may hide a barrier. A trial goes only so far that the
# logarithm of its curvature should grow by this much.
_SHARPER = 0.7


def begun(
    state: State,
    before: State,
    alpha: Scalar,
    search: SearchState,
    sizes: Sizes,
    is_guided: Scalar,
    is_smooth: Any,
    eps: float,
) -> tuple[Progress, SearchState]:
    """The record and the search for a new line, after a step of `alpha` from `before`.

    A line that `is_guided` by a learnt metric may leap anywhere, where plain CG steps about as far
    as it last did. So its first trial is kept near the steps that were taken.
    """
    progress, d, last = state.progress, state.direction.d, before.direction.d
    length = alpha * before.progress.d_norm
    farthest, reach = jnp.maximum(progress.farthest, length), progress.reach
    longest = tree.ratio((_OF_REACH + _OF_LAST) * farthest, sizes.d, jnp.inf)
    if reach is not None:
        reach = list(map(jnp.maximum, reach, map(abs, tree.scale(alpha, last))))
        room = [_OF_REACH * a + (_OF_LAST * length).astype(a.dtype) for a in reach]
        longest = 1 / tree.max_norm([tree.ratio(abs(a), b) for a, b in zip(d, room, strict=True)])
    longest = jnp.where(is_guided & (longest > 0), longest, jnp.inf)

    # If the search expects the minimum at its first trial, the value rises by its rounding here.
    visible = jnp.sqrt(2 * rounding(_size(state), eps)) * jnp.sqrt(
        tree.ratio(search.alpha, -search.slope)
    )
    # A penalty may have a kink nearer than that.
    visible = jnp.where(is_smooth is None or is_smooth, visible, 0)
    shortest = jnp.maximum(_line.shortest(sizes, eps), jnp.where(search.stage > 0, 0, visible))
    unit_d, unit_last = (
        tree.scale(tree.ratio(1, sizes.d), d),
        tree.scale(tree.ratio(1, before.progress.d_norm), last),
    )
    squares = tree.dot(unit_d, unit_d) * tree.dot(unit_last, unit_last)
    progress = progress._replace(
        x_largest=jnp.maximum(progress.x_largest, sizes.x),
        d_norm=sizes.d,
        cosine=tree.ratio(tree.dot(unit_d, unit_last), jnp.sqrt(squares)),
        finest=eps * tree.ratio(sizes.along, sizes.d),
        shortest=jnp.where(sizes.along > 0, shortest, visible),
        longest=longest,
        farthest=farthest,
        reach=reach,
    )
    first = jnp.maximum(jnp.minimum(search.alpha, longest), progress.shortest)
    return progress, search._replace(alpha=first)


def is_short(state: State, before: State, alpha: Scalar, eps: float) -> tuple[Scalar, Scalar]:
    """Whether the step that led to `state` was negligible, and whether it crept.

    Where f is smooth, a step below the shortest trial is interpolated. One that had to be searched
    for creeps, as along a kink, and its gain is no progress.
    """
    progress = state.progress
    length, gain = alpha * progress.d_norm, -alpha * before.direction.slope * before.unit
    # At an answer of zero, steps never become small beside x. So they are measured by what x was.
    is_spent = gain.astype(state.f.dtype) <= eps * least_size(abs(progress.f_start - state.f), eps)
    is_spent &= length <= eps * jnp.minimum(progress.x_largest, 1)
    negligible = (alpha <= _NEGLIGIBLE * progress.finest) | is_spent
    is_steep = state.exact & (state.g_norm > _STILL_STEEP * progress.g_start)
    return negligible, is_steep & (length > 0) & (alpha < progress.shortest)


def settled(progress: Progress, before: State, is_short: Scalar, patience: Scalar) -> Scalar:
    """x has settled after a failed search, two short steps, or many idle ones."""
    steps = jnp.where(is_short, 2, patience)
    steps = jnp.where(before.is_in(Phase.RECOVER), 1, steps).astype(progress.settled.dtype)
    return jnp.where(progress.idle == 0, 0, progress.settled + 1 / steps)


def shortcut(progress: Progress, search: SearchState, trial: Point, otherwise: Scalar) -> Scalar:
    """The part of the shortest trial to go by interpolation, if it has passed the minimiser."""
    fraction = secant_fraction(search.slope, trial.slope)
    bend = trial.alpha * (trial.slope - search.slope)
    fits = quadratic_misfit(search.slope, trial) <= _NOT_QUADRATIC * bend + 2 * search.noise
    polishes = (trial.alpha == progress.shortest) & fits & (fraction > 0) & (fraction < 1)
    return jnp.where(polishes, fraction, otherwise)


def paced(state: State, search: SearchState, eps: float) -> tuple[Progress, SearchState]:
    """The search with its next trial neither a leap nor too short to measure, or failed."""
    progress, before = state.progress, state.search
    tried, older, low = before.alpha, before.low, search.low
    most = jnp.maximum(progress.longest, STEADY * low.alpha)
    most = jnp.where(search.quadratic, jnp.inf, most)
    sharper = (low.slope - older.slope) / (low.alpha - older.alpha)
    sharper /= (older.slope - search.slope) / older.alpha
    is_sharper = (low.slope < older.slope) & (sharper > 1) & (sharper < jnp.inf)
    gentle = low.alpha * (1 + jnp.maximum(_SHARPER / 2 / jnp.log(sharper), 0.1))
    most = jnp.where(is_sharper, jnp.minimum(most, gentle), most)
    leaps = (low.alpha > 0) & (search.alpha > most) & (search.trials <= CAUTIOUS_TRIALS)
    alpha = jnp.where(leaps, most, search.alpha)

    shrinking, shortest = (low.alpha == 0) & (search.high.alpha > 0), progress.shortest
    shortest = jnp.where(shrinking & (tried == shortest), shortest / _FINER, shortest)
    alpha = jnp.where(shrinking & (alpha < shortest) & (tried > shortest), shortest, alpha)

    # No curve fits a bracket that holds a jump in f, and no step in it will do.
    high = search.high
    width, rise = high.alpha - low.alpha, high.value - low.value
    is_open = (high.alpha > 0) & (search.outcome == code(Outcome.SEARCHING))
    change = width * (abs(low.slope) + abs(high.slope))
    jumps = (rise < jnp.inf) & (rise > _FINER * change)
    alpha = jnp.where(is_open & jumps, low.alpha + width / 2, alpha)
    # Nor can any step gain in a bracket over which f changes by less than its rounding.
    is_spent = (rise < jnp.inf) & (change < rounding(_size(state), eps))
    # If noise has dissolved the bracket, the search would leap far beyond points that were higher.
    is_lost = (
        (before.high.alpha > 0) & (high.alpha == 0) & (search.outcome == code(Outcome.SEARCHING))
    )
    fails = ((is_open & (jumps | is_spent)) | is_lost) & (search.trials > FAIR_TRIALS)
    outcome = jnp.where(fails, code(Outcome.FAILED), search.outcome)
    return progress._replace(shortest=shortest), search._replace(alpha=alpha, outcome=outcome)


def _size(state: State) -> Scalar:
    """That of f without any constant, in the unit of the gradient."""
    return _line.in_unit(jnp.minimum(abs(state.f), abs(state.progress.fall(state.f))), state.unit)
