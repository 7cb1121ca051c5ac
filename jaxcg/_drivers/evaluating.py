"""The objective as the loop in Python calls it, on the solver's vectors."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax

from jaxcg._base import _xla as xla
from jaxcg._base.tree import Vector
from jaxcg._drivers import programs
from jaxcg._drivers.padding import Padding
from jaxcg._drivers.problem import TracedProblem
from jaxcg._drivers.programs import Place, Program
from jaxcg._solver.descent.trial import Evaluation
from jaxcg._tracing import hoisting
from jaxcg._tracing.objective import Objective
from jaxcg._tracing.traced import trace


def evaluator(problem: TracedProblem, run: Any) -> Callable[[Vector], Evaluation]:
    """It is compiled, unless it is to run as Python."""
    objective, place = problem.objective, run.place
    if not objective.is_python:
        return Compiled(problem, run.padding, place, run.point)

    def on_host(x: Vector, data: Any) -> Evaluation:
        f, g, aux = objective.function(x, data)
        return *place.read((f, g)), aux

    # The solver will write over its own array.
    copied = lambda point: [a.copy() for a in place.read(point)]
    return lambda point: _evaluated(
        replace(objective, function=on_host), run.padding, copied(point)
    )


class Compiled:
    """A compiled objective with its data, and with what it has worked out from the data alone."""

    def __init__(
        self, problem: TracedProblem, padding: Padding, place: Place, like: Vector
    ) -> None:
        objective = replace(problem.objective, box=None, curvature=None, domain=None)
        self.inputs, structure = jax.tree.flatten(place.put(objective))
        options = xla.options(place.is_cpu, problem.is_tiny, problem.is_tiny)
        call = lambda inputs, point: _evaluated(structure.unflatten(inputs), padding, point)
        self.is_pure = programs.are_pure(objective)
        make = lambda: Programs(call, place, options, self.is_pure, self.inputs, like)
        shapes = tuple((a.shape, a.dtype) for a in problem.x)
        self.programs = programs.kept_for(objective, make, shapes, padding, place)
        if self.programs.once is not None:
            self.inputs = self.programs.once(self.inputs)

    def wait(self) -> None:
        """Until it is compiled."""
        assert self.programs.each.run

    def __call__(self, point: Vector) -> Evaluation:
        return self.programs.each.run(self.inputs, point)


class Programs:
    """`each` evaluates `function`. If there is a `once`, that makes its inputs from the data."""

    def __init__(
        self, function: Any, place: Place, options: Any, is_pure: bool, inputs: Any, point: Vector
    ) -> None:
        self.once, self.function = None, function
        # For each solver, the program that makes many trips of it with this objective.
        self.stretches: dict[Any, Program] = {}
        if is_pure and place.is_local:
            inputs = self._hoist(place, options, inputs, point)
        self.each = _program(self.function, place, options, inputs, point)

    def _hoist(self, place: Place, options: Any, inputs: Any, point: Vector) -> Any:
        traced = self.function = trace(self.function, *place.shapes((inputs, point)), final=True)[0]
        if (parts := hoisting.parted(traced.code.jaxpr, len(traced.places) + len(inputs))) is None:
            return inputs
        once = lambda inputs: parts[0](*traced.constants, *inputs)
        program = _program(once, place, options, inputs)
        self.once = lambda inputs: (program.run(inputs), inputs)
        self.function = lambda both, point: traced.returns.unflatten(
            parts[1](*both[0], *traced.constants, *both[1], *point)
        )
        return jax.eval_shape(once, inputs), inputs


def _program(function: Any, place: Place, options: Any, *like: Any) -> Program:
    quick = xla.one_form(place.is_cpu)(xla.quick_on_a_cpu(function))
    return Program(quick, place.shapes(like), options)


def _evaluated(objective: Objective, padding: Padding, point: Vector) -> Evaluation:
    f, g, aux = objective.evaluate(padding.trimmed(point))
    return f, padding.padded(g), aux
