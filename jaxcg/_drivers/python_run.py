"""One solve in Python, which asks the compiled solver and tells it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg._base import tree
from jaxcg._base.codes import code
from jaxcg._base.tree import PyTree, Vector
from jaxcg._drivers import programs
from jaxcg._drivers.compiled_solver import (
    BEGIN,
    FORGET,
    KEEP,
    RENEW,
    RESUME,
    CompiledSolver,
    Summary,
)
from jaxcg._drivers.evaluating import Compiled
from jaxcg._drivers.padding import Padding
from jaxcg._drivers.problem import TracedProblem
from jaxcg._drivers.programs import Place
from jaxcg._solver.causes import PER_STATUS, Cause
from jaxcg._solver.descent.state import State
from jaxcg._solver.descent.trial import Evaluation
from jaxcg._solver.ending import Stage
from jaxcg._solver.loop import Carry
from jaxcg._solver.result import Result
from jaxcg._solver.resuming import for_next_round
from jaxcg._solver.stopping.state import StoppingState
from jaxcg._stored import state as saved

# The number that stands for a call which an earlier run made.
_EARLIER = -1


class Shown(NamedTuple):
    """All of the descent's state that a callback or a bar needs."""

    x: Vector
    # The gradient, in units of `unit`.
    g: Vector
    unit: Any
    f: Any
    g_norm: Any
    nit: Any
    nfev: Any
    drift: Any
    # With `data`, the number of rows in use.
    in_use: tuple[Any, ...] = ()


class PythonRun:
    """One solve, which asks and is told. Its vectors have the solver's `padding`."""

    def __init__(self, problem: TracedProblem, place: Place, least: int) -> None:
        self.place, self._may_raise = place, False
        # If the objective may raise: its lowest evaluation, and the calls that were then made up.
        self._lowest: tuple[Vector, Evaluation] | None = None
        self._made_up: int | None = None
        unpadded = Padding(problem.objective.stacking)
        self.padding = Padding.of(problem, least) if place.is_local else unpadded
        self._problem = problem = self.padding.problem(problem.without_objective())
        self._solver = programs.kept_for(problem, lambda: CompiledSolver(problem, place), place)
        self._inputs = place.put(self._solver.inputs.packed(problem, np))
        self._auxes: dict[int, PyTree] = {}
        self.point = self._solver.point

    def begin(self) -> None:
        self._open(self._solver.blank(self._problem), BEGIN)

    def blank(self, aux: PyTree) -> saved.States:
        """States of the right shapes, with any values."""
        carry = self._solver.carry.unpacked(self._solver.blank(self._problem))
        return self._stored(carry, aux)

    def resume(self, state: State, stopping: StoppingState, has_changed: Any) -> None:
        packing, self._auxes = self._solver.carry, {_EARLIER: state.aux}
        states = self.place.read((state._replace(aux=[np.int32(_EARLIER)]), stopping))
        state, stopping = self.padding.states(*states, pads=True)
        carry = packing.unpacked(self._solver.blank(self._problem))
        packed = packing.packed(carry._replace(state=state, stopping=stopping), np)
        self._open(packed, RENEW if has_changed else RESUME)

    def pose(self, problem: TracedProblem) -> None:
        """Take the limits and the data of another problem of the same kind."""
        problem = self.padding.problem(problem.without_objective())
        self._inputs = self.place.put(self._solver.inputs.packed(problem, np))

    def renew(self, x: Vector, nfev: Any, forgets: Any, prepared: Callable[[State], State]) -> None:
        """Go on from `x`, which has no padding, with another function."""
        carry = self.carry()
        state = prepared(for_next_round(carry.state, self.padding.padded(x), nfev))
        packed = self._solver.carry.packed(carry._replace(state=state), np)
        self._open(packed, FORGET if forgets else RENEW)
        if self._lowest is not None:
            f, g, aux = self._lowest[1]
            self._lowest = self._copied_point(), (f * np.nan, [a * np.nan for a in g], aux)

    def ask(self) -> Vector | None:
        """The point to evaluate, unless the solve is over."""
        return None if self.summary.done else self.point

    def evaluated(self, evaluate: Callable[[Vector], Evaluation]) -> Evaluation:
        """What it is to be told next, if `evaluate` is the user's objective."""
        return evaluate(self.point)

    def aux(self, call: Any) -> PyTree:
        return self._auxes[int(call)]

    def iterate(self) -> Shown:
        """Where the descent stands, without padding."""
        state = self.carry().state
        vectors = (self.padding.trimmed(v) for v in (state.x, state.direction.g))
        scalars = {name: getattr(state, name) for name in Shown._fields[2:-1]}
        return jax.device_get(Shown(next(vectors), next(vectors), **scalars))

    def tell(self, f: Any, g: Vector, aux: PyTree) -> None:
        """Give the evaluation at `point`."""
        if self._may_raise and self._made_up is None:
            self._remember(f, g, aux)
        auxes = self._auxes | {self.summary.call: aux}
        self._note(*self._solver.step.run(self._inputs, self._continued(), self._request, f, g))
        self._auxes = {call: auxes[call] for call in self.summary[-2:] if call in auxes}

    def stretch(self, objective: Compiled) -> Callable[[], None]:
        """A function that makes many trips with `objective`. It is compiled by now."""
        summary = np.array(self.summary._replace(is_paused=0), np.int32)
        auxes = [self._auxes.get(call, self.aux(self.summary.iterate)) for call in summary[-2:]]
        given = self._inputs, (self._continued(), self._request, summary), auxes, objective.inputs
        known = objective.programs.stretches
        if self._solver not in known:
            known[self._solver] = self._solver.stretch(objective.programs.function, *given)
        program = known[self._solver].run

        def run() -> None:
            asked, auxes = program(*given)
            self._note(*asked)
            self._auxes = dict(zip(self.summary[-2:], auxes, strict=True))

        return run

    def halt(self, cause: Cause) -> None:
        """Stop for `cause`. It may still ask for a call or two, to report a true evaluation."""
        if self.summary.stage == Stage.ITERATING:
            self._open(self._carry, KEEP, cause)

    def expect_errors(self) -> None:
        """From now on, keep what `abandon` needs."""
        self._may_raise = True

    def abandon(self) -> bool:
        """End with no further call, at the lowest point evaluated. False if there is none."""
        if self._lowest is None:
            return False
        self._made_up = 0
        self.halt(Cause.STOPPED)
        while self.ask() is not None:
            self._made_up += 1
            self.tell(*self._lowest[1])
        return True

    def carry(self) -> Carry:
        return self._solver.carry.unpacked(self.place.read(self._carry))

    def finish(self) -> tuple[Result, saved.States]:
        result, carry = self._solver.finish.run(self._inputs, self._carry), self.carry()
        if self.padding.length:
            x, jac = (self.padding.leaves(self.place.read(v)) for v in (result.x, result.jac))
            details = result.details._replace(variable=self.padding.place(result.details.variable))
            result = replace(result, x=x, jac=jac, details=details)
        reported = self._auxes[int(result.aux[0])]
        result = replace(result, aux=reported)
        if self._made_up is not None:
            result = self._at_the_lowest(self.place.read(result))
        return result, self._stored(carry, self.aux(self.summary.iterate))

    def _copied_point(self) -> Vector:
        return [a.copy() for a in self.place.read(self.point)]

    def _remember(self, f: Any, g: Vector, aux: PyTree) -> None:
        is_first = self._lowest is None or np.isnan(self._lowest[1][0])
        if is_first or (self._lowest and f <= self._lowest[1][0]):
            self._lowest = self._copied_point(), (f, [a.copy() for a in g], aux)

    def _at_the_lowest(self, result: Result) -> Result:
        assert self._lowest is not None
        assert self._made_up is not None
        assert result.details is not None
        (x, (f, g, aux)), cause = self._lowest, code(Cause.STOPPED)
        return replace(
            result,
            x=self.padding.leaves(x),
            fun=f.astype(result.fun.dtype),
            jac=self.padding.leaves(tree.cast_like(tree.conj(g), x)),
            aux=aux,
            nfev=result.nfev - self._made_up,
            status=cause // PER_STATUS,
            success=np.False_,
            details=result.details._replace(cause=cause, g_norm=tree.max_norm(g)),
        )

    def _continued(self) -> list[Any]:
        is_paused = self.summary.is_paused
        return self._solver.continued(self._inputs, self._carry) if is_paused else self._carry

    def _stored(self, carry: Carry, aux: PyTree) -> saved.States:
        state, stopping = self.padding.states(*carry.states, pads=False)
        return state._replace(aux=aux), stopping

    def _open(self, carry: list[Any], mode: int, cause: Cause = Cause.NONE) -> None:
        control = np.array([mode, cause], np.int32)
        self._note(*self._solver.open.run(self._inputs, carry, control))

    def _note(self, carry: list[Any], request: Any, summary: Any) -> None:
        self._carry, self._request, self.point = carry, request, request.point
        self.summary = Summary(*np.asarray(summary).tolist())
