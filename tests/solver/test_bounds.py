"""Bounds, against SciPy, closed forms and the conditions for a minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxcg
from jaxcg import Bounds, Status, precondition
from tests.common import bowl, rosenbrock, run_optax, spd

pytestmark = pytest.mark.usefixtures("lenient")


def guarded(fun, lower, upper):
    """`fun`, and the list of the points outside the bounds at which it has been called."""
    outside = []

    def note(x, lower, upper):
        if not np.all((lower <= x) & (x <= upper)):
            outside.append(x)

    def checked(x, *args):
        jax.debug.callback(note, x, jnp.asarray(lower, x.dtype), jnp.asarray(upper, x.dtype))
        return fun(x, *args)

    return checked, outside


def random_box(n, seed, condition=100):
    random = np.random.default_rng(seed)
    lower, upper = random.uniform(-1, 0, n), random.uniform(0.01, 1, n)
    kind = random.integers(8, size=n)
    upper = np.where(kind == 0, np.inf, np.where(kind == 1, lower, upper))
    lower = np.where(kind == 2, -np.inf, lower)
    return spd(n, condition, seed), 20 * random.normal(size=n), lower, upper


def quartic(x, A, b):
    return bowl(x, A, b) + jnp.sum(x**4)


def residual(x, g, lower, upper):
    x = np.asarray(x)
    return np.abs(np.clip(x - g, lower.astype(x.dtype), upper.astype(x.dtype)) - x).max()


def distance(x, target):
    return jnp.sum((x - target) ** 2)


@pytest.mark.long
@pytest.mark.parametrize("shape", [(30, 12), (400, 150)])
def test_nonnegative_least_squares_is_scipys_with_its_zeros(dtype, shape):
    for seed in range(4):
        random = np.random.default_rng(seed)
        A, b = random.normal(size=shape), random.normal(size=shape[0])
        result = jaxcg.minimize(
            lambda x, A, b: jnp.sum((A @ x - b) ** 2), np.ones(shape[1]), (A, b), bounds=Bounds(0)
        )
        wanted = scipy.optimize.nnls(A, b)[0]
        assert result.success
        np.testing.assert_array_equal(result.x == 0, wanted == 0)
        np.testing.assert_allclose(result.x, wanted, atol=np.finfo(dtype).eps ** 0.6)


@pytest.mark.long
@pytest.mark.parametrize("gtol", [None, 1e-3])
def test_random_boxes_end_at_a_minimum_with_no_call_outside(dtype, gtol):
    for seed in range(6):
        A, b, lower, upper = random_box(9, seed)
        fun, outside = guarded(quartic, lower, upper)
        start = 3 * np.random.default_rng(seed).normal(size=9)
        result = jaxcg.minimize(fun, start, (A, b), bounds=Bounds(lower, upper), gtol=gtol)
        g = A @ result.x - b + 4 * np.asarray(result.x) ** 3
        assert result.success
        assert not outside
        assert residual(result.x, g, lower, upper) <= 1.1 * (gtol or np.finfo(dtype).eps ** 0.5)
        np.testing.assert_allclose(result.jac, g, atol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [
        *({"method": m} for m in ["fr", "hz", "daniel", "mdy", "ahybridm", "m1cg", "tths"]),
        {"method": "hz", "line_search": jaxcg.search.armijo()},
        {"preconditioner": lambda v: v / jnp.arange(1.0, 21)},
        {"preconditioner": precondition.limited_memory(5)},
        {"preconditioner": precondition.hessian()},
        {"preconditioner": precondition.limited_memory(base=precondition.hessian(1))},
    ],
    ids=lambda options: str(list(options.values())[-1])[:16],
)
def test_every_kind_of_method_takes_bounds(options):
    for seed in range(2):
        A, b, lower, upper = random_box(20, seed)
        fun, outside = guarded(quartic, lower, upper)
        bounds = Bounds(lower, upper)
        result = jaxcg.minimize(fun, np.zeros(20), (A, b), bounds=bounds, gtol=1e-5, **options)
        assert result.success
        assert not outside
        assert residual(result.x, jax.grad(quartic)(result.x, A, b), lower, upper) <= 1.1e-5


@pytest.mark.long
def test_many_bounds_are_taken_up_in_few_steps():
    target = np.random.default_rng(0).normal(size=5000)
    result = jaxcg.minimize(distance, np.ones(5000), target, bounds=Bounds(0, 1.1), gtol=1e-9)
    assert result.nfev < 15
    np.testing.assert_allclose(result.x, np.clip(target, 0, 1.1), atol=1e-9)


ON_A_LINE = [
    (lambda x: -x, 0.0, -np.inf, 1e6, 1e6),
    (lambda x: x, 0.1, 0.1, np.inf, 0.1),
    (lambda x: (x**2 - 1) ** 2, 0.0, 0.0, np.inf, 1),
    (lambda x: (x**2 - 1) ** 2, 0.0, -np.inf, 0.0, -1),
    (lambda x: x * jnp.log(x) + 3 * x, 5.0, 1e-30, np.inf, np.exp(-4)),
    (lambda x: x**2, 5.0, 2.0, 2.0, 2),
    (lambda x: x**2, 5.0, 0.0, np.inf, 0),
    (lambda x: 1e-12 * (x + 1) ** 2, 5.0, 0.0, np.inf, 0),
    (lambda x: 1e12 * (x - 1) ** 2, 5.0, 0.0, 9.0, 1),
]


@pytest.mark.parametrize("case", range(len(ON_A_LINE)))
def test_the_default_test_on_a_line(dtype, case):
    _, start, lower, upper, answer = ON_A_LINE[case]
    fun = lambda x: jax.lax.switch(jnp.asarray(case), [row[0] for row in ON_A_LINE], x)
    result = jaxcg.minimize(fun, start, bounds=Bounds(lower, upper))
    assert result.success
    assert result.x == pytest.approx(answer, rel=1e-5, abs=1e-7)


@pytest.mark.long
def test_a_wrong_gradient_that_holds_every_variable_is_no_success():
    result = jaxcg.minimize(
        distance, np.zeros(2), 1.0, jac=lambda x, c: 2 * (c - x), bounds=Bounds(0)
    )
    assert not result.success


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 0.5), (0.3, None)],
        [[-np.inf, 0.5], [0.3, np.inf]],
        np.array([[-9, 0.5], [0.3, 9]]),
        scipy.optimize.Bounds([-9, 0.3], [0.5, 9]),
        Bounds([None, 0.3], [0.5, None]),
    ],
)
def test_scipys_forms(bounds):
    result = jaxcg.minimize(distance, [0, 0], np.array([1.0, 0.0]), bounds=bounds)
    assert result.x.tolist() == [0.5, 0.3]


@pytest.mark.long
@pytest.mark.parametrize("layers", [1, 9])
def test_a_prefix_of_the_tree_whose_leaves_broadcast(layers):
    x0 = {"w": [(jnp.ones((2, 3)), jnp.ones(3, jnp.float32))] * layers, "z": 1j, "n": np.True_}
    bounds = Bounds({"w": np.array([-1, 0.5, -9]), "z": None, "n": None})

    def fun(x):
        return sum(distance(leaf, -2) for leaf in jax.tree.leaves(x["w"])) + abs(x["z"] + 2) ** 2

    result = jaxcg.minimize(fun, x0, bounds=bounds)
    assert result.success
    np.testing.assert_allclose(result.x["w"][-1][0], [[-1, 0.5, -2]] * 2, rtol=1e-5)
    assert result.x["z"] == pytest.approx(-2, abs=1e-3)


@pytest.mark.parametrize(
    ("x0", "bounds", "words"),
    [
        ({"k": np.ones(3)}, Bounds(np.array([0, 2, 0]), 1), r"x0\['k'\] cross at \[1\]"),
        ({"k": 1.0}, Bounds(np.nan), r"lower for x0\['k'\] holds NaN"),
        ({"k": 1.0}, Bounds(np.inf), r"x0\['k'\] holds inf"),
        ({"k": np.ones(3)}, Bounds(upper=np.ones(2)), r"upper for x0\['k'\] has shape \(2,\)"),
        ({"k": 1j}, Bounds(0), r"x0\['k'\].*complex"),
        ({"k": 1.0}, Bounds({"j": 0}), "prefix"),
        ({"k": 1.0}, Bounds({"k": "low"}), "real numbers"),
        (np.ones(2), (np.zeros(2), np.ones(2)), r"pair of arrays.*jaxcg.Bounds"),
        (np.ones(3), (np.zeros(3), np.ones(3)), "jaxcg.Bounds"),
        (np.ones(3), (0, 1), "jaxcg.Bounds"),
        (np.ones(3), [(0, 1)] * 2, "2 .* pairs, but x0 has 3"),
    ],
)
def test_bad_bounds_get_an_error_that_names_the_leaf(x0, bounds, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxcg.minimize(lambda x: jnp.sum(abs(jax.tree.leaves(x)[0])), x0, bounds=bounds)


@pytest.mark.long
@pytest.mark.parametrize("gtol", [None, 10.0])
def test_traced_bounds_differ_in_a_batch_and_bad_ones_end_at_once(gtol):
    def solve(lower):
        return jaxcg.minimize(distance, jnp.zeros(2), 0.0, bounds=Bounds(lower, 3.0), gtol=gtol)

    results = jax.vmap(solve)(jnp.array([1.0, 2.0, 4.0, np.nan]))
    assert results.success.tolist() == [True, True, False, False]
    assert results.x[:2].tolist() == [[1, 1], [2, 2]]
    assert results.nfev[2:].tolist() == [1, 1]


@pytest.mark.long
def test_minimize_many_takes_shared_bounds_and_one_per_problem():
    lower = np.linspace(-1, 1, 7)[:, None]

    def solve(lower):
        bounds = Bounds(lower, np.array([5, 1.5]))
        target = np.array([0.1, 2.0])
        return jaxcg.minimize_many(
            distance, np.zeros((7, 2)), target, in_axes=(0, None), bounds=bounds, in_flight=3
        ).x

    np.testing.assert_allclose(solve(lower), np.clip([0.1, 2], lower, [5, 1.5]), atol=1e-12)
    np.testing.assert_array_equal(jax.grad(lambda a: solve(a).sum())(lower), lower > 0.1)


@pytest.mark.long
def test_resume_goes_on_as_if_it_had_not_stopped_or_obeys_new_bounds():
    def solve(fun=rosenbrock, upper=0.7, **options):
        return jaxcg.minimize(fun, -np.ones(4), bounds=Bounds(-2, upper), history=99, **options)

    whole, part = solve(), solve(maxiter=9)
    rest = solve(resume=part.state)
    np.testing.assert_array_equal(rest.x, whole.x)
    assert whole.history.trimmed().fun[-1] == pytest.approx(whole.fun)
    np.testing.assert_allclose(solve(resume=whole.state, upper=5).x, 1, atol=1e-7)
    fun, outside = guarded(rosenbrock, -2, 0.2)
    assert solve(fun, 0.2, resume=whole.state).fun == pytest.approx(solve(upper=0.2).fun)
    assert not outside


@pytest.mark.long
@pytest.mark.parametrize(("n", "derivative"), [(8, jax.jacfwd), (40, jax.jacrev)])
def test_derivatives_by_args_and_by_bounds(n, derivative):
    A, b, lower, upper = random_box(n, 3)
    upper = np.maximum(upper, lower + 0.1)

    def solve(b, lower, upper):
        result = jaxcg.minimize(bowl, np.zeros(n), (A, b), bounds=Bounds(lower, upper))
        return result.x, result.fun

    x = np.asarray(solve(b, lower, upper)[0])
    free = (lower < x) & (x < upper)
    inverse = np.zeros((n, n))
    inverse[np.ix_(free, free)] = np.linalg.inv(A[np.ix_(free, free)])
    by_held = np.eye(n) - inverse @ A
    dx, df = derivative(solve, (0, 1, 2))(b, lower, upper)
    assert 0 < free.sum() < n
    np.testing.assert_allclose(
        dx, [inverse, by_held * (x == lower), by_held * (x == upper)], atol=1e-9
    )
    np.testing.assert_allclose(df[1], (A @ x - b) * (x == lower), atol=1e-8)


@pytest.mark.long
def test_a_derivative_by_differences_stays_inside():
    @jax.custom_vjp
    def square(x):
        return x**2

    def pulled(x, c):
        return (c * jax.pure_callback(lambda x: np.where(x < 0, np.nan, 2 * x), x, x),)

    square.defvjp(lambda x: (x**2, x), pulled)

    def solve(c):
        return jaxcg.minimize(
            lambda x: jnp.sum(square(x) / 2 - c * x), jnp.ones(3), bounds=Bounds(0)
        ).x

    gradient = jax.grad(lambda c: solve(c).sum())(jnp.array([1.0, 1e-7, -1.0]))
    np.testing.assert_allclose(gradient, [1, 1, 0], atol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_sharded_variables(kind):
    sharding = NamedSharding(jax.make_mesh((4,), ("i",), (kind,)), PartitionSpec("i"))
    x0, target = jax.device_put((np.zeros(200), np.linspace(-2, 2, 200)), sharding)
    result = jaxcg.minimize(distance, x0, target, bounds=Bounds(-np.ones(200), 1))
    assert result.status == Status.CONVERGED
    assert result.x.sharding.is_equivalent_to(sharding, 1)
    np.testing.assert_allclose(result.x, np.clip(np.asarray(target), -1, 1), atol=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("method", ["auto", "hz"])
def test_the_optax_face_enters_the_box_and_stays(dtype, method):
    A, b, lower, upper = random_box(12, 1)
    fun, outside = guarded(lambda x: quartic(x, A, b), lower, upper)
    optimizer, x = (
        jaxcg.cg(method, bounds=Bounds(lower, upper)),
        jnp.where(lower == upper, lower, 7.0),
    )
    value, grad = jax.value_and_grad(quartic)(x, A, b)
    step, _ = optimizer.update(grad, optimizer.init(x), x, value=value, grad=grad, value_fn=fun)
    x = run_optax(optimizer, fun, optax.apply_updates(x, step), 80)[0]
    wanted = jaxcg.minimize(fun, x, bounds=Bounds(lower, upper)).x
    on_bound = (wanted == lower.astype(dtype)) | (wanted == upper.astype(dtype))
    assert not outside
    np.testing.assert_allclose(x, wanted, atol=np.finfo(dtype).eps ** 0.5)
    np.testing.assert_array_equal(x[on_bound], wanted[on_bound])
