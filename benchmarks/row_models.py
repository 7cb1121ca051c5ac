"""Models with many rows, each with its data, rows that it has not seen, and a start."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax


class Model(NamedTuple):
    loss: Callable
    x0: Any
    data: tuple
    unseen: tuple = ()


def layers(rng, *widths):
    weights = lambda a, b: jnp.asarray(rng.normal(size=(a, b)) / np.sqrt(a))
    return [(weights(a, b), jnp.zeros(b)) for a, b in zip(widths, widths[1:], strict=False)]


def predicted(activation, parameters, h):
    for W, b in parameters[:-1]:
        h = activation(h @ W + b)
    return h @ parameters[-1][0] + parameters[-1][1]


def squares(activation, parameters, rows):
    return jnp.mean((predicted(activation, parameters, rows[0]) - rows[1]) ** 2)


TANH, RELU = (functools.partial(squares, a) for a in (jnp.tanh, jax.nn.relu))


def surface(rng, rows, noise):
    X = rng.uniform(-1, 1, (rows, 5))
    y = (
        np.sin(3 * X[:, 0] * X[:, 1])
        + X[:, 2] ** 2 * np.cos(2 * X[:, 3])
        + np.tanh(2 * X[:, 4]) / 2
    )
    return jnp.asarray(X), jnp.asarray(y + noise * rng.normal(size=rows))[:, None]


def network(loss, noise, seed, rows=64_000, width=24):
    """The unseen rows have no noise, so the loss on them is the excess."""
    rng = np.random.default_rng(seed)
    data, unseen = surface(rng, rows, noise), surface(rng, 20_000, 0)
    return Model(loss, layers(rng, 5, width, width, 1), data, unseen)


def photograph(seed):
    """The colour of each pixel of scikit-learn's picture of a flower, from its place."""
    from sklearn.datasets import load_sample_image

    rng, image = np.random.default_rng(seed), load_sample_image("flower.jpg") / 255
    places = np.stack(np.meshgrid(*(np.linspace(-3, 3, n) for n in image.shape[:2]), indexing="ij"))
    arrays, is_unseen = (
        (places.reshape(2, -1).T, image.reshape(-1, 3)),
        rng.random(image[..., 0].size) < 0.1,
    )
    data, unseen = (tuple(jnp.asarray(a[part]) for a in arrays) for part in (~is_unseen, is_unseen))
    return Model(TANH, layers(rng, 2, 20, 20, 3), data, unseen)


def cross_entropy(logits, labels):
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def convolved(parameters, rows):
    (kernel, bias), head = parameters
    h = jax.lax.conv_general_dilated(
        rows[0], kernel, (2, 2), "VALID", dimension_numbers=("NHWC", "HWIO", "NHWC")
    )
    h = jnp.tanh(h + bias).reshape(len(h), -1)
    return cross_entropy(predicted(jnp.tanh, head, h), rows[1])


def digits(seed, rows=50_000):
    """Scikit-learn's digits, each with fresh noise."""
    from sklearn.datasets import load_digits

    rng, bundle = np.random.default_rng(seed), load_digits()

    def drawn(count):
        which = rng.integers(len(bundle.target), size=count)
        images = bundle.images[which] / 8 - 1 + 0.7 * rng.normal(size=(count, 8, 8))
        return jnp.asarray(images[..., None]), jnp.asarray(bundle.target[which])

    kernel = jnp.asarray(rng.normal(size=(4, 4, 1, 6)) / 4), jnp.zeros(6)
    x0 = kernel, layers(rng, 54, 10)
    return Model(convolved, x0, drawn(rows), drawn(20_000))


def columns(rng, rows, count):
    """Correlated columns whose scales differ tenfold, and a column of ones."""
    mixing = np.linalg.qr(rng.normal(size=(count, count)))[0] * np.geomspace(1, 0.1, count)
    X = rng.normal(size=(rows, count)) @ mixing.T
    X[:, 0] = 1
    return X


def arranged(X, y, is_sorted):
    order = np.argsort(y, kind="stable") if is_sorted else slice(None)
    return jnp.asarray(X[order]), jnp.asarray(y[order])


def logistic_loss(w, rows):
    return optax.sigmoid_binary_cross_entropy(rows[0] @ w, rows[1]).mean()


def summed_loss(w, rows):
    return len(rows[1]) * logistic_loss(w, rows) + w @ w / 2


def logistic(seed, rows=128_000, count=150, is_sorted=False, loss=logistic_loss):
    rng = np.random.default_rng(seed)
    X = columns(rng, rows, count)
    y = rng.logistic(size=rows) < X @ rng.normal(size=count) * 6 / np.sqrt(count)
    return Model(loss, jnp.zeros(count), arranged(X, 1.0 * y, is_sorted))


def softmax_loss(W, rows):
    return cross_entropy(rows[0] @ W, rows[1])


def softmax(seed, rows=64_000, count=64, is_sorted=False):
    rng = np.random.default_rng(seed)
    X = columns(rng, rows, count)
    y = np.argmax(X @ rng.normal(size=(count, 10)) * 0.6 + rng.gumbel(size=(rows, 10)), axis=1)
    return Model(softmax_loss, jnp.zeros((count, 10)), arranged(X, y, is_sorted))


def grouped_loss(p, rows):
    X, group, y = rows
    return optax.sigmoid_binary_cross_entropy(X @ p["slopes"] + p["groups"][group], y).mean()


def rare_groups(seed, rows=100_000):
    """The smallest of its 60 groups has about 30 rows."""
    rng, shares = np.random.default_rng(seed), np.geomspace(1, 0.003, 60)
    X, group = columns(rng, rows, 21)[:, 1:], rng.choice(60, rows, p=shares / shares.sum())
    y = rng.logistic(size=rows) < X @ rng.normal(size=20) + rng.normal(size=60)[group] / 2
    x0 = {"slopes": jnp.zeros(20), "groups": jnp.zeros(60)}
    return Model(grouped_loss, x0, tuple(map(jnp.asarray, (X, group, 1.0 * y))))


def poisson_loss(w, rows):
    return jnp.mean(jnp.exp(rows[0] @ w) - rows[1] * (rows[0] @ w))


def visits(seed):
    """Visits to a doctor in RAND's health insurance experiment, as statsmodels ships them."""
    from statsmodels.datasets import randhie

    table = randhie.load_pandas()
    X = np.c_[np.ones(len(table.exog)), table.exog]
    x0 = 0.01 * seed * np.random.default_rng(seed).normal(size=10)
    return Model(poisson_loss, jnp.asarray(x0), arranged(X, 1.0 * table.endog.to_numpy(), False))


def line_loss(w, rows):
    return jnp.mean((rows[0] @ w - rows[1]) ** 2)


def easy(seed, rows=100_000):
    """Least squares on independent columns, which takes only a few passes."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, 20))
    return Model(line_loss, jnp.zeros(20), arranged(X, X.sum(1) + rng.normal(size=rows), False))


NETWORKS = {
    "tanh, noisy": functools.partial(network, TANH, 0.03),
    "tanh, exact": functools.partial(network, TANH, 0.0),
    "ReLU, noisy": functools.partial(network, RELU, 0.03),
    "convolutional": digits,
    "photograph": photograph,
}
LINEAR = {
    "logistic": logistic,
    "logistic, sorted": functools.partial(logistic, is_sorted=True),
    "softmax": softmax,
    "softmax, sorted": functools.partial(softmax, is_sorted=True),
    "logistic, a million rows": functools.partial(logistic, rows=1_000_000, count=20),
    "rare groups": rare_groups,
    "a sum": functools.partial(logistic, rows=50_000, count=50, loss=summed_loss),
    "few rows": functools.partial(logistic, rows=1100, count=20),
    "doctor visits": visits,
    "easy least squares": easy,
}
