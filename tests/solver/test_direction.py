"""The directions of all methods, through `scale_by_cg`, along paths that we choose."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import beta, precondition, restart
from tests import reference
from tests.common import spd

NAMES = jaxcg.methods.names()
N = 8
A = spd(N, 30)


def fun(x, quartic, C):
    x = C @ x
    return x @ A @ x / 2 + quartic * jnp.sum(x**4)


@functools.cache
def updater(method, preconditioned=False, **options):
    def optimizer(P):
        own = {"preconditioner": lambda v: P @ v} if preconditioned else {}
        return jaxcg.scale_by_cg(method, **options, **own)

    def update(state, x, quartic, C, P):
        value, g = jax.value_and_grad(fun)(x, quartic, C)
        step, state = optimizer(P).update(
            g, state, x, value=value, value_fn=fun, quartic=quartic, C=C
        )
        return -step, g, value, state

    return optimizer(np.eye(N)).init, jax.jit(update)


def walk(method, steps, seed=0, quartic=0.05, roughness=0.5, C=None, P=None, x=None, **options):
    """Rows (x, f, g, d, α), with α the quadratic part's minimiser times a random factor."""
    random = np.random.default_rng(seed)
    init, update = updater(method, P is not None, **options)
    C, start = np.eye(N) if C is None else C, random.normal(size=N)
    x = start if x is None else x
    state, rows = init(x), []
    for _ in range(steps):
        d, g, f, state = update(state, x, quartic, C, np.eye(N) if P is None else P)
        d, g = np.asarray(d), np.asarray(g)
        alpha = -(g @ d) / (C @ d @ A @ C @ d) * (1 + roughness * random.uniform(-1, 1))
        rows.append((x, float(f), g, d, alpha))
        x = x + alpha * d
    return rows


def assert_close(d, expected, tolerance=1e-7):
    assert np.linalg.norm(d - expected) <= tolerance * np.linalg.norm(expected)


@pytest.mark.long
@pytest.mark.parametrize("name", NAMES)
def test_a_method_gives_the_directions_of_its_paper(name):
    for seed, roughness in enumerate([0.02, 0.02, 0.3, 0.8]):
        rows, pairs = walk(name, 9, seed, roughness=roughness), []
        assert_close(rows[0][3], -rows[0][2])
        for (x, f_old, p, d, alpha), (_, f, g, new, _) in zip(rows, rows[1:], strict=False):
            pairs.insert(0, (alpha * d, g - p))
            hessian = A + np.diag(0.6 * x**2)
            assert_close(new, reference.direction(name, g, p, d, alpha, f_old, f, pairs, hessian))


WITHOUT_REGULARISATION = {
    "ndl1": beta.nezhadhosein(c=0.0),
    "mtths": beta.regularized_secant(beta.three_term_hestenes_stiefel, c=0.0),
}


@pytest.mark.parametrize("name", [name for name in ["auto", *NAMES] if name != "mdy"])
def test_with_exact_steps_on_a_quadratic_a_method_is_linear_cg(name):
    rows = walk(WITHOUT_REGULARISATION.get(name, name), N + 1, quartic=0.0, roughness=0.0)
    x = rows[0][0]
    residual = d = -A @ x
    for row in rows[:N]:
        assert_close(row[0], x, 1e-6)
        alpha = residual @ residual / (d @ A @ d)
        x, new = x + alpha * d, residual - alpha * A @ d
        d, residual = new + new @ new / (residual @ residual) * d, new
    assert np.linalg.norm(rows[N][0]) < 1e-7


@pytest.mark.long
@pytest.mark.parametrize("name", NAMES)
def test_a_fixed_preconditioner_is_a_change_of_variables(name):
    C = np.linalg.cholesky(spd(N, 5, seed=1))
    plain = walk(name, 7, C=C, roughness=0.1)
    preconditioned = walk(name, 7, P=C @ C.T, x=C @ plain[0][0], roughness=0.1)
    for ours, theirs in zip(preconditioned, plain, strict=True):
        assert_close(ours[3], C @ theirs[3])


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "least", "most"),
    [("hz", 7 / 8, np.inf), ("dk", 0.5, np.inf), ("m1cg", 0.5, np.inf), ("m2cg", 0.01, np.inf)]
    + [(name, 1, 1) for name in ("tths", "ttprp", "ttfr", "mtths")],
)
def test_a_rule_descends_as_promised_after_any_step(name, least, most):
    optimizer = jaxcg.scale_by_cg(name)

    def step(carry, noise):
        x, p, d, state = carry
        y = noise[1:] * jnp.exp(3 * noise[0])
        g = p + y * jnp.where(d @ y < 0, -1, 1)
        x = x + jnp.exp(2 * noise[1]) * d / jnp.maximum(jnp.linalg.norm(d), 1e-9)
        minus_d, state = optimizer.update(g, state, x)
        return (x, g, -minus_d, state), g @ minus_d / (g @ g)

    def path(noise):
        zero = jnp.zeros(3)
        (*_, state), descents = jax.lax.scan(step, (zero, zero, zero, optimizer.init(zero)), noise)
        return descents, state.restarts

    descents, restarts = jax.jit(jax.vmap(path))(np.random.default_rng(0).normal(size=(500, 8, 4)))
    assert not restarts.any(), "the safeguard must not be what keeps the promise"
    assert least - 1e-6 <= descents.min() and descents.max() <= most + 1e-6


def test_fatemis_first_rule_without_memory_is_hager_and_zhangs():
    theirs = walk(beta.hager_zhang(theta=1.0), 8)
    for ours, row in zip(walk(beta.fatemi_m1(m=0), 8), theirs, strict=True):
        assert_close(ours[3], row[3])


def test_the_modified_secant_along_y_scales_y():
    rows = walk(beta.modified_secant(beta.perry, delta=0.5, u="y"), 2)
    (_, f_old, p, d, alpha), (_, f, g, new, _) = rows
    s, y = alpha * d, g - p
    ybar = y * (1 + 0.5 * (2 * (f_old - f) + (p + g) @ s) / (s @ y))
    assert_close(new, -g + (g @ ybar - g @ s) / (d @ ybar) * d)


def test_ivan_and_lajans_t_may_follow_their_ratio():
    rows = walk(beta.ivan_lajan(t=lambda t_k: 2 * t_k), 5)
    for ours, half in zip(rows, walk(beta.scaled(beta.dai_yuan, 0.5), 5), strict=True):
        assert_close(ours[3], half[3])


@pytest.mark.parametrize(
    "rule", [lambda step: step.gg / 0.0, lambda step: jnp.nan, lambda step: 1e3 * step.gg / step.gd]
)
def test_a_direction_that_is_not_finite_or_not_downhill_is_replaced(rule):
    for _, _, g, d, _ in walk(rule, 4):
        np.testing.assert_array_equal(d, -g)


def test_restarts_come_when_their_tests_say():
    def restarted(test):
        return [np.array_equal(d, -g) for _, _, g, d, _ in walk("hz", 8, restart=test)]

    assert restarted(restart.never()) == [True] + [False] * 7
    assert restarted(restart.periodic(3)) == [True, False, False] * 2 + [True, False]
    either = restart.any_of(restart.periodic(3), restart.powell(0.5))
    rows, age = walk("hz", 12, restart=either), 0
    for (_, _, p, _, _), (_, _, g, d, _) in zip(rows, rows[1:], strict=False):
        age = 0 if age == 2 or abs(g @ p) >= 0.5 * g @ g else age + 1
        assert np.array_equal(d, -g) == (age == 0)


def bfgs(H, s, y):
    V = np.eye(N) - np.outer(y, s) / (s @ y)
    return V.T @ H @ V + np.outer(s, s) / (s @ y)


def test_shannos_rule_on_a_young_dense_matrix_is_self_scaled_bfgs():
    rows, H = walk("shanno", 10, preconditioner=precondition.dense()), None
    for (_, _, p, d, alpha), (_, _, g, new, _) in zip(rows, rows[1:], strict=False):
        s, y = alpha * d, g - p
        H = np.eye(N) * (s @ y) / (y @ y) if H is None else H * max(1, s @ y / (y @ H @ y))
        H = bfgs(H, s, y)
        assert_close(new, -H @ g)


@pytest.mark.parametrize("m", [1, 3])
def test_shannos_rule_on_the_limited_memory_is_lbfgs(m):
    rows, pairs = walk("shanno", 10, preconditioner=precondition.limited_memory(m)), []
    for (_, _, p, d, alpha), (_, _, g, new, _) in zip(rows, rows[1:], strict=False):
        pairs.append((alpha * d, g - p))
        s, y = pairs[-1]
        H = np.eye(N) * (s @ y) / (y @ y)
        for pair in pairs[-m:]:
            H = bfgs(H, *pair)
        assert_close(new, -H @ g)
