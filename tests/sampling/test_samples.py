"""`data`: the solve begins on growing samples, and its answer is that of all the rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.special
from jax.sharding import AxisType, NamedSharding

import jaxcg
from jaxcg import Status
from jaxcg._sampling.rows import Selection

ROWS, GTOL = 4099, 1e-9
rng = np.random.default_rng(0)
X = np.c_[np.ones(ROWS), rng.normal(size=(ROWS, 5)) * np.geomspace(1, 0.1, 5) + 0.5]
Y = 1.0 * (rng.logistic(size=ROWS) < X @ np.array([-3, 1, 2, -1, 3, 1]))
X, Y = X[np.argsort(Y)], np.sort(Y)
DATA, ZEROS = (X, Y), np.zeros(6)


def loss(w, rows, penalty=1e-4):
    z = rows[0] @ w
    return jnp.mean(jnp.logaddexp(0.0, z) - rows[1] * z) + penalty * w @ w


def in_numpy(w, rows=DATA, penalty=1e-4):
    z = rows[0] @ w
    slope = rows[0].T @ (scipy.special.expit(z) - rows[1]) / len(z) + 2 * penalty * w
    return np.mean(np.logaddexp(0, z) - rows[1] * z) + penalty * w @ w, slope


def by_scipy(penalty=1e-4, **options):
    fun = lambda w: in_numpy(w, DATA, penalty)
    return scipy.optimize.minimize(fun, ZEROS, jac=True, method="SLSQP", tol=1e-15, **options).x


def solve(fun=loss, **options):
    return jaxcg.minimize(fun, ZEROS, **{"data": DATA, "gtol": GTOL} | options)


def assert_is_of_all_rows(result):
    f, g = in_numpy(np.asarray(result.x))
    np.testing.assert_allclose(result.fun, f, rtol=1e-12)
    np.testing.assert_allclose(result.jac, g, atol=1e-13)


def test_sorted_rows_reach_the_answer_in_fewer_passes():
    result, whole = solve(), jaxcg.minimize(loss, ZEROS, (DATA,), gtol=GTOL)
    assert result.success and int(result.nfev) < 0.5 * int(whole.nfev)
    np.testing.assert_allclose(result.x, by_scipy(), atol=1e-4)
    assert_is_of_all_rows(result)


@pytest.mark.long
def test_a_convex_fit_of_many_variables_is_handed_its_hessian():
    rng = np.random.default_rng(2)
    A = rng.normal(size=(20_000, 30)) * np.geomspace(1, 0.01, 30)
    rows = A, 1.0 * (rng.logistic(size=len(A)) < A.sum(1))
    plain = jaxcg.minimize(loss, np.zeros(30), (rows, 0), gtol=GTOL)
    # The matrix for a sum must shrink as the sample grows.
    summed = lambda w, rows, a: len(rows[1]) * loss(w, rows, a)
    for fun, gtol in (loss, GTOL), (summed, GTOL * len(A)):
        result = jaxcg.minimize(fun, np.zeros(30), 0, data=rows, gtol=gtol)
        assert abs(in_numpy(np.asarray(result.x), rows, 0)[1]).max() < 2 * GTOL
        assert result.nhev == 30 and 3 * result.nfev < plain.nfev


def test_each_sample_is_spread_evenly_and_lies_within_the_next():
    places = np.arange(100_003)
    taken = lambda *a: (s := Selection(len(places), *a)).taken([places], 0, s.count)[0]
    small, others, large = taken(3), taken(3, True), taken(2)
    assert np.array_equal(small // 64, np.arange(len(places) // 64))
    assert set(small) | set(others) <= set(large) and not set(small) & set(others)
    assert np.bincount(small % 8).min() > 0.75 * len(small) / 8


@pytest.mark.long
def test_nfev_is_the_passes_that_untraced_code_has_seen():
    lengths = []

    def fun(w, rows):
        assert isinstance(rows[0], np.ndarray)
        lengths.append(len(rows[0]))
        return in_numpy(np.asarray(w), rows)

    result = solve(fun, jac=True, jit=False)
    assert result.success and sorted(set(lengths)) == [256, 1024, ROWS]
    assert abs(int(result.nfev) - 0.5 - sum(lengths) / ROWS) <= 0.51
    assert_is_of_all_rows(result)


@pytest.mark.parametrize("maxfev", [1, 3, 4, 5, 9])
def test_maxfev_counts_passes_and_leaves_all_the_rows_a_share(maxfev):
    result = solve(maxfev=maxfev)
    assert result.status == Status.MAX_EVALUATIONS and maxfev - 1 <= result.nfev <= maxfev
    assert_is_of_all_rows(result)


@pytest.mark.parametrize("maxiter", [0, 1, 6])
def test_maxiter_leaves_all_the_rows_a_share(maxiter):
    seen = []
    result = solve(maxiter=maxiter, callback=lambda it: seen.append(it.rows))
    assert result.status == Status.MAX_ITERATIONS and result.nit == maxiter
    assert seen.count(ROWS) >= maxiter / 2
    assert_is_of_all_rows(result)


@pytest.mark.long
@pytest.mark.parametrize("jit", [True, False])
def test_a_stop_on_a_sample_reports_all_the_rows_and_resumes_as_if_there_were_none(jit):
    options = {} if jit else {"fun": lambda w, r: in_numpy(np.asarray(w), r), "jac": True}
    first = solve(callback=lambda it: it.nit == 2 and it.rows == 256, jit=jit, **options)
    assert first.status == Status.STOPPED and first.nfev == 2
    assert_is_of_all_rows(first)
    second, whole = solve(resume=first.state, jit=jit, **options), solve(jit=jit, **options)
    assert second.nit == whole.nit and 0 <= int(second.nfev - whole.nfev) <= (not jit)
    np.testing.assert_array_equal(second.x, whole.x)


@pytest.mark.long
def test_a_state_passes_between_solves_with_data_and_without():
    plain = lambda **options: jaxcg.minimize(loss, ZEROS, (DATA,), gtol=GTOL, **options)
    seen, on_a_sample = set(), solve(callback=lambda it: True)
    resumed = solve(resume=plain(maxiter=9).state, callback=lambda it: seen.add(it.rows))
    for result in resumed, plain(resume=on_a_sample.state):
        assert result.success and seen == {ROWS}
        assert_is_of_all_rows(result)


@pytest.mark.long
@pytest.mark.parametrize("value", [np.nan, "falls"])
def test_a_sample_with_no_minimum_is_passed_over(value):
    def fun(w, rows):
        spoilt = -jnp.sum(w) if value == "falls" else value * w[0]
        return spoilt if len(rows[0]) < ROWS else loss(w, rows)

    result = solve(fun)
    assert result.success
    np.testing.assert_allclose(result.x, by_scipy(), atol=1e-4)


@pytest.mark.long
def test_a_sample_that_leads_out_of_the_domain_of_all_the_rows_is_taken_back():
    fun = lambda w, r: loss(w, r) if len(r[0]) < ROWS else (w - 0.1) @ w - jnp.log(1 - w @ w)
    result = solve(fun)
    root = scipy.optimize.brentq(lambda a: 2 * a - 0.1 + 2 * a / (1 - 6 * a * a), 0, 0.1)
    np.testing.assert_allclose(result.x, np.full(6, root), atol=1e-8)


@pytest.mark.long
def test_few_rows_take_the_very_path_of_a_solve_without_data():
    few = X[::9], Y[::9]
    result, plain = solve(data=few), jaxcg.minimize(loss, ZEROS, (few,), gtol=GTOL)
    assert (result.nit, result.nfev) == (plain.nit, plain.nfev)
    np.testing.assert_array_equal(result.x, plain.x)


@pytest.mark.long
def test_other_data_and_numbers_compile_nothing(compilations):
    fun = lambda w, rows, a: jax.nn.relu(loss(w, rows, a))
    solve(fun, args=0.1, chunk_size=1000)
    before = len(compilations)
    result = solve(fun, args=1e-4, data=(X[::-1].copy(), Y[::-1].copy()), chunk_size=1000)
    assert len(compilations) == before
    assert_is_of_all_rows(result)


@pytest.mark.long
def test_a_sum_on_raw_years_with_default_options(dtype):
    t = np.linspace(1990, 2020, ROWS)
    y = 0.3 * (t - 2000) + np.random.default_rng(1).normal(size=ROWS)
    fun = lambda p, rows: jnp.sum((p[0] * rows["t"] + p[1] - rows["y"]) ** 2)
    result = jaxcg.minimize(fun, np.zeros(2), data={"t": t, "y": y})
    assert result.success and result.x.dtype == dtype
    np.testing.assert_allclose(result.x, np.polyfit(t, y, 1), rtol=1e-3)


@pytest.mark.long
def test_both_drivers_show_the_rows_in_use_and_resume_each_other(capsys):
    def run(**options):
        seen = []
        stops = lambda it: seen.append((it.rows, it.nfev)) or it.nit == 40 or it.nit == 2
        options |= {"history": 80, "callback": stops, "progress": True}
        return lambda state: solve(resume=state, **options), seen

    (plain, shown), (traced, told) = run(), run()
    first = plain(None)
    shown.clear()
    a, b = plain(first.state), jax.jit(traced)(first.state)
    assert shown == told and "4,099 rows" in capsys.readouterr().err
    for result in a, b:
        rows, count = np.asarray(result.history.rows), int(result.nit) - 1
        assert np.unique(rows).tolist() == [256, 1024, ROWS] and (np.diff(rows) >= 0).all()
        assert result.history.nfev[0] == 1 and result.history.nfev[count] <= result.nfev
        assert_is_of_all_rows(result)
    np.testing.assert_array_equal(a.history.nfev, b.history.nfev)
    np.testing.assert_allclose(a.history.fun, b.history.fun)


@pytest.mark.long
def test_maxtime_leaves_all_the_rows_a_share(driver, monkeypatch):
    monkeypatch.setattr("jaxcg._drivers.watch._FOR_ALL_ROWS", 1.0)
    rows = solve(maxtime=1000, history=80).history.rows
    assert (rows[1:] == ROWS).all() and solve(history=80).history.rows[1] == 256


@pytest.mark.long
def test_a_batch_with_bounds_has_each_answer_and_its_derivative():
    bounds, penalties = jaxcg.Bounds(-2.0, None), np.array([1e-4, 1e-3])
    fit = lambda a: solve(args=a, bounds=bounds, chunk_size=1000).x[1]
    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(fit)))(penalties)
    for a, x, slope in zip(penalties, found, slopes, strict=True):
        w = by_scipy(a, bounds=[(-2, None)] * 6)
        free, p = w > -2 + 1e-6, scipy.special.expit(X @ w)
        H = (X.T * p * (1 - p)) @ X / ROWS + 2 * a * np.eye(6)
        moves = np.zeros(6)
        moves[free] = np.linalg.solve(H[free][:, free], -2 * w[free])
        np.testing.assert_allclose([x, slope], [w[1], moves[1]], rtol=1e-3)


@pytest.mark.long
def test_the_problems_of_minimize_many_share_the_data():
    penalties = np.array([1e-4, 1e-3, 1e-2])
    options = {"data": DATA, "gtol": GTOL, "in_axes": (None, 0)}
    results = jaxcg.minimize_many(loss, ZEROS, penalties, **options)
    np.testing.assert_allclose(results.x, list(map(by_scipy, penalties)), atol=1e-4)
    assert results.success.all() and results.nfev[0] == solve().nfev


@pytest.mark.long
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_constraints_get_no_rows_and_hold_at_the_answer(wrap):
    rule = jaxcg.Constraint(lambda w, a: w @ w, upper=4.0)
    result = wrap(lambda: solve(args=1e-4, constraints=rule))()
    expected = by_scipy(constraints={"type": "ineq", "fun": lambda w: 4 - w @ w})
    assert result.success and result.violation < 1e-9
    np.testing.assert_allclose(result.x, expected, atol=1e-5)


@pytest.mark.long
def test_a_manifold_gives_the_leading_eigenvector():
    fun = lambda v, rows: -jnp.mean((rows @ v) ** 2)
    sphere = jaxcg.manifolds.sphere()
    result = jaxcg.minimize(fun, np.eye(6)[5], data=X, manifold=sphere, gtol=GTOL)
    assert result.success
    np.testing.assert_allclose(abs(result.x), abs(np.linalg.eigh(X.T @ X)[1][:, -1]), atol=1e-7)


@pytest.mark.long
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_rows_may_be_spread_over_devices(kind):
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(kind,))
    rows = X[3:], Y[3:]
    with jax.set_mesh(mesh):
        result = solve(
            data=jax.device_put(rows, NamedSharding(mesh, jax.P("rows"))), chunk_size=1001
        )
    assert result.success and abs(in_numpy(np.asarray(result.x), rows)[1]).max() < 2 * GTOL


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"data": (X, Y[1:])}, ValueError, r"4,099 in data\[0\], 4,098 in data\[1\]"),
        ({"data": (X[:0], Y[:0])}, ValueError, "data has no rows"),
        ({"data": {}}, ValueError, "data has no rows"),
        ({"data": (X, 0.5)}, TypeError, r"data\[1\] is 0.5"),
        ({"data": (X, pd.Series(Y))}, TypeError, r"data\[1\] is a Series.*to_numpy"),
        ({"data": (X, np.full(ROWS, 2**40)), "x64": False}, ValueError, r"data\[1\] holds the int"),
        ({"data": None, "chunk_size": 5}, ValueError, "chunk_size needs data"),
        ({"chunk_size": 0}, ValueError, "chunk_size must be an int of at least 1"),
        ({"chunk_size": 0.5}, TypeError, "chunk_size must be an int"),
        ({"validation": DATA}, TypeError, "validation must be a function"),
        ({"validation": lambda w: w}, TypeError, r"validation must return a real scalar.*\(6,\)"),
        ({"fun": lambda w, r: loss(w, (r[0], Y))}, TypeError, "here on 1,024 of 4,099"),
    ],
)
def test_bad_input_is_refused_before_anything_compiles(options, error, text, compilations):
    options = dict(options)
    with jax.enable_x64(options.pop("x64", True)), pytest.raises(error, match=text):
        solve(**options)
    assert not compilations
