"""SciPy's methods, options and bounds, in our terms."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcg import precondition, search
from jaxcg._base import checks
from jaxcg._base.bounds import Bounds, as_arrays
from jaxcg.precondition._choice import SMALL
from jaxcg.scipy._solve import Budget

_WITH_GRADIENTS = ("cg", "bfgs", "l-bfgs-b", "tnc", "slsqp", "newton-cg", "dogleg")
_WITH_GRADIENTS += ("trust-constr", "trust-ncg", "trust-exact", "trust-krylov")
_WITHOUT_GRADIENTS = ("nelder-mead", "powell", "cobyla", "cobyqa")
_TAKEN = ("tol", "gtol", "ftol", "norm", "maxiter", "maxfun", "maxfev", "maxtime", "maxcor")
_TAKEN += ("c1", "c2", "disp", "return_all", "eps", "finite_diff_rel_step")

# Up to this many variables, BFGS keeps a dense matrix, as its `hess_inv` needs.
_DENSE_UP_TO = 1000


def method_of(method: Any, has_hessian: bool) -> str:
    """SciPy's name in lower case, or "" if there is none."""
    name = "" if method is None else str(method).lower()
    if name and name not in _WITH_GRADIENTS + _WITHOUT_GRADIENTS:
        raise ValueError(f"Unknown solver {method}")
    if name in _WITHOUT_GRADIENTS:
        text = f"jaxcg stands in for {method} with a method that needs a smooth function."
        checks.warn(text, RuntimeWarning)
    if has_hessian:
        checks.warn("jaxcg does not use Hessian information (hess, hessp).", RuntimeWarning)
    return name


def known(options: dict[str, Any]) -> dict[str, Any]:
    """The options that are set and that mean something here. The others get a warning."""
    from scipy.optimize import OptimizeWarning

    given = {key: value for key, value in options.items() if value is not None}
    if unknown := [key for key in given if key not in _TAKEN]:
        checks.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning)
    return given


def least_steps(options: dict[str, Any]) -> Callable[[np.ndarray], Any]:
    """The user's steps for finite differences. Longer ones are taken where those show nothing."""
    absolute, relative = (np.abs(options.get(key, 0)) for key in ("eps", "finite_diff_rel_step"))
    return lambda x: np.maximum(absolute, relative * abs(x))


def translated(
    method: str, options: dict[str, Any], n: int, is_constrained: bool
) -> tuple[dict[str, Any], Budget]:
    """The options of our `minimize`, and the limits that this layer keeps."""
    from scipy.optimize import OptimizeWarning

    gtol, ftol = options.get("gtol", options.get("tol")), options.get("ftol")
    if method in ("l-bfgs-b", "tnc", "slsqp") or (is_constrained and method != "trust-constr"):
        ftol = options.get("ftol", options.get("tol"))
    if is_constrained and method != "trust-constr":
        gtol = options.get("gtol")
    if gtol is not None and gtol >= 0 and 0 < options.get("norm", np.inf) < np.inf:
        gtol = gtol / n ** (1 / options["norm"])
    # TNC marks its defaults with a negative number.
    gtol, ftol = (None if tol is None or tol < 0 else tol for tol in (gtol, ftol))
    most, iterations = options.get("maxfun", options.get("maxfev")), options.get("maxiter")
    given = iterations, most, options.get("maxtime")
    budget = Budget(*(np.inf if a is None else a for a in given))
    ours = {"gtol": gtol, "ftol": ftol}
    if iterations is not None and not is_constrained:
        ours["maxiter"] = np.ceil(iterations)
    idle = {"maxcor": n <= SMALL, "norm": gtol is None}
    if unused := [key for key, is_idle in idle.items() if is_idle and key in options]:
        checks.warn(f"These options have no effect here: {', '.join(unused)}", OptimizeWarning)
    if "c1" in options or "c2" in options:
        c1, c2 = options.get("c1", 1e-4), options.get("c2", 0.4 if method == "cg" else 0.9)
        if not 0 < c1 < c2 < 1:
            raise ValueError("'c1' and 'c2' do not satisfy '0 < c1 < c2 < 1'.")
        ours["line_search"] = search.strong_wolfe(c1, c2)
    if "maxcor" in options and n > SMALL:
        ours["preconditioner"] = precondition.limited_memory(options["maxcor"])
    elif method == "bfgs" and SMALL < n <= _DENSE_UP_TO:
        ours["preconditioner"] = precondition.dense()
    return ours, budget


def box_of(bounds: Any, x0: np.ndarray, skips_nan: bool) -> tuple[np.ndarray, np.ndarray]:
    """SciPy takes any iterable for pairs, even an empty one. To SLSQP, NaN is no bound."""
    if not (bounds is None or hasattr(bounds, "lb") or isinstance(bounds, Bounds)):
        number = lambda a: None if a is None else float(np.asarray(a).item())
        bounds = [tuple(map(number, pair)) for pair in bounds] or None
    return as_arrays(bounds, x0, skips_nan)
