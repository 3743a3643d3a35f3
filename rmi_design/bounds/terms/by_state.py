"""A bound on each state's own variance, which does not grow with the number of links.

One matrix above the whole error must cover every link's error lining up, in every direction at once. One direction v
needs less. Write v'e(k) as a sum over the steps before k. Each adds white noise, which is uncorrelated with all that
came earlier, and terms of unknown correlation, for which Minkowski's inequality holds. So from the oldest step on, the
root mean square r of the sum grows at most as

    r^2  <-  (sqrt(r^2 + white^2) + the sum of the terms' sizes)^2 + apart^2,

where `apart` is white noise that no term depends on. The matrix bound covers whatever is older.
"""

from typing import NamedTuple

import numpy as np

from ...loop.variance import VarianceLoop
from ...numerics.linalg import EPSILON, RANK_TOLERANCE, TINY, Array, apply, diagonal

# Older steps are left to the matrix bound once they hold this share of a variance. That costs about 0.2% of it.
OLDER = 1e-6
# The look back stops after so many multiplications, or steps: about half a second.
MOST_PRODUCTS, MOST_LAGS = 2e9, 5000
# More than rounding can take from sums of positive terms.
ROUNDING = 1 + 1e-9


class _Lag(NamedTuple):
    """For the steps from `first` on, what step `at` adds to each state's mean square: by kind of signal, and in all."""

    first: int
    at: Array
    white: Array
    unknown: Array
    apart: Array
    rows: Array | None


class ImpulseResponse:
    """`variances[k, state]` for k = 0..N, found by looking `lags` steps back, for a plain loop with no delays.

    `bounds` hold for k = 0..N. It keeps each lag's response only if it is to be asked for its `gradient`.
    """

    def __init__(self, variance: VarianceLoop, gains: Array, bounds: Array, gradient: bool = False) -> None:
        self._loop, steps, size = variance.loop, len(gains), variance.states
        self._mean = self._loop.closed(gains).mean
        terms = variance.members[variance.members[:, 0] == 0, size:]
        joined = variance.members[:, size:].any(axis=0)
        self._kinds = np.vstack([joined & ~terms.any(axis=0), ~joined, terms]).T
        self._lags, self._rows = self._looked_back(bounds, *self._rounding(gains, bounds), gradient)
        self.lags, rows = len(self._lags), self._rows

        oldest = np.arange(steps) + 1 - self.lags
        self._older = older = bounds[oldest % steps if self._loop.periodic else oldest.clip(0)]
        squares = ((rows @ older) * rows).sum(axis=-1).clip(0)
        squares += 1e-14 * (np.abs(rows) @ np.sqrt(np.abs(np.einsum("kii->ki", older)))[..., None])[..., 0] ** 2
        self._roots = []
        for lag in reversed(self._lags):
            root = np.sqrt(squares[lag.first :] + lag.white)
            squares[lag.first :] = (root + lag.unknown) ** 2 + lag.apart
            self._roots += [root] * gradient
        start = squares[-1] if self._loop.periodic else bounds[0].diagonal()
        self.variances = ROUNDING * np.vstack([start, squares])

    def _rounding(self, gains: Array, bounds: Array) -> tuple[Array, Array]:
        """What rounding can hide of each state's root mean square in one step: by kind of signal, and in the error.

        Both follow the sizes before T - K H cancels, which huge gains make large. The signals are roots of their
        moments, and so lack the eigenvalues that count as rounding.
        """
        loop, size = self._loop, self._mean.shape[1]
        moved, seen = (np.sqrt(part[..., size:] ** 2 @ self._kinds) for part in (loop.open, loop.seen))
        signals = moved + np.abs(gains) @ seen
        carry = np.abs(loop.open[..., :size]) + np.abs(gains) @ np.abs(loop.seen[..., :size])
        error = apply(carry, np.sqrt(np.abs(diagonal(bounds[:-1]))))
        count = size + gains.shape[-1]
        return np.sqrt(2 * count * RANK_TOLERANCE) * signals, count * EPSILON * error

    def _looked_back(
        self, bounds: Array, hidden_signals: Array, hidden_error: Array, keeps_rows: bool
    ) -> tuple[list[_Lag], Array]:
        """rows[k] takes the error `lag` steps before k + 1 to that at k + 1."""
        periodic, (steps, size, _) = self._loop.periodic, self._mean.shape
        carry, entering = self._mean[..., :size], self._mean[..., size:]
        rows, last = np.broadcast_to(np.eye(size), carry.shape).copy(), np.arange(steps)
        most = int(np.clip(MOST_PRODUCTS // (3 * self._mean.size * size), 1, MOST_LAGS))
        lags, total = [], np.zeros((steps, size))
        for lag in range(most if periodic else min(most, steps)):
            first = 0 if periodic else lag
            at = (last[first:] - lag) % steps
            sizes = np.abs(rows[first:])
            squares = (rows[first:] @ entering[at]) ** 2 @ self._kinds + (sizes @ hidden_signals[at]) ** 2
            unknown = np.sqrt(squares[..., 2:]).sum(axis=-1) + apply(sizes, hidden_error[at])
            kept = rows[first:].copy() if keeps_rows else None
            lags.append(_Lag(first, at, squares[..., 0], unknown, squares[..., 1], kept))
            rows[first:], total[first:] = rows[first:] @ carry[at], total[first:] + squares.sum(axis=-1)
            if lag % 8 == 7 and (((rows[first:] @ bounds[at]) * rows[first:]).sum(-1) <= OLDER * total[first:]).all():
                break
        return lags, rows

    def gradient(self, weights: Array) -> Array:
        """Of the weighted sum of the variances over k = 1..N, in the gains. The bound on what is older is held."""
        size, kinds = self._mean.shape[1], self._kinds
        # From the newest step back: the derivative in r^2, and in what each lag adds to it.
        by_square, by_lag = weights.copy(), []
        for lag, root in zip(self._lags, self._roots[::-1], strict=True):
            apart = by_square[lag.first :].copy()
            by_square[lag.first :] *= 1 + lag.unknown / (root + TINY**0.5)
            by_lag.append((by_square[lag.first :].copy(), apart, apart * (root + lag.unknown)))
        # From the oldest step on: the derivative in the rows, and in the closed loop of each step.
        by_rows, by_loop = 2 * by_square[..., None] * (self._rows @ self._older), np.zeros(self._mean.shape)
        for lag, (white, apart, unknown) in zip(self._lags[::-1], by_lag[::-1], strict=True):
            assert lag.rows is not None
            responses = lag.rows @ self._mean[lag.at][..., size:]
            by_term = unknown[..., None] / np.sqrt(responses**2 @ kinds[:, 2:] + TINY)
            by_kind = np.concatenate([white[..., None], apart[..., None], by_term], axis=-1)
            by_product = np.concatenate([by_rows[lag.first :], 2 * responses * (by_kind @ kinds.T)], axis=-1)
            by_loop[lag.at] += lag.rows.mT @ by_product
            by_rows[lag.first :] = by_product @ self._mean[lag.at].mT
        return -by_loop @ self._loop.seen.mT
