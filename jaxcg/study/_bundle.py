"""Problems that share their compiled programs.

Compiling a solve takes far longer than running most, so problems of one shape become
the branches of one function, and an index picks among them at run time.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

import jaxcg
from jaxcg._base import _xla as xla
from jaxcg.study._problem import Problem
from jaxcg.study._solver import Run
from jaxcg.study._traces import choice_of_auto

# More branches save little, and put more work at risk between two saved rows.
_MOST_BRANCHES = 24


def grouped(problems: Iterable[Problem]) -> Iterator[list[Problem]]:
    """Lists of bounded length, each of problems of one shape that `auto` treats alike."""
    groups: dict[Any, list[Problem]] = {}
    for problem in problems:
        leaves, structure = jax.tree.flatten(problem.x0)
        shape = (structure, choice_of_auto(problem), *((a.shape, a.dtype) for a in leaves))
        groups.setdefault(shape, []).append(problem)
    for group in groups.values():
        size = math.ceil(len(group) / math.ceil(len(group) / _MOST_BRANCHES))
        yield from (group[i : i + size] for i in range(0, len(group), size))


def norm_of(gradient: Any, order: float) -> float:
    leaves = [np.abs(np.ravel(leaf)).astype(float) for leaf in jax.tree.leaves(gradient)]
    with np.errstate(over="ignore"):
        return float(np.linalg.norm(np.concatenate(leaves), order))


class Bundle:
    """Evaluates and solves its problems. With `timed`, it compiles as a user would."""

    def __init__(self, problems: list[Problem], norm: float, timed: bool) -> None:
        self.problems, self.norm, self.timed = problems, norm, timed
        # Under jit, each branch is traced once however many methods run on it.
        self._branches = [jax.jit(_value_and_grad(problem)) for problem in problems]
        self._evaluate = jax.jit(self._switch, compiler_options=xla.options(_on_cpu()))

    def _switch(self, x: Any, index: Any) -> tuple[jax.Array, Any]:
        return jax.lax.switch(index, self._branches, x)

    def measure(self, problem: Problem, x: Any) -> tuple[float, float]:
        """The value, and the norm of the gradient, at `x`."""
        x = jax.tree.map(_like, problem.x0, x)
        value, gradient = self._evaluate(x, self._index(problem))
        return float(value), norm_of(gradient, self.norm)

    def _index(self, problem: Problem) -> np.int32:
        return np.int32(self.problems.index(problem))

    def compile(self, method: Any) -> Callable[..., tuple[Run, Any]]:
        """`solve(problem, gtol, maxiter)`, which gives a `Run` and a `Status`."""
        test = _EuclideanTest() if self.norm == 2 else None

        def minimize(x0: Any, index: Any, gtol: Any, maxiter: Any) -> tuple[Run, Any]:
            result = jaxcg.minimize(
                self._switch,
                x0,
                (index,),
                jac=True,
                method=method,
                gtol=gtol,
                maxiter=maxiter,
                callback=test,
            )
            return Run(result.x, result.nit, result.nfev), result.status

        def inputs(problem: Problem, gtol: float, maxiter: int) -> tuple[Any, ...]:
            return problem.x0, self._index(problem), np.float64(gtol), np.int32(maxiter)

        lowered = jax.jit(minimize).lower(*inputs(self.problems[0], 0.0, 0))
        program = lowered.compile(None if self.timed else xla.options(_on_cpu()))

        def solve(problem: Problem, gtol: float, maxiter: int) -> tuple[Run, Any]:
            if test is None:
                return program(*inputs(problem, gtol, maxiter))
            test.gtol = gtol
            while True:
                run, status = program(*inputs(problem, gtol / problem.n**0.5, maxiter))
                if int(status) != jaxcg.Status.STOPPED:
                    return run, status
                if self.measure(problem, run.x)[1] <= gtol:
                    return run, jaxcg.Status.CONVERGED
                # The test saw an interpolated gradient, smaller than the true one.
                test.gtol /= 2

        return solve


class _EuclideanTest:
    """A callback that stops at ‖g‖₂ < `gtol`. `minimize` itself tests only ‖g‖∞."""

    gtol = 0.0

    def __call__(self, iterate: Any) -> bool:
        return norm_of(iterate.jac, 2) < self.gtol


def _value_and_grad(problem: Problem) -> Callable[[Any], tuple[jax.Array, Any]]:
    return jax.value_and_grad(lambda x: problem.fun(x, *problem.args))


def _like(start: jax.Array, leaf: Any) -> np.ndarray:
    if np.shape(leaf) != start.shape:
        raise ValueError(
            f"The answer has shape {np.shape(leaf)} where the start has {start.shape}."
        )
    return np.asarray(leaf, start.dtype)


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"
