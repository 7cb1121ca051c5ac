"""The state as users store it.

It is nested dicts of arrays, so any checkpoint library can save it and load it without
a template. Its keys record the format, the method and the names of the variables, which
makes a mismatch an error even under `jit`. A change to `State` or `StoppingState` needs a new
format, and a step in `migrations.py`.
"""

import hashlib
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import checks
from jaxcg._base.stacking import Stacking
from jaxcg._base.tree import PyTree, T, Vector, library
from jaxcg._stored import migrations
from jaxcg.precondition._basis import NEW
from jaxcg.precondition._dense import Dense
from jaxcg.precondition._factored import Factored
from jaxcg.precondition._limited_memory import limited_memory
from jaxcg.precondition._metric import Preconditioner
from jaxcg.precondition._subspace import Subspace

_FORMAT = "format_5"
# The fields that hold a vector, or rows of them, where they are lists.
_VECTORS = ("x", "g", "d", "rows", "newest", "diagonal", "metric", "base", "move")
_VECTORS += ("gradient", "anchor", "scales", "residual", "step", "reach")
_NEEDED = ("x-", "direction-")
_ADVICE = "Pass the same x0, has_aux, method and preconditioner as the solve that made it."
# The descent, the stopping test, and the plan of anything that holds the solver.
States = tuple[Any, ...]


class Label(NamedTuple):
    """What a state belongs to, in characters that are safe in a file name."""

    method: str
    variables: str

    @staticmethod
    def of(method: str, names: list[str]) -> "Label":
        safe = re.sub(r"[^\w+-]+", "_", method, flags=re.ASCII)
        key = safe if safe == method else f"{safe[:40]}_{_digest(method)}"
        return Label(key, f"variables_{_digest(repr(names))}")


def pack(
    states: States, checksum: Any, label: Label, stacking: Stacking, hides_infinities: bool
) -> PyTree:
    """`hides_infinities` is for `jax_debug_infs`, which would take ours for trouble."""
    arrays = _by_path(with_vectors(stacking.parted, states)) | {"checksum": checksum}
    if hides_infinities:
        arrays = {
            k: library(a).nan_to_num(a, nan=jnp.nan)[...] if _is_real_number(a) else a
            for k, a in arrays.items()
        }
    return {_FORMAT: {label.method: {label.variables: arrays}}}


def opened(saved: PyTree, label: Label) -> dict[str, Any]:
    """The arrays of a state in any format, if it is for this method and these variables."""
    if not (isinstance(saved, Mapping) and len(saved) == 1 and str(*saved).startswith("format_")):
        raise TypeError(
            f"resume must be the state of an earlier result (result.state), "
            f"but got {checks.describe(saved)}."
        )
    version, content = _only_item(saved)
    if version not in ("format_1", "format_2", "format_3", "format_4", _FORMAT):
        raise ValueError(
            f"resume is in {version}, but this release reads up to {_FORMAT}. Upgrade jaxcg."
        )
    method, content = _only_item(content)
    if method != label.method:
        raise ValueError(
            f"resume holds the state of method {method!r}, but this solve uses "
            f"{label.method!r}. Pass the same method, or start anew from result.x."
        )
    if version == "format_1":
        content = {label.variables: content}
    variables, arrays = _only_item(content)
    if variables != label.variables:
        raise ValueError(
            "resume holds the state of variables with other names, or in another structure, "
            "than those of x0. Pass the same x0, or start anew from result.x."
        )
    for array in arrays.values():
        usable = jax.dtypes.canonicalize_dtype(array.dtype) if array.dtype.kind in "fc" else None
        if usable is not None and usable != array.dtype:
            raise ValueError(
                f"resume holds a state in {array.dtype}, but JAX is working in {usable}. Call "
                "jax.config.update('jax_enable_x64', True), or start anew from result.x."
            )
    return dict(arrays) if version == _FORMAT else migrations.from_an_older_format(arrays)


def held(arrays: dict[str, Any], wanted: Preconditioner | None) -> Preconditioner | None:
    """The preconditioner that `auto` goes on with from `arrays`: the `wanted` one, if that can."""
    shapes = {key.removeprefix("direction-metric-"): array.shape for key, array in arrays.items()}
    if "factor" in shapes:
        return Factored()
    if "matrix" in shapes:
        return wanted if type(wanted) is Dense else Dense()
    if "small-matrix" in shapes:
        return Subspace(shapes["small-matrix"][-1] - NEW)
    return limited_memory(shapes["held"][-1]) if "held" in shapes else None


def aux_of(arrays: dict[str, Any]) -> list[Any]:
    stem = "aux-own-" if "aux-f" in arrays else "aux-"
    count = sum(bool(re.fullmatch(stem + r"\d+", key)) for key in arrays)
    return [arrays[f"{stem}{i}"] for i in range(count)]


def has_changed(arrays: dict[str, Any], checksum: Any) -> Any:
    """Whether the state is that of another function. A checksum of zero is not known."""
    if migrations.OLDER in arrays:
        return np.True_
    return (arrays["checksum"] != checksum) & (arrays["checksum"] != 0)


def unpack(arrays: dict[str, Any], like: States, stacking: Stacking) -> Any:
    """The states in `arrays`, which must be shaped `like` these."""
    template = with_vectors(stacking.parted, like)
    wanted = _by_path(template)
    c = "plan-weights-scales"
    if (counts := [a[c].shape[-1] if c in a else None for a in (arrays, wanted)])[0] != counts[1]:
        was, now = (
            "no constraints or manifold" if n is None else f"{n} constrained values" for n in counts
        )
        raise ValueError(
            f"resume holds the state of a solve with {was}, but this one has {now}. "
            "Pass the same constraints and manifold, or start anew from result.x."
        )
    # An older format lacks much, and a solve with a `gtol` lacks what only the default test needs.
    is_older, tested = migrations.OLDER in arrays, ("stopping-sweep", "progress-reach")
    # Another solve may have had no `data` or `validation`, or this one may have none.
    tested += ("direction-metric-scales", "training-")
    may_lack = lambda key: key.startswith(tested) or (is_older and not key.startswith(_NEEDED))
    lacking = {key: a for key, a in wanted.items() if may_lack(key)}
    spare = ("checksum", migrations.OLDER, *tested, *(("aux",) if is_older else ()))
    arrays = lacking | {k: a for k, a in arrays.items() if k in wanted or not k.startswith(spare)}
    if odd := sorted(set(arrays) ^ set(wanted)):
        raise ValueError(
            f"resume does not fit this problem and method: they differ in "
            f"{', '.join(odd[:4])}. {_ADVICE}"
        )
    for path, leaf in wanted.items():
        got = arrays[path]
        if (got.shape, got.dtype) != (leaf.shape, leaf.dtype):
            raise ValueError(
                f"resume does not fit this problem: its {path} is {got.dtype}{list(got.shape)} "
                f"where {leaf.dtype}{list(leaf.shape)} is needed. {_ADVICE}"
            )
    leaves = [_with_infinity(arrays[path]) for path in wanted]
    return with_vectors(stacking.joined, jax.tree.structure(template).unflatten(leaves))


def with_vectors(function: Callable[[Vector], Vector], state: T) -> T:
    """Vectors are stored with their leaves apart, so that they open on any devices."""

    def mapped(path: Any, node: Any) -> Any:
        is_vector = isinstance(node, list) and getattr(path[-1], "name", None) in _VECTORS
        return function(node) if is_vector else node

    return jax.tree.map_with_path(mapped, state, is_leaf=lambda node: isinstance(node, list))


def _with_infinity(array: Any) -> Any:
    if not _is_real_number(array):
        return array
    return library(array).where(array == jnp.finfo(array.dtype).max, np.inf, array)


def _is_real_number(array: Any) -> bool:
    return array.ndim == 0 and jnp.issubdtype(array.dtype, jnp.floating)


def by_path(arrays: PyTree) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(arrays)
    return {jax.tree_util.keystr(path, simple=True, separator="-"): leaf for path, leaf in leaves}


def _only_item(mapping: Any) -> tuple[str, Any]:
    return next(iter(mapping.items()))


def _by_path(states: States) -> dict[str, Any]:
    """In the order of their leaves."""
    plan: Any = states[2] if states[2:] else None
    parts = [states[0], {"stopping": states[1]}, {"plan": getattr(plan, "held", plan)}]
    if hasattr(plan, "held"):
        parts.append({"training": plan._replace(held=None)})
    return {key: array for part in parts for key, array in by_path(part).items()}


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:8]
