"""`scale_by_cg`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxcg._base import _xla as xla
from jaxcg._base import scaling, tree
from jaxcg._base.box import clipped
from jaxcg._base.step import Rule
from jaxcg._base.tree import PyTree, Scalar, Vector
from jaxcg._solver.direction import DirectionState, Move
from jaxcg.methods import Choice, Method, PreconditionerLike
from jaxcg.restart import Restart
from jaxcg.search._noise import rounding
from jaxcg.transforms._arguments import Variables, require


class ScaleByCGState(NamedTuple):
    """`count` is the number of updates, and `restarts` how many of them restarted."""

    count: Scalar  # pyright: ignore[reportIncompatibleMethodOverride]
    restarts: Scalar
    # Vectors are plain lists, so that `optax.tree.get` cannot meet a user's keys here.
    x: Vector
    f: Scalar
    unit: Scalar
    direction: DirectionState | None


def scale_by_cg(
    method: str | Rule | Method = "auto",
    *,
    restart: Restart | None = None,
    preconditioner: PreconditionerLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Turn gradients into minus the conjugate direction.

    Follow it with a negative scale and a line search, or with a learning rate. The step
    is read from successive `params`, so any later link may change it. `update` needs
    `value` or `value_fn` only for rules that read them.

    Args:
        method: `"auto"`, a name from `jaxcg.methods.names()`, a rule or a `Method`.
        restart: one of `jaxcg.restart`, in place of the method's own.
        preconditioner: as for `minimize`.

    >>> import optax
    >>> optimizer = optax.chain(scale_by_cg("prp+"), optax.scale_by_learning_rate(0.01))
    """
    return direction_link(Choice(method, None, restart, preconditioner), searched=False)


def direction_link(
    choice: Choice, searched: bool, bounds: Any = None
) -> optax.GradientTransformationExtraArgs:
    """`scale_by_cg`. If `searched`, the search of `choice` is known to follow it."""

    def init(params: PyTree) -> Any:
        variables = Variables(params, bounds)
        x, zero = variables.x, jnp.zeros((), jnp.int32)
        one = jnp.ones((), tree.scalar_dtype(x))
        direction = variables.direction(choice).init(x) if tree.size(x) else None
        # Copies, so that a caller may donate the state beside the parameters.
        return jax.tree.map(jnp.copy, ScaleByCGState(zero, zero, x, one, one, direction))

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        value: Any = None,
        value_fn: Callable[..., Any] | None = None,
        **extra: Any,
    ) -> tuple[PyTree, Any]:
        if state.direction is None:
            return updates, state
        require("scale_by_cg", " to see the step taken", params=params)
        variables = Variables(params, bounds)
        direction = variables.direction(choice)
        if direction.needs.reads_values:
            require(f"The rule {choice.name}", ", which it reads", value=value)
        if direction.needs.reads_hessian:
            require(f"The rule {choice.name}", " for its Hessian", value_fn=value_fn)
        if direction.preconditioner.reads_hessian:
            require("precondition.hessian()", " for its products", value_fn=value_fn)
        x, given = tree.cast_like(variables.x, state.x), variables.vector("updates", updates)

        with jax.debug_nans(False):
            g = tree.cast_like(given, state.direction.g)
            norm = tree.max_norm(g)
            unit = scaling.unit_for(jnp.where(norm < jnp.inf, norm, 0), state.unit, g)
            g = xla.select(norm < jnp.inf, tree.scale(1 / unit, g), tree.zeros_like(g))
            alpha, old = _step_taken(x, state)
            stepped = (state.count > 0) & (alpha > 0) & (unit == state.unit)

            f = state.f if value is None else jnp.reshape(value, ()).astype(unit.dtype)
            eps = tree.epsilon(
                unit.dtype, f.dtype if value is None else jnp.result_type(value, 0.0)
            )
            values = (f / unit, state.f / unit, 2 * rounding(f, eps) / unit)

            def times(at: Vector, v: Vector) -> Vector:
                assert value_fn is not None
                evaluate, at = variables.evaluator(value_fn, extra), clipped(variables.box, at)
                _, Hv = jax.jvp(lambda x: evaluate(x)[1], (at,), (tree.cast_like(v, x),))
                return tree.scale(1 / unit, tree.conj(tree.widen(Hv)))

            Hd = times(state.x, old.d) if direction.needs.reads_hessian else None
            y, slope = tree.subtract(g, old.g), tree.dot(g, old.d)
            move = Move(x, g, y, alpha, slope, values, stepped, ~stepped, Hd, lambda v: times(x, v))
            move = move._replace(may_bend=True)
            search = choice.resolve(direction.size).line_search
            if searched and search.reads_descent:
                # This link cannot see that the search failed, but it can repeat its test.
                admitted = search.admits(direction.turn(old, move)[1].descent)
                move = move._replace(stepped=stepped & admitted)

            def turned() -> tuple[DirectionState, Scalar]:
                new, turn = direction.turn(old, move)
                new = direction.reviewed(new, move.stepped)
                if direction.preconditioner.compresses:
                    new = xla.rarely(direction.is_full(new), lambda: direction.compressed(new), new)
                return new, turn.restarted

            new, restarted = xla.quick_on_a_cpu(turned)()

        # A learnt preconditioner already includes the gradient's unit.
        minus_d = tree.scale(-1.0 if direction.preconditioner.natural else -unit, new.d)
        restarts = state.restarts + (restarted & (state.count > 0)).astype(jnp.int32)
        state = ScaleByCGState(optax.safe_increment(state.count), restarts, x, f, unit, new)  # pyright: ignore[reportArgumentType]
        return variables.tree(tree.cast_like(minus_d, given)), state

    return optax.GradientTransformationExtraArgs(init, update)


def _step_taken(x: Vector, state: Any) -> tuple[Scalar, DirectionState]:
    """The α of the last step, and the direction state that describes that step."""
    old = state.direction
    s = tree.subtract(tree.widen(x), tree.widen(state.x))
    alpha = tree.ratio(tree.max_norm(s), tree.max_norm(old.d))
    along = tree.scale(tree.ratio(1, alpha), s)
    alpha *= tree.ratio(tree.dot(along, old.d), tree.dot(old.d, old.d))
    # A later link, such as clipping, may have bent the step. If not, s is only a
    # rounded copy of α d, and d itself is the better record.
    off_line = tree.max_norm(tree.add_scaled(s, -alpha, old.d))
    bent = off_line > rounding(
        tree.max_norm(x) + tree.max_norm(s), tree.epsilon(*(a.dtype for a in x))
    )
    bent &= (alpha > 0) & (off_line < jnp.inf)
    d = xla.select(bent, tree.scale(tree.ratio(1, alpha), s), old.d)
    stretch = tree.ratio(tree.dot(d, d), tree.dot(old.d, old.d))
    slope = jnp.where(bent, tree.dot(old.g, d), old.slope)
    return jnp.where(alpha < jnp.inf, alpha, 0), old._replace(d=d, slope=slope, dd=old.dd * stretch)
