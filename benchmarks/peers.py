"""Other solvers, each with a jitted objective and the test ‖g‖∞ ≤ gtol.

Those written in JAX are functions `(fun, x0, gtol, maxiter) -> Run` that can be traced.
`traced` makes a `Solver` of one.
"""

import warnings

import jax
import numpy as np
import optax
import scipy.optimize
from jax.flatten_util import ravel_pytree

from jaxcg.study import Run, Solver


def max_norm(tree):
    return optax.tree.norm(tree, ord="inf")


def traced(method):
    def prepare(problem):
        def fun(x):
            return problem.fun(x, *problem.args)

        return jax.jit(lambda x0, gtol, maxiter: method(fun, x0, gtol, maxiter))

    return Solver(prepare)


def optax_lbfgs(fun, x0, gtol, maxiter):
    optimizer, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(fun)

    def step(carry):
        x, state, nit, nfev = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        calls = optax.tree.get(state, "num_linesearch_steps")
        return optax.apply_updates(x, updates), state, nit + 1, nfev + calls

    def goes_on(carry):
        _, state, nit, _ = carry
        return (nit == 0) | ((nit < maxiter) & (max_norm(optax.tree.get(state, "grad")) > gtol))

    x, _, nit, nfev = jax.lax.while_loop(goes_on, step, (x0, optimizer.init(x0), 0, 1))
    return Run(x, nit, nfev)


def optimistix_cg(fun, x0, gtol, maxiter):
    """Its steps are trials, so it gets three for each iteration of the others."""
    import equinox
    import optimistix

    solver = optimistix.NonlinearCG(rtol=0.0, atol=0.0)

    def fn(x, _):
        return fun(x), None

    first = solver.init(fn, x0, None, {}, jax.eval_shape(fun, x0), None, frozenset())
    arrays, rest = equinox.partition(first, equinox.is_array)

    def step(carry):
        x, arrays, trials = carry
        state = equinox.combine(arrays, rest)
        x, state, _ = solver.step(fn, x, None, {}, state, frozenset())
        return x, equinox.filter(state, equinox.is_array), trials + 1

    def goes_on(carry):
        _, state, trials = carry
        return (trials == 0) | ((trials < 3 * maxiter) & (max_norm(state.f_info.grad) > gtol))

    x, _, trials = jax.lax.while_loop(goes_on, step, (x0, arrays, 0))
    return Run(x, trials // 3, trials)


def jaxopt_cg(fun, x0, gtol, maxiter):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        import jaxopt

    solver = jaxopt.NonlinearCG(fun, verbose=False)

    def goes_on(carry):
        state = carry[1]
        return (state.iter_num < maxiter) & (max_norm(state.grad) > gtol)

    start = (x0, solver.init_state(x0))
    x, state = jax.lax.while_loop(goes_on, lambda c: tuple(solver.update(*c)), start)
    return Run(x, state.iter_num, state.num_fun_eval)


class _HostObjective:
    """A problem on one NumPy vector, which counts its calls."""

    def __init__(self, problem):
        _, self.unravel = ravel_pytree(problem.x0)
        dtype = jax.tree.leaves(problem.x0)[0].dtype

        def fun(x):
            return problem.fun(self.unravel(x.astype(dtype)), *problem.args)

        self._value, self._both = jax.jit(fun), jax.jit(jax.value_and_grad(fun))
        self.calls = self.values = self.gradients = 0

    def start(self, x0):
        self.calls = self.values = self.gradients = 0
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x0)], dtype=float)

    def value(self, x):
        self.calls, self.values = self.calls + 1, self.values + 1
        # Through NumPy, since float() on a JAX array takes longer than a small call.
        return float(np.asarray(self._value(x)))

    def both(self, x, wants_value=True):
        self.calls, self.gradients = self.calls + 1, self.gradients + 1
        self.values += wants_value
        value, gradient = self._both(x)
        return float(np.asarray(value)), np.asarray(gradient, float)

    def run(self, x0, x, nit):
        leaves, structure = jax.tree.flatten(x0)
        parts = np.split(x, np.cumsum([leaf.size for leaf in leaves])[:-1])
        shaped = [p.reshape(leaf.shape) for p, leaf in zip(parts, leaves, strict=True)]
        return Run(structure.unflatten(shaped), nit, self.calls, self.values, self.gradients)


def scipy_minimize(method):
    def prepare(problem):
        objective = _HostObjective(problem)
        # L-BFGS-B would otherwise stop on the value, or on its count of calls.
        extra = {"ftol": 0.0, "maxfun": 10**7} if method == "L-BFGS-B" else {}

        def solve(x0, gtol, maxiter):
            options = {"gtol": gtol, "maxiter": maxiter, **extra}
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                found = scipy.optimize.minimize(
                    objective.both, objective.start(x0), jac=True, method=method, options=options
                )
            return objective.run(x0, found.x, found.nit)

        return solve

    return Solver(prepare)


def cg_descent(memory=11):
    """Hager and Zhang's CG_DESCENT 6.8, through pycgdescent."""
    import pycgdescent

    def prepare(problem):
        objective = _HostObjective(problem)

        def gradient(out, x):
            out[:] = objective.both(x, wants_value=False)[1]

        def both(out, x):
            value, out[:] = objective.both(x)
            return value

        def solve(x0, gtol, maxiter):
            found = pycgdescent.minimize(
                objective.value,
                objective.start(x0),
                jac=gradient,
                funjac=both,
                tol=gtol,
                options={"memory": memory, "maxit": maxiter},
            )
            return objective.run(x0, found.x, found.nit)

        return solve

    return Solver(prepare)
