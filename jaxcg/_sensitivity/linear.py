"""Solving with the Hessian along the active set, which is known by its products.

It may be singular. It is first scaled so that its rows are alike, whatever the units of the
unknowns. The answer to a singular system is the shortest solution in those scaled unknowns.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base.box import clipped
from jaxcg._base.flat import join, join_mask, split
from jaxcg._base.tree import Scalar, Vector
from jaxcg._sensitivity import active_set, conjugate
from jaxcg._tracing.objective import Objective

Times = Callable[[Vector], Vector]
# From b, and whether the answer is a tangent, to the answer and whether it can be trusted.
Solve = Callable[[Vector, bool], tuple[Vector, Scalar]]

# Up to so many unknowns a conjugate basis is formed. The second is for those with multipliers.
_DENSE_UP_TO = 200, 1000
# For MINRES, an eigenvalue within this many rounding units of the largest counts as zero.
_SINGULAR = 16
# The rounding units of the right side that may be left over along such directions.
_LEFT_OVER = 100
# If a second solve corrects the first by this part, about the square of it is still wrong.
_CORRECTION = 0.1
# The most runs that free a flat direction of its curved parts.
_CLEANINGS = 3
# MINRES needs at most n steps in exact arithmetic, and a few times that when rounded.
_STEPS_PER_VARIABLE, _MOST_STEPS = 20, 100_000
# Each sweep of Ruiz's scaling halves the exponents of the rows' sizes. It estimates them from a few
# random products, and a scale within the last factor of the rest is noise.
_SWEEPS, _SAMPLES, _ALIKE = 8, 3, 8


def solver(
    objective: Objective, product: Callable[[Vector, Vector], Vector], x: Vector, error: float = 0
) -> Solve:
    """A function from b to a solution of Hv = b, and whether there is one.

    `product(x, v)` is Hv, with a relative `error` beyond its rounding. The answer is zero outside
    the free unknowns. Negative curvature counts as none: x is then no minimum along it.
    """
    free, multipliers = active_set.free_of(objective), active_set.multipliers_of(objective)
    like, eps = tree.widen(x), max(objective.eps, error)
    if tree.size(like) <= _DENSE_UP_TO[multipliers is not None]:
        return _by_basis(objective, product, x, error)
    on_free = lambda x, v: tree.only(free, product(x, tree.only(free, v)))
    scales = _balanced(lambda v: on_free(x, v), like, multipliers)
    scaled = lambda v: tree.only(free, _times(scales, v))
    times = lambda v, at=x: scaled(on_free(at, scaled(v)))

    def hides_a_curvature() -> Scalar:
        """Whether a direction that MINRES takes for a symmetry has a curvature after all."""
        u = [tree.pattern(a, i).astype(a.dtype) for i, a in enumerate(like)]
        u = tree.only(free, [a * (1 + 0.6j) if jnp.iscomplexobj(a) else a for a in u])
        z, is_left = _unreached(times, u, eps)
        # A level valley that is bent has a curvature too, until x lies exactly on its floor.
        g = scaled(tree.widen(objective.evaluate(x)[1]))
        newton = scaled(_minres(times, g, conjugate.slight(eps) * tree.length(g), eps)[0])
        box, jitter = active_set.box_of(objective, x), conjugate.jittered(like, eps)

        def curvature(side: Array) -> Scalar:
            shift = tree.only(free, tree.add_scaled(tree.scale(abs(side), newton), side, jitter))
            at, v = clipped(box, tree.add_scaled(x, -1.0, shift)), tree.scale(1 + side / 23, z)
            return tree.ratio(tree.dot(v, times(v, at)), tree.dot(v, v))

        found = lax.map(curvature, jnp.array([0, 1, -1], tree.scalar_dtype(like)))
        usual = tree.ratio(tree.length(times(u)), tree.length(u))
        is_real = abs(found[0]) > conjugate.least_curvature(objective.eps, error) * usual
        return is_left & is_real & conjugate.is_steady(found[0], abs(found - found[0]).max())

    def iterate(b: Vector, is_tangent: bool) -> tuple[Vector, Scalar]:
        v, is_solved = _twice(times, scaled(b), eps)
        # A tangent's right side is slight along a gentle direction, so its loss would go unseen.
        return scaled(v), is_solved & ~hides_a_curvature() if is_tangent else is_solved

    return iterate


def trusted(solve: Solve, b: Vector, is_tangent: bool) -> Vector:
    """The solution, or NaN where it cannot be trusted.

    A zero right side always gives zero, so that a problem that the caller masks out of a
    batch does not spoil the gradient of the rest.
    """
    v, solved = solve(b, is_tangent)
    return xla.select(tree.max_norm(b) == 0, b, xla.select(solved, v, tree.scale(jnp.nan, v)))


def _by_basis(objective: Objective, product: Any, x: Vector, error: float) -> Solve:
    like, z, box = tree.widen(x), join(x), active_set.box_of(objective, x)
    free, multipliers = active_set.free_of(objective), active_set.multipliers_of(objective)
    is_free = jnp.ones(z.size, bool) if free is None else join_mask(free, like)

    def products(rows: Array, shift: Array, _: Any = None) -> Array:
        at = clipped(box, split(z + shift, x))
        return lax.map(lambda v: join(product(at, split(v, like))), rows)

    H, J, marks = products(jnp.diag(is_free.astype(z.dtype)), 0 * z), None, None
    if multipliers is not None:
        marks = join_mask(multipliers, like) & is_free
        J, is_free = jnp.where(marks[:, None], H, 0), is_free & ~marks
    problem, g = conjugate.Scaled.of(H, J, is_free, objective.eps), join(objective.evaluate(x)[1])
    basis = conjugate.basis(products, problem, z, g, objective.eps, error)

    def solve(b: Vector, is_tangent: bool) -> tuple[Vector, Scalar]:
        whole = join(b).astype(z.dtype)
        d = whole[:0] if marks is None else jnp.where(marks, whole, 0)
        v, m, is_solved = basis.solve(whole, d, max(objective.eps, error), is_tangent)
        return split(v if marks is None else v + m, like), is_solved

    return solve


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


def _twice(times: Times, b: Vector, eps: float) -> tuple[Vector, Scalar]:
    """MINRES drifts from its own account of the residual. So it starts again from the true one."""
    norm = tree.length(b)
    allowed = min(_LEFT_OVER * eps, conjugate.slight(eps)) * norm

    def solve(v: Vector, _: None) -> tuple[Vector, tuple[Scalar, Scalar]]:
        rest = tree.subtract(b, times(v))
        goal = jnp.where(tree.length(rest) <= allowed, allowed, _SINGULAR * eps * norm)
        more, left = _minres(times, rest, goal, eps)
        return tree.add_scaled(v, 1.0, more), (left, tree.length(more))

    v, (left, moves) = lax.scan(solve, tree.zeros_like(b), length=2)
    return v, (left[1] <= allowed) & (moves[1] <= _CORRECTION * moves[0])


def _unreached(times: Times, u: Vector, eps: float) -> tuple[Vector, Scalar]:
    """The part of `u`, whose entries are near 1, that MINRES cannot reach, and if there is any."""
    is_left = lambda z: tree.length(z) > conjugate.slight(eps) ** 2

    def cleaned(carry: tuple[Vector, Scalar]) -> tuple[Vector, Scalar]:
        z, runs = carry
        b = times(z)
        reached = _minres(times, b, _SINGULAR * eps * tree.length(b), eps)[0]
        return tree.subtract(z, reached), runs + 1

    goes_on = lambda carry: is_left(carry[0]) & (carry[1] < _CLEANINGS)
    z = lax.while_loop(goes_on, cleaned, (u, jnp.int32(0)))[0]
    return z, is_left(z)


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
