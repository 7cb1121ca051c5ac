"""The quantities of Dai's convergence analysis, along a real solve."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

import jaxcg
from jaxcg.study._optional import require

if TYPE_CHECKING:
    from pandas import DataFrame


def diagnostics(result: jaxcg.Result | jaxcg.History) -> "DataFrame":
    """What convergence proofs bound, for each direction that a solve searched along.

    Equation numbers are those of Dai, "Convergence Analysis of Nonlinear Conjugate
    Gradient Methods". Under a preconditioner, norms and angles are in its metric.

    Args:
        result: the result of one solve with `history=True`, or its history.

    Returns:
        A row per direction d, indexed by the iteration it leaves from, with columns:

        - `cos_theta`: −g·d / (‖g‖ ‖d‖) (8.3.10).
        - `descent`: −g·d / ‖g‖², which sufficient descent keeps above zero (8.2.3).
        - `zoutendijk`: the running sum of (g·d)² / ‖d‖², which stays bounded (8.2.2).
        - `log10_beta_sum`: log₁₀ of the running sum of the products of β⁻², whose
          divergence ensures convergence (8.3.5). The sum itself soon overflows. Where
          β = 0, as at a restart, it begins again from 1, as for a new start.
        - `gradient`, `length`: ‖g‖, and the length α‖d‖ of the step taken.
        - `beta`, `restarted`: as in the history.
    """
    history = history_of("result", result)
    # No step was taken along the direction of the last row.
    gg, gd, dd, unit, beta = (
        np.asarray(column, float)[:-1]
        for column in (history.gg, history.gd, history.dd, history.unit, history.beta)
    )
    restarted = np.asarray(history.restarted)[:-1]
    with np.errstate(all="ignore"):
        columns = {
            "cos_theta": -gd / np.sqrt(gg) / np.sqrt(dd),
            "descent": -gd / gg,
            "zoutendijk": np.cumsum((unit * (gd / np.sqrt(dd))) ** 2),
            "log10_beta_sum": _log_beta_sum(np.where(restarted, 0, beta)) / np.log(10),
            "gradient": unit * np.sqrt(gg),
            # The history's step multiplies d over `unit`.
            "length": np.asarray(history.step, float)[1:] * np.sqrt(dd),
            "beta": beta,
            "restarted": restarted,
        }
    return require("pandas").DataFrame(columns).rename_axis("nit")


def history_of(name: str, result: Any) -> jaxcg.History:
    """The history of one solve, on the host and without its repeated rows."""
    if not isinstance(result, jaxcg.Result | jaxcg.History):
        raise TypeError(f"{name} must be a jaxcg.Result or History, not a {type(result).__name__}.")
    history = result.history if isinstance(result, jaxcg.Result) else result
    if history is None:
        raise ValueError(f"{name} has no history. Solve with history=True.")
    if history.nit.ndim != 1:
        raise ValueError(
            f"{name} holds a batch. Pick one solve, as in "
            "jax.tree.map(lambda a: a[0], result.history)."
        )
    nit = np.asarray(history.nit)
    rows = int(np.argmax(nit)) + 1
    return jax.tree.map(lambda column: np.asarray(column)[:rows], history)


def _log_beta_sum(beta: np.ndarray) -> np.ndarray:
    sums = np.zeros(len(beta))
    log_product = 0.0
    for k in range(1, len(beta)):
        if beta[k] == 0:
            log_product = 0.0
        else:
            log_product -= 2 * np.log(abs(beta[k]))
            sums[k] = np.logaddexp(sums[k - 1], log_product)
    return sums
