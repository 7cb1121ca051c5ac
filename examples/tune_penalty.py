"""Tune a penalty on validation loss, by differentiating through the fit."""

import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split

import jaxcg

jax.config.update("jax_enable_x64", True)
features, labels = load_breast_cancer(return_X_y=True)
features = (features - features.mean(0)) / features.std(0)
train_x, valid_x, train_y, valid_y = train_test_split(
    features, labels.astype(float), test_size=0.5, random_state=0
)


def misfit(weights, x, y):
    return optax.sigmoid_binary_cross_entropy(x @ weights, y).mean()


def validation_loss(log_penalty):
    def training_loss(weights):
        return misfit(weights, train_x, train_y) + jnp.exp(log_penalty) * weights @ weights

    fit = jaxcg.minimize(training_loss, jnp.zeros(features.shape[1]))
    return misfit(fit.x, valid_x, valid_y)


# The outer solve takes its gradient through the inner one.
tuned = jaxcg.minimize(validation_loss, 0.0, gtol=1e-6, history=50)
print(tuned.message)
print(f"Penalty 1 gives {tuned.history.fun[0]:.4f}")
print(f"Penalty {jnp.exp(tuned.x):.2g} gives {tuned.fun:.4f}")
