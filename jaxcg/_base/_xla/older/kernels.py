"""Fewer and cheaper kernels on a CPU.

XLA makes a kernel of nearly every scalar, and each takes some 30 ms to compile. A call that is
marked as small becomes a single kernel, from an older code generator that is three times as
quick. So each run of small operations is made such a call.
"""

import itertools
import os
import re
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir, partial_eval

_HAS_OLDER_EMITTERS = jax.__version_info__ < (0, 11)
# For a program that we compile ourselves. The older generator's code is no slower here.
OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False} if _HAS_OLDER_EMITTERS else {}
_MARKS = {"xla_cpu_small_call": "true", "inlineable": "false"}

# XLA aborts if a small call holds anything that it hands to a library. It hands over nothing
# below 4,096 numbers, of these types and among these operations. Arrays of over a quarter of
# that size gain more from the newer generator's sums, and in a batch from several cores.
_SMALL = 1024
_TYPES = set(map(np.dtype, ["bool", "int32", "int64", "uint32", "uint64", "float32", "float64"]))
_PLAIN = re.findall(
    r"\w+",
    """abs add add_any and atan2 bitcast_convert_type broadcast_in_dim ceil clamp concatenate
    convert_element_type copy cos div dynamic_slice dynamic_update_slice eq erf exp exp2 expm1
    floor ge gt integer_pow iota is_finite le log log1p logistic lt max min mul ne neg not
    optimization_barrier or pad pow reduce_and reduce_max reduce_min reduce_or reduce_sum rem
    reshape rev rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin
    slice split sqrt square squeeze stack stop_gradient sub tanh transpose unstack xor""",
)
# The primitives that only run other programs, and the parameters that hold those.
_NESTING = {
    "cond": ("branches",),
    "custom_jvp_call": ("call_jaxpr",),
    "jit": ("jaxpr",),
    "scan": ("jaxpr",),
    "while": ("cond_jaxpr", "body_jaxpr"),
}
# A shorter run is better left to fuse with its neighbours.
_SHORTEST = 6


def can_merge() -> bool:
    """Later releases of JAX gain nothing, and flags may give the libraries more to do."""
    return _HAS_OLDER_EMITTERS and not re.search("ynn|xnn|onednn", os.environ.get("XLA_FLAGS", ""))


def is_small(program: ClosedJaxpr) -> bool:
    """Whether all of `program` can be one kernel."""
    return all(map(_is_small, program.eqns))


def merged(program: ClosedJaxpr) -> ClosedJaxpr:
    """`program`, with one kernel for each run of small operations."""
    used = [True] * len(program.out_avals)
    jaxpr, _ = partial_eval.dce_jaxpr(program.jaxpr, used, instantiate=True)
    runs = [(small, list(run)) for small, run in itertools.groupby(jaxpr.eqns, _is_small)]
    equations, needed = [], _variables(jaxpr.outvars)
    for small, run in reversed(runs):
        if not small:
            equations[:0] = map(_merged_inside, run)
        else:
            equations[:0] = [_kernel(run, needed, jaxpr)] if _length(run) >= _SHORTEST else run
        needed |= _variables(atom for equation in run for atom in equation.invars)
    return program.replace(jaxpr=jaxpr.replace(eqns=equations))


def as_one_kernel(program: ClosedJaxpr) -> ClosedJaxpr:
    """A loop over the rows of any arrays, whose body `is_small`, as one kernel."""
    jaxpr = program.jaxpr
    whole = _kernel(jaxpr.eqns, _variables(jaxpr.outvars), jaxpr)
    return program.replace(jaxpr=jaxpr.replace(eqns=[whole]))


def _is_small(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name in _NESTING:
        return all(map(is_small, _bodies(equation)))
    operands = () if name == "dynamic_slice" else equation.invars
    avals: list[Any] = [atom.aval for atom in (*equation.outvars, *operands)]
    if not all(getattr(aval, "dtype", None) in _TYPES and aval.size < _SMALL for aval in avals):
        return False
    if name == "dot_general":
        return avals[0].ndim <= 1 and not equation.params["dimension_numbers"][1][0]
    return name in _PLAIN


def _inner(equation: JaxprEqn) -> dict[str, Any]:
    return {key: equation.params[key] for key in _NESTING.get(equation.primitive.name, ())}


def _bodies(equation: JaxprEqn) -> list[ClosedJaxpr]:
    return jax.tree.leaves(_inner(equation))


def _length(run: list[JaxprEqn]) -> int:
    return sum(sum(_length(body.eqns) for body in _bodies(equation)) or 1 for equation in run)


def _variables(atoms: Iterable[Any]) -> dict[Var, None]:
    """Those that are not literals, once each and in order."""
    return dict.fromkeys(atom for atom in atoms if isinstance(atom, Var))


def _merged_inside(equation: JaxprEqn) -> JaxprEqn:
    # XLA arranges a large objective better by itself.
    if equation.params.get("name") == "left_alone":
        return equation
    return equation.replace(params=equation.params | jax.tree.map(merged, _inner(equation)))


def _kernel(run: list[JaxprEqn], needed: dict[Var, None], outer: core.Jaxpr) -> JaxprEqn:
    made = _variables(var for equation in run for var in equation.outvars)
    read = _variables(atom for equation in run for atom in equation.invars)
    inputs, outputs = [v for v in read if v not in made], [v for v in made if v in needed]
    # XLA also aborts on an input that it has simplified away. So each is handed back here,
    # and `_lower_call` hides those that are constants.
    echoes = [core.DropVar(var.aval) for var in inputs]
    names = outer.debug_info.with_unknown_names()
    body = ClosedJaxpr(core.Jaxpr((), inputs, outputs + inputs, run, debug_info=names), ())
    return core.new_jaxpr_eqn(inputs, outputs + echoes, _call, {"body": body}, core.no_effects)


def _lower_call(context: Any, *inputs: Any, body: ClosedJaxpr) -> Any:
    hidden = stablehlo.OptimizationBarrierOp(inputs).results if inputs else ()
    results: Any = mlir.core_call_lowering(context, *hidden, name="kernel", call_jaxpr=body)
    marks: Any = {name: ir.StringAttr.get(value) for name, value in _MARKS.items()}
    results[0].owner.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(marks)
    return results


_call = core.Primitive("jaxcg_kernel")
_call.multiple_results = True
_call.def_abstract_eval(lambda *_, body: body.out_avals)
mlir.register_lowering(_call, _lower_call)
