"""From continuous time to discrete time."""

import numpy as np

from .linalg import Array, positive_part, symmetric


def sampled(A: Array, inputs: Array, intensity: Array, dt: float) -> tuple[Array, Array, Array]:
    """dx/dt = A x + inputs u + w over a step dt: the transition, the matrix of a held u, and the covariance of w.

    Van Loan's method reads the covariance off exp([[-A, intensity], [0, A']] dt). That overflows for a stiff A,
    so it is taken over a short step and doubled: Q(2 h) = Q(h) + F(h) Q(h) F(h)'.
    """
    from scipy.linalg import expm

    n = len(A)
    held = expm(np.block([[A, inputs], [np.zeros((inputs.shape[1], n + inputs.shape[1]))]]) * dt)
    doublings = int(np.ceil(np.log2(max(np.linalg.norm(A, 1) * dt, 1.0))))
    unit = np.abs(intensity).max() * dt or 1.0
    short = expm(np.block([[-A, intensity / unit], [np.zeros((n, n)), A.T]]) * dt / 2**doublings)
    F = short[n:, n:].T
    covariance = F @ short[:n, n:]
    for _ in range(doublings):
        covariance = covariance + F @ covariance @ F.T
        F = F @ F
    # The exponential leaves rounding where the noise does not reach.
    return held[:n, :n], held[:n, n:], unit * positive_part(symmetric(covariance), like=np.abs(covariance))
