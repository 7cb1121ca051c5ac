"""Ordinary fits to columns that nobody has centred or scaled, with default options.

A success is right unless its own precision sees a lower value at the exact answer, by 16 times the
noise there. The exact answer comes from Newton's method in NumPy, on columns that are made orthogonal.
"""

import collections
import statistics
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special

import jaxcg
from benchmarks import common

DTYPES = ("float32", "float64")
# For each kind of time, its origin and the length of a year.
CLOCKS = {"years": (2015, 1), "days": (735_000, 365), "s": (1.7e9, 3e7)}
CLOCKS |= {"ms": (1.7e12, 3e10), "ns": (1.7e18, 3e16)}


class Fit(NamedTuple):
    fun: Callable
    x0: np.ndarray
    data: tuple
    answer: np.ndarray


@jax.jit
def squares(w, X, y):
    return jnp.sum((X @ w - y) ** 2)


@jax.jit
def poisson(w, X, y):
    return jnp.mean(jnp.exp(X @ w) - y * (X @ w))


@jax.jit
def logistic(w, X, y):
    return jnp.mean(jax.nn.softplus(X @ w) - y * (X @ w))


# The mean of each kind of regression, and its derivative.
LINKS = {
    squares: (lambda z: z, np.ones_like),
    poisson: (np.exp, np.exp),
    logistic: (scipy.special.expit, lambda z: scipy.special.expit(z) * scipy.special.expit(-z)),
}


def regression(fun, X, signal, random, dtype):
    """A fit from zeros, to data that follow `signal` and do not average zero."""
    mean, slope = LINKS[fun]
    draw = {poisson: random.poisson, logistic: lambda p: random.random(len(p)) < p}
    y = draw.get(fun, lambda m: m + 0.3 * random.normal(size=len(m)))(mean(signal))
    X, y = X.astype(dtype).astype(float), y.astype(dtype).astype(float)
    lengths = np.linalg.norm(X, axis=0)
    U, sizes, V = np.linalg.svd(X / lengths, full_matrices=False)
    U, V, sizes = U[:, (kept := sizes > 1e-14)], V[kept], sizes[kept]
    v = U.T @ signal
    for _ in range(20):
        v -= np.linalg.solve(U.T * slope(U @ v) @ U, U.T @ (mean(U @ v) - y))
    data = X.astype(dtype), y.astype(dtype)
    return Fit(fun, np.zeros(X.shape[1], dtype), data, (v / sizes) @ V / lengths)


def line(random, dtype, i):
    origin, year = list(CLOCKS.values())[i % len(CLOCKS)]
    u = np.sort(random.uniform(size=40))
    t = origin + year * 10 ** random.uniform(-1.5, 1.3) * u
    signal = random.uniform(1, 10) + random.normal(0, 3) * u
    return regression(squares, np.c_[t, t**0], signal, random, dtype)


def collinear(random, dtype, i):
    u = random.uniform(size=2000)
    powers = lambda t, degree: np.vander(t, degree + 1, increasing=True)
    X = [
        lambda: np.c_[u**0, np.exp(-((u[:, None] - np.linspace(0, 1, 12)) ** 2) / 0.03)],
        lambda: powers(u, 5),
        lambda: powers(20 + 60 * u, 3),
        lambda: powers(1990 + 30 * u, 2),
        lambda: np.c_[u**0, u, u + 10 ** random.uniform(-4, -2) * random.normal(size=u.size)],
    ][i % 5]()
    signal = random.uniform(0.5, 2) + np.sin(random.uniform(2, 7) * u)
    return regression(list(LINKS)[i % 3], X, signal, random, dtype)


def peak(p, t, xp=jnp):
    return p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3]


def step(p, t, xp=jnp):
    return p[0] * xp.tanh((t - p[1]) / p[2]) + p[3]


CURVES = {c: jax.jit(lambda p, t, y, c=c: jnp.sum((c(p, t) - y) ** 2)) for c in (peak, step)}


def far_curve(random, dtype, i):
    curve, width = list(CURVES)[i % 2], 10 ** random.uniform(-2, 2)
    centre = width * 10 ** random.uniform(2.7, 4 if dtype == "float32" else 11)
    t = (centre + width * np.linspace(-8, 8, 100)).astype(dtype)
    shift, true = np.array([0, centre, 0, 0]), np.array([random.uniform(3, 30), 0, width, 7])
    y = (curve(true, t - shift[1], np) + i // 2 % 2 * random.normal(0, 0.5, 100)).astype(dtype)
    misfit = lambda p: curve(p, t.astype(float) - centre, np) - y
    answer = scipy.optimize.least_squares(misfit, true, method="lm", ftol=1e-15, xtol=1e-15).x
    start = true * random.uniform(0.6, 1.6, 4) + [0, random.uniform(-0.8, 0.8) * width, 0, 0]
    return Fit(CURVES[curve], (start + shift).astype(dtype), (t, y), answer + shift)


def wide(random, dtype, i, groups=None):
    groups = groups or (130, 400)[i % 2]
    group = np.arange(max(2000, 3 * groups)) % groups
    u, income = random.uniform(size=group.size), random.lognormal(10.5, 0.5, group.size)
    origin, year = list(CLOCKS.values())[i % 3]
    X = np.c_[u**0, origin + 5 * year * u, income, np.eye(groups + 1)[group][:, 1:-1]]
    signal = 2 + u + income / 1e5 + 0.3 * random.normal(size=groups)[group]
    return regression((squares, poisson)[i // 2 % 2], X, signal, random, dtype)


FAMILIES = {"lines": (line, 40), "collinear": (collinear, 90), "far curves": (far_curve, 40)}
FAMILIES["wide"] = wide, 6


def fits(family, dtype, count=None, seed=0):
    make, usual = FAMILIES[family]
    return (make(np.random.default_rng([seed, i]), dtype, i) for i in range(count or usual))


def outcome(fit, result):
    eps, random = np.finfo(fit.x0.dtype).eps, np.random.default_rng(0)
    nearby = fit.answer * (1 + eps * random.uniform(-1, 1, (16, fit.answer.size)))
    values = [float(fit.fun(x.astype(fit.x0.dtype), *fit.data)) for x in nearby]
    noise = max(np.ptp(values) / 2, eps * abs(values[0]))
    is_right = result.fun <= np.median(values) + 16 * noise
    return "failed" if not result.success else "right" if is_right else "wrong"


def solved(fit, **options):
    result = jaxcg.minimize(fit.fun, fit.x0, fit.data, **options)
    return outcome(fit, result), int(result.nfev)


def spectra(count=2000):
    """The outcomes of one batch of noisy lines at their true wavelengths, in float32."""
    random, t = np.random.default_rng(0), np.linspace(6540, 6600, 100, dtype=np.float32)
    true = np.array([20, 6562, 2, 7]) + random.normal(size=(count, 4)) * [3, 0.7, 0.2, 1]
    ys = (peak(true.T[:, :, None], t, np) + random.normal(size=(count, 100))).astype(np.float32)
    x0 = np.array([20, 6563, 2, 7], np.float32)
    with jax.enable_x64(False):
        results = jaxcg.minimize_many(CURVES[peak], x0, (t, ys), in_axes=(None, None, 0))
    fit = lambda p, y: scipy.optimize.least_squares(lambda p: peak(p, t, np) - y, p, method="lm")
    least = np.array([2 * fit(p, y).cost for p, y in zip(true, ys, strict=True)])
    is_right = np.asarray(results.fun) <= least * (1 + 1e-4)
    return np.where(results.success, np.where(is_right, "right", "wrong"), "failed").tolist()


def row(name, dtype, outcomes, calls):
    counts = collections.Counter(outcomes)
    calls = round(statistics.geometric_mean(calls)) if calls else "–"
    return [name, dtype, len(outcomes), counts["right"], counts["wrong"], calls]


def main():
    arguments, rows = common.set_up(common.parser(__doc__)), []
    for dtype in DTYPES:
        with jax.enable_x64(dtype == "float64"):
            for family in FAMILIES:
                rows.append(
                    row(family, dtype, *zip(*map(solved, fits(family, dtype)), strict=True))
                )
            large = [solved(wide(np.random.default_rng(0), dtype, 0, 2000), maxfev=600)]
            rows.append(row("2,000 indicators", dtype, *zip(*large, strict=True)))
    rows.append(row("spectra, in one batch", "float32", spectra(), ()))
    header = ["family", "precision", "solves", "right", "wrong", "calls"]
    common.write(arguments, "raw", common.table(header, rows))


if __name__ == "__main__":
    main()
