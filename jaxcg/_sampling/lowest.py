"""The point that is best by a second function. Samples and validation both keep one."""

from typing import Any, NamedTuple

import numpy as np

from jaxcg._base import _xla as xla
from jaxcg._base.tree import Vector, library


class Lowest(NamedTuple):
    x: Vector
    value: Any

    @staticmethod
    def none(x: Vector, dtype: np.dtype) -> "Lowest":
        return Lowest(x, dtype.type(np.inf))

    @property
    def exists(self) -> Any:
        return self.value < np.inf

    def offered(self, x: Vector, value: Any) -> "Lowest":
        """A value that is not finite is never the lowest."""
        is_lower = library(value).isfinite(value) & (value < self.value)
        return xla.select(is_lower, Lowest(x, value), self)
