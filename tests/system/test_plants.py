"""Real plants: inputs, continuous time, nodes of different sizes, and several sensors on a node."""

from dataclasses import replace

import control
import networkx
import numpy as np
import pytest
from networks import ring, scalar
from random_networks import FORMS
from scipy.integrate import quad_vec
from scipy.linalg import block_diag, expm

import rmi_design as rmi

RNG = np.random.default_rng(0)


def test_a_continuous_system_is_sampled_with_its_inputs_held():
    A, B = np.array([[0, 1], [-400, -3000.0]]), np.array([[0, 0], [1, 0.5]])
    system = control.ss(A, B, [[1, 0]], 0)
    node = rmi.Node.from_system(system, inputs=[0], dt=0.05, Q=2, R=1)
    held = control.c2d(system, 0.05)
    covariance = quad_vec(lambda t: 2 * np.outer(*[expm(A * t) @ B[:, 1]] * 2), 0, 0.05, points=[1e-3])[0]
    np.testing.assert_allclose(node.A, held.A, atol=1e-12)
    np.testing.assert_allclose(node.Bu, held.B[:, :1], atol=1e-12)
    np.testing.assert_allclose(node.Q, covariance, rtol=1e-6)
    assert rmi.Node.from_system(held, inputs=[0, 1]).B is None
    for job, message in [
        (lambda: rmi.Node.from_system(system), "give dt"),
        (lambda: rmi.Node.from_system(held, dt=0.1), "already sampled at 0.05"),
        (lambda: rmi.Node.from_system(held, inputs=[2]), "from 0 to 1"),
    ]:
        with pytest.raises(rmi.ProblemError, match=message):
            job()


def test_a_continuous_network_is_sampled_as_a_whole():
    first = rmi.Node(A=[[0, 1], [-2, -1]], Bu=[0, 1], Q=0.3, C=[1, 0], R=0.1)
    second = rmi.Node(A=[[-1]], Bu=2, u=0.5, Q=0.2, C=1, R=0.1)
    network = rmi.Network([first, second], couplings={(0, 1): [0, 1], (1, 0): [0.5, 0]}, dt=0.2)
    whole = control.ss([[0, 1, 0], [-2, -1, 1], [0.5, 0, -1]], [[0, 0, 0], [1, 0, 0], [0, 2, 0.5]], np.eye(3)[::2], 0)
    node = rmi.Node.from_system(whole, inputs=[0, 1, 2], dt=0.2, Q=[0.3, 0.3, 0.2], R=0.1)
    Y, U = RNG.normal(size=(2, 6, 2))
    problem = rmi.Problem(network, 6, structure="full")
    ours, theirs = rmi.Estimator(problem).run(Y, U), rmi.Estimator(rmi.Problem(node, 6)).run(Y, np.c_[U, np.ones(6)])
    np.testing.assert_allclose(ours.states, theirs.states, atol=1e-12)
    assert problem.input_names == ["node0.u1", "node1.u1"]
    with pytest.raises(rmi.ProblemError, match="node 0, A: in continuous time it must be constant"):
        rmi.Problem(rmi.Network([replace(second, A="-1 - sin(k)")], dt=0.1), 3)
    with pytest.raises(rmi.ProblemError, match="this one has multiplicative"):
        rmi.Problem(rmi.Network([replace(second, multiplicative=[0.1])], dt=0.1), 3)


def unequal(**more):
    small = rmi.Node(A=0.7, C=1, Q=0.1, R=0.2, P0=1, bias=rmi.Bias(A=0.5, Q=0.1), multiplicative=[0.2], name="small")
    large = rmi.Node(A=0.4 * np.eye(3) + 0.1, C=[1, 0, 1], Q=[0.1, 0.2, 0.3], R=0.2, x0=1, name="large")
    couplings = {("small", "large"): [[0.1, 0.2, 0]], (1, 0): [[0.3], [0], [0.1]], (1, 1): 0.05}
    return rmi.Problem(rmi.Network([small, large], couplings=couplings), 8, **more)


@pytest.mark.parametrize("form", FORMS)
def test_nodes_of_different_sizes_are_one_large_plant(form, tmp_path):
    A = block_diag([[0.7, 1], [0, 0.5]], 0.45 * np.eye(3) + 0.1)
    A[0, 2:], A[2:, 0] = [0.1, 0.2, 0], [0.3, 0, 0.1]
    fields = {
        "Q": [0.1, 0.1, 0.1, 0.2, 0.3],
        "P0": [1, 0, 0, 0, 0],
        "x0": [0, 0, 1, 1, 1],
        "L": np.eye(5)[[0, 2, 3, 4]],
    }
    whole = rmi.Node(
        A=A, C=[[1, 0, 0, 0, 0], [0, 0, 1, 0, 1]], R=0.2, multiplicative=[np.diag([0.2, 0, 0, 0, 0])], **fields
    )
    design = rmi.synthesize(unequal(form=form, structure="neighbors"))
    reference = rmi.synthesize(rmi.Problem(whole, 8, form=form))
    np.testing.assert_allclose(design.bounds, reference.bounds, atol=1e-12)
    assert design.gamma == pytest.approx(reference.gamma)
    assert rmi.simulate(design).bound_held
    local = rmi.synthesize(unequal(form=form), "local")
    truth = rmi.analyze(local.problem, np.asarray(local.gains)).bounds
    assert (np.einsum("kii->ki", np.asarray(local.bounds) - truth) > -1e-12).all()
    local.save(tmp_path / "design.npz")
    np.testing.assert_allclose(rmi.load_design(tmp_path / "design.npz").analyze().bounds.blocks, local.bounds.blocks)


def test_a_neighbours_block_attains_the_local_bound():
    nodes = [rmi.Node(A=[[0.5]], x0=1, xhat0=0), rmi.Node(A=np.zeros((2, 2)), x0=[1, 2], xhat0=0)]
    design = rmi.synthesize(rmi.Problem(rmi.Network(nodes, couplings={(0, 1): [0.1, 0.2]}), 1), "local")
    assert design.mean_trace == pytest.approx((0.5 + 0.5) ** 2)


@pytest.mark.parametrize("method", ["tight", "local"])
def test_limits_leave_out_the_bias_of_a_smaller_node(method):
    def margin(**fields):
        return rmi.synthesize(unequal(limit=rmi.VarianceLimit(**fields)), method).margin

    variances = np.einsum("kii->ki", np.asarray(rmi.synthesize(unequal(), method).bounds))[1:, [0, 2, 3, 4]]
    assert margin(trace=9) == pytest.approx(1 - variances.sum(axis=1).max() / 9)
    assert margin(variances=[1, np.inf, np.inf, np.inf]) == pytest.approx(1 - variances[:, 0].max())
    assert margin(trace=9, per_node=True) == pytest.approx(1 - variances[:, 1:].sum(axis=1).max() / 9)


def test_outer_needs_equal_sizes():
    with pytest.raises(rmi.ProblemError, match="couple nodes of different sizes with `couplings`"):
        rmi.Problem(replace(unequal().network, outer=np.ones((2, 2))), 3)
    with pytest.raises(rmi.ProblemError, match=r"couplings\[0, 1\]: expected shape \(1, 3\)"):
        rmi.Problem(replace(unequal().network, couplings={(0, 1): [[1, 2]]}), 3)


@pytest.mark.parametrize("method", ["tight", "local"])
def test_each_sensor_has_its_own_link(method, tmp_path):
    sensors = [
        rmi.Sensor(C=[1, 0], R=0.3, channel=[rmi.RandomDelay([0.5, 0.5]), rmi.PacketLoss(0.4)], name="gps"),
        rmi.Sensor(C=np.eye(2), R=[0.1, 0.2], channel=[rmi.PacketLoss(0.4)], name="imu"),
        rmi.Sensor(C=[1, 1], R=0.1),
    ]
    problem = rmi.Problem(rmi.Node(A=[[0.9, 0.2], [0, 0.8]], Q=0.1, P0=1, sensors=sensors), 8)
    assert problem.output_names == ["gps", "imu.y1", "imu.y2", "node0.y4"]
    design = rmi.synthesize(problem, method)
    run = rmi.simulate(design, 40_000)
    np.testing.assert_allclose(run.mse, design.bound_trace, rtol=0.03)
    assert design.guarantee == "exact"
    design.save(tmp_path / "design.npz")
    assert rmi.load_design(tmp_path / "design.npz").analyze().mean_trace == design.mean_trace
    turns = problem.replace(network=replace(problem.network, protocol=rmi.RoundRobin()), horizon="infinite")
    used = np.asarray(rmi.synthesize(turns, method).gains).any(axis=1)
    assert used.astype(int).tolist() == [[1, 0, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1]]


@pytest.mark.parametrize("method", ["tight", "local"])
def test_two_sensors_at_their_cells_edges_attain_the_bound(method):
    sensors = [rmi.Sensor(C=c, channel=[rmi.LogQuantizer(0.5)]) for c in (1, 2)]
    problem = rmi.Problem(rmi.Node(A=1, x0=1.499999, sensors=sensors), 1)
    assert rmi.analyze(problem, [[1 / 3, 1 / 3]], method).mean_trace == pytest.approx(0.25, rel=1e-5)


def test_names_flat_covariances_and_a_graph_as_structure():
    problem = ring(3, Q=[0.1, 0.2], state_names=["p", "v"])
    assert problem.state_names[:3] == ["node0.p", "node0.v", "node1.p"]
    np.testing.assert_allclose(rmi.synthesize(problem).bounds, rmi.synthesize(ring(3, Q=np.diag([0.1, 0.2]))).bounds)
    graph = networkx.DiGraph([(0, 1)])
    graph.add_node(2)
    used = rmi.synthesize(problem.replace(structure=graph)).gains[-1, ::2] != 0
    assert used.astype(int).tolist() == [[1, 0, 0], [1, 1, 0], [0, 0, 1]]


def test_an_encoders_range_need_not_be_symmetric():
    link = rmi.BinaryEncoding(4, (0, 5), 0.05)
    sent = link.sample(np.full((200_000, 1, 1), 4.2), rmi.Link(np.random.default_rng(0)))
    assert sent.mean() == pytest.approx(4.2, abs=0.01)
    fields = {"A": 0.5, "Q": 0.05, "R": 0.05, "P0": 0.05}
    shifted = rmi.synthesize(scalar(9, **fields, x0=2.5, u=1.25, channel=[link]))
    centred = rmi.synthesize(scalar(9, **fields, channel=[rmi.BinaryEncoding(4, 2.5, 0.05)]))
    np.testing.assert_allclose(shifted.bounds, centred.bounds)
    with pytest.warns(rmi.DesignWarning, match=r"A range of -\S+ to \S+ would"):
        rmi.synthesize(scalar(9, **fields, channel=[link]))


def test_a_flat_list_is_a_diagonal_inner_coupling():
    node = rmi.Node(A=np.zeros((2, 2)))
    problem = rmi.Problem(rmi.Network([node, node], [[0, 2], [0, 0]], [0.3, 0.1]), 1)
    np.testing.assert_allclose(problem.matrices(0).A[:2, 2:], np.diag([0.6, 0.2]))
