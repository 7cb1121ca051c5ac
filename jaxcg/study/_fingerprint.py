"""A digest of a method or a problem that is the same in every process.

It decides whether a saved row still applies. A needless change costs one more solve,
where a missed change gives a wrong table, so it looks at all that it can reach: code,
constants, closures, the globals that the code names, and the contents of arrays.
"""

import dis
import functools
import hashlib
import sysconfig
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_PACKAGE = Path(__file__).parents[1]
_INSTALLED = tuple(sysconfig.get_path(key) for key in ("stdlib", "purelib", "platlib"))
_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.dtype, Path, range)
# Deeper than any method is nested, and well within Python's limit on recursion.
_DEPTH = 48


def fingerprint(*values: Any) -> str:
    return _digest(values, {}, _DEPTH)


@functools.cache
def solver_source() -> str:
    """A digest of the solver's own code, so that rows do not outlive a change to it."""
    files = sorted(set(_PACKAGE.rglob("*.py")) - set(_PACKAGE.glob("study/*.py")))
    return fingerprint([file.read_bytes() for file in files])


def _digest(value: Any, seen: dict[int, tuple[Any, str]], depth: int) -> str:
    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return _array(value)
    if isinstance(value, type | types.ModuleType | types.BuiltinFunctionType):
        return value.__name__
    if id(value) not in seen:
        # The first entry ends cycles. Holding the value keeps its id from being reused.
        kind = type(value).__name__
        seen[id(value)] = value, kind
        parts = [_digest(p, seen, depth - 1) for p in _parts(value)] if depth else []
        text = repr([kind, *parts]).encode()
        seen[id(value)] = value, hashlib.sha256(text).hexdigest()[:16]
    return seen[id(value)][1]


def _array(value: Any) -> str:
    if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"


def _parts(value: Any) -> list[Any]:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
    if isinstance(value, dict):
        return [part for item in value.items() for part in item]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.FunctionType):
        return _function_parts(value)
    if hasattr(value, "__wrapped__"):  # Under jax.jit, for example.
        return [value.__wrapped__]
    call = type(value).__call__ if callable(value) else None
    return [call, getattr(value, "__dict__", None)]


def _function_parts(function: types.FunctionType) -> list[Any]:
    code = function.__code__
    parts = [code, function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        try:
            parts.append(cell.cell_contents)
        except ValueError:  # Not assigned yet.
            parts.append(None)
    if not code.co_filename.startswith((*_INSTALLED, f"{_PACKAGE}/")):
        parts += [function.__globals__.get(name) for name in _globals_read(code)]
    return parts


def _globals_read(code: types.CodeType) -> Iterator[str]:
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _globals_read(constant)
