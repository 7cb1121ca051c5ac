"""Inverting a Hessian along those directions that are allowed, and whose curvature is real."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree

# An eigenvalue within this many rounding units of the largest is noise.
_ROUNDING = 16
# So is a curvature that a second look finds changed by this part.
_CHANGED = 0.25


class Spectrum(NamedTuple):
    """Of the Hessian scaled to a unit diagonal. Directions that are held get the identity."""

    # It is zero for a variable that is not free.
    scale: Array
    # Orthonormal rows that span the constraints' normals, and the multipliers that make each row.
    normals: Array
    weights: Array
    eps: Array
    values: Array
    vectors: Array

    @staticmethod
    def of(H: Array, J: Array, free: Array, eps: Array) -> "Spectrum":
        H, J = jnp.where(free[:, None] & free[None], H, 0), jnp.where(free[None], J, 0)
        lengths = lambda scale: jnp.linalg.norm(J * scale[None], axis=1)[:, None]
        own = tree.ratio(1, jnp.sqrt(abs(jnp.diag(H))))
        # A variable with no curvature of its own is measured by those that it is tied to.
        ties = (abs(a).max(0) for a in (own[:, None] * H, tree.ratio(J, lengths(own))))
        scale = jnp.where(own == 0, tree.ratio(1, jnp.maximum(*ties), 1), own)
        scale = jnp.where(free, scale, 0)
        u, sizes, rows = jnp.linalg.svd(tree.ratio(J * scale[None], lengths(scale)), False)
        counts = sizes > eps**0.5
        weights = tree.ratio(u * jnp.where(counts, 1 / sizes, 0)[None], lengths(scale))
        frame = Spectrum(scale, jnp.where(counts[:, None], rows, 0), weights, eps, scale, H)
        held = jnp.diag(scale == 0).astype(H.dtype) + frame.normals.T @ frame.normals
        values, vectors = jnp.linalg.eigh(frame._scaled(H) + held)
        return frame._replace(values=values, vectors=vectors)

    @property
    def small(self) -> Array:
        """The eigenvalue below which an inexact minimum may be all that bends a level valley."""
        return self.eps**0.25 * self.values[-1]

    def multipliers(self, g: Array) -> Array:
        return -self.weights @ (self.normals @ self._times_scale(g))

    def rank(self, kept: Array) -> Array:
        return jnp.sum(kept) - jnp.sum(self.scale == 0) - jnp.sum(self.normals.any(axis=1))

    def step(self, g: Array, kept: Array) -> Array:
        """Newton's, along the `kept` eigenvectors."""
        parts = self._allowed(self._times_scale(g)) @ self.vectors
        return -self.scale * self._allowed(self.vectors @ (self._inverses(kept) * parts))

    def inverse(self, kept: Array) -> Array:
        vectors = self.scale[:, None] * self._allowed(self.vectors)
        return (vectors * self._inverses(kept)[None]) @ vectors.T

    def determined(self, H: Array, again: Array) -> tuple[Array, Array, Array]:
        """Which eigenvectors and variables the data determine, and whether f curves downward.

        `again` is the Hessian at a point that is as good a minimum, or a better one.
        """
        noise, change = _ROUNDING * self.eps * abs(self.values).max(), self._scaled(again - H)
        along = jnp.sum(self.vectors * (change @ self.vectors), axis=0)
        is_steady = abs(along) < _CHANGED * abs(self.values)
        kept = (self.values > noise) & (is_steady | (self.values > self.small))

        # A variable is lost if the other directions would at the very least swamp its variance.
        parts = self.vectors**2 / jnp.clip(self.values, noise, None)[None]
        known, lost = (jnp.sum(jnp.where(which[None], parts, 0), 1) for which in (kept, ~kept))
        is_known = (self.scale > 0) & (lost < _CHANGED * known) & (abs(jnp.diag(change)) < _CHANGED)
        return kept, is_known, (is_steady & (self.values < -abs(self.small))).any()

    def _inverses(self, kept: Array) -> Array:
        return jnp.where(kept, 1 / jnp.where(kept, self.values, 1), 0)

    def _allowed(self, v: Array) -> Array:
        return v - self.normals.T @ (self.normals @ v)

    def _times_scale(self, g: Array) -> Array:
        return jnp.where(self.scale == 0, 0, self.scale * g)

    def _scaled(self, H: Array) -> Array:
        is_held = (self.scale == 0)[:, None] | (self.scale == 0)[None]
        scaled = jnp.where(is_held, 0, self.scale[:, None] * ((H + H.T) / 2) * self.scale[None])
        return self._allowed(self._allowed(scaled).T)
