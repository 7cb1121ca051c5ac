"""Merged kernels and staged solves give what the plain program gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcg
from jaxcg._base._xla.older import kernels

merging = pytest.mark.skipif(not kernels.can_merge(), reason="this JAX merges no kernels")


def square(v):
    side = int(v.size**0.5)
    return v[: side * side].reshape(side, side)


def spread(a, like):
    return jnp.resize(a.ravel(), like.shape)


# Each takes two vectors and a number to a vector. Some are for XLA to simplify away.
PIECES = [
    lambda u, v, c: jnp.tanh(u) * c + v,
    lambda u, v, c: u * 0 + v * 1,
    lambda u, v, c: jnp.where(True, u, v) - u + u,
    lambda u, v, c: jnp.zeros_like(u) + c,
    lambda u, v, c: jnp.sin(u @ v) * u,
    lambda u, v, c: u / (1 + jnp.linalg.norm(v)),
    lambda u, v, c: spread(square(u) @ square(v)[0], u),
    lambda u, v, c: spread(square(v)[0] @ square(u), u),
    lambda u, v, c: spread(square(u).T @ square(v)[:, 0], u),
    lambda u, v, c: spread(square(u) @ square(v), u),
    lambda u, v, c: spread((square(u) * square(v)).sum(0), u),
    lambda u, v, c: spread(jnp.outer(u[:30], v[:30]).max(1), u),
    lambda u, v, c: spread(jnp.einsum("ij,ij", square(u), square(v)), u),
    lambda u, v, c: jax.nn.softmax(u) + jax.nn.softplus(v),
    lambda u, v, c: jnp.roll(u, 1)[::-1] + jnp.pad(v[1:], (0, 1)),
    lambda u, v, c: lax.dynamic_update_slice(u, v[:1], ((c > 0).astype(int),)),
    lambda u, v, c: u.at[np.array([0, 1, 1])].add(c) + v[np.arange(v.size) // 2],
    lambda u, v, c: lax.cond(c > 0, lambda: u, lambda: jnp.cos(v)),
    lambda u, v, c: lax.cond(True, lambda: u, lambda: jnp.cos(v)),
    lambda u, v, c: lax.fori_loop(0, 3, lambda i, w: jnp.sin(w) + c, u),
    lambda u, v, c: lax.fori_loop(0, 1, lambda i, w: v, u),
    lambda u, v, c: lax.scan(lambda s, a: (s / 2 + a, s), c, u)[1],
    lambda u, v, c: jnp.cumsum(u) / u.size + jnp.sort(v),
    lambda u, v, c: jnp.arctan2(u, 1 + v**2) + (1 + u**2) ** jnp.tanh(c),
    lambda u, v, c: u + jnp.sum(v[:0]) + jnp.all(v > 9).astype(u.dtype),
    lambda u, v, c: jax.scipy.special.erf(u) + jnp.floor(v) % 2,
]


def random_program(seed):
    random = np.random.default_rng(seed)
    chosen, size = random.integers(len(PIECES), size=6), random.choice([2, 9, 100, 1023, 5000])
    dtype = random.choice(["float32", "float64"])

    def value(u, v, c):
        for i in chosen:
            u, v = PIECES[i](u, v, c), jnp.tanh(u)
        return jnp.mean(u * v)

    inputs = [random.normal(size=shape).astype(dtype) for shape in (size, size, ())]
    return jax.value_and_grad(value), inputs


@merging
@pytest.mark.usefixtures("lenient")
@pytest.mark.parametrize("seed", range(8))
def test_merging_changes_no_result(seed):
    function, (u, v, c) = random_program(seed)
    expected = jax.jit(function)(u, v, c)
    merged = jax.extend.core.jaxpr_as_fun(kernels.merged(jax.make_jaxpr(function)(u, v, c)))
    # The second time, XLA sees that an input is a constant.
    for found in jax.jit(merged)(u, v, c), jax.jit(lambda u, v: merged(u, v, c))(u, v):
        for a, b in zip(found, expected, strict=True):
            tolerance = np.finfo(u.dtype).eps ** 0.4
            np.testing.assert_allclose(a, b, atol=tolerance * (1 + np.abs(b).max()))


def solve(x0, centre):
    return jaxcg.minimize(lambda x: jnp.sum(jnp.cosh(x - centre)), x0, gtol=1e-10).x


def quartic(x0, centre):
    return jaxcg.minimize(lambda x: jnp.sum((x - centre) ** 2 + (x - centre) ** 4), x0).x


@pytest.mark.long
@merging
def test_a_tiny_batch_is_one_kernel_except_when_exported():
    batch, inputs = jax.jit(jax.vmap(quartic)), np.zeros((2, 5, 3))
    assert batch.lower(*inputs).as_text().count("xla_cpu_small_call") == 1
    assert "xla_cpu_small_call" not in jax.export.export(batch)(*inputs).mlir_module()


@pytest.mark.skipif(kernels.can_merge(), reason="this JAX makes one kernel of the batch")
def test_a_tiny_batch_goes_one_by_one_on_a_cpu():
    text = jax.jit(jax.vmap(quartic)).lower(*np.zeros((2, 5, 3))).as_text()
    # Side by side, each problem would have a matrix of its own.
    products = "".join(line for line in text.splitlines() if "multiply" in line)
    assert "<3x3xf64>" in products and "<5x3x3xf64>" not in products


@pytest.mark.long
@pytest.mark.parametrize("solve", [solve, quartic])
def test_nested_batches_on_any_axes_find_each_minimiser(solve):
    starts, centres = np.random.default_rng(0).normal(size=(2, 3, 4))
    grid = jax.vmap(jax.vmap(solve, (1, None)), (None, 1), out_axes=2)
    np.testing.assert_allclose(grid(starts, centres), np.stack([centres] * 4), atol=1e-9)


@pytest.mark.long
def test_an_empty_batch_gives_an_empty_result():
    assert jax.vmap(quartic)(*np.zeros((2, 0, 3))).shape == (0, 3)


@pytest.mark.long
def test_a_solve_inside_an_objective_is_traced_anew_when_it_changes():
    def outer(shift):
        inner = jax.jit(lambda: quartic(np.zeros(2), shift))
        return jaxcg.minimize(lambda y: jnp.sum((y - inner()) ** 2), np.zeros(2)).x

    for shift in np.array([[1.0, 2.0], [-3.0, 0.5]]):
        np.testing.assert_allclose(outer(shift), shift, atol=1e-9)
