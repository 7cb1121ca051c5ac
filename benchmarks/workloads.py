"""The time of solves: beside the peers, within bounds, and with each preconditioner.

Delete workloads.json to measure again.

A solver takes a workload. It returns a function from one of its inputs to a `Run`, and the seconds
that compiling took, if they are known.
"""

import functools
import statistics
import time
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import jaxcg
from benchmarks import common, objectives, peers
from jaxcg import precondition, study

# Over twice what auto and optax.lbfgs need. It bounds the time of a peer that fails.
MAXITER = 1000
REFERENCE = "optax.lbfgs"
# Host solvers take a batch one problem at a time. They get a sample, scaled up.
HOST_SAMPLE = 64
# In float32 the tolerances of float64 are below the rounding of the gradient.
FLOAT32_GTOL = 1e-3
CHOICES = {
    "auto": None,
    "dense": precondition.dense(),
    "m = 32": precondition.limited_memory(32),
    "m = 8": precondition.limited_memory(8),
    "none": False,
}
# Beyond this the dense matrix is out of the running.
LARGEST_DENSE = 1000


class Workload(NamedTuple):
    fun: object
    # Each is timed. They are starts, unless there is an `x0`: then `fun` takes them as its data.
    inputs: list
    gtol: float
    batched: bool = False
    x0: object = None
    box: tuple | None = None
    maxiter: int = MAXITER

    def posed(self, given):
        """The start and the further arguments for one problem's input."""
        return (given, ()) if self.x0 is None else (self.x0, (given,))

    def is_solved(self, x, g):
        projected = g if self.box is None else jnp.clip(x - g, *self.box) - x
        return peers.max_norm(projected) <= self.gtol


def workloads():
    rosenbrock, starts = objectives.rosenbrock, objectives.rosenbrock_starts
    networks = [objectives.layers(64, 32, 10, seed=seed) for seed in range(5)]
    fits = [objectives.layers(64, 10, seed=seed) for seed in range(5)]
    return {
        "batch, n = 2": Workload(rosenbrock, [starts(4096, 2)], 1e-6, True),
        "batch, n = 8": Workload(rosenbrock, [starts(1024, 8)], 1e-6, True),
        "large": Workload(objectives.separable(10**6), [jnp.zeros(10**6)], 1e-6),
        "logistic": Workload(objectives.classifier(), fits, 1e-6),
        "network": Workload(objectives.classifier(), networks, 1e-4),
    }


def curve_fits():
    """Decays on an offset. About half of the offsets end on their bound."""
    random, times = np.random.default_rng(0), np.linspace(0, 5, 30)
    heights, rates = random.uniform(1, 5, (4096, 1)), random.uniform(0.3, 3, (4096, 1))
    series = heights * np.exp(-rates * times) + random.normal(0, 0.05, (4096, 30))

    def fun(p, y):
        return jnp.sum((p[0] * jnp.exp(-p[1] * times) + p[2] - y) ** 2)

    box = np.zeros(3), np.array([10, 2.5, 1])
    return Workload(fun, [series], 1e-6, True, np.array([1.0, 1.0, 0.1]), box)


def deblurring(side=1000):
    """Stars on a black sky, blurred, with noise and a small penalty."""
    random, squares = np.random.default_rng(0), np.fft.fftfreq(side) ** 2
    kernel = np.exp(-2 * np.pi**2 * 1.5**2 * (squares[:, None] + squares[: side // 2 + 1]))

    def blurred(x):
        return jnp.fft.irfft2(kernel * jnp.fft.rfft2(x.reshape(side, side))).ravel()

    def fun(x, y):
        return jnp.sum((blurred(x) - y) ** 2) / 2 + 1e-3 * jnp.sum(x**2)

    stars = 10 * random.uniform(size=side**2) * (random.uniform(size=side**2) < 0.02)
    seen = np.asarray(blurred(stars)) + 0.01 * random.normal(size=side**2)
    box = np.zeros(side**2), np.full(side**2, np.inf)
    return Workload(fun, [seen], 1e-4, False, np.zeros(side**2), box)


def sizes():
    """Workloads on which to see where `auto` should change its choice."""
    # Enough for a solve with no preconditioner.
    work = lambda fun, x0, gtol=1e-6: Workload(fun, [x0], gtol, maxiter=10_000)
    for n in 30, 300, 3_000, 30_000:
        yield "cheap, separable", work(objectives.separable(n), jnp.zeros(n))
    for n in 30, 300, 3_000, 30_000, 300_000:
        yield "cheap, coupled", work(objectives.coupled(n), jnp.zeros(n))
    for shape in (24, 3), (64, 10):
        yield "costly", work(objectives.classifier(*shape), objectives.layers(*shape))
    for hidden in 32, 256:
        yield (
            "costly",
            work(objectives.classifier(), objectives.layers(64, hidden, 10, seed=0), 1e-4),
        )


def compiled(solve, work):
    jax.clear_caches()
    return common.compiled(solve, work.inputs[0])


def ours(work, pooled=False, **options):
    options |= {"gtol": work.gtol, "maxiter": work.maxiter}
    options["bounds"] = work.box and jaxcg.Bounds(*work.box)
    if pooled := pooled and work.batched:
        options["in_axes"] = 0 if work.x0 is None else (None, 0)

    def solve(given):
        minimize = jaxcg.minimize_many if pooled else jaxcg.minimize
        result = minimize(work.fun, *work.posed(given), **options)
        return study.Run(result.x, result.nit, result.nfev)

    return compiled(jax.vmap(solve) if work.batched and not pooled else solve, work)


def traced(method, work):
    solve = lambda x0: method(work.fun, x0, work.gtol, work.maxiter)
    return compiled(jax.vmap(solve) if work.batched else solve, work)


def sampled(solve, work):
    def each(batch):
        runs = [solve(given) for given in np.asarray(batch)[:HOST_SAMPLE]]
        return jax.tree.map(lambda *a: np.stack(a), *runs)

    return each if work.batched else solve


def first_input(work):
    return work.inputs[0][0] if work.batched else work.inputs[0]


def on_host(solver, work):
    solve = solver.prepare(study.Problem("", work.fun, first_input(work)))
    solve(first_input(work), work.gtol, 1)
    return sampled(lambda x0: solve(x0, work.gtol, work.maxiter), work), None


def scipy_bounded(limit, work):
    both, bounds = jax.jit(jax.value_and_grad(work.fun)), scipy.optimize.Bounds(*work.box)
    options = {"gtol": work.gtol, "ftol": 0.0, "maxiter": work.maxiter}
    both(work.x0, jnp.asarray(first_input(work)))

    def solve(y):
        y, end = jnp.asarray(y), time.perf_counter() + limit

        def out_of_time(_):
            if time.perf_counter() > end:
                raise StopIteration

        found = scipy.optimize.minimize(
            lambda x: tuple(map(np.asarray, both(x, y))),
            work.x0,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options=options,
            callback=out_of_time,
        )
        return study.Run(found.x, found.nit, found.nfev)

    return sampled(solve, work), None


def jaxopt_bounded(limit, work):
    with warnings.catch_warnings(action="ignore"):
        import jaxopt

    solver, box = jaxopt.LBFGSB(work.fun, verbose=False), tuple(map(jnp.asarray, work.box))

    def begin(y):
        return jnp.asarray(work.x0), solver.init_state(jnp.asarray(work.x0), box, y)

    def step(x, state, y):
        # A finished problem must not keep the others in its line search.
        def goes_on(carry):
            return (carry[1].iter_num == state.iter_num) & ~work.is_solved(carry[0], carry[1].grad)

        x, new = jax.lax.while_loop(goes_on, lambda c: tuple(solver.update(*c, box, y)), (x, state))
        return x, new, work.is_solved(x, new.grad)

    begin, step = (jax.vmap(f) if work.batched else f for f in (begin, step))
    begin, _ = common.compiled(begin, work.inputs[0])
    step, _ = common.compiled(step, *begin(work.inputs[0]), work.inputs[0])

    def solve(data):
        data, end = jnp.asarray(data), time.perf_counter() + limit
        x, state = begin(data)
        for _ in range(work.maxiter):
            x, state, solved = step(x, state, data)
            # It is not made to wait for the last few, which it may never solve.
            if np.mean(np.asarray(solved)) >= 0.95 or time.perf_counter() > end:
                break
        return study.Run(x, state.iter_num, state.num_fun_eval)

    return solve, None


def solvers():
    return {
        "auto": ours,
        "minimize_many": functools.partial(ours, pooled=True),
        REFERENCE: functools.partial(traced, peers.optax_lbfgs),
        "Optimistix CG": functools.partial(traced, peers.optimistix_cg),
        "SciPy CG": functools.partial(on_host, peers.scipy_minimize("CG")),
        "CG_DESCENT": functools.partial(on_host, peers.cg_descent()),
    }


def bare_call(work):
    """The time of one evaluation of value and gradient in a compiled loop."""
    evaluate, count = jax.value_and_grad(work.fun), 50

    def step(_, carry):
        value, gradient = (jax.vmap(evaluate) if work.batched else evaluate)(carry[0])
        return jax.tree.map(lambda x, g: x - 1e-9 * g, carry[0], gradient), carry[1] + value.sum()

    program, _ = common.compiled(
        lambda x: jax.lax.fori_loop(0, count, step, (x, 0.0)), work.inputs[0]
    )
    return common.best_time(program, work.inputs[0], enough=1.0)[1] / count


def measure(solvers, work, compilations=1, enough=3.0):
    """A row for each solver. They take turns, so that a drift in speed falls on all."""
    rounds = [[solver(work) for solver in solvers.values()] for _ in range(compilations)]
    solves = [solve for solve, _ in rounds[-1]]
    rows = [
        {"seconds": [], "calls": [], "solved": 0.0, "compile": min(times) if times[0] else None}
        for times in zip(*([seconds for _, seconds in each] for each in rounds), strict=True)
    ]

    def is_solved(x, given):
        return work.is_solved(x, jax.grad(work.fun)(x, *work.posed(given)[1]))

    check = jax.jit(jax.vmap(is_solved) if work.batched else is_solved)
    for given in work.inputs:
        timed = common.best_times(solves, given, repeats=30, enough=enough / len(work.inputs))
        for row, (run, seconds) in zip(rows, timed, strict=True):
            passed = check(run.x, given[: len(run.x)] if work.batched else given)
            row["seconds"].append(seconds * len(given) / len(run.x) if work.batched else seconds)
            row["calls"].append(float(np.mean(run.nfev)))
            row["solved"] += float(np.mean(passed)) / len(work.inputs)
    return dict(zip(solvers, rows, strict=True))


def ratio(row, reference):
    return statistics.median(np.divide(row["seconds"], reference["seconds"]))


def report(results, bare):
    rows, compiles = [], []
    for name, by_solver in results.items():
        reference = by_solver[REFERENCE]
        compiles.append(by_solver["auto"]["compile"] / reference["compile"])
        for solver, row in by_solver.items():
            overhead = statistics.median(np.divide(row["seconds"], row["calls"])) / bare[name]
            rows.append(
                [
                    name,
                    solver,
                    f"{statistics.median(row['seconds']):.3g}",
                    f"{ratio(row, reference):.2f}",
                    f"{statistics.median(row['calls']):.0f}",
                    f"{overhead:.2f}",
                    f"{row['solved']:.0%}",
                    f"{row['compile']:.1f}" if row["compile"] else "–",
                ]
            )
    header = [
        "workload",
        "solver",
        "seconds",
        "to optax.lbfgs",
        "calls",
        "to bare calls",
        "solved",
        "compile, s",
    ]
    median = f"Median compile time of auto, to optax.lbfgs: {statistics.median(compiles):.2f}"
    return common.table(header, rows) + "\n\n" + median


def draw(results, path):
    figure, ax = plt.subplots(figsize=(8, 3.8), layout="constrained")
    names = [name for name in solvers() if any(name in row for row in results.values())]
    for i, solver in enumerate(names):
        rows = [(j, r[solver], r[REFERENCE]) for j, r in enumerate(results.values()) if solver in r]
        places = [j + (i - (len(names) - 1) / 2) * 0.14 for j, _, _ in rows]
        bars = ax.bar(places, [ratio(a, b) for _, a, b in rows], 0.13, label=solver)
        ax.bar_label(bars, ["×" if row["solved"] < 0.99 else "" for _, row, _ in rows])
    ax.set(yscale="log", ylabel="time, to optax.lbfgs (×: not all solved)")
    ax.set_xticks(range(len(results)), results)
    figure.legend(loc="outside upper center", ncols=len(names), fontsize=8)
    figure.savefig(path, dpi=120)


def beside_peers(arguments, saved):
    chosen = [*list(solvers())[:3], *arguments.peers]
    for dtype in common.precisions(arguments.dtypes):
        results, bare = {}, {}
        for title, work in workloads().items():
            work = work if dtype == "float64" else work._replace(gtol=FLOAT32_GTOL)
            bare[title] = saved(f"{dtype}, {title}, bare", functools.partial(bare_call, work))
            each = {
                name: solvers()[name] for name in chosen if work.batched or name != "minimize_many"
            }
            run = functools.partial(measure, each, work, compilations=3)
            results[title] = saved(", ".join([dtype, title, *each]), run)
        yield from (f"## {dtype}", report(results, bare))
        draw(results, arguments.out / f"workloads-{dtype}.png")


def within_bounds(arguments, saved):
    each = {
        "jaxcg": functools.partial(ours, pooled=True),
        "SciPy L-BFGS-B": functools.partial(scipy_bounded, arguments.limit),
        "jaxopt": functools.partial(jaxopt_bounded, arguments.limit),
    }
    rows = [
        [title, name, f"{row['seconds'][0]:.3g}", f"{row['solved']:.0%}"]
        for title, work in (("4,096 curve fits", curve_fits), ("a million pixels", deblurring))
        for name, row in saved(title, functools.partial(measure, each, work())).items()
    ]
    yield common.table(["workload", "solver", "seconds", "solved"], rows)


def by_preconditioner(_, saved):
    def cell(row):
        taken = np.format_float_positional(row["seconds"][0] * 1e3, 2, fractional=False, trim="-")
        return f"{taken} ({row['calls'][0]:.0f})" if row["solved"] else "failed"

    rows = []
    for kind, work in sizes():
        n = sum(leaf.size for leaf in jax.tree.leaves(work.inputs[0]))
        each = {
            name: functools.partial(ours, preconditioner=choice)
            for name, choice in CHOICES.items()
            if name != "dense" or n <= LARGEST_DENSE
        }
        found = saved(f"{kind}, {n}", functools.partial(measure, each, work, enough=1.0))
        rows.append([kind, f"{n:,}", *(cell(found[c]) if c in found else "–" for c in CHOICES)])
    yield from ("Milliseconds (calls)", common.table(["objective", "n", *CHOICES], rows))


REPORTS = {
    "workloads": beside_peers,
    "bounded-speed": within_bounds,
    "preconditioners": by_preconditioner,
}


def main():
    options, others, dtypes = common.parser(__doc__), list(solvers())[3:], ["float64", "float32"]
    options.add_argument("--reports", nargs="+", choices=REPORTS, default=REPORTS)
    options.add_argument("--dtypes", nargs="+", choices=dtypes, default=dtypes)
    options.add_argument("--peers", nargs="*", choices=others, default=others, metavar="NAME")
    options.add_argument("--limit", type=float, default=20, help="seconds, for a bounded peer")
    arguments = common.set_up(options)
    saved = functools.partial(common.saved, arguments.out / "workloads.json")
    for name in arguments.reports:
        common.use(arguments.device)
        common.write(arguments, name, *REPORTS[name](arguments, saved))


if __name__ == "__main__":
    main()
