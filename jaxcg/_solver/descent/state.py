"""The state of the descent between two evaluations."""

import enum
from typing import NamedTuple

import jax.numpy as jnp

from jaxcg._base import tree
from jaxcg._base.box import clipped
from jaxcg._base.codes import code, first_of
from jaxcg._base.tree import PyTree, Scalar, Vector
from jaxcg._solver.descent import progress
from jaxcg._solver.direction import Direction, DirectionState
from jaxcg._solver.function import Minimand
from jaxcg.search._machine import SearchState, blank


class Phase(enum.IntEnum):
    """What the next evaluation is for, or why there can be none."""

    # The next trial of the line search.
    SEARCH = 0
    # These take the point at `search.alpha` as it is, and restart from there: the first point,
    # one that was interpolated, and the lowest of a failed search.
    START = 1
    CONFIRM = 2
    RECOVER = 3
    # These restart too: from the best point, and from the present one along Newton's step.
    RETURN = 4
    NEWTON = 5
    STUCK = 6
    UNBOUNDED = 7
    NOT_FINITE = 8


# `Best.alpha` of a point that is no longer on the present line.
STORED = -1.0


class Best(NamedTuple):
    """The best point seen.

    While it lies on the present line only its α is kept, so a rejected trial copies
    nothing. `x` is written when the solve leaves it behind.
    """

    f: Scalar
    alpha: Scalar
    x: Vector


class State(NamedTuple):
    """All that the next evaluation needs. The gradient is in `direction`."""

    x: Vector
    f: Scalar
    aux: PyTree
    # ‖g‖∞, over the variables that no bound holds.
    g_norm: Scalar
    # 0 if f and the gradient were evaluated at x. If they were interpolated, a bound on
    # their error, in errors of one interpolation.
    drift: Scalar
    unit: Scalar
    direction: DirectionState
    search: SearchState
    phase: Scalar
    best: Best
    progress: progress.Progress
    # Whether a point on a bound is evaluated just inside the box. See `Box.within`.
    looks_inside: Scalar
    nit: Scalar
    nfev: Scalar
    nhev: Scalar

    def is_in(self, phase: Phase) -> Scalar:
        return self.phase == code(phase)

    @property
    def exact(self) -> Scalar:
        return self.drift == 0

    @property
    def g(self) -> Vector:
        """The gradient in the user's own unit."""
        return tree.scale(self.unit, self.direction.g)

    @property
    def stands_at_best(self) -> Scalar:
        return self.exact & (self.best.alpha == 0)

    def drift_after(self, fraction: Scalar) -> Scalar:
        """Interpolating beyond twice the trial multiplies the error already there."""
        return jnp.abs(1 - fraction) * self.drift + 1

    def restarting(self, *cases: tuple[Scalar, Phase]) -> "State":
        """The state that restarts in the phase of the first case that holds, if any does."""
        phase = first_of(*cases, otherwise=self.phase)
        alpha = jnp.where(phase == code(Phase.RETURN), jnp.maximum(self.best.alpha, 0), 0)
        restarts = first_of(*cases, otherwise=-1) >= 0
        search = self.search._replace(alpha=jnp.where(restarts, alpha, self.search.alpha))
        return self._replace(phase=phase, search=search)


def start(x: Vector, objective: Minimand, direction: Direction, is_careful: bool) -> State:
    dtype, zero = direction.dtype, jnp.zeros((), jnp.int32)
    x = clipped(direction.box, x)
    norm = tree.max_norm(x)
    if direction.box is not None:
        norm = jnp.where(direction.box.is_empty, jnp.inf, norm)
    record = progress.start(
        norm,
        objective.value_dtype,
        x if is_careful and direction.preconditioner.has_matrix else None,
    )
    return State(
        x=x,
        f=record.f_start,
        aux=objective.blank_aux(),
        g_norm=jnp.ones((), dtype),
        drift=jnp.ones((), dtype),
        unit=jnp.ones((), dtype),
        direction=direction.init(x),
        search=blank(dtype),
        phase=jnp.asarray(code(Phase.START)),
        best=Best(record.f_start, jnp.zeros((), dtype), x),
        progress=record,
        looks_inside=zero > 0,
        nit=zero,
        nfev=zero,
        nhev=zero,
    )
