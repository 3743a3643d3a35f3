"""What a limited range clips from a Gaussian signal."""

from dataclasses import dataclass

import numpy as np

from .linalg import Array


@dataclass(frozen=True)
class Overload:
    """The clipped part d = clip(y) - y: its probability, its mean and its mean square."""

    share: Array
    mean: Array
    square: Array


def _upper_tail(room: Array, spread: Array) -> Overload:
    """The excess of a zero-mean Gaussian over `room`. With a = room / spread and p = 1 - Phi(a):

    mean = spread phi(a) - room p,     square = (spread^2 + room^2) p - room spread phi(a).
    """
    from scipy.special import ndtr

    certain = np.where(room >= 0, np.inf, -np.inf)
    a = np.clip(np.divide(room, spread, out=certain, where=spread > 0), -40, 40)
    share, density = ndtr(-a), np.exp(-a * a / 2) / np.sqrt(2 * np.pi)
    square = (spread**2 + room**2) * share - room * spread * density
    return Overload(share, spread * density - room * share, np.maximum(square, 0.0))


def overload(mean: Array, spread: Array, low: float, high: float) -> Overload:
    """For a Gaussian signal that is clipped to [low, high]."""
    mean, spread = np.broadcast_arrays(mean, spread)
    above, below = _upper_tail(high - mean, spread), _upper_tail(mean - low, spread)
    return Overload(above.share + below.share, below.mean - above.mean, above.square + below.square)
