"""Preconditioners that are learnt from past steps.

A fixed one needs nothing from here: pass a function `v ↦ Pv` on pytrees.
"""

from jaxcg.precondition._dense import dense
from jaxcg.precondition._limited_memory import limited_memory

__all__ = ["dense", "limited_memory"]
