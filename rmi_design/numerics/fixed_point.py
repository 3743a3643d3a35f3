"""Fixed points of maps between second moments, and matrices that such a map provably takes into themselves.

A map gives (F(X), carry), where carry X carry' is the main part of F's derivative. Each iteration solves that
part exactly, by a Lyapunov equation, which is Newton's method if it is all of the derivative. Anderson mixing
accounts for the rest. Leading axes are a batch.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from ..pulse import beat
from .linalg import (
    CHUNK,
    HUGE,
    Array,
    covering_factor,
    diagonal,
    diagonal_matrix,
    divide,
    outer,
    sandwich,
    symmetric,
    times,
)
from .rounding import rms
from .units import reached_sizes

MomentMap = Callable[[Array], tuple[Array, Array]]

# The share of its own diagonal by which a settled matrix lies above its image. The next is tried on failure.
# A slow mode adds it up over many steps, and whether the first holds rests on rounding, so the second is near.
MARGINS = (1e-11, 3e-10, 1e-8, 1e-5)
MIXED = 8
# An error with this share of a state's variance is lost in the state's last four digits.
NEGLIGIBLE = 1e-24


class Unsettled(OverflowError):
    """There is no steady bound, for the reason that the message gives."""


def spectral_radius(matrix: Array) -> float:
    if not np.isfinite(matrix).all():
        return np.inf
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0.0))


def growth_bound(step: Callable[[Array], Array], X: Array) -> float:
    """An upper bound on the growth rate of a monotone, homogeneous map.

    F(X) <= c X proves the rate c, for any X > 0 (Collatz and Wielandt). Power iteration only looks for a good X.
    """
    least, floor = np.inf, 1e-10 * X
    for _ in range(max(20, min(2000, 2_000_000 // X.size))):
        following = step(X)
        rate = covering_factor(following, X)
        if not rate > 1e-20 or covering_factor(X, following + rate * floor) * rate < 1 + 1e-8:
            return min(least, rate)
        least = min(least, rate)
        # Averaging damps a rotation.
        X = 0.25 * X + 0.75 * following / rate
        X = X / (diagonal(X) / diagonal(floor)).max() * 1e10 + floor
    return least


def lyapunov_by_doubling(carry: Array, source: Array) -> Array | None:
    """The sum of carry^j source carry'^j, two to the n terms after n rounds. It takes a batch."""
    for _ in range(50):
        beat()
        source = source + sandwich(carry, source)
        carry = times(carry, carry)
        size = abs(carry).max(initial=0.0)
        if size < 1e-9:
            return source
        if not size < 1e30:
            break
    return None


def lyapunov(carry: Array, source: Array, scale: Array) -> Array | None:
    """X = carry X carry' + source, or None if carry is not stable. X is about `scale` scale' in size."""
    if carry.ndim == 3 == source.ndim and len(carry) == len(source) > CHUNK:
        # A chunk stays in the processor's cache through all its rounds.
        solution = np.empty_like(source)
        for first in range(0, len(source), CHUNK):
            own = slice(first, first + CHUNK)
            if (part := lyapunov_by_doubling(carry[own].copy("F"), source[own].copy("F"))) is None:
                return None
            solution[own] = part
        return solution
    if carry.ndim > 2 or source.ndim > 2:
        return lyapunov_by_doubling(carry, source)
    balanced = carry * scale / scale[:, None]
    # Doubling needs only products, and unlike SciPy's solver it has no warnings to silence.
    with np.errstate(all="ignore"):
        if np.abs(balanced).max() > 1e4:  # the sizes are not yet near those of X
            return lyapunov_by_doubling(carry, source)
        scaled = lyapunov_by_doubling(balanced, source / outer(scale))
    return None if scaled is None else symmetric(scaled) * outer(scale)


def least_sizes(X: Array, carry: Array) -> Array:
    """For each entry of a moment near X, a variance that is as good as zero, in any units."""
    return NEGLIGIBLE * reached_sizes(carry, rms(X)) ** 2 if X.any() else np.full(X.shape[:-1], 1e-100)


def own_sizes(X: Array, least: Array | float = 0.0) -> Array:
    return np.maximum(np.abs(diagonal(X)), least)


class Anderson:
    """Extrapolates an iteration X <- X + step from its last few steps."""

    def __init__(self) -> None:
        self._steps: deque[Array] = deque(maxlen=MIXED)
        self._points: deque[Array] = deque(maxlen=MIXED)

    def forget(self) -> None:
        self._steps.clear()
        self._points.clear()

    def following(self, X: Array, step: Array, units: Array) -> Array:
        plain = X + step
        self._steps.append(step)
        self._points.append(plain)
        if len(self._steps) == 1:
            return plain
        *steps, _ = self._steps
        gram, slopes = np.zeros((len(steps),) * 2), np.zeros(len(steps))
        chunks = [slice(first, first + CHUNK) for first in range(0, len(X), CHUNK)] if X.ndim == 3 else [slice(None)]
        for own in chunks:
            last = (step[own] / units[own]).ravel("F")
            differences = np.array([(earlier[own] / units[own]).ravel("F") for earlier in steps]) - last
            gram, slopes = gram + differences @ differences.T, slopes + differences @ last
        shares, mixed = divide(-slopes[None], gram)[0], np.empty_like(plain)
        for own in chunks:
            moves = (share * (point[own] - plain[own]) for share, point in zip(shares, self._points, strict=False))
            mixed[own] = sum(moves, plain[own])
        # A moment's diagonal stays positive, and a leap far past the plain step is rounding.
        if (diagonal(mixed) >= 0.1 * diagonal(plain)).all() and np.isfinite(mixed).all():
            return mixed
        self.forget()
        return plain


def fixed_point(
    step: MomentMap, start: Array, tolerance: float, iterations: int, distribution: Array | None = None
) -> tuple[Array, bool]:
    """The last iterate, and whether each entry of F(X) - X is within `tolerance` of its own size.

    With a `distribution`, the first axis holds moments conditional on outcomes of these probabilities, and `carry`
    moves their mean.
    """
    X, mixing, best, stalled, least = start, Anderson(), np.inf, 0, None
    for _ in range(iterations):
        following, carry = step(X)
        if not np.abs(following).max(initial=0.0) < HUGE:
            return X, False
        least = least_sizes(following, carry) if least is None else least
        scale = np.sqrt(own_sizes(following, least))
        residual = following - X
        distance = float(np.abs(residual / outer(scale)).max(initial=0.0))
        if distance <= tolerance:
            return X, True
        stalled = 0 if distance < 0.9 * best else stalled + 1
        best = min(best, distance)
        if best < 1e-9 and stalled > 5:
            return X, False
        if distribution is None:
            change = lyapunov(carry, residual, scale)
        else:
            later = lyapunov(carry, sandwich(carry, np.tensordot(distribution, residual, 1)), distribution @ scale)
            change = None if later is None else residual + later
        if change is None or (diagonal(X + change) < -1e-6 * scale**2).any():
            mixing.forget()
            X = following
        else:
            X = mixing.following(X, change, outer(scale))
    return X, False


def is_definite(X: Array) -> bool:
    if X.shape[-1] == 1:
        return bool((X > 0).all())
    try:
        return bool(np.isfinite(np.linalg.cholesky(X)).all())
    except np.linalg.LinAlgError:
        return False


def with_margin(X: Array, margin: float, least: Array | float = 0.0) -> Array:
    return X + diagonal_matrix(margin * own_sizes(X, least))


def invariant(step: MomentMap, start: Array, distribution: Array | None = None, iterations: int = 150) -> Array | None:
    """An X > 0 with F(X) < X, a little above the least fixed point of a monotone F; None if none was found.

    The iteration only proposes. Both inequalities are checked on what it returns.
    """
    least = least_sizes(*step(start))
    for margin in MARGINS:

        def raised(X: Array, margin: float = margin) -> tuple[Array, Array]:
            following, carry = step(X)
            return with_margin(following, margin, least), carry

        X, _ = fixed_point(raised, start, margin / (2 * start.shape[-1]), iterations, distribution)
        image, _ = step(X)
        if is_definite(X) and is_definite(X - image):
            return X
        # A larger margin helps only where the iteration came close.
        if not np.abs((image - X) / outer(np.sqrt(own_sizes(X, least)))).max() < 1e-5 or (diagonal(X) < 0).any():
            return None
        start = X
    return None
