"""Counting calls on samples as parts of a pass over all the rows."""

from typing import Any, NamedTuple

import numpy as np

from jaxcg._base.tree import library
from jaxcg._sampling.rows import GROWTH

# The samples may take these parts of `maxfev` and of `maxiter`, but must leave this many passes.
_OF_PASSES, _ITERATIONS_PER_ONE, _LEFT = 0.8, 2, 3


class Passes(NamedTuple):
    """On a sample the solver counts calls. When it takes all the rows, it is told the passes."""

    # The sample has one row in `GROWTH ** depth`.
    depth: Any
    # The passes that were spent when the solver's count stood at `mark`.
    spent: Any
    mark: Any
    # The solver's count when this run began, and the passes then.
    first_count: Any
    first_passes: Any

    @staticmethod
    def none(depth: Any) -> "Passes":
        zero = 0 * depth
        return Passes(depth, zero.astype(np.float32), zero, zero, zero)

    @property
    def calls_per_pass(self) -> Any:
        return np.int32(GROWTH) ** self.depth

    @property
    def used(self) -> Any:
        """The passes of this run up to the mark."""
        return self.whole(self.mark) - self.first_passes

    def exact(self, count: Any) -> Any:
        calls, each = (a.astype(np.float32) for a in (count - self.mark, self.calls_per_pass))
        return self.spent + calls / each

    def whole(self, count: Any) -> Any:
        """What the user sees of the solver's `count`."""
        xp = library(self.depth, count)
        return xp.where(self.depth > 0, xp.ceil(self.exact(count)).astype(np.int32), count)

    def marked(self, count: Any) -> "Passes":
        """For a new round, which begins with the solver's count set to the new mark."""
        return self._replace(spent=self.exact(count), mark=self.whole(count))

    def resumed(self, count: Any) -> "Passes":
        return Passes(self.depth, self.exact(count), count, count, self.whole(count))

    def with_one_more_call(self) -> "Passes":
        """A call that the solver knows nothing of."""
        return self._replace(spent=self.exact(self.mark + 1))

    def are_spent(self, count: Any, maxfev: Any) -> Any:
        """Whether the samples have had their part of `maxfev`."""
        if maxfev is None:
            return count < 0
        most = maxfev.astype(np.float32)
        allowed = library(most).minimum(_OF_PASSES * most, most - _LEFT)
        return self.exact(count) - self.first_passes.astype(np.float32) >= allowed


def iterations_for_samples(maxiter: Any) -> Any:
    return maxiter // _ITERATIONS_PER_ONE
