"""What follows a round: new multipliers, another penalty, a tighter tolerance, or the end.

All sizes are in the units of `lagrangian.py`. The constants were set on the problems of Hock and
Schittkowski.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import _xla as xla
from jaxcg._codes import code, first_of
from jaxcg._vectors.tree import Scalar
from jaxcg.solve.causes import PER_STATUS, Cause
from jaxcg.solve.domain.lagrangian import Weights
from jaxcg.solve.result import Status

# The first penalty, and the factor by which it changes.
FIRST_PENALTY, _STEP = 50, 10
# The penalty rises unless a round has cut the residual to this part.
_ENOUGH = 0.1
# A round that leaves this part of the residual has stalled.
_STALLED = 0.9
# The first tolerance on the gradient. Later ones are this part of the change in the multipliers.
_FIRST_GTOL, _OF_CHANGE = 0.1, 0.03
# The most by which the tolerance falls in one round.
_FASTEST = 1e-5
# Rounds in a row that run away, or that cannot be solved, before the solve gives up.
_PATIENCE, _MOST_ROUNDS = 6, 100


class Schedule(NamedTuple):
    weights: Weights
    # With a negative one, which is never met, a round tests its point and leaves any saddle.
    gtol: Scalar
    # The largest residual after the last round.
    residual: Scalar
    rounds: Scalar
    troubles: Scalar


class Outcome(NamedTuple):
    """Where a round ended."""

    cause: Scalar
    # Whether it was cut short, because the constraints were ever more violated.
    ran_away: Scalar
    residuals: Array
    multipliers: Array
    # The change in each residual if each variable moved by its own size, and by at least 1.
    reach: Array
    # ‖g‖∞ of the Lagrangian, and of f.
    g_norm: Scalar
    f_slope: Scalar
    size: Scalar


def first(weights: Weights, at: Outcome, f: Scalar, tests: bool) -> Schedule:
    """The schedule once the start has been evaluated."""
    usual = abs(f).astype(at.size.dtype) / at.size
    f_scale = jnp.where(at.f_slope > 0, at.f_slope, jnp.where(usual > 0, usual, 1))
    one, residual = jnp.ones((), jnp.int32), jnp.max(abs(at.residuals), initial=0)
    gtol = jnp.where(tests & (at.f_slope == 0), -1, 1) * jnp.full_like(residual, _FIRST_GTOL)
    return Schedule(weights._replace(f_scale=f_scale), gtol, residual, one, 0 * one)


def following(
    old: Schedule, at: Outcome, gtol: Scalar | None, eps: float
) -> tuple[Schedule, Scalar, Scalar]:
    """The next schedule, the cause if the solve is over, and whether to take the round back."""
    weights, status = old.weights, at.cause // PER_STATUS
    residual = jnp.max(abs(at.residuals), initial=0)
    stalls = (residual > _STALLED * old.residual) & (old.rounds > 1)
    is_feasible = jnp.all(abs(at.residuals) <= eps**0.75 * at.reach[0])
    # A constraint may be noisier than its slopes show, as `exp(x) - 1` is near zero.
    is_feasible |= stalls & jnp.all(abs(at.residuals) <= eps**0.6 * at.reach[1])

    fails = status == code(Status.NO_PROGRESS)
    if gtol is None:
        # Where the gradient of f vanishes, only the round's own test can tell a minimum.
        target, was_tested = eps**0.6 * at.f_slope, at.cause == code(Cause.MINIMUM)
        enough = eps ** (1 / 3) * jnp.maximum(at.f_slope, was_tested.astype(target.dtype))
        is_stationary = at.g_norm <= jnp.where(was_tested | fails, enough, target)
    else:
        target = jnp.asarray(gtol).astype(residual.dtype) / weights.f_scale
        is_stationary = at.g_norm <= target

    goes_back = at.ran_away | (status == code(Status.UNBOUNDED))
    is_blunt = is_feasible & ~is_stationary & (at.cause != code(Cause.GTOL))
    troubles = jnp.where(goes_back | is_blunt, old.troubles + 1, 0)
    # f no longer counts beside the penalty, and still the constraints are not met.
    is_forced = jnp.max(abs(at.multipliers), initial=0) * eps**0.5 > jnp.maximum(at.f_slope, 1)
    gives_up = (troubles >= _PATIENCE) | (old.rounds >= _MOST_ROUNDS)
    cause = first_of(
        (is_feasible & is_stationary & ~goes_back, Cause.FEASIBLE_MINIMUM),
        (stalls & is_forced & ~is_feasible & ~goes_back, Cause.INFEASIBLE),
        (gives_up & goes_back, Cause.ENDLESS_FALL),
        otherwise=jnp.where(gives_up, jnp.where(fails, at.cause, code(Cause.ROUNDING)), -1),
    )

    is_slow = (residual > _ENOUGH * old.residual) & ~is_feasible & (old.rounds > 1)
    factor = jnp.where(goes_back | is_slow, _STEP, jnp.where(is_blunt, 1 / _STEP, 1))
    weights = weights._replace(penalty=weights.penalty * factor.astype(residual.dtype))
    change = jnp.max(abs(at.multipliers - weights.multipliers), initial=0)
    last = abs(old.gtol)
    tighter = jnp.clip(_OF_CHANGE * change, _FASTEST * last, last / _STEP)
    tighter = jnp.maximum(tighter, target / 2)
    if gtol is None:
        tighter = jnp.where(stalls & ~is_feasible & (at.g_norm == 0), -tighter, tighter)
    ahead = Schedule(
        weights._replace(multipliers=at.multipliers), tighter, residual, old.rounds + 1, troubles
    )
    again = old._replace(weights=weights, rounds=ahead.rounds, troubles=troubles)
    return xla.select(goes_back, again, ahead), cause.astype(jnp.int32), goes_back


def on_a_manifold(
    old: Schedule, cause: Scalar, is_loose: Scalar, f_slope: Scalar
) -> tuple[Schedule, Scalar]:
    """The next schedule and the cause, with no constraints. A loose round missed the true gtol."""
    stiffness = jnp.where((old.rounds == 0) & (f_slope > 0), f_slope, old.weights.stiffness)
    weights = old.weights._replace(stiffness=stiffness)
    troubles = jnp.where(is_loose, old.troubles + 1, 0)
    gtol = jnp.where(is_loose, old.gtol / 2, old.gtol)
    cause = first_of(
        (troubles > _PATIENCE, Cause.ROUNDING), (is_loose, Cause.NONE), otherwise=cause
    )
    return Schedule(weights, gtol, old.residual, old.rounds + 1, troubles), cause


def scales_at_the_start(slopes: Array, reaches: Array, distances: Array, size: Scalar) -> Array:
    """The geometric mean of each constraint's slope and its reach.

    The penalty then bends by about 1 over the size of the variables that the constraint reads. One
    that is level at the start is measured by the distance to its limit.
    """
    least = jnp.where(distances < jnp.inf, distances, 0) / (_STEP * jnp.sqrt(size))
    scales = jnp.maximum(jnp.sqrt(slopes) * jnp.sqrt(reaches), least)
    return jnp.where((scales > 0) & (scales < jnp.inf), scales, 1)
