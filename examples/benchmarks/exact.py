"""Ill-conditioned linear problems, and their error covariances in exact fractions."""

from fractions import Fraction

import numpy as np
from scipy.linalg import block_diag

import rmi_design as rmi


def _node(rng, n, diffuse, shared):
    """Entries of one decimal, as people type them, make exact cancellations common."""

    def matrix(rows, columns):
        return rng.integers(-9, 10, (rows, columns)) / 10

    outputs = int(rng.integers(1, 3))
    fields = {"A": matrix(n, n), "B": matrix(n, 1 if shared else int(rng.integers(1, n + 1))), "C": matrix(outputs, n)}
    fields["D"] = matrix(outputs, 1) if shared or rng.random() < 0.5 else np.eye(outputs)
    fields["Q"] = 0.1 if shared else rng.choice([0, 1e-6, 0.1])
    fields["R"] = 0.1 if shared else rng.choice([0, 0, 1e-4, 0.1])
    fields["P0"] = 10.0 ** rng.integers(6, 16) if diffuse else rng.choice([0, 1])
    return rmi.Node(**fields)


def hard_problem(seed):
    """One or two nodes with singular noises, and half of the time a diffuse start."""
    rng = np.random.default_rng([seed, 2])
    count, n = int(rng.integers(1, 3)), int(rng.integers(1, 4))
    diffuse, shared = rng.random() < 0.5, rng.random() < 0.25
    nodes = [_node(rng, n, diffuse, shared) for _ in range(count)]
    outer = rng.integers(-2, 3, (count, count)) / 8
    network = rmi.Network(nodes, outer, shared=["process", "sensor"] if shared else [])
    form, structure = rng.choice(["filter", "predictor"]), rng.choice(["per-node", "full"])
    return rmi.Problem(network, int(rng.integers(3, 13)), form=str(form), structure=str(structure))


def _fractions(matrix):
    return np.vectorize(Fraction, otypes=[object])(np.atleast_2d(np.asarray(matrix, dtype=float)))


def _noise(network, gain, covariance, size, name):
    """Nodes give their covariances as scalars."""
    gains = [np.eye(size(node)) if getattr(node, gain) is None else getattr(node, gain) for node in network.nodes]
    if name in network.shared:
        G = _fractions(np.vstack(gains))
        return Fraction(float(getattr(network.nodes[0], covariance))) * G @ G.T
    levels = [float(getattr(node, covariance)) for node in network.nodes]
    G = _fractions(block_diag(*gains))
    return G @ _fractions(np.diag(np.repeat(levels, [np.shape(each)[1] for each in gains]))) @ G.T


def exact_covariances(problem, gains):
    """E[e e'] under these gains, for constant linear nodes on perfect links. Only the result is rounded."""
    network = problem.network
    n = len(np.atleast_2d(network.nodes[0].A))
    A = block_diag(*[node.A for node in network.nodes]).astype(float)
    # The plant is the one that double precision holds: its coupling is summed first.
    A = _fractions(A if network.outer is None else A + np.kron(network.outer, np.eye(n)))
    C = _fractions(block_diag(*[node.C for node in network.nodes]))
    Q = _noise(network, "B", "Q", lambda _: n, "process")
    R = _noise(network, "D", "R", lambda node: len(np.atleast_2d(node.C)), "sensor")
    identity = _fractions(np.eye(len(A)))
    found = [_fractions(np.diag(np.repeat([float(node.P0) for node in network.nodes], n)))]
    for K in map(_fractions, gains):
        if problem.form == "filter":
            loop = identity - K @ C
            found.append(loop @ (A @ found[-1] @ A.T + Q) @ loop.T + K @ R @ K.T)
        else:
            loop = A - K @ C
            found.append(loop @ found[-1] @ loop.T + K @ R @ K.T + Q)
    return np.array(found, dtype=float)
