"""Nonlinear conjugate gradients for JAX."""

from jaxcg import beta, manifolds, methods, precondition, restart, scipy, search, typing
from jaxcg._bounds.reading import Bounds
from jaxcg._constraints import Constraint
from jaxcg._errors.covariance import Covariance, covariance
from jaxcg.methods import Method
from jaxcg.solve.batch import minimize_many
from jaxcg.solve.minimize import minimize
from jaxcg.solve.result import History, Result, Status
from jaxcg.step import Step
from jaxcg.transforms import cg, scale_by_cg, scale_by_line_search, value_and_grad_from_state

__all__ = [
    "Bounds",
    "Constraint",
    "Covariance",
    "History",
    "Method",
    "Result",
    "Status",
    "Step",
    "beta",
    "cg",
    "covariance",
    "manifolds",
    "methods",
    "minimize",
    "minimize_many",
    "precondition",
    "restart",
    "scale_by_cg",
    "scale_by_line_search",
    "scipy",
    "search",
    "typing",
    "value_and_grad_from_state",
]

__version__ = "0.3.0"
