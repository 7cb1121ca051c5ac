"""States of older formats. Each goes on from its best point, as if its function had changed.

So it keeps its preconditioner, its multipliers and its counts, and forgets every value.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

_KEPT = ("direction-", "plan-weights-", "plan-rounds", "aux")
_KEPT += ("f", "g_norm", "unit", "looks_inside", "nit", "nfev", "nhev")
# The mark of these arrays, in place of a checksum. No function has it.
OLDER = "older"


def from_an_older_format(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Those arrays of the present format that it can give. The rest are those of a new start."""
    old = dict(arrays)
    if "verdict-anchor-0" in old:
        old |= _weights_of_format_3(old)
    kept = {key: array for key, array in old.items() if key.startswith(_KEPT)}
    for key in [key for key in old if key.startswith("x-")]:
        x, d, best = (jnp.asarray(old[f"{a}{key[1:]}"]) for a in ("x", "direction-d", "best-x"))
        # The best point was stored, or else it lay so far along the direction.
        alpha = jnp.reshape(
            old["best-alpha"], jnp.shape(old["f"]) + (1,) * (x.ndim - old["f"].ndim)
        )
        on_line = (x.astype(d.dtype) + alpha.astype(d.dtype) * d).astype(x.dtype)
        kept[key] = jnp.where(alpha < 0, best, jnp.where(alpha > 0, on_line, x))
    return kept | {OLDER: jnp.zeros_like(old["nit"])}


def _weights_of_format_3(old: dict[str, Any]) -> dict[str, Any]:
    """Its rounds divided f by a scale."""
    get = lambda name: old[f"verdict-schedule-weights-{name}"]
    f_scale = get("f_scale")
    return {
        "plan-rounds": old["verdict-schedule-rounds"],
        "plan-weights-scales": get("scales"),
        "plan-weights-multipliers": f_scale[..., None] * get("multipliers"),
        "plan-weights-penalties": (f_scale * get("penalty"))[..., None] + 0 * get("scales"),
        "plan-weights-stiffness": f_scale * get("stiffness"),
        "unit": f_scale * old["unit"],
        "g_norm": f_scale * old["g_norm"],
    }
