"""The least value at which a matrix inequality holds, in fewer tests than bisection takes.

Above the edge x*, the log-determinant of the inequality is about

    F(x) = log(x - x*) + a + b x,

so three values that hold give an estimate of x*. The estimate only places the next test. The bracket is the proof.
"""

from collections.abc import Callable, Sequence
from math import inf, log, sqrt

Point = tuple[float, float]


def _estimate(points: Sequence[Point], low: float) -> float | None:
    """The x* above `low` that fits three points (x, F), of which the last has the least x."""
    (x0, F0), (x1, F1), (x2, F2) = points

    def bend(distance: float) -> float:
        """How far F - log(x - x*) is from a line, for x* = x2 - distance."""
        far = (F0 - F1 - log((x0 - x2 + distance) / (x1 - x2 + distance))) / (x0 - x1)
        near = (F1 - F2 - log((x1 - x2 + distance) / distance)) / (x1 - x2)
        return far - near

    nearest, farthest = 1e-17 * x2, x2 - low
    if not (x0 > x1 > x2 and bend(farthest) < 0 < bend(nearest)):
        return None
    for _ in range(30):
        middle = sqrt(nearest) * sqrt(farthest)
        nearest, farthest = (middle, farthest) if bend(middle) > 0 else (nearest, middle)
    return x2 - farthest


def edge(log_det: Callable[[float], float | None], low: float, high: float, precision: float) -> float:
    """A value that holds, and is within the relative `precision` of one that does not.

    `log_det(x)` is None where the inequality fails, as it does at `low`. It holds at `high`.
    """
    points: list[Point] = []
    estimate: float | None = None
    drift = longest = inf
    while high - low > precision * high:
        # Where many eigenvalues crowd at the edge, the estimates creep, and bisection is quicker. So an estimate must
        # be near the one before it, and each of its steps much shorter than the last.
        if estimate is not None and low < estimate and drift / 4 < high - estimate < longest:
            # Only a value that holds tells more, so the test stays above the estimate by its likely error.
            doubt = min(drift, high - estimate) / 16
            trial = min(estimate + max(doubt, 0.3 * precision * high), high * (1 - 0.9 * precision))
            longest = (high - estimate) / 2
        else:
            trial, longest = (low + high) / 2, inf
        if (value := log_det(trial)) is None:
            low = trial
            continue
        high = trial
        points.append((trial, value))
        last, estimate = estimate, _estimate(points[-3:], low) if len(points) >= 3 else None
        drift = inf if last is None or estimate is None else abs(estimate - last)
    return high
