"""The loop in Python, which calls the compiled solver and the objective in turn."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxcg import _xla as xla
from jaxcg._vectors import tree
from jaxcg._vectors.stacking import Stacking
from jaxcg._vectors.tree import Vector
from jaxcg.solve.call.problem import Problem
from jaxcg.solve.causes import Cause
from jaxcg.solve.descent.trial import Evaluation
from jaxcg.solve.drivers import programs
from jaxcg.solve.drivers.in_rounds import InRounds
from jaxcg.solve.drivers.programs import Place, Program
from jaxcg.solve.drivers.run import Run
from jaxcg.solve.drivers.watch import Watch
from jaxcg.solve.loop import resuming, saved
from jaxcg.solve.result import Result
from jaxcg.solve.tracing.objective import Objective


def evaluator(problem: Problem, run: Any) -> Callable[[Vector], Evaluation]:
    """The objective on the solver's vectors. It is compiled, unless it is to run as Python."""
    objective, padding, place, is_tiny = problem.objective, run.padding, run.place, problem.is_tiny

    def evaluate(objective: Objective, point: Vector) -> Evaluation:
        f, g, aux = objective.evaluate(padding.trimmed(point))
        return f, padding.padded(g), aux

    def on_host(x: Vector, data: Any) -> Evaluation:
        f, g, aux = objective.function(x, data)
        return *place.read((f, g)), aux

    if objective.is_python:
        # The solver will write over its own array.
        copied = lambda point: [a.copy() for a in place.read(point)]
        return lambda point: evaluate(replace(objective, function=on_host), copied(point))
    objective = replace(objective, box=None, curvature=None, domain=None)
    inputs, structure = jax.tree.flatten(place.put(objective))

    def compiled() -> Program:
        like = place.shapes((inputs, run.point))
        options = xla.options(place.is_cpu, is_tiny, is_tiny)
        call = lambda inputs, point: evaluate(structure.unflatten(inputs), point)
        return Program(call, like, options)

    shapes = tuple((a.shape, a.dtype) for a in problem.x)
    program = programs.kept_for(objective, compiled, shapes, padding, place)
    return lambda point: program.run(inputs, point)


def solve(
    problem: Problem, place: Place, stored: dict[str, Any] | None, checksum: Any, watch: Watch
) -> tuple[Result, saved.States]:
    """The result of `problem`, from its start or from the `stored` arrays."""
    objective = problem.objective
    if objective.is_python:
        run, evaluate = _opened_in_python(problem, place, stored)
    else:
        run = begun(problem, place)
        evaluate = evaluator(problem, run)
        if stored is None:
            run.begin()
        else:
            states = saved.unpack(stored, run.blank(list(objective.aux_shapes)), objective.stacking)
            run.resume(*states, saved.has_changed(stored, checksum))
    drive(run, evaluate, watch, objective.data[0], objective.stacking)
    result, states = run.finish()
    return place.put(result), states


def begun(problem: Problem, place: Place, least: int = 0) -> Any:
    """A small problem is padded to at `least` this length."""
    return (Run if problem.objective.domain is None else InRounds)(problem, place, least)


def _opened_in_python(
    problem: Problem, place: Place, stored: dict[str, Any] | None
) -> tuple[Any, Callable[[Vector], Evaluation]]:
    """The run after a first call, which shows the dtype, and whether the function has changed."""
    objective, first = problem.objective, None
    dtype = objective.returned_dtype if stored is None else stored["f"].dtype
    while True:
        run = begun(replace(problem, objective=objective.returning(dtype)), place)
        evaluate, states = evaluator(problem, run), None
        if stored is None:
            run.begin()
        else:
            states = saved.unpack(stored, run.blank(saved.aux_of(stored)), objective.stacking)
            run.resume(*states, True)
        first = first or evaluate(run.ask())
        if dtype == (dtype := objective.function.dtype):
            break
    if states and resuming.is_as_before(states[0], first[0], run.padding.trimmed(first[1])):
        run.resume(states[0]._replace(nfev=states[0].nfev + 1), *states[1:], False)
        return run, evaluate
    waiting = [first]
    return run, lambda point: waiting.pop() if waiting else evaluate(point)


def drive(
    run: Any,
    evaluate: Callable[[Vector], Evaluation],
    watch: Watch,
    fixed: Vector,
    stacking: Stacking,
) -> None:
    """Go on until `run` is done."""
    has_halted = False
    while (point := run.ask()) is not None:
        nit = run.summary.nit
        run.tell(*evaluate(point))
        cause = watch.halt
        if watch.callback and run.summary.nit > nit:
            at = run.iterate()
            jac = tree.cast_like(tree.conj(at.g), at.x)
            x, jac = (stacking.unstack(list(map(np.array, v))) for v in (at.x, jac))
            if watch.stops(x, jax.device_get(fixed), at.f, jac, at.nit, at.nfev):
                cause = Cause.STOPPED
        if cause != Cause.NONE and not has_halted:
            run.halt(cause)
            has_halted = True
        if watch.bar and watch.bar.is_due:
            _show(watch.bar, run, False)
    if watch.bar:
        _show(watch.bar, run, True)


def _show(bar: Any, run: Any, is_done: bool) -> None:
    at = run.iterate()
    bar.show(is_done, at.nit, at.f, at.g_norm)
