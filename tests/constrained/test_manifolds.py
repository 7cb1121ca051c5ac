"""Manifolds, against eigenvalues and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Bounds, Constraint, Status
from jaxcg.manifolds import simplex, sphere, stiefel
from tests.common import spd

pytestmark = pytest.mark.usefixtures("lenient")

A = spd(20, 100)
VALUES, VECTORS = np.linalg.eigh(A)
RANDOM = np.random.default_rng(0)


def distance(x, target):
    return jnp.sum((x - target) ** 2)


def test_fun_sees_only_the_sphere_and_the_solve_resumes(dtype):
    norms = []

    def rayleigh(x):
        jax.debug.callback(norms.append, jnp.linalg.norm(x))
        return x @ A @ x

    part = jaxcg.minimize(rayleigh, np.full(20, 1e-20), manifold=sphere(), maxiter=5)
    result = jaxcg.minimize(rayleigh, np.full(20, 1e-20), manifold=sphere(), resume=part.state)
    assert result.success and result.fun == pytest.approx(VALUES[0], rel=1e-5)
    assert result.multipliers is None and result.violation is None
    np.testing.assert_allclose(norms, 1, rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_gtol_and_jac_refer_to_the_gradient_along_orthonormal_columns(imaginary):
    skew, weights = RANDOM.normal(size=(20, 20)), np.array([3.0, 2, 1])
    H = A + imaginary * (skew - skew.T)
    start = RANDOM.normal(size=(20, 3)) + imaginary * RANDOM.normal(size=(20, 3))

    def solve(**options):
        fun = lambda X: jnp.sum(weights * (X.conj() * (H @ X)).real)
        result = jaxcg.minimize(fun, start, manifold=stiefel(), gtol=1e-6, **options)
        X, G = np.asarray(result.x), 2 * H @ np.asarray(result.x) * weights
        along = G - X @ (X.conj().T @ G + G.conj().T @ X) / 2
        np.testing.assert_allclose(X.conj().T @ X, np.eye(3), atol=1e-14)
        np.testing.assert_allclose(result.jac.conj(), along, atol=1e-10)
        return result, abs(along).max()

    assert solve(maxiter=3)[1] > 1
    result, slope = solve()
    assert result.success and slope <= 1e-6
    assert result.fun == pytest.approx(weights @ np.linalg.eigvalsh(H)[:3])


@pytest.mark.long
def test_each_part_of_a_tree_has_its_own_set(dtype):
    x0 = {"rows": np.ones((2, 2)), "shares": np.zeros(4), "free": 0.0, "own": {"a": 1.0, "b": 0.0}}
    target = {"rows": np.array([[3.0, 4], [0, -2]]), "shares": np.array([0.9, 0.5, -1, 0.1])}
    target |= {"free": 7.0, "own": {"a": 1.0, "b": 3.0}}
    equal = lambda p: dict.fromkeys("ab", (p["a"] + p["b"]) / 2)
    manifold = {"rows": sphere(axis=1), "shares": simplex(), "free": None, "own": equal}
    seen = []
    result = jaxcg.minimize(
        lambda x: (sum(jax.tree.leaves(jax.tree.map(distance, x, target))), x["shares"].sum()),
        x0,
        manifold=manifold,
        has_aux=True,
        callback=seen.append,
    )
    assert result.success and result.aux == pytest.approx(1) and result.x["shares"][2:].max() == 0
    wanted = [7, 2, 2, 0.6, 0.8, 0, -1, 0.7, 0.3, 0, 0]
    np.testing.assert_allclose(jax.flatten_util.ravel_pytree(result.x)[0], wanted, atol=1e-5)
    np.testing.assert_allclose([at.x["shares"].sum() for at in seen], 1, rtol=1e-6)


@pytest.mark.long
def test_a_batch_is_projected_onto_the_edges_of_the_simplex(dtype):
    targets = np.random.default_rng(0).normal(size=(50, 6))
    levels = ((np.cumsum(-np.sort(-targets), axis=1) - 1) / np.arange(1, 7)).max(axis=1)
    wanted = np.maximum(targets - levels[:, None], 0)
    results = jax.vmap(lambda a: jaxcg.minimize(distance, np.ones(6), a, manifold=simplex()))(
        targets
    )
    assert results.success.all() and results.nfev.max() < 150
    np.testing.assert_allclose(results.x, wanted, atol=np.finfo(dtype).eps ** 0.6)
    np.testing.assert_array_equal(results.x == 0, wanted == 0)


@pytest.mark.long
def test_the_way_off_a_sphere_does_not_mislead_the_probes(dtype):
    for seed in range(4):
        target = 3 * np.random.default_rng(seed).normal(size=(4, 2))
        target[0, 0] = 0
        result = jaxcg.minimize(distance, np.ones((4, 2)), target, manifold=sphere(axis=1))
        assert result.success and result.nfev < 100
        wanted = target / np.linalg.norm(target, axis=1, keepdims=True)
        np.testing.assert_allclose(result.x, wanted, atol=1e-4)


def test_a_map_may_move_the_points_of_its_set():
    result = jaxcg.minimize(distance, [0, 0], np.array([20.0, 0.5]), manifold=jnp.exp, gtol=1e-8)
    assert result.success
    np.testing.assert_allclose(result.x, [20, 0.5])


@pytest.mark.long
def test_a_simplex_with_bounds_and_a_constraint_in_a_batch():
    targets = np.array([[2.0, 0.3, 0.1, -1], [0.25, 0.25, 0.25, 0.25]])
    results = jaxcg.minimize_many(
        distance,
        np.ones(4),
        targets,
        in_axes=(None, 0),
        manifold=simplex(),
        bounds=Bounds(0.0, 0.5),
        constraints=Constraint(lambda x, _: x[1] - x[2], 0.0, 0.0),
    )
    assert results.success.all() and results.multipliers.shape == (2,)
    np.testing.assert_allclose(results.x, [[0.5, 0.25, 0.25, 0], targets[1]], atol=1e-8)


@pytest.mark.long
def test_the_derivative_of_an_eigenvector():
    def ours(t):
        fun = lambda x: x @ (A + t * jnp.diag(jnp.arange(20.0))) @ x
        result = jaxcg.minimize(fun, VECTORS[:, 0] + 0.01, manifold=sphere())
        return jnp.append(result.x, result.fun)

    change = VECTORS.T @ (np.arange(20.0) * VECTORS[:, 0])
    wanted = VECTORS[:, 1:] @ (change[1:] / (VALUES[0] - VALUES[1:]))
    np.testing.assert_allclose(jax.jacrev(ours)(0.0), [*wanted, change[0]], atol=1e-7)


@pytest.mark.long
def test_a_traced_start_that_cannot_be_mapped_is_not_finite():
    solve = lambda x: jaxcg.minimize(jnp.sum, x, manifold=sphere(), gtol=1e-6).status
    assert jax.vmap(solve)(jnp.array([[0.0, 0], [1, 0]])).tolist() == [Status.NOT_FINITE, 0]


@pytest.mark.parametrize(
    ("x0", "manifold", "words"),
    [
        ({"v": np.zeros(3)}, sphere(), r"x0\['v'\] cannot be mapped .* not zero"),
        (np.ones((3, 2)), stiefel(), "independent columns"),
        (np.ones((2, 3)), stiefel(), "as many rows as columns"),
        (np.ones(3), sphere(axis=1), "axis 1"),
        (np.ones(3), sphere, "Call it first"),
        (np.ones(3), "sphere", "manifold must be a function"),
        ({"v": np.ones(3)}, {"w": sphere()}, "prefix"),
        (np.ones(3), jnp.sum, "structure and shapes"),
    ],
)
def test_bad_manifolds_are_named(x0, manifold, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxcg.minimize(lambda x: jnp.sum(jax.tree.leaves(x)[0]), x0, manifold=manifold)
