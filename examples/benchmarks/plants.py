"""Plants that the benchmarks and the tests share."""

import numpy as np

import rmi_design as rmi


def tanks(**fields):
    """Johansson's quadruple tank at its non-minimum-phase point."""
    lags, areas = (63, 91, 39, 56), (28, 32, 28, 32)
    nodes = [
        rmi.Node(A=-1 / lag, Q=1e-3, P0=1, **({"C": 0.5, "R": 0.0025} if i < 2 else {})) for i, lag in enumerate(lags)
    ]
    drains = {(i, i + 2): areas[i + 2] / areas[i] / lags[i + 2] for i in range(2)}
    return rmi.Problem(rmi.Network(nodes, couplings=drains, dt=1), "infinite", structure="neighbors", **fields)


def spring_chain(**fields):
    """Ten masses in a line from a wall, at 1 kHz. Three accelerometers feel the held random forces directly."""
    from scipy.signal import cont2discrete

    chain = 2 * np.eye(10) - np.eye(10, k=1) - np.eye(10, k=-1)
    chain[-1, -1] = 1
    acceleration, pushed, read = np.hstack([-1e4 * chain, -chain]), np.eye(10) / 2, [2, 5, 9]
    A, B = np.vstack([np.eye(10, 20, k=10), acceleration]), np.vstack([np.zeros((10, 10)), pushed])
    A, B, C, D, _ = cont2discrete((A, B, acceleration[read], pushed[read]), 1e-3)
    node = rmi.Node(A=A, B=B, Q=25, C=C, R=25 * D @ D.T + 0.0025 * np.eye(3), S=25 * D.T)
    return rmi.Problem(node, "infinite", form="predictor", **fields)


def quantized_pair(**fields):
    node = rmi.Node(A=[[0.8, 0.2], [-0.1, 0.7]], C=[1, 0.5], Q=0.05, R=0.05, P0=0.2, channel=[rmi.LogQuantizer(0.6)])
    return rmi.Problem(rmi.Network([node] * 2, [[0, 0.1], [0.1, 0]], laplacian=True), "infinite", **fields)


def triggered_ring(count, coupling=0.05, **fields):
    node = rmi.Node(A=0.9, C=1, Q=0.05, R=0.02, P0=0.1, channel=[rmi.EventTrigger(0.02)])
    shift = np.roll(np.eye(count), 1, axis=1)
    return rmi.Problem(rmi.Network([node] * count, coupling * (shift + shift.T), laplacian=True), "infinite", **fields)


def watchers(exchange="estimates", graph=None, link=(), horizon="infinite", **fields):
    """One target in the plane. The nodes measure x, y and nothing in turn, by default six of them on a cycle."""
    graph = np.roll(np.eye(6), 1, 0) + np.roll(np.eye(6), -1, 0) if graph is None else graph
    axis, noise = [[1, 0.5], [0, 1]], 0.1 * np.array([[0.5**3 / 3, 0.5**2 / 2], [0.5**2 / 2, 0.5]])
    target = rmi.Node(A=np.kron(np.eye(2), axis), Q=np.kron(np.eye(2), noise), P0=1)
    sensors = [
        None if i % 3 == 2 else rmi.Sensor(C=np.eye(4)[2 * (i % 3)], R=1 if i % 6 < 3 else 4) for i in range(len(graph))
    ]
    return rmi.Problem(rmi.SensorNetwork(target, sensors, graph, exchange, link), horizon, **fields)
