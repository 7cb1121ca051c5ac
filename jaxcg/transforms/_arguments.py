"""The arguments of an Optax `update`, checked and turned into vectors."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxcg._base import bounds as reading
from jaxcg._base import tree
from jaxcg._base._xla import full_precision, quick_on_a_cpu
from jaxcg._base.returned import like_variables
from jaxcg._base.stacking import Stacking
from jaxcg._base.tree import PyTree, Scalar, Vector
from jaxcg._solver.direction import Direction
from jaxcg.methods import Choice
from jaxcg.precondition._metric import Fixed, Preconditioner
from jaxcg.precondition._own import with_own_part
from jaxcg.precondition._varying import Varying


def require(who: str, why: str, **arguments: Any) -> None:
    if missing := [name for name, value in arguments.items() if value is None]:
        raise TypeError(
            f"{who} needs {' and '.join(missing)}{why}. Call update(updates, state, params, "
            "value=value, grad=grad, value_fn=value_fn)."
        )


class Variables:
    """`params` as the vector `x`, and the way between such vectors and trees."""

    def __init__(self, params: PyTree, bounds: Any = None) -> None:
        self._params, self._leaves = params, _floats("params", params)
        self._structure, self._stacking = jax.tree.structure(params), Stacking.of(self._leaves)
        self.x, self.box = self._stacking.stack(self._leaves), None
        if self._leaves:
            box = reading.read(bounds, self._structure, [True] * len(self._leaves), self._leaves)
            self.box = box and box.stacked(self._stacking, self._leaves)

    def vector(self, name: str, pytree: PyTree) -> Vector:
        return self._stacking.stack(_floats(name, pytree))

    def tree(self, v: Vector) -> PyTree:
        return self._structure.unflatten(self._stacking.unstack(v))

    def gradient(self, grad: PyTree) -> Vector:
        """`grad`, less the leaves that `optax.masked` has taken out of `params`."""
        leaves = jax.tree.leaves(grad)
        if [jnp.shape(a) for a in leaves] != [a.shape for a in self._leaves]:
            kept, name = _unmasked(grad, self._params), "value_fn's gradient, grad,"
            leaves = like_variables(name, kept, self._structure, self._leaves)
        return tree.cast_like(self._stacking.stack(_floats("grad", leaves)), self.x)

    def direction(self, choice: Choice) -> Direction:
        def on_vectors(function: Callable[..., PyTree], *arguments: Any) -> Vector:
            *arrays, v = arguments
            returned, like = function(*arrays, self.tree(v)), self._stacking.unstack(v)
            leaves = like_variables("preconditioner", returned, self._structure, like)
            return self._stacking.stack(leaves)

        def ours(own: Any) -> Preconditioner:
            if not isinstance(own, Varying):
                return Fixed(functools.partial(on_vectors, own))

            def prepare(x: Vector) -> PyTree:
                return own.prepare(self.tree(tree.cast_like(x, self.x)))

            return Varying(prepare, functools.partial(on_vectors, own.apply), own.every)

        method = choice.resolve(tree.size(self.x))
        method = replace(method, preconditioner=with_own_part(method.preconditioner, ours))
        return Direction(method, self.x, self.box)

    def evaluator(
        self, value_fn: Callable[..., Any], extra: dict[str, Any]
    ) -> Callable[[Vector], tuple[Scalar, Vector]]:
        """x ↦ (f, gradient), passing on those of the `extra` keywords that `value_fn` takes."""
        parameters = list(inspect.signature(value_fn).parameters.values())
        if not any(p.kind is p.VAR_KEYWORD for p in parameters):
            extra = {p.name: extra[p.name] for p in parameters[1:] if p.name in extra}

        def value(x: Vector) -> Scalar:
            try:
                return jnp.reshape(value_fn(self.tree(x), **extra), ())
            except Exception as error:
                if any(map(_is_masked, jax.tree.leaves(self._params, is_leaf=_is_masked))):
                    error.add_note(
                        "optax.masked hides the leaves that it leaves out, so value_fn gets a "
                        "MaskedNode for each. Let value_fn put them back."
                    )
                raise

        def evaluate(x: Vector) -> tuple[Scalar, Vector]:
            with full_precision():
                return jax.value_and_grad(value)(x)

        return quick_on_a_cpu(evaluate)


def _floats(name: str, pytree: PyTree) -> Vector:
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(pytree)]
    for leaf in leaves:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            raise TypeError(
                f"{name} must hold only floats, but has a leaf of dtype {leaf.dtype}. "
                "Convert it, or leave it out with optax.masked."
            )
    return [leaf.astype(leaf.dtype) for leaf in leaves]


def _is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def _unmasked(grad: PyTree, params: PyTree) -> PyTree:
    try:
        return jax.tree.map(
            lambda p, g: p if _is_masked(p) else g, params, grad, is_leaf=_is_masked
        )
    except ValueError:
        return None
