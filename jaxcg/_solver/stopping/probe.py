"""A probe is one call near the tested point. This is what it shows, and how finely f resolves."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxcg._base import tree
from jaxcg._base.tree import Scalar, Vector
from jaxcg._solver.descent.trial import Trial
from jaxcg._solver.stopping.position import WORTH, Position

# A probe is to change f by this many times its resolution. Where that would be much of f, the
# second factor must do.
CLEAR, _BARELY_CLEAR = 1000, 128


def stride(eps: float) -> float:
    """The most by which a probe is longer than the last. So none goes far beyond a response."""
    return eps ** (-1 / 3)


class Probe(NamedTuple):
    """A move s, which changed the gradient by y. Values are in the unit of the gradient."""

    s: Vector
    y: Vector
    # g·s, y·s and the change in f.
    slope: Scalar
    turn: Scalar
    rise: Scalar

    @staticmethod
    def of(at: Position, trial: Trial) -> "Probe":
        s, y = tree.subtract(tree.widen(trial.x), tree.widen(at.x)), tree.subtract(trial.g, at.g)
        rise = jnp.where(
            jnp.isfinite(trial.f), at.in_unit(trial.f - at.f), trial.f.astype(at.unit.dtype)
        )
        return Probe(s, y, tree.dot(at.g, s), tree.dot(y, s), rise)

    @property
    def miss(self) -> Scalar:
        """The part of the rise that the slopes do not explain. A quadratic has none."""
        return self.rise - self.slope - self.turn / 2

    @property
    def is_finite(self) -> Scalar:
        return jnp.isfinite(self.miss)

    def excess(self, at: Position) -> Scalar:
        """The miss beyond half of the turn, which is the most that a convex line can have."""
        excess = abs(self.miss) - abs(self.turn) / 2 - at.in_unit(at.rounding)
        return jnp.where(self.is_finite, excess, 0)


class Resolution(NamedTuple):
    """The least change in f that means anything, as the shortest probe shows it."""

    # The change that rounding x makes, and the noise in the value.
    of_x: Scalar
    noise: Scalar

    @staticmethod
    def of(at: Position, probe: Probe, units: float, supplied: bool) -> "Resolution":
        """From a probe of so many rounding `units`."""
        drop = tree.total([abs(a * b) for a, b in zip(at.g, probe.s, strict=True)])
        excess = jnp.minimum(probe.excess(at), at.in_unit(at.most_noise))
        of_x = drop / units + jnp.where(probe.is_finite, abs(probe.turn) / units**2, 0)
        # The slopes see through a constant in f. But only the values can check a supplied slope, or
        # one that has not fallen since the start and may be all rounding.
        least = at.eps * jnp.where(at.has_flattened & (not supplied), at.size, at.magnitude)
        return Resolution(of_x, jnp.fmax(excess, at.in_unit(least)))

    def after(self, at: Position, probe: Probe) -> "Resolution":
        """With the noise that a longer probe has met, if rounding can explain it.

        Where small variables are added to large data, the shortest probe changes no sum.
        """
        of_data = jnp.minimum(at.of_data, WORTH * at.magnitude)
        excess, most = probe.excess(at), at.in_unit(at.eps**0.5 * at.magnitude + of_data)
        is_noise = (excess > self.noise) & (excess < most) & (abs(probe.turn) < most)
        return self._replace(noise=jnp.where(is_noise, excess, self.noise))

    def jump(self, at: Position, probe: Probe) -> Scalar:
        """The miss of a probe that has hardly turned, if the rounding of x can explain it.

        That rounding changes each residual of a sum of squares, so f is noisy by the root of its
        product with `of_x`. The shortest probe can miss that by chance, as for a line in years.
        """
        excess, most = probe.excess(at), jnp.sqrt(at.in_unit(at.magnitude)) * jnp.sqrt(self.of_x)
        return jnp.where((abs(probe.turn) < excess) & (excess < most), excess, 0)

    @property
    def total(self) -> Scalar:
        return self.of_x + self.noise

    def of_values(self, at: Position) -> Scalar:
        """The same without the slopes, which see through a constant in f."""
        return self.of_x + jnp.maximum(self.noise, at.in_unit(at.eps * abs(at.f)))

    def is_coarse(self, at: Position) -> Scalar:
        """Whether a probe must change f by a good part, to be clear of the noise."""
        return _BARELY_CLEAR * self.noise > at.in_unit(WORTH * at.magnitude)

    def wanted(self, at: Position) -> Scalar:
        """The y·s that a probe should have."""
        info = jnp.finfo(self.noise.dtype)
        pairs = (self.of_x, at.height), (self.noise, at.magnitude)
        parts = (jnp.clip(at.in_unit(WORTH * f), _BARELY_CLEAR * a, CLEAR * a) for a, f in pairs)
        return jnp.maximum(sum(parts), float(info.tiny / info.eps))
