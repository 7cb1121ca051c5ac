"""What the compiled program holds."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import precondition
from jaxcg._base import _xla as xla
from tests.common import known_fault

N = 50_000
X = jax.ShapeDtypeStruct((N,), float)


def fun(x):
    return jnp.sum(jnp.log1p((x - 1) ** 2) * jnp.arange(1.0, x.size + 1))


def compiled(function, x=X):
    """As a user's would be, and not with the suite's quicker code generator."""
    own = {"xla_cpu_use_fusion_emitters": True} if jax.__version_info__ < (0, 11) else None
    return jax.jit(function).lower(x).compile(own)


def vectors(program):
    memory = program.memory_analysis()
    return round((memory.temp_size_in_bytes + memory.output_size_in_bytes) / (8 * N))


def copies_on_a_rejected_trial(program):
    """Copies of vectors in the loop's body, and in the branches that do not move."""
    text = program.as_text()
    bodies = dict(re.findall(r"^%(\S+) \(.*?\{\n(.*?)^\}", text, re.S | re.M))
    body = bodies[re.search(r" while\(.*body=%([\w.-]+)", text[text.index("ENTRY") :])[1]]
    staying = re.findall(r"branch_computations=\{%([\w.-]+)", body)
    assert staying
    lines = "".join([body, *(bodies[name] for name in staying)])
    return re.findall(rf"f64\[[\d,]*{N}\]\S* copy\(", lines)


@pytest.mark.long
@pytest.mark.parametrize("gtol", [1e-6, None])
@pytest.mark.parametrize(
    ("options", "most"),
    [({"method": "hz"}, 8), ({"preconditioner": precondition.limited_memory(10)}, 30)],
)
def test_memory_stays_within_its_budget_and_a_rejected_trial_copies_nothing(options, most, gtol):
    program = compiled(lambda x: jaxcg.minimize(fun, x, gtol=gtol, **options))
    kept = vectors(program) - vectors(compiled(jax.value_and_grad(fun)))
    assert kept <= most + 9 * (gtol is None)
    copies = copies_on_a_rejected_trial(program)
    if gtol is None and jax.__version_info__ < (0, 11):
        known_fault(not copies, "JAX 0.10 copies two to four of the probes' vectors in each trial.")
    assert not copies
    if gtol is None:
        known_fault(kept <= most + 1, "The probes hold up to nine more vectors. The budget is one.")
    assert kept <= most + (gtol is None)


@pytest.mark.long
def test_a_solve_of_constants_is_not_run_by_the_compiler():
    program = jax.jit(lambda: jaxcg.minimize(fun, np.zeros(3)).x).lower()
    assert "optimization_barrier" in program.as_text()
    assert " while(" in program.compile().as_text()


@pytest.mark.long
def test_a_batch_updates_its_dense_matrices_in_place():
    solve = jax.vmap(lambda x: jaxcg.minimize(fun, x, gtol=1e-6).x)
    text = compiled(solve, np.zeros((64, 33))).as_text()
    loop = text[: text.index("ENTRY")]
    assert "f64[64,33,33]" in loop and not re.search(r"f64\[64,33,33\]\S* copy\(", loop)


@pytest.mark.long
@pytest.mark.parametrize("n", [10, 3000, 10**6])
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_for_accelerators_as_one_loop_with_no_host_call(platform, n):
    # The solver takes no sine, so the sines count the copies of the objective.
    solve = jax.jit(lambda x: jaxcg.minimize(lambda x: fun(x) + jnp.sin(x[0]), x).x)
    text = jax.export.export(solve, platforms=[platform])(np.zeros(n, "float64")).mlir_module()
    assert "callback" not in text and "stablehlo.send" not in text
    assert text.count("stablehlo.while") == 1
    assert text.count("stablehlo.sine ") == 1
    assert platform != "tpu" or not re.search("bitcast_convert.*[fi]64", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def test_a_rule_pays_only_for_the_products_that_it_reads():
    def sums(method):
        text = compiled(lambda x: jaxcg.minimize(fun, x, method=method, gtol=1e-6).x).as_text()
        return len(re.findall(r" (?:reduce|dot)\(", text))

    assert sums("fr") < sums("hz")


@pytest.mark.long
def test_the_solver_does_no_more_for_many_like_leaves_than_for_few():
    def products(count):
        def solve(leaves):
            joined, memory = (
                lambda leaves: fun(jnp.concatenate(leaves)),
                precondition.limited_memory(),
            )
            return jaxcg.minimize(joined, leaves, preconditioner=memory).x

        return jax.jit(solve).lower([np.zeros(10)] * count).as_text().count("stablehlo.dot_general")

    assert 0 < products(200) <= products(12)


@pytest.mark.long
@pytest.mark.parametrize(
    ("size", "options"),
    [
        (6, {}),
        (200, {"gtol": 1e-6}),
        (200, {"method": "hz", "history": 5, "bounds": jaxcg.Bounds(-2, 0.8)}),
    ],
)
def test_the_forms_for_a_cpu_and_for_an_accelerator_give_the_same_iterates(
    size, options, monkeypatch
):
    # Merged kernels round differently, and have tests of their own.
    monkeypatch.setattr(xla, "whole", lambda function, inputs, **_: function(inputs))
    scales = np.geomspace(1, 1e4, size)

    def solve(for_cpu):
        def run(x):
            with xla.one_form(for_cpu):
                return jaxcg.minimize(
                    lambda x: jnp.sum(scales * jnp.cosh(x - 1)), x, maxiter=60, **options
                )

        return jax.jit(run).lower(np.zeros(size))

    ours, theirs = solve(True), solve(False)
    assert theirs.as_text().count("stablehlo.while") == 1
    ours, theirs = ours.compile(), theirs.compile()
    assert " conditional(" in ours.as_text() and " conditional(" not in theirs.as_text()
    a, b = ours(np.zeros(size)), theirs(np.zeros(size))
    assert (a.nit, a.nfev, a.status) == (b.nit, b.nfev, b.status)
    np.testing.assert_allclose(a.x, b.x, atol=1e-9)
