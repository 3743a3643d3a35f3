"""The property tests at a larger size: random problems, each certificate held against the truth.

python examples/benchmarks/soundness.py [PROBLEMS] [SWEEP ...]

The sweeps are named in SHARES.
"""

import sys
import warnings
from collections import Counter
from dataclasses import replace

import numpy as np
from bounded_terms import bounded_modes, reactions, simulated, slopes
from curved import engineered, kinks
from exact import exact_covariances, hard_problem
from loky import get_reusable_executor
from other_units import faults
from random_networks import (
    BOUNDED,
    EXACT,
    FURTHER,
    PROMISES,
    narrow_range_problem,
    random_mix,
    random_problem,
    requirements_from,
    sampled_problem,
    steady_problem,
    steered_problem,
)
from scipy.linalg import null_space, solve_discrete_are
from scipy.signal import cont2discrete
from sizes import size

import rmi_design as rmi
from rmi_design.floors.floors import Floors


def variances(bounds):
    return np.einsum("kii->ki", np.asarray(bounds))


def mixes(seed):
    """Networks with random mixes of all effects, simulated through the real channels."""
    uncertainty, noise = (("low", "gaussian"), ("high", "bounded"), ("ends", "gaussian"))[seed % 3]
    outcomes = []
    for method, structure in (("tight", None), ("local", "per-node")):
        effects = [
            name for name in random_mix(seed, EXACT + BOUNDED + FURTHER) if (name, method) != ("bursts", "local")
        ]
        design = rmi.synthesize(random_problem(seed, effects, structure=structure), method)
        outcomes.append(f"{method}: {simulated(design, seed, uncertainty=uncertainty, noise=noise)}")
    return outcomes


def promises(seed):
    """Uncertain plants behind quantizers, with and without each promise. Each outcome names the bound that won."""
    rng = np.random.default_rng([seed, 4])
    effects = [
        *rng.choice([*PROMISES, "trigger", "input", "loss", "state-delay"], 3),
        rng.choice(["quantizer", "uniform"]),
    ]
    effects.append(rng.choice(["interval", "norm-bounded"]))
    problem = steady_problem(seed, effects) if seed % 10 == 0 else random_problem(seed, effects)
    try:
        design = rmi.synthesize(problem, solver="closed-form")
    except rmi.DesignError:
        return ["no steady bound"]
    rule = design._analysis._path.method.rule
    name = "plain" if rule.joins.following is None else "weights that look ahead"
    if rule.carries_plant:
        name = "Bussgang" if rule.gaussian else "Petersen" if rule.cut is None else "Cells"
    steps = 30 if design.period else None
    return [f"{name}: {simulated(design, seed, steps=steps, uncertainty=('switching', 'ends', 'high')[seed % 3])}"]


def singular(seed):
    """Singular noises and diffuse starts, judged in exact fractions."""
    problem, outcomes = hard_problem(seed), []
    for method in ("tight", "local") if problem.structure == "per-node" else ("tight",):
        design = rmi.synthesize(problem, method)
        truth = variances(exact_covariances(problem, np.asarray(design.gains)))
        above = (variances(design.bounds) >= truth * (1 - 1e-9)).all()
        scale = truth.max() + max(node.Q for node in problem.network.nodes)
        close = np.allclose(design.bound_trace, truth.sum(axis=1), rtol=1e-5, atol=1e-10 * scale)
        sound = above and (close or design.guarantee != "exact")
        outcomes.append(f"{method}, {design.guarantee}: " + ("held" if sound else f"BROKEN (seed {seed})"))
        if method == "tight":
            attained = problem.replace(limit=rmi.VarianceLimit(variances=truth * (1 + 1e-9) + 1e-300))
            refuted = False
            try:
                rmi.synthesize(attained, solver="closed-form")
            except rmi.DesignError as error:
                refuted = error.verdict.status == "infeasible"
            outcomes.append(f"floor: FALSE PROOF (seed {seed})" if refuted else "floor: held")
    return outcomes


def ranges(seed):
    """Encoders whose range is 0.3 to 6 standard deviations, with the mean inside or outside it."""
    design = rmi.synthesize(narrow_range_problem(seed), ("tight", "local")[seed % 2])

    def within(run):
        return (run.mse_low <= 1.02 * design.bound_trace).all()

    run = rmi.simulate(design, 4000, seed, workers=1)
    held = run.bound_held and within(run) and run.mse[1:].mean() <= 1.02 * design.mean_trace
    held = held or within(rmi.simulate(design, 400_000, seed + 1, workers=1))
    return [f"{design.guarantee}: " + ("held" if held else f"BROKEN (seed {seed})")]


def steady(seed):
    """Infinite horizons: the settled bound, against a simulation that has settled; and no false proof against it."""
    problem = steady_problem(seed, random_mix(seed, EXACT + BOUNDED + FURTHER)[seed % 2 :: 2])
    try:
        design = rmi.synthesize(problem, solver="closed-form")
    except rmi.DesignError:
        return ["no steady bound"]
    steps = 2 * design.period * -(-max(design.settles_at or 100, 10) // design.period)
    run = rmi.simulate(design, 2000, seed, steps=steps, uncertainty="ends", workers=1)
    held = run.mse_low[-1] <= 1.01 * design.bound_trace[-1]
    largest = variances(design.bounds).max(axis=0)
    attained = problem.replace(limit=rmi.VarianceLimit(variances=largest * (1 + 1e-6), on=np.eye(len(largest))))
    refuted = Floors(attained).proof() is not None
    return [f"{design.guarantee}: " + ("held" if held and not refuted else f"BROKEN (seed {seed})")]


def sampled(seed):
    """Models in continuous time: gamma, against the largest singular value of SciPy's held model."""
    problem, (A, B, C) = sampled_problem(seed)
    design = rmi.synthesize(problem)
    A, B, *_ = cont2discrete((A, B, C, np.zeros((len(C), B.shape[1]))), problem.network.dt)
    first, *later = np.split(np.eye(len(A) + 16 * len(C)), len(A) + len(C) * np.arange(16))
    errors = [first]
    for K, w, v in zip(design.gains, later[::2], later[1::2], strict=True):
        errors.append((np.eye(len(A)) - K @ C) @ (A @ errors[-1] + B @ w) - K @ v)
    right = np.isclose(design.gamma, np.linalg.norm(np.vstack(errors), 2), rtol=1e-6)
    return [f"gamma: {'equal' if right else f'WRONG (seed {seed})'}", simulated(design, seed)]


def feedback(seed):
    """A controller that pushes as hard as it may wherever the estimate is small, as it is after losses."""
    design = rmi.synthesize(steered_problem(seed))

    def controller(k, estimates):
        return np.where(np.abs(estimates) < 0.8, 1.0, 0.0)

    return [f"{design.guarantee}: {simulated(design, seed, U=controller)}"]


def _small_node(rng, sensor=True, effects=()):
    A = rng.normal(size=(2, 2))
    plant = {"A": rng.uniform(0.3, 0.9) * A / np.linalg.norm(A, 2), "Q": rng.uniform(0.02, 0.3), "P0": 0.5}
    return rmi.Node(**plant, **vars(_small_sensor(rng, effects)) if sensor else {})


def _small_sensor(rng, effects):
    channel = [effects[j] for j in rng.choice(len(effects), rng.integers(3), replace=False)]
    return rmi.Sensor(C=rng.normal(size=2), R=rng.uniform(0.02, 0.3), channel=channel)


FIELD = (
    rmi.EventTrigger(0.1, 0.6, 2),
    rmi.EventTrigger(0.02, relative=0.05),
    rmi.Deception(0.2, 0.5),
    rmi.PacketLoss(0.2),
    rmi.Fading(arrival_probability=0.8),
)


def _judged(network, seed):
    """The bound against a simulation; the gap; and no proof against limits and a gamma that the design meets."""
    problem = rmi.Problem(network, 6 if seed % 4 else "infinite", form=("filter", "predictor")[seed % 3 > 0])
    design = rmi.synthesize(problem)
    hinf = None if design.gamma is None else rmi.HInfinity(1.001 * design.gamma)
    attained = problem.replace(limit=rmi.VarianceLimit(variances=1.001 * design.variances[1:].max(axis=0)), hinf=hinf)
    gap = rmi.Design.from_gains(attained, design.gains).gap
    sound = (gap is None or gap >= -1e-9) and Floors(attained).proof(jointly=True) is None
    held = simulated(design, seed, steps=20 if design.period else None)
    return [f"{design.guarantee}: {held}", "floor: held" if sound else f"floor: FALSE PROOF (seed {seed})"]


def links(seed):
    """Dynamic and relative triggers, deception, saturation and random access."""
    rng = np.random.default_rng([seed, 5])
    nodes = [_small_node(rng, effects=(*FIELD, rmi.Saturation(3))) for _ in range(2)]
    protocol = rmi.RandomAccess([0.3, 0.7]) if seed % 5 < 2 else None
    return _judged(rmi.Network(nodes, rng.uniform(0, 0.04, (2, 2)), protocol=protocol), seed)


def targets(seed):
    """Sensor networks on directed graphs. Every third target is nonlinear."""
    rng = np.random.default_rng([seed, 6])
    sensors = [_small_sensor(rng, FIELD) if j == 0 or rng.random() < 0.6 else None for j in range(3)]
    exchange, link = (("both", ()), ("estimates", ()), ("estimates", rmi.PacketLoss(0.3)))[rng.integers(3)]
    target = _small_node(rng, False)
    target = target if seed % 3 else replace(target, f=["0.05*tanh(x2)", "0.08*sin(x1)"], slopes="auto")
    return _judged(rmi.SensorNetwork(target, sensors, rng.random((3, 3)) < 0.5, exchange, link), seed)


def modes(seed):
    """Markov modes that differ in their plants, their sensors and their links."""
    rng, count = np.random.default_rng([seed, 7]), 2 + (seed % 7 == 0)
    nodes = [_small_node(rng, effects=FIELD) for _ in range(count)]
    return _judged(
        rmi.Switching(nodes, rng.dirichlet(np.ones(count), count), np.eye(count)[0] if seed % 2 else None), seed
    )


def _error_when_overheard(design, sensors, rng, runs):
    """An attacker sees the error so far in each step, and forges the value that adds the most to it."""
    A, _, C, Q, R, _ = design.problem.matrices()
    x = rng.multivariate_normal(np.zeros(len(A)), design.problem.matrices().P0, runs)
    estimate, errors = np.zeros(x.shape), []
    chances = np.array([getattr(sensor.channel[0], "probability", 0.0) for sensor in sensors])
    for K in np.asarray(design.gains):
        x, estimate = x @ A.T + rng.multivariate_normal(np.zeros(len(A)), Q, runs), estimate @ A.T
        y = x @ C.T + rng.normal(size=(runs, len(C))) * np.sqrt(R.diagonal())
        for j in np.flatnonzero(chances == 0):
            y[:, j] += sensors[j].channel[0].step * rng.uniform(-0.5, 0.5, runs)
        estimate = estimate + ((1 - chances) * (y - estimate @ C.T)) @ K.T
        for j in np.flatnonzero(chances):
            forged = sensors[j].channel[0].amplitude * np.sign((estimate - x) @ K[:, j])
            received = np.where(rng.random(runs) < chances[j], forged, y[:, j])
            estimate = estimate + np.outer(received - (1 - chances[j]) * y[:, j], K[:, j])
        errors.append(((estimate - x) ** 2).sum(axis=1).mean())
    return np.array(errors)


def overhearing(seed):
    """Honest links with a dither, beside links whose attacker overhears them and the other attacks."""
    rng = np.random.default_rng([seed, 8])
    honest = [rmi.UniformQuantizer(rng.uniform(0.01, 1.5), dither=True)] * rng.integers(3)
    attacked = [rmi.Deception(rng.uniform(0.02, 0.4), rng.uniform(0.2, 3))] * rng.integers(1, 7)
    sensors = [rmi.Sensor(C=1, R=10 ** rng.uniform(-2.5, -0.5), channel=[effect]) for effect in honest + attacked]
    node = rmi.Node(A=rng.uniform(0, 0.8) * (seed % 2), Q=1, P0=0.5, sensors=sensors)
    design = rmi.synthesize(rmi.Problem(node, 3), ("tight", "local")[seed % 3 == 0], objective="bound")
    # The mean of 100,000 runs is known to under 1%.
    share = (_error_when_overheard(design, sensors, rng, 100_000) / design.bound_trace[1:]).max()
    return [f"BROKEN (seed {seed})" if share > 1.02 else "held" + ", within 5%" * bool(share > 0.95)]


def laplacians(seed):
    """Swing equations whose Laplacian is rounded, with limits on the frequencies. SciPy designs for the exact one."""
    rng = np.random.default_rng([seed, 9])
    count, digits = int(rng.integers(2, 7)), 6 + seed % 12
    ties = rng.uniform(5, 100, (count, count)) * (1 - np.eye(count))
    exact = ties - np.diag(ties.sum(axis=1))
    node = rmi.Node(A=[[0, 1], [0, -rng.uniform(0.1, 2)]], B=[0, 0.05], Q=1, C=[0, 1], R=1e-4, P0=0.01)

    def swing(outer):
        network = rmi.Network([node] * count, outer, [[0, 0], [1, 0]], dt=1 / 30)
        return rmi.Problem(network, "infinite", structure="full", limit=rmi.VarianceLimit(variances=[np.inf, 1]))

    A, _, C, Q, R, _ = swing(exact).matrices()
    T = null_space([[1, 0] * count])
    X = T @ solve_discrete_are((T.T @ A @ T).T, (C @ T).T, T.T @ Q @ T, R) @ T.T
    best = (X - X @ C.T @ np.linalg.solve(C @ X @ C.T + R, C @ X)).diagonal()[1::2]
    verdict = rmi.check(swing(np.vectorize(lambda x: float(f"{x:.{digits}g}"))(exact)), nearest=False)
    kind = "11 digits or more" if digits > 10 else "6 to 10 digits"
    if verdict.design is None:
        return [f"{kind}: " + ("undecided" if verdict.status == "undecided" else f"FALSE PROOF (seed {seed})")]
    share = verdict.design.variances[0, 1::2] / best
    if share.min() < 1 - 1e-4:
        return [f"{kind}: BROKEN (seed {seed})"]
    return [f"{kind}: " + ("within 1% of SciPy" if share.max() < 1.01 else "a true bound on poorer gains")]


def units(seed):
    """Each state, output and noise in a unit of its own."""
    found = faults(seed)
    return ["no design" if found is None else f"WRONG {found} (seed {seed})" if found else "held"]


def verdicts(seed):
    """Requirements that some gains are known to meet."""
    found = rmi.check(requirements_from(seed), nearest=False)
    if found.design is None:
        return [found.status]
    route = "by the optimiser" if found.design.refined else "step by step"
    sound = found.design.analyze().met and (found.design.gap or 0.0) >= -1e-9
    return [f"feasible {route}" if sound else f"WRONG (seed {seed})"]


def alarms(seed):
    """How often `bound_held` errs, with 2,000 runs: on exact bounds, and with one variance understated."""
    plain = rmi.Node(A=0.8, C=1, Q=0.1, R=0.2, P0=1)
    flipping = replace(plain, channel=[rmi.BinaryEncoding(10, 100, 2e-5)])
    outcomes = []
    for name, nodes in (("rare bit flips", [flipping, plain]), ("20 nodes", [plain] * 20)):
        design = rmi.synthesize(rmi.Problem(rmi.Network(nodes), 20))
        for factor in (1, 1.1, 1.2, 1.39):
            bounds = design.bounds.copy()
            bounds[:, 1, 1] /= factor
            held = rmi.simulate(replace(design, bounds=bounds), 2000, seed, workers=1).bound_held
            outcomes.append(f"{name}, error {factor} times the bound: {'held' if held else 'flagged'}")
    return outcomes


def quietly(task, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rmi.DesignWarning)
        return [f"{task.__name__}, {outcome}" for outcome in task(seed)]


# Each sweep's number of problems, as a share of PROBLEMS.
SHARES = {mixes: 0.1, promises: 0.05, singular: 0.5, ranges: 0.16, steady: 0.04, sampled: 0.03, feedback: 0.03}
SHARES |= {links: 0.04, targets: 0.025, modes: 0.025, verdicts: 0.03, alarms: 0.03}
SHARES |= {overhearing: 0.03, laplacians: 0.024, units: 0.03}
SHARES |= {slopes: 0.02, reactions: 0.01, bounded_modes: 0.015, kinks: 0.02, engineered: 0.03}

if __name__ == "__main__":
    numbers = [int(word) for word in sys.argv[1:] if word.isdecimal()]
    count = numbers[0] if numbers else size(10_000, 6)
    chosen = [task for task in SHARES if task.__name__ in sys.argv] or SHARES
    pool, totals = get_reusable_executor(env={"OPENBLAS_NUM_THREADS": "1"}), Counter()
    for task in chosen:
        seeds = range(1000, 1000 + max(round(SHARES[task] * count), 1))
        for outcomes in pool.map(quietly, [task] * len(seeds), seeds, chunksize=10):
            totals.update(outcomes)
    for outcome, number in sorted(totals.items()):
        print(f"{number:>7,}  {outcome}")
