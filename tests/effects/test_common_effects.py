"""Delayed states, norm-bounded terms, gain noise, correlated noises and uniform quantizers."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from networks import scalar, seeds
from random_networks import BOUNDED, EXACT, FORMS, FURTHER, random_gains, random_mix, random_problem
from scipy.linalg import solve_discrete_are

import rmi_design as rmi


def simulated(design, runs=60_000, **options):
    return rmi.simulate(design, runs, workers=1, **options).covariance


def test_gain_noise():
    design = rmi.synthesize(scalar().replace(gain_noise=0.2))
    assert (design.gains.item(), design.bounds[1].item()) == pytest.approx((0.576923, 0.390769), abs=1e-6)
    assert simulated(design)[1].item() == pytest.approx(0.390769, rel=0.02)


def test_correlated_noises_in_the_predictor():
    design = rmi.synthesize(scalar("infinite", Q=1, R=1, S=0.8))
    assert (design.mean_trace, design.gains.item()) == pytest.approx((0.362661, 0.826614), abs=1e-6)


def test_correlated_noises_in_the_filter():
    predicted = solve_discrete_are(0.9, 1, 1, 1, s=0.8).item()
    design = rmi.synthesize(scalar(40, "filter", Q=1, R=1, S=0.8))
    assert design.bounds[-1].item() == pytest.approx(predicted / (1 + predicted))
    np.testing.assert_allclose(simulated(design, 30_000), design.bounds, rtol=0.04)


@pytest.mark.parametrize("form", FORMS)
def test_a_state_delay_is_the_kalman_filter_of_the_stacked_plant(form):
    delayed = rmi.synthesize(scalar(15, form, A=0.5, delayed={2: 0.4}))
    stacked = scalar(15, form, A=[[0.5, 0, 0.4], [1, 0, 0], [0, 1, 0]], C=[1, 0, 0], Q=[0.1, 0, 0], P0=np.ones((3, 3)))
    kalman = rmi.synthesize(stacked)
    np.testing.assert_allclose(delayed.gains, kalman.gains, atol=1e-10)
    np.testing.assert_allclose(delayed.bounds[:, 0, 0], kalman.bounds[:, 0, 0], rtol=1e-10)
    np.testing.assert_allclose(simulated(delayed, 30_000), delayed.bounds, rtol=0.04)


def test_a_dithered_quantizer_is_exact():
    design = rmi.synthesize(scalar(8, "filter", R=0.01, x0=0.3, channel=[rmi.UniformQuantizer(2.0, dither=True)]))
    assert design.guarantee == "exact"
    np.testing.assert_allclose(design.bounds, rmi.synthesize(scalar(8, "filter", R=0.01 + 4 / 12)).bounds)
    np.testing.assert_allclose(simulated(design)[1:], design.bounds[1:], rtol=0.03)


def test_a_signal_at_the_edge_of_a_cell_attains_the_quantizers_bound():
    problem = scalar(3, "filter", A=1, Q=0, R=0, P0=0, x0=0.4999, channel=[rmi.UniformQuantizer(1.0)])
    design = rmi.Design.from_gains(problem, [[0.5]])
    np.testing.assert_allclose(simulated(design, 10), design.bounds, rtol=1e-3, atol=1e-12)


@pytest.mark.parametrize("method", ["tight", "local"])
@pytest.mark.parametrize("on_output", [None, -0.3])
def test_an_end_of_a_norm_bounded_term_attains_its_bound(method, on_output):
    uncertain = rmi.NormBounded(0.2, 1, on_output)
    problem = scalar(1, A=0.9, Q=0.1, R=0, P0=1, uncertainty=[uncertain])
    design = rmi.Design.from_gains(problem, [[0.4]], method)
    truth = (0.9 + 0.2 - 0.4 * (1 + (on_output or 0))) ** 2 + 0.1
    assert design.mean_trace == pytest.approx(truth)
    assert rmi.simulate(design, 60_000, uncertainty="high", workers=1).mse[1] == pytest.approx(truth, rel=0.02)


@pytest.mark.parametrize(
    "effect",
    [rmi.PacketLoss("0.4 + 0.3*sin(k)"), rmi.Fading([0, 1], ["0.4 - 0.3*cos(k)", "0.6 + 0.3*cos(k)"])],
    ids=["loss", "fading"],
)
def test_probabilities_that_vary(effect):
    design = rmi.synthesize(scalar(8, "filter", R=0.05, channel=[effect]))
    assert design.guarantee == "exact" and np.ptp(design.bound_trace[4:]) > 0.02
    np.testing.assert_allclose(simulated(design), design.bounds, rtol=0.04)


@settings(max_examples=40)
@given(seeds)
def test_they_compose_with_every_effect(tmp_path_factory, seed):
    problem = random_problem(seed, random_mix(seed, EXACT + BOUNDED + FURTHER))
    design = rmi.Design.from_gains(problem, random_gains(problem, seed))
    run = rmi.simulate(design, 3000, seed, uncertainty="ends", workers=1)
    assert run.bound_held
    if design.guarantee == "exact":
        assert run.mse[1:].mean() == pytest.approx(design.mean_trace, rel=0.15)
    path = tmp_path_factory.mktemp("saved") / "design.npz"
    design.save(path)
    np.testing.assert_allclose(rmi.load_design(path).analyze().bounds, design.bounds, rtol=1e-9, atol=1e-12)


def test_a_protocol_sees_every_link():
    class LargestOnly(rmi.Protocol):
        def sample(self, signal, link):
            assert signal.shape[1] == 2
            sizes = np.abs(signal)
            return signal * (sizes == sizes.max(axis=1, keepdims=True))

        def error(self, power, k):
            return rmi.ErrorTerm(power)

    node = rmi.Node(A=0.8, C=1, Q=0.1, R=0.01, P0=0.3)
    nodes = [node, replace(node, channel=[rmi.Fading([0, 1], [0.1, 0.9])])]
    run = rmi.simulate(rmi.synthesize(rmi.Problem(rmi.Network(nodes, protocol=LargestOnly()), 10)), 2000, workers=1)
    assert run.bound_held
