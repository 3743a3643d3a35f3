"""Plants that the benchmarks and the tests share."""

import numpy as np
from scipy import sparse

import rmi_design as rmi


def network(outer, **fields):
    node = rmi.Node(A=[[0.7, 0.2], [-0.1, 0.6]], C=[[1, 0]], Q=0.1, R=0.2, P0=1, **fields)
    return rmi.Network([node] * outer.shape[0], outer, 0.5)


def ring(count, reach=1):
    offsets = [j for j in range(-reach, reach + 1) if j]
    rows = np.repeat(np.arange(count), len(offsets))
    columns = (rows + np.tile(offsets, count)) % count
    return sparse.csr_array((np.full(len(rows), 0.1), (rows, columns)), (count, count))


def oscillators(count, horizon=50):
    rng = np.random.default_rng(0)
    nodes = [
        rmi.Node(A=[[0.8, 0.3], [-0.3, 0.7 + 0.1 * rng.random()]], C=[1, 0.3 * rng.normal()], Q=0.1, R=0.2, P0=1)
        for _ in range(count)
    ]
    return rmi.Problem(rmi.Network(nodes, 10 * ring(count), 0.15, laplacian=True), horizon)


def rotors(count, horizon, gamma, channel=()):
    """A ring of lightly damped rotations."""
    node = rmi.Node(A=[[0.855, 0.27], [-0.27, 0.855]], C=[1, 0], Q=0.1, R=0.2, P0=0.1, channel=channel)
    shift = np.roll(np.eye(count), 1, axis=1)
    return rmi.Problem(rmi.Network([node] * count, 0.04 * (shift - shift.T)), horizon, hinf=rmi.HInfinity(gamma))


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


def scattered_watchers(count):
    """On a random geometric graph."""
    places = np.random.default_rng(0).random((count, 2))
    return watchers(graph=np.linalg.norm(places[:, None] - places, axis=-1) < 2.1 / count**0.5)


def clocks(count):
    """Each node of a cycle estimates all the drifting offsets. It measures its own against its two neighbours'.

    Only the last measures its own by itself, so what that one knows spreads slowly.
    """
    own, shift = np.eye(count), np.roll(np.eye(count), 1, axis=1)
    sensors = [rmi.Sensor(C=[own[i] - shift[i], own[i] - shift.T[i]], R=0.8) for i in range(count - 1)]
    network = rmi.SensorNetwork(
        rmi.Node(A=own, Q=0.5, P0=10), [*sensors, rmi.Sensor(C=own[-1], R=0.8)], shift + shift.T
    )
    return rmi.Problem(network, "infinite")


def pendulum(horizon="infinite", **fields):
    f = {"f": ["0", "-0.1962*sin(x1)"], "lipschitz": 0.1962}
    return rmi.Problem(rmi.Node(A=[[1, 0.02], [0, 0.996]], C=[1, 0], Q=[1e-6, 1e-3], R=0.01, **f), horizon, **fields)


def flexible_joint():
    A = np.eye(4) + 0.01 * np.array([[0, 1, 0, 0], [-48.6, -1.25, 48.6, 0], [0, 0, 0, 1], [19.5, 0, -19.5, 0]])
    f = {"f": ["0", "0", "0", "-0.0333*sin(x3)"], "lipschitz": 0.0333}
    return rmi.Problem(rmi.Node(A=A, C=np.eye(2, 4), Q=1e-4, R=1e-3, **f), "infinite")


def generator(channel=(), unit=1.0, **fields):
    """A swing equation, whose speed is counted in this unit of rad/s."""
    plant = {"A": [[1, 0.02 * unit], [0, 0.98]], "f": ["0", f"{-0.9048 / unit}*sin(x1)"], "Q": [1e-8, 2e-3 / unit**2]}
    return rmi.Problem(rmi.Node(**plant, slopes="auto", C=[1, 0], R=1e-4, channel=channel), "infinite", **fields)


def tanh_ring(count, horizon="infinite", **fields):
    f = {"f": ["0.3*tanh(x1)", "0.3*tanh(x2)"], "sector_low": 0, "sector_high": 0.3}
    node = rmi.Node(A=[[0.6, 0.2], [-0.1, 0.55]], C=[1, 0], Q=0.02, R=0.05, P0=0.1, **f)
    shift = np.roll(np.eye(count), 1, axis=1)
    return rmi.Problem(rmi.Network([node] * count, shift + shift.T, 0.05, laplacian=True), horizon, **fields)


def platoon(horizon, **fields):
    A = [[1, -0.1, -0.07], [0, 1, 0.1], [0.04, -0.14, 0.702]]
    car = rmi.Node(A=A, B=[[0], [0], [1]], Q=0.01, C=[1, 0, 0], R=0.04, P0=0.1, channel=[rmi.EventTrigger(0.04)])
    network = rmi.Network([car] * 10, np.eye(10, k=-1), [[0, 0.1, 0], [0, 0, 0], [0, 0.14, 0]])
    return rmi.Problem(network, horizon, **fields)


def room(threshold=0.0625, horizon="infinite", **fields):
    """The air, which is measured, and a slow wall."""
    plant = {"A": [[0.9672, 0.0246], [0.0016, 0.998]], "Q": [1.2e-3, 6e-6], "P0": 0.01}
    return rmi.Problem(rmi.Node(**plant, C=[1, 0], R=0.0025, channel=[rmi.EventTrigger(threshold)]), horizon, **fields)


# For each plant whose terms are priced, the mean trace that objective="bound" must prove.
PRICED = {
    "pendulum": (pendulum, 0.045),
    "flexible joint": (flexible_joint, 0.022),
    "generator": (generator, 0.0123),
    "generator, 20% lost": (lambda: generator([rmi.PacketLoss(0.2)]), 0.0145),
    "tanh ring": (lambda: tanh_ring(8), 0.6),
    "tanh ring, full gain": (lambda: tanh_ring(8, structure="full"), 0.6),
    "tanh ring, horizon 40": (lambda: tanh_ring(8, 40), 0.6),
    "platoon": (lambda: platoon("infinite"), 2.2),
}
