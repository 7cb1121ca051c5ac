"""The stopping test alone, shown points of closed-form functions in place of a descent."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcg._solver.causes import Cause
from jaxcg._solver.descent import progress
from jaxcg._solver.descent.trial import Trial
from jaxcg._solver.stopping import runaway, state, tolerances
from jaxcg._solver.stopping.criterion import StoppingTest
from jaxcg._solver.stopping.position import LastStep, Position
from jaxcg._solver.stopping.state import Activity
from tests.common import known_fault, spd

EPS, ONE, YES, NO = float(np.finfo(float).eps), np.float64(1), np.True_, np.False_
FRESH = lambda n=2: state.start(jnp.ones(()), jnp.ones(()), [jnp.ones(n)], True)


def position(x, f, g):
    record = progress.start(jnp.abs(x).max(), np.dtype(float), None)
    record = record._replace(f_start=100 * ONE, g_start=ONE, farthest=ONE)
    counts = np.int32(0), np.int32(0), x.size
    return Position([x], f, [g], ONE, jnp.abs(g).max(), f, YES, YES, *counts, EPS, record)


def probed(fun, x, bias=0.0, sweeps=5):
    """The state once the probes of a point where the descent gave up are over."""
    test = StoppingTest(None, None, None, supplied=bias != 0, probes=True)
    at, now = position(x, fun(x), jax.grad(fun)(x) + bias), FRESH(x.size)

    @jax.jit
    def probe(now):
        (x,) = now.sweep.point(at, None)
        return test.after_trial(
            now, at, Trial([x], fun(x), [jax.grad(fun)(x) + bias], ONE, []), YES
        )[0]

    while now.cause == Cause.NONE and (sweeps := sweeps - 1) >= 0:
        # The descent was to try again, and found nothing.
        now, _ = test.after_step(now, at, LastStep(0.0, 0.0, 0.0, 0.0, NO))
        while now.is_busy(Activity.PROBING) and now.cause == Cause.NONE:
            now = probe(now)
    return now


@pytest.mark.long
@pytest.mark.parametrize(
    ("fun", "bias", "cause"),
    [
        (lambda x: 1 + jnp.abs(x - 1 - 1e-15).sum(), 0, Cause.KINK),
        (lambda x: (x**2).sum(), -2.0, Cause.WRONG_GRADIENT),
        (lambda x: (x**2).sum(), 0, Cause.NOISE),
        (lambda x: jnp.sum((1e15 * (x - 1)) ** 2 + x) - 100, 0, Cause.FUNNEL),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_the_probes_name_what_is_no_minimum(fun, bias, cause):
    assert Cause(int(probed(fun, jnp.ones(2), bias).cause)) == cause


def test_a_level_point_is_a_minimum():
    assert probed(lambda x: jnp.sum(jnp.exp(x) - 2 * x), jnp.log(jnp.full(2, 2.0))).cause == 0


@pytest.mark.long
@pytest.mark.parametrize(("n", "condition"), [(6, 1e8), (120, 10)])
def test_the_probes_of_a_quadratic_measure_newtons_step(n, condition):
    A, x = spd(n, condition) / condition, np.linspace(1, 2, n)
    sweep = probed(lambda x: x @ A @ x / 2, jnp.asarray(x), sweeps=1).sweep
    end = x + sweep.step[0]
    miss = max(abs(sweep.left / (x @ A @ x / 2) - 1), (end @ A @ end) / (x @ A @ x))
    if n > 100:
        assert miss < 2e-2
        known_fault(miss < 1e-3, "Thirty directions with rough scales can miss a hundredth.")
    assert miss < 1e-3


@pytest.mark.parametrize(
    ("excess", "ends"),
    [(lambda k: 0.8**k, True), (lambda k: 1 / (k + 1) ** 2, True), (lambda k: -1e-5 * k, False)],
    ids=["geometric", "slow", "steady"],
)
def test_ftol_holds_only_when_so_little_is_still_to_come(excess, ends):
    window, x, step = FRESH().window, jnp.ones(2), LastStep(ONE, ONE, ONE, ONE, NO)
    after = jax.jit(
        lambda w, f, k: tolerances.meets_ftol(1e-3, w, position(x, f, x)._replace(nit=k), step)
    )
    for k in range(200):
        window, met = after(window, 0.5 + excess(k), np.int32(k))
        if met:
            break
    assert met == ends
    assert not ends or 1e-5 < excess(k) < 2e-3


@pytest.mark.parametrize("has_minimum", [False, True])
def test_a_run_outward_is_told_from_the_way_to_a_flat_minimum(has_minimum):
    fun = (lambda x: 1 + x**6) if has_minimum else (lambda x: 1 + np.exp(-x))
    xs = -(0.85 ** np.arange(30.0)) if has_minimum else np.arange(1.0, 31.0)
    run, ends = FRESH().runaway, []
    for x, to in zip(xs, xs[1:], strict=False):
        fall, at = fun(x) - fun(to), position(jnp.ones(1), fun(to), jnp.ones(1))
        run, ended = runaway.after_step(run, at, LastStep(to - x, fall, 1.5 * fall, ONE, NO))
        ends.append(bool(ended))
    assert any(ends) != has_minimum
    assert has_minimum or 1e-8 < np.exp(-ends.index(True)) < 1e-6
