"""Derivatives of a solution, by the implicit function theorem.

At a minimum g(x, θ) = 0, so H dx = −∂g/∂θ dθ. Only the solution is needed, not the path
to it. Where the theorem does not apply the derivative is NaN.
"""

from dataclasses import replace

from jax import lax

from jaxcg._sensitivity import active_set, forward, reverse
from jaxcg._solver.result import Result
from jaxcg._tracing.objective import Objective


def attach(objective: Objective, result: Result) -> Result:
    """`result`, with `x`, `fun` and `aux` as functions of the objective's arrays."""
    result = lax.stop_gradient(result)
    restricted, y = active_set.restricted(objective, result.x, result.jac, result.multipliers)
    found = (restricted.stacking.stack(y), result.fun, result.aux)
    solution = reverse.solution if reverse.is_needed(restricted, found[0]) else forward.solution
    y, fun, aux = solution(restricted, found, result.success)
    x, domain = active_set.placed(restricted, restricted.stacking.unstack(y)), objective.domain
    if domain is not None:
        *x, entries = x
        result = replace(result, multipliers=active_set.Multipliers(entries, x))
        if domain.onto is not None:
            # The value stays the one that was evaluated, to the last bit.
            mapped = domain.onto.value(x, objective.data)
            x = [a + (b - lax.stop_gradient(b)) for a, b in zip(result.x, mapped, strict=True)]
    return replace(result, x=x, fun=fun, aux=aux)
