"""Sweeps of the soundness benchmark for curved sensors, regions, measured parameters, `through`, rates and Du."""

from itertools import product

import numpy as np
from bounded_terms import simulated

import rmi_design as rmi
from rmi_design.floors.floors import Floors
from rmi_design.floors.gamma_floor import GammaFloor

STEPS = 6


def kinked(seed, hinf=None):
    """Two nodes whose h and coupling have a kink, and the matrices that its two slopes add to A or to C."""
    rng, arrival = np.random.default_rng([seed, 12]), (1, 0.7)[seed % 2 and hinf is None]
    nodes, on_C = [], []
    for j, place in enumerate(np.split(np.eye(4), 2)):
        A, C, reads = rng.normal(size=(2, 2)), rng.normal(size=2), 0.3 * rng.normal(size=2)
        noises = dict(zip(("Q", "R", "P0"), 10 ** rng.uniform(-2, 0, 3), strict=True))
        h = [f"abs({reads[0]}*x1 + {reads[1]}*x2)"]
        A *= rng.uniform(0.3, 0.9) / np.linalg.norm(A, 2)
        nodes.append(rmi.Node(A=A, C=C, h=h, **noises, channel=[rmi.PacketLoss(1 - arrival)]))
        on_C.append(np.outer(np.eye(2)[j], reads @ place))
    W, inner = 0.15 * rng.normal(size=(2, 2)), np.outer(rng.normal(size=2), [1, 0])
    on_A = [np.kron(np.outer([W[0, 1], W[1, 0]], [-1, 1]), inner)]
    network = rmi.Network(nodes, W, inner, laplacian=True, through="abs(s)")
    form, horizon = ("filter", "predictor")[rng.integers(2)], STEPS if seed % 3 or hinf else "infinite"
    problem = rmi.Problem(network, horizon, form=form, structure="full", hinf=hinf)
    return problem, np.array(on_A), np.array(on_C), arrival


def _ascended(hurt, targets):
    """For each target, the most that flipping one slope at a time reaches."""
    flips = 1 - 2 * np.eye(3 * STEPS + 1)[:, 1:].reshape(-1, STEPS, 3)
    signs = np.ones((targets, STEPS, 3))
    while (best := (found := hurt(trials := signs[:, None] * flips)).argmax(axis=1)).any():
        signs = trials[np.arange(targets), best]
    return found[:, 0]


def _steps(problem, gains, on_A, on_C, signs):
    """Each step's gain, and its A and C under these slopes."""
    A, _, C, *_ = problem.matrices()
    for K, own in zip(gains, np.moveaxis(signs, -2, 0), strict=True):
        yield K, A + np.tensordot(own[..., :1], on_A, 1), C + np.tensordot(own[..., 1:], on_C, 1)


def worst_share(design, on_A, on_C, arrival):
    """The largest share of the last step's bound on the trace, or on a variance, that an adversary reaches."""
    problem, weights = design.problem, np.array([np.eye(4), *map(np.diag, np.eye(4))])
    gains, (*_, Q, R, _) = design.gains[np.arange(STEPS) % len(design.gains)], problem.matrices()

    def hurt(signs):
        P = problem.matrices().P0
        for K, A, C in _steps(problem, gains, on_A, on_C, signs):
            after = 0.0
            for heard in product((0, 1), repeat=2):
                used, chance = K * heard, np.prod(np.where(heard, arrival, 1 - arrival))
                keep = np.eye(4) - used @ C
                F, noise = (keep @ A, keep @ Q @ keep.mT) if problem.form == "filter" else (A - used @ C, Q)
                after = after + chance * (F @ P @ F.mT + noise + used @ R @ used.T)
            P = after
        return (P * weights[:, None]).sum(axis=(-2, -1))

    claimed = design._from_start(STEPS)
    return (_ascended(hurt, len(weights)) / np.r_[claimed.bound_trace[-1], claimed.variances[-1]]).max()


def worst_gamma(design, on_A, on_C):
    """The largest singular value, from x(0) and all the w and v to all the errors, that an adversary reaches."""
    first, *later = np.split(np.eye(4 + 6 * STEPS), np.cumsum([4, *[4, 2] * STEPS])[:-1])

    def hurt(signs):
        errors = [np.broadcast_to(first, (*signs.shape[:-2], *first.shape))]
        steps = _steps(design.problem, design.gains, on_A, on_C, signs)
        for (K, A, C), w, v in zip(steps, later[::2], later[1::2], strict=True):
            predicted = A @ errors[-1] + w
            errors.append(predicted - K @ (C @ (predicted if design.form == "filter" else errors[-1]) + v))
        return np.linalg.norm(np.concatenate(errors, axis=-2), 2, axis=(-2, -1))

    return _ascended(hurt, 1)[0]


def _judged(share, seed):
    return f"BROKEN (seed {seed})" if share > 1 + 1e-9 else "held, within 5%" if share > 0.95 else "held"


def kinks(seed):
    """An adversary picks each slope of h and of the coupling at each step, against the bound or against gamma."""
    problem, on_A, on_C, arrival = kinked(seed, rmi.HInfinity(1e3) if seed % 4 == 0 else None)
    try:
        design = rmi.synthesize(problem)
    except rmi.DesignError:
        return ["no steady bound"]
    found = [f"adversary: {_judged(worst_share(design, on_A, on_C, arrival), seed)}"]
    if problem.hinf is not None:
        share = max(worst_gamma(design, on_A, on_C), GammaFloor(problem).level) / design.gamma
        found.append(f"gamma: {_judged(share, seed)}")
    return found


LINKS = (
    [],
    [rmi.PacketLoss(0.2)],
    [rmi.EventTrigger(0.05)],
    [rmi.EventTrigger(0.03, 0.5, 2), rmi.PacketLoss(0.1)],
    [rmi.UniformQuantizer(0.4)],
    [rmi.UniformQuantizer(0.6, dither=True)],
    [rmi.PacketLoss(0.2, burst=2)],
)
KINDS = ("network", "local", "continuous", "switching", "sensors")
# No run gets near the ends of x1, but an estimate starts beyond them.
REGION = {"x1": (-9, 9), "u1": (1, 3)}


def _sensor(rng, links, rate):
    a, b = rng.normal(size=2)
    h = [f"{0.3 * a}*tanh(x1 - x2)", f"{0.001 * b}*x1^3", f"{0.1 * a}*u1*x2 + {0.2 * b}*sin(x1 + k*pi)", None]
    h, channel = h[rng.integers(4)], links[rng.integers(len(links))]
    return rmi.Sensor(C=rng.normal(size=2), h=h and [h], Du=rng.normal(), R=0.05, channel=channel, **rate)


def _plant(rng, kind, scales):
    A, (a, b) = rng.normal(size=(2, 2)), rng.normal(size=2).clip(-1.5, 1.5)
    A = rng.uniform(0.2, 0.6) * A / np.linalg.norm(A, 2) - (kind == "continuous") * np.eye(2)
    f = [[f"{0.1 * a}*sin(x2)", f"{0.002 * b}*x1^2"], [f"{0.1 * a}*x2/u1", f"{0.03 * b}*u1*abs(x1)"], None]
    more = {"f": f[rng.integers(2) * 2 if scales else rng.integers(3)]}
    if scales:
        noisy = {"multiplicative": [0.1 * rng.normal(size=(2, 2))]}
        more |= noisy if rng.random() < 0.5 else {"uncertainty": [rmi.NormBounded(0.05, 1)]}
    if kind in ("network", "local", "sensors") and rng.random() < 0.2:
        more["delayed"] = {1: 0.1}
    start = {"P0": 0.3, "xhat0": [10 * (a > 1), 0]}
    return {"A": A, "Bu": [0.1, 0], "Q": 0.05, "input_bound": 3, "region": REGION} | start | more


def engineered_problem(seed):
    """Every part is mixed in at random. Returns the problem and its method."""
    rng, kind = np.random.default_rng([seed, 13]), KINDS[seed % len(KINDS)]
    links = LINKS if kind in ("network", "continuous", "sensors") else LINKS[:-1]
    rates = [{}, {"every": 2, "offset": 1} if rng.random() < 0.4 else {}]
    scales = kind in ("network", "local", "sensors") and rng.random() < 0.3

    def node():
        tied = {"S": [[0.02, 0], [0, 0]]} if kind == "network" and rng.random() < 0.2 else {}
        sensors = [_sensor(rng, links if rate is rates[0] else links[:6], rate) for rate in rates]
        return rmi.Node(**_plant(rng, kind, scales) | same_start, sensors=sensors, **tied)

    def network():
        through = None if kind == "local" else (None, "sin(s)", "tanh(s - 0.3)")[rng.integers(3)]
        coupled = {"laplacian": bool(rng.integers(2)), "through": through, "dt": 0.5 if kind == "continuous" else None}
        return rmi.Network([node(), node()], rng.uniform(-0.1, 0.1, (2, 2)), [1, rng.integers(2)], **coupled)

    same_start = {"xhat0": [10 * rng.integers(2), 0]} if kind == "switching" else {}
    if kind == "sensors":
        target = rmi.Node(**_plant(rng, kind, scales))
        whole = rmi.SensorNetwork(target, [_sensor(rng, links, rate) for rate in rates], [[0, 1], [1, 0]])
    else:
        whole = rmi.Switching([network(), network()], rng.dirichlet([2, 2], 2)) if kind == "switching" else network()
    horizon = {"horizon": STEPS} if rng.random() < 0.7 else {"horizon": "infinite", "period": 2}
    problem = rmi.Problem(whole, form=("filter", "predictor")[rng.integers(2)], **horizon)
    return problem, "local" if kind == "local" else "tight"


def engineered(seed):
    """Random mixes, simulated under a controller that jumps between the ends of its region."""
    problem, method = engineered_problem(seed)
    try:
        design = rmi.synthesize(problem, method, refine=seed % 4 == 0 and method == "tight")
    except rmi.DesignError:
        return ["no steady bound"]

    def controller(k, estimates):
        return 2 + np.sign(estimates[:, : len(problem.input_names)] + 0.1)

    floor = Floors(problem).mean_trace(jointly=False)
    below = "none" if floor is None else "held" if floor <= design.mean_trace * (1 + 1e-9) else f"BROKEN (seed {seed})"
    outcome = simulated(design, seed, steps=20 if design.period else None, U=controller, uncertainty="ends")
    return [f"{KINDS[seed % len(KINDS)]}: {outcome}", f"floor: {below}"]
