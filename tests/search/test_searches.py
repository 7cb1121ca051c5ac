"""The searches on the six functions of Moré and Thuente, "Line search algorithms with
guaranteed sufficient decrease"."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcg import search
from jaxcg.search import Outcome, _machine, _noise


def wiggly(a, b=0.01, waves=39):
    base = jnp.where(jnp.abs(a - 1) >= b, jnp.abs(a - 1), (a - 1) ** 2 / (2 * b) + b / 2)
    return base + 2 * (1 - b) / (waves * np.pi) * jnp.sin(waves * np.pi * a / 2)


def two_roots(b1, b2):
    def weight(b):
        return np.sqrt(1 + b * b) - b

    return lambda a: weight(b1) * jnp.hypot(1 - a, b2) + weight(b2) * jnp.hypot(a, b1)


FUNCTIONS = [
    lambda a: -a / (a * a + 2),
    lambda a: (a + 0.004) ** 5 - 2 * (a + 0.004) ** 4,
    wiggly,
    two_roots(0.001, 0.001),
    two_roots(0.01, 0.001),
    two_roots(0.001, 0.01),
]
FIRST_TRIALS = np.geomspace(1e-3, 1e3, 13)


def run(line_search, phi, first, descent=lambda alpha: 1.0):
    evaluate = jax.value_and_grad(phi)
    f0, slope = evaluate(0.0)
    limits = _noise.NoiseLimits(_noise.rounding(f0, 2e-16), jnp.abs(f0), jnp.abs(f0), 2e-16)
    line = _machine.Line(slope, jnp.ones(()), jnp.asarray(True), first, False, limits)
    state = line_search.start(_machine.blank(np.dtype(float)), line)._replace(alpha=first)

    def try_once(state):
        f, slope = evaluate(state.alpha)
        return line_search.update(
            state, _machine.point(state.alpha, f - f0, slope), descent(state.alpha)
        )

    state = jax.lax.while_loop(lambda s: s.outcome == Outcome.SEARCHING.value, try_once, state)
    f, new_slope = evaluate(state.alpha)
    return state, (f - f0) / (state.alpha * slope), new_slope / slope


@functools.cache
def on_all(line_search):
    """The states, and at their ends the decrease and the slope over those at α = 0."""

    def one(index, first):
        return run(line_search, lambda a: jax.lax.switch(index, FUNCTIONS, a), first)

    grid = np.meshgrid(np.arange(6), FIRST_TRIALS)
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(one))(*map(np.ravel, grid)))


@pytest.mark.long
@pytest.mark.parametrize(("c1", "c2"), [(1e-4, 0.9), (1e-3, 0.1), (1e-4, 1e-3)])
def test_wolfe_steps_meet_the_conditions(c1, c2):
    for line_search, least in ((search.wolfe(c1, c2), -np.inf), (search.strong_wolfe(c1, c2), -c2)):
        state, decrease, slope = on_all(line_search)
        assert (state.outcome == Outcome.ACCEPTED).all()
        assert (decrease >= c1).all() and (slope <= c2).all() and (slope >= least).all()
        assert state.trials.max() <= 25


def test_approximate_wolfe_steps_meet_one_set_of_conditions():
    state, decrease, slope = on_all(search.approximate_wolfe())
    assert (state.outcome == Outcome.ACCEPTED).all() and (slope <= 0.9).all()
    assert ((decrease >= 0.1) | ((slope >= -0.8) & (decrease >= 0))).all()
    assert (np.abs(slope[state.trials <= 2]) <= 0.3).all()


def test_a_probe_is_never_accepted():
    state, _, _ = on_all(search.wolfe(first_trial=search.quadratic_probe()))
    assert (state.outcome == Outcome.ACCEPTED).all() and state.trials.min() == 2


def test_armijo_takes_the_first_step_that_decreases_enough():
    state, decrease, _ = on_all(search.armijo(0.1, shrink=0.5))
    assert (state.outcome == Outcome.ACCEPTED).all() and (decrease >= 0.1).all()
    np.testing.assert_allclose(state.alpha, np.repeat(FIRST_TRIALS, 6) * 0.5 ** (state.trials - 1))


def test_acceleration_takes_the_secant_step_unless_that_is_worse():
    plain, plain_decrease, slope = on_all(search.wolfe())
    state, decrease, _ = on_all(search.accelerated(search.wolfe()))
    leapt = state.alpha != plain.alpha
    assert (state.outcome == Outcome.ACCEPTED).all() and leapt.any() and not leapt.all()
    np.testing.assert_allclose(state.alpha[leapt], (plain.alpha / (1 - slope))[leapt])
    assert (decrease * state.alpha >= plain_decrease * plain.alpha * (1 - 1e-9)).all()


def test_grippo_lucidi_meets_armijo_and_waits_for_a_good_next_direction():
    state, decrease, _ = on_all(search.grippo_lucidi())
    assert (state.outcome == Outcome.ACCEPTED).all() and (decrease >= 0.1).all()

    def parabola(a):
        return (a - 1) ** 2

    state, _, _ = run(
        search.grippo_lucidi(), parabola, jnp.float64(4), lambda a: jnp.where(a < 0.2, 1.0, 0.0)
    )
    assert state.outcome == Outcome.ACCEPTED and state.alpha == 0.125
    state, _, _ = run(search.grippo_lucidi(), parabola, jnp.float64(4), lambda a: 0.0)
    assert state.outcome == Outcome.FAILED and state.low.alpha == 1


def test_slopes_alone_find_the_step_where_values_are_noise():
    def phi(a):
        return 1 + 1e-20 * (a - 3) ** 2 + jax.lax.stop_gradient(1e-9 * jnp.sin(1e9 * a) ** 2)

    state, _, slope = run(search.approximate_wolfe(), phi, jnp.float64(0.1))
    assert state.outcome == Outcome.ACCEPTED and abs(slope) <= 0.9


@pytest.mark.parametrize(
    ("first_trial", "cold", "warm"),
    [
        (search.shanno_phua(), 1 / 4, 3 * 2 / 4),
        (search.slope_ratio(), 0.01, 3 * 5 / 10),
        (search.predicted(), 0.01, 3 * 5 / 4 * np.sqrt(10 / 5 * 4 / 16)),
    ],
)
def test_first_trials_follow_their_formulas(first_trial, cold, warm):
    previous = _machine.blank(np.dtype(float))._replace(
        slope=-5.0, dd=4.0, low=_machine.Point(3.0, -1.0, -1.0)
    )
    for is_cold, expected in (True, cold), (False, warm):
        line = _machine.Line(-10.0, 16.0, is_cold, 0.01, False, None)
        assert first_trial.formula(previous, line) == pytest.approx(expected)
