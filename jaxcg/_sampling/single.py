"""What stands in for the rounds of an augmented Lagrangian, where there are no constraints."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax

from jaxcg._base.box import Box
from jaxcg._base.codes import code
from jaxcg._base.tree import PyTree, Vector
from jaxcg._solver.causes import PER_STATUS
from jaxcg._solver.descent.trial import Evaluation
from jaxcg._solver.ending import RUNNING, Limits
from jaxcg._solver.result import Result, Status
from jaxcg._tracing.objective import Objective


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SingleRound:
    """A holder whose one round is the user's problem. It has no plan."""

    objective: Objective
    user: Limits

    @property
    def box(self) -> Box | None:
        return self.objective.box

    def on_host(self, call: Callable[..., Any] | None) -> "SingleRound":
        return replace(self, user=jax.device_get(self.user))

    def entered(self, leaves: Vector) -> Vector:
        return leaves

    def start(self, z: Vector) -> None:
        return None

    def reopened(self, plan: None, z: Vector, has_changed: Any) -> None:
        return None

    def limits(self, plan: None, nit: Any, nfev: Any) -> Limits:
        maxfev = None if self.user.maxfev is None else self.user.maxfev - nfev
        return self.user._replace(maxiter=self.user.maxiter - nit, maxfev=maxfev)

    def evaluate(self, plan: None, z: Vector, own: Callable[[Vector], Evaluation]) -> Evaluation:
        return own(z)

    def seen_like(self, aux: PyTree) -> PyTree:
        return aux

    def shown(self, plan: None, z: Vector, f: Any, seen: Any, is_exact: Any) -> tuple[Vector, Any]:
        return z, f

    def cut(self, plan: None, seen: Any) -> Any:
        return RUNNING

    def measured(self, plan: None, z: Vector, seen: Any) -> Vector:
        return z

    def following(
        self, plan: None, measured: Vector, cause: Any, has_moved: Any, nfev: Any
    ) -> tuple[None, Any, Vector, Any]:
        return None, cause, measured, has_moved & False

    def result(self, plan: None, result: Result, cause: Any) -> Result:
        assert result.details is not None
        status, details = cause // PER_STATUS, result.details._replace(cause=cause)
        success = status == code(Status.CONVERGED)
        return replace(result, status=status, success=success, details=details)
