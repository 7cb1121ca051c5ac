"""What a jaxpr costs to run and to compile. These are estimates, the same on every machine."""

import collections
import math
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

_FREE = {"broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "slice", "iota"}
_TRANSCENDENTAL = {"exp", "exp2", "expm1", "log", "log1p", "pow", "logistic", "fft"}
_TRANSCENDENTAL |= {"sin", "cos", "tan", "sinh", "cosh", "tanh", "erf", "erfc", "lgamma"}
_TRANSCENDENTAL |= {"asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh"}
_FACTORIZATIONS = {"cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve"}
# A CPU calls a library for these, so a loop that holds one cannot become a single kernel.
_LIBRARY_CALLS = _FACTORIZATIONS | {"fft", "sort", "top_k", "lgamma", "digamma", "ffi_call"}
# The operations of a transcendental function, and guesses at the trips of a `while_loop` and at
# a length that is symbolic.
_PER_FUNCTION, _TRIPS, _LENGTH = 20, 10, 100
# A Python loop shows as one run of operations, repeated. With fewer operations or turns than
# these it compiles in a few seconds.
_RUN, _MANY_OPERATIONS, _MANY_TURNS = 8, 250, 32
# The most numbers in an array that stands for one data point.
_POINT = 16


class Cost(NamedTuple):
    # In floating-point operations.
    work: float
    # Whether it has a `while_loop`, so that its cost depends on its data.
    has_loops: bool
    calls_a_library: bool


_known: weakref.WeakKeyDictionary[Jaxpr, Cost] = weakref.WeakKeyDictionary()


def of(jaxpr: Jaxpr) -> Cost:
    if jaxpr not in _known:
        work, has_loops, calls = 0.0, False, False
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            inner = [of(j) for j in jaxprs_in_params(equation.params)]
            work += _work(equation, [c.work for c in inner])
            has_loops |= name == "while" or any(c.has_loops for c in inner)
            calls |= name in _LIBRARY_CALLS or any(c.calls_a_library for c in inner)
        _known[jaxpr] = Cost(work, has_loops, calls)
    return _known[jaxpr]


def is_free(equation: JaxprEqn) -> bool:
    return equation.primitive.name in _FREE


def is_unrolled(jaxpr: Jaxpr) -> bool:
    """Whether it looks like a long Python loop over data points."""
    if len(jaxpr.eqns) < _MANY_OPERATIONS:
        return False
    results = [(e.primitive, _shape(next(iter(e.outvars), None))) for e in jaxpr.eqns]
    small = [result for result in results if math.prod(result[1]) <= _POINT]
    runs = collections.Counter(tuple(small[i : i + _RUN]) for i in range(len(small)))
    return sum(count for count in runs.values() if count >= _MANY_TURNS) >= _MANY_OPERATIONS


def _work(equation: JaxprEqn, inner: Sequence[float]) -> float:
    """`inner` is the work of each of its inner jaxprs."""
    name, p = equation.primitive.name, equation.params
    if inner:
        repeats = _length(p.get("length")) if name == "scan" else _TRIPS if name == "while" else 1
        return repeats * (max(inner) if name == "cond" else sum(inner))
    if is_free(equation) or not equation.outvars:
        return 0
    result = _shape(equation.outvars[0])
    size, first = math.prod(result), _shape(next(iter(equation.invars), None))
    if name == "dot_general" and (axes := p.get("dimension_numbers")):
        return 2 * size * math.prod(first[axis] for axis in axes[0][0])
    if name == "conv_general_dilated" and (axes := p.get("dimension_numbers")):
        kernel = _shape(equation.invars[1])
        return 2 * size * math.prod(kernel) / max(kernel[axes.rhs_spec[0]], 1)
    if name in _FACTORIZATIONS:
        return size * first[-1]
    if name.startswith("reduce"):
        return math.prod(first)
    return size * (_PER_FUNCTION if name in _TRANSCENDENTAL else 1)


def _shape(atom: object) -> tuple[int, ...]:
    return tuple([_length(n) for n in getattr(getattr(atom, "aval", None), "shape", ())])


def _length(n: Any) -> int:
    return n if isinstance(n, int) else _LENGTH
