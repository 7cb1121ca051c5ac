"""`cg`."""

from typing import Any

import optax

from jaxcg._base.bounds import Bounds
from jaxcg._base.step import Rule
from jaxcg.methods import Choice, Method, PreconditionerLike
from jaxcg.restart import Restart
from jaxcg.search._machine import LineSearch
from jaxcg.transforms._direction import direction_link
from jaxcg.transforms._line_search import search_link


def cg(
    method: str | Rule | Method = "auto",
    *,
    line_search: LineSearch | None = None,
    restart: Restart | None = None,
    preconditioner: PreconditionerLike | None = None,
    bounds: Bounds | Any = None,
) -> optax.GradientTransformationExtraArgs:
    """Conjugate gradients as an Optax optimizer, in place of `optax.lbfgs()`.

    The arguments are those of `minimize`. `update` takes `value`, `grad` and `value_fn`,
    and passes on to `value_fn` the further keywords that it accepts.

    >>> import jax.numpy as jnp, optax
    >>> loss = lambda x: jnp.sum((x - 3.0) ** 2)
    >>> optimizer, x = cg(), jnp.zeros(2)
    >>> value, grad = loss(x), 2 * (x - 3.0)
    >>> step, _ = optimizer.update(
    ...     grad, optimizer.init(x), x, value=value, grad=grad, value_fn=loss
    ... )
    >>> bool(loss(optax.apply_updates(x, step)) < value)
    True
    """
    choice = Choice(method, line_search, restart, preconditioner)
    return optax.chain(
        direction_link(choice, searched=True, bounds=bounds),
        optax.scale(-1.0),
        search_link(choice, bounds),
    )
