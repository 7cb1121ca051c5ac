"""The unconstrained problems of CUTEst, by way of sif2jax."""

import contextlib
import functools
import importlib
import importlib.util
import os
import sys
import types
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxcg._base import checks
from jaxcg.study._optional import missing
from jaxcg.study._problem import Problem

# Not part of the set on which jaxcg's benchmarks are defined.
_LEFT_OUT = {"DRCAV1LQ", "DRCAV2LQ", "FLETCBV2"}


def cutest(max_size: int | None = 10_000, names: Iterable[str] | None = None) -> list[Problem]:
    """The unconstrained problems of CUTEst: 189 at the default `max_size`.

    They take JAX's default float type. Published results, and the default tolerance of
    `compare`, need float64: call `jax.config.update("jax_enable_x64", True)` first. In
    float32 many of them cannot meet that tolerance, and a few overflow at the start.

    Args:
        max_size: leave out problems with more variables. `None` keeps all.
        names: take only these, in this order, such as `["ROSENBR", "BEALE"]`.
    """
    if max_size is not None:
        checks.count(1)("max_size", max_size)
    dtype = jax.dtypes.canonicalize_dtype(float)
    sources = _sources(dtype.name)
    problems = []
    for name in checks.chosen(names, sources):
        source = sources[name]
        with _lenient():
            size = jax.eval_shape(lambda source=source: source.y0).size
            if max_size is None or size <= max_size:
                x0 = np.asarray(source.y0, dtype)
                problems.append(Problem(name, _Objective(source), x0))
            elif names is not None:
                raise ValueError(
                    f"names holds {name!r}, whose {size:,} variables exceed "
                    f"max_size={max_size:,}. Pass max_size=None to allow it."
                )
    return problems


@dataclass(frozen=True, eq=False)
class _Objective:
    source: Any

    def __call__(self, x: jax.Array) -> jax.Array:
        with _lenient():
            return self.source.objective(x, self.source.args)


@contextlib.contextmanager
def _lenient() -> Iterator[None]:
    """sif2jax mixes dtypes and ranks, and asks for float64 whether or not it is on."""
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Explicitly requested dtype")
        yield


@functools.cache
def _sources(dtype: str) -> dict[str, Any]:
    """sif2jax's problems by name. Their data keep the dtype they were imported under.

    `import sif2jax` takes minutes and turns on float64. Its one subpackage that we need
    does neither, so we load that under a private name, and leave the real name free.
    """
    spec = importlib.util.find_spec("sif2jax")
    if spec is None or not spec.submodule_search_locations:
        raise missing("sif2jax")
    root, alias = spec.submodule_search_locations[0], f"_jaxcg_sif2jax_{dtype}"
    for name, path in (alias, root), (f"{alias}.cutest", os.path.join(root, "cutest")):
        package = sys.modules[name] = types.ModuleType(name)
        package.__path__ = [path]
    with _lenient():
        module = importlib.import_module(f"{alias}.cutest._unconstrained_minimisation")
    listed = module.unconstrained_minimisation_problems
    return {p.name: p for p in listed if p.name not in _LEFT_OUT}
