"""From the checked options of a call to its problem, and from its end back to the user's trees."""

import contextlib
from dataclasses import dataclass, replace
from typing import Any

import jax
from jax.sharding import AxisType

from jaxcg._api.options import Options
from jaxcg._base import bounds, lanes, tree
from jaxcg._base.tree import PyTree, Vector
from jaxcg._drivers import transformed, watch
from jaxcg._drivers.problem import TracedProblem
from jaxcg._sampling import reading
from jaxcg._sampling.reading import Pieces
from jaxcg._solver import messages
from jaxcg._solver.causes import Cause
from jaxcg._solver.result import Result
from jaxcg._stored import state as saved
from jaxcg._tracing import constraints as domains
from jaxcg._tracing import method, objective, preconditioner
from jaxcg._tracing.arguments import Arguments
from jaxcg._tracing.module_state import Writes
from jaxcg._tracing.objective import Data, Objective, Python, TracedFun
from jaxcg._tracing.variables import Layout
from jaxcg.precondition import _choice
from jaxcg.precondition._dense import Dense


@dataclass(frozen=True)
class Call:
    """A problem, and what the host keeps in order to hand back its result."""

    problem: TracedProblem
    # The objective with the user's derivative rules still in it.
    differentiable: Objective
    layout: Layout
    # None if the objective is not traced.
    aux_structure: Any
    # The size of the matrix or the basis, if `auto` took it for the objective's cost.
    matrix_bytes: int
    # What a traced objective writes into the state of a module.
    writes: Writes | None
    # The user's function, if it is not traced.
    python: Python | None

    def settled(self, x: Vector, data: Data) -> list[Any]:
        """The arrays of `x0` that are not variables, as they go with the answer `x`."""
        if self.writes is not None:
            return Writes.settled(*transformed.constant((self.writes, x, data)))
        return self.python.settled(x, data) if self.python and self.python.writes else data[0]

    @property
    def changes_state(self) -> bool:
        return self.python.writes if self.python else self.writes is not None

    def check(self, result: Result) -> Result:
        """Raise for bad input that only a plain call's solve could find."""
        if self.problem.training is not None and self.problem.training.checks:
            assert result.details is not None
            if (jax.device_get(result.details.cause) == Cause.NOT_A_MEAN).any():
                raise ValueError(messages.text(Cause.NOT_A_MEAN))
        return result

    def rebuilt(self, result: Result, fixed: list[Any]) -> Result:
        """`result` with its lists of arrays in the user's structures."""
        if (domain := self.differentiable.domain) is not None:
            result = replace(result, multipliers=domain.by_constraint(result.multipliers.entries))
        x, jac = self.layout.build(result.x, fixed), self.layout.build_gradient(result.jac)
        structure = self.python.aux_structure if self.python else self.aux_structure
        # A function that has raised may never have given its `aux` on all the rows.
        aux = structure.unflatten(result.aux) if result.aux or not structure.num_leaves else None
        return replace(result, x=x, jac=jac, aux=aux)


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

    def traced(x: Vector, data: Data) -> TracedFun:
        if python is None:
            return objective.read(options.has_aux, layout, args, x, data)
        return TracedFun(objective.untraced(python, options.jac, x, data), None, None)

    pieces = None if options.data is None else Pieces(traced, args, shapes, options.chunk_size)
    differentiable, aux_structure, writes = traced(*shapes) if pieces is None else pieces.whole()
    box = bounds.read(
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
    settings = None if options.jit and python is None else watch.as_called
    validation = reading.validation(options.validation, layout, args, shapes, settings)
    # The penalties of constraints would change the Hessian from round to round.
    measures = isinstance(parts.preconditioner, Dense) and domain is None
    is_auto, training = (
        options.choice.is_open,
        reading.functions(pieces, size, measures, *validation),
    )
    problem = TracedProblem(
        given[0], settled, traced_method, limits, options.rows, is_auto, not has_gtol, training
    )
    return Call(problem, differentiable, layout, aux_structure, matrix_bytes, writes, python)


def mesh_of(arrays: PyTree) -> contextlib.AbstractContextManager[Any]:
    """The context of the arrays' explicit mesh, which the caller need not have entered."""
    if jax.sharding.get_abstract_mesh().empty:
        for leaf in jax.tree.leaves(arrays):
            mesh = jax.typeof(leaf).sharding.mesh
            if AxisType.Explicit in mesh.axis_types:
                return jax.sharding.use_abstract_mesh(mesh)
    return contextlib.nullcontext()
