"""Speed and scale, as ratios within one run. It needs the "dev" extra, and takes about a quarter of an hour.

python examples/benchmarks/run.py [peers] [logs] [design] [cold] [optimiser] [lmi] [gamma] [searches]
                                  [sensors] [growth] [local] [sdp]
"""

import os
import platform
import sys
import tempfile
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from statistics import median
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pandas as pd
from bounded_real import least_gamma_by_lmi, random_plant
from filterpy.kalman import KalmanFilter
from literal import literal_steps
from plants import network, oscillators, quantized_pair, ring, scattered_watchers, spring_chain, tanks
from scipy.linalg import block_diag
from sizes import size
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter as StateSpaceFilter

import rmi_design as rmi

warnings.simplefilter("ignore", rmi.DesignWarning)
GIB = 2**30
RUNS = size(5000, 50)


def seconds(job, repeats=5):
    """The median time. Both sides of every ratio are taken this way."""
    times = []
    if repeats > 1:
        job()  # a warm-up
    for _ in range(size(repeats, 1)):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return median(times)


def say(job, detail, ratio, target="", met=None):
    verdict = "" if met is None else "met" if met else "MISSED"
    print(f"{job:<44} {detail:<46} {ratio:>9,.4g}x  {target:<14} {verdict}".rstrip(), flush=True)


def faster(job, ours, baseline, target):
    say(job, f"{ours:.3g} s against {baseline:.3g} s", baseline / ours, f"{target:,}x", baseline / ours >= target)


def design():
    """The first two rows solve a smaller, stronger inequality than the paper's. The third is like for like.

    Their targets leave the optimiser and its SDPs about a second, and two with an SDP at every step.
    """
    problem = rmi.example("binary-encoding", {"horizon": size(60, 4)})
    steps = literal_steps(problem)
    next(steps)
    # The machine's speed drifts, so our designs are timed between the baseline's steps.
    pairs = [(seconds(lambda: rmi.synthesize(problem), 9), seconds(lambda: next(steps), 1)) for _ in range(size(5, 1))]
    ours, literal = np.median(pairs, axis=0) * [1, problem.horizon]
    faster("synthesize, certificate included", ours, literal, 500)
    faster("the same, an SDP at every step", seconds(lambda: rmi.synthesize(problem, solver="clarabel")), literal, 250)
    faster("published, the same inequalities", seconds(lambda: rmi.synthesize(problem, "published"), 1), literal, 10)


def kalman():
    node, reference = network(ring(3)).nodes[0], KalmanFilter(6, 3)
    reference.F = block_diag(*[node.A] * 3) + np.kron(ring(3).toarray(), 0.5 * np.eye(2))
    reference.H, reference.Q, reference.R = block_diag(*[node.C] * 3), 0.1 * np.eye(6), 0.2 * np.eye(3)
    return reference


def filterpy_steps(count):
    reference, y = kalman(), np.zeros(3)
    for _ in range(count):
        reference.predict()
        reference.update(y)


def filterpy_runs(runs, horizon):
    reference, rng, squares = kalman(), np.random.default_rng(0), np.zeros(horizon)
    for _ in range(runs):
        reference.x, reference.P, x = np.zeros(6), np.eye(6), rng.normal(size=6)
        w, v = rng.normal(scale=0.1**0.5, size=(horizon, 6)), rng.normal(scale=0.2**0.5, size=(horizon, 3))
        for k in range(horizon):
            x = reference.F @ x + w[k]
            reference.predict()
            reference.update(reference.H @ x + v[k])
            error = x - reference.x
            squares[k] += error @ error


def statsmodels_filter(Y):
    """With a tolerance of 0 it takes no steady-state shortcut."""
    model = kalman()
    matrices = {"design": model.H, "transition": model.F, "state_cov": model.Q, "obs_cov": model.R}
    peer = StateSpaceFilter(3, 6, selection=np.eye(6), tolerance=0, **matrices)
    peer.bind(Y.copy())
    peer.initialize_known(np.zeros(6), np.eye(6))
    return peer.filter


def race(job, ours, baseline, target, scale=1):
    """The two sides take turns, so that a busy machine slows both. The baseline does 1 / scale of the work."""
    ours()
    pairs = [(seconds(ours, 1), scale * seconds(baseline, 1)) for _ in range(size(7, 1))]
    faster(job, *np.median(pairs, axis=0), target)


def peers():
    rows, rng = size(100_000, 50), np.random.default_rng(0)
    Y = rng.normal(size=(rows, 3))
    gaps = np.where(rng.random(Y.shape) < 0.2, np.nan, Y)
    problem = rmi.Problem(network(ring(3)), rows, structure="full")
    online, fixed = rmi.Estimator(problem), rmi.synthesize(problem).estimator()
    race("run, online gains, 20% missing", lambda: online.run(gaps), statsmodels_filter(gaps), 2)
    race("run, fixed gains, no gaps", lambda: fixed.run(Y), statsmodels_filter(Y), 3)

    def steps():
        online.reset()
        for y in Y[:5000]:
            online.step(y)

    race("step, 5,000 calls", steps, lambda: filterpy_steps(min(rows, 5000)), 2)
    long = rmi.Problem(network(ring(3)), size(1000, 20))
    # By default, a structured gain is also held against the full one.
    for job, solver, target in [("closed form, horizon 1,000", "closed-form", 5), ("the same by default", "auto", 2)]:
        race(job, partial(rmi.synthesize, long, solver=solver), lambda: filterpy_steps(long.horizon), target)
    for job, subject, target in [
        ("simulate, fixed gains, 1,000 steps", rmi.synthesize(long), 300),
        ("simulate, online gains, on quantized", rmi.Estimator(rmi.example("quantized")), 60),
    ]:
        horizon = subject.problem.horizon
        some = max(size(10_000, 1) // horizon, 1)
        race(job, partial(rmi.simulate, subject, RUNS), partial(filterpy_runs, some, horizon), target, RUNS / some)


def logs():
    """One log with a date in each row, read by columns and by rows."""
    rows, problem = size(140_000, 50), rmi.example("target")
    dates = pd.date_range("2024-01-02", periods=rows, freq="100ms")
    log = pd.DataFrame({problem.output_names[0]: np.random.default_rng(0).normal(size=rows)}, dates)
    with tempfile.TemporaryDirectory() as folder:
        parquet, text = (os.path.join(folder, name) for name in ("log.parquet", "log.csv"))
        log.to_parquet(parquet)
        log.to_csv(text)
        by_columns, by_rows = (seconds(partial(rmi.read_measurements, path, problem)) for path in (parquet, text))
    say("reading Parquet against CSV", f"{by_columns:.3g} s against {by_rows:.3g} s", by_rows / by_columns)


def first_calls():
    """For each family of benchmarks, what makes one of its jobs."""
    plain, Y = partial(rmi.Problem, network(ring(3))), np.zeros((size(100_000, 10), 3))
    binary = partial(rmi.example, "binary-encoding", {"horizon": size(60, 4)})
    return {
        "run, online gains": lambda: partial(rmi.Estimator(plain(len(Y), structure="full")).run, Y),
        "simulate, fixed gains": lambda: partial(rmi.simulate, rmi.synthesize(plain(size(1000, 20))), RUNS),
        "simulate, online gains": lambda: partial(rmi.simulate, rmi.Estimator(rmi.example("quantized")), RUNS),
        "synthesize, binary-encoding": lambda: partial(rmi.synthesize, binary()),
        "least_gamma, 12 states": lambda: partial(rmi.least_gamma, random_plant(12)),
    }


def first_and_second(name):
    return [seconds(first_calls()[name](), 1) for _ in range(2)]


def cold():
    """What a new process pays for imports and for loading kernels; and a new installation for compiling them."""
    for name in size(first_calls(), ["run, online gains"]):
        apart(first_and_second, name)  # which leaves its kernels in the cache
        (first, second), _ = apart(first_and_second, name)
        say(f"new process: {name}", f"{first:.3g} s against {second:.3g} s", first / second)
    with tempfile.TemporaryDirectory() as folder, patch.dict(os.environ, NUMBA_CACHE_DIR=folder):
        (first, second), _ = apart(first_and_second, "run, online gains")
    say("new installation: run, online gains", f"{first:.3g} s against {second:.3g} s", first / second)


def gamma():
    """On a ring of oscillators, against the plain design with its gamma."""
    for count in size((10, 20), (10,)):
        problem = oscillators(count, size(50, 5))
        level, plain = rmi.synthesize(problem).gamma, seconds(lambda p=problem: rmi.synthesize(p).gamma, 1)
        lower = problem.replace(hinf=rmi.HInfinity(size(0.97, 1.01) * level))
        ours = seconds(partial(rmi.synthesize, lower), 1)
        say(f"gamma 3% under the plain one, {count} nodes", f"{ours:.3g} s", ours / plain)
        start, found = time.perf_counter(), rmi.least_gamma(problem)
        ours = time.perf_counter() - start
        say(f"least_gamma, {count} nodes", f"{ours:.3g} s: {found.value:.4g}, floor {found.floor:.4g}", ours / plain)


def lmi():
    """`least_gamma` with an infinite horizon and a full gain, against one bounded-real LMI."""
    for states in size((2, 12, 30), (2,)):
        theirs = partial(least_gamma_by_lmi, random_plant(states))

        def ours(states=states):
            return rmi.least_gamma(random_plant(states)).value

        times = seconds(ours), seconds(theirs, 5 if states < 30 else 1)
        detail = f"{times[0]:.3g} s against {times[1]:.3g} s, {ours() / theirs() - 1:+.3%}"
        target = ("2x", times[1] >= 2 * times[0]) if states >= 12 else ()
        say(f"least_gamma against an LMI, {states} states", detail, times[1] / times[0], *target)


def optimiser():
    """The default design against the closed form: its time, and the ratio of the mean traces."""
    tracker = rmi.Node(A=[[1, 0.1], [0, 1]], B=[0.005, 0.1], Q=1, C=[1, 0], L=[1, 0], R=0.04, P0=0.1)
    for horizon, level in size(
        ((40, 1.25), (40, 1.1), (40, 1.03), ("infinite", 1.1), ("infinite", 1.05)), ((5, 1.25),)
    ):
        problem = rmi.Problem(tracker, horizon, hinf=rmi.HInfinity(level))
        ours, closed = (rmi.synthesize(problem, solver=solver) for solver in ("auto", "closed-form"))
        detail = f"{seconds(partial(rmi.synthesize, problem)):.2g} s, {ours.sdp_steps} SDPs: "
        detail += f"{ours.mean_trace:.4g} against {closed.mean_trace:.4g}"
        say(f"tracker, horizon {horizon}, gamma {level}", detail, closed.mean_trace / ours.mean_trace)
    own = partial(rmi.synthesize, constraints=lambda K, k: [cp.abs(K[1]) <= 0.35])
    for level in size((1.25, 1.1, 1.05), (1.25,)):
        problem = rmi.Problem(tracker, size(40, 5), hinf=rmi.HInfinity(level))
        ours, free = seconds(partial(own, problem), 3), seconds(partial(rmi.synthesize, problem), 3)
        say(f"the same with a constraint, gamma {level}", f"{ours:.2g} s: {own(problem).mean_trace:.4g}", ours / free)


def searches():
    """With an infinite horizon, a gamma 10% under the plain design's and a limit 2% over it; against that design."""
    for plant in size((tanks, spring_chain, quantized_pair), (quantized_pair,)):
        design, plain = rmi.synthesize(plant()), seconds(lambda p=plant: rmi.synthesize(p()).gamma, 1)
        limited = plant(limit=rmi.VarianceLimit(trace=1.02 * design.mean_trace))
        jobs = {
            "check": partial(rmi.check, limited.replace(hinf=rmi.HInfinity(0.9 * design.gamma))),
            "least_limit": partial(rmi.least_limit, limited.replace(hinf=rmi.HInfinity(0.99 * design.gamma))),
            "least_gamma": partial(rmi.least_gamma, limited),
            "trade_off": partial(rmi.trade_off, limited, points=size(6, 2)),
        }
        for name, job in jobs.items():
            say(f"{name}, {plant.__name__}", f"{(ours := seconds(job, 1)):.3g} s", ours / plain)


def sensors():
    """The watchers' target on a random geometric graph: the time, and the mean trace over its floor."""
    for count in size((6, 12, 20), (6,)):
        problem = scattered_watchers(count)
        start, design = time.perf_counter(), rmi.synthesize(problem)
        detail = f"{time.perf_counter() - start:.3g} s, {len(problem.network.edges)} edges"
        say(f"sensor network, {count} nodes", detail, 1 + design.gap)


def traced(job):
    """The peak of memory, in bytes, beyond the arrays of the result."""
    tracemalloc.start()
    result = job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    arrays = ("gains", "bounds", "states", "measurements", "innovations", "innovation_bounds")
    return peak - sum(getattr(result, name).nbytes for name in arrays if hasattr(result, name))


def growth():
    def compare(job, small, large):
        times, peaks = (seconds(small, 3), seconds(large, 3)), (traced(small) / 2**20, traced(large) / 2**20)
        say(job, "{:.3g} to {:.3g} s, {:.2g} to {:.2g} MiB".format(*times, *peaks), times[1] / times[0], "about 10x")

    for job, problem in [
        ("10x the horizon, closed form", rmi.Problem(network(ring(3)), 1000)),
        ("10x the horizon, joined terms", rmi.Problem(network(ring(3), channel=[rmi.LogQuantizer(0.8)]), 200)),
        ("10x the horizon, with gamma", rmi.example("binary-encoding")),
    ]:
        longer = problem.replace(horizon=size(10, 1) * problem.horizon)
        compare(job, lambda p=problem: rmi.synthesize(p), lambda p=longer: rmi.synthesize(p))
    endless, Y = rmi.Estimator(rmi.Problem(network(ring(3)), "infinite")), np.zeros((size(1_000_000, 50), 3))
    compare("10x the rows", lambda: endless.run(Y[: len(Y) // 10]), lambda: endless.run(Y))
    fixed = rmi.synthesize(rmi.Problem(network(ring(3)), 60))
    compare("10x the runs", lambda: rmi.simulate(fixed, 2 * RUNS), lambda: rmi.simulate(fixed, 20 * RUNS))


def _measured(job, *arguments):
    result = job(*arguments)
    with open("/proc/self/status") as status:  # unlike getrusage, this does not count the parent's peak
        return result, next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))


def apart(job, *arguments):
    """The job's result and its peak resident memory, from a process of its own (Linux)."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as process:
        return process.submit(_measured, job, *arguments).result()


def local_design(count):
    rng = np.random.default_rng(0)
    A = np.array([[0.7, 0.2], [-0.1, 0.6]]) + 0.05 * rng.uniform(-1, 1, (count, 2, 2))
    arrays = {"A": A, "C": [1, 0] + 0.3 * rng.normal(size=(count, 2)), "R": rng.uniform(0.1, 0.3, count)}
    distinct = replace(network(ring(count, 2)), arrays=arrays)
    return seconds(lambda: rmi.synthesize(rmi.Problem(distinct, "infinite"), "local"), 1)


def local():
    """Each time is from a new process. In one process, only the small design would get its memory back warm."""
    few, many = size((100_000, 1_000_000), (10, 100))
    # The small design is short enough to fall in one fast or slow spell of the machine, so it is timed three times.
    times, peaks = zip(*(apart(local_design, count) for count in size((few, many, few, few), (few, many))), strict=True)
    small, large, peak = median(times[:1] + times[2:]), times[1], peaks[1]
    detail, met = f"{large:.3g} s against {small:.3g} s, {peak / GIB:.2f} GiB", large <= 12 * small and peak < 3 * GIB
    say("local, 1,000,000 against 100,000 nodes", detail, large / small, "12x, 3 GiB", met)


def limited_design(count):
    """A matrix limit on all the states, a little under the most that the closed form reaches."""
    free = rmi.Problem(network(4 * ring(count)), 5, form="predictor")
    problem = free.replace(
        limit=rmi.VarianceLimit(matrix=0.98 * np.linalg.eigvalsh(rmi.synthesize(free).bounds[1:]).max())
    )
    solved = rmi.synthesize(problem, solver="scs").sdp_steps
    default, named = (seconds(partial(rmi.synthesize, problem, solver=solver), 3) for solver in ("auto", "scs"))
    return default, named, solved


def sdp():
    for count in size((5, 10, 20, 50), (5,)):
        (default, named, solved), peak = apart(limited_design, count)
        detail = f"{named:.3g} s against {default:.3g} s, {peak / GIB:.2f} GiB"
        say(f"5 SDPs over the default, {count} nodes", detail, named / default, "2 GiB", solved == 5 and peak < 2 * GIB)


if __name__ == "__main__":
    jobs = {
        job.__name__: job
        for job in (peers, logs, design, cold, optimiser, lmi, gamma, searches, sensors, growth, local, sdp)
    }
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, NumPy {np.__version__}")
    for name in sys.argv[1:] or jobs:
        jobs[name]()
