"""An exact description of a jaxpr: two with equal keys compute the same from the same inputs.

Parameters are read by their types alone. One that we cannot see into counts as equal only where
JAX would take it as equal, so a doubt costs a compilation and never a wrong answer.
"""

import enum
import functools
import hashlib
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, primitives
from jax.extend.linear_util import WrappedFun

from jaxcg._tracing.lifting import WITH_RULES

# The Python code that these hold runs only when they are differentiated.
_FOR_DERIVATIVES = (*WITH_RULES, primitives.remat_p)
# The Python code that these hold runs on the host.
_CALLBACKS = ("pure_callback", "io_callback", "debug_callback")
_PLAIN = (type(None), str, np.dtype, enum.Enum, type, jax.sharding.Mesh, jax.sharding.AbstractMesh)
_NUMBERS = (int, float, complex, np.generic)


class Key(tuple[Any, ...]):
    """It keeps no array or function alive, and is hashed only once."""

    @functools.cached_property
    def _hash(self) -> int:
        return super().__hash__()

    def __hash__(self) -> int:
        return self._hash


class Description(NamedTuple):
    key: Key
    # The host functions, in order. The key has only their places.
    callbacks: tuple[Callable[..., Any], ...]
    # Whether it holds other Python code, such as derivative rules, which the key may leave out.
    has_rules: bool
    # Whether it holds arrays, which NumPy lets a user change in place.
    has_arrays: bool


# JAX hands out the same inner jaxpr each time, so it need be read only once.
_known: weakref.WeakKeyDictionary[Any, Description] = weakref.WeakKeyDictionary()


def describe(closed: Any) -> Description:
    jaxpr, reader = getattr(closed, "jaxpr", closed), _Reader()
    variables = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {var: i for i, var in enumerate(variables)}

    def atoms(some: list[Any]) -> tuple[Any, ...]:
        return tuple(
            [(reader.array(a.val), a.aval) if isinstance(a, Literal) else numbers[a] for a in some]
        )

    key: list[Any] = [var.aval for var in variables]
    key += map(reader.array, getattr(closed, "consts", ()))
    count = len(numbers)
    for equation in jaxpr.eqns:
        parameters = tuple([(k, reader.value(v, equation)) for k, v in equation.params.items()])
        key.append((equation.primitive, atoms(equation.invars), parameters, equation.ctx))
        for var in equation.outvars:
            numbers[var], count = count, count + 1
    key.append(atoms(jaxpr.outvars))
    return Description(Key(key), tuple(reader.callbacks), reader.has_rules, reader.has_arrays)


def is_callback(value: Any, equation: JaxprEqn) -> bool:
    return equation.primitive.name in _CALLBACKS and callable(value)


def digest(array: Any) -> str:
    if jax.numpy.issubdtype(array.dtype, jax.dtypes.prng_key):
        return f"{array.dtype}{digest(jax.random.key_data(array))}"
    array = np.asarray(array)
    return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"


class _Reader:
    """Turns values into keys, and notes what it meets."""

    def __init__(self) -> None:
        self.callbacks: list[Callable[..., Any]] = []
        self.has_rules = self.has_arrays = False

    def array(self, value: Any) -> str:
        self.has_arrays |= np.ndim(value) > 0
        return digest(value if hasattr(value, "dtype") else np.asarray(value))

    def value(self, value: Any, equation: JaxprEqn) -> Any:
        if isinstance(value, _PLAIN):
            return value
        if isinstance(value, _NUMBERS):
            # Python takes 1 for 1.0 and 0.0 for -0.0.
            return value if type(value) is int else (type(value), repr(value))
        if isinstance(value, tuple | list):
            return tuple([self.value(entry, equation) for entry in value])
        if isinstance(value, Jaxpr | ClosedJaxpr):
            return self._inner(value)
        if is_callback(value, equation):
            self.callbacks.append(value)
            return "callback"
        if callable(value) or isinstance(value, WrappedFun):
            self.has_rules = True
            if equation.primitive in _FOR_DERIVATIVES:
                return "rule"
        return _as_itself(value)

    def _inner(self, jaxpr: Any) -> Any:
        inner = _known.get(jaxpr) or describe(jaxpr)
        if not inner.has_arrays:
            _known[jaxpr] = inner
        self.callbacks += inner.callbacks
        self.has_rules |= inner.has_rules
        self.has_arrays |= inner.has_arrays
        return inner.key


def _as_itself(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return object()
    by_identity = type(value).__eq__ is object.__eq__ and hasattr(value, "__weakref__")
    return weakref.ref(value) if by_identity else value
