"""The rounds in Python. They hold a plain run, and have its methods."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxcg._base import tree
from jaxcg._base.box import Box
from jaxcg._base.tree import PyTree, Vector
from jaxcg._constrained import schedule
from jaxcg._constrained.lagrangian import Lagrangian, Unpenalized
from jaxcg._constrained.rounds import as_the_users
from jaxcg._constrained.schedule import Plan, RoundEnd
from jaxcg._constrained.sizes import measure
from jaxcg._drivers import programs
from jaxcg._drivers.problem import TracedProblem
from jaxcg._drivers.programs import Place
from jaxcg._drivers.python_run import PythonRun, Shown
from jaxcg._solver.descent.state import State
from jaxcg._solver.ending import RUNNING, Stage
from jaxcg._solver.result import Result
from jaxcg._solver.stopping.state import StoppingState
from jaxcg._stored import state as saved
from jaxcg._tracing.domain import Domain
from jaxcg.precondition._choice import SMALL

# An infinite limit times zero, and the like, are never used.
_quietly = np.errstate(all="ignore")


class InRounds:
    def __init__(self, problem: TracedProblem, place: Place, least: int) -> None:
        objective, domain = problem.objective, problem.objective.domain
        self.place, self._is_tiny, self._has_map = place, problem.is_tiny, domain.onto is not None
        if domain.free_box is None and tree.size(problem.x) <= SMALL and not self._has_map:
            # Small problems then share one solver, whether they have bounds or not.
            nothing = [None] * len(problem.x)
            domain = replace(domain, free_box=Box(nothing, nothing))
        domain = replace(domain, **jax.device_get({"lower": domain.lower, "upper": domain.upper}))
        self._objective = replace(objective, function=None, curvature=None, domain=domain)
        z = problem.x
        if self._has_map:
            z = self._call(Domain.entered, domain, z, objective.data)
        z, limits = jax.device_get((z, problem.limits))
        objective = replace(objective, domain=domain)
        self._problem = replace(problem, x=z, limits=limits, objective=objective)
        self._plan = schedule.start(domain, objective.stacking.stack(z))
        self._first, self._cause, self._halt, self._values = (0, 0), RUNNING, RUNNING, {}
        self._run = PythonRun(self._round(0, 0), place, least)
        self.padding, self.point = self._run.padding, self._run.point

    @property
    def summary(self) -> Any:
        return self._run.summary

    @property
    def rounds(self) -> int:
        return int(self._plan.rounds)

    def begin(self) -> None:
        self._run.begin()

    def blank(self, aux: PyTree) -> saved.States:
        shapes = self._round(0, 0).objective.aux_shapes._replace(own=aux)
        zeros = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)
        return *self._run.blank(zeros), self._plan

    @_quietly
    def resume(self, state: State, stopping: StoppingState, plan: Plan, has_changed: Any) -> None:
        plan, z, *self._first = jax.device_get((plan, state.x, state.nit, state.nfev))
        self._plan = schedule.reopened(plan, z, np.bool_(has_changed))
        self._run.pose(self._round(*self._first))
        self._run.resume(state, stopping, has_changed)

    def ask(self) -> Vector | None:
        while self._cause == RUNNING and self.summary.stage >= Stage.LAND:
            self._after_a_round()
        point = self._run.ask()
        if point is None or not self._has_map:
            return point
        return self.padding.padded(self._call(Lagrangian.point, self._lagrangian, self._z()))

    def tell(self, f: Any, g: Vector, aux: PyTree) -> None:
        self._tell(f, self.padding.trimmed(self.place.read(g)), aux)

    def halt(self, cause: Any) -> None:
        self._halt = cause
        self._run.halt(cause)

    def iterate(self) -> Shown:
        state, seen = self._run.iterate(), self._run.aux(self.summary.iterate)
        if state.drift == 0 and not self._has_map:
            return state._replace(f=np.asarray(seen.f))
        shown = self._call(Lagrangian.shown, self._lagrangian, state.x, state.f, seen.c)
        x, f = jax.device_get(shown)
        return state._replace(x=x, f=np.asarray(seen.f) if state.drift == 0 else f)

    @_quietly
    def finish(self) -> tuple[Result, saved.States]:
        result, states = self._run.finish()
        result, lagrangian = self.place.read(result), self._lagrangian
        end = self._call if self._has_map else lambda function, *given: function(*given)
        ending = end(Lagrangian.ending, lagrangian, result.x, result.aux.gradient)
        if (history := jax.device_get(result.history)) is not None:
            fun = np.array([self._values[nit] for nit in history.nit.tolist()], history.fun.dtype)
            result = replace(result, history=history._replace(fun=fun))
        return as_the_users(lagrangian, result, self._cause, ending), (*states, self._plan)

    @property
    def _lagrangian(self) -> Lagrangian:
        return Lagrangian(self._objective, self._plan.weights)

    def _z(self) -> Vector:
        return self.padding.trimmed(self.place.read(self._run.point))

    def _call(self, function: Any, *arguments: PyTree) -> Any:
        if type(self._objective.domain) is not Domain:
            # Its functions are NumPy's.
            return function(*arguments)
        return self.place.read(programs.called(function, self.place, self._is_tiny, *arguments))

    def _round(self, nit: Any, nfev: Any) -> TracedProblem:
        problem, plan = self._problem, self._plan
        taken = nit - self._first[0], nfev - self._first[1]
        limits = schedule.limits(plan, problem.limits, *taken, self._objective.domain)
        objective = Lagrangian(problem.objective, plan.weights).of_a_round(problem.x)
        return replace(problem, objective=objective, limits=limits)

    def _tell(self, f: Any, g: Vector, aux: PyTree) -> None:
        run, nit = self._run, self.summary.nit
        value, g, seen = self._call(Lagrangian.combined, self._lagrangian, self._z(), (f, g, []))
        run.tell(value, self.padding.padded(g), seen._replace(own=aux))
        if self._problem.rows and self.summary.iterate == self.summary.call - 1:
            self._values[self.summary.nit] = self.iterate().f
        if self.summary.nit > nit and self.summary.exact and self.summary.stage == Stage.ITERATING:
            with np.errstate(all="ignore"):
                cut = schedule.cut(self._lagrangian, self._plan, jax.device_get(seen))
            if cut != RUNNING:
                run.halt(cut)

    def _after_a_round(self) -> None:
        carry, lagrangian, limits = self._run.carry(), self._lagrangian, self._problem.limits
        end, nit, nfev = carry.reported, self.summary.nit, np.int32(carry.first_nfev + carry.calls)
        seen: Unpenalized = self._run.aux(end.aux[0])
        found = self._call(measure, lagrangian, self.padding.trimmed(end.x), seen._replace(own=[]))
        cause = np.int32(carry.cause if self._halt == RUNNING else self._halt)
        can_go_on = limits.maxfev is None or nfev - self._first[1] + 2 <= limits.maxfev
        values = seen._replace(gradient=[], own=[])
        at = RoundEnd(cause, values, found, nit > carry.first_nit, np.bool_(can_go_on))
        with np.errstate(all="ignore"):
            at = jax.device_get(at)
            plan, self._cause, z, leaps = schedule.following(lagrangian, self._plan, at, limits)
            self._plan = plan if self._cause == RUNNING else schedule.ended(self._plan, at)
        if self._cause == RUNNING:
            reuses = self._problem.can_reuse and not leaps
            self._run.pose(self._round(nit, nfev - reuses))
            self._run.renew(z, np.int32(nfev - reuses), leaps)
            if reuses:
                self._tell(*seen[:3])
