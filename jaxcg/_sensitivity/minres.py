"""Solving with a large Hessian by MINRES, which keeps only a few vectors.

The Hessian is first scaled so that its rows are alike, whatever the units of the unknowns. The
answer to a singular system is the shortest solution in those scaled unknowns.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base.box import clipped
from jaxcg._base.tree import Scalar, Vector
from jaxcg._sensitivity import active_set, conjugate
from jaxcg._tracing.objective import Objective

Times = Callable[[Vector], Vector]
# From x and v to Hv.
Product = Callable[[Vector, Vector], Vector]

# An eigenvalue within this many rounding units of the largest counts as zero.
_SINGULAR = 16
# The rounding units of the right side that may be left over along such directions.
_LEFT_OVER = 100
# If a second solve corrects the first by this part, about the square of it is still wrong.
_CORRECTION = 0.1
# A residual this short has lost no whole direction of a vector whose entries are near 1.
_ROUGHLY = 0.01
# The most runs that free a flat direction of its curved parts.
_CLEANINGS = 3
# MINRES needs at most n steps in exact arithmetic, and a few times that when rounded.
_STEPS_PER_VARIABLE, _MOST_STEPS = 20, 100_000
# Each sweep of Ruiz's scaling halves the exponents of the rows' sizes. It estimates them from a few
# random products, and a scale within the last factor of the rest is noise.
_SWEEPS, _SAMPLES, _ALIKE = 8, 3, 8


def solve(
    objective: Objective, product: Product, x: Vector, error: float, b: Vector, is_tangent: bool
) -> tuple[Vector, Scalar]:
    """A solution of Hv = b, and whether it can be trusted."""
    free, like, eps = active_set.free_of(objective), tree.widen(x), max(objective.eps, error)
    on_free = lambda x, v: tree.only(free, product(x, tree.only(free, v)))
    scales = _balanced(lambda v: on_free(x, v), like, active_set.multipliers_of(objective))
    scaled = lambda v: tree.only(free, _times(scales, v))
    times = lambda v, at=x: scaled(on_free(at, scaled(v)))

    u = [tree.pattern(a, i).astype(a.dtype) for i, a in enumerate(like)]
    u = tree.only(free, [a * (1 + 0.6j) if jnp.iscomplexobj(a) else a for a in u])
    flat, is_any_flat = _unreached(times, u, eps)

    def hidden_curvature() -> Scalar:
        """That of what MINRES takes for a symmetry, as a part of the usual one. It may be zero."""
        # A level valley that is bent has a curvature too, until x lies exactly on its floor.
        g = scaled(tree.widen(objective.evaluate(x)[1]))
        newton = scaled(_minres(times, g, conjugate.slight(eps) * tree.length(g), eps)[0])
        box, jitter = active_set.box_of(objective, x), conjugate.jittered(like, eps)

        def curvature(side: Array) -> Scalar:
            shift = tree.only(free, tree.add_scaled(tree.scale(abs(side), newton), side, jitter))
            at, v = clipped(box, tree.add_scaled(x, -1.0, shift)), tree.scale(1 + side / 23, flat)
            return tree.ratio(tree.dot(v, times(v, at)), tree.dot(v, v))

        found = lax.map(curvature, jnp.array([0, 1, -1], tree.scalar_dtype(like)))
        part = tree.ratio(abs(found[0]) * tree.length(u), tree.length(times(u)))
        is_real = part > conjugate.least_curvature(objective.eps, error)
        is_real &= conjugate.is_steady(found[0], abs(found - found[0]).max())
        return jnp.where(is_real, part, 0)

    b = scaled(b)
    v, left, is_solved = _twice(times, b, eps)
    hidden = xla.rarely(is_any_flat, hidden_curvature, jnp.zeros_like(left))
    if is_tangent:
        # Its right side is slight along a gentle direction, so a loss there would go unseen.
        lost = jnp.maximum(left, _SINGULAR * eps) * tree.length(b)
        blur = lost * _inverse_norm(times, tree.subtract(u, flat), eps)
        is_sharp = blur <= conjugate.TOLERATED * tree.length(v)
        return scaled(v), is_solved & is_sharp & (hidden == 0)
    # What is left of b reaches θ divided by the root of the curvature that was missed.
    is_harmless = (hidden == 0) | (left <= conjugate.TOLERATED * jnp.sqrt(hidden))
    return scaled(v), is_solved & is_harmless


def _balanced(times: Times, like: Vector, multipliers: Vector | None) -> Vector:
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

        return list(map(scaled, scales, _row_sizes(times, like, reads, i), marks))

    ones = [jnp.ones_like(a.real) for a in like]
    scales = lax.fori_loop(0, _SWEEPS * (3 if multipliers else 1), sweep, ones)
    usual = jnp.exp(tree.total(list(map(jnp.log, scales))) / sum(a.size for a in like))
    is_usual = lambda s: (s < _ALIKE * usual.astype(s.dtype)) & (_ALIKE * s > usual.astype(s.dtype))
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


def _twice(times: Times, b: Vector, eps: float) -> tuple[Vector, Scalar, Scalar]:
    """The solution, the part of b that it leaves, and whether that is only rounding.

    MINRES drifts from its own account of the residual. So it starts again from the true one.
    """
    norm = tree.length(b)
    allowed = min(_LEFT_OVER * eps, conjugate.slight(eps)) * norm

    def solve(v: Vector, _: None) -> tuple[Vector, tuple[Scalar, Scalar]]:
        rest = tree.subtract(b, times(v))
        goal = jnp.where(tree.length(rest) <= allowed, allowed, _SINGULAR * eps * norm)
        more, left = _minres(times, rest, goal, eps)
        return tree.add_scaled(v, 1.0, more), (left, tree.length(more))

    v, (left, moves) = lax.scan(solve, tree.zeros_like(b), length=2)
    is_solved = (left[1] <= allowed) & (moves[1] <= _CORRECTION * moves[0])
    return v, tree.ratio(left[1], norm), is_solved


def _unreached(times: Times, u: Vector, eps: float) -> tuple[Vector, Scalar]:
    """The part of `u`, whose entries are near 1, that MINRES cannot reach, and if there is any."""
    is_left = lambda z: tree.length(z) > conjugate.slight(eps) ** 2

    def cleaned(carry: tuple[Vector, Scalar]) -> tuple[Vector, Scalar]:
        z, runs = carry
        b = times(z)
        # Later runs only correct the first, and need fewer digits.
        part = jnp.where(runs == 0, _SINGULAR * eps, conjugate.slight(eps))
        reached = _minres(times, b, part * tree.length(b), eps)[0]
        return tree.subtract(z, reached), runs + 1

    goes_on = lambda carry: is_left(carry[0]) & (carry[1] < _CLEANINGS)
    z = lax.while_loop(goes_on, cleaned, (u, jnp.int32(0)))[0]
    return z, is_left(z)


def _inverse_norm(times: Times, u: Vector, eps: float) -> Scalar:
    """One over the gentlest curvature, by two steps of inverse iteration from entries near 1."""

    def step(b: Vector, _: None) -> tuple[Vector, Scalar]:
        v = _minres(times, b, jnp.asarray(_ROUGHLY, tree.scalar_dtype(u)), eps)[0]
        gain = tree.ratio(tree.length(v), tree.length(b))
        return tree.scale(tree.ratio(1, gain), v), gain

    return lax.scan(step, u, length=2)[1].max()


def _minres(times: Times, b: Vector, goal: Scalar, eps: float) -> tuple[Vector, Scalar]:
    """The solution, and the length of its residual. It stops once that is down to `goal`."""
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
    goes_on = lambda s: (norm * abs(s.residual) > goal) & (s.steps < most)
    end = lax.while_loop(goes_on, step, start)
    return tree.scale(norm, end.v), norm * abs(end.residual)
