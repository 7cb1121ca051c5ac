"""Running one method on one problem, and judging the answer."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax

import jaxcg
from jaxcg.study._bundle import Bundle
from jaxcg.study._problem import Problem
from jaxcg.study._solver import Run, Solver
from jaxcg.study._store import Row

# A timed solve is repeated this often, unless its runs have taken this long already.
_REPEATS, _ENOUGH_SECONDS = 5, 2.0


class Runner:
    """A method, ready for the problems of a bundle."""

    def __init__(self, method: Any, bundle: Bundle) -> None:
        self.method, self.bundle = method, bundle
        start = time.perf_counter()
        self._solve = None if isinstance(method, Solver) else bundle.compile(method)
        self._compile_seconds = time.perf_counter() - start

    def row(self, problem: Problem, gtol: float, maxiter: int) -> Row:
        start = time.perf_counter()
        solve = self._prepared(problem, gtol, maxiter)
        setup = self._compile_seconds + time.perf_counter() - start
        (run, status), first = _clocked(solve)
        fun, grad_norm = self.bundle.measure(problem, run.x)
        solved = math.isfinite(fun) and grad_norm <= gtol
        if status is None:
            status = _inferred_status(solved, int(run.nit) >= maxiter)
        row = {
            "solved": solved,
            "status": jaxcg.Status(int(status)).name,
            "nit": int(run.nit),
            "nfev": int(run.nfev),
            "nf": int(run.nfev if run.nf is None else run.nf),
            "ng": int(run.nfev if run.ng is None else run.ng),
            "fun": fun,
            "grad_norm": grad_norm,
            "gtol": gtol,
        }
        if self.bundle.timed:
            best = self._best_time(solve, first, solved)
            row |= {"seconds": best, "compile_seconds": setup + max(first - best, 0)}
        return row

    def _prepared(
        self, problem: Problem, gtol: float, maxiter: int
    ) -> Callable[[], tuple[Run, Any]]:
        ours = self._solve
        if ours is not None:
            return lambda: ours(problem, gtol, maxiter)
        theirs = self.method.prepare(problem)
        # A bound on ‖g‖∞ that implies the test, whichever norm that uses.
        bound = gtol / problem.n ** (1 / self.bundle.norm)

        def solve() -> tuple[Run, None]:
            run = theirs(problem.x0, bound, maxiter)
            if not isinstance(run, Run):
                raise TypeError(f"A Solver's solve must return a Run, not a {type(run).__name__}.")
            return run, None

        return solve

    def _best_time(self, solve: Callable[[], Any], first: float, solved: bool) -> float:
        # Ours was compiled beforehand. Another solver may compile in its first run.
        times = [first if self._solve else _clocked(solve)[1]]
        while solved and len(times) < _REPEATS and sum(times) < _ENOUGH_SECONDS:
            times.append(_clocked(solve)[1])
        return min(times)


def _clocked(solve: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    output = jax.block_until_ready(solve())
    return output, time.perf_counter() - start


def _inferred_status(solved: bool, out_of_iterations: bool) -> jaxcg.Status:
    if solved:
        return jaxcg.Status.CONVERGED
    return jaxcg.Status.MAX_ITERATIONS if out_of_iterations else jaxcg.Status.STOPPED
