"""Sweeps of the soundness benchmark for bounded terms: their prices, and their pairs with gamma and with modes."""

from itertools import product

import numpy as np

import rmi_design as rmi
from rmi_design.floors.floors import Floors
from rmi_design.floors.gamma_floor import GammaFloor


def simulated(design, seed, **options):
    """Thousands of simulations will flag a true bound now and then, so a flagged one gets many more runs."""
    if rmi.simulate(design, 4000, seed, workers=1, **options).bound_held:
        return "held"
    again = rmi.simulate(design, 400_000, seed + 1, workers=1, **options)
    return "flagged, then held at 400,000 runs" if again.bound_held else f"BROKEN (seed {seed})"


def _worst_moments(problem, gains, corners, weights, arrival):
    """For each weight, the largest E e' weight e at the last step that flipping one slope at a time reaches."""
    (A, _, C, Q, R, _), steps = problem.matrices(), len(gains)

    def hurt(signs):
        P = problem.matrices().P0
        for K, own in zip(gains, np.moveaxis(signs, -2, 0), strict=True):
            T = A + np.tensordot(own, corners, 1)
            after = 0.0
            for heard in product((0, 1), repeat=len(C)):
                used, chance = K * heard, np.prod(np.where(heard, arrival, 1 - arrival))
                keep = np.eye(len(A)) - used @ C
                F, noise = (keep @ T, keep @ Q @ keep.T) if problem.form == "filter" else (T - used @ C, Q)
                after = after + chance * (F @ P @ F.mT + noise + used @ R @ used.T)
            P = after
        return (P * weights[:, None]).sum(axis=(-2, -1))

    flips = 1 - 2 * np.eye(steps * len(corners) + 1)[:, 1:].reshape(-1, steps, len(corners))
    signs = np.ones((len(weights), steps, len(corners)))
    while (best := (found := hurt(trials := signs[:, None] * flips)).argmax(axis=1)).any():
        signs = trials[np.arange(len(weights)), best]
    return found[:, 0]


def slopes(seed):
    """Two coupled nodes with an f, and lost packets. An adversary picks each slope at each step, to hurt the last.

    It may do so for abs, at any size of the error. A sine changes by 2 at most, so that is only simulated.
    """
    g = "abs" if seed % 5 else "sin"
    rng, arrival, nodes, corners = np.random.default_rng([seed, 11]), (1, 0.7)[seed % 2], [], []
    for place in np.split(np.eye(4), 2):
        A, into, reads = rng.normal(size=(2, 2)), 0.3 * rng.normal(size=2), rng.normal(size=2)
        f = [f"{size}*{g}({reads[0]}*x1 + {reads[1]}*x2)" for size in into]
        noises = dict(zip(("Q", "R", "P0"), 10 ** rng.uniform(-3, 0, 3), strict=True))
        plant = {"A": rng.uniform(0.3, 1) * A / np.linalg.norm(A, 2), "f": f, "slopes": "auto"}
        nodes.append(rmi.Node(**plant, **noises, C=rng.normal(size=2), channel=[rmi.PacketLoss(1 - arrival)]))
        corners.append(np.outer(into @ place, reads @ place))
    network, form = rmi.Network(nodes, 0.1 * rng.normal(size=(2, 2))), ("filter", "predictor")[rng.integers(2)]
    problem = rmi.Problem(network, 8 if seed % 3 else "infinite", form=form, structure="full")
    try:
        design = rmi.synthesize(problem)
    except rmi.DesignError:
        return ["no steady bound"]
    found = [f"{g}: " + simulated(design, seed, steps=20 if design.period else None)]
    if g == "sin":
        return found
    weights = np.array([np.eye(4), *map(np.diag, np.eye(4))])
    worst = _worst_moments(problem, design.gains[np.arange(8) % len(design.gains)], np.array(corners), weights, arrival)
    claimed = design._from_start(8)
    share = (worst / np.r_[claimed.bound_trace[-1], claimed.variances[-1]]).max()
    outcome = f"BROKEN (seed {seed})" if share > 1 + 1e-9 else "held" + ", within 5%" * bool(share > 0.95)
    return [f"adversary: {outcome}", *found]


def _gain_through_links(problem, gains, pushes):
    """Over two steps and every branch of the random gains, for each row of `pushes`: x(0), e(0), then each w and v."""
    (node,), late, weight = problem.network.nodes, problem.form == "filter", problem.hinf.link_weight
    xi, *fadings = (
        np.array(list(product([-1, 1], [0.2, 1.4], [0.2, 1.4], repeat=2))).T.reshape(2, 3, -1, 1).swapaxes(0, 1)
    )
    x, error, *later = np.split(pushes[:, None], 6, axis=-1)
    guess, links = x - error, [[rmi.Link(None) for _ in sensor.channel] for sensor in node.sensors]
    output, energy = (error**2).sum(axis=-1), (pushes**2).sum(axis=-1, keepdims=True)

    def moved(x):
        return x @ node.A.T + (0 if node.f is None else node.f(x))

    for k, (K, w, v) in enumerate(zip(gains, later[::2], later[1::2], strict=True)):
        energy = energy + (moved(np.zeros(2)) ** 2).sum()
        following, predicted = moved(x) + xi[k] * x @ node.multiplicative[0].T + w, moved(guess)
        read, known = (following, predicted) if late else (x, guess)
        for j, sensor in enumerate(node.sensors):
            fades = sensor.channel[0].kind == "fading"
            y = (fadings[j][k] if fades else 1) * (read @ sensor.C)[..., None] + v[..., [j]] + 0 * xi[k]
            for effect, link in list(zip(sensor.channel, links[j], strict=True))[fades:]:
                y, before = effect.sample(y, link), y
                energy = energy + (weight * (y - before)[..., 0] ** 2 if weight < np.inf else 0)
            predicted = predicted + (y - (0.8 if fades else 1) * (known @ sensor.C)[..., None]) * K[:, j]
        x, guess = following, predicted
        output = output + ((x - guess) ** 2).sum(axis=-1)
    return np.sqrt(output.mean(axis=-1) / energy.mean(axis=-1))


def _reacting_problem(rng, seed):
    def sensor():
        errors = [rmi.LogQuantizer(rng.uniform(0.2, 0.8)), rmi.EventTrigger(seed % 2, relative=rng.uniform(0.05, 0.5))]
        link = [rmi.Fading([0.2, 1.4], [0.5, 0.5])] * rng.integers(2) + [errors[:1], errors[1:], errors][
            rng.integers(3)
        ]
        return rmi.Sensor(C=rng.normal(size=2), R=0.1, channel=link)

    offset = rng.normal(size=2) * (seed % 5 == 0)
    f = {"f": lambda x: 0.2 * np.sin(x[..., ::-1]) + offset, "lipschitz": 0.2} if seed % 3 else {}
    A, M = 0.4 * rng.normal(size=(2, 2, 2))
    node = rmi.Node(A=A, Q=0.1, P0=1, multiplicative=[M], sensors=[sensor(), sensor()], **f)
    hinf = rmi.HInfinity(1e3, link_weight=rng.uniform(0.3, 3) if seed % 2 else np.inf)
    return rmi.Problem(node, 2, form=("filter", "predictor")[rng.integers(2)], hinf=hinf)


def reactions(seed):
    """Gamma with f, random gains, and quantizers or triggers, against a search through the real links."""
    rng = np.random.default_rng([seed, 10])
    problem = _reacting_problem(rng, seed)
    design = rmi.synthesize(problem)
    pushes = rng.normal(size=(200, 12)) * 10 ** rng.uniform(-1, 1, (200, 1))
    for spread in np.geomspace(0.5, 0.01, 60):
        found = _gain_through_links(problem, np.asarray(design.gains), pushes)
        best = pushes[np.argsort(-found)[:10]]
        sizes = spread * np.linalg.norm(best, axis=1, keepdims=True) / 3
        pushes = np.vstack([best, *(best + sizes * rng.normal(size=(19, 10, 12)))])
    share, kind = found.max() / design.gamma, "free errors" if seed % 2 else "sectors"
    if share > 1 + 1e-9 or GammaFloor(problem).level > design.gamma:
        return [f"{kind}: BROKEN (seed {seed})"]
    return [f"{kind}: held" + ", within 10%" * bool(share > 0.9)]


def bounded_modes(seed):
    """Switching networks whose modes each have their own f and uncertain matrices, or none."""
    rng = np.random.default_rng(seed)
    count, n, nodes = int(rng.integers(2, 4)), int(rng.integers(1, 3)), int(rng.integers(1, 3))
    steady, fades, x0 = seed % 3 == 0, seed % 5 < 2, rng.normal(size=n)

    def node():
        A, size, more = rng.normal(size=(n, n)), rng.uniform(0.05, 0.25), {}
        if (kind := rng.integers(6)) < 3:
            more["f"] = [f"{size} * sin(x{n - j} + {rng.normal():.3f})" for j in range(n)]
            more |= {"lipschitz": size} if kind < 2 else {"amplitude": size}
        if rng.random() < 0.4:
            p, q = rng.integers(1, 3, 2)
            on_output = 0.2 * rng.normal(size=(1, p)) if rng.random() < 0.4 and not fades else None
            left, right = rng.uniform(-0.15, 0.15, (n, p)), rng.uniform(-1, 1, (q, n))
            more["uncertainty"] = [rmi.NormBounded(left, right, on_output)]
        links = [rmi.PacketLoss(0.2), rmi.EventTrigger(0.05), rmi.LogQuantizer(0.7), rmi.Fading([0.5, 1], [0.3, 0.7])]
        more["channel"] = [links[j] for j in rng.integers(8, size=1) if j < len(links) - (not fades)]
        A *= rng.uniform(0.2, 0.6 if steady else 1.1) / np.linalg.norm(A, 2)
        return rmi.Node(A=A, C=rng.normal(size=(1, n)), Q=0.05, R=0.05, P0=0.2, x0=x0, **more)

    def network():
        inner = rmi.Interval(0.2, 0.8) if rng.random() < 0.4 else 0.5
        W, perturbation = rng.uniform(-0.15, 0.15, (nodes, nodes)), 0.1 if rng.random() < 0.3 else None
        return rmi.Network([node() for _ in range(nodes)], W, inner, perturbation=perturbation)

    start = np.eye(count)[0] if seed % 2 else None
    chain = rmi.Switching([network() for _ in range(count)], rng.dirichlet(np.ones(count), count), start)
    problem = rmi.Problem(chain, "infinite" if steady else 6, form=("filter", "predictor")[rng.integers(2)])
    try:
        design = rmi.synthesize(problem, refine=seed % 4 == 0)
    except rmi.DesignError:
        return ["no steady bound"]
    where = ("high", "low", "ends", "switching")[rng.integers(4)]
    floor = Floors(problem).mean_trace(jointly=False)
    below = "none" if floor is None else "held" if floor <= design.mean_trace * (1 + 1e-9) else f"BROKEN (seed {seed})"
    outcome = simulated(design, seed, steps=20 if steady else None, uncertainty=where)
    return [outcome, f"floor: {below}"]
