"""From continuous time to discrete time."""

from typing import Any

import numpy as np

from .linalg import Array, outer, positive_part, symmetric
from .rounding import rms
from .units import balanced_units, in_units, reached_sizes


def sampled(A: Array, inputs: Array, intensity: Array, dt: Any) -> tuple[Array, Array, Array]:
    """dx/dt = A x + inputs u + w over a step dt: the transition, the matrix of a held u, and the covariance of w.

    For an array of steps, each result is a stack. Steps of one binary order are worked out together.
    """
    steps, n = np.ravel(dt).astype(float), len(A)
    F, held, covariance = (np.empty((len(steps), n, width)) for width in (n, inputs.shape[1], n))
    orders = np.frexp(steps)[1]
    for order in np.unique(orders):
        own = orders == order
        F[own], held[own], covariance[own] = _in_own_units(A, inputs, intensity, steps[own])
    return (F, held, covariance) if np.ndim(dt) else (F[0], held[0], covariance[0])


def _in_own_units(A: Array, inputs: Array, intensity: Array, steps: Array) -> tuple[Array, Array, Array]:
    """An exponential is accurate only against its largest entry.

    So each state is measured by how far one step's noise moves it, and each input by its largest effect. Powers of
    two scale exactly.
    """
    dt = steps.max()
    units = _power_of_two(balanced_units(A * dt, reached_sizes(A * dt, rms(intensity * dt))))
    inputs = inputs / units[:, None]
    sizes = _power_of_two(np.abs(inputs).max(axis=0) * dt)
    F, held, covariance = _exponentials(in_units(A, units), inputs / sizes, intensity / outer(units), steps)
    return in_units(F, 1 / units), units[:, None] * held * sizes, covariance * outer(units)


def _power_of_two(sizes: Array) -> Array:
    return np.ldexp(1.0, np.frexp(sizes)[1])


def _exponentials(A: Array, inputs: Array, intensity: Array, steps: Array) -> tuple[Array, Array, Array]:
    """Van Loan's method reads the covariance off exp([[-A, intensity], [0, A']] dt).

    That overflows for a stiff A, so it is taken over a short step and doubled: Q(2 h) = Q(h) + F(h) Q(h) F(h)'.
    """
    from scipy.linalg import expm

    n, dt, longest = len(A), steps[:, None, None], steps.max()
    held = expm(np.block([[A, inputs], [np.zeros((inputs.shape[1], n + inputs.shape[1]))]]) * dt)
    doublings = int(np.ceil(np.log2(max(np.linalg.norm(A, 1) * longest, 1.0))))
    unit = np.abs(intensity).max() * longest or 1.0
    short = expm(np.block([[-A, intensity / unit], [np.zeros((n, n)), A.T]]) * dt / 2**doublings)
    F = short[:, n:, n:].mT
    covariance = F @ short[:, :n, n:]
    for _ in range(doublings):
        covariance = covariance + F @ covariance @ F.mT
        F = F @ F
    # The exponential leaves rounding where the noise does not reach.
    return held[:, :n, :n], held[:, :n, n:], unit * positive_part(symmetric(covariance), like=np.abs(covariance))
