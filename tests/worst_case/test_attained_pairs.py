"""Inequalities that only two effects together reach, each in a case that is worked out by hand."""

from itertools import product

import numpy as np
import pytest
from networks import scalar
from scipy.linalg import block_diag

import rmi_design as rmi
from rmi_design.bounds.alternatives.boxes import Boxes
from rmi_design.bounds.alternatives.cells import cut_of
from rmi_design.bounds.alternatives.joint import Joint
from rmi_design.bounds.recursion import follow
from rmi_design.design.choose import method_for
from rmi_design.floors.lipschitz_floor import further_measured
from rmi_design.numerics import envelope

both_forms = pytest.mark.parametrize("form", ["filter", "predictor"])
A, K = 0.9, 0.6


def level(rows, state_weight=1.0):
    """Gamma over one step, from the equally likely rows that take [x(0), e(0), w, v] to e(1)."""
    rows = np.array(rows, dtype=float) / np.sqrt([state_weight, 1, 1, 1])
    return np.sqrt(np.linalg.eigvalsh(np.diag([0, 1, 0, 0]) + rows.T @ rows / len(rows))[-1])


@pytest.mark.parametrize("state_weight", [1.0, 0.01])
@pytest.mark.parametrize(
    ("effects", "gain_noise", "applied"), [([], 0.7, [0.3 * K, 1.7 * K]), ([rmi.PacketLoss(0.5)], 0, [0, K])]
)
def test_gamma_under_fading_and_a_gain_that_is_applied_at_random(effects, gain_noise, applied, state_weight):
    """Only the state passes through both, and it sets the level when it is cheap."""
    channel = [rmi.Fading(values=[0.2, 1.8], probabilities=[0.5, 0.5]), *effects]
    problem = scalar(channel=channel, hinf=rmi.HInfinity(100, state_weight=state_weight)).replace(gain_noise=gain_noise)
    rows = [[-gain * (factor - 1), A - gain, 1, -gain] for gain, factor in product(applied, [0.2, 1.8])]
    assert rmi.analyze(problem, [[K]]).gamma == pytest.approx(level(rows, state_weight), rel=1e-8)


def test_gamma_under_an_uncertain_sensor():
    """One multiplier loses nothing against one constraint, but for the precision of its search."""
    problem = scalar(uncertainty=[rmi.NormBounded(0, 1.5, output_left=0.8)])
    true = level([[K * 0.8 * 1.5, A - K, 1, -K]])
    assert true <= rmi.analyze(problem, [[K]]).gamma <= 1.003 * true


def test_an_uncertain_sensor_lifts_the_signal_to_the_edge_of_a_cell():
    """The sensor reads 1.2 times 1.25, just over the edge at 1.5, and the quantizer sends 2."""
    fields = {"A": 0, "Q": 0, "R": 0, "P0": 0, "x0": 1.250001, "channel": [rmi.LogQuantizer(0.5)]}
    design = rmi.Design.from_gains(scalar(**fields, uncertainty=[rmi.NormBounded(0, 1, output_left=0.2)]), [[1.0]])
    error = rmi.simulate(design, 2, uncertainty="high", workers=1).mse[1]
    assert error == pytest.approx(0.75**2, rel=1e-5) and error <= design.mean_trace <= error * (1 + 1e-4)


@both_forms
@pytest.mark.parametrize(
    "channel",
    [
        [rmi.EventTrigger(0.3), rmi.BinaryEncoding(6, 50)],
        [rmi.LogQuantizer(0.5)],
        [rmi.PacketLoss(0.3)],
        [rmi.Fading(arrival_probability=0.7)],
    ],
)
def test_for_one_state_the_boxes_are_the_plain_bound(form, channel):
    """But that the boxes join a predictor's process noise with the link's error, which they need not."""
    problem = scalar(4, form, channel=channel, Q=0.1 if form == "filter" else 0)
    method = method_for(problem, "local")
    gains = method.own_gains([[K]])
    boxes, plain = (follow(each, gains).own_bounds for each in (method.under(Boxes()), method))
    np.testing.assert_allclose(boxes, plain, rtol=1e-9)


@both_forms
@pytest.mark.parametrize("gain_noise", [0, 0.5])
@pytest.mark.parametrize("channel", [[rmi.PacketLoss(0.3)], [rmi.Fading(arrival_probability=0.7)], []])
def test_with_next_to_no_uncertainty_a_joint_moment_is_the_exact_error(form, gain_noise, channel):
    fields = {"channel": channel, "multiplicative": [0.3], "x0": 2, "xhat0": 1, "u": 0.5}
    exact = rmi.analyze(scalar(4, form, **fields).replace(gain_noise=gain_noise), [[K]])
    problem = scalar(4, form, **fields, uncertainty=[rmi.NormBounded(1e-9, 1, constant=True)])
    method = method_for(problem.replace(gain_noise=gain_noise), "tight")
    joint = follow(method.under(Joint(cut=cut_of(method.system))), method.own_gains([[K]]))
    assert exact.guarantee == "exact"
    np.testing.assert_allclose(joint.bounds, exact.bounds, rtol=1e-6)


@pytest.mark.parametrize("slack", [0.1, 1.0])
def test_the_lipschitz_floor_has_just_the_information_of_the_steepest_f(slack):
    """As forms in the changes of [x(k), x(k+1)]. Young's inequality is an equality in one direction."""
    system, P = scalar(A=A - 0.3, f=["0.3*x1 + 0.2*sin(x1)"], sector_low=0.1, sector_high=0.5).system, 0.7
    after, centre = further_measured(system, system.f, 0, np.array([[P]]), np.array([[0.1]]), slack)
    after, transition, noise = after.item(), A - 0.3 + centre.item(), 0.1 / (1 + slack)
    granted = np.diag([1 / after - 1 / P, 0]) + np.outer([-transition, 1], [-transition, 1]) / noise
    for slope in (A - 0.2, A + 0.2):
        assert np.linalg.eigvalsh(granted - np.outer([-slope, 1], [-slope, 1]) / 0.1)[0] == pytest.approx(0, abs=1e-9)


def test_a_filter_under_correlated_noises_that_change_with_k():
    """Against conditioning x(3) on y(1), y(2) and y(3) at once. The sources are x(0), then each w(k) and v(k)."""
    Q, R, S = np.array([0.3, 1.0, 0.2, 0.7]), np.array([0.5, 0.4, 0.9, 0.3]), np.array([0.2, -0.5, 0.3, 0.1])
    sources = np.eye(9)
    covariance = block_diag(1.0, *([[q, s], [s, r]] for q, r, s in zip(Q, R, S, strict=True)))
    x, samples = sources[0], []
    for k in range(3):
        x = A * x + sources[1 + 2 * k]
        samples.append(x + sources[4 + 2 * k])
    cross = np.array(samples) @ covariance @ x
    least = x @ covariance @ x - cross @ np.linalg.solve(samples @ covariance @ np.transpose(samples), cross)
    problem = scalar(3, "filter", Q=lambda k: Q[k], R=lambda k: R[k], S=lambda k: S[k])
    assert rmi.synthesize(problem).bound_trace[3] == pytest.approx(least, rel=1e-9)


def test_errors_ahead_of_an_encoder_widen_its_signal_as_if_in_line():
    """A signal of size 2 is off by 0.5 after the first quantizer, and by a third of 2.5 more after the second."""
    channel = [rmi.UniformQuantizer(1), rmi.LogQuantizer(0.5), rmi.BinaryEncoding(8, 50)]
    (chain,) = scalar(channel=channel).system.links.chains
    assert chain.error_before_encoder(np.array([0]), np.full((1, 1, 1, 1), 4.0)).item() == pytest.approx(0.5 + 2.5 / 3)


def test_nodes_that_move_as_one_attain_the_boxes_under_losses():
    """Each prediction is off by 0.8, and the gain is applied with the chance 0.7."""
    node = rmi.Node(A=0.5, C=1, R=0, x0=1, xhat0=0, channel=[rmi.PacketLoss(0.3)])
    method = method_for(rmi.Problem(rmi.Network([node, node], [[0, 0.3], [0.3, 0]]), 1), "local")
    bounds = follow(method.under(Boxes()), method.own_gains(K * np.eye(2))).own_bounds
    np.testing.assert_allclose(bounds[1], 0.8**2 * (0.3 + 0.7 * (1 - K) ** 2))


def test_an_envelope_that_runs_out_of_rounds_still_touches_what_it_covers(monkeypatch):
    monkeypatch.setattr(envelope, "ROUNDS", 1)
    roots = np.random.default_rng(0).normal(size=(50, 4, 2))
    matrices = roots @ roots.mT
    assert 0 < np.linalg.eigvalsh(envelope.envelope(matrices) - matrices).min() < 1e-9
