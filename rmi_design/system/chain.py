"""The effects of one channel in their order, shared by all the links that have that channel."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from itertools import takewhile
from math import prod
from typing import cast

import numpy as np

from ..effects.base import KINDS, ChannelEffect, Link
from ..effects.terms import Arrival, BoundedError, ErrorTerm, LinkError, SignalGain, Span, Term, WhiteError
from ..errors import ProblemError
from ..numerics.clock import at
from ..numerics.joining import join
from ..numerics.linalg import Array, diagonal, sandwich


@dataclass
class LinkMoments:
    """received = mean signal + inside + error + apart, each as a bound on its moment (None for zero).

    `inside` and `apart` are white. `error` may be correlated with the past and with `inside`, but not
    with `apart`. `centre` replaces the received values when they were decoded. `power` bounds their moment.
    """

    inside: Array
    error: Array | None = None
    apart: Array | None = None
    centre: Array | None = None
    power: Array | None = None

    def scale(self, factor: float) -> None:
        self.inside = factor * self.inside
        self.error, self.apart = (None if moment is None else factor * moment for moment in (self.error, self.apart))

    def add_white(self, moment: Array) -> None:
        self.apart = moment if self.apart is None else self.apart + moment

    def expose(self) -> None:
        """Let the errors depend on every noise so far."""
        if self.apart is not None:
            self.inside, self.apart = self.inside + self.apart, None

    def add_error(self, moment: Array) -> None:
        """An error may depend on every noise that came before it."""
        self.expose()
        self.error = moment if self.error is None else join([self.error, moment])


def _term_of(effect: ChannelEffect, outputs: int, samples: int) -> Term | None:
    """A user's own error counts as white only if it is so at every step."""
    term, power = effect._term(outputs), np.eye(outputs)[None]
    if not isinstance(term, WhiteError) or not term.varies or type(effect) in KINDS.values():
        return term
    if all(term.error(power, k).white for k in range(samples)):
        return term
    return BoundedError(**{name: value for name, value in vars(term).items() if name != "exact"})


class Chain:
    """One link on each of `nodes`, which carries the entries `slots` of that node's outputs.

    The random gains together are mean + sum_r xi_r scatter[r], on [C x(k); ...; C x(k - lags)]. Both are stacks.
    The sensors sample at the `rate` (every, offset).
    """

    def __init__(
        self,
        effects: Sequence[ChannelEffect],
        nodes: Array,
        slots: slice,
        where: str,
        samples: int,
        rate: tuple[int, int] = (1, 0),
    ) -> None:
        self.nodes, self.slots, self.rate = nodes, slots, rate
        self.outputs = slots.stop - slots.start
        self.effects = sorted(effects, key=lambda effect: effect.order)
        terms = [_term_of(effect, self.outputs, samples) for effect in self.effects]
        self._before_noise = [isinstance(term, SignalGain) for term in terms]
        self.terms = [term for term in terms if term is not None]
        # Each effect from here on is the last to change the signal. An earlier one that holds a value cannot keep it
        # off the link, because the later ones act on it anew at every step.
        self.last_acting = max((j for j, term in enumerate(terms) if term is not None), default=0)
        self.gains = [term for term in self.terms if isinstance(term, SignalGain)]
        self.errors = [term for term in self.terms if isinstance(term, LinkError)]
        losses = [term for term in self.terms if isinstance(term, Arrival)]
        if len(losses) > 1:
            raise ProblemError(f"{where}: expected at most one PacketLoss; give the chance that either loses as one")
        self.loss = losses[0] if losses else None
        if any(gain.lags for gain in self.gains[1:]):
            raise ProblemError(f"{where}: expected at most one delay; give their sum's law as one")
        self.lags = self.gains[0].lags if self.gains else 0
        self.inputs = (self.lags + 1) * self.outputs
        self.mean, self.scatter = self._product_of_gains()
        self.scatters = self.scatter.shape[1] > 0
        self.encoder = self._clipper()
        bounded = [error for error in self.errors if isinstance(error, BoundedError)]
        # The share of the noisy signal that the errors pass on average.
        self.slope = prod(error.slope for error in bounded)
        self.overhears = any(error.overhears for error in bounded)
        self.uses_power = self.scatters or any(error.uses_power for error in self.errors)
        self.white = all(isinstance(error, WhiteError) for error in self.errors)
        self.exact = all(isinstance(error, WhiteError) and error.exact for error in self.errors)

    @property
    def reads_size(self) -> bool:
        """Whether what it adds depends on how large the signal is."""
        return bool(self.gains or self.uses_power or self.encoder or self.slope != 1)

    @property
    def resent_through(self) -> list[str]:
        """The kinds of effect that a trigger's held value meets again at every step."""
        kinds = [term.source for term in self.terms]
        held = next((j for j, kind in enumerate(kinds) if kind.endswith("trigger")), len(kinds))
        return kinds[held + 1 :]

    def _clipper(self) -> LinkError | None:
        """The last error that clips. Several clip no more than one with the range that they have in common."""
        clippers = [error for error in self.errors if error.span is not None]
        if len(clippers) > 1:
            lows, highs, spacings = zip(*(astuple(cast(Span, error.span)) for error in clippers), strict=True)
            place = self.errors.index(clippers[-1])
            self.errors[place] = clippers[-1] = replace(clippers[-1], span=Span(max(lows), min(highs), min(spacings)))
        return clippers[-1] if clippers else None

    def _product_of_gains(self) -> tuple[Array, Array]:
        """(M + xi N)(M0 + xi0 N0) = M M0 + xi0 M N0 + xi N M0 + xi xi0 N N0, and these xi are uncorrelated."""
        mean = np.eye(self.inputs)[None]
        scatter = np.zeros((1, 0, self.inputs, self.inputs))
        for gain in self.gains:
            earlier = np.concatenate([mean[:, None], scatter], axis=1)
            crossed = gain.scatter[:, :, None] @ earlier[:, None]
            crossed = crossed.reshape(len(crossed), -1, self.outputs, self.inputs)
            scatter = np.concatenate([gain.mean[:, None] @ scatter, crossed], axis=1)
            mean = gain.mean @ mean
        return mean, scatter[:, scatter.any(axis=(0, 2, 3))]

    @cached_property
    def outcomes(self) -> list[tuple[Array, Array]]:
        """(probability over time, matrix) for each outcome of all the random gains together."""
        found = [(np.ones(1), np.eye(self.inputs))]
        for gain in self.gains:
            found = [(p * q, later @ earlier) for p, earlier in found for q, later in gain.outcomes()]
        return found

    @property
    def delay_law(self) -> Array:
        """[time, delay]: the probability of each delay, for a chain with no other random gain."""
        return self.mean[:, 0, :: self.outputs]

    @property
    def factor_rms(self) -> Array | None:
        """Over time, the root mean square of the random gain on the current C x, if that is one factor on it all."""
        gains = np.concatenate([self.mean[:, None], self.scatter], axis=1)[..., : self.outputs]
        if (gains != gains[..., :1, :1] * np.eye(self.outputs)).any():
            return None
        return np.linalg.norm(gains[..., 0, 0], axis=1)

    def decodes_alone(self) -> bool:
        """Whether, online, the received value is all that the chain's moments need."""
        if self.scatters or any(error.uses_power for error in self.errors[:-1]):
            return False
        # An entry may be missing.
        probe = np.array([np.ones(self.outputs), np.r_[np.nan, np.ones(self.outputs - 1)]])
        return self.errors[-1].decode(probe, probe, 0) is not None

    def _error(self, error: LinkError, power: Array, k: int | Array) -> ErrorTerm:
        """At step k, or with a leading time axis for an array of k."""
        if np.ndim(k) == 0:
            term, white = error.error(power, int(k)), isinstance(error, WhiteError)
            if white and not term.white:
                raise ProblemError(
                    f"{error.source}: the error is white at k = 0, but not at k = {k}; give white=False at every step"
                )
            return term if white or not term.white else ErrorTerm(term.moment)
        times = np.asarray(k)
        if not error.varies:
            return self._error(error, power, int(times[0]))
        powers = np.broadcast_to(power, (len(times), len(self.nodes), self.outputs, self.outputs))
        terms = [self._error(error, each, int(time)) for each, time in zip(powers, times, strict=True)]
        moments, least = np.zeros((2, *powers.shape))
        for j, term in enumerate(terms):
            moments[j], least[j] = term.moment, 0.0 if term.least is None else term.least
        return ErrorTerm(moments, terms[0].white, least)

    def error_before_encoder(self, k: Array, power: Array) -> Array:
        """The root mean square of what the errors ahead of the encoder add to a signal of this power."""
        size = np.zeros(())
        for error in takewhile(lambda error: error is not self.encoder, self.errors):
            moment = self._error(error, power, k).moment
            size = size + np.sqrt(diagonal(moment))
            power = join([power, moment])
        return size

    @staticmethod
    def _at(stack: Array, k: int | Array) -> Array:
        """A matrix at step k. For an array of k it gets an axis for the links."""
        return at(stack, k) if len(stack) == 1 or np.ndim(k) == 0 else at(stack, k)[:, None]

    def moments(
        self,
        k: int | Array,
        signal: Array | None,
        noise: Array,
        arrived: tuple[Array, Array] | None = None,
        least: bool = False,
        unknown: Array | None = None,
        needs_power: bool = False,
    ) -> LinkMoments:
        """The moments at step k, as [..., link, output, output]. An array of k gives a leading time axis.

        `signal` is the second moment of the chain's input, and `noise` the sensor's covariance. `arrived` holds
        the received and the previous values. `least` takes lower bounds on the white errors. `unknown` bounds an
        error that is in the signal from the start.
        """
        found = LinkMoments(noise)
        power = noise
        if signal is not None:
            # The random gains add sum_r N_r signal N_r', which is white.
            for N in self.scatter.swapaxes(0, 1):
                found.inside = found.inside + sandwich(self._at(N, k), signal)
            power = sandwich(self._at(self.mean, k), signal) + found.inside
        if unknown is not None:
            found.add_error(unknown)
            power = join([power, unknown])
        for error in self.errors:
            last = error is self.errors[-1]
            decoded = error.decode(*arrived, int(k)) if last and arrived is not None else None
            if decoded is None:
                term = self._error(error, power, k)
            else:
                found.centre, term = decoded
            if isinstance(error, BoundedError) and error.spread is not None:
                spread = error.spread(power)
                found.scale(error.slope**2)
                found.add_error(term.moment)
                found.add_white(spread)
                power = join([error.slope**2 * power, term.moment]) + spread
                continue
            if not term.white:
                found.add_error(term.moment)
            elif not least:
                found.add_white(term.moment)
            elif term.least is not None:
                found.add_white(term.least)
            if needs_power or not last:
                power = power + term.moment if term.white else join([power, term.moment])
        found.power = power if needs_power else None
        return found

    def sample(
        self, signal: Array, noise: Array, links: Sequence[Link], held: Array | None = None
    ) -> tuple[Array, Array]:
        """The noisy output, and what is received. `links` has one entry per effect.

        Between its samples a sensor keeps the output that it has `held`.
        """
        stages = list(zip(self.effects, links, self._before_noise, strict=True))
        for effect, link, before_noise in stages:
            if before_noise:
                signal = effect.sample(signal, link)
        received = output = signal + noise if held is None else held
        for effect, link, before_noise in stages:
            if not before_noise:
                received = effect.sample(received, link)
        return output, received
