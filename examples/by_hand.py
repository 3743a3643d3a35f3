"""Two estimators for `three-generators.toml` that use nothing of the toolbox: one LMI, and an extended Kalman filter.

The state is each machine's angle and speed in turn. The plant is in Lur'e form,

    x(k+1) = A x + G sin(E x) + w,        y = C x + v,

with six sines: one for each machine's angle, and one for each tie. docs/nonlinear.md runs this file.
"""

import cvxpy as cp
import numpy as np

FACTORS = [0.589, 1.257, 0.754]
TO_BUS = [1.5, 1.0, 1.2]
TIES = [0.8, 0.5, 0.6]
ENDS = np.array([[1, -1, 0], [1, 0, -1], [0, 1, -1]])  # a row for each tie

A = np.kron(np.eye(3), [[1, 0.02], [0, 0.98]])
C = np.kron(np.eye(3), [[1, 0]])
Q = np.diag([1e-8, 2e-3] * 3)
R = 1e-4 * np.eye(3)
E = np.vstack([np.eye(3), ENDS]) @ C
G = -np.kron(np.diag(FACTORS), [[0], [1]]) @ np.hstack([np.diag(TO_BUS), ENDS.T * TIES])


def move(x):
    """The plant without its noise, for a row of x for each run."""
    return x @ A.T + np.sin(x @ E.T) @ G.T


def lmi():
    """The guaranteed-cost (H2) observer: a full constant gain K, and a bound on the mean of |e|^2 over runs and time.

    With d = sin(E x) - sin(E x^), the filter's error is

        e+ = (I - K C) (A e + G d + w) - K v,        |d_j| <= |E_j e|.

    Take V = e' X e, and a multiplier t_j >= 0 for each sine (the S-procedure). Both blocks are linear in Y = X K.
    Together they give mean(V+ - V + |e|^2) <= tr N at each step. Summing over k gives the bound tr N.
    """
    X, N = cp.Variable((6, 6), symmetric=True), cp.Variable((9, 9), symmetric=True)
    Y, t = cp.Variable((6, 3)), cp.Variable(6, nonneg=True)
    corrected, T, zero = X - Y @ C, cp.diag(t), np.zeros((6, 6))
    decrease = cp.bmat(
        [
            [X - np.eye(6) - E.T @ T @ E, zero, (corrected @ A).T],
            [zero, T, (corrected @ G).T],
            [corrected @ A, corrected @ G, X],
        ]
    )
    noise = cp.hstack([corrected @ np.sqrt(Q), Y @ np.sqrt(R)])
    program = cp.Problem(cp.Minimize(cp.trace(N)), [decrease >> 0, cp.bmat([[N, noise.T], [noise, X]]) >> 0])
    program.solve(solver=cp.CLARABEL)
    if program.status != cp.OPTIMAL:
        raise RuntimeError(f"Clarabel says {program.status}")
    return np.linalg.solve(X.value, Y.value), program.value


def record(runs, steps, seed=0):
    """The true states and the samples for k = 1..steps, from rest. The axes are step, run and entry."""
    rng = np.random.default_rng(seed)
    x, states = np.zeros((runs, 6)), []
    for _ in range(steps):
        x = move(x) + rng.standard_normal((runs, 6)) @ np.sqrt(Q)
        states.append(x)
    states = np.array(states)
    return states, states @ C.T + rng.standard_normal((steps, runs, 3)) @ np.sqrt(R)


def observer(K, samples):
    """The estimates of a constant gain."""
    x, estimates = np.zeros((samples.shape[1], 6)), []
    for y in samples:
        x = move(x)
        x = x + (y - x @ C.T) @ K.T
        estimates.append(x)
    return np.array(estimates)


def ekf(samples):
    """The extended Kalman filter's estimates, and the trace of its own covariance at each step of each run."""
    runs = samples.shape[1]
    x, P, estimates, traces = np.zeros((runs, 6)), np.zeros((runs, 6, 6)), [], []
    for y in samples:
        J = A + (G * np.cos(x @ E.T)[:, None]) @ E
        x, P = move(x), J @ P @ J.mT + Q
        K = np.linalg.solve(C @ P @ C.T + R, C @ P).mT
        x, kept = x + np.einsum("rij,rj->ri", K, y - x @ C.T), np.eye(6) - K @ C
        P = kept @ P @ kept.mT + K @ R @ K.mT
        estimates.append(x)
        traces.append(np.einsum("rii->r", P))
    return np.array(estimates), np.array(traces)
