import dataclasses
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Method, beta, precondition, restart, search
from tests.common import rosenbrock, run_optax

NAMES = jaxcg.methods.names()
CENTRES = np.array([-1.0, 0.5, 2.0])


def nested(p, centre):
    w, b = p["layer"]["w"] - centre, p["b"][0] - centre
    return jnp.sum(jnp.array([1.0, 2.0, 3.0]) * w**2 + 0.1 * w**4) + b**2 + 0.5 * b * w[0]


def test_there_are_forty_names():
    assert len(set(NAMES)) == 40


def start():
    return {"layer": {"w": jnp.zeros(3)}, "b": (jnp.ones(()),)}


def through_both_faces(method, centre):
    result = jaxcg.minimize(nested, start(), centre, method=method, gtol=1e-4)
    end, _, _ = run_optax(jaxcg.cg(method), lambda p: nested(p, centre), start(), 80)
    return result.success, (result.x, end)


def families():
    """The methods that differ only in their rule, and so can share a compiled program."""
    found = {}
    for name in NAMES:
        method = jaxcg.methods.get(name)
        key = method.line_search, repr(method.restart), name == "daniel"
        found.setdefault(key, []).append(name)
    return list(found.values())


@pytest.mark.long
@pytest.mark.parametrize("names", families(), ids=" ".join)
def test_every_method_solves_a_batch_of_pytrees_through_both_faces(names, dtype):
    methods = [jaxcg.methods.get(name) for name in names]

    def solve(index, centre):
        def rule(step):
            terms = [method.rule(step) for method in methods]
            if any(isinstance(t, beta.ThreeTerm) for t in terms):
                terms = [t if isinstance(t, beta.ThreeTerm) else beta.ThreeTerm(t) for t in terms]
            return jax.tree.map(lambda *each: jnp.array(each, dtype)[index], *terms)

        return through_both_faces(dataclasses.replace(methods[0], rule=rule), centre)

    indices, centres = np.repeat(np.arange(len(names)), 3), np.tile(CENTRES, len(names))
    success, answers = jax.device_get(jax.jit(jax.vmap(solve))(indices, centres))
    assert success.all(), np.array(names)[indices[~success]]
    for leaf in jax.tree.leaves(answers):
        assert leaf.dtype == dtype
        np.testing.assert_allclose(leaf.T - centres, 0, atol=2e-4)


def test_both_faces_take_a_method_by_its_name_in_any_case():
    assert all(jaxcg.methods.get(name.upper()) == jaxcg.methods.get(name) for name in NAMES)
    success, answers = through_both_faces("PRP+", 0.5)
    assert success
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(answers)), 0.5, atol=2e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [
        {"method": "CG"},
        {"method": lambda step: step.gy / step.dy},
        {"method": "m2cg", "preconditioner": precondition.limited_memory(3)},
        {"method": "daniel", "preconditioner": precondition.dense()},
        {"method": "ttprp", "line_search": search.armijo(), "restart": restart.periodic()},
        {"method": "prp", "line_search": search.accelerated(search.grippo_lucidi())},
        {"method": "mdy", "preconditioner": precondition.dense(), "gtol": 1e-7},
        {"method": "ndl2", "line_search": search.strong_wolfe(first_trial=search.slope_ratio())},
        {"method": "auto", "preconditioner": False},
        {"method": "auto", "preconditioner": lambda v: v * jnp.array([0.25, 1.0])},
        {"method": beta.dai_liao_plus(beta.descent_dai_liao(p=0.2, q=0.9))},
        {
            "method": dataclasses.replace(
                jaxcg.methods.get("m1cg"), rule=beta.dai_kou_floor(beta.fatemi_m1(m=1))
            )
        },
    ],
)
def test_parts_combine_freely(options):
    result = jaxcg.minimize(rosenbrock, [-1.2, 1.0], **options)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.long
def test_dais_hybrid_descends_within_his_bounds_under_wolfe():
    def solve(x0):
        return jaxcg.minimize(
            rosenbrock,
            x0,
            method="dai-hybrid",
            line_search=search.wolfe(c2=0.25),
            gtol=1e-5,
            history=300,
        ).history

    history = jax.vmap(solve)(np.random.default_rng(0).uniform(-2, 2, (30, 4)))
    assert not history.restarted[:, 1:].any()
    descent = history.gd / history.gg
    assert descent.min() >= -2 and descent.max() < 0


@pytest.mark.long
def test_a_constant_may_be_traced():
    def calls(t):
        return jaxcg.minimize(rosenbrock, [-1.2, 1.0], method=beta.dai_liao(t=t), gtol=1e-6)

    results = jax.vmap(calls)(jnp.array([0.0, 100.0]))
    assert results.success.all() and results.nfev[0] != results.nfev[1]


def test_auto_keeps_less_as_the_problem_grows():
    def vectors(n):
        shapes = jax.eval_shape(jaxcg.scale_by_cg().init, jax.ShapeDtypeStruct((n,), float))
        return sum(leaf.size for leaf in jax.tree.leaves(shapes)) // n

    assert vectors(100) > 100 > vectors(5000) > 10 > vectors(10**6)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: search.wolfe(c1=0.5, c2=0.1), ValueError, "c1 must be less than c2"),
        (lambda: search.strong_wolfe(c2=1.5), ValueError, "c2 must be .* between 0 and 1"),
        (lambda: search.approximate_wolfe(c1=0.6), ValueError, "c1 must be .* below 0.5"),
        (lambda: search.armijo(first_trial=search.quadratic_probe()), ValueError, "probe"),
        (lambda: search.wolfe(first_trial=search.shanno_phua), TypeError, "Call it first"),
        (lambda: search.accelerated("wolfe"), TypeError, "search must be a line search"),
        (lambda: search.grippo_lucidi(c2=0.5), ValueError, "c2 must be a number above 1"),
        (lambda: beta.fatemi_m1(m=-1), ValueError, "m must be an int of at least 0"),
        (lambda: beta.dai_liao(tau=1), TypeError, "unexpected keyword argument 'tau'"),
        (lambda: beta.modified_secant(beta.perry, u="g"), ValueError, "u must be 's' or 'y'"),
        (lambda: beta.nonnegative(beta.hager_zhang), TypeError, r"hager_zhang\(\.\.\.\)"),
        (lambda: beta.minimum(beta.perry, 0), TypeError, "must be a function"),
        (lambda: restart.periodic(0), ValueError, "period must be"),
        (lambda: precondition.limited_memory(0), ValueError, "m must be"),
        (lambda: precondition.limited_memory(rescale=1), TypeError, "rescale must be True"),
        (lambda: Method(beta.perry, restart=restart.powell), TypeError, "Call it first"),
        (lambda: Method(beta.perry, preconditioner=np.eye(2)), TypeError, "preconditioner must"),
        (lambda: jaxcg.methods.get("auto"), ValueError, "size"),
        (lambda: jaxcg.cg("hzz"), ValueError, "Did you mean 'hz'"),
    ],
)
def test_a_bad_part_is_refused_with_the_reason(make, error, words):
    with pytest.raises(error, match=words):
        make()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": beta.nonnegative(beta.shanno)}, "three-term rule"),
        ({"method": lambda step: jnp.ones(2)}, "must return a real scalar"),
        ({"restart": lambda step: step.gg}, "must return one boolean"),
        ({"method": "daniel", "line_search": search.grippo_lucidi()}, "Hessian-vector"),
        ({"preconditioner": lambda v: v[:1]}, "preconditioner must return"),
    ],
)
def test_a_combination_that_cannot_work_is_refused(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxcg.minimize(rosenbrock, [0, 0], **options)


@pytest.mark.long
def test_a_preconditioner_that_is_not_positive_definite_is_passed_over():
    result = jaxcg.minimize(lambda x: jnp.sum((x - 1) ** 2), [0, 3], preconditioner=lambda v: -v)
    assert result.success
    np.testing.assert_allclose(result.x, 1)


@pytest.mark.parametrize(
    ("options", "size"),
    [
        ({"preconditioner": precondition.dense()}, "7,450.6 GiB"),
        ({"preconditioner": precondition.limited_memory(10_000)}, "150.5 GiB"),
        ({"method": beta.fatemi_m2(m=9_999)}, "149.0 GiB"),
        ({"history": True, "maxiter": 10**9}, "82.0 GiB"),
    ],
)
def test_what_is_too_large_to_be_meant_is_refused_with_its_size(options, size):
    with pytest.raises(ValueError, match=size):
        jaxcg.minimize(rosenbrock, np.zeros(10**6), **options)


@pytest.mark.long
def test_every_method_and_part_pickles_and_works_in_another_process():
    parts = [
        restart.any_of(restart.powell(0.1), restart.periodic(3)),
        search.armijo(),
        search.wolfe(first_trial=search.slope_ratio()),
        search.accelerated(search.strong_wolfe(first_trial=search.predicted())),
        precondition.dense(),
        precondition.subspace(),
        precondition.limited_memory(3, base=precondition.hessian(1)),
    ]
    things = [*map(jaxcg.methods.get, NAMES), *parts]
    assert pickle.loads(pickle.dumps(things)) == things
    program = """
import pickle, sys
things, jaxcg = pickle.load(sys.stdin.buffer), sys.modules["jaxcg"]
named = dict(zip(jaxcg.methods.names(), things))
assert all(method == jaxcg.methods.get(name) for name, method in named.items())
result = jaxcg.minimize(lambda x: (x - 3) ** 2, 0.0, method=named["hz"], gtol=1e-4)
assert abs(result.x - 3) < 1e-4
"""
    root = Path(__file__).parents[1]
    subprocess.run(
        [sys.executable, "-c", program], input=pickle.dumps(things), check=True, cwd=root
    )
