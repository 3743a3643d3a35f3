"""What a limited range clips from a Gaussian signal."""

from dataclasses import dataclass
from math import erfc
from typing import cast

import numpy as np
import scipy

from .linalg import Array


@dataclass(frozen=True)
class Overload:
    """The clipped part d = clip(y) - y: its probability, its mean and its mean square."""

    share: Array
    mean: Array
    square: Array


def _above(a: Array) -> Array:
    """1 - Phi(a). Importing scipy.special takes as long as some 300,000 calls of the standard library's erfc."""
    if a.size > 10_000:
        return cast(Array, scipy.special.ndtr(-a))
    return 0.5 * np.reshape([erfc(each) for each in (a.ravel() / np.sqrt(2)).tolist()], a.shape)


def _upper_tail(room: Array, spread: Array) -> Overload:
    """The excess of a zero-mean Gaussian over `room`. With a = room / spread and p = 1 - Phi(a):

    mean = spread phi(a) - room p,     square = (spread^2 + room^2) p - room spread phi(a).
    """
    certain = np.where(room >= 0, np.inf, -np.inf)
    a = np.clip(np.divide(room, spread, out=certain, where=spread > 0), -40, 40)
    share, density = _above(a), np.exp(-a * a / 2) / np.sqrt(2 * np.pi)
    square = (spread**2 + room**2) * share - room * spread * density
    return Overload(share, spread * density - room * share, np.maximum(square, 0.0))


def overload(mean: Array, spread: Array, low: float, high: float) -> Overload:
    """For a Gaussian signal that is clipped to [low, high]."""
    mean, spread = np.broadcast_arrays(mean, spread)
    above, below = _upper_tail(high - mean, spread), _upper_tail(mean - low, spread)
    return Overload(above.share + below.share, below.mean - above.mean, above.square + below.square)
