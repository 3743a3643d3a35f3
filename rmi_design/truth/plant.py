"""The true plant and the real channels, for a batch of runs. Nothing here reads a bound."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..effects.base import Link
from ..effects.plant.base import Draws
from ..numerics.blocks import Table
from ..numerics.linalg import Array, symmetric_root
from ..system.chain import Chain
from ..system.system import System


class Plant:
    """`stack` is [x(k); x(k-1); ...] for each run. `saturated`, `sent` and `samples` count what the links did."""

    # Under Switching, each run's modes in the last step: that of its move, and that of its sample.
    modes: tuple[Any, Any] = (0, 0)
    # The run-time input at the time of the last sample, where that matters.
    shown: Array | None = None
    # The last noisy outputs, which a sensor keeps between its samples.
    output: Array | None = None

    def __init__(self, system: System, draws: Draws, chains: list[Chain] | None = None) -> None:
        """`chains` take the place of the system's."""
        self.system, self.draws, self.k = system, draws, 0
        spread = Table(symmetric_root(system.P0.data), system.P0.which, system.square)
        self.stack = system.stacked(system.x0 + spread.apply(0, draws.noise((draws.runs, system.states.total))))
        self._effects = [effect.sampler(draws) for effect in system.effects]
        self.chains, self._plain = chains or system.links.chains, system.links.plain and not chains
        self.links = [[Link(draws.rng, nodes=chain.nodes) for _ in chain.effects] for chain in self.chains]
        owners = system.outputs.owner[np.unique(system.links.link_of, return_index=True)[1]]
        self._protocol_link = Link(draws.rng, nodes=owners)
        # [run, link]: which links carried the last sample.
        self.sending = np.zeros((draws.runs, system.links.count), dtype=bool)
        # A sensor network's messages are links, but no samples.
        links = system.links.link_of
        self._messages = np.setdiff1d(links, links[: system.measured]) if system.shared_target else ()
        # What the receiver holds under a schedule; and, as `sending`, which links have a value that it lacks.
        self.held: Array | None = None
        self.waiting = np.zeros(self.sending.shape, dtype=bool)
        self._sensor_white: tuple[int, Array] | None = None
        self.saturated = self.sent = self.samples = 0

    @property
    def state(self) -> Array:
        return self.stack[:, : self.system.states.total]

    def _sensor_draw(self) -> Array:
        """The white noise behind v(k), drawn once for each step."""
        if self._sensor_white is None or self._sensor_white[0] != self.k:
            self._sensor_white = self.k, self.draws.noise((len(self.stack), self.system.sensor.sources))
        return self._sensor_white[1]

    def first_mode(self) -> list[Array]:
        """The mode that the first run is in, if the plant has modes."""
        return []

    def advance(self, u: Array | None) -> None:
        system, k, states = self.system, self.k, self.system.states
        white = self.draws.noise((len(self.stack), system.process.sources))
        if system.correlation is None:
            added = system.process.sample(k, white)
        else:
            added = system.correlation.rest.apply(k, white) + system.correlation.from_sensor.apply(
                k, self._sensor_draw()
            )
        for effect in self._effects:
            added = added + states.flatten(effect(k, states.split(self.state)))
        self.stack = system.advance(k, self.stack, u, continued=False)
        self.stack[:, : states.total] += added
        self.k = k + 1

    def _through_channels(self, noise: Array, sent: Array) -> tuple[Array, Array, int]:
        """The noisy outputs, what the links deliver, and how many samples they clipped.

        `sent[run, link]` marks the links whose turn it is. It is cleared where they have nothing to send.
        """
        system, links, k = self.system, self.system.links, self.k
        size = system.states.total
        clean = [system.C.apply(k, self.stack[:, lag * size : (lag + 1) * size]) for lag in range(system.lags + 1)]
        clean[0] = system.completed(k, clean[0], self.stack, self.shown)
        for effect in self.draws.on_outputs:
            clean[0] = clean[0] + system.outputs.flatten(effect(k, system.states.split(self.state)))
        output, received = np.empty_like(noise), np.empty_like(noise)
        saturated, news = 0, np.ones(sent.shape, dtype=bool)
        for chain, own_links in zip(self.chains, self.links, strict=True):
            own = links.positions(chain)
            for link in own_links:
                link.k, link.saturated, link.sent = k, 0, True
            signal = np.concatenate([past[:, own] for past in clean[: chain.lags + 1]], axis=-1)
            idle = k % chain.rate[0] != chain.rate[1]
            held = self.output[:, own] if idle and self.output is not None else None
            output[:, own], received[:, own] = chain.sample(signal, noise[:, own], own_links, held)
            saturated += 0 if idle else sum(link.saturated for link in own_links)
            for link in own_links[chain.last_acting :]:
                if link.sent is not True:
                    news[:, links.link_of[own[:, 0]]] &= link.sent
        if links.protocol is not None and (links.network_error is not None or links.exclusive):
            link = self._protocol_link
            link.k, link.saturated, link.sent = k, 0, True
            received = links.by_link.flatten(links.protocol.sample(links.by_link.split(received), link))
            saturated += link.saturated
            sent &= link.sent
        # An event that comes out of turn is sent at the next one.
        news |= self.waiting
        sent &= news
        self.waiting, self.output = news & ~sent, output
        return output, received, saturated

    def measure(self, counted: bool = True) -> tuple[Array, Array]:
        """The sensors' noisy outputs at this step, and what the estimator receives."""
        system, links, k, runs = self.system, self.system.links, self.k, len(self.stack)
        noise = system.sensor.sample(k, self._sensor_draw())
        if self._plain:
            output = received = system.completed(k, system.C.apply(k, self.state), self.stack, self.shown) + noise
            sending, saturated = np.broadcast_to(links.sending(k), (runs, links.count)), 0
            sent = runs * np.count_nonzero(sending[0])
        else:
            sending = np.tile(links.sending(k), (runs, 1))
            output, received, saturated = self._through_channels(noise, sending)
            sent = np.count_nonzero(sending)
        self.sending = sending
        if counted:
            messages = self._messages
            self.sent += int(sent) - (int(sending[:, messages].sum()) if len(messages) else 0)
            self.saturated += saturated
            self.samples += runs * (links.count - len(messages))
        if (fresh := links.scheduled(k)) is not None:
            self.held = received = received if self.held is None else np.where(fresh, received, self.held)
        return output, received

    def _holds_first_sample(self) -> bool:
        """Triggers and schedules start by holding y(0)."""
        return not self._plain or self.system.links.has_schedule

    def next_sample(self, u: Array | None = None, following: Callable[[], Any] | None = None) -> tuple[Array, Array]:
        """Move to k + 1 under the input u, and return the sample that gains[k] multiplies.

        The sample shows the inputs only if `following` is given. That gives u(k+1), once the plant has moved.
        """
        self.shown = None if following is None else u
        if not self.system.form.predicts_first:
            sample = self.measure()
            self.advance(u)
            return sample
        if self.k == 0 and self._holds_first_sample():
            self.measure(counted=False)
        self.advance(u)
        self.shown = following and following()
        return self.measure()
