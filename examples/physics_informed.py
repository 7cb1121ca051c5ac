"""A physics-informed network for −u″ = f on [0, 1]: loss against time for three optimizers."""

import argparse
import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import jaxcg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seconds", type=float, default=5.0, help="for each optimizer")
parser.add_argument("--picture", default="physics_informed.png")
options = parser.parse_args()

jax.config.update("jax_enable_x64", True)
points = jnp.linspace(0, 1, 64)
CHUNK = 50


def exact(t):
    return jnp.sin(2 * jnp.pi * t) + 0.2 * jnp.sin(6 * jnp.pi * t)


def network(layers, t):
    h = 4 * t[None] - 2
    for w, b in layers[:-1]:
        h = jnp.tanh(h @ w + b)
    w, b = layers[-1]
    # The factor builds in u(0) = u(1) = 0.
    return t * (1 - t) * (h @ w + b)[0]


def loss(layers):
    error = jax.grad(jax.grad(lambda t: network(layers, t) - exact(t)))
    return jnp.mean(jax.vmap(error)(points) ** 2)


def by_optax(optimizer, value_and_grad):
    optimizer = optax.with_extra_args_support(optimizer)

    def step(_, carry):
        layers, state = carry
        value, grad = value_and_grad(layers, state=state)
        updates, state = optimizer.update(
            grad, state, layers, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(layers, updates), state

    return optimizer.init, jax.jit(lambda *carry: jax.lax.fori_loop(0, CHUNK, step, carry))


def race(init, advance, layers):
    """The times and losses of a run, without its compilation."""
    jax.block_until_ready(advance(*advance(layers, init(layers))))
    carry, times, losses = (layers, init(layers)), [0.0], [measure(layers)]
    while times[-1] < options.seconds:
        start = time.perf_counter()
        carry = jax.block_until_ready(advance(*carry))
        times.append(times[-1] + time.perf_counter() - start)
        losses.append(measure(carry[0]))
    return times, losses


measure, cached = jax.jit(loss), optax.value_and_grad_from_state(loss)
shapes = [(1, 20), (20, 20), (20, 1)]
start = [
    (jax.random.normal(key, shape) / shape[0] ** 0.5, jnp.zeros(shape[1]))
    for key, shape in zip(jax.random.split(jax.random.key(0), 3), shapes, strict=True)
]
optimizers = {
    "Adam": by_optax(optax.adam(1e-3), lambda layers, state: jax.value_and_grad(loss)(layers)),
    "optax.lbfgs": by_optax(optax.lbfgs(), cached),
    "jaxcg.cg": by_optax(jaxcg.cg(), cached),
}

figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
for (name, optimizer), style in zip(optimizers.items(), [":", "--", "-"], strict=True):
    times, losses = race(*optimizer, start)
    ax.semilogy(times, losses, style, label=name)
    print(f"{name}: least loss {min(losses):.1e} in {times[-1]:.1f} s")
ax.set(xlabel="seconds", ylabel="mean squared residual")
ax.legend()
figure.savefig(options.picture, dpi=120)
