"""Rules made from rules."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax.numpy as jnp

from jaxcg._base import checks
from jaxcg._base.parametric import label, parametric
from jaxcg._base.step import Rule, Step, ThreeTerm, slope_after, with_secant
from jaxcg._base.tree import Scalar, ratio


def beta_of(rule: Rule, step: Step) -> Scalar:
    """The β of a two-term rule."""
    beta = rule(step)
    if isinstance(beta, ThreeTerm):
        raise TypeError(
            f"rule {label(rule)} is a three-term rule. Its coefficients ensure descent "
            "only together, so its β cannot be clipped, scaled or compared alone."
        )
    return beta


def number_or_function(check: checks.Check) -> checks.Check:
    return lambda name, value: (checks.function if callable(value) else check)(name, value)


def s_or_y(name: str, value: Any) -> None:
    if value not in ("s", "y"):
        raise ValueError(f"{name} must be 's' or 'y', but got {value!r}.")


@parametric(rule=checks.function)
def nonnegative(step: Step, rule: Rule) -> Scalar:
    """max(β, 0), the "+" of `prp+`."""
    return jnp.maximum(beta_of(rule, step), 0)


@parametric(rule=checks.function, others=checks.function)
def minimum(step: Step, rule: Rule, *others: Rule) -> Scalar:
    """The least β of the given rules."""
    return functools.reduce(jnp.minimum, [beta_of(r, step) for r in (rule, *others)])


@parametric(rule=checks.function, others=checks.function)
def maximum(step: Step, rule: Rule, *others: Rule) -> Scalar:
    """The greatest β of the given rules."""
    return functools.reduce(jnp.maximum, [beta_of(r, step) for r in (rule, *others)])


@parametric(rule=checks.function, one_end=checks.function, other_end=checks.function)
def between(step: Step, rule: Rule, one_end: Rule, other_end: Rule) -> Scalar:
    """β clipped to the interval between two rules, in either order."""
    a, b = beta_of(one_end, step), beta_of(other_end, step)
    return jnp.clip(beta_of(rule, step), jnp.minimum(a, b), jnp.maximum(a, b))


@parametric(rule=checks.function, factor=number_or_function(checks.finite))
def scaled(step: Step, rule: Rule, factor: float | Callable[[Step], Scalar]) -> Scalar:
    """β times `factor`, a number or a function of the step."""
    return (factor(step) if callable(factor) else factor) * beta_of(rule, step)


@parametric(rule=checks.function, eta=checks.positive)
def hager_zhang_floor(step: Step, rule: Rule, *, eta: float = 0.01) -> Scalar:
    """max(β, −1 / (‖d‖ min(eta, ‖p‖))) (Hager and Zhang, 2005)."""
    floor = -1 / (jnp.sqrt(step.dd) * jnp.minimum(eta, jnp.sqrt(step.pp)))
    return jnp.maximum(beta_of(rule, step), floor)


@parametric(rule=checks.function, eta=checks.nonnegative)
def dai_kou_floor(step: Step, rule: Rule, *, eta: float = 0.5) -> Scalar:
    """max(β, eta g·d / ‖d‖²) (Dai and Kou, 2013)."""
    return jnp.maximum(beta_of(rule, step), eta * step.gd / step.dd)


@parametric(rule=checks.function, c=checks.fraction)
def sufficient_descent(step: Step, rule: Rule, *, c: float = 0.1) -> Scalar:
    """β where the next direction has g·d ≤ −c ‖g‖², and otherwise 0."""
    beta = beta_of(rule, step)
    return jnp.where(slope_after(step, ThreeTerm(beta)) <= -c * step.gg, beta, 0)


@parametric(rule=checks.function, delta=checks.nonnegative, u=s_or_y)
def modified_secant(
    step: Step, rule: Rule, *, delta: float = 1.0, u: Literal["s", "y"] = "s"
) -> Scalar | ThreeTerm:
    """The rule with ȳ = y + delta η u / s·u in place of y (Li, Tang and Wei, 2007).

    It keeps y where η is lost in the rounding of f, or where s·ȳ is not positive.
    """
    usable = (jnp.abs(step.eta) > step.f_rounding) & (step.sy + delta * step.eta > 0)
    shift = jnp.where(usable, delta * step.eta, 0)
    if u == "y":
        return with_secant(rule, step, 1 + ratio(shift, step.sy), 0.0)
    return with_secant(rule, step, 1.0, shift / step.alpha / step.dd)


@parametric(rule=checks.function, c=checks.nonnegative, r=checks.nonnegative)
def regularized_secant(
    step: Step, rule: Rule, *, c: float = 1e-6, r: float = 1.0
) -> Scalar | ThreeTerm:
    """The rule with z = y + c ‖p‖ʳ s in place of y (Li and Fukushima, 2001)."""
    return with_secant(rule, step, 1.0, c * step.pp ** (r / 2) * step.alpha)
