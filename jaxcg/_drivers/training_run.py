"""The held run of a solve that trains. It also lets the holder watch between trips."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxcg._base.tree import PyTree, Vector
from jaxcg._drivers.evaluating import Compiled, evaluator
from jaxcg._drivers.held_run import HeldRun, quietly
from jaxcg._drivers.problem import TracedProblem
from jaxcg._drivers.programs import Place
from jaxcg._drivers.python_run import Shown
from jaxcg._sampling.training import Course, Standing, Training
from jaxcg._solver.descent.state import State
from jaxcg._solver.descent.trial import Evaluation
from jaxcg._solver.ending import RUNNING
from jaxcg._solver.stopping.state import StoppingState


class TrainingRun(HeldRun):
    _holder: Training  # pyright: ignore[reportIncompatibleVariableOverride]

    def __init__(self, holder: Any, problem: TracedProblem, place: Place, least: int) -> None:
        super().__init__(holder, problem, place, least)
        # Whether the samples have had their part of the time.
        self.is_late = False
        # The plan before the last trip was watched. A compiled loop reports by that one too.
        self._reporting = self.plan
        objectives = holder.objectives.items()
        self._each = each = {
            name: evaluator(replace(problem, objective=a), self) for name, a in objectives
        }
        self._no_aux = [np.zeros(a.shape, a.dtype) for a in problem.objective.aux_shapes]
        # They compile side by side, and before the clock starts.
        for evaluate in each.values():
            if isinstance(evaluate, Compiled):
                evaluate.wait()
        compiled = {name: self._on_host(evaluate) for name, evaluate in each.items()}
        self._holder = replace(self._holder, compiled=compiled)

    def on_its_rows(self, point: Vector) -> Evaluation:
        """The user's objective, on the rows in use."""
        if not (depth := int(self.plan.passes.depth)):
            return self._each["all"](point)
        return *self._each["samples", depth](point)[:2], self._no_aux

    def resume(self, state: State, stopping: StoppingState, plan: Course, has_changed: Any) -> None:
        plan = self._holder.counting_from(*jax.device_get((plan, state.nfev)))
        super().resume(state, stopping, plan, has_changed)
        self._reporting = self.plan

    @quietly
    def tell(self, f: Any, g: Vector, seen: PyTree) -> None:
        super().tell(f, g, seen)
        holder, now = self._holder, self.summary
        nit, count = np.int32(now.nit), np.int32(now.nfev)
        self._reporting = self.plan
        if holder.is_due(self.plan, nit, count):
            at = self._run.iterate()
            # The solver will write over its own array.
            z = [np.array(a) for a in at.x]
            self.plan = holder.watched(self.plan, Standing(z, at.f, nit, count))
            if self._problem.rows and self.plan.validated is not None:
                self._values[now.nit]["validation"] = self.plan.validated.latest
        if (cause := holder.halt(self.plan, count, self.is_late)) != RUNNING:
            self._run.halt(cause)

    def abandon(self) -> bool:
        """The result may still need a call. If that raises too, its value is not known."""
        compiled = {name: _unless_it_raises(f) for name, f in self._holder.compiled.items()}
        self._holder = replace(self._holder, compiled=compiled)
        return super().abandon()

    def iterate(self) -> Shown:
        at = super().iterate()
        notes = self._holder.noted(self._reporting, at.nfev)
        return at._replace(nfev=notes["nfev"], in_use=(notes["rows"],) if "rows" in notes else ())

    def _on_host(self, evaluate: Callable[[Vector], Evaluation]) -> Callable[[Vector], Evaluation]:
        def call(x: Vector) -> Any:
            f, g, aux = self._unpadded(evaluate(self.padding.padded(x)))
            return np.asarray(f)[()], g, self.place.read(aux)

        return call

    def _row(self) -> dict[str, Any]:
        return super()._row() | self._holder.noted(self.plan, np.int32(self.summary.nfev))

    def _prepared(self, old: Course, state: State) -> State:
        stopping = self._run.carry().stopping
        state, stopping = self.padding.states(state, stopping, pads=False)
        state = state._replace(nfev=np.int32(state.nfev))
        state = self._holder.prepared(old, self.plan, state)
        return self.padding.states(state, stopping, pads=True)[0]


def _unless_it_raises(evaluate: Callable[[Vector], Evaluation]) -> Callable[[Vector], Any]:
    def call(x: Vector) -> Any:
        try:
            return evaluate(x)
        except Exception:
            return np.float32(np.nan), [a * np.nan for a in x], []

    return call
