"""`minimize_many`: a pool of solves in which a finished problem gives up its place."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike

from jaxcg import _checks as checks
from jaxcg import _tree as tree
from jaxcg._tree import PyTree, Scalar
from jaxcg.methods import Choice, Method, PreconditionerLike
from jaxcg.restart import Restart
from jaxcg.search._machine import LineSearch
from jaxcg.solve import axes, derivatives, objective, program, variables
from jaxcg.solve.loop import Carry, Loop
from jaxcg.solve.monitor import Iterate
from jaxcg.solve.objective import Parameters
from jaxcg.solve.program import Inputs, Options, Spec
from jaxcg.solve.progress import BatchBar
from jaxcg.solve.result import Result
from jaxcg.step import Rule

# A CPU is fastest while the pool fits its cache. An accelerator needs many more lanes.
_IN_FLIGHT_ON_CPU, _IN_FLIGHT_ELSEWHERE = 256, 16_384
_MOST_POOL_BYTES = 2**30
# Refilling costs about a trip, so it waits until this part of the pool has finished.
_REFILL_AT = 1 / 8


def minimize_many(
    fun: Callable[..., Any],
    x0s: PyTree,
    args: Any = (),
    *,
    in_axes: Any = 0,
    in_flight: int | None = None,
    method: str | Rule | Method = "auto",
    line_search: LineSearch | None = None,
    restart: Restart | None = None,
    preconditioner: PreconditionerLike | None = None,
    gtol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    maxfev: ArrayLike | None = None,
    has_aux: bool = False,
    jac: Callable[..., PyTree] | bool | None = None,
    callback: Callable[[Iterate], Any] | None = None,
    history: bool | int = False,
    progress: bool = False,
) -> Result:
    """Solve many problems as `vmap` of `minimize` would, without waiting for the slowest.

    Args:
        fun: the objective of one problem, `fun(x, *args)`.
        x0s: the starts.
        args: further arguments of `fun`.
        in_axes: the axis along which the problems lie, or a tuple with an entry for
            `x0s` and for each argument, as for `jax.vmap`. `None` marks what all
            problems share. Numbers and non-arrays are always shared.
        in_flight: how many problems are solved at once on each device. By default 256
            on a CPU and 16,384 elsewhere, or fewer if their state would exceed 1 GiB.

    The other options are those of `minimize`. `gtol`, `maxiter` and `maxfev` may have an
    entry per problem. There is no `resume`, since finished problems' states are dropped.

    Returns:
        A `Result` whose fields have a leading axis of problems.

    >>> import jax.numpy as jnp
    >>> results = minimize_many(lambda x, c: (x - c) ** 2, jnp.zeros(3), jnp.arange(3.0))
    >>> results.x.round(3).tolist()
    [0.0, 1.0, 2.0]
    """
    checks.optional(checks.count(1))("in_flight", in_flight)
    choice = Choice(method, line_search, restart, preconditioner)
    args = args if isinstance(args, tuple) else (args,)
    (x0s, args), batched, count = axes.to_front(variables.as_tree(x0s), args, in_axes)
    options = Options(
        fun,
        args,
        choice,
        gtol,
        maxiter,
        maxfev,
        has_aux,
        jac,
        callback,
        history,
        progress,
        count,
    )
    layout, _, _ = x0 = variables.split(x0s, "x0s")
    result = program.run(_solve_many, x0, options, extra=(batched, count, in_flight))
    shared = [not b for b in layout.fixed_only(batched[0])]
    fixed = [
        jnp.broadcast_to(a, (count, *a.shape)) if s else a
        for a, s in zip(x0[2], shared, strict=True)
    ]
    return program.rebuilt(result, layout, fixed)


def _solve_many(spec: Spec, inputs: Inputs) -> Result:
    (x_batched, args_batched), count, in_flight = spec.extra
    # `fun` and `jac` come first in the call, and their own arrays are shared.
    is_batched = [False] * (len(spec.call.slots) - len(args_batched)) + list(
        args_batched
    )
    batched = Inputs(
        spec.layout.variables_only(x_batched),
        spec.layout.fixed_only(x_batched),
        [
            b
            for b, slot in zip(is_batched, spec.call.slots, strict=True)
            if slot is None
        ],
        jax.tree.map(lambda limit: jnp.ndim(limit) > 0, inputs.limits),
    )
    inputs = inputs._replace(x=derivatives.constant(variables.as_floats(inputs.x)))
    mesh, names = axes.batch_mesh(inputs, batched, count)
    if not names:
        return _solve_locally(spec, inputs, batched, count, in_flight, 1)
    shards = math.prod(mesh.shape[name] for name in names)
    along = PartitionSpec(names)
    specs = jax.tree.map(lambda b: along if b else PartitionSpec(), batched)

    def on_each_device(inputs: Inputs) -> Result:
        return _solve_locally(
            spec, inputs, batched, count // shards, in_flight, shards, names
        )

    sharded = jax.shard_map(
        on_each_device, mesh=mesh, in_specs=(specs,), out_specs=along, check_vma=False
    )
    return sharded(axes.resharded(inputs, mesh, specs))


def _solve_locally(
    spec: Spec,
    inputs: Inputs,
    batched: Inputs,
    count: int,
    in_flight: int | None,
    shards: int,
    names: tuple[str, ...] = (),
) -> Result:
    def take(index: Any, inputs: Inputs = derivatives.constant(inputs)) -> Inputs:
        return jax.tree.map(lambda a, b: a[index] if b else a, inputs, batched)

    first = take(0)
    function, closed_over = objective.trace(
        spec.call,
        spec.layout,
        spec.has_aux,
        first.x,
        Parameters(first.fixed, first.args, []),
        eager=False,
    )
    in_axes = jax.tree.map(lambda b: 0 if b else None, batched)

    def loop(one: Inputs) -> Loop:
        parameters = Parameters(one.fixed, one.args, derivatives.constant(closed_over))
        return spec.loop(function, one.x, parameters, one.limits, bar=False)

    def begin(one: Inputs) -> Carry:
        run = loop(one)
        return run.begin(run.start(one.x))

    def trip(one: Inputs, carry: Carry) -> Carry:
        return tree.select(carry.done, carry, loop(one).trip(carry))

    def finish(one: Inputs, carry: Carry) -> Result:
        return replace(loop(one).finish(carry), state=None)

    loop(first).monitor.check_history(first.x, count * shards)
    if in_flight is None:
        usual = (
            _IN_FLIGHT_ON_CPU
            if jax.default_backend() == "cpu"
            else _IN_FLIGHT_ELSEWHERE
        )
        in_flight = min(
            usual,
            max(1, _MOST_POOL_BYTES // tree.byte_size(jax.eval_shape(begin, first))),
        )
    lanes = min(in_flight, count)
    steps = _Steps(
        take,
        jax.vmap(begin, (in_axes,), axis_size=lanes),
        jax.vmap(trip, (in_axes, 0)),
        jax.vmap(finish, (in_axes, 0)),
    )
    bar = BatchBar(count * shards) if spec.progress else None
    with jax.debug_nans(False):
        results = _run_pool(steps, count, lanes, bar, shards, names)

    def attach(one: Inputs, result: Result) -> Result:
        return derivatives.attach(
            function, Parameters(one.fixed, one.args, closed_over), result
        )

    return jax.vmap(attach, (in_axes, 0))(inputs, results)


class _Steps(NamedTuple):
    """The inputs of the problems at some indices, and the loop's steps over all lanes."""

    take: Callable[[Array], Inputs]
    begin: Callable[[Inputs], Carry]
    trip: Callable[[Inputs, Carry], Carry]
    finish: Callable[[Inputs, Carry], Result]


class _Pool(NamedTuple):
    # The problem in each lane. An index past the last problem marks an idle lane.
    index: Array
    carry: Carry
    started: Scalar
    results: Result
    countdown: Scalar


def _run_pool(
    steps: _Steps,
    count: int,
    lanes: int,
    bar: BatchBar | None,
    shards: int,
    names: tuple[str, ...],
) -> Result:
    def blank(shape: Any, rows: int) -> PyTree:
        return jax.tree.map(lambda a: jnp.zeros((rows, *a.shape[1:]), a.dtype), shape)

    def one_round(pool: _Pool) -> _Pool:
        free = pool.carry.done
        index = jnp.where(
            free, pool.started + jnp.cumsum(free, dtype=jnp.int32) - 1, pool.index
        )
        started = jnp.minimum(pool.started + jnp.sum(free, dtype=jnp.int32), count)
        inputs = steps.take(jnp.minimum(index, count - 1))
        carry = jax.vmap(tree.select)(
            free, steps.begin(inputs)._replace(done=index >= count), pool.carry
        )
        enough = jnp.where(started < count, math.ceil(_REFILL_AT * lanes), lanes)

        def trip(state: tuple[Carry, Scalar]) -> tuple[Carry, Scalar]:
            carry, countdown = steps.trip(inputs, state[0]), state[1]
            if bar is not None:
                finished = started - jnp.sum(~carry.done, dtype=jnp.int32)
                # One device speaks for all.
                speaks = lax.axis_index(names) == 0 if names else True
                countdown = lax.cond(
                    speaks,
                    lambda: bar.tick(countdown, finished == count, finished * shards),
                    lambda: countdown,
                )
            return carry, countdown

        carry, countdown = lax.while_loop(
            lambda s: jnp.sum(s[0].done) < enough, trip, (carry, pool.countdown)
        )
        rows = jnp.where(carry.done, index, count)
        results = jax.tree.map(
            lambda a, b: a.at[rows].set(b, mode="drop"),
            pool.results,
            steps.finish(inputs, carry),
        )
        return _Pool(index, carry, started, results, countdown)

    index, zero = jnp.zeros(lanes, jnp.int32), jnp.zeros((), jnp.int32)
    carry = jax.eval_shape(steps.begin, steps.take(index))
    results = jax.eval_shape(steps.finish, steps.take(index), carry)
    idle = blank(carry, lanes)._replace(done=jnp.ones(lanes, bool))
    pool = _Pool(index, idle, zero, blank(results, count), zero - 1)
    return lax.while_loop(
        lambda p: (p.started < count) | ~jnp.all(p.carry.done), one_round, pool
    ).results
