"""The objective as a function of those of its arrays that are differentiated."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._base.tree import Scalar, Vector
from jaxcg._tracing.objective import Objective


class Varied:
    """Data that is not differentiated gets no tangent, not even one of zeros."""

    def __init__(self, objective: Objective, flags: list[bool]) -> None:
        self._leaves, self._structure = jax.tree.flatten(objective)
        self.indices = [
            i
            for i, flag in enumerate(flags)
            if flag and jnp.issubdtype(jax.typeof(self._leaves[i]).dtype, jnp.inexact)
        ]
        self.theta = [jnp.asarray(self._leaves[i]) for i in self.indices]

    def evaluate(self, x: Vector, theta: list[Any]) -> tuple[Scalar, Vector, list[Any]]:
        objective = self.replaced(theta)
        f, g, aux = objective.evaluate(x)
        return f.astype(objective.returned_dtype), g, aux

    def value(self, x: Vector, theta: list[Any]) -> tuple[Scalar, list[Any]]:
        """The value and aux, with no gradient taken on the way."""
        objective = self.replaced(theta)
        return objective.function(objective.stacking.unstack(x), objective.data)[::2]

    def replaced(self, theta: list[Any]) -> Objective:
        return self.filled(theta, self._leaves)

    def filled(self, theta: list[Any], others: list[Any] | None = None) -> Objective:
        """The objective's tree with `theta` in it, and `others` or None elsewhere."""
        values = dict(zip(self.indices, theta, strict=True))
        others = others or [None] * len(self._leaves)
        return self._structure.unflatten([values.get(i, leaf) for i, leaf in enumerate(others)])
