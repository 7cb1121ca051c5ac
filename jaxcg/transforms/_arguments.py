"""The arguments of an Optax `update`, checked and turned into vectors."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxcg import _tree as tree
from jaxcg._tree import PyTree, Scalar, Vector
from jaxcg._tree_checks import like_variables
from jaxcg.direction import Direction
from jaxcg.methods import Choice


def vector(name: str, pytree: PyTree) -> Vector:
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(pytree)]
    for leaf in leaves:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            raise TypeError(
                f"{name} must hold only floats, but has a leaf of dtype {leaf.dtype}. "
                "Convert it, or leave it out with optax.masked."
            )
    return [leaf.astype(leaf.dtype) for leaf in leaves]


def require(who: str, why: str, **arguments: Any) -> None:
    if missing := [name for name, value in arguments.items() if value is None]:
        raise TypeError(
            f"{who} needs {' and '.join(missing)}{why}. Call update(updates, state, params, "
            "value=value, grad=grad, value_fn=value_fn)."
        )


def direction_for(choice: Choice, params: PyTree) -> Direction:
    x, structure = vector("params", params), jax.tree.structure(params)

    def on_vectors(function: Callable[[PyTree], PyTree]) -> Callable[[Vector], Vector]:
        return lambda v: like_variables(
            "preconditioner", function(structure.unflatten(v)), structure, v
        )

    return Direction(choice.resolve(tree.size(x)), x, on_vectors)


def evaluator(
    value_fn: Callable[..., Any], params: PyTree, extra: dict[str, Any]
) -> Callable[[Vector], tuple[Scalar, Vector]]:
    """x ↦ (f, gradient), passing on those of the `extra` keywords that `value_fn` takes."""
    parameters = list(inspect.signature(value_fn).parameters.values())
    if not any(p.kind is p.VAR_KEYWORD for p in parameters):
        extra = {p.name: extra[p.name] for p in parameters[1:] if p.name in extra}
    structure = jax.tree.structure(params)
    return jax.value_and_grad(lambda x: jnp.reshape(value_fn(structure.unflatten(x), **extra), ()))


def unmasked(grad: PyTree, params: PyTree) -> Vector:
    """The leaves of `grad` that `optax.masked` has left in `params`."""

    def is_masked(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    try:
        kept = jax.tree.map(lambda p, g: p if is_masked(p) else g, params, grad, is_leaf=is_masked)
    except ValueError:
        kept = None
    return like_variables(
        "value_fn's gradient, grad,", kept, jax.tree.structure(params), vector("params", params)
    )
