"""Sets of problems of any size: the functions, with their starts and minima."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxcg._base import checks
from jaxcg.study import _functions as f
from jaxcg.study._problem import Problem

# The largest block of an extended function.
_FEWEST_VARIABLES = 4


class _Entry(NamedTuple):
    """`start` is a pattern to repeat. Callables take the indices i = 1, …, n."""

    fun: Callable[..., Any]
    start: list[float] | Callable[[np.ndarray], np.ndarray]
    minimum: float | Callable[[np.ndarray], float] | None

    def problem(self, name: str, n: int) -> Problem:
        i = np.arange(1.0, n + 1)
        x0 = self.start(i) if callable(self.start) else np.resize(self.start, n)
        least = float(self.minimum(i)) if callable(self.minimum) else self.minimum
        return Problem(f"{name}-{n}", self.fun, x0, minimum=least)


def _exponential_minimum(slopes: np.ndarray) -> float:
    """The least value of Σ exp(xᵢ) − cᵢxᵢ, which is at xᵢ = log cᵢ."""
    return np.sum(slopes * (1 - np.log(slopes)))


_ENTRIES = [
    _Entry(f.extended_rosenbrock, [-1.2, 1], 0.0),
    _Entry(f.extended_white_holst, [-1.2, 1], 0.0),
    _Entry(f.extended_freudenstein_roth, [0.5, -2], 0.0),
    _Entry(f.extended_beale, [1, 0.8], 0.0),
    _Entry(f.extended_himmelblau, [1], 0.0),
    _Entry(f.extended_tridiagonal_1, [2], 0.0),
    _Entry(
        f.extended_three_exponentials,
        [0.1],
        lambda i: i.size // 2 * np.sqrt(8) * np.exp(-0.1),
    ),
    _Entry(f.extended_maratos, [1.1, 0.1], None),
    _Entry(f.extended_cliff, [0, -1], lambda i: i.size // 2 * (1 + np.log(20)) / 20),
    _Entry(f.extended_bd1, [0.1], 0.0),
    _Entry(f.extended_denschnb, [1], 0.0),
    _Entry(f.extended_denschnf, [2, 0], 0.0),
    _Entry(f.extended_powell, [3, -1, 0, 1], 0.0),
    _Entry(f.extended_wood, [-3, -1], 0.0),
    _Entry(f.extended_miele_cantrell, [1, 2, 2, 2], 0.0),
    _Entry(f.extended_penalty, lambda i: i, None),
    _Entry(f.extended_tridiagonal_2, [1], None),
    _Entry(f.generalized_tridiagonal_1, [2], None),
    _Entry(f.perturbed_quadratic, [0.5], 0.0),
    _Entry(f.quadratic_qf1, [1], lambda i: -0.5 / i.size),
    _Entry(f.quadratic_qf2, [0.5], None),
    _Entry(f.raydan_1, [1], lambda i: i.sum() / 10),
    _Entry(f.raydan_2, [1], lambda i: i.size),
    _Entry(f.diagonal_1, lambda i: np.full(i.size, 1 / i.size), _exponential_minimum),
    _Entry(f.diagonal_2, lambda i: 1 / i, lambda i: _exponential_minimum(1 / i)),
    _Entry(f.diagonal_4, [1], 0.0),
    _Entry(f.diagonal_5, [1.1], lambda i: i.size * np.log(2)),
    _Entry(f.hager, [1], lambda i: _exponential_minimum(np.sqrt(i))),
    _Entry(f.arwhead, [1], 0.0),
    _Entry(f.biggsb1, [0], 0.0),
    _Entry(f.broyden_tridiagonal, [-1], 0.0),
    _Entry(f.dqdrtic, [3], 0.0),
    _Entry(f.edensch, [0], None),
    _Entry(f.engval1, [2], None),
    _Entry(f.liarwhd, [4], 0.0),
    _Entry(f.nondiagonal, [-1], 0.0),
    _Entry(f.quartc, [2], 0.0),
    _Entry(f.tridia, [1], 0.0),
]
_SCALABLE = {entry.fun.__name__: entry for entry in _ENTRIES}

# In the order of their Table 1.
_IVAN_LAJAN = {
    "rosenbrock": _SCALABLE["extended_rosenbrock"],
    "powell": _SCALABLE["extended_powell"],
    "tridiagonal_1": _SCALABLE["extended_tridiagonal_1"],
    "tridiagonal_2": _SCALABLE["extended_tridiagonal_2"]._replace(start=[2]),
    "dquadratic": _SCALABLE["dqdrtic"],
    "fred": _SCALABLE["extended_freudenstein_roth"]._replace(start=lambda i: i),
    "freudenstein_roth": _SCALABLE["extended_freudenstein_roth"],
    "biggsb1": _SCALABLE["biggsb1"],
    "miele_cantrell": _SCALABLE["extended_miele_cantrell"],
    "nondiagonal": _SCALABLE["nondiagonal"],
}


def scalable(n: int, names: Iterable[str] | None = None) -> list[Problem]:
    """38 functions of the kind that Andrei tests on, each with `n` variables.

    Problems are named like `extended_rosenbrock-1000`, so sizes can be mixed in one
    comparison. `minimum` is the global minimum, where it has a closed form; a descent
    from the start may end at a local one. Functions made of blocks of two or four
    variables ignore those that do not fill a last block.

    Args:
        n: the number of variables, at least 4.
        names: take only these functions, such as `["extended_rosenbrock", "hager"]`.
    """
    checks.count(_FEWEST_VARIABLES)("n", n)
    n = int(n)
    return [_SCALABLE[k].problem(k, n) for k in checks.chosen(names, _SCALABLE)]


def ivan_lajan(n: int) -> list[Problem]:
    """The ten functions of Ivan and Lajan's Table 1, each with `n` ≥ 4 variables.

    Where their appendix is garbled we use the standard function of that name: Powell's
    singular function, extended tridiagonal 1, DQDRTIC, Freudenstein and Roth's from
    (1, …, n) for "Fred", and Miele and Cantrell's for "Mill and Cornwell". BIGGSB1
    starts from zero, since their start is its minimiser.
    """
    checks.count(_FEWEST_VARIABLES)("n", n)
    n = int(n)
    return [entry.problem(name, n) for name, entry in _IVAN_LAJAN.items()]
