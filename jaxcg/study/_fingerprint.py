"""A digest of functions and their data, which is the same in every process.

It decides whether a saved row of a study still applies. Of
traced code it takes the operations and constants. Of Python code it takes all that it can reach,
namely code, closures, attributes and named globals.
"""

import collections
import dis
import enum
import functools
import hashlib
import inspect
import itertools
import random
import sysconfig
import types
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive

from jaxcg._tracing.description import describe, digest
from jaxcg._tracing.traced import Code

_PACKAGE = Path(__file__).parents[1]
_INSTALLED = tuple(sysconfig.get_path(key) for key in ("stdlib", "purelib", "platlib"))
_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.dtype, Path, range, enum.Enum)
_PLAIN += (itertools.count,)
_DESCRIBED = (Primitive, jax.sharding.Sharding, jax.tree_util.PyTreeDef, jax.core.ShapedArray)  # pyright: ignore[reportAttributeAccessIssue]
_DESCRIBED += (jax.sharding.Mesh, jax.sharding.AbstractMesh)
# Deeper than any program is nested, and within Python's limit on recursion.
_DEPTH = 200


def fingerprint(*values: Any) -> str:
    return _digest(values, {}, _DEPTH)


def _is_installed(code: types.CodeType) -> bool:
    return code.co_filename.startswith((*_INSTALLED, f"{_PACKAGE}/"))


@functools.cache
def solver_source() -> str:
    """A digest of the solver's own code, so that rows do not outlive a change to it."""
    files = sorted(set(_PACKAGE.rglob("*.py")) - set(_PACKAGE.glob("study/*.py")))
    return fingerprint([file.read_bytes() for file in files])


def _digest(value: Any, seen: dict[int, tuple[Any, str]], depth: int) -> str:
    if isinstance(value, _PLAIN + _DESCRIBED):
        return repr(value)
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return digest(value)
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


def _parts(value: Any) -> list[Any]:
    if isinstance(value, list | tuple | collections.deque):
        return list(value)
    if isinstance(value, np.random.Generator):
        return [value.bit_generator.state]
    if isinstance(value, np.random.RandomState):
        return [value.get_state()]
    if isinstance(value, random.Random):
        return [value.getstate()]
    if isinstance(value, Code):
        return [describe(value.jaxpr).key, value.callbacks]
    if isinstance(value, weakref.ref):
        return [value()]
    if hasattr(value, "to_numpy"):  # A table of pandas.
        return [value.to_numpy().tolist()]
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
    slots = [
        name for kind in inspect.getmro(type(value)) for name in getattr(kind, "__slots__", ())
    ]
    held = [getattr(value, name, None) for name in slots if not name.startswith("__")]
    return [call, getattr(value, "__dict__", None), held]


def _function_parts(function: types.FunctionType) -> list[Any]:
    code = function.__code__
    parts = [code, function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        try:
            parts.append(cell.cell_contents)
        except ValueError:  # Not assigned yet.
            parts.append(None)
    if not _is_installed(code):
        parts += [function.__globals__.get(name) for name in _globals_read(code)]
    return parts


def _globals_read(code: types.CodeType) -> Iterator[str]:
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _globals_read(constant)
