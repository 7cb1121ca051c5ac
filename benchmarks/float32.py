"""Default options in float32, on the CUTEst problems with at most 100 variables."""

import jax
import numpy as np

import jaxcg
from benchmarks import common, peers
from benchmarks.methods import padded
from jaxcg import study

# optax.lbfgs has no stopping test. This is the one of Optax's own example.
LBFGS_GTOL = 1e-3
# A value is right to float32 if half its digits are, or if it is zero to that precision.
EPS = float(np.finfo(np.float32).eps)


def by_index(problems, solve):
    """`solve(fun, x0)` for any of the problems, compiled once for each size."""
    programs = {}
    for n in {p.n for p in problems}:
        group = [p for p in problems if p.n == n]

        def run(x0, index, funs=tuple(p.fun for p in group)):
            return solve(lambda x: jax.lax.switch(index, funs, x), x0)

        program = jax.jit(run)
        programs |= {p.name: (program, i) for i, p in enumerate(group)}
    return lambda name, x0: jax.device_get(programs[name][0](x0, programs[name][1]))


def by_default(fun, x0):
    result = jaxcg.minimize(fun, x0)
    return result.x, result.success, fun(x0), result.fun


def by_lbfgs(gtol):
    def solve(fun, x0):
        x = peers.optax_lbfgs(fun, x0, gtol, 10_000).x
        return x, peers.max_norm(jax.grad(fun)(x)) <= gtol

    return solve


def main():
    arguments = common.set_up(common.parser(__doc__), x64=False)
    problems = [padded(p) for p in study.cutest(100)]
    solvers = {
        "jaxcg": by_default,
        f"optax.lbfgs, gtol {LBFGS_GTOL:g}": by_lbfgs(LBFGS_GTOL),
        "optax.lbfgs, gtol 1e-6": by_lbfgs(1e-6),
    }
    answers = {}
    for label, method in solvers.items():
        solve = by_index(problems, method)
        answers[label] = {p.name: solve(p.name, p.x0)[:2] for p in problems}

    jax.config.update("jax_enable_x64", True)
    problems = [padded(p) for p in study.cutest(100)]
    solve = by_index(problems, by_default)
    references = {p.name: solve(p.name, p.x0)[2:] for p in problems}
    rows, claims = [], []
    for label, found in answers.items():
        reached = wrong = 0
        for name, (x, success) in found.items():
            start, best = references[name]
            # Going on in float64 tells another local minimum from no minimum.
            _, _, value, nearby = solve(name, x.astype(float))
            floor = EPS * min(1, abs(start))
            is_best, is_local = (value <= f + EPS**0.5 * abs(f) + floor for f in (best, nearby))
            reached += is_best
            if success and not (is_best or is_local):
                wrong += 1
                claims += [[name, f"{value:.6g}", f"{nearby:.6g}"]] * (label == "jaxcg")
        rows.append([label, reached, wrong])
    common.write(
        arguments,
        "float32",
        common.table(
            ["solver", f"reach the float64 value, of {len(problems)}", "claim success wrongly"],
            rows,
        ),
        common.table(["jaxcg's wrong claim", "value", "value on going on in float64"], claims),
    )


if __name__ == "__main__":
    main()
