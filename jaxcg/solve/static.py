"""What a compiled solve depends on besides arrays, as a key for finding it again."""

import dis
import functools
import types
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxcg._tree import PyTree

_LIBRARIES = {"jax", "jaxlib", "jaxcg", "numpy", "optax", "flax", "equinox", "scipy"}


def is_array(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array)


class Static:
    """Any value as a key: by equality if it can be hashed, and else by identity."""

    __slots__ = ("_key", "value")

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            self._key = (type(value), hash(value), True)
        except TypeError:
            self._key = (type(value), id(value), False)

    def __hash__(self) -> int:
        return self._key[1]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Static) or self._key != other._key:
            return False
        return self.value is other.value or (
            self._key[2] and bool(self.value == other.value)
        )


@dataclass(frozen=True)
class Skeleton:
    """A pytree without its arrays."""

    structure: Any
    slots: tuple[Static | None, ...]

    def build(self, arrays: list[Any]) -> PyTree:
        rest = iter(arrays)
        return self.structure.unflatten(
            [next(rest) if s is None else s.value for s in self.slots]
        )


def partition(
    tree: PyTree, traced_numbers: tuple[type, ...]
) -> tuple[Skeleton, list[Any]]:
    """Take out the arrays, and the Python numbers whose type is in `traced_numbers`."""
    leaves, structure = jax.tree.flatten(tree)
    traced = [type(leaf) in traced_numbers or is_array(leaf) for leaf in leaves]
    slots = tuple(
        None if t else Static(leaf) for leaf, t in zip(leaves, traced, strict=True)
    )
    return Skeleton(structure, slots), [
        leaf for leaf, t in zip(leaves, traced, strict=True) if t
    ]


def captured(value: Any, seen: set[int]) -> Iterator[Any]:
    """The globals and closed-over values that a function reads, and those of its helpers.

    A compiled solve has these built in. Were they not part of its key, a loop that
    rebinds a global penalty would get the first answer each time, marked a success.
    """
    if id(value) in seen:
        return
    seen.add(id(value))
    if isinstance(value, functools.partial):
        yield from captured(value.func, seen)
    elif isinstance(value, types.MethodType):
        yield from captured(value.__func__, seen)
    elif isinstance(value, types.FunctionType):
        if str(value.__module__).partition(".")[0] in _LIBRARIES:
            return
        for item in _read_by(value):
            yield item
            yield from captured(item, seen)


def _read_by(function: types.FunctionType) -> list[Any]:
    names, cells = _names_read(function.__code__)
    values = [function.__globals__.get(name) for name in names]
    for index in cells:
        try:
            values.append((function.__closure__ or ())[index].cell_contents)
        except ValueError:  # Not assigned yet.
            values.append(None)
    return values


@functools.lru_cache(maxsize=1024)
def _names_read(code: types.CodeType) -> tuple[list[str], list[int]]:
    """The globals and cells that `code` reads. What it writes is its own bookkeeping."""
    steps = list(_instructions(code))
    written = {s.argval for s in steps if s.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    names = sorted({s.argval for s in steps if s.opname == "LOAD_GLOBAL"} - written)
    return names, [i for i, name in enumerate(code.co_freevars) if name not in written]


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)
