"""A rate for each sensor."""

import numpy as np
import pytest
from compiled import Compiled

import rmi_design as rmi

PLANT = {"A": [[1, 0.1], [0, 0.95]], "Q": [0.01, 0.02], "P0": 1}


def vehicle(horizon="infinite", channel=(), every=6, **fields):
    gps = rmi.Sensor(C=[1, 0], R=0.5, every=every, offset=3, channel=channel, name="gps")
    node = rmi.Node(**PLANT, sensors=[gps, rmi.Sensor(C=[0, 1], R=0.1, every=4, name="wheel")])
    return rmi.Problem(node, horizon, **fields)


@pytest.mark.parametrize("form", ["filter", "predictor"])
@pytest.mark.parametrize("horizon", [20, "infinite"])
def test_rates_give_what_a_stack_of_matrices_gives(form, horizon):
    count = 12 if horizon == "infinite" else 20 + (form == "filter")
    C = np.array([np.diag([k % 6 == 3, k % 4 == 0]) for k in range(count)], dtype=float)
    node = rmi.Node(**PLANT, C=C, R=[0.5, 0.1])
    by_hand = rmi.synthesize(rmi.Problem(node, horizon, form=form, period=12 if horizon == "infinite" else 1))
    design = rmi.synthesize(vehicle(horizon, form=form))
    assert design.guarantee == "exact" and design.period == by_hand.period
    np.testing.assert_allclose(design.bounds, by_hand.bounds, rtol=1e-7)
    np.testing.assert_allclose(design.gains, by_hand.gains, atol=1e-8)


@pytest.mark.parametrize(
    "channel", [[], [rmi.PacketLoss(0.3, burst=2)], [rmi.EventTrigger(0.3, 0.5, 2)], [rmi.UniformQuantizer(1)]]
)
def test_the_bound_holds_and_only_samples_are_sent(channel):
    design = rmi.synthesize(vehicle(24, channel))
    run = rmi.simulate(design, 4000)
    assert run.bound_held and run.mse[1:].mean() > 0.4 * design.mean_trace
    assert set(np.flatnonzero(run.first_run["transmitted"][:, 0]) % 6) == {3}
    assert rmi.simulate(rmi.Estimator(design.problem), 500).bound_held


def test_a_trigger_compares_a_sample_with_the_last_that_it_sent():
    # The state goes 0, 1, 0, 1, ... and so is the same at every sample.
    node = rmi.Node(A=-1, u=1, C=1, every=2, channel=[rmi.EventTrigger(0.25)])
    assert rmi.simulate(rmi.Design.from_gains(rmi.Problem(node, 10), [[0.0]]), 2).transmission_rate == 0


def test_a_mode_between_two_samples_is_no_event():
    # The modes alternate, so every sample is taken in the first.
    modes = [rmi.Node(A=1, x0=1, C=C, every=2, channel=[rmi.EventTrigger(0.25)]) for C in (1, 5)]
    problem = rmi.Problem(rmi.Switching(modes, [[0, 1], [1, 0]], [1, 0]), 10)
    assert rmi.simulate(rmi.Design.from_gains(problem, np.zeros((10, 2, 1, 1))), 2).transmission_rate == 0


def test_a_value_between_two_samples_is_not_used(tmp_path):
    design, Y = rmi.synthesize(vehicle()), np.random.default_rng(0).normal(size=(30, 2))
    times = np.arange(1, 31)[:, None]
    sparse = np.where(times % [6, 4] == [3, 0], Y, np.nan)
    for estimator in (design.estimator(), rmi.Estimator(design.problem)):
        states, c = estimator.run(sparse).states, Compiled(estimator, tmp_path)
        np.testing.assert_array_equal(estimator.run(Y).states, states)
        estimator.reset()
        for y, state in zip(Y, states[1:], strict=True):
            assert c("step", y) == 0
            np.testing.assert_allclose([c.x[:2], estimator.step(y)], [state, state], atol=1e-10)


def test_limits_gamma_modes_and_random_access_take_rates():
    free = rmi.synthesize(vehicle(hinf=rmi.HInfinity(1e3)))
    limit = rmi.VarianceLimit(variances=1.5 * free.variances.max(axis=0))
    assert rmi.synthesize(vehicle(hinf=rmi.HInfinity(0.97 * free.gamma), limit=limit)).gamma <= 0.97 * free.gamma
    nodes = [rmi.Node(A=a, C=1, Q=0.1, R=0.1, every=3) for a in (0.5, 0.9)]
    for network in (rmi.Switching(nodes, np.full((2, 2), 0.5)), rmi.Network(nodes, protocol=rmi.RandomAccess())):
        design = rmi.synthesize(rmi.Problem(network, "infinite"))
        run = rmi.simulate(design, 4000, steps=42)
        assert design.period == 3 and run.mse[-3:] == pytest.approx(design.bound_trace[1:], rel=0.08)


def test_a_rate_is_read_from_a_file_and_saved(load, tmp_path):
    design = rmi.synthesize(load("[[node]]\nA = 0.9\nC = 1\nQ = 1\nR = 1\nevery = 3\noffset = 2"))
    design.save(tmp_path / "d.npz")
    opened = rmi.load_design(tmp_path / "d.npz")
    assert opened.gains.ravel().astype(bool).tolist() == [False, True, False]
    assert opened.problem.network.nodes[0].offset == 2 and opened.analyze().mean_trace == design.mean_trace


def sensing(**fields):
    return rmi.Node(A=0.5, C=1, R=1, **fields)


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (sensing(every=0), "every: expected a whole number from 1"),
        (rmi.Network([sensing(), sensing(every=0)]), "node 1, every"),
        (sensing(every=2.5), "every: expected a whole number"),
        (sensing(every=3, offset=3), r"offset \(with every = 3\): expected a whole number from 0 to 2"),
        (rmi.Node(A=0.5, every=2), "every: it is part of a sensor"),
        (rmi.Node(A=0.5, every=2, sensors=[rmi.Sensor(C=1)]), "either sensors"),
        (rmi.Network([sensing(every=2)] * 2, protocol=rmi.RoundRobin()), "might never meet"),
        (rmi.Network([sensing(every=101), sensing(every=103)]), "the period is 10,403 steps"),
        (rmi.Switching([sensing(every=2), sensing(every=2, offset=1)], np.eye(2)[::-1]), "same every and offset"),
    ],
)
def test_a_wrong_rate_is_refused(network, message):
    with pytest.raises(rmi.ProblemError, match=message):
        rmi.Problem(network, "infinite")
