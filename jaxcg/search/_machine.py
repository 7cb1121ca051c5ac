"""What all line searches share.

A search sees only φ(α) = f(x + αd) − f(x) and φ′(α). It is a state machine: a driver
evaluates at `state.alpha` and calls `update` until `state.outcome` says to stop.
"""

import abc
import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcg._base import _xla as xla
from jaxcg._base import checks
from jaxcg._base.codes import code, first_of
from jaxcg._base.tree import Scalar
from jaxcg.search import _noise


class Outcome(enum.IntEnum):
    """Where a line search stands."""

    ACCEPTED = 0
    SEARCHING = 1
    FAILED = 2
    UNBOUNDED = 3


class Point(NamedTuple):
    """α, φ(α) and φ′(α). Where φ or φ′ is not finite, φ is +inf and φ′ is 0."""

    alpha: Scalar
    value: Scalar
    slope: Scalar


def point(alpha: Scalar, value: Scalar, slope: Scalar) -> Point:
    finite = jnp.isfinite(value) & jnp.isfinite(slope)
    return Point(alpha, jnp.where(finite, value, jnp.inf), jnp.where(finite, slope, 0))


class Line(NamedTuple):
    """What is known of a line before the first trial."""

    slope: Scalar
    dd: Scalar
    # Nothing is known from earlier lines, so the first trial is `guess`.
    cold: Scalar
    guess: Scalar
    # The direction comes from a learnt metric, in which α = 1 is a Newton step.
    natural: bool
    noise: _noise.NoiseLimits
    # The α that moves x by just enough rounding units to show a change in the slope.
    shortest: Scalar | float = 0.0


class SearchState(NamedTuple):
    """A search under way. Once it has accepted, `low` is the accepted point."""

    alpha: Scalar
    outcome: Scalar
    trials: Scalar
    slope: Scalar
    dd: Scalar
    low: Point
    high: Point
    # The bracket's width a trial ago, to notice slow shrinking.
    width: Scalar
    # The factor by which to move where interpolation has nothing to go on.
    reach: Scalar
    noise: Scalar
    noise_limit: Scalar
    # Whether φ was quadratic at the last trial that could show it. It is kept for the next line.
    quadratic: Scalar
    # Where φ is quadratic, its minimiser over the last trial's α, and otherwise 0. A
    # driver may go there untried, whatever the outcome.
    shortcut: Scalar
    stage: Scalar


def blank(dtype: np.dtype) -> SearchState:
    """The state before any line."""
    zero, none, no = np.zeros((), dtype), np.int32(0), np.False_
    origin = Point(zero, zero, zero)  # pyright: ignore[reportArgumentType]
    fields = (zero, none, none, zero, zero, origin, origin, zero, zero, zero, zero, no, zero, none)
    return SearchState(*fields)  # pyright: ignore[reportArgumentType]


# Not a whole number, so that growing steps cannot keep time with a periodic function.
FIRST_REACH = 4.7
# Enough to cross the range of float64 and then halve a bracket some thirty times.
MOST_TRIALS = 50


class LineSearch(abc.ABC):
    """A line search."""

    # Whether `update` reads `descent`, which costs a pass over the vectors per trial.
    reads_descent: bool = False

    @abc.abstractmethod
    def start(self, previous: SearchState, line: Line) -> SearchState:
        """The state at the first trial of a new line."""

    @abc.abstractmethod
    def update(self, state: SearchState, trial: Point, descent: Scalar | None) -> SearchState:
        """The state after `trial`.

        `descent` is −g·d / ‖g‖² for the direction that would follow the trial.
        """

    def admits(self, descent: Scalar) -> Scalar | bool:
        """Whether the direction that follows a step descends as this search demands."""
        return True


def begin(
    previous: SearchState, line: Line, alpha: Scalar, epsilon: float | None = None
) -> SearchState:
    """A state with an empty bracket, whose first trial is `alpha` if that is usable."""
    state = blank(line.slope.dtype)
    usable = (alpha > 0) & (alpha < jnp.inf)
    # A value that was interpolated keeps the rounding of the values that it came from.
    fall = jnp.where(previous.shortcut > 0, 0, previous.low.value)
    noise, limit = _noise.carried(previous.noise, fall, line.noise, epsilon)
    return state._replace(
        alpha=jnp.where(usable, alpha, line.guess),
        outcome=code(Outcome.SEARCHING),
        slope=line.slope,
        dd=line.dd,
        low=state.low._replace(slope=line.slope),
        width=state.width + np.inf,
        reach=state.reach + FIRST_REACH,
        noise=noise,
        noise_limit=limit,
        quadratic=previous.quadratic & ~line.cold,
    )


def observe(state: SearchState, trial: Point) -> SearchState:
    """Count `trial`, and learn what it shows of the noise."""
    low = state.low
    segment = (trial.alpha - low.alpha, trial.value - low.value, low.slope, trial.slope)
    noise = _noise.revised(state.noise, state.noise_limit, *segment)
    return state._replace(trials=state.trials + 1, noise=xla.once(noise))


def decreases(state: SearchState, trial: Point, c1: float) -> Scalar:
    """Armijo's condition, or its equivalent on slopes where noise could hide it."""
    excess = trial.value - c1 * trial.alpha * state.slope
    by_slope = trial.slope <= (2 * c1 - 1) * state.slope
    return (excess <= -state.noise) | ((excess <= state.noise) & by_slope)


def bottomless(value: Scalar, slope: Scalar, first_slope: Scalar) -> Scalar:
    """Whether a value is near overflow and still falls as fast as it did at first."""
    info = jnp.finfo(value.dtype)
    return (value < -float(info.max) * float(info.eps)) & (slope <= 0.5 * first_slope)


def conclude(state: SearchState, trial: Point, accept: Scalar, give_up: Scalar) -> SearchState:
    """Set the outcome of a state that already names its next trial."""
    farthest = state.low.alpha >= float(jnp.finfo(trial.alpha.dtype).max)
    unbounded = bottomless(trial.value, trial.slope, state.slope) | farthest
    failed = give_up | (state.trials >= MOST_TRIALS)
    outcome = first_of(
        (unbounded, Outcome.UNBOUNDED),
        (accept, Outcome.ACCEPTED),
        (failed, Outcome.FAILED),
        otherwise=code(Outcome.SEARCHING),
    )
    outcome = xla.once(outcome)
    accept = outcome == code(Outcome.ACCEPTED)
    return state._replace(
        alpha=jnp.where(accept, trial.alpha, state.alpha),
        outcome=outcome,
        low=xla.select(accept, trial, state.low),
    )


check = checks.part(LineSearch, "a line search such as jaxcg.search.strong_wolfe()")
