"""How a run ends: for which cause, and which point it reports."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxcg._base.codes import code, first_of
from jaxcg._base.tree import Scalar
from jaxcg._solver.causes import Cause
from jaxcg._solver.descent.state import Phase, State

RUNNING = code(Cause.NONE)
LARGEST_COUNT = 2**30


class Limits(NamedTuple):
    """The tolerances, and the further iterations and calls allowed. None is no limit."""

    gtol: Scalar | None
    ftol: Scalar | None
    maxiter: Scalar
    maxfev: Scalar | None
    # False if the function may stop being quadratic just beyond a trial.
    extrapolates: Any = None
    # False if `gtol` bounds every slope that is free. The way to a bound has another unit.
    clips: Any = None
    # False if a variable with no effect is no plateau, as the length of one on a sphere is not.
    sees_plateaus: Any = None

    def allow(self, calls: Scalar) -> Scalar:
        return jnp.asarray(True) if self.maxfev is None else calls <= self.maxfev


class Stage(enum.IntEnum):
    """Where a run stands. It only ever moves down this list.

    A result holds true evaluations, so a run that has stopped may need a call or two
    more. They leave the state alone, and a resumed solve goes on as if it had not stopped.
    """

    ITERATING = 0
    # The iterate was interpolated. It is likely the best point, but has no true value yet.
    EVALUATE_ITERATE = 1
    EVALUATE_BEST = 2
    # The point was evaluated just inside its bounds. See `landing.py`.
    LAND = 3
    # The run is over, and reports the iterate or the last point evaluated.
    REPORT_ITERATE = 4
    REPORT_LAST = 5


def cause_of(state: State, stopping: Scalar, otherwise: Any) -> Scalar:
    """The cause that the stopping test has found, or else one that has ended the descent."""
    ended = first_of(
        (state.is_in(Phase.STUCK), Cause.WALL),
        (state.is_in(Phase.UNBOUNDED), Cause.ENDLESS_FALL),
        (state.is_in(Phase.NOT_FINITE), Cause.NOT_FINITE),
        otherwise=otherwise,
    )
    return jnp.where(stopping == RUNNING, ended, stopping)


def next_stage(
    stage: Scalar, cause: Scalar, state: State, last_is_best: Scalar, can_spare_a_call: Scalar
) -> Scalar:
    just_stopped = stage == code(Stage.ITERATING)
    return first_of(
        (cause == RUNNING, Stage.ITERATING),
        ((cause == code(Cause.NOT_FINITE)) | (stage == code(Stage.LAND)), Stage.REPORT_LAST),
        ((cause == code(Cause.GTOL)) | state.stands_at_best, Stage.REPORT_ITERATE),
        (just_stopped & ~state.exact & can_spare_a_call, Stage.EVALUATE_ITERATE),
        (last_is_best | (stage == code(Stage.EVALUATE_BEST)), Stage.REPORT_LAST),
        otherwise=code(Stage.EVALUATE_BEST),
    )
