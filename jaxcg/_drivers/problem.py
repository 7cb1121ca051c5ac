"""A call as a pytree. Its structure picks the compiled program, and its leaves are the inputs."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxcg._base import tree
from jaxcg._base.box import least_gaps
from jaxcg._base.tree import Vector
from jaxcg._constrained.rounds import Rounds
from jaxcg._drivers.held_loop import HeldLoop
from jaxcg._drivers.holder import Holder
from jaxcg._drivers.training_loop import TrainingLoop
from jaxcg._sampling.reading import Functions
from jaxcg._sampling.single import SingleRound
from jaxcg._sampling.training import Training
from jaxcg._solver import messages
from jaxcg._solver.descent.stepping import Parts
from jaxcg._solver.ending import LARGEST_COUNT, Limits
from jaxcg._solver.loop import Loop
from jaxcg._solver.monitor import Monitor
from jaxcg._solver.stopping.criterion import StoppingTest
from jaxcg._tracing.method import TracedMethod
from jaxcg._tracing.objective import Objective
from jaxcg._tracing.traced import static
from jaxcg.precondition._metric import Identity, Preconditioner

# A trip is tiny below this many operations. Each entry of a dense matrix counts as `_PASSES`.
_TINY, _PASSES = 3000, 10
# Side by side, each trip also pays for the probes. So then costlier objectives gain by going alone.
_CHEAP = 40_000


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TracedProblem:
    x: Vector
    objective: Objective
    method: TracedMethod
    limits: Limits
    rows: int | None = static()
    # Whether the preconditioner was left to `auto`.
    is_auto: bool = static()
    # Whether the default test is on, beside any tolerances.
    examines: bool = static()
    # With `data` or `validation`, what the solve calls besides the objective.
    training: Functions | None = None
    # Host functions, for a solve under a transformation.
    callback: Any = None
    bar: Any = None
    # The true number of variables, if `x` is padded.
    count: Any = None

    @property
    def start(self) -> Vector:
        return self.objective.stacking.stack([jax.numpy.asarray(leaf) for leaf in self.x])

    @property
    def is_tiny(self) -> bool:
        work = self.objective.work + self._matrix_work
        return not self.objective.has_loops and work < _TINY

    @property
    def goes_alone(self) -> bool:
        """Whether a CPU solves a batch of these sooner one by one."""
        if not self.examines:
            return self.is_tiny
        # With rounds as well as probes, XLA no longer makes one kernel of the loop.
        is_plain = self.objective.domain is None and not self.objective.has_loops
        is_small = self.objective.work < _CHEAP and self._matrix_work < _TINY
        return is_plain and is_small

    @property
    def _matrix_work(self) -> int:
        return _PASSES * tree.size(self.x) ** 2

    @property
    def has_samples(self) -> bool:
        return self.training is not None and bool(self.training.samples)

    @property
    def identity(self) -> Any:
        """All that a stored state depends on."""
        return self.objective.identity, self.training and self.training.identity

    def reporting(self, callback: Any, bar: Any) -> "TracedProblem":
        return replace(self, callback=callback and callback.on_host(), bar=bar and bar.on_host())

    def without_objective(self) -> "TracedProblem":
        """All that the solver needs, if it is told evaluations. A call's number is its `aux`."""
        objective, numbered = self.objective, (jax.ShapeDtypeStruct((), np.int32),)
        if not self.method.reads_hessian:
            data = ([], []) if self.method.preconditioner.prepare is None else objective.data
            objective = replace(objective, function=None, data=data, gives_gradient=False)
        most = self.limits.maxfev
        maxfev: Any = np.int32(LARGEST_COUNT) if most is None else most
        gtol = -1.0 if self.limits.gtol is None else self.limits.gtol
        flags = [np.True_ if flag is None else flag for flag in self.limits[4:]]
        gtol = tree.library(gtol).asarray(gtol, float)
        limits = Limits(gtol, self.limits.ftol, self.limits.maxiter, maxfev, *flags)
        objective = replace(objective, aux_shapes=numbered)
        return replace(self, objective=objective, limits=limits, training=None)

    @property
    def holder(self) -> Holder | None:
        """The machine that holds the solver, if one plain solve is not enough."""
        objective, rounds = self.objective, None
        if objective.domain is not None:
            rounds = Rounds(objective, self.x, self.limits, self.method.reads_hessian)
        if self.training is None:
            return rounds
        held = rounds or SingleRound(objective, self.limits)
        return Training(held, self.training, objective, self.x, self.limits)

    def machine(self, copies: tuple[str, ...] = ()) -> Any:
        """What a `while_loop` runs. Along the mesh axes `copies`, several devices run the same."""
        if (holder := self.holder) is None:
            return self.loop(copies)
        posed = lambda objective, limits: replace(self, objective=objective, limits=limits)
        kind: Any = HeldLoop if self.training is None else TrainingLoop
        return kind(holder, lambda objective, limits: posed(objective, limits).loop(copies))

    def loop(self, copies: tuple[str, ...] = ()) -> Loop:
        objective, box, limits = self.objective, self.objective.box, self.limits
        box = box and box.stacked(objective.stacking, self.x)
        direction = self.method.direction(self.start, objective, box, self.count)
        metric = direction.preconditioner
        kind = objective.supplies_gradient, self.examines, limits.clips, limits.sees_plateaus
        test = StoppingTest(limits.gtol, limits.ftol, box, *kind)
        # Testing `gtol` at each trial can save a call. It costs a pass over the gradient, which is
        # little beside the work on a matrix.
        suffices = test.meets_gtol if metric.has_matrix and not test.probes else None
        search = self.method.line_search
        parts = Parts(objective, direction, search, test.probes, suffices, limits.extrapolates)
        if box is not None:
            parts.within = functools.partial(box.within, gaps=least_gaps(self.start))
        monitor = Monitor(objective, self.callback, self.rows, self.bar, copies)
        return Loop(parts, test, limits, monitor, (_memory(metric), self.is_auto))


def _memory(metric: Preconditioner) -> int:
    if metric.compresses:
        return messages.SUBSPACE - (getattr(metric, "rank", None) or 0)
    if metric.has_matrix or isinstance(metric, Identity):
        return messages.DENSE if metric.has_matrix else messages.PLAIN
    return getattr(metric, "m", messages.OTHER)
