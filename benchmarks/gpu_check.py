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

SIZE = 64
MATRIX = np.eye(SIZE) + np.random.default_rng(0).normal(size=(SIZE, SIZE)) / 32


def bowl(x, centre):
    """Its product of two matrices is one that a GPU would round to three digits."""
    matrix = jnp.asarray(MATRIX, x.dtype)
    return jnp.sum(jnp.cosh((matrix * x[None]) @ matrix - jnp.diag(centre)) - 1)


def solve(centre, **options):
    return jaxcg.minimize(bowl, jnp.zeros(SIZE), (centre,), **options)


def with_a_callback(centre):
    seen = []
    result = solve(centre, callback=seen.append)
    assert len(seen) == result.nit, "The callback missed an iteration."
    return result


def with_data_elsewhere(centre):
    start = jax.device_put(jnp.zeros(SIZE), centre.device)
    elsewhere = jax.device_put(centre, jax.devices("cpu")[-1])
    return jaxcg.minimize(lambda x: bowl(x, elsewhere), start)


def on_a_subspace(_):
    options = {"preconditioner": jaxcg.precondition.subspace(16), "gtol": 1e-4}
    return jaxcg.minimize(objectives.coupled(300), jnp.zeros(300), **options)


def three(centre):
    return jnp.stack([centre, -centre, centre / 2])


def found(result):
    assert np.all(result.success), result
    return result.x


def by_optax(centre):
    optimizer, fun = jaxcg.cg(), lambda x: bowl(x, centre)
    value_and_grad = jaxcg.value_and_grad_from_state(fun)

    def step(_, carry):
        x, state = carry
        value, grad = value_and_grad(x, state=state)
        update, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return x + update, state

    return jax.lax.fori_loop(0, 40, step, (0 * centre, optimizer.init(0 * centre)))[0]


by_optax, jitted, batched = jax.jit(by_optax), jax.jit(solve), jax.jit(jax.vmap(solve))
derivative = jax.jit(jax.grad(lambda centre: solve(centre).x.sum()))
ball = jaxcg.Constraint(lambda x, _: x @ x, upper=1)

# Each gives an array to compare with the CPU's.
CHECKS = {
    "plain": lambda c: found(solve(c)),
    "under jit": lambda c: found(jitted(c)),
    "under vmap": lambda c: found(batched(three(c))),
    "minimize_many": lambda c: found(jaxcg.minimize_many(bowl, 0 * three(c), (three(c),))),
    "bounded": lambda c: found(solve(c, bounds=jaxcg.Bounds(0.0))),
    "constrained": lambda c: found(solve(c, constraints=ball)),
    "on a subspace": lambda c: found(on_a_subspace(c)),
    "with a callback": lambda c: found(with_a_callback(c)),
    "data on another device": lambda c: found(with_data_elsewhere(c)),
    "cg()": by_optax,
    "a derivative": derivative,
    "covariance": lambda c: jaxcg.covariance(bowl, found(solve(c)), (c,)).errors,
}


def checked(check, device):
    """Whether it gives the CPU's answer there, and what was seen, with the time of a second run."""
    answers, times = [], []
    for place in device, jax.devices("cpu")[0]:
        with jax.default_device(place):
            answers.append(check(centre := jnp.linspace(-1, 1, SIZE)))
            times.append(common.clocked(check, centre)[1])
    gap = abs(np.subtract(*jax.device_get(answers))).max()
    seen = f"{gap:.0e} from the CPU's answer, in {times[0]:.3g} s against its {times[1]:.3g} s"
    return answers[0].device == device and gap < 1e-4, seen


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
    # jaxcg asks for full precision, so the peer gets it too.
    with jax.default_matmul_precision(None if jax.default_backend() == "cpu" else "highest"):
        programs = [common.compiled(each(solver), start)[0] for solver in solvers]
        norm = common.compiled(each(lambda x: peers.max_norm(jax.grad(fun)(x))), start)[0]
    (x, ours), (_, theirs) = common.best_times(programs, start, enough=1.0)
    norms = norm(x)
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
        rows.insert(1, row("plain, in float64", checked, CHECKS["plain"], device))
    print(f"jaxcg {jaxcg.__version__}, JAX {jax.__version__}, {device.device_kind}, float32\n")
    print(common.table(["solve", "result", "seen"], rows))
    return any(result != "ok" for _, result, _ in rows)


if __name__ == "__main__":
    sys.exit(main())
