"""Learning the variables' scales from the pairs that a limited memory holds.

A few pairs cannot undo thousands of unlike scales, but a diagonal D can. The one under
which s and Dy are most alike has Dᵢ = √(Σ sᵢ² / Σ yᵢ²), with the sums over the pairs. On a
separable quadratic that is the inverse Hessian itself.

Changing D clears the memory, and on a problem that is not separable a good fit can be chance. So D
is fitted to half of the pairs, and used only if it also explains the other half.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base.tree import Scalar, Vector

# A new diagonal must shrink the misfit by this factor. Chance alone often gives a factor below 2.
_GAIN = 3
# A variable that moved less than this part of the average keeps its scale.
_STILL = 1e-6


def ones_like(g: Vector) -> Vector:
    return [jnp.ones_like(leaf.real) for leaf in g]


def squares(scales: Vector) -> Vector:
    """The diagonal for variables of these scales."""
    relative = tree.scale(tree.ratio(1, tree.max_norm(scales)), scales)
    return [_bounded(abs(a) ** 2 / tree.epsilon(a.dtype)) for a in relative]


def times(a: Vector, b: Vector) -> Vector:
    return [u * v for u, v in zip(tree.cast_like(a, b), b, strict=True)]


def dot(a: Vector, diagonal: Vector, b: Vector) -> Scalar:
    """a·Db, in an order that gives the compiler no vector Db to keep."""
    return tree.dot(diagonal, [leaf.real for leaf in times(tree.conj(a), b)])


def refitted(diagonal: Vector, rows: Vector) -> tuple[Vector, Scalar]:
    """The diagonal to go on with, and whether it is new.

    `rows` are s₀, Dy₀, s₁, Dy₁, … with the oldest first.
    """
    count = len(rows[0]) // 2

    def squares(pair: Scalar) -> list[Vector]:
        """The squared entries of s and of y, in the metric of D."""
        return [
            [jnp.abs(stack[row]) ** 2 / d for stack, d in zip(rows, diagonal, strict=True)]
            for row in (2 * pair, 2 * pair + 1)
        ]

    s, y = map(_shares, xla.summed(squares, count // 2, count))
    fit = [jnp.sqrt((a + _STILL) / (b + _STILL)) for a, b in zip(s, y, strict=True)]

    def lengths(pair: list[Vector]) -> list[Scalar]:
        s, y = pair
        new_s = [a / c for a, c in zip(s, fit, strict=True)]
        return [tree.total(s), tree.total(y), tree.total(new_s), tree.dot(y, fit)]

    totals = xla.summed(squares, 0, count // 2, lengths)
    ss, yy, new_ss, new_yy = (total / (count // 2) for total in totals)
    # As s·y = 1, these are 1 / cos² of the angle between s and Dy: 1 for a perfect D.
    misfit, left = ss * yy, new_ss * new_yy
    gain = misfit / left
    # A long solve makes many of these tests, and some pass by chance. Each would clear the memory
    # of a problem that is already well scaled. So the first change of the diagonal needs stronger
    # evidence: it must explain more of the misfit than it leaves.
    untouched = tree.max_norm([scales - 1 for scales in diagonal]) == 0
    changes = (gain > jnp.maximum(_GAIN, jnp.where(untouched, left, 0))) & (gain < jnp.inf)
    trust = jnp.minimum(jnp.log(gain) / jnp.log(misfit), 1)
    new = [_bounded(d * c ** trust.astype(c.dtype)) for d, c in zip(diagonal, fit, strict=True)]
    return xla.select(changes, new, diagonal), changes


def _shares(v: Vector) -> Vector:
    """`v` over its mean."""
    return tree.scale(tree.ratio(tree.size(v), tree.total(v)), v)


def _bounded(scales: Array) -> Array:
    """So that products with them stay in range."""
    eps = tree.epsilon(scales.dtype)
    return jnp.clip(scales, eps, 1 / eps)
