"""The method of a call, with the user's own functions in it traced like `fun`."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import restart
from jaxcg._base import tree
from jaxcg._base.box import Box
from jaxcg._base.step import Pairs, Step, ThreeTerm, has_y_term
from jaxcg._base.tree import Scalar, Vector
from jaxcg._solver import extras as _extras
from jaxcg._solver.direction import Direction
from jaxcg._tracing.objective import Objective
from jaxcg._tracing.preconditioner import TracedPreconditioner
from jaxcg._tracing.traced import Traced, static, trace
from jaxcg.methods import Choice, Method
from jaxcg.search._machine import LineSearch

_PRODUCTS = [f.name for f in fields(Step) if f.name not in ("size", "_extras")]


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Ours:
    """A part that reads nothing but its arguments."""

    part: Any


class _Given(NamedTuple):
    """The extras of a step, worked out beforehand."""

    all_pairs: Pairs | None
    hessian_products: Any
    known_values: Any
    phi: Any

    def pairs(self, count: int) -> Pairs:
        assert self.all_pairs is not None
        *products, held = self.all_pairs
        return Pairs(*(p[:count] for p in products), count=jnp.minimum(held, count))

    def hessian(self) -> tuple[Scalar, Scalar]:
        return self.hessian_products

    def values(self) -> tuple[Scalar, Scalar, Scalar]:
        return self.known_values


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Formula:
    """A rule or a restart."""

    traced: Traced
    needs: _extras.Needs = static()

    def __call__(self, step: Step) -> Any:
        terms = self.traced(
            [getattr(step, name) for name in _PRODUCTS], _given(self.needs, step._extras)
        )
        if isinstance(terms, ThreeTerm) and terms.y_weight is None:
            return terms._replace(y_weight=0.0)
        return terms


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TracedMethod:
    rule: _Ours | _Formula
    restart: _Ours | _Formula
    preconditioner: TracedPreconditioner
    line_search: LineSearch = static()
    name: str = static()
    reads_hessian: bool = static()

    def direction(self, x: Vector, objective: Objective, box: Box | None, count: Any) -> Direction:
        rule, test = (p.part if isinstance(p, _Ours) else p for p in (self.rule, self.restart))
        method = Method(rule, self.line_search, test, self.preconditioner.on_vectors(objective, x))
        return Direction(method, x, box, count)


def read(
    choice: Choice, method: Method, preconditioner: TracedPreconditioner, x: Vector
) -> TracedMethod:
    """The parts that `choice` has resolved to, for variables like `x`."""
    dtype, size, named = tree.scalar_dtype(x), tree.size(x), isinstance(choice.method, str)
    rule, test = _Ours(method.rule), _Ours(method.restart)
    if named and choice.restart is None:
        needs = _extras.needs_of_ours(method.rule, method.restart, dtype, size)
    else:
        needs = _extras.needs_of(method.rule, method.restart, dtype, size)
        rule = rule if named else _formula(method.rule, needs, size)
        test = test if method.restart == restart.never() else _formula(method.restart, needs, size)
    reads_hessian = needs.reads_hessian or getattr(method.preconditioner, "reads_hessian", False)
    if needs.reads_hessian and method.line_search.reads_descent:
        raise ValueError(
            "line_search asks for the next direction at each trial, and the rule would "
            "need a Hessian-vector product for each. Choose another line_search."
        )
    return TracedMethod(rule, test, preconditioner, method.line_search, choice.name, reads_hessian)


def _given(needs: _extras.Needs, extras: Any) -> _Given:
    return _Given(
        extras.pairs(needs.pair_count) if needs.pair_count else None,
        extras.hessian() if needs.reads_hessian else None,
        extras.values() if needs.reads_values else None,
        needs.dtype.type(extras.phi) if isinstance(extras.phi, float) else extras.phi,
    )


def _formula(formula: Callable[[Step], Any], needs: _extras.Needs, size: int) -> _Formula:
    def on_arrays(products: list[Scalar], given: _Given) -> Any:
        terms = formula(Step(*products, size, given))  # pyright: ignore[reportCallIssue]
        absent = isinstance(terms, ThreeTerm) and not has_y_term(terms)
        return terms._replace(y_weight=None) if absent else terms

    products = [np.ones((), np.int32 if name == "age" else needs.dtype) for name in _PRODUCTS]
    return _Formula(trace(on_arrays, products, _given(needs, needs), final=True)[0], needs)
