"""The least gamma of a constant filter with a full gain, as one would write it for CVXPY."""

import cvxpy as cp
import numpy as np

import rmi_design as rmi


def random_plant(states, seed=0):
    """Its modes reach the size 1.05, and a third of its states' worth is measured."""
    rng = np.random.default_rng([seed, states])
    A, outputs = rng.normal(size=(states, states)), max(1, states // 3)
    A *= 1.05 / np.abs(np.linalg.eigvals(A)).max()
    C, L = rng.normal(size=(2, outputs, states))
    return rmi.Problem(rmi.Node(A=A, C=C, L=L, Q=0.1, R=0.1), "infinite", form="predictor", structure="full")


def least_gamma_by_lmi(problem):
    """The bounded real lemma for e(k+1) = (A - K C) e + w - K v, in P and Y = P K."""
    A, _, C, _, _, L = problem.matrices()
    m, n = C.shape
    P, Y, square = cp.Variable((n, n), symmetric=True), cp.Variable((n, m)), cp.Variable()
    loop, entering, zero = P @ A - Y @ C, cp.hstack([P, -Y]), np.zeros((n, n + m))
    lmi = cp.bmat([[P - L.T @ L, zero, loop.T], [zero.T, square * np.eye(n + m), entering.T], [loop, entering, P]])
    cp.Problem(cp.Minimize(square), [lmi >> 0]).solve(solver="CLARABEL")
    return float(np.sqrt(square.value))
