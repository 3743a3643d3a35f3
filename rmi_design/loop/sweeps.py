"""Moments and costs-to-go over the horizon. For a periodic loop they are the periodic solutions.

Each function takes a closed loop that is restricted to eta.
"""

from contextlib import suppress
from functools import partial

import numpy as np

from ..numerics.fixed_point import lyapunov_by_doubling, spectral_radius
from ..numerics.linalg import HUGE, Array, composed, diagonal, outer, sandwich, symmetric
from ..numerics.rounding import rms
from ..numerics.stability.perron import MomentOperator, perron_root, settled
from ..numerics.units import reached_sizes
from .bounded import inflation
from .central import riccati_by_doubling
from .state_space import ALL, ClosedLoop

# Near the edge of the lemma's range, Newton's method only halves the distance. A last change leaves about its square.
NEWTON_STEPS, NEWTON_CHANGE = 40, 1e-5


def _next_mode(closed: ClosedLoop, moment: Array) -> Array:
    modes = closed.loop.modes
    return moment if modes is None else np.einsum("ij,...iab->...jab", modes.transition, moment)


def last_mode(closed: ClosedLoop, weight: Array) -> Array:
    """The adjoint of `_next_mode`."""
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
        moment = _next_mode(closed, closed.forward(k, moment))
    return moment


def _backwards(closed: ClosedLoop, weight: Array) -> Array:
    for k in reversed(range(closed.steps)):
        weight = closed.backward(k, last_mode(closed, weight))
    return weight


def _operator(closed: ClosedLoop, forwards: bool) -> MomentOperator:
    """One period of the moments, or else of the costs-to-go."""
    modes, carry = closed.loop.modes, _transition(closed)
    shares = () if modes is None else (np.ones(len(modes.distribution)), modes.distribution)
    if forwards:
        return MomentOperator(partial(_forwards, closed), carry, *shares)
    return MomentOperator(partial(_backwards, closed), carry.T, *shares[::-1])


def _settled(closed: ClosedLoop, source: Array, forwards: bool) -> Array | None:
    """X = period(X) + source; None unless the loop is stable in mean square. It is solved in X's own units."""
    moves = closed.acts_on()
    units = reached_sizes(moves if forwards else moves.T, rms(source).reshape(-1, len(moves)).max(axis=0))
    T, source = _operator(closed, forwards).in_units(units), source / outer(units)
    found = lyapunov_by_doubling(T.carry, source) if closed.plain else settled(T, source)
    return None if found is None else symmetric(found) * outer(units)


def moments(closed: ClosedLoop, sources: Array, start: Array | None) -> Array | None:
    """X(k+1) = forward(X(k)) + sources[k] for k = 0..N, from `start` unless the loop is periodic. None if unbounded."""

    def sweep(moment: Array) -> Array:
        found = np.empty((closed.steps + 1, *moment_shape(closed)))
        found[0] = moment
        for k, source in enumerate(sources):
            found[k + 1] = moment = _next_mode(closed, closed.forward(k, moment) + source)
        return found

    if closed.loop.periodic:
        start = _settled(closed, sweep(np.zeros(moment_shape(closed)))[-1], forwards=True)
    found = None if start is None else sweep(start)
    return found if found is not None and np.abs(found).max() < HUGE else None


def inflated_moments(closed: ClosedLoop, sources: Array, start: Array, F: Array) -> Array | None:
    """As `moments`, where Petersen's lemma first takes each X(k) to (X^-1 - F'F)^-1. Here `closed` is on all of nu.

    A loop that repeats has a Riccati equation. Unless doubling solves that, Newton's method does, from zero. The step
    is convex, so its iterates rise to the least solution, or leave the lemma's range if there is none.
    """
    plain, X = closed.restricted(), np.zeros((closed.steps + 1, *start.shape))
    if closed.loop.periodic and closed.plain and closed.steps == 1:
        steady, _ = riccati_by_doubling(plain.mean[0], 0.0, sources[0], F[0])
        return None if steady is None else np.array([steady, steady])
    with suppress(np.linalg.LinAlgError):
        if not closed.loop.periodic:
            X[0] = start
            for k, source in enumerate(sources):
                X[k + 1] = symmetric(plain.forward(k, inflation(X[k], F[k]) @ X[k])) + source
            return X if X.max() < HUGE else None
        for _ in range(NEWTON_STEPS):
            J, last = inflation(X[:-1], F), diagonal(X)
            offset = plain.forward(ALL, symmetric(J @ X[:-1] - sandwich(J, X[:-1])))
            if (following := moments(closed.restricted(inflation=J), sources + offset, None)) is None:
                break
            if (diagonal(X := following) <= (1 + NEWTON_CHANGE) * last).all():
                return X
    return None


def costs_to_go(closed: ClosedLoop, costs: Array) -> Array | None:
    """W[k], the weight on the moment that step k gives, in the sum over k of tr(costs[k] that moment)."""

    def sweep(later: Array) -> tuple[Array, Array]:
        found = np.empty((closed.steps, *moment_shape(closed)))
        for k in reversed(range(closed.steps)):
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
