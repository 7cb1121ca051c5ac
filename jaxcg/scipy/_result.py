"""A solve's result, with the fields that SciPy gives for its method."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcg._solver.causes import PER_STATUS, Cause
from jaxcg._solver.result import Status
from jaxcg.precondition._dense import MOST_BYTES
from jaxcg.scipy import _constraints
from jaxcg.scipy._constraints import InNumpy
from jaxcg.scipy._functions import Function
from jaxcg.scipy._solve import Solved

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# SciPy's codes. Any other failure is 2, as when its own methods lose precision.
_CODES = {
    Status.CONVERGED: 0,
    Status.MAX_ITERATIONS: 1,
    Status.MAX_EVALUATIONS: 1,
    Status.MAX_TIME: 1,
    Status.NOT_FINITE: 3,
    Status.INFEASIBLE: 4,
    Status.STOPPED: 99,
}
_MESSAGES = {
    Status.CONVERGED: "Optimization terminated successfully.",
    Status.MAX_ITERATIONS: "Maximum number of iterations has been exceeded.",
    Status.MAX_EVALUATIONS: "Maximum number of function evaluations has been exceeded.",
    Status.MAX_TIME: "Maximum time has been exceeded.",
    Status.STOPPED: "`callback` raised `StopIteration`.",
}
_BLIND = "No step of any variable changed the value, so nothing shows that x is a minimum."


def reported(
    solved: Solved, objective: Function, domain: InNumpy | None, method: str, seconds: float
) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    result, differences = solved.result, objective.differences
    assert result.details is not None
    cause, x, g = int(result.details.cause), np.array(result.x[0]), np.array(result.jac[0])
    if cause == Cause.WRONG_GRADIENT and objective.jac is None:
        cause = Cause.NOISE
    status, details = Status(cause // PER_STATUS), result.details._replace(cause=np.int32(cause))
    multipliers = domain and domain.by_constraint(result.multipliers.entries)
    ours = replace(result, x=x, jac=g, details=details, multipliers=multipliers)
    message = _MESSAGES.get(status) or ours.message
    if status == Status.CONVERGED and domain is None and differences.shows_nothing:
        status, message = Status.NO_PROGRESS, _BLIND
    found = OptimizeResult(
        message=message,
        success=status == Status.CONVERGED,
        status=_CODES.get(status, 2),
        fun=float(objective.value(x)[0] if objective.is_traced else result.fun),
        x=x,
        nit=solved.nit,
        jac=g,
        nfev=objective.calls,
        njev=objective.jacobians,
    )
    if domain is None:
        found["hess_inv"] = _inverse_hessian(solved, method)
    if domain is not None or method == "slsqp":
        found["maxcv"] = float(result.violation or 0)
        found["multipliers"] = (
            _constraints.multipliers(domain, result.multipliers.entries) if domain else np.empty(0)
        )
    if method == "trust-constr":
        found.update(_of_trust_constr(found, domain.each if domain else (), multipliers or []))
        found.update(optimality=float(result.details.g_norm), execution_time=seconds)
    return found


def _inverse_hessian(solved: Solved, method: str) -> Any:
    from scipy.optimize import LbfgsInvHessProduct
    from scipy.sparse.linalg import aslinearoperator

    state, n = solved.states[0], solved.result.x[0].size
    metric = state.direction.metric
    if hasattr(metric, "learnt"):
        matrix = metric.matrix if hasattr(metric, "matrix") else metric.factor @ metric.factor.T
        matrix = matrix / state.unit if metric.learnt else np.eye(n)
        operator: Any = aslinearoperator(matrix)
        operator.todense = matrix.copy
    else:
        s, y = (np.diff(np.reshape(v, (-1, n)), axis=0) for v in zip(*solved.trail, strict=True))
        is_usable = np.sum(s * y, axis=1) > 0
        operator = LbfgsInvHessProduct(s[is_usable], y[is_usable])
    is_large = 64 * n * n > MOST_BYTES
    return operator if method == "l-bfgs-b" or is_large else operator.matmat(np.eye(n))


def _of_trust_constr(found: Any, each: tuple[Function, ...], v: list[Any]) -> dict[str, Any]:
    jacobians = [f.jacobian(found.x) for f in each]
    pulls = (J.T @ a for J, a in zip(jacobians, v, strict=True))
    unused = "tr_radius", "constr_penalty", "barrier_parameter", "barrier_tolerance"
    return {
        "grad": found.jac,
        "lagrangian_grad": sum(pulls, found.jac.copy()),
        "constr": [f.value(found.x) for f in each],
        "jac": jacobians,
        "v": v,
        "constr_violation": found.get("maxcv", 0.0),
        "constr_nfev": [f.calls for f in each],
        "constr_njev": [f.jacobians for f in each],
        "constr_nhev": [0] * len(each),
        "niter": found.nit,
        "method": "augmented_lagrangian",
        **dict.fromkeys(("nhev", "cg_niter", "cg_stop_cond"), 0),
        **dict.fromkeys(unused, np.nan),
    }
