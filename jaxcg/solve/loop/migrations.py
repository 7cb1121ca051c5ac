"""States that earlier releases stored, as the arrays of the present format."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._vectors.tree import PyTree
from jaxcg.solve.causes import Cause
from jaxcg.solve.descent.state import Phase
from jaxcg.solve.stopping import state as verdict

# Phases of format 2 that belonged to the verdict, and the present code of each of its phases.
_CONVERGED, _KICK, _RETURN = 5, 9, 10
_PHASES = [*range(4), Phase.SEARCH, Phase.SEARCH, 6, 7, 8, Phase.CONFIRM, Phase.RETURN, Phase.RESET]


def by_path(arrays: PyTree) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(arrays)
    return {jax.tree_util.keystr(path, simple=True, separator="-"): leaf for path, leaf in leaves}


def from_format_1(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """What format 2 added and format 3 still reads."""
    renamed = {key.replace("watch-", "progress-"): array for key, array in arrays.items()}
    none, far = jnp.zeros_like(renamed["nit"]), jnp.full_like(renamed["unit"], jnp.inf)
    return renamed | {"nhev": none, "progress-longest": far, "progress-escape-steps": none}


def from_format_2(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Format 2 kept the verdict inside the descent. A test that was under way starts again."""
    old, zero = jnp.asarray(arrays["phase"]), jnp.zeros_like(arrays["unit"])
    # During a search for a way down, the point that was tested is the best.
    returns = (arrays["progress-escape-steps"] > 0) | (old == _RETURN)
    phase = jnp.where(returns, np.int32(Phase.RETURN), jnp.asarray(_PHASES, jnp.int32)[old])
    alpha = jnp.where(returns, jnp.maximum(arrays["best-alpha"], 0), arrays["search-alpha"])
    gone = ("progress-escape", "progress-probes", "progress-noise", "progress-x_anchor")
    return {
        **{key: array for key, array in arrays.items() if not key.startswith(gone)},
        "verdict-phase": 0 * old,
        "verdict-cause": jnp.where(old == _CONVERGED, np.int32(Cause.GTOL), np.int32(Cause.NONE)),
        "phase": phase,
        "looks_inside": old < 0,
        "search-alpha": jnp.where(old == _KICK, 0, alpha),
        "progress-g_start": arrays["g_norm"],
        "progress-obstacle": 0 * old,
        "progress-x_norm": arrays["progress-x_largest"],
        "progress-along": zero,
    }


def _with_a_plan(old: dict[str, Any]) -> dict[str, Any]:
    """Its rounds divided f by a scale. They go on as for a changed function, from their weights."""
    get = lambda name: old[f"verdict-schedule-weights-{name}"]
    f_scale = get("f_scale")
    plan = {
        "plan-rounds": old["verdict-schedule-rounds"],
        "plan-weights-scales": get("scales"),
        "plan-weights-multipliers": f_scale[..., None] * get("multipliers"),
        "plan-weights-penalties": (f_scale * get("penalty"))[..., None] + 0 * get("scales"),
        "plan-weights-stiffness": f_scale * get("stiffness"),
    }
    kept = {key: a for key, a in old.items() if not key.startswith("aux")}
    changed = {"unit": f_scale * old["unit"], "g_norm": f_scale * old["g_norm"]}
    return kept | plan | changed | {"checksum": old["checksum"] + 1}


def from_format_3(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Format 3 had other probes. A test that was under way starts again, from the tested point."""
    old = {key.replace("verdict-inner", "verdict"): a for key, a in arrays.items()}
    g = {key: a for key, a in old.items() if key.startswith("direction-g-")}
    fresh = by_path({"verdict": verdict.start(old["f"], old["unit"], [])})
    fresh = {key: jnp.broadcast_to(array, old["f"].shape) for key, array in fresh.items()}
    returns = old["verdict-phase"] == np.int32(verdict.Phase.ESCAPING)
    kept = ("verdict-cause", "verdict-g_high", "verdict-retreat", "verdict-window")
    old["checksum"] = jnp.zeros(old["f"].shape, jnp.uint32)
    old["progress-fall_before"] = jnp.zeros_like(old["f"])
    if "verdict-anchor-0" in old:
        old = _with_a_plan(old)
    return {
        **fresh,
        **{key.replace("direction-g", "verdict-move"): jnp.zeros_like(a) for key, a in g.items()},
        **{k: a for k, a in old.items() if k.startswith(kept) or not k.startswith("verdict")},
        "phase": jnp.where(returns, np.int32(Phase.RETURN), old["phase"]),
        "search-alpha": jnp.where(returns, jnp.maximum(old["best-alpha"], 0), old["search-alpha"]),
    }
