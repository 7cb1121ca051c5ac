"""The records of one evaluation."""

from typing import Any, NamedTuple

import numpy as np

from jaxcg._base.tree import PyTree, Scalar, Vector
from jaxcg._solver.path import Bend
from jaxcg.precondition._metric import Measured
from jaxcg.search._machine import SearchState

# The value, the gradient and `aux`, as `Objective.evaluate` gives them.
Evaluation = tuple[Scalar, Vector, PyTree]


class Request(NamedTuple):
    """The next trial."""

    x: Vector
    # With bounds, the point that stands in for it, which may lie just inside them.
    inside: Vector | None

    @property
    def point(self) -> Vector:
        """Where to evaluate."""
        return self.inside or self.x


class Trial(NamedTuple):
    """An evaluation, with the gradient in units of `unit`."""

    x: Vector
    f: Scalar
    g: Vector
    unit: Scalar
    aux: PyTree


class Advice(NamedTuple):
    """What the stopping test tells the descent about a trial. By default it has nothing to say."""

    # The test chose the trial, and the descent's search knows nothing of it.
    is_probe: Any = np.False_
    # By how much its value must be lower than the best, to replace it.
    margin: Any = 0.0
    # The value is too good to be true, and counts as not finite.
    disbelieves: Any = np.False_
    # The probes are over, and the descent is to go on: from the best point, or else along `step`.
    restarts: Any = np.False_
    returns: Any = np.False_
    step: Vector | None = None
    measured: Measured | None = None
    # The variables only run outward. The next line is to begin at the bound ahead of them, if any.
    leaps: Any = np.False_


class Seen(NamedTuple):
    """An evaluation, and what the search made of it."""

    trial: Trial
    # The value, or +inf if it or the gradient is not finite.
    f: Scalar
    slope: Scalar
    search: SearchState
    # The part of the trial's α to go if the solve moves: 1 unless it interpolates.
    fraction: Scalar
    is_best: Scalar
    bend: Bend | None


class Event(NamedTuple):
    """Whether the descent has a new point or a new look at one, and the step that led there."""

    moved: Scalar
    alpha: Scalar
    beta: Scalar
    restarted: Scalar

    @staticmethod
    def nothing(unit: Scalar) -> "Event":
        # Made from an array of the solve, so that they lie on its mesh.
        zero, no = 0 * unit, unit < 0
        return Event(no, zero, zero, no)
