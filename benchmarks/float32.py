"""Default options in float32, on the CUTEst problems with at most 100 variables."""

import functools

import jax
import numpy as np
from tqdm import tqdm

import jaxcg
from benchmarks import common, peers
from benchmarks.methods import padded
from jaxcg import study

# optax.lbfgs has no stopping test. It gets a loose one and a tight one.
LBFGS_GTOLS = (1e-3, 1e-6)
# A value is right to float32 if half its digits are, or if it is zero to that precision.
EPS = float(np.finfo(np.float32).eps)


def switched(problems, solve):
    """`solve(fun, *inputs)`, compiled once, where a first argument picks the problem."""
    # Far quicker to compile than the derivative of a switch.
    branches = tuple(jax.jit(jax.value_and_grad(p.fun)) for p in problems)

    @jax.custom_vjp
    def fun(x, index):
        return jax.lax.switch(index, branches, x)[0]

    fun.defvjp(lambda x, i: jax.lax.switch(i, branches, x), lambda g, c: (c * g, None))
    return jax.jit(lambda index, *inputs: solve(lambda x: fun(x, index), *inputs))


def by_name(problems, solve):
    """`solve` for any of the problems, compiled once for each size."""
    programs = {}
    for n in {p.n for p in problems}:
        group = [p for p in problems if p.n == n]
        program = switched(group, solve)
        programs |= {p.name: functools.partial(program, i) for i, p in enumerate(group)}
    return lambda name, *inputs: jax.device_get(programs[name](*inputs))


def by_default(fun, x0):
    result = jaxcg.minimize(fun, x0)
    return result.x, result.success, fun(x0), result.fun


def by_lbfgs(fun, x0, gtol):
    x = peers.optax_lbfgs(fun, x0, gtol, 10_000).x
    return x, peers.max_norm(jax.grad(fun)(x)) <= gtol


def explanation(name, x):
    """The condition number at x, and the gradient over what rounding x could change it by."""
    (problem,) = study.cutest(names=[name])
    x = x[: problem.n].astype(float)
    g, H = jax.jit(lambda x: (jax.grad(problem.fun)(x), jax.hessian(problem.fun)(x)))(x)
    return f"{np.linalg.cond(H):.0e}", f"{abs(g).max() / (EPS * abs(H) @ abs(x)).max():.2g}"


def main():
    options = common.parser(__doc__)
    options.add_argument("--problems", nargs="+", metavar="NAME")
    arguments = common.set_up(options, x64=False)
    problems = [padded(p) for p in study.cutest(100, arguments.problems)]
    ours, theirs = by_name(problems, by_default), by_name(problems, by_lbfgs)
    answers = {"jaxcg": {p.name: ours(p.name, p.x0)[:2] for p in tqdm(problems)}}
    for gtol in LBFGS_GTOLS:
        found = {p.name: theirs(p.name, p.x0, gtol) for p in tqdm(problems)}
        answers[f"optax.lbfgs, gtol {gtol:g}"] = found

    jax.config.update("jax_enable_x64", True)
    problems = [padded(p) for p in study.cutest(100, arguments.problems)]
    solve = by_name(problems, by_default)
    references = {p.name: solve(p.name, p.x0)[2:] for p in tqdm(problems)}
    rows, claims = [], []
    for label, found in answers.items():
        reached = wrong = 0
        for name, (x, success) in tqdm(found.items()):
            start, best = references[name]
            # Going on in float64 tells another local minimum from no minimum.
            _, _, value, nearby = solve(name, x.astype(float))
            floor = EPS * min(1, abs(start))
            is_best, is_local = (value <= f + EPS**0.5 * abs(f) + floor for f in (best, nearby))
            reached += is_best
            if success and not (is_best or is_local):
                wrong += 1
                if label == "jaxcg":
                    claims.append([name, f"{value:.6g}", f"{nearby:.6g}", *explanation(name, x)])
        rows.append([label, reached, wrong])
    common.write(
        arguments,
        "float32",
        common.table(
            ["solver", f"reach the float64 value, of {len(problems)}", "claim success wrongly"],
            rows,
        ),
        common.table(
            [
                "jaxcg's wrong claim",
                "value",
                "going on in float64",
                "condition",
                "‖g‖∞, in roundings",
            ],
            claims,
        ),
    )


if __name__ == "__main__":
    main()
