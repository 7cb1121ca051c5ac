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
        objectives = holder.objectives.items()
        each = {name: evaluator(replace(problem, objective=a), self) for name, a in objectives}
        # They compile side by side, and before the clock starts.
        for evaluate in each.values():
            if isinstance(evaluate, Compiled):
                evaluate.wait()
        compiled = {name: self._on_host(evaluate) for name, evaluate in each.items()}
        self._holder = replace(self._holder, compiled=compiled)

    def resume(self, state: State, stopping: StoppingState, plan: Course, has_changed: Any) -> None:
        plan = self._holder.counting_from(*jax.device_get((plan, state.nfev)))
        super().resume(state, stopping, plan, has_changed)

    @quietly
    def tell(self, f: Any, g: Vector, seen: PyTree) -> None:
        super().tell(f, g, seen)
        holder, now = self._holder, self.summary
        nit, count = np.int32(now.nit), np.int32(now.nfev)
        if holder.is_due(self.plan, nit, count):
            at = self._run.iterate()
            # The solver will write over its own array.
            z = [np.array(a) for a in at.x]
            self.plan = holder.watched(self.plan, Standing(z, at.f, nit, count))
            if self._problem.rows and self.plan.validated is not None:
                self._values[now.nit]["validation"] = self.plan.validated.latest
        if (cause := holder.halt(self.plan, count, self.is_late)) != RUNNING:
            self._run.halt(cause)

    def iterate(self) -> Shown:
        at = super().iterate()
        notes = self._holder.noted(self.plan, at.nfev)
        return at._replace(nfev=notes["nfev"], in_use=(notes["rows"],) if "rows" in notes else ())

    def _on_host(self, evaluate: Callable[[Vector], Evaluation]) -> Callable[[Vector], Evaluation]:
        def call(x: Vector) -> Evaluation:
            f, g, aux = self._unpadded(evaluate(self.padding.padded(x)))
            return np.asarray(f)[()], g, self.place.read(aux)

        return call

    def _row(self) -> dict[str, Any]:
        return super()._row() | self._holder.noted(self.plan, np.int32(self.summary.nfev))

    def _count(self, nfev: Any) -> Any:
        return self.plan.passes.mark
