"""When to drop the previous direction.

A restart is a function from a `Step` to a boolean. A direction that is not finite or not downhill
is always dropped, whatever the restart says.
"""

import functools
import operator
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from jaxcg._base import checks
from jaxcg._base.parametric import parametric
from jaxcg._base.step import Step
from jaxcg._base.tree import Scalar

__all__ = ["any_of", "never", "periodic", "powell"]

Restart = Callable[[Step], Scalar]

# The period of Hager and Zhang's CG_DESCENT, in steps per variable.
_STEPS_PER_VARIABLE = 6


@parametric()
def never(step: Step) -> Scalar:
    """Restart only when the direction is not finite or not downhill."""
    return jnp.asarray(False)


@parametric(threshold=checks.positive)
def powell(step: Step, threshold: float = 0.2) -> Scalar:
    """Restart when |g·p| ≥ threshold ‖g‖² (Powell, 1977)."""
    return jnp.abs(step.gp) >= threshold * step.gg


@parametric(period=checks.optional(checks.count(1)))
def periodic(step: Step, period: int | None = None) -> Scalar:
    """Restart `period` steps after the last restart: by default six per variable."""
    steps = period or _STEPS_PER_VARIABLE * step.size
    is_number = isinstance(steps, int | np.integer)
    return step.age >= (min(int(steps), jnp.iinfo(jnp.int32).max) if is_number else steps)


@parametric(restart=checks.function, others=checks.function)
def any_of(step: Step, restart: Restart, *others: Restart) -> Scalar:
    """Restart when any of the given tests says so."""
    return functools.reduce(operator.or_, [test(step) for test in (restart, *others)])
