"""A function to minimize, with its start."""

import numbers
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxcg._base import checks


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """A named function with its start.

    Attributes:
        name: what tables call it. The problems of one comparison need different names.
        fun: `fun(x, *args)` returns a real scalar, as for `jaxcg.minimize`.
        x0: the start: an array, a list of numbers or a pytree of arrays. Every leaf is
            a variable, and integers become floats.
        args: further arguments of `fun`. Anything but a tuple is one argument.
        minimum: the least value of `fun`, if it is known.

    >>> Problem("bowl", lambda x: (x**2).sum(), [1.0, 2.0], minimum=0.0)
    Problem('bowl', n=2)
    """

    name: str
    fun: Callable[..., Any]
    x0: Any
    args: Any = ()
    minimum: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise TypeError(f"name must be a string, but got {self.name!r}.")
        if not callable(self.fun):
            raise TypeError(f"fun must be a function, but got {self.fun!r}.")
        object.__setattr__(self, "x0", _variables(self.x0))
        if not isinstance(self.args, tuple):
            object.__setattr__(self, "args", (self.args,))
        if self.n == 0:
            raise ValueError("x0 holds no variables.")

    @property
    def n(self) -> int:
        """The number of variables."""
        return sum(leaf.size for leaf in jax.tree.leaves(self.x0))

    def perturbed(self, seed: int, scale: float = 0.01) -> "Problem":
        """The same function from a nearby start, under the name `name~seed`.

        Each coordinate moves uniformly by up to `scale` times its size, or by up to
        `scale` where it is zero. The draw depends only on `seed` and the name.
        """
        checks.count(0)("seed", seed)
        checks.finite_nonnegative("scale", scale)
        seed, scale = int(seed), float(scale)
        random = np.random.default_rng([seed, zlib.crc32(self.name.encode())])

        def moved(leaf: jax.Array) -> np.ndarray:
            x = np.asarray(leaf)
            size = np.where(x == 0, 1, abs(x))
            return (x + scale * size * random.uniform(-1, 1, x.shape)).astype(x.dtype)

        return replace(self, name=f"{self.name}~{seed}", x0=jax.tree.map(moved, self.x0))

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, n={self.n})"


def _variables(x0: Any) -> Any:
    def as_floats(leaf: Any) -> jax.Array:
        # By way of NumPy, which drops weak types and compiles nothing.
        array = np.asarray(leaf)
        if array.dtype.kind in "OSUMm":
            raise TypeError(f"x0 must hold only numbers, but holds {leaf!r}.")
        return jax.device_put(array.astype(float) if array.dtype.kind in "biu" else array)

    if isinstance(x0, list | tuple) and all(isinstance(v, numbers.Number) for v in x0):
        x0 = np.asarray(x0)
    return jax.tree.map(as_floats, x0)
