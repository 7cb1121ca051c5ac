"""The stopping test, which watches the descent and says when and why it should stop.

No threshold on the gradient suits every scale. So unless `gtol` alone decides, the descent goes on
until it stalls. Probes then measure the fall that is left (`sweep.py`). If that is within the
noise, the point is a minimum. If not, the descent goes on with what the probes have measured. All
along, the test watches for a variable that runs away (`runaway.py`).
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base.box import Box
from jaxcg._base.codes import code, first_of
from jaxcg._base.tree import Scalar, Vector
from jaxcg._solver.causes import Cause
from jaxcg._solver.descent.progress import Obstacle
from jaxcg._solver.descent.trial import Advice, Trial
from jaxcg._solver.stopping import runaway, tolerances
from jaxcg._solver.stopping.line import Finding
from jaxcg._solver.stopping.position import WORTH, LastStep, Position
from jaxcg._solver.stopping.probe import CLEAR, Probe
from jaxcg._solver.stopping.state import Activity, StoppingState
from jaxcg._solver.stopping.sweep import Sweep
from jaxcg.precondition._metric import Measured

_OPEN = code(Cause.NONE)
# The fall that is left may be this many times the resolution of f.
_ALLOWED = 4
# However noisy f is, that fall must be below this part of it. An ODE fit can stall beside a jump
# with ten times that still to go.
_SLIGHT = 1e-4
# A fit is exact if its value is within so many of the jumps that rounding its data makes.
_ROUNDED = 32
# The solve ends after so many further tries that gain nothing.
_TRIES = 2
# Steps without a new low, after which gains that no value could show count as a stall. A long
# solve has long stretches without one, so it gets a step more for so many iterations.
_IDLE, _PATIENT = 3, 16
# A solve may have started at its answer until its gradient has fallen by this factor.
_FALLEN = 4
# Along a wall, a gain counts only if it is more than one over this of the fall that is left.
_ALONG_A_WALL = 16
# A descent crawls if it gains less than this part of f in about as many calls as the probes take.
_CRAWL, _FEWEST_CALLS, _CALLS_PER_VARIABLE, _MOST_CALLS = 1e-3, 20, 3, 400


@dataclass
class StoppingTest:
    # A negative `gtol` is never met.
    gtol: Scalar | None
    ftol: Scalar | None
    box: Box | None
    # Whether the gradient is the user's own, and so may be wrong.
    supplied: bool
    # Whether it probes for a minimum, or only compares the gradient with `gtol`.
    probes: bool
    # See `Limits`.
    clips: Any = None
    sees_plateaus: Any = None

    def meets_gtol(self, x: Vector, g: Vector, g_norm: Scalar | None = None) -> Scalar:
        if self.gtol is None:
            return jnp.asarray(False)
        g_norm = tree.max_norm(g) if g_norm is None else g_norm
        if self.box is not None:
            residual = self.box.residual(x, g)
            g_norm = residual if self.clips is None else jnp.where(self.clips, residual, g_norm)
        return tolerances.meets_gtol(self.gtol, g_norm)

    def advice(self, state: StoppingState, at: Position) -> Advice:
        """How the descent is to take an ordinary trial."""
        assert state.sweep is not None
        sweep, hands_over = state.sweep, state.is_busy(Activity.HANDING_OVER)
        measured = Measured(hands_over, sweep.scales, sweep.directions.rows, at.g)
        no, leaps = hands_over & False, state.runaway.is_spent(at)
        return Advice(no, jnp.zeros_like(at.f), no, no, no, sweep.step, measured, leaps)

    def after_trial(
        self, state: StoppingState, at: Position, trial: Trial, is_probe: Scalar
    ) -> tuple[StoppingState, tuple[Scalar, ...]]:
        """The state after a probe, or after a trial of the descent that is far in a run outward.

        It comes with the first fields of the `Advice`.
        """
        assert state.sweep is not None
        probe, run = Probe.of(at, trial), state.runaway
        is_doubted = run.is_under_way & runaway.is_too_good(run, at, probe)

        def after_probe() -> tuple[StoppingState, tuple[Scalar, ...]]:
            assert state.sweep is not None
            sweep, is_over, blur, finding = state.sweep.after_probe(
                at, self.box, probe, self.supplied
            )
            # A value that only noise made lower must not replace the point that is tested.
            margin = at.as_value(2 * _ALLOWED * (sweep.resolution.total + blur)) + 2 * at.rounding
            margin = jnp.where(finding == code(Finding.LOWER_VALUE), 0, margin)
            is_lower = (trial.f < at.f - margin) & ~is_doubted
            f_best = jnp.where(is_lower, jnp.minimum(trial.f, at.f_best), at.f_best)
            new, restarts, returns = self._concluded(state, sweep, at._replace(f_best=f_best))
            new = xla.select(is_over, new, state._replace(sweep=sweep))
            is_funnel = (state.sweep.scaling.probes == 0) & runaway.is_funnel(
                run, probe, sweep.resolution, at
            )
            new = new._replace(cause=first_of((is_funnel, Cause.FUNNEL), otherwise=new.cause))
            # Under a large constant only the slopes show the way down from a saddle.
            is_taken = (finding == code(Finding.SADDLE)) & returns & (trial.f <= at.f + at.rounding)
            margin = jnp.where(is_taken, -jnp.inf, jnp.where(is_doubted, jnp.inf, margin))
            return new, (is_probe, margin, ~is_probe, is_over & restarts, is_over & returns)

        def after_a_far_trial() -> tuple[StoppingState, tuple[Scalar, ...]]:
            # A cliff looks like ruined values at first, but a shorter trial then finds its slope.
            cause = first_of((is_doubted & (run.doubts > 1), Cause.RUINED), otherwise=_OPEN)
            doubted = run._replace(doubts=run.doubts + is_doubted.astype(jnp.int32))
            advice = is_probe, jnp.zeros_like(at.f), is_doubted, is_probe, is_probe
            return state._replace(cause=cause, runaway=doubted), advice

        return xla.branch(is_probe, after_probe, after_a_far_trial, at.x)

    def after_step(
        self, state: StoppingState, at: Position, step: LastStep
    ) -> tuple[StoppingState, Scalar]:
        """The state after the descent has moved, and whether it needs a true evaluation here."""
        met = self.meets_gtol(at.x, tree.scale(at.unit, at.g), at.g_norm)
        g_high, has_steepened = runaway.steepening(state.g_high, at)
        state, is_steep = (
            state._replace(g_high=g_high),
            has_steepened & (step.after_failure | at.exhausted),
        )
        if self.probes:
            state, decides = self._watching(state, at, step, is_steep)
        else:
            stalled = jnp.where(at.exhausted & at.exact, self._obstacle(at, Cause.ROUNDING), _OPEN)
            cause = first_of((is_steep, Cause.FUNNEL), otherwise=stalled)
            state, decides = state._replace(cause=cause), at.exhausted
        cause = first_of((met & at.exact, Cause.GTOL), otherwise=state.cause)
        return state._replace(cause=cause), (met | decides) & ~at.exact

    def _watching(
        self, state: StoppingState, at: Position, step: LastStep, is_steep: Scalar
    ) -> tuple[StoppingState, Scalar]:
        assert state.sweep is not None
        run, is_spent = runaway.after_step(state.runaway, at, step)
        # Along a flat direction x never settles.
        is_slight = (step.promised < at.eps**1.25 * at.size) & (step.length > 0)
        is_slight &= at.progress.idle >= _IDLE + at.nit // _PATIENT
        # A gradient that is down to its rounding would lead far along a symmetry.
        is_long = step.length > at.eps**0.5 * at.progress.farthest
        is_rounding = at.progress.g_low < at.eps**0.85 * at.progress.g_start
        is_rounding &= (step.promised < at.rounding) & is_long
        # A solve from its own answer starts with such a gradient.
        is_at_start = (at.nit <= _IDLE + 1) & (at.progress.g_low > at.progress.g_start / _FALLEN)
        is_rounding |= (step.promised < at.eps**1.5 * abs(at.f)) & is_at_start
        is_rounding &= (step.length > 0) & (at.progress.idle > 0)
        has_ended, has_passed = at.stalled | is_slight | is_rounding, at.f >= state.f_passed
        # Further steps along a curved symmetry would leave its floor again, and feign a slope.
        is_last_try = state.sweep.has_found(Finding.BENT) & (state.failures >= _TRIES)
        has_ended |= is_last_try & (step.length > 0)
        has_fallen = state.f_mark - at.f > _CRAWL * at.size
        f_mark, nfev_mark = xla.select(has_fallen, (at.f, at.nfev), (state.f_mark, state.nfev_mark))
        calls = jnp.minimum(_FEWEST_CALLS + _CALLS_PER_VARIABLE * at.count, _MOST_CALLS)
        is_crawling = at.nfev - nfev_mark > calls.astype(jnp.int32)
        # On the way to a `gtol`, the slopes go on falling where no value shows it.
        is_crawling &= self.gtol is None or self.gtol < 0
        probes = has_ended | is_crawling | is_steep | state.is_busy(Activity.PROBING)
        window, met = state.window, False
        if self.ftol is not None:
            window, met = tolerances.meets_ftol(self.ftol, window, at, step)
        cause = first_of(
            (met, Cause.FTOL),
            (probes & has_passed, Cause.MINIMUM),
            (is_spent & step.is_open, Cause.AT_INFINITY),
            otherwise=state.cause,
        )
        activity = first_of((probes, Activity.PROBING), otherwise=code(Activity.WATCHING))
        new = {"sweep": state.sweep.opened(), "runaway": run, "window": window}
        new |= {"f_mark": f_mark, "nfev_mark": nfev_mark}
        return state._replace(cause=cause, activity=activity, **new), probes & ~has_passed

    def _concluded(
        self, state: StoppingState, sweep: Sweep, at: Position
    ) -> tuple[StoppingState, Scalar, Scalar]:
        """The state after a sweep, whether the descent goes on, and whether from elsewhere."""
        of_x, noise, jump, left = map(at.as_value, (*sweep.resolution, sweep.jump, sweep.left))
        found, gain = sweep.has_found, state.f_failed - at.f_best
        # A lasso stalls at one kink after another, and gains between them.
        least = at.eps**0.5 * at.size + _ALLOWED * (noise + at.rounding)
        has_gained = (gain > least) | (left < state.left_failed / 2)
        # One that crawls may gain less than that, and yet not be stuck.
        slow = _ALLOWED * (of_x + noise + at.rounding) + _SLIGHT * jnp.minimum(left, at.size)
        has_gained |= (state.f_failed - at.f > slow) & (at.progress.idle == 0)
        has_gained |= (gain > slow) & found(Finding.LOWER_VALUE)
        # Among many kinks it would crawl for ever.
        is_slight = gain < _SLIGHT * at.size
        has_gained &= ~(found(Finding.KINK) & is_slight & (at.progress.idle == 0))
        # So it would along a wall, where only the probes themselves move it on.
        is_little = gain < jnp.minimum(left, at.size) / _ALONG_A_WALL
        has_gained &= ~(found(Finding.WALL) & at.is_blocked & is_little)
        failures = jnp.where(has_gained, 0, state.failures)

        # A fall that the descent has tried in vain to make may be as large as any noise.
        noise_and_more = noise + jnp.where(failures > 0, jump, 0)
        noise_and_more += jnp.where(failures >= _TRIES, at.rounding, 0)
        cap = _SLIGHT * at.magnitude + _ALLOWED * at.cancelled + at.rounding
        # Slopes are no more exact than the terms that add up to f.
        finest = _ALLOWED * (of_x + _ALLOWED * at.eps**2 * abs(at.f))
        allowed = finest + jnp.minimum(_ALLOWED * noise_and_more, cap)
        # A bent valley shows its fall only now and then. One sweep does not overrule the last.
        is_owed = at.f - state.f_failed + state.left_failed / 2 > allowed
        # Where noise hides the fall over any straight line, the descent must first try in vain.
        is_owed |= sweep.resolution.is_coarse(at) & (failures == 0)
        is_level = (left <= allowed) & ~(found(Finding.BENT) & is_owed)
        # The value of an exact fit is all rounding, and so is whatever the probes make of it.
        is_exact = at.is_zero(jnp.where(failures > 0, CLEAR * of_x, of_x + noise))
        is_exact |= (jump < at.of_data) & at.is_zero(_ROUNDED * jump) & (failures > 0)
        # A formula that rounding has ruined can give zero too, but its slopes stay steep.
        is_unfitted = ~at.has_flattened & (at.fall > 0) & ~found(Finding.KINK)
        is_exact &= ~found(Finding.WALL) & ~(found(Finding.NOISE) & is_unfitted)
        jumps = _ALLOWED * jnp.minimum(jump, at.most_noise)
        # A lower value that has led nowhere was luck in the rounding, unless it is far lower.
        luck = jnp.where(failures > 0, jnp.minimum(_SLIGHT, at.eps**0.5) * at.size, 0)
        margin = 2 * _ALLOWED * (of_x + noise) + 2 * at.rounding + jumps + luck
        is_lower = at.f_best < at.f - margin
        is_saddle = found(Finding.SADDLE) & (failures < _TRIES)
        is_plateau = found(Finding.PLATEAU) & (self.sees_plateaus is None or self.sees_plateaus)
        is_plateau &= ~at.is_zero(at.residue) | is_unfitted
        is_odd = found(Finding.NOISE) | found(Finding.KINK) | found(Finding.WRONG_GRADIENT)
        is_too_noisy = noise > 0.99 * jnp.maximum(at.most_noise, 2 * at.cancelled)
        is_too_noisy &= at.fall > at.magnitude / 8
        is_odd |= found(Finding.RUINED) | is_too_noisy
        # Where one rounding of x changes f by much, any slope would pass. So it does at zero.
        is_level &= (of_x <= WORTH * at.height) | (at.f >= 0)
        by_values = found(Finding.LOWER_VALUE) & (failures < _TRIES) & ~is_exact
        is_least = ((is_level & ~is_lower) | is_exact) & ~is_saddle & ~by_values
        is_spoilt = is_odd | found(Finding.PLATEAU)
        is_limit = runaway.was_cut_short(state.runaway, at, noise, jump, is_spoilt)
        passes = is_least & (is_exact | ~is_odd) & ~is_plateau & ~is_limit
        # Otherwise Newton's step still gains digits of x that no value can show.
        is_polished = (left <= finest / _ALLOWED + at.eps**1.7 * at.size) | found(
            Finding.FALSE_SLOPE
        )

        has_run = state.runaway.has_begun
        failure = first_of(
            (is_limit, Cause.AT_INFINITY),
            (found(Finding.RUINED), Cause.RUINED),
            (found(Finding.KINK), Cause.KINK),
            (is_plateau & at.is_blocked & (at.progress.failures > 0), Cause.WALL),
            (is_plateau & has_run, Cause.AT_INFINITY),
            (is_plateau, Cause.PLATEAU),
            (found(Finding.WRONG_GRADIENT), Cause.WRONG_GRADIENT),
            (found(Finding.WALL) & ~found(Finding.BENT) & ~found(Finding.NOISE), Cause.WALL),
            otherwise=self._obstacle(at, self._contradiction),
        )
        gives_up = (failures >= _TRIES) | (is_least & is_plateau) | found(Finding.WRONG_GRADIENT)
        gives_up |= is_limit
        cause = jnp.where(gives_up & ~passes, failure, _OPEN)
        cause = xla.once(first_of((passes & is_polished, Cause.MINIMUM), otherwise=cause))
        vouched = at.f - 4 * margin
        new = state._replace(
            cause=cause,
            # The slopes would only lead back from a point that the values have found.
            activity=first_of((by_values, Activity.PROBING), otherwise=code(Activity.HANDING_OVER)),
            failures=failures + 1,
            f_failed=jnp.minimum(jnp.minimum(at.f, at.f_best), state.f_failed),
            left_failed=jnp.where(has_gained, left, jnp.minimum(left, state.left_failed)),
            f_passed=jnp.where(passes, vouched, jnp.inf),
            nfev_mark=at.nfev,
            sweep=sweep,
        )
        # Newton's step is the better way on, unless a probe has found more than it promises.
        returns = is_lower & ((at.f_best < at.f - left) | found(Finding.WALL) | (failures > 0))
        returns |= is_saddle | by_values
        return new, cause == _OPEN, returns

    @property
    def _contradiction(self) -> Cause:
        return Cause.WRONG_GRADIENT if self.supplied else Cause.NOISE

    def _obstacle(self, at: Position, otherwise: Cause) -> Scalar:
        """The cause of a stall, by what last stood in the descent's way."""
        rose = at.progress.obstacle == code(Obstacle.VALUE_ROSE)
        is_steep = at.g_norm > at.eps**0.5 * at.progress.g_start
        return first_of(
            (at.is_blocked, Cause.WALL),
            (rose & is_steep, self._contradiction),
            otherwise=code(otherwise),
        )
