"""`jaxcg.scipy.minimize`."""

import contextlib
import inspect
import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from jaxcg.scipy import _constraints, _options, _solve
from jaxcg.scipy._functions import Caller, Function
from jaxcg.scipy._result import Report

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    method: str | Callable[..., Any] | None = None,
    jac: Callable[..., Any] | str | bool | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    **more_options: Any,
) -> "OptimizeResult":
    """Minimize `fun(x, *args)`, with the arguments and the result of `scipy.optimize.minimize`.

    It works in float64, whatever JAX's setting. It can also be the `method` of SciPy's function,
    which passes the options as keywords.

    Your functions are called with NumPy arrays. A gradient comes from `jac`, or from JAX if `fun`
    returns a JAX array, or else from finite differences. Every `method` runs jaxcg's default.

    >>> result = minimize(lambda x: np.cosh(x - 2).sum(), [0, 0])
    >>> result.success, result.x.round(6).tolist()
    (True, [2.0, 2.0])
    """
    from scipy import optimize

    if callable(method) and method is not minimize:
        given = (jac, hess, hessp, bounds, constraints, tol, callback, options)
        return optimize.minimize(fun, x0, args, method, *given)
    name = _options.method_of(None if callable(method) else method, bool(hess or hessp))
    options = _options.known({"tol": tol, **(options or {}), **more_options})
    x0 = np.atleast_1d(np.array(x0, float))
    if x0.ndim != 1:
        raise ValueError("'x0' must only have one dimension.")
    rules = _constraints.as_list(constraints)
    box = _options.box_of(bounds, x0, name == "slsqp" or (not name and bool(rules)))
    caller, began = Caller(), time.perf_counter()
    x0, least = np.clip(x0, *box), _options.least_steps(options)
    function = lambda fun, jac, args: Function(fun, jac, args, x0, box, least, caller)
    objective = function(fun, jac, args if isinstance(args, tuple) else (args,))
    if objective.size != 1:
        raise ValueError("The user-provided objective function must return a scalar value.")
    domain = _constraints.read(rules, function)
    points = [x0] if options.get("return_all") else None
    name = name or ("slsqp" if domain else "bfgs" if bounds is None else "l-bfgs-b")
    ours, budget = _options.translated(name, options, x0.size, domain is not None)
    report = Report(objective, domain, None if bounds is None else box, name, began)
    told = _Callback(callback, points, report, caller)
    stops = None if callback is None and points is None else told.stops

    rest = box, ours, budget, stops, caller, report.interrupted
    solved = _solve.solve(objective, domain, x0, *rest)
    if told.error is None and not objective.confirm(x := np.array(solved.result.x[0])):
        solved = _solve.solve(objective, domain, x, *rest)
    found = report.result(solved)
    if any(f.jac is None for f in (objective, *(domain.each if domain else ()))):
        # SciPy has no difference for a variable that cannot move.
        found["grad" if name == "trust-constr" else "jac"][box[0] == box[1]] = np.nan
    if points is not None:
        found["allvecs"] = points
    if told.error is not None:
        with contextlib.suppress(AttributeError):
            told.error.result = found  # pyright: ignore[reportAttributeAccessIssue]
        raise told.error
    if options.get("disp"):
        print(f"{found.message}\n{'Current function value:':>32} {found.fun:f}")
        print(f"{'Iterations:':>20} {found.nit}\n{'Function evaluations:':>30} {found.nfev}")
    return found


class _Callback:
    """The user's callback in any of SciPy's forms, and the list for `return_all`."""

    def __init__(
        self, callback: Any, points: list[np.ndarray] | None, report: Report, caller: Caller
    ) -> None:
        self._callback: Any = (lambda x: None) if callback is None else callback
        self._points, self._report, self._caller = points, report, caller
        # The callback's exception or Ctrl-C, which waits until the solve can hand over its work.
        self.error: BaseException | None = None
        try:
            parameters = inspect.signature(self._callback).parameters
        except (TypeError, ValueError):
            parameters = {}
        self._is_by_name = set(parameters) == {"intermediate_result"}
        own = [p for p in parameters.values() if p.kind < p.VAR_POSITIONAL]
        has_room = len(own) > 1 or any(p.kind == p.VAR_POSITIONAL for p in parameters.values())
        self._is_trust_constr = report.method == "trust-constr"
        needs_two = sum(p.default is p.empty for p in own) == 2
        self._takes_state = needs_two or (self._is_trust_constr and has_room)

    def stops(self, x: np.ndarray, nit: int, multipliers: np.ndarray | None) -> bool:
        """Only the forms of trust-constr stop by their answer."""
        if self._points is not None:
            self._points.append(x.copy())
        state = None
        if self._is_by_name or self._takes_state:
            state = self._report.iterate(x, nit, multipliers)
        try:
            if self._is_by_name:
                answer = self._caller(lambda: self._callback(intermediate_result=state))
                return self._is_trust_constr and bool(answer)
            if self._takes_state:
                return bool(self._caller(self._callback, x.copy(), state))
            self._caller(self._callback, x)
        except StopIteration:
            return True
        except BaseException as error:
            self.error = error
            return True
        return False
