"""What a preconditioner gives the direction code, and those that learn nothing."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxcg._base import checks, tree
from jaxcg._base.tree import PyTree, Scalar, Vector


class Secant(NamedTuple):
    """The step just taken. Unless it is `usable`, d·y > 0 fails or there was none."""

    x: Vector
    g: Vector
    y: Vector
    d: Vector
    alpha: Scalar
    pd: Scalar
    dy: Scalar
    usable: Scalar
    # The steps before it since the last restart.
    age: Scalar
    # With bounds, the variables that may move. The vectors are zero elsewhere, so that y is
    # not g less the g of the last step.
    free: Vector | None = None
    # Whether d may differ from the direction that was proposed, as when a bound has bent it.
    may_bend: bool = False
    # The number of variables. Where it is traced, the entries past it are padding.
    count: Any = None


class Site(NamedTuple):
    """The point just reached, for a preconditioner that follows it."""

    x: Vector
    # The direction that led here, if the solve `stepped`.
    d: Vector
    stepped: Scalar
    free: Vector | None
    hessian_times: Any


class Measured(NamedTuple):
    """What the probes of the stopping test have found out about the inverse Hessian."""

    is_new: Scalar
    # The root of each variable's inverse curvature, or zero where that is not known.
    scales: Vector
    # For a small problem, an S such that SᵀS is the whole inverse.
    rows: Any
    # The gradient.
    like: Vector


class Metric(NamedTuple):
    """The products g·Pg, g·Py and y·Py, and the map (a, b) ↦ P(a g + b y).

    `b` is None for a rule without a y term.
    """

    gg: Scalar
    gy: Scalar
    yy: Scalar
    apply: Callable[[Any, Any], Vector]
    # The member of Broyden's family by which this step enters the memory: 1 is BFGS.
    phi: Scalar | float = 1.0
    # From the memory, a, b and β to the memory that knows the direction P(a g + b y) + β d.
    noted: Callable[..., PyTree] = lambda memory, *_: memory


class Preconditioner(abc.ABC):
    """A positive definite P that approximates the inverse Hessian."""

    # Whether P is learnt from past steps.
    learns: bool = False
    reads_hessian: bool = False
    # Whether it learns a whole matrix, on all the variables or on a subspace.
    has_matrix: bool = False
    # Whether its memory can fill up, and must then be `compressed` before the next step.
    compresses: bool = False

    @property
    def natural(self) -> bool:
        """Whether P has the scale of the inverse Hessian, so that α = 1 is a Newton step."""
        return self.learns or self.reads_hessian

    def init(self, g: Vector) -> PyTree:
        """The empty memory, for gradients like `g`."""
        return ()

    def cleared(self, memory: PyTree, condition: Scalar) -> PyTree:
        """`memory`, emptied if `condition` holds."""
        return memory

    def informed(self, memory: PyTree, measured: Measured) -> PyTree:
        """`memory` with as much of what was `measured` as it can take in, if that is new."""
        return memory

    def followed(self, memory: PyTree, site: Site) -> tuple[PyTree, Scalar | int]:
        """`memory` for a new point, and the Hessian-vector products that it took."""
        return memory, 0

    @abc.abstractmethod
    def advance(self, memory: PyTree, secant: Secant) -> tuple[Metric, PyTree]:
        """The metric from the older steps, and the memory with this one added."""

    def reviewed(self, memory: PyTree, advanced: Scalar) -> PyTree:
        """`memory` after any upkeep that is due, if it has just `advanced`."""
        return memory

    def is_full(self, memory: PyTree) -> Any:
        return False

    def compressed(self, memory: PyTree) -> PyTree:
        return memory


def mix(a: Any, g: Vector, b: Any, y: Vector) -> Vector:
    return tree.scale(a, g) if b is None else tree.add_scaled(tree.scale(a, g), b, y)


def metric_from(secant: Secant, Pg: Vector, Py: Vector) -> Metric:
    g, y = secant.g, secant.y
    return Metric(tree.dot(g, Pg), tree.dot(g, Py), tree.dot(y, Py), lambda a, b: mix(a, Pg, b, Py))


@dataclass(frozen=True)
class Identity(Preconditioner):
    def advance(self, memory: PyTree, secant: Secant) -> tuple[Metric, PyTree]:
        return metric_from(secant, secant.g, secant.y), ()


class Operator(Preconditioner):
    """A P that learns nothing from the steps, and can be applied to any vectors."""

    @abc.abstractmethod
    def times(self, memory: PyTree, vectors: list[Vector]) -> list[Vector]: ...

    def advance(self, memory: PyTree, secant: Secant) -> tuple[Metric, PyTree]:
        return metric_from(secant, *self.times(memory, [secant.g, secant.y])), memory


def checked_base(base: Any) -> Any:
    """The argument `base` of a preconditioner that learns, or None if there is none."""
    if base is None or base is False:
        return None
    checks.refuse_uncalled("base", base)
    if not (isinstance(base, Operator) or callable(base)):
        raise TypeError(
            "base must be a function v -> Pv, precondition.varying(...) or "
            f"precondition.hessian(...), but got {checks.describe(base)}."
        )
    return base


@dataclass(frozen=True)
class Fixed(Operator):
    """A user's function. Keeping Pg for the next step makes one application enough."""

    function: Callable[[Vector], Vector]

    def init(self, g: Vector) -> Vector:
        return tree.zeros_like(g)

    def times(self, memory: Vector, vectors: list[Vector]) -> list[Vector]:
        return [self.function(v) for v in vectors]

    def advance(self, memory: Vector, secant: Secant) -> tuple[Metric, Vector]:
        Pg = self.function(secant.g)
        Py = tree.subtract(Pg, memory) if secant.free is None else self.function(secant.y)
        return metric_from(secant, Pg, Py), Pg
