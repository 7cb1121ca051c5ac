import dataclasses
import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcg
from jaxcg import beta, search, study
from jaxcg.study import Problem, Run, Solver
from jaxcg.study._fingerprint import fingerprint
from jaxcg.study._traces import traced_problem


class Log:
    """Class attributes, so that recording a call does not change the solver."""

    calls = []
    fail_with = None


def moving_by(shift):
    def prepare(problem):
        Log.calls.append(problem.name)
        if Log.fail_with and problem.name == "b":
            raise Log.fail_with
        return lambda x0, gtol, maxiter: Run(np.asarray(x0) + shift, 1, 2)

    return Solver(prepare)


def bowl(x, centre=0.0):
    return jnp.sum((x - centre) ** 2)


PROBLEMS = [Problem("a", bowl, [1.0]), Problem("b", bowl, [2.0])]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "new" / "rows.jsonl"


@pytest.fixture
def run(path, monkeypatch):
    monkeypatch.setattr(Log, "calls", [])

    def run(shift=-1.0, problems=PROBLEMS, **options):
        Log.calls.clear()
        methods = {"m": moving_by(shift)}
        return study.compare(methods, problems, path=path, progress=False, **options)

    return run


@pytest.mark.parametrize("shift", [-1.0, np.inf, np.nan])
def test_saved_rows_are_plain_json_and_are_not_run_again(run, path, shift):
    first = run(shift)
    pd.testing.assert_frame_equal(run(shift), first)
    assert Log.calls == []
    pd.testing.assert_frame_equal(study.load(path), first)
    for line in path.read_text().splitlines():
        json.loads(line, parse_constant=pytest.fail)


def test_an_interrupted_comparison_resumes(run, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Log, "fail_with", KeyboardInterrupt)
        run()
    assert list(run().fun) == [0, 1]
    assert Log.calls == ["b"]


def test_rows_with_an_error_are_tried_again(run, path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Log, "fail_with", MemoryError)
        assert run().status[1] == "ERROR"
    run()
    assert Log.calls == ["b"]
    assert study.load(path).error.isna().all()


@pytest.mark.parametrize(("kept", "again"), [(-1, []), (-20, ["b"]), (9, ["a", "b"])])
def test_a_torn_last_line_is_dropped(run, path, kept, again):
    run()
    path.write_bytes(path.read_bytes()[:kept])
    assert len(study.load(path)) == 2 - len(again)
    run(problems=[*PROBLEMS, Problem("c", bowl, [3.0])])
    assert Log.calls == [*again, "c"]
    assert list(study.load(path).fun) == [0, 1, 4]


@pytest.mark.long
@pytest.mark.parametrize(
    "change",
    [
        {"shift": -2.0},
        {"gtol": 10.0},
        {"norm": 2},
        {"maxiter": 1},
        {"timed": True},
        {"problems": [replace(p, x0=[5.0]) for p in PROBLEMS]},
        {"problems": [replace(p, args=3.0) for p in PROBLEMS]},
        {"problems": [replace(p, fun=lambda x: 2 * bowl(x)) for p in PROBLEMS]},
    ],
)
def test_rows_from_another_set_up_are_not_mixed_in(run, path, change):
    run()
    changed = run(**change)
    assert Log.calls == ["a", "b"]
    pd.testing.assert_frame_equal(study.load(path), changed)


def test_load_drops_the_old_rows_of_a_half_rerun_method(run, path):
    run()
    run(shift=-2.0, problems=PROBLEMS[:1])
    assert list(study.load(path).problem) == ["a"]


def test_load_agrees_with_compare_after_an_edit_is_undone(run, path):
    first = run()
    run(shift=-2.0)
    pd.testing.assert_frame_equal(run(), first)
    assert Log.calls == []
    pd.testing.assert_frame_equal(study.load(path), first)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n\n", "\r\n"])
def test_a_file_that_an_editor_saved_loads_and_resumes(run, path, encoding, newline):
    first = run()
    path.write_bytes(f"\n{path.read_text()}".replace("\n", newline).encode(encoding))
    pd.testing.assert_frame_equal(study.load(path), first)
    run(problems=[*PROBLEMS, Problem("c", bowl, [3.0])])
    assert Log.calls == ["c"] and len(study.load(path)) == 3


@dataclasses.dataclass(slots=True)
class Slots:
    centre: float


def with_rule(centre):
    fun = jax.custom_vjp(lambda x: bowl(x))
    fun.defvjp(lambda x: (fun(x), x), lambda x, c: (2 * c * (x - centre),))
    return fun, ()


def with_class_attribute(centre):
    Log.centre = centre
    return lambda x: bowl(x, Log.centre), ()


@pytest.mark.parametrize(
    "make",
    [
        lambda c: (lambda x, frame: bowl(x, frame["c"].to_numpy()), pd.DataFrame({"c": [c]})),
        lambda c: (lambda x, slots: bowl(x, slots.centre), Slots(c)),
        with_rule,
        with_class_attribute,
    ],
    ids=["frame", "slots", "custom_vjp", "class attribute"],
)
def test_rows_are_run_again_just_when_the_traced_problem_changes(run, make):
    for centre, runs in (1.0, ["a"]), (1.0, []), (2.0, ["a"]):
        fun, args = make(centre)
        run(problems=[Problem("a", fun, [1.0], args)])
        assert Log.calls == runs


@pytest.mark.long
def test_rows_are_run_again_when_a_rule_reads_a_new_value(path):
    methods = {"mine": lambda step: Log.factor * step.gy / step.dy}
    for Log.factor, lines in (1.0, 2), (1.0, 2), (0.5, 3):
        study.compare(methods, PROBLEMS[:1], path=path, progress=False)
        assert len(path.read_text().splitlines()) == lines


def reading_a_global(value):
    return eval("lambda step: factor * step.gy", {"factor": value})


def closing_over(data):
    return jax.jit(lambda x: x @ data)


def test_fingerprints_tell_methods_and_data_apart():
    def values():
        large = np.zeros(5000)
        large[2500] = 1
        return [
            lambda step: step.gy / step.dy,
            lambda step: step.gg / step.dy,
            lambda step: step.gy * step.dy,
            beta.nonnegative(beta.hager_zhang(theta=1.0)),
            beta.nonnegative(beta.hager_zhang(theta=2.0)),
            jaxcg.Method(beta.perry, search.wolfe(c2=0.1)),
            jaxcg.Method(beta.perry, search.wolfe(c2=0.2)),
            jaxcg.Method(beta.perry, search.strong_wolfe(c2=0.2)),
            reading_a_global(1),
            reading_a_global(2),
            closing_over(np.zeros(5000)),
            closing_over(large),
            *map(jaxcg.methods.get, jaxcg.methods.names()),
        ]

    prints = [fingerprint(value) for value in values()]
    assert len(set(prints)) == len(prints)
    assert prints == [fingerprint(value) for value in values()]


def digest_of_all():
    def fun(x):
        return jax.lax.scan(
            lambda c, a: (c + jax.nn.softplus(a), c), x[0], jnp.sort(x) @ jnp.eye(2)
        )[0]

    methods = map(jaxcg.methods.get, jaxcg.methods.names())
    return fingerprint(*methods, traced_problem(Problem("a", fun, [1.0, 2.0])))


def test_fingerprints_are_the_same_in_another_process():
    code = "import tests.conftest, tests.study.test_store as t; print(t.digest_of_all())"
    root = Path(jaxcg.__file__).parents[1]
    there = subprocess.check_output([sys.executable, "-c", code], cwd=root, text=True)
    assert there.strip() == digest_of_all()


def test_a_file_of_the_first_format_still_opens():
    frame = study.load(Path(__file__).with_name("format_1.jsonl"))
    assert list(frame.method) == ["hz", "diverges", "raises"]
    assert list(frame.solved) == [True, False, False]
    assert frame.n[0] == 2 and frame.fun[0] < 1e-10 and frame.fun[1] == np.inf
    assert frame.error[2] == "ZeroDivisionError: division by zero"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("my notes", "not a result file"),
        ('{"format": "jaxcg.study", "version": 99}\n', "version 99.*Upgrade"),
        ('{"format": "jaxcg.study", "version": 1}\n{"a\n', "line 2"),
    ],
)
def test_other_files_are_refused_and_left_alone(run, path, content, message):
    path.parent.mkdir()
    path.write_text(content)
    with pytest.raises(ValueError, match=message):
        run()
    assert path.read_text() == content
