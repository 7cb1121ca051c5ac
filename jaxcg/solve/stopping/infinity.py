"""Noticing that a variable runs away, because the minimum lies at infinity or there is none."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import _xla as xla
from jaxcg._codes import code
from jaxcg._vectors import tree
from jaxcg._vectors.tree import Scalar, Vector
from jaxcg.search._noise import rounding
from jaxcg.solve.causes import Cause
from jaxcg.solve.stopping.escape import BACK, WORTH
from jaxcg.solve.stopping.moves import RUNG, stride
from jaxcg.solve.stopping.probing import SLIGHT, Reading
from jaxcg.solve.stopping.sight import Sight, Step

# A long step moves its variables by at least this part of their size, as for separable data.
_LONG = 1e-2
# So many long steps outward make a retreat. A Gaussian process in float32 takes four on its way.
_MANY = 7
# A retreat ends when its steps gain less than this part of f. Rounding ruins a negative binomial
# likelihood soon after.
_SPENT = 1.5e-7
# The steepest recent slope fades by this factor in each step.
_FADE = 0.9


class Retreat(NamedTuple):
    """A run of long steps outward, in each of which f fell about as its slope promised."""

    steps: Scalar
    # The fall that the slope promised for the last of them.
    promised: Scalar
    # The trials since they began whose values were too good to be true.
    doubts: Scalar
    # The length of the last step that was long beside x. Steps that keep it up are long too.
    length: Scalar

    @property
    def is_under_way(self) -> Scalar:
        return self.steps >= _MANY

    def is_spent(self, at: Sight) -> Scalar:
        # Where f itself falls towards zero, the retreat must end before its slope underflows.
        zero = at.least_size / stride(at.eps) + jnp.finfo(at.f.dtype).tiny / at.eps * at.fall
        slight = _SPENT * at.size + rounding(at.size, at.eps) + zero
        return self.is_under_way & (self.promised < slight)

    def is_far(self, at: Sight) -> Scalar:
        """Whether it has gone so far that its values should be checked."""
        return at.exact & self.is_under_way & (self.promised < SLIGHT * at.size)


def after_step(old: Retreat, at: Sight, step: Step) -> tuple[Retreat, Scalar]:
    """The record after a step, and whether the retreat is spent."""
    length = jnp.where(step.length > _LONG * step.along, step.length, old.length)
    is_long = step.length > jnp.where(old.is_under_way, length / 2, _LONG * step.along)
    recedes, unseen = is_long & (at.progress.along > step.along), rounding(at.size, at.eps)
    # A convex function falls by no more than its slope promised. A negative binomial likelihood
    # falls by more, once rounding has ruined it.
    is_sound = (step.fall > unseen) & (step.fall <= step.promised)
    longer = Retreat(old.steps + 1, step.promised, old.doubts, length)
    # One step of another kind may only correct the other variables, as in a collapsing mixture. So
    # it halves the count, and does not end the retreat.
    shorter = old._replace(steps=old.steps // 2, doubts=0 * old.doubts)
    new = xla.select(is_sound | (is_long & ~recedes), xla.select(recedes, longer, shorter), old)
    return new, recedes & old._replace(promised=step.promised).is_spent(at)


def is_too_good(retreat: Retreat, trial: Reading) -> Scalar:
    """Whether a trial falls by more than its slopes allow, and by more than the noise was before.

    Far out, rounding often ruins a formula: (1 + r / a) ** -a is an example.
    """
    slope = trial.rise - trial.miss - trial.turn / 2
    allowed = 2 * jnp.maximum(abs(slope), abs(slope + trial.turn))
    return trial.is_finite & (-trial.rise > jnp.maximum(allowed, retreat.promised))


def has_drifted(retreat: Retreat, at: Sight, kick: Reading, noise: Scalar) -> Scalar:
    """Whether the largest variable has grown until the noise hides what it does to f."""
    # The second bound spares a very noisy fit, such as a Gaussian process in float32.
    hidden = jnp.minimum(noise / BACK, RUNG * WORTH * at.size)
    # A few long steps from zero may also lead straight to an exact fit.
    has_run = (retreat.steps > _MANY // 2) & ~(kick.stake > stride(at.eps) * (abs(at.f) + noise))
    return (at.has_grown & ~(kick.stake >= hidden)) | has_run


def is_funnel(retreat: Retreat, first: Reading, at: Sight) -> Scalar:
    """Whether f has become so steep while it fell that one rounding of x matters.

    That happens in a centred hierarchical model whose variance shrinks to zero.
    """
    rounding = (at.eps * at.progress.x_norm).astype(at.f.dtype)
    units, at_first = first.length / rounding, rounding * at.progress.g_start.astype(at.f.dtype)
    blur = abs(first.rise) / units
    has_steepened = first.turn / units**2 > stride(at.eps) * at_first
    # Without these, a solve that starts at a minimum of zero would look like a funnel.
    way = abs(at.progress.x_norm - at.progress.x_start_norm).astype(at.f.dtype)
    has_come_far = (_LONG * blur < at.fall) & (way > RUNG * first.length)
    return (has_steepened | retreat.is_under_way) & at.is_much(blur) & has_come_far


def steepening(g_high: Scalar, at: Sight) -> tuple[Scalar, Scalar]:
    """The new `g_high`, and whether it has far outgrown both the first slope and the mean one.

    That is the sign of a funnel for a descent that cannot go far enough to probe one.
    """
    g_high, height = jnp.maximum(_FADE * g_high, at.g_norm), jnp.maximum(abs(at.f), at.fall)
    mean = tree.ratio(height.astype(g_high.dtype), at.progress.x_norm, jnp.inf)
    return g_high, g_high > stride(at.eps) * jnp.maximum(at.progress.g_start, mean)


def culprit(cause: Scalar, x: Vector, g: Vector, d: Vector, fall: Scalar) -> Vector:
    """A vector whose largest entry marks the variable that runs away."""

    def score(x: Array, g: Array, d: Array) -> Array:
        # In a funnel the others are far too steep, or too level, to account for the fall.
        share = abs(x * g) / fall.astype(g.real.dtype)
        # Its own slope can be level by chance, so it also counts that it has gone far.
        in_funnel = jnp.log1p(abs(x)) * jnp.minimum(share, 1 / share) ** 0.25
        other = jnp.where(cause == code(Cause.AT_INFINITY), abs(d), abs(x))
        return jnp.where(cause == code(Cause.FUNNEL), in_funnel, other)

    x = tree.widen(x)
    return list(map(score, x, g, xla.select(tree.max_norm(d) > 0, d, x)))
