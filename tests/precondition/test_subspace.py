"""The subspace, against the dense matrix, and when `auto` takes it."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxcg
from jaxcg import precondition
from jaxcg._base import _xla as xla
from jaxcg.precondition import _choice
from jaxcg.precondition._basis import Basis
from tests.common import bowl, rosenbrock, run_optax, spd
from tests.precondition.test_dense import DATA, START, network

A, B = spd(60, 1e3), np.random.default_rng(0).normal(size=60)


def quartic(x, A=A, b=B):
    return bowl(x, A, b) + jnp.sum(x**4)


@pytest.mark.long
def test_with_no_compression_it_takes_the_steps_of_the_dense_matrix():
    ours, dense = (
        jaxcg.minimize(rosenbrock, -np.ones(30), preconditioner=p, gtol=0.0, maxiter=40).x
        for p in (precondition.subspace(), precondition.dense())
    )
    np.testing.assert_allclose(ours, dense, atol=1e-6)


def test_the_basis_stays_orthonormal_for_vectors_that_are_nearly_in_its_span(dtype):
    @jax.jit
    def extended(basis, v):
        basis, u, _ = basis.opened().extended([v], 0)
        return basis.stored(), basis.combined(u)[0]

    random, eps = np.random.default_rng(0), np.finfo(dtype).eps
    v = jnp.asarray(random.normal(size=50))
    basis = Basis.empty(31, [v])
    for _ in range(30):
        basis, again = extended(basis, v)
        np.testing.assert_allclose(again, v, atol=50 * eps)
        v += jnp.asarray(eps**0.6 * random.normal(size=50))
    Z = (np.asarray(basis.triangle) @ basis.rows[0])[:30]
    assert basis.count == 30
    np.testing.assert_allclose(Z @ Z.T, np.eye(30), atol=50 * eps)


@pytest.mark.long
def test_a_small_one_trains_a_network_far_beyond_a_limited_memory(dtype):
    ours, limited = (
        jaxcg.minimize(network, START, DATA, maxfev=1500, preconditioner=p).fun
        for p in (precondition.subspace(60), precondition.limited_memory(40))
    )
    assert ours < (0.02 if dtype == np.float64 else 0.5) * limited


@pytest.mark.long
def test_new_directions_do_not_outgrow_a_long_solve():
    result = jaxcg.minimize(
        rosenbrock, np.zeros(150), preconditioner=precondition.subspace(30), gtol=1e-6
    )
    assert result.success and int(result.nfev) < 1.5 * int(result.nit)


@pytest.mark.long
def test_it_resumes_across_compressions_and_auto_keeps_it():
    solve = functools.partial(jaxcg.minimize, quartic, np.zeros(60), gtol=1e-9)
    whole = solve(preconditioner=precondition.subspace(8))
    part = solve(preconditioner=precondition.subspace(8), maxiter=21)
    rest = solve(resume=part.state)
    assert whole.success and "subspace of rank 8" in repr(rest)
    np.testing.assert_array_equal(rest.x, whole.x)


@pytest.mark.long
def test_with_bounds_and_another_rule_it_finds_scipys_zeros():
    random = np.random.default_rng(0)
    M, y = random.normal(size=(90, 60)), random.normal(size=90)
    result = jaxcg.minimize(
        lambda x: jnp.sum((M @ x - y) ** 2),
        np.ones(60),
        method="dk",
        preconditioner=precondition.subspace(9),
        bounds=jaxcg.Bounds(0),
        gtol=1e-9,
    )
    assert result.success
    np.testing.assert_array_equal(result.x == 0, scipy.optimize.nnls(M, y)[0] == 0)


@pytest.mark.long
def test_a_fixed_base_is_a_change_of_variables():
    c = np.geomspace(1, 30, 60)

    def solve(fun, base):
        given = precondition.subspace(12, base=base)
        return jaxcg.minimize(fun, np.zeros(60), (A, B), preconditioner=given, gtol=0.0, maxiter=20)

    scaled = solve(lambda u, *args: bowl(u / c, *args), lambda v: c**2 * v)
    np.testing.assert_allclose(scaled.x / c, solve(bowl, None).x, atol=1e-4)


@pytest.mark.long
def test_a_base_may_follow_the_point():
    scales = np.geomspace(1, 1e8, 60)
    jacobi = precondition.varying(
        lambda x: scales * jnp.cosh(x - 2) + np.diag(A), lambda h, v: v / h
    )
    result = jaxcg.minimize(
        lambda x: jnp.sum(scales * jnp.cosh(x - 2)) + bowl(x, A, B),
        np.zeros(60),
        preconditioner=precondition.subspace(10, base=jacobi),
        gtol=1e-5,
    )
    assert result.success and result.nit < 100


@pytest.mark.long
@pytest.mark.parametrize("pooled", [False, True], ids=["vmap", "minimize_many"])
def test_each_problem_of_a_batch_is_solved(pooled):
    b = np.random.default_rng(1).normal(size=(5, 60)) * np.geomspace(1e-3, 10, 5)[:, None]
    options = {"preconditioner": precondition.subspace(10), "gtol": 1e-9}
    if pooled:
        axes = {"in_axes": (None, None, 0), "in_flight": 3}
        results = jaxcg.minimize_many(bowl, np.zeros(60), (A, b), **axes, **options)
    else:
        results = jax.vmap(lambda b: jaxcg.minimize(bowl, np.zeros(60), (A, b), **options))(b)
    np.testing.assert_allclose(results.x, np.linalg.solve(A, b.T).T, atol=1e-8)


@pytest.mark.long
def test_sharded_and_complex_variables():
    mesh = jax.make_mesh((4,), ("i",), (AxisType.Explicit,))
    sharding = NamedSharding(mesh, PartitionSpec("i"))
    w, c = jax.device_put((np.zeros((20, 2)), np.geomspace(1, 1e3, 40).reshape(20, 2)), sharding)
    result = jaxcg.minimize(
        lambda x, c: jnp.sum(c * (x[0] - 1) ** 2) + jnp.sum(abs(x[1] - 2j) ** 2),
        (w, np.zeros(3, complex)),
        c,
        preconditioner=precondition.subspace(8),
        gtol=1e-8,
    )
    assert result.success and result.x[0].sharding.is_equivalent_to(sharding, 2)
    np.testing.assert_allclose(result.x[1], 2j, atol=1e-8)


def test_the_optax_face_compresses_too():
    optimizer = jaxcg.cg(preconditioner=precondition.subspace(20))
    x = run_optax(optimizer, lambda x: bowl(x, A, B), jnp.zeros(60), 200)[0]
    np.testing.assert_allclose(x, np.linalg.solve(A, B), atol=1e-7)


def lowered(n, rank):
    fun = lambda x: jnp.sum(jnp.log1p((x - 1) ** 2) * jnp.arange(1.0, n + 1))
    solve = lambda x: jaxcg.minimize(fun, x, preconditioner=precondition.subspace(rank)).x
    return jax.jit(solve).lower(jax.ShapeDtypeStruct((n,), float))


@pytest.mark.long
def test_it_holds_its_basis_once_and_a_handful_of_vectors():
    memory = lowered(100_000, 200).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 8 * 100_000 * (200 + 25)


def test_an_accelerator_branches_only_to_compress(monkeypatch):
    monkeypatch.setattr(xla, "whole", lambda function, inputs, **_: function(inputs))
    # Older JAX leaves its choice of platform in the text, as a branch on a constant.
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *given, default, **_: default(*given))
    with xla.one_form(False):
        text = lowered(30_000, 200).as_text()
    assert len(re.findall("stablehlo.case", text)) == 1


def test_a_rank_that_is_too_small_is_refused():
    with pytest.raises(ValueError, match="rank must be an int of at least 3"):
        precondition.subspace(2)


@pytest.mark.parametrize("has_gtol", [False, True])
def test_auto_has_no_cliff_for_a_costly_objective_and_keeps_to_its_budget(has_gtol):
    sizes = np.geomspace(101, 3e6, 200).astype(int).tolist()
    chosen = [_choice.by_cost(n, 8, 20_000.0 * n, has_gtol) for n in sizes]
    ranks = np.array([getattr(p, "rank", n) for p, n in zip(chosen, sizes, strict=True)])
    assert all(p.has_matrix for p in chosen)
    assert np.all(ranks[:-1] / ranks[1:] < 6) and np.all(8 * ranks * sizes <= 2**30)


def test_auto_takes_it_for_a_wide_network():
    def wide(w):
        return jnp.mean((jnp.tanh(DATA[0] @ w[:2]) @ w[2] - DATA[1]) ** 2)

    state = jax.eval_shape(lambda w: jaxcg.minimize(wide, w).state, np.zeros((3, 50_000)))
    assert max(leaf.shape for leaf in jax.tree.leaves(state) if leaf.ndim == 3)[0] > 32
