"""Constraints as users write them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcg._base import checks


@dataclass(frozen=True)
class Constraint:
    """`lower ≤ fun(x, *args) ≤ upper`, entry by entry. Where the two agree it is an equality.

    Attributes:
        fun: a function that JAX can trace, returning a real number or an array of them. It gets
            the same `args` as the objective.
        lower: the least values. They broadcast, and `None` or an infinity is no limit.
        upper: the greatest values, likewise.

    >>> budget = Constraint(lambda x: x.sum(), lower=1.0, upper=1.0)
    """

    fun: Callable[..., Any]
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None

    def __post_init__(self) -> None:
        checks.function("A Constraint's fun", self.fun)
        if self.lower is None and self.upper is None:
            raise ValueError("A Constraint needs a lower or an upper limit, but has neither.")


def listed(constraints: Any) -> list[Constraint]:
    """One constraint or several, of ours or of SciPy's, as a list of ours."""
    if constraints is None:
        return []
    if not isinstance(constraints, list | tuple):
        return [_as_ours("constraints", constraints)]
    return [_as_ours(f"constraints[{i}]", each) for i, each in enumerate(constraints)]


def _as_ours(name: str, given: Any) -> Constraint:
    if isinstance(given, Constraint):
        return given
    if isinstance(given, Mapping):
        kind, own = str(given.get("type")).lower(), given.get("args", ())
        if kind not in ("eq", "ineq") or not callable(given.get("fun")):
            raise ValueError(f"{name} must have a 'fun', and a 'type' that is 'eq' or 'ineq'.")
        return Constraint(lambda x, *_: given["fun"](x, *own), 0.0, 0.0 if kind == "eq" else None)
    if hasattr(given, "lb") and hasattr(given, "A"):
        return Constraint(lambda x, *_: _times(name, given.A, x), given.lb, given.ub)
    if hasattr(given, "lb") and hasattr(given, "fun"):
        return Constraint(lambda x, *_: given.fun(x), given.lb, given.ub)
    raise TypeError(
        f"{name} must be a jaxcg.Constraint, or one of SciPy's dicts, LinearConstraint or "
        f"NonlinearConstraint, but got {checks.describe(given)}."
    )


def _times(name: str, matrix: Any, x: Any) -> Any:
    if getattr(x, "size", None) != matrix.shape[1]:
        raise ValueError(
            f"{name} has a matrix of shape {matrix.shape}, but x0 is {checks.describe(x)}."
        )
    x = x.ravel()
    if not hasattr(matrix, "tocoo"):
        return jnp.asarray(np.asarray(matrix), x.dtype) @ x
    entries = matrix.tocoo()
    terms = jnp.asarray(entries.data, x.dtype) * x[entries.col]
    return jnp.zeros(matrix.shape[0], x.dtype).at[entries.row].add(terms)
