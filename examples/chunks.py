"""Fit a regression whose data are read from disk, one chunk at a time."""

import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg


@jax.jit
@jax.value_and_grad
def chunk_loss(slopes, rows):
    return jnp.sum((rows[:, :-1] @ slopes - rows[:, -1]) ** 2)


def loss_and_gradient(slopes, folder):
    """Ordinary Python. Only one chunk is in memory at a time."""
    parts = [chunk_loss(slopes, np.load(path)) for path in sorted(folder.glob("*.npy"))]
    return sum(loss for loss, _ in parts), sum(gradient for _, gradient in parts)


with tempfile.TemporaryDirectory() as name:
    folder, random = Path(name), np.random.default_rng(0)
    for i in range(10):
        inputs = random.normal(size=(20_000, 3))
        outputs = inputs @ [1.0, -2.0, 0.5] + 0.1 * random.normal(size=20_000)
        np.save(folder / f"{i}.npy", np.column_stack([inputs, outputs]).astype(np.float32))

    result = jaxcg.minimize(loss_and_gradient, np.zeros(3), folder, jac=True, jit=False)

print(result.message, f"{result.nfev} passes over the data.")
print("slopes:", np.round(result.x, 2))
