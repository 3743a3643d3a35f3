"""Many estimators of one target, against nodes that really pass messages."""

import json

import numpy as np
import pytest
from plants import watchers
from scipy.linalg import solve_discrete_are

import rmi_design as rmi
from rmi_design.floors.special import SharedFloor


def by_messages(design, Y, heard):
    """Each node's own recursion, as the class's docstring has it. Y is [step, run, output]."""
    network, filters = design.problem.network, design.form == "filter"
    measuring = [i for i, sensor in enumerate(network.sensors) if sensor]
    x = np.zeros((6, Y.shape[1], 4))
    for k, y in enumerate(Y):
        gain = design.gains[k % len(design.gains)].reshape(6, 4, -1)
        prediction = x @ network.target.A.T
        read, x = prediction if filters else x, prediction.copy()
        for column, j in enumerate(measuring):
            innovation = np.nan_to_num(y[:, column] - read[j] @ network.sensors[j].C)
            for i in [j, *(i for i, sender in network.edges if sender == j and network.exchange == "both")]:
                x[i] += np.outer(innovation, gain[i, :, column])
        for edge, (i, j) in enumerate(network.edges):
            x[i] += heard[k, :, edge, None] * (read[j] - read[i]) @ gain[i, :, 4 + 4 * edge : 8 + 4 * edge].T
    return x


@pytest.mark.parametrize(("exchange", "most", "floor"), [("estimates", 1.76, 1.732), ("both", 1.275, 1.268)])
def test_the_watchers_are_near_their_floor(exchange, most, floor):
    design = rmi.synthesize(rmi.example("watchers", {"exchange": exchange}))
    assert design.guarantee == "exact" and design.mean_trace / 6 <= most and np.abs(design.gains).max() < 5
    assert design.mean_trace / 6 / (1 + design.gap) == pytest.approx(floor, abs=1e-3)


@pytest.mark.parametrize(
    ("exchange", "loss", "form", "horizon"),
    [
        ("estimates", 0.2, "filter", "infinite"),
        ("both", 0, "predictor", "infinite"),
        ("estimates", 0.1, "predictor", 4),
    ],
)
def test_the_bound_is_the_error_of_nodes_that_pass_messages(exchange, loss, form, horizon):
    directed = np.roll(np.eye(6), 1, 0) + np.eye(6, k=2)
    design = rmi.synthesize(watchers(exchange, directed, [rmi.PacketLoss(loss)] if loss else (), horizon, form=form))
    network, rng, runs, steps = design.problem.network, np.random.default_rng(0), 20_000, 60 if design.period else 4
    states = [rng.normal(size=(runs, 4))]
    for _ in range(steps):
        states.append(states[-1] @ network.target.A.T + rng.multivariate_normal(np.zeros(4), network.target.Q, runs))
    sampled = np.array(states[1:] if form == "filter" else states[:-1])
    Y = np.stack([sampled @ s.C + np.sqrt(s.R) * rng.normal(size=(steps, runs)) for s in network.sensors if s], -1)
    heard = rng.random((steps, runs, len(network.edges))) >= loss
    estimates = by_messages(design, Y, heard)
    assert ((estimates - states[-1]) ** 2).mean(axis=1).ravel() == pytest.approx(design.variances[-1], rel=0.06)
    assert design.estimator().run(Y[:, 0], heard=heard[:, 0]).states[-1] == pytest.approx(estimates[:, 0].ravel())
    assert rmi.simulate(design, 4000, steps=steps).mse[-1] == pytest.approx(design.bound_trace[-1], rel=0.06)


def test_a_chain_attains_the_floor_of_its_hops():
    network = rmi.SensorNetwork(rmi.Node(A=1.1, Q=0.1), [rmi.Sensor(C=1, R=1), None, None], np.eye(3, k=-1))
    predicted = solve_discrete_are(1.1, 1, 0.1, 1).item()
    best = [predicted / (1 + predicted), predicted, 1.21 * predicted + 0.1]
    problem = rmi.Problem(network, "infinite")
    assert rmi.synthesize(problem).variances[0] == pytest.approx(best, rel=1e-3)
    for factor, status in ((1.002, "feasible"), (0.998, "infeasible")):
        verdict = rmi.check(problem.replace(limit=rmi.VarianceLimit(trace=factor * best[2], per_node=True)))
        assert verdict.status == status
    assert verdict.nodes == [2]


def test_a_node_that_one_coordinate_never_reaches_is_named():
    verdict = rmi.check(watchers(graph=np.eye(6, k=-1)))
    assert verdict.status == "infeasible" and verdict.nodes == [0] and "can reach node0" in verdict.reason


def test_gamma_has_one_initial_error_and_one_process_noise():
    network = rmi.SensorNetwork(rmi.Node(A=0.5, Q=1, P0=1), [rmi.Sensor(C=1, R=1), None], [[0, 0], [1, 0]])
    problem, (K, G) = rmi.Problem(network, 4), (0.4, 0.7)
    d = np.eye(9)
    errors = [np.array([d[0], d[0]])]
    for k in range(4):
        first, second = 0.5 * errors[-1] + d[1 + 2 * k]
        errors.append(np.array([first - K * (first + d[2 + 2 * k]), second - G * (second - first)]))
    assert rmi.analyze(problem, [[K, 0], [0, G]]).gamma == pytest.approx(np.linalg.norm(np.vstack(errors), 2))
    found = rmi.least_gamma(problem)
    assert found.floor <= found.value < rmi.synthesize(problem).gamma


def test_a_varying_target_with_inputs_and_effects_holds_its_bound(tmp_path):
    target = rmi.Node(
        A="[0.8 + 0.1*sin(k), 0.2; 0, 0.7]",
        Bu=[0, 1],
        input_bound=1,
        Q=0.1,
        P0=1,
        x0=[1, 0],
        multiplicative=[0.1],
        uncertainty=[rmi.NormBounded([0.05, 0], [0, 1])],
    )
    channels = [rmi.EventTrigger(0.02), rmi.Fading(arrival_probability=0.9)]
    sensors = [
        rmi.Sensor(C=C, R=0.1, channel=[each], name=name)
        for C, each, name in zip(np.eye(2), channels, "ab", strict=True)
    ]
    design = rmi.synthesize(rmi.Problem(rmi.SensorNetwork(target, sensors, np.ones((2, 2))), 6))
    assert rmi.simulate(design, U=1.0, uncertainty="ends").bound_held and design.gap > 0
    design.save(tmp_path / "d.npz")
    loaded = rmi.load_design(tmp_path / "d.npz")
    assert loaded.analyze().mean_trace == pytest.approx(design.mean_trace) and loaded.problem.state_names[2] == "b.x1"


def test_compare_has_the_central_and_the_consensus_filter():
    traces = {row.name: row.mean_trace for row in rmi.compare(watchers()).rows}
    assert traces["central"] / 6 == pytest.approx(0.984, abs=1e-3)
    assert traces["central"] < traces["optimised"] < traces["closed-form"] < traces["consensus"]


def test_the_command_line_runs_a_sensor_network(cli, tmp_path):
    cli("design", "example:watchers", "--out", "d.npz", "--report", "d.html")
    (tmp_path / "y.csv").write_text("node0,node1,node3,node4\n1,2,1,2\n1,,1,2\n")
    assert len(json.loads(cli("estimate", "d.npz", "y.csv", "--json").stdout)["states"][-1]) == 24
    assert json.loads(cli("simulate", "d.npz", "--runs", 200, "--json", "--report", "s.html").stdout)["bound_held"]
    cli("export", "d.npz", "--out", "e.mat", "--out", "e.csv", "--out", "e.h")


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: watchers("both", link=[rmi.PacketLoss(0.1)]), "reach some nodes"),
        (lambda: watchers(link=[rmi.LogQuantizer(0.5)]), "PacketLoss alone"),
        (lambda: watchers(structure="full"), "the graph"),
        (lambda: rmi.synthesize(watchers(), "local"), "per-node"),
        (lambda: rmi.synthesize(watchers(horizon=3), "published"), "a sensor network"),
        (lambda: rmi.fewest_sensors(watchers(limit=rmi.VarianceLimit(trace=20))), "SensorNetwork"),
        (lambda: rmi.Problem(rmi.SensorNetwork(rmi.Node(A=1, C=1), [None], 0), 3), "sensor of its own"),
        (lambda: rmi.Problem(rmi.SensorNetwork(rmi.Node(A=1, f=["sin(x1)"]), [None], 0), 3), "linearise"),
        (lambda: rmi.SensorNetwork(rmi.Node(A=1), [None, None], np.ones((3, 3))), "graph"),
    ],
)
def test_what_is_not_covered_is_refused(make, reason):
    with pytest.raises(rmi.ProblemError, match=reason):
        make()


def test_no_nodes_floor_is_under_the_central_filters():
    """With many sensors, the outputs that have not yet arrived must not cost the floor its digits."""
    places = np.random.default_rng(0).random((12, 2))
    target = rmi.Node(A=np.kron(np.eye(2), [[1, 0.5], [0, 1]]), Q=0.1, P0=1)
    sensors = [rmi.Sensor(C=np.eye(4)[2 * (i % 2)], R=1 + i % 3) for i in range(12)]
    graph = np.linalg.norm(places[:, None] - places, axis=-1) < 0.6
    floor = SharedFloor(rmi.Problem(rmi.SensorNetwork(target, sensors, graph), "infinite"))
    assert (np.trace(floor.blocks[1], axis1=1, axis2=2) >= np.trace(floor.bounds[1]) / 12).all()


def test_messages_that_cancel_teach_no_gain_and_count_as_no_sample():
    """All nodes start alike, so the first differences are rounding alone, which must not be read."""
    target = rmi.Node(A=[[0.95, 0.1], [-0.1, 0.9]], Q=0.05, P0=1)
    sensors = [rmi.Sensor(C=C, R=0.1, channel=[rmi.EventTrigger(0.02)]) for C in np.eye(2)]
    network = rmi.SensorNetwork(target, [sensors[0], None, sensors[1]], [[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    design = rmi.synthesize(rmi.Problem(network, 10, form="predictor"), objective="error")
    assert np.abs(design.gains).max() < 10 and design.gap > 0
    silent = [rmi.Sensor(C=C, R=0.1, channel=[rmi.EventTrigger(1e6)]) for C in np.eye(2)]
    design = rmi.synthesize(rmi.Problem(rmi.SensorNetwork(target, silent, [[0, 1], [1, 0]]), 20))
    assert rmi.simulate(design, runs=10).transmission_rate <= 0.05
