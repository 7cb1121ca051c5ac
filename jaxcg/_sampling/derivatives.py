"""Derivatives of a result that `validation` may have chosen."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base.codes import code
from jaxcg._sensitivity import derivatives
from jaxcg._solver.causes import Cause
from jaxcg._solver.result import Result
from jaxcg._tracing.objective import Objective


def attach(objective: Objective, result: Result) -> Result:
    """A point on the way is no minimum, so its derivative is NaN. So is that of `validation`."""
    if result.validation is None:
        return derivatives.attach(objective, result)
    assert result.details is not None
    is_minimum = result.success & (result.details.cause != code(Cause.VALIDATED))
    new = derivatives.attach(objective, replace(result, success=is_minimum))
    return replace(new, success=result.success, validation=_unknown(new.validation, new.fun))


@jax.custom_jvp
def _unknown(value: Array, source: Array) -> Array:
    """`value`, which depends on whatever `source` depends on, in a way that is not known."""
    return value


@_unknown.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _unknown(*primals), jnp.nan * tangents[1].astype(primals[0].dtype)
