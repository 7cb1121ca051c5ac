"""The descent alone, with no stopping test."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg._base import scaling
from jaxcg._solver.descent import searching, state
from jaxcg._solver.descent.progress import Obstacle
from jaxcg._solver.descent.stepping import Parts
from jaxcg._solver.descent.trial import Advice, Trial
from jaxcg._solver.direction import Direction
from tests.common import bowl, spd

A, EPS, YES = spd(3, 30), float(np.finfo(float).eps), np.True_
SHAPES = {
    "bowl": lambda x: bowl(x, A, np.ones(3)),
    "wall": lambda x: jnp.where(x[0] > 2, jnp.inf, -x.sum()),
    "jump": lambda x: jnp.where(x[0] > 2, 1e3, 0.0) + jnp.sum(jnp.cosh(x - 5)),
}


def parts(index):
    def evaluate(x):
        fun = lambda x: jax.lax.switch(index, list(SHAPES.values()), x[0])
        return *jax.value_and_grad(fun)(x), []

    objective = types.SimpleNamespace(
        evaluate=evaluate, eps=EPS, value_eps=EPS, value_dtype=np.dtype(float), blank_aux=list
    )
    method = jaxcg.methods.get("hz")
    return Parts(objective, Direction(method, [jnp.ones(3)]), method.line_search, is_careful=True)


@jax.jit
def trip(index, before, advice, point):
    x = [jnp.where(advice.is_probe, point, searching.next_point(before, YES, ~YES)[0])]
    trial = Trial(x, *parts(index).objective.evaluate(x)[:2], before.unit, [])
    return searching.advance(parts(index), before, trial, advice, YES, ~YES)[0]


@functools.cache
def stalled(name):
    index = list(SHAPES).index(name)
    now = state.start([jnp.ones(3)], parts(index).objective, parts(index).direction, True)
    for _ in range(300):
        now = trip(index, now, Advice(), np.zeros(3))
        if now.progress.settled >= 1:
            return now
    raise AssertionError("The descent never stalled.")


def test_it_stalls_at_the_last_digits_of_a_minimum():
    np.testing.assert_allclose(stalled("bowl").x[0], np.linalg.solve(A, np.ones(3)), atol=1e-14)


@pytest.mark.parametrize(
    ("name", "obstacle"), [("wall", Obstacle.NOT_FINITE), ("jump", Obstacle.VALUE_ROSE)]
)
def test_it_records_what_stood_in_its_way(name, obstacle):
    assert stalled(name).progress.obstacle == obstacle
    assert stalled(name).x[0][0] == pytest.approx(2, abs=0.05)


def test_a_probe_costs_a_call_and_changes_nothing_else():
    before = stalled("bowl")
    after = trip(0, before, Advice(is_probe=YES), np.full(3, 5.0))
    assert after.nfev == before.nfev + 1
    jax.tree.map(np.testing.assert_array_equal, after._replace(nfev=before.nfev), before)


def test_it_starts_again_from_a_probe_that_it_is_told_to_take():
    before, advice = stalled("bowl"), Advice(YES, -np.inf, restarts=YES, returns=YES)
    after = trip(0, trip(0, before, advice, np.full(3, 5.0)), Advice(), np.zeros(3))
    np.testing.assert_array_equal(after.x[0], 5)
    assert after.nit == before.nit + 1 and after.progress.settled < 1 and after.direction.slope < 0


def test_a_gradient_too_small_for_the_narrowest_leaf_needs_no_other_unit():
    like = [np.zeros(1, np.float32), np.zeros(1)]
    for norm in 1e-50, 1e-300, 1e100:
        unit = scaling.unit_for(np.float64(norm), np.float64(1), like)
        assert unit != 1 and not scaling.out_of_range(np.float64(norm), unit, like)


@pytest.mark.long
def test_a_solve_that_takes_no_more_steps_still_ends(monkeypatch):
    monkeypatch.setattr(scaling, "out_of_range", lambda norm, *_: norm > 0)
    solve = jax.jit(lambda x: jaxcg.minimize(jnp.cosh, x, gtol=1e-9, maxfev=10**6))
    assert solve(1.0).status == jaxcg.Status.NO_PROGRESS
