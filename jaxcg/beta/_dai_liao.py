"""The Dai-Liao family, β = (g·y − t g·s) / d·y, and its choices of t.

Where t would need s·y or ‖s‖², t α is formed from d·y and ‖d‖² instead: they stay in
range when steps are tiny.
"""

from typing import Literal

import jax.numpy as jnp

from jaxcg._base import checks
from jaxcg._base.parametric import parametric
from jaxcg._base.step import Rule, Step
from jaxcg._base.tree import Scalar
from jaxcg.beta._classic import hestenes_stiefel
from jaxcg.beta._combinators import beta_of, modified_secant, regularized_secant, s_or_y


def _family(step: Step, t_alpha: Scalar) -> Scalar:
    return hestenes_stiefel(step) - t_alpha * (step.gd / step.dy)


def perry(step: Step) -> Scalar:
    """β = (g·y − g·s) / d·y (Perry, 1978)."""
    return _family(step, step.alpha)


@parametric(t=checks.nonnegative)
def dai_liao(step: Step, *, t: float = 0.1) -> Scalar:
    """β = (g·y − t g·s) / d·y (Dai and Liao, 2001)."""
    return _family(step, t * step.alpha)


@parametric(rule=checks.function)
def dai_liao_plus(step: Step, rule: Rule) -> Scalar:
    """A Dai-Liao rule with max(g·y / d·y, 0) as its first term (Dai and Liao, 2001)."""
    return beta_of(rule, step) - jnp.minimum(hestenes_stiefel(step), 0)


@parametric(theta=checks.positive)
def hager_zhang(step: Step, *, theta: float = 2.0) -> Scalar:
    """t = theta ‖y‖² / s·y (Hager and Zhang, 2005)."""
    return _family(step, theta * step.yy / step.dy)


@parametric(tau=checks.optional(checks.nonnegative))
def dai_kou(step: Step, *, tau: float | None = None) -> Scalar:
    """t = tau + ‖y‖² / s·y − s·y / ‖s‖² (Dai and Kou, 2013).

    By default tau = s·y / ‖s‖², which cancels the last term.
    """
    excess = 0 if tau is None else tau * step.alpha - step.dy / step.dd
    return _family(step, step.yy / step.dy + excess)


@parametric(p=checks.finite, q=checks.finite)
def descent_dai_liao(step: Step, *, p: float = 0.8, q: float = 0.1) -> Scalar:
    """t = p ‖y‖² / s·y − q s·y / ‖s‖² (Babaie-Kafaki and Ghanbari, 2014).

    It descends for p > 1/4 and q ≤ 1/4. Other values are allowed.
    """
    return _family(step, p * step.yy / step.dy - q * step.dy / step.dd)


@parametric(
    c=checks.nonnegative,
    r=checks.nonnegative,
    delta=checks.nonnegative,
    u=s_or_y,
    negligible=checks.optional(checks.nonnegative),
)
def nezhadhosein(
    step: Step,
    *,
    c: float = 1e-6,
    r: float = 1.0,
    delta: float = 1.0,
    u: Literal["s", "y"] = "s",
    negligible: float | None = None,
) -> Scalar:
    """NDL-1: β = g·z / d·z − g·d / ‖d‖² (Nezhadhosein, 2020, equations 27 to 30).

    z is as in `regularized_secant`. Where the cosine of g and s is below `negligible`
    (by default a few rounding units) it is Perry's rule with the modified secant.
    """
    nearest = beta_of(regularized_secant(hestenes_stiefel, c=c, r=r), step)
    fallback = beta_of(modified_secant(perry, delta=delta, u=u), step)
    if negligible is None:
        negligible = 100 * float(jnp.finfo(step.gd.dtype).eps)
    orthogonal = jnp.abs(step.gd) <= negligible * jnp.sqrt(step.gg) * jnp.sqrt(step.dd)
    return jnp.where(orthogonal, fallback, nearest - step.gd / step.dd)


@parametric(delta=checks.nonnegative, u=s_or_y)
def andrei_plus(step: Step, *, delta: float = 1.0, u: Literal["s", "y"] = "s") -> Scalar:
    """β = max(g·y / d·ȳ, 0) − (1 − delta η / ‖s‖²) g·s / d·ȳ (Andrei, 2010, 3.17)."""

    def truncated(modified: Step) -> Scalar:
        return perry(modified) - jnp.minimum(step.gy / modified.dy, 0)

    return beta_of(modified_secant(truncated, delta=delta, u=u), step)
