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


def building(sensors=(1, 7, 8), horizon=576, **fields):
    """Twelve rooms on a 3 by 4 grid, each with an air and a wall temperature."""
    room = {"A": [[0.79, 0.2], [0.012, 0.9868]], "Q": [0.01, 0.0004], "P0": 0.02}
    nodes = [rmi.Node(**room, **({"C": [1, 0], "R": 0.01} if i in sensors else {})) for i in range(12)]
    adjacent = np.kron(np.eye(3), np.eye(4, k=1)) + np.eye(12, k=4)
    adjacent += adjacent.T
    outer = adjacent - np.diag(adjacent.sum(axis=1))
    return rmi.Problem(rmi.Network(nodes, outer, [0.06, 0]), horizon, **fields)


def trio(channel=None, horizon=60, **fields):
    channel = [rmi.EventTrigger(0.2)] if channel is None else channel
    node = rmi.Node(A=[[0.8, 0.2], [-0.1, 0.7]], C=[1, 0.5], Q=0.05, R=0.05, P0=0.2, channel=channel)
    return rmi.Problem(rmi.Network([node] * 3, 0.1 - 0.3 * np.eye(3), 0.5), horizon, **fields)


def tracker(horizon=40, gamma=None, P0=0.1, **fields):
    node = rmi.Node(A=[[1, 0.1], [0, 1]], B=[0.005, 0.1], Q=1, C=[1, 0], L=[1, 0], R=0.04, P0=P0)
    return rmi.Problem(node, horizon, hinf=gamma and rmi.HInfinity(gamma), **fields)
