"""Training, as a machine that holds the solver.

Its rounds are those of another holder, which may have constraints. It runs them on growing samples
of the rows and at last on all of them, and between trips it watches a second function. Both drivers
run this one machine. Its arithmetic works on NumPy's arrays as on JAX's.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base.box import Box, free_part
from jaxcg._base.codes import code, first_of
from jaxcg._base.tree import PyTree, T, Vector, library
from jaxcg._sampling import curvature
from jaxcg._sampling.growth import Sample
from jaxcg._sampling.passes import Passes, iterations_for_samples
from jaxcg._sampling.reading import Functions
from jaxcg._sampling.rows import GROWTH
from jaxcg._sampling.validation import Validated
from jaxcg._solver.causes import PER_STATUS, Cause
from jaxcg._solver.descent.state import State
from jaxcg._solver.descent.trial import Evaluation
from jaxcg._solver.ending import LARGEST_COUNT, RUNNING, Limits
from jaxcg._solver.result import Result, Status
from jaxcg._tracing.objective import Data, Objective
from jaxcg._tracing.traced import static

# Causes that end only a sample: the next one follows, or all the rows do.
_GROWS, _HURRIES = np.int32(-10), np.int32(-11)
_HALTS = (Cause.STOPPED, Cause.MAX_TIME, Cause.NOT_A_MEAN)
_NO_MINIMUM = (Status.NOT_FINITE, Status.UNBOUNDED, Status.INFEASIBLE)
# A constraint is met within so many rounding units of its limit.
_ROUNDINGS = 4


class Course(NamedTuple):
    """The plan of a solve that trains."""

    # That of the other holder.
    held: PyTree
    passes: Passes
    sample: Sample | None
    # The start, and whether the point has come from samples that could have led it astray.
    anchor: Vector | None
    is_ahead: Any
    # Whether the value grows with the number of rows, as that of a sum does.
    is_sum: Any
    validated: Validated | None
    # With chunks, whether `fun` has been checked for a mean, and whether it failed.
    is_checked: Any
    is_no_mean: Any

    def delayed(self) -> "Course":
        """The plan after a call that was no trip."""
        if (sample := self.sample) is None or sample.first < 0:
            return self
        return self._replace(sample=sample._replace(first=sample.first + 1, due=sample.due + 1))


class Standing(NamedTuple):
    """Where the descent stands after a trip."""

    z: Vector
    f: Any
    nit: Any
    count: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Training:
    # The other holder, and the user's objective, variables and limits.
    held: Any
    functions: Functions
    objective: Objective
    like: Vector
    user: Limits
    # For a loop in Python, the evaluation of each of the `objectives`.
    compiled: Any = static(default=None)
    # There, what compiles and runs any other function.
    call: Any = static(default=None)
    can_reuse = False

    @property
    def box(self) -> Box | None:
        return self.held.box

    @property
    def objectives(self) -> dict[Any, Objective]:
        """All that it evaluates by itself."""
        users, functions = replace(self.objective, curvature=None), self.functions
        found: dict[Any, Objective] = {"all": users}
        for name in "samples", "next_rows":
            each = enumerate(getattr(functions, name), 1)
            found |= {(name, depth): self._of(f) for depth, f in each}
        for i, check in enumerate(functions.checks):
            found["check", i] = replace(self._of(check), data=(users.data, users.box))
        if functions.validation is not None:
            dtype = self._validation_dtype
            found["validation"] = self._of(functions.validation).returning(dtype)
        if users.domain is not None:
            found["domain"] = self._of(_OnDomain(users.domain))
        return found

    def on_host(self, call: Callable[..., Any] | None) -> "Training":
        return replace(
            self, held=self.held.on_host(call), user=jax.device_get(self.user), call=call
        )

    def entered(self, leaves: Vector) -> Vector:
        return self.held.entered(leaves)

    def start(self, z: Vector) -> Course:
        functions, no = self.functions, np.False_
        passes = Passes.none(np.int32(len(functions.samples)))
        is_short = iterations_for_samples(self.user.maxiter) < 1
        is_short = is_short | passes.are_spent(passes.mark, self.user.maxfev)
        passes = passes._replace(depth=xla.select(is_short, passes.mark, passes.depth))
        depth = len(functions.samples)
        sample = Sample.new(z, self.objective.value_dtype, depth) if depth else None
        validated = None
        if functions.validation is not None:
            validated = Validated.none(z, self._validation_dtype)
        return Course(self.held.start(z), passes, sample, sample and z, no, no, validated, no, no)

    def counting_from(self, plan: Course, count: Any) -> Course:
        """A stored plan, for a run that begins with the solver at this `count`."""
        xp, passes = library(count, plan.passes.depth), plan.passes
        depth = xp.minimum(passes.depth, len(self.functions.samples))
        if plan.sample is not None:
            # A state from a solve with no samples has been given a new plan.
            depth = xp.where((plan.sample.due < 0) & ~plan.is_ahead, 0, depth)
        return plan._replace(passes=passes._replace(depth=depth).resumed(count))

    def reopened(self, plan: Course, z: Vector, has_changed: Any) -> Course:
        plan = plan._replace(held=self.held.reopened(plan.held, z, has_changed))
        new = self.start(z)._replace(held=plan.held, passes=plan.passes)
        if plan.validated is not None and self.objective.is_python and not has_changed:
            # No checksum shows whether an untraced `validation` is still the same.
            lowest = plan.validated.lowest
            if lowest.exists and self._validation(lowest.x)[0] != lowest.value:
                plan = plan._replace(validated=new.validated)
        return xla.select(has_changed, new, plan._replace(is_no_mean=new.is_no_mean))

    def limits(self, plan: Course, nit: Any, nfev: Any) -> Limits:
        limits = self.held.limits(plan.held, nit, self._used(plan.passes))
        most = None if limits.maxfev is None else np.int32(LARGEST_COUNT)
        on_sample = iterations_for_samples(self.user.maxiter) - nit, most
        maxiter, maxfev = xla.select(plan.passes.depth > 0, on_sample, limits[2:4])
        return limits._replace(maxiter=maxiter, maxfev=maxfev)

    def evaluate(self, plan: Course, z: Vector, own: Callable[[Vector], Evaluation]) -> Evaluation:
        """A loop in Python has picked the rows for `own` already."""

        def at(x: Vector, depth: int) -> Evaluation:
            if not depth:
                return own(x)
            return *self._evaluated(("samples", depth), x)[:2], self.objective.blank_aux()

        on_its_rows = lambda x: self._at_depth(plan, partial(at, x), 0)
        return self.held.evaluate(plan.held, z, own if self.compiled else on_its_rows)

    def seen_like(self, aux: PyTree) -> PyTree:
        return self.held.seen_like(aux)

    def own(self, seen: Any) -> Evaluation:
        return self.held.own(seen)

    def shown(
        self, plan: Course, z: Vector, f: Any, seen: Any, is_exact: Any
    ) -> tuple[Vector, Any]:
        return self.held.shown(plan.held, z, f, seen, is_exact)

    def noted(self, plan: Course, count: Any) -> dict[str, Any]:
        """The columns of a history that the solver cannot know."""
        notes = {"nfev": plan.passes.whole(count)}
        if self.functions.total is not None:
            notes["rows"] = self.functions.total // plan.passes.calls_per_pass
        if plan.validated is not None:
            notes["validation"] = plan.validated.latest
        return notes

    def cut(self, plan: Course, seen: Any) -> Any:
        return self.held.cut(plan.held, seen)

    def is_due(self, plan: Course, nit: Any, count: Any) -> Any:
        """Whether `watched` has anything to do."""
        return any(self._dues(plan, nit, count))

    def watched(self, plan: Course, at: Standing) -> Course:
        """The plan after a trip."""
        checks, validates, looks = self._dues(plan, at.nit, at.count)
        if self.functions.checks:
            check = lambda: self._is_no_mean(0, at.z)
            is_no_mean = _when(checks, check, plan.is_no_mean)
            plan = plan._replace(is_checked=plan.is_checked | True, is_no_mean=is_no_mean)
        if (validated := plan.validated) is not None:
            ages = plan.passes.depth == 0
            after = lambda: validated.after(at.z, at.nit, *self._validation(at.z), ages)
            plan = plan._replace(validated=_when(validates, after, validated))
        if plan.sample is not None:
            look = partial(self._after_a_look, plan, at)
            sample, passes, is_sum = _when(looks, look, (plan.sample, plan.passes, plan.is_sum))
            plan = plan._replace(sample=sample, passes=passes, is_sum=is_sum)
        return plan

    def halt(self, plan: Course, count: Any, is_late: Any) -> Any:
        """The cause, if any, for which the round ends now. `is_late` is by the clock."""
        xp, cause, on_sample = library(count, plan.is_ahead), RUNNING, plan.passes.depth > 0
        if plan.validated is not None:
            cause = first_of((plan.validated.has_ceased, Cause.VALIDATED), otherwise=cause)
        if plan.sample is not None:
            hurries = is_late | plan.passes.are_spent(count, self.user.maxfev)
            cause = xp.where(on_sample & plan.sample.grows, _GROWS, cause)
            cause = xp.where(on_sample & hurries, _HURRIES, cause)
        return first_of((plan.is_no_mean, Cause.NOT_A_MEAN), otherwise=cause)

    def measured(self, plan: Course, z: Vector, seen: Any) -> PyTree:
        return z, self.held.measured(plan.held, z, seen)

    def following(
        self, plan: Course, measured: Any, cause: Any, has_moved: Any, nfev: Any
    ) -> tuple[Course, Any, Vector, Any]:
        xp, old = library(cause), plan.passes
        passes, on_sample = old.marked(old.first_count + nfev), old.depth > 0
        used = xp.where(on_sample, 0, self._used(passes))
        held, end, z, leaps = self.held.following(plan.held, measured[1], cause, has_moved, used)
        is_ours = _is_among(cause, (_GROWS, _HURRIES, Cause.VALIDATED, Cause.NOT_A_MEAN))
        held, end = xla.select(is_ours, (plan.held, cause), (held, end))
        new = plan._replace(held=held, passes=passes), end, z, leaps & ~is_ours
        if plan.sample is not None:
            new = self._after_a_sample(*new, measured[0], cause, has_moved)
        going_on, end, z, leaps = new
        return xla.select(end == RUNNING, going_on, plan._replace(held=held)), end, z, leaps

    def prepared(self, old: Course, plan: Course, state: State) -> State:
        """The solver's `state` for the round of `plan`, with the passes as its count of calls."""
        memory, measured = state.direction.metric, self.functions.measured
        count, state = state.nfev, state._replace(nfev=plan.passes.mark)
        if old.sample is None or not curvature.has_matrix(memory):
            return state
        made_for = old.passes.calls_per_pass
        if measured is not None:
            depth = measured.selection.depth
            size, calls = tree.size(state.x), count - old.sample.first
            measures = (plan.passes.depth < old.passes.depth) & (old.passes.depth <= depth)
            measures &= plan.is_ahead & (state.nhev == 0)
            measures &= curvature.is_worth_it(size, depth, calls, state.nit, self.user.maxfev)
            given = self._of(measured), state.x, state.unit, memory
            run = self.call or (lambda function, *given: function(*given))
            memory, is_new = _when(
                measures, lambda: run(curvature.measured, *given), (memory, np.False_)
            )
            made_for = library(is_new).where(is_new, np.int32(GROWTH**depth), made_for)
            state = state._replace(nhev=state.nhev + size * measures.astype(np.int32))
        times = made_for // plan.passes.calls_per_pass
        memory = xla.select(plan.is_sum, curvature.for_steeper(memory, times), memory)
        return state._replace(direction=state.direction._replace(metric=memory))

    def result(self, plan: Course, result: Result, cause: Any) -> Result:
        assert result.details is not None
        xp, is_over, calls = library(cause), cause != RUNNING, plan.passes.depth > 0
        if self.objective.domain is None:
            # The solver's last look at its point may have found more than the round knew.
            is_final = ~calls & (cause != code(Cause.NOT_A_MEAN))
            cause = xp.where(is_final, result.details.cause, cause)
        z, value = self.objective.stacking.stack(result.x), None
        if plan.validated is not None:
            last = _when(is_over, lambda: self._validation(z)[0], plan.validated.latest)
            z, value, cause, is_elsewhere = plan.validated.chosen(z, result.nit, last, cause)
            calls |= is_elsewhere
        result = replace(result, nfev=plan.passes.whole(result.nfev))
        result = _when(calls & is_over, lambda: self._moved(plan, result, z), result)
        if self.functions.checks:
            checks = is_over & ~plan.is_no_mean
            is_no_mean = _when(checks, lambda: self._is_no_mean(1, z), plan.is_no_mean)
            cause = first_of((is_no_mean, Cause.NOT_A_MEAN), otherwise=cause)
        is_void = (cause == code(Cause.VALIDATED)) & ~xp.isfinite(result.fun)
        cause = first_of((is_void, Cause.NOT_FINITE), otherwise=cause)
        return replace(self.held.result(plan.held, result, cause), validation=value)

    @property
    def _validation_dtype(self) -> np.dtype:
        own = self.functions.validation_dtype
        return tree.real_dtype(self.objective.returned_dtype if own is None else own)

    def _of(self, function: Any) -> Objective:
        """The objective with another function, which gives its own gradient."""
        parts: Any = dict.fromkeys(("curvature", "box", "domain"))
        return replace(
            self.objective, function=function, gives_gradient=True, aux_shapes=(), **parts
        )

    def _used(self, passes: Passes) -> Any:
        """With `validation`, a call is kept in reserve for the best point."""
        return passes.used + int(self.functions.validation is not None)

    def _evaluated(self, name: Any, x: Vector) -> Evaluation:
        if self.compiled is None:
            return xla.apart(self.objectives[name].evaluate, x)
        return self.compiled[name](x)

    def _at_depth(self, plan: Course, work: Callable[[int], T], least: int) -> T:
        """`work` of the present depth. A batch does only that of the depths that it holds."""
        depth, depths = plan.passes.depth, range(least, len(self.functions.samples) + 1)
        if self.compiled is not None or len(depths) == 1:
            return work(int(depth) if depths[1:] else least)
        found = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: work(depths[-1])))
        for each in depths:
            found = xla.rarely(jnp.asarray(depth == each), partial(work, each), found)
        return found

    def _dues(self, plan: Course, nit: Any, count: Any) -> tuple[Any, Any, Any]:
        sample, validated = plan.sample, plan.validated
        return (
            bool(self.functions.checks) and ~plan.is_checked,
            validated is not None and nit > validated.latest_nit,
            sample is not None and (plan.passes.depth > 0) & (count >= sample.due) & ~sample.grows,
        )

    def _point(self, z: Vector) -> tuple[Vector, Any]:
        """The user's point, and whether it meets the constraints."""
        if self.objective.domain is None:
            return z, np.True_
        excess, _, leaves = self._evaluated("domain", z)
        return self.objective.stacking.stack(leaves), excess <= 0

    def _validation(self, z: Vector) -> tuple[Any, Any]:
        """Its value, and whether the point meets the constraints."""
        x, is_feasible = self._point(z)
        return self._evaluated("validation", x)[0], is_feasible

    def _is_no_mean(self, which: int, z: Vector) -> Any:
        return self._evaluated(("check", which), self._point(z)[0])[0] > 0

    def _after_a_look(self, plan: Course, at: Standing) -> tuple[Sample, Passes, Any]:
        """It compares the round's own function, which holds any penalty on the constraints."""
        assert plan.sample is not None

        def on_next_rows(x: Vector) -> Evaluation:
            return self._at_depth(plan, lambda depth: self._evaluated(("next_rows", depth), x), 1)

        there = self.held.evaluate(plan.held, at.z, on_next_rows)[0]
        sample = plan.sample.after_a_look(at.z, at.f, there, at.count)
        return sample, plan.passes.with_one_more_call(), plan.is_sum | plan.sample.shows_a_sum(at.f)

    def _after_a_sample(
        self, plan: Course, end: Any, z: Vector, leaps: Any, last: Vector, cause: Any, moved: Any
    ) -> tuple[Course, Any, Vector, Any]:
        """What follows a round, given what would follow it if its rows were all that there are."""
        assert plan.sample is not None
        assert plan.anchor is not None
        xp, depth = library(cause), plan.passes.depth
        # Each sample takes one round of the other holder, not counting those that it cuts short.
        grows = (depth > 0) & ~_is_among(cause, _HALTS) & ((end != RUNNING) | moved & (cause >= 0))
        is_void = grows & _is_among(end // PER_STATUS, _NO_MINIMUM)
        is_astray = (depth == 0) & plan.is_ahead & ~moved
        returns = is_void | (is_astray & (end // PER_STATUS == code(Status.NOT_FINITE)))

        z = xla.select(grows & (end != RUNNING), plan.sample.handed_on(last), z)
        z = xla.select(returns, plan.anchor, z)
        held = xla.select(grows, self.held.reopened(plan.held, z, np.True_), plan.held)
        hurries = _is_among(cause, (_HURRIES, Cause.MAX_ITERATIONS))
        depth = xp.where(grows, xp.where(hurries, 0, depth - 1), depth)
        plan = plan._replace(
            held=xla.select(returns, self.held.start(z), held),
            passes=plan.passes._replace(depth=depth),
            sample=plan.sample.following(z, grows),
            is_ahead=(plan.is_ahead | grows) & ~returns,
        )
        return plan, xp.where(grows | returns, RUNNING, end), z, leaps | returns

    def _moved(self, plan: Course, result: Result, z: Vector) -> Result:
        """The round's `result`, with a true evaluation on all the rows at `z`."""
        assert result.details is not None
        f, g, seen = self.held.evaluate(plan.held, z, partial(self._evaluated, "all"))
        stacking, box = self.objective.stacking, self.box
        g_norm = tree.max_norm(free_part(box and box.stacked(stacking, self.like), z, g))
        return replace(
            result,
            x=stacking.unstack(z),
            fun=f.astype(result.fun.dtype),
            jac=stacking.unstack(tree.cast_like(tree.conj(g), z)),
            nfev=result.nfev + 1,
            aux=seen,
            details=result.details._replace(g_norm=g_norm),
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _OnDomain:
    """An objective's function. Its value is the violation beyond rounding, and its `aux` is x."""

    domain: Any

    def __call__(self, z: Vector, data: Data) -> Evaluation:
        x = self.domain.mapped(z, data)[0]
        c = self.domain.values(x, data)[0]
        within = jnp.clip(c, self.domain.lower, self.domain.upper)
        excess = abs(c - within) - _ROUNDINGS * tree.epsilon(c.dtype) * abs(within)
        return excess.max(initial=0), tree.zeros_like(z), x


def _when(condition: Any, work: Callable[[], T], otherwise: T) -> T:
    if isinstance(condition, jax.Array):
        return xla.rarely(condition, work, otherwise)
    return work() if condition else otherwise


def _is_among(number: Any, members: tuple[Any, ...]) -> Any:
    return (number == np.array(members, np.int32)).any()
