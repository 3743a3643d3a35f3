"""Random networks with random mixes of effects, for the sweeps here and for the property tests."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

import rmi_design as rmi
from rmi_design.bounds.recursion import closed_form
from rmi_design.design.choose import method_for

FORMS = ("filter", "predictor")
EXACT = ("fading", "delay", "round-robin", "bias", "multiplicative", "shared", "input")
BOUNDED = ("binary", "quantizer", "trigger", "interval", "perturbation", "lipschitz")
# Kept apart, so that a seed of the lists above stays the problem that the tests know.
FURTHER = ("loss", "bursts", "state-delay", "correlation", "gain-noise", "dither", "uniform", "norm-bounded")
PROMISES = ("constant", "gaussian")


def covariance(rng, n, scale=1.0):
    root = rng.normal(size=(n, n))
    return scale * (root @ root.T / n + 0.1 * np.eye(n))


def _channel(rng, effects):
    law = rng.dirichlet(np.ones(3))
    choices = {
        "delay": rmi.RandomDelay(rng.dirichlet(np.ones(rng.integers(2, 4)))),
        "fading": rmi.Fading([0, 0.5, 1], law / 2 + [0, 0, 0.5], per_output=bool(rng.integers(2))),
        "quantizer": rmi.LogQuantizer(rng.uniform(0.3, 0.9)),
        "trigger": rmi.EventTrigger(rng.uniform(0.05, 1)),
        "binary": rmi.BinaryEncoding(int(rng.integers(6, 10)), 60.0, rng.uniform(0, 5e-4)),
    }
    link = [effect for name, effect in choices.items() if name in effects and rng.random() < 0.8]
    if {"uniform", "dither"} & set(effects) and "quantizer" not in effects:
        link.append(rmi.UniformQuantizer(rng.uniform(0.1, 2), dither="dither" in effects))
    if {"loss", "bursts"} & set(effects) and rng.random() < 0.8:
        link.append(rmi.PacketLoss(rng.uniform(0.05, 0.5), rng.uniform(1, 4) if "bursts" in effects else None))
    return link


def _node(rng, n, horizon, effects, blind):
    outputs = int(rng.integers(1, 3))
    A = rng.normal(size=(n, n))
    A = 0.75 * A / np.linalg.norm(A, 2) + 0.05 * rng.normal(size=(horizon, n, n))
    shared = "shared" in effects
    noises = 2 if shared else int(rng.integers(1, 3))
    fields = {
        "A": A,
        "B": rng.normal(size=(n, noises)),
        "Q": [[0.2, 0.05], [0.05, 0.1]] if shared else covariance(rng, noises, 0.2),
        "L": rng.normal(size=(1, n)),
        "x0": rng.normal(size=n),
        "xhat0": rng.normal(size=n),
        "P0": covariance(rng, n),
    }
    if not blind:
        fields["C"] = rng.normal(size=(horizon + 1, outputs, n))
        fields["D"] = rng.normal(size=(outputs, 2))
        fields["R"] = 0.2 if shared else covariance(rng, 2, 0.2)
        fields["channel"] = _channel(rng, effects)
    if "input" in effects:
        fields["u"] = 0.5 * rng.normal(size=(horizon, n, 1))
    if "bias" in effects and rng.random() < 0.7:
        fields["bias"] = rmi.Bias(A=0.7, into=rng.normal(size=(n, 1)), Q=0.05, P0=0.3, x0=0.5)
    if "multiplicative" in effects:
        fields["multiplicative"] = [0.25 * rng.normal(size=(n, n)) for _ in range(rng.integers(1, 3))]
    if "lipschitz" in effects and rng.random() < 0.8:
        fields["f"] = [f"0.2*sin(x{n - j})" for j in range(n)]
        fields[("lipschitz", "amplitude")[rng.integers(2)]] = 0.2
    if "state-delay" in effects:
        fields["delayed"] = {int(rng.integers(1, 3)): 0.1 * rng.normal(size=(n, n))}
    if "norm-bounded" in effects:
        p, q = rng.integers(1, 3, 2)
        on_output = None if blind or {"fading", "delay"} & set(effects) else 0.3 * rng.normal(size=(outputs, p))
        fields["uncertainty"] = [
            rmi.NormBounded(
                0.2 * rng.normal(size=(n, p)), rng.normal(size=(q, n)) / 2, on_output, "constant" in effects
            )
        ]
    if "correlation" in effects and not (blind or shared):
        link = rng.normal(size=(noises, 2))
        link *= rng.uniform(0.3, 1) / np.linalg.norm(link, 2)
        fields["S"] = np.linalg.cholesky(fields["Q"]) @ link @ np.linalg.cholesky(fields["R"]).T
    return rmi.Node(**fields)


def random_problem(seed, effects=(), form=None, structure=None, horizon=6, **more):
    """Two to three nodes that differ in their outputs, noises and channels; the last may have no sensor."""
    rng = np.random.default_rng(seed)
    count, n = int(rng.integers(2, 4)), int(rng.integers(1, 3))
    nodes = [_node(rng, n, horizon, effects, blind=i == 2 and rng.random() < 0.5) for i in range(count)]
    inner = rng.uniform(0.3, 0.7, size=(n, n))
    network = rmi.Network(
        nodes,
        outer=0.25 * rng.normal(size=(count, count)) * (rng.random((count, count)) < 0.8),
        inner=rmi.Interval(inner - 0.2 * np.eye(n), inner + 0.2, constant="constant" in effects)
        if "interval" in effects
        else inner,
        perturbation=0.15 if "perturbation" in effects else None,
        shared=["process", "sensor"] * ("shared" in effects),
        protocol=rmi.RoundRobin() if "round-robin" in effects else None,
    )
    if "gaussian" in effects:
        more["noise"] = "gaussian"
    if "gain-noise" in effects:
        more["gain_noise"] = 0.3
    drawn = FORMS[rng.integers(2)], ("per-node", "neighbors", "full")[rng.integers(3)]
    return rmi.Problem(network, horizon, form=form or drawn[0], structure=structure or drawn[1], **more)


def steady_problem(seed, effects=(), **more):
    """A random problem whose matrices are frozen at k = 0, with an infinite horizon."""
    problem = random_problem(seed, effects, **more)
    frozen = [
        replace(node, **{name: getattr(node, name)[0] for name in "ACu" if getattr(node, name) is not None})
        for node in problem.network.nodes
    ]
    return problem.replace(network=replace(problem.network, nodes=frozen), horizon="infinite")


def sampled_problem(seed):
    """A network in continuous time, and its A, B and C as a whole."""
    rng = np.random.default_rng([seed, 5])
    count, n = int(rng.integers(1, 4)), int(rng.integers(1, 3))
    nodes = [
        rmi.Node(
            A=rng.normal(size=(n, n)) - np.eye(n),
            B=10 ** rng.uniform(-2, 2) * rng.normal(size=(n, 1)),
            C=rng.normal(size=(1, n)),
            Q=rng.uniform(0.1, 1),
            R=0.1,
        )
        for _ in range(count)
    ]
    outer = 0.3 * rng.normal(size=(count, count))
    A, B, C = (block_diag(*(getattr(node, name) for node in nodes)) for name in "ABC")
    problem = rmi.Problem(rmi.Network(nodes, outer, dt=10 ** rng.uniform(-2, 0)), 8, structure="neighbors")
    return problem, (A + np.kron(outer, np.eye(n)), B, C)


def steered_problem(seed):
    """One node whose input, of size at most 1, drives the error, behind a link that loses packets."""
    rng = np.random.default_rng([seed, 6])
    loss = rmi.PacketLoss(rng.uniform(0.05, 0.4), rng.choice([None, 3, 10]))
    link = [loss, *_channel(rng, [effect for effect in ("fading", "delay") if rng.random() < 0.3])]
    noises = {"Q": 1e-3, "R": 1e-3, "multiplicative": [rng.uniform(0.1, 0.5)]}
    node = rmi.Node(A=rng.uniform(-0.7, 0.7), Bu=1, input_bound=1, C=1, channel=link, **noises)
    return rmi.Problem(node, 15, form=FORMS[rng.integers(2)])


def random_mix(seed, among=EXACT + BOUNDED):
    rng = np.random.default_rng([seed, 1])
    return [effect for effect in among if rng.random() < 0.35]


def random_gains(problem, seed, spread=0.15):
    """The closed-form gains, disturbed on their free entries."""
    gains = closed_form(method_for(problem, "tight")).gains
    return gains + spread * np.random.default_rng(seed).normal(size=gains.shape) * (gains != 0)


def requirements_from(seed):
    """A limit across nodes and a gamma that some random gains meet with a tenth of a percent to spare."""
    problem = random_problem(seed, random_mix(seed, (*EXACT, "binary")))
    rng = np.random.default_rng(seed)
    analysis = rmi.analyze(problem, random_gains(problem, seed, 10 ** rng.uniform(-2, -0.5)))
    on = rng.normal(size=(2, analysis.bounds.shape[-1]))
    level = np.linalg.eigvalsh(on @ analysis.bounds[1:] @ on.T).max()
    limit = rmi.VarianceLimit(matrix=1.001 * level, on=on)
    return problem.replace(limit=limit, hinf=rmi.HInfinity(1.001 * analysis.gamma))


def narrow_range_problem(seed):
    """One or two stable nodes whose outputs have a standard deviation near 1, behind a narrow encoder."""
    rng = np.random.default_rng([seed, 3])
    n, nodes = int(rng.integers(1, 3)), []
    for _ in range(rng.integers(1, 3)):
        A, C = rng.normal(size=(n, n)), rng.normal(size=(1, n))
        A *= rng.choice([0.3, 0.8, 0.98]) / np.linalg.norm(A, 2)
        C /= np.linalg.norm(C)
        span = rng.uniform(0.3, 6)
        x0 = C[0] * span * rng.choice([0, 0, rng.uniform(0, 1), rng.uniform(1, 2)])
        link = [rmi.BinaryEncoding(int(rng.integers(3, 12)), span, rng.choice([0, 0.01]))]
        link += _channel(rng, [effect for effect in ("fading", "delay", "trigger") if rng.random() < 0.15])
        noises = {"Q": np.eye(n) - A @ A.T, "R": 10 ** rng.uniform(-3, -0.5), "P0": 1}
        nodes.append(rmi.Node(A=A, C=C, x0=x0, u=x0 - A @ x0, channel=link, **noises))
    outer = 0.02 * rng.normal(size=(len(nodes), len(nodes)))
    return rmi.Problem(rmi.Network(nodes, outer), 12, form=FORMS[rng.integers(2)])
