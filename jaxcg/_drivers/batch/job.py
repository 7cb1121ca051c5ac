"""The job of solving a batch: a pool of lanes on each device."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxcg._base import _xla as xla
from jaxcg._base.box import Box
from jaxcg._base.tree import PyTree, Scalar, Vector
from jaxcg._drivers import transformed, while_loop
from jaxcg._drivers.batch import axes, pool
from jaxcg._drivers.batch.axes import Flags
from jaxcg._drivers.batch.pool import Pool
from jaxcg._drivers.problem import TracedProblem
from jaxcg._sampling import derivatives
from jaxcg._solver import monitor
from jaxcg._solver.loop import Carry
from jaxcg._solver.result import Result
from jaxcg._tracing.objective import Objective
from jaxcg._tracing.traced import static

# Tiny problems on a CPU take turns, since that is quicker than vectorizing them.
_TRIPS_IN_A_TURN = 32


class Batched(NamedTuple):
    """Which arrays have an axis of problems."""

    x: Flags
    fixed: Flags
    args: Flags
    bounds: Flags = ()

    def with_bounds(self, box: Box | None, one: Vector) -> "Batched":
        pairs = [pair for side in box or () for pair in zip(side, one, strict=True)]
        return self._replace(bounds=tuple(a.ndim > x.ndim for a, x in pairs if a is not None))

    def of_arrays(self) -> PyTree:
        return list(self.x), (list(self.fixed), list(self.args))

    def of_objective(self, objective: Objective) -> Objective:
        box = jax.tree.structure(objective.box).unflatten(self.bounds)
        return replace(jax.tree.map(lambda _: False, objective), data=self.of_arrays()[1], box=box)

    def of_problem(self, problem: TracedProblem) -> TracedProblem:
        return replace(
            jax.tree.map(lambda _: False, problem),
            x=list(self.x),
            objective=self.of_objective(problem.objective),
            limits=jax.tree.map(lambda limit: jnp.ndim(limit) > 0, problem.limits),
        )


@jax.tree_util.register_static
@dataclass(frozen=True)
class Attach:
    """Gives each result of a batch its derivatives."""

    batched: Batched

    def __call__(self, objective: Objective, results: Result) -> Result:
        in_axes = _in_axes(self.batched.of_objective(objective))
        return jax.vmap(derivatives.attach, (in_axes, 0))(objective, results)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Solves:
    problem: TracedProblem
    batched: Batched = static()
    count: int = static()
    in_flight: int | None = static()
    # The mesh, and the axes of it that the problems are spread over.
    mesh: Any = static()
    names: tuple[str, ...] = static()
    # The size of the whole batch, if this is one core's share of it.
    all: int | None = static(default=None)

    @property
    def has_steady_pace(self) -> bool:
        return not self.problem.objective.has_loops

    @property
    def is_tiny(self) -> bool:
        return False

    @property
    def goes_alone(self) -> bool:
        return False

    @property
    def matrix_bytes(self) -> int:
        return 0

    def begin(self) -> Pool:
        return self._on_each_device(lambda lanes: lanes.empty())

    def advance(self, carry: Pool, trips: Scalar | None, halt: Any) -> Pool:
        def run(lanes: pool.Lanes, carry: Pool, trips: Scalar | None, halt: Scalar) -> Pool:
            return lanes.run(carry, trips, halt)

        return self._on_each_device(run, carry, trips, jnp.asarray(halt))

    def is_done(self, carry: Pool) -> Scalar:
        return jnp.all(carry.finished)

    def finish(self, carry: Pool) -> Result:
        return carry.results

    def with_state(self, result: Result, carry: Pool) -> Result:
        return result

    def shown(self, carry: Pool) -> tuple[Any, ...]:
        return carry.started, carry.carry.stage

    def call_at(self, result: Result) -> None:
        if not self.names:
            in_axes = _in_axes(self.batched.of_objective(self.problem.objective))
            jax.vmap(Objective.call_at, (in_axes, 0))(self.problem.objective, result.x)

    def _on_each_device(self, function: Callable[..., Pool], *arguments: PyTree) -> Pool:
        """`function` of each device's lanes, of its pool if one is given, and of the rest."""
        flags = self.batched.of_problem(self.problem)

        def locally(problem: TracedProblem, *arguments: PyTree) -> Pool:
            return function(self._lanes(problem, flags), *arguments)

        if not self.names:
            return locally(self.problem, *arguments)
        along, whole = PartitionSpec(self.names), PartitionSpec()
        specs = jax.tree.map(lambda b: along if b else whole, flags)
        in_specs = (specs, *(along, whole, whole)[: len(arguments)])
        sharded = jax.shard_map(
            locally, mesh=self.mesh, in_specs=in_specs, out_specs=along, check_vma=False
        )
        return sharded(axes.resharded(self.problem, self.mesh, specs), *arguments)

    def _lanes(self, problems: TracedProblem, flags: TracedProblem) -> pool.Lanes:
        devices = math.prod(self.mesh.shape[name] for name in self.names)
        count, in_axes = self.count // devices, _in_axes(flags)
        all_names = tuple(self.mesh.axis_names) if self.names else ()

        def take(index: Any) -> TracedProblem:
            return jax.tree.map(lambda a, b: jnp.asarray(a)[index] if b else a, problems, flags)

        first = take(0)
        is_tiny = first.goes_alone and transformed.can_be_one_kernel(replace(first, bar=None))

        def loop(one: TracedProblem) -> Any:
            copies = tuple(name for name in all_names if name not in self.names)
            return replace(one, bar=None).machine(copies)

        def begin(one: TracedProblem) -> Carry:
            return loop(one).begin(*loop(one).start(one.start))

        def waits(one: TracedProblem, carry: Carry) -> Scalar:
            return carry.done | loop(one).is_paused(carry)

        def trip(one: TracedProblem, carry: Carry, halt: Scalar) -> Carry:
            return xla.turn(several_trips, one_trip, (one, carry, halt), is_tiny)

        def one_trip(inputs: tuple[TracedProblem, Carry, Scalar]) -> Carry:
            one, carry, halt = inputs
            return xla.select(waits(one, carry), carry, loop(one).trip(carry, halt))

        def several_trips(inputs: tuple[TracedProblem, Carry, Scalar]) -> Carry:
            one, carry, halt = inputs
            return while_loop.run(loop(one), carry, jnp.int32(_TRIPS_IN_A_TURN), halt)

        def tick(countdown: Scalar, finished: Scalar) -> Scalar:
            def tell() -> Array:
                return monitor.tick(problems.bar, countdown, finished == count, finished * devices)

            if problems.bar is None:
                return countdown
            if not all_names:
                return tell()
            # Only the first device reports to the host.
            return lax.cond(lax.axis_index(all_names) == 0, tell, lambda: countdown)

        monitor.check_history(first.rows, first.x, self.count)
        width = self.in_flight or pool.usual_width(jax.eval_shape(begin, first), self.all or count)
        return pool.Lanes(
            count,
            min(width, count),
            take,
            jax.vmap(begin, (in_axes,)),
            jax.vmap(trip, (in_axes, 0, None)),
            jax.vmap(lambda one, carry: loop(one).finish(carry), (in_axes, 0)),
            jax.vmap(waits, (in_axes, 0)),
            jax.vmap(lambda one, carry: loop(one).continued(carry), (in_axes, 0)),
            tick,
        )


def _in_axes(flags: PyTree) -> PyTree:
    return jax.tree.map(lambda b: 0 if b else None, flags)
