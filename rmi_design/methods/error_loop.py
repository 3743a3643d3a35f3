"""The error as a linear system driven by the disturbances: what H-infinity design and analysis share."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from .. import ceilings
from ..errors import ProblemError
from ..linalg import Array
from ..model.problem import Problem
from ..model.series import over
from ..model.system import System
from .observer import shifted


def obstacle(problem: Problem) -> str | None:
    """Why no gamma can be proved for this problem, if that is so."""
    system, chains = problem.system, problem.system.links.chains
    if system.f:
        return "a nonlinear f makes the error a nonlinear system, whose gain no Riccati recursion gives"
    if not all(effect.white for effect in system.effects):
        return "an inner coupling known only to an interval has a different gain for each of its values"
    for chain in chains:
        if not chain.white and (len(chain.scatter) or (system.filter and system.effects)):
            return (
                "the error of a quantizer or trigger depends on the fading, delay or multiplicative noise of "
                "the same step, which the bounded real lemma does not allow"
            )
    if problem.hinf is not None and problem.hinf.disturbance == "white":
        if not system.links.white:
            return 'the error of a quantizer or trigger is not white; use disturbance="worst-case"'
        if system.driven and state_drives_error(system):
            return 'the known input drives the error and is not white; use disturbance="worst-case"'
    return None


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

    The d are scaled to unit weight, and eta(0) = initial d0. `same` is 1 between the columns of `into`
    that share a xi. Every array but `initial` and `same` is a stack over k. `nominal` leaves the random
    gains out, which can only lower the gain from d to z.
    """

    def __init__(self, problem: Problem, nominal: bool = False) -> None:
        if reason := obstacle(problem):
            raise ProblemError(f"H-infinity cannot be certified here: {reason}")
        self.system = system = problem.system
        self.white = problem.hinf is not None and problem.hinf.disturbance == "white"
        self.driven = state_drives_error(system) and not nominal
        horizon, stack = system.horizon, system.links.stack.total
        self.size = stack * (1 + self.driven)
        self.errors = slice(self.size - stack, self.size)
        self._require_memory()

        process, known, measured = self._disturbances(problem)
        self.groups = np.concatenate([np.full(G.shape[2], j) for j, G in enumerate([process, known, *measured])])
        self.width = self.size + len(self.groups)
        A = over(shifted(system.transition, system.links.lags), 0, horizon)
        w = slice(self.size, self.size + process.shape[2])
        u = slice(w.stop, w.stop + known.shape[2])
        self.open = np.zeros((horizon, self.size, self.width))
        for rows in [self.errors, slice(0, stack)][: 1 + self.driven]:
            self.open[:, rows, rows] = A
            self.open[:, rows.start : rows.start + system.states.total, w] = process
        self.open[:, : system.states.total, u] = known

        fresh = system.links.scheduled(np.arange(horizon) + system.filter)
        self._fresh = np.ones((horizon, system.outputs.total, 1)) if fresh is None else fresh[..., None]
        self._H = self._fresh * over(system.links.H.dense, system.filter, horizon)
        # The sample reads the next state in the filter form, and this one in the predictor form.
        self._read = self.open if system.filter else np.eye(self.size, self.width)[None]
        self.seen = self._H @ self._read[:, self.errors]
        self.seen[:, :, u.stop :] = self._fresh * np.concatenate(measured, axis=2)
        self._add_random(self._random_terms() if self.driven else [])

        self.L = np.zeros((horizon + 1, system.L.grid.shape[0], self.size))
        self.L[:, :, self.errors.start : self.errors.start + system.states.total] = system.L.dense
        starts = [np.tile(problem.weights.scale(name)[0], (system.links.lags + 1, 1)) for name in ("state", "initial")]
        self.initial = block_diag(*starts[1 - self.driven :])

    def _require_memory(self) -> None:
        system = self.system
        width = self.size + system.process.sources + system.sensor.sources + 2 * system.outputs.total
        terms = sum(len(effect.random_gains(0)) for effect in system.effects) * system.n if self.driven else 0
        numbers = 2 * system.horizon * width * (self.size + 2 * terms + 2 * system.outputs.total)
        ceilings.require_memory("the H-infinity certificate", numbers, "use a shorter horizon or a smaller network")

    def _disturbances(self, problem: Problem) -> tuple[Array, Array, list[Array]]:
        """How w and u enter the state, and how v and each link error enter the sample."""
        system, weights, horizon = self.system, problem.weights, self.system.horizon
        B, of_bias = system.process.by_source(system.process.gain.dense), weights.bias_sources
        parts = [B[:, :, ~of_bias] @ weights.scale("process"), B[:, :, of_bias] @ weights.scale("bias")]
        process = np.concatenate([over(part, 0, horizon) for part in parts], axis=2)
        inputs = np.zeros(system.states.total, dtype=bool)
        if self.driven and system.driven:
            inputs = np.any([system.input(k) for k in range(horizon)], axis=0)
        measured = [system.sensor.by_source(system.sensor.gain.dense) @ weights.scale("sensor")]
        counts = np.zeros(system.count, dtype=int)
        for chain in system.links.chains:
            counts[chain.nodes] = sum(effect.disturbances() for effect in chain.effects)
        for j in range(counts.max()):
            has = counts[system.outputs.owner] > j
            measured.append(np.eye(len(has))[:, has] @ weights.scale("link", has))
        return (
            process,
            np.eye(len(inputs))[None, :, inputs],
            [over(G, system.filter, horizon) for G in measured],
        )

    def _random_terms(self) -> list[_Random]:
        system, links, horizon = self.system, self.system.links, self.system.horizon
        plant, terms = [], []
        for effect in system.effects:
            for over_time in zip(*(effect.random_gains(k) for k in range(horizon)), strict=True):
                (i, j, _), M = over_time[0], np.array([term[2] for term in over_time])
                if M.any():
                    into = np.tile(np.eye(links.stack.total)[:, system.states.index[i, : system.n]], (2, 1))
                    seen = system.filter * self._H @ into[self.errors]
                    plant.append(_Random(into, seen, M @ np.eye(self.width)[system.states.index[j, : system.n]]))
        for chain in links.chains:
            C = system.C.each(np.arange(horizon) + system.filter)
            for i in chain.nodes if len(chain.scatter) else ():
                reader = links.reader(chain, C[..., i, :, :]) @ np.eye(self.size)[links.stack.index[i]]
                seen = self._fresh * np.eye(system.outputs.total)[:, system.outputs.index[i, : chain.outputs]]
                sources = [reader @ self._read]
                if system.filter:
                    sources += [hit @ term.reads for term in plant if (hit := reader @ term.into).any()]
                nowhere = np.zeros((self.size, chain.outputs))
                terms += [_Random(nowhere, seen, N @ source) for N in chain.scatter for source in sources]
        return plant + terms

    def _add_random(self, terms: list[_Random]) -> None:
        horizon = self.system.horizon

        def side_by_side(parts: list[Array], rows: int) -> Array:
            stacks = [np.broadcast_to(part, (horizon, *part.shape[-2:])) for part in parts]
            return np.concatenate([np.zeros((horizon, rows, 0)), *stacks], axis=2)

        self.into = side_by_side([term.into for term in terms], self.size)
        self.scatter = side_by_side([term.seen for term in terms], self.system.outputs.total)
        self.reads = np.ascontiguousarray(side_by_side([term.reads.mT for term in terms], self.width).mT)
        label = np.repeat(np.arange(len(terms)), [term.into.shape[1] for term in terms])
        self.same = (label[:, None] == label).astype(float)

    def closed(self, gains: Array) -> tuple[Array, Array]:
        """(open - E K seen, into - E K scatter) for all steps."""
        mean, random = self.open.copy(), self.into.copy()
        mean[:, self.errors] -= gains @ self.seen
        random[:, self.errors] -= gains @ self.scatter
        return mean, random

    def assumptions(self) -> list[str]:
        texts = []
        if self.driven and self.system.driven:
            texts.append("In gamma, the known input counts as a disturbance, because the state drives the error.")
        if any(effect.uncertain for effect in self.system.effects):
            texts.append("Gamma is an upper bound over all admissible perturbations of the coupling.")
        return texts
