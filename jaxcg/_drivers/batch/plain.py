"""A batch in a plain call: on all the cores of a CPU, or one problem at a time in Python."""

import concurrent.futures
import math
import os
import threading
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxcg._base._xla import internals
from jaxcg._drivers import bars, programs, python_loop, slices
from jaxcg._drivers.bars import Bar
from jaxcg._drivers.batch import axes, pool
from jaxcg._drivers.batch.job import Solves
from jaxcg._drivers.watch import Watch, unchecked
from jaxcg._solver.ending import Stage
from jaxcg._solver.result import Result


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def solve(job: Solves, watch: Watch, bar: Bar | None) -> Result:
    if watch.callback or job.problem.objective.is_python:
        return _one_by_one(job, watch, bar)
    job, place = programs.placed(job)
    # An objective with effects must see each problem once, and from one thread.
    width, count, shares = job.in_flight or pool.width_on_a_cpu(job.count), job.count, 1
    if place.is_local and programs.are_pure(job):
        shares = min(cores(), max(math.ceil(count / 2) * 2 // width, 1), count)
    # Problems are dealt out in turn. The last one fills any gaps.
    turns = np.arange(shares * math.ceil(count / shares)).reshape(-1, shares)
    rows, jobs = np.minimum(turns.T, count - 1), [job]
    if shares > 1:
        share = lambda own: replace(job, problem=_taken(job, own), count=len(own), all=count)
        jobs = [place.put(share(own)) for own in rows]
    program = slices.compiled(jobs[0], place)
    finished, lock = np.zeros(shares, int), threading.Lock()
    x64 = internals.setting("jax_enable_x64")

    def run(i: int) -> Result:
        def show(_: bool, started: Any, stage: Any) -> None:
            assert bar is not None
            with lock:
                running = np.asarray(stage) < Stage.REPORT_ITERATE
                finished[i] = np.asarray(started).sum() - running.sum()
                bar.show(finished.sum() == rows.size, min(finished.sum(), count))

        with jax.enable_x64(x64), unchecked():
            return program.run(jobs[i], watch, bar and show)

    if shares == 1:
        return run(0)
    with concurrent.futures.ThreadPoolExecutor(shares) as threads:
        running = [threads.submit(run, i) for i in range(shares)]
        # Ctrl-C may reach any thread, and only this one can handle it, once it wakes.
        while concurrent.futures.wait(running, bars.INTERVAL).not_done:
            pass
    results = place.read([one.result() for one in running])
    dealt = lambda *parts: np.stack(parts, axis=1).reshape(rows.size, *parts[0].shape[1:])[:count]
    return place.put(jax.tree.map(dealt, *results))


def _one_by_one(job: Solves, watch: Watch, bar: Bar | None) -> Result:
    """Python has work to do after each call, so side by side the problems would gain nothing."""
    results = []
    with axes.on_one_device(job.names):
        job = jax.device_get(job) if job.names else job
        for i in range(job.count):
            result = python_loop.solve(*programs.placed(_taken(job, i)), None, 0, watch)[0]
            results.append(jax.device_get(result))
            if bar and (bar.is_due or i + 1 == job.count):
                bar.show(i + 1 == job.count, i + 1)
    return jax.device_put(jax.tree.map(lambda *parts: np.stack(parts), *results))


def _taken(job: Solves, index: Any) -> Any:
    def take(array: Any, is_batched: bool) -> Any:
        if not is_batched:
            return array
        is_key = jax.numpy.issubdtype(array.dtype, jax.dtypes.extended)
        return array[index] if is_key else np.asarray(array)[index, ...]

    return jax.tree.map(take, job.problem, job.batched.of_problem(job.problem))
