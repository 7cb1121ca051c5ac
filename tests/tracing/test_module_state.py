"""State that `fun` only writes comes back settled. State that it also reads is an error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg._tracing import module_state

pytestmark = pytest.mark.usefixtures("lenient")

ROWS = np.linspace(-1, 1, 20, dtype=np.float32)[:, None]


@pytest.fixture
def nnx():
    from flax import nnx

    with jax.enable_x64(False):
        yield nnx


def misfit(model, X):
    return jnp.mean((model(X) - X) ** 2)


def limits(update, *start):
    def settled(start):
        places = range(len(start))
        return module_state.settled(lambda s: update(*s), start, places, jax.lax.map)

    return jax.jit(settled)(list(start))


@pytest.mark.parametrize("momentum", [0.0, 0.9, 0.99, 0.9999])
def test_a_running_average_settles_at_any_size(momentum, dtype):
    target = jnp.array([0, 1e-12, -1e-4, 1, 5, -1e6, 1e12])
    update = lambda *both: [momentum * s + (1 - momentum) * target for s in both]
    for found in limits(update, jnp.zeros(7), jnp.ones(7)):
        rtol = 4 * np.finfo(dtype).eps / (1 - momentum)
        np.testing.assert_allclose(found, target, rtol=rtol, atol=1e-25)


@pytest.mark.parametrize(
    ("update", "start", "expected"),
    [
        (lambda n: [n + 1], [3], [3]),
        (lambda n: [n + 1], [3.0], [3]),
        (lambda n: [n + 1], [1e7], [1e7]),
        (lambda s: [-s], [2.0], [2]),
        (lambda s: [2 * s + 1], [2.0], [2]),
        (lambda s: [s * jnp.nan], [2.0], [2]),
        (lambda s: [jnp.maximum(s, 7)], [6.5], [7]),
        (lambda s: [jnp.sqrt(0.99 * s**2 + 0.01 * 49)], [1.0], [7]),
        (lambda a, b: [0.99 * a + 0.07, 0.99 * b + 0.01 * a], [0.0, 0.0], [7, 7]),
        (lambda n, s: [n + 1, s + (7 - s) / (n + 1)], [5, 0.0], [5, 7]),
    ],
)
def test_state_gets_its_limit_or_keeps_its_value(update, start, expected, dtype):
    found = limits(update, *(jnp.array(s, type(s)) for s in start))
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@jax.tree_util.register_pytree_node_class
class Counting:
    def __init__(self, w, calls, largest):
        self.w, self.calls, self.largest = w, calls, largest

    def tree_flatten(self):
        return (self.w, self.calls, self.largest), None

    @classmethod
    def tree_unflatten(cls, _, leaves):
        return cls(*leaves)


@pytest.mark.parametrize("jit", [True, False])
def test_any_class_may_have_state(jit):
    def writing(model):
        model.calls, model.largest = model.calls + 1, model.w.argmax()
        return jnp.sum((model.w - jnp.array([1.0, 3.0])) ** 2)

    start = Counting(jnp.zeros(2), jnp.array(4), jnp.array(0))
    fitted = jaxcg.minimize(writing, start, jit=jit).x
    assert (fitted.calls, fitted.largest) == (4, 1)
    with pytest.raises(ValueError, match="fun changes x0.*depends"):
        jaxcg.minimize(lambda model: writing(model) + model.calls, start, jit=jit)


@pytest.mark.nnx
@pytest.mark.parametrize("way", ["plain", "jit", "nnx.jit", "nnx.remat", "untraced"])
def test_batch_norm_comes_back_ready_for_eval(way, nnx):
    fun = getattr(nnx, way[4:])(misfit) if way.startswith("nnx") else misfit
    solve = lambda model, X: jaxcg.minimize(fun, model, X, jit=way != "untraced").x
    start = nnx.BatchNorm(1, rngs=nnx.Rngs(0))
    model = (jax.jit(solve) if way == "jit" else solve)(start, 5 + ROWS)
    model.eval()
    assert misfit(model, 5 + ROWS) < 1e-8
    np.testing.assert_allclose([model.mean[0], model.var[0]], [5, ROWS.var()], rtol=1e-4)
    assert start.mean[0] == 0


@pytest.mark.long
@pytest.mark.nnx
@pytest.mark.parametrize("way", ["vmap", "many", "sharded", "untraced"])
def test_each_problem_of_a_batch_gets_its_own_statistics(way, nnx):
    start, Xs = nnx.BatchNorm(1, rngs=nnx.Rngs(0)), np.stack([5 + ROWS, 3 * ROWS - 2])
    if way == "vmap":
        models = jax.vmap(lambda X: jaxcg.minimize(misfit, start, X).x)(Xs)
    else:
        if way == "sharded":
            mesh = jax.make_mesh((2,), ("problems",), devices=jax.devices()[:2])
            given = jax.device_put(Xs, jax.NamedSharding(mesh, jax.P("problems")))
        else:
            given = Xs
        models = jaxcg.minimize_many(
            misfit, start, given, in_axes=(None, 0), jit=way != "untraced"
        ).x
    np.testing.assert_allclose(models.mean.get_value(), Xs.mean(1), rtol=1e-4)
    np.testing.assert_allclose(models.var.get_value(), Xs.var(1), rtol=1e-4)


@pytest.mark.long
@pytest.mark.nnx
def test_a_solve_with_batch_norm_has_a_derivative(nnx):
    start = nnx.BatchNorm(1, rngs=nnx.Rngs(0))
    bias = lambda shift: jaxcg.minimize(misfit, start, shift + ROWS).x.bias[0]
    assert jax.grad(bias)(5.0) == pytest.approx(1, rel=1e-4)


def with_dropout(nnx):
    rngs = nnx.Rngs(0)
    layers = nnx.Linear(1, 1, rngs=rngs), nnx.BatchNorm(1, rngs=rngs), nnx.Dropout(0.5, rngs=rngs)
    return nnx.Sequential(*layers)


@pytest.mark.nnx
@pytest.mark.parametrize("jit", [True, False])
def test_dropout_is_an_error_that_shows_eval(jit, nnx):
    with pytest.raises(ValueError, match=r"fun changes x0.*count.*eval\(\)"):
        jaxcg.minimize(misfit, with_dropout(nnx), ROWS, jit=jit)


@pytest.mark.nnx
def test_dropout_in_args_is_an_error_too(nnx):
    with pytest.raises(ValueError, match=r"fun changes args\[0\].*eval\(\)"):
        jaxcg.minimize(lambda x, model: misfit(model, x), ROWS, with_dropout(nnx))


@pytest.mark.nnx
@pytest.mark.parametrize("transform", ["jit", "remat", "scan"])
def test_statistics_that_flax_only_hands_back_are_not_a_change(transform, nnx):
    model = with_dropout(nnx)
    model.eval()
    if transform == "scan":
        model = jax.tree.map(lambda a: jnp.stack([a, a]), model)
        layers = nnx.scan(lambda h, layer: layer(h), in_axes=(nnx.Carry, 0), out_axes=nnx.Carry)
        fun = lambda model, X: jnp.mean((layers(X, model) - X) ** 2)
    else:
        fun = getattr(nnx, transform)(misfit)
    result = jaxcg.minimize(fun, model, ROWS, gtol=1e-5)
    assert result.fun < 1e-8 and not result.x.layers[1].mean[...].any()


@pytest.mark.nnx
def test_the_advice_for_dropout_keeps_batch_norm_training(nnx):
    model = with_dropout(nnx)
    model.set_attributes(deterministic=True)
    model = jaxcg.minimize(misfit, model, 5 + ROWS, gtol=1e-5).x
    model.eval()
    assert misfit(model, 5 + ROWS) < 1e-7
