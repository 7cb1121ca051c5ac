"""Train one network on the wine data in Flax NNX, Flax Linen and Equinox.

Each is trained twice: by `minimize`, and by `jaxcg.cg()` in the framework's usual loop.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from flax import linen, nnx
from sklearn.datasets import load_wine

import jaxcg

features, labels = load_wine(return_X_y=True)
features = jnp.asarray((features - features.mean(0)) / features.std(0))
STEPS = 60


def objective(logits, params):
    misfit = optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()
    return misfit + 1e-3 * optax.tree.norm(params, squared=True)


def show(name, logits):
    print(f"{name}: accuracy {jnp.mean(logits.argmax(axis=1) == labels):.1%}")


def with_nnx():
    def build():
        rngs = nnx.Rngs(0)
        return nnx.Sequential(nnx.Linear(13, 8, rngs=rngs), jnp.tanh, nnx.Linear(8, 3, rngs=rngs))

    model = build()
    graph, params = nnx.split(model, nnx.Param)

    def loss(params):
        return objective(nnx.merge(graph, params)(features), params)

    nnx.update(model, jaxcg.minimize(loss, params, maxiter=STEPS).x)
    show("NNX, minimize", model(features))

    @nnx.jit
    def step(model, optimizer):
        value, grad = jax.value_and_grad(loss)(nnx.state(model, nnx.Param))
        optimizer.update(model, grad, value=value, grad=grad, value_fn=loss)

    model = build()
    optimizer = nnx.Optimizer(model, jaxcg.cg(), wrt=nnx.Param)
    for _ in range(STEPS):
        step(model, optimizer)
    show("NNX, cg", model(features))


def with_linen():
    model = linen.Sequential([linen.Dense(8), jnp.tanh, linen.Dense(3)])
    params = model.init(jax.random.key(0), features)

    def loss(params):
        return objective(model.apply(params, features), params)

    show("Linen, minimize", model.apply(jaxcg.minimize(loss, params, maxiter=STEPS).x, features))

    optimizer, value_and_grad = jaxcg.cg(), optax.value_and_grad_from_state(loss)

    @jax.jit
    def step(params, state):
        value, grad = value_and_grad(params, state=state)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(params, updates), state

    state = optimizer.init(params)
    for _ in range(STEPS):
        params, state = step(params, state)
    show("Linen, cg", model.apply(params, features))


def with_equinox():
    model = eqx.nn.MLP(13, 3, 8, 1, jnp.tanh, key=jax.random.key(0))

    def loss(model):
        return objective(jax.vmap(model)(features), eqx.filter(model, eqx.is_inexact_array))

    show("Equinox, minimize", jax.vmap(jaxcg.minimize(loss, model, maxiter=STEPS).x)(features))

    optimizer = jaxcg.cg()

    @eqx.filter_jit
    def step(model, state):
        params, rest = eqx.partition(model, eqx.is_inexact_array)
        value, grad = eqx.filter_value_and_grad(loss)(model)
        updates, state = optimizer.update(
            grad,
            state,
            params,
            value=value,
            grad=grad,
            value_fn=lambda p: loss(eqx.combine(p, rest)),
        )
        return eqx.apply_updates(model, updates), state

    state = optimizer.init(eqx.filter(model, eqx.is_inexact_array))
    for _ in range(STEPS):
        model, state = step(model, state)
    show("Equinox, cg", jax.vmap(model)(features))


with_nnx()
with_linen()
with_equinox()
