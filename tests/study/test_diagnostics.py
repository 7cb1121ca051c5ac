from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import study

CURVATURES = np.geomspace(1, 50, 12)
STEPS = 8


def quadratic(x, scale):
    return scale * jnp.sum(CURVATURES * x**2) / 2


def solve(scale=1.0):
    exact = jaxcg.search.accelerated(jaxcg.search.wolfe())
    return jaxcg.minimize(
        quadratic,
        np.ones(12),
        scale,
        method=jaxcg.Method(jaxcg.beta.fletcher_reeves, exact),
        gtol=0.0,
        maxiter=STEPS,
        history=20,
    )


def linear_cg():
    g = CURVATURES
    d, beta = -g, 0.0
    for _ in range(STEPS):
        alpha = -(g @ d) / (d @ (CURVATURES * d))
        yield g, d, alpha, beta
        new = g + alpha * CURVATURES * d
        beta = (new @ new) / (g @ g)
        g, d = new, -new + beta * d


@pytest.mark.long
@pytest.mark.parametrize("scale", [1.0, 1e120])
def test_diagnostics_are_those_of_linear_cg(scale):
    g, d, alpha, beta = map(np.array, zip(*linear_cg(), strict=True))
    slope = np.sum(g * d, axis=1)
    g_norm, d_norm = np.linalg.norm(g, axis=1), np.linalg.norm(d, axis=1)
    expected = {
        "cos_theta": -slope / g_norm / d_norm,
        "descent": np.ones(STEPS),
        "zoutendijk": scale**2 * np.cumsum((slope / d_norm) ** 2),
        "log10_beta_sum": np.log10(np.cumsum(np.cumprod([1, *beta[1:] ** -2]))),
        "gradient": scale * g_norm,
        "length": alpha * d_norm,
    }
    frame = study.diagnostics(solve(scale))
    for column, values in expected.items():
        np.testing.assert_allclose(frame[column], values, rtol=1e-7, err_msg=column)


def history_with(beta):
    ones = np.ones(len(beta) + 1)
    columns = dict.fromkeys(jaxcg.History._fields, ones)
    changes = {
        "nit": np.arange(ones.size),
        "beta": np.append(beta, 1),
        "restarted": ones == 0,
    }
    return jaxcg.History(**columns | changes)


def test_the_sum_over_beta_does_not_overflow():
    sums = study.diagnostics(history_with([0] + [-0.1] * 999)).log10_beta_sum
    assert sums[999] == pytest.approx(2 * 999 + np.log10(100 / 99), abs=1e-8)


def test_the_sum_over_beta_begins_again_at_zero_beta():
    sums = study.diagnostics(history_with([0, 0.5, 0.5, 0, 2])).log10_beta_sum
    np.testing.assert_allclose(10**sums, [1, 5, 21, 1, 1.25])


def test_convergence_plots_show_the_history():
    result = solve()
    ax = study.plot_convergence({"fr": result}, x="nit")
    steps, heights = ax.lines[0].get_data()
    assert list(steps) == list(range(STEPS + 1))
    np.testing.assert_allclose(heights[:-1], [abs(g).max() for g, *_ in linear_cg()])
    ax = study.plot_convergence({"fr": result.history}, y="fun")
    excess = CURVATURES.sum() / 2 - float(result.fun)
    assert ax.lines[0].get_ydata()[0] == pytest.approx(excess)
    assert (ax.get_xlabel(), ax.get_yscale()) == ("calls", "log")


def test_bad_input_is_named():
    result = solve()
    with pytest.raises(ValueError, match="history=True"):
        study.diagnostics(replace(result, history=None))
    with pytest.raises(ValueError, match="holds a batch"):
        study.diagnostics(jax.tree.map(lambda a: np.stack([a, a]), result.history))
    with pytest.raises(TypeError, match="results must be a dict"):
        study.plot_convergence(result)
    with pytest.raises(ValueError, match="y must be one of"):
        study.plot_convergence({"a": result}, y="loss")
