"""The phases and outcomes of state machines, as arrays."""

import enum
from typing import Any

import numpy as np
from jax import Array

from jaxcg._base.tree import library


def code(member: enum.IntEnum) -> np.int32:
    return np.int32(member.value)


def first_of(*cases: tuple[Any, enum.IntEnum], otherwise: Any) -> Array:
    """The code of the first case that holds."""
    for condition, member in reversed(cases):
        otherwise = library(condition, otherwise).where(condition, code(member), otherwise)
    return otherwise
