"""SciPy's constraints, as a domain whose functions run in NumPy."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jaxcg._base import checks
from jaxcg._base.constraints import listed
from jaxcg._base.tree import Vector
from jaxcg._tracing.domain import Domain
from jaxcg.scipy._functions import Function


@dataclass(frozen=True)
class InNumpy(Domain):
    each: tuple[Function, ...] = ()
    is_traced: ClassVar[bool] = False

    def inside(self, z: Vector) -> Vector:
        return z

    def clipped(self, x: Vector) -> Vector:
        return x if self.box is None else [np.clip(x[0], self.box.lower[0], self.box.upper[0])]  # pyright: ignore[reportReturnType]

    def values(self, x: Any, data: Any) -> tuple[Any, Callable[[Any], Any]]:
        def pull(w: np.ndarray) -> list[Any]:
            # A constraint that is idle needs no Jacobian.
            pairs = zip(self.each, self.by_constraint(w), strict=True)
            return [sum((f.jacobian(x[0]).T @ a for f, a in pairs if a.any()), 0 * x[0])]

        return np.concatenate([f.value(x[0]) for f in self.each]), pull

    def sizes(self, x: Any, data: Any, moves: list[Any]) -> Any:
        squared = lambda J: J.power(2) if hasattr(J, "power") else J**2
        squares = [squared(f.jacobian(x[0])) for f in self.each]
        return np.sqrt([np.concatenate([J @ move**2 for J in squares]) for (move,) in moves])


def as_list(given: Any) -> list[Any]:
    if given is None or (isinstance(given, Mapping) and not given):
        return []
    return [given] if isinstance(given, Mapping) or not hasattr(given, "__iter__") else list(given)


def read(rules: list[Any], function: Callable[..., Function]) -> InNumpy | None:
    """`function(fun, jac, args)` makes each. The domain has yet to get its bounds."""
    each, lower, upper = [], [], []
    for i, (rule, ours) in enumerate(zip(rules, listed(rules), strict=True)):
        if np.any(getattr(rule, "keep_feasible", False)):
            checks.warn(
                "keep_feasible has no effect: fun is kept only within the bounds.", RuntimeWarning
            )
        if isinstance(rule, Mapping):
            each.append(function(rule["fun"], rule.get("jac") or "3-point", rule.get("args", ())))
        elif hasattr(rule, "A"):
            each.append(function(lambda x, A: A @ x, lambda x, A: A, (rule.A,)))
        else:
            jac = getattr(rule, "jac", None)
            each.append(function(rule.fun, jac if callable(jac) or jac == "cs" else "3-point", ()))
        for side, limit, none in (lower, ours.lower, -np.inf), (upper, ours.upper, np.inf):
            limit = np.array(none if limit is None else limit, float).squeeze()
            side.append(np.broadcast_to(limit, each[-1].size))
        if np.any(lower[-1] > upper[-1]):
            raise ValueError(f"The limits of constraints[{i}] cross.")
    if not sum(f.size for f in each):
        return None
    shapes = tuple((f.size,) for f in each)
    lower, upper = np.concatenate(lower), np.concatenate(upper)
    return InNumpy(None, lower, upper, None, None, shapes=shapes, is_list=True, each=tuple(each))


def multipliers(domain: InNumpy, ours: np.ndarray) -> np.ndarray:
    """In SLSQP's order and signs: the equalities, then each constraint's lower and upper limits."""
    parts, is_equal = [-ours[domain.lower == domain.upper]], domain.lower == domain.upper
    columns = map(domain.by_constraint, (ours, is_equal, domain.lower, domain.upper))
    for own, equal, lower, upper in zip(*columns, strict=True):
        parts.append(np.maximum(-own, 0)[~equal & (lower > -np.inf)])
        parts.append(np.maximum(own, 0)[~equal & (upper < np.inf)])
    return np.concatenate(parts)
