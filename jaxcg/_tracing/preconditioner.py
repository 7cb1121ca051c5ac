"""The preconditioner of a call, with the user's own functions in it traced like `fun`."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._base import tree
from jaxcg._base._xla import full_precision
from jaxcg._base.tree import PyTree, Vector
from jaxcg._tracing.arguments import Arguments
from jaxcg._tracing.objective import Data, Objective
from jaxcg._tracing.traced import Traced, static, trace
from jaxcg._tracing.variables import Layout
from jaxcg.precondition._metric import Fixed, Preconditioner
from jaxcg.precondition._own import own_part, with_own_part
from jaxcg.precondition._varying import Varying


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TracedPreconditioner:
    # From the variables and the data to a list of arrays, for one that varies.
    prepare: Traced | None
    # From those arrays and v to Pv.
    apply: Traced | None
    # The preconditioner, with a stand-in that holds no user data for the user's part.
    shell: Any = static()

    def on_vectors(self, objective: Objective, like: Vector) -> Any:
        stack, unstack = objective.stacking.stack, objective.stacking.unstack

        def prepare(x: Vector) -> list[Any]:
            assert self.prepare is not None
            return self.prepare(unstack(tree.cast_like(x, like)), objective.data)

        def apply(arrays: list[Any], v: Vector) -> Vector:
            assert self.apply is not None
            return stack(self.apply(arrays, unstack(v)))

        def ours(own: Any) -> Preconditioner:
            if isinstance(own, Varying):
                return Varying(prepare, apply, own.every)
            return Fixed(lambda v: apply([], v))

        return with_own_part(self.shell, ours)


def read(
    preconditioner: Any, layout: Layout, args: Arguments, x: list[Any], data: Data
) -> TracedPreconditioner:
    own, structures = own_part(preconditioner), []
    if own is None:
        return TracedPreconditioner(None, None, preconditioner)
    varies = isinstance(own, Varying)

    def prepare(x: Vector, data: Data) -> list[Any]:
        def call(values: PyTree) -> PyTree:
            return own.prepare(layout.build(x, data[0]), *values[2])

        with full_precision():
            leaves, structure = jax.tree.flatten(args.given_to(call, data[1]))
        structures[:] = [structure]
        try:
            return [jnp.asarray(leaf).astype(jnp.result_type(leaf)) for leaf in leaves]
        except (TypeError, ValueError) as error:
            raise TypeError(f"varying: prepare must return only arrays. {error}") from None

    def apply(arrays: list[Any], v: Vector) -> Vector:
        given = layout.build_gradient(v)
        with full_precision():
            Pv = own.apply(structures[0].unflatten(arrays), given) if varies else own(given)
        return layout.read("preconditioner", Pv, v)

    prepared, arrays = trace(prepare, x, data, final=True) if varies else (None, [])
    wide = [a.update(dtype=tree.wide_dtype(a.dtype)) for a in x]
    stand_in = Varying(abs, max, own.every) if varies else abs
    shell = with_own_part(preconditioner, lambda _: stand_in)
    return TracedPreconditioner(prepared, trace(apply, arrays, wide, final=True)[0], shell)
