"""All that we take from JAX outside its stable interface, apart from what `older/` takes."""

from collections.abc import Collection
from typing import Any

import jax
import jax.core
import jax.extend
from jax.interpreters import partial_eval

_core: Any = jax.core


def setting(name: str) -> Any:
    return getattr(jax.config, name)


def is_traced(value: Any) -> bool:
    return isinstance(value, _core.Tracer)


def is_plain() -> bool:
    """Whether the caller is under no transformation."""
    with _core.eval_context():
        outside = jax.extend.core.find_top_trace(())
    return jax.extend.core.find_top_trace(()) is outside


def is_eager() -> bool:
    return setting("jax_disable_jit")


def is_under_jit() -> bool:
    """Under `jit` even a constant is traced."""
    return not is_plain() and is_traced(jax.device_put(0))


def evaluated(jaxpr: Any, *arguments: Any, consts: Any = None) -> list[Any]:
    """The outputs of a jaxpr. Its constants are `consts`, or those that it is closed over."""
    consts = getattr(jaxpr, "consts", ()) if consts is None else consts
    return _core.eval_jaxpr(getattr(jaxpr, "jaxpr", jaxpr), consts, *arguments)


def needed_for(jaxpr: Any, outputs: Collection[int]) -> tuple[Any, list[bool]]:
    """The part of a jaxpr that these outputs need, and which of the inputs it reads."""
    return partial_eval.dce_jaxpr(jaxpr, [i in outputs for i in range(len(jaxpr.outvars))])


def with_equations(jaxpr: Any, equations: list[Any]) -> Any:
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    changed = inner.replace(eqns=equations)
    return changed if inner is jaxpr else jaxpr.replace(jaxpr=changed)
