"""What a rule may ask for beyond the products of one step, and whether it does."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import checks, tree
from jaxcg._base.parametric import label
from jaxcg._base.step import Pairs, Rule, Step, ThreeTerm
from jaxcg._base.tree import Scalar, Vector
from jaxcg.precondition._metric import Metric, Secant
from jaxcg.restart import Restart


@dataclass(unsafe_hash=True)
class Needs:
    """What a rule and a restart read. In a dry run it replaces the extras, and notes each use."""

    dtype: np.dtype
    pair_count: int = 0
    reads_hessian: bool = False
    reads_values: bool = False
    phi = 1.0

    def pairs(self, count: int) -> Pairs:
        checks.count(1)("step.pairs: count", count)
        self.pair_count = max(self.pair_count, count)
        return Pairs(*[self._ones(count)] * 5, count=self._ones())

    def hessian(self) -> tuple[Scalar, Scalar]:
        self.reads_hessian = True
        return self._ones(), self._ones()

    def values(self) -> tuple[Scalar, Scalar, Scalar]:
        self.reads_values = True
        return self._ones(), self._ones(), self._ones()

    def _ones(self, *shape: int) -> Array:
        return jax.device_put(np.ones(shape, self.dtype))


def needs_of(rule: Rule, restart: Restart, dtype: np.dtype, size: int) -> Needs:
    """PythonRun the rule and the restart on a dummy step, to find out which extras they read."""
    needs = Needs(dtype)

    def dry_run(one: Scalar, age: Scalar) -> None:
        step = Step(*[one] * 10, age=age, size=size, _extras=needs)
        terms = rule(step)
        for term in terms if isinstance(terms, ThreeTerm) else [terms]:
            _check_scalar(f"method: the rule {label(rule)}", term, "fi", "a real scalar β")
        _check_scalar(f"restart: {label(restart)}", restart(step), "b", "one boolean")

    jax.eval_shape(dry_run, np.ones((), dtype), np.int32(1))
    return needs


# What a named method reads never changes, so the answer is kept.
needs_of_ours = functools.lru_cache(maxsize=256)(needs_of)


def _check_scalar(who: str, value: object, kinds: str, wanted: str) -> None:
    array = jnp.asarray(value) if isinstance(value, Array | np.generic | int | float) else None
    if array is None or array.shape != () or array.dtype.kind not in kinds:
        raise TypeError(f"{who} must return {wanted}, but returned {checks.describe(value)}.")


class PairMemory(NamedTuple):
    """The latest pairs in a ring, with their squared lengths when they were made."""

    # s₀, y₀, s₁, y₁, …
    rows: Vector
    ss: Array
    yy: Array
    newest: Scalar
    held: Scalar


def no_pairs(count: int, g: Vector) -> PairMemory:
    checks.affordable(
        f"method: a rule that keeps {count:,} pairs of {tree.size(g):,} variables",
        2 * count * tree.byte_size(g),
        "Use a smaller m.",
    )
    rows, lengths = tree.zero_rows(2 * count, g), jnp.zeros(count, tree.scalar_dtype(g))
    return PairMemory(rows, lengths, lengths, *jnp.zeros(2, jnp.int32))


def add_pair(memory: PairMemory, secant: Secant, step: Step, stepped: Scalar) -> PairMemory:
    """The memory with this step in it, or emptied if there was no step."""
    count = memory.ss.size
    slot = (memory.newest + 1) % count
    return PairMemory(
        tree.set_pair(memory.rows, slot, tree.scale(secant.alpha, secant.d), secant.y),
        memory.ss.at[slot].set(jnp.where(stepped, step.ss, 0)),
        memory.yy.at[slot].set(jnp.where(stepped, step.yy, 0)),
        slot,
        jnp.where(stepped, jnp.minimum(memory.held + 1, count), 0),
    )


@dataclass
class StepExtras:
    """The extras of a real step."""

    secant: Secant
    metric: Metric
    known_values: tuple[Scalar, Scalar, Scalar]
    Hd: Vector | None
    memory: PairMemory | None = None

    def pairs(self, count: int) -> Pairs:
        assert self.memory is not None
        rows, ss, yy, newest, held = self.memory
        back = jnp.arange(count, dtype=jnp.int32)
        products = (
            tree.dot_rows(rows, self.secant.g)[::2],
            tree.dot_rows(rows, self.metric.apply(1.0, None))[1::2],
            tree.dot_rows(rows, self.secant.d)[1::2],
            ss,
            yy,
        )
        ordered = [jnp.where(back < held, p[(newest - back) % ss.size], 0) for p in products]
        return Pairs(*ordered, count=jnp.minimum(held, count).astype(ss.dtype))

    def hessian(self) -> tuple[Scalar, Scalar]:
        assert self.Hd is not None
        return tree.dot(self.metric.apply(1.0, None), self.Hd), tree.dot(self.secant.d, self.Hd)

    def values(self) -> tuple[Scalar, Scalar, Scalar]:
        return self.known_values

    @property
    def phi(self) -> Scalar | float:
        return self.metric.phi
