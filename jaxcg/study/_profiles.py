"""Summaries of a comparison: performance profiles and pairwise counts."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcg._base import checks
from jaxcg.study._optional import require

if TYPE_CHECKING:
    from pandas import DataFrame

COSTS = {"nfev": "calls", "nit": "iterations", "nf+3ng": "nf + 3ng", "seconds": "time"}


def profile(frame: "DataFrame", cost: str = "nfev") -> "DataFrame":
    """Dolan and Moré's performance profiles, as a table.

    A method's profile at τ is the share of the problems that it solves within τ times
    the least cost of any method. Problems that none solves count in the total. Those
    that lack a row for some method are left out.

    Args:
        frame: the result of `compare` or `load`, or some of its rows.
        cost: `"nfev"`, `"nit"`, `"nf+3ng"` or `"seconds"`.

    Returns:
        A column per method, indexed by each τ at which some profile steps up.
    """
    costs = _costs(frame, cost)
    if cost != "seconds":
        costs = costs.clip(lower=1)  # A start at the answer costs no iterations.
    ratios = costs.div(costs.min(axis=1), axis=0).to_numpy()
    taus = np.union1d([1.0], ratios[np.isfinite(ratios)])
    # NaN, the ratio of a failure, sorts last.
    counts = [np.searchsorted(np.sort(r), taus, side="right") for r in ratios.T]
    pandas = require("pandas")
    return pandas.DataFrame(
        np.transpose(counts) / len(costs),
        index=pandas.Index(taus, name="tau"),
        columns=costs.columns,
    )


def pairwise(
    frame: "DataFrame", method: str, cost: str = "nfev", *, ftol: float = 1e-3
) -> "DataFrame":
    """How often `method` costs less than each other method, more, or the same.

    As in Andrei's comparisons, costs are compared only where the final values differ
    by less than `ftol`. We also ask that both methods solved the problem.

    Args:
        frame: the result of `compare` or `load`, or some of its rows.
        method: a label in the frame's `method` column.
        cost: `"nfev"`, `"nit"`, `"nf+3ng"` or `"seconds"`.
        ftol: the difference below which two final values count as the same minimum.

    Returns:
        A row per other method. `better`, `worse` and `tied` count problems from the
        side of `method`, and `ratio` is the geometric mean over them of its cost to the
        other's. `only_this` and `only_other` count problems that just one solved.
    """
    checks.finite_nonnegative("ftol", ftol)
    ftol = float(ftol)
    costs = _costs(frame, cost)
    if method not in costs.columns:
        raise ValueError(f"method must be one of {list(costs.columns)}, but got {method!r}.")
    values = _table(frame, frame["fun"]).loc[costs.index]
    solved, rows = costs.notna(), {}
    for other in costs.columns.drop(method):
        same = solved[method] & solved[other]
        same &= (values[method] - values[other]).abs() < ftol
        this, that = costs[method][same], costs[other][same]
        ratios = this / that if cost == "seconds" else this.clip(1) / that.clip(1)
        rows[other] = {
            "better": (this < that).sum(),
            "worse": (this > that).sum(),
            "tied": (this == that).sum(),
            "ratio": np.exp(np.log(ratios).mean()),
            "only_this": (solved[method] & ~solved[other]).sum(),
            "only_other": (solved[other] & ~solved[method]).sum(),
        }
    table = require("pandas").DataFrame.from_dict(rows, orient="index")
    return table.rename_axis(f"{method} against")


def _costs(frame: Any, cost: str) -> Any:
    """Problems down, methods across, and NaN where a problem was not solved."""
    if cost not in COSTS:
        raise ValueError(f"cost must be one of {list(COSTS)}, but got {cost!r}.")
    needed = ["problem", "method", "solved"]
    needed += ["nf", "ng"] if cost == "nf+3ng" else [cost]
    absent = [name for name in needed if name not in getattr(frame, "columns", ())]
    if absent:
        raise TypeError(f"frame must come from compare, but lacks the columns {absent}.")
    if frame.duplicated(["problem", "method"]).any():
        raise ValueError("frame has several rows for the same problem and method.")
    values = frame["nf"] + 3 * frame["ng"] if cost == "nf+3ng" else frame[cost]
    if (values.isna() & frame["solved"]).any():
        hint = " Run compare with timed=True." if cost == "seconds" else ""
        raise ValueError(f"cost is {cost!r}, which frame does not record.{hint}")
    complete = _table(frame, frame["solved"]).notna().all(axis=1)
    if not complete.any():
        raise ValueError("frame has no problem with a row for every method.")
    return _table(frame, values.where(frame["solved"]))[complete]


def _table(frame: Any, values: Any) -> Any:
    long = frame[["problem", "method"]].assign(value=values.to_numpy(dtype=float))
    wide = long.pivot(index="problem", columns="method", values="value")
    return wide[frame["method"].unique()]
