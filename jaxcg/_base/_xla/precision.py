"""Matrix products at full precision, on the devices that would otherwise round them.

A GPU or a TPU rounds a float32 product to three digits, unless it is asked not to. A CPU never
does, and the request makes its products up to eight times slower. The platform is often unknown
while we trace. So every product is traced with the request, and a CPU's program then drops it.
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from jaxcg._base._xla import internals
from jaxcg._base._xla.forms import by_platform, known_form

T = TypeVar("T")


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """The context for a user's function. A precision that the user has chosen stays."""
    if internals.setting("jax_default_matmul_precision"):
        return contextlib.nullcontext()
    return jax.default_matmul_precision("highest")


def quick_on_a_cpu(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, whose products ask for full precision on an accelerator alone."""

    def call(*arguments: Any) -> T:
        if known_form() is False or not internals.is_under_jit():
            return function(*arguments)
        # Its constants become inputs. Inside a `jit` they would stay in JAX's caches.
        plain, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
        inputs, code = (plain.consts, jax.tree.leaves(arguments)), plain.jaxpr
        # Under `jit` it is one operation, which costs nothing to trace a second time.
        whole = jax.jit(lambda consts, leaves: internals.evaluated(code, *leaves, consts=consts))
        traced = jax.make_jaxpr(whole)(*inputs)
        run = lambda closed: internals.evaluated(closed, *jax.tree.leaves(inputs))
        quick = _without_requests(traced, {})
        outputs = (
            run(traced) if quick is traced else by_platform(lambda: run(quick), lambda: run(traced))
        )
        return jax.tree.structure(shapes).unflatten(outputs)

    return call


def _without_requests(value: Any, known: dict[int, Any]) -> Any:
    """A jaxpr or a parameter of an operation. It is the same object if it holds no request."""
    if isinstance(value, tuple):
        if value == (lax.Precision.HIGHEST,) * 2:
            return None
        parts = [_without_requests(part, known) for part in value]
        # A linear solve keeps its jaxprs in a named tuple.
        return value if _are_same(parts, value) else getattr(value, "_make", tuple)(parts)
    if not hasattr(value, "eqns"):
        return value
    if id(value) not in known:
        equations = []
        for old in value.eqns:
            new = {name: _without_requests(part, known) for name, part in old.params.items()}
            equations.append(
                old if _are_same(new.values(), old.params.values()) else old.replace(params=new)
            )
        is_same = _are_same(equations, value.eqns)
        known[id(value)] = value if is_same else internals.with_equations(value, equations)
    return known[id(value)]


def _are_same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))
