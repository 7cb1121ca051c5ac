"""A solve starts with what `jax.value_and_grad` gives, whatever has changed since the last."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcg

pytestmark = pytest.mark.usefixtures("lenient")


def scanned(x, s):
    return lax.scan(lambda a, row: (jnp.sin(a * s.number + row @ x), None), x[0], s.rows)[0]


def batched_cond(x, s):
    one = lambda a: lax.cond(a > 0, lambda: jnp.cos(a * s.number), lambda: a * s.vector[0])
    return jax.vmap(one)(x).sum()


def batched_switch(x, s):
    branches = [jnp.sin, lambda a: a * s.number, lambda a: a * a * s.vector[1]]
    return jax.vmap(lambda i, a: lax.switch(i, branches, a))(s.counts % 3, x).sum()


def batched_while(x, s):
    power = lambda count: lax.fori_loop(0, count, lambda _, a: a * s.number + s.vector[2], 1.0)
    return jax.vmap(power)(s.counts) @ x


def tangent_rule(x, s):
    floor = jax.custom_jvp(jnp.floor)
    floor.defjvps(lambda t, ans, a: s.slope * t)
    return floor(x) @ s.vector


def cotangent_rule(x, s):
    sine = jax.custom_vjp(jnp.sin)
    sine.defvjp(lambda a: (jnp.sin(a), a), lambda a, c: (s.slope * c * a,))
    return lax.scan(lambda total, a: (total + sine(a), None), 0 * x[0], x)[0]


def checkpointed(x, s):
    policy = jax.checkpoint_policies.save_only_these_names("none")
    return jax.checkpoint(lambda x: jnp.tanh(s.rows @ x * s.number).sum(), policy=policy)(x)


def collective(x, s):
    centred = lambda a: (a - s.number * lax.pmean(a, "i")) ** 2 * lax.axis_index("i")
    return jax.vmap(centred, axis_name="i")(x * s.vector).sum()


def mixed_precision(x, s):
    return (x.astype(jnp.float32) * s.vector.astype(jnp.bfloat16)).sum().astype(x.dtype)


def random_numbers(x, s):
    return (jax.random.normal(s.key, (3,)) + jax.random.uniform(jax.random.key(s.seed), (3,))) @ x


def referenced(x, s):
    return jnp.cos(s.ref[...]) @ x


def linear_solve(x, s):
    matrix = s.rows.T @ s.rows + (1 + s.number**2) * jnp.eye(3)
    return jnp.linalg.solve(matrix, x) @ x


def inner_jit(x, s):
    return jax.jit(lambda x: jax.nn.logsumexp(x * s.vector + s.number))(x)


def powers(x, s):
    return jnp.sum(jnp.abs(x) ** s.exponent + s.function(x))


TERMS = [
    *(scanned, batched_cond, batched_switch, batched_while, tangent_rule, cotangent_rule),
    *(checkpointed, collective, mixed_precision, random_numbers, referenced, linear_solve),
    *(inner_jit, powers),
]


def settings(random):
    return types.SimpleNamespace(
        number=random.normal(),
        slope=random.normal(),
        vector=jnp.asarray(random.normal(size=3)),
        rows=random.normal(size=(4, 3)),
        counts=random.integers(5, size=3),
        key=jax.random.key(random.integers(100)),
        ref=jax.new_ref(random.normal(size=3)),
        seed=0,
        exponent=2.0,
        function=jnp.sin,
    )


def changes(s, random):
    """Each turn changes `s` in another way, and names it."""
    yield "nothing"
    s.vector, s.key = -2 * s.vector, jax.random.fold_in(s.key, 1)
    yield "JAX arrays"
    s.rows += 1
    s.counts += 1
    yield "NumPy arrays, in place"
    s.ref[...] += 1
    yield "a reference"
    s.slope += 1
    yield "a derivative rule"
    s.number, s.seed, s.exponent = random.normal(), 1, 3.0
    yield "Python numbers"
    s.function, s.rows = jnp.cos, random.normal(size=(5, 3))
    yield "an operation and a shape"


@pytest.mark.long
@pytest.mark.parametrize("part", range(2))
def test_value_and_gradient_are_those_of_jax(part):
    # Between them the parts hold every term. The second passes the settings in `args`.
    random = np.random.default_rng(0)
    terms, s = random.permutation(TERMS)[part::2], settings(random)

    def fun(x, s=s):
        values = jnp.stack([term(x, s) for term in terms])
        return values.sum(), values

    for change in changes(s, random):
        x = random.normal(size=3)
        found = jaxcg.minimize(fun, x, (s,)[:part], has_aux=True, gtol=0, maxiter=0)
        (value, values), gradient = jax.jit(jax.value_and_grad(fun, has_aux=True))(x)
        np.testing.assert_allclose(
            np.hstack([found.fun, found.aux, found.jac]),
            np.hstack([value, values, gradient]),
            # One term is in float32.
            atol=1e-6,
            err_msg=f"after a change of {change}, with {[term.__name__ for term in terms]}",
        )
