"""What an accelerator needs and a CPU does not. A CPU stands in for one, or lowers for one."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcg
from jaxcg import precondition
from jaxcg._base import _xla as xla
from jaxcg._base import scaling
from jaxcg._drivers.batch import pool
from tests.common import rosenbrock, run_optax

A = np.eye(30) + 1


def bowl(x):
    inner = jax.custom_vjp(lambda x: x @ A @ x)
    inner.defvjp(lambda x: (inner(x), x), lambda x, c: (2 * c * (A @ x),))
    return inner(x) + jax.lax.scan(lambda v, _: (A @ v / 30, None), x, length=2)[0].sum()


SOLVES = {
    "minimize": lambda x: jaxcg.minimize(bowl, x, gtol=1e-6).x,
    "subspace": lambda x: jaxcg.minimize(bowl, x, preconditioner=precondition.subspace(8)).x,
    "batch": lambda x: jaxcg.minimize_many(bowl, jnp.stack([x, -x]), gtol=1e-6).x,
    "cg": lambda x: run_optax(jaxcg.cg(), bowl, x, 2, jaxcg.value_and_grad_from_state)[0],
}


@pytest.mark.parametrize(
    "name",
    [name if name == "cg" else pytest.param(name, marks=pytest.mark.long) for name in SOLVES],
)
def test_only_an_accelerator_is_asked_for_full_precision(name):
    traced = jax.jit(SOLVES[name]).trace(np.zeros(30))
    for platform in "cpu", "cuda", "tpu":
        lines = traced.lower(lowering_platforms=(platform,)).as_text().splitlines()
        asked = {"HIGHEST" in line for line in lines if "stablehlo.dot_general" in line}
        assert asked == {platform != "cpu"}, platform


def test_a_plain_call_on_a_cpu_does_not_ask(monkeypatch):
    texts, compile = [], jax.stages.Lowered.compile

    def noted(lowered, *options):
        texts.append(lowered.as_text())
        return compile(lowered, *options)

    monkeypatch.setattr(jax.stages.Lowered, "compile", noted)
    jaxcg.minimize(lambda x: jnp.cosh(A[:29, :29] @ x - 1).sum(), np.zeros(29), maxiter=1)
    assert "29x29" in "".join(texts) and "HIGHEST" not in "".join(texts)


def test_subnormal_gradients_leave_the_optax_state_finite():
    with jax.enable_x64(False):
        x, exact = jnp.array([1.0, -2.0, 0.5]), {"xla_cpu_ftz": False}
        steps = jax.jit(lambda x: run_optax(jaxcg.cg(), lambda x: jnp.sum(x**4), x, 300))
        end, state, _ = steps.lower(x).compile(exact)(x)
        unit = jax.jit(lambda norm: scaling.unit_for(norm, jnp.float32(1), [x]))
        assert unit.lower(x[0]).compile(exact)(np.float32(1e-40)) > 1e-38
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(state))
    assert abs(end).max() < 1e-9 and optax.tree.get(state, "value") < 1e-36


@pytest.mark.long
@pytest.mark.usefixtures("accelerator")
def test_large_zeros_are_made_on_the_device(monkeypatch):
    sent, make = [], jax.make_array_from_callback
    monkeypatch.setattr(
        jax, "make_array_from_callback", lambda shape, *a: sent.append(shape) or make(shape, *a)
    )
    assert jaxcg.minimize(lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(50_000), gtol=1e-6).success
    assert max(map(np.prod, sent)) < 5000


@pytest.mark.long
@pytest.mark.usefixtures("accelerator")
def test_a_callback_fetches_only_what_it_shows(monkeypatch):
    fetched, get = [], jax.device_get
    monkeypatch.setattr(jax, "device_get", lambda a: fetched.append(jax.tree.leaves(a)) or get(a))
    counts = []
    jaxcg.minimize(
        rosenbrock, np.zeros(4), maxiter=3, callback=lambda _: counts.append(len(fetched))
    )
    assert [len(arrays) for arrays in fetched[counts[0] : counts[1]] if arrays] == [8]


@pytest.mark.parametrize(("for_cpu", "lanes"), [(True, 512), (False, 16_384)])
def test_the_lanes_of_a_batch_follow_the_device_of_the_solve(for_cpu, lanes):
    with xla.one_form(for_cpu):
        assert pool.usual_width([np.zeros(10)], 10**6) == lanes


@pytest.mark.long
def test_the_scipy_call_runs_a_jax_function_where_its_caller_would(monkeypatch):
    seen, device = set(), jax.devices()[2]

    def fun(x):
        seen.add((jax.config.jax_default_device, jax.config.jax_default_matmul_precision))
        return jnp.sum((jnp.eye(2) @ jnp.diag(x) - 1) ** 2)

    monkeypatch.setattr(xla, "is_for_a_cpu", lambda: False)
    with jax.default_device(device):
        result = jaxcg.scipy.minimize(fun, [0.0, 0.0])
    assert result.success and result.nfev < 2 * result.njev
    assert seen == {(device, "highest")}


def test_an_objective_with_a_linear_solve_keeps_it_whole():
    A = np.array([[2.0, 1], [1, 3]])
    fun = lambda x: jnp.sum((jnp.linalg.solve(A + 0 * x[0], A @ x) - 1) ** 2)
    result = jax.jit(lambda x: jaxcg.minimize(fun, x, method="hz", gtol=1e-9))(np.zeros(2))
    np.testing.assert_allclose(result.x, 1)
