"""The next search direction, from a new gradient. It is always finite and downhill.

Gradients arrive in the unit of `_base/scaling.py`, conjugated, and in float32 at least.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base.box import Box
from jaxcg._base.step import Step, ThreeTerm, has_y_term, slope_after, squared_length_after
from jaxcg._base.tree import PyTree, Scalar, Vector
from jaxcg._solver import extras as _extras
from jaxcg.methods import Method
from jaxcg.precondition._metric import Identity, Metric, Preconditioner, Secant, Site


class DirectionState(NamedTuple):
    """The gradient and the direction from it, with their products in the metric."""

    g: Vector
    d: Vector
    gg: Scalar
    slope: Scalar
    dd: Scalar
    age: Scalar
    metric: PyTree
    pairs: _extras.PairMemory | None


class Move(NamedTuple):
    """The arrival at a new point."""

    x: Vector
    g: Vector
    y: Vector
    alpha: Scalar
    gd: Scalar
    # The new value, the old one, and their rounding error.
    values: tuple[Scalar, Scalar, Scalar]
    # False at the start and after a failed search: nothing can be learnt from the move.
    stepped: Scalar
    # Also clear the preconditioner's memory.
    forget: Scalar
    # The Hessian at the old point times d, for rules that read it.
    Hd: Vector | None = None
    # The product with the Hessian at the new point, for preconditioners that read it.
    hessian_times: Callable[[Vector], Vector] | None = None
    # Whether something besides a bound may have bent the step.
    may_bend: bool = False


class Turn(NamedTuple):
    """How the direction turned."""

    beta: Scalar
    restarted: Scalar
    # The preconditioner was not positive definite and has been cleared.
    broke: Scalar
    # −g·d / ‖g‖² for the rule's own direction, before any safeguard.
    descent: Scalar
    # The Hessian-vector products that the preconditioner took.
    products: Scalar | int


class Direction:
    """The direction code for one method, on vectors like `like`.

    A user's own preconditioner must have been made one of ours, on vectors. With a `box`, the
    direction leaves alone the variables that a bound holds. Entries past `count` are padding.
    """

    def __init__(
        self, method: Method, like: Vector, box: Box | None = None, count: Any = None
    ) -> None:
        self.rule, self.restart, self.box = method.rule, method.restart, box
        self.dtype, self.size = tree.scalar_dtype(like), tree.size(like) if count is None else count
        self.needs = _extras.needs_of(self.rule, self.restart, self.dtype, tree.size(like))
        given = method.preconditioner
        self.preconditioner = given if isinstance(given, Preconditioner) else Identity()
        # A slope this far below ‖g‖² is cancellation: half its digits are gone.
        self._least_descent = tree.epsilon(*(tree.real_dtype(a.dtype) for a in like)) ** 0.5

    @property
    def is_memoryless(self) -> bool:
        """Whether the next direction follows from the last step alone."""
        extras = self.needs.pair_count or self.needs.reads_hessian
        return isinstance(self.preconditioner, Identity) and not extras

    def init(self, like: Vector) -> DirectionState:
        """The state before the first gradient."""
        g, zero = tree.zeros_like(tree.widen(like)), jnp.zeros((), self.dtype)
        count = self.needs.pair_count
        pairs = _extras.no_pairs(count, g) if count else None
        age = jnp.zeros((), jnp.int32)
        return DirectionState(g, g, zero, zero, zero, age, self.preconditioner.init(g), pairs)

    def turn(
        self, state: DirectionState, move: Move, arrives: bool = True
    ) -> tuple[DirectionState, Turn]:
        """The direction from the new point. Unless the solve `arrives`, P does not follow it."""
        if self.box is None:
            return self._turn(state, move, None, arrives)
        free = self.box.free(move.x, move.g)
        # On a large problem many variables leave their bounds, one group after another. Making each
        # group wait would slow the solve.
        if self.preconditioner.has_matrix:
            free = xla.select(move.stepped, self.box.released(move.x, move.g), free)
        # The rule sees the last step as if the free variables were all there is.
        g, y, d = (tree.only(free, v) for v in (move.g, move.y, state.d))
        gd, p = tree.dot(g, d), tree.subtract(g, y)
        old = state._replace(d=d, slope=tree.dot(p, d))
        if isinstance(self.preconditioner, Identity):
            old = old._replace(dd=tree.dot(d, d))
        Hd = move.Hd and tree.only(free, move.Hd)
        new, turn = self._turn(old, move._replace(g=g, y=y, gd=gd, Hd=Hd), free, arrives)
        # An entry that points out of the box is uphill, so dropping it only makes the direction
        # steeper.
        d = tree.only(self.box.allows(move.x, new.d), tree.only(free, new.d))
        return new._replace(g=move.g, d=d, slope=tree.dot(g, d)), turn

    def _turn(
        self, state: DirectionState, move: Move, free: Vector | None, arrives: bool
    ) -> tuple[DirectionState, Turn]:
        g, dy = move.g, move.gd - state.slope
        usable = xla.once(move.stepped & (move.alpha * dy > 0) & (move.alpha * dy < jnp.inf))
        secant = Secant(
            move.x, g, move.y, state.d, move.alpha, state.slope, dy, usable, state.age, free
        )._replace(may_bend=move.may_bend or free is not None, count=self.size)
        memory = self.preconditioner.cleared(state.metric, move.forget)
        site = Site(move.x, state.d, move.stepped, free, move.hessian_times)
        memory, products = self.preconditioner.followed(memory, site) if arrives else (memory, 0)
        metric, memory = self.preconditioner.advance(memory, secant)

        extras = _extras.StepExtras(secant, metric, move.values, move.Hd)
        step = self._step(state, move, metric, extras)
        if state.pairs is not None:
            extras.memory = _extras.add_pair(state.pairs, secant, step, move.stepped)
        terms = self._terms(step)
        slope, dd = slope_after(step, terms), squared_length_after(step, terms)
        descent = -slope / step.gg

        downhill = (descent > self._least_descent) & jnp.isfinite(slope) & jnp.isfinite(dd)
        keep = move.stepped & downhill & (step.gg > 0) & ~jnp.asarray(self.restart(step))
        keep = xla.once(keep)
        beta, y_weight, g_weight = (xla.once(jnp.where(keep, term, 0)) for term in terms)
        weights = g_weight - 1, y_weight if has_y_term(terms) else None
        d = tree.add_scaled(metric.apply(*weights), beta, state.d)
        memory = metric.noted(memory, *weights, beta)
        gg, broke = step.gg, np.False_
        if not isinstance(self.preconditioner, Identity):
            broke = ~((gg > 0) & (gg < jnp.inf))
            gg = jnp.where(broke, tree.dot(g, g), gg)
            d = xla.select(broke, tree.scale(-1.0, g), d)
            memory = self.preconditioner.cleared(memory, broke)

        state = DirectionState(
            g=g,
            d=d,
            gg=gg,
            slope=jnp.where(keep, slope, -gg),
            # Rounding in the recurrence must not break the Cauchy-Schwarz inequality.
            dd=jnp.where(keep, jnp.maximum(dd, -slope * descent), gg),
            age=jnp.where(keep, step.age, 0),
            metric=memory,
            pairs=extras.memory,
        )
        return state, Turn(beta, ~keep, jnp.asarray(broke), descent, products)

    def reviewed(self, state: DirectionState, turned: Scalar) -> DirectionState:
        """The state after the upkeep that may follow a turn.

        It stands apart from `turn` because XLA copies what a branch in a branch changes.
        """
        return state._replace(metric=self.preconditioner.reviewed(state.metric, turned))

    def is_full(self, state: DirectionState) -> Scalar:
        return self.preconditioner.is_full(state.metric)

    def compressed(self, state: DirectionState) -> DirectionState:
        """A state that `is_full`, with room for more turns."""
        return state._replace(metric=self.preconditioner.compressed(state.metric))

    def _step(
        self, state: DirectionState, move: Move, metric: Metric, extras: _extras.StepExtras
    ) -> Step:
        pp, dd = state.gg, state.dd
        if self.preconditioner.natural:
            # P has changed since d was made, and now takes −p to d, or nearly.
            dd = -state.slope
        if self.preconditioner.natural or self.box is not None:
            pp = metric.gg - 2 * metric.gy + metric.yy
        return Step(
            gg=metric.gg,
            gy=metric.gy,
            gd=move.gd,
            gp=metric.gg - metric.gy,
            yy=metric.yy,
            dy=extras.secant.dy,
            dd=dd,
            pp=pp,
            pd=state.slope,
            alpha=move.alpha,
            age=state.age + 1,
            size=self.size,
            _extras=extras,
        )

    def _terms(self, step: Step) -> ThreeTerm:
        terms = self.rule(step)
        if not isinstance(terms, ThreeTerm):
            terms = ThreeTerm(terms)
        cast = ThreeTerm(*(jnp.asarray(term).astype(self.dtype) for term in terms))
        return cast if has_y_term(terms) else cast._replace(y_weight=0.0)
