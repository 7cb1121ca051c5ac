"""All that the solver knows of the function that it minimizes."""

from typing import Any, Protocol

import numpy as np

from jaxcg._base.stacking import Stacking
from jaxcg._base.tree import PyTree, Scalar, Vector


class Minimand(Protocol):
    @property
    def eps(self) -> float:
        """The coarsest rounding unit among the variables and the value."""
        ...

    @property
    def value_eps(self) -> float: ...

    @property
    def value_dtype(self) -> np.dtype: ...

    @property
    def returned_dtype(self) -> np.dtype: ...

    @property
    def stacking(self) -> Stacking: ...

    @property
    def data(self) -> Any:
        """Its first part is those arrays of `x0` that are no variables, for a callback."""
        ...

    def blank_aux(self) -> PyTree: ...

    def evaluate(self, x: Vector) -> tuple[Scalar, Vector, list[Any]]: ...

    def hessian_times(self, x: Vector, v: Vector) -> Vector: ...
