"""The arguments `constraints` and `manifold`, checked and traced."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import checks, tree
from jaxcg._base._xla import full_precision
from jaxcg._base.box import Box, clipped
from jaxcg._base.constraints import Constraint, listed
from jaxcg._base.flat import join
from jaxcg._base.returned import like_variables
from jaxcg._base.stacking import Stacking
from jaxcg._base.tree import PyTree, Vector
from jaxcg._tracing.arguments import Arguments
from jaxcg._tracing.domain import Domain, Smooth
from jaxcg._tracing.objective import Data, explaining_tracing
from jaxcg._tracing.traced import trace
from jaxcg._tracing.variables import Layout
from jaxcg.manifolds import Manifold

_LONG_LIST = 50
_VECTOR_FORM = (
    "constraints is a list of {}, and each is compiled apart, which can take minutes. Pass one "
    "Constraint whose function returns a vector, as in Constraint(lambda x: A @ x, lower, upper)."
)


class _Part(NamedTuple):
    """A map, the place of its subtree among those of the prefix, and the variables there."""

    onto: Any
    place: int
    leaves: tuple[int, ...]


def read(
    constraints: Any,
    manifold: Any,
    layout: Layout,
    args: Arguments,
    shapes: tuple[Vector, Data],
    box: Box | None,
) -> Domain | None:
    """The domain for variables and data of these `shapes`, or None if it is only the `box`."""
    given, (x, data) = listed(constraints), shapes
    prefix, parts = _parts(manifold, layout, x)
    if not given and not parts:
        return None
    is_list, dtype, found = isinstance(constraints, list | tuple), tree.scalar_dtype(x), []
    names = [f"constraints[{i}]" if is_list else "constraints" for i in range(len(given))]

    if len(given) > _LONG_LIST:
        checks.warn(_VECTOR_FORM.format(len(given)))
    on_set = {i: part.onto for part in parts for i in part.leaves}
    free, limited = _free_box(box, on_set, x)

    def entries(x: Vector, data: Data) -> Array:
        def call(values: PyTree) -> list[Any]:
            return [each.fun(layout.build(x, data[0]), *values[2]) for each in given]

        with full_precision():
            outputs = list(map(_real, names, args.given_to(call, data[1])))
        found[:] = [a.shape for a in outputs]
        return join([a.astype(dtype) for a in outputs + [x[i] for i in limited]])

    def onto(z: Vector, data: Data, is_start: bool = False) -> Vector:
        with full_precision():
            return _mapped(prefix, parts, layout, z, data[0], is_start)

    def settle(z: Vector, data: Data, is_start: bool = False) -> tuple[Vector, Array]:
        x = onto(z, data, is_start)
        if own := [part for part in parts if not isinstance(part.onto, Manifold)]:
            # Our maps leave the points of their sets alone. A user's need not, as `exp` does not.
            again = _mapped(prefix, own, layout, x, data[0], False)
            for part in own:
                a, b = ([v[i] for i in part.leaves] for v in (x, again))
                least = tree.epsilon(*(leaf.dtype for leaf in a)) ** 0.5 * tree.max_norm(a)
                stays = tree.max_norm(tree.subtract(a, b)) <= least
                for i in part.leaves:
                    x[i] = jnp.where(stays, x[i], z[i])
        a, b = ([v[i] for i in on_set] for v in (x, z))
        a, b = (tree.widen(Stacking.of(a).stack(v)) for v in (a, b))
        drifts = [
            tree.ratio(tree.length([u - v]), tree.length([u])) for u, v in zip(a, b, strict=True)
        ]
        return x, jnp.stack([drift.astype(dtype) for drift in drifts]).max()

    with explaining_tracing("A constraint or a manifold's map"):
        values = Smooth(trace(entries, x, data)[0]) if given or limited else None
        maps = [None] * 3
        if parts:
            settles = settle, lambda z, data: settle(z, data, True)
            settles = [trace(f, x, data, final=True)[0] for f in settles]
            maps = Smooth(trace(onto, x, data)[0]), *settles
    limits = [_limits(*each, dtype) for each in zip(names, given, found, strict=True)]
    for i in limited:
        assert box is not None
        lower = -np.inf if box.lower[i] is None else box.lower[i]
        bounded = Constraint(abs, lower, box.upper[i])
        limits.append(_limits("bounds", bounded, x[i].shape, dtype))
    lower, upper = (_joined([pair[side] for pair in limits], dtype) for side in (0, 1))
    held = tuple(i for i, onto in on_set.items() if isinstance(onto, Manifold))
    rest: Any = *maps, tuple(found), is_list, held
    return Domain(values, lower, upper, box, free, *rest)


def check_start(manifold: Any, layout: Layout, x: Vector, fixed: Vector, domain: Any) -> None:
    """Refuse a start that cannot be mapped onto the manifold. A traced one ends as `NOT_FINITE`."""
    box = domain and domain.free_box
    if manifold is None or any(map(checks.is_traced, jax.tree.leaves((x, fixed, box)))):
        return
    prefix, parts = _parts(manifold, layout, x)
    with jax.ensure_compile_time_eval(), jax.debug_nans(False):
        z = clipped(box, list(map(jnp.asarray, x)))
        mapped = jax.device_get(_mapped(prefix, parts, layout, z, fixed, True))
        for i, onto in [(i, part.onto) for part in parts for i in part.leaves]:
            if not checks.is_traced(mapped[i]) and not np.isfinite(mapped[i]).all():
                needs = getattr(onto, "needs", "a point at which its map is finite")
                where = " once it is clipped to its bounds" * bool(domain.box)
                raise ValueError(
                    f"x0{layout.names()[i]} cannot be mapped onto its manifold: "
                    f"it must be {needs}{where}."
                )


def _parts(manifold: Any, layout: Layout, x: Vector) -> tuple[Any, list[_Part]]:
    if manifold is None:
        return None, []
    maps, prefix = jax.tree.flatten(manifold, is_leaf=lambda node: node is None)
    try:
        subtrees = prefix.flatten_up_to(layout.build_gradient(list(range(len(x)))))  # pyright: ignore[reportArgumentType]
    except ValueError as error:
        raise ValueError(
            f"manifold must be a prefix of x0's tree, with None for a free part. {error}"
        ) from None
    parts = []
    for place, (onto, subtree) in enumerate(zip(maps, subtrees, strict=True)):
        checks.optional(checks.function)("manifold", onto)
        if onto is not None and (leaves := tuple(jax.tree.leaves(subtree))):
            parts.append(_Part(onto, place, leaves))
            for i in leaves if isinstance(onto, Manifold) else ():
                onto.check(f"x0{layout.names()[i]}", x[i])
    return prefix, parts


def _mapped(
    prefix: Any, parts: list[_Part], layout: Layout, z: Vector, fixed: Vector, is_start: bool
) -> Vector:
    x, alike = list(z), {}
    for onto, place, leaves in parts:
        if isinstance(onto, Manifold):
            for i in leaves:
                alike.setdefault((onto, jax.typeof(z[i])), []).append(i)
            continue
        own, subtree = [z[i] for i in leaves], prefix.flatten_up_to(layout.build(z, fixed))[place]
        wanted = [any(leaf is a for a in own) for leaf in jax.tree.leaves(subtree)]
        own = like_variables("manifold", onto(subtree), jax.tree.structure(subtree), own, wanted)
        x = [own[leaves.index(i)] if i in leaves else leaf for i, leaf in enumerate(x)]
    for (onto, _), leaves in alike.items():
        one, own = onto.start if is_start else onto, tree.widen([z[i] for i in leaves])
        mapped = jnp.unstack(jax.vmap(one)(jnp.stack(own))) if own[1:] else [one(own[0])]
        for i, leaf in zip(leaves, mapped, strict=True):
            x[i] = leaf.astype(z[i].dtype)
    return x


def _free_box(box: Box | None, on_set: dict[int, Any], x: Vector) -> tuple[Box | None, list[int]]:
    """The bounds on the free variables, and the leaves whose bounds must count as constraints."""
    lower, upper = map(list, box or ([None] * len(x),) * 2)
    limited = [i for i, onto in on_set.items() if not _keeps(onto, lower[i], upper[i], x[i].shape)]
    for i, onto in on_set.items():
        lower[i], upper[i] = (None, None) if i in limited else (lower[i], upper[i])
        lower[i] = np.zeros((), x[i].dtype) if getattr(onto, "is_nonnegative", False) else lower[i]
    return Box(lower, upper) if jax.tree.leaves((lower, upper)) else None, limited


def _keeps(onto: Any, lower: Any, upper: Any, shape: tuple[int, ...]) -> bool:
    """Whether these bounds on the free variables are the same bounds on the mapped ones."""
    given = [bound for bound in (lower, upper) if bound is not None]
    is_sign = lambda a: not checks.is_traced(a) and np.isin(a, (0, -np.inf, np.inf)).all()
    if not (getattr(onto, "keeps_signs", False) and all(map(is_sign, given))):
        return not given
    # Some entry of a simplex must be free to be positive.
    is_shut = upper is not None and (np.broadcast_to(upper, shape) <= 0).all(onto.axis).any()
    return not (onto.is_nonnegative and is_shut)


def _real(name: str, output: Any) -> Array:
    try:
        array = jnp.asarray(output)
    except (TypeError, ValueError):
        array = None
    if array is None or not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(
            f"The function of {name} must return a real number or an array of them, but it "
            f"returned {checks.describe(output)}."
        )
    return array


def _limits(name: str, given: Constraint, shape: tuple[int, ...], dtype: np.dtype) -> list[Any]:
    sides = []
    for side, limit, none in ("lower", given.lower, -np.inf), ("upper", given.upper, np.inf):
        xp = jnp if any(map(checks.is_traced, jax.tree.leaves(limit))) else np
        try:
            entries = jax.tree.map(
                lambda a, none=none: none if a is None else a, limit, is_leaf=lambda a: a is None
            )
            array = xp.asarray(entries, dtype)
            sides.append(xp.broadcast_to(array.squeeze() if array.size == 1 else array, shape))
        except (TypeError, ValueError):
            raise ValueError(
                f"The {side} limit of {name} must broadcast to {shape}, the shape that its "
                f"function returns, but is {checks.describe(limit)}."
            ) from None
    if not any(map(checks.is_traced, sides)):
        lower, upper = sides
        if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
            raise ValueError(
                f"No number lies between the limits of {name}: they cross, or are NaN."
            )
    return sides


def _joined(arrays: list[Any], dtype: np.dtype) -> Any:
    xp = jnp if any(map(checks.is_traced, arrays)) else np
    return xp.concatenate([xp.zeros(0, dtype), *(a.ravel() for a in arrays)])
