"""Problems and methods as `minimize` traces them, which is all that a row depends on.

What cannot be traced is digested as a Python object. Running it then gives a row with the error.
"""

from typing import Any

import jax

from jaxcg._base import tree
from jaxcg._tracing import method as methods
from jaxcg._tracing import preconditioner, variables
from jaxcg._tracing.arguments import Arguments
from jaxcg._tracing.traced import shape_of, trace
from jaxcg.methods import Choice
from jaxcg.precondition import _choice
from jaxcg.study._problem import Problem


def traced_problem(problem: Problem) -> Any:
    def value(x: Any) -> Any:
        return problem.fun(x, *problem.args)

    try:
        traced, _ = trace(value, problem.x0)
        if traced.code.has_rules:
            traced, _ = trace(jax.value_and_grad(traced), problem.x0, final=True)
    except Exception:
        return problem.fun, problem.args
    return traced


def traced_method(method: Any, problem: Problem) -> Any:
    layout, x, _ = variables.split(problem.x0)
    try:
        choice = Choice(method)
        parts, shapes = choice.resolve(tree.size(x)), list(map(shape_of, x))
        args = Arguments((None, None, problem.args))
        data = ([], list(map(shape_of, args.arrays)))
        traced = preconditioner.read(parts.preconditioner, layout, args, shapes, data)
        return methods.read(choice, parts, traced, shapes)
    except Exception:
        return method


def choice_of_auto(problem: Problem) -> Any:
    """The preconditioner that `auto` would take for the cost of this problem."""
    if problem.n <= _choice.SMALL:
        return None
    try:
        traced, _ = trace(jax.value_and_grad(lambda x: problem.fun(x, *problem.args)), problem.x0)
    except Exception:
        return None
    itemsize = tree.scalar_dtype(variables.split(problem.x0)[1]).itemsize
    return _choice.by_cost(problem.n, itemsize, traced.code.cost.work, has_gtol=True)
