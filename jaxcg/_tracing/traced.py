"""A function as it is now, as a pytree: its code is static, and its constants are leaves."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr
from jax.ref import AbstractRef

from jaxcg._base._xla import internals
from jaxcg._base.tree import PyTree
from jaxcg._tracing import cost
from jaxcg._tracing.description import describe
from jaxcg._tracing.lifting import lifted


def static(**options: Any) -> Any:
    """A field of a registered dataclass that is not traced."""
    return field(metadata={"static": True}, **options)


@jax.tree_util.register_static
class Code:
    """A jaxpr, equal to any other that may share its compiled programs.

    Derivative rules have not run yet and may read anything. So code that holds some equals no
    other, unless it is `final` and will not be differentiated.
    """

    def __init__(self, jaxpr: Jaxpr, final: bool) -> None:
        self.jaxpr, self.final = jaxpr, final
        key, self.callbacks, has_rules, _ = describe(jaxpr)
        self.has_rules = not final and (has_rules or _is_high(jaxpr))
        self.key = object() if self.has_rules else key
        # What `Objective.settled` has made of it.
        self.settled: dict[bool, Any] = {}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Code):
            return False
        return self is other or (self.key, self.callbacks) == (other.key, other.callbacks)

    def __hash__(self) -> int:
        return hash(self.key)

    @property
    def cost(self) -> cost.Cost:
        return cost.of(self.jaxpr)

    def run(self, *arguments: Any) -> list[Any]:
        inputs = [_as(a, var.aval) for a, var in zip(arguments, self.jaxpr.invars, strict=True)]
        return internals.evaluated(self.jaxpr, *inputs)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Traced:
    """Call it with arguments like those that it was traced with."""

    code: Code
    # Arrays and references. Numbers are gathered, in one array for each dtype.
    held: list[Any]
    # For each constant, its place in `held`, and its entry there if it is a number.
    places: tuple[tuple[int, int | None], ...] = static()
    returns: Any = static()

    @property
    def has_rules(self) -> bool:
        return self.code.has_rules

    @property
    def constants(self) -> list[Any]:
        return [_entry(self.held[i], j) for i, j in self.places]

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.returns.unflatten(self.code.run(*self.constants, *jax.tree.leaves(arguments)))


def trace(
    function: Callable[..., PyTree], *arguments: PyTree, final: bool = False
) -> tuple[Traced, PyTree]:
    """`function` as it is now, and the shapes that it returns.

    If `final`, it will not be differentiated, and its derivative rules are dropped.
    """
    # JAX would answer for a function that it has seen before from its own cache.
    closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    jaxpr, constants = lifted(closed, final)
    if final and _is_high(jaxpr):
        run = functools.partial(internals.evaluated, jaxpr)
        lowered = jax.jit(run).trace(*(var.aval for var in jaxpr.invars)).lojax
        jaxpr, more = lifted(lowered.jaxpr, final)
        constants = more + constants
    return Traced(Code(jaxpr, final), *_gathered(constants), jax.tree.structure(shapes)), shapes


def _is_high(jaxpr: Jaxpr) -> bool:
    """Whether it has operations that are Python objects, as `lax.custom_root` is from JAX 0.11."""
    return getattr(jaxpr, "is_high", False)


def _gathered(constants: list[Any]) -> tuple[list[Any], tuple[tuple[int, int | None], ...]]:
    held, places, numbers = [], [], {}
    for constant in constants:
        if type(constant) is np.ndarray and constant.ndim == 0:
            if constant.dtype not in numbers:
                numbers[constant.dtype] = len(held)
                held.append([])
            index = numbers[constant.dtype]
            places.append((index, len(held[index])))
            held[index].append(constant)
        else:
            places.append((len(held), None))
            held.append(constant)
    for index in numbers.values():
        held[index] = np.array(held[index])
    return held, tuple(places)


def _entry(array: Any, index: int | None) -> Any:
    if index is None:
        return array
    if isinstance(array, np.ndarray):
        return array[index]
    return lax.index_in_dim(array, index, keepdims=False)


def _as(value: Any, aval: Any) -> Any:
    """`value`, as the Python of a derivative rule expects it: a JAX array, or a reference."""
    if isinstance(aval, AbstractRef) and not isinstance(value, jax.Ref):
        return jax.new_ref(value)
    return jax.device_put(value) if isinstance(value, np.ndarray) and value.ndim else value


def shape_of(array: Any) -> Any:
    aval = jax.typeof(array)
    sharding = None if aval.sharding.mesh.empty else aval.sharding
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, sharding=sharding, weak_type=aval.weak_type)
