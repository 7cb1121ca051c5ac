"""The dense matrix of a small solve that goes on to the last digit."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base.flat import join, join_scales
from jaxcg._base.tree import Scalar, Vector
from jaxcg.precondition._dense import Dense, Reading, Update, diagonal, outer, products
from jaxcg.precondition._metric import Measured, Secant

# Scales above the first count as 1. A small variable is scaled down only as far as its slope,
# times the second, exceeds the usual one.
_ALIKE, _STEEP = 0.15, 0.03


class FactoredMemory(NamedTuple):
    factor: Array
    learnt: Scalar
    # The diagonal factor that stands in until the first step.
    scales: Array


@dataclass(frozen=True)
class Factored(Dense):
    """It keeps a J with H = J Jᵀ, at the cost of one more pass.

    H itself loses its small eigenvalues to rounding once its condition number nears 1 / eps.
    J has the square root of that condition number.
    """

    def init(self, g: Vector) -> FactoredMemory:
        matrix, learnt = super().init(g)
        return FactoredMemory(matrix, learnt, matrix[0] + 1)

    def informed(self, memory: FactoredMemory, measured: Measured) -> FactoredMemory:
        takes = measured.is_new & (join_scales(measured.scales, measured.like) > 0)
        factor = jnp.where(takes[:, None], measured.rows.T, memory.factor)
        return memory._replace(factor=factor, learnt=memory.learnt | measured.is_new)

    def read(self, memory: FactoredMemory, secant: Secant, both: list[Array]) -> Reading:
        J, learnt = memory.factor, memory.learnt
        scales = jnp.where(secant.usable, memory.scales, _first_scales(join(secant.x), both[0]))
        Jg, Jy = xla.select(learnt, xla.each_times(both, J), [scales * v for v in both])
        Hg, Hy = xla.select(learnt, xla.each_times([Jg, Jy], J.T), [scales * Jg, scales * Jy])

        def updated(step: Update) -> FactoredMemory:
            # The new H is (I − u yᵀ) H (I − y uᵀ) + r rᵀ.
            by_d, by_Hy = step.phi**0.5 * step.by_dy, (1 - step.phi**0.5) * step.by_yy
            u, r = by_d * step.d + by_Hy * step.Hy, jnp.sqrt(step.alpha * step.by_dy) * step.d
            # With u = J w, the factor (I − u yᵀ) J sends w to zero, which leaves room there for r.
            by_g, by_y = by_d * step.stretch, step.scale * by_Hy - by_d * step.stretch
            w, Jw = by_g * Jg + by_y * Jy, by_g * Hg + by_y * Hy
            norm, root = tree.ratio(1, jnp.sqrt(tree.dot([w], [w]))), jnp.sqrt(step.scale)
            left = norm * (Jw - tree.dot([Jy], [w]) * u)
            a, b, c = (jnp.where(step.usable, v, 0) for v in (r / root - left, norm * w, Jy))
            old = jnp.where(learnt, J, diagonal(scales, secant))
            return FactoredMemory(root * (old + (outer(a, b) - outer(u, c))), learnt, scales)

        return (Hg, Hy), products(Jg, Jy, Jg, Jy), updated


def _first_scales(x: Array, g: Array) -> Array:
    """1, but less for a variable that is both far smaller and far steeper than the largest.

    They set only the first direction, and no length. Along −g the width of a peak would shrink to
    nothing before its height had moved.
    """
    size = tree.ratio(jnp.abs(x), tree.max_norm([x]))
    usual = tree.ratio(tree.dot([size * size], [jnp.abs(g)]), tree.dot([size], [size]))
    scale = jnp.maximum(size, _STEEP * tree.ratio(usual, jnp.abs(g), 1))
    return jnp.where((x == 0) | (scale > _ALIKE), 1, jnp.maximum(scale, jnp.finfo(x.dtype).eps))
