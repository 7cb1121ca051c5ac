import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxcg import study

N = 8


def named(problems):
    return {p.name.rpartition("-")[0]: p for p in problems}


def value(problem, x):
    return float(problem.fun(jnp.asarray(x, float), *problem.args))


@pytest.fixture(scope="module")
def evaluate_all():
    """Values and gradients of all scalable functions, each at a point of its own."""
    problems = named(study.scalable(N))
    both = jax.jit(lambda xs: {k: jax.value_and_grad(p.fun)(xs[k]) for k, p in problems.items()})
    starts = {k: np.asarray(p.x0) for k, p in problems.items()}
    return lambda name, x: jax.device_get(both(starts | {name: np.array(x)})[name])


@pytest.mark.long
@pytest.mark.parametrize("name", named(study.scalable(N)))
def test_scipy_reaches_each_stated_minimum(name, evaluate_all):
    (problem,) = study.scalable(N, [name])
    # From the usual start this one leads to its well-known local minimum.
    start = [4.5, 4.5] * 4 if name == "extended_freudenstein_roth" else problem.x0
    found = scipy.optimize.minimize(
        lambda x: evaluate_all(name, x), start, jac=True, method="BFGS", tol=1e-10
    )
    assert found.fun < evaluate_all(name, problem.x0)[0]
    assert np.abs(found.jac).max() < 1e-4
    if problem.minimum is not None:
        assert found.fun == pytest.approx(problem.minimum, abs=1e-8)


# One block's value at the start, from Moré, Garbow and Hillstrom or by hand.
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("extended_rosenbrock", 24.2 * 4),
        ("extended_freudenstein_roth", 400.5 * 4),
        ("extended_powell", 215 * 2),
        ("extended_wood", 19192 * 2),
        ("extended_himmelblau", 106 * 4),
        ("broyden_tridiagonal", N + 11),
        ("extended_penalty", 91 + 203.75**2),
        ("extended_maratos", (1.1 + 100 * 0.22**2) * 4),
        ("extended_tridiagonal_2", 0.4 * 7),
        ("generalized_tridiagonal_1", 2 * 7),
        ("quadratic_qf2", 18 * 0.75**2 - 0.5),
        ("edensch", 16 + 17 * 7),
        ("engval1", 59 * 7),
    ],
)
def test_values_at_the_start(name, expected, evaluate_all):
    (problem,) = study.scalable(N, name)
    assert evaluate_all(name, problem.x0)[0] == pytest.approx(expected)


def test_sets_have_their_sizes():
    assert len(study.scalable(N)) >= 30
    assert [p.n for p in study.ivan_lajan(5)] == [5] * 10
    np.testing.assert_array_equal(named(study.ivan_lajan(N))["fred"].x0, range(1, N + 1))


def test_variables_beyond_the_last_block_are_ignored():
    problem = named(study.ivan_lajan(5))["powell"]
    assert value(problem, [3, -1, 0, 1, 99]) == 215


def test_perturbation_is_bounded_and_seeded_by_seed_and_name():
    x0 = np.resize([0.0, 1e3, -1e-3], 300)
    problem = study.Problem("a", jnp.sum, x0)
    moved = problem.perturbed(1, scale=0.1)
    shares = (np.asarray(moved.x0) - x0) / np.resize([0.1, 1e2, 1e-4], 300)
    for kind in shares.reshape(-1, 3).T:
        assert -1 <= kind.min() < -0.9 and 0.9 < kind.max() <= 1
    assert moved.name == "a~1"
    np.testing.assert_array_equal(moved.x0, problem.perturbed(1, 0.1).x0)
    assert not np.array_equal(moved.x0, problem.perturbed(2, 0.1).x0)
    renamed = study.Problem("b", jnp.sum, x0)
    assert not np.array_equal(moved.x0, renamed.perturbed(1, 0.1).x0)


def test_starts_become_floats_and_keep_their_precision():
    assert study.Problem("a", jnp.sum, [1, 2]).x0.dtype == np.float64
    tree = study.Problem("a", jnp.sum, {"w": np.ones((2, 3), np.float32), "b": 1.0})
    assert tree.n == 7
    assert tree.perturbed(0).x0["w"].dtype == np.float32


@pytest.mark.long
def test_cutest_is_the_benchmark_set_and_leaves_sif2jax_importable():
    before = sys.modules.get("sif2jax")
    problems = {p.name: p for p in study.cutest()}
    assert len(problems) == 189
    assert max(p.n for p in problems.values()) == 10_000
    assert value(problems["ROSENBR"], [0.3, 2]) == pytest.approx(scipy.optimize.rosen([0.3, 2]))
    assert sys.modules.get("sif2jax") is before


def test_cutest_follows_the_default_precision():
    with jax.enable_x64(False):
        (problem,) = study.cutest(names=["BEALE"])
        result = jax.jit(problem.fun)(problem.x0)
    assert problem.x0.dtype == result.dtype == np.float32
    assert float(result) == pytest.approx(14.203125)
    assert study.cutest(names=["BEALE"])[0].x0.dtype == np.float64


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: study.Problem(jnp.sum, "a", [1.0]), "name must be a string"),
        (lambda: study.Problem("a", 3, [1.0]), "fun must be a function"),
        (lambda: study.Problem("a", jnp.sum, []), "x0 holds no variables"),
        (lambda: study.Problem("a", jnp.sum, "x"), "x0 must hold only numbers"),
        (lambda: study.scalable(4)[0].perturbed(-1), "seed must be an int of at least 0"),
        (lambda: study.scalable(4)[0].perturbed(1, np.nan), "scale must be a finite"),
        (lambda: study.scalable(3), "n must be an int of at least 4"),
        (lambda: study.ivan_lajan(5.0), "n must be an int of"),
        (lambda: study.scalable(4, ["hagar"]), "Did you mean 'hager'"),
        (lambda: study.cutest(names=["ROSENBROCK"]), "Did you mean 'ROSENBR'"),
        (lambda: study.cutest(10, ["ARWHEAD"]), "5,000 variables exceed max_size"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
