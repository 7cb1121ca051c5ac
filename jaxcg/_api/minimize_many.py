"""`minimize_many`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxcg._api import call as calls
from jaxcg._api import options as parsing
from jaxcg._base import _xla as xla
from jaxcg._base import checks
from jaxcg._base._xla import internals
from jaxcg._base.bounds import Bounds
from jaxcg._base.constraints import Constraint
from jaxcg._base.step import Rule
from jaxcg._base.tree import PyTree, Vector
from jaxcg._drivers import programs, transformed, watch
from jaxcg._drivers.bars import BatchBar
from jaxcg._drivers.batch import axes, plain
from jaxcg._drivers.batch.job import Attach, Batched, Solves
from jaxcg._drivers.callback import Callback
from jaxcg._solver.result import Iterate, Result
from jaxcg._tracing import variables
from jaxcg._tracing.arguments import Arguments, as_tuple
from jaxcg._tracing.objective import Data, Python
from jaxcg.methods import Method, PreconditionerLike
from jaxcg.restart import Restart
from jaxcg.search._machine import LineSearch


@parsing.pointing_to_scipy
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
    bounds: Bounds | Any = None,
    constraints: Constraint | Sequence[Constraint] | Any = None,
    manifold: PyTree = None,
    gtol: ArrayLike | None = None,
    ftol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    maxfev: ArrayLike | None = None,
    maxtime: float | None = None,
    has_aux: bool = False,
    jac: Callable[..., PyTree] | bool | None = None,
    jit: bool = True,
    data: PyTree = None,
    chunk_size: int | None = None,
    validation: Callable[..., ArrayLike] | None = None,
    callback: Callable[[Iterate], Any] | None = None,
    history: bool | int = False,
    progress: bool = False,
    resume: None = None,
    tol: ArrayLike | None = None,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Solve many problems as `vmap` of `minimize` would, without waiting for the slowest.

    Args:
        fun: the objective of one problem, `fun(x, *args)`.
        x0s: the starts.
        args: further arguments of `fun`.
        in_axes: the axis along which the problems lie, or a tuple with an entry for
            `x0s` and for each argument, as for `jax.vmap`. `None` marks what all
            problems share. Numbers and non-arrays are always shared.
        in_flight: how many problems are solved at once on each device, or on each core of a
            CPU. By default at most 512 on a CPU and 16,384 elsewhere, or fewer if their state
            would exceed 1 GiB.

    The other options are those of `minimize`. `gtol`, `ftol`, `maxiter` and `maxfev` may have
    an entry per problem. So may a bound, along a first axis that its variable lacks. All
    problems share `data`. There is no `resume`, since finished problems' states are dropped.

    Returns:
        A `Result` whose fields have a leading axis of problems.

    >>> import jax.numpy as jnp
    >>> results = minimize_many(lambda x, c: (x - c) ** 2, jnp.zeros(3), jnp.arange(3.0))
    >>> results.x.round(3).tolist()
    [0.0, 1.0, 2.0]
    """
    programs.refuse_after_a_fork()
    checks.optional(checks.count(1))("in_flight", in_flight)
    if resume is not None:
        raise ValueError(
            "minimize_many cannot resume, since it drops the states of finished problems. "
            "Start anew from results.x, or use jax.vmap of minimize, which can."
        )
    (x0s, args), (in_x, in_args), count = axes.to_front(
        variables.as_tree(x0s), as_tuple(args), in_axes
    )
    checked = parsing.checked(
        fun,
        count,
        args=args,
        method=method,
        line_search=line_search,
        restart=restart,
        preconditioner=preconditioner,
        bounds=bounds,
        constraints=constraints,
        manifold=manifold,
        gtol=gtol,
        ftol=ftol,
        maxiter=maxiter,
        maxfev=maxfev,
        maxtime=maxtime,
        has_aux=has_aux,
        jac=jac,
        jit=jit,
        data=data,
        chunk_size=chunk_size,
        validation=validation,
        callback=callback,
        history=history,
        progress=progress,
        tol=tol,
        options=options,
    )
    layout, x, fixed = variables.split(x0s, "x0s")
    arguments = Arguments((checked.fun, checked.jac, checked.args), checked.data)
    # `fun` and `jac` come first, and `data` last. Their arrays are shared.
    in_args += (False,) * arguments.row_arrays
    in_args = (False,) * (len(arguments.traced) - len(in_args)) + in_args
    batched = Batched(
        tuple(layout.variables_only(in_x)),
        tuple(layout.fixed_only(in_x)),
        tuple(b for b, traced in zip(in_args, arguments.traced, strict=True) if traced),
    )
    arrays = (x, (fixed, arguments.arrays))
    is_whole, python = parsing.is_transformed(checked), None
    bar = BatchBar(count) if checked.progress else None
    shown = None if callback is None else Callback(callback, layout)
    if not is_whole and (internals.is_eager() or not checked.jit):
        python = Python(checked.has_aux, layout, arguments, checked.jit, watch.as_called)
    with calls.mesh_of(arrays):
        mesh, names = axes.batch_mesh(arrays, batched.of_arrays(), count)
        with axes.on_one_device(names):
            shapes = axes.of_one_problem(arrays, batched.of_arrays(), names)
            call = calls.read(checked, layout, arguments, arrays, shapes, not is_whole, python)
        batched = batched.with_bounds(call.problem.objective.box, shapes[0])
        if call.problem.has_samples and xla.is_for_a_cpu():
            # Beside a problem that has all the rows, one on a sample would cost as much.
            in_flight = in_flight or 1
        job = Solves(call.problem, batched, count, in_flight, mesh, names)
        rebuilt = lambda result: call.rebuilt(result, _fixed(call, job, result.x, arrays[1]))
        if is_whole:
            job = replace(job, problem=call.problem.reporting(shown, bar))
            return rebuilt(transformed.run(job, call.differentiable, Attach(batched)))
        watching = watch.Watch(checked.maxtime, shown, None, checked.data is not None)
        return call.check(watching.over(lambda: rebuilt(plain.solve(job, watching, bar))))


def _fixed(call: calls.Call, job: Solves, x: Vector, data: Data) -> list[Any]:
    """For each problem, the arrays of `x0s` that are not variables."""
    leaves, structure = jax.tree.flatten(data)
    flags = job.batched.fixed + job.batched.args
    if not call.changes_state:
        pairs = zip(data[0], job.batched.fixed, strict=True)
        return [a if b else jnp.broadcast_to(a, (job.count, *a.shape)) for a, b in pairs]

    def of_one(rows: tuple[Vector, list[Any]]) -> list[Any]:
        own = [row if b else a for a, row, b in zip(leaves, rows[1], flags, strict=True)]
        return call.settled(rows[0], structure.unflatten(own))

    rows = x, [a if b else None for a, b in zip(leaves, flags, strict=True)]
    if call.writes is None:
        each = [of_one(jax.tree.map(lambda a, i=i: a[i], rows)) for i in range(job.count)]
        return [jnp.stack(arrays) for arrays in zip(*each, strict=True)]
    # One problem at a time needs no more memory than the solves did.
    if not job.names:
        return jax.lax.map(of_one, rows)
    along = jax.P(job.names)
    on_each_device = jax.shard_map(
        lambda rows: jax.lax.map(of_one, rows),
        mesh=job.mesh,
        in_specs=along,
        out_specs=along,
        check_vma=False,
    )
    return on_each_device(axes.resharded(rows, job.mesh, jax.tree.map(lambda _: along, rows)))
