"""Taking the work that depends on the data alone out of the objective, to do it once."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, Var

from jaxcg._base._xla import internals
from jaxcg._tracing import cost

# Fewer operations than these, or a smaller part of a call, would not repay a second program.
_LEAST_WORK, _LEAST_SHARE = 1e5, 0.02
# What is kept may be as large as the data, or have this many numbers. The compiler may never have
# stored a larger array, such as the distances between all pairs of rows.
_ALWAYS_KEPT = 2**20


def parted(jaxpr: Jaxpr, count: int) -> tuple[Callable[..., Any], Callable[..., Any]] | None:
    """Two functions in place of `jaxpr`, whose first `count` inputs never change.

    The first takes those inputs. The second takes its outputs, and then all the inputs.
    """
    data: list[Any] = jaxpr.invars[:count]
    steady, most = set(data), max(sum(var.aval.size for var in data), _ALWAYS_KEPT)
    for equation in jaxpr.eqns:
        if not equation.effects and steady.issuperset(_variables(equation.invars)):
            steady.update(equation.outvars)

    def is_kept(equation: JaxprEqn) -> bool:
        outputs: list[Any] = equation.outvars
        fits = all(var in steady and var.aval.size <= most for var in outputs)
        return bool(outputs) and fits and not cost.is_free(equation)

    each, read = _leading_to(jaxpr.outvars, [e for e in jaxpr.eqns if not is_kept(e)])
    kept = [var for e in jaxpr.eqns if is_kept(e) for var in e.outvars if var in read]
    once = jaxpr.replace(invars=data, outvars=kept, eqns=_leading_to(kept, jaxpr.eqns)[0])
    if cost.of(once).work < max(_LEAST_WORK, _LEAST_SHARE * cost.of(jaxpr).work):
        return None
    rest = jaxpr.replace(invars=[*kept, *jaxpr.invars], eqns=each)
    return lambda *a: internals.evaluated(once, *a), lambda *a: internals.evaluated(rest, *a)


def _leading_to(
    outputs: Sequence[Any], equations: list[JaxprEqn]
) -> tuple[list[JaxprEqn], set[Var]]:
    """Those `equations` that the `outputs` need, and the variables that they read."""
    needed, read = [], set(_variables(outputs))
    for equation in reversed(equations):
        if read.intersection(equation.outvars):
            needed.append(equation)
            read.update(_variables(equation.invars))
    return needed[::-1], read


def _variables(atoms: Sequence[Any]) -> list[Var]:
    return [atom for atom in atoms if isinstance(atom, Var)]
