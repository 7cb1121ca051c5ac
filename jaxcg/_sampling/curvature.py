"""The matrix that a sample hands on: the learnt one, or the sample's measured Hessian.

A convex fit leaves each sample after a few dozen steps, too few to learn a large matrix. Measuring
it takes a product for each variable, but on few rows and many at a time.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base.flat import join, split
from jaxcg._base.tree import Vector
from jaxcg._sampling import growth
from jaxcg._sampling.rows import GROWTH
from jaxcg._tracing.objective import Objective
from jaxcg._tracing.traced import Traced
from jaxcg.precondition._dense import DenseMemory
from jaxcg.precondition._factored import FactoredMemory

# Each product counts as a call here. The Hessian is that of the largest sample that takes at most
# the first number of passes. A smaller one will do if it has so many rows for each variable.
_USUAL_PASSES, _ENOUGH_ROWS = 12, 32
# It is measured after a sample that took more calls than those passes, by this many.
_EASY = 6
# It may take this part of `maxfev`.
_OF_MAXFEV = 0.25
# A solve that has taken more iterations has learnt much of the matrix by itself.
_LONG = 100
# A sample may have too little curvature in some directions. So a part of the mean is added:
# at least the first, and the second if it has only one row for each variable.
_LEAST_RIDGE, _RIDGE = 1e-3, 0.05
# The products that are taken at a time.
_AT_ONCE = 32
_PRODUCTS = ("dot_general", "conv_general_dilated")


def depth_for(size: int, rows: int) -> int:
    """That of the sample whose Hessian may be measured."""
    deepest = growth.deepest(rows, size, rows_each=1)
    for depth in range(1, deepest):
        passes, next_count = size / GROWTH**depth, rows // GROWTH ** (depth + 1)
        if passes <= 1 or (passes <= _USUAL_PASSES and next_count < _ENOUGH_ROWS * size):
            return depth
    return deepest


def is_worth_it(size: int, depth: int, calls: Any, nit: Any, maxfev: Any) -> Any:
    """An easy fit does not need it, and a short one cannot afford it."""
    passes = size / GROWTH**depth
    is_worth = (calls >= int(passes) + _EASY) & (nit < _LONG)
    return is_worth if maxfev is None else is_worth & (int(passes / _OF_MAXFEV) <= maxfev)


def has_matrix(memory: Any) -> bool:
    return type(memory) in (DenseMemory, FactoredMemory)


def for_steeper(memory: Any, times: Any) -> Any:
    """The memory for a function that is so many times as large."""
    times = times.astype(memory[0].dtype)
    if isinstance(memory, FactoredMemory):
        return memory._replace(factor=memory.factor / times**0.5)
    return memory._replace(matrix=memory.matrix / times)


def measured(objective: Objective, x: Vector, unit: Array, memory: Any) -> tuple[Any, Array]:
    """The memory with the inverse Hessian in it if that is positive, and whether it is."""
    is_factored, eye = isinstance(memory, FactoredMemory), jnp.eye(len(memory[0]), dtype=unit.dtype)
    # Along the columns of the learnt factor, float32 can resolve the Hessian of raw data.
    J = memory.factor if is_factored else jnp.linalg.cholesky(memory.matrix)
    J = jnp.where(memory.learnt & jnp.isfinite(J).all(), J, eye)
    times = lambda v: join(objective.hessian_times(x, split(v, tree.widen(x))))
    products = lax.map(times, J.T, batch_size=_AT_ONCE) / unit
    ridge = max(_LEAST_RIDGE, _RIDGE * len(J) / objective.function.selection.count)
    with xla.full_precision():
        inner = products @ J
        lower = jnp.linalg.cholesky(inner + ridge * jnp.diag(inner).mean() * eye)
        new = solve_triangular(lower, J.T, lower=True).T
        new = new if is_factored else new @ new.T
    is_positive = jnp.isfinite(new).all()
    new = type(memory)(new, is_positive, *memory[2:])
    return xla.select(is_positive, new, memory), is_positive


def is_a_network(function: Traced, variables: int, rows: int) -> bool:
    """Whether it multiplies weights with what other weights have made of the rows.

    The Hessian of such a function is seldom positive. It has so many arrays of `variables`.
    """
    jaxpr = function.code.jaxpr
    varying = set(map(id, jaxpr.invars[len(function.places) :][:variables]))
    for equation in jaxpr.eqns:
        varies = [id(operand) in varying for operand in equation.invars]
        outputs: list[Any] = equation.outvars
        if equation.primitive.name in _PRODUCTS and all(varies) and rows in outputs[0].aval.shape:
            return True
        if any(varies):
            varying.update(map(id, outputs))
    return False


def can_be_measured(objective: Objective, x: Vector, data: Any) -> bool:
    """Not every operation has a second derivative, or works on many points at a time."""
    products = lambda data, x, v: jax.vmap(
        jax.linearize(lambda x: objective.call(x, data)[1], x)[1]
    )(v)
    try:
        jax.eval_shape(products, data, x, jax.eval_shape(lambda x: [a[None] for a in x], x))
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True
