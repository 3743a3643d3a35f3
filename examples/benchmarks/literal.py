"""Inequalities (34)-(37) of Li et al., written into CVXPY block for block: the baseline that users would type.

It has the corrections of docs/methods/li2023.md (a multiplier per node, a factor of R) and nothing else.
"""

import cvxpy as cp
import numpy as np
from scipy.linalg import block_diag


def _at(stack, k):
    return stack[min(k, len(stack) - 1)]


def _root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0))


def _diagonal(blocks):
    return cp.bmat(
        [
            [a if i == j else np.zeros((a.shape[0], b.shape[1])) for j, b in enumerate(blocks)]
            for i, a in enumerate(blocks)
        ]
    )


def _negative(corner, below, rest):
    return cp.bmat([[corner, below.T], [below, rest]]) << 0


def literal_steps(problem, solver="CLARABEL"):
    """Yields (objective, gain) for k = 0, 1, ... The problem must be shaped like the paper's example."""
    system, gamma = problem.system, problem.hinf.gamma
    nodes, n, m = system.kinds, system.states.total, system.outputs.total
    link, zero = problem.network.nodes[0].channel[0], np.zeros((n, n))
    start = np.concatenate([system.x0, system.x0 - system.xhat0])
    P, R = gamma**2 * np.eye(2 * n), np.outer(start, start) + np.kron(np.ones((2, 2)), system.P0.dense[0])
    plant = np.eye(2 * n)[n + system.plant]
    for k in range(problem.horizon):
        A, C, D, L = (
            _at(stack, k) for stack in (system.transition, system.C.dense, system.sensor.gain.dense, system.L.dense)
        )
        F, W, V = (
            np.tile(_at(system.process.gain.dense, k), (2, 1)),
            _at(system.process.covariance.dense, k),
            _at(system.sensor.covariance.dense, k),
        )
        Pbar, Rnext = cp.Variable((2 * n, 2 * n), symmetric=True), cp.Variable((2 * n, 2 * n), symmetric=True)
        gain = _diagonal([cp.Variable((len(node.x0), node.C.shape[1])) for node in nodes])
        S, multipliers = cp.vstack([np.zeros((n, m)), gain]), cp.Variable(len(nodes))
        loop, output = cp.bmat([[A, zero], [zero, A - gain @ C]]), np.hstack([0 * L, L])

        constraints, Pis, pis = [], [], []
        for i, node in enumerate(nodes):
            terms = [_at(M, k) for M in node.multiplicative]
            direction = np.linalg.svd(np.hstack(terms))[0][:, :1]
            place = np.eye(n)[:, system.states.index[i, : system.sizes[i]]]
            pis.append(np.tile(place @ direction, (2, 1)))
            Pis.append(block_diag(place @ sum(M.T @ M for M in terms) @ place.T, zero))
            constraints.append(_negative(-cp.reshape(multipliers[i], (1, 1), order="C"), pis[-1], -Pbar))  # (34)

        first = sum(multipliers[i] * Pi for i, Pi in enumerate(Pis)) - P
        entering = [cp.vstack([loop, output]), F, np.sqrt(3) * S, np.sqrt(3) * S, np.sqrt(3) * S @ D]
        corner = _diagonal([first, *(-(gamma**2) * np.eye(G.shape[1]) for G in entering[1:])])
        constraints.append(
            _negative(corner, _diagonal(entering), -_diagonal([Pbar, np.eye(len(L)), *[Pbar] * 4]))
        )  # (35)

        nonlinear = np.hstack([pi * np.sqrt(np.trace(Pi @ R)) for pi, Pi in zip(pis, Pis, strict=True)])
        noises = [D @ _root(V), np.sqrt(link.flip_variance) * np.eye(m), np.sqrt(link.rounding_variance) * np.eye(m)]
        factor = cp.hstack([loop @ _root(R), F @ _root(W), *(np.sqrt(3) * S @ G for G in noises), nonlinear])
        constraints.append(_negative(-Rnext, factor.T, -np.eye(factor.shape[1])))  # (36)
        constraints.append(plant @ Rnext @ plant.T - problem.limit.matrix * np.eye(len(plant)) << 0)  # (37)

        step = cp.Problem(cp.Minimize(cp.trace(Pbar) + cp.trace(Rnext)), constraints)
        step.solve(solver=solver)
        P, R = np.linalg.inv(Pbar.value), Rnext.value
        yield step.value, gain.value
