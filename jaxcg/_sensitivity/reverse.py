"""The cotangent of a solution, for objectives that have only reverse-mode derivatives.

H is symmetric, so Hv and (∂g/∂θ)ᵀv both come from pulling v back through the gradient.
Where a `custom_vjp` rule has no derivative of its own, as when it calls the host or holds
a `while_loop`, they come from central differences of the gradient.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import jaxprs_in_params

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base.tree import Scalar, Vector
from jaxcg._sensitivity import active_set, linear
from jaxcg._sensitivity.differences import accuracy, along, jaxpr_or_none
from jaxcg._sensitivity.varied import Varied
from jaxcg._tracing.objective import Objective

# From x and v to Hv and (∂g/∂θ)ᵀv.
Pullback = Callable[[Vector, Vector], tuple[Vector, list[Any]]]


def is_needed(objective: Objective, x: Vector) -> bool:
    """Whether forward mode cannot pass through the gradient."""
    if not objective.has_rules:
        return False
    jaxpr = jaxpr_or_none(objective.hessian_times, x, x)
    # JAX leaves a `custom_lin` in place of the tangent of a `custom_vjp`.
    if jaxpr is None or _holds(jaxpr, "custom_lin"):
        return True
    # The tangent of a rule's own loop exists, but cannot be transposed.
    value = jaxpr_or_none(objective.function, objective.stacking.unstack(x), objective.data)
    return _holds(jaxpr, "while") and _holds(value, "custom_vjp_call")


@jax.custom_vjp
def solution(objective: Objective, found: Any, success: Scalar) -> Any:
    """`found`, which is x, the value and aux."""
    return found


def _forward(objective: Any, found: Any, success: Any) -> tuple[Any, Any]:
    varies = jax.tree.map(lambda primal: () if primal.perturbed else None, objective)
    objective, found, success = jax.custom_derivatives.custom_vjp_primal_tree_values(
        (objective, found, success)
    )
    found = solution(objective, found, success)
    return found, (objective, varies, found[0], success)


def _backward(residuals: Any, cotangents: Any) -> tuple[Any, None, None]:
    objective, varies, x, success = residuals
    marks = jax.tree.structure(objective).flatten_up_to(varies)
    varied = Varied(objective, [mark is not None for mark in marks])
    to_x, to_f, to_aux = jax.tree.map(_instantiated, cotangents)

    # As g is zero, the value's cotangent reaches θ alone. That holds at a singular H too.
    _, pull = jax.vjp(varied.value, x, varied.theta)
    through_aux, _ = pull((jnp.zeros_like(to_f), to_aux))
    _, direct = pull((to_f, to_aux))
    b = tree.conj(tree.widen(tree.add_scaled(to_x, 1.0, through_aux)))
    pullback, error = _pullback(objective, varied, x)
    solve = linear.solver(objective, lambda x, v: pullback(x, v)[0], x, error)
    v = linear.trusted(solve, tree.only(active_set.free_of(objective), b), is_tangent=False)
    total = tree.subtract(direct, pullback(x, v)[1])

    asked = [jnp.any(c != 0) for c in (*to_x, to_f, *to_aux) if c.dtype != jax.dtypes.float0]
    failed = [jnp.where(jnp.stack(asked).any(), jnp.nan, jnp.zeros_like(t)) for t in total]
    return varied.filled(xla.select(success, total, failed)), None, None


solution.defvjp(_forward, _backward, symbolic_zeros=True)


def _pullback(objective: Objective, varied: Varied, x: Vector) -> tuple[Pullback, float]:
    """The pullback through the gradient, and its relative error beyond rounding."""

    def exact(x: Vector, v: Vector) -> tuple[Vector, list[Any]]:
        _, pull = jax.vjp(lambda x, theta: varied.evaluate(x, theta)[1], x, varied.theta)
        to_x, to_theta = pull(tree.conj(v))
        return tree.conj(tree.widen(to_x)), to_theta

    def by_differences(x: Vector, v: Vector) -> tuple[Vector, list[Any]]:
        room = jnp.inf
        if (box := active_set.box_of(objective, x)) is not None:
            v = tree.only(active_set.free_of(objective), v)
            room = jnp.minimum(box.room(x, v), box.room(x, tree.scale(-1.0, v)))
        value = lambda x, theta: varied.value(x, theta)[0]
        gradients = lambda x: jax.grad(value, (0, 1))(x, varied.theta)
        to_x, to_theta = along(gradients, x, v, room)
        return tree.conj(tree.widen(to_x)), to_theta

    if jaxpr_or_none(exact, x, tree.widen(x)) is None:
        return by_differences, accuracy(objective.eps)
    return exact, 0


def _instantiated(cotangent: Any) -> Any:
    if not isinstance(cotangent, SymbolicZero):
        return cotangent
    aval: Any = cotangent.aval
    return (np.zeros if aval.dtype == jax.dtypes.float0 else jnp.zeros)(aval.shape, aval.dtype)


def _holds(jaxpr: Any, primitive: str) -> bool:
    return any(
        e.primitive.name == primitive
        or any(_holds(inner, primitive) for inner in jaxprs_in_params(e.params))
        for e in jaxpr.eqns
    )
