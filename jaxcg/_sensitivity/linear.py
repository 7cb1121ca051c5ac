"""Solving with a symmetric matrix that is known by its products. It may be singular.

The matrix is first scaled so that its rows are alike, whatever the units of the unknowns. Of the
solutions of a singular system, the answer is the shortest in those scaled unknowns.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base.flat import join, join_mask, split
from jaxcg._base.tree import Scalar, Vector

Times = Callable[[Vector], Vector]
Solve = Callable[[Vector], tuple[Vector, Scalar]]

# Up to so many unknowns the matrix is formed. The second is for one with multipliers.
_DENSE_UP_TO = 32, 1000
# An eigenvalue within this many rounding units of the largest counts as zero.
_SINGULAR = 16
# MINRES needs at most n steps in exact arithmetic, and a few times that when rounded.
_STEPS_PER_VARIABLE, _MOST_STEPS = 20, 100_000
# Each sweep of Ruiz's scaling halves the exponents of the rows' sizes. Without the matrix, a sweep
# estimates them from a few random products, and a scale within the last factor of the rest is
# noise.
_SWEEPS, _SAMPLES, _ALIKE = 8, 3, 8


def solver(
    times: Times, like: Vector, eps: float, free: Vector | None, multipliers: Vector | None
) -> Solve:
    """A function from b to a solution of Hv = b, and whether there is one.

    H is zero outside the unknowns that are `free`, and so is the answer. Unless some unknowns are
    `multipliers`, negative curvature counts as none: the point is then no minimum along it.
    """
    on_free = lambda v: tree.only(free, times(tree.only(free, v)))
    if tree.size(like) <= _DENSE_UP_TO[multipliers is not None]:
        axes = jnp.eye(tree.size(like), dtype=tree.scalar_dtype(like))
        H = lax.map(lambda e: join(on_free(split(e, like))), axes)
        marks = None if multipliers is None else join_mask(multipliers, like)
        scale, inverse, lost = factored(H, eps, marks)

        def solve(b: Vector) -> tuple[Vector, Scalar]:
            scaled = scale * join(tree.only(free, b))
            left, whole = (tree.max_norm([a]) for a in (tree.times(lost, scaled), scaled))
            return split(scale * tree.times(inverse, scaled), like), left <= eps ** (1 / 3) * whole

        return solve
    scales = _balanced(functools.partial(_row_sizes, on_free, like), like, multipliers, _ALIKE)
    scaled = lambda v: _times(scales, v)

    def iterate(b: Vector) -> tuple[Vector, Scalar]:
        product = lambda v: scaled(on_free(scaled(v)))
        v, is_solved = _minres(product, scaled(tree.only(free, b)), eps)
        return scaled(v), is_solved

    return iterate


def trusted(solve: Solve, b: Vector) -> Vector:
    """The solution, or NaN where it cannot be trusted.

    A zero right side always gives zero, so that a problem that the caller masks out of a
    batch does not spoil the gradient of the rest.
    """
    v, solved = solve(b)
    return xla.select(tree.max_norm(b) == 0, b, xla.select(solved, v, tree.scale(jnp.nan, v)))


def factored(H: Array, eps: float, multipliers: Array | None) -> tuple[Array, Array, Array]:
    """The scales, the scaled matrix's inverse, and the projection onto what that leaves out."""
    sizes = lambda s, _: [jnp.max(abs(H) * s[0][None], axis=1)]
    (scale,) = _balanced(sizes, [H[0]], None if multipliers is None else [multipliers], 1)
    values, vectors = jnp.linalg.eigh(scale[:, None] * H * scale[None])
    kept = (values if multipliers is None else abs(values)) > _SINGULAR * eps * abs(values).max()
    weights = jnp.where(kept, 1 / jnp.where(kept, values, 1), 0), (~kept).astype(H.dtype)
    inverse, lost = (tree.times(vectors * w[None], vectors.T) for w in weights)
    return scale, inverse, lost


def _balanced(sizes: Any, like: Vector, multipliers: Vector | None, alike: float) -> Vector:
    """Scales under which the largest entry of each row is near 1.

    Many scales would do for a matrix with multipliers. So the variables are balanced first, alone.
    """
    marks = multipliers or [jnp.zeros_like(a, bool) for a in like]

    def sweep(i: Array, scales: Vector) -> Vector:
        stage = i // _SWEEPS
        reads = [jnp.where(m & (stage < 2), 0, s) for m, s in zip(marks, scales, strict=True)]

        def scaled(s: Array, size: Array, mark: Array) -> Array:
            changes = (size > 0) & (size < jnp.inf) & ((stage == 2) | (mark == (stage == 1)))
            return jnp.where(changes, jnp.sqrt(s) / jnp.sqrt(size), s)

        return list(map(scaled, scales, sizes(reads, i), marks))

    ones = [jnp.ones_like(a.real) for a in like]
    scales = lax.fori_loop(0, _SWEEPS * (3 if multipliers else 1), sweep, ones)
    usual = jnp.exp(tree.total(list(map(jnp.log, scales))) / sum(a.size for a in like))
    is_usual = lambda s: (s < alike * usual.astype(s.dtype)) & (alike * s > usual.astype(s.dtype))
    return [jnp.where(is_usual(s), usual.astype(s.dtype), s) for s in scales]


def _row_sizes(times: Times, like: Vector, scales: Vector, sweep: Array) -> Vector:
    def sample(most: Vector, key: Array) -> tuple[Vector, None]:
        keys = jax.random.split(key, len(like))
        v = [jax.random.normal(k, a.shape, a.dtype) for k, a in zip(keys, like, strict=True)]
        return list(map(jnp.maximum, most, map(abs, times(_times(scales, v))))), None

    keys = jax.random.split(jax.random.fold_in(jax.random.key(0), sweep), _SAMPLES)
    return lax.scan(sample, tree.zeros_like(scales), keys)[0]


def _times(scales: Vector, v: Vector) -> Vector:
    return [s.astype(a.dtype) * a for s, a in zip(scales, v, strict=True)]


class _State(NamedTuple):
    """Of Paige and Saunders, "Solution of sparse indefinite systems of linear equations" (1975)."""

    v: Vector
    # The last two Lanczos vectors, directions and rotations, with the newer first.
    q: tuple[Vector, Vector]
    d: tuple[Vector, Vector]
    rotations: tuple[tuple[Scalar, Scalar], ...]
    beta: Scalar
    residual: Scalar
    # An estimate of the matrix's norm.
    largest: Scalar
    steps: Scalar


def _minres(times: Times, b: Vector, eps: float) -> tuple[Vector, Scalar]:
    norm, zeros = tree.length(b), tree.zeros_like(b)
    most, one = min(_STEPS_PER_VARIABLE * tree.size(b), _MOST_STEPS), jnp.ones_like(norm)

    def step(s: _State) -> _State:
        (q, older), ((c1, s1), (c2, s2)) = s.q, s.rotations
        w = tree.add_scaled(times(q), -s.beta, older)
        alpha = tree.dot(q, w)
        w = tree.add_scaled(w, -alpha, q)
        beta = jnp.sqrt(tree.dot(w, w))
        delta, gamma = c1 * c2 * s.beta + s1 * alpha, c1 * alpha - s1 * c2 * s.beta
        rho, largest = jnp.hypot(gamma, beta), jnp.maximum(s.largest, jnp.hypot(alpha, beta))
        d = tree.add_scaled(tree.add_scaled(q, -delta, s.d[0]), -s2 * s.beta, s.d[1])
        d, (cosine, sine) = tree.scale(1 / rho, d), (gamma / rho, beta / rho)
        v, q = tree.add_scaled(s.v, cosine * s.residual, d), (tree.scale(tree.ratio(1, beta), w), q)
        rotations, residual = ((cosine, sine), (c1, s1)), -sine * s.residual
        new = _State(v, q, (d, s.d[0]), rotations, beta, residual, largest, s.steps + 1)
        # What is left of b then lies where the matrix is singular.
        is_singular = ~(_SINGULAR * eps * largest * jnp.sqrt(tree.dot(d, d)) < 1)
        return xla.select(is_singular, s._replace(steps=0 * s.steps + most), new)

    q, rotations = (tree.scale(tree.ratio(1, norm), b), zeros), ((one, 0 * one),) * 2
    start = _State(zeros, q, (zeros, zeros), rotations, 0 * one, one, 0 * one, jnp.int32(0))
    goes_on = lambda s: (abs(s.residual) > _SINGULAR * eps) & (s.steps < most)
    end = lax.while_loop(goes_on, step, start)
    return tree.scale(norm, end.v), abs(end.residual) <= eps ** (1 / 3)
