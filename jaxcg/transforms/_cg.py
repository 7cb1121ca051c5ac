"""`cg`."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import optax

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base.bounds import Bounds
from jaxcg._base.step import Rule
from jaxcg._base.tree import PyTree, Scalar, Vector
from jaxcg.methods import Choice, Method, PreconditionerLike
from jaxcg.restart import Restart
from jaxcg.search._machine import LineSearch
from jaxcg.transforms._arguments import Variables, require
from jaxcg.transforms._direction import direction_link
from jaxcg.transforms._last_step import Proposal
from jaxcg.transforms._line_search import LineSearchState, search_link

P = ParamSpec("P")
T = TypeVar("T")

_NEEDED = "value", "grad", "value_fn"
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
    turn: Any = direction_link(choice, searched=True, bounds=bounds)
    search: Any = search_link(choice, bounds)

    def update(updates: PyTree, state: Any, params: PyTree = None, **extra: Any) -> Any:
        """That of the chain, but it copes with a later link that alters the step."""
        turned, between, searched = state
        if turned.direction is None:
            return updates, state
        require("cg", "", params=params, **{name: extra.get(name) for name in _NEEDED})
        variables = Variables(params, bounds)
        is_natural = variables.direction(choice).preconditioner.natural

        def rate(turned: Any, searched: Any) -> Scalar:
            """The step over the state's direction. With no step, that holds only the nudges."""
            alpha = searched.learning_rate * (1 if is_natural else turned.unit)
            return jnp.where(alpha > 0, alpha, 1)

        with jax.debug_nans(False):
            last = Proposal.of(variables, turned, rate(turned, searched))
            turned = last.without_nudges(turned, variables.x)
        g = variables.vector("updates", updates)
        g, extra = _refreshed(variables, searched, last.is_altered, g, extra)
        minus_d, turned = turn.update(variables.tree(last.free(g)), turned, params, **extra)
        d = last.free(tree.scale(-1.0, variables.vector("updates", minus_d)))
        step, searched = search.update(variables.tree(d), searched, params, **extra)

        with jax.debug_nans(False):
            nudges, d = last.nudges(variables, g), last.free(turned.direction.d)
            d = xla.select(searched.learning_rate > 0, d, tree.zeros_like(d))
            d = tree.add_scaled(d, 1 / rate(turned, searched), nudges)
            step = variables.tree(tree.add_scaled(variables.vector("updates", step), 1.0, nudges))
        return step, (turned._replace(direction=turned.direction._replace(d=d)), between, searched)

    init = optax.chain(turn, optax.scale(-1.0), search).init
    return optax.GradientTransformationExtraArgs(init, update)


def _refreshed(
    variables: Variables, kept: LineSearchState, is_altered: Scalar, g: Vector, extra: Any
) -> tuple[Vector, dict[str, Any]]:
    """The updates and keywords, evaluated anew if they were `kept` from a point not reached."""
    value, grad, value_fn = (extra[name] for name in _NEEDED)
    value = jnp.reshape(value, ()).astype(jnp.result_type(value, 0.0))
    others = {name: a for name, a in extra.items() if name not in _NEEDED}

    def evaluated() -> tuple[Scalar, Vector, Vector]:
        f, new = variables.evaluator(value_fn, others)(variables.x)
        old, ours = (tree.cast_like(tree.conj(a), g) for a in (variables.gradient(kept.grad), new))
        # What an earlier link has changed stays as it is.
        updates = [jnp.where(a == b, c, a) for a, b, c in zip(g, old, ours, strict=True)]
        return f.astype(value.dtype), new, updates

    is_stale = is_altered & (value.astype(kept.value.dtype) == kept.value)
    value, grad, g = xla.rarely(is_stale, evaluated, (value, variables.gradient(grad), g))
    return g, extra | {"value": value, "grad": variables.tree(grad)}
