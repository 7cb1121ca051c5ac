"""The covariance of a fit that JAX can trace: the inverse Hessian of its Lagrangian, on its set."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base import bounds as reading
from jaxcg._base import checks, tree
from jaxcg._base._xla import full_precision
from jaxcg._base._xla.internals import is_eager, is_plain
from jaxcg._base.box import Box, least_gaps
from jaxcg._base.flat import join, join_mask, split
from jaxcg._base.tree import PyTree, Vector
from jaxcg._sensitivity import conjugate
from jaxcg._sensitivity.hessian import slope_and_products
from jaxcg._tracing import constraints as domains
from jaxcg._tracing import returns, variables
from jaxcg._tracing.arguments import Arguments
from jaxcg._tracing.domain import Domain
from jaxcg._tracing.objective import Data
from jaxcg._tracing.traced import shape_of, trace

# A constraint is at its limit within about this part of a standard error, or so many roundings.
_NEAR, _ROUNDINGS = 1e-3, 8
# A minimum may lie this many standard errors away.
_CLOSE = 0.1
# The most memory for the matrices of the basis.
_MOST_BYTES = 8 * 2**30


class Estimate(NamedTuple):
    matrix: Array
    correlation: Array
    errors: PyTree
    values: Vector
    is_no_minimum: Array
    is_off_the_set: Array


class Fit(NamedTuple):
    """The arguments of `covariance`."""

    fun: Callable[..., Any]
    x: PyTree
    args: tuple[Any, ...]
    bounds: Any
    constraints: Any
    manifold: PyTree
    has_aux: bool
    observations: Any

    def estimate(self, error: float = 0.0) -> Estimate:
        """`error` is the relative error of the Hessian, beyond its rounding."""
        layout, leaves, fixed = variables.split(self.x, "x")
        box = reading.read(self.bounds, layout.structure, layout.are_variables, leaves)
        arguments, n = Arguments((self.fun, None, self.args)), tree.size(leaves)
        size = conjugate.bytes_for(leaves)
        advice = "Pass only the variables of interest as x, and the others in args."
        checks.affordable(f"The covariance of {n:,} variables", size, advice, _MOST_BYTES)
        given = leaves, (fixed, arguments.arrays)
        shapes = jax.tree.map(shape_of, given)
        domain = domains.read(self.constraints, self.manifold, layout, arguments, shapes, box)
        count = self.observations
        is_known = count is not None and not checks.is_traced(count)
        if is_known and box is None and domain is None and np.asarray(count) <= n:
            raise ValueError(f"observations must exceed the {n} variables, but is {count}.")

        def of_arrays(leaves: Vector, data: Data, *rest: Any) -> Estimate:
            def f(x: Vector) -> Array:
                call = lambda given: given[0](layout.build(x, data[0]), *given[2])
                return returns.value_and_aux(arguments.given_to(call, data[1]), self.has_aux)[0]

            with full_precision():
                # A number inside a loop would stay in the code, and a new one would compile anew.
                held = lambda a: jnp.asarray(a) if isinstance(a, np.ndarray) else a
                return _estimated(jax.tree.map(held, trace(f, leaves)[0]), leaves, data, *rest)

        inputs = jax.tree.map(jnp.asarray, (*given, box, domain, count, np.asarray(error)))
        if is_plain() and not is_eager():
            found = run(trace(of_arrays, *inputs, final=True)[0], *inputs)
        else:
            found = of_arrays(*inputs)
        return found._replace(errors=layout.build_gradient(found.errors))


@jax.jit
def run(traced: Callable[..., Any], *inputs: Any) -> Any:
    return traced(*inputs)


def _estimated(
    f: Callable[[Vector], Array],
    leaves: Vector,
    data: Data,
    box: Box | None,
    domain: Domain | None,
    observations: Array | None,
    error: Array,
) -> Estimate:
    box = _narrower(box, domain and domain.free_box)
    x, aside, free, room = _placed(leaves, box)

    def terms(z: Array) -> tuple[Array, Array]:
        """The value and the constraints. Being on a manifold counts as one for each variable."""
        point, parts = split(z, leaves), [jnp.zeros(1, z.dtype)]
        if domain is not None and domain.onto is not None:
            point = domain.onto.value(point, data)
            parts.append(z - join(point))
        if domain is not None and domain.constraints is not None:
            parts.insert(0, domain.constraints.value(point, data))
        return f(point), jnp.concatenate(parts)

    @jax.jit
    def look(z: Array, multipliers: Array, rows: Array) -> tuple[Array, Array]:
        def lagrangian(z: Array) -> Array:
            value, c = terms(z)
            return value + (multipliers @ (c - lax.stop_gradient(c))).astype(value.dtype)

        return slope_and_products(lagrangian, z, rows, room)

    (value, c), eps, axes = terms(x), tree.epsilon(x.dtype), jnp.eye(x.size, dtype=x.dtype)
    multipliers, normals, error = jnp.zeros_like(c), None, error.astype(x.dtype)
    g, H = look(x, multipliers, axes)
    value, is_off = value.astype(x.dtype), jnp.asarray(False)
    scaled = lambda H: conjugate.Scaled.of(
        lax.stop_gradient(H), normals, free, jnp.maximum(eps, error)
    )
    if domain is not None:
        J = jax.jacrev(lambda z: terms(z)[1])(x)
        slope, bend = (jnp.where(free, abs(a), 0) for a in (g, jnp.diag(H)))
        reaches = _reaches(slope, bend, value, observations is not None)
        normals, is_off = _held(domain, c, J, x, *reaches)
        problem = scaled(H)
        multipliers = -problem.multipliers(problem.scaled(g))
        g, H = look(x, multipliers, axes)

    def products(rows: Array, shift: Array, is_beside: Array) -> Array:
        shift = shift if room is None else jnp.clip(shift, -room / 2, room / 2)
        at = jnp.where(is_beside, aside + shift, x)
        return lax.stop_gradient(look(at, multipliers, rows)[1])

    problem = scaled(H)
    basis = conjugate.basis(products, *lax.stop_gradient((problem, x, g)), eps, error)
    inverse, is_determined = basis.inverse()
    S = problem.allowed(jnp.where(basis.is_resolved[:, None], basis.rows, 0)) * problem.scale[None]
    inverse = _differentiable(
        inverse, S, S @ jnp.where(free[None], look(x, multipliers, S)[1], 0).T
    )

    unit = jnp.ones_like(value)
    if observations is not None:
        freedom = observations.astype(x.dtype) - jnp.sum(~basis.is_flat).astype(x.dtype)
        unit = 2 * value / jnp.where(freedom > 0, freedom, jnp.nan)
    fall = jnp.sum(jnp.where(basis.is_resolved, basis.rows @ problem.scaled(g), 0) ** 2)
    if box is not None and domain is None:
        pulled = join_mask(box.free(leaves, split(g, leaves)), leaves) & ~free
        fall += jnp.where(pulled, g * (g / abs(jnp.diag(H))), 0).sum()
    # An exact fit has errors as small as the rounding of x.
    blur = jnp.maximum(eps, error) ** 1.5 * jnp.sum(tree.ratio(x, problem.scale) ** 2)
    is_no_minimum = basis.is_downward.any() | (fall > _CLOSE**2 * unit + blur)

    is_sound = jnp.isfinite(value) & jnp.isfinite(problem.H).all() & ~is_off
    matrix, correlation, errors = _marked(
        unit * inverse, is_determined & free & is_sound, free & is_sound
    )
    errors = split(errors, tree.widen(leaves))
    return Estimate(matrix, correlation, errors, leaves, is_no_minimum, is_off)


@jax.custom_jvp
def _differentiable(inverse: Array, S: Array, B: Array) -> Array:
    """`inverse`, with the derivatives of Sᵀ B⁻¹ S. B is S H Sᵀ, whose value is the identity."""
    return inverse


@_differentiable.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    def inverse(S: Array, B: Array) -> Array:
        return S.T @ jnp.linalg.solve(
            jnp.eye(len(B), dtype=B.dtype) + (B - lax.stop_gradient(B)), S
        )

    with full_precision():
        return _differentiable(*primals), jax.jvp(inverse, primals[1:], tangents[1:])[1]


def _narrower(box: Box | None, own: Box | None) -> Box | None:
    """`box`, within the lower bounds that a simplex has of its `own`."""
    if box is None or own is None:
        return box or own
    higher = lambda a, b: b if a is None else a if b is None else jnp.maximum(a, b)
    return Box(list(map(higher, box.lower, own.lower)), box.upper)


def _placed(leaves: Vector, box: Box | None) -> tuple[Array, Array, Array, Array | None]:
    """Two points to look from, the variables that are free, and the distance to the bounds."""
    x = join(leaves)
    if box is None:
        return x, x, jnp.ones(x.size, bool), None
    far = split(jnp.full_like(x, jnp.inf), leaves)
    distance = box.each(lambda a, b, x, _: jnp.minimum(x - a, b - x), leaves, far)
    # A curvature that is real does not depend on how near to its bound a held variable is.
    inside = join(box.within(leaves, least_gaps(leaves)))
    aside = x + jnp.where(x == 0, 4, 1) * (inside - x)
    return inside, aside, join_mask(box.inside(leaves), leaves), jnp.maximum(join(distance), 0)


def _reaches(slope: Array, bend: Array, value: Array, is_squares: bool) -> tuple[Array, Array]:
    """A move of each variable that hardly changes f, and one that clearly does.

    Both are zero for a variable that f ignores.
    """

    def changing_by(rise: Any) -> Array:
        return jnp.where(bend > 0, jnp.sqrt(tree.ratio(rise, bend)), tree.ratio(rise, slope))

    widths = changing_by(jnp.minimum(abs(value), 1))
    # The harder the slope presses on a constraint, the farther from it a solve may have stopped.
    pressed = jnp.clip(tree.ratio(slope, bend, jnp.inf), _CLOSE * widths, widths / _CLOSE)
    # A sum of squares has no unit but its own value.
    return _NEAR * pressed, changing_by(abs(value) if is_squares else _CLOSE)


def _held(
    domain: Domain, c: Array, J: Array, x: Array, near: Array, far: Array
) -> tuple[Array, Array]:
    """The Jacobian with only the rows that hold the point, and whether it is off the set.

    A constraint holds if the `near` moves reach its limit. It is broken if the `far` ones do not.
    """
    own, n = domain.lower.size, x.size
    lower, upper = (jnp.pad(a, (0, c.size - own)) for a in (domain.lower, domain.upper))
    gap = jnp.minimum(c - lower, upper - c)
    rounding = _ROUNDINGS * tree.epsilon(c.dtype) * (abs(J) @ abs(x) + abs(c))
    is_held = (gap <= rounding + abs(J) @ near) | (lower == upper)
    # The rows of a manifold form a projection. The long ones span it, and short ones may be noise.
    is_long = jnp.sum(J * J, axis=1) > 1 / (4 * n)
    is_held = jnp.where(jnp.arange(c.size) < own, is_held, is_long)
    is_off = (-gap > rounding + abs(J) @ far) & (abs(J) @ far > 0)
    return jnp.where(is_held[:, None], J, 0), is_off.any()


def _marked(matrix: Array, determined: Array, free: Array) -> tuple[Array, Array, Array]:
    """The matrix, the correlation and the errors, with infinity and NaN where they belong."""
    unknown = jnp.where(free, jnp.inf, jnp.nan).astype(matrix.dtype)
    variances = jnp.where(determined, jnp.diag(matrix), unknown)
    matrix = jnp.where(determined[:, None] & determined[None], matrix, jnp.nan)
    # The slope of a root at zero would spoil the derivatives of the other errors.
    errors = jnp.where(variances == 0, 0, jnp.sqrt(jnp.where(variances == 0, 1, variances)))
    correlation = matrix / errors[:, None] / errors[None]
    return jnp.where(jnp.eye(len(free), dtype=bool), variances[None], matrix), correlation, errors
