"""How close each method's bound is to its error.

python examples/benchmarks/tightness.py              the papers' examples
python examples/benchmarks/tightness.py EDGES.csv    local against tight, on a topology (columns i, j, from 0)
"""

import sys
import time

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from sizes import size

import rmi_design as rmi

RUNS = size(2000, 20)


def late(run):
    return f"{run.bound_trace[11:].mean():.3g}, {run.mse[11:].mean():.3g}"


def examples():
    print("| example | published | tight | tight, worst uncertainty | tight, offline | lost runs |")
    for name in ("quantized", "quantized-coarse", "event-triggered", "round-robin", "missing-measurements"):
        problem = rmi.example(name)
        published, tight = (rmi.simulate(rmi.Estimator(problem, method), RUNS) for method in ("published", "tight"))
        uncertain = problem.network.perturbation is not None or isinstance(problem.network.inner, rmi.Interval)
        ends = [
            rmi.simulate(rmi.Estimator(problem), RUNS, uncertainty=end) for end in ("low", "high", "ends") * uncertain
        ]
        worst = max([tight, *ends], key=lambda run: run.mse[11:].mean())
        offline = rmi.simulate(rmi.synthesize(problem), RUNS)
        ratio = worst.bound_trace[11:].mean() / worst.mse[11:].mean()
        cells = [
            late(published),
            late(tight),
            f"{late(worst)} ({ratio:.3g}x)",
            f"{late(offline)} ({offline.guarantee})",
        ]
        print(f"| `{name}` | {' | '.join(cells)} | {published.lost_runs}, {tight.lost_runs} |", flush=True)


def grid_problem(adjacency, strength):
    """Damped oscillators, each pulled towards the mean of its neighbours, with a fifth of the samples lost."""
    channel = [rmi.Fading(arrival_probability=0.8)]
    node = rmi.Node(A=[[0.8, 0.2], [-0.2, 0.7]], C=[[1, 0]], Q=0.1, R=0.2, P0=1, channel=channel)
    weights = sparse.diags_array(strength / adjacency.sum(axis=1)) @ adjacency
    return rmi.Problem(rmi.Network([node] * adjacency.shape[0], weights, laplacian=True), 100)


def topology(path):
    i, j = np.loadtxt(path, delimiter=",", skiprows=1, dtype=int).T
    whole = sparse.csr_array((np.ones(2 * len(i)), (np.r_[i, j], np.r_[j, i])))
    first = breadth_first_order(whole, 0, return_predecessors=False)[:150]
    print("| coupling | whole: seconds | whole: local bound, error | 150 nodes: local bound, its true error, tight |")
    for strength in (0.05, 0.15, 0.3):
        start = time.perf_counter()
        design = rmi.synthesize(grid_problem(whole, strength), "local")
        seconds, run = time.perf_counter() - start, rmi.simulate(design, 200)
        assert run.bound_held
        part = grid_problem(whole[first][:, first], strength)
        local = rmi.synthesize(part, "local")
        traces = [
            each.bound_trace[11:].mean() / len(first)
            for each in (local, rmi.analyze(part, local.gains), rmi.synthesize(part))
        ]
        per_node = [values[11:].mean() / whole.shape[0] for values in (run.bound_trace, run.mse)]
        print("| {} | {:.2f} | {:.3f}, {:.3f} | {:.3f}, {:.3f}, {:.3f} |".format(strength, seconds, *per_node, *traces))


if __name__ == "__main__":
    topology(sys.argv[1]) if sys.argv[1:] else examples()
