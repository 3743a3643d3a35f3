"""The true error of a small network, from the model's definition and with none of the product's formulas.

Every random quantity takes a few values, and all their combinations are run at once. Signals have the axes
[path, entry, column]: one column for a moment, and one per disturbance for the input-output map.
"""

from dataclasses import dataclass
from math import prod

import numpy as np
from scipy.linalg import block_diag, helmert, null_space, sqrtm

import rmi_design as rmi

# Factors that put a signal just to one side of an edge.
BELOW, ABOVE = 1 - 1e-13, 1 + 1e-13


def assert_equal(found, truth, rtol=1e-9):
    np.testing.assert_allclose(np.asarray(found), truth, rtol=rtol, atol=1e-12 + rtol * np.abs(truth).max() / 10)


def slack(bound, truth):
    """The least eigenvalue of bound - truth, relative to the truth."""
    return np.linalg.eigvalsh(np.asarray(bound) - truth)[..., 0] / (1e-3 + np.abs(truth).max())


def assert_covers(bound, truth):
    assert np.min(slack(bound, truth)) > -1e-9


def assert_touches(bound, truth):
    """The bound holds, and is attained in some direction."""
    assert np.abs(slack(bound, truth)).max() < 1e-9


def matrix(value, size, k=0):
    value = np.asarray(value, dtype=float)
    return value * np.eye(size) if value.ndim == 0 else value[k] if value.ndim == 3 else value


def column(value, size, k=0):
    value = np.asarray(value, dtype=float)
    return np.broadcast_to(value[k, :, 0] if value.ndim == 3 else value, size)[:, None]


def steps(*values):
    """A scalar that changes with k."""
    return np.reshape(values, (-1, 1, 1)).astype(float)


@dataclass(frozen=True)
class Dither(rmi.Effect):
    """Adds +-size ahead of a quantizer."""

    size: float
    order = 15

    def sample(self, signal, link):
        return signal + self.size * link.rng.choice([-1.0, 1.0], signal.shape)

    def error(self, power, k):
        return rmi.ErrorTerm(self.size**2 * np.eye(power.shape[-1]), white=True)


class Paths:
    """All outcomes of a run's draws. A first pass with no `plan` only counts the draws and the columns."""

    def __init__(self, plan=None, reacting=True):
        self.sizes, self.used, self.kinds, self.plan, self.reacting = [], 0, [], plan, reacting
        self.count = prod(plan.sizes) if plan else 1
        self.weight = np.ones(self.count)

    def _history(self):
        return np.arange(self.count) // (self.count // prod(self.sizes)) if self.plan else np.zeros(1, dtype=int)

    def pick(self, probabilities):
        self.sizes.append(len(probabilities))
        choice = self._history() % len(probabilities)
        self.weight = self.weight * np.asarray(probabilities)[choice]
        return choice

    def white(self, size):
        """The corners of a simplex, which have mean 0 and covariance I. One entry is +-1."""
        corners = np.sqrt(size + 1) * helmert(size + 1).T
        return corners[self.pick(np.full(size + 1, 1 / (size + 1)))][..., None]

    def noise(self, covariance):
        values, vectors = np.linalg.eigh(covariance)
        factor = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-14]
        return factor @ self.white(factor.shape[1]) if factor.size else np.zeros((self.count, len(values), 1))

    def disturbance(self, weight, kind):
        """Columns of unit weighted energy: one per entry and, if it may react, per history of the draws."""
        size, first = len(weight), self.used
        self.used += size * (prod(self.sizes) if self.reacting else 1)
        self.kinds += [(kind, first)] * (self.used - first)
        out = np.zeros((self.count, size, self.plan.used if self.plan else 1))
        if self.plan:
            history, scale = (self._history(), self.weight**-0.5) if self.reacting else (0, 1.0)
            for j in range(size):
                out[np.arange(self.count), j, first + size * history + j] = scale
        return np.linalg.solve(sqrtm(weight), out) if size else out


def quantize(y, quantizer):
    """The nearest level."""
    levels = quantizer.base * quantizer.density ** np.arange(-20.0, 21.0)
    return np.sign(y) * levels[np.abs(np.abs(y)[..., None] - levels).argmin(axis=-1)]


def encode(y, encoder, paths):
    """Random rounding, then every pattern of flipped bits, for one output."""
    levels, p = np.linspace(-encoder.range, encoder.range, 2**encoder.bits), encoder.flip_probability
    place = np.interp(y[:, 0, 0], levels, np.arange(len(levels)))
    up = paths.pick([1.0, 1.0])
    paths.weight = paths.weight * np.where(up, place % 1, 1 - place % 1)
    word = place.astype(int) + up
    for bit in range(encoder.bits if p else 0):
        word = word ^ (paths.pick([1 - p, p]) << bit)
    return levels[word][:, None, None] / (1 - 2 * p)


class Case:
    """A problem, and its truth. Nodes are dicts of `Node` fields with n states; `bias` is a dict for a scalar one.

    Channels are listed in the order in which they act. `inner` is a matrix, or a pair for an interval.
    """

    def __init__(self, nodes, horizon=1, form="filter", *, n=1, outer=None, inner=1.0, weights=None, **network):
        self.nodes = [nodes] if isinstance(nodes, dict) else nodes
        self.horizon, self.form, self.n, self.outer, self.inner = horizon, form, n, outer, inner
        self.weights, self.network, self.late = weights or {}, network, int(form == "filter")
        edges = np.cumsum([0] + [n + ("bias" in node) for node in self.nodes])
        self.own = [slice(*edges[i : i + 2]) for i in range(len(self.nodes))]
        self.plant = np.concatenate([np.arange(start, start + n) for start in edges[:-1]])
        self.size = edges[-1]
        self.lags = max((len(e.probabilities) - 1 for e in self._effects(rmi.RandomDelay)), default=0)

    def _effects(self, kind, nodes=None):
        return [e for node in nodes or self.nodes for e in node.get("channel", []) if isinstance(e, kind)]

    def problem(self, **keywords):
        nodes = [node | ({"bias": rmi.Bias(**node["bias"])} if "bias" in node else {}) for node in self.nodes]
        inner = rmi.Interval(*self.inner) if isinstance(self.inner, tuple) else matrix(self.inner, self.n)
        network = rmi.Network([rmi.Node(**node) for node in nodes], self.outer, inner, **self.network)
        return rmi.Problem(network, self.horizon, form=self.form, **keywords)

    def hinf(self, gamma, sense="worst-case"):
        return rmi.HInfinity(gamma, sense, **{f"{name}_weight": value for name, value in self.weights.items()})

    def bounds(self, gains, method="tight"):
        return np.array([np.asarray(bound) for bound in rmi.analyze(self.problem(), gains, method).bounds])

    def certified(self, gains, sense="worst-case", gamma=1e3):
        return rmi.analyze(self.problem(hinf=self.hinf(gamma, sense)), gains)

    def some_gains(self):
        outputs = sum(len(self._reader(node, 0)) for node in self.nodes)
        return np.random.default_rng(1).uniform(-0.3, 0.7, (self.horizon, self.size * (self.lags + 1), outputs))

    def _reader(self, node, k):
        return matrix(node["C"], self.n, k) if "C" in node else np.zeros((0, self.n))

    def _middle(self):
        ends = self.inner if isinstance(self.inner, tuple) else [self.inner]
        return np.mean([matrix(end, self.n) for end in ends], axis=0)

    def _start(self, *names):
        def first(fields, size):
            return column(next((fields[name] for name in names if name in fields), 0.0), size)

        parts = [[first(node, self.n), *([first(node["bias"], 1)] if "bias" in node else [])] for node in self.nodes]
        return np.vstack([part for pair in parts for part in pair])

    def _advance(self, k, x, inner, known):
        out, n = np.zeros(x.shape), self.n
        for node, own in zip(self.nodes, self.own, strict=True):
            state, into = x[:, own][:, :n], out[:, own]
            into[:, :n] = matrix(node.get("A", 0), n, k) @ state + known * column(node.get("u", 0), n, k)
            if "f" in node:
                rows = np.moveaxis(state, 1, 2)
                into[:, :n] += np.moveaxis(np.apply_along_axis(node["f"], 2, rows, k), 2, 1)
            if "bias" in node:
                into[:, :n] += matrix(node["bias"]["into"], n) @ x[:, own][:, n:]
                into[:, n:] = node["bias"]["A"] * x[:, own][:, n:]
        if self.outer is not None:
            out[:, self.plant] += np.kron(matrix(self.outer, len(self.nodes), k), inner) @ x[:, self.plant]
        return out

    def _source(self, name, gain, covariance, rows, k, paths, linear):
        """The process or the sensor noise of all nodes."""
        gains = [matrix(node.get(gain, 1), size, k) for node, size in zip(self.nodes, rows, strict=True)]
        moments = [matrix(node.get(covariance, 0), G.shape[1], k) for node, G in zip(self.nodes, gains, strict=True)]
        shared = name in self.network.get("shared", ())
        G, moments = (np.vstack(gains), moments[:1]) if shared else (block_diag(*gains), moments)
        if linear:
            return G @ self._push(name, G.shape[1], k, paths)
        # A draw for each node, since a quantizer tells independent noises from merely uncorrelated ones.
        return G @ np.concatenate([paths.noise(moment) for moment in moments], axis=1)

    def _push(self, name, size, k, paths):
        return paths.disturbance(matrix(self.weights.get(name, 1), size, k), name)

    def _reacts(self, node):
        """Whether its link's errors are chosen after the step's random gains, and may depend on all drawn so far."""
        random = self._effects(rmi.Fading | rmi.RandomDelay, [node]) or (self.late and "multiplicative" in node)
        return random and self._effects(rmi.LogQuantizer | rmi.EventTrigger, [node])

    def _sensor_noise(self, k, paths, linear):
        rows = [len(self._reader(node, k)) for node in self.nodes]
        noises = np.split(self._source("sensor", "D", "R", rows, k, paths, linear), np.cumsum(rows)[:-1], axis=1)
        for i, node in enumerate(self.nodes if linear else ()):
            for effect in () if self._reacts(node) else self._effects(rmi.Effect, [node]):
                for _ in range(2 if getattr(effect, "flip_probability", 0) else 1):
                    noises[i] = noises[i] + self._push("link", rows[i], k, paths)
        return noises

    def _measure(self, k, past, guesses, noises, held, paths, linear):
        """What is received and what is expected, and the innovation of the nodes whose turn it is."""
        received, innovations, senders = [], [], [i for i, node in enumerate(self.nodes) if "C" in node]
        for i in senders:
            C, own = self._reader(self.nodes[i], k), self.plant[i * self.n : (i + 1) * self.n]
            y, expected = C @ past[0][:, own], C @ guesses[0][:, own]
            for delay in self._effects(rmi.RandomDelay, [self.nodes[i]]):
                y = np.array([C @ x[:, own] for x in past])[paths.pick(delay.probabilities), np.arange(paths.count)]
                expected = sum(p * C @ x[:, own] for p, x in zip(delay.probabilities, guesses, strict=False))
            for fading in self._effects(rmi.Fading, [self.nodes[i]]):
                picks = [paths.pick(fading.probabilities) for _ in range(len(C) if fading.per_output else 1)]
                y = y * np.array(fading.values)[np.transpose(picks)][..., None]
                expected = expected * np.dot(fading.values, fading.probabilities)
            y = y + noises[i]
            for _ in self._effects(rmi.Effect, [self.nodes[i]]) if linear and self._reacts(self.nodes[i]) else ():
                y = y + self._push("link", len(C), k, paths)
            for effect in () if linear else self._effects(rmi.Effect, [self.nodes[i]]):
                if isinstance(effect, rmi.LogQuantizer):
                    y = quantize(y, effect)
                elif isinstance(effect, rmi.EventTrigger):
                    level = effect.threshold(k) if callable(effect.threshold) else effect.threshold
                    last = held.get(i, y)
                    held[i] = y = np.where(((y - last) ** 2).sum(axis=1, keepdims=True) > level, y, last)
                elif isinstance(effect, Dither):
                    y = y + effect.size * np.concatenate([paths.white(1) for _ in C], axis=1)
                else:
                    y = np.concatenate([encode(y[:, [j]], effect, paths) for j in range(len(C))], axis=1)
            fresh = "protocol" not in self.network or senders[(k - 1) % len(senders)] == i
            held["link", i] = y if fresh else held.get(("link", i), y)
            received.append(held["link", i])
            innovations.append(fresh * (y - expected))
        return np.concatenate(received, axis=1), np.concatenate(innovations, axis=1)

    def _run(self, gains, paths, linear, inner=None, delta=None):
        n, middle, held = self.n, self._middle(), {}
        inner = middle if inner is None else matrix(inner, n)
        if linear:
            x = self._push("state", self.size, 0, paths)
            guess = x - self._push("initial", self.size, 0, paths)
        else:
            blocks = [[matrix(node.get("P0", 0), n), *[0.0] * ("bias" in node)] for node in self.nodes]
            x = self._start("x0") + paths.noise(block_diag(*(block for pair in blocks for block in pair)))
            guess = self._start("xhat0", "x0") + 0 * x
        past, guesses = [x] * (self.lags + 1), [guess] * (self.lags + 1)
        if self.late and not linear and self._effects(rmi.EventTrigger):
            self._measure(0, past, guesses, self._sensor_noise(0, paths, linear), held, paths, linear)
        states, errors, samples, innovations = [x], [x - guess], [], []
        for k in range(self.horizon):
            x = self._advance(k, past[0], inner, not linear)
            guess = self._advance(k, guesses[0], middle, not linear)
            # A step's disturbances are chosen before its random gains are drawn.
            x[:, self.plant] += self._source("process", "B", "Q", [n] * len(self.nodes), k, paths, linear)
            for node, own in zip(self.nodes, self.own, strict=True):
                if "bias" in node:
                    Q = matrix(node["bias"].get("Q", 0), 1)
                    x[:, own][:, n:] += self._push("bias", 1, k, paths) if linear else paths.noise(Q)
                if linear and "u" in node:
                    u = self._push("input", n, k, paths)
                    x[:, own][:, :n] += u
                    guess[:, own][:, :n] += u
            noises = self._sensor_noise(k + self.late, paths, linear)
            for i, (node, own) in enumerate(zip(self.nodes, self.own, strict=True)):
                terms = [matrix(M, n, k) @ past[0][:, own][:, :n] for M in node.get("multiplicative", [])]
                if delta is not None and np.any(delta[i]):
                    terms.append(np.kron(delta[i], inner) @ past[0][:, self.plant])
                if terms:
                    x[:, own][:, :n] += np.einsum("pr,rpic->pic", paths.white(len(terms))[..., 0], terms)
            before, past, guesses = (past, guesses), [x, *past[:-1]], [guess, *guesses[:-1]]
            read = (past, guesses) if self.late else before
            sample, innovation = self._measure(k + self.late, *read, noises, held, paths, linear)
            change = np.split(matrix(gains, self.size, k) @ innovation, self.lags + 1, axis=1)
            guesses = [old + new for old, new in zip(guesses, change, strict=True)]
            states.append(x)
            errors.append(x - guesses[0])
            samples.append(sample)
            innovations.append(innovation)
        return {"states": states, "errors": errors, "samples": samples, "innovations": innovations}

    def _all(self, gains, linear, reacting=True, **parameters):
        plan = Paths(reacting=reacting)
        self._run(gains, plan, linear, **parameters)
        paths = Paths(plan, reacting)
        return paths, self._run(gains, paths, linear, **parameters)

    def moments(self, gains, **parameters):
        """E[e e'] for k = 0..T, with the true `inner` coupling and perturbations `delta`."""
        paths, run = self._all(gains, False, **parameters)
        errors = np.array(run["errors"])[..., 0]
        return np.einsum("p,kpi,kpj->kij", paths.weight, errors, errors)

    def online(self, method="tight", believed=None, **parameters):
        """For a case with nothing random: the online bounds, and e e'. It may be one outcome of a `believed` case."""
        _, run = self._all(0 * self.some_gains(), False, **parameters)
        estimate = rmi.Estimator((believed or self).problem(), method).run(np.array(run["samples"])[:, 0, :, 0])
        errors = np.array(run["states"])[:, 0, :, 0] - estimate.states
        return np.array([np.asarray(bound) for bound in estimate.bounds]), np.einsum("ki,kj->kij", errors, errors)

    def _outputs(self, run):
        L = [block_diag(*(matrix(v.get("L", 1), self.n, k) for v in self.nodes)) for k in range(self.horizon + 1)]
        return [L[k] @ error[:, self.plant] for k, error in enumerate(run["errors"])]

    def gamma(self, gains, sense="worst-case", **parameters):
        """The norm of the stacked map from disturbances to outputs. White disturbances add no cross terms."""
        paths, run = self._all(gains, True, sense != "white", **parameters)
        stacked = np.sqrt(paths.weight)[:, None, None] * np.concatenate(self._outputs(run), axis=1)
        stacked = stacked.reshape(-1, paths.used)
        if sense != "white":
            return np.linalg.norm(stacked, 2)
        return max(np.linalg.norm(stacked[:, [kind == one for kind in paths.kinds]], 2) for one in set(paths.kinds))

    def hidden_gamma(self):
        """The largest gain from disturbances that leave every sample so far at zero, which no estimator sees."""
        _, run = self._all(0 * self.some_gains(), True)
        outputs, samples = [z[0] for z in self._outputs(run)], [y[0] for y in run["innovations"]]
        hidden = [null_space(np.vstack([0 * samples[0], *samples[:k]])) for k in range(self.horizon + 1)]
        return max(np.linalg.norm(np.vstack(outputs[: k + 1]) @ basis, 2) for k, basis in enumerate(hidden))
