"""How close each method's bound is to its error.

python examples/benchmarks/tightness.py [examples] [promises] [prices] [verdicts]
python examples/benchmarks/tightness.py EDGES.csv, for local against tight, on a topology (columns i, j, from 0)
"""

import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from plants import PRICED, room, tanh_ring
from random_networks import random_problem
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from sizes import size

import rmi_design as rmi

RUNS = size(2000, 20)
# The plants that are problem files, as in PRICED.
FILES = {
    "battery": (partial(rmi.example, "battery"), 2.1e-7),
    "three generators": (partial(rmi.load_problem, Path(__file__).parents[1] / "three-generators.toml"), 0.056),
    "car": (partial(rmi.load_problem, Path(__file__).parents[1] / "car.toml"), 0.0081),
}


def late(run):
    return f"{run.bound_trace[11:].mean():.3g}, {run.mse[11:].mean():.3g}"


def examples():
    print("| example | published, online | tight, online | fixed gains, least bound | fixed gains, least error |")
    names = ("quantized", "quantized-coarse", "event-triggered", "round-robin", "missing-measurements")
    for name in size(names, names[2:3]):
        problem = rmi.example(name)
        published, tight = (rmi.simulate(rmi.Estimator(problem, method), RUNS) for method in ("published", "tight"))
        fixed = [rmi.synthesize(problem, objective=objective) for objective in size(("bound", "error"), ("bound",))]
        runs = [published, tight, *(rmi.simulate(design, RUNS, uncertainty="worst") for design in fixed)]
        print(f"| `{name}` | {' | '.join(map(late, runs))} |", flush=True)


def promises():
    print("| example | no promise | constant coupling | and Gaussian noise |")
    for name in size(("quantized", "quantized-coarse"), ()):
        changes = [{"noise": "any", "constant": False}, {"noise": "any"}, {}]
        traces = [
            rmi.synthesize(rmi.example(name, each), objective="bound").bound_trace[11:].mean() for each in changes
        ]
        print("| `{}` | {:.3g} | {:.3g} | {:.3g} |".format(name, *traces), flush=True)


def _timed(problem, **options):
    start = time.perf_counter()
    design = rmi.synthesize(problem, **options)
    return design, time.perf_counter() - start


def prices():
    print("| plant | matrix bound | priced | target | simulated | seconds |")
    for name, (make, most) in size(PRICED | FILES, {"car": FILES["car"]}).items():
        design, seconds = _timed(make(), objective="bound")
        error = rmi.simulate(design, RUNS, steps=size(2000, 10) if design.period else None).mse[1:]
        error, matrix = error[-200:].mean(), np.trace(design.bounds[1:], axis1=1, axis2=2).mean()
        missed = " MISSED" * (design.mean_trace > most or seconds > 5)
        print(f"| {name} | {matrix:.3g} | {design.mean_trace:.3g} | {most} | {error:.3g} | {seconds:.1f}{missed} |")
    for problem in size([room()], []):
        design, seconds = _timed(problem)
        print(f"room by default, the air's root mean square: {design.variances[0, 0] ** 0.5:.3g}, {seconds:.1f} s")
    for horizon in size((40, 100, 400, 1000), (2,)):
        design, seconds = _timed(tanh_ring(size(8, 3), horizon))
        print(f"tanh ring, horizon {horizon}: {design.mean_trace:.3g}, {1000 * seconds / horizon:.0f} ms for each step")


def verdicts():
    """Random networks with one effect each, under a limit on the trace that is some share of the best design's."""
    print("| effect | best design over the floor | undecided at 0.5 | at 0.8 | at 0.95 |")
    effects = ("none", "fading", "loss", "round-robin", "binary", "quantizer", "trigger", "interval", "lipschitz")
    rows = [(effect, False) for effect in effects] + [(effect, True) for effect in ("none", "fading", "round-robin")]
    for effect, with_gamma in size(rows, [rows[0], rows[-3]]):
        ratios, undecided, seeds = [], np.zeros(3), range(size(8, 1))
        for seed in seeds:
            problem = random_problem(seed, [effect], horizon=10)
            if with_gamma:  # halfway between the least and that of the least variance
                levels = rmi.least_gamma(problem).value, rmi.synthesize(problem).gamma
                problem = problem.replace(hinf=rmi.HInfinity(1.001 * np.mean(levels)))
            best = rmi.synthesize(problem, refine=True, objective="bound").bound_trace[5:].max()
            for j, share in enumerate((0.5, 0.8, 0.95)):
                limited = problem.replace(limit=rmi.VarianceLimit(trace=share * best, start=5))
                verdict = rmi.check(limited, nearest=False, time_limit=1)
                undecided[j] += verdict.status == "undecided"
                ratios += [1 / (share * verdict.floor["limit_scale"])] if j == 0 and verdict.floor else []
        shares = " | ".join(f"{count / len(seeds):.0%}" for count in undecided)
        print(f"| {effect}{', with a gamma' * with_gamma} | {np.median(ratios):.2f} | {shares} |", flush=True)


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
    warnings.simplefilter("ignore", rmi.DesignWarning)
    jobs = {job.__name__: job for job in (examples, promises, prices, verdicts)}
    for word in sys.argv[1:] or jobs:
        jobs[word]() if word in jobs else topology(word)
