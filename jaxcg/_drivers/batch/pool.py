"""A fixed number of lanes, in which a finished problem gives its place to a waiting one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base.codes import code
from jaxcg._base.tree import PyTree, Scalar
from jaxcg._drivers.problem import TracedProblem
from jaxcg._solver.ending import Stage
from jaxcg._solver.loop import Carry
from jaxcg._solver.result import Result

# A lane holds one problem. With more lanes, more problems share the fixed cost of a trip, but more
# lanes are idle while the slowest problems finish. So each core of a CPU has a lane for about
# every two dozen problems, within these bounds.
_FEWEST_ON_CPU, _MOST_ON_CPU, _PROBLEMS_PER_LANE = 64, 512, 24
_LANES_ELSEWHERE = 16_384
_MOST_BYTES = 2**30
# Refilling costs about a trip, so it waits until this part of the pool has finished.
_REFILL_AT = 1 / 8
_IDLE = code(Stage.REPORT_LAST)


class Pool(NamedTuple):
    """Every array has a leading axis, so that the pools of several devices can be joined."""

    # The problem in each lane. One past the last marks an idle lane.
    problem: Array
    carry: Carry
    results: Result
    started: Array
    finished: Array
    countdown: Array


def width_on_a_cpu(count: int) -> int:
    """It does not depend on the number of cores, and so neither does any rounding."""
    lanes = _FEWEST_ON_CPU * math.ceil(count / _PROBLEMS_PER_LANE / _FEWEST_ON_CPU)
    return min(lanes, _MOST_ON_CPU, math.ceil(count / 2))


def usual_width(carry: Carry, count: int) -> int:
    usual = width_on_a_cpu(count) if xla.is_for_a_cpu() else _LANES_ELSEWHERE
    return min(usual, max(1, _MOST_BYTES // tree.byte_size(carry)))


@dataclass(frozen=True)
class Lanes:
    """`count` problems, and the loop's steps over `width` of them at once."""

    count: int
    width: int
    take: Callable[[Array], TracedProblem]
    begin: Callable[[TracedProblem], Carry]
    trip: Callable[[TracedProblem, Carry, Scalar], Carry]
    finish: Callable[[TracedProblem, Carry], Result]
    # A lane that has paused waits, so that many are continued at once.
    waits: Callable[[TracedProblem, Carry], Array]
    continued: Callable[[TracedProblem, Carry], Carry]
    # From the bar's countdown and the number of finished problems to the next countdown.
    tick: Callable[[Scalar, Scalar], Scalar]

    def empty(self) -> Pool:
        problem, zero = jnp.full(self.width, self.count, jnp.int32), jnp.zeros(1, jnp.int32)
        inputs = self.take(0 * problem)
        carry = jax.eval_shape(self.begin, inputs)
        results = _blank(jax.eval_shape(self.finish, inputs, carry), self.count)
        idle = _blank(carry, self.width)._replace(stage=jnp.full(self.width, _IDLE))
        return Pool(problem, idle, results, zero, zero > 0, zero - 1)

    def run(self, pool: Pool, trips: Scalar | None, halt: Scalar) -> Pool:
        """The pool when all are finished, or after so many `trips`."""
        left = jnp.int32(2**31 - 1) if trips is None else trips
        return lax.while_loop(
            lambda c: ~c[0].finished[0] & (c[1] > 0),
            lambda c: self._round(*c, halt),
            (pool, left),
        )[0]

    def _round(self, pool: Pool, left: Scalar, halt: Scalar) -> tuple[Pool, Scalar]:
        """Fill the free lanes, and run until enough of them are free again."""
        count, free = self.count, pool.carry.done
        waiting = pool.started[0] + jnp.cumsum(free, dtype=jnp.int32) - 1
        problem = jnp.where(free, waiting, pool.problem)
        started = jnp.minimum(pool.started[0] + jnp.sum(free, dtype=jnp.int32), count)
        inputs = self.take(jnp.minimum(problem, count - 1))
        stage = jnp.where(problem < count, code(Stage.ITERATING), _IDLE)
        carry = jax.vmap(xla.select)(free, self.begin(inputs)._replace(stage=stage), pool.carry)
        carry = self.continued(inputs, carry)
        enough = jnp.where(started < count, math.ceil(_REFILL_AT * self.width), self.width)

        def trip(state: tuple[Carry, Scalar, Scalar]) -> tuple[Carry, Scalar, Scalar]:
            carry = xla.apart(self.trip, inputs, state[0], halt)
            finished = started - jnp.sum(~carry.done, dtype=jnp.int32)
            return carry, self.tick(state[1], finished), state[2] - 1

        def goes_on(state: tuple[Carry, Scalar, Scalar]) -> Scalar:
            return (jnp.sum(self.waits(inputs, state[0])) < enough) & (state[2] > 0)

        carry, countdown, left = lax.while_loop(goes_on, trip, (carry, pool.countdown[0], left))
        rows, ends = jnp.where(carry.done, problem, count), self.finish(inputs, carry)
        results = jax.tree.map(lambda a, b: a.at[rows].set(b, mode="drop"), pool.results, ends)
        finished = xla.needing(countdown, (started == count) & jnp.all(carry.done))
        return Pool(problem, carry, results, started[None], finished[None], countdown[None]), left


def _blank(shapes: Any, rows: int) -> PyTree:
    return jax.tree.map(lambda a: jnp.zeros((rows, *a.shape[1:]), a.dtype), shapes)
