"""The signals of the error loop: what eta and the disturbances d are made of, and where each enters.

eta is the stacked error e, or [s; e] where the state s drives the error. The disturbances are

    d = [w; the biases' noises; u; v; each link error; r],

each scaled to unit weight. u is there only if the state drives the error, and r is the uncertainty.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from .. import ceilings
from ..numerics.clock import at, over
from ..numerics.linalg import Array
from ..system.problem import Problem
from ..system.requirements.unread import state_projectors
from .coverage import has_uncertainty
from .uncertainty import Uncertainty

# Labels in `groups` for the two kinds that are not counted in the order of `entrances`.
BIAS, UNCERTAINTY = -1, -2


@dataclass(frozen=True)
class Entrances:
    """Stacks over a window. `process` and `known` enter the current state, and the rest enter the sample."""

    process: Array
    known: Array
    measured: list[Array]


class Signals:
    """With `nominal`, the random gains and the uncertainty are left out.

    `groups` labels each entry of d by its kind, and eta(0) = initial d0.
    """

    def __init__(self, problem: Problem, nominal: bool, with_state: bool = False) -> None:
        """`with_state` keeps the state in eta, even if it drives the error only in another mode."""
        self.system = system = problem.system
        self._weights = weights = problem.weights
        self.with_state = (with_state or any(mode.state_drives_error for mode in system.each_mode)) and not nominal
        stack = system.stack.total
        self.size = 2 * stack if self.with_state else stack
        self.errors = slice(self.size - stack, self.size)
        unread = problem._unread if problem.hinf is not None else None
        self.kept = None if unread is None else unread.kept
        self.usable = None if unread is None else unread.usable
        self.nominal, self.state_kept = nominal, state_projectors(system) if self.with_state else None
        self._require_memory()

        self._scales = {name: weights.scale(name) for name in ("process", "bias", "sensor")}
        counts = system.links.per_output(lambda chain: sum(error.disturbances for error in chain.errors), int)
        erring = [counts > j for j in range(counts.max(initial=0))]
        self._link_errors = [np.eye(len(has))[:, has] @ weights.scale("link", has) for has in erring]
        self._known = self._known_inputs()
        self.lossy = system.links.loses and not nominal
        self.uncertainty = Uncertainty(system) if has_uncertainty(system) and not nominal else None
        self.groups = self._groups()
        self.width = self.size + len(self.groups)

        names = ("state", "initial") if self.with_state else ("initial",)
        self.initial = scipy.linalg.block_diag(*(system.stacked(weights.scale(name)[0].T).T for name in names))
        if system.clock.infinite:
            self.initial = np.zeros((self.size, 0))

    def _known_inputs(self) -> Array:
        """How the inputs enter the state, as a stack. They count only where the state drives the error."""
        system = self.system
        if not self.with_state:
            return np.zeros((1, system.states.total, 0))
        fixed, run_time = np.eye(system.states.total)[:, system.forced_states], system.inputs.dense
        return np.concatenate([np.broadcast_to(fixed, (len(run_time), *fixed.shape)), run_time], axis=2)

    def _require_memory(self) -> None:
        system = self.system
        width = self.size + system.disturbance.sources + system.sensor.sources + 2 * system.outputs.total
        random = sum(len(M) for term in system.state_gains for _, _, M in term.factors(0)) if self.with_state else 0
        numbers = 3 * min(system.horizon, WINDOW) * width * (self.size + 2 * random + 2 * system.outputs.total)
        ceilings.require_memory("the H-infinity certificate", numbers, "use a smaller network")

    def _groups(self) -> Array:
        first = self.entrances(0, 1)
        sizes = [G.shape[2] for G in (first.process, first.known, *first.measured)]
        groups = np.repeat(np.arange(len(sizes)), sizes)
        of_bias = self._weights.bias_sources
        groups[np.count_nonzero(~of_bias) : len(of_bias)] = BIAS
        if self.uncertainty is None:
            return groups
        return np.concatenate([groups, np.full(self.uncertainty.count, UNCERTAINTY)])

    def entrances(self, first: int, count: int) -> Entrances:
        system, of_bias = self.system, self._weights.bias_sources
        sampled = system.form.sampled(first)
        B = system.disturbance.by_source(over(system.disturbance.gain.dense, first, count))
        D = system.sensor.by_source(over(system.sensor.gain.dense, sampled, count))
        process = B[:, :, ~of_bias] @ over(self._scales["process"], first, count)
        bias = B[:, :, of_bias] @ over(self._scales["bias"], first, count)
        sensor = D @ over(self._scales["sensor"], sampled, count)
        return Entrances(
            process=np.concatenate([process, bias], axis=2),
            known=over(self._known, first, count),
            measured=[sensor, *(over(G, sampled, count) for G in self._link_errors)],
        )

    def output(self, k: int | Array) -> Array:
        """L, on eta."""
        L = at(self.system.L.dense, k)
        whole = np.zeros((*L.shape[:-1], self.size))
        whole[..., self.errors.start : self.errors.start + L.shape[-1]] = L
        return whole


# The loop's matrices come this many steps at a time, so that memory does not grow with the horizon.
WINDOW = 64
