"""Finite differences measure their steps, so the origin of a variable does not matter."""

import numpy as np
import pytest

import jaxcg
from jaxcg._base.differences import Differences
from jaxcg.scipy import minimize
from tests.common import known_fault

pytestmark = pytest.mark.usefixtures("lenient")

ORIGINS = [0, 1e3, 1e6, 1.7e9, 1.7e12]
OFFSETS = np.arange(-100.0, 101, 5)


def peak(p, t):
    return p[0] * np.exp(-(((t - p[1]) / p[2]) ** 2) / 2)


def peak_jacobian(p, t):
    z = (t - p[1]) / p[2]
    return peak(p, t) * np.array([1 / p[0] + 0 * z, z / p[2], z**2 / p[2]])


def misfit(p, origin):
    t = origin + OFFSETS
    return float(np.sum((peak(p, t) - peak([2, origin, 30], t)) ** 2))


@pytest.mark.parametrize("origin", ORIGINS)
def test_slopes_are_right_at_any_origin_and_no_step_leaves_the_peak(origin):
    p, t, centres = np.array([1, origin + 20, 40.0]), origin + OFFSETS, []

    def f(p):
        centres.append(p[1])
        return np.array([misfit(p, origin)])

    found = Differences(f, (np.full(3, -np.inf), np.full(3, np.inf))).jacobian(p, f(p))
    expected = 2 * peak_jacobian(p, t) @ (peak(p, t) - peak([2, origin, 30], t))
    np.testing.assert_allclose(found[0], expected, rtol=1e-3)
    assert np.ptp(centres) < 30


@pytest.mark.long
@pytest.mark.parametrize("origin", ORIGINS)
def test_a_peak_is_fitted_at_any_origin(origin):
    result = minimize(misfit, [1, origin + 20, 40], (origin,))
    assert result.success and result.fun < 1e-5, result
    if origin > 1e12:
        known_fault(result.fun < 1e-8, "With differences, x is resolved to about 50 roundings.")
    assert result.fun < 1e-8, result
    np.testing.assert_allclose(result.x - [0, origin, 0], [2, 0, 30], atol=1e-3)


@pytest.mark.parametrize("size", [1, 1e3, 1e6, 1e9, 1e12])
def test_a_line_is_fitted_to_times_of_any_size(size):
    t = np.linspace(size, 2 * size, 20)
    result = minimize(lambda p: float(np.sum((p[0] * t + p[1] - 5 - t / size) ** 2)), [0, 0])
    assert result.success, result
    np.testing.assert_allclose(result.x, [1 / size, 5], rtol=1e-6)


@pytest.mark.parametrize("origin", ORIGINS)
def test_the_errors_of_a_numpy_fit_are_the_same_at_any_origin(origin):
    p = np.array([2, origin, 30.0])
    J = peak_jacobian(p, origin + OFFSETS)
    errors = jaxcg.covariance(lambda p: misfit(p, origin), p).errors
    np.testing.assert_allclose(errors, np.diag(np.linalg.inv(2 * J @ J.T)) ** 0.5, rtol=5e-3)


@pytest.mark.parametrize("start", [0, 1e-200, 1e-40])
def test_a_start_at_or_near_a_bound_of_zero_has_its_slopes(start):
    fun = lambda x: 3000 + np.sum((x - [200, -1, 3]) ** 2)
    result = minimize(fun, np.full(3, start), bounds=[(0, None)] * 3)
    assert result.success
    np.testing.assert_allclose(result.x, [200, 0, 3], atol=1e-4)
