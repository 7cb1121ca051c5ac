"""Loops and branches, in one form for a CPU and another for an accelerator.

On a CPU a branch is free, and saves passes over the vectors. On a GPU the host must wait for
each predicate, and each result is a launch. The platform picks a form when the program is lowered.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base._xla import internals
from jaxcg._base._xla.hints import in_any_lane, on_mesh_of, opaque

T = TypeVar("T")

# The fewest numbers for which a branch saves more time than it costs. The first is for a CPU, and
# the second for an accelerator.
_WORTH_A_BRANCH, _WORTH_A_WAIT = 64, 2**21
# An array of up to this many numbers is packed together with the scalars.
_SMALL = 2048

_for_cpu: contextvars.ContextVar[bool | None] = contextvars.ContextVar("for_cpu", default=None)


@contextlib.contextmanager
def one_form(for_cpu: bool | None) -> Iterator[None]:
    """Trace only the form of a platform that is already known."""
    token = _for_cpu.set(for_cpu)
    try:
        yield
    finally:
        _for_cpu.reset(token)


def known_form() -> bool | None:
    return _for_cpu.get()


def is_for_a_cpu() -> bool:
    """Where the platform is not known yet, it is taken to be the default one."""
    known = _for_cpu.get()
    return jax.default_backend() == "cpu" if known is None else known


def by_platform(on_cpu: Callable[[], T], elsewhere: Callable[[], T]) -> T:
    if _for_cpu.get() is None:
        return lax.platform_dependent(cpu=on_cpu, default=elsewhere)
    return on_cpu() if _for_cpu.get() else elsewhere()


def on_a_tpu(there: Callable[[], T], elsewhere: Callable[[], T]) -> T:
    return elsewhere() if _for_cpu.get() else lax.platform_dependent(tpu=there, default=elsewhere)


def select(condition: Any, a: T, b: T) -> T:
    """`jnp.where` over two pytrees of the same structure."""
    if isinstance(condition, np.bool_):
        return a if condition else b
    return jax.tree.map(lambda u, v: u if u is v else jnp.where(condition, u, v), a, b)


def either(condition: Array, a: Callable[[], T], b: Callable[[], T], like: Any) -> T:
    """`a()` or `b()`: by a branch if that saves enough passes over arrays `like`."""
    if _size(like) < _WORTH_A_BRANCH and not _for_cpu.get():
        return select(condition, a(), b())
    return branch(condition, a, b, like)


def branch(condition: Array, a: Callable[[], T], b: Callable[[], T], like: Any) -> T:
    """Like `either`, for work so large that a CPU should always branch around it."""
    if not jax.typeof(condition).sharding.mesh.empty:
        a, b = (lambda f=f: on_mesh_of(jnp.asarray(condition, jnp.int32), f()) for f in (a, b))
    if _size(like) >= _WORTH_A_WAIT or _for_cpu.get():
        return lax.cond(condition, a, b)
    if _for_cpu.get() is None:
        a, b = traced_once(a), traced_once(b)
    return by_platform(lambda: lax.cond(condition, a, b), lambda: select(condition, a(), b()))


def unless(condition: Array, work: Callable[[], T], stand_in: T) -> T:
    """`work()`, which is not needed if `condition` holds. A CPU then skips it."""
    return lax.cond(condition, lambda: stand_in, work) if _for_cpu.get() else work()


def rarely(condition: Array, work: Callable[[], T], otherwise: T) -> T:
    """`work()` if `condition` holds. It is so costly that even a batch branches around it."""
    return lax.cond(
        in_any_lane(condition), lambda: select(condition, work(), otherwise), lambda: otherwise
    )


def loop(goes_on: Callable[[T], Array], body: Callable[[T], T], start: T, x: list[Array]) -> T:
    """`lax.while_loop`. An accelerator carries all that is small in one array, made by one kernel.

    Whatever is shaped like a leaf of `x` stays apart, since it may be sharded.
    """
    if _for_cpu.get() or internals.setting("jax_disable_jit"):
        return lax.while_loop(goes_on, body, start)
    body, (leaves, structure) = traced_once(body, start), jax.tree.flatten(start)
    small = {i: a for i, a in enumerate(map(jax.typeof, leaves)) if _is_packable(a, x)}
    # A TPU cannot take 64 bits apart, but a float64 holds any of the others exactly.
    word = np.dtype("float64" if any(a.dtype == "float64" for a in small.values()) else "uint32")

    # Under `jit` each is traced and batched once, for all its uses.
    @jax.jit
    def packed(carry: T) -> tuple[Array, list[Any]]:
        leaves = jax.tree.leaves(carry)
        words = jnp.concatenate([_recast(jnp.asarray(leaves[i]), word).ravel() for i in small])
        return words, [None if i in small else leaf for i, leaf in enumerate(leaves)]

    @jax.jit
    def unpacked(carry: tuple[Array, list[Any]]) -> T:
        parts, leaves = lax.split(carry[0], [a.size for a in small.values()]), list(carry[1])
        for (i, a), bits in zip(small.items(), parts, strict=True):
            leaves[i] = _recast(bits.reshape(a.shape), a.dtype)
        return structure.unflatten(leaves)

    def packed_loop() -> T:
        test, step = lambda c: goes_on(unpacked(c)), lambda c: packed(body(unpacked(c)))
        return unpacked(lax.while_loop(test, step, packed(start)))

    return by_platform(lambda: lax.while_loop(goes_on, body, start), packed_loop)


def summed(
    term: Callable[[Array], Any], start: int, stop: int, linear: Callable[[Any], Any] = lambda a: a
) -> Any:
    """A `linear` function of the sum of `term(i)` over a range.

    A CPU would copy what a vectorized sum reads, so it takes the terms in turn.
    """
    index = jnp.arange(start, stop, dtype=jnp.int32)

    def add(total: Any, i: Array) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, linear(term(i))), None

    def in_turn() -> Any:
        shapes = jax.eval_shape(lambda i: linear(term(i)), index[0])
        return lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), index)[0]

    def at_once() -> Any:
        # XLA would merge this sum into each later one, and launch each in two stages.
        return linear(opaque(jax.tree.map(lambda a: a.sum(0), jax.vmap(term)(index))))

    return by_platform(in_turn, at_once)


def traced_once(function: Callable[..., T], *like: Any) -> Callable[..., T]:
    """`function`, to be called again, or later, without running its Python."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*like)
    run = jax.jit(lambda consts, *a: internals.evaluated(closed.jaxpr, *a, consts=consts))
    return lambda *a: jax.tree.structure(shapes).unflatten(run(closed.consts, *jax.tree.leaves(a)))


def _size(arrays: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(arrays))


def _is_packable(array: Any, x: list[Array]) -> bool:
    like_x = any(leaf.ndim and array.shape[-leaf.ndim :] == leaf.shape for leaf in x)
    is_small = array.size <= _SMALL and not like_x and not any(array.sharding.spec)
    return is_small and array.dtype in (bool, "int32", "float32", "float64")


def _recast(array: Array, dtype: np.dtype) -> Array:
    if array.dtype.itemsize == dtype.itemsize == 4:
        return lax.bitcast_convert_type(array, dtype)
    return array.astype(dtype)
