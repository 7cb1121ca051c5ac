"""Verdicts on models that people fit."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from benchmarks.real import glm, hierarchical, odes, processes
from jaxcg import Status
from tests.common import known_fault

pytestmark = pytest.mark.usefixtures("lenient")
RUINED = pytest.mark.xfail(reason="A point that rounding has ruined can pass for a noisy minimum.")


@pytest.mark.long
@pytest.mark.parametrize("gtol", [None, 1e-5])
def test_a_centred_hierarchical_model_is_unbounded_in_its_scale(dtype, gtol):
    fun = jax.jit(hierarchical.schools_centred().fun)
    for start in [np.zeros(10), *np.random.default_rng(0).uniform(-2, 2, (20, 10))]:
        result = jaxcg.minimize(fun, start, gtol=gtol)
        assert result.status == Status.UNBOUNDED and result.nfev < 2000
        assert "x0[1]" in result.message
    assert not jaxcg.minimize(fun, result.x, gtol=gtol, maxfev=3000).success


def lynx(p, rtol):
    u = diffrax.diffeqsolve(
        diffrax.ODETerm(odes.predation),
        diffrax.Tsit5(),
        0.0,
        20.0,
        0.1,
        p[4:],
        args=p[:4],
        saveat=diffrax.SaveAt(ts=jnp.arange(21.0)),
        stepsize_controller=diffrax.PIDController(rtol=rtol, atol=rtol / 1000),
        throw=False,
    ).ys
    return jnp.sum((u - np.column_stack([odes.HARES, odes.LYNXES])) ** 2)


@pytest.mark.long
def test_an_ode_fit_succeeds_as_low_as_its_noise_allows():
    solve, start = (
        jax.jit(lambda p, rtol: jaxcg.minimize(lynx, p, rtol)),
        [0.6, 0.03, 0.8, 0.03, 30, 4],
    )
    starts = [np.array(start), *(start * np.random.default_rng(0).uniform(0.9, 1.1, (8, 6)))]
    loose, tight = ([solve(p, rtol) for p in starts] for rtol in (1e-3, 1e-5))
    # Some starts are trapped behind a jump in the value, and must say so. The least is 597.97,
    # and noise may hide a fall of 0.3%.
    assert all(result.success == (result.fun < 599.7) for result in loose)
    assert sum(result.success for result in loose) >= 5
    assert all(result.success and result.nfev < 400 and result.fun < 595 for result in tight)
    known_fault(sum(result.success for result in loose) >= 8, "Jumps trap some loose fits.")


@pytest.mark.long
def test_a_weak_variable_that_has_grown_is_not_taken_to_run_away():
    """The time in which a spring's swings die down is 50, and is known to about a tenth."""
    ts = np.linspace(0, 16, 30)

    def misfit(p, observed):
        field = diffrax.ODETerm(lambda t, u, a: jnp.array([u[1], -a[0] * u[0] - u[1] / a[1]]))
        loose = diffrax.PIDController(rtol=1e-2, atol=1e-5)
        options = {"saveat": diffrax.SaveAt(ts=ts), "stepsize_controller": loose, "throw": False}
        start = jnp.array([p[2], 0.0])
        u = diffrax.diffeqsolve(
            field, diffrax.Tsit5(), 0, 16, 0.1, start, p, max_steps=64, **options
        )
        return jnp.sum(((u.ys[:, 0] - observed) / 0.03) ** 2) / 2

    solve = jax.jit(lambda observed: jaxcg.minimize(misfit, [1.03, 15, 0.9], observed))
    noise = np.random.default_rng(0).normal(0, 0.03, (10, 30))
    results = list(map(solve, np.exp(-ts / 100) * np.cos(ts) + noise))
    assert all(result.status != Status.UNBOUNDED for result in results)
    assert sum(result.success for result in results) >= 9


def test_a_large_constant_hides_no_saddle():
    with jax.enable_x64(False):
        for constant in 3e5, 1e6, 1e9:
            result = jaxcg.minimize(
                lambda x, c: c + x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [3, 0], constant
            )
            assert result.success
            np.testing.assert_allclose(abs(result.x), [0, 1], atol=1e-5)


def test_longleys_regression_is_solved_in_float32():
    with jax.enable_x64(False):
        model = glm.least_squares_longley()
        result = jaxcg.minimize(model.fun, model.x0)
    assert result.success and result.fun == pytest.approx(836_424, rel=1e-3)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (glm.negbin_executions, "x0['log_dispersion']"),
        (processes.gp_rational_smooth, "x0['log_alpha']"),
    ],
    ids=["dispersion", "kernel"],
)
def test_a_variable_that_runs_to_a_limit_is_named_while_the_value_is_sound(make, name):
    model = make()
    result = jaxcg.minimize(model.fun, model.x0)
    is_sound = result.fun == pytest.approx(model.lowest(), rel=1e-4)
    if make is glm.negbin_executions:
        known_fault(is_sound and not result.success, "It can pass far out, where f is all noise.")
    assert result.status == Status.UNBOUNDED and name in result.message and is_sound


@pytest.mark.long
@RUINED
def test_a_leap_into_ruined_values_is_no_success():
    model = processes.gp_rational_smooth()
    shifts = np.random.default_rng(0).normal(0, 0.5, (14, len(model.x0)))
    starts = [{k: v + s for (k, v), s in zip(model.x0.items(), row, strict=True)} for row in shifts]
    fun, lowest = jax.jit(model.fun), model.lowest()
    results = [jaxcg.minimize(fun, x0) for x0 in [*model.starts(), *starts]]
    assert any(abs(result.fun - lowest) > 1e-2 for result in results)
    assert all(abs(result.fun - lowest) < 1e-5 for result in results if result.success)


@pytest.mark.long
@RUINED
def test_a_variable_that_has_drifted_into_noise_is_no_success(dtype):
    messages = []
    for make in glm.negbin_executions, processes.gp_rational_smooth:
        with jax.enable_x64():
            lowest = make().lowest()
        model = make()
        fun = jax.jit(model.fun)
        for result in (jaxcg.minimize(fun, x0) for x0 in model.starts()):
            messages.append(result.message)
            assert not result.success or result.fun == pytest.approx(lowest, rel=4e-3)
    # In float64 most starts are seen to run away before they reach the noise.
    expected = "noise hides its effect" if dtype == np.float32 else "lie at infinity"
    assert any(expected in message for message in messages)


@pytest.mark.parametrize("seed", range(6))
def test_least_absolute_deviations_end_soon_at_their_kink(seed):
    random = np.random.default_rng(seed)
    X = random.normal(size=(80, 4))
    y = X @ [1, 2, 3, 4] + random.standard_t(2, 80)
    result = jaxcg.minimize(lambda w: jnp.sum(jnp.abs(X @ w - y)), np.zeros(4))
    dual = scipy.optimize.linprog(-y, A_eq=X.T, b_eq=np.zeros(4), bounds=(-1, 1))
    assert result.fun == pytest.approx(-dual.fun, rel=1e-6 if result.success else 1e-2)
    is_named = result.success or "kink" in result.message
    is_soon = result.nfev < 500 and result.fun == pytest.approx(-dual.fun, rel=1e-6)
    known_fault(is_named and is_soon, "The probes at each kink take calls, and may see noise.")


def test_a_minimum_above_the_start_is_no_success():
    result = jaxcg.minimize(
        lambda x: jnp.where(x[0] > 2, 1e3, 0) + jnp.sum((x - 5) ** 2), np.ones(3)
    )
    assert not result.success and result.fun <= 48


def test_a_slope_that_steepens_and_levels_is_not_taken_for_a_straight_one():
    for start in 2e-5, 1e-5, 3e-6, 7e-4:
        result = jaxcg.minimize(lambda x: jnp.cos(3 * x) + 0.2 * jnp.cos(6 * x), start)
        assert result.x == pytest.approx(np.pi / 3, rel=1e-6)
