"""A loop in state-space form, whose moments can be taken backwards too. Gamma, decay and every gradient read it.

Let eta be the error, followed by the state where that drives it, and let nu = [eta; d] hold all the inputs too.
The random gains xi are white with variance 1. Each multiplies some rows of `reads` nu, and so makes further signals:

    signals  = [nu; xi o (reads nu)]
    eta(k+1) = open signals - E K (g o seen signals)

E places the error in eta, and g is 1 for a sample that arrives. Every matrix is a stack over k. With a Markov chain,
an axis for its modes follows, and a moment is E[eta eta' 1(mode)] for each mode.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import scipy

from ..gains.quadratic import Quadratic
from ..numerics.clock import over
from ..numerics.linalg import Array, apply, diagonal, diagonal_matrix, joined_columns, product
from .loop import Arrivals, Loop
from .modes import Modes

# One step, all at once, or one for each entry of a batch.
Steps = int | slice | Array
ALL = slice(None)


def _congruence(matrix: Array, moment: Array) -> Array:
    """matrix moment matrix'. For single small matrices, `dot` has a third of the overhead of `@`."""
    if matrix.ndim == 2 == moment.ndim:
        return matrix.dot(moment).dot(matrix.T)
    return matrix @ moment @ matrix.mT


@dataclass(frozen=True)
class StateSpace:
    """`same` is 1 between the rows of `reads` that share a xi. A `periodic` loop repeats its steps for ever."""

    open: Array
    seen: Array
    reads: Array
    same: Array
    arrivals: Arrivals | None = None
    gain_noise: float = 0.0
    modes: Modes | None = None
    periodic: bool = False

    @property
    def size(self) -> int:
        """Of eta."""
        return self.open.shape[-2]

    @property
    def width(self) -> int:
        """Of nu."""
        return self.reads.shape[-1]

    @property
    def plain(self) -> bool:
        """Whether nothing in it is random."""
        return not (len(self.same) or self.gain_noise) and self.arrivals is None and self.modes is None

    @cached_property
    def arrival(self) -> Array | None:
        """E g."""
        return None if self.arrivals is None else over(self.arrivals.chances, 0, len(self.open))

    @cached_property
    def arrival_covariance(self) -> Array | None:
        return None if self.arrivals is None else over(self.arrivals.covariance(), 0, len(self.open))

    def sampled(self, filters: bool) -> Array:
        """From the signals to the eta that the sample reads."""
        return self.open if filters else np.eye(*self.open.shape[-2:])

    def scaled(self, factors: Array) -> "StateSpace":
        """With each signal's moment multiplied by its factor, where it enters."""
        roots = np.sqrt(factors)[..., None, :]
        return replace(self, open=self.open * roots, seen=self.seen * roots)

    def mean_step(self, k: Steps) -> tuple[Array, Array]:
        """`open` and `seen`, with each random gain at its mean. It must have no modes."""
        seen = self.seen[k] if self.arrival is None else self.arrival[k][..., None] * self.seen[k]
        return self.open[k][..., : self.width], seen[..., : self.width]

    def in_the_mean(self) -> "StateSpace":
        """The loop of those steps."""
        moved, seen = self.mean_step(ALL)
        mean = replace(self, open=moved, seen=seen, arrivals=None)
        return replace(mean, reads=self.reads[..., :0, :], same=np.eye(0), gain_noise=0.0)

    def signals(self, k: Steps, nu: Array) -> Array:
        """Their moment, from that of nu. The random ones are uncorrelated with nu and with each other."""
        return _with_random(nu, self.reads[k], self.same)

    def of_losses(self, k: Steps, innovation: Array) -> tuple[Array, Array | None, Array | None]:
        """From the moment of what is seen: a, the noise that the losses add, and what the gain's own noise meets."""
        arrival = np.ones(innovation.shape[:-1]) if self.arrival is None else self.arrival[k]
        V = None if self.arrival_covariance is None else self.arrival_covariance[k] * innovation
        return arrival, V, self.gain_noise**2 * arrival * diagonal(innovation) if self.gain_noise else None

    def in_gain(self, k: Steps, signals: Array) -> Quadratic:
        """The next moment of eta as a quadratic in E K. With a = E g,

        E[(T - K g H) X (T - K g H)'] = (T - K a H) X (T - K a H)' + K (cov g o H X H') K'.
        """
        T, H = self.open[k], self.seen[k]
        if self.arrival is None and not self.gain_noise:
            return Quadratic(signals, H, T=T)
        arrival, V, gain_variance = self.of_losses(k, _congruence(H, signals))
        return Quadratic(signals, arrival[..., None] * H, V, T, gain_variance=gain_variance)

    def padded(self, gains: Array) -> Array:
        """E K."""
        if gains.shape[-2] == self.size:
            return gains
        return np.eye(self.size, gains.shape[-2]) @ gains

    def closed(self, gains: Array) -> "ClosedLoop":
        K = self.padded(gains) if self.modes is None else self.padded(gains)[:, None]
        arrival = 1.0 if self.arrival is None else self.arrival[..., None, :]
        gain_variance = self.gain_noise**2 * arrival * K**2 if self.gain_noise else None
        mean = product(K * -arrival, self.seen)
        mean += self.open
        return ClosedLoop(self, mean, self.seen, self.reads, K, gain_variance)


class Input(NamedTuple):
    """Columns of the state-space form. They enter the prediction by `into`, and the sample directly by `shows`.

    With `reads` they are xi (reads eta), with one xi for all the rows if it is `shared`. One that enters the sample
    alone reads eta at the sample's time, unless its `reads` are `on_nu` already.
    """

    into: Array | None
    shows: Array | None = None
    reads: Array | None = None
    shared: bool = True
    on_nu: bool = False

    @property
    def width(self) -> int:
        return cast(Array, self.shows if self.into is None else self.into).shape[-1]


def _on_nu(random: Sequence[Input], now: Array, predicted: Array | None) -> Iterator[Input]:
    """The random gains, reading nu. In the filter form the sample's also read the plant's, each with a new xi."""
    plant = [(each.into, each.reads @ now) for each in random if each.into is not None]
    for each in random:
        reads = cast(Array, each.reads)
        if each.on_nu:
            yield each
        elif each.into is not None or predicted is None:
            yield each._replace(reads=reads @ now)
        else:
            yield each._replace(reads=reads @ predicted)
            yield from (each._replace(reads=reads @ G @ E) for G, E in plant if (reads @ G).any())


def state_space(loop: Loop, steps: int, inputs: Sequence[Input], periodic: bool = False) -> StateSpace:
    """A window of so many steps, with these inputs in place of its noises and terms. The random ones come last."""
    A, H, arrivals = loop.plant.A, loop.outputs.H, loop.arrivals
    (outputs, size), direct = H.shape[-2:], [each for each in inputs if each.reads is None]

    def side_by_side(first: Array, columns: Sequence[Input], part: int) -> Array:
        parts = ((each.into, each.shows)[part] for each in columns)
        zeros = (np.zeros((first.shape[-2], each.width)) for each in columns)
        return joined_columns([first, *(zero if own is None else own for own, zero in zip(parts, zeros, strict=True))])

    predicted = side_by_side(A, direct, 0)
    now = np.eye(size, predicted.shape[-1])
    random = list(_on_nu([each for each in inputs if each.reads is not None], now, predicted if loop.filter else None))
    moved = side_by_side(predicted, random, 0)
    seen = H @ (moved if loop.filter else np.eye(size, moved.shape[-1]))
    seen = seen + side_by_side(np.zeros((outputs, size)), direct + random, 1)
    rows = [cast(Array, each.reads) for each in random]
    reads = joined_columns([now[:0].T, *(each.mT for each in rows)]).mT
    blocks = (
        np.ones((R.shape[-2],) * 2) if each.shared else np.eye(R.shape[-2])
        for each, R in zip(random, rows, strict=True)
    )
    same = scipy.linalg.block_diag(np.eye(0), *blocks)
    if loop.modes is not None:
        # Each mode's outputs go to its own columns of the wide gain.
        place = np.eye(loop.modes.gains * outputs)[loop.modes.columns(outputs)].mT
        seen = place @ seen
        if arrivals is not None:
            same_link = np.kron(np.eye(loop.modes.gains, dtype=bool), arrivals.same_link)
            arrivals = Arrivals(apply(place, arrivals.chances), same_link, arrivals.exclusive)
    batch = (steps, *seen.shape[1:-2])
    moved, seen, reads = (np.broadcast_to(stack, batch + stack.shape[-2:]) for stack in (moved, seen, reads))
    return StateSpace(moved, seen, reads, same, arrivals, loop.gain_noise, loop.modes, periodic)


def _with_random(nu: Array, reads: Array, same: Array) -> Array:
    if not len(same):
        return nu
    random, width = same * _congruence(reads, nu), nu.shape[-1]
    signals = np.zeros((*random.shape[:-2], width + len(same), width + len(same)))
    signals[..., :width, :width], signals[..., width:, width:] = nu, random
    return signals


@dataclass(eq=False)
class ClosedLoop:
    """A loop under its gains. `mean` is open - E K a seen, and `gain_variance` the variance of each entry of E K g."""

    loop: StateSpace
    mean: Array
    seen: Array
    reads: Array
    K: Array
    gain_variance: Array | None
    # Whether `forward` keeps every semidefinite matrix so.
    positive = True

    def __post_init__(self) -> None:
        self.plain, self.steps, self.width = self.loop.plain, len(self.mean), self.reads.shape[-1]

    def restricted(self, reaction: Array | None = None) -> "ClosedLoop":
        """The loop on eta alone, when d = reaction eta, or else d = 0."""
        size, width = self.loop.size, self.width

        def on_eta(matrix: Array) -> Array:
            own = matrix[..., :size] if reaction is None else matrix[..., :size] + matrix[..., size:width] @ reaction
            return own if self.plain else joined_columns([own, matrix[..., width:]])

        if self.plain:  # then only `mean` is ever read
            return ClosedLoop(self.loop, on_eta(self.mean), self.seen, self.reads[..., :size], self.K, None)
        return replace(self, mean=on_eta(self.mean), seen=on_eta(self.seen), reads=on_eta(self.reads))

    def acts_on(self) -> Array:
        """[i, j]: about how far entry j of nu can move entry i of eta, in any step and mode, if nothing cancels."""

        def largest(stack: Array) -> Array:
            return np.abs(stack).max(axis=tuple(range(stack.ndim - 2)))

        moves = largest(self.mean) if self.plain else largest(self.mean) + largest(self.K) @ largest(self.seen)
        return moves[:, : self.width] + moves[:, self.width :] @ largest(self.reads)

    def part(self, own: Array, units: Array) -> "ClosedLoop":
        """The restricted loop on these entries of eta, in these units, when the others are zero."""
        loop, every = self.loop, tuple(range(self.reads.ndim - 2))
        random = np.flatnonzero(self.reads[..., own].any(axis=(*every, -1)))
        signals, sizes = np.r_[own, self.width + random], np.r_[units, np.ones(len(random))]
        mean, K = self.mean[..., own[:, None], signals] * sizes / units[:, None], self.K[..., own, :] / units[:, None]
        variance = None if self.gain_variance is None else self.gain_variance[..., own, :] / units[:, None] ** 2
        loop = replace(loop, open=mean, same=loop.same[np.ix_(random, random)])
        vars(loop)["arrival_covariance"] = self.loop.arrival_covariance
        seen, reads = self.seen[..., signals] * sizes, self.reads[..., random[:, None], own] * units
        return ClosedLoop(loop, mean, seen, reads, K, variance)

    def forward(self, k: Steps, nu: Array) -> Array:
        """From the moment of nu(k) to that of eta(k+1)."""
        if self.plain:
            return _congruence(self.mean[k], nu)
        signals = _with_random(nu, self.reads[k], self.loop.same)
        return self.moved(k, lambda rows: _congruence(rows, signals))

    def moved(self, k: Steps, moment_of: Callable[[Array], Array]) -> Array:
        """The same from what gives the moment of any rows times the signals."""
        moment, covariance = moment_of(self.mean[k]), self.loop.arrival_covariance
        if covariance is not None or self.gain_variance is not None:
            innovation = moment_of(self.seen[k])
            if covariance is not None:
                moment = moment + _congruence(self.K[k], covariance[k] * innovation)
            if self.gain_variance is not None:
                moment = moment + diagonal_matrix((self.gain_variance[k] @ diagonal(innovation)[..., None])[..., 0])
        return moment

    def on_signals(self, k: Steps, weight: Array) -> Array:
        """From a weight on the moment of eta(k+1) to the same cost as a weight on that of the signals."""
        form, covariance = _congruence(self.mean[k].mT, weight), self.loop.arrival_covariance
        if covariance is not None:
            form = form + _congruence(self.seen[k].mT, covariance[k] * _congruence(self.K[k].mT, weight))
        if self.gain_variance is not None:
            by_output = (diagonal(weight)[..., None, :] @ self.gain_variance[k]).mT
            form = form + self.seen[k].mT @ (by_output * self.seen[k])
        return form

    def backward(self, k: Steps, weight: Array) -> Array:
        """The adjoint of `forward`: tr(weight forward(nu)) = tr(backward(weight) nu)."""
        if self.plain:
            return _congruence(self.mean[k].mT, weight)
        form, width, same = self.on_signals(k, weight), self.width, self.loop.same
        if not len(same):
            return form
        return form[..., :width, :width] + _congruence(self.reads[k].mT, same * form[..., width:, width:])
