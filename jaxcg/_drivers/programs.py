"""Compiling programs, finding them again, and the devices that they run on."""

import collections
import concurrent.futures
import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxcg._base import _xla as xla
from jaxcg._base import to_host
from jaxcg._base.tree import PyTree
from jaxcg._tracing.traced import Code

T = TypeVar("T")

MOST_KEPT = 64
_CLOSED_OVER = jax.tree_util.GetAttrKey("held")
_AFTER_A_FORK = (
    "This process was forked from one that had run JAX, whose threads do not survive a fork. "
    'Start the workers with multiprocessing.get_context("spawn").'
)
_forked: list[bool] = []


def refuse_after_a_fork() -> None:
    """JAX would wait for ever on threads that the forked process does not have."""
    if _forked:
        raise RuntimeError(_AFTER_A_FORK)


def kept(key: Any, make: Callable[[], T]) -> T:
    """What `make` gave for this key, under JAX's present settings."""
    known = _shelf.trace().out_tree.unflatten([]).programs
    if key not in known:
        refuse_after_a_fork()
    found = known.pop(key, None) or make()
    known[key] = found
    if len(known) > MOST_KEPT:
        known.popitem(last=False)
    return found


def kept_for(values: PyTree, make: Callable[[], T], *more: Any) -> T:
    """What `make` gave for values of this structure and these types. It must hold none of them."""
    if calls_python(values):
        return make()
    nodes, structure = jax.tree.flatten(values, is_leaf=_is_python)
    return kept((structure, *map(_kind, nodes), *more), make)


def codes(values: PyTree) -> list[Code]:
    return [node for node in jax.tree.leaves(values, is_leaf=_is_python) if isinstance(node, Code)]


def calls_python(values: PyTree) -> bool:
    """Whether a program of these would call the host. To keep it would keep the user's data."""
    nodes = filter(_is_python, jax.tree.leaves(values, is_leaf=_is_python))
    return any(isinstance(node, to_host.HostFunction) or node.callbacks for node in nodes)


def are_pure(values: PyTree) -> bool:
    """Whether the functions in `values` have no effects, and never call the host."""
    return not (calls_python(values) or any(code.jaxpr.effects for code in codes(values)))


class Place(NamedTuple):
    """Where a plain call runs."""

    # The one device that its inputs are committed to, if there is one.
    device: Any
    is_cpu: bool
    # Whether it is a single CPU device, whose arrays NumPy can read without a copy.
    is_local: bool

    def read(self, values: T) -> T:
        """`values`, in a form that is cheap to take apart."""
        is_key = lambda a: jax.numpy.issubdtype(a.dtype, jax.dtypes.extended)
        is_plain = lambda a: self.is_local and not isinstance(a, jax.Ref) and not is_key(a)
        return jax.tree.map(lambda a: np.asarray(a) if is_plain(a) else a, values)

    def shapes(self, values: PyTree) -> PyTree:
        """What to compile a `Program` for, if it can be compiled ahead."""
        sharding = self.device and jax.device_put(np.int32(0), self.device).sharding

        def shape(a: Any) -> Any:
            is_ref, aval = isinstance(a, jax.Ref), jax.typeof(a)
            like = {"sharding": sharding, "weak_type": getattr(aval, "weak_type", False)}
            return a if is_ref else jax.ShapeDtypeStruct(aval.shape, aval.dtype, **like)

        return jax.tree.map(shape, values) if self.is_local else None

    def put(self, values: T) -> T:
        """`values`, with NumPy's arrays moved here."""
        leaves, structure = jax.tree.flatten(values)
        on_host = {i: a for i, a in enumerate(leaves) if isinstance(a, np.ndarray | np.generic)}
        moved = jax.device_put(on_host, self.device)
        return structure.unflatten(moved.get(i, a) for i, a in enumerate(leaves))


def placed(values: T) -> tuple[T, Place]:
    """`values` such that one program can take them, as `jit` takes the arrays it closes over."""
    paths, structure = jax.tree.flatten_with_path(values)
    leaves = [leaf for _, leaf in paths]
    homes = [a.sharding.device_set if getattr(a, "committed", False) else set() for a in leaves]
    # An array that a function closes over follows the arguments, unless it is spread over devices.
    follows = [
        len(own) == 1 and _CLOSED_OVER in path for (path, _), own in zip(paths, homes, strict=True)
    ]
    home = max((set() if a else own for a, own in zip(follows, homes, strict=True)), key=len)
    devices = home or jax.device_put(np.int32(0)).sharding.device_set
    if any(own and own != home for own in homes):
        pairs = zip(leaves, homes, strict=True)
        values = structure.unflatten(
            jax.device_get(a) if own and own != devices else a for a, own in pairs
        )
        home = home or (devices if devices in homes else home)
    arrays = [a for a in leaves if isinstance(a, jax.Array)]
    has_mesh = any(not jax.typeof(a).sharding.mesh.empty for a in arrays)
    is_alone = len(devices) == 1 and not has_mesh and jax.sharding.get_abstract_mesh().empty
    first = next(iter(devices))
    is_cpu = _is_cpu(first)
    return values, Place(first if home and is_alone else None, is_cpu, is_cpu and is_alone)


class Program:
    """A function, compiled for arguments `like` these in another thread while the caller goes on.

    With no such arguments it is left to `jit`, which follows shardings that change.
    """

    def __init__(
        self, function: Callable[..., Any], like: Any, options: dict[str, Any], donated: Any = ()
    ) -> None:
        jitted = jax.jit(function, donate_argnums=donated)
        if like is None:
            self.run = jitted
            return
        thread = concurrent.futures.ThreadPoolExecutor(1)
        self._compiled = thread.submit(jitted.lower(*like).compile, options)
        thread.shutdown(wait=False)

    @functools.cached_property
    def run(self) -> Callable[..., Any]:
        return self._compiled.result()


def called(function: Callable[..., T], place: Place, is_tiny: bool, *arguments: PyTree) -> T:
    """`function(*arguments)`, compiled. It must read nothing else."""
    inputs, structure = jax.tree.flatten(arguments)
    run = lambda inputs: function(*structure.unflatten(inputs))
    options = xla.options(place.is_cpu, is_tiny, is_tiny)
    make = lambda: Program(run, place.shapes((inputs,)), options)
    return kept_for(arguments, make, function, place).run(inputs)


@jax.tree_util.register_static
class _Shelf:
    def __init__(self) -> None:
        self.programs: collections.OrderedDict[Any, Any] = collections.OrderedDict()


@jax.jit
def _shelf() -> _Shelf:
    """JAX traces this anew for any settings that shape a program, and frees it with its caches."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lambda: _forked.append(True))
    return _Shelf()


def _is_cpu(device: Any) -> bool:
    return device.platform == "cpu"


def _is_python(node: Any) -> bool:
    return isinstance(node, Code | to_host.HostFunction)


def _kind(node: Any) -> Any:
    """What a program must know of one of its inputs."""
    if isinstance(node, Code):
        return node.key
    return jax.typeof(node), node.sharding if getattr(node, "committed", False) else None
