"""The objective's own Hessian, or a band of it, read off Hessian-vector products."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _xla as xla
from jaxcg._base import checks, tree
from jaxcg._base.flat import join, join_mask, split
from jaxcg._base.tree import Scalar, Vector
from jaxcg.precondition import _banded
from jaxcg.precondition._dense import MOST_BYTES
from jaxcg.precondition._metric import Preconditioner, Site
from jaxcg.precondition._varying import Following

# The band, its blocks and their factors, in units of the band.
_COPIES = 6
# With fewer probes, near neighbours outside the band would be read as the diagonal.
_FEWEST_PROBES = 5
# A Hessian is kept for at least one step for each so many products that it cost.
_PRODUCTS_PER_STEP = 16
# A new Hessian whose curvature along the last step differs by less than this was not worth
# its products, and the next one waits twice as long.
_CHANGE = 0.2
# Each shift that fails is followed by one this many times as large.
_GROWTH = 4


class HessianMemory(NamedTuple):
    # band[i, k] is H[i, i + k].
    band: Array
    factors: _banded.Factors
    # With bounds, the variables that were factored.
    free: Array
    # The multiple of its own diagonal that made it positive definite.
    shift: Scalar
    # The points reached since it was read, or -1 if it has not been, and how many it serves.
    age: Scalar
    life: Scalar


@dataclass(frozen=True)
class Hessian(Following):
    bandwidth: int | None
    reads_hessian = True

    def init(self, g: Vector) -> HessianMemory:
        size, dtype = tree.size(g), tree.scalar_dtype(g)
        shape = (size, self._width(size) + 1)
        checks.affordable(
            f"preconditioner=hessian(bandwidth={self.bandwidth}) on {size:,} variables",
            _COPIES * size * shape[1] * dtype.itemsize,
            "Pass a smaller bandwidth: 0 takes the diagonal alone.",
            2 * MOST_BYTES,
        )
        band, none = jnp.zeros(shape, dtype), jnp.zeros((), jnp.int32)
        factors = jax.tree.map(jnp.zeros_like, jax.eval_shape(self._factored, band))
        return HessianMemory(band, factors, jnp.ones(size, bool), band[0, 0], none - 1, none)

    def followed(self, memory: HessianMemory, site: Site) -> tuple[HessianMemory, Scalar]:
        size, width = len(memory.band), memory.band.shape[1] - 1
        probes = min(max(2 * width + 1, _FEWEST_PROBES), size)
        due = (memory.age < 0) | (site.stepped & (memory.age + 1 >= memory.life))

        def read() -> tuple[Array, Scalar]:
            band = _read(lambda v: join(site.hessian_times(split(v, site.d))), memory.band, probes)
            old, new = (_curvature(b, join(site.d)) for b in (memory.band, band))
            least = max(probes // _PRODUCTS_PER_STEP, 1)
            alike = (memory.age >= 0) & (jnp.abs(new - old) <= _CHANGE * jnp.abs(new))
            life = jnp.where(alike, 2 * memory.life, memory.life // 2)
            return band, jnp.clip(life, least, 2**20)

        band, life = xla.rarely(due, read, (memory.band, memory.life))
        free = memory.free if site.free is None else join_mask(site.free, site.d)
        factors, shift = xla.rarely(
            due | jnp.any(free != memory.free),
            lambda: self._made_definite(_without_held(band, free), memory),
            (memory.factors, memory.shift),
        )
        age = jnp.where(due, 0, memory.age + site.stepped.astype(jnp.int32))
        return HessianMemory(band, factors, free, shift, age, life), due.astype(jnp.int32) * probes

    def times(self, memory: HessianMemory, vectors: list[Vector]) -> list[Vector]:
        b, last = jnp.stack([join(v) for v in vectors], axis=1), memory.factors.last
        x = last * last * b if memory.band.shape[1] == 1 else _banded.solve(memory.factors, b)
        return [split(x[:, i], v) for i, v in enumerate(vectors)]

    def _width(self, size: int) -> int:
        return size - 1 if self.bandwidth is None else min(self.bandwidth, size - 1)

    def _factored(self, band: Array) -> _banded.Factors:
        return (
            _banded.Factors([], lax.rsqrt(band)) if band.shape[1] == 1 else _banded.factored(band)
        )

    def _made_definite(self, band: Array, memory: HessianMemory) -> tuple[Any, Scalar]:
        """The factors of H + shift · D, with nearly the least shift that gives them."""
        eps, sizes = tree.epsilon(band.dtype), _row_sums(jnp.abs(band))
        # A variable without curvature is given the typical curvature of the others.
        usual = tree.ratio(jnp.sum(sizes), jnp.sum(sizes > 0).astype(band.dtype), 1)
        sizes = jnp.where(sizes > 0, sizes, usual)
        diagonal = jnp.where(
            band[:, 0] == 0,
            sizes,
            jnp.abs(band[:, 0]) if band.shape[1] == 1 else band[:, 0],
        )

        def attempt(carry: tuple[Any, Scalar, Scalar]) -> tuple[Any, Scalar, Scalar]:
            _, shift, tries = carry
            # The first try has no shift, and the second a fraction of the last one.
            shift = jnp.where(tries == 1, jnp.maximum(shift / _GROWTH**2, 4 * eps), _GROWTH * shift)
            shift = jnp.where(tries == 0, memory.shift, shift)
            added = jnp.where(tries == 0, 0, shift) * sizes
            return self._factored(band.at[:, 0].set(diagonal + added)), shift, tries + 1

        def fails(carry: tuple[Any, Scalar, Scalar]) -> Scalar:
            # A shift above 2 makes the diagonal dominate.
            factors, shift, tries = carry
            return (tries == 0) | (~_banded.is_definite(factors) & ((tries == 1) | (shift <= 2)))

        return lax.while_loop(fails, attempt, (memory.factors, memory.shift, 0 * memory.life))[:2]


def _read(times: Callable[[Array], Array], like: Array, probes: int) -> Array:
    """The band. Each probe holds every so many variables, whose columns do not overlap in it.

    What lies outside the band is added to its entries, with irregular signs. It shows as a
    lack of symmetry, and is made up for on the diagonal.
    """
    size, reach = like.shape
    index = jnp.arange(size, dtype=jnp.int32)
    signs = jnp.sign(tree.pattern(index, 0)).astype(like.dtype)

    def product(probe: Scalar) -> Array:
        return times(jnp.where(index % probes == probe, signs, 0))

    products = lax.map(product, jnp.arange(probes, dtype=jnp.int32))
    products = jnp.where(jnp.isfinite(products), products, 0)
    rows = index[:, None]
    columns = rows + jnp.arange(reach, dtype=jnp.int32)[None]
    exists, columns = columns < size, jnp.minimum(columns, size - 1)
    upper = jnp.where(exists, products[columns % probes, rows] * signs[columns], 0)
    lower = jnp.where(exists, products[rows % probes, columns] * signs[rows], 0)
    band = (upper + lower) / 2
    if probes == size and reach == size:
        return band
    left_out = jnp.sum(jnp.abs(products), axis=0) - _row_sums(jnp.abs(band))
    left_out = jnp.maximum(left_out, 0) + _row_sums(jnp.abs(upper - lower))
    # A lack of symmetry from rounding adds nothing to the diagonal, since the least eigenvalues may
    # be smaller than that.
    real = left_out > 64 * tree.epsilon(like.dtype) * _row_sums(jnp.abs(band))
    return band.at[:, 0].add(jnp.where(real, left_out, 0))


def _along_band(v: Array, reach: int) -> Array:
    """v[i + k] at [i, k], or zero."""
    index = jnp.arange(len(v), dtype=jnp.int32)[:, None] + jnp.arange(reach, dtype=jnp.int32)[None]
    return jnp.pad(v, (0, reach))[index]


def _row_sums(band: Array) -> Array:
    size, reach = band.shape
    # Reading rows one entry short puts the entries of a column below one another.
    skewed = jnp.pad(band.T, ((0, 0), (0, reach))).ravel()[: reach * (size + reach - 1)]
    columns = jnp.sum(skewed.reshape(reach, -1)[1:, :size], axis=0)
    return jnp.sum(band, axis=1) + columns


def _curvature(band: Array, d: Array) -> Scalar:
    d = tree.ratio(d, jnp.max(jnp.abs(d)))
    terms = d[:, None] * band * _along_band(d, band.shape[1])
    return 2 * jnp.sum(terms) - jnp.sum(terms[:, 0])


def _without_held(band: Array, free: Array) -> Array:
    """The band with no coupling to a variable that a bound holds."""
    coupled = jnp.where(free[:, None] & _along_band(free, band.shape[1]), band, 0)
    return coupled.at[:, 0].set(jnp.where(free, band[:, 0], jnp.abs(band[:, 0])))


def hessian(bandwidth: int | None = None) -> Preconditioner:
    """The inverse of the objective's Hessian, made positive definite and renewed as it ages.

    Args:
        bandwidth: how far from the diagonal its entries lie: 0 for the diagonal, 1 for a
            tridiagonal matrix, `None` for all of it. Variables count in the order of their
            leaves. A band costs `2 bandwidth + 1` Hessian-vector products each time, and at
            least five. One that is too narrow costs speed, and never the answer.
    """
    checks.optional(checks.count(0))("bandwidth", bandwidth)
    return Hessian(None if bandwidth is None else int(bandwidth))
