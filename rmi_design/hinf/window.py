"""The error loop's matrices over a window of steps."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import cast

import numpy as np

from ..loop.state_space import StateSpace
from ..lowering.losses import Bursts
from ..numerics.blocks import enlarge
from ..numerics.clock import at
from ..numerics.linalg import Array
from .signals import Entrances, Signals
from .uncertainty import Uncertainty


@dataclass(frozen=True)
class RandomTerm:
    """One xi. `reads` nu enters eta through `into`, and the innovation through `scatter`."""

    into: Array
    scatter: Array
    reads: Array


class Window:
    """`loop` is for k = first, first + 1, ... At each, `output` is L'L, and `penalty` the uncertainty's E'E."""

    def __init__(self, signals: Signals, first: int, count: int) -> None:
        self.signals, self.system = signals, signals.system
        self.first, self.steps = first, first + np.arange(count)
        self._times = self.system.form.sampled(self.steps)
        entrances = signals.entrances(first, count)
        sizes = [signals.size, entrances.process.shape[2], entrances.known.shape[2]]
        ends = np.cumsum([*sizes, sum(G.shape[2] for G in entrances.measured)])
        w, u, v = (slice(start, stop) for start, stop in pairwise(ends))

        self.open = self._open_loop(entrances, w, u)
        self.penalty: Array | None = None
        if signals.uncertainty is not None:
            self._add_uncertainty(signals.uncertainty, slice(v.stop, None))

        fresh = self.system.links.scheduled(self._times)
        self._fresh = np.ones((count, self.system.outputs.total, 1)) if fresh is None else fresh[..., None]
        H = at(self.system.links.H.dense, self._times)
        self._H = self._fresh * (H if signals.usable is None else signals.usable @ H)
        # eta at the time of the sample, as a function of nu.
        self._measured = self.system.form.measured(np.eye(signals.size, signals.width)[None], self.open)
        self.seen = self._H @ self._measured[:, signals.errors]
        self.seen[:, :, v] = self._fresh * np.concatenate(entrances.measured, axis=2)

        if signals.uncertainty is not None and self.system.links.uncertain:
            shown = np.array([signals.uncertainty.seen(k) for k in self.steps.tolist()])
            self.seen[:, :, v.stop :] = self._fresh * shown

        terms = []
        if signals.with_state:
            plant = self._plant_terms()
            terms = plant + self._link_terms(plant)
        self.loop = self._laid_out(terms)
        L = np.broadcast_to(signals.output(self.steps), (count, *signals.output(0).shape))
        self.output = L.mT @ L
        if signals.lossy and (bursts := Bursts.of(self.system.links)) is not None:
            loop = self.loop
            stacks = {name: getattr(loop, name)[:, None] for name in ("open", "seen", "reads")}
            self.loop = replace(
                loop, **stacks, arrival=cast(Array, loop.arrival)[:, None] * bursts.arrives, modes=bursts.modes
            )
            self.output, self.penalty = self.output[:, None], None if self.penalty is None else self.penalty[:, None]

    def _current_rows(self) -> list[slice]:
        """Where the current error, and the current state if eta has it, lie in eta. The plant moves both alike."""
        starts = {0, self.signals.errors.start}
        return [slice(start, start + self.system.states.total) for start in starts]

    def _open_loop(self, entrances: Entrances, w: slice, u: slice) -> Array:
        signals, system = self.signals, self.system
        A = system.stacked_transition(self.steps)
        if signals.uncertainty is not None:
            A = A + enlarge(signals.uncertainty.slope, system.stack.total)
        open_loop = np.zeros((len(self.steps), signals.size, signals.width))
        for rows in self._current_rows():
            stack = slice(rows.start, rows.start + system.stack.total)
            kept = signals.kept if stack == signals.errors else signals.state_kept
            open_loop[:, stack, stack] = A if kept is None else A @ at(kept, self.steps)
            open_loop[:, rows, w] = entrances.process
        # The estimator knows u, so it moves the state and not the error.
        open_loop[:, : system.states.total, u] = entrances.known
        return open_loop

    def _add_uncertainty(self, uncertainty: Uncertainty, r: slice) -> None:
        steps = self.steps.tolist()
        into = np.array([uncertainty.into(k) for k in steps])
        for rows in self._current_rows():
            self.open[:, rows, r] = into
        reads = np.array([uncertainty.reads(k, self.signals.size) for k in steps])
        self.penalty = reads.mT @ reads

    def _plant_terms(self) -> list[RandomTerm]:
        """xi M x_j enters node i's state and its error alike."""
        signals, system = self.signals, self.system
        places = np.tile(np.eye(system.stack.total), (2, 1))
        entries_of_nu = np.eye(signals.width)
        terms = []
        for i, j, M in (factor for term in system.state_gains for factor in term.factors(self.steps)):
            if M.any():
                into = places[:, system.states.index[i, : M.shape[-2]]]
                scatter = self._H @ system.form.measured(np.zeros(into.shape), into)[signals.errors]
                terms.append(RandomTerm(into, scatter, M @ entries_of_nu[system.states.index[j, : M.shape[-1]]]))
        return terms

    def _link_terms(self, plant: list[RandomTerm]) -> list[RandomTerm]:
        """xi N C s enters the innovation. In the filter form, s holds this step's plant terms, each with its own xi."""
        signals, system, links = self.signals, self.system, self.system.links
        C = system.C.each(self._times)
        terms = []
        for chain in (chain for chain in links.chains if chain.scatters):
            nowhere = np.zeros((signals.size, chain.outputs))
            for node, own in zip(chain.nodes, links.positions(chain), strict=True):
                reader = links.reader(chain, C[..., node, :, :]) @ np.eye(signals.size)[system.stack.index[node]]
                scatter = self._fresh * np.eye(system.outputs.total)[:, own]
                sources = [reader @ self._measured]
                if system.form.predicts_first:
                    sources += [shown @ term.reads for term in plant if (shown := reader @ term.into).any()]
                for N in chain.slope * chain.scatter.swapaxes(0, 1):
                    terms += [RandomTerm(nowhere, scatter, at(N, self._times) @ source) for source in sources]
        return terms

    def _laid_out(self, terms: list[RandomTerm]) -> StateSpace:
        signals, system = self.signals, self.system
        label = np.repeat(np.arange(len(terms)), [term.into.shape[1] for term in terms])

        def stacked(first: Array, parts: list[Array], axis: int) -> Array:
            return np.concatenate(
                [np.broadcast_to(part, (len(first), *part.shape[-2:])) for part in [first, *parts]], axis
            )

        return StateSpace(
            open=stacked(self.open, [term.into for term in terms], 2),
            seen=stacked(self.seen, [term.scatter for term in terms], 2),
            reads=stacked(self.open[:, :0], [term.reads for term in terms], 1),
            same=(label[:, None] == label).astype(float),
            errors=signals.errors,
            arrival=system.links.arrival(self._times) if signals.lossy else None,
            same_link=system.links.link_of[:, None] == system.links.link_of,
            exclusive=system.links.exclusive,
            gain_noise=0.0 if signals.nominal else system.gain_noise,
            periodic=system.clock.infinite,
        )
