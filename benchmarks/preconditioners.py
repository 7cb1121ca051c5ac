"""Time against size for each preconditioner: where `auto` should change its choice."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks import common, objectives
from jaxcg import precondition

CHOICES = {
    "auto": None,
    "dense": precondition.dense(),
    "m = 32": precondition.limited_memory(32),
    "m = 8": precondition.limited_memory(8),
    "none": False,
}
# Beyond this the dense matrix is out of the running.
LARGEST_DENSE = 1000


def problems():
    for n in 30, 300, 3_000, 30_000:
        yield "cheap, separable", objectives.separable(n), jnp.zeros(n), 1e-6
    for n in 30, 300, 3_000, 30_000, 300_000:
        yield "cheap, coupled", objectives.coupled(n), jnp.zeros(n), 1e-6
    for pixels, classes in (24, 3), (64, 10):
        yield (
            "costly",
            objectives.classifier(pixels, classes),
            objectives.layers(pixels, classes),
            1e-6,
        )
    for hidden in 32, 256:
        yield ("costly", objectives.classifier(), objectives.layers(64, hidden, 10, seed=0), 1e-4)


def measure(fun, x0, gtol, choice):
    def solve(x0):
        result = jaxcg.minimize(fun, x0, gtol=gtol, preconditioner=choice)
        return result.x, result.nfev, result.success

    (_, calls, success), seconds = common.best_time(common.compiled(solve, x0)[0], x0, enough=1.0)
    milliseconds = np.format_float_positional(seconds * 1e3, 2, fractional=False, trim="-")
    return f"{milliseconds} ({calls})" if success else "failed"


def main():
    arguments = common.set_up(common.parser(__doc__))
    rows = []
    for kind, fun, x0, gtol in problems():
        n = sum(leaf.size for leaf in jax.tree.leaves(x0))
        rows.append([kind, f"{n:,}"])
        for name, choice in CHOICES.items():
            run = functools.partial(measure, fun, x0, gtol, choice)
            fits = name != "dense" or n <= LARGEST_DENSE
            path = arguments.out / "preconditioners.json"
            rows[-1].append(common.saved(path, f"{kind} {n} {name}", run) if fits else "–")
    common.write(
        arguments,
        "preconditioners",
        "Milliseconds (calls)",
        common.table(["objective", "n", *CHOICES], rows),
    )


if __name__ == "__main__":
    main()
