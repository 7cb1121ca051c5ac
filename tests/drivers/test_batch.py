import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from tests.common import rosenbrock


@pytest.mark.long
def test_each_problem_gets_what_vmap_gives_it(dtype):
    def fun(x, a, sign):
        return sign * rosenbrock(x, a), x[0]

    random = np.random.default_rng(0)
    x0s, a, signs = (random.uniform(-2, 2, (50, 2)), random.uniform(0.5, 1.5, 50), np.ones(50))
    signs[[3, 40]] = -1, np.nan
    maxiter = np.where(np.arange(50) == 7, 2, 500)
    options = {"has_aux": True, "history": 3, "gtol": 1e-3}
    ours = jaxcg.minimize_many(fun, x0s, (a, signs), maxiter=maxiter, in_flight=8, **options)
    theirs = jax.vmap(lambda x, m, *args: jaxcg.minimize(fun, x, args, maxiter=m, **options))(
        x0s, maxiter, a, signs
    )
    np.testing.assert_array_equal(ours.status, theirs.status)
    assert ours.status[np.array([3, 40, 7])].tolist() == [
        Status.UNBOUNDED,
        Status.NOT_FINITE,
        Status.MAX_ITERATIONS,
    ]
    solved = np.asarray(ours.success)
    assert solved.sum() == 47 and ours.state is None
    np.testing.assert_allclose(ours.x[solved, 0], a[solved], atol=1e-2)
    np.testing.assert_array_equal(ours.aux, ours.x[:, 0])
    # In float32 the two programs' rounding already parts their first steps.
    rows = 1 if dtype == np.float32 else 3
    np.testing.assert_allclose(
        ours.history.fun[solved, :rows], theirs.history.fun[solved, :rows], rtol=1e-5
    )


def test_in_axes_says_what_is_shared():
    def fun(p, centre, weights, name):
        return jnp.sum(weights * (p[name] - centre) ** 2) * p["on"].astype(float)

    centres = np.arange(6.0).reshape(2, 3)
    start, args = {"w": jnp.zeros(2), "on": jnp.array(True)}, (centres, np.array([1.0, 4.0]), "w")
    results = jaxcg.minimize_many(fun, start, args, in_axes=(None, 1, None, None))
    np.testing.assert_allclose(results.x["w"], centres.T, atol=1e-12)
    assert results.x["on"].tolist() == [True, True, True]
    with pytest.raises(ValueError, match="in_axes .* each of the 3 args"):
        jaxcg.minimize_many(fun, start, args, in_axes=(None, (1, None, None)))


@pytest.mark.long
def test_it_is_differentiable_and_jittable():
    def total(centres, scale):
        return jaxcg.minimize_many(
            lambda x, c: (x - scale * c) ** 2, jnp.zeros(5), centres, in_flight=2
        ).x.sum()

    by_centre, by_scale = jax.jit(jax.grad(total, (0, 1)))(jnp.arange(5.0), 3.0)
    np.testing.assert_allclose(by_centre, 3)
    assert by_scale == pytest.approx(10)


@pytest.mark.long
def test_stragglers_do_not_hold_up_the_rest():
    trips = []

    def fun(x, hard):
        jax.debug.callback(lambda: trips.append(1))
        return jnp.where(hard, rosenbrock(x), jnp.sum((x - 1) ** 2))

    hard = np.arange(400) % 100 == 0
    results = jaxcg.minimize_many(fun, np.zeros((400, 20)), hard, in_flight=16, gtol=1e-6)
    jax.effects_barrier()
    assert results.success.all()
    assert len(trips) * 16 < 400 * int(results.nfev.max()) / 5


@pytest.mark.long
def test_memory_for_state_is_bounded_by_the_problems_in_flight():
    x0s = jax.ShapeDtypeStruct((100_000, 30), float)
    program = jax.jit(lambda x: jaxcg.minimize_many(rosenbrock, x)).lower(x0s).compile()
    assert program.memory_analysis().temp_size_in_bytes < 100_000 * 30 * 8


def test_it_shows_progress_and_calls_back(capsys):
    seen = []
    results = jaxcg.minimize_many(
        rosenbrock, np.zeros((5, 2)), progress=True, callback=seen.append, in_flight=2
    )
    assert len(seen) == results.nit.sum()
    assert "5/5" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("x0s", "options", "words"),
    [
        (np.zeros((3, 2)), {"args": np.ones(4)}, r"3 in x0s, 4 in args\[0\]"),
        (np.zeros((0, 2)), {}, "positive number of problems"),
        (0.0, {}, "no arrays with such an axis"),
        (np.zeros((3, 2)), {"in_axes": (0, 0, 0)}, "in_axes must be"),
        (np.zeros((3, 2)), {"in_axes": 2}, "axis 2 for x0s"),
        (np.zeros((3, 2)), {"in_flight": 0}, "in_flight must be"),
        (np.zeros((3, 2)), {"gtol": np.array([1, -1, 1])}, "gtol must be"),
        (np.zeros((10**5, 2)), {"history": True}, "history .* GiB"),
    ],
)
def test_a_wrong_call_is_explained(x0s, options, words):
    with pytest.raises(ValueError, match=words):
        jaxcg.minimize_many(rosenbrock, x0s, **options)
