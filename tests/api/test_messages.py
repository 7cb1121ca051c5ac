"""A result says what was found, and where."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from tests.common import rosenbrock

EXTRAS = {
    "Converged": lambda w: (w - 1) ** 2,
    "keeps falling as x0['w'][1, 0] moves": lambda w: -w * w - w,
    "x0['w'][1, 0] keeps growing": lambda w: jnp.exp(-w),
    "fun is not finite or has no slope. The slope is steepest in x0['w'][1, 0]": lambda w: (
        jnp.where(w > 2, jnp.nan, -9 * w)
    ),
    "kink": lambda w: 1 + jnp.maximum(3 * (w - 0.3), 0.3 - w),
    "gradient at x0 is not finite in x0['w'][1, 0]": jnp.sqrt,
    "value at x0 is not finite": lambda w: jnp.log(w - 1),
}


@pytest.mark.long
def test_each_problem_of_a_batch_names_its_own_cause_and_variable():
    def fun(p, index):
        others = jnp.sum(p["a"] ** 2) + jnp.sum(p["w"].at[1, 0].set(0) ** 2)
        # Under `vmap` every branch is taken, so each gets a harmless point unless it is chosen.
        chosen = [index == i for i in range(len(EXTRAS))]
        terms = [
            f(jnp.where(c, p["w"][1, 0], 1.5)) for c, f in zip(chosen, EXTRAS.values(), strict=True)
        ]
        return others + jnp.select(chosen, terms)

    start = {"a": np.zeros(3), "mask": np.ones(2, bool), "w": np.zeros((2, 2))}
    solve = jax.jit(jax.vmap(lambda index: jaxcg.minimize(fun, start, index)))
    results = pickle.loads(pickle.dumps(solve(np.arange(len(EXTRAS)))))
    for words, message in zip(EXTRAS, results.message, strict=True):
        assert words in message and "float64" not in message


@pytest.mark.long
def test_a_gtol_below_the_rounding_is_named():
    with jax.enable_x64(False):
        result = jaxcg.minimize(lambda x: jnp.sum(jnp.exp(x) - 3.3 * x), np.arange(9.0), gtol=1e-12)
    assert result.status == Status.NO_PROGRESS
    assert "gtol" in result.message and "float64" in result.message and "kink" not in result.message


@pytest.mark.long
@pytest.mark.parametrize(
    ("size", "choice", "advice"),
    [
        (4, "a dense matrix", "hessian()"),
        (1000, "a limited memory of 40 steps", "dense()"),
        (200_000, "no preconditioner", "limited_memory()"),
    ],
)
def test_a_slow_solve_says_what_auto_chose_and_what_to_try(size, choice, advice):
    result = jax.jit(lambda x: jaxcg.minimize(rosenbrock, x, gtol=0, maxiter=2))(np.zeros(size))
    assert f"auto: {choice}" in str(result) and f"precondition.{advice}" in result.message
    assert f"‖g‖∞: {np.abs(result.jac).max():.2g}" in str(result)
