"""The user's function on a selection of the rows, as a mean over chunks of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg._base import tree
from jaxcg._base.tree import PyTree, Vector
from jaxcg._sampling.rows import Selection
from jaxcg._solver.descent.trial import Evaluation
from jaxcg._tracing.objective import Data, Objective
from jaxcg._tracing.traced import static


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Piece:
    """The user's function, for one number of rows."""

    objective: Objective
    length: int = static()
    # The arrays of the rows are this many, and come last in the data.
    arrays: int = static()

    def rows_of(self, data: Data) -> list[Any]:
        return data[1][-self.arrays :]

    def call(self, x: Vector, data: Data, rows: list[Any]) -> Evaluation:
        return self.objective.call(x, self._with(data, rows))

    def value(self, x: Vector, data: Data, rows: list[Any]) -> tuple[Any, list[Any]]:
        """The value and `aux`."""
        function, data = self.objective.function, self._with(data, rows)
        return function.value(x, data) if self.objective.is_python else function(x, data)[::2]

    def has_rows(self, aux: list[Any], other: "Piece", others: list[Any]) -> list[bool]:
        """Which arrays of `aux` have an entry for each row, given those of another piece."""
        pairs = zip(aux, others, strict=True)
        return [(a.shape[:1], b.shape[:1]) == ((self.length,), (other.length,)) for a, b in pairs]

    def _with(self, data: Data, rows: list[Any]) -> Data:
        return data[0], [*data[1][: -self.arrays], *rows]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OnSample:
    """An objective's function. It gives no `aux`, and for the next rows no gradient."""

    piece: Piece
    selection: Selection = static()

    @property
    def is_python(self) -> bool:
        return self.piece.objective.is_python

    def __call__(self, x: Vector, data: Data) -> Evaluation:
        piece, selection = self.piece, self.selection

        def chunk(first: Any) -> tuple[PyTree, list[Any]]:
            rows = selection.taken(piece.rows_of(data), first, piece.length)
            if selection.is_next:
                return (piece.value(x, data, rows)[0], None), []
            return piece.call(x, data, rows)[:2], []

        f, g = _mean(chunk, selection.count // piece.length, piece)[0]
        return f, g or tree.zeros_like(x), []


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class InChunks:
    """An objective's function, on all the rows. Of `aux` it joins what has rows."""

    piece: Piece
    # For the rows that fill no chunk, if there are any.
    rest: Piece | None
    # A piece of another length, which shows what in `aux` has rows.
    other: Piece
    total: int = static()

    @property
    def is_python(self) -> bool:
        return self.piece.objective.is_python

    @property
    def dtype(self) -> Any:
        return self.piece.objective.function.dtype

    def __call__(self, x: Vector, data: Data) -> Evaluation:
        rows = lambda piece, first: Selection(self.total).taken(
            piece.rows_of(data), first, piece.length
        )
        has_rows: list[bool] = []

        def chunk(first: Any, piece: Piece = self.piece) -> tuple[PyTree, list[Any]]:
            f, g, aux = piece.call(x, data, rows(piece, first))
            if aux and not has_rows:
                others = list(self.other.objective.aux_shapes)
                others = others or self.other.value(x, data, rows(self.other, 0))[1]
                has_rows[:] = piece.has_rows(aux, self.other, others)
                _check_aux(aux, others, has_rows)
            pairs = list(zip(aux, has_rows, strict=True))
            return (f, g, [a for a, b in pairs if not b]), [a for a, b in pairs if b]

        count = self.total // self.piece.length
        means, joined = _mean(chunk, count, self.piece)
        if self.rest is not None:
            more, last = chunk(count * self.piece.length, self.rest)
            share = self.rest.length / self.total
            means = jax.tree.map(lambda a, b: a + share * (b - a), means, more)
            joined = [jnp.concatenate(pair) for pair in zip(joined, last, strict=True)]
        parts = iter(means[2]), iter(joined)
        return means[0], means[1], [next(parts[b]) for b in has_rows]


def _check_aux(aux: list[Any], others: list[Any], has_rows: list[bool]) -> None:
    for a, b, is_joined in zip(aux, others, has_rows, strict=True):
        is_alike = a.shape[is_joined:] == b.shape[is_joined:]
        if not is_alike or not (is_joined or jnp.issubdtype(a.dtype, jnp.inexact)):
            raise ValueError(
                "With chunk_size, each array of aux must have the rows as its first axis, or be a "
                f"mean over them in floating point. But one is {a.dtype}{list(a.shape)}."
            )


def _mean(
    chunk: Callable[[Any], tuple[PyTree, list[Any]]], count: int, piece: Piece
) -> tuple[PyTree, list[Any]]:
    """The mean of the first outputs of so many chunks, and their second outputs end to end."""
    if count == 1:
        return chunk(0)
    widened = lambda a: a.astype(tree.wide_dtype(a.dtype))

    def add(sums: tuple[PyTree, PyTree], terms: PyTree) -> tuple[PyTree, PyTree]:
        """Kahan's sum. A plain one of thousands of chunks would lose two digits of float32."""
        terms = jax.tree.map(lambda a, lost: widened(a) / count - lost, terms, sums[1])
        new = jax.tree.map(jnp.add, sums[0], terms)
        return new, jax.tree.map(lambda c, a, b: (c - a) - b, new, sums[0], terms)

    zeros = lambda like: (jax.tree.map(lambda a: widened(jnp.zeros_like(a)), like),) * 2
    firsts = piece.length * np.arange(count, dtype=np.int32)
    if piece.objective.is_python:
        sums, like, kept = None, None, []
        for first in firsts.tolist():
            like, own = chunk(first)
            sums, kept = add(sums or zeros(like), like), [*kept, own]
        joined = [jnp.concatenate(arrays) for arrays in zip(*kept, strict=True)]
    else:
        # Without the checkpoint, a derivative of the solution would store every chunk's work.
        once = jax.checkpoint(chunk, prevent_cse=False)
        like = jax.eval_shape(once, firsts[0])[0]

        def step(sums: Any, first: Any) -> tuple[Any, list[Any]]:
            terms, own = once(first)
            return add(sums, terms), own

        sums, stacked = lax.scan(step, zeros(like), firsts)
        joined = [a.reshape(count * piece.length, *a.shape[2:]) for a in stacked]
    assert sums is not None
    return jax.tree.map(lambda a, b: a.astype(b.dtype), sums[0], like), joined
