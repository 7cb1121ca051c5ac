"""Resuming, and state that outlives the process or the release."""

import functools
import gzip
import pickle
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest

import jaxcg
from jaxcg import precondition
from jaxcg._tracing import checksum
from tests.common import rosenbrock

ROOT = Path(__file__).parents[2]
START = np.array([-1.2, 1.0, -1.2, 1.0])
STORED = {"auto": {}, "m2cg": {"method": "m2cg", "preconditioner": precondition.limited_memory(4)}}


def essentials(result):
    return result.x, result.fun, result.jac, result.nit, result.status


@pytest.mark.long
@pytest.mark.parametrize("options", [*STORED.values(), {"method": "hz"}])
@pytest.mark.parametrize("gtol", [1e-8, None])
def test_a_resumed_solve_goes_on_as_if_it_had_not_stopped(options, gtol):
    def solve(maxiter=10_000, maxfev=10**6, **more):
        return jaxcg.minimize(
            rosenbrock, START, gtol=gtol, maxiter=maxiter, maxfev=maxfev, **options, **more
        )

    whole = solve()
    assert whole.success
    for limit in {"maxiter": 7}, {"maxfev": 11}:
        result = solve(**limit)
        # A run cut short in its last search may succeed early, at a trial that meets gtol.
        while (not result.success or result.nit < whole.nit) and result.nfev < 5 * whole.nfev:
            before, result = result, solve(**limit, resume=result.state)
            assert "maxfev" in limit or result.success or result.nit == before.nit + 7
        chex.assert_trees_all_equal(essentials(result), essentials(whole))
        assert "maxfev" in limit or result.nfev == whole.nfev
    assert solve(0, resume=solve(5).state).nit == 5


def test_a_finished_solve_resumes_to_a_tighter_tolerance_or_at_once_to_the_same():
    def solve(gtol, **more):
        return jaxcg.minimize(rosenbrock, START, gtol=gtol, **more)

    rough, fine = solve(1e-2), solve(1e-9)
    further = solve(1e-9, resume=rough.state)
    assert further.success and rough.nit < further.nit <= fine.nit + 2
    chex.assert_trees_all_equal(essentials(solve(1e-9, resume=fine.state)), essentials(fine))


@pytest.mark.parametrize("gtol", [1e-8, None])
def test_a_success_is_not_carried_over_to_other_args(gtol):
    def fun(x, centre):
        return jnp.sum(jnp.cosh(x - centre))

    state = jaxcg.minimize(fun, START, 1.0, gtol=gtol).state
    result = jaxcg.minimize(fun, START, 2.0, gtol=gtol, resume=state)
    assert result.success
    np.testing.assert_allclose(result.x, 2, atol=1e-7)


@pytest.mark.parametrize(
    ("x0", "options", "words"),
    [
        (START, {"method": "hz"}, "state of method 'auto', but this solve uses 'hz'"),
        (np.zeros(5), {}, r"float64\[4\] where float64\[5\] is needed"),
        (START.astype("float32"), {}, r"where float32\[4\] is needed"),
        (START, {"preconditioner": False}, "does not fit this problem and method"),
    ],
)
def test_a_state_that_does_not_fit_is_refused_even_under_jit(x0, options, words):
    state = jaxcg.minimize(rosenbrock, START, maxiter=3).state
    with pytest.raises(ValueError, match=words):
        jax.jit(lambda state: jaxcg.minimize(rosenbrock, x0, resume=state, **options))(state)


def test_a_state_of_variables_with_other_names_is_refused():
    def fun(p):
        return rosenbrock(jnp.stack([p["m"], *(p[key] for key in p if key != "m")]))

    state = jaxcg.minimize(fun, {"a": 0.0, "m": 2.0}, maxiter=3).state
    with pytest.raises(ValueError, match="other names"):
        jaxcg.minimize(fun, {"z": 0.0, "m": 2.0}, resume=state)


@pytest.mark.parametrize("stored", [jax.device_get, lambda state: state], ids=["numpy", "jax"])
def test_a_float64_state_is_refused_in_float32(stored):
    state = stored(jaxcg.minimize(rosenbrock, START, maxiter=3).state)
    with jax.enable_x64(False), pytest.raises(ValueError, match="in float64.*in float32"):
        jaxcg.minimize(rosenbrock, START, resume=state)


def test_a_state_from_a_later_release_is_refused():
    with pytest.raises(ValueError, match="Upgrade jaxcg"):
        jaxcg.minimize(rosenbrock, START, resume={"format_99": {}})


def optax_steps(options, count, carry=None):
    optimizer, value_and_grad = (jaxcg.cg(**options), optax.value_and_grad_from_state(rosenbrock))

    def step(_, carry):
        x, state = carry
        value, grad = value_and_grad(x, state=state)
        update, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=rosenbrock
        )
        return x + update, state

    start = (jnp.asarray(START), optimizer.init(jnp.asarray(START))) if carry is None else carry
    return jax.lax.fori_loop(0, count, step, start) if count else start


def go_on_from(folder):
    """Run in a new process by the next test."""
    with ocp.StandardCheckpointer() as checkpointer:
        state = checkpointer.restore(Path(folder) / "solver")
        carry = checkpointer.restore(Path(folder) / "optax", optax_steps({}, 0))
    result = jaxcg.minimize(rosenbrock, START, resume=state, maxiter=5)
    np.save(Path(folder) / "ends", [result.x, optax_steps({}, 5, carry)[0]])


@pytest.mark.long
def test_both_states_survive_orbax_and_a_new_process(tmp_path):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "solver", jaxcg.minimize(rosenbrock, START, maxiter=6).state)
        checkpointer.save(tmp_path / "optax", optax_steps({}, 6))
    program = (
        f"import tests.conftest, tests.stored.test_saved as t; t.go_on_from({str(tmp_path)!r})"
    )
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True, timeout=300)
    expected = [jaxcg.minimize(rosenbrock, START, maxiter=11).x, optax_steps({}, 11)[0]]
    np.testing.assert_array_equal(np.load(tmp_path / "ends.npy"), expected)


def by_path(tree):
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


@pytest.mark.long
@pytest.mark.parametrize("name", STORED)
def test_states_stored_in_format_1_still_go_on(name):
    """Never write these files again: users hold states like them.

    Each has both states after six iterations, and the points three iterations later.
    """
    stored = dict(np.load(ROOT / "tests" / "data" / f"format_1_{name}.npz"))
    state = {}
    for key in [key for key in stored if key.startswith("['solver']")]:
        _, version, method, field = key[2:-2].split("']['")
        state.setdefault(version, {}).setdefault(method, {})[field] = stored.pop(key)
    (arrays,) = state["format_1"].values()
    solve = functools.partial(jaxcg.minimize, rosenbrock, START, resume=state, **STORED[name])
    reopened = {key.split("'")[-2]: a for key, a in by_path(solve(maxiter=0).state).items()}
    kept = [key for key in arrays if key.startswith(("direction-metric", "nit"))]
    assert "nit" in kept and len(kept) > 1 and reopened["f"] <= arrays["best-f"] * (1 + 1e-12)
    for key in {"nit", "direction-metric-matrix", "direction-metric-diagonal-0"} & set(kept):
        np.testing.assert_array_equal(reopened[key], arrays[key])
    assert solve(maxiter=3).nit == 9
    assert solve(maxiter=9).fun < rosenbrock(stored.pop("['solver_end']"))

    end, template = stored.pop("['optax_end']"), {"optax": optax_steps(STORED[name], 0)}
    types = {key: (leaf.shape, leaf.dtype) for key, leaf in by_path(template).items()}
    assert {key: (leaf.shape, leaf.dtype) for key, leaf in stored.items()} == types
    carry = jax.tree.structure(template).unflatten([stored[key] for key in types])["optax"]
    # The points were taken with this search.
    search = jaxcg.search.approximate_wolfe(aim=0.7) if name == "auto" else None
    options = STORED[name] | {"line_search": search}
    np.testing.assert_allclose(optax_steps(options, 3, carry)[0], end, rtol=1e-6)


@pytest.mark.long
def test_states_stored_in_format_2_go_on_from_every_phase():
    """Never write this file again. Its default solves stopped in the phases that name them."""
    stored = pickle.loads(gzip.decompress((ROOT / "tests/data/format_2.pickle.gz").read_bytes()))
    assert {"probe", "kick", "search after a kick", "converged"} <= set(stored["states"])
    for phase, state in stored["states"].items():
        (arrays,) = state["format_2"]["auto"].values()
        for gtol in None, 1e-9:
            result = jaxcg.minimize(rosenbrock, START, 0.3, gtol=gtol, resume=state)
            assert result.success and np.abs(result.jac).max() < (gtol or 1e-7), phase
            assert 0 < result.nfev - arrays["nfev"] < (100 if phase == "search" else 30), phase

    rough, batch = stored["rough"], stored["batch"]
    assert str(rough).startswith("Result: Converged.") and "maxiter" in batch.message[1]
    assert jaxcg.minimize(rosenbrock, START, 0.3, gtol=1e-9, resume=rough.state).nit > rough.nit
    results = jax.vmap(lambda state: jaxcg.minimize(rosenbrock, START, 0.3, resume=state))(
        batch.state
    )
    assert results.success.all()


FORMAT_3 = {
    "bounded": {"bounds": jaxcg.Bounds(-2.0, 0.2)},
    "subspace": {"x0": np.zeros(12), "preconditioner": precondition.subspace(6)},
    "constrained": {
        "constraints": jaxcg.Constraint(
            lambda x, a: jnp.stack([x.sum(), x @ x]), [1, -np.inf], [1, 4]
        )
    },
    "manifold": {"manifold": jaxcg.manifolds.sphere()},
    "tree": {
        "fun": lambda p, a: (
            rosenbrock(jnp.concatenate([p["a"].ravel(), p["b"]]), a),
            {"first": p["b"][0]},
        ),
        "x0": {"a": np.zeros((2, 2)), "b": np.zeros(3)},
        "has_aux": True,
    },
}


FORMAT_4 = FORMAT_3 | {
    "plain": {"x0": np.zeros(102)},
    "hz": {"method": "hz"},
    "gtol": {"gtol": 1e-9},
}
STOPS = {
    3: ["plain", "converged", "probe", "kick", "constrained, converged", *FORMAT_3],
    4: ["padded", "padded, converged", "padded, probing", "padded, away from the tested point"]
    + ["constrained, converged", *FORMAT_4],
    5: ["padded", "padded, converged", "padded, near its end", "constrained, converged", *FORMAT_4],
}


def opened(version):
    path = ROOT / f"tests/data/format_{version}.pickle.gz"
    return pickle.loads(gzip.decompress(path.read_bytes()))


@pytest.mark.parametrize(("version", "name"), [(v, name) for v in STOPS for name in STOPS[v]])
def test_states_stored_in_formats_3_to_5_go_on(version, name):
    """Never write these files again. Their solves stopped where their names say."""
    stored, options = opened(version), FORMAT_3 if version == 3 else FORMAT_4
    state = stored["states"][name]
    ((arrays,),) = (method.values() for method in state[f"format_{version}"].values())
    call = {"fun": rosenbrock, "x0": START, "args": 0.3} | options.get(name.split(",")[0], {})
    resumed, whole = jaxcg.minimize(**call, resume=state), jaxcg.minimize(**call)
    assert resumed.success and resumed.nit >= arrays["nit"] and stored["result"].message
    assert resumed.fun == pytest.approx(float(whole.fun), rel=1e-7)
    assert 0 < resumed.nfev - arrays["nfev"] < 2 * whole.nfev


@pytest.mark.long
def test_all_else_that_was_stored_with_format_4_goes_on():
    stored = opened(4)
    results = jax.vmap(lambda state: jaxcg.minimize(rosenbrock, START, 0.3, resume=state))(
        stored["batch"].state
    )
    assert results.success.all() and (results.nit > 6).all()
    assert (
        stored["constrained result"].multipliers.shape == (2,) and stored["covariance"].errors.all()
    )
    assert stored["preconditioners"][1] == precondition.subspace(6)
    options = {"subspace": {"preconditioner": precondition.subspace(6)}, "m2cg": {"method": "m2cg"}}
    for name, (x, state) in stored["optax"].items():
        template = jaxcg.cg(**options.get(name, {})).init(x)
        chex.assert_trees_all_equal_shapes_and_dtypes(state, template)
        assert rosenbrock(optax_steps(options.get(name, {}), 10, (x, state))[0]) < rosenbrock(x)


def test_every_stored_pickle_opens_in_a_new_process():
    program = "import gzip, pickle, sys; [pickle.load(gzip.open(path)) for path in sys.argv[1:]]"
    paths = sorted((ROOT / "tests/data").glob("*.pickle.gz"))
    assert len(paths) >= 5
    subprocess.run([sys.executable, "-c", program, *paths], cwd=ROOT, check=True, timeout=300)


@pytest.mark.long
def test_pickles_of_the_first_release_open_and_go_on():
    """Never write this file again. Its solves and Optax loops have taken six steps."""
    stored = pickle.loads(gzip.decompress((ROOT / "tests/data/format_1.pickle.gz").read_bytes()))
    result = stored["result"]
    assert result.status == jaxcg.Status.MAX_ITERATIONS and "maxiter" in result.message
    assert result.history.fun[-1] == stored["iterate"].fun == result.fun
    assert (stored["status"], stored["outcome"]) == (
        jaxcg.Status.STOPPED,
        jaxcg.search.Outcome.FAILED,
    )

    def fun(p):
        return rosenbrock(jnp.concatenate([p["a"], p["b"]])), {"first": p["a"][0]}

    resumed = jaxcg.minimize(fun, result.x, has_aux=True, resume=result.state)
    assert resumed.success and resumed.nit > 6
    assert jaxcg.minimize(rosenbrock, START, resume=stored["converged_state"]).success
    assert jaxcg.minimize(rosenbrock, np.zeros(102), resume=stored["memory_state"]).success
    for name, carry in stored["optax"].items():
        assert rosenbrock(optax_steps(STORED[name], 80, carry)[0]) < 3.8
    assert stored["memory"] == precondition.limited_memory(5)
    assert stored["searches"][:2] == [jaxcg.search.wolfe(), jaxcg.search.strong_wolfe()]
    assert jaxcg.minimize(rosenbrock, START, **stored["parts"]).success


@pytest.mark.parametrize("size", [4, 2**20 + 4])
def test_the_checksum_tells_swapped_labels_apart_and_is_the_same_in_both_drivers(size, dtype):
    for kind in dtype, np.int32, bool:
        labels = [np.resize(a, size).astype(kind) for a in ([1, 0, 0, 1], [0, 1, 1, 0])]
        sums = [checksum.of([a]) for a in labels]
        assert sums[0] != sums[1] and sums[0] == jax.jit(checksum.of)([labels[0]])
