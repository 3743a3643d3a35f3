"""Moments and costs-to-go over the horizon. For a periodic loop they are the periodic solutions.

Each function takes a closed loop that is restricted to eta.
"""

from functools import partial

import numpy as np

from ..numerics.fixed_point import lyapunov_by_doubling, spectral_radius
from ..numerics.linalg import HUGE, Array, composed, outer, symmetric
from ..numerics.rounding import rms
from ..numerics.stability.perron import MomentOperator, perron_root, roughly_settled, settled
from ..numerics.units import reached_sizes
from ..pulse import beat
from .state_space import ClosedLoop

# Up to so many unknowns, one linear solve beats doubling.
FEW = 36


def next_mode(closed: ClosedLoop, moment: Array) -> Array:
    modes = closed.loop.modes
    return moment if modes is None else np.einsum("ij,...iab->...jab", modes.transition, moment)


def last_mode(closed: ClosedLoop, weight: Array) -> Array:
    """The adjoint of `next_mode`."""
    modes = closed.loop.modes
    return weight if modes is None else np.einsum("ij,...jab->...iab", modes.transition, weight)


def moment_shape(closed: ClosedLoop) -> tuple[int, ...]:
    modes, size = closed.loop.modes, closed.loop.size
    return (size, size) if modes is None else (len(modes.transition), size, size)


def _transition(closed: ClosedLoop) -> Array:
    """Of the mean of eta, over all the steps. Modes are averaged as if they were independent."""
    means, modes = closed.mean[..., : closed.loop.size], closed.loop.modes
    means = means if modes is None else np.einsum("i,kiab->kab", modes.distribution, means)
    return composed(means)


def _forwards(closed: ClosedLoop, moment: Array) -> Array:
    for k in range(closed.steps):
        moment = next_mode(closed, closed.forward(k, moment))
    return moment


def _backwards_from(closed: ClosedLoop, weight: Array) -> Array:
    """From a weight on the moment that the last step gives."""
    for k in reversed(range(closed.steps)):
        beat()
        weight = closed.backward(k, weight if k == closed.steps - 1 else last_mode(closed, weight))
    return weight


def _backwards(closed: ClosedLoop, weight: Array) -> Array:
    return _backwards_from(closed, last_mode(closed, weight))


def _operator(closed: ClosedLoop, forwards: bool) -> MomentOperator:
    """One period of the moments, or else of the costs-to-go."""
    modes, carry = closed.loop.modes, _transition(closed)
    shares = () if modes is None else (np.ones(len(modes.distribution)), modes.distribution)
    if forwards:
        return MomentOperator(partial(_forwards, closed), carry, *shares)
    return MomentOperator(partial(_backwards, closed), carry.T, *shares[::-1])


def _settled(closed: ClosedLoop, source: Array, forwards: bool) -> Array | None:
    """X = period(X) + source; None if that proves the loop unstable. It is solved in X's own units."""
    moves = closed.acts_on()
    units = reached_sizes(moves if forwards else moves.T, rms(source).reshape(-1, len(moves)).max(axis=0))
    T, source = _operator(closed, forwards).in_units(units), source / outer(units)
    found = lyapunov_by_doubling(T.carry, source) if closed.plain else settled(T, source, closed.positive)
    return None if found is None else symmetric(found) * outer(units)


def carried_back(closed: ClosedLoop, weight: Array, units: Array) -> Array | None:
    """For a periodic loop, a weight at the end of every period, summed at the end of one, to a few digits of its size.

    It is solved in these units, and takes the loop for stable.
    """
    T, source = _operator(closed, forwards=False).in_units(units), _backwards_from(closed, weight) / outer(units)
    found = lyapunov_by_doubling(T.carry, source) if closed.plain and source.size > FEW else roughly_settled(T, source)
    return None if found is None else weight + last_mode(closed, symmetric(found) * outer(units))


def moments(closed: ClosedLoop, sources: Array, start: Array | None) -> Array | None:
    """X(k+1) = forward(X(k)) + sources[k] for k = 0..N, from `start` unless the loop is periodic. None if unbounded."""

    def sweep(moment: Array) -> Array:
        found = np.empty((closed.steps + 1, *moment_shape(closed)))
        found[0] = moment
        for k, source in enumerate(sources):
            beat()
            found[k + 1] = moment = next_mode(closed, closed.forward(k, moment) + source)
        return found

    if closed.loop.periodic:
        start = _settled(closed, sweep(np.zeros(moment_shape(closed)))[-1], forwards=True)
    found = None if start is None else sweep(start)
    return found if found is not None and np.abs(found).max() < HUGE else None


def costs_to_go(closed: ClosedLoop, costs: Array) -> Array | None:
    """W[k], the weight on the moment that step k gives, in the sum over k of tr(costs[k] that moment)."""

    def sweep(later: Array) -> tuple[Array, Array]:
        found = np.empty((closed.steps, *moment_shape(closed)))
        for k in reversed(range(closed.steps)):
            beat()
            found[k] = weight = costs[k] + last_mode(closed, later)
            later = closed.backward(k, weight)
        return found, later

    weights, first = sweep(np.zeros(moment_shape(closed)))
    if closed.loop.periodic:
        if (last := _settled(closed, first, forwards=False)) is None:
            return None
        weights, _ = sweep(last)
    return weights if np.abs(weights).max() < HUGE else None


def decay_rate(closed: ClosedLoop, units: Array) -> float:
    """The spectral radius of a periodic loop's moments, per step. `units` are the sizes of eta's entries.

    In a cascade the same eigenvalue comes many times over, and rounding would spread it widely. So the radius is the
    largest of those of the parts, within each of which all entries act on each other.
    """
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(closed.acts_on() > 0, connection="strong")
    rates = []
    for own in (np.flatnonzero(labels == label) for label in range(count)):
        part = closed.part(own, units[own])
        if closed.plain:
            rates.append(spectral_radius(_transition(part)) ** 2)
        else:
            rates.append(perron_root(_operator(part, forwards=True)))
    return max(rates) ** (1 / closed.steps)
