"""What the verdict sees of the descent, and the sizes against which it judges a value."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxcg._vectors import tree
from jaxcg._vectors.tree import Scalar, Vector
from jaxcg.search._noise import rounding
from jaxcg.solve.descent.progress import Progress


class Sight(NamedTuple):
    """The point where the descent stands. `g` is in units of `unit`, and `g_norm` is not."""

    x: Vector
    f: Scalar
    g: Vector
    unit: Scalar
    g_norm: Scalar
    # Whether f and g were evaluated here, and not interpolated.
    exact: Scalar
    # Whether the descent has nothing left to try.
    exhausted: Scalar
    nit: Scalar
    # The number of variables. Where it is traced, the entries past it are padding.
    count: Any
    # Whether it learns a dense matrix. Such a matrix learns from noise too, and then x wanders.
    wanders: bool
    progress: Progress

    @property
    def stalled(self) -> Scalar:
        return self.exhausted | (self.progress.settled >= 1)

    @property
    def fall(self) -> Scalar:
        """How far f has fallen since the start, beyond rounding."""
        fall = self.progress.f_start - self.f
        return jnp.maximum(fall - rounding(self.f, tree.epsilon(self.f.dtype)), 0)

    def in_unit(self, value: Scalar) -> Scalar:
        return value.astype(self.unit.dtype) / self.unit

    def as_value(self, change: Scalar) -> Scalar:
        return (change * self.unit).astype(self.f.dtype)

    def least_size(self, eps: float) -> Scalar:
        """The size of a value on its way to zero: the rounding of its fall, or of 1."""
        return eps * jnp.minimum(self.fall, 1)

    def size(self, eps: float) -> Scalar:
        """The size to compare a gain with. Neither a constant in f nor a high start inflates it."""
        return jnp.maximum(jnp.minimum(abs(self.f), self.fall), self.least_size(eps))

    def magnitude(self, eps: float) -> Scalar:
        """The size to compare noise with."""
        return jnp.maximum(abs(self.f), self.least_size(eps))


class Step(NamedTuple):
    """How the descent came to that point. A new look at the last one has no length."""

    length: Scalar
    # The fall in f, and the fall that the slope at the last point promised.
    fall: Scalar
    promised: Scalar
    # The size of the variables that the step moved.
    along: Scalar
    after_failure: Scalar
    # Whether it could go on for ever without meeting a bound.
    is_open: Scalar | bool = True
