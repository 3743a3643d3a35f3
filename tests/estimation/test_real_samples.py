"""Spikes, dead sensors, feedthrough and uneven steps."""

import json

import control
import numpy as np
import pandas as pd
import pytest
from networks import scalar
from plants import spring_chain
from scipy.linalg import expm

import rmi_design as rmi

QUIET = scalar("infinite", "filter", A=1, Q=1e-3, R=0.1)


def noise(count, size=0.1):
    return np.sqrt(size) * np.random.default_rng(0).normal(size=count)


@pytest.mark.parametrize("subject", [QUIET, rmi.synthesize(QUIET)], ids=["online", "fixed"])
def test_a_gate_leaves_out_a_spike_and_follows_a_jump(subject):
    spiked, blank = noise(300), noise(300)
    spiked[100], blank[100] = 15, np.nan
    gated = rmi.Estimator(subject, gate=5).run(spiked)
    assert gated.states == pytest.approx(rmi.Estimator(subject).run(blank).states)
    assert (gated.gated, gated.missing, gated.guarantee) == (1, 0, "conditional") and "left out" in str(gated)
    jumped = rmi.Estimator(subject, gate=5).run(noise(300) + 20 * (np.arange(300) >= 100))
    assert 3 <= jumped.gated < 10 and jumped.states[-1] == pytest.approx(20, abs=0.3)


def test_a_gate_survives_a_restart_and_works_on_the_command_line(cli, tmp_path):
    Y, estimator = [0, 0, 9, 9, 9, 9, 9], rmi.Estimator(QUIET, gate=5)
    for y in Y:
        estimator.reset(**estimator.snapshot())
        estimator.step(y)
    assert estimator.state == pytest.approx(rmi.Estimator(QUIET, gate=5).run(Y).states[-1])
    rmi.synthesize(QUIET).save(tmp_path / "d.npz")
    (tmp_path / "y.csv").write_text("0\n0\n50\n0\n")
    assert json.loads(cli("estimate", "d.npz", "y.csv", "--gate", 5, "--json").stdout)["gated"] == 1


def test_a_dead_sensor_is_named_and_a_slow_one_is_not():
    sensors = [rmi.Sensor(C=1, R=0.1, name=name) for name in ("dead", "slow")]
    Y = noise((400, 2))
    Y[100:180, 0] = Y[np.arange(400) % 30 > 0, 1] = np.nan
    text = str(rmi.Estimator(rmi.Problem(rmi.Node(A=1, Q=1e-3, sensors=sensors), "infinite")).run(Y))
    assert "dead was dead for 80 steps, from sample 101 to 180" in text and "slow was" not in text


@pytest.mark.parametrize("form", ["filter", "predictor"])
def test_feedthrough_follows_python_control(form):
    names = {"states": ["level"], "inputs": ["pump", "leak"], "outputs": ["gauge"]}
    system = control.ss(0.8, [[1, 0.1]], 2, [[3, 0]], 1, **names)
    problem = rmi.Problem(rmi.Node.from_system(system, inputs=[0], Q=1, R=0.1, P0=1), 20, form=form)
    assert (problem.state_names, problem.input_names, problem.output_names) == (["level"], ["pump"], ["gauge"])
    U, lead = np.sin(np.arange(21.0)), int(form == "filter")
    response = control.forced_response(system, U=[U, 0 * U])
    x, y = np.ravel(response.states), np.ravel(response.outputs)
    assert rmi.Estimator(problem).run(y[lead : 20 + lead], U[: 20 + lead]).states[:, 0] == pytest.approx(x)
    logged = rmi.Estimator(problem).run(pd.DataFrame({"gauge": y[:20], "pump": U[:20]}))
    assert logged.states[-1] == pytest.approx(x[20 - lead])
    assert rmi.Estimator(problem).step(y[lead], U[0], **({"u_next": U[1]} if lead else {})) == pytest.approx(x[1])


def test_noise_that_feeds_through_sets_r_and_s():
    chain = 2 * np.eye(10) - np.eye(10, k=1) - np.eye(10, k=-1)
    chain[-1, -1] = 1
    acceleration, pushed = np.hstack([-1e4 * chain, -chain]), np.eye(10) / 2
    A, B = np.vstack([np.eye(10, 20, k=10), acceleration]), np.vstack([0 * pushed, pushed])
    system = control.ss(A, B, acceleration[[2, 5, 9]], pushed[[2, 5, 9]])
    expected = spring_chain().matrices()
    for node in (
        rmi.Node.from_system(system.sample(1e-3), Q=25, R=0.0025),
        rmi.Node.from_system(system, dt=1e-3, Q=0.025, R=0.0025),
    ):
        found = rmi.Problem(node, "infinite", form="predictor").matrices()
        for name in "AQRS":
            assert getattr(found, name) == pytest.approx(getattr(expected, name), abs=1e-12)


def test_sampling_keeps_each_nodes_feedthrough():
    nodes = [rmi.Node(A=-1, Bu=0, C=1, Du=size, Q=1, R=1) for size in (2, 3)]
    problem = rmi.Problem(rmi.Network(nodes, dt=0.1), 3, form="predictor")
    assert not rmi.Estimator(problem).step([2, 30], [1, 10]).any()


CART = {"Q": 1e-6, "R": 1e-4, "P0": 100}
CARTS = {
    "network": rmi.Network([rmi.Node(A=[[0, 1], [0, 0]], B=[0, 1], C=[1, 0], **CART)], dt=0.1),
    "system": rmi.Node.from_system(control.ss([[0, 1], [0, 0]], [[0], [1]], [1, 0], 0), dt=0.1, **CART),
}
UNEVEN = np.cumsum(np.random.default_rng(0).uniform(0.03, 0.3, 60))


@pytest.mark.parametrize("form", ["filter", "predictor"])
@pytest.mark.parametrize("horizon", [60, "infinite"])
@pytest.mark.parametrize("model", CARTS)
def test_each_interval_comes_from_the_time_stamps(model, horizon, form):
    estimator = rmi.Estimator(rmi.Problem(CARTS[model], horizon, form=form))
    for times in (UNEVEN, 0.5 * np.arange(60)):
        for index in (
            times,
            pd.Index(1e3 * times, name="t [ms]"),
            pd.Timestamp("2024-01-02") + pd.to_timedelta(times, "s"),
        ):
            assert estimator.run(pd.Series(2 * times, index)).states[-1, 1] == pytest.approx(2, abs=1e-4)


def test_steps_lists_and_files_agree_on_uneven_steps(cli, tmp_path):
    gaps, problem = np.diff(UNEVEN, prepend=0), rmi.Problem(CARTS["network"], 60)
    estimator = rmi.Estimator(problem)
    for time, gap in zip(UNEVEN, gaps, strict=True):
        estimator.step(2 * time, dt=gap)
    design = rmi.synthesize(problem.replace(network=rmi.Network(problem.network.nodes, dt=gaps)))
    assert estimator.bound == pytest.approx(design.bounds[-1]) and estimator.state == pytest.approx([2 * UNEVEN[-1], 2])
    assert pytest.approx(np.array([[1, gaps[7]], [0, 1]])) == design.problem.matrices(7).A
    assert rmi.Estimator(problem).run(2 * UNEVEN, dt=gaps).states[-1] == pytest.approx(estimator.state)
    (tmp_path / "p.toml").write_text(
        'horizon = "inf"\nnetwork.dt = 0.1\nnode = [{A = "[0 1; 0 0]", C = [1, 0], R = 1e-4, P0 = 100}]'
    )
    (tmp_path / "y.csv").write_text("t,y\n" + "".join(f"{time},{2 * time}\n" for time in UNEVEN))
    assert float(cli("estimate", "p.toml", "y.csv").stdout.splitlines()[-1].split(",")[3]) == pytest.approx(2, abs=1e-4)


def test_fixed_gains_say_that_they_cannot_follow_other_times():
    estimator = rmi.synthesize(rmi.Problem(CARTS["network"], 60)).estimator()
    with pytest.warns(rmi.DesignWarning, match="times step by 0.5"):
        estimator.run(pd.Series(0.0, 0.5 * np.arange(60)))
    for call in (
        lambda: estimator.run(pd.Series(0.0, UNEVEN)),
        lambda: estimator.step(0, dt=1),
        lambda: estimator.step(0, R=1),
    ):
        estimator.reset()
        with pytest.raises(rmi.ProblemError, match="fixed gains"):
            call()


def test_a_sample_can_bring_its_own_noise():
    estimator = rmi.Estimator(scalar(5, "filter", A=1, Q=0, R=1, P0=1))
    estimator.step(4.0, R=3)
    assert (estimator.state, estimator.bound) == (pytest.approx(1), pytest.approx(0.75))
    estimator.step(1.0)
    assert estimator.bound == pytest.approx(0.75 / 1.75)


def test_a_bias_and_a_delay_are_sampled():
    node = rmi.Node(A=-1, C=1, Q=0.1, R=0.1, bias=rmi.Bias(A=-0.2, Q=0.3, P0=2), channel=[rmi.RandomDelay([0.7, 0.3])])
    problem = rmi.Problem(
        rmi.Network([node] * 2, [[0, 0.5], [0, 0]], dt=0.4), 20, limit=rmi.VarianceLimit(variances=0.6)
    )
    A = np.kron(np.eye(2), [[-1, 1], [0, -0.2]]) + 0.5 * np.eye(4)[[2]].repeat(4, 0) * np.eye(4)[:, [0]]
    assert pytest.approx(expm(0.4 * A)) == problem.matrices().A and problem.state_names[1] == "node0.b1"
    design = rmi.synthesize(problem)
    assert design.variances[1, 1] > 0.6 and design.gamma > 0
    assert rmi.simulate(design, 20_000).mse == pytest.approx(design.bound_trace, rel=0.04)


def test_feedthrough_is_refused_where_the_error_scales_with_the_sample():
    with pytest.raises(rmi.ProblemError, match="may lose a sample"):
        scalar(Bu=1, Du=1, channel=[rmi.EventTrigger(0.1, relative=0.1)])
    with pytest.raises(rmi.ProblemError, match="a last one"):
        rmi.Estimator(scalar(3, "filter", Bu=1, Du=1)).run([1, 2], [1, 2])
