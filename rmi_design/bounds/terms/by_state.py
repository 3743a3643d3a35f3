"""The priced bound on each state's own variance in closed form, where every term has a fixed size.

For one direction v, the best prices are those of Minkowski's inequality. They need no weight as large as the network,
and so serve where a duel would take too long. Write v'e(k) as a sum over the steps before k. Each adds white noise,
which is uncorrelated with all that came earlier, and terms of unknown correlation. So from the oldest step on, the root
mean square r of the sum grows at most as

    r^2  <-  (sqrt(r^2 + white^2) + the sum of the terms' sizes)^2 + apart^2,

where `apart` is white noise that no term depends on. The matrix bound covers whatever is older.
"""

from typing import NamedTuple

import numpy as np

from ...loop.variance import VarianceLoop
from ...numerics.linalg import EPSILON, RANK_TOLERANCE, Array, apply, diagonal
from ...pulse import beat

# Older steps are left to the matrix bound once they hold this share of a variance. That costs about 0.2% of it.
OLDER = 1e-6
# The look back stops after so many multiplications, or steps: about half a second.
MOST_PRODUCTS, MOST_LAGS = 2e9, 5000
# More than rounding can take from sums of positive terms.
ROUNDING = 1 + 1e-9


class _Lag(NamedTuple):
    """For the steps from `first` on, what the step so far back adds to each state's mean square, by kind of signal."""

    first: int
    white: Array
    unknown: Array
    apart: Array


class ImpulseResponse:
    """`variances[k, state]` for k = 0..N, found by looking `lags` steps back, for a plain loop with no delays.

    `bounds` hold for k = 0..N.
    """

    def __init__(self, variance: VarianceLoop, gains: Array, bounds: Array) -> None:
        self._loop, steps, size = variance.loop, len(gains), variance.states
        self._mean = self._loop.closed(gains).mean
        terms = variance.members[variance.members[:, 0] == 0, size:]
        joined = variance.members[:, size:].any(axis=0)
        self._kinds = np.vstack([joined & ~terms.any(axis=0), ~joined, terms]).T
        lags, rows = self._looked_back(bounds, *self._rounding(gains, bounds))
        self.lags = len(lags)

        oldest = np.arange(steps) + 1 - self.lags
        older = bounds[oldest % steps if self._loop.periodic else oldest.clip(0)]
        squares = ((rows @ older) * rows).sum(axis=-1).clip(0)
        squares += 1e-14 * (np.abs(rows) @ np.sqrt(np.abs(np.einsum("kii->ki", older)))[..., None])[..., 0] ** 2
        for lag in reversed(lags):
            root = np.sqrt(squares[lag.first :] + lag.white)
            squares[lag.first :] = (root + lag.unknown) ** 2 + lag.apart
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

    def _looked_back(self, bounds: Array, hidden_signals: Array, hidden_error: Array) -> tuple[list[_Lag], Array]:
        """rows[k] takes the error `lag` steps before k + 1 to that at k + 1."""
        periodic, (steps, size, _) = self._loop.periodic, self._mean.shape
        carry, entering = self._mean[..., :size], self._mean[..., size:]
        rows, last = np.broadcast_to(np.eye(size), carry.shape).copy(), np.arange(steps)
        most = int(np.clip(MOST_PRODUCTS // (3 * self._mean.size * size), 1, MOST_LAGS))
        lags, total = [], np.zeros((steps, size))
        for lag in range(most if periodic else min(most, steps)):
            beat()
            first = 0 if periodic else lag
            at = (last[first:] - lag) % steps
            sizes = np.abs(rows[first:])
            squares = (rows[first:] @ entering[at]) ** 2 @ self._kinds + (sizes @ hidden_signals[at]) ** 2
            unknown = np.sqrt(squares[..., 2:]).sum(axis=-1) + apply(sizes, hidden_error[at])
            lags.append(_Lag(first, squares[..., 0], unknown, squares[..., 1]))
            rows[first:], total[first:] = rows[first:] @ carry[at], total[first:] + squares.sum(axis=-1)
            if lag % 8 == 7 and (((rows[first:] @ bounds[at]) * rows[first:]).sum(-1) <= OLDER * total[first:]).all():
                break
        return lags, rows
