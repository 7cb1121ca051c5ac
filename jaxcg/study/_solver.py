"""The interface for solvers from outside jaxcg."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxcg.study._problem import Problem


class Run(NamedTuple):
    """What a `Solver` reports. `compare` judges the answer for itself.

    Attributes:
        x: the answer, shaped like the start.
        nit: the number of iterations.
        nfev: the calls of the objective, whether for value, gradient or both.
        nf: how many of those calls gave a value. By default all.
        ng: how many gave a gradient. By default all.
    """

    x: Any
    nit: Any
    nfev: Any
    nf: Any = None
    ng: Any = None


@dataclass(frozen=True)
class Solver:
    """Any other solver, as an entry for `compare`.

    Attributes:
        prepare: `prepare(problem)` does the set-up that should not be timed, and
            returns `solve(x0, gtol, maxiter)`. That aims for ‖g‖∞ ≤ `gtol` and returns
            a `Run`. It may be called several times.
    """

    prepare: Callable[[Problem], Callable[[Any, float, int], Run]]

    def __post_init__(self) -> None:
        if not callable(self.prepare):
            raise TypeError(f"prepare must be a function, but got {self.prepare!r}.")
