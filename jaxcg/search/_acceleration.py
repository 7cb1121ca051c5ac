"""Andrei's acceleration, around any search."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxcg._base import _xla as xla
from jaxcg._base.codes import code
from jaxcg._base.tree import Scalar
from jaxcg.search._interpolate import secant_fraction
from jaxcg.search._machine import Line, LineSearch, Outcome, Point, SearchState, check

# Stages of our own. Those of the inner search are not negative.
_LEAPING, _RETURNING = np.int32(-1), np.int32(-2)


@dataclass(frozen=True)
class Accelerated(LineSearch):
    inner: LineSearch

    @property
    def reads_descent(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.inner.reads_descent

    def admits(self, descent: Scalar) -> Scalar | bool:
        return self.inner.admits(descent)

    def start(self, previous: SearchState, line: Line) -> SearchState:
        return self.inner.start(previous, line)

    def update(self, state: SearchState, trial: Point, descent: Scalar | None) -> SearchState:
        searched = _leap(self.inner.update(state, trial, descent), trial)
        return xla.select(state.stage < 0, _land(state, trial), searched)


def _leap(state: SearchState, trial: Point) -> SearchState:
    """When the inner search accepts, try Andrei's accelerated step as one more trial."""
    alpha = trial.alpha * secant_fraction(state.slope, trial.slope)
    leaps = (state.outcome == code(Outcome.ACCEPTED)) & (alpha < jnp.inf) & (alpha != trial.alpha)
    leaping = state._replace(alpha=alpha, outcome=code(Outcome.SEARCHING), stage=_LEAPING)
    return xla.select(leaps, leaping, state)


def _land(state: SearchState, trial: Point) -> SearchState:
    """Accept the accelerated step, or try the earlier one again to get its gradient back."""
    state = state._replace(trials=state.trials + 1, shortcut=jnp.zeros_like(state.shortcut))
    good = (state.stage == _RETURNING) | (trial.value <= state.low.value + state.noise)
    accepted = state._replace(outcome=code(Outcome.ACCEPTED), low=trial)
    return xla.select(good, accepted, state._replace(alpha=state.low.alpha, stage=_RETURNING))


def accelerated(search: LineSearch) -> LineSearch:
    """After `search` accepts α, move to λα, λ = φ′(0) / (φ′(0) − φ′(α)) (Andrei, 2010).

    It keeps α where the new point is not finite, or is worse beyond rounding.
    """
    check("search", search)
    if isinstance(search, Accelerated):
        raise ValueError("search is accelerated already.")
    return Accelerated(search)
