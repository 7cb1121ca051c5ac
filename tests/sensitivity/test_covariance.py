"""Standard errors, against closed forms, statsmodels and exact arithmetic."""

import pickle
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import statsmodels.api as sm
from jax.scipy.special import xlogy

import jaxcg
from jaxcg import Bounds, Constraint, manifolds, study

pytestmark = pytest.mark.usefixtures("lenient")

T = np.linspace(0, 1, 40)
Y = 1 + 2 * T + 0.1 * np.random.default_rng(0).normal(size=40)
LINE = sm.OLS(Y, np.column_stack([np.ones(40), T])).fit()


def counting(m, counts):
    return jnp.sum(m - xlogy(counts, m))


def test_a_badly_scaled_pytree_has_the_errors_of_least_squares(dtype):
    def squares(p, y):
        return jnp.sum((1e6 * p["a"] + 1e-6 * p["b"][0] * T - y) ** 2)

    x = {"a": 1e-6 * LINE.params[0], "b": 1e6 * LINE.params[1:]}
    fit = jax.jit(lambda x: jaxcg.covariance(squares, x, Y, observations=40))(x)
    scale, rtol = np.array([1e-6, 1e6]), 200 * np.finfo(dtype).eps
    np.testing.assert_allclose(fit.matrix, LINE.cov_params() * np.outer(scale, scale), rtol=rtol)
    np.testing.assert_allclose([fit.errors["a"], *fit.errors["b"]], LINE.bse * scale, rtol=rtol)
    assert fit.correlation[0, 1] == pytest.approx(-T.mean() / np.mean(T**2) ** 0.5, rel=1e-5)


def test_a_poisson_regression_on_unscaled_data_has_the_errors_of_statsmodels():
    data = sm.datasets.cpunish.load_pandas()
    X, y = np.column_stack([np.ones(17), data.exog]), np.asarray(data.endog)
    theirs = sm.GLM(y, X, sm.families.Poisson()).fit(tol=1e-13)
    fit = jaxcg.covariance(lambda w: jnp.sum(jnp.exp(X @ w) - y * (X @ w)), theirs.params)
    np.testing.assert_allclose(fit.errors, theirs.bse, rtol=1e-6)


def inverse_diagonal(H):
    """By elimination in exact fractions."""
    n = len(H)
    rows = np.vectorize(Fraction)(np.hstack([H, np.eye(n)]))
    for i in range(n):
        rows[i] /= rows[i, i]
        rows -= np.outer(np.where(np.arange(n) == i, 0, rows[:, i]), rows[i])
    return np.diag(rows[:, n:]).astype(float)


@pytest.mark.long
@pytest.mark.parametrize("name", ["MGH10LS", "BENNETT5LS", "HAHN1LS"])
def test_nists_regressions_agree_with_exact_arithmetic(name):
    (problem,) = study.cutest(names=[name])
    x = jaxcg.minimize(problem.fun, problem.x0).x
    exact = inverse_diagonal(np.asarray(jax.jit(jax.hessian(problem.fun))(x)))
    np.testing.assert_allclose(jaxcg.covariance(problem.fun, x).errors, exact**0.5, rtol=1e-5)


@pytest.mark.long
def test_a_variable_on_a_bound_is_held_in_a_jitted_batch(dtype):
    counts = jnp.array([[3.0, 40, 0, 1], [0, 0, 9, 2]])
    errors = jax.jit(jax.vmap(lambda n: jaxcg.covariance(counting, n, n, bounds=Bounds(0)).errors))
    np.testing.assert_allclose(errors(counts), np.where(counts > 0, counts**0.5, np.nan), 1e-5)


@pytest.mark.long
@pytest.mark.parametrize("gtol", [None, 1e-3])
def test_variables_that_the_data_do_not_determine_get_infinity(dtype, gtol):
    def squares(p):
        return jnp.sum((p[0] + p[1] * p[2] * T + 0 * p[3] - Y) ** 2)

    x = jaxcg.minimize(squares, np.array([0.0, 1, 3, 1]), gtol=gtol).x
    fit = jaxcg.covariance(squares, x, observations=40)
    np.testing.assert_allclose(fit.errors, [LINE.bse[0], np.inf, np.inf, np.inf], rtol=1e-3)
    assert np.isnan(fit.correlation[0, 1]) and fit.matrix[1, 1] == np.inf


def test_the_place_of_a_peak_with_no_height_is_not_determined():
    def squares(p):
        return jnp.sum((p[0] * jnp.exp(-((T - p[1]) ** 2) * 50) + p[2] - 8 * (T - 0.5) ** 2) ** 2)

    x, bounds = [0, 0.5, np.mean(8 * (T - 0.5) ** 2)], [(0, None), (0, 1), (None, None)]
    errors = jaxcg.covariance(squares, x, bounds=bounds).errors
    np.testing.assert_allclose(errors, [np.nan, np.inf, 80**-0.5])


def test_an_infinite_slope_in_a_fixed_variable_spoils_nothing():
    def squares(p, shift=None):
        return jnp.sum((p[0] * (T - (p[2] if shift is None else shift)) ** p[1] - 2 * T**0.7) ** 2)

    bounds = [(None, None), (None, None), (0, 0)]
    J = np.column_stack([T[1:] ** 0.7, 2 * T[1:] ** 0.7 * np.log(T[1:])])
    errors = jaxcg.covariance(squares, [2, 0.7, 0], bounds=bounds).errors
    np.testing.assert_allclose(errors, [*np.diag(np.linalg.inv(2 * J.T @ J)) ** 0.5, np.nan], 1e-6)


def test_a_gradient_that_has_no_derivative_is_differenced():
    @jax.custom_vjp
    def exp(x):
        return jnp.exp(x)

    exp.defvjp(lambda x: (exp(x), x), lambda x, c: (c * jax.pure_callback(np.exp, x, x),))
    scale, counts = np.array([1e5, 1, 1]), np.array([25.0, 1, 4])
    fun = lambda x: jnp.sum(exp(scale * x) - counts * scale * x)
    errors = jaxcg.covariance(fun, np.log(counts) / scale + 1e-17).errors
    np.testing.assert_allclose(errors, counts**-0.5 / scale, rtol=1e-7)


def test_a_second_call_compiles_nothing_and_sees_a_new_constant(compilations):
    def errors(c):
        return jaxcg.covariance(lambda x: c * x**2, 0.0).errors

    assert errors(2.0) == pytest.approx(0.5)
    errors(3.0)
    compilations.clear()
    assert float(errors(8.0)) == pytest.approx(0.25) and not compilations


SHARES = np.array([0.7, 0.2, 0.1])


def multinomial(p):
    return -jnp.sum(xlogy(100 * SHARES, p))


@pytest.mark.long
@pytest.mark.parametrize("unit", [1, np.array([1e-8, 1, 1e8])], ids=["plain", "units"])
def test_the_covariance_along_constraints_is_the_multinomial(unit, dtype):
    total = Constraint(lambda x: jnp.sum(x / unit), upper=1)
    rules = [total, total, Constraint(lambda x: (x / unit)[0] ** 2, upper=0.5)]
    fit = jaxcg.covariance(lambda x: multinomial(x / unit), SHARES * unit, constraints=rules)
    expected = (np.diag(SHARES) - np.outer(SHARES, SHARES)) / 100
    np.testing.assert_allclose(fit.matrix / np.outer(unit, unit), expected, rtol=1e-4)


@pytest.mark.parametrize("dtype", ["float32"], indirect=True)
def test_what_holds_a_point_does_not_depend_on_the_origin(dtype):
    @jax.jit
    def errors(origin, limit):
        fun = lambda x: jnp.sum((x - origin) ** 2) / 2 + 1
        rule = Constraint(lambda x: x[0] - x[1], upper=limit)
        return jaxcg.covariance(fun, jnp.full(2, origin), constraints=rule).errors

    for origin in 0.0, 1e2, 1e4:
        for limit, expected in (0.1, 1), (0.0, 0.5**0.5), (-2.0, np.nan):
            np.testing.assert_allclose(errors(origin, limit), [expected] * 2, 1e-5)


@pytest.mark.long
def test_errors_have_derivatives():
    """On a circle of radius r, the pull k gives the angle a variance of 1 / k r."""

    def errors(k, r):
        fun = lambda x: -k * x[0] + k**2 * x[2] ** 2 / 2
        rule = Constraint(lambda x: x[0] ** 2 + x[1] ** 2, r**2, r**2)
        return jaxcg.covariance(fun, jnp.array([r, 0, 0]), constraints=rule).errors[1:]

    closed = lambda k, r: jnp.array([(r / k) ** 0.5, 1 / k])
    ours, exact = (jax.jit(jax.jacrev(f, (0, 1)))(3.0, 2.0) for f in (errors, closed))
    np.testing.assert_allclose(ours, exact, atol=1e-10)


@pytest.mark.long
def test_a_manifold_lends_its_curvature_and_holds_its_bounds(dtype):
    def fun(p):
        return multinomial(p["shares"][:3]) - 50 * p["axis"] @ np.array([0.6, 0.8, 0]) + p["c"] ** 2

    x = {"axis": np.array([0.6, 0.8, 0]), "c": 0.0, "shares": np.r_[SHARES, 0]}
    sets = {"axis": manifolds.sphere(), "c": None, "shares": manifolds.simplex()}
    errors = jaxcg.covariance(fun, x, manifold=sets).errors
    np.testing.assert_allclose(errors["axis"], np.array([0.8, 0.6, 1]) / 50**0.5, rtol=1e-4)
    np.testing.assert_allclose(errors["c"], 0.5**0.5, rtol=1e-4)
    expected = np.r_[np.sqrt(SHARES * (1 - SHARES) / 100), np.nan]
    np.testing.assert_allclose(errors["shares"], expected, rtol=1e-4)


def test_a_constraint_gives_back_a_degree_of_freedom_and_ties_a_slack_variable():
    squares = lambda p: jnp.sum((p[0] + p[1] * T - Y) ** 2)
    tie = Constraint(lambda p: p[0] + p[1] - 1e9 * p[2], 0, 0)
    x = np.r_[LINE.params, LINE.params.sum() / 1e9]
    errors = jaxcg.covariance(squares, x, constraints=tie, observations=40).errors
    np.testing.assert_allclose(errors, [*LINE.bse, LINE.cov_params().sum() ** 0.5 / 1e9])


@pytest.mark.long
def test_a_point_that_is_no_minimum_is_warned_of():
    with pytest.warns(UserWarning, match="not a minimum"):
        jaxcg.covariance(multinomial, SHARES)
    with pytest.warns(UserWarning, match="not a minimum"):
        fit = jaxcg.covariance(lambda x: x[0] ** 2 + 3 * x[0] * x[1] + x[2] ** 2, np.zeros(3))
    np.testing.assert_allclose(fit.errors, [np.inf, np.inf, 0.5**0.5])
    with pytest.warns(UserWarning, match="not a minimum"):
        jaxcg.covariance(lambda x: (x - 1) ** 2, 0.0, bounds=Bounds(0))
    with pytest.warns(UserWarning, match="does not meet"):
        fit = jaxcg.covariance(multinomial, 2 * SHARES, manifold=manifolds.simplex())
    assert np.isnan(fit.errors).all()


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float32"], indirect=True)
def test_a_numpy_likelihood_is_differenced_in_any_unit_and_behind_a_handler(dtype):
    def plain(p, unit):
        return -scipy.stats.norm.logpdf(unit * Y, p[0], p[1]).sum() + 0 * p[2]

    def handled(p, unit):
        try:
            return plain(p, unit)
        except Exception:
            return 1e10

    for unit in np.geomspace(1e-12, 1e12, 7):
        x = unit * np.array([Y.mean(), Y.std(), 1])
        expected = x[1] * np.array([40**-0.5, 80**-0.5, np.inf])
        for fun in plain, handled:
            np.testing.assert_allclose(jaxcg.covariance(fun, x, unit).errors, expected, rtol=1e-5)


def test_a_fit_by_scipy_keeps_its_bounds_and_constraints():
    fun = lambda p: -float(100 * SHARES @ np.log(p[:3])) + np.sqrt(p[3] + 1)
    rule = {"type": "eq", "fun": lambda p: float(np.sum(p**2 / p.clip(1e-3))) - 1}
    given = {"bounds": [(0, 1)] * 4, "constraints": rule}
    errors = jaxcg.covariance(fun, np.r_[SHARES, 0], **given).errors
    np.testing.assert_allclose(errors, np.r_[np.sqrt(SHARES * (1 - SHARES) / 100), np.nan], 1e-5)


def test_it_prints_as_a_table_and_is_still_a_triple():
    fun = lambda p: counting(p["rates"], np.array([4.0, 25])) + (p["shift"] - 1.5) ** 2 / 2
    fit = pickle.loads(
        pickle.dumps(jaxcg.covariance(fun, {"rates": np.array([4.0, 25]), "shift": 1.5}))
    )
    assert [line.split() for line in str(fit).splitlines()] == [
        ["name", "value", "error"],
        ["x['rates'][0]", "4", "2"],
        ["x['rates'][1]", "25", "5"],
        ["x['shift']", "1.5", "1"],
    ]
    assert len(fit) == 3 and "x['shift']" in str(jax.jit(lambda fit: fit)(fit))


def test_memory_is_a_few_matrices_even_with_a_while_loop():
    def fun(x):
        step = lambda c: (c[0] + 1, jnp.cosh(c[1]))
        return jax.lax.while_loop(lambda c: c[0] < 2, step, (0, x))[1].sum()

    program = jax.jit(lambda x: jaxcg.covariance(fun, x)).lower(np.zeros(1500)).compile()
    memory = program.memory_analysis()
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes < 12 * 8 * 1500**2
    with pytest.raises(ValueError, match="16,000 variables would need"):
        jaxcg.covariance(fun, jnp.zeros(16_000, "float32"))


@pytest.mark.parametrize(
    ("fun", "options", "words"),
    [
        (jnp.sum, {"observations": 3}, "observations must exceed the 3"),
        (jnp.sum, {"observations": -1}, "observations must be a positive"),
        (jnp.exp, {}, "fun must return a real scalar"),
    ],
)
def test_bad_input_is_named(fun, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxcg.covariance(fun, np.ones(3), **options)
