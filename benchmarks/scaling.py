"""How cost grows with size, and what the conveniences cost."""

import contextlib
import functools
import io
import resource
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks import common, objectives, peers
from benchmarks.objectives import rosenbrock, rosenbrock_starts


def per_iteration(solve, inputs):
    """The growth of time per iteration and of memory, from the first input to the last."""
    times, sizes = [], []
    for x in inputs:
        program, _ = common.compiled(solve, x)
        result, seconds = common.best_time(program, x)
        memory = program.memory_analysis()
        times.append(seconds / int(result.nit.max()))
        sizes.append(memory.temp_size_in_bytes + memory.output_size_in_bytes)
    return f"time per iteration ×{times[1] / times[0]:.1f}, memory ×{sizes[1] / sizes[0]:.1f}"


def variables():
    def solve(c):
        def fun(x, c):
            return jnp.sum(c * (x - 1) ** 2 / 2 + 0.1 * (x - 1) ** 4)

        return jaxcg.minimize(fun, jnp.zeros_like(c), c, gtol=0.0, maxiter=25)

    return per_iteration(solve, [jnp.geomspace(1, 1000, n) for n in (10**6, 10**7)])


def batch():
    solve = jax.vmap(lambda x: jaxcg.minimize(rosenbrock, x, gtol=0.0, maxiter=15))
    return per_iteration(solve, [rosenbrock_starts(count, 2) for count in (10**4, 10**5)])


def stragglers():
    """Limits on the iterations make the hard problems take exactly 50 times as many."""
    x0s, findings = rosenbrock_starts(10_000, 4) - 3, []
    options = {"method": "fr", "gtol": 0.0}
    plain, pooled = (
        common.compiled(solve, x0s, np.ones(10_000, int))[0]
        for solve in (
            jax.vmap(lambda x, most: jaxcg.minimize(rosenbrock, x, maxiter=most, **options).nit),
            lambda x0s, most: jaxcg.minimize_many(rosenbrock, x0s, maxiter=most, **options).nit,
        )
    )
    for name, hard in (("1% hard", np.arange(10_000) % 100 == 0), ("all alike", np.zeros(10_000))):
        most = np.where(hard, 500, 10)
        (nit, slow), (_, fast) = (common.best_time(p, x0s, most) for p in (plain, pooled))
        findings.append(
            f"{name} ({nit.min()} to {nit.max()} iterations): {slow / fast:.1f} times as fast"
        )
    return "; ".join(findings)


def million():
    program = (
        "import jax, jaxcg; jax.config.update('jax_enable_x64', True);"
        "from benchmarks.objectives import rosenbrock as f, rosenbrock_starts as starts;"
        "assert jaxcg.minimize_many(f, starts(10**6, 2), gtol=1e-6).success.all()"
    )
    _, seconds = common.clocked(
        lambda: subprocess.run([sys.executable, "-c", program], check=True).returncode
    )
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return f"{peak / 1e9:.2f} GB at the peak and {seconds:.0f} s, for the whole process"


def second_call():
    x0 = jnp.array([-1.2, 1.0])

    def solve(x0):
        return jaxcg.minimize(rosenbrock, x0)

    plain, jitted = (
        common.best_time(f, x0, repeats=300, enough=20)[1] for f in (solve, jax.jit(solve))
    )
    return f"{plain * 1e3:.2f} ms plain, {jitted * 1e3:.2f} ms under jit"


def progress_bar():
    findings = []
    for n, maxiter in (300, 10**6), (100_000, 10**4):
        x0, fun = (
            (jnp.full(n, -1.0), rosenbrock) if n < 1000 else (jnp.zeros(n), objectives.separable(n))
        )
        times = {False: [], True: []}
        # In turns, so that a drift in the machine's speed falls on both.
        for shown in [False, True] * 8:
            solve = functools.partial(
                jaxcg.minimize, fun, method="fr", gtol=0.0, maxiter=maxiter, progress=shown
            )
            with contextlib.redirect_stderr(io.StringIO()):
                times[shown].append(
                    common.clocked(functools.partial(solve, maxfev=10**8 // (n + 1000)), x0)[1]
                )
        off, on = min(times[False]), min(times[True])
        findings.append(f"{on / off - 1:+.1%} on {off:.1f} s at n = {n:,}")
    return "; ".join(findings)


def many_leaves():
    """A network of 250 narrow layers."""
    x0, fun = objectives.layers(64, *[8] * 249, 10, seed=0), objectives.classifier()
    _, ours = common.compiled(lambda x: jaxcg.minimize(fun, x, gtol=1e-6).x, x0)
    _, theirs = common.compiled(lambda x: peers.optax_lbfgs(fun, x, 1e-6, 10_000).x, x0)
    return f"{ours:.0f} s, {ours / theirs:.2f} of optax.lbfgs"


QUESTIONS = {
    "n from 1e6 to 1e7": variables,
    "batch from 1e4 to 1e5": batch,
    "minimize_many beside vmap, 10,000 problems": stragglers,
    "a million problems of two variables": million,
    "a second call on a tiny problem": second_call,
    "progress=True": progress_bar,
    "compiling for 500 leaves": many_leaves,
}


def main():
    options = common.parser(__doc__ + " Delete scaling.json to measure again.")
    names = [measure.__name__ for measure in QUESTIONS.values()]
    options.add_argument("--only", nargs="+", choices=names, default=names)
    arguments = common.set_up(options)
    rows = [
        [question, common.saved(arguments.out / "scaling.json", question, measure)]
        for question, measure in QUESTIONS.items()
        if measure.__name__ in arguments.only
    ]
    common.write(arguments, "scaling", common.table(["what", "measured"], rows))


if __name__ == "__main__":
    main()
