"""Watching the user's `validation`, and when it has long ceased to fall."""

from typing import Any, NamedTuple

import numpy as np

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base.codes import code, first_of
from jaxcg._base.tree import Vector, library
from jaxcg._sampling.lowest import Lowest
from jaxcg._solver.causes import PER_STATUS, Cause
from jaxcg._solver.result import Status

# The solve stops after this many iterations without a new low, plus as many as came before them.
_PATIENCE = 50


class Validated(NamedTuple):
    # The best iterate that meets the constraints, and its number.
    lowest: Lowest
    lowest_nit: Any
    # The value at the last iterate, and its number.
    latest: Any
    latest_nit: Any
    # The least value at any iterate.
    least: Any
    # The iterations on all the rows: so far, and up to that least value.
    age: Any
    age_at_least: Any

    @staticmethod
    def none(x: Vector, dtype: np.dtype) -> "Validated":
        lowest, never, zero = Lowest.none(x, dtype), np.int32(-1), np.int32(0)
        return Validated(lowest, never, dtype.type(np.nan), never, lowest.value, zero, zero)

    @property
    def has_ceased(self) -> Any:
        """A lower value outside the constraints may yet be matched within them."""
        is_old = self.age - self.age_at_least >= _PATIENCE + self.age_at_least
        return is_old & self.lowest.exists & (self.lowest.value <= self.least)

    def after(self, x: Vector, nit: Any, value: Any, is_feasible: Any, ages: Any) -> "Validated":
        xp, age = library(value, nit), self.age + ages.astype(np.int32)
        lowest = xla.select(is_feasible, self.lowest.offered(x, value), self.lowest)
        lowest_nit = xla.select(lowest.value < self.lowest.value, nit, self.lowest_nit)
        is_least = xp.isfinite(value) & (value < self.least)
        least, age_at_least = xla.select(is_least, (value, age), (self.least, self.age_at_least))
        return Validated(lowest, lowest_nit, value, nit, least, age, age_at_least)

    def chosen(self, x: Vector, nit: Any, value: Any, cause: Any) -> tuple[Vector, Any, Any, Any]:
        """For a solve that has ended at `x`: the point to return, its value, and the cause.

        The last output says whether that point is another than `x`.
        """
        lowest, has_converged = self.lowest, cause // PER_STATUS == code(Status.CONVERGED)
        is_last = (self.lowest_nit == nit) | (value <= lowest.value)
        stays = ~lowest.exists | (has_converged & is_last & (cause != code(Cause.VALIDATED)))
        is_same = lowest.exists & (tree.max_norm(tree.subtract(x, lowest.x)) == 0)
        x, value = xla.select(stays & ~is_same, (x, value), tuple(lowest))
        # A path that ends for want of a minimum, or of digits, does no harm to a point on the way.
        has_run_out = (cause == code(Cause.AT_INFINITY)) | (cause == code(Cause.ROUNDING))
        cause = first_of(
            (has_converged & ~library(value).isfinite(value), Cause.VALIDATION_NOT_FINITE),
            (~stays & (has_converged | (has_run_out & ~is_last)), Cause.VALIDATED),
            otherwise=cause,
        )
        return x, value, cause, ~(stays | is_same)
