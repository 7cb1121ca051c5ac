"""How cost grows with size, what the conveniences cost, and how long a person waits for a fit."""

import contextlib
import functools
import io
import json
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcg
from benchmarks import common, objectives, peers
from benchmarks.objectives import rosenbrock, rosenbrock_starts
from jaxcg._drivers import slices as slicing

ROUNDS = 3
SHAPES = (jnp.exp, lambda u: 1 / (1 - u), lambda u: jnp.exp(-u * u), lambda u: 1 + jnp.tanh(u))


def in_new_process(function, *inputs, cache=None):
    """What a function of this file returns there, in float32. `cache` is a folder for programs."""
    call = f"json.dumps(benchmarks.scaling.{function.__name__}(*{inputs}))"
    command = [sys.executable, "-c", f"import json, benchmarks.scaling; print({call})"]
    settings = {
        "JAX_COMPILATION_CACHE_DIR": cache,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    return json.loads(
        subprocess.check_output(command, env=os.environ | (settings if cache else {}))
    )


def per_call(solve, inputs):
    """The growth of time per call and of memory, from the first input to the last."""
    times, sizes = [], []
    for x in inputs:
        program, _ = common.compiled(solve, x)
        result, seconds = common.best_time(program, x)
        memory = program.memory_analysis()
        times.append(seconds / int(result.nfev.max()))
        sizes.append(memory.temp_size_in_bytes + memory.output_size_in_bytes)
    return f"time per call ×{times[1] / times[0]:.1f}, memory ×{sizes[1] / sizes[0]:.1f}"


def variables():
    def solve(c):
        def fun(x, c):
            return jnp.sum(c * (x - 1) ** 2 / 2 + 0.1 * (x - 1) ** 4)

        return jaxcg.minimize(fun, jnp.zeros_like(c), c, gtol=0.0, maxiter=25)

    return per_call(solve, [jnp.geomspace(1, 1000, n) for n in (10**6, 10**7)])


def batch():
    solve = jax.vmap(lambda x: jaxcg.minimize(rosenbrock, x, gtol=1e-6, maxiter=15))
    return per_call(solve, [rosenbrock_starts(count, 2) for count in (10**4, 10**5)])


def pool_over_vmap(x0s, maxiter, turns, **options):
    def solve(minimize, x0, maxiter):
        return minimize(rosenbrock, x0, maxiter=maxiter, **options).x

    pooled = functools.partial(solve, jaxcg.minimize_many)
    plain = jax.vmap(functools.partial(solve, jaxcg.minimize))
    programs = [common.compiled(f, x0s, maxiter)[0] for f in (pooled, plain)]
    return common.time_ratio(*programs, x0s, maxiter, turns=turns)


def stragglers():
    """The method is slow, so its limits make the hard problems take 50 times the iterations."""
    maxiter = np.where(np.arange(10_000) % 100 == 0, 500, 10)
    findings = []
    for count, n in (10_000, 4), (2000, 1200):
        x0s = rosenbrock_starts(count, n)
        ratio = pool_over_vmap(x0s - 3, maxiter[:count], 3, method="fr", gtol=0.0)
        findings.append(f"{1 / ratio:.1f} times as fast at n = {n:,}")
    return "; ".join(findings)


def alike():
    def ratio(n):
        x0s = rosenbrock_starts(10_000, n) / 1000
        return pool_over_vmap(x0s, np.full(10_000, 1000), 11, gtol=1e-6)

    return "; ".join(f"{ratio(n):.2f} times the time at n = {n}" for n in (2, 4, 8))


def peak_of_a_million():
    jax.config.update("jax_enable_x64", True)
    assert jaxcg.minimize_many(rosenbrock, rosenbrock_starts(10**6, 2), gtol=1e-6).success.all()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024)


def million():
    peak, seconds = common.clocked(in_new_process, peak_of_a_million)
    return f"{peak / 1e9:.2f} GB at the peak and {seconds:.0f} s, for the whole process"


def time_of_the_example():
    return common.clocked(ours(rosenbrock, jnp.zeros(5)))[1]


def first_call():
    return f"{min(in_new_process(time_of_the_example) for _ in range(5)):.1f} s"


def second_call():
    x0 = jnp.array([-1.2, 1.0])
    calls = [functools.partial(jaxcg.minimize, fun) for fun in (rosenbrock, jax.jit(rosenbrock))]
    plain, jitted, inside = (
        common.best_time(f, x0, repeats=300, enough=20)[1] * 1e3
        for f in (*calls, jax.jit(calls[0]))
    )
    return f"{plain:.2f} ms, {jitted:.2f} ms with a jitted `fun`, {inside:.2f} ms under `jit`"


def slices():
    """Noise would hide the cost of a few slices, so this makes a slice of every call."""
    findings, calls = [], 100
    for n in 300, 10**6:
        x0, options = jnp.full(n, -1.0), {"method": "fr", "gtol": 0.0, "maxfev": calls}

        def seconds(length, x0=x0, options=options):
            with mock.patch.object(slicing, "_SECONDS", length):
                solve = functools.partial(jaxcg.minimize, rosenbrock, **options)
                return common.best_time(solve, x0, enough=10)[1]

        each = (seconds(1e-9) - seconds(1e3)) / calls
        findings.append(f"{each / slicing._SECONDS:.2%} at n = {n:,}")
    return "; ".join(findings)


def progress_bar():
    findings = []
    for n in 300, 100_000:
        x0, options = jnp.full(n, -1.0), {"method": "fr", "gtol": 0.0, "maxiter": 10**7}
        solve = functools.partial(jaxcg.minimize, rosenbrock, x0, **options)
        _, seconds = common.best_time(functools.partial(solve, maxfev=1000), enough=30)
        # As many calls as take a second.
        on, off = (
            functools.partial(solve, maxfev=int(1000 / seconds), progress=shown)
            for shown in (True, False)
        )
        with contextlib.redirect_stderr(io.StringIO()):
            findings.append(f"{common.time_ratio(on, off, turns=15) - 1:+.1%} at n = {n:,}")
    return "; ".join(findings)


def compile_deep(solve):
    """The time to compile the fit of a network of 250 narrow layers."""
    x0, fun = objectives.layers(64, *[8] * 249, 10, seed=0), objectives.classifier()
    return common.compiled(lambda x: solve(fun, x, 1e-6, 10_000).x, x0)[1]


def many_leaves():
    ours = compile_deep(
        lambda fun, x0, gtol, maxiter: jaxcg.minimize(fun, x0, gtol=gtol, maxiter=maxiter)
    )
    # The peer can take many minutes, and only a process of its own can be cut short.
    with multiprocessing.get_context("spawn").Pool(1) as process:
        process.apply(common.use, (jax.config.jax_default_device.platform,))
        try:
            theirs = process.apply_async(compile_deep, (peers.optax_lbfgs,)).get(timeout=ours)
        except multiprocessing.TimeoutError:
            return f"{ours:.0f} s, by when optax.lbfgs had not finished"
    return f"{ours:.0f} s, {ours / theirs:.2f} of optax.lbfgs"


def model(size, rows, shape=0):
    """A decay and a polynomial."""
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
    return common.clocked(lambda: [solve() for solve in solves])[1]


def waits(solver, rows, is_brief):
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


def waiting():
    """Seconds with compilation, beside SciPy's BFGS on a jitted gradient."""
    best = {}
    with tempfile.TemporaryDirectory() as cache:
        in_new_process(waits, "jaxcg", 49, True, cache=cache)
        for i in range(ROUNDS):
            for solver in "jaxcg", "SciPy":
                found = in_new_process(waits, solver, 50, False)
                (edited,) = in_new_process(waits, solver, 51 + i, True, cache=cache).values()
                for what, taken in (found | {"an edited script, with the cache": edited}).items():
                    row = best.setdefault(what, {})
                    row[solver] = min(taken, row.get(solver, taken))
    rows = [
        [what, f"{row['jaxcg']:.3g}", f"{row['SciPy']:.3g}", f"{row['jaxcg'] / row['SciPy']:.1f}"]
        for what, row in best.items()
    ]
    return common.table(["seconds", "jaxcg", "SciPy", "ratio"], rows)


QUESTIONS = {
    "n from 1e6 to 1e7": variables,
    "batch from 1e4 to 1e5": batch,
    "minimize_many beside vmap, 1% of the problems hard": stragglers,
    "minimize_many beside vmap, the problems all alike": alike,
    "a million problems of two variables": million,
    "the first call of the README's example, in a new process": first_call,
    "a second call on a tiny problem": second_call,
    "running in slices, as a share of the time": slices,
    "progress=True on a solve of a second": progress_bar,
    "compiling for 500 leaves": many_leaves,
}


def main():
    options = common.parser(__doc__ + " Delete scaling.json to measure again.")
    names = [measure.__name__ for measure in QUESTIONS.values()]
    options.add_argument("--only", nargs="+", choices=names, default=names)
    options.add_argument("--waiting", action="store_true", help="measure only the wait for a fit")
    arguments = common.set_up(options)
    if arguments.waiting:
        return common.write(arguments, "waiting", waiting())
    rows = [
        [question, common.saved(arguments.out / "scaling.json", question, measure)]
        for question, measure in QUESTIONS.items()
        if measure.__name__ in arguments.only
    ]
    common.write(arguments, "scaling", common.table(["what", "measured"], rows))


if __name__ == "__main__":
    main()
