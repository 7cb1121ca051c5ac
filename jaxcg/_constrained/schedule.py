"""What follows a round: new multipliers, other penalties, a tighter tolerance, or the end.

Its arithmetic works on NumPy's arrays as on JAX's. The constants were set on the problems of Hock
and Schittkowski.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg._base import _xla as xla
from jaxcg._base.codes import code, first_of
from jaxcg._base.tree import Vector, epsilon, library
from jaxcg._constrained.lagrangian import Lagrangian, Unpenalized, Weights
from jaxcg._constrained.sizes import Measures, distance
from jaxcg._solver.causes import PER_STATUS, Cause
from jaxcg._solver.ending import RUNNING, Limits
from jaxcg._solver.result import Status
from jaxcg._tracing.domain import Domain

# The first penalty, in sizes of f, and the factor by which a penalty changes. It rises unless a
# round has cut the residual by that factor too.
_FIRST_PENALTY, _STEP = 50, 10
# A round that leaves this part of a residual has stalled. So many in a row look for a smaller one.
_STALLED, _STALLS = 0.9, 3
# The first tolerance on the gradient. Later ones are the second part of the change in it, and fall
# by at most the third.
_FIRST_GTOL, _OF_CHANGE, _FASTEST = 0.1, 0.03, 1e-5
# A constraint is met within so many of its rounding units.
_ROUNDINGS = 4
# The solver resolves a quantity down to so many of the objective's rounding units.
_RESOLVED = 32
# The largest residual that a coarse objective excuses. It is the default accuracy of SciPy's SLSQP.
_MOST_UNRESOLVED = 1e-6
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
    # Where a round that is taken back starts again, and whether that point is feasible.
    anchor: Vector
    is_feasible: Any
    rounds: Any
    stalls: Any
    troubles: Any
    # The cause that is to end the solve after this round, unless the round gets past a kink.
    ending: Any


def start(domain: Domain, z: Vector, user: Limits) -> Plan:
    """The first round only evaluates its start, if there are weights to measure."""
    dtype, zero, no = domain.lower.dtype, np.int32(0), np.False_
    one, ones = dtype.type(1), np.ones(domain.lower.shape, dtype)
    weights = Weights(one, np.finfo(dtype).max * ones, 0 * ones, ones, 0 * one)
    holds = bool(domain.held) and (user.gtol is None or domain.free_box is not None)
    measures = np.bool_(domain.lower.size or holds)
    return Plan(weights, one * np.inf, ~measures, np.inf * ones, z, no, zero, zero, zero, RUNNING)


def reopened(plan: Plan, z: Vector, has_changed: Any) -> Plan:
    """A stored plan with its patience renewed. Of another function it knows only the weights."""
    xp, zero, no = library(plan.rounds), 0 * plan.troubles, plan.tests & False
    plan = plan._replace(rounds=xp.minimum(plan.rounds, 2), troubles=zero)
    far, unknown = xp.full_like(plan.gtol, np.inf), xp.full_like(plan.residuals, np.inf)
    weights = plan.weights._replace(of_f=xp.ones_like(far))
    new = Plan(weights, far, no, unknown, z, no, plan.rounds, zero, zero, zero + RUNNING)
    return xla.select(has_changed, new, plan)


def limits(plan: Plan, user: Limits, nit: Any, nfev: Any, domain: Domain) -> Limits:
    """Those of the round, once the solve has taken `nit` iterations and `nfev` calls."""
    xp, own = library(plan.gtol), -1 if user.gtol is None else user.gtol
    own = library(own, plan.gtol).asarray(own).astype(plan.gtol.dtype)
    last = -xp.ones_like(plan.gtol) if domain.lower.size else own
    gtol = xla.select(plan.tests, last, plan.gtol)
    maxfev = None if user.maxfev is None else user.maxfev - nfev
    flags = (domain.lower == domain.upper).all(), gtol <= own, np.bool_(domain.onto is None)
    return Limits(gtol, user.ftol, user.maxiter - nit, maxfev, *flags)


def cut(lagrangian: Lagrangian, plan: Plan, seen: Unpenalized) -> Any:
    """The cause for which a round ends at a new iterate, if there is one."""
    xp, r = library(seen.c), abs(lagrangian.residuals(seen.c)[0])
    runs_away = (r > _STEP * xp.maximum(plan.residuals, 1)).any() & (plan.weights.of_f > 0)
    return xp.where(runs_away, _RAN_AWAY, xp.where(seen.drift > _MOST_DRIFT, _DRIFTED, RUNNING))


class RoundEnd(NamedTuple):
    """How a round ended."""

    cause: Any
    seen: Unpenalized
    measures: Measures
    # Whether it took a step, and whether the calls that are left allow another round.
    has_moved: Any
    can_go_on: Any


def following(
    lagrangian: Lagrangian, plan: Plan, at: RoundEnd, user: Limits
) -> tuple[Plan, Any, Vector, Any]:
    """The next plan, the cause if the solve is over, the next start, and whether that is a leap."""
    xp, domain, no = library(at.cause), lagrangian.objective.domain, at.has_moved & False
    same = plan, RUNNING + 0 * at.cause, at.measures.z, no
    if domain.lower.size:
        new = _after_a_round(lagrangian, plan, at, user)
        new = xla.select(plan.weights.of_f > 0, new, _after_restoring(lagrangian, plan, at))
    else:
        # The gradient that met `gtol` was that of free variables off the set.
        is_open = (at.cause == code(Cause.GTOL)) & (at.has_moved | ~plan.tests)
        new = plan._replace(tests=~no), xp.where(is_open, RUNNING, at.cause), *same[2:]
    # A preconditioner that leads so far off the set in one step would do so again.
    is_wild = at.seen.drift > _STEP * _MOST_DRIFT
    new = xla.select(at.cause == _DRIFTED, (*same[:3], is_wild), new)
    first = _first(lagrangian, plan, at), *same[1:]
    new, cause, z, leaps = xla.select((plan.rounds == 0) & ~plan.tests, first, new)

    is_known = plan.ending == code(Cause.INFEASIBLE)
    has_ended = (at.cause // PER_STATUS == np.array(_ENDS, np.int32)).any()
    cause = xp.where(has_ended, at.cause, xp.where(is_known, plan.ending, cause))
    is_numb = ~xp.isfinite(at.seen.c + at.measures.borrowed).all() & xp.isfinite(at.seen.f)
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


def ended(plan: Plan, at: RoundEnd) -> Plan:
    """The last plan. A constraint that is not finite at the start gets a multiplier of NaN."""
    xp, weights = library(at.cause), plan.weights
    spoilt = (at.cause == code(Cause.NOT_FINITE)) & ~xp.isfinite(at.measures.borrowed)
    multipliers = xp.where(spoilt, np.nan, weights.multipliers)
    return plan._replace(weights=weights._replace(multipliers=multipliers))


def _first(lagrangian: Lagrangian, plan: Plan, at: RoundEnd) -> Plan:
    """The plan for a start that has been measured."""
    xp, found, domain = library(at.seen.c), at.measures, lagrangian.objective.domain
    violations = lagrangian.violations(at.seen.c)
    # A constraint that is level at the start is measured by the distance to its limit.
    nearest = xp.minimum(abs(at.seen.c - domain.lower), abs(at.seen.c - domain.upper))
    scales = _positive(xp.maximum(found.borrowed, _positive(nearest, 0) / _STEP), 1)
    one, stiffness = 0 * plan.weights.of_f + 1, _positive(found.f_slope, 1)
    return plan._replace(
        weights=Weights(one, scales, 0 * scales, _measured(scales, at), stiffness),
        gtol=_FIRST_GTOL * found.f_slope,
        tests=(plan.tests & False) | (not scales.size),
        residuals=violations / scales,
        anchor=found.z,
        is_feasible=(violations <= _ROUNDINGS * found.rounding).all(),
    )


def _measured(scales: Any, at: RoundEnd) -> Any:
    """Penalties that suit the sizes here. Where the limits are far, f has far to go too."""
    f_size = _positive(at.measures.f_size, _positive(abs(at.seen.f).astype(scales.dtype), 1))
    # A constraint that is nearly level here says little of how far, and too stiff a wall hides f.
    far = library(scales).minimum(_positive(scales / at.measures.borrowed, 1) ** 0.5, _STEP**2)
    return _FIRST_PENALTY * f_size * far


def _after_a_round(
    lagrangian: Lagrangian, plan: Plan, at: RoundEnd, user: Limits
) -> tuple[Plan, Any, Vector, Any]:
    xp, old, found, status = library(at.cause), plan.weights, at.measures, at.cause // PER_STATUS
    r, multipliers = lagrangian.residuals(at.seen.c)
    r, met = abs(r), _are_met(lagrangian, plan, at, user, abs(r))
    excess, is_met = xp.where(met, 0, lagrangian.violations(at.seen.c)), met.all()
    is_endless, fails = status == code(Status.UNBOUNDED), status == code(Status.NO_PROGRESS)
    # A round may collapse from a feasible point to where a constraint has no slope.
    collapsed = plan.is_feasible & (excess > _STEP**2 * found.borrowed)
    goes_back = is_endless | (at.cause == _RAN_AWAY) | collapsed.any()

    worst, before = xp.where(met, 0, r).max(), xp.where(plan.rounds > 1, plan.residuals, np.inf)
    stalls = xp.where(worst > _STALLED * before.max(), plan.stalls + 1, 0)
    is_trouble = fails & (is_met | (worst > before.max() / _STEP))
    troubles = plan.troubles + xp.where(goes_back, 1, xp.where(is_trouble, _STALLS, 0))
    # Under suitable penalties a kink is the user's own. One more round brings x near the limits.
    suitable = _measured(old.scales, at)
    is_kink = (at.cause == code(Cause.KINK)) & ~is_met & (old.penalties < _STEP * suitable).all()
    stays_kinked = (plan.ending == code(Cause.KINK)) & (at.cause != code(Cause.GTOL)) & ~goes_back
    # Near its rounding a residual falls slowly, and a higher penalty only blurs its multiplier.
    is_clear = (r * old.scales > _RESOLVED * found.rounding) | (stalls > 0)
    rises = goes_back | is_kink | (~met & is_clear & (r > xp.maximum(before, worst) / _STEP))
    # A round that fails although the constraints are met is probably too stiff.
    softer = xp.clip(suitable, old.penalties / _STEP**3, old.penalties / _STEP)
    stiffer = old.penalties * xp.maximum(_STEP, xp.where(collapsed, 1 / r, 0))
    penalties = xp.where(rises, stiffer, xp.where(fails & is_met, softer, old.penalties))
    weights = old._replace(penalties=penalties)

    gtol, tests, is_success = _tolerance(plan, at, user, is_met)
    is_feasible, restores = ~excess.any(), stalls >= _STALLS
    anchor = xla.select(is_feasible | ~plan.is_feasible, (found.z, is_feasible), plan[4:6])
    updated = weights._replace(multipliers=multipliers, of_f=xp.where(restores, 0, old.of_f))
    ending = first_of((is_kink, Cause.KINK), otherwise=RUNNING)
    ahead = Plan(updated, gtol, tests | restores, r, *anchor, plan.rounds, stalls, troubles, ending)
    back = plan._replace(weights=weights, troubles=troubles), plan.anchor
    new, z = xla.select(goes_back, back, (ahead, xla.select(restores, found.shaken, found.z)))
    cause = first_of(
        (is_met & is_success, Cause.FEASIBLE_MINIMUM),
        (stays_kinked, Cause.KINK),
        ((troubles < _MOST_TROUBLES) & ~(is_endless & is_feasible), Cause.NONE),
        (at.cause == _RAN_AWAY, Cause.ENDLESS_FALL),
        otherwise=xp.where(fails | is_endless, at.cause, code(Cause.UNSETTLED)),
    )
    return new, cause, z, goes_back | restores


def _tolerance(plan: Plan, at: RoundEnd, user: Limits, is_met: Any) -> tuple[Any, Any, Any]:
    """The next round's `gtol`, whether it tests its point instead, and whether this one passed."""
    xp, found = library(at.cause), at.measures
    least = _FASTEST * xp.minimum(plan.gtol, found.f_slope)
    gtol = xp.clip(_OF_CHANGE * found.change, least, plan.gtol / _STEP)
    is_tested = (at.cause == code(Cause.MINIMUM)) | (at.cause == code(Cause.FTOL))
    if user.gtol is None:
        # The default test goes by values, which do not show a small residual. Slopes still do.
        resolved = xp.minimum(_RESOLVED * found.blur, found.change / _ROUNDINGS)
        gtol = xp.maximum(gtol, resolved)
        return gtol, is_met | (gtol < found.blur), is_tested
    own = library(user.gtol, gtol).asarray(user.gtol).astype(gtol.dtype)
    has_met = (at.cause == code(Cause.GTOL)) & (plan.gtol <= own)
    return xp.where(is_met, own, xp.maximum(gtol, own)), is_met & False, is_tested | has_met


def _after_restoring(
    lagrangian: Lagrangian, plan: Plan, at: RoundEnd
) -> tuple[Plan, Any, Vector, Any]:
    """After a round that minimized the violation alone, from a point near the one that stalled."""
    xp, old, r = library(at.cause), plan.weights, lagrangian.residuals(at.seen.c)[0]
    shares = old.penalties / old.penalties.max()
    is_less = (shares * r**2).sum() < _STALLED * (shares * plan.residuals**2).sum()
    is_least, troubles = ~is_less & ~plan.is_feasible, plan.troubles + _STALLS
    # If that is no less, the solve returns to its anchor. It ends there unless that is feasible.
    back = plan._replace(
        weights=old._replace(of_f=old.of_f + 1, multipliers=xp.where(is_least, old.multipliers, 0)),
        gtol=xp.where(is_least, np.inf, plan.gtol),
        tests=plan.tests & False,
        ending=first_of((is_least, Cause.INFEASIBLE), otherwise=plan.ending),
    )
    anew = _first(lagrangian, plan, at)
    stiffer = anew.weights.penalties * _STEP ** (troubles // _STALLS).astype(r.dtype)
    # A far origin makes those far too soft. The way from the stall to here shows f's curvature.
    way = distance(plan.residuals * old.scales, at.measures.borrowed)
    rise = xp.minimum(at.measures.imbalance, at.measures.f_size)
    stiffer = xp.maximum(stiffer, _positive(_STEP * rise / way, 0))
    anew = anew._replace(weights=anew.weights._replace(penalties=stiffer))
    new, z = xla.select(is_less, (anew, at.measures.z), (back, plan.anchor))
    cause = first_of(((troubles > _MOST_TROUBLES) & ~is_least, Cause.UNSETTLED), otherwise=RUNNING)
    return new._replace(stalls=0 * plan.stalls, troubles=troubles), cause, z, plan.tests | True


def _are_met(lagrangian: Lagrangian, plan: Plan, at: RoundEnd, user: Limits, r: Any) -> Any:
    """For each constraint, whether its residual is within its rounding or its noise."""
    xp, weights = library(r), plan.weights
    eps, domain = lagrangian.objective.eps, lagrangian.objective.domain
    sizes = (
        at.measures.sizes + abs(xp.clip(at.seen.c, domain.lower, domain.upper))
    ) / weights.scales
    met = r * weights.scales <= _ROUNDINGS * at.measures.rounding
    if eps > epsilon(r.dtype):
        # f is coarser than x, as by differences, so the solver cannot place x to its rounding.
        met |= (r <= _RESOLVED * eps * sizes) & (r * weights.scales <= _MOST_UNRESOLVED)
    # A user's tolerance allows a residual well below it, unless the constraint is as small.
    for tolerance, part in (user.gtol, eps**0.5), (user.ftol, eps**0.75):
        if tolerance is not None:
            allowed = xp.asarray(tolerance).astype(r.dtype) / _STEP
            met |= (r <= part * sizes) & (r * weights.scales <= allowed)
    # A residual that has only now appeared is not stuck: no multiplier has yet tried to remove it.
    is_stuck = (r > _STALLED * plan.residuals) & (r < _STEP * plan.residuals)
    # In a chain of constraints, the rounding of each adds to that of the others.
    of_chain = min(eps**-0.2, _ROUNDINGS * r.size**2)
    # One that is stuck may be at the rounding of a constant, which no slope shows.
    roundings = xp.where(is_stuck, eps**-0.2, of_chain).astype(r.dtype)
    is_blurred = r <= roundings * (at.measures.rounding / weights.scales).max()
    met |= (is_stuck | plan.tests) & (at.measures.is_noise | is_blurred)
    # At an answer of zero a constraint has no size. It is met once it moves its multiplier no more.
    least = xp.maximum(_RESOLVED * eps * abs(weights.multipliers) / weights.penalties, eps**1.5)
    return met | ((r > sizes / _STEP) & (r <= least))


def _positive(size: Any, otherwise: Any) -> Any:
    return library(size, otherwise).where((size > 0) & (size < np.inf), size, otherwise)
