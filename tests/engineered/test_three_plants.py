"""A battery, three generators and a car, from their problem files to C."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from compiled import Compiled

import rmi_design as rmi

FOLDER = Path(__file__).parents[2] / "examples"
FILES = {
    "battery": Path(rmi.__file__).parent / "examples" / "battery.toml",
    "generators": FOLDER / "three-generators.toml",
    "car": FOLDER / "car.toml",
}
STEPS = 150
INPUTS = {
    "battery": 50 * np.cos(np.arange(STEPS + 1.0) / 9)[:, None] + 20,
    "generators": None,
    "car": 20 + 10 * np.sin(np.arange(STEPS) / 20)[:, None],
}
SWING = np.array([0.589, 1.257, 0.754])[:, None] * [[1.5, 0.8, 0.5], [0.8, 1, 0.6], [0.5, 0.6, 1.2]]


@cache
def designed(name):
    return rmi.synthesize(rmi.load_problem(FILES[name]), objective="bound")


@cache
def record(name):
    return rmi.simulate(designed(name), 300, steps=STEPS, U=INPUTS[name])


def battery(x, u):
    """The next state and its Jacobian, and the output and its Jacobian."""
    A = np.diag([1, np.exp(-1 / 30)])
    y = 3.45 + 0.35 * x[0] + 0.38 * x[0] ** 3 - 0.45 * np.exp(-20 * x[0]) - x[1] - 0.0015 * u
    return A @ x + u * [-1 / 180000, 3.28e-5], A, y, [[0.35 + 1.14 * x[0] ** 2 + 9 * np.exp(-20 * x[0]), -1]]


def generators(x, u):
    # Each machine's angle to the others, and on the diagonal to the bus.
    angles = x[::2] - x[::2, None] - np.diag(x[::2])
    A, stiff = np.kron(np.eye(3), [[1, 0.02], [0, 0.98]]), SWING * np.cos(angles)
    following = A @ x + np.kron((SWING * np.sin(angles)).sum(axis=1), [0, 1])
    slopes = stiff - np.diag(stiff.diagonal() + stiff.sum(axis=1))
    return following, A + np.kron(slopes, [[0, 0], [1, 0]]), x[::2], np.eye(6)[::2]


def car(x, u):
    (v,) = u
    A = np.eye(2) + 0.01 * np.array([[-113 / v, 26 / v - v], [15.6 / v, -127 / v]])
    return A @ x, A, x[1:], [[0, 1]]


def extended_kalman(model, problem, Y, U):
    (*_, Q, R, _), x, P = problem.matrices(), problem.system.xhat0, problem.matrices().P0
    U, found = [None] * (len(Y) + 1) if U is None else [*U, U[-1]], [(x, P)]
    for k, y in enumerate(Y):
        x, A, _, _ = model(x, U[k])
        P = A @ P @ A.T + Q
        if not np.isnan(y).any():
            _, _, expected, H = map(np.asarray, model(x, U[k + 1]))
            K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
            x, P = x + K @ (y - expected), P - K @ H @ P
        found.append((x, P))
    return map(np.array, zip(*found, strict=True))


@pytest.mark.parametrize(("name", "most"), [("battery", 2.1e-7), ("generators", 0.056), ("car", 0.0081)])
def test_the_guaranteed_mean_trace(name, most):
    design, run = designed(name), record(name)
    assert design.guarantee == "guaranteed" and design.mean_trace <= most
    assert run.bound_held and not run.left_region and run.mse[-50:].mean() > 0.3 * run.bound_trace[-1]
    assert len(FILES[name].read_text().splitlines()) < 40


@pytest.mark.parametrize(
    ("name", "model", "guarantee"),
    [("battery", battery, "conditional"), ("generators", generators, "conditional"), ("car", car, "exact")],
)
def test_online_gains_are_the_extended_kalman_filters(name, model, guarantee):
    problem, Y = designed(name).problem.replace(structure="full"), record(name).first_run["received"][1:]
    states, bounds = extended_kalman(model, problem, Y, INPUTS[name])
    found = rmi.Estimator(problem).run(Y, INPUTS[name])
    assert found.guarantee == guarantee and np.isnan(Y).any() == (name == "battery")
    np.testing.assert_allclose(found.states, states, rtol=0, atol=1e-10)
    np.testing.assert_allclose(found.bounds, bounds, rtol=1e-8, atol=1e-20)


def test_the_bound_holds_and_the_filter_agrees_when_a_machine_slips_a_pole():
    network = designed("generators").problem.network
    nodes = [rmi.Node(**vars(network.nodes[0]) | {"x0": [0, 30]}), *network.nodes[1:]]
    problem = rmi.Problem(rmi.Network(**vars(network) | {"nodes": nodes}), "infinite")
    design = rmi.Design.from_gains(problem, designed("generators").gains)
    run = rmi.simulate(design, 500, steps=STEPS)
    assert run.first_run["states"][-1, 0] > 5 and run.bound_held and run.mse.max() <= design.mean_trace <= 0.056
    states, _ = extended_kalman(generators, problem, Y := run.first_run["received"][1:], None)
    np.testing.assert_allclose(rmi.Estimator(problem.replace(structure="full")).run(Y).states, states, atol=1e-9)


def test_the_cars_bound_holds_for_a_speed_that_answers_the_estimate():
    run = rmi.simulate(designed("car"), 2000, U=lambda k, x: np.where(x[:, 1] * (-1) ** (k // 30) > -0.3, 30.0, 10.0))
    assert run.bound_held and run.mse[-100:].mean() > 0.75 * designed("car").mean_trace


@pytest.mark.parametrize("name", FILES)
def test_from_the_file_through_the_commands_to_c(name, cli, tmp_path):
    cli("check", FILES[name], "--out", "design.npz")
    design, U = rmi.load_design("design.npz"), INPUTS[name]
    assert design.mean_trace <= 1.001 * designed(name).mean_trace and design.assumptions == designed(name).assumptions
    simulated = json.loads(cli("simulate", "design.npz", "--runs", 200, "--steps", 40, "--json").stdout)
    assert simulated["bound_held"] and simulated["left_region"] == 0

    # A row has the input at the time of its sample. Before the log there is no current, and the first row's speed.
    Y, problem = record(name).first_run["received"][1:-1], design.problem
    if U is not None:
        U = np.r_[U[1:2] * (name == "car"), U[1:STEPS]]
    names = ",".join(problem.output_names + problem.input_names)
    np.savetxt("log.csv", Y if U is None else np.c_[Y, U[1:]], delimiter=",", header=names, comments="")
    for subject, estimator in ("design.npz", design.estimator()), (FILES[name], rmi.Estimator(problem)):
        states = estimator.run(Y, U[:-1] if name == "car" else U).states
        logged = json.loads(cli("estimate", subject, "log.csv", "--json").stdout)
        np.testing.assert_allclose(logged["states"], states, atol=1e-12)
        c = Compiled(estimator, tmp_path)
        for k, y in enumerate(Y):
            assert c("step", y, *([] if U is None else U[k : k + 1 + (name == "battery")])) == 0
            np.testing.assert_allclose(c.x[: states.shape[1]], states[k + 1], rtol=0, atol=1e-10)
