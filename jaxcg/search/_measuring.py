"""The first line of a solve, on which no length is known yet, around any search.

Its first trial moves x by a few rounding units. The next ones grow until the slope has changed by a
hundredth. From there the search can tell how far the minimum is.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxcg._base import _xla as xla
from jaxcg._base.codes import code
from jaxcg._base.tree import Scalar, ratio
from jaxcg.search._machine import Line, LineSearch, Outcome, Point, SearchState

# The stage of a search that is still measuring counts down from here to zero.
_TRIALS = np.int32(6)
# The change in the slope that is enough, and the change that the next trial aims for.
_ENOUGH, _AIM = 0.01, 0.04


@dataclass(frozen=True)
class Measuring(LineSearch):
    # It must not use the state's `stage`.
    inner: LineSearch

    def start(self, previous: SearchState, line: Line) -> SearchState:
        state = self.inner.start(previous, line)
        alpha = jnp.where(line.cold, line.shortest, state.alpha)
        return state._replace(alpha=alpha, stage=jnp.where(line.cold, _TRIALS, 0))

    def update(self, state: SearchState, trial: Point, descent: Scalar | None) -> SearchState:
        eps, change = float(jnp.finfo(trial.alpha.dtype).eps), abs(trial.slope - state.slope)
        # Over so short a step the value is mostly noise, and only a real rise counts.
        is_short = (state.stage > 0) & (change < _ENOUGH * -state.slope)
        is_short &= trial.value <= state.noise_limit + state.noise
        factor = jnp.minimum(ratio(_AIM * -state.slope, change, jnp.inf), eps**-0.5)
        longer = state._replace(
            alpha=jnp.minimum(factor * trial.alpha, float(jnp.finfo(trial.alpha.dtype).max)),
            outcome=jnp.full_like(state.outcome, code(Outcome.SEARCHING)),
            shortcut=jnp.zeros_like(state.shortcut),
            stage=state.stage - 1,
        )
        searched = self.inner.update(state._replace(stage=0 * state.stage), trial, descent)
        return xla.select(is_short, longer, searched)
