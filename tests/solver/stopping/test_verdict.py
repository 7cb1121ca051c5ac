"""The verdict alone, shown points of closed-form functions in place of a descent."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxcg.solve.stopping.sight import Sight, Step
from jaxcg.solve.stopping.verdict import Judge

from jaxcg._solver.causes import Cause
from jaxcg._solver.descent import progress
from jaxcg._solver.descent.trial import Trial
from jaxcg._solver.stopping import infinity, state, tolerances
from jaxcg._solver.stopping.state import Phase

EPS, ONE, YES, NO = float(np.finfo(float).eps), np.float64(1), np.True_, np.False_
FRESH = lambda: state.start(jnp.ones(()), jnp.ones(()), [jnp.ones(2)])


def sight(x, f, g, nit=0, along=0.0):
    record = progress.start(jnp.abs(x).max(), np.dtype(float))
    record = record._replace(x_start_norm=2 * record.x_norm)
    record = record._replace(f_start=100 * ONE, g_start=ONE, along=along * ONE)
    return Sight([x], f, [g], ONE, jnp.abs(g).max(), YES, YES, np.int32(nit), 2, EPS, record)


def examined(fun, x, bias=0.0):
    """The verdict once the probes of a point where the descent gave up are over."""
    judge = Judge(None, None, None, EPS, supplied=bias != 0, has_matrix=False, examines=True)
    at = sight(x, fun(x), jax.grad(fun)(x) + bias)
    verdict, _ = judge.after_step(FRESH(), at, Step(0.0, 0.0, 0.0, 0.0, NO))
    probe = jax.jit(lambda verdict, trial: judge.after_trial(verdict, at, trial, YES)[0])
    for _ in range(100):
        if verdict.is_in(Phase.ESCAPING) or verdict.cause != Cause.NONE:
            break
        if verdict.is_in(Phase.WATCHING):
            # The descent was to try again, and found nothing.
            verdict, _ = judge.after_step(verdict, at, Step(0.0, 0.0, 0.0, 0.0, NO))
        (x,) = judge.point(verdict, at)
        verdict = probe(verdict, Trial([x], fun(x), [jax.grad(fun)(x) + bias], ONE, []))
    return verdict


@pytest.mark.long
@pytest.mark.parametrize(
    ("fun", "bias", "cause"),
    [
        (lambda x: jnp.abs(x - 1 - 1e-15).sum(), 0, Cause.KINK),
        (lambda x: jnp.where(x > 1, jnp.nan, -x).sum(), 0, Cause.WALL),
        (lambda x: (x**2).sum(), -2.0, Cause.WRONG_GRADIENT),
        (lambda x: (x**2).sum(), 0, Cause.NOISE),
        (lambda x: jnp.sum((1e15 * (x - 1)) ** 2 + x) - 100, 0, Cause.FUNNEL),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_the_probes_name_what_is_no_minimum(fun, bias, cause):
    assert Cause(int(examined(fun, jnp.ones(2), bias).cause)) == cause


def test_a_level_point_is_left_to_look_for_a_way_down():
    verdict = examined(lambda x: jnp.sum(jnp.exp(x) - 2 * x), jnp.log(jnp.full(2, 2.0)))
    assert verdict.is_in(Phase.ESCAPING) and verdict.cause == Cause.NONE
    assert verdict.probes.noise < 1e-14


@pytest.mark.parametrize(
    ("excess", "ends"),
    [(lambda k: 0.8**k, True), (lambda k: 1 / (k + 1) ** 2, True), (lambda k: -1e-5 * k, False)],
    ids=["geometric", "slow", "steady"],
)
def test_ftol_holds_only_when_so_little_is_still_to_come(excess, ends):
    window, x, step = FRESH().window, jnp.ones(2), Step(ONE, ONE, ONE, ONE, NO)
    after = jax.jit(
        lambda w, f, k: tolerances.meets_ftol(1e-3, w, sight(x, f, x)._replace(nit=k), step)
    )
    for k in range(200):
        window, met = after(window, 0.5 + excess(k), np.int32(k))
        if met:
            break
    assert met == ends
    assert not ends or 1e-5 < excess(k) < 2e-3


@pytest.mark.parametrize("has_minimum", [False, True])
def test_a_retreat_is_told_from_the_way_to_a_far_minimum(has_minimum):
    fun = (lambda x: 1 + (x - 30) ** 2 / 100) if has_minimum else (lambda x: 1 + np.exp(-x))
    retreat, ends = FRESH().retreat, []
    for x in np.arange(1.0, 30.0):
        fall, at = fun(x) - fun(x + 1), sight(jnp.ones(1), fun(x + 1), jnp.ones(1), along=x + 1)
        retreat, ended = infinity.after_step(retreat, at, Step(ONE, fall, 1.5 * fall, x, NO))
        ends.append(bool(ended))
    assert any(ends) != has_minimum
    assert has_minimum or 1e-8 < np.exp(-ends.index(True)) < 1e-6
