"""The state of the verdict between two evaluations."""

import enum
from typing import NamedTuple

import jax.numpy as jnp

from jaxcg._codes import code
from jaxcg._vectors import tree
from jaxcg._vectors.tree import Scalar, Vector
from jaxcg.solve.causes import Cause
from jaxcg.solve.stopping.escape import Escape
from jaxcg.solve.stopping.infinity import Retreat
from jaxcg.solve.stopping.probing import Probes
from jaxcg.solve.stopping.tolerances import Window


class Phase(enum.IntEnum):
    WATCHING = 0
    # The verdict names the points to evaluate, and the descent stands still.
    PROBING = 1
    # The descent has left a point only to look for a way down from it.
    ESCAPING = 2


class Verdict(NamedTuple):
    cause: Scalar
    phase: Scalar
    # The stalls that failed the probes with no gain between them, and the value at the last.
    failures: Scalar
    f_failed: Scalar
    # The largest ‖g‖∞ of the last few steps.
    g_high: Scalar
    probes: Probes
    # Where the next probe goes, unless it is the first.
    move: Vector
    escape: Escape
    retreat: Retreat
    window: Window

    def is_in(self, phase: Phase) -> Scalar:
        return self.phase == code(phase)


def start(f: Scalar, unit: Scalar, g: Vector) -> Verdict:
    """The verdict on a descent with arrays like these."""
    none, zero, naught = (jnp.zeros((), dtype) for dtype in (jnp.int32, f.dtype, unit.dtype))
    never, no = zero + jnp.inf, none > 0
    probes = Probes(none, no, no, zero, zero, zero, no, zero, zero, zero, zero)
    escape = Escape(none, zero, zero, zero, zero, naught, never)
    rest = escape, Retreat(none, zero, none, naught), Window(none, never, zero)
    move = tree.zeros_like(g)
    return Verdict(none + code(Cause.NONE), none, none, never, naught, probes, move, *rest)
