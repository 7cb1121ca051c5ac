"""A solve's result, with the fields that SciPy gives for its method."""

import time
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcg._solver.causes import PER_STATUS, Cause
from jaxcg._solver.result import Status
from jaxcg.precondition._choice import SMALL
from jaxcg.precondition._dense import MOST_BYTES
from jaxcg.scipy import _constraints
from jaxcg.scipy._constraints import InNumpy
from jaxcg.scipy._functions import Function
from jaxcg.scipy._solve import BestCall, Solved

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
# To trust-constr, 1 and 2 are successes. Any failure that is not listed is 0.
_CODES_OF_TRUST_CONSTR = {Status.CONVERGED: 1, Status.STOPPED: 3, Status.INFEASIBLE: 4}
_MESSAGES = {
    Status.CONVERGED: "Optimization terminated successfully.",
    Status.MAX_ITERATIONS: "Maximum number of iterations has been exceeded.",
    Status.MAX_EVALUATIONS: "Maximum number of function evaluations has been exceeded.",
    Status.MAX_TIME: "Maximum time has been exceeded.",
    Status.STOPPED: "`callback` raised `StopIteration`.",
}
_WITH_HESSIANS = ("newton-cg", "dogleg", "trust-ncg", "trust-exact", "trust-krylov")
_BLIND = "No step of any variable changed the value, so nothing shows that x is a minimum."


@dataclass
class Report:
    objective: Function
    domain: InNumpy | None
    # The bounds, if the call has any.
    box: tuple[np.ndarray, np.ndarray] | None
    method: str
    began: float

    def iterate(self, x: np.ndarray, nit: int, multipliers: Any) -> "OptimizeResult":
        """What a callback is shown."""
        from scipy.optimize import OptimizeResult

        # The solve's own value may have been interpolated.
        state = OptimizeResult(x=x, fun=float(self.objective.value(x)[0]), nit=nit)
        if self.method == "trust-constr":
            g = self.objective.jacobian(x)[0]
            state.update(self._of_trust_constr(x, g, nit, multipliers), status=None)
        return state

    def interrupted(self, best: BestCall, error: BaseException) -> "OptimizeResult":
        """The work so far, for which no function is called again."""
        from scipy.optimize import OptimizeResult

        return OptimizeResult(
            message=f"The solve was interrupted by {type(error).__name__}.",
            success=False,
            status=self._code(Status.STOPPED),
            **best._asdict(),
            nfev=self.objective.calls,
            njev=self.objective.jacobians,
        )

    def result(self, solved: Solved) -> "OptimizeResult":
        from scipy.optimize import OptimizeResult

        objective, domain, method = self.objective, self.domain, self.method
        result, differences = solved.result, objective.differences
        assert result.details is not None
        cause, x, g = int(result.details.cause), np.array(result.x[0]), np.array(result.jac[0])
        if cause == Cause.WRONG_GRADIENT and objective.jac is None:
            cause = Cause.NOISE
        status, details = (
            Status(cause // PER_STATUS),
            result.details._replace(cause=np.int32(cause)),
        )
        multipliers = domain and domain.by_constraint(result.multipliers.entries)
        ours = replace(result, x=x, jac=g, details=details, multipliers=multipliers)
        message = _MESSAGES.get(status) or ours.message
        if status == Status.CONVERGED and domain is None and differences.shows_nothing:
            status, message = Status.NO_PROGRESS, _BLIND
        found = OptimizeResult(
            message=message,
            success=status == Status.CONVERGED,
            status=self._code(status),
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
                _constraints.multipliers(domain, result.multipliers.entries)
                if domain
                else np.empty(0)
            )
        if method in _WITH_HESSIANS:
            found["nhev"] = 0
        if method == "trust-constr":
            entries = domain and result.multipliers.entries
            found.update(self._of_trust_constr(x, g, solved.nit, entries))
        return found

    def _code(self, status: Status) -> int:
        if self.method == "trust-constr":
            return _CODES_OF_TRUST_CONSTR.get(status, 0)
        return _CODES.get(status, 2)

    def _of_trust_constr(
        self, x: np.ndarray, g: np.ndarray, nit: int, multipliers: Any
    ) -> dict[str, Any]:
        """Its lists have an entry for each constraint, and a last one for any bounds."""
        from scipy import sparse

        domain, excess = self.domain, 0.0
        each, v = (domain.each, domain.by_constraint(multipliers)) if domain else ((), [])
        values, jacobians = [f.value(x) for f in each], [f.jacobian(x) for f in each]
        calls, differentiations = [f.calls for f in each], [f.jacobians for f in each]
        left = sum((J.T @ a for J, a in zip(jacobians, v, strict=True)), g.copy())
        if domain:
            c = np.concatenate(values)
            excess = float(abs(c - np.clip(c, domain.lower, domain.upper)).max())
        if self.box is not None:
            # The bounds take up the part of the gradient that would lead beyond them.
            whole, left = left, np.clip(left, x - self.box[1], x - self.box[0])
            is_dense = x.size <= SMALL and not any(map(sparse.issparse, jacobians))
            jacobians.append(np.eye(x.size) if is_dense else sparse.eye_array(x.size, format="csr"))
            v, values = [*v, left - whole], [*values, x.copy()]
            calls, differentiations = [*calls, 0], [*differentiations, 0]
        unused = "tr_radius", "constr_penalty", "barrier_parameter", "barrier_tolerance"
        return {
            "grad": g,
            "lagrangian_grad": left,
            "optimality": float(abs(left).max()),
            "constr": values,
            "jac": jacobians,
            "v": v,
            "constr_violation": excess,
            "nfev": self.objective.calls,
            "njev": self.objective.jacobians,
            "constr_nfev": calls,
            "constr_njev": differentiations,
            "constr_nhev": [0] * len(calls),
            "niter": nit,
            "method": "augmented_lagrangian",
            "execution_time": time.perf_counter() - self.began,
            **dict.fromkeys(("nhev", "cg_niter", "cg_stop_cond"), 0),
            **dict.fromkeys(unused, np.nan),
        }


def _dense_inverse(solved: Solved) -> np.ndarray | None:
    """What the default test has measured at the answer, or else what the solve has learnt."""
    (state, stopping), n = solved.states, solved.result.x[0].size
    if not hasattr(metric := state.direction.metric, "learnt"):
        return None
    matrix = metric.matrix if hasattr(metric, "matrix") else metric.factor @ metric.factor.T
    matrix = matrix / state.unit if metric.learnt else np.eye(n)
    assert solved.result.details is not None
    if solved.result.details.cause != Cause.MINIMUM or stopping.sweep.directions.rows is None:
        return matrix
    S, is_measured = stopping.sweep.directions[:2]
    S = S[is_measured]
    # A variable that is held or has no effect keeps its learnt entry, so the matrix is definite.
    return S.T @ S / state.unit + np.diag(np.where(is_measured, 0, np.diag(matrix)))


def _inverse_hessian(solved: Solved, method: str) -> Any:
    from scipy.optimize import LbfgsInvHessProduct
    from scipy.sparse.linalg import aslinearoperator

    n = solved.result.x[0].size
    s, y = (np.diff(np.reshape(v, (-1, n)), axis=0) for v in zip(*solved.trail, strict=True))
    is_usable = np.sum(s * y, axis=1) > 0
    pairs = LbfgsInvHessProduct(s[is_usable], y[is_usable])
    if (matrix := _dense_inverse(solved)) is not None:
        operator: Any = aslinearoperator(matrix)
        operator.todense = matrix.copy
        # The last steps, as SciPy's has them. The matrix has learnt from the earlier ones too.
        for name in "sk", "yk", "rho", "n_corrs":
            setattr(operator, name, getattr(pairs, name))
    else:
        operator = pairs
    is_large = 64 * n * n > MOST_BYTES
    # After an endless fall the matrix may have overflowed.
    with np.errstate(all="ignore"):
        return operator if method == "l-bfgs-b" or is_large else operator.matmat(np.eye(n))
