"""The problem's loop, with disturbances of finite energy in place of its noises.

eta is the stacked error e, or [e; s] where the state s drives the error. The disturbances are

    d = [w; the biases' noises; u; v; each link error; its parts along the random gains; the terms of the plant and h],

each scaled to unit weight. u is there only if the state drives the error. Where the links' errors are held to their
sectors they are bounded terms too, and eta ends with what bounds them; see `link_errors.py`. So it does for the
terms of h, which in the filter form read this step's disturbances.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest
from math import prod
from operator import attrgetter
from typing import cast

import numpy as np
import scipy

from .. import ceilings
from ..effects.terms import LinkError
from ..errors import ProblemError
from ..loop.bounded import Bounded
from ..loop.bounded_real import Energies
from ..loop.loop import Loop
from ..loop.state_space import Input, StateSpace, state_space
from ..lowering.lower import lower
from ..lowering.network import Lowering
from ..lowering.plant import WINDOW
from ..lowering.switching import by_pair
from ..lowering.terms import on_outputs, random_gains, remainders, uncertain
from ..lowering.view import View
from ..model.requirements import HInfinity
from ..numerics.clock import as_stack, at, over
from ..numerics.linalg import Array, joined_columns
from ..optimiser.gamma import Gamma
from ..pulse import beat
from ..system.problem import Problem
from ..system.requirements.weights import Weights
from ..system.system import System
from .coverage import has_uncertainty, in_white_sense, obstacle
from .link_errors import sector_rows, with_late, with_reactions

LINK_ERRORS = "In gamma, all that a link adds counts as a disturbance ({}), even a clipped part or an attack."
SECTORS = "Gamma is an upper bound over every error that keeps to its link's sector ({})."
KNOWN_INPUT = "In gamma, the known input{} counts as a disturbance, because the state drives the error."
# The kinds of w, of the biases' noises and of v.
PROCESS, BIAS, SENSOR = 0, 1, 3
# Gamma's loop, storages and slope take as much as 4 to 6 moments of its signals, as measured on three plants.
GAMMA_COPIES = 4.0
# A loop of up to so many numbers is one window. A longer one is cut this much finer, which slows a slope by a quarter.
WHOLE, WINDOWS = 3_000_000, 10


def _forced_states(system: System) -> Array:
    """Those that a known input moves. f(0, k) is one, since the rest of f is within its slopes of zero."""
    if system.f is None:
        return system.forced_states
    forced = np.any([system.f.value(k, np.zeros(system.states.total)) != 0 for k in range(system.horizon)], axis=0)
    into = as_stack(system.f.matrices(np.arange(system.horizon))[0])
    for f, _, _, moves, *_ in system.f.groups:
        # One period tells nothing of an f that may not repeat.
        if f.reads_inputs or (system.clock.infinite and not f.repeats_provably):
            forced |= into[..., moves.ravel()].any(axis=(0, 2))
    return system.forced_states | forced


def _as_one(terms: Sequence[Bounded]) -> Bounded:
    """All that gamma reads of them."""
    owners, readers = (scipy.linalg.block_diag(*map(attrgetter(name), terms)) for name in ("owners", "readers"))
    return Bounded(np.eye(len(owners))[None], owners, None, joined_columns([t.reads.mT for t in terms]).mT, readers)


def _at_once(loop: StateSpace, steps: int) -> int:
    """How many of so many steps the optimiser takes as one window, from the certificate's first."""
    each = loop.open[0].size
    return steps if steps <= len(loop.open) or steps * each <= WHOLE else max(WHOLE // (WINDOWS * each), 1)


class _Disturbances:
    """Those of one network, or of one pair of modes of a switching one."""

    def __init__(self, system: System, weights: Weights, with_state: bool) -> None:
        self.system, self.of_bias, self.with_state = system, weights.bias_sources, with_state
        self.scales = [weights.scale(name) for name in ("process", "bias", "sensor")]
        self.forced = _forced_states(system) if with_state else np.zeros(system.states.total, dtype=bool)
        links = system.links
        counts = links.per_output(lambda chain: sum(error.disturbances for error in chain.errors), int)
        erring = [] if weights.sectors else [counts > j for j in range(counts.max(initial=0))]
        self.link_errors = [np.eye(len(has))[:, has] @ weights.scale("link", has) for has in erring]
        # The size and the outputs of each error that is held to its sector, in their order along a link.
        self.sectors = [
            (error.sector.size, own)
            for chain in links.chains
            for error in chain.errors
            if error.sector and weights.sectors and with_state
            for own in links.positions(chain).reshape(-1, 1 if error.sector.entrywise else chain.outputs)
        ]
        # Which outputs each output's error reads. A white error is uncorrelated with them all.
        self.reads = np.equal.outer(links.link_of, links.link_of) & ~links.per_output(lambda chain: chain.white, bool)

    def inputs(self, steps: Array) -> list[Input]:
        """One for each kind."""
        system, times, size = self.system, self.system.form.sampled(steps), self.system.stack.total
        now = np.eye(size, system.states.total)
        moved, known = now, now[:, :0]
        if self.with_state:
            # The estimator knows u, so it moves the state and not the error.
            fixed = np.eye(system.states.total)[:, self.forced]
            moved, known = (
                np.vstack([now, now]),
                np.vstack([0 * now, now]) @ joined_columns([fixed, at(system.inputs.dense, steps)]),
            )
        B = moved @ system.disturbance.by_source(at(system.disturbance.gain.dense, steps))
        D = system.sensor.by_source(at(system.sensor.gain.dense, times))
        process, bias, sensor = (at(scale, k) for scale, k in zip(self.scales, (steps, steps, times), strict=True))
        shown = [D @ sensor, *(at(G, times) for G in self.link_errors)]
        entering = [B[..., ~self.of_bias] @ process, B[..., self.of_bias] @ bias, known]
        return [*map(Input, entering), *(Input(None, G) for G in shown)]


class ErrorLoop:
    """With `nominal`, the random gains, the losses and the bounded terms are left out.

    eta(0) = initial d0. `terms` counts the bounded terms.
    """

    def __init__(self, problem: Problem, nominal: bool = False) -> None:
        if reason := obstacle(problem):
            raise ProblemError(f"H-infinity cannot be certified here: {reason}")
        self.system = system = problem.system
        self.nominal, self.white = nominal, in_white_sense(problem)
        self.with_state = not nominal and any(
            mode.state_drives_error or (problem.weights.sectors and not mode.links.white) for mode in system.each_mode
        )
        self.errors, self.size = slice(system.stack.total), (1 + self.with_state) * system.stack.total
        self._require_memory()
        # What picks e, and s, from [e; s].
        self._parts = np.eye(self.size).reshape(1 + self.with_state, -1, self.size)
        self._lowering = lower(problem, View(whole=problem.hinf is None, arrivals_known=nominal))
        self.in_modes = not nominal and self._lowering.modes is not None
        # A period is solved as a whole.
        self.stride = system.horizon if system.clock.infinite or self.in_modes else WINDOW
        hinf, pairs = problem.hinf or HInfinity(1.0), [pair.system for pair in self._lowering.pairs]
        self._pairs = [
            _Disturbances(pair, problem.weights if pair is system else Weights(hinf, pair), self.with_state)
            for pair in pairs
        ]
        self._sectors = [(j, *each) for j, pair in enumerate(self._pairs) for each in pair.sectors]
        # Each pair's terms of h. Only its slopes would depend on the step.
        self._curved = [
            (j, terms) for j, pair in enumerate(pairs) for terms in remainders(pair, pair.h, 0) if not nominal
        ]
        self._late = sum(len(own) for _, _, own in self._sectors) + sum(len(own.readers) for _, own in self._curved)
        self.size += self._late
        self._kept: dict[int, Energies] = {}
        self.groups, bounded = self.window(0).groups, self.window(0).bounded
        self.terms = 0 if bounded is None else bounded.count
        names = ("initial", "state")[: 1 + self.with_state]
        initial = scipy.linalg.block_diag(*(system.stacked(problem.weights.scale(name)[0].T).T for name in names))
        self.initial = np.pad(initial[:, :0] if system.clock.infinite else initial, ((0, self._late), (0, 0)))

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
        """With no bounded term."""
        loop = pair.noise_free(steps)
        plant, outputs = loop.plant._replace(bounded=()), loop.outputs._replace(curved=None)
        if self.with_state:
            slopes = plant.A - pair.algebra.transition(steps)
            plant = plant.with_state(pair.plant.own_algebra.transition(steps) + slopes)
            outputs = outputs._replace(H=outputs.H @ self._parts[0])
        return replace(loop, plant=plant, outputs=outputs, gain_noise=0.0 if self.nominal else loop.gain_noise)

    def _by_pair(self, matrices: Sequence[Array | None]) -> Array:
        """A stack, with an axis for the pairs if the loop has modes."""
        return by_pair(matrices)[:, 0] if self._lowering.modes is None else by_pair(matrices)

    def _gathered(self, steps: Array, pairs: Sequence[Input | None]) -> Input:
        """From each pair's own, on the samples that are fresh."""
        parts = zip(*((None,) * 3 if pair is None else pair[:3] for pair in pairs), strict=True)
        into, shows, reads = (self._by_pair(part) if any(own is not None for own in part) else None for part in parts)
        if shows is not None and (fresh := self.system.links.scheduled(self.system.form.sampled(steps))) is not None:
            shows = self._by_pair([fresh[..., None]]) * shows
        return Input(into, shows, reads)

    def _in_pair(self, steps: Array, j: int, own: Input) -> Input:
        """One that is zero in the other pairs."""
        return self._gathered(steps, [own if i == j else None for i in range(len(self._pairs))])

    def _plant_terms(self, steps: Array) -> Iterator[tuple[Input, Bounded]]:
        """How each set of them enters, and what it reads. f has terms for e, and others for s."""
        for j, system in enumerate(pair.system for pair in self._pairs if not self.nominal):
            found: list[tuple[Bounded, Array, Array, Array | None]]
            found = [(terms, part, part, None) for terms in remainders(system, system.f, steps) for part in self._parts]
            if system.uncertain_gains:
                shows = on_outputs(system, steps) if system.links.uncertain else None
                terms = uncertain(system, system.uncertain_gains, steps)
                found.append((terms, self._parts.sum(axis=0), self._parts[1], shows))
            for terms, enters, read, shows in found:
                reads = terms.reads @ read @ np.eye(read.shape[1], self.size)
                own = self._in_pair(steps, j, Input(enters.T @ terms.into, shows, reads))
                yield own._replace(reads=None), replace(terms, reads=own.reads)
        late = np.eye(self.size)[self.size - self._late :]
        for j, terms in self._curved:
            reads, late = np.split(late, [len(terms.readers)])
            yield self._in_pair(steps, j, Input(None, terms.into)), replace(terms, reads=self._by_pair([reads]))

    def _state_space(self, steps: Array, inputs: Sequence[Input], held: Sequence[Input], first: int) -> StateSpace:
        """Among the inputs, the errors that are `held` to their sectors begin at this entry of d."""
        lowering, system = self._lowering, self.system
        loops = [self._noise_free(pair, steps) for pair in lowering.pairs]
        random = [
            self._in_pair(steps, j, each)
            for j, pair in enumerate(self._pairs)
            if self.with_state
            for each in random_gains(pair.system, steps)
        ]
        loop = lowering.gathered(steps, loops)
        matrices = state_space(loop, len(steps), [*inputs, *random], system.clock.infinite)
        rows = [
            self._in_pair(steps, j, Input(None, None, terms.reads @ self._parts[0])).reads
            @ matrices.sampled(loop.filter)
            for j, terms in self._curved
        ]
        if not held:
            return with_late(matrices, rows) if rows else matrices
        H = self._by_pair([at(pair.system.links.H.dense, system.form.sampled(steps)) for pair in self._pairs])
        sizes = np.concatenate([np.full(len(own), size) for _, size, own in self._sectors])
        shows, offset = joined_columns([cast(Array, each.shows) for each in held]), H @ self._parts[1] - loop.outputs.H
        return with_late(
            matrices, [*rows, sector_rows(matrices, shows, sizes, offset, matrices.size + first, loop.filter)]
        )

    def _driven(self, steps: Array) -> tuple[StateSpace, Bounded | None, Array]:
        """The loop with all its disturbances; the bounded terms among them; and the kind of each."""
        system, outputs = self.system, np.eye(self.system.outputs.total)
        kinds = [self._gathered(steps, pairs) for pairs in zip_longest(*(pair.inputs(steps) for pair in self._pairs))]
        held = [self._in_pair(steps, j, Input(None, outputs[:, own])) for j, _, own in self._sectors]
        plant = list(self._plant_terms(steps))
        inputs = [*kinds, *held, *(own for own, _ in plant)]
        groups = np.repeat(np.arange(len(inputs)), [each.width for each in inputs])
        errors = np.flatnonzero((groups > SENSOR) & (groups < len(kinds + held)))
        loop = self._state_space(steps, inputs, held, int((groups <= SENSOR).sum()))
        reads, own = self._by_pair([pair.reads for pair in self._pairs])[0], errors[:0]
        if len(loop.same) and reads.any():
            C = self._by_pair([at(pair.system.C.dense, system.form.sampled(steps)) for pair in self._pairs])
            following = system.form.predicts_first * C @ np.eye(C.shape[-1], self.size)
            loop, own = with_reactions(loop, self.size + errors, reads, following)
            groups = np.insert(groups, errors[-1] + 1, groups[errors[own]])
        terms = [each for _, each in plant]
        if held:
            labels = np.repeat(np.eye(len(held)), [each.width for each in held], axis=0)
            q = self._by_pair([np.eye(self.size)[-len(labels) :]])
            terms.insert(0, Bounded(np.eye(0), np.vstack([labels, labels[own]]), None, q, labels))
        return loop, _as_one(terms).mapped(lambda stack: over(stack, 0, len(steps))) if terms else None, groups

    def energies(self, first: int, count: int) -> Energies:
        """So many steps from k = `first`."""
        beat()
        system, steps = self.system, first + np.arange(count)
        matrices, bounded, groups = self._driven(steps)
        outputs = over(self._by_pair([(L := self.output(steps, pair.system)).mT @ L for pair in self._pairs]), 0, count)
        if system.switched and not system.clock.infinite:
            # The certificate asks for a slack in every pair. One that the chain cannot be in is idle, and has it.
            there = system.switched.possible(first + count)[first:, :, None, None]
            matrices, outputs = (
                replace(matrices, open=there * matrices.open, seen=there * matrices.seen),
                there * outputs,
            )
        within = np.equal.outer(groups, groups).astype(float) if self.white else None
        return Energies(matrices, outputs, bounded, within, groups, self._late)

    def window(self, k: int) -> Energies:
        """The window that holds step k. Only the last is kept, so that memory does not grow with the horizon."""
        first = k % self.system.horizon // self.stride * self.stride
        if first not in self._kept:
            self._kept = {first: self.energies(first, min(self.stride, self.system.horizon - first))}
        return self._kept[first]

    def requirement(self, gamma: float, steps: int | None = None) -> Gamma:
        """For the optimiser, over the horizon or its first `steps`."""
        steps = steps or self.system.horizon
        if steps <= self.stride:
            return Gamma(gamma, [self.window(0)], self.last_weight, self.initial)
        count = _at_once(self.window(0).loop, steps)
        windows = [self.energies(first, min(count, steps - first)) for first in range(0, steps, count)]
        return Gamma(gamma, windows, self.last_weight, self.initial)

    @property
    def numbers(self) -> float:
        """About how many numbers that requirement holds."""
        (_, *modes, _, signals), steps = self.window(0).loop.open.shape, self.system.horizon
        return (steps + GAMMA_COPIES * _at_once(self.window(0).loop, steps)) * prod(modes) * signals**2

    @property
    def last_weight(self) -> Array:
        """L'L at the end of the horizon. Under Switching, its mean given the pair before it."""
        weights = np.array([(L := self.output(self.system.horizon, pair.system)).T @ L for pair in self._pairs])
        return np.tensordot(self.system.switched.transition, weights, 1) if self.system.switched else weights[0]

    def assumptions(self) -> list[str]:
        system, texts = self.system, []
        if self.with_state and any(pair.forced.any() or pair.system.inputs.count for pair in self._pairs):
            of_f = any(pair.forced.sum() and pair.system.f is not None for pair in self._pairs)
            texts.append(KNOWN_INPUT.format(", which includes f(0, k)," * of_f))
        errors = [term for term in system.terms if isinstance(term, LinkError) and term.disturbances]
        if errors:
            sources = ", ".join(dict.fromkeys(term.source for term in errors))
            texts.append((SECTORS if self._sectors else LINK_ERRORS).format(sources))
        if any(getattr(term, "overhears", False) for term in errors) and not self.window(0).loop.plain:
            texts.append("In gamma, an attack does not react to the losses and random gains of its own step.")
        if any(has_uncertainty(mode) or any(term.uncertain for term in mode.state_gains) for mode in system.each_mode):
            texts.append("Gamma is an upper bound over everything that the stated uncertainty admits.")
        if self.in_modes:
            texts.append(
                "Gamma is an upper bound: it holds on average, for a disturbance that knows each step's modes."
            )
        return texts
