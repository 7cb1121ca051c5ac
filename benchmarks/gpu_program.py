"""Launches and waits for each accepted call, in the loop as XLA compiles it for an A100.

It needs JAX's CUDA plugin and no GPU. `make gpu-program` sets that up and runs it.

Each fusion, copy or library call in the loop's body and test is a launch, the objective's
included. Each loop test and each conditional is a wait: the host reads a predicate back. An
inner loop counts its test and its body once. The text does not say which branch an accepted
call takes, so where that matters a count is a range, from the cheapest branch of every
conditional to the costliest. Targets apply to the costliest, and exceeding one is a failure.
"""

import argparse
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental import topologies

import jaxcg
from benchmarks import hlo, peers

# The most launches and waits.
TARGETS = {
    "hz": (15, 1),
    "auto-gtol": (35, 1),
    "vmap": (20, 1),
}

ONE, BATCH, MANY = (3000,), (1024, 8), (65_536, 8)
GTOL, MAXITER = 1e-4, 10_000

# A GpuTargetConfigProto: all that the compiler needs to know of the device.
A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
  shared_memory_per_core: 167936 threads_per_core_limit: 2048 core_count: 108 fpus_per_core: 64
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 2039000000000 l2_cache_size: 41943040 clock_rate_ghz: 1.41
  device_memory_size: 85100068864 shared_memory_per_block_optin: 166912
  cuda_compute_capability { major: 8 }
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
}
platform_name: "CUDA" device_description_str: "A100"
"""


def objective(x):
    """Rosenbrock's function. It is cheap, so `auto` takes a limited memory for `ONE`."""
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def solver(**options):
    return lambda x0: jaxcg.minimize(objective, x0, **options)


def pooled(x0s):
    # An accelerator's default. Left out, it would be the CPU's, which is the backend here.
    return jaxcg.minimize_many(objective, x0s, gtol=GTOL, in_flight=16_384)


def bounded(x0):
    bounds = jaxcg.Bounds(jnp.full_like(x0, -2), jnp.full_like(x0, 0.5))
    return jaxcg.minimize(objective, x0, gtol=GTOL, bounds=bounds)


class Case(NamedTuple):
    description: str
    solve: Callable
    shape: tuple[int, ...] = ONE
    # How many loops lie around the one that is counted.
    depth: int = 0


CASES = {
    "lbfgs": Case("optax.lbfgs", lambda x0: peers.optax_lbfgs(objective, x0, GTOL, MAXITER).x),
    "hz": Case("hz, gtol", solver(method="hz", gtol=GTOL)),
    "auto-gtol": Case("auto (limited memory), gtol", solver(gtol=GTOL)),
    "auto": Case("auto, default options", solver()),
    "auto-large": Case("auto, default options", solver(), (20_000,)),
    "vmap": Case("a batch under vmap, gtol", jax.vmap(solver(gtol=GTOL)), BATCH),
    # Its outer loop refills the lanes, once in many trips.
    "many": Case("minimize_many, gtol", pooled, MANY, depth=1),
    "bounds": Case("auto with bounds, gtol", bounded),
}


def absent_a100():
    jax.config.update("jax_platforms", "cpu")
    # This loads the plugins.
    jax.devices()
    try:
        topology = topologies.get_topology_desc(
            "a100", "cuda", target_config=A100, topology="1x1x1"
        )
    except (RuntimeError, NotImplementedError) as error:
        sys.exit(f"JAX's CUDA plugin is needed: run `make gpu-program`. JAX said: {error}")
    return topology.devices[0]


def compiled(function, shape, device):
    sharding = jax.sharding.SingleDeviceSharding(device)
    start = jax.ShapeDtypeStruct(shape, jnp.float32, sharding=sharding)
    return hlo.Program(jax.jit(function).lower(start).compile().as_text())


def span(least, most):
    return str(most) if least == most else f"{least}-{most}"


def row(name, description, variables, launches, waits, target):
    line = f"{name:<11}{description:<29}{variables:>10}{launches:>10}{waits:>7}  {target}"
    print(line.rstrip(), flush=True)


def show(path):
    for depth, instruction in path:
        kind = "wait" if instruction.is_wait else instruction.opcode
        shapes = "" if instruction.is_wait else instruction.shapes
        source = "/".join(instruction.source.split("/")[-2:])
        print(f"{'  ' * (depth + 1)}{kind}  {instruction.name}  {shapes}  [{source}]")


def report(name, device, listing):
    """Print the row of a case, and return whether it is within its target."""
    case, target = CASES[name], TARGETS.get(name)
    program = compiled(case.solve, case.shape, device)
    loop = program.main_loop(case.depth)
    launches, waits = program.span(loop, hlo.launches), program.span(loop, hlo.waits)
    met = not target or (launches[1] <= target[0] and waits[1] <= target[1])
    verdict = f"{target[0]} and {target[1]}: {'met' if met else 'EXCEEDED'}" if target else ""
    variables = " x ".join(map(str, case.shape))
    row(name, case.description, variables, span(*launches), span(*waits), verdict)
    if listing:
        show(program.path([loop]))
    return met


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", action="extend", choices=CASES, help="these rows")
    parser.add_argument("--list", action="store_true", help="the kernels of the path with most")
    options = parser.parse_args()

    device = absent_a100()
    alone = compiled(jax.value_and_grad(objective), ONE, device)
    launches = hlo.launches(alone.path(alone.entry))
    print(f"JAX {jax.__version__}, A100, float32. The objective alone has {launches} launches.")
    row("name", "solve", "variables", "launches", "waits", "target")
    exceeded = [name for name in options.only or CASES if not report(name, device, options.list)]
    if exceeded:
        sys.exit(f"Above the target: {', '.join(exceeded)}.")


if __name__ == "__main__":
    main()
