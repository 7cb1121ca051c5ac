"""What a plain call does between trips or slices: Ctrl-C, the clock, the callback and the bar."""

import contextlib
import functools
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxcg._base._xla import internals
from jaxcg._drivers.bars import Bar
from jaxcg._drivers.callback import Callback
from jaxcg._drivers.training_loop import LATE
from jaxcg._solver.causes import Cause
from jaxcg._solver.result import Result

# The solver makes NaN and inf on purpose, and moves its own arrays. Neither is the user's bug.
_SOLVERS_SETTINGS = (
    ("jax_debug_nans", jax.debug_nans, False),
    ("jax_debug_infs", jax.debug_infs, False),
    ("jax_transfer_guard_host_to_device", jax.transfer_guard_host_to_device, "allow"),
    ("jax_transfer_guard_device_to_host", jax.transfer_guard_device_to_host, "allow"),
    ("jax_transfer_guard_device_to_device", jax.transfer_guard_device_to_device, "allow"),
)
# The part of `maxtime` that samples leave for all the rows.
_FOR_ALL_ROWS = 0.3


def unchecked() -> contextlib.AbstractContextManager[Any]:
    """The solver's own settings."""
    return _entered([(switch, value) for _, switch, value in _SOLVERS_SETTINGS])


def as_called(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of the user's, which will run under the settings that hold now."""
    settings: Any = [(switch, getattr(jax.config, name)) for name, switch, _ in _SOLVERS_SETTINGS]
    settings.append((jax.disable_jit, internals.setting("jax_disable_jit")))

    def call(*arguments: Any) -> Any:
        with _entered(settings):
            return function(*arguments)

    return call


class Watch:
    def __init__(
        self, maxtime: float | None, callback: Callback | None, bar: Bar | None, has_rows: bool
    ) -> None:
        self._has_rows = has_rows
        self.maxtime, self.bar = math.inf if maxtime is None else maxtime, bar
        self.callback = callback and as_called(callback.stops)
        # Ctrl-C or the callback's exception, which waits until the solve can hand over its work.
        self.error: BaseException | None = None

    @functools.cached_property
    def deadline(self) -> float:
        """The clock starts when this is first read, which is once the programs are compiled."""
        return time.perf_counter() + self.maxtime

    @property
    def halt(self) -> Cause:
        if self.error:
            return Cause.STOPPED
        return Cause.MAX_TIME if self.deadline <= time.perf_counter() else Cause.NONE

    @property
    def is_late(self) -> bool:
        """Whether samples of the rows have had their part of the time."""
        left = self.deadline - time.perf_counter()
        return self._has_rows and left < _FOR_ALL_ROWS * self.maxtime

    @property
    def signal(self) -> int:
        """What a compiled loop is told: a cause to stop for, or that it is late."""
        halt = self.halt
        return int(LATE) if halt == Cause.NONE and self.is_late else halt

    @contextlib.contextmanager
    def uncounted(self) -> Iterator[None]:
        """The clock stands still, as it does for any compilation."""
        left = self.deadline - time.perf_counter()
        yield
        self.deadline = time.perf_counter() + left

    def stops(self, *iterate: Any) -> bool:
        """Whether the callback asks to stop."""
        assert self.callback is not None
        try:
            return bool(self.error) or self.callback(*iterate)
        except BaseException as error:
            self.error = error
            return True

    def over(self, solve: Callable[[], Result]) -> Result:
        """The result of `solve`. Any error that was held back is raised, with the result on it."""
        with self._deferring(), unchecked(), jax.disable_jit(False):
            result = solve()
        if self.error:
            with contextlib.suppress(AttributeError):
                self.error.result = result  # pyright: ignore[reportAttributeAccessIssue]
            raise self.error
        return result

    @contextlib.contextmanager
    def _deferring(self) -> Iterator[None]:
        """Note the first `KeyboardInterrupt` in place of raising it. A second one is raised."""
        previous = signal.getsignal(signal.SIGINT)
        if not callable(previous) or threading.current_thread() is not threading.main_thread():
            yield
            return

        def handle(number: int, frame: Any) -> None:
            try:
                previous(number, frame)
            except KeyboardInterrupt as error:
                if self.error:
                    raise
                self.error = error

        signal.signal(signal.SIGINT, handle)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, previous)


@contextlib.contextmanager
def _entered(settings: list[tuple[Any, Any]]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for switch, value in settings:
            stack.enter_context(switch(value))
        yield
