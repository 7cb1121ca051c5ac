"""Nonlinear conjugate gradients for JAX."""

from jaxcg import beta, manifolds, methods, precondition, restart, scipy, search, typing
from jaxcg._api.minimize import minimize
from jaxcg._api.minimize_many import minimize_many
from jaxcg._base.bounds import Bounds
from jaxcg._base.constraints import Constraint
from jaxcg._base.step import Step
from jaxcg._sensitivity.covariance import Covariance, covariance
from jaxcg._solver.result import History, Result, Status
from jaxcg._stored import paths as _paths
from jaxcg.methods import Method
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

_paths.register()

__version__ = "0.4.0"
