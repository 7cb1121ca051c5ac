"""What a call is given means one thing, or is refused. It is never guessed at."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcg

pytestmark = pytest.mark.usefixtures("lenient")

A, B = pd.Series([1.0, 2, 3], list("abc")), pd.Series([6.0, 4, 2], list("cba"))


def misfit(x, a, b):
    return ((x * a - b) ** 2).sum()


@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (misfit, (A, B)),
        (jax.jit(misfit), (A, B)),
        (lambda x, a: jnp.sum((x - a / a.std()) ** 2), (A,)),
        (lambda x, frame: jnp.sum((x - (frame - frame.mean())) ** 2), (A.to_frame(),)),
    ],
)
def test_computing_with_pandas_is_an_error_that_shows_to_numpy(fun, args):
    with pytest.raises(TypeError, match=r"args\[0\].*\.to_numpy\(\)"):
        jaxcg.minimize(fun, 0.0, args)


def test_pandas_reaches_fun_with_its_labels():
    def aligned(x, a, b):
        return misfit(x, a.to_numpy(), b[a.index].to_numpy())

    assert jaxcg.minimize(aligned, 0.0, (A, B)).x == pytest.approx(2)


@pytest.mark.parametrize(
    ("centre", "number", "kind", "expected"),
    [
        (lambda c: c.astype(float), 2.0, AttributeError, 2),
        (lambda k: (2 * k).astype(float), 3, AttributeError, 6),
        (lambda c: c[None].sum(), 2.0, TypeError, 2),
        (lambda c: jnp.minimum(1 / c, 7), 0.0, ZeroDivisionError, 7),
    ],
)
def test_a_number_used_as_an_array_raises_once_and_shows_asarray(centre, number, kind, expected):
    calls = []

    def fun(x, c):
        calls.append(c)
        return (x - centre(c)) ** 2

    with pytest.raises(kind, match=r"args\[0\].*jnp\.asarray"):
        jaxcg.minimize(fun, 0.0, number)
    assert calls == [number]
    assert jaxcg.minimize(fun, 0.0, jnp.asarray(number)).x == pytest.approx(expected)


@pytest.mark.parametrize(
    ("x0", "name"),
    [
        ({"w": np.array([0, 0]), "b": np.zeros(())}, r"x0\['w'\]"),
        ([np.zeros(2), (np.zeros(1), np.int32(0))], r"x0\[1\]\[1\]"),
    ],
)
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_an_integer_array_beside_floats_is_an_error_that_names_it(x0, name, transform):
    fun = lambda p: sum(jnp.sum((a - 3.0) ** 2) for a in jax.tree.leaves(p))
    with pytest.raises(TypeError, match=name + ".*astype"):
        transform(lambda x0: jaxcg.minimize(fun, x0))(x0)


def from_mean(x, k):
    return (x - k.mean()) ** 2


@pytest.mark.parametrize("largest", [2**31, 5 * 10**9, -(2**31) - 1, 10**18, np.uint64(2**32)])
@pytest.mark.parametrize("fun", [from_mean, jax.jit(from_mean)], ids=["plain", "jitted"])
def test_integers_that_do_not_fit_are_an_error_that_names_the_argument(largest, fun):
    k = np.full(2, largest)
    with jax.enable_x64(False):
        for solve in jaxcg.minimize, jaxcg.minimize_many:
            with pytest.raises(ValueError, match=rf"args\[0\] holds the integer {largest},"):
                solve(fun, 0.0, k)


def test_integers_that_fit_are_taken(dtype):
    k = np.array([2**31 - 1, 2**30]) if dtype == np.float32 else np.array([3 * 10**9, 5 * 10**9])
    assert jaxcg.minimize(lambda x, k: from_mean(1e9 * x, k), 0.0, k).x == pytest.approx(
        k.mean() / 1e9
    )


def test_an_untraced_fun_gets_large_integers_as_they_are():
    fun = lambda x, k: (x - k.mean() / 1e9) ** 2
    with jax.enable_x64(False):
        result = jaxcg.minimize(fun, 0.0, np.array([3 * 10**9, 5 * 10**9]), jit=False)
    assert result.x == pytest.approx(4)


# JAX itself warns of such a closure, as it does under `jit`.
@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Explicitly requested dtype float64")
@pytest.mark.parametrize("route", ["closure", "args", "x0"])
def test_a_float64_array_is_read_outside_enable_x64(route, driver):
    c = jnp.arange(3.0)
    assert c.dtype == np.float64
    with jax.enable_x64(False):
        x0, args = c if route == "x0" else np.ones(3), (c,) if route == "args" else ()
        centre = c if route == "closure" else np.arange(3.0)
        result = jaxcg.minimize(lambda x, c=centre: jnp.sum((x - c) ** 2), x0, args)
    assert result.success and result.x.dtype == np.float32
    np.testing.assert_allclose(result.x, [0, 1, 2], atol=1e-6)


@pytest.mark.parametrize(
    ("name", "words"), [("learning_rate", "optax.scale"), ("memory_size", "limited_memory")]
)
def test_an_argument_of_optax_lbfgs_gets_our_spelling(name, words):
    with pytest.raises(TypeError, match=f"{name}.*{words}"):
        jaxcg.cg(**{name: 1})
