"""Searches that only shrink the step."""

from dataclasses import dataclass

import jax.numpy as jnp

from jaxcg._base import _xla as xla
from jaxcg._base import checks
from jaxcg._base.tree import Scalar, ratio
from jaxcg.search import _first_trial
from jaxcg.search._first_trial import FirstTrial, predicted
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
# A fixed factor cannot cross many orders of magnitude within the limit on trials, so
# after this many the factor is squared with each further trial that is too long.
_STEADY_TRIALS = 30
# Armijo points that Grippo and Lucidi's second test may refuse before we give it up.
_REFUSALS = 8


def _shrunk(state: SearchState, factor: float, too_long: Scalar) -> SearchState:
    hurry = too_long & (state.trials > _STEADY_TRIALS)
    most = float(jnp.finfo(state.alpha.dtype).eps) ** -0.5
    return state._replace(
        alpha=state.alpha * jnp.where(hurry, factor / state.reach, factor),
        reach=jnp.where(hurry, jnp.minimum(state.reach**2, most), state.reach),
    )


@dataclass(frozen=True)
class Armijo(LineSearch):
    c1: float
    shrink: float
    first_trial: FirstTrial

    def start(self, previous: SearchState, line: Line) -> SearchState:
        return begin(previous, line, self.first_trial.formula(previous, line))

    def update(self, state: SearchState, trial: Point, descent: Scalar | None) -> SearchState:
        state = observe(state, trial)
        accept = decreases(state, trial, self.c1)
        state = _shrunk(state, self.shrink, ~accept)
        return conclude(state, trial, accept, state.alpha == 0)


@dataclass(frozen=True)
class GrippoLucidi(LineSearch):
    delta: float
    c1: float
    c2: float
    shrink: float
    reads_descent = True

    def start(self, previous: SearchState, line: Line) -> SearchState:
        rho2 = jnp.minimum(self.delta, self.c1)
        return begin(previous, line, ratio(-line.slope, rho2 * line.dd))

    def admits(self, descent: Scalar) -> Scalar:
        return (descent >= self.c1) & (descent <= self.c2)

    def update(self, state: SearchState, trial: Point, descent: Scalar | None) -> SearchState:
        assert descent is not None
        state = observe(state, trial)
        armijo = decreases(state, trial, self.delta)
        accept = armijo & self.admits(descent)
        # `low` is the best Armijo point, and `stage` counts those refused.
        better = armijo & ((state.stage == 0) | (trial.value < state.low.value - state.noise))
        state = _shrunk(state, self.shrink, ~armijo)._replace(
            low=xla.select(better, trial, state.low),
            stage=state.stage + armijo.astype(state.stage.dtype),
        )
        return conclude(state, trial, accept, (state.stage >= _REFUSALS) | (state.alpha == 0))


def armijo(
    c1: float = 1e-4, *, shrink: float = 0.5, first_trial: FirstTrial = _PREDICTED
) -> LineSearch:
    """Multiply α by `shrink` until φ(α) ≤ φ(0) + c1 α φ′(0) (Armijo, 1966)."""
    checks.fraction("c1", c1)
    checks.fraction("shrink", shrink)
    _first_trial.check("first_trial", first_trial)
    if first_trial.probe:
        raise ValueError("first_trial cannot be a probe: armijo() fits no model that could use it.")
    return Armijo(c1, shrink, first_trial)


def grippo_lucidi(
    delta: float = 0.1, c1: float = 0.8, c2: float = 1.25, *, shrink: float = 0.5
) -> LineSearch:
    """Backtrack until the next direction descends enough (Grippo and Lucidi, 1997).

    This is the form of Ivan and Lajan. From α = |g·d| / (min(delta, c1) ‖d‖²) it
    multiplies by `shrink` until Armijo's condition holds with `delta`, and the next
    direction has −c2 ‖g‖² ≤ g·d ≤ −c1 ‖g‖². If no step meets the second test, the
    solver takes the best Armijo point and restarts.

    The paper gives no constants. With c1 and c2 as wide as 0.5 and 2, `mdy` is never
    restarted, and jams even on a well-conditioned quadratic.
    """
    checks.fraction("delta", delta)
    checks.fraction("c1", c1)
    checks.number("a number above 1", lambda v: v > 1)("c2", c2)
    checks.fraction("shrink", shrink)
    return GrippoLucidi(delta, c1, c2, shrink)
