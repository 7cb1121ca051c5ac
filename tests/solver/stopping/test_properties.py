"""Random smooth objectives at any scale: no false success, no loss, no overrun."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from tests.common import known_fault, spd


def fun(p, problem):
    """Its only stationary point is `centre`, where the Hessian is a multiple of BᵀB."""
    r = problem["B"] @ (
        jnp.concatenate([p["a"].ravel(), p["b"][0]]) / problem["length"] - problem["centre"]
    )
    shapes = jnp.stack(
        [r * r, jnp.sqrt(1 + r * r) - 1, r * r + r**4, jnp.log1p(r * r) + 0.1 * r * r]
    )
    return problem["scale"] * (jnp.sum(problem["mix"] @ shapes) + problem["offset"])


def problems(count, n, seed):
    random = np.random.default_rng(seed)
    sometimes = random.random((3, count)) < 0.5
    problem = {
        "B": np.array([spd(n, 10 ** random.uniform(0, 1.3), seed=i) for i in range(count)]),
        "centre": random.normal(size=(count, n)) * (random.random((count, n)) < 0.8),
        "mix": random.dirichlet(np.full(4, 0.3), count),
        "scale": 10 ** random.uniform(-15, 15, count),
        "length": 10 ** (random.uniform(-6, 6, count) * sometimes[0]),
        "offset": random.choice([-1, 1], count) * 10 ** random.uniform(-3, 9, count) * sometimes[1],
    }
    x = random.normal(size=(count, n)) * 3 * (problem["length"] * sometimes[2])[:, None]
    return {"a": x[:, :2].reshape(-1, 1, 2), "b": (x[:, 2:],)}, problem


@pytest.mark.long
@pytest.mark.parametrize(("method", "n"), [("auto", 3), ("auto", 120), ("hz", 6), ("prp+", 6)])
def test_success_is_true_and_the_limits_hold(method, n, dtype):
    @jax.jit
    @jax.vmap
    def solve(x0, problem, maxiter, maxfev):
        result = jaxcg.minimize(
            fun, x0, problem, method=method, maxiter=maxiter, maxfev=maxfev, history=1
        )
        x = jnp.concatenate([result.x["a"].ravel(), result.x["b"][0]])
        return result, jnp.abs(x / problem["length"] - problem["centre"]).max()

    count = 200 if n < 100 else 30
    x0, problem = problems(count, n, seed=n)
    random, misses = np.random.default_rng(1), 0
    for most in np.full((2, count), 5000), random.integers(1, 60, (2, count)):
        result, error = jax.device_get(solve(x0, problem, *most))
        is_off = result.success & ~(error < 5000 * np.finfo(dtype).eps)
        is_off |= ~result.success & (most.max() == 5000)
        assert (abs(problem["offset"][is_off]) > 100).all()
        misses += is_off.sum()
        assert (result.fun <= result.history.fun[:, 0]).all()
        assert (result.nit <= most[0]).all() and (result.nfev <= most[1]).all()
    known_fault(misses == 0, "Under a large constant, it can stop before x has all its digits.")
