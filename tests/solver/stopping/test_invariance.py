"""The default test gives one answer in any units, from any origin."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy

import jaxcg
from benchmarks import invariance
from benchmarks.real import mixtures
from jaxcg import Bounds, Status
from tests.common import known_fault

pytestmark = pytest.mark.usefixtures("lenient")


@pytest.mark.long
@pytest.mark.parametrize("setting", invariance.SETTINGS)
def test_each_family_is_solved_and_none_wrongly(setting, dtype):
    families = invariance.FAMILIES | (invariance.CONSTRAINED if "constraint" in setting else {})
    with jax.enable_x64(dtype == np.float64):
        fun = jax.jit(invariance.objective("saturating", "constraint" in setting))
        cases = [case for family in families for case in invariance.cases(family, 4, dtype)]
        outcomes = [invariance.outcome(fun, case, setting) for case in cases]
    assert "wrong" not in outcomes and outcomes.count("failed") <= 1


def test_a_residual_that_first_appears_in_the_last_round_is_not_taken_for_rounding():
    with jax.enable_x64(False):
        fun = jax.jit(invariance.objective("waves", is_constrained=True))
        cases = invariance.cases("a far origin", 8, np.float32)
        assert {invariance.outcome(fun, case, "a constraint") for case in cases} == {"right"}


def test_a_probe_that_overshoots_does_not_hide_the_fall_that_a_shorter_one_found():
    with jax.enable_x64(False):
        fun = jax.jit(invariance.objective("waves"))
        cases = invariance.cases("units to 1e±10", 40, np.float32)
        assert "wrong" not in {invariance.outcome(fun, case, "bounds") for case in cases}


@pytest.mark.long
def test_a_small_correction_from_zero_is_a_success(dtype):
    A, c = np.vander(np.linspace(-1, 1, 9), 4), np.arange(1, 5) / 4
    fun = lambda p, d: jnp.sum((jnp.tanh(A @ (c + p)) - jnp.tanh(A @ (c + d))) ** 2)
    eps = np.finfo(dtype).eps
    sizes = np.geomspace(10 * eps, 1e-2, 200)[:, None]
    answers = sizes * np.random.default_rng(0).normal(size=(200, 4))
    results = [jaxcg.minimize(fun, np.zeros(4), d) for d in answers]
    np.testing.assert_allclose([result.x for result in results], answers, atol=3000 * eps)
    # Now and then the last steps of the value, which are pure rounding, pass for noise.
    assert np.mean([result.success for result in results]) >= 0.96


@pytest.mark.long
def test_a_tiny_height_and_a_huge_time_are_both_found(dtype):
    t, answer = np.linspace(0, 4, 30), np.array([4e-10, 1.5e9])
    data = 4e-10 * np.exp(-t / 1.5)
    fun = lambda p: jnp.sum((p[0] * jnp.exp(-t / (p[1] / 1e9)) - data) ** 2) / 1e-22
    for start in answer * 2 ** np.random.default_rng(0).uniform(-1, 1, (50, 2)):
        result = jaxcg.minimize(fun, start)
        assert result.success, (start, result)
        np.testing.assert_allclose(result.x, answer, rtol=1e-4)


@pytest.mark.long
def test_no_constant_makes_a_saddle_pass(dtype):
    for constant in np.geomspace(1, 1e4 / np.finfo(dtype).eps, 60).tolist() + [2e6, 4e6, 1e7]:
        fun = lambda x, c: c + (x[0] + 2) ** 2 + (x[1] ** 2 - 1.5) ** 2
        result = jaxcg.minimize(fun, [1, 0], constant)
        assert result.success, (constant, result)
        np.testing.assert_allclose(abs(result.x), [2, 1.5**0.5], rtol=1e-3, err_msg=constant)


def test_a_fading_slope_has_one_status_at_any_height(dtype):
    for height in np.geomspace(1e-14, 1e30, 23).tolist():
        result = jaxcg.minimize(lambda x, a: a * jnp.exp(-x), 0.0, height)
        assert result.status == Status.UNBOUNDED, (height, result)


def test_a_fading_slope_is_followed_to_its_bounds(dtype):
    for most in 30.0, 1e2, 1e3, 1e6:
        fun = lambda x: jnp.exp(-x[0]) + jnp.exp(-x[0] - x[1])
        result = jaxcg.minimize(fun, [0, 0], bounds=Bounds(-most, most))
        assert result.success and result.nfev <= 200, (most, result)
        assert result.fun <= 1.001 * np.exp(-most) + 1e4 * np.finfo(dtype).tiny


def test_a_rate_leaves_a_bound_where_its_slope_is_infinite(dtype):
    for scale in np.geomspace(1e-3, 1e4, 15):
        counts = scale * np.array([5, 80])
        result = jaxcg.minimize(
            lambda m, n: jnp.sum(m - xlogy(n, m)), [1, 0], counts, bounds=Bounds(0)
        )
        # In float32 the largest rates may be found, and yet not recognised.
        assert result.success or (dtype == np.float32 and scale > 100), (scale, result)
        np.testing.assert_allclose(result.x, counts, rtol=1e-3 if result.success else 1e-2)


def test_a_mixture_that_collapses_is_soon_unbounded(dtype):
    model = mixtures.mixture_collapsing()
    for x0 in model.starts():
        result = jaxcg.minimize(model.fun, x0)
        assert result.status == Status.UNBOUNDED and result.nfev < 2000, result


def test_jumps_in_a_smooth_fall_are_not_called_a_kink():
    def fun(x, height):
        return jnp.sum((x - 1) ** 2) + height * jnp.sum(jnp.floor(50 * x))

    results = [jaxcg.minimize(fun, [-1.01, -2.03], h) for h in np.geomspace(1e-3, 1, 20).tolist()]
    assert not any("kink" in result.message for result in results)
    assert any("Tighten" in result.message for result in results)


@pytest.mark.long
@pytest.mark.parametrize("n", [2, 3, 10])
def test_a_solve_does_not_drift_along_a_symmetry(n, dtype):
    fun = lambda b, shares: jax.nn.logsumexp(b) - shares @ b
    farthest = 0
    for shares in np.random.default_rng(0).dirichlet(np.full(n, 2), 30).astype(dtype):
        result = jaxcg.minimize(fun, jnp.zeros(n), (shares,))
        assert result.success
        error = np.finfo(dtype).eps ** 0.5 + 4 * np.finfo(dtype).eps * abs(result.x).max()
        np.testing.assert_allclose(jax.nn.softmax(result.x), shares, atol=error)
        farthest = max(farthest, abs(result.x).max())
    known_fault(farthest < 100, "A few solves in a hundred follow the rounding of the gradient.")


def test_a_double_well_under_a_constant_is_found_from_its_ridge():
    fun = lambda x, constant, shift: constant + (x[0] + shift) ** 2 + (x[1] ** 2 - 1) ** 2
    with jax.enable_x64(False):
        for given in itertools.product([7e4, 1e6, 2e6, 1e9], [0.0, 0.7, 2.0]):
            for start in 0.3, 1.0, 3.0, 10.0:
                result = jaxcg.minimize(fun, [start, 0], given)
                assert result.success and abs(result.x[1]) == pytest.approx(1, abs=1e-3)


def test_a_solve_from_its_own_answer_stays_there_despite_a_symmetry(dtype):
    fun = lambda b, shares: jax.nn.logsumexp(b) - shares @ b
    stays = True
    for shares in np.random.default_rng(0).dirichlet(np.full(3, 2), 30).astype(dtype):
        first = jaxcg.minimize(fun, jnp.zeros(3), (shares,))
        again = jaxcg.minimize(fun, first.x, (shares,))
        assert again.success
        np.testing.assert_allclose(jax.nn.softmax(again.x), shares, atol=np.finfo(dtype).eps ** 0.5)
        stays &= again.nfev < 50 and abs(again.x - first.x).max() < 0.1
    known_fault(stays, "One solve in eight follows the rounding of its gradient.")
