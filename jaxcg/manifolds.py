"""Sets that a part of the variables stays on. Pass one as `manifold` to `minimize`."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import reshard

from jaxcg._base import checks
from jaxcg._base.tree import replicated

__all__ = ["simplex", "sphere", "stiefel"]

Axis = int | tuple[int, ...] | None


class Manifold(abc.ABC):
    """A set, known by a smooth map onto it that leaves the points of the set where they are."""

    # Whether the map keeps the sign of each entry, and whether it needs entries of at least zero.
    keeps_signs = False
    is_nonnegative = False
    # What a start must be like.
    needs = "finite"

    @abc.abstractmethod
    def __call__(self, z: Array) -> Array: ...

    def start(self, z: Array) -> Array:
        """A point of the set for any start, however far off. NaN if there is none."""
        return self(z)

    def check(self, name: str, z: Array) -> None:
        axes = getattr(self, "axis", None)
        for axis in () if axes is None else axes if isinstance(axes, tuple) else (axes,):
            if not -z.ndim <= axis < z.ndim:
                raise ValueError(f"manifold has axis {axis} for {name}, of shape {z.shape}.")


@dataclass(frozen=True)
class Sphere(Manifold):
    axis: Axis
    keeps_signs = True
    needs = "finite and not zero"

    def __call__(self, z: Array) -> Array:
        squares = jnp.sum((z * jnp.conj(z)).real, self.axis, keepdims=True)
        return z / jnp.sqrt(squares).astype(z.dtype)

    def start(self, z: Array) -> Array:
        return self(z / jnp.max(abs(z), self.axis, keepdims=True).astype(z.dtype))


@dataclass(frozen=True)
class Simplex(Manifold):
    axis: Axis
    keeps_signs = is_nonnegative = True

    def __call__(self, z: Array) -> Array:
        # A long step can take every free variable to zero.
        z = jnp.where(jnp.max(z, self.axis, keepdims=True) <= 0, 1, z)
        return z / jnp.sum(z, self.axis, keepdims=True)

    def start(self, z: Array) -> Array:
        return self(jnp.maximum(z, 0))

    def check(self, name: str, z: Array) -> None:
        super().check(name, z)
        if jnp.iscomplexobj(z):
            raise TypeError(f"manifold is a simplex for {name}, which is complex.")


def _on_whole_arrays(method: Callable[[Any, Array], Array]) -> Callable[..., Array]:
    """A factorization needs all of its matrix on each device."""

    def on_whole(self: Any, z: Array) -> Array:
        if (whole := replicated(z)) is None:
            return method(self, z)
        return reshard(method(self, reshard(z, whole)), jax.typeof(z).sharding)

    return on_whole


@dataclass(frozen=True)
class Stiefel(Manifold):
    needs = "finite, with independent columns"

    @_on_whole_arrays
    def __call__(self, z: Array) -> Array:
        # Gram-Schmidt alone would favour the first columns. After z (I + zᴴz)⁻¹, the map agrees to
        # first order with the nearest point, whose own derivative is singular on the set.
        gram = _adjoint(z) @ z
        eye = jnp.broadcast_to(jnp.eye(z.shape[-1], dtype=z.dtype), gram.shape)
        z = z @ jnp.linalg.inv(eye + gram)
        return z @ _adjoint(jnp.linalg.inv(jnp.linalg.cholesky(_adjoint(z) @ z)))

    @_on_whole_arrays
    def start(self, z: Array) -> Array:
        u, sizes, vh = jnp.linalg.svd(z, full_matrices=False)
        least = z.shape[-1] * float(jnp.finfo(z.dtype).eps) * sizes[..., 0]
        return jnp.where((sizes[..., -1] > least)[..., None, None], u @ vh, jnp.nan)

    def check(self, name: str, z: Array) -> None:
        if z.ndim < 2 or z.shape[-2] < z.shape[-1]:
            raise ValueError(
                f"manifold asks for orthonormal columns in {name}, of shape {z.shape}. That needs "
                "a matrix with at least as many rows as columns."
            )


def sphere(axis: Axis = None) -> Manifold:
    """Arrays of length 1, real or complex. With an `axis`, each vector along it has length 1.

    >>> import jax.numpy as jnp
    >>> sphere()(jnp.array([0.0, 4.0])).tolist()
    [0.0, 1.0]
    """
    return Sphere(_checked(axis))


def simplex(axis: Axis = None) -> Manifold:
    """Arrays with no negative entry that sum to 1, as a whole or along an `axis`.

    An entry whose best value is zero ends at exactly zero.
    """
    return Simplex(_checked(axis))


def stiefel() -> Manifold:
    """Matrices with orthonormal columns, real or complex. Any leading axes hold several.

    A square real matrix keeps the sign of its determinant.
    """
    return Stiefel()


def _adjoint(z: Array) -> Array:
    return jnp.conj(jnp.swapaxes(z, -1, -2))


def _checked(axis: Axis) -> Axis:
    axes = () if axis is None else axis if isinstance(axis, tuple) else (axis,)
    if not all(hasattr(a, "__index__") for a in axes):
        raise TypeError(f"axis must be an int, a tuple or None, but got {checks.describe(axis)}.")
    return axis
