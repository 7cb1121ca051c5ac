"""The tangent of a solution. JAX derives reverse mode and higher orders from it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base.tree import Scalar, Vector
from jaxcg._sensitivity import linear
from jaxcg._sensitivity.varied import Varied
from jaxcg._tracing.objective import Objective


@jax.custom_jvp
def solution(objective: Objective, found: Any, success: Scalar) -> Any:
    """`found`, which is x, the value and aux."""
    return found


@functools.partial(solution.defjvp, symbolic_zeros=True)
def _tangents(primals: Any, tangents: Any) -> tuple[Any, Any]:
    objective, _, success = primals
    # Calling `solution` again gives this rule its own derivative.
    x, _, _ = found = solution(*primals)
    given = jax.tree.leaves(tangents[0])
    varied = Varied(objective, [not isinstance(t, SymbolicZero) for t in given])
    theta, d_theta = varied.theta, [given[i] for i in varied.indices]

    # A failed problem is cut off from θ, so that in reverse its NaN cannot reach what
    # it shares with others. It gets its NaN from `spoilt`, and only if it is asked for.
    passed = xla.select(success, d_theta, tree.zeros_like(d_theta))
    # As g is zero, the value changes only through θ. That holds at a singular H too.
    _, (df, dg, _) = jax.jvp(lambda theta: varied.evaluate(x, theta), (theta,), (passed,))
    dx = _solved(objective, x, dg, success)
    _, d_aux = jax.jvp(lambda *a: varied.evaluate(*a)[2], (x, theta), (dx, passed))

    moves = sum((_mixed(t) for t in d_theta), jnp.float32(0))

    def spoilt(t: Array) -> Array:
        if t.dtype == jax.dtypes.float0:
            return t
        marks = jnp.where(success, 0, moves).astype(t.dtype) * jnp.ones_like(t)
        (nan,) = _symmetric(lambda v: v, lambda b, _: (b, success), [marks])
        return jnp.where(success, t, nan)

    return found, jax.tree.map(spoilt, (dx, df, d_aux))


def _solved(objective: Objective, x: Vector, dg: Vector, success: Scalar) -> Vector:
    """−H⁻¹ dg."""
    constants, at = lax.stop_gradient((objective, x))
    solve = linear.solver(constants, constants.hessian_times, at)

    # `custom_linear_solve` fails on symbolic zeros: in a leaf of the right side that θ
    # does not reach, and in the derivative of a constant H. These zeros are real.
    # With its result conjugated, H is symmetric as JAX means it for complex x too.
    def times(v: Vector) -> Vector:
        zeros = [0 * a * b for a, b in zip(tree.widen(x), v, strict=True)]
        return tree.conj(tree.subtract(objective.hessian_times(x, v), zeros))

    zero = jnp.stack([jnp.sum(0 * leaf.real).astype(jnp.float32) for leaf in dg]).sum()
    b = tree.conj([zero.astype(leaf.dtype) - leaf for leaf in dg])
    dx = _symmetric(times, lambda b, is_tangent: solve(tree.conj(b), is_tangent), b)
    return tree.cast_like(xla.select(success, dx, tree.zeros_like(dx)), x)


def _symmetric(times: Callable[[Vector], Vector], solve: linear.Solve, b: Vector) -> Vector:
    tangent = lambda _, b: linear.trusted(solve, b, is_tangent=True)
    cotangent = lambda _, b: linear.trusted(solve, b, is_tangent=False)
    return lax.custom_linear_solve(times, b, tangent, cotangent, symmetric=True)


def _mixed(tangent: Array) -> Scalar:
    """A sum over `tangent` whose uneven weights keep its entries from cancelling."""
    weights = jnp.zeros_like(tangent, jnp.float32) + 2
    for axis in range(tangent.ndim):
        weights *= 1.5 + jnp.sin(lax.broadcasted_iota(jnp.float32, tangent.shape, axis) + axis)
    real = (tangent * (1 + 0.6j if jnp.iscomplexobj(tangent) else 1)).real
    return jnp.sum(weights * real.astype(jnp.float32))
