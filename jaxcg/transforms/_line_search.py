"""`scale_by_line_search`, and reading the value and gradient that it keeps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base._xla import full_precision
from jaxcg._base.codes import code
from jaxcg._base.step import Rule
from jaxcg._base.tree import PyTree, Scalar, Vector
from jaxcg._solver.direction import Direction
from jaxcg.methods import Choice, Method
from jaxcg.search import approximate_wolfe
from jaxcg.search._machine import LineSearch, Outcome, blank, check
from jaxcg.transforms._arguments import Variables, require
from jaxcg.transforms._searching import searched


class LineSearchInfo(NamedTuple):
    """What `optax.lbfgs` tells of its search. The errors are 0 if it accepted, and else inf."""

    num_linesearch_steps: Scalar
    decrease_error: Scalar
    curvature_error: Scalar


class LineSearchState(NamedTuple):
    """The state of `scale_by_line_search`.

    Attributes:
        value, grad: those at the new point. `value` is +inf before the first update.
        learning_rate: the step length α.
        outcome: a `jaxcg.search.Outcome`. A zero update alone looks like convergence.
        num_linesearch_steps: the calls that the last search made.
    """

    value: Scalar
    grad: PyTree
    learning_rate: Scalar
    outcome: Scalar
    num_linesearch_steps: Scalar
    # The first value, the units of gradient and direction, and the last search. They
    # are plain lists, so that `optax.tree.get` finds no second field of any name.
    scales: list[Scalar]
    previous: list[Scalar]

    @property
    def info(self) -> LineSearchInfo:
        error = jnp.where(self.outcome == code(Outcome.ACCEPTED), 0, jnp.inf)
        return LineSearchInfo(self.num_linesearch_steps, error, error)


def scale_by_line_search(
    search: LineSearch | None = None, *, method: str | Rule | Method | None = None
) -> optax.GradientTransformationExtraArgs:
    """Scale a downhill direction by a step length from a line search.

    `update` takes `value`, `grad` and `value_fn`, as Optax's own searches do. If the
    search fails it steps to the best point that it saw, which may be no step at all.

    Args:
        search: one of `jaxcg.search`. By default that of `method`, or else
            `approximate_wolfe()`.
        method: the method of the `scale_by_cg` before it, if any. `grippo_lucidi` needs
            it, and with a learnt preconditioner it makes α = 1 the first trial.

    >>> import optax
    >>> descent = optax.chain(optax.scale(-1.0), scale_by_line_search())
    """
    if search is not None:
        check("search", search)
    if method is not None:
        return search_link(Choice(method, search))
    return search_link(approximate_wolfe() if search is None else search)


def search_link(
    choice: Choice | LineSearch, bounds: Any = None
) -> optax.GradientTransformationExtraArgs:
    """`scale_by_line_search` for the search of a method, or for a search alone."""

    def parts(variables: Variables) -> tuple[LineSearch, Direction | None]:
        search, direction = choice, None
        if isinstance(search, Choice):
            direction = variables.direction(search)
            search = search.resolve(direction.size).line_search
        if search.reads_descent and (direction is None or not direction.is_memoryless):
            raise ValueError(
                "This search asks the method for the next direction, but one link of a "
                "chain cannot see another's state. Pass a method without a preconditioner, "
                "older pairs or a Hessian, or use jaxcg.minimize."
            )
        return search, direction

    def init(params: PyTree) -> LineSearchState:
        variables = Variables(params, bounds)
        if tree.size(variables.x):
            parts(variables)
        one, zero = jnp.ones((), tree.scalar_dtype(variables.x)), jnp.zeros((), jnp.int32)
        grad = variables.tree(tree.zeros_like(variables.x))
        previous = jax.tree.leaves(blank(one.dtype))
        state = LineSearchState(
            jnp.inf * one, grad, one, zero, zero, [jnp.inf * one, one, one], previous
        )
        return jax.tree.map(jnp.copy, state)

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        value: Any = None,
        grad: PyTree = None,
        value_fn: Any = None,
        **extra: Any,
    ) -> tuple[PyTree, LineSearchState]:
        if not any(map(jnp.size, jax.tree.leaves(updates))):
            return updates, state
        require(
            "scale_by_line_search", "", params=params, value=value, grad=grad, value_fn=value_fn
        )
        variables = Variables(params, bounds)
        given, g = variables.vector("updates", updates), variables.gradient(grad)
        evaluate = variables.evaluator(value_fn, extra)
        value = jnp.reshape(value, ()).astype(jnp.result_type(value, 0.0))
        if any(map(jnp.iscomplexobj, g)):
            g = _unconjugated(g, variables.gradient(state.grad), lambda: evaluate(variables.x)[1])
        with jax.debug_nans(False):
            step, fields = searched(
                *parts(variables), state, evaluate, variables.x, value, g, given
            )
        new = LineSearchState(**fields | {"grad": variables.tree(fields["grad"])})
        new = jax.tree.map(lambda a, b: jnp.asarray(a).astype(b.dtype), new, state)
        return variables.tree(step), new

    return optax.GradientTransformationExtraArgs(init, update)


def _unconjugated(grad: Vector, kept: Vector, evaluated: Callable[[], Vector]) -> Vector:
    """`grad` as `jax.grad` gives it, whether or not the caller conjugated it.

    Comparing it with the gradient `kept` by the last search shows which. If it matches neither that
    nor its conjugate, one call decides.
    """

    def distances(to: Vector) -> list[Scalar]:
        return [tree.max_norm(tree.subtract(v, to)) for v in (grad, tree.conj(grad))]

    is_known = jnp.minimum(*distances(kept)) <= 0.01 * tree.max_norm(grad)
    as_given, conjugated = distances(lax.cond(is_known, lambda: kept, evaluated))
    return xla.select(as_given <= conjugated, grad, tree.conj(grad))


def value_and_grad_from_state(value_fn: Callable[..., Any]) -> Callable[..., tuple[Scalar, PyTree]]:
    """Like `optax.value_and_grad_from_state`, for the state of `cg`.

    Use it where Optax's own trips: parameters with keys such as `"value"` or `"grad"`,
    or a loss whose dtype is not that of the parameters.

    >>> value_and_grad = value_and_grad_from_state(lambda x: x**2)
    >>> float(value_and_grad(3.0, state=scale_by_line_search().init(3.0))[0])
    9.0
    """

    def value_and_grad(
        params: PyTree, *args: Any, state: PyTree, **kwargs: Any
    ) -> tuple[Scalar, PyTree]:
        nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, LineSearchState))
        ours = [node for node in nodes if isinstance(node, LineSearchState)]
        if len(ours) != 1:
            raise ValueError(
                f"state must hold the state of one jaxcg line search, but holds {len(ours)}."
            )

        def evaluate() -> tuple[Scalar, PyTree]:
            both = jax.value_and_grad(lambda p: jnp.reshape(value_fn(p, *args, **kwargs), ()))
            with full_precision():
                return both(params)

        def cached() -> tuple[Scalar, PyTree]:
            return ours[0].value.astype(jax.eval_shape(evaluate)[0].dtype), ours[0].grad

        return lax.cond(jnp.isfinite(ours[0].value), cached, xla.quick_on_a_cpu(evaluate))

    return value_and_grad
