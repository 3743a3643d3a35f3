"""One online step in the filter form with joined terms, for many runs at once.

It is the twin of `Loop.in_gain`, `Joined.best_gain` and `Joined.bound`, where each row of the gain has one free
entry. Arrays have the runs on their last axis, so that every inner loop runs along it.
"""

import numpy as np

from ..numerics.linalg import EPSILON, TINY, Array
from ..numerics.rounding import LEAST_SHARE
from .loading import compiled

# So many runs at a time, whose matrices then stay in the processor's cache.
LANES = 128


@compiled
def _moved(M: Array, P: Array, size: Array, work: Array, out: Array) -> None:
    """M P M' with the allowance for rounding, for a matrix M that all runs share. `size` is rms(P)."""
    n = len(M)
    for i in range(n):
        for j in range(n):
            for r in range(LANES):
                work[i, j, r] = 0.0
                out[i, j, r] = 0.0
        for c in range(n):
            entry = M[i, c]
            if entry != 0.0:
                for j in range(n):
                    for r in range(LANES):
                        work[i, j, r] += entry * P[c, j, r]
                for r in range(LANES):
                    out[i, i, r] += abs(entry) * size[c, r]
        for r in range(LANES):
            out[i, i, r] *= 4 * n * EPSILON * out[i, i, r]
    for j in range(n):
        for c in range(n):
            entry = M[j, c]
            if entry != 0.0:
                for i in range(j, n):
                    for r in range(LANES):
                        out[i, j, r] += entry * work[i, c, r]


@compiled
def _join_weights(squares: Array, count: int, total: Array) -> None:
    """As `join_weights`, in place on the first rows."""
    total[:] = 0.0
    for t in range(count):
        for r in range(LANES):
            squares[t, r] = np.sqrt(max(squares[t, r], 0.0))
            total[r] += squares[t, r]
    for t in range(count):
        for r in range(LANES):
            floor = 1e-12 * total[r] + TINY
            squares[t, r] = (total[r] + count * floor) / (squares[t, r] + floor)


@compiled
def joined_runs(
    moves: Array,
    Q: Array,
    H: Array,
    inside: Array,
    apart: Array,
    reads: Array,
    rounds: int,
    estimates: Array,
    errors: Array,
    white: Array,
    bounds: Array,
    gains: Array,
) -> None:
    """Replace `bounds` [row, column, run] by the next ones, and fill `gains` [row, output, run].

    moves[0] is A, and the others are the uncertain directions. Row i of the gain reads output reads[i], or none if
    that is -1. `inside`, `apart` and errors[output, run] are the variances of the sample's terms, and white[output,
    run] adds to `apart`. With `rounds` below 0, the `gains` are given.
    """
    n, m, terms, runs = len(Q), len(H), len(moves), bounds.shape[-1]
    ahead = np.eye(n)
    for i in range(n):
        for j in range(n):
            for c in range(n):
                ahead[i, j] += moves[0, c, i] * moves[0, c, j]
    P, X, work = np.empty((n, n, LANES)), np.empty((n, n, LANES)), np.empty((n, n, LANES))
    parts, PH = np.empty((terms, n, n, LANES)), np.empty((m, n, LANES))
    x, size, K = np.empty((n, LANES)), np.empty((n, LANES)), np.empty((n, LANES))
    d, S, cross, inverse = np.empty((m, LANES)), np.empty((m, LANES)), np.empty((m, LANES)), np.empty((m, LANES))
    V = np.empty((m, LANES))
    weights, total, start = np.empty((max(terms, m + 1, 2), LANES)), np.empty(LANES), np.empty(LANES)
    for first in range(0, runs, LANES):
        # In the last block, the spare lanes repeat a run.
        count = min(LANES, runs - first)
        weights[:2] = 0.0
        for i in range(n):
            for j in range(n):
                for r in range(count):
                    P[i, j, r] = bounds[i, j, first + r]
                P[i, j, count:] = P[i, j, 0]
            for r in range(LANES):
                x[i, r] = estimates[i, first + min(r, count - 1)]
            for r in range(LANES):
                size[i, r] = np.sqrt(abs(P[i, i, r]))
                weights[0, r] += x[i, r] * x[i, r]
                weights[1, r] += P[i, i, r]
        for a in range(m):
            for r in range(LANES):
                d[a, r] = errors[a, first + min(r, count - 1)]
                V[a, r] = apart[a] + white[a, first + min(r, count - 1)]

        # P- = join(A P A', E_j X E_j') + Q, where X = join(x x', P) bounds the state's moment
        _moved(moves[0], P, size, work, parts[0])
        if terms > 1:
            _join_weights(weights, 2, total)
            for i in range(n):
                for j in range(n):
                    for r in range(LANES):
                        X[i, j, r] = weights[0, r] * x[i, r] * x[j, r] + weights[1, r] * P[i, j, r]
                for r in range(LANES):
                    size[i, r] = np.sqrt(abs(X[i, i, r]))
        weights[:] = 0.0
        for t in range(terms):
            if t:
                _moved(moves[t], X, size, work, parts[t])
            for i in range(n):
                for j in range(i + 1):
                    entry = ahead[i, j] * (1.0 if i == j else 2.0)
                    for r in range(LANES):
                        weights[t, r] += entry * parts[t, i, j, r]
        _join_weights(weights, terms, total)
        start[:] = 0.0
        for i in range(n):
            for j in range(i + 1):
                for r in range(LANES):
                    total[r] = Q[i, j]
                for t in range(terms):
                    for r in range(LANES):
                        total[r] += weights[t, r] * parts[t, i, j, r]
                for r in range(LANES):
                    P[i, j, r] = total[r]
                for r in range(LANES):
                    P[j, i, r] = total[r]
            for r in range(LANES):
                size[i, r] = np.sqrt(abs(total[r]))
                start[r] += total[r]

        # The gain and the weights in turn, as in `Joined.best_gain`
        for a in range(m):
            PH[a], S[a], cross[a] = 0.0, inside[a], 0.0
            for c in range(n):
                entry = H[a, c]
                if entry != 0.0:
                    for i in range(n):
                        for r in range(LANES):
                            PH[a, i, r] += entry * P[c, i, r]
            for i in range(n):
                entry, own = H[a, i], 1.0 if reads[i] == a else 0.0
                for r in range(LANES):
                    S[a, r] += entry * PH[a, i, r]
                    cross[a, r] += own * PH[a, i, r] * PH[a, i, r]
        weights[:] = 1.0
        for _ in range(rounds + 1):
            for r in range(LANES):
                total[r] = start[r]
            for a in range(m):
                for r in range(LANES):
                    whole = S[a, r] + (weights[a + 1, r] * d[a, r] + V[a, r]) / weights[0, r]
                    inverse[a, r] = 1 / whole if whole > TINY else 0.0
            for a in range(m):
                for r in range(LANES):
                    along = cross[a, r] * inverse[a, r]
                    total[r] += along * (S[a, r] * inverse[a, r] - 2)
                    weights[a + 1, r] = along * inverse[a, r] * d[a, r]
            for r in range(LANES):
                weights[0, r] = max(total[r], 1e-14 * start[r])
            _join_weights(weights, m + 1, total)
        for i in range(n):
            a = max(reads[i], 0)
            for r in range(LANES):
                K[i, r] = PH[a, i, r] * inverse[a, r] if rounds >= 0 else gains[i, a, first + min(r, count - 1)]
            if reads[i] < 0:
                K[i] = 0.0
        if rounds < 0:  # the weights for these gains, as in `Joined.factors`
            weights[:], total[:] = 0.0, start
            for i in range(n):
                a = max(reads[i], 0)
                for r in range(LANES):
                    total[r] += K[i, r] * (K[i, r] * S[a, r] - 2 * PH[a, i, r])
                    weights[a + 1, r] += K[i, r] * K[i, r] * d[a, r]
            for r in range(LANES):
                weights[0, r] = max(total[r], 1e-14 * start[r])
            _join_weights(weights, m + 1, total)

        # P+ = lead L P- L' + K V K', with L = I - K H, and the allowance of `Quadratic.allowance`
        for a in range(m):
            for r in range(LANES):
                S[a, r] = weights[0, r] * inside[a] + weights[a + 1, r] * d[a, r] + V[a, r]
        for i in range(n):
            a = max(reads[i], 0)
            for r in range(count):
                gains[i, a, first + r] = K[i, r]
            # X holds L, and work holds L P-. Only the entries of L that can be nonzero are read.
            work[i] = 0.0
            for r in range(LANES):
                x[i, r], total[r] = size[i, r], 0.0
            for c in range(n):
                entry = H[a, c]
                if entry != 0.0 or c == i:
                    for r in range(LANES):
                        X[i, c, r] = (1.0 if c == i else 0.0) - K[i, r] * entry
                    for r in range(LANES):
                        x[i, r] += abs(K[i, r] * entry) * size[c, r]
                        total[r] += abs(X[i, c, r]) * size[c, r]
                    for j in range(n):
                        for r in range(LANES):
                            work[i, j, r] += X[i, c, r] * P[c, j, r]
            for r in range(LANES):
                gross = weights[0, r] * x[i, r] * (total[r] + LEAST_SHARE * x[i, r])
                x[i, r] = 4 * n * EPSILON * (gross + K[i, r] * K[i, r] * S[a, r])
        for j in range(n):
            a = max(reads[j], 0)
            for i in range(j, n):
                total[:] = 0.0
                for c in range(n):
                    if H[a, c] != 0.0 or c == j:
                        for r in range(LANES):
                            total[r] += work[i, c, r] * X[j, c, r]
                same, own = 1.0 if reads[i] == reads[j] else 0.0, 1.0 if i == j else 0.0
                for r in range(LANES):
                    total[r] = weights[0, r] * total[r] + same * K[i, r] * K[j, r] * S[a, r] + own * x[i, r]
                for r in range(count):
                    bounds[i, j, first + r] = total[r]
                for r in range(count):
                    bounds[j, i, first + r] = total[r]
