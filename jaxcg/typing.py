"""The types that appear in public signatures, for use in your own annotations."""

from jaxcg._base.step import Pairs, Rule
from jaxcg._base.tree import PyTree, Scalar
from jaxcg._solver.result import Iterate
from jaxcg.manifolds import Manifold
from jaxcg.methods import PreconditionerLike
from jaxcg.precondition._metric import Preconditioner
from jaxcg.restart import Restart
from jaxcg.search._first_trial import FirstTrial
from jaxcg.search._machine import LineSearch

__all__ = [
    "FirstTrial",
    "Iterate",
    "LineSearch",
    "Manifold",
    "Pairs",
    "Preconditioner",
    "PreconditionerLike",
    "PyTree",
    "Restart",
    "Rule",
    "Scalar",
]
