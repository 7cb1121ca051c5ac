"""The state of a module that `fun` changes, such as running statistics or a count of random draws.

The state is a list of arrays: those of `x0` that are not variables, and then those of `args`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxcg._base._xla import internals
from jaxcg._base.tree import PyTree, Vector
from jaxcg._tracing.traced import Traced, static, trace

# The new value of each array that `fun` has replaced, by its place in the state and its name.
Written = dict[tuple[int, str], Any]
Update = Callable[[list[Array]], list[Array]]

# Flax's transformations write every array back, after operations such as these.
_MOVES = frozenset({"copy", "reshape", "sharding_constraint", "stop_gradient", "transpose"})
# A running average takes three or four rounds, and one that falls to zero in float64 takes thirty.
_MOST_ROUNDS = 50
# A slope is measured over this part of a value. Most updates are linear, so the part can be large.
_REACH = 1 / 8
# The error of one update, in rounding units.
_ROUNDING = 8


def watching(name: str, values: PyTree, places: dict[int, int]) -> Callable[[], Written]:
    """A function that tells which leaves of `values` have been replaced since now.

    `places` has the number of each leaf to watch, with its place in the state.
    """
    if not places:
        return dict
    before = jax.tree.leaves_with_path(values)

    def written() -> Written:
        after, found = dict(jax.tree.leaves_with_path(values)), {}
        for leaf, place in places.items():
            path, old = before[leaf]
            new = after.get(path, old)
            # What changes its shape has no limit.
            if new is not old and getattr(new, "shape", None) == old.shape:
                found[place, name + jax.tree_util.keystr(path)] = new
        return found

    return written


def refusal(names: Sequence[str]) -> ValueError:
    return ValueError(
        f"fun changes {', '.join(names[:4])}, and its value depends on what it changes. So two "
        "calls at one point would differ, as they do with dropout, and there is no minimum to "
        "find. Call model.eval() before the solve. To keep BatchNorm training, switch off only "
        "the dropout, with model.set_attributes(deterministic=True)."
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Writes:
    """What a traced `fun` writes into the arrays of `x0` that are not variables."""

    # From the variables and the data to the new arrays at `places`.
    function: Traced
    places: tuple[int, ...] = static()

    @jax.jit
    def settled(self, x: Vector, data: tuple[list[Any], list[Any]]) -> list[Any]:
        """The arrays of `x0` that are not variables, after endless calls of `fun` at `x`."""
        call = lambda fixed: self.function(x, (fixed, data[1]))
        # `vmap` repeats only what depends on the state, so the model itself runs once.
        return settled(call, data[0], self.places, lambda f, rows: jax.vmap(f)(rows))


def read(
    call: Callable[..., tuple[PyTree, Written]], x: Vector, data: tuple[list[Any], list[Any]]
) -> Writes | None:
    """What `call(x, data)` writes. It is an error if its first output reads any of that."""
    both, (value, written) = trace(call, x, data, final=True)
    jaxpr, count = both.code.jaxpr, len(jax.tree.leaves(value))
    first = len(both.places) + len(x)
    _, is_read = internals.needed_for(jaxpr, range(count))
    changed, culprits = {}, []
    for output, (place, name) in enumerate(sorted(written), count):
        if not is_read[first + place]:
            changed[place] = output
        elif not _is_handed_back(jaxpr, first + place, output):
            culprits.append(name)
    if culprits:
        raise refusal(culprits)
    own = {place: output - count for place, output in changed.items() if place < len(data[0])}
    if not own:
        return None

    def update(x: Vector, data: Any) -> list[Any]:
        new = jax.tree.leaves(both(x, data)[1])
        return [new[i] for i in own.values()]

    return Writes(trace(update, x, data, final=True)[0], tuple(own))


def _is_handed_back(jaxpr: Jaxpr, source: int, output: int) -> bool:
    needed, is_read = internals.needed_for(jaxpr, [output])
    return is_read[source] and sum(is_read) == 1 and _computes_nothing(needed)


def _computes_nothing(jaxpr: Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        inner = list(jaxprs_in_params(equation.params))
        if not (all(map(_computes_nothing, inner)) if inner else equation.primitive.name in _MOVES):
            return False
    return True


def settled(
    call: Update, fixed: list[Any], places: Sequence[int], each: Callable[..., Any]
) -> list[Any]:
    """`fixed`, with the limit of repeated updates at those of its `places` that have one.

    `call(fixed)` gives the new arrays at `places`, and `each(f, rows)` maps a function over rows.
    A running average would need thousands of calls, so this takes Newton's steps entry by entry.
    """
    start = [jnp.asarray(fixed[place]) for place in places]

    def placed(state: list[Array]) -> list[Any]:
        new = dict(zip(places, state, strict=True))
        return [new.get(place, old) for place, old in enumerate(fixed)]

    def update(state: list[Array]) -> list[Array]:
        pairs = zip(call(placed(state)), start, strict=True)
        return [new if new.dtype == old.dtype else new.astype(old.dtype) for new, old in pairs]

    def goes_on(carry: tuple[Any, ...]) -> Array:
        return (carry[2] < _MOST_ROUNDS) & ~carry[1].all()

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        return *_newton_round(update, carry[0], each), carry[2] + 1

    # One plain call settles a running maximum, which Newton's step would overshoot.
    first = update(start), jnp.zeros(len(start), bool), 0
    state, has_settled, _ = lax.while_loop(goes_on, advance, first)
    return placed(list(map(lax.select, has_settled, state, start)))


def _newton_round(
    update: Update, state: list[Array], each: Callable[..., Any]
) -> tuple[list[Array], Array]:
    """The next state, and for each of its arrays whether it was at rest."""
    # Differences, since Flax hides its updates from `jvp`. Row i moves only array i, and the last
    # row moves none.
    moved = list(map(_moved, state))
    moving = lambda row: update(list(map(lax.select, row, moved, state)))
    rows = each(moving, jnp.eye(len(state) + 1, len(state), dtype=bool))
    steps = [_newton_step(state[i], a[-1], moved[i], a[i]) for i, a in enumerate(rows)]
    return [new for new, _ in steps], jnp.stack([is_at_rest for _, is_at_rest in steps])


def _moved(s: Array) -> Array:
    return s * (1 + _REACH) if jnp.issubdtype(s.dtype, jnp.floating) else s


def _newton_step(s: Array, new: Array, moved: Array, new_of_moved: Array) -> tuple[Array, Array]:
    """The limit of a linear update that takes `s` to `new`, and `moved` to `new_of_moved`."""
    if not jnp.issubdtype(s.dtype, jnp.floating):
        return new, jnp.all(new == s)
    info, reach = jnp.finfo(s.dtype), moved - s
    noise = _ROUNDING * info.eps * jnp.maximum(abs(s), abs(new)) + info.tiny
    # It contracts if it brings the two points closer by more than rounding could.
    contracts = abs(new_of_moved - new) < abs(reach) - noise
    slope = jnp.where(contracts, new_of_moved - new, 0) / jnp.where(contracts, reach, 1)
    is_at_rest = abs(new - s) <= jnp.where(contracts, noise, info.tiny / info.eps)
    return jnp.where(contracts, s + (new - s) / (1 - slope), new), jnp.all(is_at_rest)
