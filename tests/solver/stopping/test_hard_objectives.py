"""Objectives of the kinds that have broken other optimizers, with default options."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcg
from jaxcg import Status
from tests.common import known_fault, rosenbrock, run_optax


class Case(NamedTuple):
    fun: object
    start: list
    answer: list | None = None
    # The error allowed is eps to this power, times the answer's size if that is above 1.
    digits: float = 0.6
    period: float = np.inf


def valley(c, offset=0.0):
    return lambda x: offset + c * ((x[0] - 1) ** 2 + 10 * (x[1] + 2) ** 2)


def naive_likelihood(b):
    sigma = 1 / (1 + jnp.exp(-b[0]))
    return -700 * jnp.log(sigma) - 300 * jnp.log(1 - sigma)


def powell_singular(x):
    a, b, c, d = x
    return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4


def saturation(p):
    t = jnp.linspace(80, 800, 14)
    return jnp.sum((p[0] * -jnp.expm1(-p[1] * t) - 240 * -jnp.expm1(-5.5e-4 * t)) ** 2)


def one(fun):
    return lambda x: fun(x[0])


SOLVABLE = {
    "scale 1e-12": Case(valley(1e-12), [0, 0], [1, -2]),
    "scale 1": Case(valley(1.0), [0, 0], [1, -2]),
    "scale 1e8": Case(valley(1e8), [0, 0], [1, -2]),
    "scale 1e25": Case(valley(1e25), [0, 0], [1, -2]),
    "scale 1e-25": Case(valley(1e-25), [0, 0], [1, -2]),
    "offset drowns every value": Case(valley(1.0, 1e20), [0, 0], [1, -2]),
    "curved valley": Case(rosenbrock, [-1.2, 1], [1, 1]),
    "curved valley from afar": Case(rosenbrock, [-30, 50], [1, 1]),
    "curved valley with offset": Case(lambda x: rosenbrock(x) + 1e9, [-1.2, 1], [1, 1]),
    "tiny variables": Case(lambda x: rosenbrock(x * 1e12), [-1.2e-12, 1e-12], [1e-12, 1e-12]),
    "huge variables": Case(lambda x: rosenbrock(x / 1e12), [-1.2e12, 1e12], [1e12, 1e12]),
    "concave start": Case(one(lambda x: (1 - jnp.exp(-2 * (x - 1))) ** 2), [1.5], [1]),
    "tail of a well": Case(one(lambda x: -jnp.exp(-((x - 1) ** 2))), [4], [1]),
    "first step on a maximum": Case(
        one(lambda x: -jnp.sin(2 * np.pi * x) / (2 * np.pi)), [0], [0.25], period=1
    ),
    "the same with offset": Case(
        one(lambda x: 1e3 - jnp.sin(2 * np.pi * x)), [0], [0.25], period=1
    ),
    "first step on a flat top": Case(
        one(lambda x: -x * (1 - x) ** 2 + jnp.maximum(x - 1, 0) ** 2), [0], [1 / 3]
    ),
    "value 0 at the start": Case(one(lambda x: (x - 3) ** 2 - 9), [0], [3]),
    "value cancels at the end": Case(one(lambda x: x * x - 200 * x + 1e4), [0], [100]),
    "linear stretch": Case(one(optax.huber_loss), [50], [0]),
    "long linear stretch": Case(one(lambda x: jnp.sqrt(1 + (x - 2) ** 2)), [1e5], [2]),
    "tiny start": Case(one(lambda x: (x - 1) ** 2), [1e-20], [1]),
    "huge start": Case(one(lambda x: (x - 1) ** 2), [1e15], [1]),
    "far answer": Case(one(lambda x: (x - 1e12) ** 2), [0], [1e12]),
    "outside the domain": Case(one(lambda x: 100 * (x - 7 * jnp.log(x))), [40], [7]),
    "narrow domain": Case(one(lambda x: -jnp.log(x) - jnp.log(1e-3 - x)), [9.99e-4], [5e-4]),
    "gradient outside its domain": Case(one(lambda x: x - 0.2 * jnp.sqrt(x)), [9], [0.01]),
    "trial overflows": Case(naive_likelihood, [0], [np.log(7 / 3)]),
    "exponential": Case(one(lambda x: jnp.exp(x) - 3 * x), [-200], [np.log(3)]),
    "too large to square": Case(one(jnp.cosh), [50], [0]),
    "near overflow": Case(lambda x: jnp.sum(jnp.cosh(x - 1)), [80, -60], [1, 1]),
    "wall": Case(one(lambda x: jnp.where(x > 1.5, jnp.inf, (x - 1) ** 2)), [-20], [1]),
    "close wall of NaN": Case(
        one(lambda x: jnp.where(x > 1.001, jnp.nan, (x - 1) ** 2)), [-20], [1]
    ),
    "absorbed near zero": Case(
        one(lambda x: jnp.sum((x + jnp.array([0.1, 0.2, -0.3])) ** 2)), [0], [0]
    ),
    "answer at zero": Case(lambda x: x[0] ** 2 + x[0] * x[1] + 3 * x[1] ** 2, [1, 1], [0, 0]),
    "one variable at zero": Case(
        lambda x: (x[0] - np.pi) ** 2 + x[1] ** 4, [1, 1], [np.pi, 0], 0.25
    ),
    "flat minimum": Case(one(lambda x: (x - 1) ** 4), [5], [1], 0.25),
    "flat minimum at zero": Case(one(lambda x: x**4), [5], [0], 0.25),
    "flat bottom": Case(one(lambda x: jnp.maximum(jnp.abs(x - 1) - 1e-9, 0) ** 2), [5], [1], 0.5),
}
# Hard for CG without a preconditioner.
SOLVABLE_BY_AUTO = {
    "singular at zero": Case(powell_singular, [3, -1, 0, 1], [0, 0, 0, 0], 0.2),
    "variables of unlike scale": Case(saturation, [500, 1e-4], [240, 5.5e-4], 0.4),
}
UNBOUNDED = {
    "linear": Case(one(lambda x: -x), [0]),
    "faint linear": Case(one(lambda x: -1e-9 * x), [0]),
    "steep linear": Case(one(lambda x: -1e15 * x), [3]),
    "concave": Case(one(lambda x: -(x**2)), [1]),
    "cubic": Case(one(lambda x: x**3), [-1]),
    "exponential fall": Case(one(lambda x: -jnp.exp(x)), [0]),
    "saddle": Case(lambda x: x[0] ** 2 - x[1] ** 2, [1, 0.1]),
}
NO_MINIMUM = {
    "trough": Case(lambda x: -x[0] + x[1] ** 2, [0, 1]),
    "slanted trough": Case(lambda x: -(x[0] + x[1]) + (x[0] - x[1]) ** 2, [0, 1]),
    "logarithm": Case(one(lambda x: -jnp.log(x)), [1]),
    "slope that fades": Case(one(lambda x: jnp.exp(-x)), [0]),
    "slope into a wall": Case(one(lambda x: jnp.where(x > 1.5, jnp.inf, -x)), [0]),
    "slope into a wall at zero": Case(
        lambda x: (x[0] - 1) ** 2 + jnp.where(x[1] < 0, jnp.nan, 5 * x[1]), [1, 2]
    ),
}
KINKS = {
    "kink": Case(one(lambda x: jnp.abs(x - 0.3)), [2], [0.3]),
    "uneven kink": Case(one(lambda x: jnp.maximum(3 * (x - 40), 40 - x)), [0], [40]),
}
NOT_FINITE = {
    "NaN everywhere": Case(one(lambda x: x * jnp.nan), [1]),
    "start outside the domain": Case(one(jnp.log), [-1]),
    "start at infinity": Case(one(lambda x: x**2), [np.inf]),
    "finite value at infinity": Case(one(jnp.tanh), [np.inf]),
    "NaN in an unused variable": Case(lambda x: x[0] ** 2, [1, np.nan]),
    "infinite gradient": Case(one(jnp.sqrt), [0]),
}
ALL = SOLVABLE | SOLVABLE_BY_AUTO | UNBOUNDED | NO_MINIMUM | KINKS | NOT_FINITE
METHODS = ["auto", "hz", "prp+"]


@functools.cache
def shared_program(size, method, face):
    """One compilation for all cases of a size."""
    names = [name for name, case in ALL.items() if len(case.start) == size]

    def fun(x, index):
        return jax.lax.switch(index, [ALL[name].fun for name in names], x)

    def by_minimize(x, index):
        return jaxcg.minimize(fun, x, index, method=method)

    def by_optax(x, index):
        return run_optax(jaxcg.cg(method), lambda x: fun(x, index), x, 400)

    program = jax.jit(by_minimize if face == "minimize" else by_optax)
    return lambda name, start: program(np.array(start, float), names.index(name))


def solve(name, method, face="minimize", start=None):
    start = ALL[name].start if start is None else start
    return shared_program(len(start), method, face)(name, start)


def assert_at_answer(name, x, dtype, slack=1.0):
    case = ALL[name]
    error = np.asarray(x, float) - case.answer
    if np.isfinite(case.period):
        error -= case.period * np.round(error / case.period)
    size = np.where(np.array(case.answer) == 0, 1, np.abs(case.answer))
    assert np.all(np.abs(error) <= slack * np.finfo(dtype).eps ** case.digits * size), x


def assert_no_worse_than_the_start(name, result):
    case = ALL[name]
    assert np.all(np.isfinite(result.x))
    assert result.fun <= jax.jit(case.fun)(np.array(case.start, float))


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", SOLVABLE)
def test_finds_the_minimum(name, method, dtype):
    result = solve(name, method)
    if name == "curved valley with offset" and dtype == np.float32:
        known_fault(abs(result.x - 1).max() < 1e-5, "No value shows any of the fall.")
    assert result.success, result
    assert_at_answer(name, result.x, dtype)
    assert result.nfev < 1500


@pytest.mark.long
@pytest.mark.parametrize("name", SOLVABLE_BY_AUTO)
def test_auto_finds_the_minimum(name, dtype):
    result = solve(name, "auto")
    assert result.success, result
    assert_at_answer(name, result.x, dtype)


@pytest.mark.parametrize("name", ["scale 1e-12", "too large to square", "wall"])
def test_a_plain_call_finds_it_too(name, dtype):
    result = jaxcg.minimize(ALL[name].fun, ALL[name].start)
    assert result.success
    assert_at_answer(name, result.x, dtype)


@pytest.mark.long
@pytest.mark.parametrize("name", SOLVABLE | KINKS)
def test_the_optax_face_finds_the_minimum(name, dtype):
    x, state, _ = solve(name, "auto", "optax")
    assert_at_answer(name, x, dtype, slack=10)
    assert np.isfinite(optax.tree.get(state, "value"))


@pytest.mark.long
@pytest.mark.parametrize("name", UNBOUNDED | NO_MINIMUM)
def test_the_optax_face_stays_finite_without_a_minimum(name, dtype):
    x, _, values = solve(name, "auto", "optax")
    assert np.all(np.isfinite(x)) and np.all(np.isfinite(values))
    assert values[-1] < values[0]


@pytest.mark.parametrize("name", ["NaN everywhere", "start outside the domain"])
def test_the_optax_face_reports_a_start_that_is_not_finite(name, dtype):
    x, state, _ = solve(name, "auto", "optax")
    assert x == ALL[name].start[0]
    assert optax.tree.get(state, "outcome") == jaxcg.search.Outcome.FAILED


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", UNBOUNDED)
def test_an_unbounded_objective_is_named_soon(name, method, dtype):
    result = solve(name, method)
    assert result.status == Status.UNBOUNDED and not result.success
    assert result.nfev <= 60
    assert_no_worse_than_the_start(name, result)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", NO_MINIMUM)
def test_no_minimum_is_no_success(name, method, dtype):
    result = solve(name, method)
    assert not result.success, result
    assert_no_worse_than_the_start(name, result)


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", KINKS)
def test_a_kink_gives_the_best_point_seen(name, method, dtype):
    result = solve(name, method)
    assert_at_answer(name, result.x, dtype)
    assert result.nfev < 1000


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", NOT_FINITE)
def test_a_start_that_is_not_finite_ends_at_once(name, method, dtype):
    result = solve(name, method)
    assert result.status == Status.NOT_FINITE and "not finite" in result.message
    assert result.nfev == 1
    np.testing.assert_array_equal(result.x, ALL[name].start)


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
def test_a_start_at_the_answer_is_a_success(method, dtype):
    result = solve("answer at zero", method, start=[0, 0])
    assert result.success and result.nit == 0 and result.nfev < 12
    assert not np.any(result.x)
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(result))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", SOLVABLE)
def test_solving_again_from_the_answer_is_a_success(name, method, dtype):
    result = solve(name, method, start=solve(name, method).x)
    if name == "curved valley with offset" and dtype == np.float32:
        known_fault(abs(result.x - 1).max() < 1e-5, "No value shows any of the fall.")
    assert_at_answer(name, result.x, dtype)
    if name == "linear stretch":
        known_fault(result.success, "So near zero, rounding leaves Huber's loss with no slope.")
    assert result.success, result


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
def test_a_wrong_gradient_is_no_success(method, dtype):
    def fun(x, *_):
        return rosenbrock(x)

    def jac(x, factor, shift):
        return factor * jax.grad(rosenbrock)(x) + shift

    x0 = np.array([-1.2, 1])
    for factor, shift in [(-1.0, 0.0), (-1e-3, 0.0), (1.0, 5.0), (0.0, 1.0)]:
        result = jaxcg.minimize(fun, x0, (factor, shift), jac=jac, method=method)
        assert result.status == Status.NO_PROGRESS, (factor, shift, result)
        assert "gradient" in result.message
        assert result.fun <= rosenbrock(jnp.asarray(x0)) * (1 + 1e-6)
    right = jaxcg.minimize(fun, x0, (1.0, 0.0), jac=jac, method=method)
    assert right.success
    np.testing.assert_allclose(right.x, 1, rtol=1e-4)


def test_a_supplied_gradient_of_exactly_zero_is_checked_against_the_values(dtype):
    def fun(x, _):
        return (x - 1) ** 2

    def jac(x, root):
        return 2 * (x - root)

    assert not jaxcg.minimize(fun, -10.0, 2.0, jac=jac).success
    assert not jaxcg.minimize(fun, 0.0, 0.0, jac=jac).success
    at_answer = jaxcg.minimize(fun, 1.0, 1.0, jac=jac)
    assert at_answer.success and at_answer.nit == 0


@jax.jit
def walled(x, wall, beyond, offset):
    return jnp.where(x[0] < wall, offset + rosenbrock(x), beyond)


def solve_with_a_wall(seed, wall_of, beyond, **options):
    rng = np.random.default_rng(seed)
    x0 = jnp.asarray(rng.uniform(-1, 0.2, 2 + seed % 2))
    args = tuple(jnp.asarray(a, x0.dtype) for a in (wall_of(rng), beyond, seed // 2 % 2))
    return jaxcg.minimize(walled, x0, args, maxfev=3000, **options)


@pytest.mark.long
@pytest.mark.parametrize("beyond", [np.nan, 1e10])
def test_a_wall_across_a_valley_is_no_minimum_but_one_past_its_end_hides_none(beyond, dtype):
    for seed in range(40):
        assert not solve_with_a_wall(seed, lambda r: r.uniform(0.3, 0.97), beyond).success
        result = solve_with_a_wall(seed, lambda r: 1 + 10 ** r.uniform(-3, -1), beyond)
        assert result.success, (seed, result)
        np.testing.assert_allclose(result.x, 1, rtol=1e-3)


@pytest.mark.long
def test_a_solve_with_a_gtol_does_not_creep_along_a_wall():
    for seed in range(40):
        result = solve_with_a_wall(seed, lambda r: r.uniform(0.3, 0.97), np.nan, gtol=1e-6)
        assert not result.success and result.status != Status.MAX_EVALUATIONS, seed
