"""The loop in Python, which calls the compiled solver and the objective in turn."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxcg._base import tree
from jaxcg._base.tree import Vector
from jaxcg._drivers.evaluating import Compiled, evaluator
from jaxcg._drivers.held_run import HeldRun
from jaxcg._drivers.problem import TracedProblem
from jaxcg._drivers.programs import Place
from jaxcg._drivers.python_run import PythonRun
from jaxcg._drivers.training_run import TrainingRun
from jaxcg._drivers.watch import Watch
from jaxcg._solver import resuming
from jaxcg._solver.causes import Cause
from jaxcg._solver.descent.trial import Evaluation
from jaxcg._solver.result import Result
from jaxcg._stored import migrations
from jaxcg._stored import state as saved
from jaxcg.precondition._choice import SMALL

# A call from Python takes up to twice as long as one inside a compiled loop, where the threads stay
# awake and the arrays stay in the cache. So after this many calls a solve compiles such a loop.
# They are counted from the very start, so that a resumed solve takes the same way.
_LONG = 400
# That loop would gain little on a call of more operations.
_COSTLY = 3e7


def solve(
    problem: TracedProblem, place: Place, stored: dict[str, Any] | None, checksum: Any, watch: Watch
) -> tuple[Result, saved.States]:
    """The result of `problem`, from its start or from the `stored` arrays."""
    objective = problem.objective
    if objective.is_python:
        run, evaluate = _opened_in_python(problem, place, stored)
        run.expect_errors()
    else:
        if problem.training is not None:
            # Several programs read the data, and each would make its own copy.
            problem = replace(problem, objective=replace(objective, data=place.put(objective.data)))
        run = begun(problem, place)
        evaluate = _evaluator(problem, run)
        if stored is None:
            run.begin()
        else:
            states = saved.unpack(stored, run.blank(list(objective.aux_shapes)), objective.stacking)
            run.resume(*states, saved.has_changed(stored, checksum))
    _drive_watched(run, evaluate, watch, problem)
    result, states = run.finish()
    return place.put(result), states


def begun(problem: TracedProblem, place: Place, least: int = 0) -> Any:
    """A small problem is padded to at `least` this length."""
    if (holder := problem.holder) is None:
        return PythonRun(problem, place, least)
    return (HeldRun if problem.training is None else TrainingRun)(holder, problem, place, least)


def drive(
    run: Any,
    evaluate: Callable[[Vector], Evaluation],
    look: Callable[[bool], Cause],
    stretches: Callable[[], bool] = lambda: False,
) -> Cause:
    """Go on until `run` is done, and return the cause for which it was halted, if any.

    After each trip, `look` is told whether it made a step, and may name a cause. `stretches` may
    make many trips in place of one, and says whether it did.
    """
    halt = Cause.NONE
    while run.ask() is not None:
        nit = run.summary.nit
        if not stretches():
            run.tell(*run.evaluated(evaluate))
        cause = look(run.summary.nit > nit)
        if halt == Cause.NONE and cause != Cause.NONE:
            run.halt(halt := cause)
    return halt


def _evaluator(problem: TracedProblem, run: Any) -> Callable[[Vector], Evaluation]:
    return run.on_its_rows if isinstance(run, TrainingRun) else evaluator(problem, run)


def _opened_in_python(
    problem: TracedProblem, place: Place, stored: dict[str, Any] | None
) -> tuple[Any, Callable[[Vector], Evaluation]]:
    """The run after a first call, which shows the dtype, and whether the function has changed."""
    objective, waiting = problem.objective, []
    dtype = objective.returned_dtype if stored is None else stored["f"].dtype

    def kept(point: Vector) -> Evaluation:
        waiting.append(evaluate(point))
        return waiting[0]

    while True:
        run = begun(replace(problem, objective=objective.returning(dtype)), place)
        evaluate, states = _evaluator(problem, run), None
        if stored is None:
            run.begin()
        else:
            states = saved.unpack(stored, run.blank(saved.aux_of(stored)), objective.stacking)
            run.resume(*states, True)
        if not waiting:
            run.evaluated(kept)
        if dtype == (dtype := objective.function.dtype):
            break
    is_current, first = stored is not None and migrations.OLDER not in stored, waiting[0]
    if (
        states
        and is_current
        and resuming.is_as_before(states[0], first[0], run.padding.trimmed(first[1]))
    ):
        plans = [jax.device_get(states[2]).delayed()] if problem.training else states[2:]
        run.resume(states[0]._replace(nfev=states[0].nfev + 1), states[1], *plans, False)
        return run, evaluate
    return run, lambda point: waiting.pop() if waiting else evaluate(point)


def _drive_watched(run: Any, evaluate: Any, watch: Watch, problem: TracedProblem) -> None:
    objective, size = problem.objective, tree.size(problem.x)
    fixed, stacking = objective.data[0], objective.stacking
    # Small problems share their solver, and would wait longer for a loop than it could save.
    may_loop = isinstance(run, PythonRun) and isinstance(evaluate, Compiled) and evaluate.is_pure
    may_loop &= size > SMALL and objective.work + size < _COSTLY and not watch.callback

    def stretches() -> bool:
        if not may_loop or run.summary.nfev < _LONG:
            return False
        with watch.uncounted():
            stretch = run.stretch(evaluate)
        stretch()
        return True

    def look(has_moved: bool) -> Cause:
        cause = watch.halt
        if isinstance(run, TrainingRun):
            run.is_late = watch.is_late
        if watch.callback and has_moved:
            at = run.iterate()
            jac = tree.cast_like(tree.conj(tree.scale(at.unit, at.g)), at.x)
            x, jac = (stacking.unstack(list(map(np.array, v))) for v in (at.x, jac))
            if watch.stops(x, jax.device_get(fixed), at.f, jac, at.nit, at.nfev, *at.in_use):
                cause = Cause.STOPPED
        if watch.bar and watch.bar.is_due:
            _show(watch.bar, run, False)
        return cause

    try:
        drive(run, evaluate, look, stretches)
    except Exception as error:
        if not (objective.is_python and run.abandon()):
            raise
        watch.error = error
    if watch.bar:
        _show(watch.bar, run, True)


def _show(bar: Any, run: Any, is_done: bool) -> None:
    at = run.iterate()
    bar.show(is_done, at.nit, at.f, at.g_norm, *at.in_use)
