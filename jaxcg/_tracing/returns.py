"""What `fun` returns, checked."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import checks
from jaxcg._base.tree import PyTree, Scalar


def pair(output: Any, option: str, wanted: str) -> tuple[Any, Any]:
    if not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError(
            f"With {option}, fun must return a pair {wanted}, "
            f"but it returned {checks.describe(output)}."
        )
    return output[0], output[1]


def value_and_aux(output: Any, has_aux: bool) -> tuple[Scalar, PyTree]:
    if not has_aux:
        return _real_scalar(output), None
    value, aux = pair(output, "has_aux=True", "(value, aux)")
    try:
        return _real_scalar(value), jax.tree.map(_settled, aux)
    except _NotAnArray as error:
        raise TypeError(f"aux must hold only arrays and numbers, but holds {error}.") from None


class _NotAnArray(Exception):
    pass


def _settled(leaf: Any) -> Scalar:
    """An array without a weak type, which a loop could not carry unchanged."""
    if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | complex):
        raise _NotAnArray(checks.describe(leaf))
    array = jnp.asarray(leaf)
    return array.astype(array.dtype) if jax.typeof(array).weak_type else array


def _real_scalar(output: Any) -> Scalar:
    def refuse(found: str, advice: str) -> TypeError:
        return TypeError(f"fun must return a real scalar, but it returned {found}. {advice}")

    if isinstance(output, tuple | list):
        advice = "For (value, aux) pass has_aux=True, and for (value, gradient) pass jac=True."
        raise refuse(f"a {type(output).__name__} of length {len(output)}", advice)
    try:
        value = _settled(output)
    except _NotAnArray as error:
        raise refuse(str(error), "Return the number to minimize.") from None
    if value.size != 1:
        raise refuse(f"an array of shape {value.shape}", "Reduce it, for example with jnp.sum.")
    if jnp.iscomplexobj(value):
        raise refuse(f"a complex number ({value.dtype})", "Take its real part or its modulus.")
    if not jnp.issubdtype(value.dtype, jnp.floating):
        kind = "a boolean" if value.dtype == bool else f"an integer ({value.dtype})"
        raise refuse(kind, "It has no gradient: compute the value in floating point.")
    return value.reshape(()) if value.ndim else value
