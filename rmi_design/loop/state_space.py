"""The loop that every variance, gamma, decay rate and gradient is read from.

Let eta be the error, preceded by the state where that drives it, and let nu = [eta; d] hold the disturbances too.
The random gains xi are white with variance 1. Each multiplies some rows of `reads` nu, and so makes further signals:

    signals  = [nu; xi o (reads nu)]
    eta(k+1) = open signals - E K (g o seen signals)

E places the error in eta, and g is 1 for a sample that arrives. Every matrix is a stack over k. With a Markov chain,
an axis for its modes follows, and a moment is E[eta eta' 1(mode)] for each mode.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..gains.quadratic import Quadratic
from ..numerics.linalg import Array, diagonal, diagonal_matrix, outer
from .modes import Modes

# One step, or all at once.
Steps = int | slice
ALL = slice(None)


def arrival_covariance(arrival: Array, same_link: Array, exclusive: bool) -> Array:
    """cov g, from E g. Between two links it is zero, unless they exclude each other: then E[g g'] is."""
    within = same_link * (arrival * (1 - arrival))[..., None]
    return within - ~same_link * outer(arrival) if exclusive else within


def _congruence(matrix: Array, moment: Array) -> Array:
    """matrix moment matrix'. For single small matrices, `dot` has a third of the overhead of `@`."""
    if matrix.ndim == 2 == moment.ndim:
        return matrix.dot(moment).dot(matrix.T)
    return matrix @ moment @ matrix.mT


@dataclass(frozen=True)
class StateSpace:
    """`same` is 1 between the rows of `reads` that share a xi.

    `arrival` is the mean of g, and `same_link` marks the outputs that share a g. If the links are `exclusive`, at
    most one g is 1. With `gain_noise`, each entry of K is applied times 1 + gain_noise xi.
    A `periodic` loop repeats its steps for ever.
    """

    open: Array
    seen: Array
    reads: Array
    same: Array
    errors: slice
    arrival: Array | None = None
    same_link: Array | None = None
    exclusive: bool = False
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
        return not (len(self.same) or self.gain_noise) and self.arrival is None and self.modes is None

    @cached_property
    def arrival_covariance(self) -> Array | None:
        if self.arrival is None or self.same_link is None:
            return None
        return arrival_covariance(self.arrival, self.same_link, self.exclusive)

    def scaled(self, factors: Array) -> "StateSpace":
        """With each signal's moment multiplied by its factor, where it enters."""
        roots = np.sqrt(factors)[..., None, :]
        return replace(self, open=self.open * roots, seen=self.seen * roots)

    def in_the_mean(self) -> "StateSpace":
        """With each random gain at its mean. It must have no modes."""
        seen = self.seen if self.arrival is None else self.arrival[..., None] * self.seen
        mean = replace(self, open=self.open[..., : self.width], seen=seen[..., : self.width], arrival=None)
        return replace(mean, reads=self.reads[..., :0, :], same=np.eye(0), gain_noise=0.0)

    def widened(self, placing: Array) -> "StateSpace":
        """With more entries of nu, among which `placing` puts these. It must have no random gains."""
        return replace(self, open=self.open @ placing, seen=self.seen @ placing, reads=self.reads @ placing)

    def signals(self, k: Steps, nu: Array) -> Array:
        """Their moment, from that of nu. The random ones are uncorrelated with nu and with each other."""
        return _with_random(nu, self.reads[k], self.same)

    def in_gain(self, k: Steps, signals: Array) -> Quadratic:
        """The next moment of eta as a quadratic in E K. With a = E g,

        E[(T - K g H) X (T - K g H)'] = (T - K a H) X (T - K a H)' + K (cov g o H X H') K'.
        """
        T, H, V, gain_variance = self.open[k], self.seen[k], None, None
        if self.arrival is None and not self.gain_noise:
            return Quadratic(signals, H, T=T)
        innovation = _congruence(H, signals)
        arrival = np.ones(H.shape[:-1]) if self.arrival is None else self.arrival[k]
        if self.arrival_covariance is not None:
            V = self.arrival_covariance[k] * innovation
        if self.gain_noise:
            gain_variance = self.gain_noise**2 * arrival * diagonal(innovation)
        return Quadratic(signals, arrival[..., None] * H, V, T, gain_variance=gain_variance)

    def padded(self, gains: Array) -> Array:
        """E K."""
        if gains.shape[-2] == self.size:
            return gains
        padded = np.zeros((*gains.shape[:-2], self.size, gains.shape[-1]))
        padded[..., self.errors, :] = gains
        return padded

    def closed(self, gains: Array) -> "ClosedLoop":
        K = self.padded(gains) if self.modes is None else self.padded(gains)[:, None]
        arrival = 1.0 if self.arrival is None else self.arrival[..., None, :]
        gain_variance = self.gain_noise**2 * arrival * K**2 if self.gain_noise else None
        return ClosedLoop(self, self.open - (K * arrival) @ self.seen, self.seen, self.reads, K, gain_variance)


def side_by_side(loops: Sequence[StateSpace], columns: Sequence[slice], modes: Modes) -> StateSpace:
    """One loop that is each of these in one mode, with a wide gain of which each reads its `columns`.

    They have the same nu. Each keeps its own random gains, which are zero in the other modes.
    """
    first, outputs = loops[0], max(own.stop for own in columns)
    steps, width, ends = len(first.open), first.width, np.cumsum([len(loop.same) for loop in loops])
    stacks = [np.zeros((steps, len(loops), rows, width + ends[-1])) for rows in (first.size, outputs)]
    reads, same = np.zeros((steps, len(loops), ends[-1], width)), np.zeros((ends[-1], ends[-1]))
    arrival = np.ones((steps, len(loops), outputs))
    for mode, (loop, own, end) in enumerate(zip(loops, columns, ends, strict=True)):
        random = slice(end - len(loop.same), end)
        signals = np.r_[:width, width + random.start : width + end]
        stacks[0][:, mode][..., signals], stacks[1][:, mode, own][..., signals] = loop.open, loop.seen
        reads[:, mode, random], same[random, random] = loop.reads, loop.same
        arrival[:, mode, own] = 1.0 if loop.arrival is None else loop.arrival
    assert first.same_link is not None
    same_link = np.kron(np.eye(outputs // max(len(first.same_link), 1)), first.same_link) > 0
    lossy = any(loop.arrival is not None for loop in loops)
    changes = {"open": stacks[0], "seen": stacks[1], "reads": reads, "same": same, "same_link": same_link}
    return replace(first, **changes, arrival=arrival if lossy else None, modes=modes)  # type: ignore[arg-type]


def _with_random(nu: Array, reads: Array, same: Array) -> Array:
    if not len(same):
        return nu
    random, width = same * _congruence(reads, nu), nu.shape[-1]
    signals = np.zeros((*random.shape[:-2], width + len(same), width + len(same)))
    signals[..., :width, :width], signals[..., width:, width:] = nu, random
    return signals


class ClosedLoop:
    """A loop under its gains. `mean` is open - E K a seen, and `gain_variance` the variance of each entry of E K g."""

    def __init__(
        self, loop: StateSpace, mean: Array, seen: Array, reads: Array, K: Array, gain_variance: Array | None
    ) -> None:
        self.loop, self.mean, self.seen, self.reads, self.K, self.gain_variance = (
            loop,
            mean,
            seen,
            reads,
            K,
            gain_variance,
        )
        self.plain, self.steps, self.width = loop.plain, len(mean), reads.shape[-1]

    def restricted(self, reaction: Array | None = None) -> "ClosedLoop":
        """The loop on eta alone, when d = reaction eta, or else d = 0."""
        size, width = self.loop.size, self.width

        def on_eta(matrix: Array) -> Array:
            own = matrix[..., :size] if reaction is None else matrix[..., :size] + matrix[..., size:width] @ reaction
            random = np.broadcast_to(matrix[..., width:], (*own.shape[:-1], matrix.shape[-1] - width))
            return np.concatenate([own, random], axis=-1)

        if self.plain:  # then only `mean` is ever read
            return ClosedLoop(self.loop, on_eta(self.mean), self.seen, self.reads[..., :size], self.K, None)
        return ClosedLoop(
            self.loop, on_eta(self.mean), on_eta(self.seen), on_eta(self.reads), self.K, self.gain_variance
        )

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
        moment, covariance = _congruence(self.mean[k], signals), self.loop.arrival_covariance
        if covariance is not None or self.gain_variance is not None:
            innovation = _congruence(self.seen[k], signals)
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
