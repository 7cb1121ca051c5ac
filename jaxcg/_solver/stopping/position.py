"""What the stopping test sees of the descent, and the sizes against which it judges a value."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxcg._base import tree
from jaxcg._base.codes import code
from jaxcg._base.tree import Scalar, Vector
from jaxcg._solver.descent.progress import Obstacle, Progress, least_size
from jaxcg.search._noise import rounding

# A fall of this part of f is worth having, whatever the noise. An ODE fit has jumps of 1e-2.
WORTH = 3e-3


class Position(NamedTuple):
    """The point where the descent stands. `g` is in units of `unit`, and `g_norm` is not."""

    x: Vector
    f: Scalar
    g: Vector
    unit: Scalar
    g_norm: Scalar
    # The lowest value seen, which may be that of a probe.
    f_best: Scalar
    # Whether f and g were evaluated here, and whether the descent has nothing left to try.
    exact: Scalar
    exhausted: Scalar
    nit: Scalar
    nfev: Scalar
    # The number of variables. Where it is traced, the entries past it are padding.
    count: Any
    eps: float
    progress: Progress

    @property
    def stalled(self) -> Scalar:
        return self.exhausted | (self.progress.settled >= 1)

    @property
    def is_blocked(self) -> Scalar:
        """Whether what last stood in the descent's way was a point that is not finite."""
        return self.progress.obstacle == code(Obstacle.NOT_FINITE)

    @property
    def rounding(self) -> Scalar:
        return rounding(self.f, tree.epsilon(self.f.dtype))

    @property
    def is_differenced(self) -> bool:
        """Whether the slopes are finite differences. Only then is `eps` that of no dtype."""
        return tree.epsilon(jnp.float64) < self.eps < tree.epsilon(jnp.float32)

    @property
    def fall(self) -> Scalar:
        """How far f has fallen since the start, beyond rounding."""
        return jnp.maximum(self.progress.fall(self.f) - self.rounding, 0)

    @property
    def has_flattened(self) -> Scalar:
        """Whether the gradient is far below that of the start."""
        return self.g_norm < self.eps**0.25 * self.progress.g_start

    @property
    def least_size(self) -> Scalar:
        return least_size(self.fall, self.eps)

    @property
    def residue(self) -> Scalar:
        """What rounding may leave of terms that cancel to zero, if none of them is above 1."""
        return self.eps * jnp.minimum(self.fall, 1)

    def is_zero(self, within: Scalar) -> Scalar:
        """Whether f may be that of an exact fit. A negative value is none."""
        return (self.f >= 0) & (self.f <= within)

    @property
    def size(self) -> Scalar:
        """The size to compare a gain with. Neither a constant in f nor a high start inflates it."""
        return jnp.maximum(jnp.minimum(abs(self.f), self.fall), self.least_size)

    @property
    def magnitude(self) -> Scalar:
        """The size to compare noise with."""
        return jnp.maximum(abs(self.f), self.least_size)

    @property
    def height(self) -> Scalar:
        """The size of all that is known of f."""
        return jnp.maximum(abs(self.f), self.fall)

    @property
    def cancelled(self) -> Scalar:
        """The noise that may be left if terms as large as the whole fall have cancelled."""
        return self.eps * self.fall

    @property
    def most_noise(self) -> Scalar:
        """The most that may count as noise. A larger change in f is a jump."""
        return WORTH * self.magnitude + self.cancelled

    @property
    def of_data(self) -> Scalar:
        """The noise in a sum of squares, from rounding data of an ordinary size."""
        return 16 * self.eps * jnp.sqrt(self.magnitude)

    def in_unit(self, value: Scalar) -> Scalar:
        """A value in the unit of the gradient. The probes reckon in that, to stay in range."""
        largest = float(jnp.finfo(self.unit.dtype).max) * tree.epsilon(self.unit.dtype)
        return jnp.clip(value.astype(self.unit.dtype) / self.unit, -largest, largest)

    def as_value(self, change: Scalar) -> Scalar:
        return (change * self.unit).astype(self.f.dtype)


class LastStep(NamedTuple):
    """How the descent came to that point. A new look at the last one has no length."""

    length: Scalar
    # The fall in f, and the fall that the slope at the last point promised.
    fall: Scalar
    promised: Scalar
    # The cosine of the angle to the step before it.
    cosine: Scalar
    after_failure: Scalar
    # Whether it could go on for ever without meeting a bound.
    is_open: Scalar | bool = True
