"""Calling the host from a solve under `jit`, `vmap` or `grad`, on a mesh and in any precision."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxcg._base import _xla as xla
from jaxcg._base._xla import internals
from jaxcg._base.tree import PyTree


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class HostFunction:
    call: Callable[..., Any]


def ask(function: HostFunction, due: Array, otherwise: Array, *arguments: PyTree) -> Array:
    """The answer of a host function if it is `due` for any problem, and else `otherwise`.

    Under `vmap` it is called once, and its arguments and answer have the batch's axes first.
    """
    leaves, structure = jax.tree.flatten(arguments)
    dtypes = [leaf.dtype if _is_wide(leaf) else None for leaf in leaves]

    def on_host(words: list[Any]) -> Any:
        arrays = [
            np.array(a) if dtype is None else np.array(a, order="C").view(dtype)[..., 0]
            for a, dtype in zip(words, dtypes, strict=True)
        ]
        return function.call(*structure.unflatten(arrays))

    def branch(due: Array, otherwise: Array, leaves: list[Array]) -> Array:
        def call() -> Array:
            answer = jax.ShapeDtypeStruct((), otherwise.dtype)
            words = [_in_words(leaf) if _is_wide(leaf) else leaf for leaf in leaves]
            return jax.pure_callback(on_host, answer, words, vmap_method="broadcast_all")

        return lax.cond(due, call, lambda: otherwise)

    placed: Any = branch
    if jax.sharding.get_abstract_mesh().explicit_axes:
        # The answer is on one device, and only the compiler can be left to spread it.
        placed = jax.sharding.auto_axes(branch, out_sharding=PartitionSpec())
    return placed(xla.in_any_lane(due), otherwise, leaves)


def receiver(function: Callable[..., Any]) -> HostFunction:
    """`function` for `ask`. It may run in another thread, which has JAX's global settings."""
    x64 = internals.setting("jax_enable_x64")

    def call(*arguments: PyTree) -> Any:
        with jax.enable_x64(x64):
            return function(*arguments)

    return HostFunction(call)


def _is_wide(leaf: Array) -> bool:
    """Whether a thread without `jax_enable_x64` would round it."""
    return leaf.dtype in (np.float64, np.int64, np.uint64, np.complex128)


def _in_words(leaf: Array) -> Array:
    parts = [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
    return jnp.concatenate([lax.bitcast_convert_type(part, jnp.uint32) for part in parts], -1)
