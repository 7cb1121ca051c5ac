"""What the drivers need of a machine that holds the solver.

A holder turns one problem into a series of plain solves, its rounds. It keeps no state but a
`plan`, which is any pytree of arrays and is stored with the solver's. `held_loop.py` runs a holder
in a `while_loop`, and `held_run.py` runs it in Python.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import jax
from jax import lax

from jaxcg._base import tree
from jaxcg._base.box import Box
from jaxcg._base.tree import PyTree, Scalar, Vector
from jaxcg._solver.descent.trial import Evaluation
from jaxcg._solver.ending import Limits
from jaxcg._solver.result import Result
from jaxcg._tracing.objective import Data, Objective


class Holder(Protocol):
    """It is a pytree, and its methods work on NumPy's arrays as on JAX's.

    `z` is a point of the solver's, and `seen` is the `aux` of a round's objective.
    """

    @property
    def objective(self) -> Objective:
        """The user's."""
        ...

    @property
    def box(self) -> Box | None:
        """The bounds of every round."""
        ...

    @property
    def can_reuse(self) -> bool:
        """Whether a round that starts where the last one ended needs no call there."""
        ...

    def on_host(self, call: Callable[..., Any] | None) -> "Holder":
        """The holder for a loop in Python. It runs traced code by `call(function, *arguments)`."""
        ...

    def entered(self, leaves: Vector) -> Vector:
        """The solver's start, from the user's."""
        ...

    def start(self, z: Vector) -> PyTree:
        """The first plan."""
        ...

    def reopened(self, plan: Any, z: Vector, has_changed: Any) -> PyTree:
        """The plan to go on with, from a stored one."""
        ...

    def limits(self, plan: Any, nit: Any, nfev: Any) -> Limits:
        """Those of a round that begins after so many iterations and calls."""
        ...

    def evaluate(self, plan: Any, z: Vector, own: Callable[[Vector], Evaluation]) -> Evaluation:
        """The round's objective. `own` evaluates the user's, at any point."""
        ...

    def seen_like(self, aux: PyTree) -> PyTree:
        """The shapes of `seen`, if the user's `aux` has these."""
        ...

    def own(self, seen: Any) -> Evaluation:
        """The user's evaluation within `seen`."""
        ...

    def shown(self, plan: Any, z: Vector, f: Any, seen: Any, is_exact: Any) -> tuple[Vector, Any]:
        """The point and the value that the user is to see of an iterate."""
        ...

    def cut(self, plan: Any, seen: Any) -> Any:
        """The cause, if any, that ends a round at a new and exact iterate."""
        ...

    def measured(self, plan: Any, z: Vector, seen: Any) -> PyTree:
        """What `following` must know of the point at which a round has ended."""
        ...

    def following(
        self, plan: Any, measured: Any, cause: Any, has_moved: Any, nfev: Any
    ) -> tuple[PyTree, Any, Vector, Any]:
        """The next plan, the cause if the solve is over, the next start, and whether it leaps.

        A round that leaps starts elsewhere, and forgets the preconditioner.
        """
        ...

    def result(self, plan: Any, result: Result, cause: Any) -> Result:
        """The user's result, from that of the last round."""
        ...


def objective_of(
    holder: Holder, plan: PyTree, known: tuple[Scalar, Any] | None = None
) -> Objective:
    """That of a round. `known` says whether its next point was seen already, and what was seen."""
    users, function = holder.objective, _RoundFunction(holder, plan, known)
    seen = holder.seen_like(list(users.aux_shapes))
    parts = {"curvature": None, "gives_gradient": True, "aux_shapes": seen, "domain": None}
    return replace(users, function=function, box=holder.box, **parts)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _RoundFunction:
    holder: Holder
    plan: PyTree
    known: Any

    def __call__(self, leaves: Vector, _: Data) -> Evaluation:
        stacking = self.holder.objective.stacking
        f, g, seen = self.holder.evaluate(self.plan, stacking.stack(leaves), self._own)
        return f, stacking.unstack(tree.conj(g)), seen

    def _own(self, x: Vector) -> Evaluation:
        call = lambda: self.holder.objective.evaluate(x)
        if self.known is None:
            return call()
        return lax.cond(self.known[0], lambda: self.holder.own(self.known[1]), call)
