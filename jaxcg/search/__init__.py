"""Line searches, and the first trials that they start from."""

from jaxcg.search._acceleration import accelerated
from jaxcg.search._backtracking import armijo, grippo_lucidi
from jaxcg.search._first_trial import predicted, quadratic_probe, shanno_phua, slope_ratio
from jaxcg.search._machine import Outcome
from jaxcg.search._wolfe import approximate_wolfe, strong_wolfe, wolfe

__all__ = [
    "Outcome",
    "accelerated",
    "approximate_wolfe",
    "armijo",
    "grippo_lucidi",
    "predicted",
    "quadratic_probe",
    "shanno_phua",
    "slope_ratio",
    "strong_wolfe",
    "wolfe",
]
