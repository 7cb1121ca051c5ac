"""A call as a pytree. Its structure picks the compiled program, and its leaves are the inputs."""

import contextlib
import functools
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType

from jaxcg._bounds import reading
from jaxcg._bounds.box import least_gaps
from jaxcg._vectors import tree
from jaxcg._vectors.tree import PyTree, Vector
from jaxcg.precondition import _choice
from jaxcg.precondition._metric import Identity, Preconditioner
from jaxcg.solve import messages
from jaxcg.solve.call import lanes, method, preconditioner
from jaxcg.solve.call.method import TracedMethod
from jaxcg.solve.call.options import Options
from jaxcg.solve.descent.stepping import Parts
from jaxcg.solve.domain import reading as domains
from jaxcg.solve.domain.rounds import Rounds
from jaxcg.solve.loop import saved
from jaxcg.solve.loop.ending import LARGEST_COUNT, Limits
from jaxcg.solve.loop.loop import Loop
from jaxcg.solve.reporting.monitor import Monitor
from jaxcg.solve.result import Result
from jaxcg.solve.stopping.criterion import StoppingTest
from jaxcg.solve.tracing import objective
from jaxcg.solve.tracing.arguments import Arguments
from jaxcg.solve.tracing.objective import Data, Objective, Python
from jaxcg.solve.tracing.traced import static
from jaxcg.solve.tracing.variables import Layout

# A trip is tiny below this many operations. Each entry of a dense matrix counts as `_PASSES`.
_TINY, _PASSES = 3000, 10


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    x: Vector
    objective: Objective
    method: TracedMethod
    limits: Limits
    rows: int | None = static()
    # Whether the preconditioner was left to `auto`.
    is_auto: bool = static()
    # Whether the default test is on, beside any tolerances.
    examines: bool = static()
    # Host functions, for a solve under a transformation.
    callback: Any = None
    bar: Any = None
    # The true number of variables, if `x` is padded.
    count: Any = None

    @property
    def start(self) -> Vector:
        return self.objective.stacking.stack([jax.numpy.asarray(leaf) for leaf in self.x])

    @property
    def is_tiny(self) -> bool:
        work = self.objective.work + _PASSES * tree.size(self.x) ** 2
        return not self.objective.has_loops and work < _TINY

    def reporting(self, callback: Any, bar: Any) -> "Problem":
        return replace(self, callback=callback and callback.on_host(), bar=bar and bar.on_host())

    def without_objective(self) -> "Problem":
        """All that the solver needs, if it is told evaluations. A call's number is its `aux`."""
        objective, numbered = self.objective, (jax.ShapeDtypeStruct((), np.int32),)
        if not self.method.reads_hessian:
            data = ([], []) if self.method.preconditioner.prepare is None else objective.data
            objective = replace(objective, function=None, data=data, gives_gradient=False)
        maxfev = np.int32(LARGEST_COUNT) if self.limits.maxfev is None else self.limits.maxfev
        gtol = -1.0 if self.limits.gtol is None else self.limits.gtol
        flags = [np.True_ if flag is None else flag for flag in self.limits[4:]]
        gtol = tree.library(gtol).asarray(gtol, float)
        limits = Limits(gtol, self.limits.ftol, self.limits.maxiter, maxfev, *flags)
        return replace(self, objective=replace(objective, aux_shapes=numbered), limits=limits)

    def machine(self, copies: tuple[str, ...] = ()) -> Any:
        """What a `while_loop` runs. Along the mesh axes `copies`, several devices run the same."""
        if self.objective.domain is None:
            return self.loop(copies)
        posed = lambda objective, limits: replace(self, objective=objective, limits=limits)
        solver = lambda objective, limits: posed(objective, limits).loop(copies)
        return Rounds(self.objective, self.x, self.limits, solver, self.can_reuse)

    @property
    def can_reuse(self) -> bool:
        """Whether a round may take over the last evaluation of the round before it."""
        return self.objective.domain.onto is None and not self.method.reads_hessian

    def loop(self, copies: tuple[str, ...] = ()) -> Loop:
        objective, box, limits = self.objective, self.objective.box, self.limits
        box = box and box.stacked(objective.stacking, self.x)
        direction = self.method.direction(self.start, objective, box, self.count)
        metric = direction.preconditioner
        kind = objective.supplies_gradient, self.examines, limits.clips, limits.sees_plateaus
        test = StoppingTest(limits.gtol, limits.ftol, box, *kind)
        # Testing `gtol` at each trial can save a call. It costs a pass over the gradient, which is
        # little beside the work on a matrix.
        suffices = test.meets_gtol if metric.has_matrix and not test.probes else None
        search = self.method.line_search
        parts = Parts(objective, direction, search, test.probes, suffices, limits.extrapolates)
        if box is not None:
            parts.within = functools.partial(box.within, gaps=least_gaps(self.start))
        monitor = Monitor(objective, self.callback, self.rows, self.bar, copies)
        return Loop(parts, test, limits, monitor, (_memory(metric), self.is_auto))


def _memory(metric: Preconditioner) -> int:
    if metric.compresses:
        return messages.SUBSPACE - (getattr(metric, "rank", None) or 0)
    if metric.has_matrix or isinstance(metric, Identity):
        return messages.DENSE if metric.has_matrix else messages.PLAIN
    return getattr(metric, "m", messages.OTHER)


@dataclass(frozen=True)
class Call:
    """A problem, and what the host keeps in order to hand back its result."""

    problem: Problem
    # The objective with the user's derivative rules still in it.
    differentiable: Objective
    layout: Layout
    # None if the objective is not traced.
    aux_structure: Any
    # The size of the matrix or the basis, if `auto` took it for the objective's cost.
    matrix_bytes: int

    def rebuilt(self, result: Result, fixed: list[Any]) -> Result:
        """`result` with its lists of arrays in the user's structures."""
        if (domain := self.differentiable.domain) is not None:
            result = replace(result, multipliers=domain.by_constraint(result.multipliers.entries))
        x, jac = self.layout.build(result.x, fixed), self.layout.build_gradient(result.jac)
        structure = self.aux_structure or self.differentiable.function.aux_structure
        return replace(result, x=x, jac=jac, aux=structure.unflatten(result.aux))


def read(
    options: Options,
    layout: Layout,
    args: Arguments,
    given: tuple[Vector, Data],
    shapes: tuple[Vector, Data],
    plain: bool,
    python: Python | None = None,
    stored: dict[str, Any] | None = None,
) -> Call:
    """Trace a call on the variables and data `given`, which for one problem have `shapes`.

    A `python` objective takes the place of a traced one. If the call resumes a `stored` state,
    `auto` keeps the choice that made it.
    """
    if python is None:
        differentiable, aux_structure = objective.read(options.has_aux, layout, args, *shapes)
    else:
        differentiable, aux_structure = objective.untraced(python, options.jac, *shapes), None
    box = reading.read(
        options.bounds, layout.structure, layout.are_variables, shapes[0], options.problems
    )
    domain = domains.read(options.constraints, options.manifold, layout, args, shapes, box)
    differentiable = replace(differentiable, data=given[1], box=box, domain=domain)
    size = tree.size(shapes[0])
    itemsize, limits = tree.scalar_dtype(shapes[0]).itemsize, options.limits
    has_gtol = limits.gtol is not None and limits.ftol is None
    chosen = _choice.by_cost(size, itemsize, differentiable.work, has_gtol)
    if stored is not None:
        chosen = saved.held(stored, wanted=chosen)
    matrix_bytes = _choice.matrix_bytes(chosen, size, itemsize) if options.choice.is_open else 0
    if matrix_bytes and stored is None and not plain:
        problems = lanes.visible((given[0], differentiable, limits))
        if matrix_bytes * problems > max(lanes.MOST_BYTES, matrix_bytes):
            chosen, matrix_bytes = _choice.by_size(size), 0
    parts = options.choice.resolve(size, chosen or False)
    metric = preconditioner.read(parts.preconditioner, layout, args, *shapes)
    traced_method = method.read(options.choice, parts, metric, shapes[0])
    if python and traced_method.reads_hessian:
        if options.jit:
            return read(options, layout, args, given, shapes, plain, None, stored)
        raise ValueError(
            "With jit=False fun is never traced, so it has no Hessian for this method or "
            "preconditioner. Choose another, or pass jit=True."
        )
    settled = differentiable.settled(*shapes, traced_method.reads_hessian)
    settled = replace(settled, domain=domain and domain.final(*shapes))
    is_auto = options.choice.is_open
    problem = Problem(given[0], settled, traced_method, limits, options.rows, is_auto, not has_gtol)
    return Call(problem, differentiable, layout, aux_structure, matrix_bytes)


def mesh_of(arrays: PyTree) -> contextlib.AbstractContextManager[Any]:
    """The context of the arrays' explicit mesh, which the caller need not have entered."""
    if jax.sharding.get_abstract_mesh().empty:
        for leaf in jax.tree.leaves(arrays):
            mesh = jax.typeof(leaf).sharding.mesh
            if AxisType.Explicit in mesh.axis_types:
                return jax.sharding.use_abstract_mesh(mesh)
    return contextlib.nullcontext()
