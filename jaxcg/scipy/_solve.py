"""The solver, driven on NumPy's arrays. It works in float64, on the CPU if JAX has one."""

import collections
import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg._api import call as calls
from jaxcg._api import options as parsing
from jaxcg._base._xla import internals
from jaxcg._base.bounds import Bounds
from jaxcg._base.tree import Vector
from jaxcg._drivers import python_loop, watch
from jaxcg._drivers.programs import Place
from jaxcg._solver.causes import Cause
from jaxcg._solver.result import Result
from jaxcg._tracing import variables
from jaxcg._tracing.arguments import Arguments
from jaxcg._tracing.objective import Python
from jaxcg._tracing.traced import shape_of
from jaxcg.precondition._choice import SMALL
from jaxcg.scipy._constraints import InNumpy
from jaxcg.scipy._functions import Caller, Function

# The steps that are kept for `hess_inv`, where the solver has no matrix.
_PAIRS = 10
# The rounding unit that the solver assumes with differences. A finer move shows only their noise.
_RESOLUTION = 1e-14

# It is shown an iterate, its number and any multipliers, and says whether to stop.
Stops = Callable[[np.ndarray, int, np.ndarray | None], bool]


class Budget(NamedTuple):
    """With constraints, an iteration is a round."""

    maxiter: float
    maxfun: float
    maxtime: float


class Solved(NamedTuple):
    result: Result
    states: Any
    nit: int
    # The last few points and their gradients.
    trail: Any


class BestCall(NamedTuple):
    """The lowest evaluation so far, or with constraints the one at the last step."""

    x: np.ndarray
    fun: float
    jac: np.ndarray
    nit: int


def solve(
    objective: Function,
    domain: InNumpy | None,
    x0: np.ndarray,
    box: Any,
    ours: dict[str, Any],
    budget: Budget,
    stops: Stops | None,
    caller: Caller,
    interrupted: Callable[[BestCall, BaseException], Any],
) -> Solved:
    """`ours` are options of `jaxcg.minimize`. An exception gets its `result` from `interrupted`."""
    platforms = internals.setting("jax_platforms") or "cpu"
    device = jax.local_devices(backend="cpu" if "cpu" in platforms else None)[0]
    functions = objective, *(domain.each if domain else ())
    with (
        jax.enable_x64(True),
        jax.default_device(device),
        watch.unchecked(),
        jax.disable_jit(False),
        np.errstate(all="ignore"),
    ):
        problem = _problem(x0, box, domain, ours)
        if not all(f.jac or f.is_traced for f in functions):
            problem = replace(problem, objective=replace(problem.objective, eps=_RESOLUTION))
        run = python_loop.begun(problem, Place(None, device.platform == "cpu", True), SMALL)
        run.begin()
        caller.deadline = min(caller.deadline, time.perf_counter() + budget.maxtime)
        calling = _Calling(run, objective, domain is not None, budget, stops, caller)
        try:
            halt = python_loop.drive(run, calling.evaluate, calling.look)
        except BaseException as error:
            if calling.best is not None:
                with contextlib.suppress(AttributeError):
                    error.result = interrupted(calling.best, error)  # pyright: ignore[reportAttributeAccessIssue]
            raise
        result, states = jax.device_get(run.finish())
    assert result.details is not None
    if any(f.was_cut for f in functions):
        halt, result = Cause.MAX_TIME, replace(result, jac=[np.full_like(x0, np.nan)])
    if halt in (Cause.STOPPED, Cause.MAX_TIME):
        result = replace(result, details=result.details._replace(cause=np.int32(halt)))
    return Solved(result, states, calling.nit, calling.trail)


@dataclass
class _Calling:
    """What this layer does at each trip: it calls the objective, counts, and keeps the budget."""

    run: Any
    objective: Function
    is_constrained: bool
    budget: Budget
    stops: Stops | None
    caller: Caller

    def __post_init__(self) -> None:
        self.trail = collections.deque(maxlen=_PAIRS + 1)
        self.nit, self._halt = 0, Cause.NONE
        self.best: BestCall | None = None
        # The most calls that one trip has made.
        self._most = 0

    def evaluate(self, point: Vector) -> Any:
        objective, padding, before = self.objective, self.run.padding, self.objective.calls
        (x,) = padding.trimmed([np.array(point[0])])
        f, g = objective.value(x)[0], objective.jacobian(x)[0]
        self._last = BestCall(x, float(f), g, self.nit)
        self._most = max(self._most, objective.calls - before)
        return f, padding.padded([g]), []

    def look(self, has_moved: bool) -> Cause:
        run, before, last = self.run, self.nit, self._last
        if not self.trail or (has_moved and not self.objective.was_cut):
            self.trail.append((last.x, last.jac))
        self.nit = max(int(run.plan.rounds) - 1, 0) if self.is_constrained else run.summary.nit
        if self.best is None or (has_moved if self.is_constrained else last.fun < self.best.fun):
            self.best = last._replace(nit=self.nit)
        if self._halt == Cause.NONE:
            self._halt = self._cause(self.nit > before)
        return self._halt

    def _cause(self, is_new: bool) -> Cause:
        if is_new and self.stops:
            weights = self.run.plan.weights if self.is_constrained else None
            multipliers = weights and weights.multipliers / weights.scales
            if self.stops(np.array(self.run.iterate().x[0]), self.nit, multipliers):
                return Cause.STOPPED
        if self.is_constrained and self.nit >= self.budget.maxiter:
            return Cause.MAX_ITERATIONS
        if self.objective.calls + 2 * self._most > self.budget.maxfun:
            return Cause.MAX_EVALUATIONS
        return Cause.MAX_TIME if self.caller.is_late else Cause.NONE


def _problem(x0: np.ndarray, box: Any, domain: InNumpy | None, ours: dict[str, Any]) -> Any:
    """All small problems have bounds, and any gradient may be wrong, so they share a solver."""
    has_box = np.isfinite(box).any() or x0.size <= SMALL
    options = parsing.checked(abs, jac=True, bounds=Bounds(*box) if has_box else None, **ours)
    layout, x, _ = variables.split(x0)
    given, arguments = (x, ([], [])), Arguments((abs, True, ()))
    unused = Python(False, layout, arguments, False, lambda f: f)
    problem = calls.read(
        options, layout, arguments, given, jax.tree.map(shape_of, given), True, unused
    ).problem
    box = problem.objective.box
    domain = domain and replace(domain, box=box, free_box=box)
    return replace(problem, objective=replace(problem.objective, domain=domain))
