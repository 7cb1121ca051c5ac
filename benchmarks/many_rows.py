"""Training with `data`, `chunk_size` and `validation`, beside Adam, optax.lbfgs and scikit-learn.

Times are of the processor, without compilation. Pin the run to one core, as `taskset -c 0` does.
optax.lbfgs and scikit-learn run on the first seed only.
"""

import functools
import time
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcg
from benchmarks import common, row_models
from benchmarks.row_models import LINEAR, NETWORKS
from jaxcg._sampling import curvature

PASSES, GTOL, BATCH, RATES = 100, 1e-6, 128, (1e-3, 3e-3, 1e-2, 3e-2, 1e-1)
REPORTS = ("networks", "linear", "chunks", "validation", "plot")


def timed(function):
    start = time.process_time()
    output = jax.block_until_ready(function())
    return output, time.process_time() - start


def with_data(model, **options):
    solve = functools.partial(jaxcg.minimize, model.loss, model.x0, data=model.data, **options)
    solve(callback=lambda it: it.nit > 100)
    return timed(solve)


def without_data(model, **options):
    solve = functools.partial(jaxcg.minimize, model.loss, model.x0, (model.data,), **options)
    solve(callback=lambda it: True)
    return timed(solve)


@functools.partial(jax.jit, static_argnums=0)
def _adam(loss, x, data, rate, passes):
    """Batches are shuffled in each pass, and the rate falls along a cosine."""
    rows, moments = len(data[0]), optax.scale_by_adam()
    steps = rows // BATCH

    def step(carry, places):
        x, state = carry
        g = jax.grad(loss)(x, tuple(a[places] for a in data))
        size = rate * (1 + jnp.cos(jnp.pi * state.count / (steps * passes))) / 2
        update, state = moments.update(g, state)
        return (jax.tree.map(lambda a, b: a - size * b, x, update), state), None

    def one_pass(i, carry):
        # NumPy shuffles far faster than XLA does on a CPU.
        shuffle = lambda i: np.random.default_rng(int(i)).permutation(rows).astype(np.int32)
        order = jax.pure_callback(shuffle, jax.ShapeDtypeStruct((rows,), np.int32), i)
        return jax.lax.scan(step, carry, order[: steps * BATCH].reshape(steps, BATCH))[0]

    return jax.lax.fori_loop(0, passes, one_pass, (x, moments.init(x)))[0]


def adam(model, rate, passes):
    run = functools.partial(_adam, model.loss, model.x0, model.data, rate)
    jax.block_until_ready(run(0))
    return timed(lambda: run(passes))


@functools.partial(jax.jit, static_argnums=0)
def _lbfgs(loss, x, data, passes, gtol):
    optimizer, fun = optax.lbfgs(), lambda x: loss(x, data)

    def step(carry):
        x, state, calls = carry
        value, g = optax.value_and_grad_from_state(fun)(x, state=state)
        update, state = optimizer.update(g, state, x, value=value, grad=g, value_fn=fun)
        calls += optax.tree.get(state, "num_linesearch_steps")
        return optax.apply_updates(x, update), state, calls

    def goes_on(carry):
        largest = optax.tree.norm(optax.tree.get(carry[1], "grad"), ord="inf")
        return (carry[2] < passes) & ((carry[2] == 1) | (largest > gtol))

    return jax.lax.while_loop(goes_on, step, (x, optimizer.init(x), 1))[::2]


def lbfgs(model, passes, gtol=0.0):
    run = functools.partial(_lbfgs, model.loss, model.x0, model.data)
    jax.block_until_ready(run(0, gtol))
    return timed(lambda: run(passes, gtol))


def scikit_network(model, seed):
    """`MLPRegressor` with its L-BFGS. It has no convolutions."""
    from sklearn.neural_network import MLPRegressor

    widths = [len(b) for _, b in model.x0[:-1]]
    activation = "relu" if model.loss is row_models.RELU else "tanh"
    options = {"solver": "lbfgs", "alpha": 0, "tol": 0, "max_fun": PASSES, "random_state": seed}
    network = MLPRegressor(hidden_layer_sizes=widths, activation=activation, **options)
    X, y = map(np.asarray, model.data)
    with warnings.catch_warnings(action="ignore"):
        seconds = timed(lambda: network.fit(X, y.squeeze()).n_iter_)[1]
    return list(zip(network.coefs_, network.intercepts_, strict=True)), seconds


def scikit_linear(model):
    from sklearn.linear_model import LogisticRegression

    fit = LogisticRegression(C=np.inf, fit_intercept=False, tol=GTOL, max_iter=10_000)
    X, y = map(np.asarray, model.data)
    with warnings.catch_warnings(action="ignore"):
        return timed(lambda: int(fit.fit(X, y).n_iter_[0]))


class Networks:
    """The loss on unseen rows and the seconds of each run, measured once."""

    def __init__(self, arguments):
        self.path = arguments.out / "many-rows.json"
        self.model = functools.lru_cache(1)(lambda name, seed: NETWORKS[name](seed))

    def run(self, name, seed, solver, passes=PASSES, rate=None):
        if solver == "Adam" and rate is None:
            rate = min(
                RATES, key=lambda a: np.nan_to_num(self.run(name, 0, "Adam", rate=a)[0], nan=9)
            )

        def measure():
            model = self.model(name, seed)
            x, seconds = {
                "data": lambda: with_data(model, maxfev=passes),
                "no data": lambda: without_data(model, maxfev=passes),
                "Adam": lambda: adam(model, rate, passes),
                "lbfgs": lambda: lbfgs(model, passes),
                "scikit-learn": lambda: scikit_network(model, seed),
            }[solver]()
            x = x[0] if solver == "lbfgs" else getattr(x, "x", x)
            return float(model.loss(x, model.unseen)), seconds

        return common.saved(self.path, f"{name}/{seed}/{solver}/{passes}/{rate}", measure)

    def row(self, name, seed):
        run = functools.partial(self.run, name, seed)
        ours, peer = run("data"), run("Adam")
        # These are so far behind that one seed tells all.
        slow = lambda solver: (np.nan, np.nan) if seed else run(solver)
        others = [run("no data", 5 * PASSES), slow("no data"), slow("lbfgs")]
        others.append((np.nan, np.nan) if name == "convolutional" else slow("scikit-learn"))
        return [ours, peer, run("Adam", max(round(PASSES * ours[1] / peer[1]), 1)), *others]


def _mean(found):
    """Over the seeds that were run."""
    return np.ma.masked_invalid(found).mean(0).filled(np.nan)


def networks(arguments):
    runs, losses, times = Networks(arguments), [], []
    for name in arguments.networks:
        found = np.array([runs.row(name, seed) for seed in range(arguments.seeds)])
        losses.append([name, *(f"{a:.3g}" for a in np.exp(_mean(np.log(found[..., 0]))))])
        times.append([name, *(f"{a:.2f}" for a in _mean(found[..., 1] / found[:, :1, 1]))])
    header = ["network", "with data", "Adam", "Adam, equal time", "no data, 500 passes", "no data"]
    header += ["optax.lbfgs", "scikit-learn"]
    return (
        f"Loss on unseen rows after {PASSES} passes, as a geometric mean over the seeds.",
        common.table(header, losses),
        "Time, as a ratio to that with data.",
        common.table(header, times),
    )


def _linear(name, seed):
    model = LINEAR[name](seed)
    gtol = GTOL * (len(model.data[0]) if model.loss is row_models.summed_loss else 1)
    (ours, seconds), (plain, before) = with_data(model, gtol=gtol), without_data(model, gtol=gtol)
    largest = optax.tree.norm(jax.jit(jax.grad(model.loss))(ours.x, model.data), ord="inf")
    assert ours.success and plain.success and largest <= gtol
    size, rows = sum(a.size for a in jax.tree.leaves(model.x0)), len(model.data[0])
    depth = curvature.depth_for(size, rows)
    found = [int(ours.nfev), int(ours.nhev) / 4**depth, int(plain.nfev), before / seconds]
    if seed:
        return found + [np.nan] * 4
    (_, calls), peer = lbfgs(model, 1000, gtol)
    found += [int(calls), peer / seconds]
    if model.loss not in (row_models.logistic_loss, row_models.softmax_loss):
        return [*found, np.nan, np.nan]
    iterations, peer = scikit_linear(model)
    return [*found, iterations, peer / seconds]


def linear(arguments):
    path, rows = arguments.out / "many-rows.json", []
    with jax.enable_x64():
        for name in LINEAR:
            each = lambda seed, name=name: common.saved(
                path, f"{name}/{seed}", lambda: _linear(name, seed)
            )
            found = np.array(list(map(each, range(arguments.seeds))))
            worst = ((found[:, 0] + found[:, 1]) / found[:, 2]).max()
            rows.append([name, *(f"{a:.3g}" for a in _mean(found)), f"{worst:.2f}"])
    header = ["model", "passes with data", "of its Hessian", "passes with no data", "time"]
    header += ["passes of optax.lbfgs", "time", "iterations of scikit-learn", "time"]
    header.append("worst ratio of passes, with the Hessian's")
    title = f"To a gtol of {GTOL} in float64. Each time is a ratio to that with data."
    return title, common.table(header, rows)


def _chunks(model, sizes, is_timed):
    def seconds_and_bytes(size):
        def fit(data, calls):
            options = {"chunk_size": size, "method": "prp+", "gtol": 0.0, "maxfev": calls}
            # With so few iterations there are no samples.
            return jaxcg.minimize(model.loss, model.x0, data=data, maxiter=1, **options)

        program = jax.jit(fit).lower(model.data, 1).compile()
        memory = program.memory_analysis().temp_size_in_bytes
        if not is_timed:
            return np.nan, memory
        times = [[timed(lambda n=n: program(model.data, n)) for _ in range(3)] for n in (1, 9)]
        few, many = (min(seconds for _, seconds in each) for each in times)
        calls = int(times[1][0][0].nfev - times[0][0][0].nfev)
        return (many - few) / calls, memory

    return list(map(seconds_and_bytes, sizes))


def chunks(arguments):
    wide = lambda rows: row_models.network(row_models.TANH, 0.03, 0, rows, 128)
    models = {
        "width 128, 65,536 rows": lambda: wide(65_536),
        "width 128, 655,360 rows": lambda: wide(655_360),
        "width 24, 65,536 rows": lambda: row_models.network(row_models.TANH, 0.03, 0, 65_536),
        "logistic, 128,000 rows": lambda: row_models.logistic(0),
    }
    sizes, rows = (None, 256, 1024), []
    for name, make in models.items():
        measure = lambda make=make, name=name: _chunks(make(), sizes, "655" not in name)
        found = common.saved(arguments.out / "many-rows.json", f"chunks/{name}", measure)
        rows.append([name, *(f"{t / found[0][0]:.2f}, {size / 1e6:.1f} MB" for t, size in found)])
    title = "The time of a call as a ratio to the whole, and the working memory of the solve."
    return title, common.table(["model", "whole", "chunks of 256", "chunks of 1,024"], rows)


def _ensemble(seed, members=50, iterations=600):
    """The same batch with endless patience gives each member's whole path."""
    rng, loss = np.random.default_rng(seed), row_models.TANH
    rows, held_out = row_models.surface(rng, 200, 0.3), row_models.surface(rng, 200, 0.3)
    starts = [row_models.layers(rng, 5, 12, 12, 1) for _ in range(members)]
    starts = jax.tree.map(lambda *a: jnp.stack(a), *starts)
    options = {"gtol": 0.0, "maxiter": iterations, "history": True}
    options["validation"] = lambda x, _: loss(x, held_out)
    fit = lambda: jax.jit(jax.vmap(lambda x0: jaxcg.minimize(loss, x0, (rows,), **options)))(starts)
    stopped = fit()
    with mock.patch("jaxcg._sampling.validation._PATIENCE", iterations):
        curves = np.asarray(fit().history.validation, float)
    ratios, ends = (np.asarray(a) / curves.min(1) for a in (stopped.validation, curves[:, -1]))
    counts = int(stopped.success.sum()), int(np.median(stopped.nit))
    return [*counts, np.median(ratios), ratios.max(), np.median(ends)]


def validation(arguments):
    each = lambda seed: common.saved(
        arguments.out / "many-rows.json", f"ensemble/{seed}", lambda: _ensemble(seed)
    )
    rows = [[seed, *(f"{a:.4g}" for a in each(seed))] for seed in range(arguments.seeds)]
    header = [
        "seed",
        "successes",
        "median iterations",
        "median ratio",
        "worst ratio",
        "with no stop",
    ]
    title = (
        "50 networks on 200 rows. Ratios are of the held-out loss to the least on the whole path."
    )
    return title, common.table(header, rows)


def plot(arguments):
    from matplotlib import pyplot
    from matplotlib.ticker import LogLocator

    runs, budgets = Networks(arguments), (10, 30, 100, 300)
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
    labels = {
        "data": "jaxcg with data",
        "no data": "jaxcg without",
        "Adam": "Adam",
        "lbfgs": "optax.lbfgs",
    }
    for solver, label in labels.items():
        losses, seconds = zip(
            *(runs.run("tanh, noisy", 0, solver, n) for n in budgets), strict=True
        )
        for ax, spent in zip(axes, (budgets, seconds), strict=True):
            ax.loglog(spent, losses, "o-", label=label)
    axes[0].set(xlabel="passes over the rows", ylabel="excess loss on unseen rows")
    axes[1].set(xlabel="seconds on one core")
    axes[0].set_xticks(budgets, map(str, budgets))
    axes[1].xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
    for ax in axes:
        ax.minorticks_off()
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    figure.savefig(arguments.out / "many_rows.png", dpi=110)
    return ()


def main():
    options = common.parser(__doc__)
    options.add_argument("--reports", nargs="+", choices=REPORTS, default=REPORTS)
    options.add_argument("--networks", nargs="+", choices=NETWORKS, default=list(NETWORKS))
    options.add_argument("--seeds", type=int, default=3)
    arguments = common.set_up(options, x64=False)
    for name in arguments.reports:
        if sections := globals()[name](arguments):
            common.write(arguments, f"many-rows-{name}", *sections)


if __name__ == "__main__":
    main()
