"""`minimize`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxcg._api import call as calls
from jaxcg._api import options as parsing
from jaxcg._base._xla import internals
from jaxcg._base.bounds import Bounds
from jaxcg._base.constraints import Constraint
from jaxcg._base.step import Rule
from jaxcg._base.tree import PyTree, Scalar
from jaxcg._drivers import programs, python_loop, slices, transformed, watch, while_loop
from jaxcg._drivers.bars import SolveBar
from jaxcg._drivers.callback import Callback
from jaxcg._drivers.problem import TracedProblem
from jaxcg._drivers.watch import Watch
from jaxcg._sampling import derivatives
from jaxcg._solver.loop import Carry
from jaxcg._solver.result import Iterate, Result, Status
from jaxcg._stored import state as saved
from jaxcg._tracing import checksum, variables
from jaxcg._tracing.arguments import Arguments
from jaxcg._tracing.constraints import check_start
from jaxcg._tracing.objective import Python
from jaxcg._tracing.traced import shape_of, static
from jaxcg.methods import Method, PreconditionerLike
from jaxcg.restart import Restart
from jaxcg.search._machine import LineSearch


@parsing.pointing_to_scipy
def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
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
    resume: PyTree = None,
    tol: ArrayLike | None = None,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Minimize `fun(x, *args)` by nonlinear conjugate gradients.

    It works under `jit`, `vmap` and differentiation. Each call traces `fun` as it is now,
    and compiles it only if that gives new operations or shapes. Ctrl-C stops a plain call, and
    the `KeyboardInterrupt` then has the `result` so far.

    Args:
        fun: a function that JAX can trace, returning a real scalar.
        x0: the start: any pytree. Its float leaves are the variables. A flat list or
            tuple of Python numbers is one vector. A module's running statistics come back settled.
        args: further arguments of `fun`. Anything but a tuple is one argument.
        method: `"auto"`, a name from `jaxcg.methods.names()`, a rule or a `Method`.
        line_search: one of `jaxcg.search`, in place of the method's own.
        restart: one of `jaxcg.restart`, in place of the method's own.
        preconditioner: one of `jaxcg.precondition`, `False` for none, or a function
            `v ↦ Pv` on pytrees with P positive definite.
        bounds: a `Bounds`, or for a vector SciPy's `Bounds` or a `(min, max)` per variable.
            `fun` is never called outside them.
        constraints: a `Constraint` or a list of them. SciPy's dicts, `LinearConstraint` and
            `NonlinearConstraint` are read too.
        manifold: a set of `jaxcg.manifolds`, or your own smooth map onto a set. It may be a
            prefix of `x0`'s tree, with `None` for a free part. `fun` sees only points of the set.
        gtol: succeed when ‖g‖∞ ≤ `gtol`, or with bounds ‖clip(x − g) − x‖∞. By default the
            solve goes on until the minimum is located as well as noise allows, at any scale.
        ftol: succeed once the fall in value that is still to come is estimated to be below
            `ftol * max(|f|, 1)`. With `gtol` too, either suffices.
        maxiter: the most iterations. The default is 10,000.
        maxfev: the most calls of `fun`. By default there is no limit.
        maxtime: the most seconds of solving, not counting compilation. It needs a plain call,
            under no `jit`, `vmap` or `grad`.
        has_aux: whether `fun` returns `(value, aux)`.
        jac: a function for the gradient, or `True` if `fun` returns `(value, gradient)`.
            By default the gradient comes from JAX.
        jit: `False` to run `fun` and `jac` as ordinary Python, which is never traced. They get
            `args` unchanged. An exception that they raise has the `result` so far. It needs a
            plain call.
        data: a pytree of arrays whose first axis is the rows. `fun` and `jac` are then called as
            `fun(x, rows, *args)`. The solve begins on growing samples of the rows, and its answer
            is that of all of them. `nfev` and `maxfev` count passes over the rows.
        chunk_size: how many rows of `data` to evaluate at a time, which bounds the memory.
            `fun` must then be a mean over its rows, plus terms that need none.
        validation: a function `validation(x, *args)`, such as the loss on held-out rows. The
            solve stops once that has long ceased to fall, and returns the point where it was least.
        callback: a Python function, called on the host with an `Iterate` after each
            iteration. It stops the solve by returning `True` or raising `StopIteration`.
        history: `True` to record a `History`, or the number of iterations to record.
        progress: whether to show a live progress bar.
        resume: the `state` of an earlier result for the same problem, to go on from.
            `maxiter` and `maxfev` then limit the further work.
        tol: SciPy's name for `gtol`.
        options: SciPy's options, such as `{"maxiter": 50}`.

    Returns:
        A `Result`. Trouble during the solve gives a status and the best point seen.

    >>> import jax.numpy as jnp
    >>> result = minimize(lambda x: jnp.sum((x - 3.0) ** 2), jnp.zeros(2))
    >>> bool(result.success), result.x.round(3).tolist()
    (True, [3.0, 3.0])
    """
    programs.refuse_after_a_fork()
    checked = parsing.checked(
        fun,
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
    layout, x, fixed = variables.split(x0)
    arguments = Arguments((checked.fun, checked.jac, checked.args), checked.data)
    given, is_whole = (x, (fixed, arguments.arrays)), parsing.is_transformed(checked)
    label = saved.Label.of(checked.choice.name, layout.names())
    stored = None if resume is None else saved.opened(resume, label)
    told = None if callback is None else Callback(callback, layout)
    bar, python = SolveBar() if checked.progress else None, None
    if not is_whole and (internals.is_eager() or not checked.jit):
        python = Python(checked.has_aux, layout, arguments, checked.jit, watch.as_called)
    with calls.mesh_of(given):
        shapes = jax.tree.map(shape_of, given)
        call = calls.read(checked, layout, arguments, given, shapes, not is_whole, python, stored)
        check_start(manifold, layout, x, fixed, call.problem.objective.domain)
        job = _Solve(call.problem, stored, label, _checks_infs(), call.matrix_bytes)
        rebuilt = lambda result: call.rebuilt(result, call.settled(result.x, given[1]))
        if is_whole:
            job = replace(job, problem=call.problem.reporting(told, bar))
            result = transformed.run(job, call.differentiable, Partial(derivatives.attach))
            return rebuilt(result)
        watching = Watch(checked.maxtime, told, bar, checked.data is not None)
        result = watching.over(lambda: rebuilt(_plain(job, watching)))
    call.check(result)
    if _checks_numbers() and int(result.status) == Status.NOT_FINITE:
        # The solver hides NaN from JAX's checks. This call lets them find the user's own.
        call.problem.objective.evaluate(call.problem.machine().start(call.problem.start)[0].x)
    return result


def _plain(job: "_Solve", watching: Watch) -> Result:
    problem, place = programs.placed(job.problem)
    if place.is_local or watching.callback or problem.objective.is_python:
        mark = np.uint32(0) if problem.objective.is_python else _checksum(problem, place)
        result, states = python_loop.solve(problem, place, job.resume, mark, watching)
        return replace(result, state=job.packed(states, mark))
    job, place = programs.placed(job)
    return slices.compiled(job, place).run(job, watching, watching.bar and watching.bar.show)


def _checksum(problem: TracedProblem, place: programs.Place) -> Any:
    return jax.device_get(checksum.of(place.read(problem.identity)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Solve:
    """The job of solving one problem."""

    problem: TracedProblem
    resume: PyTree
    label: saved.Label = static()
    hides_infinities: bool = static()
    matrix_bytes: int = static()

    @property
    def has_steady_pace(self) -> bool:
        return not self.problem.objective.has_loops

    @property
    def is_tiny(self) -> bool:
        return self.problem.is_tiny

    @property
    def goes_alone(self) -> bool:
        return self.problem.goes_alone

    def begin(self) -> Carry:
        machine, objective = self.problem.machine(), self.problem.objective
        states = machine.start(self.problem.start)
        if self.resume is None:
            return machine.begin(*states)
        has_changed = saved.has_changed(self.resume, checksum.of(self.problem.identity))
        return machine.resume(*saved.unpack(self.resume, states, objective.stacking), has_changed)

    def advance(self, carry: Carry, trips: Scalar | None, halt: Any) -> Carry:
        return while_loop.run(self.problem.machine(), carry, trips, halt)

    def is_done(self, carry: Carry) -> Scalar:
        return carry.done

    def finish(self, carry: Carry) -> Result:
        return self.problem.machine().finish(carry)

    def with_state(self, result: Result, carry: Carry) -> Result:
        mark = jnp.asarray(checksum.of(self.problem.identity))
        return replace(result, state=self.packed(carry.states, mark))

    def packed(self, states: saved.States, mark: Any) -> PyTree:
        stacking = self.problem.objective.stacking
        return saved.pack(states, mark, self.label, stacking, self.hides_infinities)

    def shown(self, carry: Any) -> tuple[Any, ...]:
        state = carry.state
        shown = state.nit, getattr(state.aux, "f", state.f), state.g_norm
        if (functions := self.problem.training) is None or functions.total is None:
            return shown
        return *shown, functions.total // jax.device_get(carry.plan.passes).calls_per_pass

    def call_at(self, result: Result) -> None:
        self.problem.objective.call_at(result.x)


def _checks_infs() -> bool:
    return internals.setting("jax_debug_infs")


def _checks_numbers() -> bool:
    return _checks_infs() or internals.setting("jax_debug_nans")
