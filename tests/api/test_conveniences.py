"""Bounds by name, one result of a batch, and `aux` in a covariance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

pytestmark = pytest.mark.usefixtures("lenient")


@pytest.mark.long
def test_a_dict_of_bounds_may_leave_names_out():
    fun = lambda p: sum((a + 1) ** 2 for a in jax.tree.leaves(p))
    start, bounds = {"a": 1.0, "b": {"c": 1.0, "d": 1.0}}, jaxcg.Bounds({"b": {"d": 0}})
    result = jaxcg.minimize(fun, start, bounds=bounds)
    np.testing.assert_allclose(jax.tree.leaves(result.x), [-1, -1, 0])


@pytest.mark.long
def test_a_batch_is_indexed_by_problem():
    results = jaxcg.minimize_many(lambda x, c: (x - c) ** 2, np.zeros(3), np.arange(3.0), gtol=1e-9)
    assert results[-1].x == pytest.approx(2) and results[1].message.startswith("Converged")
    assert results[1:].x.shape == (2,) and len(list(results)) == 3
    with pytest.raises(TypeError, match="no item"):
        results[0][0]


def test_covariance_takes_a_function_with_aux():
    fit = jaxcg.covariance(lambda rate: (rate - 25 * jnp.log(rate), rate), 25.0, has_aux=True)
    assert fit.errors == pytest.approx(5)
