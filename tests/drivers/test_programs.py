"""What is compiled, and what is kept."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg._drivers import programs


def ridge(x, penalty):
    return jnp.sum((x - 1) ** 2.0 + penalty * x**2 + 0 * jax.nn.softplus(x))


@pytest.mark.long
@pytest.mark.parametrize(
    "call",
    [
        lambda p: (lambda x: ridge(x, p), ()),
        lambda p: (functools.partial(ridge, penalty=p), ()),
        lambda p: (jax.jit(lambda x: ridge(x, p)), ()),
        lambda p: (ridge, p),
        lambda p: (ridge, np.full(3, p, float)),
    ],
    ids=["lambda", "partial", "jit", "number", "array"],
)
def test_a_sweep_of_penalties_compiles_once(call, compilations):
    for i, penalty in enumerate([*range(25), *np.geomspace(1e-3, 10, 25).tolist()]):
        fun, args = call(penalty)
        result = jaxcg.minimize(fun, np.full(3, i), args, gtol=1e-9 / (1 + i), maxiter=50 + i)
        np.testing.assert_allclose(result.x, 1 / (1 + penalty))
        if i == 0:
            compilations.clear()
    assert not compilations


@pytest.mark.long
def test_a_new_callback_or_a_new_but_equal_method_compiles_nothing(compilations):
    for _ in range(3):
        seen = []
        compilations.clear()
        result = jaxcg.minimize(
            ridge,
            np.zeros(3),
            1.0,
            method=jaxcg.beta.nonnegative(jaxcg.beta.hager_zhang()),
            line_search=jaxcg.search.wolfe(c2=0.5),
            callback=lambda iterate, seen=seen: seen.append(iterate),
        )
        assert len(seen) == int(result.nit) > 0
    assert not compilations


@pytest.mark.long
def test_a_second_gradient_compiles_nothing(compilations):
    gradient = jax.grad(lambda p: jaxcg.minimize(lambda x: ridge(x, p), np.zeros(3)).x[0])
    gradient(1.0)
    compilations.clear()
    assert float(gradient(3.0)) == pytest.approx(-1 / 16)
    assert not compilations


def test_a_failed_call_changes_no_later_one(compilations):
    size = [2]

    def fun(x, penalty):
        return ridge(x + jnp.zeros(size[0]), penalty)

    with pytest.raises(TypeError, match="incompatible shapes"):
        jaxcg.minimize(fun, np.zeros(3), 1.0)
    size[0] = 3
    for penalty in 1.0, 2.0:
        compilations.clear()
        np.testing.assert_allclose(jaxcg.minimize(fun, np.zeros(3), penalty).x, 1 / (1 + penalty))
    assert not compilations


@pytest.mark.long
@pytest.mark.parametrize("make", [np.ones, jnp.ones], ids=["numpy", "jax"])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_no_data_is_kept(make, wrap):
    def fit():
        data, other = make(50_000), make(3)
        jaxcg.minimize(
            wrap(lambda x: jnp.sum((jax.nn.relu(x[0]) - data) ** 2)),
            np.ones(3) / 2,
            preconditioner=lambda v: other * v,
            callback=lambda iterate: other is None,
        )
        return weakref.ref(data), weakref.ref(other)

    references = fit()
    gc.collect()
    assert [reference() for reference in references] == [None, None]
    assert not any(array.size == 50_000 for array in jax.live_arrays())


@pytest.mark.long
def test_a_model_that_its_own_derivative_rule_closes_over_is_freed():
    class Model:
        def __init__(self):
            self.centre, self.f = np.ones(3), jax.jit(self._f)

        def _f(self, x):
            square = jax.custom_vjp(lambda x: jnp.sum((x - self.centre) ** 2))
            square.defvjp(lambda x: (square(x), x), lambda x, c: (2 * c * (x - self.centre),))
            return square(x)

    model = Model()
    assert jaxcg.minimize(model.f, np.zeros(3)).success
    model = weakref.ref(model)
    # JAX's own record of the trace holds it too.
    jax.clear_caches()
    gc.collect()
    assert model() is None


def test_programs_are_freed_when_they_grow_old_and_with_the_caches_of_jax():
    Kept = type("Kept", (), {})
    kept = [weakref.ref(programs.kept(i, Kept)) for i in range(programs.MOST_KEPT + 1)]
    assert kept[0]() is None and kept[1]() is not None
    jax.clear_caches()
    gc.collect()
    assert kept[-1]() is None


def test_a_new_formula_size_or_tree_compiles_only_itself_and_a_resume_nothing(compilations):
    jaxcg.minimize(ridge, np.zeros(3), 1.0)
    cosh = lambda p: sum(jnp.sum(jnp.cosh(a - 1.25)) for a in jax.tree.leaves(p))
    for x0 in np.zeros(7), {"a": np.zeros((2, 5)), "b": 0.0}, [np.zeros(1)] * 20:
        compilations.clear()
        part = jaxcg.minimize(cosh, x0, maxiter=2)
        result = jaxcg.minimize(cosh, x0, resume=part.state)
        assert len(compilations) == 1 and result.success
        np.testing.assert_allclose(np.concatenate(jax.tree.leaves(result.x), axis=None), 1.25)


@pytest.mark.long
def test_a_closed_over_tracer_does_not_leak():
    def argmin(theta):
        held = (theta, 2.0)
        return jaxcg.minimize(lambda x: (x - held[0] * held[1]) ** 2, 0.0).x

    with jax.checking_leaks():
        assert jax.jit(argmin)(3.0) == pytest.approx(6)
        assert jax.grad(argmin)(3.0) == pytest.approx(2)
