"""A pytree of the user's, with its arrays taken out."""

import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base.tree import PyTree

T = TypeVar("T")


def is_array(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array)


def is_number(leaf: Any) -> bool:
    return isinstance(leaf, numbers.Complex) and not isinstance(leaf, bool)


def is_table(leaf: Any) -> bool:
    return not isinstance(leaf, jax.Array) and hasattr(leaf, "to_numpy")


def as_tuple(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


class Arguments:
    """`arrays` are traced. All else, numbers included, reaches a function as it is."""

    def __init__(self, values: PyTree) -> None:
        self.values = values
        self._leaves, self._structure = jax.tree.flatten(values)
        self.traced = [is_array(a) and not isinstance(a, np.generic) for a in self._leaves]
        self.arrays = [a for a, traced in zip(self._leaves, self.traced, strict=True) if traced]
        self.others = [a for a, traced in zip(self._leaves, self.traced, strict=True) if not traced]

    def given_to(self, function: Callable[[PyTree], T], arrays: list[Any]) -> T:
        """`function` of the values, with these `arrays` in them.

        Code may also use a number as an array, as in `c.astype(float)` or `1 / c` at zero. If the
        function raises, we try again with arrays in place of the floats, and then in place of the
        ints too. The ints come later because an int is often a shape. Last, pandas' objects
        become arrays too. If none works, the first error is raised.
        """
        try:
            return function(self._built(arrays, ()))
        except (AttributeError, TypeError, ArithmeticError, IndexError):
            tables = tuple(type(leaf) for leaf in self.others if is_table(leaf))
            floats, ints = (float, complex, np.inexact), (numbers.Complex, np.bool_)
            for kinds in floats, ints, tables, tables + floats, tables + ints:
                if any(_is_of(leaf, kinds) for leaf in self._leaves):
                    try:
                        return function(self._built(arrays, kinds))
                    except Exception:
                        continue
            raise

    def with_arrays(self, arrays: list[Any]) -> PyTree:
        """The values with these `arrays` in them, and nothing converted."""
        if all(a is b for a, b in zip(arrays, self.arrays, strict=True)):
            return self.values
        rest = iter(arrays)
        pairs = zip(self._leaves, self.traced, strict=True)
        return self._structure.unflatten(next(rest) if traced else a for a, traced in pairs)

    def _built(self, arrays: list[Any], as_arrays: tuple[type, ...]) -> PyTree:
        rest = iter(arrays)
        return self._structure.unflatten(
            jnp.asarray(next(rest)) if traced else jnp.asarray(a) if _is_of(a, as_arrays) else a
            for a, traced in zip(self._leaves, self.traced, strict=True)
        )


def _is_of(leaf: Any, kinds: tuple[type, ...]) -> bool:
    return isinstance(leaf, kinds) and not isinstance(leaf, bool)
