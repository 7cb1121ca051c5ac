"""Products with the Hessian of a function of one vector, by the most exact means that it allows."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import tree
from jaxcg._sensitivity.differences import along, jaxpr_or_none

# The rows that are worked out together. Each needs the memory of a gradient.
_AT_ONCE = 16


def slope_and_products(
    f: Callable[[Array], Array], x: Array, rows: Array, room: Array | None
) -> tuple[Array, Array]:
    """With bounds, `room` is the distance to the nearer one. Where it is zero, H is not wanted."""
    gradient = jax.grad(f)
    if jaxpr_or_none(gradient, x) is None:
        # A `while_loop` has only forward-mode derivatives.
        return jax.jacfwd(f)(x), lax.map(lambda v: jax.jvp(jax.jacfwd(f), (x,), (v,))[1], rows)

    def exact() -> Array:
        pull = jax.vjp(gradient, x)[1]
        # A rule that calls the host may have no batched form.
        at_once = None if jaxpr_or_none(jax.vmap(pull), rows) is None else _AT_ONCE
        return lax.map(pull, rows, batch_size=at_once)[0]

    def differenced(v: Array) -> Array:
        reach = jnp.inf if room is None else tree.ratio(room, abs(v), jnp.inf).min()
        free = None if room is None else [room > 0]
        return along(lambda x: [tree.only(free, [gradient(x[0])])], [x], [v], reach)[0][0]

    if jaxpr_or_none(exact) is None:
        return gradient(x), lax.map(differenced, rows)
    found = exact()
    if room is not None:
        # An infinite slope in a fixed variable spoils the other variables too.
        is_sound = jnp.isfinite(found) | ~rows.any(1)[:, None] | (room == 0)[None]
        found = lax.cond(is_sound.all(), lambda: found, lambda: lax.map(differenced, rows))
    return gradient(x), found
