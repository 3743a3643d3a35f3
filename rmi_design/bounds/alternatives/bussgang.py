"""A quantizer's error on a Gaussian signal, split by Bussgang's theorem.

    q(y) - y = slope y + affine part + r

The affine part is the projection on 1 and y. So r is uncorrelated with every Gaussian variable of the problem, and
adds to the error with no cross term. All three are sums of normal integrals over the quantizer's steps.

A signal's mean and spread are known only within ranges. So the three are tabulated on a grid of laws, and the worst
in the ranges is taken. Every law is near a grid point: with chi the chi-square distance between the two, the mean of
any h differs by at most chi times the spread of h.
"""

from functools import partial
from itertools import product
from typing import NamedTuple, cast

import numpy as np

from ...effects.terms import BoundedError, Staircase
from ...loop.loop import Outputs
from ...numerics.linalg import Array, diagonal, sandwich
from ...numerics.rounding import rms, unit
from ...system.system import System

# Beyond so many standard deviations, a quantizer's steps count for less than rounding does.
TAIL = 9.0
# A quantizer's steps are resolved down to this share of a standard deviation.
FINE = 1e-3
# Row i of the grid has the spread exp(i PITCH), and column j has j PITCH spreads as its mean.
PITCH = 0.03
TILE = 32
MOST_TILES = 100
# The nearest grid point is off by these at most, in its own spreads.
OFF_MEAN, OFF_SPREAD = PITCH / 2, float(np.exp(PITCH / 2))
# 1 + chi^2 = exp(m^2 / (2 - s^2)) / (s sqrt(2 - s^2)), for the mean m and the spread s.
CHI = float(np.sqrt(np.exp(OFF_MEAN**2 / (2 - OFF_SPREAD**2)) / (OFF_SPREAD * np.sqrt(2 - OFF_SPREAD**2)) - 1))
# An affine function of unit size under the true law has at most this size under the grid point's.
WIDENING = OFF_SPREAD * (1 + OFF_MEAN)


class Split(NamedTuple):
    """The slope; a bound on the root mean square of all else that is Gaussian; and one on that of r."""

    slope: Array
    gaussian: Array
    residual: Array


def _truncated_moments(edges: Array) -> list[Array]:
    """The integrals of z^n over each cell, for a standard normal z and n = 0..4.

    M(n) = (n - 1) M(n - 2) - [z^(n - 1) phi(z)], between the cell's edges.
    """
    from scipy.special import ndtr

    at_edges = np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi)
    moments = [np.diff(ndtr(edges)), -np.diff(at_edges)]
    for n in (2, 3, 4):
        at_edges = at_edges * edges
        moments.append((n - 1) * moments[n - 2] - np.diff(at_edges))
    return moments


def _integrals(stairs: Staircase, mean: Array, spread: Array) -> tuple[Array, Array, Array, Array]:
    """The slope, and for g = q(y) - y - slope y: the mean square of its affine part, E g^2 and E g^4."""
    mean, spread = mean[..., None], spread[..., None]
    M = _truncated_moments(np.clip((stairs.edges - mean) / spread, -40, 40))

    def total(values: Array) -> Array:
        return values.sum(axis=-1, keepdims=True)

    # factor = E[q y] / E[y^2] = 1 + slope. In a cell, g = a + b z.
    factor = total(stairs.levels * (mean * M[0] + spread * M[1])) / (mean**2 + spread**2)
    a, b = stairs.levels - factor * mean, -factor * spread
    a2, ab, b2 = a * a, a * b, b * b
    affine = total(a * M[0] + b * M[1]) ** 2 + total(a * M[1] + b * M[2]) ** 2
    second = total(a2 * M[0] + 2 * ab * M[1] + b2 * M[2])
    fourth = total(a2 * (a2 * M[0] + 4 * ab * M[1] + 6 * b2 * M[2]) + b2 * (4 * ab * M[3] + b2 * M[4]))
    # These sums cancel from the size of the signal down to that of the error.
    gross = (TAIL * spread + np.abs(mean)) ** 2
    rounding = unit(len(stairs.levels)) * gross
    return factor[..., 0] - 1, affine[..., 0], (second + rounding)[..., 0], (fourth + rounding * gross)[..., 0]


class Bussgang:
    """The grid for one quantizer, which is odd in its signal. Its tiles are computed as they are needed."""

    def __init__(self, error: BoundedError) -> None:
        assert error.staircase is not None
        self._staircase = error.staircase
        self._tiles: dict[tuple[int, int], Array] = {}

    def _tile(self, row: int, column: int) -> Array:
        """[quantity, row, column]: the slope, its negative, and the sizes of the affine part and of r."""
        spread = np.exp(PITCH * (TILE * row + np.arange(TILE)))[:, None] * np.ones(TILE)
        mean = PITCH * (TILE * column + np.arange(TILE)) * spread
        largest = (mean + 2 * TAIL * spread).max()
        stairs = self._staircase(FINE * spread.min(), largest)
        if stairs is None:
            return np.full((4, TILE, TILE), np.inf)
        slope, affine, second, fourth = _integrals(stairs, mean, spread)
        slack = stairs.slack + 1e-9 * largest
        # E|g l| <= |g|_4 |l|_4, and |l|_4 <= 3^(1/4) |l|_2 for an affine l.
        gaussian = WIDENING * (np.sqrt(affine) + CHI * (3 * fourth) ** 0.25) + slack
        residual = np.sqrt(second + CHI * np.sqrt(np.maximum(fourth - second**2, 0.0))) + slack
        return np.array([slope, -slope, gaussian, residual])

    def _worst(self, boxes: Array) -> Array:
        """Each quantity's largest value in each box of grid points, given as its first and last row and column."""
        worst = np.full((4, len(boxes)), np.inf)
        top, left = boxes[:, [0, 2]].min(axis=0) // TILE
        bottom, right = boxes[:, [1, 3]].max(axis=0) // TILE
        places = list(product(range(top, bottom + 1), range(left, min(right + 1, left + MOST_TILES + 1))))
        if len(places) > MOST_TILES:
            return worst
        self._tiles |= {place: self._tile(*place) for place in places if place not in self._tiles}
        table = np.block([[self._tiles[i, j] for j in range(left, right + 1)] for i in range(top, bottom + 1)])
        listed = list(map(tuple, (boxes - TILE * np.repeat([top, left], 2)).tolist()))
        largest = {(i, m, j, n): table[:, i : m + 1, j : n + 1].max(axis=(1, 2)) for i, m, j, n in set(listed)}
        return np.array([largest[box] for box in listed]).T

    def split(self, mean: Array, spread: Array, miss: Array, noise: Array, plain: Array) -> Split:
        """For one output in each cell, whose signal is within `miss` in root mean square of one with this law.

        `noise` is the sensor's own spread. `plain` bounds the whole error, and so each part where nothing better does.
        """
        low, high = np.maximum(spread - miss, noise), spread + miss
        nearest, farthest = np.maximum(np.abs(mean) - miss, 0.0), np.abs(mean) + miss
        known = (low > 1e-2 * high) & (farthest < 1e6 * low) & np.isfinite(high)
        worst = np.full((4, len(mean)), np.inf)
        if known.any():
            ends = np.array([np.log(low), np.log(high), nearest / high / OFF_SPREAD, farthest / low * OFF_SPREAD])
            worst[:, known] = self._worst(np.rint(ends.T[known] / PITCH).astype(int))
        slope, doubt = (worst[0] - worst[1]) / 2, (worst[0] + worst[1]) / 2
        # The slope multiplies the centre's signal, so what it misses of the true one is Gaussian too.
        gaussian = worst[2] + doubt * (np.hypot(mean, spread) + miss) + np.abs(slope) * miss
        useful = gaussian < plain
        residual = np.minimum(worst[3], plain)
        return Split(np.where(useful, slope, 0.0), np.where(useful, gaussian, plain), residual)


@np.errstate(all="ignore")
def split_outputs(system: System, outputs: Outputs, mean: Array, second: Array, miss: Array) -> Array:
    """[part of a `Split`, cell, output], for a state with this mean and second moment, but for the moment `miss`."""
    H, links, mean = outputs.H, system.links, mean @ outputs.H.T
    spread = np.sqrt(np.maximum(diagonal(sandwich(H, second) + outputs.white) - mean**2, 0.0))
    # The spread is a difference, which loses digits beside a large mean.
    miss = rms(sandwich(H, miss)) + 1e-6 * np.abs(mean)
    assert outputs.errors is not None
    laws = np.broadcast_arrays(mean, spread, miss, rms(outputs.white), rms(outputs.errors.size))
    parts = np.zeros((3, *mean.shape))
    for chain in (chain for chain in links.chains if chain.errors):
        grid = system.kept(("bussgang", chain), partial(Bussgang, cast(BoundedError, chain.errors[0])))
        for j in links.positions(chain).ravel():
            parts[..., j] = grid.split(*(each[:, j] for each in laws))
    return parts
