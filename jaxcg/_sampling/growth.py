"""When a sample grows: once its fall no longer carries over to the rows that come next."""

from typing import Any, NamedTuple

import numpy as np

from jaxcg._base import _xla as xla
from jaxcg._base.tree import Vector, library
from jaxcg._sampling.lowest import Lowest
from jaxcg._sampling.rows import GROWTH

# A sample has at least this many rows, and this many for each variable. With one for each, ReLU
# networks ended up to twice as high.
_FEWEST_ROWS, _ROWS_PER_VARIABLE = 256, 4
# The next rows are looked at after this many calls, or one in so many of the sample's calls.
_CALLS, _PART = 4, 8
# The falls are taken over this many looks, which span about the last third of the calls.
_LOOKS = 3
# Over a few steps a network's falls are erratic. So a sample takes at least one in so many of the
# calls that the last one took beyond these.
_OF_THE_LAST, _SHORT = 2, 40
# The first sample takes at least so many calls, or else so many passes. From a poor start, the
# first step alone may take ten calls.
_FIRST_CALLS, _FIRST_PASSES = 16, 2
# The part of the sample's fall that must carry over.
_CARRIED = 0.5
# The value of a sum is within this part of what the smaller sample predicts.
_SUM = 0.4


class Sample(NamedTuple):
    # The best point by the next rows.
    lowest: Lowest
    # At the last few looks, the value on the sample and on the next rows. The oldest comes first.
    values: Any
    # The solver's count at the first look and at the next. Before the first they are negative.
    first: Any
    due: Any
    grows: Any
    # The fewest calls that it takes.
    stay: Any

    @staticmethod
    def new(x: Vector, dtype: np.dtype, depth: int = 0) -> "Sample":
        """The first sample has a `depth`."""
        stay = np.int32(min(_FIRST_CALLS, _FIRST_PASSES * GROWTH**depth))
        values, never = np.zeros((_LOOKS, 2), dtype), np.int32(-1)
        return Sample(Lowest.none(x, dtype), values, never, never, np.False_, stay)

    def after_a_look(self, x: Vector, here: Any, there: Any, count: Any) -> "Sample":
        xp, is_first = library(here, there, count), self.first < 0
        now, first = xp.stack([here, there]), xp.where(is_first, count, self.first)
        values = xp.where(is_first, now[None], self.values)
        fall_here, fall_there = values[0] - now
        # Next rows on which `fun` is not finite have nothing to say.
        carries_over = (fall_here > 0) & (fall_there >= _CARRIED * fall_here)
        carries_over |= is_first | (count - first < self.stay)
        due = count + xp.maximum(xp.maximum(count - first, self.stay) // _PART, _CALLS)
        values = xp.concatenate([values[1:], now[None]])
        return Sample(self.lowest.offered(x, there), values, first, due, ~carries_over, self.stay)

    def following(self, x: Vector, grows: Any) -> "Sample":
        """That of the next round. Until its first look, it holds the value of a smaller sample."""
        new = Sample.new(x, self.values.dtype)
        stay = (self.due - self.first - _SHORT) // _OF_THE_LAST
        return xla.select(grows, new._replace(values=self.values, stay=stay), new)

    def shows_a_sum(self, here: Any) -> Any:
        """Whether this is a first look, with a value that has grown as the rows have."""
        before = self.values[-1].mean()
        return (self.first < 0) & (abs(here - GROWTH * before) < _SUM * abs(here))

    def handed_on(self, last: Vector) -> Vector:
        """The `last` point of the round, unless the next rows had a better one before."""
        is_past = self.lowest.exists & ~(self.values[-1, 1] <= self.lowest.value)
        return xla.select(is_past, self.lowest.x, last)


def deepest(rows: int, variables: int, rows_each: int = _ROWS_PER_VARIABLE) -> int:
    """The number of samples. A single one may have as little as a row for each variable."""
    depth = 0
    while rows // GROWTH ** (depth + 1) >= max(
        _FEWEST_ROWS, (rows_each if depth else 1) * variables
    ):
        depth += 1
    return depth
