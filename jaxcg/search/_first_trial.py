"""First trials: where a search looks first."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp

from jaxcg._base import checks
from jaxcg._base.tree import Scalar, ratio
from jaxcg.search._interpolate import secant_fraction
from jaxcg.search._machine import FIRST_REACH, Line, SearchState

# A decrease is used only if it is this many times the noise in the value.
_SIGNAL = 10


@dataclass(frozen=True)
class FirstTrial:
    """A formula for the first α of a line, from the previous search and the new line.

    The first trial is never accepted if it is a `probe`.
    """

    formula: Callable[[SearchState, Line], Scalar]
    probe: bool = False

    def __repr__(self) -> str:
        return f"FirstTrial({self.formula.__name__.lstrip('_')}, probe={self.probe})"


check = checks.part(FirstTrial, "a first trial such as jaxcg.search.shanno_phua()")


def predicted() -> FirstTrial:
    """The default: a guess from the last line, or α = 1 under a learnt preconditioner.

    It is the geometric mean of that line's minimiser, and of the minimiser that its
    curvature would give here. Together they did better on CUTEst than either alone.
    """
    return FirstTrial(_predicted)


def quadratic_probe() -> FirstTrial:
    """As `predicted`, but only a probe: the search goes on to a fitted minimiser."""
    return FirstTrial(_predicted, probe=True)


def shanno_phua() -> FirstTrial:
    """1 / ‖g‖ at first, then a step as long as the last (Shanno and Phua, 1980)."""
    return FirstTrial(_same_length)


def slope_ratio() -> FirstTrial:
    """A step with the same first-order decrease as the last."""
    return FirstTrial(_same_decrease)


def quasi_newton() -> FirstTrial:
    """α = 1, or less if a parabola with the last step's decrease has its minimum nearer.

    A self-scaled matrix is too large on purpose, and α = 1 fails on half of its lines.
    """
    return FirstTrial(_quasi_newton)


def _quasi_newton(previous: SearchState, line: Line) -> Scalar:
    decrease, usual = -previous.low.value, _predicted(previous, line)
    shows = ~line.cold & ~previous.quadratic & (decrease > _SIGNAL * previous.noise)
    return jnp.where(shows, jnp.minimum(usual, ratio(2 * decrease, -line.slope)), usual)


def _predicted(previous: SearchState, line: Line) -> Scalar:
    end = previous.low
    if line.natural:
        # On a quadratic the exact α is often near 2. Interpolating to there from α = 1 would
        # magnify the rounding error at each step.
        alpha = jnp.where(previous.quadratic, jnp.clip(end.alpha, 1, 2), 1)
        return jnp.where(line.cold, line.guess, alpha)
    best = end.alpha * jnp.minimum(secant_fraction(previous.slope, end.slope), FIRST_REACH)
    change = ratio(line.slope, previous.slope) * ratio(previous.dd, line.dd)
    return jnp.where(line.cold, line.guess, best * jnp.sqrt(change))


def _same_length(previous: SearchState, line: Line) -> Scalar:
    length = jnp.where(line.cold, 1, previous.low.alpha * jnp.sqrt(previous.dd))
    return ratio(length, jnp.sqrt(line.dd))


def _same_decrease(previous: SearchState, line: Line) -> Scalar:
    alpha = previous.low.alpha * ratio(previous.slope, line.slope)
    return jnp.where(line.cold, line.guess, alpha)
