"""Bounds as users write them, checked and laid beside the variables."""

import numbers
import textwrap
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import checks
from jaxcg._base.box import Box
from jaxcg._base.tree import PyTree, Vector


class Bounds(NamedTuple):
    """The least and the greatest value of each variable.

    Each side is a prefix of the variables' tree whose leaves broadcast. `None`, or an
    infinity, is no bound, and nor is a name that a dict leaves out. Equal bounds fix a variable.

    >>> nonnegative = Bounds(lower=0.0)
    >>> by_name = Bounds({"rate": 0.0, "share": 0.0}, {"share": 1.0})
    """

    lower: PyTree = None
    upper: PyTree = None


_ADVICE = "Pass jaxcg.Bounds(lower, upper), as in jaxcg.Bounds(0.0, None)."


def read(
    bounds: Any, structure: Any, wanted: list[bool], like: Vector, problems: int | None = None
) -> Box | None:
    """The box around the `wanted` leaves of a tree, which are shaped `like`.

    In a batch of `problems`, a bound with one axis more than its leaf has an entry for each.
    """
    if bounds is None:
        return None
    paths = jax.tree.leaves_with_path(structure.unflatten(range(structure.num_leaves)))
    names = [f"x0{jax.tree_util.keystr(path)}" for path, _ in paths]
    sides = []
    for side, prefix in _as_ours(bounds, structure, like)._asdict().items():
        try:
            spread = _spread(side, prefix, structure)
        except ValueError:
            if (spread := _by_name(prefix, [path for path, _ in paths], wanted)) is None:
                raise
        given = zip(spread, names, wanted, strict=True)
        kept = [(bound, name) for bound, name, is_variable in given if is_variable]
        sides.append([_fitted(side, *a, b, problems) for a, b in zip(kept, like, strict=True)])
    names = [name for name, is_variable in zip(names, wanted, strict=True) if is_variable]
    for name, lower, upper in zip(names, *sides, strict=True):
        _check_order(name, lower, upper)
    return Box(*sides) if jax.tree.leaves(sides) else None


def as_arrays(bounds: Any, x: np.ndarray, skips_nan: bool) -> tuple[np.ndarray, np.ndarray]:
    """Both sides in the shape of `x`, with infinities for no bound."""
    structure, nothing = jax.tree.structure(x), (-np.inf, np.inf)
    given = Bounds() if bounds is None else _as_ours(bounds, structure, [x])
    sides = []
    for side, none in zip(given, nothing, strict=True):
        side = np.array(_as_array("bounds", none if side is None else side, none), x.dtype)
        sides.append(np.where(np.isnan(side) & skips_nan, none, side))
    box = read(Bounds(*sides), structure, [True], [x])  # pyright: ignore[reportArgumentType]
    assert box is not None
    return np.broadcast_to(box.lower[0], x.shape), np.broadcast_to(box.upper[0], x.shape)


def _as_ours(bounds: Any, structure: Any, like: Vector) -> Bounds:
    if isinstance(bounds, Bounds):
        return bounds
    is_array, shape = structure.node_data() is None, like[0].shape
    if is_array and hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        sides = map(np.asarray, (bounds.lb, bounds.ub))
        return Bounds(*(a.reshape(shape) if a.size == like[0].size else a for a in sides))
    is_vector = is_array and len(shape) <= 1
    if not (is_vector and _is_pairs(bounds)):
        raise TypeError(
            f"bounds must be a jaxcg.Bounds, or SciPy's Bounds if x0 is one array, or a (min, max) "
            f"pair per variable if it is a vector, but got {checks.describe(bounds)}. {_ADVICE}"
        )
    if len(bounds) not in (1, like[0].size):
        raise ValueError(
            f"bounds holds {len(bounds)} (min, max) pairs, but x0 has {like[0].size} "
            f"variables. {_ADVICE}"
        )
    if _is_array(bounds):
        sides = bounds[:, 0], bounds[:, 1]
    elif len(bounds) == 2 and all(map(_is_array, bounds)):
        raise ValueError(
            f"bounds is a pair of arrays for two variables, which could be (lower, upper) or "
            f"a (min, max) for each. {_ADVICE}"
        )
    else:
        sides = zip(*bounds, strict=True)
    return Bounds(*(side if like[0].ndim else side[0] for side in sides))


def _is_pairs(bounds: Any) -> bool:
    if _is_array(bounds):
        return bounds.shape[1:] == (2,)
    return isinstance(bounds, list | tuple) and all(
        pair.shape == (2,) if _is_array(pair) else _is_sequence(pair) and len(pair) == 2
        for pair in bounds
    )


def _spread(side: str, prefix: PyTree, structure: Any) -> list[Any]:
    """The bound of each leaf of `structure`."""
    is_whole = prefix is None or _is_array(prefix) or isinstance(prefix, numbers.Number)
    if is_whole or structure.node_data() is None or not structure.num_leaves:
        return [prefix] * structure.num_leaves
    parts, node = jax.tree.flatten(prefix, is_leaf=lambda part: part is not prefix)
    if node.node_data() != structure.node_data() or len(parts) != len(structure.children()):
        raise ValueError(
            f"bounds.{side} must be a prefix of x0's tree, but has {_brief(node)} where x0 has "
            f"{_brief(structure)}. Write None for a part with no bound."
        )
    pairs = zip(parts, structure.children(), strict=True)
    return [bound for part, child in pairs for bound in _spread(side, part, child)]


def _by_name(prefix: PyTree, paths: list[Any], wanted: list[bool]) -> list[Any] | None:
    """The bound of each leaf, from a tree of other classes with the same names, if it is one.

    That is how the state of a Flax module relates to the module. A dict may leave names out.
    """

    def names(path: Any) -> tuple[str, ...]:
        return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)

    leaves = jax.tree.leaves_with_path(prefix, is_leaf=lambda part: part is None)
    bounds, places = {names(path): bound for path, bound in leaves}, list(map(names, paths))
    found = [next((p[:i] for i in range(1, len(p) + 1) if p[:i] in bounds), None) for p in places]
    lacks = any(key is None and is_wanted for key, is_wanted in zip(found, wanted, strict=True))
    lacks &= not isinstance(prefix, dict)
    return None if lacks or set(bounds) - set(found) else [key and bounds[key] for key in found]


def _brief(structure: Any) -> str:
    return textwrap.shorten(str(structure), 120, placeholder=" ...")


def _fitted(side: str, bound: Any, name: str, leaf: Any, problems: int | None) -> Any:
    """`bound` in the dtype of `leaf`, with as many axes or with none."""
    if bound is None:
        return None
    who, none = f"bounds.{side} for {name}", -np.inf if side == "lower" else np.inf
    if jnp.issubdtype(leaf.dtype, jnp.complexfloating):
        raise TypeError(f"{who} is given, but complex numbers have no order. Write None there.")
    bound = _as_array(who, bound, none)
    batch = bound.shape[:1] if problems and bound.ndim == leaf.ndim + 1 else ()
    own = bound.shape[len(batch) :]
    sizes = zip(own[::-1], leaf.shape[::-1], strict=False)
    broadcasts = len(own) <= leaf.ndim and all(a in (1, b) for a, b in sizes)
    if not broadcasts or batch not in ((), (problems,)):
        extra = f", nor has it that shape after an axis of {problems} problems" if problems else ""
        raise ValueError(
            f"{who} has shape {bound.shape}, which does not broadcast to {leaf.shape}{extra}."
        )
    if not checks.is_traced(bound):
        if np.isnan(bound).any():
            raise ValueError(f"{who} holds NaN. Write None or {none} for no bound.")
        if (np.asarray(bound) == -none).any():
            raise ValueError(f"{who} holds {-none}, which no number meets. No bound is {none}.")
    if 0 < bound.ndim < leaf.ndim:
        bound = bound.reshape((1,) * (leaf.ndim - bound.ndim) + bound.shape)
    with np.errstate(over="ignore"):
        return bound.astype(leaf.dtype)


def _as_array(who: str, bound: Any, none: float) -> Any:
    if _is_sequence(bound) or getattr(bound, "dtype", None) == np.dtype(object):
        items = [_as_array(who, none if item is None else item, none) for item in bound]
        traced = any(map(checks.is_traced, items))
        return jnp.stack([jnp.asarray(a, float) for a in items]) if traced else np.array(items)
    array = bound if isinstance(bound, jax.Array) else np.asarray(bound)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(f"{who} must hold real numbers, but got {checks.describe(bound)}.")
    return array


def _check_order(name: str, lower: Any, upper: Any) -> None:
    if lower is None or upper is None or checks.is_traced(lower) or checks.is_traced(upper):
        return
    lower, upper = np.broadcast_arrays(lower, upper)
    if (crossed := np.argwhere(lower > upper)).shape[0]:
        at = tuple(crossed[0].tolist())
        raise ValueError(
            f"bounds for {name} cross{f' at {list(at)}' if at else ''}: the lower one, "
            f"{lower[at]}, is above the upper one, {upper[at]}."
        )


def _is_array(value: Any) -> bool:
    return isinstance(value, jax.Array | np.ndarray)


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple)
