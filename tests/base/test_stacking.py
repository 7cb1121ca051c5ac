"""Trees with many leaves, which the solver stacks by shape."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from tests.common import run_optax

KINDS = [((2, 3), "float64"), ((3,), "float64"), ((), "float64"), ((3,), "float32")]
START = {f"leaf {i:02}": np.zeros(*KINDS[i % 4]) for i in range(20)} | {"odd": np.zeros(5)}


def answer(shift):
    return {
        name: (shift + i + np.arange(leaf.size).reshape(leaf.shape)).astype(leaf.dtype)
        for i, (name, leaf) in enumerate(START.items())
    }


def fun(p, shift=0.0):
    errors = (p[name].astype(float) - shift - a.astype(float) for name, a in answer(0).items())
    return sum((1 + i) * jnp.sum(error**2) for i, error in enumerate(errors))


def assert_at(x, shift):
    def check(got, expected):
        assert (got.shape, got.dtype) == (expected.shape, expected.dtype)
        np.testing.assert_allclose(got, expected, atol=1e-4)

    jax.tree.map(check, x, answer(shift))


@pytest.mark.long
def test_every_function_of_the_users_sees_the_users_own_tree():
    seen = []

    def preconditioner(v):
        return {name: leaf / (1 + i) for i, (name, leaf) in enumerate(v.items())}

    result = jaxcg.minimize(
        fun,
        START,
        gtol=1e-3,
        jac=jax.grad(fun),
        preconditioner=preconditioner,
        callback=seen.append,
    )
    assert result.success and result.nit == 1
    assert_at(result.x, 0)
    assert_at(seen[-1].x, 0)
    assert jax.tree.map(np.shape, result.jac) == jax.tree.map(np.shape, START)


@pytest.mark.long
def test_a_batch_and_its_derivative_are_right():
    def solve(shifts):
        results = jaxcg.minimize_many(fun, START, shifts, in_axes=(None, 0), gtol=1e-3)
        return results.x["leaf 06"].sum(), results.x

    gradient, x = jax.jit(jax.grad(solve, has_aux=True))(jnp.array([0.0, 2.0]))
    assert_at(jax.tree.map(lambda leaf: leaf[1], x), 2)
    assert gradient == pytest.approx(np.ones(2), rel=1e-4)


def test_the_optax_face_takes_them_too():
    end, _, _ = jax.jit(lambda x: run_optax(jaxcg.cg(), fun, x, 80))(START)
    assert_at(end, 0)
