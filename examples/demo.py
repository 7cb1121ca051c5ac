"""Fit a classifier to scikit-learn's handwritten digits."""

import jax.numpy as jnp
import optax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import jaxcg

images, labels = load_digits(return_X_y=True)
train_x, test_x, train_y, test_y = train_test_split(images / 16, labels, random_state=0)


def scores(params, images):
    return images @ params["weights"] + params["bias"][None]


def loss(params, images, labels):
    misfit = optax.softmax_cross_entropy_with_integer_labels(scores(params, images), labels)
    return misfit.mean() + 5e-4 * jnp.sum(params["weights"] ** 2)


start = {"weights": jnp.zeros((64, 10)), "bias": jnp.zeros(10)}
result = jaxcg.minimize(loss, start, args=(train_x, train_y), progress=True)
print(result)

accuracy = jnp.mean(scores(result.x, test_x).argmax(axis=1) == test_y)
print(f"Accuracy on {len(test_y)} unseen digits: {accuracy:.1%}")
