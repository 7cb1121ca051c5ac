"""`jaxcg.scipy.minimize`."""

import inspect
import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from jaxcg.scipy import _constraints, _options, _result, _solve
from jaxcg.scipy._functions import Caller, Function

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
    box = _options.box_of(bounds, x0, name == "slsqp" or (not name and bool(constraints)))
    caller, began = Caller(), time.perf_counter()
    x0, least = np.clip(x0, *box), _options.least_steps(options)
    function = lambda fun, jac, args: Function(fun, jac, args, x0, box, least, caller)
    objective = function(fun, jac, args if isinstance(args, tuple) else (args,))
    if objective.size != 1:
        raise ValueError("The user-provided objective function must return a scalar value.")
    domain = _constraints.read(constraints, function)
    points = [x0] if options.get("return_all") else None
    name = name or ("slsqp" if domain else "bfgs" if bounds is None else "l-bfgs-b")
    ours, budget = _options.translated(name, options, x0.size, domain is not None)
    stops = _callback(callback, objective, points, caller)

    solved = _solve.solve(objective, domain, x0, box, ours, budget, stops, caller)
    if not objective.confirm(x := np.array(solved.result.x[0])):
        solved = _solve.solve(objective, domain, x, box, ours, budget, stops, caller)
    found = _result.reported(solved, objective, domain, name, time.perf_counter() - began)
    if any(f.jac is None for f in (objective, *(domain.each if domain else ()))):
        # SciPy has no difference for a variable that cannot move.
        found["grad" if name == "trust-constr" else "jac"][box[0] == box[1]] = np.nan
    if points is not None:
        found["allvecs"] = points
    if options.get("disp"):
        print(f"{found.message}\n{'Current function value:':>32} {found.fun:f}")
        print(f"{'Iterations:':>20} {found.nit}\n{'Function evaluations:':>30} {found.nfev}")
    return found


def _callback(
    callback: Any, objective: Function, points: list[np.ndarray] | None, caller: Caller
) -> Callable[[np.ndarray, int], bool] | None:
    from scipy.optimize import OptimizeResult

    if callback is None and points is None:
        return None
    callback = (lambda x: None) if callback is None else callback
    try:
        parameters = inspect.signature(callback).parameters
    except (TypeError, ValueError):
        parameters = {}
    needed = [p for p in parameters.values() if p.default is p.empty and p.kind < p.VAR_POSITIONAL]

    def state(x: np.ndarray, nit: int) -> "OptimizeResult":
        # The solve's own value may have been interpolated.
        return OptimizeResult(x=x, fun=float(objective.value(x)[0]), nit=nit)

    def stops(x: np.ndarray, nit: int) -> bool:
        if points is not None:
            points.append(x.copy())
        try:
            if set(parameters) == {"intermediate_result"}:
                caller(lambda at: callback(intermediate_result=at), state(x, nit))
            elif len(needed) == 2:
                # Only this form, which is that of trust-constr, stops by its answer.
                return bool(caller(callback, x.copy(), state(x, nit)))
            else:
                caller(callback, x)
        except StopIteration:
            return True
        return False

    return stops
