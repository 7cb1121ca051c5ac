"""All that we take from JAX outside its stable interface, apart from what `older/` takes."""

from typing import Any

import jax
import jax.extend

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


def is_under_jit() -> bool:
    """Under `jit` even a constant is traced."""
    return not is_plain() and is_traced(jax.device_put(0))


def evaluated(jaxpr: Any, *arguments: Any) -> list[Any]:
    """The outputs of a jaxpr, which may be closed over constants."""
    return _core.eval_jaxpr(
        getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ()), *arguments
    )


def with_equations(jaxpr: Any, equations: list[Any]) -> Any:
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    changed = inner.replace(eqns=equations)
    return changed if inner is jaxpr else jaxpr.replace(jaxpr=changed)
