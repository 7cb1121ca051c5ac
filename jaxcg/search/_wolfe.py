"""Searches that bracket a step meeting the Wolfe conditions."""

import abc
from dataclasses import dataclass

import jax.numpy as jnp

from jaxcg._base import _xla as xla
from jaxcg._base import checks
from jaxcg._base.tree import Scalar
from jaxcg.search import _bracket, _first_trial
from jaxcg.search._first_trial import FirstTrial, predicted
from jaxcg.search._interpolate import quadratic_misfit, secant_fraction
from jaxcg.search._machine import (
    Line,
    LineSearch,
    Point,
    SearchState,
    begin,
    conclude,
    decreases,
    observe,
)

_PREDICTED = predicted()
# Bounds on α*/α for the shortcut. Far from the trial, what the model misses is magnified.
_NEAREST, _FARTHEST = 0.01, 10.0
# A trial this close to the minimiser is better taken as it is, with its true gradient.
_CLOSE = 1e-9
# Values can refute a quadratic only if the decrease is this many times their noise.
_SIGNAL = 100


@dataclass(frozen=True)
class _Bracketing(LineSearch):
    c1: float
    c2: float
    first_trial: FirstTrial

    def __post_init__(self) -> None:
        checks.fraction("c1", self.c1)
        checks.fraction("c2", self.c2)
        _first_trial.check("first_trial", self.first_trial)
        if not checks.is_traced(self.c1 - self.c2) and self.c1 >= self.c2:
            raise ValueError(
                f"c1 must be less than c2, but got c1={self.c1} and c2={self.c2}: no "
                "step need meet both conditions. Try c1=1e-4 with c2=0.1."
            )

    @abc.abstractmethod
    def accepts(self, state: SearchState, trial: Point) -> Scalar: ...

    def start(self, previous: SearchState, line: Line) -> SearchState:
        return begin(previous, line, self.first_trial.formula(previous, line))

    def update(self, state: SearchState, trial: Point, descent: Scalar | None) -> SearchState:
        state = observe(state, trial)
        accept = self.accepts(state, trial)
        if self.first_trial.probe:
            accept &= state.trials > 1
        state, collapsed = xla.unless(
            accept, lambda: _bracket.narrow(state, trial, self.c1), (state, ~accept)
        )
        return conclude(state, trial, accept, collapsed)


@dataclass(frozen=True)
class Wolfe(_Bracketing):
    def accepts(self, state: SearchState, trial: Point) -> Scalar:
        flattened = trial.slope >= self.c2 * state.slope
        return flattened & decreases(state, trial, self.c1)


@dataclass(frozen=True)
class StrongWolfe(_Bracketing):
    def accepts(self, state: SearchState, trial: Point) -> Scalar:
        flat = jnp.abs(trial.slope) <= -self.c2 * state.slope
        return flat & decreases(state, trial, self.c1)


@dataclass(frozen=True)
class ApproximateWolfe(Wolfe):
    epsilon: float | None
    aim: float
    quadratic: float

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("a number below 0.5", lambda v: v < 0.5)("c1", self.c1)
        checks.optional(checks.nonnegative)("epsilon", self.epsilon)
        checks.fraction("aim", self.aim)
        checks.nonnegative("quadratic", self.quadratic)

    def start(self, previous: SearchState, line: Line) -> SearchState:
        alpha = self.first_trial.formula(previous, line)
        return begin(previous, line, alpha, self.epsilon)

    def accepts(self, state: SearchState, trial: Point) -> Scalar:
        in_range = (trial.slope >= self.c2 * state.slope) & (
            trial.slope <= (2 * self.c1 - 1) * state.slope
        )
        wolfe = super().accepts(state, trial) | (in_range & (trial.value <= state.noise))
        # CG needs fairly exact steps, so the loose test of c2 applies only after the first trials.
        on_target = jnp.abs(trial.slope) <= -self.aim * state.slope
        return wolfe & (on_target | (state.trials > 2))

    def update(self, state: SearchState, trial: Point, descent: Scalar | None) -> SearchState:
        after = super().update(state, trial, descent)
        fall = -trial.alpha * state.slope
        fits = quadratic_misfit(state.slope, trial) <= self.quadratic * fall + 2 * after.noise
        quadratic = xla.once(fits & (state.quadratic | (fall > _SIGNAL * after.noise)))
        fraction = secant_fraction(state.slope, trial.slope)
        shortcut = (
            quadratic
            & (self.quadratic > 0)
            & (fraction > _NEAREST)
            & (fraction < _FARTHEST)
            & (jnp.abs(fraction - 1) > _CLOSE)
        )
        return after._replace(
            quadratic=quadratic, shortcut=xla.once(jnp.where(shortcut, fraction, 0))
        )


def wolfe(c1: float = 1e-4, c2: float = 0.9, *, first_trial: FirstTrial = _PREDICTED) -> LineSearch:
    """The weak Wolfe conditions: φ(α) ≤ φ(0) + c1 α φ′(0) and φ′(α) ≥ c2 φ′(0)."""
    return Wolfe(c1, c2, first_trial)


def strong_wolfe(
    c1: float = 1e-4, c2: float = 0.1, *, first_trial: FirstTrial = _PREDICTED
) -> LineSearch:
    """The strong Wolfe conditions: as `wolfe`, with |φ′(α)| ≤ c2 |φ′(0)|."""
    return StrongWolfe(c1, c2, first_trial)


def approximate_wolfe(
    c1: float = 0.1,
    c2: float = 0.9,
    *,
    epsilon: float | None = None,
    aim: float = 0.2,
    quadratic: float = 1e-3,
    first_trial: FirstTrial = _PREDICTED,
) -> LineSearch:
    """The approximate Wolfe conditions (Hager and Zhang, 2005).

    It accepts the Wolfe conditions, or c2 φ′(0) ≤ φ′(α) ≤ (2 c1 − 1) φ′(0) where φ has
    risen by no more than its noise.

    Args:
        c1: the decrease constant, their δ.
        c2: the curvature constant, their σ.
        epsilon: the most noise that will be believed, relative to the larger of |f|
            here and at the start. By default 1e-6 in float64 and 2e-3 in float32.
        aim: the first two trials must also have |φ′(α)| ≤ aim |φ′(0)|.
        quadratic: where φ is quadratic to this relative tolerance, `minimize` takes the
            exact minimiser and its gradient by interpolation, with no further call.
            0 turns that off.
        first_trial: where to look first.
    """
    return ApproximateWolfe(c1, c2, first_trial, epsilon, aim, quadratic)
