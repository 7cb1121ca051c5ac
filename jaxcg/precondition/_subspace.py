"""The dense self-scaled Broyden matrix, kept on a subspace.

Started from a multiple of the identity, that update touches only the span of past gradients (Gill
and Leonard, "Reduced-Hessian quasi-Newton methods for unconstrained optimization", 2001). So
H = Zᵀ M Z on that span, where the rows of Z are an orthonormal basis, and M is the dense matrix
of a small problem in the coordinates. On coordinates not yet in use, M holds the multiple γ of the
identity that a new direction starts with.

With a base P, the rows are orthonormal under v·Pv, and H = P Zᵀ M Z P.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import checks, tree
from jaxcg._base.tree import PyTree, Scalar, Vector
from jaxcg.precondition._basis import NEW, Basis
from jaxcg.precondition._dense import Dense, DenseMemory
from jaxcg.precondition._metric import Metric, Preconditioner, Secant, Site, checked_base

# From rank 300 to 800, the loss of a network of 6,801 parameters falls by only a third.
MOST_RANK = 300
# A compression keeps the gradient and the direction, and must leave room for one more vector.
LEAST_RANK = 3
# The most that a basis takes, unless its rank is given.
BUDGET_BYTES = 2**30
# The part of the basis that a compression keeps.
_KEPT = 3 / 4
# γ may be this many times the eigenvalues that are dropped. With 1, a network's loss is ten times
# higher. With no limit, γ outgrows them until each step of a chained Rosenbrock needs five calls.
_BOLD = 3


class SubspaceMemory(NamedTuple):
    basis: Basis
    small: DenseMemory
    # The coordinates of the last gradient, and of the direction that left it.
    gradient: Array
    direction: Array
    base: PyTree


@dataclass(frozen=True)
class Subspace(Preconditioner):
    rank: int | None
    # None, an `Operator`, or a function that the direction code will make one of.
    base: Any = None
    learns = has_matrix = compresses = True

    @property
    def reads_hessian(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return getattr(self.base, "reads_hessian", False)

    def init(self, g: Vector) -> SubspaceMemory:
        n, dtype = tree.size(g), tree.scalar_dtype(g)
        usual = max(min(MOST_RANK, BUDGET_BYTES // tree.byte_size(g)), LEAST_RANK)
        # With room for more vectors than there are variables, it never fills.
        size = min(self.rank or usual, n + NEW) + NEW
        checks.affordable(
            f"preconditioner=subspace(rank={size - NEW}) on {n:,} variables",
            size * (tree.byte_size(g) + 2 * size * dtype.itemsize),
            "Use a smaller rank, or preconditioner=False.",
        )
        zeros = jnp.zeros(size, dtype)
        base = () if self.base is None else self.base.init(g)
        return SubspaceMemory(Basis.empty(size, g), Dense().init([zeros]), zeros, zeros, base)

    def cleared(self, memory: SubspaceMemory, condition: Scalar) -> SubspaceMemory:
        if self.base is not None:
            memory = memory._replace(base=self.base.cleared(memory.base, condition))
        return _emptied(memory, condition)

    def followed(self, memory: SubspaceMemory, site: Site) -> tuple[SubspaceMemory, Scalar | int]:
        if self.base is None:
            return memory, 0
        base, products = self.base.followed(memory.base, site)
        return memory._replace(base=base), products

    def advance(self, memory: SubspaceMemory, secant: Secant) -> tuple[Metric, SubspaceMemory]:
        def times(v: Vector) -> Vector:
            return v if self.base is None else self.base.times(memory.base, [v])[0]

        basis, d, is_sound = memory.basis.opened(), memory.direction, jnp.asarray(True)
        if self.base is not None:
            basis, g, is_sound = basis.extended(secant.g, 0, times)
            y, d = basis.coordinates(times(secant.y)), basis.coordinates(secant.d)
        elif secant.may_bend:
            basis, d, _ = basis.extended(secant.d, 1)
            basis, g, _ = basis.extended(secant.g, 0)
            y = basis.coordinates(secant.y)
        else:
            # The step and the last gradient lie in the span, so they need no pass of their own.
            basis, g, _ = basis.extended(secant.g, 0)
            y = g - memory.gradient

        # A step that lies partly outside the span would teach the wrong curvature.
        dy = tree.dot([d], [y])
        usable = secant.usable & (abs(dy - secant.dy) < secant.dy / 2)
        reduced = Secant([g], [g], [y], [d], secant.alpha, secant.pd, dy, usable, secant.age)
        dense = Dense(dimension=min(tree.size(secant.g), g.size - NEW))
        metric, small = dense.advance(memory.small, reduced)

        def apply(a: Scalar, b: Scalar | None) -> Vector:
            return times(basis.combined(metric.apply(a, b)[0]))

        def noted(memory: SubspaceMemory, a: Scalar, b: Scalar | None, beta: Scalar) -> Any:
            return memory._replace(direction=metric.apply(a, b)[0] + beta * d)

        memory = memory._replace(basis=basis, small=small, gradient=g)
        if self.base is not None:
            memory = _emptied(memory, ~is_sound)
        return metric._replace(apply=apply, noted=noted), memory

    def reviewed(self, memory: SubspaceMemory, advanced: Scalar) -> SubspaceMemory:
        return memory._replace(basis=memory.basis.stored())

    def is_full(self, memory: SubspaceMemory) -> Scalar:
        return memory.basis.count >= memory.gradient.size - NEW

    def compressed(self, memory: SubspaceMemory) -> SubspaceMemory:
        """Keep the eigenvectors of M that differ most from γ, and the gradient and direction."""
        M, size = memory.small.matrix, memory.gradient.size
        rank, eye = size - NEW, jnp.eye(size, dtype=M.dtype)
        M = jnp.where(memory.small.learnt, M, eye)
        values, vectors = jnp.linalg.eigh(M[:rank, :rank])
        # Rounding can make the smallest ones negative.
        values, gamma = jnp.maximum(values, tree.epsilon(M.dtype) * values[-1]), M[-1, -1]
        order = jnp.argsort(-abs(jnp.log(values / gamma)))
        values, vectors = values[order], vectors[:, order]

        kept = max(int(_KEPT * rank), 2)
        gamma = jnp.minimum(gamma, _BOLD * jnp.exp(jnp.mean(jnp.log(values[kept - 2 :]))))
        both = jnp.stack([memory.gradient, memory.direction], axis=1)
        rest, _ = jnp.linalg.qr(tree.times(vectors[:, kept - 2 :].T, both[:rank]))
        chosen = eye[:rank, :kept].at[kept - 2 :, kept - 2 :].set(rest)
        rotation = jnp.pad(tree.times(vectors, chosen).T, ((0, 0), (0, NEW)))
        matrix = (gamma * eye).at[:kept, :kept].set(tree.times(chosen.T * values[None], chosen))
        g, d = jnp.pad(tree.times(rotation, both), ((0, size - kept), (0, 0))).T
        small = memory.small._replace(matrix=matrix)
        return SubspaceMemory(memory.basis.rotated(rotation), small, g, d, memory.base)


def _emptied(memory: SubspaceMemory, condition: Scalar) -> SubspaceMemory:
    basis = memory.basis._replace(count=jnp.where(condition, 0, memory.basis.count))
    g, d = (jnp.where(condition, 0, v) for v in (memory.gradient, memory.direction))
    return SubspaceMemory(basis, Dense().cleared(memory.small, condition), g, d, memory.base)


def subspace(rank: int | None = None, *, base: Any = None) -> Preconditioner:
    """The matrix of `dense()`, kept on a subspace that past gradients span.

    It holds `rank + 4` vectors. When they are all in use, it drops the quarter of the subspace
    in which it has learnt least.

    Args:
        rank: the most dimensions. By default 300, or as many as fit in 1 GiB.
        base: a preconditioner to learn on top of: a function `v ↦ Pv`, `varying(...)` or
            `hessian(...)`. Whenever the base changes much, the subspace starts anew.

    >>> preconditioner = subspace(100)
    """
    checks.optional(checks.count(LEAST_RANK))("rank", rank)
    return Subspace(None if rank is None else int(rank), checked_base(base))
