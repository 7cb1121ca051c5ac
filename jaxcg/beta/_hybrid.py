"""Variations on the classic rules that no combinator gives."""

from collections.abc import Callable

import jax.numpy as jnp

from jaxcg._base import checks
from jaxcg._base.parametric import parametric
from jaxcg._base.step import Step
from jaxcg._base.tree import Scalar
from jaxcg.beta._classic import dai_yuan, fletcher_reeves, polak_ribiere
from jaxcg.beta._combinators import number_or_function


def touati_ahmed_storey(step: Step) -> Scalar:
    """prp where 0 ≤ prp ≤ fr, and otherwise fr (Touati-Ahmed and Storey, 1990)."""
    prp, fr = polak_ribiere(step), fletcher_reeves(step)
    return jnp.where((prp >= 0) & (prp <= fr), prp, fr)


def dai(step: Step) -> Scalar:
    """β = ‖g‖² / (g·d + ‖p‖²) (Dai, equation 8.4.47)."""
    return step.gg / (step.gd + step.pp)


def dai_hybrid(step: Step) -> Scalar:
    """β = max(0, min(g·y, ‖g‖²)) / (g·d + ‖p‖²) (Dai, equation 8.4.48)."""
    return jnp.clip(step.gy, 0, step.gg) / (step.gd + step.pp)


@parametric(t=number_or_function(checks.positive))
def ivan_lajan(step: Step, *, t: float | Callable[[Scalar], Scalar] = 1.0) -> Scalar:
    """β = dy tₖ / t, with tₖ = ‖p‖ / ‖g‖ (Ivan and Lajan, 2014, equation 18).

    `t` is a number or a function of tₖ.
    """
    t_k = jnp.sqrt(step.pp / step.gg)
    return dai_yuan(step) * t_k / (t(t_k) if callable(t) else t)
