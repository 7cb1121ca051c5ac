"""Noticing that a variable runs away, because the minimum lies at infinity or there is none.

On the way to a minimum, the steps shrink as their gains do. A variable runs away if the steps keep
their length and their direction while the gains fade to nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base.codes import code
from jaxcg._base.tree import Scalar, Vector
from jaxcg._solver.causes import Cause
from jaxcg._solver.stopping.position import LastStep, Position
from jaxcg._solver.stopping.probe import CLEAR, Probe, Resolution
from jaxcg.search._noise import rounding

# A step keeps the pace if it has this part of the run's length, and this cosine with the last.
_PACE, _ALIGNED = 1 / 3, 0.5
# So many such steps make a run. A Gaussian process in float32 takes four on its way.
_MANY = 7
# Its gains must have faded to this part. Towards a minimum of eighth order, the pace is lost first.
_FADED = 1e-4
# A run is spent when its steps gain less than this part of f. Rounding ruins a negative binomial
# likelihood soon after. Its values are checked from the second part on.
_SPENT, _FAR = 1.5e-7, 1e-4
# A value has hardly any digits left if it is within so many times its noise.
_NOISY = 100
# The steepest recent slope fades by this factor in each step.
_FADE = 0.9


class Runaway(NamedTuple):
    """A run of steps that keep their pace, in each of which f fell about as its slope promised."""

    steps: Scalar
    length: Scalar
    # The most that the slope promised for one of them, and what it promised for the last.
    most: Scalar
    promised: Scalar
    # The trials since they began whose values were too good to be true.
    doubts: Scalar
    # The value at the last step of any run whose gains had faded, or inf.
    f_faded: Scalar

    @property
    def is_under_way(self) -> Scalar:
        return self.steps >= _MANY

    @property
    def has_begun(self) -> Scalar:
        return self.steps >= _MANY // 2

    def has_faded(self, at: Position) -> Scalar:
        # The erratic last steps towards a flat zero, as of x⁴, can keep their pace by chance.
        # So a run that begins there counts only if an earlier one has faded.
        size = jnp.where(self.f_faded < jnp.inf, at.least_size, at.residue)
        has_gained = self.most > _zero(at, size)
        return self.is_under_way & (self.promised < _FADED * self.most) & has_gained

    def is_spent(self, at: Position, is_sound: Scalar | bool = False) -> Scalar:
        # While each fall in f is sound, no terms have cancelled, and a tiny minimum may lie ahead.
        zero = _zero(at, jnp.where(is_sound, at.least_size, at.residue))
        slight = _SPENT * at.size + rounding(at.size, at.eps) + zero
        return self.has_faded(at) & (self.promised < slight)

    def is_far(self, at: Position) -> Scalar:
        """Whether it has gone so far that its values should be checked.

        Its gains must have begun to fade. The last steps of a close fit can also keep their pace,
        with gains that were within the noise from the first.
        """
        slight = jnp.minimum(_FAR * jnp.minimum(at.size, abs(at.f)), _FADED**0.5 * self.most)
        return at.exact & self.is_under_way & (self.promised < slight)


def _zero(at: Position, size: Scalar) -> Scalar:
    """The gain at which a run must end, if a value of this `size` is as good as zero."""
    return size * at.eps**0.25 + 16 * jnp.finfo(at.f.dtype).tiny * at.fall


def after_step(old: Runaway, at: Position, step: LastStep) -> tuple[Runaway, Scalar]:
    """The record after a step, and whether the run is spent."""
    keeps = (step.length > _PACE * old.length) & (step.cosine > _ALIGNED) & (old.length > 0)
    # One long step must not set a pace that the others cannot keep.
    length = jnp.maximum(old.length, jnp.sqrt(old.length) * jnp.sqrt(step.length))
    most = jnp.maximum(old.most, step.promised)
    latest = old._replace(promised=step.promised)
    f_faded = jnp.where(latest.has_faded(at), abs(at.f), old.f_faded)
    longer = Runaway(old.steps + 1, length, most, step.promised, old.doubts, f_faded)
    # One step of another kind may only correct the other variables, as in a collapsing mixture. So
    # it halves the count, and does not end the run.
    shorter = old._replace(steps=old.steps // 2, doubts=0 * old.doubts)
    first = step.length, step.promised, step.promised
    anew = Runaway(0 * old.steps, *first, 0 * old.doubts, old.f_faded)
    new = xla.select(keeps, longer, xla.select(old.steps > 1, shorter, anew))
    # A convex function falls by no more than its slope promised. A negative binomial likelihood
    # falls by more, once rounding has ruined it.
    is_visible = step.fall > rounding(jnp.minimum(at.size, abs(at.f)), at.eps)
    is_sound = is_visible & (step.fall <= step.promised)
    new = xla.select(is_sound | (~keeps & (step.length > 0)), new, old)
    # A logarithm's gains never fade, but its slope is about to read as zero.
    underflows = (
        old.is_under_way & at.exhausted & (at.g_norm < jnp.finfo(at.g_norm.dtype).tiny / at.eps)
    )
    underflows &= at.g_norm > 0
    return new, underflows | (keeps & latest.is_spent(at, is_sound))


def is_too_good(run: Runaway, at: Position, trial: Probe) -> Scalar:
    """Whether a trial falls by more than its slopes allow, and by more than the last step did.

    Far out, rounding often ruins a formula: (1 + r / a) ** -a is an example.
    """
    allowed = 2 * jnp.maximum(abs(trial.slope), abs(trial.slope + trial.turn))
    return trial.is_finite & (-trial.rise > jnp.maximum(allowed, at.in_unit(run.promised)))


def was_cut_short(
    run: Runaway, at: Position, noise: Scalar, jump: Scalar, is_spoilt: Scalar
) -> Scalar:
    """Whether rounding has ended a run towards zero before it was spent, by what the probes saw.

    On separable data, the terms of log(1 + exp(z)) − y z cancel and do that. An exact fit may also
    begin with a run, but then falls by twice the digits.
    """
    # The least noise is assumed, and not seen.
    seen = jnp.maximum(noise - 2 * at.eps * at.magnitude, jump)
    is_lost = at.is_zero(_NOISY * seen) | (is_spoilt & at.is_zero(CLEAR * at.residue))
    return is_lost & (at.f > at.eps * run.f_faded)


def is_funnel(run: Runaway, shortest: Probe, resolution: Resolution, at: Position) -> Scalar:
    """Whether f has become so steep while it fell that one rounding of x matters.

    That happens in a centred hierarchical model whose variance shrinks to zero.
    """
    # Deep in a funnel even the shortest probe leaves it, and finds no slope. Only the run that has
    # led there tells that from a jump.
    left = jnp.where(run.has_begun & shortest.is_finite, shortest.rise, 0)
    blur = at.as_value(jnp.maximum(resolution.of_x, left))
    at_first = (at.eps * at.progress.x_norm * at.progress.g_start).astype(blur.dtype)
    has_steepened = blur > at.eps**-0.25 * at_first
    # Without these two, a solve that starts at a minimum of zero would look like a funnel.
    has_moved = at.progress.farthest > at.eps**0.75 * at.progress.x_norm
    is_fitted = at.is_zero(at.eps**-0.75 * at.residue)
    return has_steepened & (blur > at.eps**0.5 * at.height) & has_moved & ~is_fitted


def steepening(g_high: Scalar, at: Position) -> tuple[Scalar, Scalar]:
    """The new `g_high`, and whether it has far outgrown both the first slope and the mean one.

    If a search then fails, the descent may be in a funnel.
    """
    g_high = jnp.maximum(_FADE * g_high, at.g_norm)
    mean = tree.ratio(at.height.astype(g_high.dtype), at.progress.x_norm, jnp.inf)
    return g_high, g_high > at.eps**-0.25 * jnp.maximum(at.progress.g_start, mean)


def culprit(cause: Scalar, x: Vector, g: Vector, d: Vector, fall: Scalar) -> Vector:
    """A vector whose largest entry marks the variable that runs away."""

    def score(x: Array, g: Array, d: Array) -> Array:
        # In a funnel the others are far too steep, or too level, to account for the fall.
        share = abs(x * g) / fall.astype(g.real.dtype)
        # Its own slope can be level by chance, so it also counts that it has gone far.
        in_funnel = jnp.log1p(abs(x)) * jnp.minimum(share, 1 / share) ** 0.25
        return jnp.where(cause == code(Cause.FUNNEL), in_funnel, abs(d))

    x = tree.widen(x)
    return list(map(score, x, g, xla.select(tree.max_norm(d) > 0, d, x)))
