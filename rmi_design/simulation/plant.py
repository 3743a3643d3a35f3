"""The true plant and the real channels, for a batch of runs. Nothing here reads a bound."""

import numpy as np

from ..effects.base import Link
from ..effects.plant.base import Draws
from ..numerics.blocks import Table
from ..numerics.linalg import Array
from ..system.noise import square_root
from ..system.system import System


class Plant:
    """`state` is x(k) for each run. `saturated`, `sent` and `samples` count what the links did."""

    def __init__(self, system: System, draws: Draws) -> None:
        self.system, self.draws, self.k = system, draws, 0
        spread = Table(square_root(system.P0.data), system.which, system.square)
        self.state = system.x0 + spread.apply(0, draws.noise((draws.runs, system.states.total)))
        self._recent = [self.state] * (system.links.lags + 1)
        self._effects = [effect.sampler(draws) for effect in system.effects]
        self._links = [[Link(draws.rng) for _ in (*chain.gains, *chain.sampled)] for chain in system.links.chains]
        self._held: Array | None = None
        self.saturated = self.sent = self.samples = 0

    def shift(self, origin: Array) -> None:
        """Measure each run's stacked states [x(k); x(k-1); ...] from its row of `origin`."""
        parts = np.split(origin, len(self._recent), axis=-1)
        self._recent = [state - part for state, part in zip(self._recent, parts, strict=True)]
        self.state = self._recent[0]

    def advance(self) -> None:
        system, k, x = self.system, self.k, self.state
        noise = system.process.sample(k, self.draws.noise((len(x), system.process.sources)))
        following = system.advance(k, x) + noise
        for effect in self._effects:
            following += system.from_plant_states(effect(k, system.plant_states(x)))
        self.state, self.k = following, k + 1
        self._recent = [following, *self._recent[:-1]]

    def measure(self, counted: bool = True) -> tuple[Array, Array]:
        """The sensors' noisy outputs at this step, and what the estimator receives."""
        system, links, k, runs = self.system, self.system.links, self.k, len(self.state)
        noise = system.sensor.sample(k, self.draws.noise((runs, system.sensor.sources)))
        clean = [system.C.apply(k, x) for x in self._recent]
        turn = links.age(k) == 0
        if links.plain:
            output = received = clean[0] + noise
            self.sent += counted * runs * int(turn[links.senders].sum())
        else:
            output, received = np.empty((2, *noise.shape))
            for chain, own_links in zip(links.chains, self._links, strict=True):
                own = system.outputs.index[chain.nodes, : chain.outputs]
                for link in own_links:
                    link.k, link.saturated, link.sent = k, 0, True
                signal = np.concatenate([past[:, own] for past in clean[: chain.lags + 1]], axis=-1)
                output[:, own], received[:, own] = chain.sample(signal, noise[:, own], own_links)
                sent = np.broadcast_to(turn[chain.nodes], signal.shape[:2])
                for link in own_links:
                    sent = sent & link.sent
                    self.saturated += counted * link.saturated
                self.sent += counted * int(np.count_nonzero(sent))
        self.samples += counted * runs * len(links.senders)
        if (fresh := links.scheduled(k)) is not None:
            received = received if self._held is None else np.where(fresh, received, self._held)
            self._held = received
        return output, received

    def next_sample(self) -> tuple[Array, Array]:
        """Move to k + 1, and return the sample that gains[k] multiplies."""
        if not self.system.filter:
            sample = self.measure()
            self.advance()
            return sample
        if self.k == 0 and not (self.system.links.plain and self.system.links.protocol is None):
            self.measure(counted=False)  # triggers and schedules start by holding y(0)
        self.advance()
        return self.measure()
