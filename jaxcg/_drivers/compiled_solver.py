"""The solver, compiled by itself. It holds no objective, so a new one compiles none of it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base.tree import PyTree, Scalar, Vector
from jaxcg._drivers.problem import TracedProblem
from jaxcg._drivers.programs import Place, Program
from jaxcg._solver.descent.trial import Evaluation, Request
from jaxcg._solver.ending import RUNNING
from jaxcg._solver.loop import Carry
from jaxcg._solver.result import Result
from jaxcg.precondition._choice import SMALL

# What `CompiledSolver.open` does with the carry that it is given.
BEGIN, FORGET, RENEW, RESUME, KEEP = range(5)
# A carry below this size is not worth dealing out to threads.
_SERIAL_BYTES = 2**21
# The most trips between two looks at Ctrl-C and the clock.
_STRETCH = 32

Packed = list[Any]
# The carry, its next request, and its `Summary` as one array.
Asked = tuple[Packed, Request, Scalar]


class Summary(NamedTuple):
    """What Python must know after a trip."""

    done: Any
    stage: Any
    is_paused: Any
    nit: Any
    nfev: Any
    exact: Any
    # The solver carries the number of a call in place of its `aux`. These are the number of the
    # next call, and of those that it still needs.
    call: Any
    iterate: Any
    last: Any


class CompiledSolver:
    """The programs for problems like one. Each takes the packed problem and the packed carry."""

    def __init__(self, problem: TracedProblem, place: Place) -> None:
        self._place, self._shapes = place, jax.eval_shape(lambda p: _begun(p), problem)
        state, most = self._shapes.state, SMALL if place.is_local else 0
        self.inputs, self.carry = xla.Packing(problem, most), xla.Packing(self._shapes, most)
        is_serial = tree.byte_size(self._shapes) < _SERIAL_BYTES
        self._options = xla.options(place.is_cpu, tree.size(state.x) <= SMALL, is_serial)

        self.point, like = state.x, (self.inputs.packed(problem, np), self.blank(problem))
        request = Request(state.x, problem.objective.box and state.x)
        # The longest to compile comes first. The others are traced meanwhile.
        self.step = self._program(
            self._step, *like, request, state.f, state.direction.g, donated=(1, 2)
        )
        self.open = self._program(self._open, *like, np.zeros(2, np.int32))
        self.finish = self._program(self._finish, *like)
        # Only a subspace that fills up needs this one.
        self._continue: Program | None = None

    def blank(self, problem: TracedProblem) -> Packed:
        """A carry with no counts, and any other values."""
        if not self._place.is_local:
            return self.carry.packed(jax.jit(_begun)(problem))
        return self.carry.zeros()

    def continued(self, inputs: Packed, carry: Packed) -> Packed:
        self._continue = self._continue or self._program(self._continued, inputs, carry, donated=1)
        return self._continue.run(inputs, carry)

    def stretch(self, evaluate: Callable[..., Evaluation], *like: Any) -> Program:
        """Many trips in one loop, which keeps the `aux` of the two calls that the summary names."""

        def trips(problem: TracedProblem, asked: Asked, auxes: Any, data: Any) -> tuple[Asked, Any]:
            first = Summary(*asked[2]).call

            def goes_on(both: tuple[Asked, Any]) -> Scalar:
                now = Summary(*both[0][2])
                return (now.done + now.is_paused == 0) & (now.call < first + _STRETCH)

            def trip(both: tuple[Asked, Any]) -> tuple[Asked, Any]:
                (asked, auxes), old = both, Summary(*both[0][2])
                f, g, aux = xla.apart(evaluate, data, asked[1].point)
                asked = self._told(problem, asked, f, g)
                older = lambda call: xla.select(call == old.iterate, *auxes)
                kept = Summary(*asked[2])[-2:]
                return asked, [xla.select(call == old.call, aux, older(call)) for call in kept]

            return lax.while_loop(goes_on, trip, (asked, auxes))

        return self._program(trips, *like, donated=1, options=xla.options(self._place.is_cpu))

    def _open(self, problem: TracedProblem, packed: Packed, control: Scalar) -> Asked:
        loop, old, (mode, halt) = problem.loop(), self.carry.unpacked(packed), control
        # A new start is a renewed one, from a blank carry that has nothing to keep.
        state = old.state._replace(x=xla.select(mode == BEGIN, problem.start, old.state.x))
        record = xla.select(old.calls > 0, old.record, loop.monitor.start(state))
        renewed = loop.renew(state, mode == RENEW, record)
        packed = xla.select(mode == RESUME, self.carry.packed(loop.reopen(*old[:2])), packed)
        packed = xla.select(mode < RESUME, self.carry.packed(renewed), packed)
        carry = self.carry.unpacked(xla.opaque(packed))
        return self._asked(problem, xla.select(mode < RESUME, carry, loop.decided(carry, halt)))

    def _step(
        self, problem: TracedProblem, packed: Packed, request: Request, f: Scalar, g: Vector
    ) -> Asked:
        asked = packed, request, jnp.zeros(len(Summary._fields), jnp.int32)
        return xla.in_order(lambda asked: self._told(problem, asked, f, g), asked)

    def _told(self, problem: TracedProblem, asked: Asked, f: Scalar, g: Vector) -> Asked:
        carry = self.carry.unpacked(asked[0])
        told = problem.loop().tell(carry, asked[1], (f, g, [carry.calls]), RUNNING)
        return self._asked(problem, told)

    def _finish(self, problem: TracedProblem, packed: Packed) -> Result:
        return problem.loop().finish(self.carry.unpacked(packed))

    def _continued(self, problem: TracedProblem, packed: Packed) -> Packed:
        return self.carry.packed(problem.loop().continued(self.carry.unpacked(packed)))

    def _asked(self, problem: TracedProblem, carry: Carry) -> Asked:
        loop, calls = problem.loop(), (carry.calls, *carry.state.aux, *carry.last.aux)
        state, is_paused = carry.state, loop.is_paused(carry)
        summary = Summary(
            carry.done, carry.stage, is_paused, state.nit, state.nfev, state.exact, *calls
        )
        return self.carry.packed(carry), loop.ask(carry), jnp.stack(list(map(jnp.int32, summary)))

    def _program(
        self, function: Callable[..., Any], *like: Any, donated: Any = (), options: Any = None
    ) -> Program:
        @functools.wraps(function)
        def program(*arguments: Any) -> PyTree:
            with xla.one_form(self._place.is_cpu):
                return xla.whole(lambda a: function(self.inputs.unpacked(a[0]), *a[1:]), arguments)

        return Program(
            program,
            self._place.shapes(like),
            self._options if options is None else options,
            donated,
        )


def _begun(problem: TracedProblem) -> Carry:
    loop = problem.loop()
    return loop.begin(*loop.start(problem.start))
