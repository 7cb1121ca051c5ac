"""`chunk_size`: the same answer in less memory, for a function that is a mean over its rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status

ROWS = 1001
rng = np.random.default_rng(0)
X = rng.normal(size=(ROWS, 3)) + 2
Y = X @ np.array([1.0, -2, 3]) + rng.normal(size=ROWS)
ANSWER = np.linalg.solve(X.T @ X / ROWS + 0.1 * np.eye(3), X.T @ Y / ROWS)


def errors(w, rows):
    return rows[0] @ w - rows[1]


def ridge(w, rows):
    return jnp.mean(errors(w, rows) ** 2) + 0.1 * w @ w


def solve(fun=ridge, x0=None, **options):
    x0 = np.zeros(3) if x0 is None else x0
    return jaxcg.minimize(fun, x0, **{"data": (X, Y), "gtol": 1e-10, "chunk_size": 64} | options)


@pytest.mark.long
@pytest.mark.parametrize("size", [1, 64, 100, 5000])
def test_any_size_gives_the_answer_of_all_the_rows(size):
    lengths = []
    result = solve(lambda w, rows: lengths.append(len(rows[1])) or ridge(w, rows), chunk_size=size)
    assert result.success and max(lengths) <= max(size, 2) and (size == 1 or min(lengths) > 1)
    np.testing.assert_allclose(result.x, ANSWER, atol=1e-9)
    np.testing.assert_allclose(result.fun, ridge(ANSWER, (X, Y)), rtol=1e-13)


@pytest.mark.long
@pytest.mark.parametrize("jit", [True, False])
def test_aux_is_joined_where_it_has_rows_and_averaged_elsewhere(jit):
    fun = lambda w, r: (
        ridge(w, r),
        {"each": errors(w, r), "mean": abs(errors(w, r)).mean(), "w": w},
    )
    aux, each = solve(fun, has_aux=True, jit=jit, chunk_size=400).aux, X @ ANSWER - Y
    np.testing.assert_allclose(aux["each"], each, atol=1e-8)
    np.testing.assert_allclose([aux["mean"], *aux["w"]], [abs(each).mean(), *ANSWER])


@pytest.mark.long
def test_an_aux_that_cannot_be_put_together_is_refused():
    with pytest.raises(ValueError, match="each array of aux"):
        solve(lambda w, r: (ridge(w, r), jnp.sum(errors(w, r) > 0)), has_aux=True)
    with pytest.raises(ValueError, match="same holds for aux"):
        solve(lambda w, r: (ridge(w, r), errors(w, r).max()), has_aux=True)


def weighted(w, rows):
    """One row in the middle has another weight, so only a check of them all can tell."""
    weights = jnp.where(rows[1] == Y[503], 50.0, 1.0)
    return weights @ errors(w, rows) ** 2 / weights.sum()


NO_MEANS = {
    "sum": lambda w, r: jnp.sum(errors(w, r) ** 2),
    "root": lambda w, r: jnp.sqrt(ridge(w, r)),
    "weights": weighted,
    "penalty by the rows": lambda w, r: ridge(w, r) + w @ w / len(r[1]),
    "centred": lambda w, r: ridge(w, (r[0] - r[0].mean(0, keepdims=True), r[1])),
}


@pytest.mark.parametrize("name", NO_MEANS)
def test_a_function_that_is_no_mean_is_an_error(name):
    with pytest.raises(ValueError, match="fun must be a mean over its rows"):
        solve(NO_MEANS[name])


@pytest.mark.long
def test_untraced_code_is_checked_at_its_start():
    moves = []
    with pytest.raises(ValueError, match="fun must be a mean over its rows"):
        solve(NO_MEANS["root"], jit=False, chunk_size=600, callback=moves.append)
    assert not moves


@pytest.mark.long
def test_under_jit_a_function_that_is_no_mean_fails():
    fun = lambda w, rows, power: ridge(w, rows) ** power
    fit = jax.jit(lambda power: solve(fun, args=power))
    assert fit(1.0).success
    assert fit(0.5).status == Status.NOT_FINITE and "must be a mean" in fit(0.5).message


@pytest.mark.long
def test_an_exact_fit_to_raw_data_in_float32_is_still_a_mean():
    raw = (X + np.array([0, 100, 2000])).astype(np.float32)
    w = np.float32([1.1, -2.3, 0.7])
    with jax.enable_x64(False):
        fun = lambda w, rows: jnp.mean(errors(w, rows) ** 2)
        for start in 0 * w, w:
            result = solve(fun, start, data=(raw, raw @ w), gtol=None)
            np.testing.assert_allclose(result.x, w, atol=1e-3)


@pytest.mark.long
def test_the_memory_of_a_solve_does_not_grow_with_the_rows():
    def memory(rows):
        fun = lambda w, X: jnp.mean(jnp.tanh(jnp.sin(X * w[None]) @ np.ones((3, 64))) ** 2)
        fit = lambda X: solve(fun, data=X, chunk_size=500, method="prp+").x
        program = jax.jit(fit).lower(jax.ShapeDtypeStruct((rows, 3), float)).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert memory(40_000) < 1.5 * memory(4_000) < 8 * 64 * 40_000 / 4
