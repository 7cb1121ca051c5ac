"""What a solve returns."""

import collections
import enum
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcg._base import checks
from jaxcg._base.tree import PyTree
from jaxcg._solver import messages
from jaxcg._solver.causes import PER_STATUS
from jaxcg._solver.messages import Details


class Status(enum.IntEnum):
    """Why a solve ended. Only `CONVERGED` is a success."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    MAX_EVALUATIONS = 2
    NO_PROGRESS = 3
    NOT_FINITE = 4
    UNBOUNDED = 5
    STOPPED = 6
    MAX_TIME = 7
    INFEASIBLE = 8


class Iterate(NamedTuple):
    """What a callback sees after an iteration, as NumPy values.

    `fun` and `jac` may be interpolated, where the objective is quadratic along the step.
    With `data`, they are those of the `rows` in use.
    """

    x: PyTree
    fun: float
    jac: PyTree
    nit: int
    nfev: int
    rows: int | None = None


class History(NamedTuple):
    """A row for the start and one for each iteration; later rows repeat the last.

    Attributes:
        nit: the iteration.
        nfev: the calls made so far.
        fun: the value.
        grad_norm: ‖g‖∞.
        step: the step length α that led here.
        beta: the β of the direction d that leaves here.
        restarted: whether that direction is a restart.
        gg, gd, dd: g·g, g·d and d·d, in the preconditioner's metric.
        unit: 1, unless the gradient is too large or small to square. `step`, `gg`, `gd`
            and `dd` are those of the objective divided by it.
        rows: with `data`, how many rows were in use. The other columns are those of these rows.
        validation: with `validation`, its value.
    """

    nit: Array
    nfev: Array
    fun: Array
    grad_norm: Array
    step: Array
    beta: Array
    restarted: Array
    gg: Array
    gd: Array
    dd: Array
    unit: Array
    rows: Array | None = None
    validation: Array | None = None

    def trimmed(self) -> "History":
        """The history without its repeated rows. For use outside `jit`."""
        rows = int(np.max(self.nit)) + 1
        return jax.tree.map(lambda column: column[..., :rows], self)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Result:
    """The outcome of a solve, with SciPy's names. It passes through `jit` and `vmap`.

    Attributes:
        x: the minimiser, or on any failure the best point seen. It is shaped like `x0`.
        fun: the value at `x`.
        jac: the gradient at `x`, as `jax.grad` gives it.
        nit: the number of iterations.
        nfev: the number of calls of `fun`, whether for value, gradient or both. With `data`, the
            number of passes over the rows, rounded up.
        status: a `Status`, as an integer array.
        success: whether `status` is `Status.CONVERGED`.
        aux: the second output of `fun` at `x`, with `has_aux=True`.
        history: a `History`, if one was asked for.
        state: what `resume=` takes. Its inside is private.
        nhev: the number of Hessian-vector products. Those of a rule count in `nfev` too.
        details: what the message and the printed result are made from. Its inside is private.
        multipliers: with constraints, an array λ in the shape of each, such that the gradient of
            `fun + Σ λ c` is zero. λ is positive at an upper limit and negative at a lower one.
        violation: with constraints, the most by which an entry of one exceeds its limits.
        validation: with `validation`, its value at `x`.
    """

    x: PyTree
    fun: Array
    jac: PyTree
    nit: Array
    nfev: Array
    status: Array
    success: Array
    aux: PyTree = None
    history: History | None = None
    state: PyTree = None
    nhev: Array | None = None
    details: Details | None = None
    multipliers: Any = None
    violation: Array | None = None
    validation: Array | None = None

    @property
    def message(self) -> Any:
        """What happened and what to try: a string, or an array of them for a batch."""
        if checks.is_traced(self.status):
            raise TypeError("message exists only outside jit and vmap. Use status here.")
        status = np.asarray(self.status)
        # Results that earlier releases stored have no details.
        details = self.details or Details.of(PER_STATUS * status)
        return messages.of(jax.device_get(details), self.x, self.jac, self.fun, self.multipliers)

    def __getitem__(self, key: Any) -> "Result":
        """The result of one problem of a batch, or of a slice of them."""
        if not isinstance(key, str) and np.ndim(self.status):
            if isinstance(key, int | np.integer):
                # JAX would clamp an index that is too large.
                key = range(len(self.status))[key]
            return jax.tree.map(lambda a: a[key] if np.ndim(a) else a, self)
        raise TypeError(
            f"A Result has no item {key!r}. Read its attributes, as in result.x, or use "
            "jaxcg.scipy.minimize, whose result is a dict."
        )

    def __repr__(self) -> str:
        concrete = isinstance(self.status, Array | np.ndarray) and not any(
            checks.is_traced(leaf) for leaf in jax.tree.leaves((self.status, self.fun, self.x))
        )
        if not concrete:
            return f"Result(status={self.status!r}, ...)"
        if self.status.ndim:
            counts = collections.Counter(np.ravel(self.status).tolist())
            tally = ", ".join(f"{n} {Status(s).name}" for s, n in sorted(counts.items()))
            return f"Result of {self.status.size} problems: {tally}"
        details = self.details
        rows = {
            "Result": self.message,
            "x": _summary(self.x),
            "fun": f"{float(self.fun):.8g}",
            "‖g‖∞": details and f"{float(details.g_norm):.2g}",
            "excess": self.violation is not None and f"{float(self.violation):.2g}",
            "valid": self.validation is not None and f"{float(self.validation):.8g}",
            "nit": f"{int(self.nit)}",
            "nfev": f"{int(self.nfev)}",
            "nhev": self.nhev and f"{int(self.nhev)}",
            "auto": details and messages.choice(details),
        }
        return "\n".join(f"{name:>6}: {text}" for name, text in rows.items() if text)


def _summary(x: PyTree) -> str:
    arrays = [leaf for leaf in jax.tree.leaves(x) if isinstance(leaf, Array | np.ndarray)]
    count = sum(leaf.size for leaf in arrays)
    if count <= 12:
        text = str(jax.tree.map(lambda a: _Printed(a) if isinstance(a, Array) else a, x))
        if len(text) <= 200:
            return " ".join(text.split())
    return f"{count:,} numbers in {len(arrays)} array{'s' * (len(arrays) != 1)}"


class _Printed:
    def __init__(self, array: Array) -> None:
        self.array = array

    def __repr__(self) -> str:
        return np.array2string(np.asarray(self.array), precision=6)
