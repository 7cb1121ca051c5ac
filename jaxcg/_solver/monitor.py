"""History, callback and progress. When off, they add nothing to the compiled program."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg._base import _xla as xla
from jaxcg._base import checks, to_host, tree
from jaxcg._base.tree import Scalar, Vector
from jaxcg._solver.descent.state import State
from jaxcg._solver.descent.trial import Event
from jaxcg._solver.function import Minimand
from jaxcg._solver.result import History

# The most bytes of a history. A larger one is surely a mistake.
_MOST_HISTORY_BYTES = 2 * 2**30
_COLUMNS = len(History._fields) - len(History._field_defaults)


class Record(NamedTuple):
    history: History | None
    row: Scalar | None
    # Trips until the progress bar is next told, or negative before it has opened.
    countdown: Scalar | None


@dataclass
class Monitor:
    objective: Minimand
    callback: Any
    rows: int | None
    bar: Any
    # The mesh axes along which several devices run this same solve. Only the first of them reports
    # to the host.
    copies: tuple[str, ...] = ()
    # From a state to one with the point and the value that the user is to see.
    shown: Callable[[State], State] = lambda state: state
    # From the solver's count of calls to the columns that a machine which holds it knows better.
    noted: Callable[[Scalar], dict[str, Any]] = lambda nfev: {}

    def start(self, state: State) -> Record:
        countdown = jnp.full((), -1, jnp.int32) if self.bar is not None else None
        if self.rows is None:
            return Record(None, None, countdown)
        row = self._row(state, Event.nothing(state.unit))
        check_history(self.rows, state.x)
        shape = (self.rows,)
        history = jax.tree.map(lambda a: lax.broadcast(a, shape), row)
        return Record(history, jnp.zeros((), jnp.int32), countdown)

    def observe(
        self, record: Record, state: State, event: Event, live: Scalar
    ) -> tuple[Record, Scalar]:
        """Record `event`. Also says whether the callback asks to stop."""
        if record.history is not None or self.callback is not None:
            state = self.shown(state)
        if record.history is not None:
            record = _written(record, self._row(state, event), event)
        if self.callback is None:
            return record, jnp.asarray(False)
        moved, unstack = (event.alpha > 0) & live, self.objective.stacking.unstack
        if self.copies:
            moved &= lax.axis_index(self.copies) == 0
        jac = tree.cast_like(tree.conj(state.g), state.x)
        point = (unstack(state.x), self.objective.data[0], state.f, unstack(jac))
        no = jnp.zeros_like(moved)
        counts = state.nit, self.noted(state.nfev).get("nfev", state.nfev), *self._in_use(state)
        stops = to_host.ask(self.callback, moved, no, moved, *point, *counts)
        return record, lax.psum(stops.astype(jnp.int32), self.copies) > 0 if self.copies else stops

    def report(self, record: Record, state: State, done: Scalar) -> Record:
        """Tell the bar."""
        assert record.countdown is not None
        left = jnp.minimum(record.countdown, 0)
        shown = state.nit, state.f, state.g_norm, *self._in_use(state)
        return record._replace(countdown=tick(self.bar, left, done, *shown))

    def history(self, record: Record) -> History | None:
        if record.row is None or self.rows is None:
            return None
        past_end = jnp.arange(self.rows, dtype=jnp.int32) > record.row
        return jax.tree.map(lambda a: jnp.where(past_end, a[record.row], a), record.history)

    def _row(self, state: State, event: Event) -> History:
        return _row(state, event)._replace(**self.noted(state.nfev))

    def _in_use(self, state: State) -> list[Scalar]:
        """The number of rows, if there are any."""
        notes = self.noted(state.nfev)
        return [jnp.asarray(notes["rows"])] if "rows" in notes else []


def tick(bar: Any, countdown: Scalar, done: Scalar, *shown: Scalar) -> Scalar:
    """Count down a trip, and at zero update the bar. The count starts below zero."""
    due = xla.in_any_lane((countdown <= 0) & ~done) | ~xla.in_any_lane(~done)
    return to_host.ask(bar, due, countdown - 1, countdown, done, *shown)


def check_history(rows: int | None, x: Vector, problems: int = 1) -> None:
    rows, row_bytes = problems * (rows or 0), _COLUMNS * tree.scalar_dtype(x).itemsize
    advice = "Lower maxiter, or pass the number of iterations to keep as history."
    checks.affordable(f"history with {rows:,} rows", rows * row_bytes, advice, _MOST_HISTORY_BYTES)


def _row(state: State, event: Event) -> History:
    direction = state.direction
    return History(
        nit=state.nit,
        nfev=state.nfev,
        fun=state.f,
        grad_norm=state.g_norm,
        step=event.alpha,
        beta=event.beta,
        restarted=event.restarted,
        gg=direction.gg,
        gd=direction.slope,
        dd=direction.dd,
        unit=state.unit,
    )


def _written(record: Record, new: History, event: Event) -> Record:
    """A new row for an iteration. A new look at the same point corrects its row."""
    assert record.history is not None
    assert record.row is not None
    row = record.row + (event.alpha > 0).astype(jnp.int32)
    old = jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, row, keepdims=False), record.history)
    new = new._replace(step=jnp.where(event.alpha > 0, event.alpha, old.step))
    new = xla.select(event.moved & (row < record.history.nit.size), new, old)
    history = jax.tree.map(
        lambda a, b: lax.dynamic_update_index_in_dim(a, b, row, 0), record.history, new
    )
    return record._replace(history=history, row=row)
