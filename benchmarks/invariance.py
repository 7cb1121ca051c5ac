"""Problems with one known minimum, under changes of unit, origin and start.

A solve is right if it succeeds at that minimum. Any other success is wrong.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks import common

SETTINGS = ("nothing", "bounds", "a constraint")
TIMES = np.linspace(-1, 1, 12)
ANSWER = np.array([0.6, -0.9, 1.3, 0.4, -0.7])
POWERS = np.polynomial.chebyshev.chebvander(TIMES, 4)
MIXING = np.random.default_rng(0).normal(size=(12, 5))


def waves(u):
    return u[0] * jnp.exp(u[1] * TIMES) + jnp.sinh(u[2]) * POWERS[:, 3] + POWERS[:, 2::2] @ u[3:]


# Each predicts twelve data from five variables.
MODELS = {
    "saturating": lambda u: jnp.tanh(POWERS @ u / 3),
    "waves": waves,
    "mixed": lambda u: MIXING @ (u + u**3 / 5),
}


class Case(NamedTuple):
    """The model's variables are `origin + mixture @ (x / unit)`. The data miss the model by `misfit`."""

    start: np.ndarray
    unit: np.ndarray = np.ones(5)
    origin: np.ndarray = np.zeros(5)
    mixture: np.ndarray = np.eye(5)
    answer: np.ndarray = ANSWER
    misfit: float = 0.3
    scale: float = 1.0
    constant: float = 0.0
    # With a constraint: its multiplier, its unit, how much it reads the last four variables, and
    # whether a second one repeats it.
    price: float = 0.1
    limit_unit: float = 1.0
    mixing: float = 0.3
    repeats: float = 0.0


def _correction(random, digits, **more):
    origin = ANSWER + 10 ** -random.uniform(2, digits - 1) * random.normal(size=5)
    return {"start": origin, "origin": origin, **more}


def _mixed(random, digits):
    """A matrix whose condition number is up to 200 in float32, and 2e5 in float64."""
    U, V = (np.linalg.qr(random.normal(size=(5, 5)))[0] for _ in range(2))
    return {"mixture": U * np.logspace(0, -random.uniform(0, digits / 3), 5) @ V}


FAMILIES = {
    "as written": lambda r, digits: {},
    "f scaled": lambda r, digits: {"scale": 10 ** r.uniform(-12, 12)},
    "a constant added": lambda r, digits: {"constant": r.choice([-1, 1]) * 10 ** r.uniform(0, 9)},
    "a close start": lambda r, digits: {
        "start": ANSWER + 10 ** -r.uniform(2, digits) * r.normal(size=5)
    },
    "one unit": lambda r, digits: {"unit": np.full(5, 10 ** r.uniform(-12, 12))},
    "units to 1e±3": lambda r, digits: {"unit": 10 ** r.uniform(-3, 3, 5)},
    "units to 1e±10": lambda r, digits: {"unit": 10 ** r.uniform(-10, 10, 5)},
    "a far origin": lambda r, digits: {"origin": 10 ** r.uniform(0, digits / 3) * r.normal(size=5)},
    "a very far origin": lambda r, digits: {
        "origin": 10 ** r.uniform(digits / 3, 4 if digits < 10 else 11) * r.uniform(-1, 1, 5)
    },
    "mixed variables": _mixed,
    "a correction from zero": _correction,
    "the same, down to zero": functools.partial(_correction, misfit=0.0),
}
CONSTRAINED = {
    "the constraint in any unit": lambda r, digits: {"limit_unit": 10 ** r.uniform(-12, 12)},
    "a large multiplier": lambda r, digits: {"price": 10 ** r.uniform(0, digits - 1), "mixing": 0},
    "a repeated constraint": lambda r, digits: {"repeats": r.uniform(0.1, 10)},
}


def variables(x, case):
    return case.origin + case.mixture @ (x / case.unit)


def load(u, case):
    return u[0] + case.mixing * jnp.sum(u[1:] + u[1:] ** 2 / 4)


def loads(x, case):
    return case.limit_unit * load(variables(x, case), case) * jnp.array([1, case.repeats])


@functools.cache
def _unexplained(model):
    """Residuals that leave the minimum where it is."""
    with jax.enable_x64():
        J, r = np.asarray(jax.jacfwd(MODELS[model])(ANSWER)), np.cos(7 * TIMES + 1)
    return (r - J @ np.linalg.lstsq(J, r)[0]) / 10


def objective(model, is_constrained=False):
    unexplained = _unexplained(model)

    def fun(x, case):
        data = MODELS[model](case.answer) + case.misfit * unexplained
        u = variables(x, case)
        r, gain = MODELS[model](u) - data, load(u, case) - load(case.answer, case)
        return case.scale * (r @ r - is_constrained * case.price * gain) + case.constant

    return fun


def cases(family, count, dtype):
    random, digits = np.random.default_rng(len(family)), -np.log10(np.finfo(dtype).eps)
    for _ in range(count):
        start = ANSWER * random.uniform(0.6, 1.5, 5)
        case = Case(start)._replace(**(FAMILIES | CONSTRAINED)[family](random, digits))
        yield jax.tree.map(lambda a: np.asarray(a, dtype), case)


def outcome(fun, case, setting):
    """With bounds, the first variable starts near one and none holds at the answer."""
    place = lambda u: np.linalg.solve(case.mixture, u - case.origin) * case.unit
    options, room = {}, np.array([0.3, 2, 2, 2, 2], case.unit.dtype) * case.unit
    if setting == "bounds":
        lower = np.minimum(place(case.answer) - room, place(case.start))
        options["bounds"] = jaxcg.Bounds(lower, None)
    if setting == "a constraint":
        options["constraints"] = jaxcg.Constraint(loads, upper=loads(place(case.answer), case))
    result = jaxcg.minimize(fun, place(case.start), (case,), **options)
    error = abs(variables(np.asarray(result.x, float), case) - case.answer).max()
    eps = np.finfo(case.unit.dtype).eps
    is_right = error < 3 * eps**0.5 + 16 * eps * abs(result.x / case.unit).max()
    return "failed" if not result.success else "right" if is_right else "wrong"


def tally(family, setting, count, dtype):
    """The outcomes of so many cases of each model."""
    with jax.enable_x64(dtype == "float64"):
        funs = [jax.jit(objective(model, setting == "a constraint")) for model in MODELS]
        return [outcome(fun, case, setting) for fun in funs for case in cases(family, count, dtype)]


def main():
    options = common.parser(__doc__)
    options.add_argument("--cases", type=int, default=50, help="for each model and family")
    options.add_argument("--settings", nargs="+", choices=SETTINGS, default=SETTINGS)
    arguments, rows = common.set_up(options), []
    for setting in arguments.settings:
        for family in FAMILIES | (CONSTRAINED if setting == "a constraint" else {}):
            found = [tally(family, setting, arguments.cases, d) for d in ("float32", "float64")]
            counts = [", ".join(str(f.count(word)) for f in found) for word in ("right", "wrong")]
            rows.append([setting, family, *counts])
    header = ["with", "family", f"right, of {len(found[0])}: float32, float64", "wrong"]
    common.write(arguments, "invariance", common.table(header, rows))


if __name__ == "__main__":
    main()
