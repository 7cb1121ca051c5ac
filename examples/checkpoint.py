"""Stop a solve, save it with Orbax, and go on from the saved state."""

import tempfile
from pathlib import Path

import jax.numpy as jnp
import orbax.checkpoint as ocp

import jaxcg


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


x0 = jnp.zeros(20)
with tempfile.TemporaryDirectory() as folder, ocp.StandardCheckpointer() as checkpointer:
    first = jaxcg.minimize(rosenbrock, x0, maxiter=30)
    print(f"After {first.nit} iterations: {first.message}")
    checkpointer.save(Path(folder) / "solve", first.state)
    checkpointer.wait_until_finished()
    state = checkpointer.restore(Path(folder) / "solve")

resumed, unbroken = (jaxcg.minimize(rosenbrock, x0, resume=state), jaxcg.minimize(rosenbrock, x0))
print(f"After {resumed.nit} iterations: {resumed.message}")
print("The same as without a stop:", jnp.array_equal(resumed.x, unbroken.x))
