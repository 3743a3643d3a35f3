"""Speed and scale, as ratios within one run. It needs the "dev" extra, and takes a few minutes.

python examples/benchmarks/run.py [design] [filterpy] [growth] [local] [sdp]
"""

import os
import platform
import sys
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from statistics import median

import numpy as np
from filterpy.kalman import KalmanFilter
from literal import literal_steps
from scipy import sparse
from scipy.linalg import block_diag
from sizes import size

import rmi_design as rmi

warnings.simplefilter("ignore", rmi.DesignWarning)
GIB = 2**30
RUNS = size(5000, 50)


def seconds(job, repeats=5):
    """The median time. Both sides of every ratio are taken this way."""
    times = []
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
    """The first two rows solve a smaller, stronger inequality than the paper's. The third is like for like."""
    problem = rmi.example("binary-encoding", {"horizon": size(60, 4)})
    steps = literal_steps(problem)
    next(steps)
    literal = problem.horizon * seconds(lambda: next(steps), 3)
    faster("synthesize, certificate included", seconds(lambda: rmi.synthesize(problem)), literal, 1500)
    faster("the same, an SDP at every step", seconds(lambda: rmi.synthesize(problem, solver="clarabel")), literal, 700)
    faster("published, the same inequalities", seconds(lambda: rmi.synthesize(problem, "published"), 1), literal, 10)


def network(outer, **fields):
    node = rmi.Node(A=[[0.7, 0.2], [-0.1, 0.6]], C=[[1, 0]], Q=0.1, R=0.2, P0=1, **fields)
    return rmi.Network([node] * outer.shape[0], outer, 0.5)


def ring(count, reach=1):
    offsets = [j for j in range(-reach, reach + 1) if j]
    rows = np.repeat(np.arange(count), len(offsets))
    columns = (rows + np.tile(offsets, count)) % count
    return sparse.csr_array((np.full(len(rows), 0.1), (rows, columns)), (count, count))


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


def filterpy():
    long = rmi.Problem(network(ring(3)), 1000)
    pairs = [(seconds(lambda: rmi.synthesize(long), 1), seconds(lambda: filterpy_steps(1000), 1)) for _ in range(9)]
    faster("closed form, 3 nodes, horizon 1,000", *np.median(pairs, axis=0), 1)
    baseline = seconds(lambda: filterpy_runs(RUNS, 60), 1)
    fixed = rmi.synthesize(long.replace(horizon=60))
    faster("simulate, fixed gains, 5,000 runs", seconds(lambda: rmi.simulate(fixed, RUNS).to_dict()), baseline, 150)
    # Behind a quantizer every run has gains of its own, as in the baseline. On a plain link they would share them.
    online = rmi.Estimator(rmi.Problem(network(ring(3), channel=[rmi.LogQuantizer(0.8)]), 60))
    faster(
        "simulate, online gains, quantized link", seconds(lambda: rmi.simulate(online, RUNS).to_dict()), baseline, 15
    )
    harder = rmi.Estimator(rmi.example("quantized"))
    ours = seconds(lambda: rmi.simulate(harder, RUNS).to_dict(), 3)
    say("the same on the example quantized", f"{ours:.3g} s against {baseline:.3g} s", baseline / ours)


def traced(job):
    """The peak of memory, in bytes, beyond the arrays of the result."""
    tracemalloc.start()
    result = job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak - (result.gains.nbytes + result.bounds.nbytes if isinstance(result, rmi.Design) else 0)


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
    channel = [rmi.Fading(arrival_probability=0.9)]
    return seconds(lambda: rmi.synthesize(rmi.Problem(network(ring(count, 2), channel=channel), 100), "local"), 1)


def local():
    """Each time is from a new process. In one process, only the small design would get its memory back warm."""
    pairs = [[apart(local_design, count) for count in size((10_000, 100_000), (10, 100))] for _ in range(size(3, 1))]
    (small, _), (large, peak) = np.median(pairs, axis=0)
    detail = f"{large:.3g} s against {small:.3g} s, {peak / GIB:.2f} GiB"
    say(
        "local, 100,000 against 10,000 nodes",
        detail,
        large / small,
        "15x, 1.5 GiB",
        large <= 15 * small and peak < 1.5 * GIB,
    )


def limited_design(count):
    """A matrix limit on all the states, a little under what the closed form reaches at the first step."""
    free = rmi.Problem(network(4 * ring(count)), 5, form="predictor")
    problem = free.replace(
        limit=rmi.VarianceLimit(matrix=0.98 * np.linalg.eigvalsh(rmi.synthesize(free).bounds[1:]).max())
    )
    active = len(rmi.synthesize(problem).active_steps)
    return seconds(lambda: rmi.synthesize(problem), 3), seconds(lambda: rmi.synthesize(free)), active


def sdp():
    for count in size((5, 10, 20, 50), (5,)):
        (ours, closed, active), peak = apart(limited_design, count)
        detail = f"{ours:.3g} s, {active} of 5 steps active, {peak / GIB:.2f} GiB"
        say(f"SDP over closed form, {count} nodes", detail, ours / closed, "2 GiB", active > 0 and peak < 2 * GIB)


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (design, filterpy, growth, local, sdp)}
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, NumPy {np.__version__}")
    for name in sys.argv[1:] or jobs:
        jobs[name]()
