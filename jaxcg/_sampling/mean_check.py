"""Whether the user's function is a mean over its rows, plus terms that need none.

If it is, its value on a block of rows is the mean of its values on the parts of that block. A sum
fails that test by a large factor. So does a root of a mean, or BatchNorm, if the parts are small.
"""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg._base import tree
from jaxcg._base.box import Box, clipped
from jaxcg._base.tree import Vector
from jaxcg._sampling import rows as selecting
from jaxcg._sampling.chunks import Piece
from jaxcg._solver.descent.trial import Evaluation
from jaxcg._tracing.objective import Data
from jaxcg._tracing.traced import static

# The noise in a value is what a move of x by so many rounding units does to it.
_ROUNDINGS = 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MeanCheck:
    """An objective's function, whose value is 1 if the test fails and 0 if not."""

    block: Piece
    part: Piece
    total: int = static()
    # How many blocks it tries.
    blocks: int = static()

    @property
    def is_python(self) -> bool:
        return self.block.objective.is_python

    def __call__(self, x: Vector, given: tuple[Data, Box | None]) -> Evaluation:
        (data, box), block, part = given, self.block, self.part
        eps, parts = block.objective.eps, block.length // part.length
        moved = [a * (1 + _ROUNDINGS * eps * tree.pattern(a, 0)).astype(a.dtype) for a in x]
        # Each block reaches across all the rows, since sorted neighbours may be all alike.
        places = np.arange(block.length) * (self.total / block.length)

        def of_parts(x: Vector, rows: list[Any]) -> Any:
            if not self.is_python:
                split = [a.reshape(parts, part.length, *a.shape[1:]) for a in _whole(rows)]
                return jax.vmap(lambda rows: part.value(x, data, rows))(split)
            cut = lambda i: [a[i : i + part.length] for a in rows]
            each = [part.value(x, data, cut(i)) for i in range(0, block.length, part.length)]
            return jax.tree.map(lambda *a: jnp.stack(a), *each)

        def fails(number: Any) -> Any:
            own = (places.astype(np.int32) + number) % self.total
            rows = selecting.gathered(block.rows_of(data), own)
            f, aux = block.value(x, data, rows)
            (fs, auxes), near = of_parts(x, rows), of_parts(clipped(box, moved), rows)
            has_rows = block.has_rows(aux, part, [a[0] for a in auxes])
            each = zip(
                [f, *aux], [fs, *auxes], [near[0], *near[1]], [False, *has_rows], strict=True
            )
            found = [_differs(a, b, c, eps) for a, b, c, is_joined in each if not is_joined]
            return functools.reduce(jnp.logical_or, found)

        numbers = np.arange(self.blocks, dtype=np.int32)
        failures = (
            jnp.stack(list(map(fails, numbers))) if self.is_python else lax.map(fails, numbers)
        )
        return failures.any().astype(np.float32), tree.zeros_like(x), []


def _whole(rows: list[Any]) -> list[Any]:
    """The rows on every device, so that they can be split in any way."""
    is_spread = lambda a: any(jax.typeof(a).sharding.spec)
    return [jax.sharding.reshard(a, jax.P()) if is_spread(a) else a for a in rows]


def _differs(whole: Any, parts: Any, near: Any, eps: float) -> Any:
    whole, parts, near = tree.widen([whole, parts, near])
    noise = jnp.nan_to_num(abs(parts - near).mean(0), posinf=0)
    allowed = noise + eps**0.5 * abs(parts).mean(0)
    return (jnp.isfinite(whole) & ~(abs(whole - parts.mean(0)) <= allowed)).any()
