"""The Hessian along the active set, as directions that are conjugate and have a curvature of 1.

With those as the rows of S, the inverse is SᵀS. The matrix H itself would not do: rounding hides
each curvature that is below a rounding unit of the largest. But a product of H with a gentle
direction can be far more exact, and for least squares it has twice the range. So each pass measures
S H Sᵀ anew, checks the directions that are settled, and settles the steepest of the others.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base.tree import Scalar, Vector, times

# From directions, as rows, to their products with the Hessian at x plus a shift. The last
# argument says whether that point is meant to lie beside x.
Products = Callable[[Array, Array, Scalar], Array]

# A direction, or x itself, is known to this many rounding units.
_ROUNDING = 4
# A curvature is resolved if measuring it again changes it by less than this part.
_RESOLVED = 0.005
# The part by which an answer may be off.
TOLERATED = 0.02
# One that changes by this part is an accident of rounding, or of where the solve stopped.
_CHANGED = 0.25
# An unsettled direction is taken to be off by at most this many times its last correction.
_MARGIN = 20
# The passes that follow the last to settle anything: first at x, and then beside it.
_CHECKS, _LOOKS = 2, 2
# A pass settles a third of the digits, of twice as many as the dtype has. The rest is to spare.
_MOST_PASSES = 16
# A basis needs the memory of so many n by n matrices.
_MATRICES = 12


class Scaled(NamedTuple):
    """H and the Jacobian J of the active constraints, in units that give H a unit diagonal."""

    # It is zero for a variable that is not free.
    scale: Array
    H: Array
    # With its pseudo-inverse. Each row has been divided by its entry of `lengths`.
    J: Array
    J_inverse: Array
    lengths: Array

    @staticmethod
    def of(H: Array, J: Array | None, free: Array, eps: Any) -> "Scaled":
        H = jnp.where(free[:, None] & free[None], (H + H.T) / 2, 0)
        J = jnp.zeros((0, free.size), H.dtype) if J is None else jnp.where(free[None], J, 0)
        lengths = lambda scale: abs(J * scale[None]).max(1)[:, None]
        own = tree.ratio(1, jnp.sqrt(abs(jnp.diag(H))))
        # A variable with no curvature of its own is measured by those that it is tied to.
        rows = tree.ratio(
            J, jnp.where(lengths(own) > 0, lengths(own), lengths(free.astype(H.dtype)))
        )
        ties = jnp.maximum(*(abs(a).max(0, initial=0) for a in (own[:, None] * H, rows)))
        scale = jnp.where(free, jnp.where(own == 0, tree.ratio(1, ties, 1), own), 0)
        rows = tree.ratio(J * scale[None], lengths(scale))
        inverse = jnp.linalg.pinv(rows, rtol=eps**0.5) if J.size else J.T
        return Scaled(scale, scale[:, None] * H * scale[None], rows, inverse, lengths(scale)[:, 0])

    def scaled(self, g: Array) -> Array:
        """Gradients in these units. Those of held variables may be infinite."""
        scale = jnp.broadcast_to(self.scale, g.shape)
        return jnp.where(scale == 0, 0, scale * g)

    def multipliers(self, scaled: Array) -> Array:
        """The weights with which the constraints' normals come nearest to a scaled gradient."""
        return tree.ratio(times(scaled, self.J_inverse), self.lengths)

    def allowed(self, rows: Array) -> Array:
        """`rows` without their parts that leave the active set."""
        rows = jnp.where(self.scale[None] == 0, 0, rows)
        return rows - times(times(rows, self.J.T), self.J_inverse.T) if self.J.size else rows


class ConjugateBasis(NamedTuple):
    """`rows` and each flag have an entry for each direction."""

    problem: Scaled
    # In scaled units. The curvature of one that is not resolved is at most 1.
    rows: Array
    is_resolved: Array
    # It is a symmetry, as far as can be told, or it curves downward.
    is_flat: Array
    is_downward: Array
    # How S H Sᵀ differs at a point that is as good a minimum, or a better one.
    change: Array
    # The relative rounding error of a gradient's derivative. It grows with the terms in its sums.
    noise: Scalar

    def solve(
        self, b: Array, d: Array, eps: float, is_tangent: bool
    ) -> tuple[Array, Array, Scalar]:
        """v and m with Hv + Jᵀm = b and Jv = d, and whether these hold. v has no flat part.

        A tangent must be right in each variable. A cotangent meets ∂g/∂θ next, which shrinks its
        error along a gentle direction.
        """
        problem, largest = self.problem, lambda a: jnp.max(abs(a), initial=0)
        b, d = problem.scaled(b), tree.ratio(d, problem.lengths)
        v = times(problem.J_inverse, d)
        pull = times(problem.H, v)
        parts, size = times(self.rows, b - pull), jnp.maximum(largest(b), largest(pull))
        known = jnp.where(self.is_resolved, parts, 0)
        # Along a symmetry b must vanish. Along any other direction its effect must be slight.
        sizes = jnp.where(self.is_flat, size * _lengths(self.rows), jnp.fmax(size, largest(known)))
        is_solved = jnp.all(abs(parts - known) <= slight(eps) * sizes)
        is_solved &= largest(times(problem.J, v) - d) <= slight(eps) * largest(d)
        v += times(known, self.rows)
        if is_tangent:
            # A gentle direction magnifies the rounding of b, and any part of b that was left out.
            rounded = (
                _ROUNDING * self.noise * size * _lengths(self.rows * tree.ratio(b, size)[None])
            )
            errors = (rounded + abs(parts - known)) * _lengths(self.rows)
            blur = largest(jnp.where(self.is_flat, 0, errors))
            is_solved &= blur <= TOLERATED * jnp.maximum(tree.length([v]), size)
        return problem.scale * v, problem.multipliers(b - times(problem.H, v)), is_solved

    def inverse(self) -> tuple[Array, Array]:
        """The inverse along the resolved directions, and the variables for which it is all."""
        rows = self.rows * self.problem.scale[None]
        S = jnp.where(self.is_resolved[:, None], rows, 0)
        known, lost = jnp.sum(S**2, 0), jnp.sum((rows - S) ** 2, 0)
        both = self.is_resolved[:, None] & self.is_resolved[None]
        change = jnp.sum(S * times(jnp.where(both, self.change, 0), S), 0)
        return times(S.T, S), (lost <= TOLERATED * known) & ~(abs(change) > _CHANGED * known)


def bytes_for(x: Vector) -> int:
    """The memory that forming a basis takes."""
    return _MATRICES * tree.size(x) ** 2 * tree.scalar_dtype(x).itemsize


def slight(eps: Any) -> Any:
    """A part that is well beyond rounding, and yet too small to matter."""
    return eps ** (1 / 3)


def least_curvature(eps: Any, error: Any) -> Any:
    """Below this part of the largest curvature, the rounding of a direction explains its own."""
    return jnp.maximum((_ROUNDING * eps) ** 2, error / TOLERATED)


def jittered(x: Vector, eps: Any) -> Vector:
    """An irregular move to a point that is as good a minimum as x."""
    parts = [tree.pattern(a, i).astype(a.real.dtype) for i, a in enumerate(x)]
    return [(_ROUNDING * eps * abs(a) * b).astype(a.dtype) for a, b in zip(x, parts, strict=True)]


def is_steady(curvature: Array, change: Array) -> Array:
    return change < _CHANGED * abs(curvature)


class _Pass(NamedTuple):
    # Directions that the active set forbids come first, as zeros. Then come the settled ones.
    rows: Array
    settled: Array
    # The curvatures that are expected: 1 or −1 once settled.
    bends: Array
    # The most by which a settled row has missed that, or the last correction of another.
    errors: Array
    # The last pass's S H Sᵀ, and how many passes have settled nothing.
    measured: Array
    idle: Array
    number: Array
    # The most by which a curvature has differed beside x.
    moved: Array
    noise: Scalar


def basis(
    products: Products, problem: Scaled, x: Array, g: Array, eps: Any, error: Any
) -> ConjugateBasis:
    """`error` is any relative error in the products that measuring again would not show."""
    scale, place = problem.scale, jnp.arange(x.size, dtype=jnp.int32)
    rows, held = _allowed_axes(problem)
    floor = least_curvature(eps, error) * abs(problem.H).max()
    # A direction this steep is no level valley that an inexact minimum has bent.
    is_steep = lambda p: abs(p.bends) > eps**0.25 * abs(problem.H).max() * _lengths(p.rows) ** 2
    (jitter,) = jittered([x], eps)

    def step(p: _Pass) -> _Pass:
        looked = p._replace(
            idle=p.idle + 1, moved=jnp.maximum(p.moved, abs(jnp.diag(p.measured) - p.bends))
        )
        p = xla.select(p.idle >= _CHECKS, looked, _refined(p, problem, floor, eps))
        is_look = p.idle >= _CHECKS
        parts = times(p.rows, problem.scaled(g))
        newton = -scale * times(jnp.where(is_steep(p) & (p.bends > 0), parts, 0), p.rows)
        shift = newton + jnp.where(p.idle % 2 == 0, jitter, -jitter)
        # Another factor gives other rounding errors.
        factor = 1 + (p.number + 1).astype(x.dtype) / 23
        found = products(
            factor * p.rows * scale[None], jnp.where(is_look & (scale > 0), shift, 0), is_look
        )
        found = problem.scaled(found) / factor
        both = times(p.rows, found.T)
        # A long row would magnify the rounding in a short row's product. So each pair is measured
        # the other way round, and the difference shows that rounding.
        measured, lengths = jnp.triu(both) + jnp.triu(both, 1).T, _lengths(p.rows)
        seen, usual = (both - measured)[:, held], _lengths(p.rows * found[held][None])
        noise = tree.ratio(*(tree.length([tree.ratio(a, lengths)]) for a in (seen, usual)))
        return p._replace(measured=measured, number=p.number + 1, noise=jnp.fmax(p.noise, noise))

    zeros, zero = jnp.zeros_like(x), jnp.int32(0)
    first = times(rows, times(problem.H, rows.T))
    goes_on = lambda p: (p.idle < _CHECKS + _LOOKS - 1) & (p.number < _MOST_PASSES)
    start = _Pass(rows, held, zeros, zeros, first, zero, zero, zeros, jnp.asarray(eps, x.dtype))
    p = lax.while_loop(goes_on, step, start)

    change, is_settled = p.measured - jnp.diag(p.bends), place < p.settled
    moved = jnp.maximum(p.moved, abs(jnp.diag(change)))
    stays = is_steady(p.bends, moved)
    is_real = is_settled & (p.bends > 0) & (stays | is_steep(p))
    is_resolved = is_real & (p.errors < _RESOLVED) & (p.number < _MOST_PASSES)
    most = jnp.where(is_settled, 1 + p.errors, abs(p.bends) + floor + (_MARGIN * p.errors) ** 2)
    most = jnp.where(is_resolved, 1, jnp.maximum(most + jnp.nan_to_num(moved), eps**4))
    rows = p.rows / jnp.sqrt(most)[:, None]
    # A curvature far below rounding shows only in exact products. It is real, however unsteady.
    is_faint = is_settled & (eps * _lengths(rows) ** 2 > _ROUNDING**2)
    is_downward = (p.bends < 0) & is_steep(p) & stays
    is_flat = ~(is_real | is_faint)
    return ConjugateBasis(problem, rows, is_resolved, is_flat, is_downward, change, p.noise)


def _allowed_axes(problem: Scaled) -> tuple[Array, Array]:
    """Orthonormal rows that span the active set, and the number of rows of zeros before them."""
    rows = problem.allowed(jnp.eye(problem.scale.size, dtype=problem.H.dtype))
    if problem.J.size:
        values, vectors = jnp.linalg.eigh(rows)
        rows = problem.allowed(jnp.where(values[:, None] > 0.5, vectors.T, 0))
    is_allowed = rows.any(1)
    return rows[jnp.argsort(is_allowed)], jnp.sum(~is_allowed, dtype=jnp.int32)


def _refined(p: _Pass, problem: Scaled, floor: Array, eps: Any) -> _Pass:
    """What a pass at x has shown: the rows made conjugate again, with more of them settled."""
    place = jnp.arange(p.bends.size, dtype=jnp.int32)
    is_open, B = place >= p.settled, p.measured
    # A row is corrected only by steeper ones, so that no short row gains a long one's noise.
    misses = jnp.tril(B - jnp.diag(p.bends))
    is_sound = ~is_open & (jnp.maximum(p.errors, abs(jnp.diag(misses))) < _CHANGED)
    own = jnp.where(is_open, 0, jnp.diag(misses))
    others = jnp.where(is_sound[None], jnp.tril(misses, -1), 0)
    errors = jnp.hypot(own, _lengths(others))
    weights = (others + jnp.diag(jnp.where(is_sound, own / 2, 0))) * p.bends[None]
    rows = problem.allowed(p.rows - times(weights, p.rows))

    # What is left among the open rows. The others get a diagonal that keeps them in front.
    left = jnp.where(is_open[:, None] & is_open[None], B - times(weights, others.T), 0)
    front = 2 * abs(left).sum(1).max() + eps**4
    values, vectors = jnp.linalg.eigh(left + jnp.diag(jnp.where(is_open, 0, front)))
    order = jnp.argsort(-abs(values))
    values, turned = values[order], times(vectors.T[order], jnp.where(is_open[:, None], rows, 0))
    largest = jnp.max(jnp.where(is_open, jnp.maximum(abs(jnp.diag(B)), abs(values)), 0))
    # A curvature that is no larger than that of the correction just made is noise.
    noise, last = (jnp.where(is_open, a, 0).max() for a in (errors, abs(others).max(1)))
    is_new = is_open & (abs(values) > slight(eps) * largest + floor + (2 * noise) ** 2)
    unit = jnp.where(is_new, abs(values), 1)
    return p._replace(
        rows=jnp.where(is_open[:, None], turned / jnp.sqrt(unit)[:, None], rows),
        settled=p.settled + jnp.sum(is_new, dtype=jnp.int32),
        bends=jnp.where(is_open, values / unit, p.bends),
        errors=jnp.where(is_open, jnp.where(is_new, 0, last), jnp.maximum(p.errors, errors)),
        idle=jnp.where(is_new.any(), 0, p.idle + 1),
    )


def _lengths(rows: Array) -> Array:
    return jnp.linalg.norm(rows, axis=1)
