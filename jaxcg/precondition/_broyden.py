"""Which member of the self-scaled Broyden family to take after a step.

With v = s/s·y − Hy/y·Hy, the family is

    H ← (H − Hy (Hy)ᵀ/y·Hy + φ (y·Hy) v vᵀ) / τ + s sᵀ/s·y.

The choices of Urbán, Stefanou and Pons, "Unveiling the optimization process of physics informed
neural networks" (2025), keep H too large, so that it forgets curvature that has gone stale. That
gains orders of magnitude in a long solve. In a short one nothing goes stale, and they only delay
the end. So a solve begins as BFGS, and rescales H only when H is too small.
"""

from typing import Any

import jax.numpy as jnp

from jaxcg._base.tree import Scalar

# Steps of BFGS after a restart. With none, CUTEst's small problems took 9% more calls.
_YOUNG = 40
# A problem of up to this many variables stays with BFGS. A few steps renew its whole matrix, so no
# curvature goes stale.
_FEW = 12
# We depart from the paper in two ways, which together lowered the networks' losses threefold. φ,
# which is mostly near DFP's 0, is moved this far towards BFGS's 1.
_TOWARDS_BFGS = 0.4
# And H grows by a factor e with each quarter of n steps, or with each hundred if n is small.
_GROWTH, _LEAST_SIZE = 4, 400


def weights(h: Scalar, b: Scalar, size: Any, age: Scalar | None) -> tuple[Scalar, Scalar | float]:
    """τ and φ, from h = y·Hy / s·y and b = s·H⁻¹s / s·y. With no `age`, those of BFGS."""
    # BFGS mends a matrix that is too large much sooner than one too small (Al-Baali, 1998).
    timid = jnp.minimum(h, 1), 1.0
    if age is None or (isinstance(size, int) and size <= _FEW):
        return timid
    size = jnp.asarray(size).astype(h.dtype)
    tau, phi = self_scaled(h, b, size)
    tau, phi = tau * (1 - _GROWTH / jnp.maximum(size, _LEAST_SIZE)), phi + _TOWARDS_BFGS * (1 - phi)
    bold = (size > _FEW) & (age >= _YOUNG) & (tau > 0) & (tau < jnp.inf) & jnp.isfinite(phi)
    return jnp.where(bold, tau, timid[0]), jnp.where(bold, jnp.maximum(phi, 0), timid[1])


def self_scaled(h: Scalar, b: Scalar, size: Any) -> tuple[Scalar, Scalar]:
    """The published τ and φ."""
    # Zero where s and Hy are parallel. Then v is zero too, and φ does not matter.
    a = jnp.maximum(b * h - 1, jnp.finfo(h.dtype).eps)
    # h (1 − √(a / (1 + a))), without its cancellation.
    rho = jnp.minimum(1, h / (1 + a + jnp.sqrt(a) * jnp.sqrt(1 + a)))
    theta = jnp.maximum((rho - 1) / a, jnp.minimum(1 / rho, (1 - b) / b))
    sigma = jnp.maximum(1 + a * theta, rho)
    root, least = sigma ** (1 / (1 - jnp.maximum(size, 2))), jnp.minimum(1, 1 / b)
    tau = jnp.where(
        theta > 0, least * jnp.minimum(root, 1 / theta), jnp.minimum(least * root, sigma)
    )
    return tau, (1 - theta) / sigma
