"""A first run on an accelerator: its answers beside the CPU's, and its times beside optax.lbfgs.

It needs only jaxcg. With `--device cpu` it rehearses itself.
"""

import argparse
import sys
import traceback

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks import common, objectives, peers

MATRIX = np.eye(6) + np.random.default_rng(0).normal(size=(6, 6)) / 4


def bowl(x, centre):
    """Its product is one that a GPU would round to three digits."""
    return jnp.sum(jnp.cosh(jnp.asarray(MATRIX, x.dtype) @ (x - centre)))


def solve(centre, **options):
    return jaxcg.minimize(bowl, jnp.zeros(6), (centre,), **options)


def with_a_callback(centre):
    seen = []
    result = solve(centre, callback=seen.append)
    assert len(seen) == result.nit, "The callback missed an iteration."
    return result


def with_data_elsewhere(centre):
    start = jax.device_put(jnp.zeros(6), centre.device)
    elsewhere = jax.device_put(centre, jax.devices("cpu")[-1])
    return jaxcg.minimize(lambda x: bowl(x, elsewhere), start)


def on_a_subspace(_):
    options = {"preconditioner": jaxcg.precondition.subspace(16), "gtol": 1e-4}
    return jaxcg.minimize(objectives.coupled(300), jnp.zeros(300), **options)


def three(centre):
    return jnp.stack([centre, -centre, centre / 2])


CHECKS = {
    "plain": solve,
    "under jit": lambda c: jax.jit(lambda c: solve(c))(c),
    "under vmap": lambda c: jax.vmap(solve)(three(c)),
    "minimize_many": lambda c: jaxcg.minimize_many(bowl, 0 * three(c), (three(c),)),
    "bounded": lambda c: solve(c, bounds=jaxcg.Bounds(0.0)),
    "constrained": lambda c: solve(c, constraints=jaxcg.Constraint(lambda x, _: x @ x, upper=1)),
    "on a subspace": on_a_subspace,
    "with a callback": with_a_callback,
    "data on another device": with_data_elsewhere,
}


def checked(check, device):
    """Whether the solve succeeds there with the CPU's answer, and what was seen."""
    results = []
    for place in device, jax.devices("cpu")[0]:
        with jax.default_device(place):
            results.append(check(jnp.linspace(-1, 1, 6)))
    there, here = jax.device_get(results)
    gap = abs(there.x - here.x).max()
    is_right = np.all(there.success & here.success) and results[0].x.device == device and gap < 3e-4
    return is_right, f"x differs from the CPU's by {gap:.0e}"


def workloads(shrink):
    """For each name the objective, the start, and whether that is a batch."""
    random, starts = np.random.default_rng(0), objectives.rosenbrock_starts
    images = random.uniform(0, 16, (2000 // shrink, 64))
    labels = ((images - 8) @ random.normal(size=(64, 10))).argmax(axis=1)
    loss, n = objectives.classifier(data=(images, labels)), 10**6 // shrink**2
    return {
        "batch, n = 2": (objectives.rosenbrock, starts(4096 // shrink, 2), True),
        "batch, n = 8": (objectives.rosenbrock, starts(1024 // shrink, 8), True),
        "large": (objectives.separable(n), jnp.zeros(n), False),
        "logistic": (loss, objectives.layers(64, 10), False),
        "network": (loss, objectives.layers(64, 32, 10, seed=0), False),
    }


def timed(fun, start, is_batch, gtol=1e-3, maxiter=1000):
    """Whether jaxcg meets `gtol`, and its time beside that of `optax.lbfgs`."""
    each = jax.vmap if is_batch else lambda function: function
    solvers = (
        lambda x: jaxcg.minimize(fun, x, gtol=gtol, maxiter=maxiter).x,
        lambda x: peers.optax_lbfgs(fun, x, gtol, maxiter).x,
    )
    programs = [common.compiled(each(solver), start)[0] for solver in solvers]
    (x, ours), (_, theirs) = common.best_times(programs, start, enough=1.0)
    norms = jax.jit(each(lambda x: peers.max_norm(jax.grad(fun)(x))))(x)
    seen = f"{ours:.3g} s, which is {ours / theirs:.2f} of the time of optax.lbfgs"
    return np.mean(norms <= 2 * gtol) > 0.99, seen


def row(name, measure, *arguments):
    print(name, file=sys.stderr)
    try:
        is_right, seen = measure(*arguments)
    except Exception as error:
        traceback.print_exc()
        is_right, seen = False, type(error).__name__
    return [name, "ok" if is_right else "FAILED", seen]


def main(words=None):
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--device", default="gpu", help="gpu, tpu or cpu")
    options.add_argument("--small", action="store_true", help="shrink the workloads")
    arguments = options.parse_args(words)
    try:
        device = jax.devices(arguments.device)[0]
    except RuntimeError as error:
        options.error(f"JAX finds no {arguments.device}. To rehearse, pass --device cpu. {error}")
    with jax.enable_x64(False):
        rows = [row(name, checked, check, device) for name, check in CHECKS.items()]
        with jax.default_device(device):
            timings = workloads(20 if arguments.small else 1).items()
            rows += [row(name, timed, *work) for name, work in timings]
    with jax.enable_x64(True):
        rows.insert(1, row("plain, in float64", checked, solve, device))
    print(f"jaxcg {jaxcg.__version__}, JAX {jax.__version__}, {device.device_kind}, float32\n")
    print(common.table(["solve", "result", "seen"], rows))
    return any(result != "ok" for _, result, _ in rows)


if __name__ == "__main__":
    sys.exit(main())
