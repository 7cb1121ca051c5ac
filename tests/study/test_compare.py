import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from jaxcg import study
from jaxcg.study import Problem, Run, Solver, _measure


def bowl(x, centre, floor=0.0):
    return jnp.sum((x - centre) ** 2) + floor


def compare(*args, **options):
    return study.compare(*args, progress=False, **options)


def answering(x, **counts):
    run = Run(np.array(x), **({"nit": 1, "nfev": 2} | counts))
    return Solver(lambda problem: lambda x0, gtol, maxiter: run)


BOWL = Problem("bowl", bowl, [0.0, 0.0], 1.0)


def test_problems_that_share_a_compilation_keep_their_own_answers():
    traces = itertools.count()

    def rule(step):
        next(traces)
        return step.gy / step.dy

    problems = [Problem(f"p{k}", bowl, [0.0, k], (k + 2.0, k)) for k in range(4)]
    frame = compare({"mine": rule}, problems)
    for_four = next(traces)
    assert frame.solved.all() and set(frame.status) == {"CONVERGED"}
    np.testing.assert_allclose(frame.fun, range(4), atol=1e-12)
    assert frame.seconds.isna().all()
    jax.eval_shape(lambda: jaxcg.minimize(bowl, BOWL.x0, 1.0, method=rule, gtol=1e-6))
    assert for_four == next(traces) - for_four - 1


def test_a_timed_row_has_the_counts_of_a_plain_solve():
    problem = Problem(
        "tree",
        lambda p: jnp.sum(jnp.cosh(p["w"] - 1)) + (p["b"] - p["w"][0]) ** 2,
        {"w": [0.0, 3.0] * np.ones(2), "b": 2.0},
    )
    row = compare(["prp+"], [problem], gtol=1e-8, timed=True).iloc[0]
    result = jaxcg.minimize(problem.fun, problem.x0, method="prp+", gtol=1e-8)
    assert (row.n, row.nit, row.nfev) == (3, int(result.nit), int(result.nfev))
    assert row.nf == row.ng == row.nfev
    assert row.fun == pytest.approx(2)
    assert np.isfinite([row.seconds, row.compile_seconds]).all()


@pytest.mark.long
def test_the_euclidean_test_stops_at_the_first_iterate_that_passes():
    (problem,) = study.scalable(100, ["raydan_1"])
    gradients = []
    jaxcg.minimize(
        problem.fun,
        problem.x0,
        method="fr",
        gtol=1e-6,
        callback=lambda iterate: gradients.append(np.array(iterate.jac)),
    )
    first, by_largest = (
        1 + np.argmax(np.linalg.norm(gradients, order, axis=1) <= 1e-3) for order in (2, np.inf)
    )
    row = compare(["fr"], [problem], gtol=1e-3, norm=2).iloc[0]
    assert row.nit == first > by_largest
    assert row.solved and row.status == "CONVERGED"
    assert row.grad_norm == pytest.approx(np.linalg.norm(gradients[first - 1]))


def test_answers_are_judged_by_the_runner():
    methods = {
        "right": answering([1.0, 1.0], nf=2, ng=1),
        "wrong": answering([1.0, 4.0]),
        "slow": answering([1.0, 4.0], nit=7),
        "lost": answering([np.nan, 1.0]),
    }
    frame = compare(methods, [BOWL], maxiter=7)
    assert list(frame.solved) == [True, False, False, False]
    assert list(frame.status) == ["CONVERGED", "STOPPED", "MAX_ITERATIONS", "STOPPED"]
    np.testing.assert_array_equal(frame.fun, [0, 9, 9, np.nan])
    np.testing.assert_array_equal(frame.grad_norm, [0, 6, 6, np.nan])
    assert list(frame.ng) == [1, 2, 2, 2]


def test_scipy_can_be_compared():
    def prepare(problem):
        both = jax.jit(jax.value_and_grad(problem.fun))

        def solve(x0, gtol, maxiter):
            options = {"gtol": gtol, "maxiter": maxiter}
            r = scipy.optimize.minimize(both, x0, jac=True, options=options)
            return Run(r.x, r.nit, r.nfev)

        return solve

    problems = study.scalable(4, ["raydan_2", "hager"])
    frame = compare({"bfgs": Solver(prepare)}, problems, gtol=1e-5, norm=2)
    assert frame.solved.all()
    np.testing.assert_allclose(frame.fun, [p.minimum for p in problems])


def test_tolerances():
    far = Problem("far", bowl, [0.0, 1e9], 0.0)
    still = {"still": answering([0.0, 0.0])}
    assert list(compare(still, [BOWL, far]).gtol) == pytest.approx([1e-6, 2e-3])
    frame = compare(still, [BOWL], gtol=lambda problem: problem.n)
    assert frame.gtol[0] == 2 and frame.solved[0]
    with pytest.warns(UserWarning, match="float64"):
        compare(still, [Problem("single", bowl, np.zeros(2, np.float32), 0.0)])


def test_a_method_or_a_problem_that_raises_spoils_only_its_own_rows():
    broken = Problem("broken", lambda x: x.missing, [0.0, 0.0])
    methods = {
        "rule": lambda step: 1 / 0,
        "shape": answering([1.0]),
        "tuple": Solver(lambda problem: lambda *_: (1, 2, 3)),
        "fine": answering([1.0, 1.0]),
    }
    frame = compare(methods, [BOWL, broken]).set_index(["problem", "method"])
    assert list(frame.index[frame.solved]) == [("bowl", "fine")]
    assert set(frame.status[~frame.solved]) == {"ERROR"}
    assert frame.error["bowl", "rule"].startswith("ZeroDivisionError")
    assert "shape (1,)" in frame.error["bowl", "shape"]
    assert "must return a Run" in frame.error["bowl", "tuple"]
    assert frame.error["broken", "fine"].startswith("AttributeError")


@pytest.mark.parametrize(
    ("answer", "durations", "best"),
    [
        (1.0, [9.0, 0.3, 0.2, 0.1, 0.4, 0.2], 0.1),
        (1.0, [9.0, 5.0], 5.0),
        (0.0, [9.0, 0.3], 0.3),
    ],
    ids=["quick", "slow", "failed"],
)
def test_time_is_the_best_of_the_warm_runs(monkeypatch, answer, durations, best):
    class Clock:
        now = 0.0

        def perf_counter(self):
            return self.now

    clock, left = Clock(), list(durations)
    monkeypatch.setattr(_measure, "time", clock)

    def solve(x0, gtol, maxiter):
        clock.now += left.pop(0)
        return Run(np.full(2, answer), 1, 1)

    row = compare({"a": Solver(lambda problem: solve)}, [BOWL], timed=True).iloc[0]
    assert not left
    assert (row.seconds, row.compile_seconds) == pytest.approx((best, 9 - best))


def test_progress_is_shown_unless_turned_off(capsys):
    methods = {"a": answering([1.0, 1.0]), "b": answering([1.0, 1.0])}
    compare(methods, [BOWL])
    assert not capsys.readouterr().err
    study.compare(methods, [BOWL])
    assert "2/2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"methods": ["hzz"]}, "Did you mean 'hz'"),
        ({"methods": [jaxcg.beta.perry]}, "dict from labels"),
        ({"methods": {"a": 3}}, r"methods\['a'\] must be"),
        ({"methods": ["hz", "hz"]}, "'hz' 2 times"),
        ({"methods": []}, "methods is empty"),
        ({"problems": [bowl]}, "problems must each be a Problem"),
        ({"problems": [BOWL, BOWL]}, "'bowl' 2 times"),
        ({"gtol": -1}, "gtol must be a finite number that is not negative"),
        ({"gtol": lambda problem: None}, r"gtol\(Problem.* must be a finite number"),
        ({"norm": 1}, "norm must be 2 or"),
        ({"maxiter": 1.5}, "maxiter must be an int of"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compare(**({"methods": ["hz"], "problems": [BOWL]} | change))
