"""Keeping a `vmap` of solves with large dense matrices within memory."""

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


def in_turns(function: Callable[..., PyTree], bytes_each: int) -> Callable[..., PyTree]:
    """`function(problem, *more)`, which under any `vmap` takes only as many problems as fit.

    A `vmap` over `more` alone shares the matrices of one problem.
    """
    bounded = jax.custom_batching.custom_vmap(function)

    @bounded.def_vmap
    def _(size: int, batched: Any, *inputs: PyTree) -> tuple[PyTree, PyTree]:
        problems = size if any(jax.tree.leaves(batched[0])) else 1
        at_once = min(max(MOST_BYTES // bytes_each, 1), problems)

        def all_of_them(*inputs: PyTree) -> PyTree:
            turn = None if at_once == problems else at_once
            return xla.mapped(lambda inputs: function(*inputs), batched, inputs, turn)

        outputs = in_turns(all_of_them, bytes_each * at_once)(*inputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return bounded
