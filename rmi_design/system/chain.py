"""The effects of one channel in their order, shared by all nodes that have that channel."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..effects.base import ChannelEffect, Effect, ErrorTerm, Link, RandomGain
from ..effects.link.binary import BinaryEncoding
from ..errors import ProblemError
from ..numerics.linalg import Array, diagonal, join, sandwich


@dataclass
class ChainTerms:
    """received = mean signal + inside + error + apart, each as a bound per node (None for zero).

    `inside` and `apart` are white. `error` may be correlated with the past and with `inside`, but not
    with `apart`. `centre` replaces the received values when they were decoded.
    """

    inside: Array
    error: Array | None = None
    apart: Array | None = None
    centre: Array | None = None


def _plus(total: Array | None, term: Array) -> Array:
    return term if total is None else total + term


class Chain:
    def __init__(self, effects: Sequence[ChannelEffect], outputs: int, nodes: Array, where: str) -> None:
        self.nodes, self.outputs = nodes, outputs
        ordered = sorted(effects, key=lambda effect: effect.order)
        self.gains = [effect for effect in ordered if isinstance(effect, RandomGain)]
        self.sampled = [effect for effect in ordered if isinstance(effect, Effect)]
        self.effects = [effect for effect in self.sampled if not effect.idle]
        self.encoder = next((effect for effect in self.effects if isinstance(effect, BinaryEncoding)), None)
        if any(gain.lags for gain in self.gains[1:]):
            raise ProblemError(f"{where}: expected at most one delay; give their sum's law as one")
        self.lags = self.gains[0].lags if self.gains else 0
        self.inputs = (self.lags + 1) * outputs
        self.mean, self.scatter = np.eye(self.inputs), np.zeros((0, self.inputs, self.inputs))
        for gain in self.gains:
            mean, scatter = gain.moments(outputs)
            both = np.concatenate([self.mean[None], self.scatter])
            crossed = (scatter[:, None] @ both).reshape(-1, outputs, self.inputs)
            self.mean, self.scatter = mean @ self.mean, np.concatenate([mean @ self.scatter, crossed])
        self.scatter = self.scatter[self.scatter.any(axis=(1, 2))]
        self.uses_power = len(self.scatter) > 0 or any(effect.uses_power for effect in self.effects)
        probes = [self._checked(effect, effect.error(np.eye(outputs)[None], 0)) for effect in self.effects]
        self.white = all(term.white for term in probes)
        self.exact = self.white and all(term.least is term.moment for term in probes)

    def _checked(self, effect: Effect, term: ErrorTerm) -> ErrorTerm:
        if not isinstance(term, ErrorTerm) or np.shape(term.moment)[-2:] != (self.outputs, self.outputs):
            raise ProblemError(
                f"{type(effect).__name__}.error: expected an ErrorTerm whose moment ends in the shape "
                f"({self.outputs}, {self.outputs}), found {term!r}"
            )
        return term

    def decodes_alone(self) -> bool:
        """Whether, online, the received value is all that the chain's terms need."""
        if len(self.scatter) or any(effect.uses_power for effect in self.effects[:-1]):
            return False
        probe = np.ones((1, self.outputs))
        return self.effects[-1].decode(probe, probe, 0) is not None

    @cached_property
    def outcomes(self) -> list[tuple[float, Array]]:
        """(probability, matrix) for each outcome of all the random gains together."""
        found = [(1.0, np.eye(self.inputs))]
        for gain in self.gains:
            found = [(p * q, later @ earlier) for p, earlier in found for q, later in gain.outcomes(self.outputs)]
        return found

    def error_before_encoder(self, k: Array, power: Array) -> Array:
        """The root mean square of what the effects ahead of the encoder add to a signal of this power."""
        size = np.zeros(())
        for effect in self.effects:
            if effect is self.encoder:
                break
            moment = self._error(effect, power, k).moment
            size, power = size + np.sqrt(diagonal(moment)), join([power, moment])
        return size

    def scattered(self, signal: Array) -> Array:
        """The covariance that the random gains add, from the second moment of [C x(k); C x(k-1); ...]."""
        return np.sum([sandwich(N, signal) for N in self.scatter], axis=0)

    def _error(self, effect: Effect, power: Array, k: int | Array) -> ErrorTerm:
        if np.ndim(k) == 0:
            return effect.error(power, int(k))
        times = np.asarray(k)
        if not effect.varies:
            return effect.error(power, int(times[0]))
        powers = np.broadcast_to(power, (len(times), len(self.nodes), self.outputs, self.outputs))
        terms = [effect.error(each, int(time)) for each, time in zip(powers, times, strict=True)]
        moments = np.array([np.broadcast_to(term.moment, powers.shape[1:]) for term in terms])
        return ErrorTerm(moments, white=terms[0].white)

    def terms(
        self,
        k: int | Array,
        signal: Array | None,
        noise: Array,
        arrived: tuple[Array, Array] | None = None,
        least: bool = False,
    ) -> ChainTerms:
        """The terms at step k, or with a leading time axis for an array of k.

        `signal` is as for `scattered`, `noise` is the sensor's, and `arrived` holds the received and the
        previous values. `least` takes lower bounds on the white errors.
        """
        out = ChainTerms(noise)
        power = noise
        if signal is not None:
            if len(self.scatter):
                out.inside = noise + self.scattered(signal)
            power = sandwich(self.mean, signal) + out.inside
        for effect in self.effects:
            last = effect is self.effects[-1]
            decoded = effect.decode(*arrived, int(k)) if last and arrived is not None else None
            if decoded is not None:
                out.centre, term = decoded
            else:
                term = self._error(effect, power, k)
            if term.white:
                lower = 0.0 * term.moment if term.least is None else term.least
                out.apart = _plus(out.apart, lower if least else term.moment)
            else:
                if out.apart is not None:
                    out.inside, out.apart = out.inside + out.apart, None
                out.error = term.moment if out.error is None else join([out.error, term.moment])
            if not last:
                power = power + term.moment if term.white else join([power, term.moment])
        return out

    def sample(self, signal: Array, noise: Array, links: Sequence[Link]) -> tuple[Array, Array]:
        """The noisy output, and what is received. `links` has one entry per effect."""
        for gain, link in zip(self.gains, links, strict=False):
            signal = gain.sample(signal, link)
        received = sent = signal + noise
        for effect, link in zip(self.sampled, links[len(self.gains) :], strict=True):
            received = effect.sample(received, link)
        return sent, received
