"""`covariance`."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcg._base import checks
from jaxcg._base._xla.internals import is_plain
from jaxcg._base.bounds import Bounds
from jaxcg._base.constraints import Constraint
from jaxcg._base.tree import PyTree
from jaxcg._sensitivity import numerical
from jaxcg._sensitivity.estimate import Fit
from jaxcg._tracing.arguments import as_tuple

_MOST_ROWS = 50
_NO_MINIMUM = (
    "x is not a minimum of fun, so these errors may mean nothing. Pass the result of a successful "
    "fit, with the bounds, constraints and manifold of that fit."
)
_OFF_THE_SET = (
    "x does not meet the constraints, or the manifold's map moves it, so every error is NaN."
)


class _Fields(NamedTuple):
    matrix: Array
    correlation: Array
    errors: PyTree


class Covariance(_Fields):
    """The uncertainty of a fit. It prints as a table.

    A variable on a bound has NaN. One that the data do not determine has an infinite error and
    variance, and NaN for the rest of its row and column.

    Attributes:
        matrix: the covariance of the variables, in the order of `ravel_pytree`.
        correlation: that matrix, scaled to a unit diagonal.
        errors: the standard errors, in the shape of `x`.
    """

    # The variables, for the table. They are no field, so `jit` drops them.
    _values: Any = None

    def __repr__(self) -> str:
        if checks.is_traced(self.matrix) or np.ndim(self.matrix) != 2:
            return super().__repr__()
        rows = [("name", "value", "error")]
        for i, (path, errors) in enumerate(jax.tree.leaves_with_path(jax.device_get(self.errors))):
            for at, error in np.ndenumerate(errors):
                name = f"x{jax.tree_util.keystr(path)}{list(at) or ''}"
                value = "" if self._values is None else f"{np.asarray(self._values[i])[at]:.6g}"
                rows.append((name, value, f"{error:.3g}"))
        shown = rows[: _MOST_ROWS + 1]
        a, b, c = (max(map(len, column)) for column in zip(*shown, strict=True))
        lines = [f"{name:{a}}  {value:>{b}}  {error:>{c}}" for name, value, error in shown]
        more = [f"and {len(rows) - len(shown)} more"] if len(rows) > len(shown) else []
        return "\n".join(lines + more)


def covariance(
    fun: Callable[..., Any],
    x: PyTree,
    args: Any = (),
    *,
    bounds: Bounds | Any = None,
    constraints: Constraint | Sequence[Constraint] | Any = None,
    manifold: PyTree = None,
    has_aux: bool = False,
    observations: ArrayLike | None = None,
) -> Covariance:
    """The standard errors of a fit, from the Hessian H of `fun(x, *args)` at its minimum.

    A plain call warns if `x` is no minimum.

    Args:
        fun: a negative log-likelihood. The covariance is then H⁻¹. If JAX cannot trace it, a plain
            call takes H from finite differences.
        x: the minimum, such as `result.x`.
        args: further arguments of `fun`, as for `minimize`.
        bounds: those of the fit. A variable that lies on one is held there.
        constraints: those of the fit. One that is at a limit is held there.
        manifold: that of the fit. The covariance is then the one along the set.
        has_aux: whether `fun` returns `(value, aux)`.
        observations: if `fun` is instead a sum of squares, the number of its terms. The
            covariance is then 2σ²H⁻¹, where σ² is the sum over its degrees of freedom.

    >>> import jax.numpy as jnp
    >>> print(covariance(lambda rate: rate - 25 * jnp.log(rate), 25.0))
    name  value  error
    x        25      5
    """
    checks.function("fun", fun)
    checks.flag("has_aux", has_aux)
    checks.optional(checks.positive)("observations", observations)
    fit = Fit(fun, x, as_tuple(args), bounds, constraints, manifold, has_aux, observations)
    with jax.debug_nans(False), jax.debug_infs(False):
        is_numerical = is_plain() and numerical.is_needed(fit)
        estimate = numerical.estimate(fit) if is_numerical else fit.estimate()
    found = Covariance(estimate.matrix, estimate.correlation, estimate.errors)
    if is_plain():
        found._values = estimate.values
        if estimate.is_off_the_set or estimate.is_no_minimum:
            checks.warn(_OFF_THE_SET if estimate.is_off_the_set else _NO_MINIMUM)
    return found
