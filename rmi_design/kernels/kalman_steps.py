"""Many steps of `Quadratic.best_gain` and `Quadratic.bound`, with white terms alone, and the estimates they give."""

from typing import Any

import numpy as np

from ..numerics.linalg import EPSILON, HUGE, Array
from ..numerics.rounding import LEAST_SHARE
from .loading import compiled

# Below this share of its diagonal entry, a pivot is left to the NumPy code, which handles singular matrices.
LEAST_PIVOT = 1e-11


@compiled
def kalman_steps(
    states: Any,
    outputs: Any,
    A: Array,
    Q: Array,
    H: Array,
    V: Array,
    predicts_first: bool,
    groups: Array,
    given: Array,
    first: int,
    negligible: float,
    Y: Array,
    drive: Array,
    bounds: Array,
    gains: Array,
    estimates: Array,
    innovations: Array,
) -> tuple[int, bool]:
    """How many steps were done, and whether the allowance for rounding was ever over the share `negligible`.

    `states` and `outputs` only give sizes by their lengths. As tuples, they compile the loops for those sizes.
    A, Q, H, V, `given` and `drive` are stacks, read from the index `first`. `given` is empty for closed-form gains.
    groups[g] marks some rows of the gain, and then the outputs that they read. `Y` is empty for a design.
    bounds[0] and estimates[0] hold the start. innovations[k] gets the innovation and its bound.
    """
    n, m = len(states), len(outputs)
    P, W, L, T = np.empty((n, n)), np.empty((n, n)), np.empty((n, n)), np.empty((n, n))
    C, PC, cross, K = np.empty((m, n)), np.empty((m, n)), np.empty((m, n)), np.empty((m, n))
    R, S, factor = np.empty((m, m)), np.empty((m, m)), np.empty((m, m))
    size, gross, allowance, x = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    seen, noise, solved = np.empty(m), np.empty(m), np.empty(m)
    unit, guarded = 4 * n * EPSILON, False
    for step in range(len(gains)):
        k = first + step
        kA, kQ = (k % len(A) if len(A) > 1 else 0), (k % len(Q) if len(Q) > 1 else 0)
        kH, kV = (k % len(H) if len(H) > 1 else 0), (k % len(V) if len(V) > 1 else 0)
        kK = k % len(given) if len(given) > 1 else 0
        for i in range(n):
            size[i] = np.sqrt(abs(bounds[step, i, i]))
            allowance[i] = 0.0
            for j in range(n):
                P[i, j], T[i, j] = bounds[step, i, j], A[kA, i, j]
        # A missing sample is an output that sees nothing.
        for a in range(m):
            seen[a] = 0.0 if len(Y) and np.isnan(Y[step, a]) else 1.0
        for a in range(m):
            for j in range(n):
                C[a, j] = seen[a] * H[kH, a, j]
            for b in range(m):
                R[a, b] = seen[a] * seen[b] * V[kV, a, b]

        # P- = A P A' + Q
        if predicts_first:
            for i in range(n):
                reach = 0.0
                for j in range(n):
                    total = 0.0
                    for c in range(n):
                        total += T[i, c] * P[j, c]
                    W[i, j] = total
                    reach += abs(T[i, j]) * size[j]
                allowance[i] = unit * reach * reach
            for i in range(n):
                for j in range(i + 1):
                    total = Q[kQ, i, j]
                    for c in range(n):
                        total += W[i, c] * T[j, c]
                    P[i, j] = P[j, i] = total
                P[i, i] += allowance[i]
            for i in range(n):
                size[i] = np.sqrt(abs(P[i, i]))

        # S = C P C' + R, and cross = (T P C')'
        for a in range(m):
            for i in range(n):
                total = 0.0
                for c in range(n):
                    total += P[i, c] * C[a, c]
                PC[a, i] = total
            for b in range(a + 1):
                total = R[a, b]
                for c in range(n):
                    total += PC[a, c] * C[b, c]
                S[a, b] = S[b, a] = total
            for i in range(n):
                total = PC[a, i] if predicts_first else 0.0
                if not predicts_first:
                    for c in range(n):
                        total += T[i, c] * PC[a, c]
                cross[a, i] = total
                K[a, i] = given[kK, i, a] if len(given) else 0.0

        # K S = cross', group by group, through S = F D F'. The inverse of D is kept on the diagonal of F.
        for g in range(0 if len(given) else len(groups)):
            for a in range(m):
                factor[a, a] = 0.0
                if not groups[g, n + a] or S[a, a] == 0.0:
                    for b in range(a):
                        factor[a, b] = 0.0
                    continue
                pivot = S[a, a]
                for b in range(a):
                    total = S[a, b]
                    for c in range(b):
                        total -= solved[c] * factor[b, c]
                    solved[b], factor[a, b] = total, total * factor[b, b]
                    pivot -= total * factor[a, b]
                if not pivot > max(LEAST_PIVOT * S[a, a], 1e-300):
                    return step, guarded
                factor[a, a] = 1 / pivot
            for i in range(n):
                if groups[g, i]:
                    for a in range(m):
                        total = cross[a, i]
                        for b in range(a):
                            total -= factor[a, b] * solved[b]
                        solved[a] = total
                    for a in range(m - 1, -1, -1):
                        total = solved[a] * factor[a, a]
                        for b in range(a + 1, m):
                            total -= factor[b, a] * K[b, i]
                        K[a, i] = total

        # P+ = L P L' + K R K' (+ Q), with L = T - K C, and the allowance of `Quadratic.allowance`
        for a in range(m):
            total = 0.0
            for j in range(n):
                total += abs(C[a, j]) * size[j]
            solved[a], noise[a] = total, np.sqrt(abs(R[a, a]))
            for i in range(n):
                total = 0.0
                for b in range(m):
                    total += R[a, b] * K[b, i]
                PC[a, i] = total
        for i in range(n):
            gross[i], net, through = (size[i] if predicts_first else 0.0), 0.0, 0.0
            for j in range(n):
                total = (1.0 if i == j else 0.0) if predicts_first else T[i, j]
                gross[i] += 0.0 if predicts_first else abs(total) * size[j]
                for a in range(m):
                    total -= K[a, i] * C[a, j]
                L[i, j] = total
                net += abs(total) * size[j]
            for a in range(m):
                gross[i] += abs(K[a, i]) * solved[a]
                through += abs(K[a, i]) * noise[a]
                gains[step, i, a] = K[a, i]
            own = 0.0 if predicts_first else abs(Q[kQ, i, i])
            gross[i] = unit * (gross[i] * (net + LEAST_SHARE * gross[i]) + through * through + own)
            for j in range(n):
                total = 0.0
                for c in range(n):
                    total += L[i, c] * P[j, c]
                W[i, j] = total
        for i in range(n):
            for j in range(i + 1):
                total = 0.0 if predicts_first else Q[kQ, i, j]
                for c in range(n):
                    total += W[i, c] * L[j, c]
                for a in range(m):
                    total += K[a, i] * PC[a, j]
                bounds[step + 1, i, j] = bounds[step + 1, j, i] = total
            bounds[step + 1, i, i] += gross[i]
            if not abs(bounds[step + 1, i, i]) < HUGE:
                return step, guarded

        # The allowance is negligible while negligible P+ - diag(allowance) has positive pivots.
        for i in range(n if negligible and not guarded else 0):
            for j in range(i + 1):
                total = negligible * bounds[step + 1, i, j] - (gross[i] + allowance[i] if i == j else 0.0)
                for c in range(j):
                    total -= W[i, c] * W[j, c] * x[c]
                W[i, j] = total
            guarded = guarded or not W[i, i] > 0.0
            x[i] = 1 / W[i, i]

        # x+ = A x + drive + K (y - C x), where the sample sees the prediction in the filter form
        if len(Y):
            for i in range(n):
                total = drive[step, i] if len(drive) else 0.0
                for j in range(n):
                    total += T[i, j] * estimates[step, j]
                x[i] = total
            for a in range(m):
                total = Y[step, a]
                for j in range(n):
                    total -= C[a, j] * (x[j] if predicts_first else estimates[step, j])
                innovations[step, 0, a], innovations[step, 1, a] = total, S[a, a] if seen[a] else np.nan
                solved[a] = total if seen[a] else 0.0
            for i in range(n):
                for a in range(m):
                    x[i] += K[a, i] * solved[a]
                estimates[step + 1, i] = x[i]
                if not np.isfinite(x[i]):
                    return step, guarded
    return len(gains), guarded
