"""The phases and outcomes of state machines, as arrays."""

import enum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


def code(member: enum.IntEnum) -> np.int32:
    return np.int32(member.value)


def first_of(*cases: tuple[Any, enum.IntEnum], otherwise: Any) -> Array:
    """The code of the first case that holds."""
    for condition, member in reversed(cases):
        otherwise = jnp.where(condition, code(member), otherwise)
    return otherwise
