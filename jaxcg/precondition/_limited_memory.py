"""Limited-memory BFGS in compact form.

With S, Y and R as in `_ring.py`,

    P v = γ D v + Sᵀ R⁻ᵀ (u + γ Y D Yᵀ u − γ Y D v) − γ D Yᵀ u,   u = R⁻¹ S v.

D is a diagonal that seldom changes, so the rows hold Dy in place of y.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _xla as xla
from jaxcg._base import checks, tree
from jaxcg._base.tree import Scalar, Vector
from jaxcg.precondition import _diagonal, _ring
from jaxcg.precondition._layered import Layered
from jaxcg.precondition._metric import Measured, Metric, Preconditioner, Secant, checked_base, mix

# The fewest pairs from which a diagonal is learnt. It is fitted to half of them, and one pair would
# be too few.
_FEWEST_TO_RESCALE = 4


class LimitedMemoryState(NamedTuple):
    # s₀, Dy₀, s₁, Dy₁, …
    rows: Vector
    # The rows' products with the last gradient: those with y follow by subtraction.
    products: Array
    r_inverse: Array
    yy: Array
    gamma: Scalar
    slot: Scalar
    held: Array
    diagonal: Vector


@dataclass(frozen=True)
class LimitedMemory(Preconditioner):
    m: int
    rescale: bool
    learns = True

    def init(self, g: Vector) -> LimitedMemoryState:
        ring, products = _ring.empty(self.m, g), jnp.zeros(2 * self.m, tree.scalar_dtype(g))
        return LimitedMemoryState(
            **ring, products=products, yy=ring["r_inverse"], diagonal=_diagonal.ones_like(g)
        )

    def cleared(self, memory: LimitedMemoryState, condition: Scalar) -> LimitedMemoryState:
        return _ring.cleared(memory, condition)

    def informed(self, memory: LimitedMemoryState, measured: Measured) -> LimitedMemoryState:
        if not self.rescale:
            return memory
        new, old = lambda: _diagonal.squares(measured.scales), lambda: memory.diagonal
        diagonal = xla.either(measured.is_new, new, old, like=memory.diagonal)
        return _ring.cleared(memory._replace(diagonal=diagonal), measured.is_new)

    def advance(
        self, memory: LimitedMemoryState, secant: Secant
    ) -> tuple[Metric, LimitedMemoryState]:
        g, y, D = secant.g, secant.y, memory.diagonal
        gg, gy, yy = _diagonal.dot(g, D, g), _diagonal.dot(g, D, y), _diagonal.dot(y, D, y)
        usable = secant.usable & (yy > 0) & (yy < jnp.inf)
        sy = jnp.where(usable, secant.alpha * secant.dy, 1)
        norm = jnp.where(usable, tree.ratio(1, jnp.sqrt(sy)), 0)
        gamma = jnp.where(usable, tree.ratio(sy, yy), memory.gamma)

        # Writing before reading lets the compiler update the rows in place.
        pair = tree.scale(norm * secant.alpha, secant.d), _diagonal.times(D, tree.scale(norm, y))
        rows = tree.set_pair(memory.rows, memory.slot, *pair)
        products = tree.dot_rows(rows, g)
        newest, older, r_inverse = opening = _ring.Opening.of(memory)

        Sg, Yg = jnp.where(older[None], products.reshape(-1, 2).T, 0)
        with_y = products - memory.products if secant.free is None else tree.dot_rows(rows, y)
        Sy, Yy = jnp.where(older[None], with_y.reshape(-1, 2).T, 0)
        ug, uy = tree.times(r_inverse, Sg), tree.times(r_inverse, Sy)
        wg = ug + gamma * (tree.times(memory.yy, ug) - Yg)
        wy = uy + gamma * (tree.times(memory.yy, uy) - Yy)

        def apply(a: Scalar, b: Scalar | None) -> Vector:
            u, w = (a * ug, a * wg) if b is None else (a * ug + b * uy, a * wg + b * wy)
            weights = jnp.stack([tree.times(r_inverse.T, w), -gamma * u], axis=1).ravel()
            scaled = _diagonal.times(D, mix(gamma * a, g, None if b is None else gamma * b, y))
            return tree.add_scaled(scaled, 1.0, tree.combine_rows(weights, rows))

        metric = Metric(
            gamma * gg + jnp.sum(ug * (wg - gamma * Yg)),
            gamma * gy + jnp.sum(ug * wy - gamma * uy * Yg),
            gamma * yy + jnp.sum(uy * (wy - gamma * Yy)),
            apply,
        )
        new_yy = jnp.where(usable, jnp.where(newest, yy / sy, norm * Yy), 0)
        gram = jnp.where(newest[:, None], new_yy[None], memory.yy)
        gram = jnp.where(newest[None], new_yy[:, None], gram)
        memory = memory._replace(rows=rows, products=products, yy=gram, gamma=gamma)
        return metric, opening.filled(memory, norm * uy, usable)

    def reviewed(self, memory: LimitedMemoryState, advanced: Scalar) -> LimitedMemoryState:
        """Each time the ring has filled anew, see whether another diagonal fits it better."""
        if not self.rescale:
            return memory
        diagonal, changed = xla.branch(
            advanced & (memory.slot == 0) & jnp.all(memory.held),
            lambda: _diagonal.refitted(memory.diagonal, memory.rows),
            lambda: (memory.diagonal, memory.slot < 0),
            memory.rows,
        )
        return memory._replace(diagonal=diagonal, held=memory.held & ~changed)


def limited_memory(m: int = 10, *, rescale: bool = True, base: Any = None) -> Preconditioner:
    """The BFGS matrix of the last `m` steps. It holds `2 m + 1` vectors.

    The newest of them only sets the scale: it enters the direction through β.

    With `rescale` and `m` of 4 or more, it also learns a scale for each variable where
    the steps show these to be far apart. Without, it is the usual L-BFGS matrix.

    A `base` takes the place of those scales: a function `v ↦ Pv`, `varying(...)` or
    `hessian(...)`. The memory then learns what that leaves out.
    """
    checks.count(1)("m", m)
    checks.flag("rescale", rescale)
    if checked_base(base) is not None:
        return Layered(int(m), base)
    return LimitedMemory(int(m), bool(rescale) and m >= _FEWEST_TO_RESCALE)
