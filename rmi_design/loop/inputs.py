"""The moment of a loop's inputs nu = [eta; d], kept in its parts. With d = reaction eta + a noise of its own, it is

    [I; reaction] X [I; reaction]' + diag(0, the noise's covariance).

Written out for every step, it would be the largest array of a design. All that is asked of it is a product.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..numerics.linalg import Array, diagonal, joined_columns, outer, product
from ..pulse import beat
from .state_space import ALL, ClosedLoop, StateSpace, Steps

# Steps are taken together until a matrix of theirs has so many numbers, which then stay in the processor's cache.
AT_ONCE = 50_000


class InputMoments(NamedTuple):
    """Each part is a stack over k. `eta` holds X, once that is known.

    The noise has the `covariances`; or else its entries are uncorrelated, and have the `variances`.
    """

    size: int
    eta: Array | None = None
    variances: Array | None = None
    covariances: Array | None = None
    reactions: Array | None = None

    def _by_noise(self, k: Steps, on_d: Array) -> Array:
        if self.covariances is not None:
            return on_d @ self.covariances[k]
        return on_d * (0.0 if self.variances is None else self.variances[k][..., None, :])

    def of(self, k: Steps, rows: Array) -> Array:
        """At these steps, the moment of rows nu that the noise alone gives."""
        return self._by_noise(k, rows[..., self.size :]) @ rows[..., self.size :].mT

    def times(self, k: Steps, rows: Array) -> Array:
        """At these steps, rows E[nu nu']."""
        assert self.eta is not None
        on_eta, on_d = rows[..., : self.size], rows[..., self.size :]
        if self.reactions is None:
            return joined_columns([product(on_eta, self.eta[k]), self._by_noise(k, on_d)])
        with_eta = (on_eta + on_d @ self.reactions[k]) @ self.eta[k]
        return joined_columns([with_eta, self._by_noise(k, on_d) + with_eta @ self.reactions[k].mT])

    def squares(self) -> Array:
        """E d^2, for each step and entry, if d reacts."""
        assert self.reactions is not None and self.covariances is not None
        return diagonal(self.covariances) + (self.reactions @ self.eta * self.reactions).sum(axis=-1)


class Innovations(NamedTuple):
    """What the next moment's slope in the gain needs of a `Quadratic`, for each step."""

    cross: Array
    S: Array
    gain_variance: Array | None


def in_windows(loop: StateSpace, job: Callable[[slice], Array]) -> Array:
    """The stack that the job gives for all the loop's steps. It gets a few at a time."""
    steps, count = len(loop.open), max(AT_ONCE // max(loop.open[0].size + loop.reads[0].size, 1), 1)
    first = job(slice(count))
    if count >= steps:
        return first
    found = np.empty((steps, *first.shape[1:]))
    found[:count] = first
    for k in range(count, steps, count):
        beat()
        found[k : k + count] = job(slice(k, k + count))
    return found


def white(loop: StateSpace, eta: Array | None = None) -> InputMoments:
    """Those under a d that is white with variance 1."""
    chances = 1.0 if loop.modes is None else loop.modes.chances[..., None]
    return InputMoments(loop.size, eta, np.broadcast_to(chances, (*loop.open.shape[:-2], 1)))


def times_signals(loop: StateSpace, k: Steps, nu: InputMoments, rows: Array) -> Array:
    """The rows times the moment of the signals, at these steps. The random ones are uncorrelated with nu."""
    if not len(loop.same):
        return nu.times(k, rows)
    random = loop.same * (nu.times(k, loop.reads[k]) @ loop.reads[k].mT)
    return joined_columns([nu.times(k, rows[..., : loop.width]), rows[..., loop.width :] @ random])


def innovations(loop: StateSpace, nu: InputMoments) -> Innovations:
    """Those of `StateSpace.in_gain`, at all the steps."""

    def with_seen(k: slice) -> Array:
        seen = times_signals(loop, k, nu, loop.seen[k])
        return joined_columns([product(seen, loop.open[k].mT), product(loop.seen[k], seen.mT)])

    with_open, S = np.split(in_windows(loop, with_seen), [loop.size], axis=-1)
    arrival, V, gain_variance = loop.of_losses(ALL, S)
    if V is None:
        return Innovations(with_open.mT, S, gain_variance)
    return Innovations(with_open.mT * arrival[..., None, :], outer(arrival) * S + V, gain_variance)


def driven(closed: ClosedLoop, noise: InputMoments) -> Array:
    """`ClosedLoop.forward` at all the steps, from the noise in these inputs alone."""
    same, width = closed.loop.same, closed.width

    def with_random(k: slice, random: Array, rows: Array) -> Array:
        return noise.of(k, rows[..., :width]) + rows[..., width:] @ random @ rows[..., width:].mT

    def moved(k: slice) -> Array:
        if not len(same):
            return closed.moved(k, partial(noise.of, k))
        return closed.moved(k, partial(with_random, k, same * noise.of(k, closed.reads[k])))

    return in_windows(closed.loop, moved)
