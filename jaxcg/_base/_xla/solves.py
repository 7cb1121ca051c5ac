"""How a whole solve is handed to the compiler."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg._base._xla import internals, older
from jaxcg._base._xla.forms import by_platform, one_form, traced_once
from jaxcg._base._xla.hints import opaque
from jaxcg._base._xla.precision import quick_on_a_cpu

T = TypeVar("T")
U = TypeVar("U")


def whole(function: Callable[[T], U], inputs: T, is_tiny: bool = False) -> U:
    """`function(inputs)`, which reads nothing else and needs no derivative.

    A CPU takes a `vmap` of tiny solves one by one. XLA then makes one kernel of the loop, and no
    problem waits for another.
    """
    function = quick_on_a_cpu(function)
    if older.can_merge():
        return older.staged(function, inputs)
    if internals.setting("jax_disable_jit"):
        return function(inputs)

    @one_form(True)
    def on_cpu() -> U:
        if not is_tiny or _has_mesh(inputs):
            return function(inputs)
        return _one_by_one(traced_once(function, inputs))(inputs)

    return by_platform(on_cpu, one_form(False)(lambda: function(inputs)))


def turn(
    several_trips: Callable[[T], U], one_trip: Callable[[T], U], inputs: T, is_tiny: bool
) -> U:
    """One problem's turn in a batch. It is several trips if the problems go one by one."""
    if older.can_merge():
        return older.staged(several_trips, inputs, if_large=one_trip)
    if not is_tiny or _has_mesh(inputs):
        return one_trip(inputs)
    return by_platform(lambda: _one_by_one(several_trips)(inputs), lambda: one_trip(inputs))


def apart(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, whose operations are not mixed with the solver's."""

    def left_alone(*arguments: Any) -> T:
        return function(*arguments)

    return jax.jit(left_alone)(*arguments)


def in_order(function: Callable[[T], T], start: T) -> T:
    """`function(start)`, as a loop of one trip.

    Outside a loop, a CPU deals tiny kernels out to its threads, and takes several times as long.
    """
    return lax.fori_loop(0, opaque(jnp.int32(1)), lambda _, value: function(value), start)


def options(for_cpu: bool, is_tiny: bool = False, is_serial: bool = False) -> dict[str, Any]:
    """The compiler's options, where we choose them.

    A tiny solve would not repay optimizing, and a serial one would not repay waking a thread.
    """
    if not for_cpu:
        return {}
    tiny = {"xla_backend_optimization_level": 0} if is_tiny else {}
    return older.OPTIONS | tiny | ({"xla_cpu_multi_thread_eigen": False} if is_serial else {})


def mapped(function: Callable[[T], U], batched: T, inputs: T, at_once: int | None) -> U:
    """`function` over the first axis of the `batched` inputs, so many at a time or all at once."""
    (leaves, structure), flags = jax.tree.flatten(inputs), jax.tree.leaves(batched)

    def one(own: list[Any]) -> U:
        merged = [a if flag else b for a, b, flag in zip(own, leaves, flags, strict=True)]
        return function(structure.unflatten(merged))

    own = [a if flag else None for a, flag in zip(leaves, flags, strict=True)]
    if at_once is None:
        return jax.vmap(one)(own)
    return lax.map(one, own, batch_size=at_once if at_once > 1 else None)


def _one_by_one(function: Callable[[T], U]) -> Callable[[T], U]:
    each = jax.custom_batching.custom_vmap(function)

    @each.def_vmap
    def _(size: int, batched: Any, inputs: T) -> tuple[U, Any]:
        if _has_mesh(inputs):
            outputs = mapped(function, batched, inputs, None)
        else:
            outputs = _one_by_one(functools.partial(mapped, function, batched, at_once=1))(inputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return each


def _has_mesh(inputs: Any) -> bool:
    """Whether a batch of these may be spread over devices."""
    meshes = [jax.typeof(a).sharding.mesh for a in jax.tree.leaves(inputs)]
    return not all(mesh.empty for mesh in [jax.sharding.get_abstract_mesh(), *meshes])
