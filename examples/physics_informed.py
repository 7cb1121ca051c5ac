"""A physics-informed network for −u″ = f on [0, 1]: loss against time for three optimizers.

jaxcg runs with no options until it stops. Adam and L-BFGS then get as much time as it took.
Last, jaxcg trains in rounds that each draw new points.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import jaxcg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--width", type=int, default=20, help="of the two hidden layers")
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


def loss(layers, points=points):
    error = jax.grad(jax.grad(lambda t: network(layers, t) - exact(t)))
    return jnp.mean(jax.vmap(error)(points) ** 2)


def by_jaxcg(start):
    """The times and losses of the plain call, without its compilation."""
    jaxcg.minimize(loss, start, maxiter=1)
    began = time.perf_counter()
    result = jaxcg.minimize(loss, start)
    seconds = time.perf_counter() - began
    print(result.message)

    # For the picture, the same solve again with a history. Its calls take equally long.
    history = jaxcg.minimize(loss, start, history=True).history.trimmed()
    return seconds * history.nfev / history.nfev[-1], history.fun


def by_optax(optimizer, value_and_grad, start, seconds):
    """The times and losses of a run of so many seconds, without its compilation."""
    optimizer, measure = optax.with_extra_args_support(optimizer), jax.jit(loss)

    def step(_, carry):
        layers, state = carry
        value, grad = value_and_grad(layers, state=state)
        updates, state = optimizer.update(
            grad, state, layers, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(layers, updates), state

    advance = jax.jit(lambda carry: jax.lax.fori_loop(0, CHUNK, step, carry))
    carry, times, losses = (start, optimizer.init(start)), [0.0], [float(measure(start))]
    jax.block_until_ready(advance(advance(carry)))
    while times[-1] < seconds:
        began = time.perf_counter()
        carry = jax.block_until_ready(advance(carry))
        times.append(times[-1] + time.perf_counter() - began)
        losses.append(float(measure(carry[0])))
    return times, losses


def resampled(layers, resumes):
    """The largest error after rounds that each draw new points."""
    state = None
    for key in jax.random.split(jax.random.key(1), 10):
        drawn = jax.random.uniform(key, points.shape)
        result = jaxcg.minimize(loss, layers, (drawn,), maxiter=200, resume=state)
        # With new data, the state keeps the point and the preconditioner that was learnt.
        layers, state = result.x, result.state if resumes else None
    return abs(jax.vmap(network, (None, 0))(layers, points) - exact(points)).max()


shapes = [(1, options.width), (options.width, options.width), (options.width, 1)]
start = [
    (jax.random.normal(key, shape) / shape[0] ** 0.5, jnp.zeros(shape[1]))
    for key, shape in zip(jax.random.split(jax.random.key(0), 3), shapes, strict=True)
]
ours = by_jaxcg(start)
seconds = ours[0][-1]
runs = {
    "Adam": by_optax(
        optax.adam(1e-3), lambda x, state: jax.value_and_grad(loss)(x), start, seconds
    ),
    "optax.lbfgs": by_optax(optax.lbfgs(), optax.value_and_grad_from_state(loss), start, seconds),
    "jaxcg.minimize": ours,
}

figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
for (name, (times, losses)), style in zip(runs.items(), [":", "--", "-"], strict=True):
    ax.semilogy(times, losses, style, label=name)
    print(f"{name}: least loss {min(losses):.1e} in {times[-1]:.1f} s")
ax.set(xlabel="seconds", ylabel="mean squared residual")
ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
figure.savefig(options.picture, dpi=120)

print(f"New points in each round, starting afresh: error {resampled(start, False):.1e}")
print(f"New points in each round, with resume: error {resampled(start, True):.1e}")
