"""A SciPy program before and after its import is changed, on the real models written in NumPy.

Neither solver is given a gradient. Delete drop_in.json to measure again.
"""

import collections
import functools
import itertools
import statistics
import warnings

import jax
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxcg.scipy
from benchmarks import common, real
from benchmarks.real.model import Kind, flat

SOLVERS = {"SciPy": scipy.optimize.minimize, "jaxcg.scipy": jaxcg.scipy.minimize}
METHODS = (None, "L-BFGS-B")
# Finite differences in more variables take minutes.
MOST_VARIABLES = 200


def measure(name, method, known):
    """For each start, a row from each solver."""
    model, rows = real.MODELS[name](np), []
    fun = _of_a_vector(model)
    for x0 in model.starts():
        rows.append({})
        for solver, minimize in SOLVERS.items():
            with warnings.catch_warnings(action="ignore"):
                found = _solved(minimize, fun, flat(x0), method=method, bounds=model.bounds)
            row = real.judge(name, found.x, "float64", found.fun, known)._asdict()
            rows[-1][solver] = row | {"success": bool(found.success), "nfev": int(found.nfev)}
    return rows


def _solved(minimize, fun, x0, **options):
    """A solve that makes the model raise counts as a failure at its start."""
    calls = itertools.count()
    try:
        return minimize(lambda x: (next(calls), fun(x))[1], x0, **options)
    except np.linalg.LinAlgError:
        ending = {"success": False, "nfev": next(calls)}
        return scipy.optimize.OptimizeResult(x=x0, fun=fun(x0), **ending)


def _of_a_vector(model):
    """The objective as a SciPy user would write it, with the variables in one NumPy vector."""
    places = ravel_pytree(model.x0)[1](np.arange(flat(model.x0).size, dtype=float))
    places = jax.tree.map(lambda place: np.asarray(place, int), places)
    return lambda x: model.fun(jax.tree.map(lambda place: np.asarray(x)[place], places))


def comparison(row, kind):
    """How jaxcg's answer compares with SciPy's."""
    theirs, ours = (row[solver] for solver in SOLVERS)
    is_near = abs(ours["value"] - theirs["value"]) <= ours["tolerance"]
    if theirs["right"] != ours["right"]:
        return "better" if ours["right"] else "worse"
    if ours["right"]:
        return "another local minimum" if kind is Kind.LOCAL and not is_near else "same"
    if is_near:
        return "same"
    return "worse" if theirs["value"] < ours["value"] else "better"


def main():
    options = common.parser(__doc__)
    options.add_argument("--only", nargs="+", choices=real.NUMPY_MODELS, metavar="NAME")
    options.add_argument("--no-method", action="store_true", help="leave out L-BFGS-B")
    arguments = common.set_up(options)
    path, found = arguments.out / "drop_in.json", collections.defaultdict(list)
    for name in arguments.only or real.NUMPY_MODELS:
        model = real.MODELS[name](np)
        if model.kind is Kind.NONE or flat(model.x0).size > MOST_VARIABLES:
            continue
        reference = functools.partial(real.reference, name)
        known = common.saved(arguments.out / "models_peers.json", f"{name} reference", reference)
        for method in METHODS[:1] if arguments.no_method else METHODS:
            run = functools.partial(measure, name, method, known)
            for row in common.saved(path, f"{name} {method}", run):
                found[method].append(row | {"name": name, "is": comparison(row, model.kind)})

    outcomes, answers, verdicts = ("better", "same", "another local minimum", "worse"), [], []
    for method, rows in found.items():
        counts = collections.Counter(row["is"] for row in rows)
        worse = sorted({row["name"] for row in rows if row["is"] == "worse"})
        answers.append([method, len(rows), *(counts[o] for o in outcomes), " ".join(worse)])
        for solver in SOLVERS:
            own = [row[solver] for row in rows]
            tally = collections.Counter((row["success"], row["right"]) for row in own)
            calls = round(statistics.geometric_mean(row["nfev"] for row in own))
            cases = (True, True), (True, False), (False, True), (False, False)
            verdicts.append([method, solver, *(tally[case] for case in cases), calls])
    header = ["right success", "wrong success", "failure at the answer", "failure elsewhere"]
    common.write(
        arguments,
        "drop_in",
        common.table(["method", "solves", *outcomes, "worse on"], answers),
        common.table(["method", "solver", *header, "calls"], verdicts),
    )


if __name__ == "__main__":
    main()
