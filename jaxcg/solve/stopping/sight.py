"""What the verdict sees of the descent, and the sizes against which it judges a value."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxcg._vectors import tree
from jaxcg._vectors.tree import Scalar, Vector
from jaxcg.search._noise import rounding
from jaxcg.solve.descent.progress import Progress, least_size

# The idle steps between early probes, and the factor by which each idle step lengthens them.
IDLE = 3


class Sight(NamedTuple):
    """The point where the descent stands. `g` is in units of `unit`, and `g_norm` is not."""

    x: Vector
    f: Scalar
    g: Vector
    unit: Scalar
    g_norm: Scalar
    # Whether f and g were evaluated here, and whether the descent has nothing left to try.
    exact: Scalar
    exhausted: Scalar
    nit: Scalar
    # The number of variables. Where it is traced, the entries past it are padding.
    count: Any
    eps: float
    progress: Progress

    @property
    def stalled(self) -> Scalar:
        return self.exhausted | (self.progress.settled >= 1)

    @property
    def rounding(self) -> Scalar:
        return rounding(self.f, tree.epsilon(self.f.dtype))

    @property
    def fall(self) -> Scalar:
        """How far f has fallen since the start, beyond rounding."""
        return jnp.maximum(self.progress.fall(self.f) - self.rounding, 0)

    @property
    def least_size(self) -> Scalar:
        return least_size(self.fall, self.eps)

    @property
    def size(self) -> Scalar:
        """The size to compare a gain with. Neither a constant in f nor a high start inflates it."""
        return jnp.maximum(jnp.minimum(abs(self.f), self.fall), self.least_size)

    @property
    def magnitude(self) -> Scalar:
        """The size to compare noise with."""
        return jnp.maximum(abs(self.f), self.least_size)

    @property
    def is_faint(self) -> Scalar:
        """Whether the slopes would hardly change f over the whole size of x.

        They may then be only rounding. Along a symmetry no move swamps them, and they look like a
        kink. A start may be an answer, which has no fall to compare with.
        """
        size = jnp.maximum(self.progress.x_norm, self.progress.x_start_norm)
        height = jnp.where(self.nit == 0, self.magnitude, self.size)
        reach = (self.g_norm * size).astype(self.f.dtype)
        return (size > 0) & (reach < rounding(height, self.eps**0.75))

    @property
    def may_chase_noise(self) -> Scalar:
        """Whether to probe at once, before a search follows such slopes along a symmetry."""
        return self.is_faint & (self.progress.idle < IDLE) & ~self.stalled

    @property
    def has_grown(self) -> Scalar:
        return self.progress.x_norm > 2 * self.progress.x_start_norm

    def is_much(self, change: Scalar) -> Scalar:
        return change > self.eps**0.5 * jnp.maximum(abs(self.f), self.fall)

    def as_value(self, change: Scalar) -> Scalar:
        return (change * self.unit).astype(self.f.dtype)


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
