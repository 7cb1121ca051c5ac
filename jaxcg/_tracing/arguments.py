"""A pytree of the user's, with its arrays taken out."""

import contextlib
import numbers
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import checks
from jaxcg._base.tree import PyTree

T = TypeVar("T")

_TABLES = (
    "{} reached fun as it is, and JAX cannot compute with a {}. Pass its values, as in "
    "table.to_numpy(), after any alignment of labels."
)
_NUMBERS = "{} reached fun as it is, a {}. If fun uses it as an array, pass jnp.asarray(...) of it."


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


def narrowed(array: Any) -> Any:
    """A JAX array that was made under `enable_x64` gets today's dtype, as one of NumPy's will."""
    if not isinstance(array, jax.Array):
        return array
    dtype: Any = jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)
    return array if dtype == array.dtype else array.astype(dtype)


def check_integers(name: Callable[[], str], array: Any) -> None:
    """Refuse 64-bit integers that JAX would wrap around as it cuts them to 32 bits."""
    if checks.is_traced(array) or not jnp.issubdtype(array.dtype, jnp.integer):
        return
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    if dtype == array.dtype or not array.size:
        return
    values, limits = np.asarray(array), np.iinfo(dtype)
    for value in int(values.max()), int(values.min()):
        if not limits.min <= value <= limits.max:
            raise ValueError(
                f"{name()} holds the integer {value}, which does not fit JAX's {dtype}. Pass "
                "it as floats, with .astype(float), or turn on jax_enable_x64."
            )


class Arguments:
    """`fun`, `jac`, `args` and any `data`. Only their `arrays` are traced."""

    def __init__(self, values: tuple[Any, ...], data: PyTree = None) -> None:
        self.values = values = values if data is None else (*values, data)
        # So many of the arrays, which come last, are those of `data`.
        self.row_arrays = len(jax.tree.leaves(data))
        self._leaves, self._structure = jax.tree.flatten(values)
        self.traced = [is_array(a) and not isinstance(a, np.generic) for a in self._leaves]
        self.arrays = [narrowed(self._leaves[i]) for i in self.array_leaves]
        self.others = [a for a, traced in zip(self._leaves, self.traced, strict=True) if not traced]

    def given_to(self, function: Callable[[PyTree], T], arrays: list[Any]) -> T:
        """`function` of the values, with these `arrays` in them as JAX arrays."""
        with self.checked():
            return function(self._built(list(map(jnp.asarray, arrays))))

    @contextlib.contextmanager
    def checked(self) -> Iterator[None]:
        """The context of a call through JAX. An error in it gains a note on what to pass."""
        for i in self.array_leaves:
            check_integers(lambda i=i: self._name(i), self._leaves[i])
        try:
            yield
        except (AttributeError, TypeError, ValueError, ArithmeticError, IndexError) as error:
            for i, leaf in enumerate(self._leaves):
                if is_table(leaf):
                    error.add_note(_TABLES.format(self._name(i), type(leaf).__name__))
                elif is_number(leaf) and _may_come_from(error, leaf):
                    error.add_note(_NUMBERS.format(self._name(i), type(leaf).__name__))
            raise

    @property
    def array_leaves(self) -> list[int]:
        """The number of each array among the leaves."""
        return [i for i, traced in enumerate(self.traced) if traced]

    def with_arrays(self, arrays: list[Any]) -> PyTree:
        """The values with these `arrays` in them, and nothing converted."""
        if all(a is b for a, b in zip(arrays, self.arrays, strict=True)):
            return self.values
        return self._built(arrays)

    def _built(self, arrays: list[Any]) -> PyTree:
        rest = iter(arrays)
        pairs = zip(self._leaves, self.traced, strict=True)
        return self._structure.unflatten(next(rest) if traced else a for a, traced in pairs)

    def _name(self, leaf: int) -> str:
        first, *rest = jax.tree.leaves_with_path(self.values)[leaf][0]
        names = ("fun", "jac", "args", "data") if self.values[2:] else ("fun", "args")
        return names[first.idx] + jax.tree_util.keystr(tuple(rest))


def _may_come_from(error: Exception, number: Any) -> bool:
    """Whether an array in place of `number` could have prevented `error`."""
    is_about_it = f"'{type(number).__name__}'" in str(error).replace("numpy.", "")
    return is_about_it or isinstance(error, ArithmeticError | IndexError)
