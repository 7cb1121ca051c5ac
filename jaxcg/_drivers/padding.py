"""Small problems as one vector of a standard length, so that they share a compiled solver.

The entries past the true variables are zero, have no slope, and never move.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxcg._base import tree
from jaxcg._base.box import Box
from jaxcg._base.stacking import Stacking
from jaxcg._base.tree import Vector
from jaxcg._drivers.problem import TracedProblem
from jaxcg._solver.descent.state import State
from jaxcg._solver.stopping.state import StoppingState
from jaxcg._stored import state as saved
from jaxcg.precondition._choice import SMALL
from jaxcg.precondition._dense import Dense

# A trip passes over a matrix of the padded length, so the smallest problems get a shorter one.
_LENGTHS = (32, SMALL)


@dataclass(frozen=True)
class Padding:
    """From a problem's vectors to the solver's. With no `length` they are the same."""

    stacking: Stacking
    # The shape of the problem's one array.
    shape: tuple[int, ...] = ()
    count: int = 0
    length: int | None = None

    @staticmethod
    def of(problem: TracedProblem, least: int) -> "Padding":
        stacking, count = problem.objective.stacking, tree.size(problem.x)
        metric = problem.method.preconditioner.shell
        is_usual = metric is False or isinstance(metric, Dense)
        if count > SMALL or problem.method.reads_hessian or not is_usual:
            return Padding(stacking)
        array, *others = stacking.stack([np.empty(a.shape, a.dtype) for a in problem.x])
        if others or array.dtype.kind == "c":
            return Padding(stacking)
        length = min(n for n in _LENGTHS if n >= max(count, least))
        return Padding(stacking, array.shape, count, length)

    def padded(self, v: Vector, fill: float = 0) -> Vector:
        """It may have leading axes."""
        if self.length is None:
            return v
        flat, xp = v[0].reshape(*v[0].shape[: v[0].ndim - len(self.shape)], -1), tree.library(*v)
        more = np.full((*flat.shape[:-1], self.length - self.count), fill, flat.dtype)
        return [xp.concatenate([flat, more], axis=-1)]

    def trimmed(self, v: Vector) -> Vector:
        if self.length is None:
            return v
        return [v[0][..., : self.count].reshape(v[0].shape[:-1] + self.shape)]

    def leaves(self, v: Vector) -> Vector:
        return self.stacking.unstack(self.trimmed(v))

    def problem(self, problem: TracedProblem) -> TracedProblem:
        if self.length is None:
            return problem

        def joined(leaves: list[Any], fill: float) -> Vector:
            pairs = zip(leaves, problem.x, strict=True)
            whole = [np.full(x.shape, fill if a is None else a, x.dtype) for a, x in pairs]
            return self.padded(self.stacking.stack(whole), fill)

        box = problem.objective.box
        box = box and Box(joined(box.lower, -np.inf), joined(box.upper, np.inf))
        objective = replace(problem.objective, box=box, stacking=Stacking())
        count = np.int32(self.count)
        return replace(problem, x=joined(problem.x, 0), objective=objective, count=count)

    def states(
        self, state: State, stopping: StoppingState, pads: bool
    ) -> tuple[State, StoppingState]:
        """The states with padding, or without. Each axis of a matrix runs over the variables."""
        if self.length is None:
            return state, stopping

        def resized(a: np.ndarray) -> np.ndarray:
            length: Any = self.length if pads else self.count
            new = np.zeros((length,) * a.ndim, a.dtype)
            part = (slice(self.count),) * a.ndim
            new[part] = a[part]
            return new

        state, stopping = saved.with_vectors(
            self.padded if pads else self.trimmed, (state, stopping)
        )
        metric = jax.tree.map(resized, state.direction.metric)
        if (sweep := stopping.sweep) is not None:
            sweep = sweep._replace(directions=jax.tree.map(resized, sweep.directions))
        direction = state.direction._replace(metric=metric)
        return state._replace(direction=direction), stopping._replace(sweep=sweep)

    def place(self, place: Any) -> Any:
        """Where an entry of the solver's vector lies among the user's variables."""
        if self.length is None or not self.stacking.groups:
            return place
        order = np.concatenate([a.ravel() for a in self.leaves([np.arange(self.length)])])
        return np.int32(next(iter(np.flatnonzero(order == int(place))), -1))
