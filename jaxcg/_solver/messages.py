"""What a result says about how its solve ended. It is all worked out on the host."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg._base.tree import PyTree
from jaxcg._solver.causes import Cause

# Codes for `Details.memory`. A positive one is the number of pairs in a limited memory, and that of
# a subspace is lowered by its rank.
PLAIN, DENSE, OTHER, SUBSPACE = 0, -1, -2, -3
# The most variables for which a dense matrix is advised. Beyond, a subspace is quicker.
_DENSE_UP_TO = 1000
_RESUME = "go on with resume=result.state"

_TEXTS = {
    Cause.MINIMUM: "Converged.",
    Cause.GTOL: "Converged.",
    Cause.FTOL: "Converged. The fall still to come is estimated to be within ftol.",
    Cause.FEASIBLE_MINIMUM: "Converged. The constraints are met.",
    Cause.VALIDATED: "Stopped early. x is the point on the way at which validation was least.",
    Cause.VALIDATION_NOT_FINITE: "validation was NaN or inf at every point on the way.",
    Cause.NOT_A_MEAN: (
        "With chunk_size, fun must be a mean over its rows, plus terms that need none. But its "
        "value on some rows is not the mean of its values on parts of them, or the same holds "
        "for aux. A sum, a root of a mean, weights divided by their sum and BatchNorm in training "
        "all do that. Write fun as a mean, or leave chunk_size out."
    ),
    Cause.INFEASIBLE: (
        "The constraints could not be met: no point near x violates them less. Check that they "
        "agree with each other and with the bounds, or start nearer to a point that meets them."
    ),
    Cause.UNSETTLED: (
        "No further progress: the constraints and their multipliers do not settle. A constraint "
        "may have a kink, or no slope at the answer. Write it in another form, or start elsewhere."
    ),
    Cause.LIMITS_CROSS: "The limits of a constraint cross: a lower one lies above its upper one.",
    Cause.CONSTRAINT_NOT_FINITE: (
        "The value or the slope of {constraint} is NaN or inf at x0. That often comes from sqrt "
        "or norm at zero. Start elsewhere, or limit the square of the norm."
    ),
    Cause.MAX_ITERATIONS: f"Ran out of iterations. Raise maxiter, or {_RESUME}.",
    Cause.MAX_EVALUATIONS: f"Ran out of evaluations. Raise maxfev, or {_RESUME}.",
    Cause.MAX_TIME: f"Ran out of time. Raise maxtime, or {_RESUME}.",
    Cause.STOPPED: "Stopped by the callback or by Ctrl-C. resume=result.state goes on.",
    Cause.NOISE: (
        "No further progress: the value does not fall where the gradient says that it should. "
        "fun is noisy or has a jump here. Tighten the tolerance of any solver inside it."
    ),
    Cause.KINK: (
        "No further progress: x is at a kink, as of abs or maximum, where the gradient jumps. "
        "It may be the minimum, but no gradient can show that. To be sure, smooth the kink. For an "
        "L1 penalty, split each variable into two nonnegative ones, as the page on bounds shows."
    ),
    Cause.WALL: (
        "No further progress: the gradient leads into a wall, beyond which fun is not finite "
        "or has no slope. The slope is steepest in {name}. Pass bounds, or transform the variables."
    ),
    Cause.WRONG_GRADIENT: (
        "No further progress: the values of fun contradict the gradient that you supplied. "
        "Compare it with jax.grad or with finite differences. If it is right, fun is noisy."
    ),
    Cause.ROUNDING: (
        "No further progress: the gradient becomes no smaller, as when rounding limits it. "
        "If you passed a gtol, loosen it, or leave it out to have the cause looked for."
    ),
    Cause.NARROW_VALLEY: (
        "No further progress: x lies in a valley too narrow to follow at this precision, "
        "and there may be lower points along it. Centre and scale the data."
    ),
    Cause.PLATEAU: (
        "No further progress: {name} lies on a plateau. It has no effect on fun here, but has one "
        "farther away, as when a model saturates. Start it nearer to where it matters, or bound it."
    ),
    Cause.POLE: (
        "No further progress: fun keeps falling as {name} nears its bound, and is not finite on "
        "it, as when a variance shrinks to zero. Move the bound inward, or add a prior."
    ),
    Cause.ENDLESS_FALL: (
        "The objective seems unbounded below: it keeps falling as {name} moves. "
        "Check its sign, or add a penalty."
    ),
    Cause.AT_INFINITY: (
        "The minimum seems to lie at infinity: {name} keeps growing for ever smaller gains, "
        "as for separable data. Add a penalty or a bound for it, or take it out of the model."
    ),
    Cause.FUNNEL: (
        "The objective seems unbounded below: as {name} moves, it falls into a funnel too narrow "
        "for x to resolve, as when a variance shrinks to zero. Add a prior or a bound for that "
        "variable, or use a non-centred form."
    ),
    Cause.RUINED: (
        "The minimum seems to lie at infinity: {name} has grown until noise hides its effect, and "
        "rounding may have made the value too low. Add a penalty or a bound for it."
    ),
}
_STEEP = (Cause.WALL, Cause.POLE)
_SLOW = (Cause.MAX_ITERATIONS, Cause.MAX_EVALUATIONS, Cause.MAX_TIME)
_HELPED_BY_DIGITS = (Cause.NOISE, Cause.KINK, Cause.ROUNDING, Cause.NARROW_VALLEY)


class Details(NamedTuple):
    """Arrays, so that they pass through `jit` and `vmap`."""

    cause: Any
    # The place among all the variables of the one that runs away, or -1.
    variable: Any
    # ‖g‖∞, over the variables that no bound holds.
    g_norm: Any
    # The preconditioner, and whether `auto` chose it.
    memory: Any
    is_auto: Any

    @staticmethod
    def of(cause: np.ndarray) -> "Details":
        return Details(cause, *(np.full(cause.shape, v) for v in (-1, np.nan, OTHER, False)))


def of(details: Details, x: PyTree, jac: PyTree, fun: Any, multipliers: Any) -> Any:
    """The message, or an array of them for a batch."""
    # The gradient has None for whatever in x is no variable.
    slopes = {jax.tree_util.keystr(path): a for path, a in jax.tree.leaves_with_path(jac)}
    leaves = {jax.tree_util.keystr(path): a for path, a in jax.tree.leaves_with_path(x)}
    causes = np.asarray(details.cause)
    shapes = {path: a.shape[causes.ndim :] for path, a in slopes.items()}
    is_coarse = any(np.dtype(a.real.dtype).itemsize < 8 for a in [fun, *slopes.values()])
    size = sum(map(math.prod, shapes.values()))
    if np.isin(causes, (Cause.NOT_FINITE, *_STEEP)).any():
        leaves, slopes, fun = jax.device_get(({path: leaves[path] for path in slopes}, slopes, fun))

    texts = np.empty(causes.shape, object)
    for i in np.ndindex(causes.shape):
        cause, place = Cause(int(causes[i])), int(details.variable[i])
        if cause == Cause.NOT_FINITE:
            texts[i] = _not_finite(_joined(leaves, i), fun[i], _joined(slopes, i), shapes)
            continue
        if cause in _STEEP:
            place = int(np.argmax(np.abs(_joined(slopes, i))))
        texts[i] = _TEXTS[cause].format(
            name=_name(shapes, place), constraint=_spoilt(multipliers, i)
        )
        if cause in _SLOW:
            texts[i] += f" If progress is slow, try {_advice(int(details.memory[i]), size)}."
        if cause in _HELPED_BY_DIGITS and is_coarse:
            texts[i] += " Rounding can cause this at your precision: try float64."
    return texts[()]


def text(cause: Cause) -> str:
    return _TEXTS[cause]


def choice(details: Details) -> str | None:
    """What `auto` chose, if it did."""
    memory = int(details.memory)
    if not details.is_auto:
        return None
    if memory <= SUBSPACE:
        return f"a subspace of rank {SUBSPACE - memory}"
    names = {PLAIN: "no preconditioner", DENSE: "a dense matrix"}
    return names.get(memory, f"a limited memory of {memory} steps")


def _advice(memory: int, size: int) -> str:
    banded = "hessian(bandwidth), if the Hessian is banded"
    if memory == DENSE:
        kind = "hessian()" if size <= _DENSE_UP_TO else banded
    elif size <= _DENSE_UP_TO:
        kind = "dense()"
    elif memory <= SUBSPACE:
        kind = f"subspace(rank) with a larger rank, or {banded}"
    else:
        kind = "limited_memory()" if memory == PLAIN else f"subspace(), or {banded}"
    return f"preconditioner=jaxcg.precondition.{kind}"


def _not_finite(x: np.ndarray, fun: Any, g: np.ndarray, shapes: dict[str, Any]) -> str:
    first = lambda v: _name(shapes, int(np.argmin(np.isfinite(v))))
    finding = "jax_debug_nans finds where a NaN arises."
    if not np.isfinite(x).all():
        return f"The start is not finite: {first(x)}, or a bound on it, is NaN or inf."
    if not np.isfinite(fun):
        return f"The value at x0 is not finite. Start inside the domain of fun. {finding}"
    if not np.isfinite(g).all():
        return (
            f"The gradient at x0 is not finite in {first(g)}. That often comes from sqrt or norm "
            f"at zero, or from the unused branch of a jnp.where. {finding}"
        )
    return "The bounds cross: a lower bound lies above its upper bound."


def _spoilt(multipliers: Any, problem: tuple[int, ...]) -> str:
    """The constraint whose multiplier is NaN."""
    each = multipliers if isinstance(multipliers, list) else []
    names = (
        f"constraints[{i}]" for i, a in enumerate(each) if np.isnan(np.asarray(a)[problem]).any()
    )
    return next(names, "the constraint")


def _joined(leaves: dict[str, Any], problem: tuple[int, ...]) -> np.ndarray:
    return np.concatenate([np.ravel(a[problem]).astype(complex) for a in leaves.values()])


def _name(shapes: dict[str, Any], place: int) -> str:
    """The variable at this place, by its path in `x0`."""
    for path, shape in shapes.items():
        if 0 <= place < math.prod(shape):
            index = ", ".join(map(str, np.unravel_index(place, shape))) if shape else ""
            return f"x0{path}[{index}]" if shape else f"x0{path}"
        place -= math.prod(shape)
    return "x"
