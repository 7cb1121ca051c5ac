"""Making the arrays and numbers in a jaxpr its inputs, so that they may change from call to call.

Calls of jitted functions are inlined, since they hold the data that those functions close over.
Loops and branches are left as JAX made them: the arrays that they read are operands already, and
their numbers stay.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, primitives

from jaxcg._base.checks import is_traced

# These run one inner jaxpr. All else that they hold says how to differentiate it.
WITH_RULES = (primitives.custom_jvp_call_p, primitives.custom_vjp_call_p)


def lifted(closed: Any, final: bool) -> tuple[Jaxpr, list[Any]]:
    """A jaxpr that takes the constants before the arguments, and those constants.

    If `final` it will not be differentiated, so derivative rules are dropped.
    """
    constants, inputs, equations = [], [], []

    def taken(value: Any, aval: Any) -> Any:
        if not isinstance(value, jax.Array | jax.Ref):
            if not _can_be_passed(aval.dtype):
                return Literal(value, aval)
            value = np.asarray(value, aval.dtype)
        elif isinstance(value, jax.Array) and not (is_traced(value) or _can_be_passed(aval.dtype)):
            return Literal(np.asarray(value), aval)
        constants.append(value)
        inputs.append(Var(aval))
        return inputs[-1]

    def operand(atom: Any) -> Any:
        return taken(atom.val, atom.aval) if isinstance(atom, Literal) else atom

    def opened(called: Any, arguments: Sequence[Any]) -> list[Any]:
        jaxpr = called.jaxpr
        # A function may be called twice, so its variables get new names.
        names = dict(zip(jaxpr.invars, arguments, strict=True))
        for var, value in zip(jaxpr.constvars, called.consts, strict=True):
            names[var] = taken(value, var.aval)

        def renamed(atoms: Sequence[Any]) -> list[Any]:
            return [atom if isinstance(atom, Literal) else names[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            operands = renamed(equation.invars)
            if _is_square(equation, operands):
                # With its exponent as an input, `x ** 2.0` would be some twenty times slower.
                square = jax.make_jaxpr(lambda a: lax.integer_pow(a, 2))(operands[0].aval)
                results = opened(square, operands[:1])
            elif (body := _called(equation, final)) is not None:
                results = opened(body, operands)
            else:
                results = [Var(var.aval) for var in equation.outvars]
                equations.append(equation.replace(list(map(operand, operands)), results))
            names.update(zip(equation.outvars, results, strict=True))
        return renamed(jaxpr.outvars)

    outer = closed.jaxpr
    outputs = list(map(operand, opened(closed, outer.invars)))
    parts = {"invars": inputs + outer.invars, "outvars": outputs, "eqns": equations}
    return outer.replace(constvars=[], **parts), constants


def _called(equation: JaxprEqn, final: bool) -> Any:
    """The closed jaxpr that `equation` runs, if it does nothing else."""
    primitive, values = equation.primitive, equation.params.values()
    if primitive is primitives.jit_p:
        entries = (entry for value in values if isinstance(value, tuple) for entry in value)
        if any(isinstance(entry, jax.sharding.Sharding) for entry in entries):
            return None
    elif not (final and primitive in WITH_RULES):
        return None
    (body,) = (value for value in values if hasattr(value, "eqns"))
    return body


def _can_be_passed(dtype: Any) -> bool:
    """A program's inputs cannot be of a float64 that was made under another `enable_x64`."""
    return dtype != jax.dtypes.float0 and dtype == jax.dtypes.canonicalize_dtype(
        dtype, allow_extended_dtype=True
    )


def _is_square(equation: JaxprEqn, operands: list[Any]) -> bool:
    if equation.primitive is not lax.pow_p or not isinstance(operands[1], Literal):
        return False
    return operands[0].aval == equation.outvars[0].aval and np.array_equal(operands[1].val, 2)
