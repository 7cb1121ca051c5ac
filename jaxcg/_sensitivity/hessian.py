"""The Hessian of a function of one vector, by the most exact means that the function allows."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._sensitivity.differences import along, jaxpr_or_none

# The rows that are worked out together. Each needs the memory of a gradient.
_AT_ONCE = 16


def value_slope_and_hessian(
    f: Callable[[Array], Array], x: Array, room: Array | None
) -> tuple[Array, Array, Array]:
    """With bounds, `room` is the distance to the nearer one. Where it is zero, H is not wanted."""
    gradient, rows = jax.grad(f), jnp.arange(x.size)
    axis = lambda i: (rows == i).astype(x.dtype)
    if jaxpr_or_none(gradient, x) is None:
        # A `while_loop` has only forward-mode derivatives.
        row = lambda i: jax.jvp(jax.jacfwd(f), (x,), (axis(i),))[1]
        return f(x), jax.jacfwd(f)(x), lax.map(row, rows)

    def exact() -> Array:
        pull = jax.vjp(gradient, x)[1]
        row = lambda i: pull(axis(i))[0]
        # A rule that calls the host may have no batched form.
        at_once = None if jaxpr_or_none(jax.vmap(row), rows) is None else _AT_ONCE
        return lax.map(row, rows, batch_size=at_once)

    def differenced(i: Array) -> Array:
        reach = jnp.inf if room is None else room[i]
        return along(lambda x: [[gradient(x[0])]], [x], [axis(i)], value, reach)[0][0]

    value, g = jax.value_and_grad(f)(x)
    if jaxpr_or_none(exact) is None:
        return value, g, lax.map(differenced, rows)
    H = exact()
    if room is not None:
        # An infinite slope in a fixed variable spoils the other rows too.
        is_sound = jnp.isfinite(H) | (room == 0)[:, None] | (room == 0)[None]
        H = lax.cond(is_sound.all(), lambda: H, lambda: lax.map(differenced, rows))
    return value, g, H
