"""A solve minimises what `fun` would return at that moment."""

import dataclasses
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax

import jaxcg
from tests.common import cases, rosenbrock

CENTRE = 0.0


def square(x, c):
    return jnp.sum((x - c) ** 2)


def by_attribute(holder):
    return lambda x: square(x, holder.c), (), lambda c: setattr(holder, "c", c)


def by_entry(holder, key):
    return lambda x: square(x, holder[key]), (), lambda c: holder.__setitem__(key, c)


def by_global(fun):
    return fun, (), lambda c: globals().update(CENTRE=c)


def by_global_array(fun):
    return fun, (), lambda c: globals().update(CENTRE=jax.device_put(np.float32(c)))


@dataclasses.dataclass(slots=True)
class Slots:
    c: object = 0.0


class Model:
    def __call__(self, x):
        return square(x, self.centre())

    def centre(self):
        return CENTRE


def by_new_key():
    settings = {}
    return (
        lambda x: square(x, sum(settings.values())),
        (),
        lambda c: (settings.clear(), settings.update({c: c})),
    )


def by_object_in_a_list():
    holders = [Slots()]
    return lambda x: square(x, holders[0].c), (), lambda c: setattr(holders[0], "c", c)


def by_nnx():
    from flax import nnx

    model = nnx.Dict({"c": nnx.Param(jnp.zeros(()))})
    return (
        lambda x: square(x, model["c"][...]),
        (),
        lambda c: nnx.update(model, {"c": jnp.full((), c, float)}),
    )


def by_frame():
    frame = pd.DataFrame({"c": [0.0]})
    return (
        lambda x, f: square(x, f["c"].to_numpy()[0]),
        (frame,),
        lambda c: frame.__setitem__("c", [c]),
    )


def by_object_in_args():
    holder = Slots(np.zeros(2))
    return lambda x, h: square(x, h.c), (holder,), holder.c.fill


def by_buffer(wrap):
    buffer = np.zeros(2)
    return lambda x: wrap(lambda x: square(x, buffer))(x), (), buffer.fill


def in_scan(x):
    return lax.scan(lambda total, entry: (total + square(entry, CENTRE), None), 0 * x[0], x)[0]


def in_cond(x):
    return lax.cond(x[0] < 1e6, lambda: square(x, CENTRE), lambda: square(x, 0.0))


def in_while(x):
    return square(
        x, lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] + CENTRE / 2), (0, 0.0))[1]
    )


def in_checkpoint(x):
    return jax.checkpoint(lambda x: Model()(x))(x)


def on_host(x):
    centre = jax.pure_callback(lambda c=CENTRE: np.float32(c), jax.ShapeDtypeStruct((), "float32"))
    return square(x, centre.astype(x.dtype))


@jax.custom_jvp
def by_tangent_rule(x):
    return square(x, CENTRE)


@jax.custom_vjp
def by_cotangent_rule(x):
    return square(x, CENTRE)


by_tangent_rule.defjvp(lambda p, t: (by_tangent_rule(*p), jnp.sum(2 * (p[0] - CENTRE) * t[0])))
by_cotangent_rule.defvjp(lambda x: (by_cotangent_rule(x), x), lambda x, c: (2 * c * (x - CENTRE),))

ROUTES = {
    "class attribute": lambda: by_attribute(type("Config", (), {})),
    "module attribute": lambda: by_attribute(types.ModuleType("config")),
    "slots": lambda: by_attribute(Slots()),
    "beside a large dict": lambda: by_attribute(types.SimpleNamespace(a=dict.fromkeys(range(500)))),
    "list entry": lambda: by_entry([0.0], 0),
    "new key": by_new_key,
    "object in a list": by_object_in_a_list,
    "second method": lambda: by_global(Model()),
    "through vmap": lambda: by_global(lambda x: jax.vmap(Model())(x).sum()),
    "through checkpoint": lambda: by_global_array(in_checkpoint),
    "nnx": by_nnx,
    "frame in args": by_frame,
    "object in args": by_object_in_args,
    "buffer": lambda: by_buffer(lambda f: f),
    "buffer in a new jit": lambda: by_buffer(lambda f: jax.jit(lambda x: f(x))),
    "scan": lambda: by_global_array(in_scan),
    "cond": lambda: by_global_array(in_cond),
    "while": lambda: by_global_array(in_while),
    "host": lambda: by_global(on_host),
    "custom_jvp": lambda: by_global(by_tangent_rule),
    "custom_vjp": lambda: by_global(by_cotangent_rule),
}


@pytest.mark.parametrize("route", cases(ROUTES, with_nnx="nnx"))
def test_a_change_by_any_route_is_seen_and_compiles_nothing(route, compilations):
    with jax.enable_x64(False):
        fun, args, change = ROUTES[route]()
        for centre in 3.0, 4.0, 5.0:
            change(centre)
            compilations.clear()
            result = jaxcg.minimize(fun, np.zeros(2), args)
            assert centre == 3 or len(compilations) == (route == "host")
            assert result.success
            np.testing.assert_allclose(result.x, centre, rtol=1e-6)


def test_a_python_number_inside_a_loop_or_a_branch_is_seen():
    def fun(x):
        return in_scan(x) + in_cond(x) + in_while(x) + in_checkpoint(x)

    for centre in 3.0, 4.0:
        globals().update(CENTRE=centre)
        np.testing.assert_allclose(jaxcg.minimize(fun, np.zeros(2), gtol=1e-9).x, centre)


@pytest.mark.long
def test_a_batch_sees_a_change_too():
    fun, _, change = ROUTES["class attribute"]()
    for centre in 1.0, 5.0:
        change(centre)
        np.testing.assert_allclose(jaxcg.minimize_many(fun, np.zeros((3, 2))).x, centre)


@pytest.mark.long
def test_a_rule_a_restart_and_a_preconditioner_are_traced_like_fun(compilations):
    settings = Slots({"beta": 1.0, "period": 100, "scale": 1.0})

    def history(**changes):
        settings.c |= changes
        return jaxcg.minimize(
            rosenbrock,
            np.zeros(3),
            method=lambda step: settings.c["beta"] * step.gg / step.pp,
            restart=lambda step: step.age >= settings.c["period"],
            preconditioner=lambda v: settings.c["scale"] * v,
            history=2,
        ).history

    first = history()
    compilations.clear()
    later = jax.device_get([history(beta=0.5), history(scale=4.0), history(period=1)])
    assert not compilations
    assert later[0].beta[1] == pytest.approx(first.beta[1] / 2)
    assert later[1].gg[0] == pytest.approx(4 * first.gg[0])
    assert later[2].restarted.all() and not first.restarted[1]


@pytest.mark.parametrize(
    ("centre", "args"),
    [
        (lambda k: 10**-k, (1,)),
        (lambda n: 1e10 / n**2, (100_000,)),
        (lambda t0, t1: t1 - t0, (1.7e9, 1.7e9 + 2.5)),
        (lambda t0, t1: t1 - t0, (np.float64(1.7e9), np.float64(1.7e9 + 2.5))),
        (lambda w: 2.0 if isinstance(w, float) else 3.0, (0.1,)),
        (lambda n: lax.fori_loop(0, n, lambda _, c: c + 1, 0.0), (3,)),
        (lambda p: jnp.linalg.norm(jnp.array([3.0, 4.0]), ord=p), (1,)),
        (lambda n: jnp.diff(jnp.array([1.0, 4.0, 9.0]), n=n)[0], (2,)),
    ],
)
def test_numbers_in_args_mean_what_they_mean_in_python(centre, args):
    with jax.enable_x64(False):
        result = jaxcg.minimize(lambda x, *a: square(x, centre(*a)), np.zeros(2), args)
        np.testing.assert_allclose(result.x, float(centre(*args)), rtol=1e-6)


@pytest.mark.parametrize(
    ("centre", "args", "expected"),
    [
        (lambda A: A.at[0].set(5.0).sum(), (np.ones(2),), 6),
        (lambda A, i: A[jnp.asarray(i)], (np.arange(4.0), 3), 3),
    ],
)
def test_numpy_arrays_in_args_may_be_used_as_jax_arrays(centre, args, expected):
    result = jaxcg.minimize(lambda x, *a: square(x, centre(*a)), np.zeros(2), args)
    np.testing.assert_allclose(result.x, expected)


@pytest.mark.long
def test_a_jitted_fun_follows_the_rule_of_jit():
    shift = Slots(0.0)
    fun = jax.jit(lambda x, c, A: square(x, c + A + shift.c))
    for c in 1.0, 2.0, 2.0:
        np.testing.assert_allclose(jaxcg.minimize(fun, np.zeros(2), (c, np.full(2, c))).x, 2 * c)
        shift.c += 1
    jax.clear_caches()
    np.testing.assert_allclose(jaxcg.minimize(fun, np.zeros(2), (2.0, np.full(2, 2.0))).x, 7)


def test_fun_is_traced_once_for_each_call():
    chex.clear_trace_counter()
    fun = chex.assert_max_traces(rosenbrock, n=2)
    assert jaxcg.minimize(fun, np.zeros(2)).success and jaxcg.minimize(fun, np.ones(2)).success
    with pytest.raises(AssertionError, match="traced"):
        jaxcg.minimize(fun, np.zeros(2))


@pytest.mark.long
@pytest.mark.parametrize("chosen", [None, "bfloat16"])
def test_matrix_products_are_at_full_precision_unless_the_user_chose(chosen):
    def solve(A):
        return jaxcg.minimize(lambda x: jnp.sum((A @ x - 1) ** 2), np.zeros(30), method="hz").x

    # The solver's own matrices are square, and always at full precision.
    with jax.default_matmul_precision(chosen):
        lines = (
            jax.export.export(jax.jit(solve), platforms=["cuda"])(np.ones((41, 30)))
            .mlir_module()
            .splitlines()
        )
    full = ["HIGHEST" in line for line in lines if "dot_general" in line and "41x30" in line]
    assert len(full) >= 2 and set(full) == {chosen is None}
