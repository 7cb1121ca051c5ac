"""Objectives and drivers that several test files use."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest


def rosenbrock(x, a=1.0):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (a - x[:-1]) ** 2)


def spd(n, condition, seed=0):
    """A random symmetric matrix with eigenvalues from 1 to `condition`."""
    q, _ = np.linalg.qr(np.random.default_rng(seed).normal(size=(n, n)))
    return q * np.geomspace(1, condition, n) @ q.T


def bowl(x, A, b):
    return x @ A @ x / 2 - b @ x


def run_optax(optimizer, fun, x, steps, from_state=optax.value_and_grad_from_state):
    """The loop of Optax's L-BFGS example. Gives the end, the state and the values."""
    value_and_grad = from_state(fun)

    def step(carry, _):
        x, state = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = optimizer.update(
            optax.tree.conj(grad), state, x, value=value, grad=grad, value_fn=fun
        )
        return (optax.apply_updates(x, updates), state), value

    (x, state), values = jax.lax.scan(step, (x, optimizer.init(x)), length=steps)
    return x, state, values


def recorded(fun):
    """`fun`, and the list of the values that it has returned at run time."""
    values = []

    def wrapped(x, *args):
        value = fun(x, *args)
        jax.debug.callback(lambda v: values.append(float(v)), value)
        return value

    return wrapped, values


def cases(values, with_nnx):
    """Parameters for a test, of which one needs Flax NNX."""
    return [pytest.param(v, marks=[pytest.mark.nnx] * (v == with_nnx)) for v in values]


def known_fault(holds, reason):
    """An assertion that is expected to fail. It comes last, so that the others still count."""
    if not holds:
        pytest.xfail(reason)
