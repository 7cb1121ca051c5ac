"""Solving with the Hessian along the active set, which is known by its products.

A conjugate basis resolves the most, but costs several products for each unknown. So a large system
goes to MINRES first.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _xla as xla
from jaxcg._base import lanes, tree
from jaxcg._base._xla.internals import evaluated
from jaxcg._base.box import clipped
from jaxcg._base.flat import join, join_mask, split
from jaxcg._base.tree import Scalar, Vector
from jaxcg._sensitivity import active_set, conjugate, minres
from jaxcg._sensitivity.minres import Product
from jaxcg._tracing.objective import Objective

# From b, and whether the answer is a tangent, to the answer and whether it can be trusted.
Solve = Callable[[Vector, bool], tuple[Vector, Scalar]]

# Up to so many unknowns a basis is formed at once. The second is for those with multipliers.
_BASIS_FIRST = 200, 1000
# Up to so many, one is formed where MINRES falls short.
_BASIS_AT_MOST = 2000


def solver(objective: Objective, product: Product, x: Vector, error: float = 0) -> Solve:
    """A function from b to a solution of Hv = b, and whether there is one.

    `product(x, v)` is Hv, with a relative `error` beyond its rounding. The answer is zero outside
    the free unknowns. H may be singular. Negative curvature counts as none: x is then no minimum
    along it.
    """
    n, by_basis = tree.size(x), functools.partial(_by_basis, objective, product, x, error)
    if n <= _BASIS_FIRST[active_set.multipliers_of(objective) is not None]:
        return by_basis()
    iterate = functools.partial(minres.solve, objective, product, x, error)
    if n > _BASIS_AT_MOST:
        return iterate
    bytes_each = conjugate.bytes_for(tree.widen(x))

    def solve(b: Vector, is_tangent: bool) -> tuple[Vector, Scalar]:
        found = v, is_solved = iterate(b, is_tangent)
        # `in_turns` must be handed all that may be batched.
        closed = jax.make_jaxpr(lambda b: by_basis()(b, is_tangent))(b)
        run = lambda problem, b: evaluated(closed.jaxpr, *b, consts=problem)

        def again() -> tuple[Vector, Scalar]:
            *exact, is_exact = lanes.in_turns(run, bytes_each)(list(closed.consts), b)
            return tree.cast_like(exact, v), is_exact

        return xla.rarely(~is_solved & (tree.max_norm(b) > 0), again, found)

    return solve


def trusted(solve: Solve, b: Vector, is_tangent: bool) -> Vector:
    """The solution, or NaN where it cannot be trusted.

    A zero right side always gives zero, so that a problem that the caller masks out of a
    batch does not spoil the gradient of the rest.
    """
    v, solved = solve(b, is_tangent)
    return xla.select(tree.max_norm(b) == 0, b, xla.select(solved, v, tree.scale(jnp.nan, v)))


def _by_basis(objective: Objective, product: Product, x: Vector, error: float) -> Solve:
    like, z, box = tree.widen(x), join(x), active_set.box_of(objective, x)
    free, multipliers = active_set.free_of(objective), active_set.multipliers_of(objective)
    is_free = jnp.ones(z.size, bool) if free is None else join_mask(free, like)

    def products(rows: Array, shift: Array, _: Any = None) -> Array:
        at = clipped(box, split(z + shift, x))
        return lax.map(lambda v: join(product(at, split(v, like))), rows)

    H, J, marks = products(jnp.diag(is_free.astype(z.dtype)), 0 * z), None, None
    if multipliers is not None:
        marks = join_mask(multipliers, like) & is_free
        J, is_free = jnp.where(marks[:, None], H, 0), is_free & ~marks
    problem, g = conjugate.Scaled.of(H, J, is_free, objective.eps), join(objective.evaluate(x)[1])
    basis = conjugate.basis(products, problem, z, g, objective.eps, error)

    def solve(b: Vector, is_tangent: bool) -> tuple[Vector, Scalar]:
        whole = join(b).astype(z.dtype)
        d = whole[:0] if marks is None else jnp.where(marks, whole, 0)
        v, m, is_solved = basis.solve(whole, d, max(objective.eps, error), is_tangent)
        return split(v if marks is None else v + m, like), is_solved

    return solve
