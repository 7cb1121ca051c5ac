"""The derivative of a gradient that JAX cannot differentiate, by central differences."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base.tree import Scalar, Vector

# The first step, in rounding units of x, and the most steps that are tried.
_FIRST, _MOST_TRIES = 16, 24
# Two differences that are within this part of each other are more than noise.
_ALIKE = 0.03


class _Try(NamedTuple):
    step: Scalar
    found: Any
    # By what part `found` differs from what the step before it gave.
    mismatch: Scalar
    tries_left: Scalar


def accuracy(eps: float) -> float:
    """The relative error of a central difference at its best step."""
    return eps ** (2 / 3)


def along(gradients: Callable[[Vector], Any], x: Vector, v: Vector, room: Any) -> Any:
    """The derivative along `v` of `gradients`, the first of which is the one by x.

    The point may move `room` times `v` either way. The step starts at the rounding of x. It grows
    until two differences agree, or until they begin to part again.
    """
    eps, most = tree.epsilon(*(a.dtype for a in x)), tree.max_norm(v)
    v, longest = tree.scale(tree.ratio(1, most), v), (room * most / 2).astype(most.dtype)
    moved = tree.total([abs(a * b) for a, b in zip(tree.widen(x), v, strict=True)])
    first = _FIRST * eps * jnp.where(moved > 0, tree.ratio(moved, tree.dot(v, v)), eps)
    norm = lambda v: tree.max_norm(v).astype(most.dtype) if v else 0 * most

    def longer(last: _Try) -> _Try:
        h = jnp.fmin(last.step, longest)
        ends = lax.map(lambda t: gradients(tree.add_scaled(x, t, v)), jnp.stack([h, -h]))
        found = jax.tree.map(lambda a: tree.scale(tree.ratio(0.5, h), [a[0] - a[1]])[0], ends)
        mismatch = tree.ratio(norm(tree.subtract(found[0], last.found[0])), norm(found[0]), 1)
        # Each gradient must also have changed by far more than its own rounding.
        shows = [norm(a) * h >= eps ** (1 / 3) * norm(b) for a, b in zip(found, ends, strict=True)]
        is_good = (mismatch <= accuracy(eps)) & jnp.stack(shows).all()
        left = jnp.where(is_good | (h >= longest) | (most == 0), 0, last.tries_left - 1)
        is_worse = (last.mismatch < _ALIKE) & ~(mismatch <= jnp.fmax(last.mismatch, accuracy(eps)))
        new = _Try(h * eps ** (-1 / 6), found, mismatch, left)
        return xla.select(is_worse, last._replace(tries_left=0 * left), new)

    zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(gradients, x))
    start = _Try(first, zeros, jnp.ones_like(most), jnp.int32(_MOST_TRIES))
    found = lax.while_loop(lambda last: last.tries_left > 0, longer, start).found
    return jax.tree.map(lambda a: tree.scale(most, [a])[0], found)


def jaxpr_or_none(function: Callable[..., Any], *arguments: Any) -> Any:
    """JAX has no way to ask whether a derivative exists, other than to take it."""
    try:
        return jax.make_jaxpr(function)(*arguments).jaxpr
    except Exception:
        return None
