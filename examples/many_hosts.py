"""One solve across several processes, with the variables sharded over their devices.

Start it once per process, with its own --id:

    python examples/many_hosts.py --coordinator 127.0.0.1:8476 --processes 2 --id 0 &
    python examples/many_hosts.py --coordinator 127.0.0.1:8476 --processes 2 --id 1
"""

import argparse

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxcg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--coordinator", required=True)
parser.add_argument("--processes", type=int, required=True)
parser.add_argument("--id", type=int, required=True)
options = parser.parse_args()
jax.distributed.initialize(
    options.coordinator, options.processes, options.id, coordinator_bind_address=options.coordinator
)

mesh = jax.make_mesh((jax.device_count(),), ("all",), axis_types=(AxisType.Auto,))
sharded = NamedSharding(mesh, PartitionSpec("all"))
target = jax.jit(lambda: jnp.linspace(1, 10, 4096), out_shardings=sharded)()


def loss(x, target):
    return jnp.sum(jnp.exp(x) - target * x)


result = jaxcg.minimize(loss, jnp.zeros_like(target), target)
held = sum(shard.data.size for shard in result.x.addressable_shards)
print(f"Process {options.id} holds {held} of {target.size} variables. {result.message}")
print(f"Largest error {jnp.abs(result.x - jnp.log(target)).max():.1e}")
