"""A plain call as one `while_loop`, run in slices of time, since a device cannot be interrupted.

One program begins, goes on and finishes, so that slicing costs no second compilation.
The length of a slice has no effect on the result.
"""

import math
import time
from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np
from jax import lax
from jax.sharding import NamedSharding

from jaxcg._base import _xla as xla
from jaxcg._base.tree import PyTree, Scalar
from jaxcg._drivers import bars, programs
from jaxcg._drivers.programs import Place
from jaxcg._drivers.watch import Watch
from jaxcg._solver.ending import LARGEST_COUNT
from jaxcg._solver.result import Result
from jaxcg._tracing.traced import shape_of

_SECONDS = 0.6
# Each slice has at most this many times the trips of the last, in case trips become slower.
_GROWTH = 16
# Larger arrays are updated in place. For smaller ones a program keeps its own zeros.
_SMALL_BYTES = 2**14


class Job(Protocol):
    """Work that can be done a number of trips at a time. It is a pytree."""

    @property
    def has_steady_pace(self) -> bool:
        """Whether a trip takes about as long on any data."""
        ...

    @property
    def is_tiny(self) -> bool:
        """Whether a trip is only a few thousand operations."""
        ...

    @property
    def goes_alone(self) -> bool:
        """Whether a CPU solves a `vmap` of these sooner one by one."""
        ...

    @property
    def matrix_bytes(self) -> int:
        """The size of a dense matrix that a hidden `vmap` could multiply beyond the memory."""
        ...

    def begin(self) -> Any: ...

    def advance(self, carry: Any, trips: Scalar | None, halt: Any) -> Any:
        """The carry after so many trips. `halt` is a `Cause` to stop for, or `Cause.NONE`."""
        ...

    def is_done(self, carry: Any) -> Scalar: ...

    def finish(self, carry: Any) -> Result: ...

    def with_state(self, result: Result, carry: Any) -> Result:
        """`result` with its state, whose arrays should be those of `carry` itself."""
        ...

    def shown(self, carry: Any) -> tuple[Any, ...]:
        """What a bar shows of `carry`, as arrays that it holds."""
        ...

    def call_at(self, result: Result) -> None:
        """Call the objective at the result, and drop what it returns."""
        ...


def compiled(job: Job, place: Place) -> "Sliced":
    return programs.kept_for(job, lambda: Sliced(job, place), place)


class Sliced:
    """The compiled program for jobs like one. It holds none of their data."""

    def __init__(self, job: Job, place: Place) -> None:
        # The structure of the result, and the place of each of its leaves among the outputs.
        self._returns: Any = None
        self._places: list[int] = []
        self._trips = 1
        inputs, structure = jax.tree.flatten(job)
        self._compile(structure.unflatten, inputs, place.is_cpu)

    def run(self, job: Job, watch: Watch, show: Callable[..., None] | None) -> Result:
        """After each slice, `show` gets whether the job is done, and what it has `shown`."""
        inputs, small = jax.tree.leaves(job), self._small_zeros
        large = self._large_zeros()
        is_known = job.has_steady_pace and watch.maxtime == math.inf and show is None
        trips, fresh = self._trips if is_known else 1, True
        seconds = _SECONDS if show is None else bars.INTERVAL
        while True:
            control, start = np.array([fresh, trips, watch.signal], np.int32), time.perf_counter()
            small, large, rest, done = self._compiled(inputs, small, large, control)
            if show is not None:
                show(bool(done), *job.shown(self._carried(small, large)[0]))
            if np.asarray(done):
                if fresh and time.perf_counter() - start > 2 * _SECONDS:
                    self._trips = 1
                arrays = [*small, *large, *rest]
                return self._returns.unflatten([arrays[i] for i in self._places])
            now = time.perf_counter()
            # Slices shrink towards the deadline, so that a change of pace overruns it little.
            growth = min(min(seconds, (watch.deadline - now) / 2) / (now - start), _GROWTH)
            self._trips = trips = min(max(math.ceil(trips * growth), 1), LARGEST_COUNT)
            inputs, small, large = jax.tree.map(_moved, (inputs, small, large), self._shardings[:3])
            fresh = False

    def _carried(self, small: list[Any], large: list[Any]) -> tuple[Any, Result]:
        parts = iter(small), iter(large)
        return self._structure.unflatten([next(parts[b]) for b in self._is_large])

    def _compile(self, build: Callable[[list[Any]], Job], inputs: list[Any], for_cpu: bool) -> None:
        def start(inputs: list[Any]) -> tuple[Any, Result]:
            job = build(inputs)
            carry = job.begin()
            return carry, job.finish(carry)

        with xla.one_form(for_cpu):
            shapes, self._structure = jax.tree.flatten(jax.eval_shape(start, inputs))
        self._is_large = [a.size * a.dtype.itemsize > _SMALL_BYTES for a in shapes]

        def parted(leaves: list[Any]) -> list[list[Any]]:
            pairs = list(zip(leaves, self._is_large, strict=True))
            return [[a for a, is_large in pairs if is_large == large] for large in (False, True)]

        def one_slice(inputs: list[Any], small: Any, large: Any, control: Scalar) -> PyTree:
            job, before = build(inputs), self._carried(small, large)
            carry, result, done = xla.whole(_slice, (job, *before, control))
            small, large = parted(jax.tree.leaves((carry, result)))
            # An array that is returned twice would be copied.
            leaves, self._returns = jax.tree.flatten(job.with_state(result, carry))
            places = {id(a): i for i, a in enumerate([*small, *large])}
            rest = [a for a in leaves if id(a) not in places]
            places |= {id(a): i for i, a in enumerate(rest, len(shapes))}
            self._places = [places[id(a)] for a in leaves]
            return small, large, rest, done

        small, large = parted([_placed_like(shape, inputs) for shape in shapes])
        program = jax.jit(one_slice, donate_argnums=2, keep_unused=True)
        with xla.one_form(for_cpu):
            lowered = program.lower(inputs, small, large, np.zeros(3, np.int32))
        compiled = lowered.compile(xla.options(for_cpu, build(inputs).is_tiny))
        self._shardings = compiled.input_shardings[0]
        self._small_zeros = list(map(_from_the_host, small, self._shardings[1]))
        zeros = lambda: [jax.numpy.zeros(a.shape, a.dtype) for a in large]
        self._large_zeros = jax.jit(zeros, out_shardings=self._shardings[2]) if large else list
        self._compiled = compiled


def _slice(inputs: tuple[Job, Any, Result, Scalar]) -> tuple[Any, Result, Scalar]:
    job, before, result, (fresh, trips, halt) = inputs
    carry = job.advance(lax.cond(fresh > 0, job.begin, lambda: before), trips, halt)
    done = job.is_done(carry)
    return carry, lax.cond(done, lambda: job.finish(carry), lambda: result), done


def _placed_like(shape: Any, inputs: list[Any]) -> Any:
    """`shape` on the inputs' explicit mesh. Elsewhere the compiler chooses its place."""
    sharding = shape_of(shape).sharding
    if sharding is None or not sharding.mesh.explicit_axes:
        return shape.update(sharding=None)
    meshes = [getattr(getattr(a, "sharding", None), "mesh", None) for a in inputs]
    mesh = next(filter(None, meshes), None) or jax.sharding.get_mesh()
    return shape.update(sharding=NamedSharding(mesh, sharding.spec))


def _moved(array: Any, sharding: Any) -> Any:
    stays = isinstance(array, jax.Ref) or getattr(array, "sharding", None) == sharding
    return array if stays else jax.device_put(array, sharding)


def _from_the_host(shape: Any, sharding: Any) -> jax.Array:
    """Small zeros, which would not repay another compilation."""
    if jax.numpy.issubdtype(shape.dtype, jax.dtypes.extended):
        return jax.numpy.zeros(shape.shape, shape.dtype, device=sharding)
    local = sharding.shard_shape(shape.shape)
    return jax.make_array_from_callback(
        shape.shape, sharding, lambda _: np.zeros(local, shape.dtype)
    )
