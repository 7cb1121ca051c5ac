"""`Step`, the record that a rule reads."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

from jax import Array

from jaxcg._base.tree import Scalar


class Pairs(NamedTuple):
    """Products with the latest pairs (sᵢ, yᵢ): arrays with the newest pair first.

    Entries past the `count` pairs held so far are zero.
    """

    gs: Array
    gy: Array
    dy: Array
    ss: Array
    yy: Array
    count: Scalar  # pyright: ignore[reportIncompatibleMethodOverride]


class Extras(Protocol):
    """What costs memory or calls, and so exists only when a rule asks."""

    def pairs(self, count: int) -> Pairs: ...

    def hessian(self) -> tuple[Scalar, Scalar]: ...

    def values(self) -> tuple[Scalar, Scalar, Scalar]: ...

    @property
    def phi(self) -> Scalar | float:
        """The φ of Broyden's family that the preconditioner takes this step in with."""
        ...


@dataclass(frozen=True)
class Step:
    """The step just taken, as scalars.

    With `g` the new gradient, `p` the previous one, `d` the previous direction,
    `s = alpha d` and `y = g − p`, a two-letter name is an inner product: `gy` is g·y.
    Under a preconditioner the products are in its metric. The compiler drops those
    that a rule does not read.

    Attributes:
        gg, gy, gd, gp, gs, yy, dy, sy, dd, ss, pp, pd: inner products.
        alpha: the step length.
        age: the number of steps since the last restart, this one included.
        size: the number of real variables.

    >>> hestenes_stiefel = lambda step: step.gy / step.dy
    """

    gg: Scalar
    gy: Scalar
    gd: Scalar
    gp: Scalar
    yy: Scalar
    dy: Scalar
    dd: Scalar
    pp: Scalar
    pd: Scalar
    alpha: Scalar
    age: Scalar
    size: int
    _extras: Extras = field(repr=False)

    @property
    def gs(self) -> Scalar:
        return self.alpha * self.gd

    @property
    def sy(self) -> Scalar:
        return self.alpha * self.dy

    @property
    def ss(self) -> Scalar:
        return self.alpha * (self.alpha * self.dd)

    @property
    def f(self) -> Scalar:
        """The new value."""
        return self._extras.values()[0]

    @property
    def f_previous(self) -> Scalar:
        """The value before the step."""
        return self._extras.values()[1]

    @property
    def f_rounding(self) -> Scalar:
        """The size below which a difference of values means nothing."""
        return self._extras.values()[2]

    @property
    def eta(self) -> Scalar:
        """η = 2(f₋ − f) + (p + g)·s, which is zero on a quadratic."""
        return 2 * (self.f_previous - self.f) + self.alpha * (self.pd + self.gd)

    def pairs(self, count: int) -> Pairs:
        """Products with the latest `count` pairs. Asking keeps `2 count` vectors."""
        return self._extras.pairs(count)

    def hessian_products(self) -> tuple[Scalar, Scalar]:
        """g·Hd and d·Hd, with H at the previous point. Asking costs one call."""
        return self._extras.hessian()


class ThreeTerm(NamedTuple):
    """The direction `−g + beta d + y_weight y + g_weight g`."""

    beta: Scalar
    y_weight: Scalar | float = 0.0
    g_weight: Scalar | float = 0.0


Rule = Callable[[Step], Scalar | ThreeTerm]


def with_secant(rule: Rule, step: Step, a: Scalar | float, b: Scalar | float) -> Scalar | ThreeTerm:
    """What `rule` gives when it reads `a y + b d` in place of y."""
    terms = rule(
        replace(
            step,
            gy=a * step.gy + b * step.gd,
            dy=a * step.dy + b * step.dd,
            yy=a * a * step.yy + b * (2 * a * step.dy + b * step.dd),
        )
    )
    if not isinstance(terms, ThreeTerm):
        return terms
    return ThreeTerm(terms.beta + b * terms.y_weight, a * terms.y_weight, terms.g_weight)


def has_y_term(terms: ThreeTerm) -> bool:
    """The compiler does not drop a product that is multiplied by zero, so we must."""
    return isinstance(terms.y_weight, Array) or terms.y_weight != 0


def slope_after(step: Step, terms: ThreeTerm) -> Scalar:
    """g·d for the next direction."""
    return _product_with_next(terms, step.gg, step.gd, step.gy)


def squared_length_after(step: Step, terms: ThreeTerm) -> Scalar:
    """d·d for the next direction. Working on products avoids inverting the metric."""
    with_d = _product_with_next(terms, step.gd, step.dd, step.dy)
    with_y = _product_with_next(terms, step.gy, step.dy, step.yy)
    return _product_with_next(terms, slope_after(step, terms), with_d, with_y)


def _product_with_next(terms: ThreeTerm, with_g: Scalar, with_d: Scalar, with_y: Scalar) -> Scalar:
    """A vector's product with the next direction, from those with g, d and y."""
    product = (terms.g_weight - 1) * with_g + terms.beta * with_d
    return product + terms.y_weight * with_y if has_y_term(terms) else product
