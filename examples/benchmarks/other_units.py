"""One random problem in two sets of units, and every claim that must survive the change.

Each state, output and noise gets its own unit. The links' sizes, the limits and gamma's weights are converted with it.
"""

from dataclasses import dataclass, replace

import numpy as np

import rmi_design as rmi
from rmi_design.design.sharper import Proved
from rmi_design.floors.floors import Floors
from rmi_design.hinf.coverage import obstacle

# In the plain units, a state that no noise reaches has less variance than this, and all others far more.
NOTHING = 1e-14
KINDS = ("network", "switching", "sensors")
NODES, STATES, NOISES, OUTPUTS = 2, 2, 2, 2


def _channel(rng, unit, exact, switching):
    white = [
        [],
        [rmi.PacketLoss(0.2)],
        [rmi.Fading(arrival_probability=0.8)],
        [rmi.UniformQuantizer(0.5 * unit, dither=True)],
    ]
    bounded = [
        [rmi.EventTrigger(0.1 * unit**2, 0.5, 2)],
        [rmi.LogQuantizer(0.6, unit)],
        [rmi.UniformQuantizer(0.5 * unit)],
        [rmi.Deception(0.1, unit)],
    ]
    if not switching:
        white += [[rmi.PacketLoss(0.2, burst=2)], [rmi.RandomDelay([0.8, 0.2])]]
        bounded += [[rmi.BinaryEncoding(8, 30 * unit, 1e-4)]]
    choices = white[:1] * 2 + white + ([] if exact else bounded)
    return choices[rng.integers(len(choices))]


@dataclass
class InUnits:
    """A value in these units is the plain one times its factor. `spread` is the largest exponent of ten."""

    seed: int
    spread: float

    def __post_init__(self):
        factors, self._rng = np.random.default_rng([self.seed, 8]), np.random.default_rng([self.seed, 9])
        self.kind, rng = KINDS[self.seed % 3], self._rng
        self.T, self.W, self.U, self.V = (
            10 ** (self.spread * factors.uniform(-1, 1, (NODES, size))) for size in (STATES, NOISES, OUTPUTS, OUTPUTS)
        )
        self._exact, self._noisy, self._sampled = rng.random(3) < (0.6, 0.2, 0.2)
        self._delayed = rng.random() < 0.15 and not self._sampled
        self._marginal, self._quiet, self._uncertain, self._turns = rng.random(4) < (0.2, 0.2, 0.15, 0.15)
        horizon, form = (5, "infinite")[rng.integers(2)], ("filter", "predictor")[rng.integers(2)]
        if self.kind == "sensors":
            self.T, self.W = self.T[[0, 0]], self.W[:1]
            sensors = [self._sensor(0, 0), self._sensor(1, 0)]
            network = rmi.SensorNetwork(self._node(0), sensors, [[0, rng.integers(2)], [1, 0]])
            self.V, self.outputs = self.V[:, 0], np.r_[self.U[:, 0], np.tile(self.T[0], len(network.edges))]
            self.problem = rmi.Problem(network, horizon, form=form)
        else:
            self.outputs, network = self.U.ravel(), self._network()
            if self.kind == "switching":
                network = rmi.Switching([network, self._network()], rng.dirichlet([2, 2], 2))
            self.problem = rmi.Problem(network, horizon, form=form, structure=("per-node", "full")[rng.integers(2)])
        self.states = self.T.ravel()

    def _sensor(self, node, j):
        rng, unit, noise = self._rng, self.U[node, j], self.V[node, j]
        C = unit * rng.normal(size=STATES) * [1, rng.integers(2)] / self.T[node]
        R, channel = rng.uniform(0.02, 0.3) * noise**2, _channel(rng, unit, self._exact, self.kind == "switching")
        return rmi.Sensor(C=C, D=unit / noise, R=R, channel=channel)

    def _node(self, i, **fields):
        rng, T, W = self._rng, self.T[i], self.W[i]

        def square(size):
            A = rng.normal(size=(STATES, STATES)) * [[1, 1], [rng.integers(2), 1]]
            return size * T[:, None] * A / np.linalg.norm(A, 2) / T

        A = square(rng.uniform(0.3, 0.8)) - (self._sampled and self.kind != "sensors") * np.eye(STATES)
        if self._marginal and not self._sampled:
            A = np.array([[1, 0.1 * T[0] / T[1]], [0, rng.choice([1, 0.9, 1.05])]])
        if self._uncertain and not (self._sampled or self.kind == "switching"):
            fields["uncertainty"] = [rmi.NormBounded(0.1 * T[:, None], [rng.normal(size=STATES) / T])]
        if self._noisy and not self._sampled:
            fields["multiplicative"] = [square(0.2)]
        if self._delayed:
            fields["delayed"] = {1: square(0.1)}
        B = T[:, None] * rng.normal(size=(STATES, NOISES)) * [[1, rng.integers(2)], [rng.integers(2), 1]] / W
        # No noise reaches a quiet state, but through the others.
        B[1] *= not (self._quiet and not self._marginal)
        L = rng.normal(size=STATES) * [1, rng.integers(2)] / T
        return rmi.Node(A=A, B=B, Q=rng.uniform(0.02, 0.3, NOISES) * W**2, L=L, P0=0.5 * T**2, **fields)

    def _network(self):
        rng, T = self._rng, self.T
        nodes = [self._node(i, sensors=[self._sensor(i, j) for j in range(OUTPUTS)]) for i in range(NODES)]
        pairs = [(1, 0), (0, 1)][: rng.integers(3)]
        couplings = {(i, j): 0.05 * T[i][:, None] * rng.normal(size=(STATES, STATES)) / T[j] for i, j in pairs}
        protocol = rmi.RoundRobin() if self._turns and not self._sampled else None
        return rmi.Network(nodes, couplings=couplings, dt=0.5 if self._sampled else None, protocol=protocol)

    def hinf(self, gamma):
        start = self.T[0] if self.kind == "sensors" else self.states
        units = {"process": self.W, "sensor": self.V, "link": self.outputs, "initial": start, "state": start}
        return rmi.HInfinity(gamma, **{f"{name}_weight": np.diag(own.ravel() ** -2.0) for name, own in units.items()})

    def gains(self, plain):
        """With a delay, the rows for the past states follow."""
        return np.resize(self.states, plain.shape[-2])[:, None] * plain / self.outputs

    def limit(self, bounds):
        """One of the three kinds, which these bounds meet with 0.1% to spare."""
        plain = bounds[1:] / np.outer(self.states, self.states)
        kind, on = ("variances", "trace", "matrix")[self.seed // 3 % 3], np.diag(1 / self.states)
        if kind == "variances":
            return rmi.VarianceLimit(variances=1.001 * np.einsum("kii->ki", bounds[1:]).max(axis=0))
        sizes = np.einsum("kii->k", plain) if kind == "trace" else np.linalg.eigvalsh(plain)
        return rmi.VarianceLimit(**{kind: 1.001 * sizes.max()}, on=on)


def _with_gamma(units, gamma):
    """Unless no gamma can be certified for it."""
    problem = units.problem.replace(hinf=units.hinf(gamma))
    return units.problem if obstacle(problem) else problem


def _converts(found, plain, tolerance):
    return found == plain or abs(found - plain) <= tolerance * plain


def _is_above(design, seed, runs):
    """Whether the last step's variances are, with room for the sampling error, and for what is left of the start."""
    run = rmi.simulate(design, runs, seed, steps=40 if design.period else None, workers=1)
    return (run.covariance[-1].diagonal() <= 1.1 * design.variances[-1] + 1e-5).all()


def faults(seed, spread=8):
    """What turns false, or fails to convert, in the other units. None if even the plain ones have no design."""
    plain, other = InUnits(seed, 0), InUnits(seed, spread)
    try:
        design = rmi.synthesize(plain.problem, solver="closed-form", objective="bound")
    except rmi.DesignError:
        return None
    gains, scale = other.gains(design.gains), np.outer(other.states, other.states)
    known = rmi.analyze(_with_gamma(plain, 1e3), design.gains)
    found = rmi.analyze(_with_gamma(other, 1e3), gains)
    holds = {"decay": _converts(found.decay, known.decay, 1e-6)}
    if found.problem.hinf is not None:
        # Under an uncertainty, gamma's multiplier is searched to fewer digits.
        holds["gamma"] = _converts(found.gamma, known.gamma, 1e-3 if plain.problem.system.uncertain_gains else 1e-5)
    if known.guarantee == "exact":
        sizes = np.sqrt(known.variances[:, :, None] * known.variances[:, None])
        holds["exact bound"] = (np.abs(found.bounds / scale - known.bounds) <= 1e-6 * sizes + NOTHING).all()
        holds["guarantee"] = found.guarantee == "exact"
    else:
        # The bound in the other units, against the error in the plain ones.
        variances = found.variances / scale.diagonal()
        claimed = replace(design, bounds=found.bounds / scale, _sharper=Proved(variances, variances.sum(axis=1)))
        holds["bound"] = _is_above(claimed, seed, 2000) or _is_above(claimed, seed + 1, 200_000)

    hinf = other.hinf(1.001 * found.gamma) if found.problem.hinf and 0 < found.gamma < np.inf else None
    attained = other.problem.replace(limit=other.limit(found.bounds), hinf=hinf)
    floors = Floors(attained)
    # Any other bound is sought anew for each limit.
    holds["requirements"] = known.guarantee != "exact" or rmi.analyze(attained, gains).met
    holds["limit's floor"] = (floors.limit_scale or 0.0) <= 1
    holds["trace's floor"] = (floors.mean_trace(jointly=True) or 0.0) <= found.mean_trace * (1 + 1e-8)
    holds["gamma's floor"] = hinf is None or floors.gamma.level <= found.gamma * (1 + 1e-7)
    holds["no proof"] = floors.proof(jointly=True) is None

    # A design made in the other units, certified in the plain ones.
    own = rmi.synthesize(other.problem, solver="closed-form", objective="bound")
    back = rmi.analyze(plain.problem, own.gains / other.gains(np.ones(own.gains.shape)))
    if back.guarantee == "exact":
        holds["own design"] = np.allclose(own.variances / scale.diagonal(), back.variances, rtol=1e-6, atol=NOTHING)
    return [name for name, held in holds.items() if not held]
