"""With no random terms, gamma is the largest singular value of a linear map, which is quick to estimate."""

from collections.abc import Sequence

import numpy as np

from ..numerics.linalg import Array
from ..numerics.threads import scipy_on_one_thread
from ..pulse import beat

TOLERANCE = 1e-6
MOST_RESTARTS = 12
# Each divides the spacing by 3, and so the error of a smooth peak by 9.
ZOOMS = 9


def largest_gain(initial: Array, loops: Sequence[Array], outputs: Array) -> float | None:
    """By Lanczos' method, of the map from the initial error and the disturbances to the z(k); None if it fails.

    loops[k] takes [eta(k); d(k)] to eta(k + 1), and z(k) = outputs[k] eta(k).
    """
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

    steps, (size, width) = len(loops), loops[0].shape

    def gram(z: Array) -> Array:
        """The adjoint map backwards in time, and then the map itself forwards."""
        beat()
        weights = np.einsum("kzi,kz->ki", outputs, z.reshape(steps + 1, -1))
        signals = np.zeros((steps + 1, width))
        etas = signals[:, :size]
        for k in reversed(range(steps)):
            np.dot(etas[k + 1] + weights[k + 1], loops[k], out=signals[k])
        etas[0] = initial @ ((etas[0] + weights[0]) @ initial)
        for k in range(steps):
            np.dot(loops[k], signals[k], out=etas[k + 1])
        return np.einsum("kzi,ki->kz", outputs, etas).ravel()

    count = outputs.shape[0] * outputs.shape[1]
    if count < 4:
        return None
    operator, start = LinearOperator((count, count), gram, dtype=float), np.random.default_rng(0).normal(size=count)
    try:
        with np.errstate(all="ignore"), scipy_on_one_thread(size):
            if not np.isfinite(start := gram(start)).all() or not 1e-100 < np.abs(start).max() < 1e100:
                return None
            (largest,), _ = eigsh(
                operator, 1, which="LA", v0=start, tol=TOLERANCE, maxiter=MOST_RESTARTS, ncv=min(count, 20)
            )
    except ArpackError:
        return None
    return float(np.sqrt(largest)) if largest > 0 else None


def peak_gain(loop: Array, output: Array) -> float | None:
    """The largest singular value over frequency, of a constant loop [F, G] with z = output eta.

    A peak lies near a pole's angle or on a broad hump. So a grid holds those angles, and closes in on its best point.
    """
    F, G = np.hsplit(loop, [len(loop)])
    angles = np.unique(np.concatenate([np.abs(np.angle(np.linalg.eigvals(F))), np.linspace(0, np.pi, 16)]))
    try:
        for _ in range(ZOOMS):
            response = output @ np.linalg.solve(np.exp(1j * angles)[:, None, None] * np.eye(len(F)) - F, G)
            gains = np.linalg.eigvalsh(response @ response.conj().mT)[:, -1]
            best = int(np.argmax(gains))
            low, high = angles[max(best - 1, 0)], angles[min(best + 1, len(angles) - 1)]
            angles = np.unique(np.concatenate([np.linspace(low, angles[best], 4), np.linspace(angles[best], high, 4)]))
    except (np.linalg.LinAlgError, IndexError):
        return None
    return float(np.sqrt(gains[best])) if gains[best] > 0 else None
