"""Keeping an interval that holds an acceptable step, and choosing trials in it.

`low` has a negative slope and enough decrease. `high` has a positive slope, or too
little decrease, or is not finite. Until one is found, `high.alpha` is zero.
"""

import jax.numpy as jnp

from jaxcg._base import _xla as xla
from jaxcg._base.tree import Scalar, ratio
from jaxcg.search._interpolate import minimiser_fraction
from jaxcg.search._machine import Point, SearchState

# Two trials must shrink the bracket to this, or the next bisects (Moré and Thuente, 1994).
_SHRINK = 0.66
# How near to each end of the bracket a fitted trial may come, as a fraction of it.
_NEAR_LOW, _NEAR_HIGH = 1e-6, 0.999
# Ends farther apart than this factor are bisected on a logarithmic scale.
_WIDE = 16
# A fitted minimiser is trusted this many times farther than a blind step would go.
_TRUST = 20
# A slope that keeps changing allows a step to grow by only this factor. After so many trials
# there is probably no minimum to leap over, and growth quickens again.
STEADY, CAUTIOUS_TRIALS = 3.3, 24


def narrow(state: SearchState, trial: Point, c1: float) -> tuple[SearchState, Scalar]:
    """Take `trial` into the bracket and name the next. Also says if there is none."""

    def descends(p: Point, floor: Scalar) -> Scalar:
        return (p.slope < 0) & (
            p.value <= jnp.minimum(c1 * p.alpha * state.slope, floor) + state.noise
        )

    is_low = xla.once(descends(trial, state.low.value))
    low = xla.select(is_low, trial, state.low)
    high = xla.select(is_low, state.high, trial)
    # More noise may show that the high end was never too high.
    bracketed = xla.once((high.alpha > 0) & ~descends(high, low.value))
    high = high._replace(alpha=jnp.where(bracketed, high.alpha, 0))

    # Outside a bracket the model goes through the last two low points.
    a, b = xla.select(bracketed, (low, high), (state.low, trial))
    fraction = xla.once(minimiser_fraction(a, b, state.noise))
    width = jnp.where(bracketed, high.alpha - low.alpha, jnp.inf)
    slow = width > _SHRINK * state.width
    fitted = xla.once((fraction < 1) & (b.value < jnp.inf) & ~slow)
    inside = jnp.where(
        fitted,
        a.alpha + jnp.clip(fraction, _NEAR_LOW, _NEAR_HIGH) * (b.alpha - a.alpha),
        _middle(low.alpha, high.alpha, state.reach),
    )
    outside, straight = _beyond(a, b, fraction, state)
    alpha = xla.once(jnp.where(bracketed, inside, outside))

    blind = xla.once(jnp.where(bracketed, (low.alpha == 0) & ~fitted, straight))
    most = float(jnp.finfo(alpha.dtype).eps) ** -1
    old_width = jnp.where(state.high.alpha > 0, state.high.alpha - state.low.alpha, jnp.inf)
    collapsed = ~(alpha > low.alpha) | ~(alpha < jnp.where(bracketed, high.alpha, jnp.inf))
    state = state._replace(
        alpha=alpha,
        low=low,
        high=high,
        width=old_width,
        reach=jnp.where(blind, jnp.minimum(state.reach**2, most), state.reach),
    )
    return state, collapsed


def _middle(low: Scalar, high: Scalar, reach: Scalar) -> Scalar:
    middle = jnp.where(high > _WIDE * low, jnp.sqrt(low) * jnp.sqrt(high), low + (high - low) / 2)
    return jnp.where(low > 0, middle, high / reach)


def _beyond(a: Point, b: Point, fraction: Scalar, state: SearchState) -> tuple[Scalar, Scalar]:
    """The next trial past `b`, and whether the slopes would have allowed more."""
    has_minimum = (fraction > 1) & (fraction < jnp.inf)
    width = b.alpha - a.alpha
    fitted = a.alpha + jnp.where(has_minimum, jnp.maximum(fraction, 1.1), 1) * width
    most = jnp.where(has_minimum, _TRUST, 1) * state.reach * b.alpha
    # At the rate seen so far, the slope takes this long to change by twice its size.
    foreseen = b.alpha + 2 * width * ratio(-b.slope, jnp.abs(b.slope - a.slope), jnp.inf)
    # Past the steepest point of a line the minimum is near, even if no cubic shows it.
    levels = (a.slope < b.slope) & (b.slope < state.slope)
    least = jnp.where(levels, b.alpha + width, STEADY * b.alpha)
    justified = jnp.where(state.trials > CAUTIOUS_TRIALS, jnp.inf, jnp.maximum(foreseen, least))
    alpha = jnp.minimum(jnp.where(has_minimum, jnp.minimum(fitted, most), most), justified)
    return jnp.minimum(alpha, float(jnp.finfo(alpha.dtype).max)), justified >= most
