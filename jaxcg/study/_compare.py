"""`compare`: every method on every problem."""

import collections
import json
import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from tqdm import tqdm

import jaxcg
from jaxcg._base import checks
from jaxcg.study import _store as store
from jaxcg.study._bundle import Bundle, grouped
from jaxcg.study._fingerprint import fingerprint, solver_source
from jaxcg.study._measure import Runner
from jaxcg.study._optional import require
from jaxcg.study._problem import Problem
from jaxcg.study._solver import Solver
from jaxcg.study._store import Row
from jaxcg.study._traces import traced_method, traced_problem

if TYPE_CHECKING:
    from pandas import DataFrame

# The stopping test of Hager and Zhang's CG_DESCENT, usual on CUTEst.
_ABSOLUTE_GTOL, _RELATIVE_GTOL = 1e-6, 1e-12
_MOST_ITERATIONS = 2**30


def compare(
    methods: Iterable[str] | Mapping[str, Any],
    problems: Iterable[Problem],
    *,
    path: str | os.PathLike[str] | None = None,
    gtol: float | Callable[[Problem], float] | None = None,
    norm: float = math.inf,
    maxiter: int = 10_000,
    timed: bool = False,
    progress: bool = True,
) -> "DataFrame":
    """Run every method on every problem.

    It evaluates each answer itself, and calls it solved if the value is finite and the
    gradient passes the test. A method that raises gets a row with the error. JAX's
    caches are cleared as it goes, since a long comparison would fill the memory.

    Args:
        methods: a list of names, or a dict from a label to a name, a rule, a
            `jaxcg.Method` or a `Solver`.
        problems: a list, each a `Problem`.
        path: a file to save each row to. Rows found there are not run again, unless
            they hold an error or the method, the problem or a setting has changed.
        gtol: the bound on the gradient's norm: a number, or a function of the problem.
            The default, max(1e-6, 1e-12 ‖g₀‖), needs float64.
        norm: the norm of that test: `math.inf` or 2. With 2, every iteration makes a
            call to the host, which is slow.
        maxiter: the most iterations.
        timed: whether to measure time, as the best of up to five warm runs. Each solve
            is then compiled separately, which takes much longer.
        progress: whether to show a progress bar.

    Returns:
        A pandas frame with a row per problem and method, and the columns `problem`,
        `method`, `n`, `solved`, `status`, `nit`, `nfev`, `nf`, `ng`, `fun`,
        `grad_norm`, `gtol`, `seconds`, `compile_seconds` and `error`.
    """
    require("pandas")
    methods, problems = _labelled(methods), _listed(problems)
    if norm not in (2, math.inf):
        raise ValueError(f"norm must be 2 or math.inf, but got {norm!r}.")
    checks.count(0)("maxiter", maxiter)
    maxiter = min(int(maxiter), _MOST_ITERATIONS)
    gtols = {problem: _gtol(gtol, problem) for problem in problems}
    if gtol is None:
        _warn_unless_float64(problems)
    plan = _Plan(gtols, float(norm), maxiter, bool(timed))
    file = None if path is None else Path(path)

    rows = _blank_rows(methods, problems, plan, keyed=file is not None)
    pending = set(rows)
    if file is not None:
        stored = store.resume(file)
        saved = {_identity(r): r for r in stored if r["error"] is None}
        for pair, row in rows.items():
            if _identity(row) in saved:
                row |= saved[_identity(row)]
                pending.remove(pair)
        # `load` gives the newest rows, so a reused row may have to be written again.
        reused = [row for pair, row in rows.items() if pair not in pending]
        if not set(map(_identity, reused)) <= set(map(_identity, store.current(stored))):
            for row in reused:
                store.append(file, row)

    done = len(rows) - len(pending)
    with tqdm(total=len(rows), initial=done, unit="solve", disable=not progress) as bar:
        for pair, outcome in plan.run(methods, problems, frozenset(pending)):
            rows[pair] |= outcome
            if file is not None:
                store.append(file, rows[pair])
            bar.set_postfix_str(pair[0].name, refresh=False)
            bar.update()
    return store.as_frame(rows.values())


@dataclass(frozen=True)
class _Plan:
    # `None` stands for the default test, which needs the gradient at the start.
    gtols: dict[Problem, float | None]
    norm: float
    maxiter: int
    timed: bool

    def run(
        self,
        methods: dict[str, Any],
        problems: list[Problem],
        pending: frozenset[tuple[Problem, str]],
    ) -> Iterator[tuple[tuple[Problem, str], Row]]:
        left = [p for p in problems if any((p, label) in pending for label in methods)]
        groups = [[p] for p in left] if self.timed else grouped(left)
        for number, group in enumerate(groups):
            if number:
                jax.clear_caches()
            bundle = Bundle(group, self.norm, self.timed)
            for label, method in methods.items():
                wanted = [p for p in group if (p, label) in pending]
                for problem, outcome in self._outcomes(method, bundle, wanted):
                    yield (problem, label), outcome

    def _outcomes(
        self, method: Any, bundle: Bundle, wanted: list[Problem]
    ) -> Iterator[tuple[Problem, Row]]:
        if not wanted:
            return
        try:
            bundle.measure(wanted[0], wanted[0].x0)
            runner = Runner(method, bundle)
        except Exception as error:
            if len(bundle.problems) == 1:
                yield wanted[0], _failure(error)
                return
            # One bad problem must not take the others with it.
            for problem in wanted:
                alone = Bundle([problem], self.norm, self.timed)
                yield from self._outcomes(method, alone, [problem])
            return
        for problem in wanted:
            try:
                outcome = runner.row(problem, self._gtol(bundle, problem), self.maxiter)
            except Exception as error:
                outcome = _failure(error)
            yield problem, outcome

    def _gtol(self, bundle: Bundle, problem: Problem) -> float:
        given = self.gtols[problem]
        if given is not None:
            return given
        relative = _RELATIVE_GTOL * bundle.measure(problem, problem.x0)[1]
        return max(_ABSOLUTE_GTOL, relative if math.isfinite(relative) else 0)


def _failure(error: Exception) -> Row:
    message = f"{type(error).__name__}: {error}"
    return {"solved": False, "status": "ERROR", "error": message}


def _blank_rows(
    methods: dict[str, Any], problems: list[Problem], plan: _Plan, keyed: bool
) -> dict[tuple[Problem, str], Row]:
    """A row for each pair, before it is run. If `keyed`, with what it depends on."""
    rows = {
        (p, label): dict.fromkeys(store.COLUMNS) | {"problem": p.name, "method": label, "n": p.n}
        for p in problems
        for label in methods
    }
    if keyed:
        settings = {
            "norm": f"{plan.norm:g}",
            "maxiter": plan.maxiter,
            "timed": plan.timed,
            "device": next(iter(jnp.zeros(()).devices())).device_kind,
        }
        problem_keys = {p: fingerprint(traced_problem(p), p.x0, plan.gtols[p]) for p in problems}
        method_keys = {
            label: fingerprint(m, None if isinstance(m, Solver) else solver_source())
            for label, m in methods.items()
        }
        for (problem, label), row in rows.items():
            row["settings"] = settings
            row["problem_key"] = problem_keys[problem]
            row["method_key"] = method_keys[label]
            if not isinstance(methods[label], str | Solver):
                row["parts_key"] = fingerprint(traced_method(methods[label], problem))
    return rows


def _identity(row: Row) -> str:
    fields = ("problem", "method", "settings", "problem_key", "method_key", "parts_key")
    return json.dumps([row.get(field) for field in fields], sort_keys=True)


def _gtol(gtol: Any, problem: Problem) -> float | None:
    if gtol is None:
        return None
    value: Any = gtol(problem) if callable(gtol) else gtol
    checks.finite_nonnegative(f"gtol({problem!r})" if callable(gtol) else "gtol", value)
    return float(value)


def _warn_unless_float64(problems: list[Problem]) -> None:
    leaves = jax.tree.leaves([problem.x0 for problem in problems])
    if any(jnp.finfo(leaf.dtype).bits < 64 for leaf in leaves):
        warnings.warn(
            "The default gtol is meant for float64, and rounding may put it out of "
            "reach here. Call jax.config.update('jax_enable_x64', True) before making "
            "the problems, or pass gtol.",
            stacklevel=3,
        )


def _labelled(methods: Any) -> dict[str, Any]:
    if isinstance(methods, str) or not isinstance(methods, Iterable):
        methods = [methods]
    labels = list(methods)
    for label in labels:
        if not isinstance(label, str):
            raise TypeError(
                "methods must be a list of names, or a dict from labels to methods "
                f"such as {{'mine': rule, 'hz': 'hz'}}, but it holds {label!r}."
            )
    _check_distinct("methods", labels)
    labelled = dict(methods) if isinstance(methods, Mapping) else {m: m for m in labels}
    for label, method in labelled.items():
        if isinstance(method, str):
            if method.lower() != "auto":
                jaxcg.methods.get(method)  # A misspelt name should not wait its turn.
        elif not (callable(method) or isinstance(method, jaxcg.Method | Solver)):
            raise TypeError(
                f"methods[{label!r}] must be a name, a rule, a jaxcg.Method or a "
                f"Solver, but got {method!r}."
            )
    return labelled


def _listed(problems: Any) -> list[Problem]:
    listed = list(problems) if isinstance(problems, Iterable) else [problems]
    for problem in listed:
        if not isinstance(problem, Problem):
            raise TypeError(f"problems must each be a Problem(name, fun, x0), not {problem!r}.")
    _check_distinct("problems", [problem.name for problem in listed])
    return listed


def _check_distinct(argument: str, names: list[str]) -> None:
    if not names:
        raise ValueError(f"{argument} is empty.")
    name, times = collections.Counter(names).most_common(1)[0]
    if times > 1:
        raise ValueError(f"{argument} holds the name {name!r} {times} times.")
