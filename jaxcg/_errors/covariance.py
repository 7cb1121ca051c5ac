"""`covariance`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcg import _checks as checks
from jaxcg._bounds import reading
from jaxcg._bounds.box import Box, least_gaps
from jaxcg._bounds.reading import Bounds
from jaxcg._errors.hessian import value_slope_and_hessian
from jaxcg._errors.spectrum import Spectrum
from jaxcg._vectors import tree
from jaxcg._vectors.flat import join, join_mask, split
from jaxcg._vectors.tree import PyTree, Vector, full_precision
from jaxcg.precondition._dense import MOST_BYTES
from jaxcg.solve.call.options import as_tuple
from jaxcg.solve.drivers.transformed import is_eager, is_plain
from jaxcg.solve.tracing import returns, variables
from jaxcg.solve.tracing.arguments import Arguments
from jaxcg.solve.tracing.traced import trace

# The most by which a variable moves towards the exact minimum, as a part of itself.
_NEAR = 1e-3


class Covariance(NamedTuple):
    """The uncertainty of a fit.

    A variable on a bound has NaN. One that the data do not determine has an infinite error and
    variance, and NaN for the rest of its row and column.

    Attributes:
        matrix: the covariance of the variables, in the order of `ravel_pytree`.
        correlation: that matrix, scaled to a unit diagonal.
        errors: the standard errors, in the shape of `x`.
    """

    matrix: Array
    correlation: Array
    errors: PyTree


def covariance(
    fun: Callable[..., Any],
    x: PyTree,
    args: Any = (),
    *,
    bounds: Bounds | Any = None,
    has_aux: bool = False,
    observations: ArrayLike | None = None,
) -> Covariance:
    """The standard errors of a fit, from the Hessian H of `fun(x, *args)` at its minimum.

    Args:
        fun: a negative log-likelihood. The covariance is then H⁻¹.
        x: the minimum, such as `result.x`.
        args: further arguments of `fun`, as for `minimize`.
        bounds: those of the fit. A variable that lies on one is held there.
        has_aux: whether `fun` returns `(value, aux)`.
        observations: if `fun` is instead a sum of squares, the number of its terms. The
            covariance is then 2σ²H⁻¹, where σ² is the sum over its degrees of freedom.

    >>> import jax.numpy as jnp
    >>> fit = covariance(lambda rate: rate - 25 * jnp.log(rate), 25.0)
    >>> round(float(fit.errors), 3)
    5.0
    """
    checks.function("fun", fun)
    checks.optional(checks.positive)("observations", observations)
    layout, leaves, fixed = variables.split(x, "x")
    box = reading.read(bounds, layout.structure, layout.are_variables, leaves)
    n, itemsize = tree.size(leaves), tree.scalar_dtype(leaves).itemsize
    advice = "Pass only the variables of interest as x, and the others in args."
    checks.affordable(f"The covariance of {n:,} variables", n * n * itemsize, advice, MOST_BYTES)
    is_known = observations is not None and not checks.is_traced(observations)
    if is_known and box is None and np.asarray(observations) <= n:
        raise ValueError(f"observations must exceed the {n} variables, but is {observations}.")
    arguments = Arguments((fun, as_tuple(args)))

    def of_arrays(leaves: Vector, fixed: Vector, arrays: Any, box: Any, count: Any) -> Any:
        def value(flat: Array) -> Array:
            point = layout.build(split(flat, leaves), fixed)
            with full_precision():
                output = arguments.given_to(lambda given: given[0](point, *given[1]), arrays)
            return returns.value_and_aux(output, has_aux)[0]

        matrix, correlation, errors = _estimated(value, leaves, box, count)
        return matrix, correlation, split(errors, tree.widen(leaves))

    inputs = jax.tree.map(jnp.asarray, (leaves, fixed, arguments.arrays, box, observations))
    with jax.debug_nans(False), jax.debug_infs(False):
        if is_plain() and not is_eager():
            *matrices, errors = _run(trace(of_arrays, *inputs, final=True)[0], *inputs)
        else:
            *matrices, errors = of_arrays(*inputs)
    return Covariance(matrices[0], matrices[1], layout.build_gradient(errors))


@jax.jit
def _run(traced: Callable[..., Any], *inputs: Any) -> Any:
    return traced(*inputs)


def _estimated(
    f: Callable[[Array], Array], leaves: Vector, box: Box | None, observations: Array | None
) -> tuple[Array, Array, Array]:
    x = join(leaves)
    free, room, aside = jnp.ones(x.size, bool), None, x
    if box is not None:
        distance = box.each(lambda a, b, x, _: jnp.minimum(x - a, b - x), leaves, _far(leaves))
        free, room = join_mask(box.inside(leaves), leaves), jnp.maximum(join(distance), 0)
        # A curvature that is real does not depend on how near to its bound a held variable is.
        inside = join(box.within(leaves, least_gaps(leaves)))
        x, aside = inside, x + jnp.where(x == 0, 4, 1) * (inside - x)

    look = jax.jit(lambda x: value_slope_and_hessian(f, x, room))
    value, g, H = look(x)
    spectrum = Spectrum.of(H, free)
    step = -tree.times(spectrum.inverse(spectrum.values > spectrum.small), jnp.where(free, g, 0))
    reach = _NEAR * abs(x) if room is None else jnp.minimum(_NEAR * abs(x), room / 2)
    again = look(lax.stop_gradient(aside + jnp.clip(step, -reach, reach)))[2]
    kept, determined = spectrum.determined(H, again)

    matrix = spectrum.inverse(kept)
    if observations is not None:
        fitted = (jnp.sum(spectrum.counts) - jnp.sum(~kept)).astype(x.dtype)
        freedom = observations.astype(x.dtype) - fitted
        matrix *= 2 * value.astype(x.dtype) / jnp.where(freedom > 0, freedom, jnp.nan)
    is_finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(H) | ~(free[:, None] & free[None]))
    determined &= is_finite
    variances = jnp.where(free & is_finite, jnp.inf, jnp.nan).astype(x.dtype)
    variances = jnp.where(determined, jnp.diag(matrix), variances)
    matrix = jnp.where(determined[:, None] & determined[None], matrix, jnp.nan)
    errors = jnp.sqrt(variances)
    correlation = matrix / errors[:, None] / errors[None]
    return jnp.where(jnp.eye(x.size, dtype=bool), variances[None], matrix), correlation, errors


def _far(leaves: Vector) -> Vector:
    """Infinity in every real variable."""
    return split(jnp.full_like(join(leaves), jnp.inf), leaves)
