"""Measuring the objective and the constraints where a round has ended.

A size is how much a function changes if each variable moves by its own length. That gives its
rounding. Otherwise it is only a first guess or an upper limit, since the origin may be far.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxcg._base import tree
from jaxcg._base.tree import Vector, library
from jaxcg._constrained.lagrangian import Lagrangian, Unpenalized

# A round that looks for a smaller violation starts at most this part of each variable away.
_SHAKE = 0.03
# Noise hides a move of the first part of the way to the limits, and not one of the second.
_SHORT, _LONG = 0.25, 256


class Measures(NamedTuple):
    # The free variables back on their manifold, and a point near them.
    z: Vector
    shaken: Vector
    # The size of each constraint. In the second, a variable at zero borrows a length.
    sizes: Any
    borrowed: Any
    f_size: Any
    # How far rounding can move each constraint.
    rounding: Any
    # The size of the gradient that the multipliers and the bounds leave unbalanced.
    imbalance: Any
    # ‖g‖∞ of f, of the change that the next multipliers make, and of that which rounding x makes.
    f_slope: Any
    change: Any
    blur: Any
    # Whether the residuals are too small for the constraints' values to follow.
    is_noise: Any


def measure(lagrangian: Lagrangian, z: Vector, seen: Unpenalized) -> Measures:
    objective, weights = lagrangian.objective, lagrangian.weights
    domain, data, stacking, xp = objective.domain, objective.data, objective.stacking, library(*z)
    leaves = domain.settled(stacking.unstack(z), data)[0]
    z, x = stacking.stack(leaves), lagrangian.point(stacking.stack(domain.inside(leaves)))
    own, largest = [abs(a) for a in tree.widen(lagrangian.point(z))], tree.max_norm(x)
    usual = xp.where(tree.max_norm(own) > 0, largest, 1)
    lengths = [xp.where(a > 0, a, usual.astype(a.dtype)) for a in own]
    sizes = domain.sizes(stacking.unstack(x), data, [stacking.unstack(v) for v in (own, lengths)])

    pull, (r, following) = lagrangian.constraints(x)[1], lagrangian.residuals(seen.c)
    slope = lambda w: tree.max_norm(pull(w / weights.scales))
    blur = xp.where(following == 0, 0, objective.eps * sizes[0] / weights.scales)
    size = lambda v: tree.length([abs(g) * a for g, a in zip(v, lengths, strict=True)])
    eps = tree.epsilon(*(a.dtype for a in (*z, seen.c)))
    shake = xp.minimum(distance(r * weights.scales, sizes[1]), _SHAKE)
    left = tree.add_scaled(seen.gradient, 1, pull(weights.multipliers / weights.scales))
    steps = [xp.sign(g) * a.astype(g.dtype) for g, a in zip(left, lengths, strict=True)]
    downhill = stacking.unstack(tree.subtract(z, tree.cast_like(steps, z)))
    downhill = stacking.stack(domain.clipped(downhill))
    parts = [tree.pattern(z[i], i).astype(a.dtype) for i, a in enumerate(lengths)]
    # A variable at zero is often on a lower bound.
    shaken = [
        a + (shake.astype(b.dtype) * b * xp.where(a == 0, abs(p), p)).astype(a.dtype)
        for a, b, p in zip(z, lengths, parts, strict=True)
    ]
    return Measures(
        z,
        shaken,
        sizes[0],
        sizes[1],
        size(seen.gradient),
        eps * (sizes[0] + abs(xp.clip(seen.c, domain.lower, domain.upper))),
        size([xp.where(a == b, 0, g) for a, b, g in zip(z, downhill, left, strict=True)]),
        tree.max_norm(seen.gradient),
        slope(following - weights.multipliers),
        slope(weights.penalties * blur),
        _is_noise(lagrangian, x, lengths, seen, pull, xp.where(following == 0, 0, r)),
    )


def distance(residuals: Any, sizes: Any) -> Any:
    """The part of their lengths by which the variables must move to remove these residuals."""
    far = library(residuals).where(residuals == 0, 0, np.inf)
    return tree.max_norm([tree.ratio(residuals, sizes, far)])


def _is_noise(
    lagrangian: Lagrangian, x: Vector, lengths: Vector, seen: Unpenalized, pull: Any, r: Any
) -> Any:
    """A constraint may be far coarser than its slopes show, as `exp(x) - 1` is near zero."""
    objective, xp, most = lagrangian.objective, library(r), tree.max_norm([r])
    is_small = (most > 0) & (most < objective.eps**0.5)
    if isinstance(is_small, bool | library().bool_) and not is_small:
        return is_small
    w = r / most / lagrangian.weights.scales
    slopes = [a * b.astype(a.dtype) for a, b in zip(pull(w), lengths, strict=True)]
    d = [a * b.astype(a.dtype) for a, b in zip(slopes, lengths, strict=True)]
    wanted = (r * r / most).sum()
    step = xp.where(is_small, wanted / tree.dot(slopes, slopes), 0)

    def miss(part: float) -> Any:
        moved = objective.stacking.unstack(tree.add_scaled(x, -part * xp.nan_to_num(step), d))
        c = objective.domain.values(objective.domain.clipped(moved), objective.data)[0]
        return abs((w * (seen.c - c)).sum() / (part * wanted) - 1)

    return is_small & (miss(_SHORT) > 1 / 2) & (miss(_LONG) < _SHORT)
