"""The directions that a test probes. Each is conjugate to those before it.

So the falls along them add up to the whole fall that is left, however the variables are mixed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base.box import Box
from jaxcg._base.flat import join, join_mask, join_scales, split
from jaxcg._base.tree import Scalar, Vector
from jaxcg._solver.stopping.position import Position
from jaxcg._solver.stopping.probe import Probe
from jaxcg._solver.stopping.scales import irregular
from jaxcg.precondition._choice import SMALL

# The directions that a large problem gets.
_MOST_DIRECTIONS = 30


class Conjugate(NamedTuple):
    """A probe's move, less its parts along the earlier directions, and the curvature of those."""

    d: Vector
    coupling: Scalar


class Rows(NamedTuple):
    """One direction for each variable of a small problem.

    The measured rows of S are conjugate, and each has a curvature of 1. With c = S y, the direction
    s − Sᵀc is conjugate to them all. That pairs each new, long probe with the older, short rows,
    and so holds in float32.
    """

    # S. A row that has not been measured holds its variable's scale.
    rows: Array
    is_measured: Array
    # The variables that are still to be probed.
    is_waiting: Array
    variable: Scalar

    # A probe is cut short at the first bound, since clipping would change its direction.
    is_clipped = False

    @property
    def may_show_a_plateau(self) -> Scalar:
        return self.variable >= 0

    def opened(
        self, at: Position, box: Box | None, scales: Vector, wanted: Scalar
    ) -> tuple["Rows", Vector]:
        flat = join_scales(scales, at.g)
        rows = jnp.eye(flat.size, dtype=flat.dtype) * flat[None]
        return Rows(rows, flat < 0, flat > 0, self.variable), scales

    def refined(self, scales: Vector, probe: Probe, is_alone: Scalar) -> Vector:
        """A probe that moves one variable shows its scale, which a wall may have hidden so far."""
        moved = split(jnp.where(self._here, join(probe.s), 0), probe.s)
        exact = tree.scale(jnp.where(is_alone & (probe.turn > 0), probe.turn**-0.5, 0), moved)
        return list(map(jnp.maximum, scales, map(abs, exact)))

    def conjugate(self, probe: Probe, s: Vector, is_combined: Scalar) -> Conjugate:
        (c,) = xla.each_times([join(probe.y)], self.rows.T)
        is_false = is_combined & (probe.turn > 0) & (c * c > 2 * probe.turn)
        c = jnp.where(self.is_measured & ~is_false, c, 0)
        coupling = tree.dot([c], [c])
        # Rows that are not quite conjugate count a part twice, and would take out too much.
        part = jnp.where(probe.turn > 0, jnp.clip(tree.ratio(probe.turn, coupling), 1 / 8, 1), 1)
        (along,) = xla.each_times([jnp.where(part < 0.8, part, 1) * c], self.rows)
        return Conjugate(tree.subtract(s, split(along, s)), coupling)

    def slope(self, at: Position, d: Vector) -> Scalar:
        return tree.dot(at.g, d)

    def with_direction(
        self,
        scales: Vector,
        d: Vector,
        y: Vector,
        curvature: Scalar,
        is_done: Scalar,
        takes: Scalar,
    ) -> "Rows":
        here = self._here & takes
        row = join(d) / jnp.sqrt(abs(curvature))
        rows = jnp.where(here[:, None], row[None], self.rows)
        return self._replace(rows=rows, is_measured=self.is_measured | (here & (curvature > 0)))

    def following(
        self, at: Position, box: Box | None, scales: Vector, last: Vector, wanted: Scalar
    ) -> tuple["Rows", Vector, Scalar]:
        """The basis, the first move along its next direction, and whether there is none."""
        rank = self.is_waiting.astype(jnp.int32)
        if box is not None:
            # Those on a bound come last, so that no other direction runs into their bounds.
            rank *= 1 + join_mask(box.inside(at.x), at.g).astype(jnp.int32)
        # JAX 0.10 cannot put an `argmax` into one kernel with the rest.
        places = jnp.arange(rank.size, dtype=jnp.int32)
        new = self._replace(variable=jnp.where(rank == rank.max(), places, places[-1]).min())
        new = new._replace(is_waiting=self.is_waiting & ~new._here)
        return new, new.first_move(at, scales, wanted, at.g), ~self.is_waiting.any()

    def first_move(self, at: Position, scales: Vector, wanted: Scalar, d: Vector) -> Vector:
        """The shortest move that may do, on the side of `d`."""
        length = jnp.sqrt(2 * wanted) * join_scales(scales, at.g)
        return split(jnp.where(self._here, jnp.where(join(d) < 0, -length, length), 0), at.g)

    @property
    def _here(self) -> Array:
        return jnp.arange(self.is_waiting.size, dtype=jnp.int32) == self.variable


class Recurrence(NamedTuple):
    """A few dozen directions for a large problem, from linear CG in the scaled variables.

    The first moves only the variables that have no slope, to see whether they lie on a plateau.
    """

    residual: Vector
    # The directions so far, and the multiple of the last that makes the next conjugate to it.
    count: Scalar  # pyright: ignore[reportIncompatibleMethodOverride]
    beta: Scalar
    # The length of the first residual, in the scaled variables.
    start: Scalar

    rows = None
    is_clipped = True

    @property
    def may_show_a_plateau(self) -> Scalar:
        return self.count == 1

    def opened(
        self, at: Position, box: Box | None, scales: Vector, wanted: Scalar
    ) -> tuple["Recurrence", Vector]:
        if box is not None:
            scales = tree.only(box.free(at.x, at.g), scales)
        # A saddle can hide among variables that have no slope, so they are given a slight one.
        usual = tree.length(_times(scales, at.g)) / tree.size(at.g) ** 0.5
        slight = irregular([tree.ratio(1, a) for a in scales], at.g, 0)
        slight = tree.scale(jnp.where(usual > 0, usual, jnp.sqrt(wanted)), slight)
        residual = [jnp.where(g == 0, a, g) for g, a in zip(at.g, slight, strict=True)]
        start, zero = tree.length(_times(scales, residual)), jnp.zeros_like(self.beta)
        return Recurrence(residual, 0 * self.count, zero, start), scales

    def refined(self, scales: Vector, probe: Probe, is_alone: Scalar) -> Vector:
        return scales

    def conjugate(self, probe: Probe, s: Vector, is_combined: Scalar) -> Conjugate:
        return Conjugate(s, jnp.zeros_like(probe.turn))

    def slope(self, at: Position, d: Vector) -> Scalar:
        """Rounding lets a direction come again, and the residual has lost its slope by then."""
        true, left = tree.dot(at.g, d), tree.dot(self.residual, d)
        return jnp.where(abs(true) < abs(left), true, left)

    def with_direction(
        self,
        scales: Vector,
        d: Vector,
        y: Vector,
        curvature: Scalar,
        is_done: Scalar,
        takes: Scalar,
    ) -> "Recurrence":
        is_step = is_done & (self.count > 1)
        takes &= is_step & (curvature > 0)
        moved = tree.add_scaled(self.residual, -tree.dot(self.residual, d) / curvature, y)
        beta = tree.dot(_times(scales, moved), _times(scales, y)) / curvature
        # The recurrence cannot go on past a direction that is not curved upward.
        count = jnp.where(is_step & ~takes, _MOST_DIRECTIONS, self.count)
        return Recurrence(
            xla.select(takes, moved, self.residual), count, jnp.where(takes, beta, 0), self.start
        )

    def following(
        self, at: Position, box: Box | None, scales: Vector, last: Vector, wanted: Scalar
    ) -> tuple["Recurrence", Vector, Scalar]:
        level = _without_slopes(at, scales)
        count = jnp.where((self.count == 0) & (tree.max_norm(level) == 0), 2, self.count + 1)
        scaled = _times(scales, self.residual)
        d = tree.scale(-1.0, _times(scales, scaled))
        d = xla.select(self.beta == 0, d, tree.add_scaled(d, self.beta, last))
        is_solved = ~(tree.length(scaled) > at.eps * self.start)
        is_over = (count > _MOST_DIRECTIONS) | (is_solved & (count > 1))
        move = self.first_move(at, scales, wanted, xla.select(count == 1, level, d))
        return self._replace(count=count), move, is_over

    def first_move(self, at: Position, scales: Vector, wanted: Scalar, d: Vector) -> Vector:
        length = tree.length([tree.ratio(abs(a), b) for a, b in zip(d, scales, strict=True)])
        return tree.scale(tree.ratio(jnp.sqrt(16 * wanted), length), d)


def _without_slopes(at: Position, scales: Vector) -> Vector:
    return tree.only([g == 0 for g in at.g], irregular(scales, at.g, 0))


def _times(scales: Vector, v: Vector) -> Vector:
    return [a.astype(b.dtype) * b for a, b in zip(scales, v, strict=True)]


def start(g: Vector) -> Rows | Recurrence:
    n, zero, none = tree.size(g), jnp.zeros((), tree.scalar_dtype(g)), jnp.zeros((), jnp.int32)
    if n > SMALL:
        return Recurrence(tree.zeros_like(g), none, zero, zero)
    no = jnp.zeros(n, bool)
    return Rows(jnp.zeros((n, n), zero.dtype), no, no, none)
