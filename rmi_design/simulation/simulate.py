"""The true plant through the real channel, against the bound."""

import time
import warnings
from collections.abc import Generator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from ..design.design import Design
from ..design.synthesize import synthesize
from ..effects.plant.base import UNCERTAINTIES
from ..errors import DesignWarning, ProblemError, require_choice
from ..estimation.running import Estimator
from ..methods.choose import method_for
from ..methods.recursion import Progress
from ..values import series
from .batch import Job, Sums
from .parallel import can_be_sent, in_order, processes, worker_count
from .statistics import Simulation

# Seconds of work left at which starting worker processes pays.
WORTH_PROCESSES = 2.0


def _batches(job: Job, workers: int, executor: Executor | None) -> Generator[Sums, None, None]:
    if executor is not None or workers == 1:
        yield from in_order(job, range(job.batches), executor, ahead=64)
        return
    with ThreadPoolExecutor(1) as helper:
        for index in range(job.batches):
            start = time.perf_counter()
            batch, rest = job(index, helper), range(index + 1, job.batches)
            long = len(rest) > 1 and len(rest) * (time.perf_counter() - start) > WORTH_PROCESSES
            yield batch
            if long and can_be_sent(job):
                yield from in_order(job, rest, processes(workers), ahead=workers + 1)
                return


def simulate(
    subject: Design | Estimator,
    runs: int = 2000,
    seed: int = 0,
    *,
    noise: str = "gaussian",
    uncertainty: str = "actual",
    inner: Any = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Simulation:
    """Monte Carlo runs of a design or an estimator. A seed gives one result, whatever runs the batches.

    noise: "gaussian", or "bounded" (uniform, with the same covariance).
    uncertainty: where each run puts the uncertain parameters: "actual" (`Interval.actual`, or else as
        "uniform"), "low", "high", "ends" (either end at random) or "uniform". `inner` sets the inner coupling.
    workers: cores to use, all by default. `executor` runs the batches instead.
    """
    if not isinstance(subject, Design | Estimator):
        raise ProblemError(
            f"simulate expects a Design or an Estimator, found {type(subject).__name__}; "
            "use synthesize(problem) or Estimator(problem)"
        )
    runs, seed = series.whole(runs, "runs", 1, 10**10), series.whole(seed, "seed", 0, 2**128)
    require_choice("noise", noise, ("gaussian", "bounded"))
    require_choice("uncertainty", uncertainty, UNCERTAINTIES)
    problem, design = subject.problem, subject if isinstance(subject, Design) else subject.design
    if inner is not None and problem.system.coupling.half_width is None:
        raise ProblemError("inner: the network's inner coupling is not an Interval, so there is nothing to set")
    method = method_for(problem, subject.method, online=design is None)
    online = design is None
    if online and not method.reads_data:
        # No simulated sample is missing, so every run would compute the same gains.
        design = synthesize(problem.replace(limit=None, hinf=None), subject.method)
    gains = None if design is None else method.own_gains(design.gains)
    job = Job(
        problem,
        subject.method,
        gains,
        runs,
        seed,
        noise,
        uncertainty,
        inner,
    )

    def total_of(job: Job) -> Sums:
        with closing(_batches(job, worker_count(workers), executor)) as batches:
            total = next(batches)
            for batch in batches:
                total.add(batch)
                if progress:
                    progress("simulating", total.runs, runs)
        return total

    total = total_of(job)
    bounds = design.bounds if design else method.bounds(np.asarray(total.bound) / runs)
    result = Simulation(
        problem,
        subject.method,
        online,
        seed,
        subject.guarantee,
        subject.assumptions,
        method.scope,
        bounds,
        total,
    )
    if (directions := result._suspect_directions()) is not None:
        result._retest(directions, total_of(replace(job, directions=directions)))
    if result.precision_lost_at is not None:
        warnings.warn(result._precision_remark(), DesignWarning, stacklevel=2)
    if result.saturated:
        message = f"{100 * result.saturated_share:.2g}% of the samples were outside a link's range and were clipped"
        warnings.warn(message, DesignWarning, stacklevel=2)
    return result
