"""The `while_loop` of trips, for the solver or for a machine that holds it."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxcg._base import _xla as xla
from jaxcg._base.tree import Scalar


def run(machine: Any, carry: Any, trips: Scalar | None, halt: Any) -> Any:
    """The carry when the run is done, or after so many `trips`. A `halt` is a `Cause`."""
    first, x, has_bar = carry.calls, carry.state.x, carry.record.countdown is not None

    def goes_on(c: Any) -> Scalar:
        return ~c.done if trips is None else ~c.done & (c.calls - first < trips)

    def trip(c: Any) -> Any:
        return machine.trip(c, halt)

    def stretch(start: Any) -> Any:
        """The trips up to the next pause or call to the host, which would slow every one."""

        def is_early(c: Any) -> Scalar:
            early = goes_on(c) & ~machine.is_paused(c)
            if has_bar:
                early &= c.calls - start.calls <= jnp.maximum(start.record.countdown, 0)
            return early

        end = xla.loop(is_early, trip, machine.continued(start), x)
        return machine.reported(end) if has_bar else end

    if has_bar:
        return lax.while_loop(lambda c: xla.needing(c.record.countdown, goes_on(c)), stretch, carry)
    if machine.pauses:
        return lax.while_loop(goes_on, stretch, carry)
    return xla.loop(goes_on, trip, carry, x)
