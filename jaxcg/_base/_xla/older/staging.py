"""A solve as one primitive, so that its form is chosen when all is known.

While it is traced, a solve cannot see its platform, its devices or the `vmap`s around it. The
primitive only notes each `vmap`. On a CPU, tiny problems then go one by one through a single
kernel, in which none waits for another. Elsewhere they are vectorized as usual.

The primitive's rules use interfaces that JAX changes, so it serves only where kernels can merge.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import batching, mlir, partial_eval

from jaxcg._base._xla import internals
from jaxcg._base._xla.forms import known_form, one_form
from jaxcg._base._xla.older import kernels

T = TypeVar("T")
U = TypeVar("U")
Function = Callable[..., Sequence[Any]]


class Batch(NamedTuple):
    """A `vmap` around the solve."""

    size: int
    # Which inputs have its axis, which is then their first.
    mapped: tuple[bool, ...]
    spmd_name: Any


@dataclass(frozen=True)
class Source:
    """The form that was traced, and how to trace the other. None if the platform is certain."""

    for_cpu: bool
    function: Function | None = field(compare=False, repr=False)


def staged(function: Callable[[T], U], inputs: T, if_large: Callable[[T], U] | None = None) -> U:
    """`function(inputs)`, which reads nothing else and needs no derivative.

    `if_large` takes its place where a batch could not go one by one.
    """
    leaves, structure = jax.tree.flatten(inputs)
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in leaves)]
    config, known = cast(Any, jax.config), known_form()
    x64, for_cpu = config.jax_enable_x64, jax.default_backend() == "cpu" if known is None else known
    if config.jax_disable_jit or not all(m.empty for m in meshes):
        return (if_large or function)(inputs)
    if if_large and not for_cpu:
        return if_large(inputs)

    def on_leaves(*leaves: Any) -> U:
        with jax.enable_x64(x64):
            return function(structure.unflatten(leaves))

    with one_form(for_cpu):
        jaxpr, shapes = jax.make_jaxpr(on_leaves, return_shape=True)(*leaves)
    if if_large and not kernels.is_small(jaxpr):
        return if_large(inputs)
    if jaxpr.effects or any(map(internals.is_traced, jaxpr.consts)):
        return function(inputs)
    again = (lambda *leaves: jax.tree.leaves(on_leaves(*leaves))) if known is None else None
    outputs = _solve.bind(*leaves, jaxpr=jaxpr, source=Source(for_cpu, again), batches=())
    return jax.tree.structure(shapes).unflatten(outputs)


def _vectorized(function: Function, batch: Batch) -> Function:
    in_axes = tuple(0 if mapped else None for mapped in batch.mapped)
    return jax.vmap(function, in_axes, spmd_axis_name=batch.spmd_name)


def _one_by_one(function: Function, batch: Batch) -> Function:
    def each(*arrays: Any) -> Any:
        def one(own: list[Any]) -> Any:
            return function(*(b if a is None else a for a, b in zip(own, arrays, strict=True)))

        return lax.map(one, [a if m else None for a, m in zip(arrays, batch.mapped, strict=True)])

    return each


def _as_usual(*arrays: Any, jaxpr: Any, batches: tuple[Batch, ...], **_: Any) -> Any:
    return functools.reduce(_vectorized, batches, core.jaxpr_as_fun(jaxpr))(*arrays)


def _in_few_kernels(*arrays: Any, jaxpr: Any, batches: tuple[Batch, ...]) -> Any:
    if not batches:
        return core.jaxpr_as_fun(kernels.merged(jaxpr))(*arrays)
    if not kernels.is_small(jaxpr):
        return _as_usual(*arrays, jaxpr=jaxpr, batches=batches)
    each = functools.reduce(_one_by_one, batches, core.jaxpr_as_fun(jaxpr))
    return core.jaxpr_as_fun(kernels.as_one_kernel(jax.make_jaxpr(each)(*arrays)))(*arrays)


def _lower(
    for_cpu: bool, context: Any, *values: Any, jaxpr: Any, source: Source, batches: Any
) -> Any:
    if source.function and for_cpu != source.for_cpu:
        with one_form(for_cpu):
            jaxpr = jax.make_jaxpr(source.function)(*jaxpr.in_avals)
    module = context.module_context
    is_alone = getattr(module.axis_context, "num_devices", None) == 1
    # An exported program may be compiled by another release.
    merges = for_cpu and is_alone and not module.lowering_parameters.for_export
    form = _in_few_kernels if merges else _as_usual
    return mlir.lower_fun(form)(context, *values, jaxpr=jaxpr, batches=batches)


def _shapes(*_: Any, jaxpr: Any, source: Source, batches: tuple[Batch, ...]) -> list[Any]:
    avals = jaxpr.out_avals
    for batch in batches:
        avals = [core.unmapped_aval(batch.size, 0, aval) for aval in avals]
    return avals


def _batched(axis: Any, arrays: Any, dims: Any, batches: Any, **parameters: Any) -> Any:
    batch = Batch(axis.size, tuple(dim is not None for dim in dims), axis.spmd_name)
    if any(batch.mapped):
        pairs = zip(arrays, dims, strict=True)
        arrays = [a if dim is None else jnp.moveaxis(a, dim, 0) for a, dim in pairs]
        batches = (*batches, batch)
    outputs = _solve.bind(*arrays, batches=batches, **parameters)
    return outputs, [0 if any(batch.mapped) else None] * len(outputs)


def _pruned(used: list[bool], equation: core.JaxprEqn) -> tuple[list[bool], core.JaxprEqn | None]:
    """A result that nobody reads, such as the state, is not kept."""
    if not any(used):
        return [False] * len(equation.invars), None
    closed, source = equation.params["jaxpr"], equation.params["source"]
    jaxpr, _ = partial_eval.dce_jaxpr(closed.jaxpr, used, instantiate=True)
    again = source.function and (lambda *a: list(itertools.compress(source.function(*a), used)))
    return [True] * len(equation.invars), equation.replace(
        outvars=list(itertools.compress(equation.outvars, used)),
        params=equation.params
        | {"jaxpr": closed.replace(jaxpr=jaxpr), "source": replace(source, function=again)},
    )


_solve = core.Primitive("jaxcg_solve")
_solve.multiple_results = True
_solve.def_impl(_as_usual)
_solve.def_abstract_eval(_shapes)
batching.fancy_primitive_batchers[_solve] = _batched
partial_eval.dce_rules[_solve] = _pruned
mlir.register_lowering(_solve, functools.partial(_lower, False))
mlir.register_lowering(_solve, functools.partial(_lower, True), platform="cpu")
