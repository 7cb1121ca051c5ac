"""How long a person waits for a fit, with compilation, beside SciPy's BFGS on a jitted gradient.

The model is a decay and a polynomial, in float32. Each figure comes from new processes.
"""

import json
import os
import subprocess
import sys
import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcg
from benchmarks import common

ROUNDS = 3
SHAPES = (jnp.exp, lambda u: 1 / (1 - u), lambda u: jnp.exp(-u * u), lambda u: 1 + jnp.tanh(u))


def model(size, rows, shape=0):
    t = np.linspace(0, 2, rows)
    y = 3 * np.exp(-1.5 * t) + 0.3 * t + 0.05 * np.random.default_rng(rows).normal(size=rows)
    powers = np.polynomial.chebyshev.chebvander(t - 1, size - 3)

    def fun(p):
        fitted = p[0] * SHAPES[shape](-p[1] * t) + powers @ p[2:]
        return jnp.sum((fitted - y) ** 2) + 0.1 * jnp.sum(p[2:] ** 2)

    return fun, np.r_[1.0, 1.0, np.zeros(size - 2)].astype(np.float32)


def ours(fun, x0):
    return lambda: jaxcg.minimize(fun, x0).x.block_until_ready()


def theirs(fun, x0):
    both = jax.jit(jax.value_and_grad(fun))
    call = lambda x: jax.device_get(both(x.astype(np.float32)))
    return lambda: scipy.optimize.minimize(call, x0.astype(float), jac=True, method="BFGS")


def seconds(solves):
    start = time.perf_counter()
    for solve in solves:
        solve()
    return time.perf_counter() - start


def session(solver, rows, is_brief):
    """What one process waits for."""
    make = {"jaxcg": ours, "SciPy": theirs}[solver]
    jax.devices()
    first = make(*model(4, rows))
    found = {"the very first call": seconds([first])}
    if not is_brief:
        edits = [make(*model(4 + i % 5, 60 + 20 * i, i % 4)) for i in range(8)]
        found["eight more, with other rows or formulas"] = seconds(edits)
        found["eight more, with more variables each time"] = seconds(
            make(*model(5 + i, rows)) for i in range(8)
        )
        found["the same call again"] = min(seconds([first]) for _ in range(30))
    return found


def in_new_process(solver, rows, cache=None):
    call = f"w.session{solver, rows, bool(cache)}"
    code = f"import json, benchmarks.waiting as w; print(json.dumps({call}))"
    settings = {
        "JAX_COMPILATION_CACHE_DIR": cache,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    environment = os.environ | (settings if cache else {})
    return json.loads(subprocess.check_output([sys.executable, "-c", code], env=environment))


def main():
    arguments = common.set_up(common.parser(__doc__), x64=False)
    best = {}
    with tempfile.TemporaryDirectory() as cache:
        in_new_process("jaxcg", 49, cache)
        for i in range(ROUNDS):
            for solver in "jaxcg", "SciPy":
                found = in_new_process(solver, 50)
                (edited,) = in_new_process(solver, 51 + i, cache).values()
                for what, taken in (found | {"an edited script, with the cache": edited}).items():
                    row = best.setdefault(what, {})
                    row[solver] = min(taken, row.get(solver, taken))
    rows = [
        [what, f"{row['jaxcg']:.3g}", f"{row['SciPy']:.3g}", f"{row['jaxcg'] / row['SciPy']:.1f}"]
        for what, row in best.items()
    ]
    common.write(arguments, "waiting", common.table(["seconds", "jaxcg", "SciPy", "ratio"], rows))


if __name__ == "__main__":
    main()
