"""Plain calls on many rows beside SciPy and scikit-learn, and a long plain call beside `jit`."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from sklearn.linear_model import LogisticRegression

import jaxcg
from benchmarks import common, objectives

ROWS, PENALTY, LONG = 20_000, 1e-4, 3000
# Each solver gets the loosest of these tolerances that brings it this near to the least loss.
GTOLS, EXCESS = 10 ** np.arange(-3, -8.1, -0.25), 1e-8


def labelled(columns, classes):
    random = np.random.default_rng(0)
    X = random.normal(size=(ROWS, columns)) * np.geomspace(1, 0.1, columns)
    scores = X @ random.normal(size=(columns, classes)) * 8 / columns**0.5
    return X, (scores + random.gumbel(size=scores.shape)).argmax(axis=1)


def logistic(w, X, y):
    z = X @ w
    return jnp.mean(jax.nn.softplus(z) - y * z) + PENALTY / 2 * w @ w


def softmax(w, X, y):
    scores = jax.nn.log_softmax(X @ w.reshape(X.shape[1], -1))
    return -jnp.mean(jnp.sum(jax.nn.one_hot(y, 10) * scores, axis=1)) + PENALTY / 2 * w @ w


def fit(name, loss, columns, classes):
    X, y = labelled(columns, classes)
    data, x0 = (jnp.asarray(X), jnp.asarray(y)), np.zeros(columns * (classes if classes > 2 else 1))
    jitted = jax.jit(jax.value_and_grad(loss))
    both = lambda w: jax.device_get(jitted(w, *data))

    def ours(gtol):
        result = jaxcg.minimize(loss, x0, data, gtol=gtol)
        return result.x, int(result.nfev)

    def scipys(gtol):
        options = {"gtol": gtol, "ftol": 0}
        result = scipy.optimize.minimize(both, x0, jac=True, method="L-BFGS-B", options=options)
        return result.x, result.nfev

    def learns(gtol):
        model = LogisticRegression(C=1 / (PENALTY * ROWS), fit_intercept=False, tol=gtol)
        with warnings.catch_warnings(action="ignore"):
            return model.set_params(max_iter=2000).fit(X, y).coef_.T.ravel(), None

    least = both(ours(1e-9)[0])[0]

    def tuned(solve):
        low, high = -1, len(GTOLS) - 1
        while high - low > 1:
            middle = (low + high) // 2
            is_near = both(solve(GTOLS[middle])[0])[0] < least + EXCESS
            low, high = (low, middle) if is_near else (middle, high)
        return lambda: solve(GTOLS[high])

    solvers = {"jaxcg": ours, "SciPy L-BFGS-B": scipys, "scikit-learn": learns}
    bare = lambda: [both(x0) for _ in range(20)]
    *timed, (_, twenty) = common.best_times([*map(tuned, solvers.values()), bare], enough=4.0)
    return [
        [name, solver, f"{seconds:.3g}", f"{seconds / timed[1][1]:.2f}", calls or "–"]
        + [f"{seconds / calls / (twenty / 20):.2f}" if calls else "–"]
        for solver, ((_, calls), seconds) in zip(solvers, timed, strict=True)
    ]


def long_solve():
    inputs = jnp.asarray(np.random.default_rng(0).uniform(-1, 1, (1000, 4)))
    targets = jnp.sin(4 * inputs.sum(axis=1)) * inputs[:, 0]

    def loss(layers):
        h = inputs
        for w, b in layers[:-1]:
            h = jnp.tanh(h @ w + b)
        return jnp.mean(((h @ layers[-1][0] + layers[-1][1])[:, 0] - targets) ** 2)

    solve = lambda x0: jaxcg.minimize(loss, x0, maxfev=LONG).x
    solvers, x0 = (solve, jax.jit(solve)), objectives.layers(4, 24, 24, 1, seed=0)
    common.best_times(solvers, x0, repeats=1)
    (_, plain), (_, jitted) = common.best_times(solvers, x0, repeats=5, enough=6.0)
    return f"{LONG:,} calls of a small network take {plain / jitted:.2f} of their time under jit."


def main():
    arguments = common.set_up(common.parser(__doc__))
    rows = fit("logistic, 20,000 × 200", logistic, 200, 2)
    rows += fit("softmax, 20,000 × 512 × 10", softmax, 512, 10)
    header = [
        "fit",
        "solver",
        "seconds",
        "time, to SciPy",
        "calls",
        "time per call, to a bare call",
    ]
    common.write(arguments, "plain", common.table(header, rows), long_solve())


if __name__ == "__main__":
    main()
