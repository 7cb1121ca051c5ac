"""Progress bars. A plain call shows them from Python, and a compiled loop calls the host."""

import time
from typing import Any

import numpy as np

from jaxcg._base import to_host

# Seconds between updates. The host tells a compiled loop how many trips that is.
INTERVAL = 0.1
# The count may grow only this much at a time, in case the trips slow down.
_GROWTH = 8


class Bar:
    """A bar that opens at the first trip of each run and closes at the last."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._trips, self._time = 1, 0.0

    @property
    def is_due(self) -> bool:
        return time.perf_counter() - self._time >= INTERVAL

    def show(self, done: Any, *shown: Any) -> None:
        from tqdm import tqdm

        if self._bar is None:
            self._bar = tqdm(**self._options(), mininterval=0, miniters=0)
        self._time = time.perf_counter()
        count, text = self._describe(*map(np.asarray, (done, *shown)))
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(count - self._bar.n)
        if np.all(done):
            self._bar.close()
            self._bar = None

    def on_host(self) -> to_host.HostFunction:
        return to_host.receiver(self._tell)

    def _tell(self, countdown: np.ndarray, done: np.ndarray, *shown: np.ndarray) -> np.ndarray:
        if self._bar is None or np.all(countdown < 0):
            self._bar, self._trips = None, 1
        else:
            pace = INTERVAL / max(time.perf_counter() - self._time, 1e-9)
            self._trips = int(np.clip(self._trips * min(pace, _GROWTH), 1, 2**30))
        self.show(done, *shown)
        return np.full(done.shape, self._trips - 1, np.int32)

    def _options(self) -> dict[str, Any]:
        raise NotImplementedError

    def _describe(self, done: np.ndarray, *shown: np.ndarray) -> tuple[int, str]:
        raise NotImplementedError


class SolveBar(Bar):
    """Iteration, value and gradient norm. Under `vmap`, those of the slowest problems."""

    def _options(self) -> dict[str, Any]:
        return {"bar_format": "iteration {n} [{elapsed}{postfix}]"}

    def _describe(self, done: np.ndarray, *shown: np.ndarray) -> tuple[int, str]:
        nit, f, g_norm, *rows = (a if done.all() else a[~done] for a in shown)
        text = f"f={np.max(f):.8g}, |g|={np.max(g_norm):.2e}"
        text += "".join(f", {np.min(count):,} rows" for count in rows)
        return int(np.max(nit)), text + (f", {done.sum()}/{done.size} done" if done.ndim else "")


class BatchBar(Bar):
    """The number of finished problems."""

    def __init__(self, total: int) -> None:
        super().__init__()
        self._total = total

    def _options(self) -> dict[str, Any]:
        return {"total": self._total, "unit": " problems"}

    def _describe(self, done: np.ndarray, *shown: np.ndarray) -> tuple[int, str]:
        return int(np.min(shown[0])), ""
