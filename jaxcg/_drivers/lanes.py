"""Keeping a `vmap` of solves with large dense matrices within memory."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jaxcg._base import _xla as xla
from jaxcg._base import checks
from jaxcg._base.tree import PyTree

# For the matrices of a whole batch.
MOST_BYTES = 2**30


def visible(inputs: PyTree) -> int:
    """How many problems the `vmap`s around this call make of it. A `jit` hides those outside."""
    sizes = []

    @jax.custom_batching.custom_vmap
    def count(*arrays: Any) -> None:
        return None

    @count.def_vmap
    def _(size: int, batched: Any, *arrays: Any) -> tuple[None, None]:
        sizes.append(size)
        return count(*arrays), None

    count(*(lax.stop_gradient(a) for a in jax.tree.leaves(inputs) if checks.is_traced(a)))
    return math.prod(sizes)


def in_turns(function: Callable[[PyTree], PyTree], bytes_each: int) -> Callable[[PyTree], PyTree]:
    """`function`, which under any `vmap` takes only as many problems at a time as fit."""
    bounded = jax.custom_batching.custom_vmap(function)

    @bounded.def_vmap
    def _(size: int, batched: Any, inputs: PyTree) -> tuple[PyTree, PyTree]:
        at_once = min(max(MOST_BYTES // bytes_each, 1), size)
        all_of_them = functools.partial(
            xla.mapped, function, batched, at_once=None if at_once == size else at_once
        )
        outputs = in_turns(all_of_them, bytes_each * at_once)(inputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return bounded
