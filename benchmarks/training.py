"""Networks trained by jaxcg and by its peers. Delete training.json to measure again.

A small network gets 4,000 calls. A wide one gets the time that a limited memory of 8 to 40 pairs
takes for 2,000 calls.

A trainer takes a task and does its compiling. It returns a generator of (calls so far, weights,
whether it claims success). The time between two of those is its own.
"""

import functools
import time
import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxcg
from benchmarks import common
from benchmarks.networks import TASKS, WIDE_TASKS
from jaxcg._drivers.python_loop import _LONG
from jaxcg.precondition import _choice

CALLS, INTERVAL, WIDE_CALLS = 4000, 200, 2000
# SciPy's BFGS multiplies whole matrices, and would take minutes for each run.
LIMITED = "SciPy BFGS"
BASELINE = "limited memory"
# Muon gets each of these for an eighth of the time, and then the best for all of it.
RATES = (1e-3, 3e-3, 1e-2)
COLUMNS = ("calls", "seconds", "loss", "error")


def ours(task, calls, interval, **options):
    # Jitted as for the peers, so that going on in short runs does not trace it each time.
    solve = functools.partial(jaxcg.minimize, jax.jit(task.loss), task.start, **options)

    def run(calls, interval):
        state, most = None, interval
        while most > 1:
            result = solve(maxfev=most, resume=state)
            yield int(result.nfev), result.x, bool(result.success)
            if result.status != jaxcg.Status.MAX_EVALUATIONS:
                return
            state, most = result.state, min(calls - int(result.nfev), 2 * interval)

    list(run(4, 2))
    # A long plain solve compiles a second program.
    solve(maxfev=_LONG + 10)
    return run(calls, interval)


def optax_steps(task, optimizer, searches=False):
    """A step from (calls, weights, state), with its update times a rate, and the first of those."""
    cached = optax.value_and_grad_from_state(task.loss)

    def step(carry, rate=1):
        calls, x, state = carry
        value, grad = cached(x, state=state) if searches else jax.value_and_grad(task.loss)(x)
        extra = {"value": value, "grad": grad, "value_fn": task.loss} if searches else {}
        updates, state = optimizer.update(grad, state, x, **extra)
        calls += optax.tree.get(state, "num_linesearch_steps").astype(int) if searches else 1
        return calls, optax.apply_updates(x, optax.tree.scale(rate, updates)), state

    return step, jax.tree.map(np.asarray, (0, task.start, optimizer.init(task.start)))


def for_calls(step, first):
    advance = lambda carry, end: jax.lax.while_loop(lambda c: c[0] < end, step, carry)
    program, _ = common.compiled(advance, first, 0)

    def run(carry):
        for end in range(INTERVAL, CALLS + 1, INTERVAL):
            carry = program(carry, end)
            yield int(carry[0]), carry[1], False

    return run(first)


def for_a_time(step, first, seconds, rate=lambda gone: 1.0):
    """`rate` is a function of the part of the time that has gone."""
    step = jax.jit(step)
    jax.block_until_ready(step(step(first, 0.0), 0.0))

    def run(carry):
        start = time.perf_counter()
        while (gone := time.perf_counter() - start) < seconds:
            carry = jax.block_until_ready(step(carry, float(rate(gone / seconds))))
        yield int(carry[0]), carry[1], False

    return run(first)


def muon(task, seconds):
    """With a rate that falls along a cosine, to zero at the end of the time."""
    steps, loss = optax_steps(task, optax.contrib.muon(1.0)), jax.jit(task.loss)

    def run(rate, seconds):
        return for_a_time(*steps, seconds, lambda gone: rate * (1 + np.cos(np.pi * gone)) / 2)

    return run(min(RATES, key=lambda rate: float(loss(next(run(rate, seconds / 8))[1]))), seconds)


def gauss_newton(task, seconds):
    """Levenberg and Marquardt's method, solved in the space of the residuals. It counts steps."""
    start, unravel = ravel_pytree(task.start)

    def rows(x, term):
        one = lambda x, p, target: term.function(unravel(x), p[None])[0] - target
        both = jax.vmap(jax.value_and_grad(one), (None, 0, 0))(x, term.points, term.target)
        return [a / len(term.points) ** 0.5 for a in both]

    def step(carry, _):
        steps, x, damping = carry
        r, J = map(jnp.concatenate, zip(*(rows(x, term) for term in task.terms), strict=True))
        factor = jax.scipy.linalg.cho_factor(J @ J.T + damping * jnp.eye(len(r)))
        new = x - jax.scipy.linalg.cho_solve(factor, r) @ J
        falls = task.loss(unravel(new)) < r @ r
        return steps + 1, jnp.where(falls, new, x), damping * jnp.where(falls, 1 / 3, 4)

    run = for_a_time(step, (jnp.zeros((), int), start, jnp.ones((), start.dtype)), seconds)
    unravel(start)
    return ((steps, unravel(x), False) for steps, x, _ in run)


class OnHost:
    """A jitted loss on one NumPy vector. It counts calls, and repeats none."""

    def __init__(self, loss, start):
        flat, self.unravel = ravel_pytree(start)
        self.start, self.dtype = np.asarray(flat, float), flat.dtype
        self._both = jax.jit(jax.value_and_grad(lambda x: loss(self.unravel(x))))
        self._both(flat)
        self.calls, self._at = 0, None

    def __call__(self, x):
        if self._at is None or not np.array_equal(x, self._at):
            value, gradient = self._both(x.astype(self.dtype))
            self.calls, self._at = self.calls + 1, x.copy()
            self._last = float(np.asarray(value)), np.asarray(gradient, float)
        return self._last

    def weights(self, x):
        return self.unravel(x.astype(self.dtype))


def broyden_update(H, s, y, b):
    """The self-scaled Broyden update in place, with b = s·H⁻¹s / s·y."""
    Hy, sy = H @ y, s @ y
    yHy = y @ Hy
    h = yHy / sy
    a = b * h - 1
    rho = min(1, h * (1 - np.sqrt(abs(a) / (1 + a))))
    theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
    sigma = 1 + a * theta
    root = abs(sigma) ** (1 / (1 - len(s)))
    tau = min(min(1, 1 / b) * root, sigma) if theta <= 0 else min(1, 1 / b) * min(root, 1 / theta)
    terms = np.stack([Hy, s / sy - Hy / yHy, s])
    weights = np.array([-1 / yHy, (1 - theta) / sigma * yHy, tau / sy])
    H += terms.T @ (weights[:, None] * terms)
    H /= tau


def self_scaled_broyden(task):
    """In NumPy, with SciPy's Wolfe search. After a failed search it starts anew, once."""
    both = OnHost(task.loss, task.start)

    def run(x):
        H, (f, g), fresh, told = np.eye(x.size), both(x), True, 0
        before = f + np.linalg.norm(g) / 2
        while both.calls < CALLS:
            d = -H @ g
            with warnings.catch_warnings(action="ignore"):
                alpha = scipy.optimize.line_search(
                    lambda x: both(x)[0], lambda x: both(x)[1], x, d, g, f, before, maxiter=20
                )[0]
            if alpha is None:
                if fresh:
                    break
                H, fresh = np.eye(x.size), True
                continue
            x, p, before, fresh = x + alpha * d, g, f, False
            f, g = both(x)
            if d @ (g - p) > 0:
                broyden_update(H, alpha * d, g - p, -alpha * (d @ p) / (d @ (g - p)))
            if both.calls >= told + INTERVAL:
                told = both.calls
                yield both.calls, both.weights(x), False
        yield both.calls, both.weights(x), False

    return run(both.start)


def scipy_bfgs(task):
    """It multiplies whole matrices, so it goes on in short runs that a limit on time can end."""
    both = OnHost(task.loss, task.start)

    def run(x):
        options = {"gtol": 0.0, "maxiter": 25}
        while both.calls < CALLS:
            found = scipy.optimize.minimize(both, x, jac=True, method="BFGS", options=options)
            x, H = found.x, (found.hess_inv + found.hess_inv.T) / 2
            yield both.calls, both.weights(x), False
            if found.nit < options["maxiter"] or np.linalg.eigvalsh(H)[0] <= 0:
                return
            options["hess_inv0"] = H

    return run(both.start)


def size(task):
    return ravel_pytree(task.start)[0].size


SMALL = {
    "jaxcg": lambda task: ours(task, CALLS, INTERVAL),
    "self-scaled Broyden": self_scaled_broyden,
    LIMITED: scipy_bfgs,
    "optax.lbfgs": lambda task: for_calls(*optax_steps(task, optax.lbfgs(), searches=True)),
    "Adam": lambda task: for_calls(*optax_steps(task, optax.adam(3e-3))),
}
# These take the seconds of the baseline too.
WIDE = {
    "jaxcg": lambda task, seconds: ours(task, 10**6, 10**6, maxtime=seconds),
    "optax.lbfgs": lambda task, seconds: for_a_time(
        *optax_steps(task, optax.lbfgs(), searches=True), seconds
    ),
    "Muon": muon,
    "Gauss-Newton": gauss_newton,
}


def baseline(task):
    return ours(task, WIDE_CALLS, WIDE_CALLS, preconditioner=_choice.by_size(size(task)))


def measure(trainer, task, *more, most_seconds=np.inf):
    """The curve of a run, as rows of `COLUMNS`, and whether it claimed success."""
    run, points, seconds = trainer(task, *more), [], 0.0
    while seconds < most_seconds:
        point, taken = common.clocked(next, run, None)
        if point is None:
            break
        seconds += taken
        points.append((*point, seconds))
    judge = jax.jit(lambda weights: (task.loss(weights), task.error(weights)))
    curve = [[calls, seconds, *map(float, judge(x))] for calls, x, _, seconds in points]
    return {"curve": curve, "success": points[-1][2]}


def ends(runs):
    """The geometric means of the last rows."""
    return np.exp(np.mean([np.log(run["curve"][-1]) for run in runs], axis=0))


def figures(runs):
    return [*map("{:.3g}".format, ends(runs)), sum(run["success"] for run in runs)]


def draw(results, path):
    """The loss against time, from the first seed."""
    figure, axes = plt.subplots(2, 2, figsize=(9, 6), layout="constrained")
    for ax, (task, by_trainer) in zip(axes.flat, results.items(), strict=False):
        for i, (name, runs) in enumerate(by_trainer.items()):
            _, seconds, loss, _ = np.transpose(runs[0]["curve"])
            ax.semilogy(seconds, loss, f"C{i}", label=name if ax is axes[0, 0] else None)
        ax.set(xlabel="seconds", ylabel="loss", title=task)
    figure.legend(loc="outside upper center", ncols=len(SMALL))
    figure.savefig(path, dpi=100)


def seconds_per_call(task):
    def step(x, _):
        return optax.tree.add_scale(x, -1e-30, jax.grad(task.loss)(x)), None

    twenty = jax.jit(lambda x: jax.lax.scan(step, x, length=20)[0])
    return common.best_time(twenty, task.start, repeats=4)[1] / 20


def small(arguments, dtype, saved):
    def run(title, name, seed):
        limit = arguments.seconds if name == LIMITED else np.inf
        measured = lambda: measure(SMALL[name], TASKS[title](seed), most_seconds=limit)
        return saved(f"{dtype}, {title}, {name}, {seed}", measured)

    names, seeds = [name for name in SMALL if name in arguments.only], range(arguments.seeds or 2)
    titles = [title for title in TASKS if title in arguments.tasks]
    results = {t: {n: [run(t, n, seed) for seed in seeds] for n in names} for t in titles}
    rows = [[t, n, *figures(results[t][n])] for t in titles for n in names]
    rows += [["all", n, *figures([run for t in titles for run in results[t][n]])] for n in names]
    draw(results, arguments.out / f"training-{dtype}.png")
    return common.table(["task", "optimizer", *COLUMNS, "successes"], rows)


def wide(arguments, dtype, saved):
    def rows(title):
        tasks = [WIDE_TASKS[title](seed) for seed in range(arguments.seeds or 3)]
        call = saved(f"{dtype}, {title}", lambda: seconds_per_call(tasks[0]))

        def run(name, trainer, seed, *more):
            measured = lambda: measure(trainer, tasks[seed], *more)
            return saved(f"{dtype}, {title}, {name}, {seed}", measured)

        results = {BASELINE: [run(BASELINE, baseline, seed) for seed in range(len(tasks))]}
        times = [each["curve"][-1][1] for each in results[BASELINE]]
        for name in [name for name in WIDE if name in arguments.only]:
            results[name] = [run(name, WIDE[name], *each) for each in enumerate(times)]
        for name, runs in results.items():
            calls, seconds, *_ = ends(runs)
            yield [title, size(tasks[0]), name, *figures(runs), f"{seconds / calls / call:.3g}"]

    header = [
        "task",
        "parameters",
        "optimizer",
        *COLUMNS,
        "successes",
        "time over that of its calls",
    ]
    return common.table(
        header, [row for t in WIDE_TASKS if t in arguments.tasks for row in rows(t)]
    )


def main():
    options, names, titles = common.parser(__doc__), list(SMALL | WIDE), list(TASKS | WIDE_TASKS)
    options.add_argument("--seeds", type=int, help="by default 2 if small and 3 if wide")
    options.add_argument("--dtypes", nargs="+", default=["float64", "float32"])
    options.add_argument("--only", nargs="+", choices=names, default=names, metavar="NAME")
    options.add_argument("--tasks", nargs="+", choices=titles, default=titles, metavar="TITLE")
    options.add_argument("--seconds", type=float, default=3.0, help=f"for each run of {LIMITED}")
    arguments = common.set_up(options)
    saved, sections = functools.partial(common.saved, arguments.out / "training.json"), []
    for suite, tasks in (small, TASKS), (wide, WIDE_TASKS):
        if not tasks.keys().isdisjoint(arguments.tasks):
            for dtype in common.precisions(arguments.dtypes):
                sections += [f"## {suite.__name__}, {dtype}", suite(arguments, dtype, saved)]
    common.write(arguments, "training", *sections)


if __name__ == "__main__":
    main()
