"""The verdict, which watches the descent and says when and why it should stop.

No threshold on the gradient suits every scale. So unless `gtol` alone decides, the descent goes on
until it stalls. The verdict then probes that no slope is left but noise (`probing.py`), and has the
descent look for a way down (`escape.py`). All along it watches for x running away (`infinity.py`).
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jaxcg import _xla as xla
from jaxcg._bounds.box import Box
from jaxcg._codes import code, first_of
from jaxcg._vectors import tree
from jaxcg._vectors.tree import Scalar, Vector
from jaxcg.precondition._choice import SMALL
from jaxcg.solve.causes import Cause
from jaxcg.solve.descent.progress import FORGET_AFTER, Obstacle
from jaxcg.solve.descent.trial import Answer, Trial
from jaxcg.solve.stopping import escape, infinity, moves, probing, tolerances
from jaxcg.solve.stopping.escape import Outcome
from jaxcg.solve.stopping.probing import Finding, Probes, Reading
from jaxcg.solve.stopping.sight import IDLE, Sight, Step
from jaxcg.solve.stopping.state import Phase, Verdict

_OPEN = code(Cause.NONE)


@dataclass
class Judge:
    """The rules by which a verdict changes."""

    # A negative `gtol` is never met.
    gtol: Scalar | None
    ftol: Scalar | None
    box: Box | None
    eps: float
    # Whether the gradient is the user's own, and so may be wrong.
    supplied: bool
    # Whether the descent learns a matrix. That learns from noise too, and then x wanders.
    has_matrix: bool
    # Whether it tests for a minimum, or only compares the gradient with `gtol`.
    examines: bool
    clips: Scalar | None = None

    @property
    def follows_valleys(self) -> bool:
        """Whether the descent can follow a valley that is too narrow for the probes to see."""
        return self.has_matrix and self.eps > tree.epsilon(jnp.float64)

    @property
    def _contradiction(self) -> Cause:
        return Cause.WRONG_GRADIENT if self.supplied else Cause.NOISE

    def meets_gtol(self, x: Vector, g: Vector, g_norm: Scalar | None = None) -> Scalar:
        if self.gtol is None:
            return jnp.asarray(False)
        g_norm = tree.max_norm(g) if g_norm is None else g_norm
        if self.box is not None:
            residual = self.box.residual(x, g)
            g_norm = residual if self.clips is None else jnp.where(self.clips, residual, g_norm)
        return tolerances.meets_gtol(self.gtol, g_norm)

    def point(self, verdict: Verdict, at: Sight) -> Vector:
        """Where to evaluate while `PROBING`."""
        to = tree.add_scaled(at.x, 1.0, self._move(verdict, at))
        # Only by leaving its bounds can a kick bear out a gradient that holds them all.
        even_held = (at.g_norm == 0) & (verdict.probes.rung < 0)
        return to if self.box is None else self.box.inward(at.x, at.g, to, even_held)

    def answer(self, verdict: Verdict, at: Sight, probed: Scalar) -> Answer:
        """How the descent is to take a trial in which the verdict finds nothing amiss."""
        is_away, tolerance = verdict.is_in(Phase.ESCAPING), verdict.escape.tolerance
        # A value that only noise made lower must not replace the point that is tested.
        margin = jnp.where(probed | is_away, tolerance + jnp.finfo(tolerance.dtype).tiny, 0)
        no, leaps = probed & False, verdict.retreat.is_spent(at)
        return Answer(probed, is_away, margin, no, no, no, verdict.move, leaps)

    def after_trial(
        self, verdict: Verdict, at: Sight, trial: Trial, probed: Scalar
    ) -> tuple[Verdict, Answer]:
        """The verdict after a probe, or after a trial of the descent that is far in a retreat."""
        reading, y = probing.read(at, trial, self.box), tree.subtract(trial.g, at.g)
        after = self._after_probe(verdict, at, reading, y), self._in_retreat(verdict, reading)
        old, (verdict, yes) = verdict, xla.select(probed, *after)
        is_new = (old.failures == 0) | (old.f_failed > at.f + at.rounding)
        # A first stall only gets another try, unless the descent's metric is plainly wrong.
        is_far_off = reading.left > probing.coarse_grain(verdict.probes, at)
        is_lost = (verdict.failures >= FORGET_AFTER) | at.exhausted | (is_far_off & is_new)
        rescales = yes & probed & is_lost
        more = {"disbelieves": yes & ~probed, "retries": yes & probed, "rescales": rescales}
        return verdict, self.answer(verdict, at, probed)._replace(**more)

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

    def _move(self, verdict: Verdict, at: Sight) -> Vector:
        # Before a stall it reaches farther, to keep up with a descent that wanders.
        early = IDLE ** at.progress.idle.astype(at.unit.dtype) if self.has_matrix else 2
        units = jnp.minimum(
            moves.RUNG * jnp.where(at.stalled | at.may_chase_noise, 1, early), self.eps**-0.5
        )
        return xla.select(verdict.probes.rung == 0, moves.first(at, units), verdict.move)

    def _without_probes(self, verdict: Verdict, at: Sight, step: Step) -> Verdict:
        g_high, has_steepened = infinity.steepening(verdict.g_high, at)
        cause = first_of(
            (has_steepened & step.after_failure, Cause.FUNNEL),
            (~(at.exhausted & at.exact), Cause.NONE),
            otherwise=self._obstacle(at, Cause.ROUNDING),
        )
        return verdict._replace(cause=cause, g_high=g_high)

    def _watching(self, verdict: Verdict, at: Sight, step: Step) -> tuple[Verdict, Scalar]:
        retreat, is_spent = infinity.after_step(verdict.retreat, at, step)
        cause = first_of((is_spent & step.is_open, Cause.AT_INFINITY), otherwise=verdict.cause)
        window = verdict.window
        if self.ftol is not None:
            window, met = tolerances.meets_ftol(self.ftol, window, at, step)
            cause = first_of((met, Cause.FTOL), otherwise=cause)
        is_early = (_is_due(at, step) | at.may_chase_noise) & (verdict.failures == 0)
        probes = at.stalled | is_early | step.after_failure | verdict.is_in(Phase.PROBING)
        return verdict._replace(
            cause=cause,
            phase=first_of((probes, Phase.PROBING), otherwise=code(Phase.WATCHING)),
            probes=jax.tree.map(jnp.zeros_like, verdict.probes),
            retreat=retreat,
            window=window,
        ), probes

    def _in_retreat(self, verdict: Verdict, trial: Reading) -> tuple[Verdict, Scalar]:
        """A cliff looks like ruined values at first, but a shorter trial then finds its slope."""
        retreat, doubted = verdict.retreat, infinity.is_too_good(verdict.retreat, trial)
        cause = first_of((doubted & (retreat.doubts > 1), Cause.AT_INFINITY), otherwise=_OPEN)
        retreat = retreat._replace(doubts=retreat.doubts + doubted.astype(jnp.int32))
        return verdict._replace(cause=cause, retreat=retreat), doubted

    def _after_probe(
        self, old: Verdict, at: Sight, probe: Reading, y: Vector
    ) -> tuple[Verdict, Scalar]:
        """The verdict, and whether the point has failed its test."""
        # A lasso stalls at one kink after another, and gains between them.
        least = self.eps**0.5 * at.size + moves.SWAMP * jnp.maximum(old.probes.noise, at.rounding)
        failures = jnp.where(old.f_failed - at.f > least, 0, old.failures)
        tries = jnp.where(at.stalled, failures + at.exhausted.astype(jnp.int32), 0)
        probes, finding = probing.judged(old.probes, probe, at, tries, self.supplied)
        fails = (finding > code(Finding.LEAVE)) & at.stalled
        phase = first_of(
            (finding < code(Finding.LEAVE), Phase.PROBING),
            (finding == code(Finding.LEAVE), Phase.ESCAPING),
            otherwise=code(Phase.WATCHING),
        )
        is_first, gives_up = old.probes.rung == 0, fails & (failures >= FORGET_AFTER)
        tested = old._replace(probes=probes, failures=failures)
        cause = self._cause(tested, at, probe, finding, is_first, gives_up)
        counts = fails & ~(probing.is_unseen(probes, probe, at) & (failures > 0))
        return old._replace(
            cause=xla.once(cause),
            phase=xla.once(phase),
            failures=failures + counts.astype(jnp.int32),
            f_failed=jnp.where(fails, jnp.minimum(at.f, old.f_failed), old.f_failed),
            probes=probes,
            move=self._next_move(self._move(old, at), y, probes, finding, at),
            escape=escape.begun(old.escape, at, probe, probes),
        ), fails

    def _next_move(
        self, s: Vector, y: Vector, probes: Probes, finding: Scalar, at: Sight
    ) -> Vector:
        """After a failure it holds the measured scales instead."""
        slight = probes.noise / escape.BACK * float(self.follows_valleys)
        options = (
            moves.longer(at, s, y, probing.swamps(probes)),
            moves.kick(at, s, y, ~probes.passed, slight, self.supplied),
            tree.scale(1 / moves.RUNG, s),
            moves.scales(at, s, y),
        )
        which = jnp.minimum(finding, len(options) - 1)
        return [jax.lax.select_n(which, *each) for each in zip(*options, strict=True)]

    def _cause(
        self,
        verdict: Verdict,
        at: Sight,
        probe: Reading,
        finding: Scalar,
        is_first: Scalar,
        gives_up: Scalar,
    ) -> Scalar:
        probes, found = verdict.probes, lambda member: finding == code(member)
        failure = first_of(
            (verdict.retreat.is_under_way, Cause.ENDLESS_FALL),
            (found(Finding.KINK), Cause.KINK),
            (found(Finding.WALL), Cause.WALL),
            otherwise=self._obstacle(at, self._contradiction),
        )
        is_walled = found(Finding.WALL) & probes.passed
        # Noisy slopes can pass the ladder by chance.
        is_noisy = ~probes.passed | at.is_much(probes.noise)
        has_drifted = is_noisy & infinity.has_drifted(verdict.retreat, at, probe, probes.noise)
        return first_of(
            (is_first & infinity.is_funnel(verdict.retreat, probe, at), Cause.FUNNEL),
            (has_drifted & (found(Finding.LEAVE) | is_walled), Cause.RUINED),
            # Beside a wall there is no room to look for a way down, which a second try relies on.
            (is_walled & (verdict.failures == 0), Cause.MINIMUM),
            (found(Finding.WRONG_GRADIENT), Cause.WRONG_GRADIENT),
            otherwise=jnp.where(gives_up, failure, _OPEN),
        )

    def _escaping(self, verdict: Verdict, at: Sight, step: Step) -> tuple[Verdict, Scalar]:
        probes = verdict.probes
        must_return = (~probes.passed | self.follows_valleys) & (probes.grain > 0)
        record, outcome = escape.after_step(verdict.escape, at, step, probes, must_return)
        # An interpolated value may be off by more than the tolerance.
        is_back, is_lost, is_lower = (
            (outcome == code(a)) & at.exact for a in (Outcome.BACK, Outcome.LOST, Outcome.LOWER)
        )
        tested = at._replace(f=record.f)
        doubted = (self.follows_valleys and tree.size(at.x) > SMALL) & escape.is_in_doubt(tested)
        # An interpolation may have carried the descent over a jump, to a minimum above its start.
        is_low = record.f <= at.progress.f_start + record.tolerance + record.rise
        cause = first_of(
            (verdict.cause == code(Cause.RUINED), Cause.RUINED),
            (~is_back & ~is_lost, Cause.NONE),
            (escape.is_stranded(record, at) & (verdict.failures > 0), Cause.WALL),
            (doubted | (is_lost & probes.passed), Cause.NARROW_VALLEY),
            (is_back & probes.is_level & is_low, Cause.MINIMUM),
            otherwise=code(self._contradiction),
        )
        phase = first_of((is_lower, Phase.WATCHING), otherwise=verdict.phase)
        retreat = jax.tree.map(jnp.zeros_like, verdict.retreat)
        verdict = verdict._replace(cause=cause, phase=phase, escape=record, retreat=retreat)
        return verdict, outcome != code(Outcome.OPEN)

    def _obstacle(self, at: Sight, otherwise: Cause) -> Scalar:
        """The cause of a stall, by what last stood in the descent's way."""
        rose = at.progress.obstacle == code(Obstacle.VALUE_ROSE)
        is_steep = at.g_norm > self.eps**0.5 * at.progress.g_start
        return first_of(
            (at.progress.obstacle == code(Obstacle.NOT_FINITE), Cause.WALL),
            (rose & is_steep, self._contradiction),
            otherwise=code(otherwise),
        )


def _is_due(at: Sight, step: Step) -> Scalar:
    """Along a flat direction x never settles. So gains that no value could show earn a probe."""
    idle, is_slight = at.progress.idle, step.promised < at.eps * at.size / moves.stride(at.eps)
    return is_slight & (idle > 0) & (idle % IDLE == 0) & (step.length > 0)
