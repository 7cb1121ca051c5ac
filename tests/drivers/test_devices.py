"""Sharded solves on four virtual devices, and on two real processes."""

import math
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcg
from tests.common import rosenbrock, run_optax

COLLECTIVE = (
    r"= (.*?) (all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)(?:-start)?\("
)


@pytest.fixture(params=[AxisType.Auto, AxisType.Explicit], ids=["automatic", "explicit"])
def put(request):
    mesh = jax.make_mesh((4,), ("devices",), axis_types=(request.param,))
    with jax.set_mesh(mesh):
        yield lambda a, *spec: jax.device_put(a, NamedSharding(mesh, P(*spec)))


def run(function, *inputs):
    """The output, and the most numbers that any collective moves in one array."""
    program = jax.jit(function).lower(*inputs).compile()
    shapes = [
        s
        for found, _ in re.findall(COLLECTIVE, program.as_text())
        for s in re.findall(r"\[([\d,]*)\]", found)
    ]
    sizes = [math.prod(int(n) for n in s.split(",") if n) for s in shapes]
    return program(*inputs), max(sizes, default=0)


def assert_sharded_like(a, b):
    assert a.sharding.is_equivalent_to(b.sharding, a.ndim)


def separable(p, centre):
    r = p["w"] - centre
    return jnp.sum((1 + centre**2) * r**2 + r**4) + jnp.sum((p["b"] - 1) ** 2)


@pytest.mark.long
@pytest.mark.parametrize("method", ["auto", "hz", "m2cg"])
def test_sharded_parameters_stay_sharded(method, put):
    centre = put(np.random.default_rng(0).normal(size=(8, 400)), None, "devices")
    start = {"w": jnp.zeros_like(centre), "b": put(np.zeros(3))}
    result, moved = run(lambda p, c: jaxcg.minimize(separable, p, c, method=method), start, centre)
    assert result.success and 0 < moved <= 100
    np.testing.assert_allclose(result.x["w"], centre, atol=1e-10)
    for leaf in result.x["w"], result.jac["w"]:
        assert_sharded_like(leaf, centre)
    assert not any(
        leaf.size >= 3200 and leaf.is_fully_replicated for leaf in jax.tree.leaves(result.state)
    )


@pytest.mark.long
def test_the_optax_face_and_derivatives_stay_sharded(put):
    centre = put(np.random.default_rng(0).normal(size=(8, 400)), None, "devices")
    start = {"w": jnp.zeros_like(centre), "b": put(np.zeros(3))}

    def both(start, centre):
        end, _, _ = run_optax(jaxcg.cg(), lambda p: separable(p, centre), start, 60)
        return end["w"], jax.grad(lambda c: jaxcg.minimize(separable, start, c).x["w"].sum())(
            centre
        )

    (end, gradient), moved = run(both, start, centre)
    assert 0 < moved <= 100
    np.testing.assert_allclose(end, centre, atol=1e-6)
    np.testing.assert_allclose(gradient, 1)
    assert_sharded_like(end, centre)


@pytest.mark.long
def test_a_few_sharded_parameters_work_with_the_dense_matrix(put):
    centre = put(np.arange(8.0), "devices")
    result = jaxcg.minimize(
        lambda x, c: jnp.sum((1 + c) * (x - c) ** 2), jnp.zeros_like(centre), centre
    )
    np.testing.assert_allclose(result.x, centre, atol=1e-10)
    assert_sharded_like(result.x, centre)


@pytest.mark.long
def test_sharded_data_costs_only_the_sum_of_the_gradient(put):
    random = np.random.default_rng(0)
    X, y = random.normal(size=(2000, 5)), random.normal(size=2000)

    def fit(X, y):
        return jaxcg.minimize(
            lambda w, X, y: jnp.sum((jnp.sum(X * w[None], 1) - y) ** 2), jnp.zeros(5), (X, y)
        )

    result, moved = run(fit, put(X, "devices"), put(y, "devices"))
    assert moved == 5
    np.testing.assert_allclose(result.x, np.linalg.lstsq(X, y)[0], atol=1e-10)


@pytest.mark.long
@pytest.mark.parametrize("pooled", [False, True], ids=["vmap", "minimize_many"])
def test_a_sharded_batch_stays_sharded(pooled, put):
    x0s, a = put(np.zeros((64, 2)), "devices"), put(np.linspace(0.5, 2, 64), "devices")

    def solve(x0s, a):
        if pooled:
            return jaxcg.minimize_many(rosenbrock, x0s, a, in_flight=4)
        return jax.vmap(lambda x, a: jaxcg.minimize(rosenbrock, x, a))(x0s, a)

    results, moved = run(solve, x0s, a)
    assert moved == (0 if pooled else 1)
    np.testing.assert_allclose(np.asarray(results.x)[:, 0], a)
    assert_sharded_like(results.x, x0s)


@pytest.mark.long
def test_it_runs_inside_shard_map(put):
    def solve(a):
        return jaxcg.minimize(rosenbrock, jnp.zeros(2), a[0]).x[:1]

    a = put(np.arange(1.0, 5), "devices")
    sharded = jax.shard_map(solve, in_specs=P("devices"), out_specs=P("devices"), check_vma=False)
    np.testing.assert_allclose(jax.jit(sharded)(a), a)


@pytest.mark.long
def test_two_processes_solve_one_problem():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{listener.getsockname()[1]}"
    root = Path(__file__).parents[2]
    command = [
        sys.executable,
        "-m",
        "examples.many_hosts",
        "--coordinator",
        address,
        "--processes",
        "2",
    ]
    processes = [
        subprocess.Popen([*command, "--id", str(i)], cwd=root, stdout=subprocess.PIPE, text=True)
        for i in range(2)
    ]
    try:
        outputs = [process.communicate(timeout=240)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    for process, output in zip(processes, outputs, strict=True):
        assert process.returncode == 0
        assert "holds 2048 of 4096 variables. Converged." in output
        assert float(re.search(r"error (\S+)", output)[1]) < 1e-4
