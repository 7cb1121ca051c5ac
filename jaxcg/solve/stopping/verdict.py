"""The verdict, which watches the descent and says when and why it should stop.

No threshold on the gradient suits every scale. So unless `gtol` alone decides, the descent goes on
until it stalls. The verdict then probes that no slope is left but noise (`probing.py`), and has the
descent look for a way down (`escape.py`). All along it watches for x running away (`infinity.py`).
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp

from jaxcg import _xla as xla
from jaxcg._bounds.box import Box
from jaxcg._vectors import tree
from jaxcg._vectors.tree import Scalar, Vector
from jaxcg.search._machine import code, first_of
from jaxcg.solve.causes import Cause
from jaxcg.solve.descent.progress import FORGET_AFTER, Obstacle
from jaxcg.solve.descent.trial import Terms, Trial
from jaxcg.solve.stopping import escape, infinity, probing, tolerances
from jaxcg.solve.stopping.escape import Outcome
from jaxcg.solve.stopping.probing import Finding, Reading
from jaxcg.solve.stopping.sight import Sight, Step
from jaxcg.solve.stopping.state import Phase, Verdict, start

_OPEN = code(Cause.NONE)
# The idle steps between early probes. With one, MGH17SLS passes on a plateau in float32.
_IDLE_PER_PROBE = 3
# Up to this many variables, a value that stalls near zero is a success, as for LANCZOS2LS.
_SMALL = 100


class Answer(NamedTuple):
    """What the verdict makes of a trial."""

    # The descent has stalled short of a minimum, and is to try again.
    retries: Scalar
    # The value is too good to be true, and counts as not finite.
    disbelieves: Scalar


@dataclass
class Judge:
    """The rules by which a verdict changes."""

    gtol: Scalar | None
    ftol: Scalar | None
    box: Box | None
    eps: float
    # Whether the gradient is the user's own, and so may be wrong.
    supplied: bool
    # Whether the descent can follow a narrow valley, so that failing to means something.
    follows_valleys: bool

    @property
    def examines(self) -> bool:
        """Whether it tests for a minimum, or only compares the gradient with `gtol`."""
        return self.gtol is None or self.ftol is not None

    def meets_gtol(self, x: Vector, g: Vector, g_norm: Scalar | None = None) -> Scalar:
        if self.gtol is None:
            return jnp.asarray(False)
        g_norm = tree.max_norm(g) if g_norm is None else g_norm
        return tolerances.meets_gtol(self.gtol, self.box, x, g, g_norm)

    def point(self, verdict: Verdict, at: Sight) -> Vector:
        """Where to evaluate while `PROBING`."""
        return probing.point(verdict.probes, at, self.eps, self.box, self.supplied)

    def after_trial(
        self, verdict: Verdict, at: Sight, trial: Trial, probed: Scalar
    ) -> tuple[Verdict, Answer]:
        """The verdict after a probe, or after a trial of the descent that is far in a retreat."""
        reading = probing.read(at, trial, self.box)
        after = self._after_probe(verdict, at, reading), self._in_retreat(verdict, at, reading)
        verdict, yes = xla.select(probed, *after)
        return verdict, Answer(yes & probed, yes & ~probed)

    def terms(self, verdict: Verdict, probed: Scalar) -> Terms:
        """How the descent is to take the present trial."""
        escaping, tolerance = verdict.is_in(Phase.ESCAPING), verdict.escape.tolerance
        # A value that only noise made lower must not replace the point that is tested (BROWNBS).
        margin = jnp.where(probed | escaping, tolerance + jnp.finfo(tolerance.dtype).tiny, 0)
        return Terms(probed, probed & escaping, self.eps**0.25, margin)

    def push(self, verdict: Verdict, at: Sight, kick: Trial, terms: Terms) -> tuple[Scalar, Vector]:
        """Whether a descent that has just been kicked is to make a second move, and that move."""
        move = escape.push(at, kick, verdict.probes.noise)
        goes_on = terms.jumps & verdict.is_in(Phase.ESCAPING) & (verdict.cause == _OPEN)
        return goes_on & (tree.max_norm(move) > 0), move

    def after_step(self, verdict: Verdict, at: Sight, step: Step) -> tuple[Verdict, Scalar]:
        """The verdict after the descent has moved, and whether it needs a true evaluation here."""
        escaping = verdict.is_in(Phase.ESCAPING)
        met = self.meets_gtol(at.x, tree.scale(at.unit, at.g), at.g_norm) & ~escaping
        if self.examines:
            after = self._escaping(verdict, at, step), self._watching(verdict, at, step)
            verdict, decides = xla.select(escaping, *after)
        else:
            verdict, decides = self._without_probes(verdict, at, step), at.exhausted
        cause = first_of((met & at.exact, Cause.GTOL), otherwise=verdict.cause)
        return verdict._replace(cause=cause), (met | decides) & ~at.exact

    def _without_probes(self, verdict: Verdict, at: Sight, step: Step) -> Verdict:
        g_high, has_steepened = infinity.steepening(verdict.g_high, at, self.eps)
        cause = jnp.where(at.exhausted & at.exact, self._obstacle(at), _OPEN)
        cause = first_of((has_steepened & step.after_failure, Cause.FUNNEL), otherwise=cause)
        return verdict._replace(cause=cause, g_high=g_high)

    def _watching(self, verdict: Verdict, at: Sight, step: Step) -> tuple[Verdict, Scalar]:
        eps, window, idle = self.eps, verdict.window, at.progress.idle
        retreat, at_infinity = infinity.after_step(verdict.retreat, at, step, eps)
        cause = first_of((at_infinity, Cause.AT_INFINITY), otherwise=verdict.cause)
        if self.ftol is not None:
            window, met = tolerances.meets_ftol(self.ftol, window, at, step)
            cause = first_of((met, Cause.FTOL), otherwise=cause)
        # Along a flat direction x never settles, as when a cluster of atoms can rotate. So gains
        # that no value could show earn a probe. With eps in place of eps**1.25, MGH10SLS stops too
        # soon.
        is_slight = step.promised < eps**1.25 * at.size(eps)
        is_due = (idle > 0) & (idle % _IDLE_PER_PROBE == 0) & (step.length > 0)
        is_early = is_slight & is_due & (verdict.failures == 0) & (not self.supplied)
        probes = at.stalled | is_early | step.after_failure | verdict.is_in(Phase.PROBING)
        # Checking a supplied gradient against the values takes a longer probe.
        nearest = probing.FAR if self.supplied else probing.NEAR
        first = start(at.f.dtype, at.unit.dtype).probes
        # A gradient of exactly zero needs no short probe, which saves a call.
        is_flat = (at.g_norm == 0) & (not self.supplied)
        verdict = verdict._replace(
            cause=cause,
            phase=first_of((probes, Phase.PROBING), otherwise=code(Phase.WATCHING)),
            probes=first._replace(next=jnp.where(is_flat, probing.KICK, nearest), passed=is_flat),
            retreat=retreat,
            window=window,
        )
        return verdict, probes

    def _in_retreat(self, verdict: Verdict, at: Sight, trial: Reading) -> tuple[Verdict, Scalar]:
        """A cliff looks like ruined values at first, but a shorter trial then finds its slope."""
        retreat, doubted = verdict.retreat, infinity.is_too_good(verdict.retreat, trial, at)
        cause = first_of((doubted & (retreat.doubts > 1), Cause.AT_INFINITY), otherwise=_OPEN)
        retreat = retreat._replace(doubts=retreat.doubts + doubted.astype(jnp.int32))
        return verdict._replace(cause=cause, retreat=retreat), doubted

    def _after_probe(self, verdict: Verdict, at: Sight, probe: Reading) -> tuple[Verdict, Scalar]:
        """A first stall gets only the nearest probe. With all of them, DJTL passes too soon."""
        eps, before = self.eps, verdict.probes
        noise = jnp.maximum(before.noise, at.as_value(abs(probe.miss)))
        # A lasso stalls at one kink after another, and gains between them.
        has_gained = verdict.f_failed - at.f > eps**0.5 * at.size(eps) + 4 * noise
        failures = jnp.where(has_gained, 0, verdict.failures)
        goes_far = at.exhausted | (at.stalled & (failures > 0))
        probes, finding = probing.judged(before, probe, at, eps, self.supplied, goes_far)
        found = {member: xla.once(finding) == code(member) for member in Finding}
        fails = ~found[Finding.OPEN] & ~found[Finding.LEAVE] & at.stalled
        gives_up = fails & (at.exhausted | (failures >= FORGET_AFTER))

        units = probing.reach(before.next, at, eps) / eps
        blur = at.as_value(abs(probe.fall) / units)
        funnel = infinity.is_funnel(verdict.retreat, at, blur, probe.y_norm / units, eps)
        drifted = ~probes.passed & escape.has_drifted(at, probe, probes.noise, eps)
        # Only the longest probe shows the effect of a weak variable, such as a slow damping.
        is_longest = probes.next == before.next
        cause = first_of(
            (funnel & (before.next < probing.KICK), Cause.FUNNEL),
            (found[Finding.LEAVE] & drifted & is_longest, Cause.RUINED),
            # A minimum just beside a wall of NaN leaves no room to look for a way down.
            (found[Finding.WALL] & before.passed, Cause.MINIMUM),
            (found[Finding.WRONG_GRADIENT], Cause.WRONG_GRADIENT),
            (gives_up & found[Finding.KINK], Cause.KINK),
            (gives_up & found[Finding.WALL], Cause.WALL),
            otherwise=jnp.where(gives_up, self._obstacle(at), _OPEN),
        )
        phase = first_of(
            (found[Finding.OPEN] | (found[Finding.LEAVE] & drifted), Phase.PROBING),
            (found[Finding.LEAVE], Phase.ESCAPING),
            otherwise=code(Phase.WATCHING),
        )
        verdict = verdict._replace(
            cause=xla.once(cause),
            phase=xla.once(phase),
            failures=failures + fails.astype(jnp.int32),
            f_failed=jnp.where(fails, at.f, verdict.f_failed),
            probes=probes,
            escape=escape.begun(verdict.escape, at, probe, probes.noise, eps),
        )
        return verdict, fails

    def _escaping(self, verdict: Verdict, at: Sight, step: Step) -> tuple[Verdict, Scalar]:
        probes = verdict.probes
        must_return = ~probes.passed | self.follows_valleys
        record, outcome = escape.after_step(verdict.escape, at, step, probes, must_return, self.eps)
        # An interpolated value may be off by more than the tolerance.
        decided = {member: (outcome == code(member)) & at.exact for member in Outcome}
        is_large = self.follows_valleys and tree.size(at.x) > _SMALL
        doubted = is_large & escape.is_in_doubt(at._replace(f=record.f), self.eps)
        cause = first_of(
            (decided[Outcome.BACK] & doubted, Cause.NARROW_VALLEY),
            (decided[Outcome.BACK] & probes.is_level, Cause.MINIMUM),
            (decided[Outcome.LOST] & probes.passed, Cause.NARROW_VALLEY),
            (decided[Outcome.BACK] | decided[Outcome.LOST], Cause.NOISE),
            otherwise=_OPEN,
        )
        phase = first_of((decided[Outcome.LOWER], Phase.WATCHING), otherwise=verdict.phase)
        retreat = start(at.f.dtype, at.unit.dtype).retreat
        verdict = verdict._replace(cause=cause, phase=phase, escape=record, retreat=retreat)
        return verdict, outcome != code(Outcome.OPEN)

    def _obstacle(self, at: Sight) -> Scalar:
        """The cause of a stall, by what last stood in the descent's way."""
        progress = at.progress
        usual = tree.ratio(abs(at.f).astype(at.unit.dtype), progress.x_norm)
        return first_of(
            (progress.obstacle == code(Obstacle.NOT_FINITE), Cause.WALL),
            (at.g_norm < self.eps**0.5 * jnp.maximum(progress.g_start, usual), Cause.ROUNDING),
            (progress.obstacle == code(Obstacle.SLOPE_TURNED), Cause.KINK),
            otherwise=code(Cause.WRONG_GRADIENT if self.supplied else Cause.NOISE),
        )
