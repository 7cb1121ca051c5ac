"""The loop in Python, which calls the compiled solver and the objective in turn."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxcg import _xla as xla
from jaxcg._vectors import tree
from jaxcg._vectors.tree import PyTree, Vector
from jaxcg.solve.call.problem import Problem
from jaxcg.solve.causes import Cause
from jaxcg.solve.descent.state import State
from jaxcg.solve.descent.trial import Evaluation
from jaxcg.solve.drivers import programs
from jaxcg.solve.drivers.padding import Padding
from jaxcg.solve.drivers.programs import Place, Program
from jaxcg.solve.drivers.solver import BEGIN, KEEP, RENEW, RESUME, Solver, Summary
from jaxcg.solve.drivers.watch import Watch
from jaxcg.solve.loop import resuming, saved
from jaxcg.solve.loop.loop import Carry
from jaxcg.solve.result import Result
from jaxcg.solve.stopping.state import Verdict
from jaxcg.solve.tracing.objective import Objective

States = tuple[State, Verdict]
# The number that stands for a call which an earlier run made.
_EARLIER = -1


class Run:
    """One solve, which asks and is told. Its vectors have the solver's `padding`."""

    def __init__(self, problem: Problem, place: Place) -> None:
        self.place = place
        self.padding = (
            Padding.of(problem) if place.is_local else Padding(problem.objective.stacking)
        )
        self._problem = problem = self.padding.problem(problem.without_objective())
        self._solver = programs.kept_for(problem, lambda: Solver(problem, place), place)
        self._inputs = place.put(self._solver.inputs.packed(problem, np))
        self._auxes: dict[int, PyTree] = {}
        self.point = self._solver.point

    def begin(self) -> None:
        self._open(self._solver.blank(self._problem), BEGIN)

    def blank(self, aux: PyTree) -> States:
        """States of the right shapes, with any values."""
        carry = self._solver.carry.unpacked(self._solver.blank(self._problem))
        return self.padding.states(carry.state._replace(aux=aux), carry.verdict, pads=False)

    def resume(self, state: State, verdict: Verdict, has_changed: bool = False) -> None:
        packing, self._auxes = self._solver.carry, {_EARLIER: state.aux}
        states = self.place.read((state._replace(aux=[np.int32(_EARLIER)]), verdict))
        state, verdict = self.padding.states(*states, pads=True)
        carry = packing.unpacked(self._solver.blank(self._problem))
        self._open(
            packing.packed(carry._replace(state=state, verdict=verdict), np),
            RENEW if has_changed else RESUME,
        )

    def tell(self, f: Any, g: Vector, aux: PyTree) -> None:
        """Give the evaluation at `point`."""
        solver, auxes, before = self._solver, self._auxes, self.summary
        if before.is_paused:
            self._carry = solver.continued(self._inputs, self._carry)
        auxes[before.call] = aux
        self._note(*solver.step.run(self._inputs, self._carry, self._request, f, g))
        self._auxes = {call: auxes[call] for call in self.summary[-2:] if call in auxes}

    def halt(self, cause: Cause) -> None:
        """Stop for `cause`. It may still ask for a call or two, to report a true evaluation."""
        self._open(self._carry, KEEP, cause)

    def carry(self) -> Carry:
        return self._solver.carry.unpacked(self.place.read(self._carry))

    def finish(self) -> tuple[Result, States]:
        result, carry = self._solver.finish.run(self._inputs, self._carry), self.carry()
        if self.padding.length:
            x, jac = (self.padding.leaves(self.place.read(v)) for v in (result.x, result.jac))
            details = result.details._replace(variable=self.padding.place(result.details.variable))
            result = replace(result, x=x, jac=jac, details=details)
        reported = self._auxes[int(result.aux[0])]
        aux = self._auxes[self.summary.iterate]
        states = self.padding.states(carry.state._replace(aux=aux), carry.verdict, pads=False)
        return self.place.put(replace(result, aux=reported)), states

    def _open(self, carry: list[Any], mode: int, cause: Cause = Cause.NONE) -> None:
        control = np.array([mode, cause], np.int32)
        self._note(*self._solver.open.run(self._inputs, carry, control))

    def _note(self, carry: list[Any], request: Any, summary: Any) -> None:
        self._carry, self._request, self.point = carry, request, request.point
        self.summary = Summary(*np.asarray(summary).tolist())


def evaluator(problem: Problem, run: Run) -> Callable[[Vector], Evaluation]:
    """The objective on the solver's vectors. It is compiled, unless it is to run as Python."""
    objective, padding, place, is_tiny = problem.objective, run.padding, run.place, problem.is_tiny

    def evaluate(objective: Objective, point: Vector) -> Evaluation:
        f, g, aux = objective.evaluate(padding.trimmed(point))
        return f, padding.padded(g), aux

    if objective.is_python:
        on_host = lambda x, data: (
            *place.read((found := objective.function(x, data))[:2]),
            found[2],
        )
        # The solver will write over its own array.
        copied = lambda point: [a.copy() for a in place.read(point)]
        return lambda point: evaluate(replace(objective, function=on_host), copied(point))
    objective = replace(objective, box=None, curvature=None)
    inputs, structure = jax.tree.flatten(place.put(objective))

    def compiled() -> Program:
        like = place.shapes((inputs, run.point))
        options = xla.options(place.is_cpu, is_tiny, is_tiny)
        return Program(
            lambda inputs, point: evaluate(structure.unflatten(inputs), point), like, options
        )

    shapes = tuple((a.shape, a.dtype) for a in problem.x)
    program = programs.kept_for(objective, compiled, shapes, padding, place)
    return lambda point: program.run(inputs, point)


def solve(
    problem: Problem, place: Place, stored: dict[str, Any] | None, watch: Watch
) -> tuple[Result, States]:
    """The result of `problem`, from its start or from the `stored` arrays."""
    objective = problem.objective
    if objective.is_python:
        run, evaluate = _opened_in_python(problem, place, stored)
    else:
        run = Run(problem, place)
        evaluate = evaluator(problem, run)
        if stored is None:
            run.begin()
        else:
            run.resume(
                *saved.unpack(stored, *run.blank(list(objective.aux_shapes)), objective.stacking)
            )
    drive(run, evaluate, watch, objective.data[0])
    return run.finish()


def _opened_in_python(
    problem: Problem, place: Place, stored: dict[str, Any] | None
) -> tuple[Run, Callable[[Vector], Evaluation]]:
    """The run after a first call, which shows the dtype, and whether a stored function has changed."""
    objective, first = problem.objective, None
    dtype = objective.returned_dtype if stored is None else stored["f"].dtype
    while True:
        run = Run(replace(problem, objective=objective.returning(dtype)), place)
        evaluate, states = evaluator(problem, run), None
        if stored is None:
            run.begin()
        else:
            states = saved.unpack(stored, *run.blank(saved.aux_of(stored)), objective.stacking)
            run.resume(*states, has_changed=True)
        first = first or evaluate(run.point)
        if dtype == (dtype := objective.function.dtype):
            break
    if states and resuming.is_as_before(states[0], first[0], run.padding.trimmed(first[1])):
        run.resume(states[0]._replace(nfev=states[0].nfev + 1), states[1])
        return run, evaluate
    waiting = [first]
    return run, lambda point: waiting.pop() if waiting else evaluate(point)


def drive(
    run: Run, evaluate: Callable[[Vector], Evaluation], watch: Watch, fixed: list[Any]
) -> None:
    """Go on until `run` is done."""
    has_halted = False
    while not run.summary.done:
        nit = run.summary.nit
        run.tell(*evaluate(run.point))
        cause = watch.halt
        if watch.callback and run.summary.nit > nit and watch.stops(*_iterate(run, fixed)):
            cause = Cause.STOPPED
        if cause != Cause.NONE and not (has_halted or run.summary.done):
            run.halt(cause)
            has_halted = True
        if watch.bar and (watch.bar.is_due or run.summary.done):
            state = run.carry().state
            watch.bar.show(bool(run.summary.done), state.nit, state.f, state.g_norm)


def _iterate(run: Run, fixed: list[Any]) -> tuple[Any, ...]:
    state = run.carry().state
    x, g, unit, *numbers = jax.device_get(
        (state.x, state.direction.g, state.unit, state.f, state.nit, state.nfev)
    )
    jac = tree.cast_like(tree.conj([unit * leaf for leaf in g]), x)
    x, jac = (run.padding.leaves(list(map(np.array, v))) for v in (x, jac))
    return x, jax.device_get(fixed), numbers[0], jac, *numbers[1:]
