"""Where a solve with no options goes, and when it stops."""

import itertools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.experimental.ode import odeint

import jaxcg
from jaxcg import Status, study
from tests.common import known_fault

pytestmark = pytest.mark.usefixtures("lenient")


def recorded(fun, x0):
    """The result, and every point and value that the solve asked for."""
    points, values = [], []

    def note(x, value):
        points.append(np.array(x))
        values.append(float(value))

    def noted(x):
        value, gradient = jax.value_and_grad(fun)(x)
        jax.debug.callback(note, x, value, ordered=True)
        return value, gradient

    @jax.custom_vjp
    def watched(x):
        return noted(x)[0]

    watched.defvjp(noted, lambda gradient, c: (c * gradient,))
    result = jaxcg.minimize(watched, jnp.asarray(x0))
    jax.effects_barrier()
    return result, np.array(points), np.array(values)


@pytest.mark.long
@pytest.mark.parametrize("start", [(1000, 21, 10), (500, 19, 5), (2000, 22, 4)])
def test_a_large_variable_sets_no_measure_for_a_small_one(dtype, start):
    def peak(p):
        return p[0] * jnp.exp(-(((np.linspace(0, 40, 81) - p[1]) / p[2]) ** 2) / 2)

    data = peak(jnp.array([400.0, 20, 3]))
    result = jaxcg.minimize(lambda p: jnp.sum((peak(p) - data) ** 2), start)
    assert result.success
    np.testing.assert_allclose(abs(result.x), [400, 20, 3], rtol=1e-4)


@pytest.mark.parametrize(
    ("start", "bowl"), [(1e-3, 0), (1e-4, 0), (1e-6, 0), (1e-3, 1e-3), (-3e-5, 0), (0.0, 1e-3)]
)
def test_growing_trials_do_not_leap_over_the_nearest_well(dtype, start, bowl):
    result = jaxcg.minimize(lambda x: jnp.cos(x) + bowl * x**2, start)
    assert result.success
    assert abs(result.x) == pytest.approx(np.pi, abs=0.01)


@pytest.mark.long
def test_an_ode_solver_gets_no_absurd_rates(dtype):
    def amounts(k):
        def field(t, u, _):
            return jnp.stack([-k[0] * u[0], k[0] * u[0] - k[1] * u[1]])

        return diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            0.0,
            10.0,
            0.1,
            jnp.array([1.0, 0.0]),
            saveat=diffrax.SaveAt(ts=jnp.linspace(0, 10, 21)),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-8),
        ).ys

    data = amounts(jnp.array([0.9, 0.3]))
    misfit = jax.jit(lambda k: jnp.sum((amounts(k) - data) ** 2))
    for start in (5.0, 5.0), (3.0, 4.0):
        result, points, _ = recorded(misfit, start)
        assert result.success
        np.testing.assert_allclose(result.x, [0.9, 0.3], rtol=1e-3)
        assert points.min() > -10


SAMPLE = np.concatenate([np.linspace(-3, -1, 20), np.linspace(1, 3, 20)])


def mixture(means):
    return -jnp.mean(jax.nn.logsumexp(-((SAMPLE[:, None] - means) ** 2) / 2, axis=1))


def factors(x):
    return jnp.sum((jnp.outer(x[:150], x[150:]) - 1) ** 2) / 150**2


@pytest.mark.long
@pytest.mark.parametrize(
    ("fun", "start", "below"),
    [
        (lambda x: (x[0] + x[1] - 1) ** 2 + (x[0] * x[1] + 2) ** 2, np.ones(2), 1e-9),
        (mixture, np.full(2, 0.5), 0.2),
        (lambda x: (jnp.sum(x**2) - 1) ** 2, np.zeros(3), 1e-9),
        (lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, np.array([3.0, 0]), 1e-9),
        (factors, np.zeros(300), 1e-9),
    ],
    ids=["symmetric", "mixture", "maximum", "ridge", "factors"],
)
def test_a_saddle_or_a_maximum_is_left(dtype, fun, start, below):
    result = jaxcg.minimize(fun, start)
    assert result.success
    assert result.fun < below


def test_with_a_gtol_a_saddle_is_a_success():
    result = jaxcg.minimize(lambda x: x[0] ** 2 - jnp.cos(x[1] - np.pi), [1.0, 0.0], gtol=1e-8)
    assert result.success
    assert result.fun == pytest.approx(1)


@pytest.mark.long
def test_a_fit_as_good_as_its_ode_solver_is_a_success():
    times, truth = jnp.linspace(0, 8, 25), jnp.array([1.2, 0.8, 0.6, 1.0])

    def populations(p):
        def field(u, t, p):
            return u * jnp.stack([p[0] - p[1] * u[1], p[2] * u[0] - p[3]])

        return odeint(field, jnp.array([1.0, 0.5]), times, p, rtol=1e-4, atol=1e-6)

    random = np.random.default_rng(0)
    data = populations(truth) + 0.02 * random.normal(size=(25, 2))
    starts = truth * random.uniform(0.9, 1.1, (12, 4))
    solve = jax.jit(lambda x: jaxcg.minimize(lambda p: jnp.sum((populations(p) - data) ** 2), x))
    results = [solve(x) for x in starts]
    assert sum(result.success for result in results) >= 10
    assert np.ptp([result.x for result in results if result.success], axis=0).max() < 1e-3


@pytest.mark.long
def test_a_biased_gradient_is_not_taken_for_noise(dtype):
    def solve(x, bias):
        return jaxcg.minimize(lambda x: jnp.sum(x**2), x, jac=lambda x: 2 * x + bias)

    for start, bias in itertools.product([[1.0, 2.0], [-3, 0.5], [10.0, 20]], [0.3, 0.1, 1e-2]):
        result = solve(start, jnp.asarray(bias, dtype))
        assert not result.success or abs(result.x).max() < 1e-3, (start, bias)


@pytest.mark.long
def test_noise_in_the_value_is_not_taken_for_a_biased_gradient(dtype):
    def solve(centre, start):
        def fun(x):
            return jnp.sum((x + 30) ** 2 - 2 * (x + 30) * (centre + 30) + (centre + 30) ** 2)

        return jaxcg.minimize(fun, start, jac=lambda x: 2 * (x - centre))

    centres, starts = np.random.default_rng(0).normal(size=(2, 64, 3)).astype(dtype)
    result = jax.vmap(solve)(centres, 100 * starts)
    assert result.success.all()
    np.testing.assert_allclose(result.x, centres, atol=2e-2)


@pytest.mark.long
@pytest.mark.parametrize("noise", [0.1, 0.03, 0.01])
def test_a_noisy_likelihood_ends_soon_after_its_answer(noise):
    random = np.random.default_rng(0)
    t = np.sort(random.uniform(0, 6, 60))
    y = np.sin(t) + noise * random.normal(size=60)

    def likelihood(p):
        length, size, sigma = jnp.exp(p)
        K = size**2 * jnp.exp(
            -((jnp.array((t[:, None] - t).tolist()) / length) ** 2) / 2
        ) + sigma**2 * jnp.eye(60)
        L = jnp.linalg.cholesky(K)
        whitened = jax.scipy.linalg.solve_triangular(L, jnp.array(y.tolist()), lower=True)
        return jnp.sum(whitened**2) / 2 + jnp.sum(jnp.log(jnp.diag(L)))

    both = jax.jit(jax.value_and_grad(likelihood))
    least = scipy.optimize.minimize(both, [0.0, 0.0, -1.0], jac=True).fun
    with jax.enable_x64(False):
        results = [jaxcg.minimize(likelihood, [0.0, 0.0, -1 + i / 100]) for i in range(20)]
    successes = sum(result.success for result in results)
    assert successes >= (20 if noise == 0.1 else 5)
    # The calls of one solve are a matter of chance, and depend even on the number of threads.
    assert np.median([result.nfev for result in results]) < 130
    assert max(both(np.asarray(result.x, float))[0] for result in results) < least + 0.1
    known_fault(successes == 20, "Where the value is very noisy, a fit can fail at its answer.")


def flat_problems():
    random = np.random.default_rng(0)
    A, X, y = random.normal(size=(8, 8)), random.normal(size=(40, 4)), random.normal(size=40)
    collinear, labels = np.column_stack([X, X[:, 0] + X[:, 1]]), random.integers(3, size=40)

    def softmax(w):
        return -jnp.mean(jax.nn.log_softmax(X @ w.reshape(4, 3))[np.arange(40), labels])

    return {
        "Rayleigh": (lambda x: x @ (A + A.T) @ x / (x @ x), np.ones(8)),
        "collinear": (lambda w: jnp.sum((collinear @ w - y) ** 2), np.zeros(5)),
        "softmax": (softmax, np.zeros(12)),
        "product": (lambda x: (x[0] * x[1] - 2) ** 2 + 1, np.array([3.0, 0.2])),
    }


@pytest.mark.parametrize("name", flat_problems())
def test_a_flat_direction_does_not_delay_the_end(dtype, name):
    result, _, values = recorded(*flat_problems()[name])
    first = 1 + np.argmax(values <= result.fun + 100 * np.finfo(dtype).eps * abs(result.fun))
    assert result.success
    is_soon = result.nfev <= 2 * first + 30
    if name in ("softmax", "Rayleigh"):
        known_fault(is_soon, "Telling a symmetry from a narrow valley takes about ten probes.")
    assert is_soon


@pytest.mark.long
@pytest.mark.parametrize("size", [2, 5, 20])
def test_separable_data_end_soon_and_are_named(dtype, size):
    random = np.random.default_rng(size)
    X = random.normal(size=(60, size))
    signs = np.sign(X @ random.normal(size=size))
    result = jaxcg.minimize(lambda w: jnp.mean(jax.nn.softplus(-signs * (X @ w))), np.zeros(size))
    assert result.nfev <= 200
    assert result.status == Status.UNBOUNDED and "infinity" in result.message
    assert np.all(np.sign(X @ np.asarray(result.x)) == signs)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "least", "most_wrong"),
    [
        ("MGH10LS", 87.9459, 0.02),
        ("MGH10SLS", 87.9459, 0.03),
        ("MGH17SLS", 5.4649e-5, 0.05),
        ("PALMER7C", 0.601986, 0),
    ],
)
def test_float32_reaches_the_floor_of_a_narrow_valley_or_asks_for_more(name, least, most_wrong):
    with jax.enable_x64(False):
        (problem,) = study.cutest(names=[name])
        starts = np.stack([problem.perturbed(seed).x0 for seed in range(1, 101)])
        results = jax.vmap(lambda x0: jaxcg.minimize(problem.fun, x0))(starts)
    # Rounding decides which starts are the few that pass wrongly, so only their rate is steady.
    assert np.mean(results.success) > 0.25
    wrong = np.mean(results.success & (results.fun > 1.01 * least))
    if name == "MGH17SLS":
        known_fault(wrong <= most_wrong, "A bent valley that leads to infinity can seem level.")
    assert wrong <= most_wrong
    if name == "MGH10LS":
        # Far up this valley f is above 1e7. A success may stop only just short of the floor.
        assert results.fun[results.success].max() < 1.2 * least
    known_fault(np.mean(results.success) > 0.8, "Noise in the slopes can hide the floor.")
    assert all(
        "float64" in t or "wall" in t for t in results.message[results.status == Status.NO_PROGRESS]
    )


@pytest.mark.parametrize(
    ("name", "least"),
    [("RAT43LS", 8786.404908), ("ROSZMAN1LS", 4.9484847331e-4), ("BOXBODLS", 1168.0088766)],
)
def test_no_leap_onto_a_plateau(name, least):
    (problem,) = study.cutest(names=[name])
    result = jaxcg.minimize(problem.fun, problem.x0)
    assert result.status == Status.CONVERGED
    assert result.fun == pytest.approx(least, rel=1e-6)


@pytest.mark.long
def test_a_variable_that_is_probed_together_with_others_is_on_no_plateau():
    (problem,) = study.cutest(names=["LUKSAN16LS"])
    for seed in 1, 2:
        result = jaxcg.minimize(problem.fun, problem.perturbed(seed).x0)
        assert result.success and result.fun == pytest.approx(3.569697051, rel=1e-9)
