"""The derivative of a gradient that JAX cannot differentiate, by central differences."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg._base import tree
from jaxcg._base.tree import Scalar, Vector


def along(
    gradients: Callable[[Vector], Any], x: Vector, v: Vector, value: Scalar, room: Any
) -> Any:
    """The derivative along `v` of `gradients`, the first of which is the one by x.

    The point may move `room` times `v` either way. There are two passes. The first finds the
    curvature, which gives a length to variables that are near zero.
    """
    eps, most = tree.epsilon(*(a.dtype for a in x)), tree.max_norm(v)
    v = tree.scale(tree.ratio(1, most), v)
    moved = tree.total([abs(a * b) for a, b in zip(tree.widen(x), v, strict=True)])
    size = tree.ratio(moved, tree.dot(v, v))
    guess = jnp.where(size > eps**0.75 * tree.max_norm(x), size, 1)

    def with_length(length: Scalar, _: None) -> tuple[Scalar, Any]:
        h = jnp.fmin(eps ** (1 / 3) * length, room * most / 2)
        ends = lax.map(lambda t: gradients(tree.add_scaled(x, t, v)), jnp.stack([h, -h]))
        found = jax.tree.map(lambda a: tree.scale(tree.ratio(0.5, h), [a[0] - a[1]])[0], ends)
        bend = abs(tree.dot(v, tree.conj(tree.widen(found[0]))))
        width = jnp.sqrt(jnp.minimum(abs(value), 1).astype(bend.dtype) / bend)
        return jnp.where((width > 0) & (width < jnp.inf), jnp.maximum(size, width), guess), found

    found = lax.scan(with_length, guess, length=2)[1]
    return jax.tree.map(lambda a: tree.scale(most, [a[1]])[0], found)


def jaxpr_or_none(function: Callable[..., Any], *arguments: Any) -> Any:
    """JAX has no way to ask whether a derivative exists, other than to take it."""
    try:
        return jax.make_jaxpr(function)(*arguments).jaxpr
    except Exception:
        return None
