"""The bounded terms' multipliers that prove the least gamma for given gains. That is a convex problem:

    minimise gamma^2    subject to    diag(Pi(k), gamma^2 I, tau) > backward(Pi(k+1)) + L'L + sum_j tau_j E_j'E_j.

A small loop that repeats takes one SDP. Any other takes the optimiser, with the gains held still. Both only propose.
"""

from typing import NamedTuple

import numpy as np

from ..gains.solvers.backends import Backend
from ..gains.solvers.conic import Cone, Program, triangle
from ..loop.state_space import ALL
from ..loop.sweeps import costs_to_go, last_mode, moment_shape
from ..numerics.linalg import Array, diagonal, diagonal_matrix, outer
from ..optimiser.gamma import Gamma
from ..optimiser.path import last, tighten

# The descent ends once a level gains less. It leaves about five times as much.
TOLERANCE = 2e-5
# Closer than a design's, since it must find that design's gamma again. Then it is within 1e-4 of one LMI's.
CLOSE_CENTRING = 0.003, 10
# With up to so many entries in all the inequalities, the SDP is the quicker.
MOST_ENTRIES = 600
# A gamma this share above the SDP's has room for the solver's error, and for the storage's own margin.
ROOM = 1e-5
# An entry that costs nothing is weighed in this share of the dearest one's unit.
LEAST_SIZE = 1e-12


class Proposed(NamedTuple):
    multipliers: Array
    gamma: float


def by_descent(gamma: Gamma, gains: Array) -> Array:
    """It first finds multipliers that prove this very loose gamma."""
    point, level = gamma.point_at(gains), np.inf
    for goal in (1.0, 0.0):
        point, level = last(tighten(point, [gamma], (), goal, TOLERANCE, 0.0, CLOSE_CENTRING), (point, np.inf))
        if level > 1:
            break
    return point.multipliers / min(level, 1.0) ** 2


def _storages(sizes: Array) -> Array:
    """[unknown, k, mode, row, column]: a basis of the storages, whose diagonals have about these sizes."""
    *blocks, size = sizes.shape
    rows, columns = triangle(size)
    own = np.eye(size)[rows, :, None] * np.eye(size)[columns, None, :]
    each = np.einsum("ab,uij->aubij", np.eye(int(np.prod(blocks))), np.maximum(own, own.mT))
    return each.reshape(-1, *blocks, size, size) * outer(np.sqrt(sizes))


def _cone(constant: Array, slopes: Array) -> Cone:
    """constant + sum_u x_u slopes[u] is semidefinite."""
    entries = slopes[:, *triangle(len(constant))]
    columns, rows = np.nonzero(entries)
    return Cone("psd", len(constant), constant[triangle(len(constant))], rows, columns, entries[columns, rows])


def by_sdp(gamma: Gamma, gains: Array) -> Proposed | None:
    """Every unknown is taken in a unit of its own, which the cost-to-go with no disturbance gives."""
    energies, loop, terms = gamma.energies, gamma.loop, gamma.energies.bounded
    closed, size, width = loop.closed(gains), loop.size, loop.width
    if terms is None or not loop.periodic or loop.open[..., 0, 0].size * width**2 > MOST_ENTRIES:
        return None
    first, zeros = gamma.gamma**2 * gamma.first_multipliers(), np.zeros((closed.steps, *moment_shape(closed)))
    reading = np.array([energies.supply(1.0, own).costs - energies.outputs + zeros for own in np.diag(first)])
    costs = energies.outputs + reading.sum(axis=0)
    if (weights := costs_to_go(closed.restricted(), last_mode(closed, np.roll(costs, -1, axis=0)))) is None:
        return None
    sizes = diagonal(closed.backward(ALL, weights)).copy()
    sizes[..., :size] += diagonal(costs)
    # Each row has 1 for the entries of d that one unknown prices: gamma^2, and then each tau.
    priced = np.array([energies.prices(own[1:], own[0]) for own in np.eye(1 + terms.count)])
    units = np.r_[(sizes[..., size:] * priced[0]).max() or 1.0, first]
    sizes[..., size:] = units @ priced
    sizes[..., :size] = np.maximum(sizes[..., :size], LEAST_SIZE * sizes[..., :size].max())
    storages = _storages(sizes[..., :size])
    slopes = np.zeros((len(units) + len(storages), *sizes.shape, width))
    slopes[len(units) :] = -closed.backward(ALL, last_mode(closed, np.roll(storages, -1, axis=1)))
    slopes[1:, ..., :size, :size] += np.concatenate([-reading, storages])
    np.moveaxis(slopes, 0, -3)[..., : len(units), size:, size:] = diagonal_matrix(units[:, None] * priced)
    constant, scale = np.zeros(slopes.shape[1:]), outer(sizes**-0.5)
    constant[..., :size, :size] = -energies.outputs
    cones = [_cone((constant * scale)[k], (slopes * scale)[:, *k]) for k in np.ndindex(sizes.shape[:-1])]
    x = Backend("clarabel").solve(Program(np.zeros(len(slopes)), np.eye(len(slopes))[0], cones)).x
    if x is None or not (x[: len(units)] > 0).all():
        return None
    square, *prices = x[: len(units)] * units
    return Proposed(np.array(prices) / square, (1 + ROOM) * float(np.sqrt(square)))
