"""The objectives of the timed workloads, in JAX's current default precision."""

import jax
import jax.numpy as jnp
import numpy as np

PENALTY = 5e-4


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rosenbrock_starts(count, n):
    return jnp.asarray(np.random.default_rng(0).uniform(-2, 2, (count, n)))


def separable(n):
    """Nearly quadratic, with condition number 1,000. It starts from zero."""
    c = jnp.geomspace(1, 1000, n)
    return lambda x: jnp.sum(c * (x - 1) ** 2 / 2 + 0.1 * (x - 1) ** 4)


def coupled(n):
    """As `separable`, but the condition comes from neighbours, which no scaling undoes."""
    target = jnp.asarray(np.random.default_rng(0).normal(size=n))

    def fun(x):
        e = x - target
        return jnp.sum(e**2 / 2 + 0.1 * e**4) + 125 * jnp.sum(jnp.diff(e) ** 2)

    return fun


def digits():
    # Imported here, so that the check of a GPU runs without scikit-learn.
    from sklearn.datasets import load_digits

    return load_digits(return_X_y=True)


def classifier(pixels=64, classes=10, data=None):
    """The loss on the digits of a list of layers (w, b), with tanh between them."""
    images, labels = data or digits()
    images = jnp.asarray(images[:, :pixels] / 16)
    targets = jax.nn.one_hot(labels % classes, classes, dtype=images.dtype)

    def loss(layers):
        h = images
        for w, b in layers[:-1]:
            h = jnp.tanh(h @ w + b)
        w, b = layers[-1]
        misfit = -jnp.mean(jnp.sum(targets * jax.nn.log_softmax(h @ w + b), axis=1))
        return misfit + PENALTY * sum(jnp.sum(w**2) for w, _ in layers)

    return loss


def layers(*widths, seed=None):
    """Zeros, or with a seed, random weights of the usual size."""
    random, scale = np.random.default_rng(seed), seed is not None
    return [
        (jnp.asarray(scale * random.normal(size=(a, b)) / a**0.5), jnp.zeros(b))
        for a, b in zip(widths, widths[1:], strict=False)
    ]
