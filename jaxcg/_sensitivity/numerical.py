"""The covariance of a fit in NumPy. Quadratics from differences stand in for its functions."""

import contextlib
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import bounds as reading
from jaxcg._base._xla import full_precision, internals
from jaxcg._base.constraints import listed
from jaxcg._base.differences import Differences
from jaxcg._base.flat import join
from jaxcg._sensitivity.estimate import Estimate, Fit, run
from jaxcg._tracing import returns, variables
from jaxcg._tracing.arguments import Arguments
from jaxcg._tracing.objective import explaining_tracing
from jaxcg._tracing.traced import trace

# A traced value in float32 may differ from a real one by this part.
_AGREES = 1e-3


def is_needed(fit: Fit) -> bool:
    """Whether JAX cannot trace the functions, or tracing changes what a NumPy objective returns."""
    layout, leaves, fixed = variables.split(fit.x, "x")
    arguments = Arguments((fit.fun, fit.args))

    def value(leaves: Any, fixed: Any, arrays: Any) -> Any:
        point = layout.build(leaves, fixed)
        outputs = lambda given: _outputs(fit._replace(fun=given[0], args=given[1]), point)
        return returns.value_and_aux(arguments.given_to(outputs, arrays)[0], False)[0]

    inputs, real = jax.tree.map(jnp.asarray, (leaves, fixed, arguments.arrays)), None
    call = lambda: _outputs(fit, layout.build([np.array(a, float) for a in leaves], fixed))[0]
    with explaining_tracing("fun (or a constraint)"):
        try:
            traced = trace(value, *inputs, final=True)[0]
        except Exception:
            with contextlib.suppress(Exception):
                returns.value_and_aux(call(), False)
                return True
            raise
    if all(isinstance(a, np.ndarray) and a.dtype.kind == "f" for a in leaves):
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            real = call()
    is_numpy = isinstance(real, float | np.floating | np.ndarray)
    return is_numpy and not np.allclose(run(traced, *inputs), real, _AGREES, 0, equal_nan=True)


def estimate(fit: Fit) -> Estimate:
    """It is worked out in float64, and holds NumPy's arrays."""
    callers_x64, rules = internals.setting("jax_enable_x64"), listed(fit.constraints)
    callers_errors = np.geterr()
    with jax.enable_x64(True):
        layout, leaves, fixed = variables.split(fit.x, "x")
        if any(a.dtype.kind == "c" for a in leaves):
            raise TypeError("x is complex, so fun must be written with jax.numpy.")
        leaves = [np.array(a, float) for a in leaves]
        box = reading.read(fit.bounds, layout.structure, layout.are_variables, leaves)
        x, ends = np.array(join(leaves)), np.cumsum([a.size for a in leaves])[:-1]

        def outputs(x: np.ndarray) -> list[Any]:
            parts = zip(np.split(x.copy(), ends), leaves, strict=True)
            point = layout.build([a.reshape(b.shape) for a, b in parts], fixed)
            with np.errstate(**callers_errors), jax.enable_x64(callers_x64), full_precision():
                return _outputs(fit, point)

        def side(bounds: Any, none: float) -> np.ndarray:
            pairs = zip(bounds or [None] * len(leaves), leaves, strict=True)
            return np.array(join([np.full(b.shape, none if a is None else a) for a, b in pairs]))

        first = outputs(x)
        sides = side(box and box.lower, -np.inf), side(box and box.upper, np.inf)
        joined = lambda x: np.concatenate([np.ravel(a) for a in outputs(x)], dtype=float)
        value, J, H, error = Differences(joined, sides).second_order(x)

        def model(i: int) -> Any:
            start = sum(map(np.size, first[:i]))
            rows = slice(start, start + np.size(first[i]))

            def quadratic(point: Any, *_: Any) -> Any:
                s = join(variables.split(point)[1]) - x
                return (value[rows] + (J[rows] + H[rows] @ s / 2) @ s).reshape(np.shape(first[i]))

            return quadratic

        rules = [replace(rule, fun=model(i + 1)) for i, rule in enumerate(rules)]
        point = layout.build(leaves, fixed)
        smooth = Fit(model(0), point, (), fit.bounds, rules, fit.manifold, False, fit.observations)
        return jax.device_get(smooth.estimate(error))


def _outputs(fit: Fit, x: Any) -> list[Any]:
    value = fit.fun(x, *fit.args)
    if fit.has_aux:
        value = returns.pair(value, "has_aux=True", "(value, aux)")[0]
    return [value, *(rule.fun(x, *fit.args) for rule in listed(fit.constraints))]
