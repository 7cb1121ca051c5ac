"""Shard the parameters, the data or a batch over four devices, and count the collectives."""

import re

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxcg

# Four virtual devices. On a machine with accelerators, leave this out.
jax.config.update("jax_num_cpu_devices", 4)
mesh = jax.make_mesh((jax.device_count(),), ("all",), axis_types=(AxisType.Auto,))
target = jax.device_put(jnp.linspace(1, 10, 4096), NamedSharding(mesh, PartitionSpec("all")))


def loss(x, target):
    return jnp.sum(jnp.exp(x) - target * x)


solves = {
    "parameters, hz with gtol": lambda t: jaxcg.minimize(
        loss, jnp.zeros_like(t), t, method="hz", gtol=1e-4
    ),
    "parameters, auto": lambda t: jaxcg.minimize(loss, jnp.zeros_like(t), t),
    "data": lambda t: jaxcg.minimize(loss, 0.0, t),
    "batch, vmap": jax.vmap(lambda t: jaxcg.minimize(loss, 0.0, t)),
    "batch, minimize_many": lambda t: jaxcg.minimize_many(loss, 0.0, t),
}
for name, solve in solves.items():
    program = jax.jit(solve).lower(target).compile()
    # The loop's test and body are printed before the program's entry.
    result, loop = program(target), program.as_text().partition("\nENTRY")[0]
    count = len(re.findall(r" all-(?:reduce|gather|to-all)\(", loop))
    print(
        f"{name}: success {result.success.all()}, x on {result.x.sharding.spec}, "
        f"{count} collectives in the loop"
    )
