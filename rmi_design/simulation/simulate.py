"""The true plant through the real channel, against the bound."""

import time
import warnings
from collections.abc import Generator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from typing import Any, cast, get_args

import numpy as np

from ..design.design import Design
from ..design.options import DesignOptions
from ..design.synthesize import designed
from ..effects.plant.base import Placement
from ..effects.plant.interval import Interval
from ..errors import DesignWarning, ProblemError, require_choice
from ..estimation.estimator import Estimator
from ..methods.choose import MethodName
from ..methods.recursion import Progress
from ..values import series
from .batch import Job
from .parallel import can_be_sent, in_order, processes, worker_count
from .statistics import Simulation
from .tally import Sums
from .white_noise import NoiseLaw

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
    noise: NoiseLaw = "gaussian",
    uncertainty: Placement = "actual",
    inner: Any = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Simulation:
    """Run the true plant through the real channels, and hold the error against the bound.

    Bits are flipped, levels rounded and values held. Memory does not grow with the runs, and a seed gives one
    result whatever runs the batches.

    Parameters
    ----------
    subject : Design or Estimator
        Fixed gains, or an estimator with online ones.
    runs : int, default 2000
    seed : int, default 0
    noise : {"gaussian", "bounded"}, default "gaussian"
        The law of the noises. "bounded" is uniform, with the same covariance.
    uncertainty : {"actual", "low", "high", "ends", "uniform"}, default "actual"
        Where each run puts the uncertain parameters. "actual" is `Interval.actual`, or else as "uniform".
        "ends" is either end at random.
    inner : matrix, optional
        The true inner coupling, where that is an `Interval`.
    workers : int, optional
        How many cores to use; all by default.
    executor : concurrent.futures.Executor, optional
        Runs the batches instead, such as a Dask client's.
    progress : callable, optional
        Called with (task, done, total).

    Returns
    -------
    Simulation

    Examples
    --------
    >>> node = rmi.Node(A=0.9, C=1, Q=0.1, R=0.5, channel=[rmi.LogQuantizer(0.7)])
    >>> rmi.simulate(rmi.synthesize(rmi.Problem(node, 30)), runs=1000).bound_held
    True
    """
    if not isinstance(subject, Design | Estimator):
        raise ProblemError(
            f"simulate expects a Design or an Estimator, found {type(subject).__name__}; "
            "use synthesize(problem) or Estimator(problem)"
        )
    runs, seed = series.whole(runs, "runs", 1, 10**10), series.whole(seed, "seed", 0, 2**128)
    require_choice("noise", noise, get_args(NoiseLaw))
    require_choice("uncertainty", uncertainty, get_args(Placement))
    problem, design = subject.problem, subject if isinstance(subject, Design) else subject.design
    if inner is not None and not isinstance(problem.network.inner, Interval):
        raise ProblemError("inner: the network's inner coupling is not an Interval, so there is nothing to set")
    method, online = subject._method(), design is None
    if online and not method.reads_data:
        # No simulated sample is missing, so every run would compute the same gains.
        design, _ = designed(problem.replace(limit=None, hinf=None), DesignOptions(cast(MethodName, subject.method)))
    job = Job(
        problem=problem,
        method=subject.method,
        dense=method.dense,
        gains=None if design is None else method.own_gains(design.gains),
        runs=runs,
        seed=seed,
        noise=noise,
        uncertainty=uncertainty,
        inner=inner,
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
        problem=problem,
        method=subject.method,
        online=online,
        seed=seed,
        guarantee=subject.guarantee,
        assumptions=subject.assumptions,
        scope=method.scope,
        bounds=bounds,
        _sums=total,
    )
    if (directions := result._suspect_directions()) is not None:
        result._retest(directions, total_of(replace(job, directions=directions)))
    if result.precision_lost_at is not None:
        warnings.warn(result._precision_remark(), DesignWarning, stacklevel=2)
    if result.saturated:
        message = f"{100 * result.saturated_share:.2g}% of the samples were outside a link's range and were clipped"
        warnings.warn(message, DesignWarning, stacklevel=2)
    return result


def simulated_error(design: Design, runs: int, seed: int, workers: int | None = None) -> float | None:
    """The mean-square error over k = 1..T, for a table's column; None for no runs."""
    if not runs:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DesignWarning)
        return float(simulate(design, runs, seed, workers=workers).mse[1:].mean())
