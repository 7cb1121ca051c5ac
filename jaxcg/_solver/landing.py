"""The end of a solve that has evaluated its bounds from just inside.

One more call, exactly on the bounds, shows whether the value allows them. If it does not, as for
`p * log(p)` at zero, the solve reports the point just inside.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base.box import Box
from jaxcg._base.codes import code, first_of
from jaxcg._base.tree import Scalar, Vector
from jaxcg._solver.causes import PER_STATUS, Cause
from jaxcg._solver.descent.progress import Progress
from jaxcg._solver.descent.trial import Trial
from jaxcg._solver.result import Status
from jaxcg._solver.stopping.criterion import StoppingTest


def landed(
    test: StoppingTest, inside: Trial, on: Trial, progress: Progress, eps: float
) -> tuple[Trial, Scalar]:
    """The evaluation to report, and whether that is the one from `inside`."""
    assert test.box is not None

    def slope(is_inside: Array, ours: Array, jaxs: Array) -> Array:
        agrees = is_inside | ((ours * jaxs).real > 0)
        return jnp.where(jnp.isfinite(jaxs) & agrees, jaxs, ours)

    g = tree.scale(inside.unit / on.unit, inside.g)
    on = on._replace(g=list(map(slope, test.box.inside(on.x), g, on.g)))
    negligible = eps**0.5 * jnp.maximum(abs(inside.f), progress.f_start - inside.f)
    allowed = jnp.isfinite(on.f) & (on.f <= inside.f + negligible)
    before, after = (test.meets_gtol(at.x, tree.scale(at.unit, at.g)) for at in (inside, on))
    allowed &= after | ~before
    return xla.select(allowed, on, inside), ~allowed


def cause(
    box: Box,
    found: Scalar,
    at: Trial,
    inside: Vector,
    marks: Vector,
    progress: Progress,
    eps: float,
) -> Scalar:
    """The cause that was `found`, corrected for the bounds. `marks` single out a variable."""
    gap = tree.subtract(tree.widen(inside), tree.widen(at.x))
    # Over the gap a logarithm falls by as much as over a doubling, and a square root by √eps.
    least = eps**0.5 * abs(at.f) + eps ** (1 / 3) * (progress.f_start - at.f)
    still_falls = tree.dot(at.g, gap).astype(at.f.dtype) > least
    heading = xla.select(found == code(Cause.FUNNEL), tree.scale(-1.0, at.g), tree.widen(at.x))
    marked = [jnp.sign(a) * b.astype(a.dtype) for a, b in zip(heading, marks, strict=True)]
    has = lambda status: found // PER_STATUS == code(status)
    return first_of(
        ((has(Status.CONVERGED) | has(Status.NO_PROGRESS)) & still_falls, Cause.POLE),
        (has(Status.UNBOUNDED) & ~box.is_open(marked), Cause.NARROW_VALLEY),
        otherwise=found,
    )
