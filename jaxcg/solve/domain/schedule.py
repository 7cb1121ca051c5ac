"""What follows a round: new multipliers, other penalties, a tighter tolerance, or the end.

Its arithmetic works on NumPy's arrays as on JAX's. The constants were set on the problems of Hock
and Schittkowski.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg import _xla as xla
from jaxcg._codes import code, first_of
from jaxcg._vectors.tree import Vector, library
from jaxcg.solve.causes import PER_STATUS, Cause
from jaxcg.solve.domain.domain import Domain
from jaxcg.solve.domain.lagrangian import Lagrangian, Seen, Weights
from jaxcg.solve.domain.survey import Survey
from jaxcg.solve.loop.ending import RUNNING, Limits
from jaxcg.solve.result import Status

# The first penalty, in sizes of f, and the factor by which a penalty changes. It rises unless a
# round has cut the residual by that factor too.
_FIRST_PENALTY, _STEP = 50, 10
# A round that leaves this part of a residual has stalled. So many in a row look for a smaller one.
_STALLED, _STALLS = 0.9, 3
# The first tolerance on the gradient. Later ones are the second part of the change in it, and fall
# by at most the third.
_FIRST_GTOL, _OF_CHANGE, _FASTEST = 0.1, 0.03, 1e-5
# A constraint is met within so many rounding units of its size.
_ROUNDINGS = 32
# A round that is taken back is one trouble, and a round that fails is `_STALLS` of them.
_MOST_TROUBLES, _MOST_ROUNDS = 12, 100
# Free variables this far from the manifold are put back on it. Farther, the solve slows down.
_MOST_DRIFT = 0.5
# Causes that end only a round.
_DRIFTED, _RAN_AWAY = np.int32(-2), np.int32(-3)
_ENDS = (
    Status.MAX_ITERATIONS,
    Status.MAX_EVALUATIONS,
    Status.NOT_FINITE,
    Status.STOPPED,
    Status.MAX_TIME,
)


class Plan(NamedTuple):
    """The present round."""

    weights: Weights
    # Its tolerance, unless it `tests` its point as a default solve does.
    gtol: Any
    tests: Any
    # The residuals after the last round.
    residuals: Any
    # Where a round that is taken back starts again, whether that point is feasible, and whether
    # each constraint that it violates has a slope there.
    anchor: Vector
    is_feasible: Any
    has_slopes: Any
    rounds: Any
    stalls: Any
    troubles: Any
    # The cause that ends the solve after this round, if that is already known.
    ending: Any


def start(domain: Domain, z: Vector) -> Plan:
    """With constraints or held leaves, the first round only evaluates its start."""
    dtype, zero, no = domain.lower.dtype, np.int32(0), np.False_
    one, ones = dtype.type(1), np.ones(domain.lower.shape, dtype)
    weights = Weights(one, np.finfo(dtype).max * ones, 0 * ones, ones, one)
    measures = np.bool_(domain.lower.size or domain.held)
    return Plan(
        weights, one * np.inf, ~measures, np.inf * ones, z, no, no, zero, zero, zero, RUNNING
    )


def reopened(plan: Plan, z: Vector, has_changed: Any) -> Plan:
    """A stored plan with its patience renewed. Of another function it knows only the weights."""
    plan = plan._replace(
        rounds=library(plan.rounds).minimum(plan.rounds, 2), troubles=0 * plan.troubles
    )
    no, far = plan.tests & False, library(plan.gtol).full_like(plan.gtol, np.inf)
    weights = plan.weights._replace(of_f=0 * plan.weights.of_f + 1)
    new = Plan(
        weights,
        far,
        no,
        far + abs(plan.residuals),
        z,
        no,
        no,
        plan.rounds,
        *[plan.troubles] * 2,
        RUNNING,
    )
    return xla.select(has_changed, new, plan)


def limits(plan: Plan, user: Limits, nit: Any, nfev: Any, is_constrained: bool) -> Limits:
    """Those of the round, once the solve has taken `nit` iterations and `nfev` calls."""
    xp, own = library(plan.gtol), -1 if user.gtol is None else user.gtol
    own = library(own, plan.gtol).asarray(own).astype(plan.gtol.dtype)
    gtol = xla.select(
        plan.tests, own if not is_constrained else -xp.ones_like(plan.gtol), plan.gtol
    )
    maxfev = None if user.maxfev is None else user.maxfev - nfev
    return Limits(gtol, user.ftol, user.maxiter - nit, maxfev)


def cut(lagrangian: Lagrangian, plan: Plan, seen: Seen) -> Any:
    """The cause for which a round ends at a new iterate, if there is one."""
    xp, r = library(seen.c), abs(lagrangian.residuals(seen.c)[0])
    runs_away = (r > _STEP * xp.maximum(plan.residuals, 1)).any() & (plan.weights.of_f > 0)
    return xp.where(runs_away, _RAN_AWAY, xp.where(seen.drift > _MOST_DRIFT, _DRIFTED, RUNNING))


class Outcome(NamedTuple):
    """How a round ended."""

    cause: Any
    seen: Seen
    survey: Survey
    # Whether it took a step, and whether the calls that are left allow another round.
    has_moved: Any
    can_go_on: Any


def following(
    lagrangian: Lagrangian, plan: Plan, at: Outcome, user: Limits
) -> tuple[Plan, Any, Vector, Any]:
    """The next plan, the cause if the solve is over, the next start, and whether that is a leap."""
    xp, domain, no = library(at.cause), lagrangian.objective.domain, at.has_moved & False
    same = plan, RUNNING + 0 * at.cause, at.survey.z, no
    if domain.lower.size:
        new = _after_a_round(lagrangian, plan, at, user)
        new = xla.select(plan.weights.of_f > 0, new, _after_restoring(lagrangian, plan, at))
    else:
        # The gradient that met `gtol` was that of free variables off the set.
        is_open = (at.cause == code(Cause.GTOL)) & (at.has_moved | ~plan.tests)
        new = plan._replace(tests=~no), xp.where(is_open, RUNNING, at.cause), *same[2:]
    new = xla.select(at.cause == _DRIFTED, same, new)
    first = _first(lagrangian, plan, at), *same[1:]
    new, cause, z, leaps = xla.select((plan.rounds == 0) & ~plan.tests, first, new)

    has_ended = (at.cause // PER_STATUS == np.array(_ENDS, np.int32)).any()
    cause = xp.where(has_ended, at.cause, xp.where(plan.ending == RUNNING, cause, plan.ending))
    is_numb = ~xp.isfinite(at.seen.c + at.survey.borrowed).all() & xp.isfinite(at.seen.f)
    cause = first_of(
        ((domain.lower > domain.upper).any(), Cause.LIMITS_CROSS),
        ((cause == code(Cause.NOT_FINITE)) & is_numb, Cause.CONSTRAINT_NOT_FINITE),
        ((cause == RUNNING) & ~at.can_go_on, Cause.MAX_EVALUATIONS),
        ((cause == RUNNING) & (plan.rounds >= _MOST_ROUNDS), Cause.UNSETTLED),
        otherwise=cause,
    )
    counts = (at.cause != _DRIFTED) | (plan.rounds == 0)
    new = new._replace(rounds=plan.rounds + counts.astype(np.int32))
    return jax.tree.map(lambda a, b: a.astype(b.dtype), new, plan), cause, z, leaps


def ended(plan: Plan, at: Outcome) -> Plan:
    """The last plan. A constraint that is not finite at the start gets a multiplier of NaN."""
    xp, weights = library(at.cause), plan.weights
    spoilt = (at.cause == code(Cause.NOT_FINITE)) & ~xp.isfinite(at.survey.borrowed)
    return plan._replace(
        weights=weights._replace(multipliers=xp.where(spoilt, np.nan, weights.multipliers))
    )


def _first(lagrangian: Lagrangian, plan: Plan, at: Outcome) -> Plan:
    """The plan once the start has been measured."""
    xp, found, violations = library(at.cause), at.survey, lagrangian.violations(at.seen.c)
    positive = lambda a, otherwise: xp.where((a > 0) & (a < np.inf), a, otherwise)
    scales = positive(xp.maximum(found.borrowed, violations / _STEP), 1)
    f_size = positive(found.f_size, positive(abs(at.seen.f).astype(scales.dtype), 1))
    # Where the limits are far away, f has far to go too.
    penalties = _FIRST_PENALTY * f_size * xp.sqrt(positive(scales / found.borrowed, 1))
    weights = plan.weights._replace(
        scales=scales, penalties=penalties, stiffness=positive(found.f_slope, 1)
    )
    return plan._replace(
        weights=weights,
        gtol=_FIRST_GTOL * found.f_slope,
        tests=plan.tests | (not scales.size),
        residuals=violations / scales,
        anchor=found.z,
        is_feasible=(violations <= lagrangian.objective.eps**0.5 * found.sizes).all(),
        has_slopes=_has_slopes(violations, found),
    )


def _after_a_round(
    lagrangian: Lagrangian, plan: Plan, at: Outcome, user: Limits
) -> tuple[Plan, Any, Vector, Any]:
    xp, old, found, status = library(at.cause), plan.weights, at.survey, at.cause // PER_STATUS
    r, multipliers = lagrangian.residuals(at.seen.c)
    r, violations = abs(r), lagrangian.violations(at.seen.c)
    met = _are_met(lagrangian, plan, at, user, r)
    is_met, has_slopes = met.all(), _has_slopes(xp.where(met, 0, violations), found)
    is_endless, fails = status == code(Status.UNBOUNDED), status == code(Status.NO_PROGRESS)
    goes_back = is_endless | (at.cause == _RAN_AWAY) | (plan.has_slopes & ~has_slopes)

    worst, before = (a.max() for a in (xp.where(met, 0, r), plan.residuals))
    stalls = xp.where((worst > _STALLED * before) & (plan.rounds > 1), plan.stalls + 1, 0)
    is_trouble = fails & (is_met | (worst > before / _STEP))
    troubles = plan.troubles + xp.where(goes_back, 1, xp.where(is_trouble, _STALLS, 0))
    is_slow = ~met & (r > plan.residuals / _STEP) & (r > worst / _STEP) & (plan.rounds > 1)
    factors = xp.where(goes_back | is_slow, _STEP, xp.where(fails & is_met, 1 / _STEP, 1))
    weights = old._replace(penalties=old.penalties * factors.astype(r.dtype))

    gtol = xp.clip(
        _OF_CHANGE * found.change,
        _FASTEST * xp.minimum(plan.gtol, found.f_slope),
        plan.gtol / _STEP,
    )
    if user.gtol is None or user.ftol is not None:
        tests = is_met | (gtol < _ROUNDINGS * found.blur)
    else:
        tests = is_met & False
    is_success = (status == code(Status.CONVERGED)) & (at.cause != code(Cause.GTOL))
    if user.gtol is not None:
        own = library(user.gtol, gtol).asarray(user.gtol).astype(gtol.dtype)
        is_success |= (at.cause == code(Cause.GTOL)) & (plan.gtol <= own)
        gtol, tests = xp.where(is_met, own, xp.maximum(gtol, own)), tests & False
    is_feasible = (met | (violations == 0)).all()
    ahead = Plan(
        weights._replace(multipliers=multipliers, of_f=xp.where(stalls >= _STALLS, 0, old.of_f)),
        gtol,
        tests | (stalls >= _STALLS),
        r,
        *xla.select(is_feasible | ~plan.is_feasible, (found.z, is_feasible, has_slopes), plan[4:7]),
        plan.rounds,
        stalls,
        troubles,
        plan.ending,
    )
    # Where no feasible point is known, the violation may well be least where it has no slope.
    insists = plan.is_feasible | (troubles < _STALLS)
    back = plan._replace(weights=weights, troubles=troubles, has_slopes=plan.has_slopes & insists)
    cause = first_of(
        (is_met & is_success, Cause.FEASIBLE_MINIMUM),
        (troubles < _MOST_TROUBLES, Cause.NONE),
        (at.cause == _RAN_AWAY, Cause.ENDLESS_FALL),
        otherwise=xp.where(fails | is_endless, at.cause, code(Cause.UNSETTLED)),
    )
    cause = xp.where(is_endless & is_feasible, at.cause, cause)
    z = xla.select(stalls >= _STALLS, found.shaken, found.z)
    new, z = xla.select(goes_back, (back, plan.anchor), (ahead, z))
    return new, cause, z, goes_back | (stalls >= _STALLS)


def _after_restoring(
    lagrangian: Lagrangian, plan: Plan, at: Outcome
) -> tuple[Plan, Any, Vector, Any]:
    """After a round that minimized the violation alone, from a point near the one that stalled."""
    xp, old, r = library(at.cause), plan.weights, lagrangian.residuals(at.seen.c)[0]
    shares = old.penalties / old.penalties.max()
    is_less = (shares * r**2).sum() < _STALLED * (shares * plan.residuals**2).sum()
    is_least = ~is_less & ~plan.is_feasible
    troubles = plan.troubles + xp.where(is_less, 1, _STALLS)
    # The multipliers grew while the rounds stalled, and would throw the next one far off.
    weights = old._replace(of_f=old.of_f + 1, multipliers=xp.where(is_least, old.multipliers, 0))
    new = plan._replace(
        weights=weights,
        gtol=xp.where(is_least, np.inf, plan.gtol),
        tests=plan.tests & False,
        residuals=plan.residuals + np.inf,
        stalls=0 * plan.stalls,
        troubles=troubles,
        ending=first_of((is_least, Cause.INFEASIBLE), otherwise=plan.ending),
    )
    cause = first_of(((troubles >= _MOST_TROUBLES) & ~is_least, Cause.UNSETTLED), otherwise=RUNNING)
    return new, cause, xla.select(is_less, at.survey.z, plan.anchor), ~plan.tests | True


def _are_met(lagrangian: Lagrangian, plan: Plan, at: Outcome, user: Limits, r: Any) -> Any:
    """For each constraint, whether its residual is within its rounding or its noise."""
    xp, eps, weights, domain = (
        library(r),
        lagrangian.objective.eps,
        plan.weights,
        lagrangian.objective.domain,
    )
    sizes = (at.survey.sizes + abs(xp.clip(at.seen.c, domain.lower, domain.upper))) / weights.scales
    is_default = user.gtol is None and user.ftol is None
    met = r <= (_ROUNDINGS * eps if is_default else max(eps**0.75, 1e-9)) * sizes
    is_stuck = (r > _STALLED * plan.residuals) | plan.tests
    met |= is_stuck & (
        at.survey.is_noise | ((r > _STALLED * plan.residuals) & (r <= eps**0.6 * sizes))
    )
    # At an answer of zero a constraint has no size. It is met once it moves its multiplier no more.
    least = xp.maximum(_ROUNDINGS * eps * abs(weights.multipliers) / weights.penalties, eps**1.5)
    return met | ((r > sizes / _STEP) & (r <= least))


def _has_slopes(violations: Any, found: Survey) -> Any:
    return (violations <= _STEP**2 * found.borrowed).all()
