"""`cg`."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import optax

from jaxcg._base.bounds import Bounds
from jaxcg._base.step import Rule
from jaxcg.methods import Choice, Method, PreconditionerLike
from jaxcg.restart import Restart
from jaxcg.search._machine import LineSearch
from jaxcg.transforms._direction import direction_link
from jaxcg.transforms._line_search import search_link

P = ParamSpec("P")
T = TypeVar("T")


# What to write in place of each argument of `optax.lbfgs`.
_OURS_FOR_LBFGS = {
    "learning_rate": "The line search chooses each step. To scale it, write "
    "optax.chain(jaxcg.cg(), optax.scale(rate)).",
    "memory_size": "Write jaxcg.cg(preconditioner=jaxcg.precondition.limited_memory(size)).",
    "linesearch": "Write jaxcg.cg(line_search=...), with one of jaxcg.search.",
    "scale_init_precond": "Leave it out: the preconditioner learns its own scale.",
}


def _advising(function: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(function)
    def call(*given: P.args, **named: P.kwargs) -> T:
        for name, advice in _OURS_FOR_LBFGS.items():
            if name in named:
                raise TypeError(f"jaxcg.cg does not take optax.lbfgs's {name}. {advice}")
        return function(*given, **named)

    return call


@_advising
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
