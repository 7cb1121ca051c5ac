"""The default stopping test: is the minimum located as well as rounding allows?

No threshold on the gradient suits every scale, so the test has two parts.

Polish. Over a step of a few rounding units the change in the gradient is noise, and a
solver that learns from it stalls on the side of any narrow valley. So no trial is made
closer than √eps |x|. Where the minimiser lies nearer, it is interpolated. That is linear
CG on the local quadratic, free of noise, and it goes on until x has settled.

Probe. Then each variable is moved a little downhill. At a minimum that swamps the
gradient and turns the slope. At a wall, at a kink or with a wrong gradient it does not.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg import _tree as tree
from jaxcg._tree import Scalar, Vector
from jaxcg.search._interpolate import quadratic_misfit, secant_fraction
from jaxcg.search._machine import Point, SearchState
from jaxcg.solve.stopping import Watch

# A smooth function is quadratic to √eps over the shortest trial. This is far worse.
_NOT_QUADRATIC = 0.05
_FINER = 32
# x has settled after two steps below this many rounding units...
_NEGLIGIBLE = 1e-4
# ...or after short steps with no progress: two per variable within these bounds, and
# one for every eight iterations so far.
_FEWEST_IDLE, _MOST_IDLE, _ITERATIONS_PER_IDLE = 6, 40, 8
# The first probe reaches this many rounding units, and the second √eps.
_NEAR = 16
# A probe must change the gradient by this many times its size. A kink gives 2.
_SWAMP = 4
_PROBES = 2


def shortest_trial(x: Vector, d: Vector, d_norm: Scalar, eps: float) -> Scalar:
    """The α that moves the variables along d by √eps of their size."""
    along = [jnp.abs(leaf) for leaf in tree.scale(tree.ratio(1, d_norm), d)]
    size = tree.ratio(
        tree.dot([jnp.abs(a) for a in tree.widen(x)], along), tree.dot(along, along)
    )
    return eps**0.5 * tree.ratio(size, d_norm)


def polish(watch: Watch, search: SearchState, trial: Point) -> Scalar:
    """The part of the trial's α to go by interpolation, or 0."""
    fraction = secant_fraction(search.slope, trial.slope)
    bend = trial.alpha * (trial.slope - search.slope)
    fits = (
        quadratic_misfit(search.slope, trial)
        <= _NOT_QUADRATIC * bend + 2 * search.noise
    )
    return jnp.where(
        (trial.alpha == watch.shortest) & fits & (fraction < 1), fraction, 0
    )


def lengthened(
    watch: Watch, search: SearchState, tried: Scalar | float
) -> tuple[Watch, SearchState]:
    """Make a search that last `tried` a longer step stop at the shortest on its way down.

    If even that was too long, the variables act on a finer scale than their size.
    """
    shortest = jnp.where(
        (tried == watch.shortest) & (search.low.alpha == 0),
        watch.shortest / _FINER,
        watch.shortest,
    )
    passes = (search.low.alpha == 0) & (search.alpha < shortest) & (tried > shortest)
    return watch._replace(shortest=shortest), search._replace(
        alpha=jnp.where(passes, shortest, search.alpha)
    )


def is_negligible(watch: Watch, alpha: Scalar, eps: float) -> Scalar:
    """Whether a step was far below the rounding of x.

    Near zero that is never so, and eps² of the largest x takes its place.
    """
    lost = alpha <= _NEGLIGIBLE * eps**0.5 * watch.shortest
    return lost | (alpha * watch.d_norm <= eps * eps * watch.x_largest)


def settling(
    watch: Watch,
    alpha: Scalar,
    negligible: Scalar,
    progress: Scalar,
    failed: Scalar,
    nit: Scalar,
    size: int,
) -> Scalar:
    """`watch.settled` after a move."""
    patience = np.clip(2 * size, _FEWEST_IDLE, _MOST_IDLE) + nit // _ITERATIONS_PER_IDLE
    evidence = jnp.where(alpha <= watch.shortest, 1 / patience.astype(alpha.dtype), 0)
    evidence = jnp.where(failed, 1, jnp.where(negligible, 0.5, evidence))
    return jnp.where(progress & ~failed, 0, watch.settled + evidence)


def probes_allowed(watch: Watch, x: Vector, exhausted: Scalar, eps: float) -> Scalar:
    """The last probe assumes a scale, so it waits until x has vanished or all else failed."""
    norm = tree.max_norm(x)
    near_zero = _NEAR * norm < jnp.maximum(watch.x_largest, 1)
    return jnp.where(
        (exhausted & near_zero) | (norm < eps * watch.x_largest), _PROBES + 1, _PROBES
    )


def probe_point(watch: Watch, x: Vector, g: Vector, value_eps: float) -> Vector:
    """`x` with each variable moved downhill by the same small part of itself.

    The last probe is for a minimiser near zero. There x is absorbed by whatever it is
    added to, and that is presumably about 1.
    """
    usual = jnp.maximum(watch.x_largest, 1)

    def moved(leaf: Scalar, slope: Scalar) -> Scalar:
        eps = max(tree.epsilon(leaf.dtype), value_eps)
        reach = jnp.where(watch.probes == 1, eps**0.5, _NEAR * eps)
        floor = jnp.where(watch.probes >= _PROBES, usual, 0)

        def downhill(a: Scalar, b: Scalar) -> Scalar:
            length = reach.astype(b.dtype) * (
                jnp.abs(a.astype(b.dtype)) + floor.astype(b.dtype)
            )
            return (a.astype(b.dtype) + jnp.where(b > 0, -length, length)).astype(
                a.dtype
            )

        if jnp.iscomplexobj(leaf):
            return lax.complex(
                downhill(leaf.real, slope.real), downhill(leaf.imag, slope.imag)
            )
        return downhill(leaf, slope)

    return [moved(leaf, slope) for leaf, slope in zip(x, g, strict=True)]


def passes(x: Vector, g: Vector, x_probe: Vector, g_probe: Vector) -> Scalar:
    """Whether the gradient is small beside the change that the probe made in it."""
    s, y = tree.subtract(tree.widen(x_probe), tree.widen(x)), tree.subtract(g_probe, g)
    s = tree.scale(tree.ratio(1, tree.max_norm(s)), s)
    along_probe = tree.dot(s, y) > -_SWAMP * tree.dot(s, g)
    in_every_variable = tree.max_norm(y) > _SWAMP * tree.max_norm(g)
    return along_probe & in_every_variable
