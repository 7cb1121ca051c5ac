"""Test problems, comparisons of methods, and convergence diagnostics.

It needs the packages of `pip install 'jaxcg[study]'`. `import jaxcg` does not load it.
"""

from jaxcg.study._compare import compare
from jaxcg.study._cutest import cutest
from jaxcg.study._diagnostics import diagnostics
from jaxcg.study._plots import plot_convergence, plot_profile
from jaxcg.study._problem import Problem
from jaxcg.study._profiles import pairwise, profile
from jaxcg.study._scalable import ivan_lajan, scalable
from jaxcg.study._solver import Run, Solver
from jaxcg.study._store import load

__all__ = [
    "Problem",
    "Run",
    "Solver",
    "compare",
    "cutest",
    "diagnostics",
    "ivan_lajan",
    "load",
    "pairwise",
    "plot_convergence",
    "plot_profile",
    "profile",
    "scalable",
]
