"""The habits of SciPy's single methods, checked against SciPy."""

import itertools
import signal

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import NonlinearConstraint, rosen, rosen_der

from jaxcg.scipy import minimize
from tests.common import spd

pytestmark = [
    pytest.mark.usefixtures("lenient"),
    # SciPy gives this advice when its own steps have become tiny.
    pytest.mark.filterwarnings("ignore:delta_grad == 0.0"),
]

BOTH = minimize, scipy.optimize.minimize


def held(solver, **more):
    """At the answer, the first variable is on its bound and the constraint is active."""
    rule = NonlinearConstraint(lambda x: x @ x, -np.inf, 2)
    fun, bounds = lambda x: np.sum((x - [-1, 3, 3]) ** 4), [(0, 5)] * 3
    return solver(
        fun, [1, 0.5, 0.2], method="trust-constr", bounds=bounds, constraints=rule, **more
    )


def test_trust_constr_has_multipliers_for_its_bounds():
    ours, theirs = map(held, BOTH)
    for key in "v", "constr", "jac":
        for a, b in zip(ours[key], theirs[key], strict=True):
            np.testing.assert_allclose(a, b, atol=1e-2)
    assert ours.optimality == abs(ours.lagrangian_grad).max() < 1e-4


@pytest.mark.parametrize(
    "given", [{}, {"options": {"maxiter": 1}}, {"callback": lambda x, state: True}]
)
def test_trust_constr_has_scipys_status(given):
    ours, theirs = (held(solver, **given) for solver in BOTH)
    # SciPy has a second success, for steps that have become short.
    assert (ours.status, ours.success) == ({2: 1}.get(theirs.status, theirs.status), theirs.success)


def test_no_failure_of_trust_constr_has_the_status_of_a_success():
    apart = [NonlinearConstraint(lambda x: x[0], *limits) for limits in [(0, 1), (2, 3)]]
    assert minimize(rosen, [0, 0], method="trust-constr", constraints=apart).status == 4
    wrong = minimize(rosen, [0, 0], method="trust-constr", jac=lambda x: rosen_der(x) + 1)
    assert (wrong.status, wrong.success) == (0, False)


@pytest.mark.parametrize("has_jac", [True, False])
def test_hess_inv_is_the_inverse_hessian_even_from_the_minimum(has_jac):
    for size in np.geomspace(1e-100, 1e100, 5):
        for offset, start in itertools.product([0, 3], [1.0, 0.0]):
            H = size * spd(4, 1e3)
            fun = lambda x, H=H, c=size * offset: (x - 1) @ H @ (x - 1) / 2 + c
            jac = (lambda x, H=H: H @ (x - 1)) if has_jac else None
            result = minimize(fun, np.full(4, start), jac=jac)
            np.testing.assert_allclose(np.linalg.eigvals(result.hess_inv @ H), 1, atol=0.02)


def test_a_callback_of_trust_constr_sees_its_state_and_stops_by_its_answer():
    def is_enough(state):
        seen.append(state)
        return state.nit == 2 and state.optimality >= 0

    forms = (
        lambda xk, state=None: is_enough(state),
        lambda *both: is_enough(both[1]),
        lambda intermediate_result: is_enough(intermediate_result),
    )
    for callback in forms:
        seen = []
        ours, theirs = (held(solver, callback=callback) for solver in BOTH)
        assert (ours.success, ours.nit) == (theirs.success, theirs.nit) == (False, 2)
        assert set(seen[-1]) - {"success", "message"} <= set(seen[0])
        assert seen[0].constr_violation == pytest.approx(max(seen[0].x @ seen[0].x - 2, 0))


@pytest.mark.parametrize("kind", [KeyboardInterrupt, ValueError])
def test_an_error_in_a_callback_has_the_result(kind):
    def callback(x):
        if rosen(x) < 0.5:
            raise kind

    with pytest.raises(kind) as caught:
        minimize(rosen, [-1, 1], jac=rosen_der, callback=callback)
    result = caught.value.result
    assert not result.success and 0 < result.fun == rosen(result.x) < 0.5


@pytest.mark.parametrize("rules", [(), NonlinearConstraint(np.sum, -9, 9)], ids=["free", "held"])
def test_ctrl_c_in_the_objective_has_the_result(rules):
    def fun(x):
        if rosen(x) < 0.5:
            signal.raise_signal(signal.SIGINT)
        return rosen(x)

    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(fun, [-1, 1], constraints=rules)
    result = caught.value.result
    assert not result.success and 0.5 <= result.fun == rosen(result.x) < 2


def test_newton_cg_counts_hessians_and_l_bfgs_b_keeps_its_steps():
    assert minimize(rosen, [0, 0], jac=rosen_der, method="Newton-CG").nhev == 0
    curvatures = np.array([1.0, 5, 30])
    bowl = lambda x: (curvatures @ x**2 / 2, curvatures * x)
    for solver in BOTH:
        inverse = solver(bowl, np.ones(3), jac=True, method="L-BFGS-B").hess_inv
        assert inverse.sk.shape == (inverse.n_corrs, 3) and inverse.n_corrs > 1
        np.testing.assert_allclose(inverse.yk, curvatures * inverse.sk, atol=1e-12)


@pytest.mark.parametrize(
    "given",
    [
        {"constraints": {}},
        {"method": "SLSQP", "bounds": [(np.nan, 1), (3, np.nan)]},
        {"bounds": [np.array([0, 1]), np.array([3, 4])]},
        {"bounds": [(None, np.array([1]))]},
        {"bounds": scipy.optimize.Bounds(3)},
    ],
)
def test_odd_forms_of_bounds_and_constraints(given):
    ours, theirs = (f(lambda x: np.sum((x - 2) ** 2), [0, 0], **given) for f in BOTH)
    assert ours.success
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-5)


@pytest.mark.parametrize(
    ("bounds", "words"), [([(0, 1)] * 3, "3 .* pairs"), ([(1, 0)], "cross"), ([(np.nan, 0)], "NaN")]
)
def test_bad_bounds_are_named(bounds, words):
    with pytest.raises(ValueError, match=words):
        minimize(rosen, [0, 0], bounds=bounds)
