"""The dense self-scaled Broyden matrix."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _xla as xla
from jaxcg._base import checks, tree
from jaxcg._base.flat import join, join_scales, split
from jaxcg._base.tree import Scalar, Vector
from jaxcg.precondition import _broyden
from jaxcg.precondition._metric import Measured, Metric, Preconditioner, Secant

# An update passes over the whole matrix, so one this large is a mistake.
MOST_BYTES = 2 * 2**30


class Update(NamedTuple):
    """A step to learn. H is first multiplied by `scale`, which those below already include."""

    usable: Scalar
    scale: Scalar
    phi: Scalar | float
    alpha: Scalar
    # d over Hp, if it lies along that.
    stretch: Scalar
    # These are zero unless the step is usable. The last two are 1 / d·y and 1 / y·Hy.
    d: Array
    Hy: Array
    yy: Scalar
    by_dy: Scalar
    by_yy: Scalar


# Hg and Hy; g·Hg, g·Hy and y·Hy; and a function that updates the memory in one pass.
Reading = tuple[tuple[Array, Array], tuple[Scalar, Scalar, Scalar], Callable[[Update], Any]]


class DenseMemory(NamedTuple):
    matrix: Array
    learnt: Scalar


@dataclass(frozen=True)
class Dense(Preconditioner):
    # Whether the solve will be too short for curvature to go stale.
    is_brief: bool = False
    # The dimensions that it learns in, if those are fewer than its own.
    dimension: int | None = None
    learns = has_matrix = True

    def init(self, g: Vector) -> Any:
        n, dtype = tree.size(g), tree.scalar_dtype(g)
        checks.affordable(
            f"preconditioner=dense() on {n:,} variables",
            n * n * dtype.itemsize,
            "Use jaxcg.precondition.subspace() or limited_memory() instead.",
            MOST_BYTES,
        )
        return DenseMemory(jnp.zeros((n, n), dtype), jnp.asarray(False))

    def cleared(self, memory: Any, condition: Scalar) -> Any:
        return memory._replace(learnt=memory.learnt & ~condition)

    def informed(self, memory: Any, measured: Measured) -> Any:
        """Adding the scales keeps what was learnt, and wakes any variable that was lost."""
        squares = jnp.where(measured.is_new, join_scales(measured.scales, measured.like) ** 2, 0)
        eye = jnp.eye(squares.size, dtype=bool)
        matrix = memory.matrix + jnp.where(eye, squares[None], 0)
        return DenseMemory(matrix, memory.learnt | measured.is_new)

    def advance(self, memory: Any, secant: Secant) -> tuple[Metric, Any]:
        g, y, d, learnt = join(secant.g), join(secant.y), join(secant.d), memory.learnt
        (Hg, Hy), (gg, gy, yy), updated = self.read(memory, secant, [g, y])
        sy = secant.alpha * secant.dy
        usable = xla.needing(gg, secant.usable & (yy > 0) & (yy < jnp.inf))

        h = tree.ratio(yy, sy)
        # H is never inverted. This is s·H⁻¹s / s·y if s lies along Hp, and else a little less.
        stretch = tree.ratio(secant.pd, gg - 2 * gy + yy)
        b = secant.alpha * (secant.pd / secant.dy) * stretch
        age = None if self.is_brief else secant.age
        size = self.dimension or (g.size if secant.count is None else secant.count)
        tau, phi = _broyden.weights(h, b, size, age)
        # The first pair only sets the scale.
        scale = xla.once(jnp.where(usable, 1 / jnp.where(learnt, tau, h), 1))
        if not isinstance(phi, float):
            phi = xla.once(jnp.where(usable & learnt, phi, 1))
        Hg, Hy, gg, gy, yy = (scale * term for term in (Hg, Hy, gg, gy, yy))

        by_dy, by_yy = (xla.once(jnp.where(usable, 1 / term, 0)) for term in (secant.dy, yy))
        d, Hy_used = (jnp.where(usable, v, 0) for v in (d, Hy))
        memory = updated(
            Update(
                usable,
                scale,
                phi,
                secant.alpha,
                stretch,
                d,
                Hy_used,
                jnp.where(usable, yy, 0),
                by_dy,
                by_yy,
            )
        )

        def apply(a: Scalar, b: Scalar | None) -> Vector:
            return split(a * Hg if b is None else a * Hg + b * Hy, secant.g)

        return Metric(gg, gy, yy, apply, phi), memory._replace(learnt=learnt | usable)

    def read(self, memory: Any, secant: Secant, both: list[Array]) -> Reading:
        """The products with `both`, which is g and y."""
        Hg, Hy = xla.select(memory.learnt, xla.each_times(both, memory.matrix), both)

        def updated(step: Update) -> DenseMemory:
            _, scale, phi, alpha, _, d, Hy, yy, by_dy, by_yy = step
            u = by_dy * ((alpha + phi * yy * by_dy) * d - phi * Hy)
            w = (phi - 1) * by_yy * Hy - phi * by_dy * d
            old = jnp.where(memory.learnt, memory.matrix, diagonal(jnp.ones_like(d), secant))
            return memory._replace(matrix=scale * old + (outer(d, u) + outer(Hy, w)))

        return (Hg, Hy), products(both[0], both[1], Hg, Hy), updated


def products(g: Array, y: Array, Hg: Array, Hy: Array) -> tuple[Scalar, Scalar, Scalar]:
    return tree.dot([g], [Hg]), tree.dot([g], [Hy]), tree.dot([y], [Hy])


def diagonal(entries: Array, secant: Secant) -> Array:
    """No step ever corrects an entry for the padding, so it would grow until it overflowed."""
    (entries,) = tree.unpadded(secant.count, [entries])
    return jnp.eye(entries.size, dtype=entries.dtype) * entries[None]


def outer(a: Array, b: Array) -> Array:
    return a[:, None] * b[None]


def dense() -> Preconditioner:
    """The self-scaled Broyden matrix of all earlier steps. It holds n² numbers."""
    return Dense()
