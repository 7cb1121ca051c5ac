"""The user's callback."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcg._base import to_host
from jaxcg._solver.result import Iterate
from jaxcg._tracing.variables import Layout


class Callback:
    def __init__(self, function: Callable[..., Any], layout: Layout) -> None:
        self._function, self._layout = function, layout

    def stops(self, x: Any, fixed: Any, f: Any, jac: Any, *counts: Any) -> bool:
        """Show it an iterate, and say whether it asks to stop."""
        x, jac = self._layout.build(x, fixed), self._layout.build_gradient(jac)
        try:
            answer = self._function(Iterate(x, float(f), jac, *map(int, counts)))
        except StopIteration:
            return True
        except (TypeError, ValueError, AttributeError) as error:
            error.add_note(
                "A callback gets an Iterate, whose x is the point. "
                "jaxcg.scipy.minimize passes the point itself, as SciPy does."
            )
            raise
        # Only a boolean stops: `file.write` returns a count, and means nothing by it.
        is_boolean = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
        return is_boolean and bool(answer)

    def on_host(self) -> to_host.HostFunction:
        return to_host.receiver(self._for_each_problem)

    def _for_each_problem(self, moved: np.ndarray, *arrays: Any) -> np.ndarray:
        stops = np.zeros_like(moved)
        for index in map(tuple, np.argwhere(moved)):
            stops[index] = self.stops(*jax.tree.map(lambda a, i=index: a[(*i, ...)], arrays))
        return stops
