"""The true plant through the real channel, against the bound."""

import warnings
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, get_args

import numpy as np

from .. import ceilings
from ..bounds.base import QuadraticMethod
from ..bounds.recursion import under_gains
from ..bounds.terms.rule import PLAIN
from ..design.design import Design
from ..effects.plant.base import Placement
from ..effects.plant.interval import Interval
from ..errors import DesignWarning, ProblemError, require_choice, warn_of
from ..estimation.compiled_batch import RUN_STEP_SAVING, batch_kernel_applies
from ..estimation.estimator import Estimator
from ..estimation.records import input_rows
from ..files.tables.typed.frames import is_frame
from ..kernels.loading import repays
from ..numerics.blocks import Matrices
from ..numerics.linalg import Array
from ..pulse import Progress, never_silent
from ..report.summary import percent
from ..system.problem import Problem
from ..system.system import System
from ..truth.ensemble import Ensemble
from ..truth.settled import SettledStart
from ..truth.white_noise import NoiseLaw
from ..values import series
from .batch import Controller, Job
from .dispatch import total_of
from .parallel import worker_count
from .statistics import Simulation
from .worst import worst_point


def _steps(problem: Problem, design: Design | None, steps: int | None) -> int:
    system = problem.system
    if not system.clock.infinite:
        return system.horizon if steps is None else series.whole(steps, "steps", 1, system.horizon)
    if steps is None:
        return 200 if design is None or design._known is None else max(design._known._shown_steps, 200)
    steps = series.whole(steps, "steps", 1, ceilings.HORIZON)
    per_step = system.states.total * (
        system.states.total if design is None or design.scope == "network" else system.states.width
    )
    ceilings.require_memory(f"the statistics of {steps:,} steps", 4 * steps * per_step, "take fewer steps")
    return steps


@np.errstate(all="ignore")
def _usual_inputs(system: System) -> Array | None:
    """None is zero."""
    terms = (term for mode in system.each_mode for term in mode.nonlinear)
    if not all(np.isfinite(term.value(0, system.x0)).all() for term in terms):
        raise ProblemError("U: f or h is not defined where the inputs are zero; give U, or the inputs a region")
    return system.usual_inputs[None] if system.usual_inputs.any() else None


def _inputs(U: Any, problem: Problem, steps: int) -> Controller | Array | None:
    if U is None:
        return _usual_inputs(problem.system)
    if callable(U) and problem.system.inputs.count:
        return U
    constant = not is_frame(U) and not callable(U) and np.size(U) == problem.system.inputs.count
    if constant:
        return input_rows(np.ravel(U)[None], problem, 1)
    one_more = problem.system.needs_next_input and hasattr(U, "__len__") and len(U) == steps + 1
    return input_rows(U, problem, steps, one_more=one_more)


def _for_all_runs(method: QuadraticMethod, typical: bool, steps: int) -> tuple[Array | None, Matrices | None]:
    """Online gains that read no data, and their bounds. After an overflow, the runs have to find them step by step."""
    path = under_gains(method.under(PLAIN, typical=True) if typical else method, None, steps)
    if typical and path.stopped is None:
        path = under_gains(method, path.own_gains, steps)
    return (path.own_gains, path.bounds) if path.stopped is None else (None, None)


@never_silent
def simulate(
    subject: Design | Estimator,
    runs: int = 2000,
    seed: int = 0,
    *,
    steps: int | None = None,
    U: Any = None,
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
    steps : int, optional
        How many steps to run. The default is the horizon. For an infinite one it is 200, or twice the time that
        a design takes to settle, up to 2,000.
    U : array_like or callable, optional
        The run-time input: one row for all steps, a row per step, or a controller ``U(k, estimates)`` that maps
        the runs' estimates, of shape (runs, states), to inputs of shape (runs, inputs). The default is zero, or the
        middle of a `region` that has no zero. In the filter form y(k) may show u(k), through an `h` or a `Du` behind a
        quantizer or trigger. A controller then gets the prediction of x(k), and an array may have one more row, or
        else its last is held.
    noise : {"gaussian", "bounded"}, default "gaussian"
        The law of the noises. "bounded" is uniform, with the same covariance.
    uncertainty : {"actual", "low", "high", "ends", "uniform", "switching", "worst"}, default "actual"
        Where each run puts the uncertain parameters. "actual" is `Interval.actual`, or else as "uniform".
        "ends" is either end at random. "switching" jumps between the ends over time, at a pace of each run's own, but
        for parameters that are promised constant. "worst" searches for the constant values with the largest error.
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
    networks = problem.system.switched.given.networks if problem.system.switched else [problem.network]
    if inner is not None and not any(isinstance(getattr(each, "inner", None), Interval) for each in networks):
        raise ProblemError("inner: the network's inner coupling is not an Interval, so there is nothing to set")
    method, online = subject._method(), design is None
    steps = _steps(problem, design, steps)
    if online and problem.system.switched:
        raise ProblemError("online gains under Switching differ in every run, and are not simulated; simulate a design")
    gains, bounds, proved, typical = None, None, None, isinstance(subject, Estimator) and subject._typical
    scope = method.scope
    if design is not None:
        gains = method.own_gains(design.gains)
        transient = design._from_start(steps)
        bounds, proved = transient.bounds, transient._sharper
        scope = design._known.scope if design.period and design._known else design.scope
    elif not (method.reads_data or problem.system.links.loses):
        # No simulated sample is missing, so every run would compute the same gains.
        gains, bounds = _for_all_runs(method, typical, steps)
    job = Job(
        problem=problem,
        method=method.bound_name,
        dense=method.dense,
        gains=gains,
        runs=runs,
        seed=seed,
        noise=noise,
        uncertainty=uncertainty,
        inner=inner,
        steps=steps,
        inputs=_inputs(U, problem, steps),
        typical=typical and gains is None,
    )
    # The choice must not depend on earlier jobs, or else neither would the last digits.
    if gains is None and batch_kernel_applies(method) and repays(RUN_STEP_SAVING * runs * steps, remember=False):
        job = replace(job, compiled=True)
    if uncertainty == "worst":
        job = replace(job, point=worst_point(job))

    run = partial(total_of, workers=worker_count(workers), executor=executor, progress=progress)
    total = run(job)
    result = Simulation(
        problem=problem,
        method=subject.method,
        online=online,
        seed=seed,
        guarantee=subject.guarantee,
        assumptions=subject.assumptions,
        scope=scope,
        bounds=method.bounds(np.asarray(total.bound) / runs) if bounds is None else bounds,
        _sums=total,
        _variances=proved and proved.variances,
        _traces=proved and proved.traces,
    )
    if noise != "gaussian" and problem.noise == "gaussian":
        warn_of(['The problem promises noise="gaussian", so its bound need not hold under these noises.'])
    if (directions := result._suspect_directions()) is not None:
        result._retest(directions, run(replace(job, directions=directions)))
    if result.precision_lost_at is not None:
        warnings.warn(result._precision_remark(), DesignWarning, stacklevel=2)
    if result.left_region:
        warn_of([result._region_remark()])
    if result.saturated:
        message = f"{percent(result.saturated_share)} of the samples were outside a link's range and were clipped"
        warnings.warn(message, DesignWarning, stacklevel=2)
    return result


def simulated_error(design: Design, runs: int, seed: int, workers: int | None = None) -> float | None:
    """The mean-square error over k = 1..N, or once settled, for a table's column; None for no runs."""
    if not runs:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DesignWarning)
        errors = (run := simulate(design, runs, seed, workers=workers)).mse[1:]
    warn_of([run._region_remark()] if run.left_region else [])
    return float(errors[len(errors) // 2 :].mean() if design.period else errors.mean())


def simulated_rate(design: Design) -> float:
    """The share of link and step pairs at which something is sent, over as many runs as give `expected_trace`."""
    ensemble = Ensemble(design._method())
    return simulate_from(None, design, ensemble.runs, ensemble.steps, "actual").transmission_rate


def simulate_from(start: SettledStart | None, design: Design, runs: int, steps: int, where: Placement) -> Simulation:
    """On one core, and from a steady design's settled error. Only the statistics of the error mean anything."""
    problem, method = design.problem, design._method()
    gains = method.own_gains(design.gains)
    job = Job(
        problem, method.bound_name, method.dense, gains, runs, 0, "gaussian", where, None, steps, None, start=start
    )
    job = replace(job, point=worst_point(job)) if where == "worst" else job
    bounds = design.bounds[np.arange(steps + 1) % design.period] if design.period else design.bounds
    facts = (design.guarantee, design.assumptions, design.scope)
    return Simulation(problem, design.method, False, 0, *facts, bounds, total_of(job, 1, None, None))
