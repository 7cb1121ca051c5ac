"""The arguments `data`, `chunk_size` and `validation`, as functions that a solve can call."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import checks, tree
from jaxcg._base._xla import full_precision
from jaxcg._base.tree import PyTree, Scalar, Vector
from jaxcg._sampling import curvature, growth
from jaxcg._sampling import rows as selecting
from jaxcg._sampling.chunks import InChunks, OnSample, Piece
from jaxcg._sampling.mean_check import MeanCheck
from jaxcg._sampling.rows import Selection
from jaxcg._solver.descent.trial import Evaluation
from jaxcg._tracing.arguments import Arguments, is_array, is_number
from jaxcg._tracing.objective import Data, TracedFun, explaining_tracing
from jaxcg._tracing.traced import static, trace
from jaxcg._tracing.variables import Layout

# The check for a mean takes blocks of at most this many rows, in parts of two. At the start it
# takes only a few blocks.
_BLOCK, _PART, _FIRST_BLOCKS = 256, 2, 2
# Python would be slow over so many parts. So it takes one small block at the start, and at the
# answer large blocks in a few parts.
_PYTHON_FIRST, _PYTHON_BLOCK, _PYTHON_PARTS = 32, 4096, 4
_ANY_LENGTH = (
    "With data, fun and jac are called on some of the rows: here on {:,} of {:,}. Every array that "
    "has an entry for each row must therefore be in data."
)

# From the types of the variables and the data to the user's function on those.
Reader = Callable[[Vector, Data], TracedFun]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Functions:
    """All that training calls besides the objective. Each is an objective's function."""

    # For each depth from 1 on, the function on the sample and on the rows that come next.
    samples: tuple[OnSample, ...]
    next_rows: tuple[OnSample, ...]
    # The checks for a mean, at the start and at the answer.
    checks: tuple[MeanCheck, ...]
    validation: Any
    validation_dtype: Any = static()
    # The number of rows, if there are any.
    total: int | None = static()
    # The function on the sample whose Hessian may be measured.
    measured: OnSample | None = None

    @property
    def identity(self) -> Any:
        """What a stored plan depends on, besides the objective."""
        return self.validation, np.int32(len(self.samples))


class Pieces:
    """The user's function for any number of rows. It is traced once for each."""

    def __init__(
        self, read: Reader, args: Arguments, shapes: tuple[Vector, Data], chunk_size: int | None
    ) -> None:
        self._read, self._shapes, self._arrays = read, shapes, args.row_arrays
        self._readings: dict[int, TracedFun] = {}
        self.total = shapes[1][1][-1].shape[0]
        # The rows of a chunk. None has one row alone, whose axis the user's `squeeze` would drop.
        self.length = min(chunk_size or self.total, self.total)
        while self.length > _PART and self.total % self.length == 1:
            self.length -= 1

    def whole(self) -> TracedFun:
        """The objective on all the rows."""
        total, length = self.total, self.length
        objective, aux_structure, writes = self._reading(length)
        if length == total:
            return self._reading(total)
        rest = self._piece(total % length) if total % length else None
        other = self._piece(_PART + (length == _PART))
        function = InChunks(self._piece(length), rest, other, total)
        objective = replace(objective, function=function, gives_gradient=True)
        if not objective.is_python:
            # A number that reached the loop over the chunks as it is would be compiled into it.
            on_device = lambda a: jnp.asarray(a) if isinstance(a, np.ndarray) else a
            call = lambda x, data: jax.tree.map(on_device, function)(x, data)
            traced, (_, _, aux) = trace(call, *self._shapes)
            objective = replace(objective, function=traced, aux_shapes=tuple(aux))
        return TracedFun(objective, aux_structure, writes and self._reading(total).writes)

    def on_sample(self, depth: int) -> OnSample:
        selection = Selection(self.total, depth)
        # Chunks of one length may leave out a few rows, which a sample can spare.
        chunks = math.ceil(selection.count / self.length)
        return OnSample(self._final(selection.count // chunks), selection)

    def checks(self) -> tuple[MeanCheck, ...]:
        def check(most: int, parts: int | None, blocks: int) -> MeanCheck:
            block = max(min(self.length, most), 2)
            part = max(block // parts, _PART) if parts else _PART
            part = part if block >= 2 * part else 1
            block -= block % part
            blocks = min(blocks, math.ceil(self.total / block))
            return MeanCheck(self._final(block), self._final(part), self.total, blocks)

        if self.length == self.total:
            return ()
        if self._reading(self.length).objective.is_python:
            return check(_PYTHON_FIRST, None, 1), check(_PYTHON_BLOCK, _PYTHON_PARTS, self.total)
        return check(_BLOCK, None, _FIRST_BLOCKS), check(_BLOCK, None, self.total)

    def has_hessian(self, depth: int) -> bool:
        """Whether that of a sample may be of use. A call to the host would show its products."""
        usual, (x, _) = self._reading(self.length).objective, self._shapes
        if usual.is_python or usual.function.code.callbacks or usual.function.code.jaxpr.effects:
            return False
        if curvature.is_a_network(usual.function, len(x), self.length):
            return False
        piece = self.on_sample(depth).piece
        return curvature.can_be_measured(piece.objective, *self._shapes_for(piece.length))

    def _piece(self, length: int) -> Piece:
        return Piece(replace(self._reading(length).objective, data=([], [])), length, self._arrays)

    def _final(self, length: int) -> Piece:
        """The piece with the user's derivative rules run, so that its programs can be kept."""
        piece = self._piece(length)
        return replace(piece, objective=piece.objective.settled(*self._shapes_for(length), False))

    def _reading(self, length: int) -> TracedFun:
        try:
            if length not in self._readings:
                self._readings[length] = self._read(*self._shapes_for(length))
        except Exception as error:
            if length < self.total:
                error.add_note(_ANY_LENGTH.format(length, self.total))
            raise
        return self._readings[length]

    def _shapes_for(self, length: int) -> tuple[Vector, Data]:
        x, (fixed, arrays) = self._shapes
        rows = selecting.shapes(arrays[-self._arrays :], length)
        return x, (fixed, [*arrays[: -self._arrays], *rows])


def functions(
    pieces: Pieces | None, size: int, has_matrix: bool, validation: Any, dtype: Any
) -> Functions | None:
    """For a problem of so many variables. None if it does not train."""
    if pieces is None:
        return None if validation is None else Functions((), (), (), validation, dtype, None)
    samples = tuple(pieces.on_sample(i + 1) for i in range(growth.deepest(pieces.total, size)))
    next_rows = tuple(replace(a, selection=replace(a.selection, is_next=True)) for a in samples)
    depth = curvature.depth_for(size, pieces.total)
    measured = (
        pieces.on_sample(depth) if has_matrix and depth and pieces.has_hessian(depth) else None
    )
    return Functions(samples, next_rows, pieces.checks(), validation, dtype, pieces.total, measured)


def validation(
    function: Any, layout: Layout, args: Arguments, shapes: tuple[Vector, Data], settings: Any
) -> tuple[Any, Any]:
    """The function, and the dtype of its value. Under the user's `settings` it is never traced."""
    if function is None:
        return None, None

    def on_values(x: Vector, fixed: Vector, values: PyTree) -> Evaluation:
        return _scalar(function(layout.build(x, fixed), *values[2])), tree.zeros_like(x), []

    if settings is not None:
        call = lambda x, data: on_values(x, data[0], args.with_arrays(data[1]))
        return _Untraced(settings(call)), None

    def traceable(x: Vector, data: Data) -> Evaluation:
        with full_precision():
            return args.given_to(lambda values: on_values(x, data[0], values), data[1])

    with explaining_tracing("validation"):
        traced, (value, _, _) = trace(traceable, *shapes, final=True)
    return traced, value.dtype


@jax.tree_util.register_static
class _Untraced:
    is_python = True

    def __init__(self, function: Callable[[Vector, Data], Evaluation]) -> None:
        self._function = function

    def __call__(self, x: Vector, data: Data) -> Evaluation:
        x, fixed = jax.device_put((x, data[0]))
        return self._function(x, (fixed, data[1]))


def _scalar(output: Any) -> Scalar:
    value = jnp.asarray(output) if is_array(output) or is_number(output) else None
    if value is None or value.size != 1 or value.dtype.kind in "bc":
        raise TypeError(
            f"validation must return a real scalar, but it returned {checks.describe(output)}. "
            "Return one number that is lower for a better point, such as a mean loss."
        )
    is_float = jnp.issubdtype(value.dtype, jnp.floating)
    return value.reshape(()).astype(value.dtype if is_float else float)
