"""What the limited memory learns of the variables' scales."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import precondition
from tests.common import spd


def solve(fun, x0, rescale, **options):
    memory = precondition.limited_memory(8, rescale=rescale)
    return jaxcg.minimize(fun, x0, preconditioner=memory, **options)


@pytest.mark.long
def test_unlike_scales_are_learnt(dtype):
    A, scales = spd(200, 5), np.geomspace(1, 1e3, 200)

    def fun(p):
        r = scales * jnp.concatenate([p["real"], p["complex"].real, p["complex"].imag]) - 1
        return r @ A @ r

    # Both parts of a complex variable share one scale.
    scales[190:] = scales[180:190]
    start = {"real": np.zeros(180), "complex": np.zeros(10, complex)}
    result = solve(fun, start, True, maxiter=1000)
    assert result.success and result.nfev < 400
    np.testing.assert_allclose(result.x["real"] * scales[:180], 1, rtol=1e-4)
    assert solve(fun, start, False, maxiter=1000).fun > 1e-3


def chain(x):
    """Conjugate gradients need all n steps here, and never recover from an inexact one."""
    return (x[0] - 1) ** 2 + jnp.sum(jnp.diff(x) ** 2)


@pytest.mark.long
@pytest.mark.parametrize("first_trial", [None, jaxcg.search.slope_ratio()])
def test_a_well_scaled_quadratic_keeps_its_conjugacy(first_trial):
    search = first_trial and jaxcg.search.approximate_wolfe(aim=0.9, first_trial=first_trial)
    result = solve(chain, np.zeros(400), True, gtol=1e-8, line_search=search)
    assert result.success and result.nit <= 401
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
