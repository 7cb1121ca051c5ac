"""`jaxcg.scipy.minimize` solves the user's own function, however it is written."""

import multiprocessing
import sqlite3
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
import scipy.stats
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_der

from jaxcg.scipy import minimize
from tests.common import known_fault

pytestmark = pytest.mark.usefixtures("lenient")


@pytest.fixture(autouse=True)
def _in_float32():
    with jax.enable_x64(False):
        yield


def ways(target, xp):
    """Ways to write |2x − target|², with `xp` for its last step."""
    kept = type("Model", (), {"calls": 0})()

    def handled(x):
        try:
            return xp.sum((2 * np.asarray(x) - target) ** 2)
        except Exception:
            return 1e10 + 0 * xp.sum(x)

    def in_place(x):
        r = 2 * x
        alias = r
        alias -= target
        return xp.dot(r, r)

    def through_a_view(x):
        r = 2 * x
        head = r[:2]
        head -= target[:2]
        return xp.sum(r[:2] ** 2) + (r[2] - target[2]) ** 2

    def by_type(x):
        return xp.sum((2 * x - (target if isinstance(x, np.ndarray) else -target)) ** 2)

    def spoiling_its_input(x):
        x *= 2
        return xp.sum((x - target) ** 2)

    def keeping(x):
        kept.p, kept.calls = x, kept.calls + 1
        return xp.sum((2 * kept.p - target) ** 2)

    return kept, [handled, in_place, through_a_view, by_type, spoiling_its_input, keeping]


@pytest.mark.parametrize("xp", [np, jnp], ids=["numpy", "jax"])
def test_every_way_to_write_a_function_gets_one_answer(xp):
    random = np.random.default_rng(0)
    for start in np.zeros(3), random.normal(size=3):
        target = random.normal(size=3)
        kept, functions = ways(target, xp)
        for fun in functions:
            result = minimize(fun, start)
            assert result.success and result.fun == fun(result.x.copy()), (fun, result)
            np.testing.assert_allclose(result.x, target / 2, atol=1e-7 if xp is np else 1e-3)
        assert type(kept.p) is np.ndarray


def test_a_handler_changes_neither_a_likelihood_nor_a_constraint():
    def guarded(function):
        def call(p):
            try:
                return function(p)
            except Exception:
                return 1e10

        return call

    fun = guarded(lambda p: -scipy.stats.norm.logpdf([1, 2, 3, 4, 6], p[0], np.exp(p[1])).sum())
    np.testing.assert_allclose(minimize(fun, [0, 0]).x, [3.2, 0.5426], atol=1e-4)
    rule = {"type": "ineq", "fun": guarded(lambda p: 2 - float(p[0]))}
    assert minimize(fun, [0, 0], constraints=rule).x[0] == pytest.approx(2)


@pytest.mark.parametrize("xp", [np, jnp], ids=["numpy", "jax"])
def test_a_change_by_the_callback_is_seen(xp):
    centre = [1.0]
    fun = lambda x: xp.sum(xp.cosh(x - centre[0]))
    result = minimize(fun, [0, 0], callback=lambda x: centre.__setitem__(0, 3.0))
    assert result.x == pytest.approx(3, abs=1e-2)
    known_fault(result.success, "A value from before the change can still count as the lowest.")


def test_a_jax_function_keeps_its_callers_precision():
    def loss(x):
        noise = jax.random.normal(jax.random.key(0), (3,))
        return jax.lax.scan(lambda total, a: (total + a**2, None), jnp.float32(0), x - noise)[0]

    noise = jax.random.normal(jax.random.key(0), (3,))
    for fun, jac in (jax.jit(jax.value_and_grad(loss)), True), (jax.jit(loss), None):
        result = minimize(fun, np.zeros(3), jac=jac)
        assert result.success
        np.testing.assert_allclose(result.x, noise, atol=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("jac", [None, "2-point"])
def test_steps_suit_float32_rounded_inputs_and_any_size(jac):
    def solved(fun, start, answer, rtol):
        result = minimize(fun, start, jac=jac)
        assert result.success, (answer, result)
        np.testing.assert_allclose(result.x, answer, rtol)

    for answer in 2e-9, 2e-3, 2.0, 2e5:
        solved(
            lambda x, a=answer: np.sum((np.float32(x) - np.float32(a)) ** 2), [0, 0], answer, 1e-5
        )
    for size in np.geomspace(1e-12, 1e12, 9):
        solved(
            lambda x, s=size: np.sqrt(1 + (x[0] / s - 2) ** 2) + (x[1] - 1) ** 2,
            [0, 0],
            [2 * size, 1],
            1e-6,
        )
    for digits in range(1, 8):
        result = minimize(lambda x, d=digits: (round(x[0], d) - 2) ** 2, [0], jac=jac)
        assert result.fun < 1e-2 and (not result.success or abs(result.x - 2) < 2 * 10.0**-digits)
    t = np.linspace(-3, 3, 40)
    peak = lambda p: p[0] * np.exp(-((t - p[1]) ** 2) / p[2] ** 2)
    for height in 3e-10, 1.0, 3e10:
        answer = np.array([height, 0.3, 1.1])
        solved(
            lambda p, a=answer: np.sum((peak(p) - peak(a)) ** 2), [height / 3, 0, 1], answer, 1e-6
        )


def test_a_steep_bend_beside_a_bound_is_not_taken_for_noise():
    energies = np.linspace(0, 40, 8)
    fun = lambda p: np.sum(scipy.special.xlogy(p, p) + energies * p)
    for start in np.random.default_rng(0).uniform(0.1, 0.9, (4, 8)):
        result = minimize(fun, start, bounds=[(0, 1)] * 8)
        assert result.fun == pytest.approx(-np.exp(-1 - energies).sum(), rel=1e-8)


@pytest.mark.long
def test_neither_an_endless_slope_nor_a_constant_is_a_success():
    with np.errstate(over="ignore"):
        for a, *start in np.random.default_rng(0).normal(size=(20, 3)):
            fun = lambda x, a: np.cosh(x[0]) + 30**a * x[1]
            assert not minimize(fun, start, (a,), options={"maxfun": 5000}).success
        assert not minimize(lambda x: np.cosh(x[0]) + x[1], [1, 1]).success
    assert "No step" in minimize(lambda x: 3.0, [1, 1]).message
    assert minimize(lambda x: (x[0] - 2) ** 2 + max(-x[1], 0) ** 2, [1, 1, 1]).success


def test_multipliers_are_in_slsqps_order_and_a_boolean_is_refused():
    rules = [{"type": "ineq", "fun": lambda x: x[0] - 1}, {"type": "eq", "fun": lambda x: x[1] - 3}]
    ours, theirs = (
        f(lambda x: x @ x, [0, 0], method="SLSQP", constraints=rules)
        for f in (minimize, scipy.optimize.minimize)
    )
    np.testing.assert_allclose(ours.multipliers, theirs.multipliers, rtol=1e-5)
    with pytest.raises(TypeError, match="boolean"):
        minimize(rosen, [0, 0], constraints={"type": "ineq", "fun": lambda x: x[0] > 1})


def portfolio(solver, **options):
    gains, risks = np.linspace(0.05, 0.15, 20), 0.02 * np.eye(20) + 0.02
    rules = [{"type": "eq", "fun": lambda w: w.sum() - 1}]
    sharpe = lambda w: -(w @ gains) / np.sqrt(w @ risks @ w)
    return solver(sharpe, np.full(20, 0.05), bounds=[(0, 1)] * 20, constraints=rules, **options)


@pytest.mark.long
def test_a_portfolio_succeeds_within_slsqps_iterations_and_takes_a_tolerance():
    ours, theirs = (
        portfolio(minimize, options={"maxiter": 100}),
        portfolio(scipy.optimize.minimize, tol=1e-14),
    )
    assert ours.success and ours.fun == pytest.approx(theirs.fun, rel=1e-12)
    loose = portfolio(minimize, method="trust-constr", tol=1e-3)
    assert loose.success and loose.nfev < ours.nfev and loose.fun - ours.fun < 1e-3
    known_fault(ours.nfev <= 12 * theirs.nfev, "It takes about 17 times SLSQP's calls.")


def test_the_caller_keeps_its_thread_its_clock_and_its_ctrl_c():
    log = sqlite3.connect(":memory:")
    assert minimize(lambda x: log.execute("select ?", (x @ x,)).fetchone()[0], np.ones(30)).success
    log.close()
    calls = []

    def slow(x):
        calls.append(time.sleep(0.05))
        return x @ x

    result = minimize(slow, np.ones(90), options={"maxtime": 0.2})
    assert "time" in result.message and len(calls) < 12 and result.fun == result.x @ result.x


@pytest.mark.long
@pytest.mark.parametrize("method", ["SLSQP", "trust-constr"])
def test_the_time_may_run_out_at_any_call_of_a_constrained_solve(method, monkeypatch):
    clock = [0]

    def ticking(function):
        def ticks(x):
            clock[0] += 1
            return function(x)

        return ticks

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    idle, held = ticking(lambda x: 50 - x @ x), ticking(lambda x: x.sum() - 3)
    rules = [{"type": "ineq", "fun": idle}, {"type": "eq", "fun": held}]
    for ticks in range(0, 400, 17):
        clock[0], options = 0, {"maxtime": ticks}
        result = minimize(rosen, np.zeros(5), method=method, constraints=rules, options=options)
        assert "time" in result.message and result.fun == rosen(result.x)
        assert clock[0] < ticks + 40


def _in_a_worker(queue):
    try:
        queue.put(minimize(rosen, np.zeros(123), jac=rosen_der, tol=1e-3).message)
    except RuntimeError as error:
        queue.put(str(error))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_names_spawn():
    minimize(rosen, [0, 0])
    context = multiprocessing.get_context("fork")
    queue = context.Queue()
    worker = context.Process(target=_in_a_worker, args=(queue,), daemon=True)
    worker.start()
    assert "spawn" in queue.get(timeout=60)
    worker.join()


@pytest.mark.long
def test_a_sparse_jacobian_stays_sparse():
    n = 100_000
    eye = scipy.sparse.eye_array(n)
    for rule in (
        LinearConstraint(eye, 1),
        NonlinearConstraint(lambda x: x, 1, np.inf, lambda x: eye),
    ):
        result = minimize(
            lambda x: (x @ x, 2 * x),
            np.zeros(n),
            jac=True,
            constraints=rule,
            method="trust-constr",
            tol=1e-6,
        )
        assert result.success and scipy.sparse.issparse(result.jac[0])
        np.testing.assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.long
def test_results_have_scipys_fields_and_idle_options_warn():
    bounds = zip([-2, -2], [2, 2], strict=True)
    assert minimize(
        rosen, [0, 0], bounds=bounds, options={"maxfun": np.inf}
    ).hess_inv.todense().shape == (2, 2)
    bowl = lambda x: (x @ x, 2 * x)
    assert minimize(bowl, np.ones(150), jac=True).hess_inv.shape == (150, 150)
    assert minimize(bowl, np.ones(150), jac=True, method="L-BFGS-B").hess_inv.todense().shape == (
        150,
        150,
    )
    given = {"method": "trust-constr", "constraints": NonlinearConstraint(lambda x: x @ x, 0, 1)}
    ours, theirs = (f(rosen, [0.1, 0], **given) for f in (minimize, scipy.optimize.minimize))
    assert set(theirs) <= set(ours)
    np.testing.assert_allclose(ours.v, theirs.v, rtol=1e-2)
    with pytest.warns(RuntimeWarning, match="keep_feasible"):
        minimize(rosen, [0, 0], constraints=LinearConstraint([1, 1], 0, 1, keep_feasible=True))
    with pytest.warns(scipy.optimize.OptimizeWarning, match="no effect here: maxcor"):
        minimize(rosen, [0, 0], options={"maxcor": 3})


def test_one_wrong_entry_of_a_jac_is_blamed():
    for wrong in [0, 0, 0.5], [0, -3, 0], [1e-2, 0, 0]:
        result = minimize(rosen, np.zeros(3), jac=lambda x, wrong=wrong: rosen_der(x) + wrong)
        assert not result.success and "gradient that you supplied" in result.message, result


@pytest.mark.long
def test_a_new_function_or_size_compiles_nothing(compilations):
    minimize(rosen, [0, 0])
    compilations.clear()
    assert minimize(rosen, np.zeros(60), jac=rosen_der, bounds=[(0, 2)] * 60).success
    assert minimize(
        np.sum, [1, 0, 0], constraints={"type": "eq", "fun": lambda x: x @ x - 1}
    ).success
    assert not compilations
