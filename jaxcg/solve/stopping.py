"""The stopping test for a given `gtol`, and the hooks that the default test adds to."""

from dataclasses import dataclass

import jax.numpy as jnp

from jaxcg._tree import Scalar, Vector
from jaxcg.search._machine import Point, SearchState, code, first_of
from jaxcg.solve import watch as watching
from jaxcg.solve.objective import Objective
from jaxcg.solve.state import Phase, State
from jaxcg.solve.watch import Watch


@dataclass
class GradientTest:
    """Success is ‖g‖∞ ≤ gtol, and nothing else."""

    objective: Objective
    gtol: Scalar | float
    # Whether it probes, and needs ‖x‖∞ and ‖d‖∞ at every point.
    probes = False

    def is_small(self, g_norm: Scalar) -> Scalar:
        return g_norm <= self.gtol

    def assess(
        self, state: State, before: State, alpha: Scalar, x_norm: Scalar, d_norm: Scalar
    ) -> tuple[Watch, Scalar]:
        """The record and the next phase, after a step of `alpha` from `before`."""
        watch, _ = watching.after_move(
            state.watch, state.f, state.g_norm, jnp.asarray(True), self.objective.value_eps
        )
        return watch, first_of(
            (self.is_small(state.g_norm), Phase.CONVERGED),
            (watching.exhausted(watch, state.g_norm, state.nit, state.x), Phase.STUCK),
            otherwise=code(Phase.SEARCH),
        )

    def shortcut(
        self, watch: Watch, search: SearchState, trial: Point, otherwise: Scalar
    ) -> Scalar:
        """The part of the trial's α to go by interpolation, or 0."""
        return otherwise

    def adjusted(
        self, watch: Watch, search: SearchState, tried: Scalar | float
    ) -> tuple[Watch, SearchState]:
        """The search with its next trial as the test wants it."""
        return watch, search

    def probe_point(self, state: State) -> Vector:
        raise NotImplementedError

    def judge(self, state: State, x: Vector, f: Scalar, g: Vector) -> tuple[Watch, Scalar]:
        """The record and the next phase, after a probe."""
        raise NotImplementedError
