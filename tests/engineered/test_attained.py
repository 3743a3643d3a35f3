"""Each bound that reads a curved sensor or a coupling, against a linear plant that it must cover."""

from dataclasses import replace

import numpy as np
import pytest

import rmi_design as rmi
from rmi_design.bounds.recursion import follow
from rmi_design.design import certify
from rmi_design.design.choose import method_for
from rmi_design.floors.floors import Floors
from rmi_design.floors.gamma_floor import GammaFloor

KINK, SLOPES = {"C": 1, "h": ["0.5*abs(x1)"]}, (0.5, 1.5)
NODE = rmi.Node(A=0.9, Q=0.1, R=0.2, P0=1)
FORMS = ("filter", "predictor")


def curved_and_linear(network=lambda node: node, **fields):
    """The network of a node with the kink, and those with each of its slopes."""
    sensors = [KINK, *({"C": slope} for slope in SLOPES)]
    return [network(replace(NODE, **fields, **sensor)) for sensor in sensors]


def covers(found, exact, within):
    """Whether it is above the worst of the exact values, by no more than this factor."""
    worst = np.max(exact, axis=0)
    return (found >= (1 - 1e-12) * worst).all() and (found <= within * worst).all()


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("gain", [0.3, 0.9])
@pytest.mark.parametrize("form", FORMS)
def test_correlated_noises(form, gain, count):
    """One node has the join alone, and two have prices. Both let the term of h follow the noises, which is loose."""
    networks = curved_and_linear(lambda node: rmi.Network([node] * count), S=0.13, P0=0.1)
    found, *exact = (rmi.analyze(rmi.Problem(each, 4, form=form), gain * np.eye(count)) for each in networks)
    assert covers(found.variances, [each.variances for each in exact], 3)


def test_h_reads_this_steps_multiplicative_noise_beside_correlated_ones():
    networks = curved_and_linear(lambda node: rmi.Network([node] * 2), A=0, S=1e-3, multiplicative=[1])
    found, *exact = (rmi.analyze(rmi.Problem(each, 1), 0.3 * np.eye(2)) for each in networks)
    assert covers(found.variances, [each.variances for each in exact], 1.1)


def test_a_priced_hold_error_may_follow_the_noise():
    # The sample is all noise. A hold error of the same size and sign doubles it.
    node = rmi.Node(A=0, **KINK, R=1, channel=[rmi.EventTrigger(1)])
    found = rmi.analyze(rmi.Problem(rmi.Network([node] * 2), 1), np.eye(2))
    np.testing.assert_allclose(found.variances[1], (1 + 1) ** 2, rtol=5e-3)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("gain", [0.2, 0.6])
def test_gamma(form, gain):
    # The start counts for little, so the prediction that the filter form samples is nearly all disturbance.
    hinf = rmi.HInfinity(1e3, initial_weight=100)
    problems = [rmi.Problem(each, 1, form=form, hinf=hinf) for each in curved_and_linear(A=0.1)]
    found, *exact = (rmi.analyze(each, [[gain]]).gamma for each in problems)
    assert covers(np.array(found), exact, 1.01)


def test_the_middle_slope_gives_no_floor_on_gamma():
    curved, linear, _ = (rmi.Problem(each, 4, hinf=rmi.HInfinity(0.1)) for each in curved_and_linear())
    assert GammaFloor(curved).level == 0 < GammaFloor(linear).level


@pytest.mark.parametrize("channel", [[], [rmi.EventTrigger(0.01)]])
def test_the_innovations_bound_and_the_gate(channel):
    designs = [rmi.Design.from_gains(rmi.Problem(each, 1), [[0.3]]) for each in curved_and_linear(channel=channel)]
    found, *exact = (each.estimator().run([0.0]).innovation_bounds for each in designs)
    assert covers(found, exact, 1.15 if channel else 1 + 1e-9)
    for share, gated in (0.99, 0), (1.01, 1):
        estimator = designs[0].estimator(gate=3)
        estimator.step(share * 3 * found[0] ** 0.5)
        assert estimator.gated == gated


def test_two_sensors_of_one_node_line_up_in_the_local_bound():
    def twice(node):
        return replace(node, C=None, h=None, R=None, sensors=[rmi.Sensor(C=node.C, h=node.h, R=0.2)] * 2)

    found, *exact = (rmi.analyze(rmi.Problem(each, 4), [[0.15, 0.15]], "local") for each in curved_and_linear(twice))
    assert covers(found.variances, [each.variances for each in exact], 1 + 1e-9)


def test_an_uncertain_matrix_beside_the_curve():
    uncertain = replace(NODE, **KINK, uncertainty=[rmi.NormBounded(0.05, 1, constant=True)])
    found, exact = (rmi.analyze(rmi.Problem(each, 4), [[0.3]]) for each in (uncertain, replace(NODE, A=0.95, C=0.5)))
    assert covers(found.variances, [exact.variances], 1.1)


def test_a_local_bound_grows_where_h_cancels_the_sensor():
    def pair(**sensor):
        return rmi.Problem(rmi.Network([replace(NODE, A=1.05, **sensor)] * 2, [[0, 0.01], [0.01, 0]]), 40)

    found, exact = (rmi.analyze(each, 0.5 * np.eye(2), "local") for each in (pair(C=1, h=["-x1"]), pair(C=0)))
    assert covers(found.variances, [exact.variances], 1.001)


def test_a_storage_function_covers_a_hold_error_that_lines_up(monkeypatch):
    """With no noise, e = 0.85 e + 0.3 d settles at 2 on the flat side of the kink, for d = 1."""
    monkeypatch.setattr(certify, "LOOSE", 0.0)
    node = rmi.Node(A=1, **KINK, P0=1, Q=1e-8, channel=[rmi.EventTrigger(1)])
    problem, gains = rmi.Problem(rmi.Network([node] * 2), "infinite"), 0.3 * np.eye(2)[None]
    subject = certify.Subject(gains, follow(method_for(problem, "tight"), gains))
    # Both states can be at 2 together. The bound also lets the two errors line up, which costs a factor 2.
    assert 1 <= certify._by_storage(subject, subject.plain).own_bounds[0].sum() / (2 + 2) ** 2 < 2.1


@pytest.mark.parametrize("form", FORMS)
def test_a_curved_sensor_in_one_mode_alone(form):
    def switching(node):
        return rmi.Switching([replace(NODE, C=1), node], [[0.6, 0.4], [0.3, 0.7]])

    gains = np.full((4, 2, 1, 1), 0.3)
    found, *exact = (rmi.analyze(rmi.Problem(each, 4, form=form), gains) for each in curved_and_linear(switching))
    assert covers(found.variances, [each.variances for each in exact], 1.02)


def test_each_watchers_sensor_reads_its_own_estimate():
    def watched(**sensor):
        sensors = [rmi.Sensor(C=1, R=1), rmi.Sensor(R=0.2, **sensor)]
        return rmi.Problem(rmi.SensorNetwork(replace(NODE, R=None), sensors, [[0, 1], [1, 0]]), 4)

    design, Y = rmi.synthesize(watched(C=2)), np.arange(8.0).reshape(4, 2)
    curved = rmi.Design.from_gains(watched(h=["2*x1"]), design.gains)
    np.testing.assert_allclose(curved.variances, design.variances, rtol=1e-6)
    np.testing.assert_allclose(curved.estimator().run(Y).states, design.estimator().run(Y).states)


def test_a_mode_that_only_h_shows_is_observed():
    node = rmi.Node(A=np.diag([1.05, 0.5]), h=["x1 + 0.5*abs(x1) + x2"], Q=0.1, R=0.2, P0=1)
    problem = rmi.Problem(node, "infinite")
    assert Floors(problem).steady_proof is None
    # The limit leaves the unstable state free, which would let an unobserved one grow.
    design = rmi.synthesize(problem.replace(limit=rmi.VarianceLimit(variances=[np.inf, 1])))
    assert np.isfinite(design.variances).all() and rmi.simulate(design, 500, steps=40).bound_held


def test_the_difference_of_two_states_spans_both_their_ranges():
    # The slope 3 s^2 is greatest at s = 2, which only the two regions together reach.
    nodes = [rmi.Node(A=0, P0=1e-12, x0=start, region={"x1": (-1, 1)}) for start in (-0.9999, 0.9999)]
    network = rmi.Network([replace(nodes[0], P0=0, C=1), nodes[1]], [[0, 1], [0, 0]], laplacian=True, through="s^3")
    found = rmi.analyze(rmi.Problem(network, 1), np.zeros((2, 1)))
    assert found.variances[1, 0] == pytest.approx(12**2 * 1e-12, rel=0.01, abs=0)


@pytest.mark.parametrize("form", FORMS)
def test_an_h_with_no_bound_is_linearised_at_the_time_of_its_sample(form):
    node = replace(NODE, A=2, x0=1)
    slopes = 2 * 2.0 ** np.arange(3 + (form == "filter"))[:, None, None]
    problems = (rmi.Problem(replace(node, **sensor), 3, form=form) for sensor in ({"h": ["x1^2"]}, {"C": slopes}))
    found, exact = (rmi.analyze(each, [[0.1]]).variances for each in problems)
    np.testing.assert_allclose(found, exact)


@pytest.mark.parametrize(("level", "guarantee"), [(3, "conditional"), (7, "guaranteed")])
@pytest.mark.parametrize("slopes", [{"A": 20, "f": ["-19.5*x1"], "slopes": "auto"}, {"A": 0.5}])
@pytest.mark.parametrize("sensor", [{"C": 1}, {"C": 40, "h": ["-39*x1"]}])
def test_whether_clipping_matters_is_judged_with_the_slopes(sensor, slopes, level, guarantee):
    """Each is the same plant. By A and C alone, its loop may be unstable."""
    sensors = [rmi.Sensor(C=1, R=0.1, channel=[rmi.Saturation(level)]), rmi.Sensor(R=0.1, **sensor)]
    problem = rmi.Problem(rmi.Node(Q=1, P0=1, sensors=sensors, **slopes), 12)
    assert rmi.analyze(problem, [[0.5, 0.4]]).guarantee == guarantee


def test_online_remainders_of_two_nodes_may_line_up():
    node = rmi.Node(A=0, f=["abs(x1)"], lipschitz=1, remainder_left=1, Q=0, P0=1)
    problem = rmi.Problem(rmi.Network([replace(node, C=1, R=1e12), node]), 1)
    np.testing.assert_allclose(rmi.Estimator(problem).run([0.0]).bounds[1], 2 * np.eye(2), atol=1e-6)


@pytest.mark.parametrize(
    ("fields", "guarantee"),
    [
        ({}, "exact"),
        ({"channel": [rmi.UniformQuantizer(0.1)]}, "conditional"),
        ({"multiplicative": [0.1]}, "conditional"),
    ],
)
def test_only_the_scheduled_kalman_filter_itself_is_exact(fields, guarantee):
    node = replace(NODE, C=1, Bu=0, f=["0.1*u1*x1"], **fields)
    estimator = rmi.Estimator(rmi.Problem(node, 4))
    assert estimator.guarantee == guarantee
    assert any("given that data" in text for text in estimator.assumptions) == (guarantee != "exact")


def test_a_trigger_is_not_decoded_from_values_between_its_samples():
    estimator = rmi.Estimator(rmi.Problem(replace(NODE, C=1, every=2, channel=[rmi.EventTrigger(1)]), 6))
    held, sparse = (estimator.run([between, 1.0] * 3).bounds for between in (7.0, np.nan))
    np.testing.assert_array_equal(held, sparse)
