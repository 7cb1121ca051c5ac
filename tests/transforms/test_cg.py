import functools
import gc

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcg
from jaxcg import search
from jaxcg.search import Outcome
from tests.common import bowl, rosenbrock, run_optax, spd

A, B = spd(6, 20), np.arange(6.0)


def quadratic(x):
    """JAX reuses its copy of a NumPy array whatever the precision, so each call makes new ones."""
    return bowl(x, A.astype(x.dtype), B.astype(x.dtype))


def one_update(optimizer, fun, x, state=None, **extra):
    value, grad = jax.value_and_grad(fun)(x, **{k: v for k, v in extra.items() if k == "shift"})
    state = optimizer.init(x) if state is None else state
    return optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun, **extra)


@pytest.mark.parametrize("method", ["auto", "hz", "prp+"])
def test_it_replaces_lbfgs_and_stays_at_the_minimum_long_after(method, dtype):
    x, state, values = run_optax(jaxcg.cg(method), rosenbrock, jnp.array([-1.2, 1.0]), 1000)
    np.testing.assert_allclose(x, 1, atol=1e-4)
    assert values[200:].max() < 1e-9
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(state))


@pytest.mark.long
def test_the_state_holds_the_new_value_and_gradient_and_keeps_its_types(dtype):
    optimizer, x = jaxcg.cg(), jnp.zeros(6)
    first = optimizer.init(x)
    assert optax.tree.get(first, "value") == np.inf and optax.tree.get(first, "count") == 0
    step, state = one_update(optimizer, quadratic, x)
    value, grad = jax.value_and_grad(quadratic)(x + step)
    np.testing.assert_allclose(optax.tree.get(state, "value"), value, rtol=1e-5)
    np.testing.assert_allclose(optax.tree.get(state, "grad"), grad, atol=1e-4)
    np.testing.assert_allclose(step, optax.tree.get(state, "learning_rate") * B, rtol=1e-5)
    assert optax.tree.get(state, "outcome") == Outcome.ACCEPTED
    assert state[-1].info.num_linesearch_steps == optax.tree.get(state, "num_linesearch_steps") > 0
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, first)


def test_the_state_may_be_donated():
    optimizer, x = jaxcg.cg(), jnp.zeros(6)

    def step(x, state):
        update, state = one_update(optimizer, quadratic, x, state)
        return x + update, state

    step, state = jax.jit(step, donate_argnums=(0, 1)), optimizer.init(x)
    for _ in range(20):
        x, state = step(x, state)
    np.testing.assert_allclose(x, np.linalg.solve(A, B), atol=1e-6)


def test_an_update_leaves_no_float32_copy_of_the_data_for_a_later_float64_call():
    """JAX hands out its copy of a NumPy array for as long as anything holds that copy."""
    data = np.arange(6.0)
    with jax.enable_x64(False):
        one_update(jaxcg.cg(), lambda x: jnp.sum((x - jnp.asarray(data)) ** 2), jnp.zeros(6))
    gc.collect()
    assert jnp.asarray(data).dtype == np.float64


def test_keywords_that_value_fn_takes_are_passed_to_it():
    def fun(x, shift):
        return jnp.sum((x - shift) ** 2)

    step, _ = one_update(
        jaxcg.cg(line_search=search.strong_wolfe(c2=1e-3)), fun, jnp.zeros(2), shift=3.0, other=1
    )
    np.testing.assert_allclose(step, 3, rtol=2e-3)


def test_an_uphill_direction_gives_no_step_and_says_so():
    step, state = one_update(jaxcg.scale_by_line_search(), quadratic, jnp.zeros(6))
    assert not step.any() and state.outcome == Outcome.FAILED


@pytest.mark.long
@pytest.mark.parametrize(
    "after",
    [
        [optax.scale(-1.0), optax.scale_by_zoom_linesearch(30, curv_rtol=0.1)],
        [optax.scale(-1.0), jaxcg.scale_by_line_search(search.strong_wolfe())],
        [optax.scale_by_learning_rate(0.02)],
        [optax.clip_by_global_norm(0.5), optax.scale_by_learning_rate(0.02)],
        [optax.clip(0.5), optax.scale_by_learning_rate(0.02)],
    ],
    ids=["zoom", "ours", "rate", "clip the norm", "clip each"],
)
@pytest.mark.parametrize("method", ["hz", "auto"])
def test_the_direction_chains_with_other_links(method, after, lenient):
    def afresh(fun):
        return lambda x, state: jax.value_and_grad(fun)(x)

    optimizer = optax.chain(jaxcg.scale_by_cg(method), *after)
    x, _, _ = run_optax(optimizer, quadratic, jnp.zeros(6), 1500, afresh)
    np.testing.assert_allclose(x, np.linalg.solve(A, B), atol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "frozen", "rate", "dtype"),
    [("auto", 0.0, 1.0, "float32"), ("hz", -7.0, 1.0, "float64"), ("auto", 1.0, 0.3, "float64")],
    indirect=["dtype"],
)
def test_a_later_link_may_freeze_a_variable_and_then_free_it(method, frozen, rate, dtype, lenient):
    random = np.random.default_rng(0)
    X = random.normal(size=(50, 8)) * np.geomspace(0.3, 10, 8) + 0.5
    y = X @ random.normal(size=8) + 3 + random.normal(size=50)
    fun = lambda p: jnp.sum((X @ p["w"] + p["b"] - y) ** 2)
    thaws = optax.conditionally_transform(optax.freeze({"w": False, "b": True}), lambda i: i < 300)
    optimizer = optax.chain(jaxcg.cg(method), thaws, optax.scale(rate))
    x, _, values = run_optax(optimizer, fun, {"w": jnp.zeros(8), "b": jnp.zeros(()) + frozen}, 700)
    np.testing.assert_allclose(values[250:300], np.linalg.lstsq(X, y - frozen)[1][0], rtol=1e-5)
    free = np.linalg.lstsq(np.c_[X, np.ones(50)], y)[0]
    np.testing.assert_allclose([*x["w"], x["b"]], free, atol=1e-3)


def test_a_step_that_a_later_link_bent_is_the_one_that_counts():
    optimizer = jaxcg.scale_by_cg("dy")
    _, state = optimizer.update(-B, optimizer.init(np.zeros(6)), np.zeros(6))
    s = 0.05 * np.clip(B, 0, 2)
    g = A @ s - B
    minus_d, _ = optimizer.update(g, state, s)
    np.testing.assert_allclose(minus_d, g - (g @ g) / (s @ A @ s) * s)


@pytest.mark.parametrize("frozen", [3.0, 3])
def test_a_masked_leaf_is_left_out(frozen):
    def fun(p):
        return jnp.sum((p["free"] - p["frozen"].astype(float)) ** 2)

    x = {"free": jnp.zeros(2), "frozen": jnp.array(frozen)}
    optimizer = optax.masked(
        jaxcg.cg(line_search=search.strong_wolfe(c2=1e-3)), {"free": True, "frozen": False}
    )
    value, grad = jax.value_and_grad(fun, allow_int=True)(x)
    update = functools.partial(optimizer.update, grad, optimizer.init(x), x, value=value, grad=grad)
    step, _ = update(value_fn=lambda p: fun(p | {"frozen": x["frozen"]}))
    np.testing.assert_allclose(step["free"], 3, rtol=2e-3)
    with pytest.raises(AttributeError, match="Let value_fn put them back"):
        update(value_fn=fun)


def test_empty_trees_work():
    for empty in {}, {"a": jnp.zeros(0)}:
        step, _ = one_update(jaxcg.cg(), lambda p: 0.0, empty)
        assert jax.tree.structure(step) == jax.tree.structure(empty)


def test_complex_parameters_follow_optax(dtype):
    def fun(z):
        return jnp.sum(jnp.abs(z - (1 + 2j)) ** 2 * jnp.array([1.0, 7.0])) + z[0].imag ** 2

    z, _, _ = run_optax(jaxcg.cg("hz"), fun, jnp.zeros(2, complex), 30)
    np.testing.assert_allclose(z, [1 + 1j, 1 + 2j], atol=1e-4)


@pytest.mark.parametrize("method", ["auto", "hz"])
def test_grad_may_be_conjugated_too(method):
    def fun(z):
        return jnp.sum(jnp.abs(z - jnp.array([2j, 1 - 3j])) ** 2 * jnp.array([1.0, 7.0]))

    @jax.jit
    def step(z, state):
        value, grad = jax.value_and_grad(fun)(z)
        grad = grad.conj()
        update, state = optimizer.update(grad, state, z, value=value, grad=grad, value_fn=fun)
        return z + update, state

    optimizer, z = jaxcg.cg(method), jnp.zeros(2, complex)
    state = optimizer.init(z)
    for _ in range(25):
        z, state = step(z, state)
    chex.assert_trees_all_close(z, np.array([2j, 1 - 3j]), atol=1e-8)


def test_parameters_may_have_the_names_of_our_fields():
    def fun(p):
        return sum((p[key] - i) ** 2 * (i + 1) for i, key in enumerate(sorted(p)))

    start = {key: jnp.ones(()) * 5 for key in ("value", "grad", "count")}
    x, _, _ = run_optax(jaxcg.cg(), fun, start, 20, jaxcg.value_and_grad_from_state)
    np.testing.assert_allclose(jax.tree.leaves(x), [0, 1, 2], atol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize(
    "dtypes", [("float32", "float64"), ("bfloat16", "float32"), ("float16",) * 2]
)
def test_each_leaf_keeps_its_dtype(dtypes):
    def fun(p):
        return sum(jnp.sum((leaf.astype("float32") - 2) ** 2) for leaf in p)

    x, _, _ = run_optax(
        jaxcg.cg(), fun, [jnp.zeros(2, t) for t in dtypes], 20, jaxcg.value_and_grad_from_state
    )
    assert tuple(leaf.dtype for leaf in x) == dtypes
    assert fun(x) < 1e-3


@pytest.mark.parametrize(
    ("optimizer", "given", "words"),
    [
        (jaxcg.scale_by_cg("hz"), {}, "needs params"),
        (jaxcg.scale_by_cg("ndl2"), {"params": B}, "ndl2 needs value"),
        (jaxcg.scale_by_cg("daniel"), {"params": B}, "daniel needs value_fn"),
        (jaxcg.cg(), {"params": B, "value": 1.0}, "needs grad and value_fn"),
    ],
)
def test_a_missing_argument_is_named(optimizer, given, words):
    with pytest.raises(TypeError, match=words):
        optimizer.update(B, optimizer.init(B), **given)


def test_a_search_that_needs_another_links_state_is_refused():
    with pytest.raises(ValueError, match="cannot see another's state"):
        jaxcg.cg(line_search=search.grippo_lucidi()).init(B)
