"""Rules that read `m + 1` pairs (s, y).

Equation numbers are those of Fatemi, "A limited memory class of conjugate gradient methods"
(accepted in 2016). Until the memory is full, the number of pairs held stands for `m + 1`.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._base import checks
from jaxcg._base.parametric import parametric
from jaxcg._base.step import Pairs, Step
from jaxcg._base.tree import Scalar


def _family(step: Step, pairs: Pairs, t: Scalar, gs: Array, penalty: Scalar | float) -> Scalar:
    """β = [Σ (g·yᵢ − t g·sᵢ / (1 + t²)) d·yᵢ − penalty g·d] / Σ (d·yᵢ)² (2.4)."""
    # Dividing through by d·y keeps fourth powers of the gradient out of the sums.
    weights = pairs.dy / step.dy
    conjugacy = jnp.sum((pairs.gy - t / (1 + t * t) * gs) * weights)
    return (conjugacy - penalty * (step.gd / step.dy)) / (step.dy * jnp.sum(weights**2))


@parametric(m=checks.count(0), gamma1=checks.positive, gamma2=checks.positive)
def fatemi_m1(step: Step, *, m: int = 5, gamma1: float = 1.0, gamma2: float = 2.0) -> Scalar:
    """M1Cg (Fatemi, equations 3.13, 3.2 and 3.4). With m = 0 it is Hager and Zhang's."""
    pairs = step.pairs(m + 1)
    lengths, yy = jnp.sqrt(pairs.ss), jnp.sum(pairs.yy)
    z = jnp.maximum(pairs.count, gamma2 * lengths[0] * jnp.sum(lengths[1:]) / yy)
    t = gamma1 * step.sy / (z * yy)
    return _family(step, pairs, t, pairs.gs.at[0].set(0), z * yy / gamma1)


@parametric(m=checks.count(0), gamma3=checks.positive, gamma4=checks.positive)
def fatemi_m2(step: Step, *, m: int = 5, gamma3: float = 0.98, gamma4: float = 0.01) -> Scalar:
    """M2Cg (Fatemi, equations 3.20 and 3.21, with pₖ = α)."""
    pairs = step.pairs(m + 1)
    lengths, yy = jnp.sqrt(pairs.ss), jnp.sum(pairs.yy)
    t = jnp.minimum(step.alpha, 2 * gamma4 * step.sy / (lengths[0] * jnp.sum(lengths)))
    return _family(step, pairs, t, pairs.gs, pairs.count * yy / (4 * gamma3))


@parametric(m=checks.count(0))
def fatemi_limit(step: Step, *, m: int = 5) -> Scalar:
    """The limit of infinite weight (Fatemi, equation 2.5, with t = α). It may ascend."""
    pairs = step.pairs(m + 1)
    return _family(step, pairs, step.alpha, pairs.gs, 0.0)
