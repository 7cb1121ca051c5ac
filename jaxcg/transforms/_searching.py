"""One line search of the Optax optimizer, from its first trial to its step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _xla as xla
from jaxcg._base import scaling, tree
from jaxcg._base.box import Box
from jaxcg._base.codes import code
from jaxcg._base.tree import Scalar, Vector
from jaxcg._solver import path
from jaxcg._solver.direction import Direction, Move
from jaxcg.search import _line
from jaxcg.search._machine import Line, LineSearch, Outcome, SearchState, blank, point


class _Trial(NamedTuple):
    alpha: Scalar
    f: Scalar
    g: Vector


def searched(
    search: LineSearch,
    direction: Direction | None,
    state: Any,
    evaluate: Callable[[Vector], tuple[Scalar, Vector]],
    x: Vector,
    value: Scalar,
    grad: Vector,
    updates: Vector,
) -> tuple[Vector, dict[str, Any]]:
    """The step along `updates`, and the fields of the state after it, with `grad` as a vector."""
    dtype, box = state.value.dtype, direction and direction.box
    f = value.astype(tree.real_dtype(value.dtype))
    d = tree.cast_like(updates, tree.widen(x))
    f_start, old_unit, old_length = state.scales
    unit = scaling.unit_for(_finite(tree.max_norm(grad)), old_unit, d)
    length = scaling.unit_for(_finite(tree.max_norm(d)), old_length, d)
    natural = direction is not None and direction.preconditioner.natural
    length = old_length if natural else length
    d = tree.scale(1 / length, d)
    f_start = jnp.where(f_start < jnp.inf, f_start, _finite(f.astype(dtype), jnp.inf))

    def scaled(grad: Vector) -> Vector:
        return tree.scale(1 / unit, tree.conj(tree.widen(grad)))

    def step_of(alpha: Scalar) -> Vector:
        step = xla.select(
            alpha > 0, tree.cast_like(tree.scale(alpha, d), updates), tree.zeros_like(updates)
        )
        return step if box is None else _step_within(box, x, step)

    previous = jax.tree.structure(blank(dtype)).unflatten(state.previous)
    previous = previous._replace(noise=previous.noise * old_unit / unit)
    cold = (
        (state.value == jnp.inf)
        | (state.learning_rate == 0)
        | (unit != old_unit)
        | (length != old_length)
    )
    eps = tree.epsilon(value.dtype, *(leaf.dtype for leaf in x))
    line = Line(
        slope=tree.dot(scaled(grad), d),
        dd=tree.dot(d, d),
        cold=cold,
        guess=_line.cold_guess(sizes := _line.sizes(x, d)),
        natural=natural,
        noise=_line.limits(f.astype(dtype), f_start, unit, tree.epsilon(value.dtype), eps),
        shortest=_line.first_trial(sizes, eps),
    )
    first = search.start(previous, line)
    downhill = (line.slope < 0) & (line.slope > -jnp.inf) & jnp.isfinite(f)
    # From outside the bounds, the step only goes to them.
    inside = box is None or (tree.max_norm(tree.subtract(box.clip(x), x)) == 0) & ~box.is_empty
    downhill &= inside
    stationary = inside & (tree.max_norm(tree.only(box and box.free(x, grad), grad)) == 0)
    idle = jnp.where(stationary, code(Outcome.ACCEPTED), code(Outcome.FAILED))
    first = first._replace(outcome=jnp.where(downhill, first.outcome, idle))

    def descent(g: Vector, alpha: Scalar, slope: Scalar, f_new: Scalar) -> Scalar | None:
        if direction is None or not search.reads_descent:
            return None
        # The rule's d is in the gradient's unit.
        p, stretch, yes = scaled(grad), length / unit, jnp.asarray(True)
        old = direction.init(x)._replace(
            g=p,
            d=tree.scale(stretch, d),
            gg=tree.dot(p, p),
            slope=stretch * line.slope,
            dd=stretch**2 * line.dd,
        )
        values = (_line.in_unit(f_new, unit), _line.in_unit(f, unit), 2 * first.noise)
        move = Move(x, g, tree.subtract(g, p), alpha / stretch, stretch * slope, values, yes, ~yes)
        return direction.turn(old, move)[1].descent

    def try_once(carry: tuple[SearchState, _Trial]) -> tuple[SearchState, _Trial]:
        machine, kept = carry
        alpha = machine.alpha
        # Rounded just as `optax.apply_updates` will round it.
        f_new, g_new = evaluate(tree.add_scaled(x, 1.0, step_of(alpha)))
        f_new, g, bend = f_new.astype(f.dtype), scaled(g_new), None
        if box is not None:
            bend = path.bend(
                box, x, d, scaled(grad), alpha, box.clip(tree.add_scaled(x, alpha, d)), g
            )
        slope = tree.dot(g, d) if bend is None else bend.slope
        seen = point(alpha, _line.in_unit(f_new - f, unit), slope)
        after = search.update(machine, seen, descent(g, alpha, slope, f_new))
        machine = after if bend is None else path.judged(machine, after, seen, bend)
        keep = (machine.outcome == code(Outcome.ACCEPTED)) | (
            (seen.value < jnp.inf) & (f_new < kept.f)
        )
        return machine, xla.select(keep, _Trial(alpha, f_new, g_new), kept)

    machine, kept = lax.while_loop(
        lambda carry: carry[0].outcome == code(Outcome.SEARCHING),
        try_once,
        (first, _Trial(jnp.zeros((), dtype), f, grad)),
    )
    new = {
        "value": jnp.where(inside, kept.f, jnp.inf),
        "grad": kept.g,
        "learning_rate": kept.alpha / length,
        "outcome": machine.outcome,
        "num_linesearch_steps": machine.trials,
        "scales": [f_start, unit, length],
        "previous": jax.tree.leaves(machine),
    }
    return step_of(kept.alpha), new


def _finite(value: Scalar, otherwise: float = 0.0) -> Scalar:
    return jnp.where(jnp.isfinite(value), value, otherwise)


def _step_within(box: Box, x: Vector, step: Vector) -> Vector:
    """`step`, cut so that x + step is inside the box even after rounding."""

    def cut(lower: Any, upper: Any, x: Array, step: Array) -> Array:
        step = step.astype(x.dtype)
        step = jnp.where(x + step < lower, lower - x, jnp.where(x + step > upper, upper - x, step))
        # Without the barrier a compiler may take x + (lower − x) for lower.
        end = x + lax.optimization_barrier(step)
        inward = jnp.where(end < lower, jnp.inf, jnp.where(end > upper, -jnp.inf, step))
        return jnp.nextafter(step, inward.astype(x.dtype))

    return tree.cast_like(box.each(cut, x, step), step)
