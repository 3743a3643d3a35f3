"""The problem's loop, with disturbances of finite energy in place of its noises.

eta is the stacked error e, or [e; s] where the state s drives the error. The disturbances are

    d = [w; the biases' noises; u; v; each link error; the bounded terms of the plant],

each scaled to unit weight. u is there only if the state drives the error.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from math import prod

import numpy as np
import scipy

from .. import ceilings
from ..effects.terms import LinkError
from ..errors import ProblemError
from ..loop.bounded_real import Energies
from ..loop.loop import Loop
from ..loop.state_space import Input, state_space
from ..lowering.lower import lower
from ..lowering.network import Lowering
from ..lowering.plant import WINDOW
from ..lowering.switching import by_pair
from ..lowering.terms import on_outputs, random_gains, uncertain
from ..lowering.view import View
from ..model.requirements import HInfinity
from ..numerics.clock import at, over
from ..numerics.linalg import Array, joined_columns
from ..optimiser.requirements import Gamma
from ..system.problem import Problem
from ..system.requirements.weights import Weights
from ..system.system import System
from .coverage import has_uncertainty, in_white_sense, obstacle

LINK_ERRORS = "In gamma, all that a link adds counts as a disturbance ({}), even a clipped part or an attack."
# The kinds of the first two.
PROCESS, BIAS = 0, 1
# Gamma's loop, storages and slope take as much as 10 to 12 moments of its signals, as measured on three plants.
GAMMA_COPIES = 12.0


class _Disturbances:
    """Those of one network, or of one pair of modes of a switching one."""

    def __init__(self, system: System, weights: Weights, with_state: bool) -> None:
        self.system, self.of_bias, self.with_state = system, weights.bias_sources, with_state
        self.scales = [weights.scale(name) for name in ("process", "bias", "sensor")]
        counts = system.links.per_output(lambda chain: sum(error.disturbances for error in chain.errors), int)
        erring = [counts > j for j in range(counts.max(initial=0))]
        self.link_errors = [np.eye(len(has))[:, has] @ weights.scale("link", has) for has in erring]

    def inputs(self, steps: Array) -> list[Input]:
        """One for each kind."""
        system, times, size = self.system, self.system.form.sampled(steps), self.system.stack.total
        now = np.eye(size, system.states.total)
        moved, known = now, now[:, :0]
        if self.with_state:
            # The estimator knows u, so it moves the state and not the error.
            fixed = np.eye(system.states.total)[:, system.forced_states]
            moved, known = (
                np.vstack([now, now]),
                np.vstack([0 * now, now]) @ joined_columns([fixed, at(system.inputs.dense, steps)]),
            )
        B = moved @ system.disturbance.by_source(over(system.disturbance.gain.dense, steps[0], len(steps)))
        D = system.sensor.by_source(over(system.sensor.gain.dense, times[0], len(steps)))
        process, bias, sensor = (at(scale, k) for scale, k in zip(self.scales, (steps, steps, times), strict=True))
        shown = [D @ sensor, *(at(G, times) for G in self.link_errors)]
        entering = [B[..., ~self.of_bias] @ process, B[..., self.of_bias] @ bias, known]
        return [*map(Input, entering), *(Input(None, G) for G in shown)]


class ErrorLoop:
    """With `nominal`, the random gains, the losses and the bounded terms are left out.

    `groups` labels each entry of d by its kind, and eta(0) = initial d0. `terms` counts the bounded ones.
    """

    def __init__(self, problem: Problem, nominal: bool = False) -> None:
        if reason := obstacle(problem):
            raise ProblemError(f"H-infinity cannot be certified here: {reason}")
        self.system = system = problem.system
        self.nominal, self.white = nominal, in_white_sense(problem)
        self.with_state = any(mode.state_drives_error for mode in system.each_mode) and not nominal
        self.errors, self.size = slice(system.stack.total), (1 + self.with_state) * system.stack.total
        self._require_memory()
        self._lowering = lower(problem, View(whole=problem.hinf is None, arrivals_known=nominal))
        self.in_modes = not nominal and self._lowering.modes is not None
        # A period is solved as a whole.
        self.stride = system.horizon if system.clock.infinite or self.in_modes else WINDOW
        hinf, pairs = problem.hinf or HInfinity(1.0), [pair.system for pair in self._lowering.pairs]
        self._pairs = [
            _Disturbances(pair, problem.weights if pair is system else Weights(hinf, pair), self.with_state)
            for pair in pairs
        ]
        self._kept: dict[int, Energies] = {}
        bounded = self.window(0).bounded
        self.terms = 0 if bounded is None else bounded.count
        names = ("initial", "state")[: 1 + self.with_state]
        initial = scipy.linalg.block_diag(*(system.stacked(problem.weights.scale(name)[0].T).T for name in names))
        self.initial = initial[:, :0] if system.clock.infinite else initial

    def _require_memory(self) -> None:
        system = self.system
        width = self.size + system.disturbance.sources + system.sensor.sources + 2 * system.outputs.total
        random = sum(len(M) for term in system.state_gains for _, _, M in term.factors(0)) if self.with_state else 0
        numbers = 3 * min(system.horizon, WINDOW) * width * (self.size + 2 * random + 2 * system.outputs.total)
        ceilings.require_memory("the H-infinity certificate", numbers, "use a smaller network")

    def output(self, k: int | Array, system: System | None = None) -> Array:
        """L, on eta."""
        L = at((system or self.system).L.dense, k)
        return L @ np.eye(L.shape[-1], self.size)

    def _noise_free(self, pair: Lowering, steps: Array) -> Loop:
        loop, system = pair.noise_free(steps), pair.system
        if self.nominal:
            return replace(loop, plant=loop.plant._replace(bounded=()), gain_noise=0.0)
        if not self.with_state:
            return loop
        terms = uncertain(system, system.uncertain_gains, steps) if system.uncertain_gains else None
        plant = loop.plant.with_state(pair.plant.own_algebra.transition(steps), terms)
        return replace(
            loop, plant=plant, outputs=loop.outputs._replace(H=loop.outputs.H @ np.eye(self.size)[self.errors])
        )

    def _inputs(self, steps: Array, modal: bool) -> tuple[list[Input], list[Input]]:
        """The disturbances, and the random gains. Each pair has its own random gains, which are zero in the others."""
        fresh = self.system.links.scheduled(self.system.form.sampled(steps))

        def gathered(pairs: Sequence[Input | None]) -> Input:
            parts = zip(*((None,) * 3 if pair is None else pair[:3] for pair in pairs), strict=True)
            into, shows, reads = (by_pair(part) if any(own is not None for own in part) else None for part in parts)
            shows = shows if shows is None or fresh is None else fresh[:, None, :, None] * shows
            into, shows, reads = (part if part is None or modal else part[:, 0] for part in (into, shows, reads))
            return Input(into, shows, reads)

        count = len(self._pairs)
        kinds = [gathered(pairs) for pairs in zip_longest(*(pair.inputs(steps) for pair in self._pairs))]
        random = [
            (j, each)
            for j, pair in enumerate(self._pairs)
            if self.with_state
            for each in random_gains(pair.system, steps)
        ]
        return kinds, [gathered([each if i == j else None for i in range(count)]) for j, each in random]

    def energies(self, first: int, count: int) -> Energies:
        """So many steps from k = `first`."""
        system, lowering, steps = self.system, self._lowering, first + np.arange(count)
        loop = lowering.gathered(steps, [self._noise_free(pair, steps) for pair in lowering.pairs])
        modal, bounded = loop.modes is not None, next(iter(loop.plant.bounded), None)
        kinds, random = self._inputs(steps, modal)
        if bounded is not None:
            shows = on_outputs(system, steps) if system.links.uncertain else None
            kinds.append(Input(bounded.into, shows[:, None] if modal and shows is not None else shows))
        self.groups = np.repeat(np.arange(len(kinds)), [each.width for each in kinds])
        matrices = state_space(loop, count, kinds + random, system.clock.infinite)
        outputs = by_pair([(L := self.output(steps, pair.system)).mT @ L for pair in self._pairs])
        outputs = over(outputs if modal else outputs[:, 0], 0, count)
        if system.switched and not system.clock.infinite:
            # The certificate asks for a slack in every pair. One that the chain cannot be in is idle, and has it.
            there = system.switched.possible(first + count)[first:, :, None, None]
            matrices, outputs = (
                replace(matrices, open=there * matrices.open, seen=there * matrices.seen),
                there * outputs,
            )
        within = (self.groups[:, None] == self.groups).astype(float) if self.white else None
        return Energies(matrices, outputs, bounded and bounded.mapped(lambda stack: over(stack, 0, count)), within)

    def window(self, k: int) -> Energies:
        """The window that holds step k. Only the last is kept, so that memory does not grow with the horizon."""
        first = k % self.system.horizon // self.stride * self.stride
        if first not in self._kept:
            self._kept = {first: self.energies(first, min(self.stride, self.system.horizon - first))}
        return self._kept[first]

    def requirement(self, gamma: float, steps: int | None = None) -> Gamma:
        """For the optimiser, over the horizon or its first `steps`."""
        steps = steps or self.system.horizon
        return Gamma(
            gamma, self.window(0) if steps <= self.stride else self.energies(0, steps), self.last_weight, self.initial
        )

    @property
    def numbers(self) -> float:
        """About how many numbers that requirement holds."""
        _, *modes, _, signals = self.window(0).loop.open.shape
        return GAMMA_COPIES * self.system.horizon * prod(modes) * signals**2

    @property
    def last_weight(self) -> Array:
        """L'L at the end of the horizon. Under Switching, its mean given the pair before it."""
        weights = np.array([(L := self.output(self.system.horizon, pair.system)).T @ L for pair in self._pairs])
        return np.tensordot(self.system.switched.transition, weights, 1) if self.system.switched else weights[0]

    def assumptions(self) -> list[str]:
        system, texts = self.system, []
        if self.with_state and (system.has_input or system.inputs.count):
            texts.append("In gamma, the known input counts as a disturbance, because the state drives the error.")
        errors = [term for term in system.terms if isinstance(term, LinkError) and term.disturbances]
        if errors:
            texts.append(LINK_ERRORS.format(", ".join(dict.fromkeys(term.source for term in errors))))
        if any(getattr(term, "overhears", False) for term in errors) and not self.window(0).loop.plain:
            texts.append("In gamma, an attack does not react to the losses and random gains of its own step.")
        if has_uncertainty(system) or any(term.uncertain for term in system.state_gains):
            texts.append("Gamma is an upper bound over everything that the stated uncertainty admits.")
        if self.in_modes:
            texts.append(
                "Gamma is an upper bound: it holds on average, for a disturbance that knows each step's modes."
            )
        return texts
