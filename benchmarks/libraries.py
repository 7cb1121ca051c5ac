"""Fits by other libraries, with `jaxcg.scipy.minimize` in the place of SciPy's.

Each fit returns the objective at the answer, as its library reports it.
"""

import contextlib
import importlib
import warnings
from unittest import mock

import numpy as np
import scipy.optimize

import jaxcg.scipy
from benchmarks import common

# The modules that keep their own name for SciPy's function.
HOLDERS = {
    "scipy.optimize": "minimize",
    "lmfit.minimizer": "scipy_minimize",
    "arch.univariate.base": "minimize",
    "statsmodels.tsa.holtwinters.model": "minimize",
}


def sarimax():
    import statsmodels.api as sm

    sunspots = sm.datasets.sunspots.load_pandas().data.SUNACTIVITY.to_numpy()
    model = sm.tsa.SARIMAX(sunspots, order=(2, 0, 1), trend="c")
    return -model.fit(method="minimize", maxiter=1000, disp=False).llf


def negative_binomial():
    import statsmodels.api as sm

    data = sm.datasets.randhie.load_pandas()
    model = sm.NegativeBinomial(data.endog[:2000], sm.add_constant(data.exog[:2000]))
    return -model.fit(method="minimize", maxiter=1000, disp=False).llf


def holt_winters():
    import statsmodels.api as sm

    levels = sm.datasets.co2.load_pandas().data.co2.resample("QS").mean().ffill()
    return sm.tsa.ExponentialSmoothing(levels, trend="add", seasonal="add").fit().sse


def gaussian_process():
    from sklearn.datasets import load_diabetes
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    X, y = load_diabetes(return_X_y=True)
    kernel = kernels.ConstantKernel() * kernels.RBF(np.ones(4)) + kernels.WhiteKernel()
    model = GaussianProcessRegressor(kernel, normalize_y=True).fit(X[:150, :4], y[:150])
    return -model.log_marginal_likelihood_value_


def two_peaks():
    from lmfit.models import GaussianModel, LorentzianModel

    x, model = np.linspace(400, 700, 200), GaussianModel(prefix="a") + LorentzianModel(prefix="b")
    start = {"aamplitude": 3e3, "acenter": 510, "asigma": 20}
    start |= {"bamplitude": 2e3, "bcenter": 590, "bsigma": 10}
    truth = model.make_params(**start | {"acenter": 500, "bamplitude": 4e3, "bsigma": 15})
    y = model.eval(truth, x=x) + np.random.default_rng(0).normal(size=x.size)
    return model.fit(y, model.make_params(**start), x=x, method="lbfgsb", calc_covar=False).chisqr


def garch():
    from arch import arch_model
    from arch.data import sp500

    gains = 100 * sp500.load()["Adj Close"].pct_change().dropna()
    return -arch_model(gains, o=1, dist="t").fit(disp="off").loglikelihood


def sharpe_ratio():
    from pypfopt import EfficientFrontier, objective_functions

    daily = np.random.default_rng(0).normal(5e-4, 1e-2, (500, 12)).cumsum(axis=1) / 3
    gains, risks = 252 * daily.mean(axis=0), 252 * np.cov(daily.T)
    frontier = EfficientFrontier(gains, risks)
    frontier.nonconvex_objective(objective_functions.sharpe_ratio, objective_args=(gains, risks))
    return objective_functions.sharpe_ratio(frontier.weights, gains, risks)


FITS = {
    "statsmodels: SARIMAX": sarimax,
    "statsmodels: negative binomial": negative_binomial,
    "statsmodels: Holt-Winters": holt_winters,
    "scikit-learn: Gaussian process": gaussian_process,
    "lmfit: two peaks": two_peaks,
    "arch: GJR-GARCH": garch,
    "PyPortfolioOpt: Sharpe ratio": sharpe_ratio,
}


def measure(fit, minimize):
    results = []

    def recorded(*given, **named):
        results.append(minimize(*given, **named))
        return results[-1]

    modules = {importlib.import_module(module): name for module, name in HOLDERS.items()}
    with contextlib.ExitStack() as stack, warnings.catch_warnings(action="ignore"):
        for module, name in modules.items():
            stack.enter_context(mock.patch.object(module, name, recorded))
        value = fit()
    ending = "success" if results[-1].success else "failure"
    return [f"{value:.9g}", f"{ending}, {sum(result.nfev for result in results)}"]


def main():
    arguments = common.set_up(common.parser(__doc__), x64=False)
    solvers = jaxcg.scipy.minimize, scipy.optimize.minimize
    rows = [
        [name, *(cell for minimize in solvers for cell in measure(fit, minimize))]
        for name, fit in FITS.items()
    ]
    header = [
        "fit",
        "jaxcg's value",
        "its ending and calls",
        "SciPy's value",
        "its ending and calls",
    ]
    common.write(arguments, "libraries", common.table(header, rows))


if __name__ == "__main__":
    main()
