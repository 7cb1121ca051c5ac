"""The options that `minimize` and `minimize_many` share, checked."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import precondition, search
from jaxcg._base import checks
from jaxcg._base._xla import internals
from jaxcg._sampling import rows
from jaxcg._solver.ending import LARGEST_COUNT, Limits
from jaxcg._tracing.arguments import as_tuple
from jaxcg.methods import Choice

P = ParamSpec("P")
T = TypeVar("T")

DEFAULT_MAXITER = 10_000
_DEFAULTS = {"args": (), "method": "auto", "jit": True}
_DEFAULTS |= dict.fromkeys(("has_aux", "history", "progress"), False)
_DEFAULTS |= dict.fromkeys(("line_search", "restart", "preconditioner", "jac", "callback"))
_DEFAULTS |= dict.fromkeys(("bounds", "constraints", "manifold", "tol", "options"))
_DEFAULTS |= dict.fromkeys(("gtol", "ftol", "maxiter", "maxfev", "maxtime"))
_DEFAULTS |= dict.fromkeys(("data", "chunk_size", "validation"))

# SciPy's options, with the arguments that they stand for.
_SCIPY = {
    "gtol": "gtol",
    "maxiter": "maxiter",
    "maxfev": "maxfev",
    "maxfun": "maxfev",
    "disp": "progress",
    "c1": "line_search",
    "c2": "line_search",
    "maxcor": "preconditioner",
    "ftol": "ftol",
    "maxtime": "maxtime",
}
_NO_TOLERANCE = "Leave it out to locate the minimum as well as rounding allows, or pass ftol."
_NO_DIFFERENCES = "The gradient comes from JAX, and needs no differences."
_INSTEAD = {
    "xtol": _NO_TOLERANCE,
    "xrtol": _NO_TOLERANCE,
    "norm": "gtol bounds the largest entry. For another norm, stop from a callback.",
    "eps": _NO_DIFFERENCES,
    "finite_diff_rel_step": _NO_DIFFERENCES,
    "return_all": "Pass history=True, or collect the points in a callback.",
    "iprint": "Pass progress=True.",
    "maxls": "Pass maxfev to limit the calls.",
    "hess_inv0": "Pass preconditioner=lambda v: H @ v.",
}


class Options(NamedTuple):
    fun: Callable[..., Any]
    jac: Any
    args: tuple[Any, ...]
    has_aux: bool
    jit: bool
    bounds: Any
    constraints: Any
    manifold: Any
    data: Any
    chunk_size: int | None
    validation: Any
    choice: Choice
    limits: Limits
    # Seconds, which only the host can count.
    maxtime: float | None
    callback: Any
    # The length of the history, if there is one.
    rows: int | None
    progress: bool
    # The size of the batch, for `minimize_many`.
    problems: int | None


def checked(fun: Any, problems: int | None = None, **named: Any) -> Options:
    """The options of a call, by their names in `minimize`. A batch may have limits per problem."""
    given = _without_scipys(_DEFAULTS | named | {"fun": fun})
    checks.function("fun", given["fun"])
    checks.flag("has_aux", given["has_aux"])
    checks.flag("jit", given["jit"])
    checks.flag("progress", given["progress"])
    checks.optional(checks.function)("callback", given["callback"])
    checks.optional(checks.function)("validation", given["validation"])
    _check_rows(given["data"], given["chunk_size"])
    return Options(
        given["fun"],
        _jac(given["jac"]),
        as_tuple(given["args"]),
        bool(given["has_aux"]),
        bool(given["jit"]),
        given["bounds"],
        given["constraints"],
        given["manifold"],
        given["data"],
        given["chunk_size"] and int(given["chunk_size"]),
        given["validation"],
        Choice(given["method"], given["line_search"], given["restart"], given["preconditioner"]),
        _limits(given["gtol"], given["ftol"], given["maxiter"], given["maxfev"], problems),
        _maxtime(given["maxtime"]),
        given["callback"],
        _rows(given["history"], given["maxiter"]),
        bool(given["progress"]),
        problems,
    )


def pointing_to_scipy(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, with advice for a call that only SciPy's `minimize` would take."""

    @functools.wraps(function)
    def call(*given: P.args, **named: P.kwargs) -> T:
        if len(given) > 3 or "hess" in named or "hessp" in named:
            raise TypeError(
                f"{function.__name__} takes only fun, x0 and args by position, and no hess or "
                "hessp. jaxcg.scipy.minimize has SciPy's signature, and can be SciPy's method."
            )
        return function(*given, **named)

    return call


def is_transformed(options: Options) -> bool:
    """Whether Python cannot step in during the solve. Several processes could not agree when to."""
    if internals.is_plain() and jax.process_count() == 1:
        return False
    if options.maxtime is not None:
        raise ValueError(
            "maxtime needs a plain call in one process: under jit, vmap or grad the solve cannot "
            "read the clock. Pass maxiter or maxfev, or use minimize_many for a batch."
        )
    if not options.jit:
        raise ValueError(
            "jit=False needs a plain call in one process: under jit, vmap or grad, fun must be "
            "traced. Call minimize outside them, or leave jit=False out."
        )
    return True


def _without_scipys(given: dict[str, Any]) -> dict[str, Any]:
    """`given`, with SciPy's `tol` and `options` turned into our arguments."""
    options, given = {} if given["options"] is None else given["options"], dict(given)
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, but got {checks.describe(options)}.")
    options = {key: value for key, value in options.items() if value is not None}
    for key in options:
        if key not in _SCIPY:
            advice = _INSTEAD.get(key, f"It takes {', '.join(_SCIPY)}.")
            raise ValueError(f"options holds {key!r}, which jaxcg does not have. {advice}")
        if given[_SCIPY[key]] is not None and given[_SCIPY[key]] is not False:
            raise ValueError(f"options[{key!r}] and {_SCIPY[key]} are both given. Pass one.")
    given |= {_SCIPY[key]: value for key, value in options.items()}
    if "disp" in options:
        given["progress"] = bool(options["disp"])
    if "c1" in options or "c2" in options:
        given["line_search"] = search.strong_wolfe(options.get("c1", 1e-4), options.get("c2", 0.4))
    if "maxcor" in options:
        given["preconditioner"] = precondition.limited_memory(options["maxcor"])
    if given["gtol"] is None:
        if np.ndim(given["tol"]) == 0:
            checks.optional(checks.nonnegative)("tol", given["tol"])
        given["gtol"] = given["tol"]
    return given


def _check_rows(data: Any, chunk_size: Any) -> None:
    checks.optional(checks.count(1))("chunk_size", chunk_size)
    if data is not None:
        rows.check(data)
    elif chunk_size is not None:
        raise ValueError(
            "chunk_size needs data, whose rows it takes so many at a time. Pass the arrays as "
            "data, and write fun(x, rows, *args)."
        )


def _jac(jac: Any) -> Any:
    if jac is None or jac is True or callable(jac):
        return jac
    if jac is False:
        return None
    raise TypeError(
        f"jac must be a function, True or None, but got {checks.describe(jac)}. "
        "With None the gradient comes from JAX."
    )


def _limits(gtol: Any, ftol: Any, maxiter: Any, maxfev: Any, problems: int | None) -> Limits:
    def valid(name: str, value: Any, check: checks.Check) -> Any:
        if problems and getattr(value, "shape", ()) == (problems,):
            for entry in [value[0]] if checks.is_traced(value) else np.unique(value):
                check(name, entry)
        else:
            check(name, value)
        return value if checks.is_traced(value) else np.asarray(value, np.float64)

    def count(name: str, value: Any, least: int) -> Any:
        """Whole floats such as 1e4, and infinity, are taken too."""
        is_whole = checks.number(
            f"a whole number of at least {least}",
            lambda v: v >= least and (v == np.inf or v.is_integer()),
        )
        value = valid(name, value, is_whole)
        minimum = jnp.minimum if checks.is_traced(value) else np.minimum
        return minimum(value, LARGEST_COUNT).astype(np.int32)

    return Limits(
        None if gtol is None else valid("gtol", gtol, checks.nonnegative),
        None if ftol is None else valid("ftol", ftol, checks.nonnegative),
        count("maxiter", DEFAULT_MAXITER if maxiter is None else maxiter, 0),
        None if maxfev is None else count("maxfev", maxfev, 1),
    )


def _maxtime(maxtime: Any) -> float | None:
    checks.optional(checks.nonnegative)("maxtime", maxtime)
    if checks.is_traced(maxtime):
        raise TypeError("maxtime must be a number of seconds, but it is traced. Pass maxiter.")
    return None if maxtime is None else float(maxtime)


def _rows(history: Any, maxiter: Any) -> int | None:
    if not isinstance(history, bool | np.bool_):
        checks.count(1)("history, if not True or False,", history)
        return int(history) + 1
    if not history:
        return None
    if checks.is_traced(maxiter):
        raise TypeError(
            "history=True takes its length from maxiter, which is traced here. Pass the "
            "number of iterations to keep instead, as in history=500."
        )
    most = DEFAULT_MAXITER if maxiter is None else np.max(maxiter)
    return int(min(most, LARGEST_COUNT)) + 1
