"""Each option of a solve, in each setting that a solve can run in."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcg

TARGETS = np.linspace(1, 3, 16).reshape(4, 4)
FEATURES = ["progress", "callback", "history", "resume", "has_aux", "preconditioner"]
SETTINGS = ["plain", "jit", "vmap", "grad", "minimize_many", "automatic mesh", "explicit mesh"]


def fun(x, t):
    return jnp.sum(jnp.exp(x) - t * x)


def solver(minimize, features, seen):
    def solve(t):
        options = {
            "progress": True,
            "callback": seen.append,
            "history": 50,
            "has_aux": True,
            "preconditioner": lambda v: v / 2,
        }
        options = {name: options[name] for name in features if name in options}
        objective = (lambda x, t: (fun(x, t), jnp.exp(x))) if "has_aux" in features else fun
        if "resume" in features:
            same = {key: options[key] for key in ("has_aux", "preconditioner")}
            options["resume"] = minimize(objective, 0 * t, t, gtol=1e-9, maxiter=0, **same).state
        return minimize(objective, 0 * t, t, gtol=1e-9, **options)

    return solve


@contextlib.contextmanager
def on_mesh(kind, shape, spec):
    names = ("a", "b")[: len(shape)]
    mesh = jax.make_mesh(shape, names, axis_types=(kind,) * len(shape))
    with jax.set_mesh(mesh):
        yield jax.device_put(TARGETS, NamedSharding(mesh, spec))


def run(setting, solve):
    if setting == "grad":
        gradient, result = jax.grad(lambda t: ((r := solve(t)).x.sum(), r), has_aux=True)(TARGETS)
        np.testing.assert_allclose(gradient, 1 / TARGETS)
        return result
    if setting.endswith("mesh"):
        kind = AxisType.Auto if setting.startswith("auto") else AxisType.Explicit
        with on_mesh(kind, (4,), P("a")) as targets:
            result = solve(targets)
            assert result.x.sharding.is_equivalent_to(targets.sharding, 2)
            return result
    return {"jit": jax.jit(solve), "vmap": jax.vmap(solve)}.get(setting, solve)(TARGETS)


def check(result, features, seen, capsys):
    result = jax.device_get(result)
    jax.effects_barrier()
    assert result.success.all()
    np.testing.assert_allclose(result.x, np.log(TARGETS), atol=1e-8)
    assert bool(capsys.readouterr().err) == ("progress" in features)
    if "callback" in features:
        assert len(seen) == result.nit.sum()
    if "history" in features:
        np.testing.assert_array_equal(result.history.fun[..., -1], result.fun)
    if "has_aux" in features:
        np.testing.assert_allclose(result.aux, TARGETS)


@pytest.mark.long
@pytest.mark.parametrize("setting", SETTINGS)
def test_the_features_work_together_in_each_setting(setting, capsys):
    seen, many = [], setting == "minimize_many"
    features = [name for name in FEATURES if not (many and name == "resume")]
    solve = solver(jaxcg.minimize_many if many else jaxcg.minimize, features, seen)
    check(run(setting, solve), features, seen, capsys)


@pytest.mark.long
@pytest.mark.parametrize("setting", ["minimize_many", "explicit mesh"])
def test_without_a_callback_they_work_in_slices(setting, capsys):
    features, many = ["progress", "history", "has_aux", "preconditioner"], "many" in setting
    solve = solver(jaxcg.minimize_many if many else jaxcg.minimize, features, [])
    check(run(setting, solve), features, [], capsys)


def test_a_batch_cannot_resume():
    with pytest.raises(ValueError, match="minimize_many cannot resume.*vmap"):
        jaxcg.minimize_many(fun, TARGETS, TARGETS, resume={})


@pytest.mark.long
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=["automatic", "explicit"])
@pytest.mark.parametrize("pooled", [False, True], ids=["vmap", "minimize_many"])
def test_they_work_together_on_a_batch_over_part_of_a_mesh(kind, pooled, capsys):
    seen, features = [], [name for name in FEATURES if name != "resume"]
    solve = solver(jaxcg.minimize_many if pooled else jaxcg.minimize, features, seen)
    with on_mesh(kind, (2, 2), P("a")) as targets:
        check((solve if pooled else jax.vmap(solve))(targets), features, seen, capsys)
