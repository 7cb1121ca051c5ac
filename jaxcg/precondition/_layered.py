"""Limited-memory BFGS on top of another preconditioner.

With S, Y and R as in `_ring.py`, u = R⁻¹ S v and r = γ P (v − Yᵀu),

    H v = r + Sᵀ R⁻ᵀ (u − Y r).

No product with P is kept, so P may change at any step and the pairs stay good.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.tree import PyTree, Scalar, Vector
from jaxcg.precondition import _ring
from jaxcg.precondition._metric import Metric, Preconditioner, Secant, Site, metric_from


class LayeredMemory(NamedTuple):
    # s₀, y₀, s₁, y₁, …
    rows: Vector
    r_inverse: Array
    gamma: Scalar
    slot: Scalar
    held: Array
    base: PyTree


@dataclass(frozen=True)
class Layered(Preconditioner):
    m: int
    # An `Operator`, or a function that the direction code will make one of.
    base: Any
    learns = True

    @property
    def reads_hessian(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return getattr(self.base, "reads_hessian", False)

    def init(self, g: Vector) -> LayeredMemory:
        return LayeredMemory(**_ring.empty(self.m, g), base=self.base.init(g))

    def cleared(self, memory: LayeredMemory, condition: Scalar) -> LayeredMemory:
        base = self.base.cleared(memory.base, condition)
        return _ring.cleared(memory._replace(base=base), condition)

    def followed(self, memory: LayeredMemory, site: Site) -> tuple[LayeredMemory, Scalar | int]:
        base, products = self.base.followed(memory.base, site)
        return memory._replace(base=base), products

    def advance(self, memory: LayeredMemory, secant: Secant) -> tuple[Metric, LayeredMemory]:
        sy = jnp.where(secant.usable, secant.alpha * secant.dy, 1)
        norm = jnp.where(secant.usable, 1 / jnp.sqrt(sy), 0)
        pair = tree.scale(norm * secant.alpha, secant.d), tree.scale(norm, secant.y)
        rows = tree.set_pair(memory.rows, memory.slot, *pair)
        opening = _ring.Opening.of(memory)
        r_inverse = opening.r_inverse

        def plus_rows(v: Vector, of_s: Array, of_y: Array) -> Vector:
            weights = jnp.stack([of_s, of_y], axis=1).ravel()
            return tree.add_scaled(v, 1.0, tree.combine_rows(weights, rows))

        both, none = (secant.g, secant.y), jnp.zeros_like(r_inverse[0])
        us = [tree.times(r_inverse, tree.dot_rows(rows, v)[::2]) for v in both]
        inner = [plus_rows(v, none, -u) for v, u in zip(both, us, strict=True)]
        *images, Py = self.base.times(memory.base, [*inner, secant.y])
        gamma = tree.ratio(sy, tree.dot(secant.y, Py))
        gamma = jnp.where(secant.usable & (gamma > 0) & (gamma < jnp.inf), gamma, memory.gamma)

        def finished(u: Array, image: Vector) -> Vector:
            r = tree.scale(gamma, image)
            return plus_rows(r, tree.times(r_inverse.T, u - tree.dot_rows(rows, r)[1::2]), none)

        memory = opening.filled(
            memory._replace(rows=rows, gamma=gamma), norm * us[1], secant.usable
        )
        return metric_from(secant, *map(finished, us, images)), memory
