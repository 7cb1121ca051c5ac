"""A holder and a plain run in Python, with the methods of that run."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxcg._base.codes import code
from jaxcg._base.tree import PyTree, Vector
from jaxcg._drivers import programs
from jaxcg._drivers.holder import Holder, objective_of
from jaxcg._drivers.problem import TracedProblem
from jaxcg._drivers.programs import Place
from jaxcg._drivers.python_run import PythonRun, Shown
from jaxcg._solver.causes import Cause
from jaxcg._solver.descent.state import State
from jaxcg._solver.descent.trial import Evaluation
from jaxcg._solver.ending import RUNNING, Stage
from jaxcg._solver.result import Result
from jaxcg._solver.stopping.state import StoppingState
from jaxcg._stored import state as saved

# An infinite limit times zero, and the like, are never used.
quietly = np.errstate(all="ignore")


class HeldRun:
    def __init__(self, holder: Holder, problem: TracedProblem, place: Place, least: int) -> None:
        def call(function: Callable[..., Any], *arguments: PyTree) -> Any:
            return place.read(programs.called(function, place, is_tiny, *arguments))

        self.place, is_tiny = place, problem.is_tiny
        # The second is for a solver that differentiates its objective, and so compiles it.
        self._holder, self._traceable = holder.on_host(call), holder.on_host(None)
        z = jax.device_get(self._holder.entered(problem.x))
        self._problem = replace(problem, x=z)
        self.plan = self._holder.start(problem.objective.stacking.stack(z))
        self._first, self._cause, self._halt, self._values = (0, 0), RUNNING, RUNNING, {}
        self._run = PythonRun(self._round(0, 0), place, least)
        self.padding, self.point = self._run.padding, self._run.point
        self.expect_errors = self._run.expect_errors

    @property
    def summary(self) -> Any:
        return self._run.summary

    def begin(self) -> None:
        self._run.begin()

    def blank(self, aux: PyTree) -> saved.States:
        zeros = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), self._holder.seen_like(aux))
        return *self._run.blank(zeros), self.plan

    @quietly
    def resume(self, state: State, stopping: StoppingState, plan: PyTree, has_changed: Any) -> None:
        plan, z, *self._first = jax.device_get((plan, state.x, state.nit, state.nfev))
        self.plan = self._holder.reopened(plan, z, np.bool_(has_changed))
        self._run.pose(self._round(*self._first))
        self._run.resume(state, stopping, has_changed)
        if self._problem.rows:
            self._values[self.summary.nit] = self._row()

    def ask(self) -> Vector | None:
        while self._cause == RUNNING and self.summary.stage >= Stage.LAND:
            self._after_a_round()
        return self._run.ask()

    def evaluated(self, evaluate: Callable[[Vector], Evaluation]) -> Evaluation:
        def own(x: Vector) -> Evaluation:
            return self._unpadded(evaluate(self._run.point if x is z else self.padding.padded(x)))

        return self._evaluated(z := self._z(), own)

    def tell(self, f: Any, g: Vector, seen: PyTree) -> None:
        run, nit = self._run, self.summary.nit
        run.tell(f, g, seen)
        now = run.summary
        if self._problem.rows and now.iterate == now.call - 1:
            self._values[now.nit] = self._row()
        if now.nit > nit and now.exact and now.stage == Stage.ITERATING:
            with np.errstate(all="ignore"):
                cut = self._holder.cut(self.plan, jax.device_get(seen))
            if cut != RUNNING:
                run.halt(cut)

    def halt(self, cause: Any) -> None:
        self._halt = cause
        self._run.halt(cause)

    def abandon(self) -> bool:
        """End with no further call. False if nothing has been evaluated."""
        if not self._run.abandon():
            return False
        self._halt = Cause.STOPPED
        self.ask()
        self._cause = code(Cause.STOPPED)
        return True

    def iterate(self) -> Shown:
        state, seen = self._run.iterate(), self._run.aux(self.summary.iterate)
        shown = self._holder.shown(self.plan, state.x, state.f, seen, np.bool_(state.drift == 0))
        x, f = jax.device_get(shown)
        return state._replace(x=x, f=np.asarray(f))

    @quietly
    def finish(self) -> tuple[Result, saved.States]:
        result, states = self._run.finish()
        result = self.place.read(result)
        if (history := jax.device_get(result.history)) is not None:
            rows = [self._values[nit] for nit in history.nit.tolist()]
            columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
            columns["fun"] = columns["fun"].astype(history.fun.dtype)
            result = replace(result, history=history._replace(**columns))
        return self._holder.result(self.plan, result, self._cause), (*states, self.plan)

    def _unpadded(self, evaluation: Evaluation) -> Evaluation:
        return evaluation[0], self.padding.trimmed(self.place.read(evaluation[1])), evaluation[2]

    def _row(self) -> dict[str, Any]:
        """The columns of the history that the solver does not know, where it stands now."""
        return {"fun": self.iterate().f}

    def _prepared(self, old: PyTree, state: State) -> State:
        """The state with which the round of the present plan begins."""
        return state

    def _z(self) -> Vector:
        return self.padding.trimmed(self.place.read(self._run.point))

    def _evaluated(self, z: Vector, own: Callable[[Vector], Evaluation]) -> Evaluation:
        f, g, seen = self._holder.evaluate(self.plan, z, own)
        return f, self.padding.padded(g), seen

    def _round(self, nit: Any, nfev: Any) -> TracedProblem:
        limits = self._holder.limits(self.plan, nit - self._first[0], nfev - self._first[1])
        objective = objective_of(self._traceable, self.plan)
        return replace(self._problem, objective=objective, limits=limits)

    @quietly
    def _after_a_round(self) -> None:
        holder, carry, nit = self._holder, self._run.carry(), self.summary.nit
        end, nfev = carry.reported, np.int32(carry.first_nfev + carry.calls)
        seen = self._run.aux(end.aux[0])
        measured = holder.measured(self.plan, self.padding.trimmed(end.x), seen)
        cause = np.int32(carry.cause if self._halt == RUNNING else self._halt)
        how = jax.device_get((measured, cause, nit > carry.first_nit, nfev - self._first[1]))
        old = self.plan
        self.plan, self._cause, z, leaps = holder.following(old, *how)
        if self._cause == RUNNING:
            reuses = holder.can_reuse and not leaps
            self._run.pose(self._round(nit, nfev - reuses))
            self._run.renew(z, np.int32(nfev - reuses), leaps, partial(self._prepared, old))
            if reuses:
                self.tell(*self._evaluated(self._z(), lambda _: holder.own(seen)))
