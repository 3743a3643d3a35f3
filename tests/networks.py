"""Small problems that several tests share."""

import numpy as np
from hypothesis import strategies

import rmi_design as rmi

seeds = strategies.integers(0, 2**32 - 1)


def scalar(horizon=1, form="predictor", limit=None, hinf=None, **fields):
    node = rmi.Node(**({"A": 0.9, "C": 1, "Q": 0.1, "R": 0.5, "P0": 1} | fields))
    return rmi.Problem(rmi.Network([node]), horizon, form=form, limit=limit, hinf=hinf)


def pair(level=0.2, unit=1.0, horizon=1):
    """Two nodes with a limit on the variance of e1 - e2, where the closed form gives 0.28."""
    node = rmi.Node(A=0.6, C=1, Q=0.05 * unit, R=0.1 * unit, P0=unit)
    limit = rmi.VarianceLimit(matrix=level * unit, on=[[1, -1]])
    return rmi.Problem(rmi.Network([node, node], outer=[[0, 0.3], [0.3, 0]]), horizon, form="predictor", limit=limit)


def ring(count, horizon=10, **fields):
    node = rmi.Node(**({"A": [[0.7, 0.2], [-0.1, 0.6]], "C": [[1, 0]], "Q": 0.1, "R": 0.2, "P0": 1} | fields))
    shift = np.roll(np.eye(count), 1, axis=1)
    return rmi.Problem(rmi.Network([node] * count, outer=0.1 * (shift - shift.T)), horizon)
