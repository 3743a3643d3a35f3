"""The error as a linear system driven by the disturbances: what H-infinity design and analysis share."""

from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from .. import ceilings
from ..errors import ProblemError
from ..methods.observer import shifted
from ..numerics.linalg import Array
from ..system.problem import Problem
from ..system.system import System
from ..values.series import at, over
from .uncertainty import Uncertainty

WINDOW = 64


def obstacle(problem: Problem) -> str | None:
    """Why no gamma can be proved for this problem, if that is so."""
    system, chains = problem.system, problem.system.links.chains
    white = problem.hinf is not None and problem.hinf.disturbance == "white"
    for f, nodes in system.f.groups:
        if f.spread is None:
            return f"the nonlinear f of node {nodes[0]} has no global slope bound; give lipschitz or a sector"
    if system.f and state_drives_error(system):
        return "a nonlinear f cannot be combined with fading, delays, multiplicative noise or an uncertain coupling"
    if {"interval", "perturbation"} <= system.features:
        return "an interval coupling cannot be combined with a perturbed one"
    if white and has_uncertainty(system):
        return 'the remainder of f and the deviation of an interval are not white; use disturbance="worst-case"'
    for chain in chains:
        if not chain.white and (len(chain.scatter) or (system.filter and any(e.white for e in system.effects))):
            return (
                "the error of a quantizer or trigger depends on the fading, delay or multiplicative noise of "
                "the same step, which the bounded real lemma does not allow"
            )
    if white:
        if not system.links.white:
            return 'the error of a quantizer or trigger is not white; use disturbance="worst-case"'
        if system.driven and state_drives_error(system):
            return 'the known input drives the error and is not white; use disturbance="worst-case"'
    return None


def has_uncertainty(system: System) -> bool:
    return bool(system.f) or not all(effect.white for effect in system.effects)


def state_drives_error(system: System) -> bool:
    return bool(system.effects) or any(len(chain.scatter) for chain in system.links.chains)


@dataclass(frozen=True)
class _Random:
    """xi (into, seen) reads: a white unit xi times `reads` nu enters eta by `into`, the innovation by `seen`."""

    into: Array
    seen: Array
    reads: Array


class ErrorLoop:
    """With eta = [s; e] (or e alone if the state does not drive it), nu = [eta; d] and E = [0; I]:

        eta(k+1) = (open - E K seen) nu + sum_r xi_r (into - E K scatter)_r reads_r nu,     z = L eta.

    The d are scaled to unit weight, and eta(0) = initial d0. The matrices come a `Window` of steps at a
    time, so that memory does not grow with the horizon. `nominal` leaves the random gains and the
    uncertainty out.

    A term with |r| <= |E eta| becomes one more disturbance, sqrt(multiplier) r, and one more output,
    gamma sqrt(multiplier) E eta. The output's energy covers the disturbance's, so any multiplier gives
    an upper bound on gamma.
    """

    def __init__(self, problem: Problem, nominal: bool = False) -> None:
        if reason := obstacle(problem):
            raise ProblemError(f"H-infinity cannot be certified here: {reason}")
        self.system = system = problem.system
        self.white = problem.hinf is not None and problem.hinf.disturbance == "white"
        self.driven = state_drives_error(system) and not nominal
        stack = system.links.stack.total
        self.size = stack * (1 + self.driven)
        self.errors = slice(self.size - stack, self.size)
        self._require_memory()

        self._weights = weights = problem.weights
        self._scales = {name: weights.scale(name) for name in ("process", "bias", "sensor")}
        counts = np.zeros(system.count, dtype=int)
        for chain in system.links.chains:
            counts[chain.nodes] = sum(effect.disturbances() for effect in chain.effects)
        erring = [counts[system.outputs.owner] > j for j in range(counts.max())]
        self._link_errors = [np.eye(len(has))[:, has] @ weights.scale("link", has) for has in erring]
        self._known = np.eye(system.states.total)[:, system.has_input & self.driven]
        # Which kind each disturbance is of. The bias's noises come after w, as a kind of their own.
        self.groups = np.concatenate([np.full(G.shape[2], j) for j, G in enumerate(self.entrances(0, 1))])
        self.groups[np.count_nonzero(~weights.bias_sources) : len(weights.bias_sources)] = -1
        self.uncertainty = Uncertainty(system, self.size) if has_uncertainty(system) and not nominal else None
        self.multiplier = 1.0
        if self.uncertainty is not None:
            self.groups = np.concatenate([self.groups, np.full(self.uncertainty.into.shape[1], -2)])
        self.width = self.size + len(self.groups)
        starts = [np.tile(weights.scale(name)[0], (system.links.lags + 1, 1)) for name in ("state", "initial")]
        self.initial = block_diag(*starts[1 - self.driven :])
        self._window: Window | None = None

    def _require_memory(self) -> None:
        system = self.system
        width = self.size + system.process.sources + system.sensor.sources + 2 * system.outputs.total
        terms = sum(len(effect.random_gains(0)) for effect in system.effects if effect.white) * system.n * self.driven
        numbers = 3 * min(system.horizon, WINDOW) * width * (self.size + 2 * terms + 2 * system.outputs.total)
        ceilings.require_memory("the H-infinity certificate", numbers, "use a smaller network")

    def entrances(self, first: int, count: int) -> list[Array]:
        """How w and u enter the state, then how v and each link error enter the sample."""
        system, of_bias, sampled = self.system, self._weights.bias_sources, first + self.system.filter
        B = system.process.by_source(over(system.process.gain.dense, first, count))
        D = system.sensor.by_source(over(system.sensor.gain.dense, sampled, count))
        process, bias = (over(self._scales[name], first, count) for name in ("process", "bias"))
        return [
            np.concatenate([B[:, :, ~of_bias] @ process, B[:, :, of_bias] @ bias], axis=2),
            over(self._known[None], first, count),
            D @ over(self._scales["sensor"], sampled, count),
            *(over(G, sampled, count) for G in self._link_errors),
        ]

    def output(self, k: int | Array) -> Array:
        """L."""
        L = at(self.system.L.dense, k)
        whole = np.zeros((*L.shape[:-1], self.size))
        whole[..., self.errors.start : self.errors.start + L.shape[-1]] = L
        return whole

    def penalised(self, k: int, gamma: float) -> Array:
        """L, and under it the uncertainty's output at this level."""
        if self.uncertainty is None or k == self.system.horizon:
            return self.output(k)
        return np.vstack([self.output(k), gamma * np.sqrt(self.multiplier) * self.uncertainty.reads(k)])

    def scaled(self, multiplier: float) -> "ErrorLoop":
        loop = copy(self)
        loop.multiplier, loop._window = multiplier, None
        return loop

    def window(self, k: int) -> "Window":
        first = k - k % WINDOW
        if self._window is None or self._window.first != first:
            self._window = Window(self, first, min(WINDOW, self.system.horizon - first))
        return self._window

    def assumptions(self) -> list[str]:
        texts = []
        if self.driven and self.system.driven:
            texts.append("In gamma, the known input counts as a disturbance, because the state drives the error.")
        if self.system.f or any(effect.uncertain for effect in self.system.effects):
            texts.append("Gamma is an upper bound over everything that the stated uncertainty admits.")
        return texts


class Window:
    """The loop's matrices as stacks for k = first, first + 1, ... `same` is 1 between the columns of `into`
    that share a xi, and `strain` is multiplier E'E."""

    def __init__(self, loop: ErrorLoop, first: int, count: int) -> None:
        system, stack = loop.system, loop.system.links.stack.total
        self.first, self.steps, self._errors = first, first + np.arange(count), loop.errors
        process, known, *measured = loop.entrances(first, count)
        A, uncertainty = over(system.transition, first, count), loop.uncertainty
        A = shifted(A if uncertainty is None else A + uncertainty.slope, system.links.lags)
        w = slice(loop.size, loop.size + process.shape[2])
        u = slice(w.stop, w.stop + known.shape[2])
        self.open = np.zeros((count, loop.size, loop.width))
        for rows in [loop.errors, slice(0, stack)][: 1 + loop.driven]:
            self.open[:, rows, rows] = A
            self.open[:, rows.start : rows.start + system.states.total, w] = process
        self.open[:, : system.states.total, u] = known
        v = slice(u.stop, u.stop + sum(G.shape[2] for G in measured))
        self.strain: Array | None = None
        if uncertainty is not None:
            self.open[:, :, v.stop :] = uncertainty.into / np.sqrt(loop.multiplier)
            reads = np.array([uncertainty.reads(k) for k in self.steps.tolist()])
            self.strain = loop.multiplier * reads.mT @ reads

        fresh = system.links.scheduled(self.steps + system.filter)
        self._fresh = np.ones((count, system.outputs.total, 1)) if fresh is None else fresh[..., None]
        self._H = self._fresh * over(system.links.H.dense, first + system.filter, count)
        # The sample reads the next state in the filter form, and this one in the predictor form.
        self._read = self.open if system.filter else np.eye(loop.size, loop.width)[None]
        self.seen = self._H @ self._read[:, loop.errors]
        self.seen[:, :, v] = self._fresh * np.concatenate(measured, axis=2)

        plant = self._plant_terms(loop) if loop.driven else []
        terms = plant + self._link_terms(loop, plant) if loop.driven else []
        label = np.repeat(np.arange(len(terms)), [term.into.shape[1] for term in terms])
        self.same = (label[:, None] == label).astype(float)
        self.into = np.empty((count, loop.size, len(label)))
        self.scatter = np.empty((count, system.outputs.total, len(label)))
        self.reads = np.empty((count, len(label), loop.width))
        start = 0
        for term in terms:
            own = slice(start, start := start + term.into.shape[1])
            self.into[:, :, own], self.scatter[:, :, own], self.reads[:, own] = term.into, term.seen, term.reads

    def _plant_terms(self, loop: ErrorLoop) -> list[_Random]:
        system, terms = loop.system, []
        places, columns = np.tile(np.eye(system.links.stack.total), (2, 1)), np.eye(loop.width)
        for i, j, M in (term for e in system.effects if e.white for term in e.random_gains(self.steps)):
            if M.any():
                into = places[:, system.states.index[i, : system.n]]
                seen = system.filter * self._H @ into[loop.errors]
                terms.append(_Random(into, seen, M @ columns[system.states.index[j, : system.n]]))
        return terms

    def _link_terms(self, loop: ErrorLoop, plant: list[_Random]) -> list[_Random]:
        system, links, terms = loop.system, loop.system.links, []
        C = system.C.each(self.steps + system.filter)
        for chain in links.chains:
            for i in chain.nodes if len(chain.scatter) else ():
                reader = links.reader(chain, C[..., i, :, :]) @ np.eye(loop.size)[links.stack.index[i]]
                seen = self._fresh * np.eye(system.outputs.total)[:, system.outputs.index[i, : chain.outputs]]
                sources = [reader @ self._read]
                if system.filter:
                    sources += [hit @ term.reads for term in plant if (hit := reader @ term.into).any()]
                nowhere = np.zeros((loop.size, chain.outputs))
                terms += [_Random(nowhere, seen, N @ source) for N in chain.scatter for source in sources]
        return terms

    def closed(self, gains: Array) -> tuple[Array, Array]:
        """(open - E K seen, into - E K scatter), from the whole horizon's gains."""
        mean, random, gains = self.open.copy(), self.into.copy(), gains[self.steps]
        mean[:, self._errors] -= gains @ self.seen
        random[:, self._errors] -= gains @ self.scatter
        return mean, random
