"""The state of the stopping test between two evaluations."""

import enum
from typing import NamedTuple

import jax.numpy as jnp

from jaxcg._base.codes import code
from jaxcg._base.tree import Scalar, Vector
from jaxcg._solver.causes import Cause
from jaxcg._solver.stopping.runaway import Runaway
from jaxcg._solver.stopping.sweep import Sweep
from jaxcg._solver.stopping.tolerances import Window


class Activity(enum.IntEnum):
    WATCHING = 0
    # The test names the points to evaluate, and the descent stands still.
    PROBING = 1
    # The descent is about to go on with what the probes have measured.
    HANDING_OVER = 2


class StoppingState(NamedTuple):
    cause: Scalar
    activity: Scalar
    # The sweeps that failed with no gain between them. The value and the fall left at the last.
    failures: Scalar
    f_failed: Scalar
    left_failed: Scalar
    # If a point has passed, the least value that its probes vouch for, and otherwise inf.
    f_passed: Scalar
    # The value and the calls when f last fell by a good part, or when the last probes ended.
    f_mark: Scalar
    nfev_mark: Scalar
    # The largest ‖g‖∞ of the last few steps.
    g_high: Scalar
    # None where a `gtol` alone decides.
    sweep: Sweep | None
    runaway: Runaway
    window: Window

    def is_busy(self, activity: Activity) -> Scalar:
        return self.activity == code(activity)


def start(f: Scalar, unit: Scalar, g: Vector, probes: bool) -> StoppingState:
    """For a descent with arrays like these."""
    none, zero, naught = (jnp.zeros((), dtype) for dtype in (jnp.int32, f.dtype, unit.dtype))
    never, sweep = zero + jnp.inf, Sweep.blank(g) if probes else None
    rest = sweep, Runaway(none, naught, zero, zero, none, never), Window(none, never, zero)
    values = never, never, never, never, none, naught
    return StoppingState(none + code(Cause.NONE), none, none, *values, *rest)
