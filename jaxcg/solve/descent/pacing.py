"""The length of a careful descent's trials, by which it reaches the last digits of x.

Over a step of a few rounding units the change in the gradient is noise, and a solver that
learns from it stalls on the side of any narrow valley. So no trial is made closer than
√eps |x|. Where the minimiser lies nearer, it is interpolated. That is linear CG on the
local quadratic, free of noise.
"""

import jax.numpy as jnp

from jaxcg._codes import code
from jaxcg._vectors.tree import Scalar
from jaxcg.search._bracket import CAUTIOUS_TRIALS, STEADY
from jaxcg.search._interpolate import quadratic_misfit, secant_fraction
from jaxcg.search._machine import Outcome, Point, SearchState
from jaxcg.solve.descent.progress import Progress, least_size
from jaxcg.solve.descent.state import Phase, State

# A smooth function is quadratic to √eps over the shortest trial. If it misses by this
# much, the variables act on a finer scale than their size, and the trial shrinks.
_NOT_QUADRATIC, _FINER = 0.05, 32
# A step below this many rounding units is negligible.
_NEGLIGIBLE = 1e-2
# At a kink the gradient keeps more than this part of its first size. Absolute deviations keep 3e-2.
_STILL_STEEP = 1e-3
# A search gets this many trials before its bracket may be given up.
FAIR_TRIALS = 5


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
    negligible = (alpha <= _NEGLIGIBLE * eps**0.5 * progress.shortest) | is_spent
    is_steep = state.exact & (state.g_norm > _STILL_STEEP * progress.g_start)
    return negligible, is_steep & (length > 0) & (length < eps**0.5 * progress.along)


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


def paced(
    progress: Progress, search: SearchState, tried: Scalar | float
) -> tuple[Progress, SearchState]:
    """The search with its next trial neither a leap nor too short to measure, or failed."""
    most = jnp.maximum(progress.longest, STEADY * search.low.alpha)
    leaps = (search.low.alpha > 0) & (search.alpha > most) & ~search.quadratic
    alpha = jnp.where(leaps & (search.trials <= CAUTIOUS_TRIALS), most, search.alpha)

    shrinking, shortest = search.low.alpha == 0, progress.shortest
    shortest = jnp.where(shrinking & (tried == shortest), shortest / _FINER, shortest)
    alpha = jnp.where(shrinking & (alpha < shortest) & (tried > shortest), shortest, alpha)

    # No curve fits a bracket that holds a jump in f, and no step in it will do.
    low, high = search.low, search.high
    width, rise = high.alpha - low.alpha, high.value - low.value
    is_open = (high.alpha > 0) & (search.outcome == code(Outcome.SEARCHING))
    jumps = (rise < jnp.inf) & (rise > _FINER * width * (abs(low.slope) + abs(high.slope)))
    alpha = jnp.where(is_open & jumps, low.alpha + width / 2, alpha)
    fails = is_open & jumps & (search.trials > FAIR_TRIALS)
    outcome = jnp.where(fails, code(Outcome.FAILED), search.outcome)
    return progress._replace(shortest=shortest), search._replace(alpha=alpha, outcome=outcome)
