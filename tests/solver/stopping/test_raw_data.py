"""Fits to data that nobody has centred, and other problems whose coordinates say nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy import stats

import jaxcg
from benchmarks import raw
from jaxcg import Status
from tests.common import known_fault

pytestmark = pytest.mark.usefixtures("lenient")
rng = np.random.default_rng


@pytest.mark.parametrize(
    "family", [*list(raw.FAMILIES)[:3], pytest.param("wide", marks=pytest.mark.long)]
)
def test_each_family_is_solved_rightly(family, dtype):
    count = 2 if family == "wide" else 5
    outcomes = [raw.solved(fit)[0] for fit in raw.fits(family, dtype.name, count)]
    assert outcomes == ["right"] * count


@pytest.mark.parametrize("method", ["auto", "hz"])
def test_a_line_through_five_years(method, dtype):
    t, y = np.arange(2020.0, 2025), np.array([1, 2.1, 2.9, 4.2, 5])
    fun = lambda p: jnp.sum((p[0] * t + p[1] - y) ** 2)
    solve = lambda x: jaxcg.minimize(fun, x, method=method)
    result = solve(np.zeros(2))
    assert result.success
    np.testing.assert_allclose(result.x, [1.01, -2039.18], rtol=5e-3)


@pytest.mark.long
def test_lines_are_right_in_a_batch_too(dtype):
    fits = list(raw.fits("lines", dtype.name, 4))
    data = jax.tree.map(lambda *a: np.stack(a), *(fit.data for fit in fits))
    results = jax.vmap(lambda *a: jaxcg.minimize(raw.squares, np.zeros(2), a))(*data)
    assert [raw.outcome(fit, results[i]) for i, fit in enumerate(fits)] == ["right"] * 4


def test_a_line_in_unix_milliseconds():
    t, y = 1.7e12 + 3.6e6 * np.arange(20), 3.0 + np.arange(20)
    result = jaxcg.minimize(lambda p: jnp.sum((p[0] * t + p[1] - y) ** 2), np.zeros(2))
    assert result.success and result.fun < 1e-15


@pytest.mark.parametrize("lower", [(0, -np.inf), (-np.inf, -3000), (-np.inf, -1000), (-np.inf, 0)])
def test_a_line_with_a_bound(lower, dtype):
    t, y = np.arange(2020.0, 2025), np.array([1, 2.1, 2.9, 4.2, 5])
    fun = lambda p: jnp.sum((p[0] * t + p[1] - y) ** 2)
    result = jaxcg.minimize(fun, np.zeros(2), bounds=jaxcg.Bounds(np.array(lower, float)))
    assert result.success and result.x[1] == pytest.approx(max(lower[1], -2039.18), rel=5e-3)


def test_a_poisson_regression_on_overlapping_bumps(dtype):
    t = np.linspace(0, 1, 3000)
    X = np.c_[t**0, np.exp(-((t[:, None] - np.linspace(0, 1, 12)) ** 2) / 0.03)]
    y = np.round(np.exp(5 + 2 * np.sin(7 * t)))
    result = jaxcg.minimize(raw.poisson, np.zeros(13), (X, y))
    assert result.success
    if dtype == np.float32:
        known_fault(abs(result.x[0] - 4.58) < 0.3, "It ends about 20 rounding units of f too high.")
    assert result.x[0] == pytest.approx(4.58, abs=0.3)


@pytest.mark.parametrize(("height", "noise"), [(5, 0), (20, 1)])
def test_a_spectral_line_at_its_true_wavelength(height, noise, dtype):
    t = np.linspace(6540, 6600, 100)
    y = raw.peak([height, 6562, 2, 7], t, np) + noise * rng(0).normal(size=100)
    result = jaxcg.minimize(raw.CURVES[raw.peak], [20, 6563, 2, 7], (t, y))
    assert result.success
    np.testing.assert_allclose(abs(result.x), [height, 6562, 2, 7], atol=1e-2 + 0.6 * noise)


def test_a_start_on_a_plateau_is_solved_or_names_the_variable(dtype):
    t = np.arange(1990.0, 2021)
    y = 1 / (1 + np.exp(-(t - 2005) / 3))
    fun = lambda p: jnp.sum((p[0] * jax.nn.sigmoid(p[1] * (t - p[2])) - y) ** 2)
    result = jaxcg.minimize(fun, np.ones(3))
    if result.success:
        np.testing.assert_allclose(result.x, [1, 1 / 3, 2005], rtol=1e-3)
    else:
        assert "plateau" in result.message and "x0[0]" not in result.message


def test_a_variable_with_no_effect_anywhere_is_no_plateau(dtype):
    result = jaxcg.minimize(lambda x: jnp.cosh(x[0] - 1) + jnp.cosh(x[2]), [0, 5, 2, 0])
    assert result.success and result.nfev < 60
    np.testing.assert_allclose(result.x, [1, 5, 0, 0], atol=1e-4)


@pytest.mark.parametrize("start", [1.0, 0.0])
def test_an_inflection_is_passed(start, dtype):
    result = jaxcg.minimize(lambda x: (x**3 + 1) ** 2, start)
    assert result.success and result.x == pytest.approx(-1, abs=1e-4)


@pytest.mark.parametrize("start", [0.0, 7.0, 30.0])
def test_a_limit_is_no_minimum(start, dtype):
    assert not jaxcg.minimize(lambda x: -jnp.tanh(x), start).success


@pytest.mark.long
def test_a_network_that_still_gains_is_not_unbounded():
    X = rng(0).uniform(-1, 1, (128, 2))
    y = np.sin(3 * X[:, 0]) * np.cos(2 * X[:, 1])
    fun = lambda p: jnp.mean((jnp.tanh(X @ p[:2] + p[2]) @ p[3] - y) ** 2)
    with jax.enable_x64(False):
        for seed in range(4):
            x0 = rng(seed).normal(size=(4, 20)) * [[1], [1], [1], [0.2]]
            result = jaxcg.minimize(fun, x0, maxiter=3000)
            assert result.status != Status.UNBOUNDED and result.fun < 1e-6, seed


@pytest.mark.long
def test_a_lasso_names_its_kink():
    X = (random := rng(2)).normal(size=(200, 500))
    y = X[:, :10].sum(1) + random.normal(size=200)
    fun = lambda w: jnp.mean((X @ w - y) ** 2) / 2 + 0.1 * jnp.abs(w).sum()
    result = jaxcg.minimize(fun, np.zeros(500))
    assert result.status == Status.NO_PROGRESS and "kink" in result.message
    assert "split" in result.message


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.where(x[0] > 0, (x[0] + 1) ** 2 + (x[1] - 3) ** 2, jnp.inf),
        lambda x: jnp.where(x[0] < 2, jnp.sum((x - 9) ** 2), jnp.inf),
        lambda x: jnp.sqrt(2 - x[0]) + (x[1] - 30) ** 2,
    ],
)
def test_a_wall_is_named_soon(fun, dtype):
    result = jaxcg.minimize(fun, [1, 0], maxfev=1500)
    assert result.status == Status.NO_PROGRESS and "wall" in result.message


@pytest.mark.parametrize("apart", [3.0, 4.8, 7.0, 12.0])
def test_no_step_jumps_a_minimum_and_its_barrier(apart, dtype):
    def energy(x):
        r = jnp.linalg.norm(x[0] - x[1])
        return -57.6 / r + 1400 * jnp.exp(-r / 0.3)

    result = jaxcg.minimize(energy, np.array([[0, 0, 0], [apart, 0, 0]]))
    assert np.linalg.norm(result.x[0] - result.x[1]) == pytest.approx(1.6006, abs=1e-3)
    if dtype == np.float32:
        known_fault(result.success, "Far along a symmetry, rounding can pass for noise.")
    assert result.success


@pytest.mark.long
def test_the_values_lead_on_where_rounding_has_spoilt_the_gradient():
    """Poisson and logistic regressions on a year and its square, in float32."""
    with jax.enable_x64(False):
        fits = [fit for i, fit in enumerate(raw.fits("collinear", "float32")) if i % 15 in (8, 13)]
        results = [jaxcg.minimize(fit.fun, fit.x0, fit.data) for fit in fits]
        for fit, result in zip(fits, results, strict=True):
            least = fit.fun(fit.answer.astype("float32"), *fit.data)
            assert result.fun < least + 2e-3 * abs(least) or not result.success
        outcomes = list(map(raw.outcome, fits, results))
    known_fault(
        set(outcomes) == {"right"}, "Some fail near their answer, or pass just short of it."
    )


@pytest.mark.parametrize("power", [0.3, 0.6, 0.95])
def test_a_tiny_start_beside_a_bound_sets_no_length(power, dtype):
    x0 = np.full(3, np.finfo(dtype).tiny ** power)
    for answer in np.array([[200.0, -1, 3], [2, -5, 3]]):
        fun = lambda x, answer: 3000 + jnp.sum((x - answer) ** 2)
        result = jaxcg.minimize(fun, x0, answer, bounds=jaxcg.Bounds(0.0))
        assert result.success
        np.testing.assert_allclose(result.x, np.maximum(answer, 0), rtol=1e-4)


@pytest.mark.parametrize("dtype", ["float32"], indirect=True)
@pytest.mark.parametrize("options", [{}, {"gtol": 1e-4}, {"gtol": 1e-4, "method": "hz"}])
def test_the_rounding_of_a_high_start_lets_no_later_step_climb(options, dtype):
    fun = lambda p, y: -stats.norm.logpdf(y, p[0], p[1]).sum()
    for seed in range(3):
        y = rng(seed).normal(2.998e5, 80, 100).astype(dtype)
        result = jaxcg.minimize(fun, np.array([0.0, 1.0]), y, maxfev=3000, **options)
        np.testing.assert_allclose(abs(result.x), [y.mean(), y.std()], rtol=1e-3)
        assert result.success or options


@pytest.mark.parametrize("dtype", ["float32"], indirect=True)
def test_a_wall_beside_one_variable_does_not_hide_the_slope_of_another(dtype):
    """From zeros, the degrees of freedom grow until they overflow, while the centre stays."""
    fun = lambda p, y: -stats.t.logpdf(y, jnp.exp(p[2]), p[0], jnp.exp(p[1])).sum()
    for seed in range(3):
        y = (101_325 + 30 * rng(seed).standard_t(4, 300)).astype(dtype)
        result = jaxcg.minimize(fun, np.zeros(3), y, maxfev=3000)
        assert not result.success or abs(result.x[0] - 101_325) < 10, result


def test_separable_data_has_no_minimum_though_its_loss_cancels(dtype):
    fun = lambda w, X, y: jnp.sum(jnp.logaddexp(0, X @ w) - y * (X @ w))
    statuses = []
    for seed in range(20):
        random = rng(seed)
        X = np.c_[np.ones(60), random.normal(size=(60, 3)) * [1, 3, 10] + [0, 5, 0]]
        z = X[:, 1:] @ random.normal(size=3)
        data = X.astype(dtype), (z > np.median(z)).astype(dtype)
        statuses.append(jaxcg.minimize(fun, np.zeros(4), data, maxfev=1000).status)
    assert statuses.count(Status.UNBOUNDED) > 10 and statuses.count(Status.CONVERGED) <= 2
    known_fault(Status.CONVERGED not in statuses, "One leap can land where the loss is exact.")


@pytest.mark.parametrize("noise", [0, 1e-6, 1e-4, 1e-2])
def test_a_close_fit_that_begins_with_a_run_is_a_minimum(noise, dtype):
    fun = lambda p, t, y: jnp.sum((jnp.exp(p[0] + p[1] * t) - y) ** 2)
    for seed in range(5):
        t = rng(seed).uniform(0, 2, 25)
        y = np.exp(-t) * (1 + noise * rng(seed).normal(size=25))
        result = jaxcg.minimize(fun, np.array([12.0, 1]), (t.astype(dtype), y.astype(dtype)))
        assert result.success and abs(result.x - np.array([0, -1])).max() < 3 * noise + 1e-5


@pytest.mark.parametrize("dtype", ["float32"], indirect=True)
def test_noise_that_the_shortest_probe_has_missed_fails_no_line_at_its_answer(dtype):
    t = np.arange(2020, 2025, dtype=dtype)
    fun, failures = jax.jit(lambda p, y: jnp.sum((p[0] * t + p[1] - y) ** 2)), 0
    for seed in range(200):
        y = (t - 2019 + 0.15 * rng(seed).normal(size=5)).astype(dtype)
        result = jaxcg.minimize(fun, np.zeros(2), y)
        assert result.x[0] == pytest.approx(np.polyfit(t.astype(float), y, 1)[0], rel=5e-3)
        failures += not result.success
    assert failures <= 2
    known_fault(failures == 0, "Every probe of a sweep can miss the noise.")


TIMES = np.linspace(0, 5, 40)
# Each model, its parameters for data of a size, and the start that a user would try.
TINY = {
    "decay": (lambda p, xp: p[0] * xp.exp(-p[1] * TIMES), lambda size: [3 * size, 0.7], [1, 1]),
    "logarithm": (
        lambda p, xp: xp.exp(p[0] - p[1] * TIMES),
        lambda size: [np.log(3 * size), 0.7],
        [0, 0],
    ),
    "peak": (
        lambda p, xp: p[0] * xp.exp(-(((TIMES - p[1]) / p[2]) ** 2)),
        lambda size: [3 * size, 2.2, 0.8],
        [1, 2, 1],
    ),
    "saturation": (
        lambda p, xp: p[0] * TIMES / (p[1] + TIMES),
        lambda size: [3 * size, 0.7],
        [1, 1],
    ),
}


def tiny_data(name, size, seed):
    """The data, and their least sum of squares by SciPy, which is given them in their own unit."""
    model, parameters, _ = TINY[name]
    true = np.array(parameters(size))
    y = model(true, np) + 0.05 * size * rng(seed).normal(size=TIMES.size)
    fit = scipy.optimize.least_squares(lambda q: (model(q * true, np) - y) / size, true**0)
    return y, 2 * size**2 * fit.cost


@pytest.mark.parametrize("name", TINY)
@pytest.mark.parametrize("dtype", ["float32"], indirect=True)
def test_tiny_data_are_fitted_from_an_ordinary_start(name, dtype):
    model, _, start = TINY[name]
    fun = lambda p, y: jnp.sum((model(p, jnp) - y) ** 2)
    for size in 1e-6, 1e-9, 1e-12:
        y, least = tiny_data(name, size, 0)
        result = jaxcg.minimize(fun, np.array(start, dtype), y)
        assert result.success and float(result.fun) / least == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("dtype", ["float32"], indirect=True)
def test_the_rounding_of_a_high_start_does_not_lose_the_best_point(dtype):
    fun = lambda p, y: jnp.sum((TINY["saturation"][0](p, jnp) - y) ** 2)
    for seed in range(30):
        y, least = tiny_data("saturation", 1e-5, seed)
        result = jaxcg.minimize(fun, 1 + 0.1 * rng(seed).normal(size=2), y)
        assert result.success and float(result.fun) / least == pytest.approx(1, rel=1e-3)
