"""A solve under `jit`, `vmap` or `grad`: one `while_loop`, with the objective in it."""

import functools
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.extend
from jax import lax

from jaxcg._base import _xla as xla
from jaxcg._base import checks, lanes
from jaxcg._base._xla.internals import is_eager, is_under_jit
from jaxcg._base.tree import PyTree
from jaxcg._drivers import programs, watch
from jaxcg._drivers.slices import Job
from jaxcg._solver.ending import RUNNING
from jaxcg._solver.result import Result
from jaxcg._tracing import rules
from jaxcg._tracing.objective import Objective


def run(job: Job, objective: Objective, attach: Callable[..., Result]) -> Result:
    """The result of `job`. `attach(objective, result)` gives it its derivatives."""
    with watch.unchecked():
        result = _transformed(_whole, constant(job))
    if not any(map(checks.is_traced, jax.tree.leaves(objective))):
        return result
    bare = _attached(attach, _dereferenced(objective), replace(result, state=None))
    return replace(bare, state=result.state)


def constant(values: PyTree) -> PyTree:
    """`values`, hidden from differentiation."""
    is_array = lambda a: checks.is_traced(a) and not isinstance(a, jax.Ref)
    return jax.tree.map(lambda a: lax.stop_gradient(a) if is_array(a) else a, values)


def _dereferenced(values: PyTree) -> PyTree:
    """`values` with what each reference holds now, since derivative rules take only arrays."""
    return jax.tree.map(lambda a: a[...] if isinstance(a, jax.Ref) else a, values)


def _attached(attach: Callable[..., Result], objective: PyTree, result: Result) -> Result:
    described = None if is_under_jit() else rules.described(objective)
    if described is None:
        return attach(objective, result)
    return _transformed(_apply, attach, described, result)


def _transformed(function: Callable[..., Result], *arguments: PyTree) -> Result:
    if is_under_jit():
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    make = lambda: jax.jit(lambda leaves: function(*structure.unflatten(leaves)))
    is_kept = not programs.calls_python(arguments)
    return (programs.kept((function, structure), make) if is_kept else make())(leaves)


def can_be_one_kernel(work: PyTree) -> bool:
    """Whether the functions in `work` have no effects, and call neither the host nor a library."""
    calls_a_library = any(code.cost.calls_a_library for code in programs.codes(work))
    return programs.are_pure(work) and not calls_a_library


def _whole(job: Job) -> Result:
    if not (mesh := jax.sharding.get_abstract_mesh()).empty and mesh.explicit_axes:
        # `vmap` cannot spread an array over the mesh unless it is on it.
        is_off = lambda a: not isinstance(a, jax.Ref) and jax.typeof(a).sharding.mesh.empty
        job = jax.tree.map(lambda a: jax.sharding.reshard(a, jax.P()) if is_off(a) else a, job)

    def solve(job: Job) -> Result:
        carry = job.advance(job.begin(), None, RUNNING)
        return job.with_state(job.finish(carry), carry)

    if any(code.jaxpr.effects for code in programs.codes(job)):
        # Our rules for `vmap` would hide its axis names, and JAX cannot batch a choice by platform
        # that holds a reference. Either form is right on any device.
        with xla.one_form(jax.default_backend() == "cpu"):
            return xla.whole(solve, job)
    run = functools.partial(xla.whole, solve, is_tiny=job.goes_alone and can_be_one_kernel(job))
    result = (lanes.in_turns(run, job.matrix_bytes) if job.matrix_bytes else run)(job)
    if not is_eager():
        # `checkify` cannot see through those rules either. Without it this call is never compiled.
        job.call_at(result)
    return result


def _apply(attach: Callable[..., Result], *arguments: PyTree) -> Result:
    return attach(*arguments)
