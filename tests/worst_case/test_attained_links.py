"""Each channel's term, in a case where the true error equals its bound."""

from dataclasses import replace

import numpy as np
import pytest
from attained_truth import ABOVE, BELOW, Case, Dither, assert_equal, steps
from scipy.stats import bernoulli

import rmi_design as rmi

both_forms = pytest.mark.parametrize("form", ["filter", "predictor"])
both_methods = pytest.mark.parametrize("method", ["tight", "local"])

# Its levels are the powers of 2. The cell of the level 1 is (0.75, 1.5), and the error at an edge is a third.
HALVING = rmi.LogQuantizer(0.5)


def assert_attained(case, gains, method="tight"):
    assert_equal(case.bounds(gains, method), case.moments(gains))


def test_two_outputs_at_their_cells_edges_through_the_products_own_channel():
    problem = Case({"A": 1, "C": [[1], [1]], "x0": 1.5 * (1 - 1e-11), "channel": [HALVING]}).problem()
    gains = np.full((1, 1, 2), 0.5)
    bounds = rmi.analyze(problem, gains).bounds
    run = rmi.simulate(replace(rmi.synthesize(problem), gains=gains, bounds=bounds), runs=2, workers=1)
    assert_equal([run.mse[1], bounds[1][0, 0]], [0.25, 0.25])


@both_forms
@both_methods
def test_unequal_outputs_at_their_cells_edges_err_in_line_with_the_estimate(form, method):
    node = {"A": 2, "C": [[1], [-4]], "x0": 1.5 * BELOW, "xhat0": 1.2, "channel": [HALVING]}
    assert_attained(Case(node, 3, form), [[0.1, -0.1]], method)


@both_forms
@both_methods
@pytest.mark.parametrize(
    "scatter",
    [
        {"R": (0.375 * ABOVE) ** 2, "channel": [HALVING]},
        {"channel": [Dither(0.375 * ABOVE), HALVING]},
        {"R": 0.0, "channel": [rmi.Fading(values=[2 / 3, 4 / 3], probabilities=[0.5, 0.5]), HALVING]},
    ],
    ids=["noise", "dither", "fading"],
)
def test_a_random_signal_that_is_always_at_a_lower_edge(scatter, form, method):
    """The signal is 0.75 or 1.5, and from this start the rest of the error is proportional to it too."""
    node = {"A": 1, "C": 1, "x0": 1.125 * ABOVE, "xhat0": 1.125 / (1 - 0.2)} | scatter
    assert_attained(Case(node, 1, form), [[0.2]], method)


@both_forms
def test_quantizers_of_two_nodes_push_one_state_the_same_way(form):
    first = {"A": 1, "C": [[1], [2]], "x0": 1.5 * BELOW, "xhat0": 1.1, "channel": [HALVING]}
    second = {"A": 1, "C": 1, "x0": -4 * BELOW, "channel": [rmi.LogQuantizer(0.25, base=1.6)]}
    assert_attained(Case([first, second], 2, form), [[0.1, 0.1, -0.3], [0, 0, 0]])


@both_forms
@pytest.mark.parametrize("channel", [[], [Dither(0.4)]], ids=["plain", "dither"])
def test_the_noise_of_another_node_is_uncorrelated_with_a_quantizers_error(channel, form):
    first = {"A": 1, "C": 1, "x0": 1.5 * BELOW, "xhat0": 1.1, "channel": [HALVING]}
    assert_attained(Case([first, {"C": 1, "R": 0.7, "channel": channel}], 1, form), [[0.3, 0.4], [0, 0]])


@both_forms
def test_a_shared_noise_is_in_line_with_the_error_of_the_quantizer_that_it_feeds(form):
    R = (0.375 * ABOVE) ** 2
    first = {"A": 1, "C": 1, "R": R, "x0": 1.125 * ABOVE, "xhat0": 1.125 * (1 + 0.5 / 0.8), "channel": [HALVING]}
    assert_attained(Case([first, {"C": 1, "R": R}], 1, form, shared=["sensor"]), [[0.2, 0.3], [0, 0]])


@both_forms
@both_methods
def test_a_ramp_that_stays_just_within_the_triggers_threshold(form, method):
    """The hold error is along the gain's row. The first sample has none, so the predictor skips it."""
    trigger = rmi.EventTrigger(lambda k: (0.5 * max(k, 1)) ** 2 * ABOVE)
    node = {"A": 1, "u": 0.1, "C": [[3], [4]], "xhat0": -0.2, "channel": [trigger]}
    assert_attained(Case(node, 3, form), steps(form == "filter", 1, 2) * [[0.009, 0.012]], method)


# From y(0) = 0.5, the signal 1.5 is rounded down to 1, which is just not sent.
ROUNDED_THEN_HELD = {
    "A": 1,
    "C": 1,
    "x0": 0.5,
    "u": BELOW,
    "xhat0": -0.4,
    "channel": [HALVING, rmi.EventTrigger(0.25 * ABOVE)],
}


@both_methods
def test_a_quantizer_and_a_trigger_err_the_same_way(method):
    assert_attained(Case(ROUNDED_THEN_HELD), [[0.6]], method)


@both_methods
def test_a_second_quantizer_rounds_up_what_the_first_rounded_up(method):
    channel = [HALVING, rmi.LogQuantizer(0.25, base=1.6 * BELOW)]
    assert_attained(Case({"A": 1, "C": 1, "x0": 0.75 * ABOVE, "xhat0": 1, "channel": channel}), [[0.6]], method)


@both_forms
@both_methods
@pytest.mark.parametrize(("bits", "flips"), [(1, 0.0), (3, 0.0), (3, 0.1)])
def test_a_signal_halfway_between_two_of_an_encoders_levels(bits, flips, form, method):
    node = {"A": 0.9, "C": 1, "xhat0": 0.4, "channel": [rmi.BinaryEncoding(bits, 2.5, flips)]}
    assert_attained(Case(node, 2, form), steps(0.6, 0.3), method)


@both_methods
def test_two_encoded_outputs_and_a_dither_are_uncorrelated(method):
    node = {"A": 0.9, "C": [[1], [2]], "xhat0": 0.4, "channel": [Dither(1.0), rmi.BinaryEncoding(4, 7.5)]}
    case = Case(node)
    design = rmi.synthesize(case.problem(), method)
    assert_equal(np.asarray(design.bounds), case.moments(np.asarray(design.gains)))


@both_methods
def test_noise_and_dither_together_reach_a_lower_edge_or_cancel(method):
    size = 0.75 * ABOVE
    assert_attained(Case({"C": 1, "R": size**2, "channel": [Dither(size), HALVING]}), [[0.4]], method)


@pytest.mark.parametrize("law", [{"arrival_probability": 0.7}, {"law": bernoulli(0.7)}], ids=["arrival", "law"])
def test_other_ways_to_state_a_fading_law(law):
    node = {"A": 0.9, "C": 1, "x0": 2, "xhat0": 1}
    listed = Case(node | {"channel": [rmi.Fading([0, 1], [0.3, 0.7])]})
    assert_equal(Case(node | {"channel": [rmi.Fading(**law)]}).bounds([[0.4]]), listed.moments([[0.4]]))


@both_forms
@both_methods
def test_three_different_sensors_take_turns(form, method):
    nodes = [{"A": 0.9, "C": C, "R": 0.3, "P0": 1} for C in (1, 2, -0.5)]
    assert_attained(Case(nodes, 3, form, protocol=rmi.RoundRobin()), np.diag([0.3, 0.2, -0.4]), method)


@both_forms
@both_methods
def test_an_encoders_error_is_uncorrelated_with_that_of_the_quantizer_before_it(form, method):
    """The quantizer's level 1 is halfway between the encoder's 0.5 and 1.5."""
    node = {"A": 1, "C": 1, "x0": 1.5 * BELOW, "xhat0": 1, "channel": [HALVING, rmi.BinaryEncoding(5, 15.5, 0.01)]}
    assert_attained(Case(node, 1, form), [[0.4]], method)


@both_forms
@both_methods
@pytest.mark.parametrize(("x0", "xhat0"), [(1.5 * BELOW, 1.1), (0.75 * ABOVE, 1.3), (-3 * BELOW, -2.1)])
def test_online_a_signal_at_either_edge_of_the_cell_that_was_received(x0, xhat0, form, method):
    node = {"A": 2, "C": 1, "x0": x0, "xhat0": xhat0, "channel": [HALVING]}
    bounds, truth = Case(node, 2, form).online(method)
    assert_equal(bounds, truth)
    assert truth[1] < 4 * truth[0]


@both_methods
def test_online_two_outputs_at_their_cells_edges(method):
    node = {"A": 1, "C": [[1], [-1]], "x0": 1.5 * BELOW, "xhat0": 1.1, "channel": [HALVING]}
    assert_equal(*Case(node).online(method))


@both_methods
def test_online_a_quantizer_behind_a_trigger_is_sized_by_the_estimate_plus_its_error(method):
    """The run is one outcome of a random start, and lies further out than the average one."""
    believed = ROUNDED_THEN_HELD | {"x0": -0.4, "P0": 0.9**2}
    other = {"C": 1, "channel": [HALVING]}
    assert_equal(*Case([ROUNDED_THEN_HELD, other]).online(method, Case([believed, other])))


@both_methods
def test_online_fading_ahead_of_a_quantizer_scatters_the_state_that_the_estimate_allows(method):
    """That state is 1.5 + 0.5. The level 2 is within 0.75 of its cell's centre."""
    node = {"A": 1, "C": 1, "x0": 1.5, "P0": 0.25, "channel": [rmi.Fading([0.9, 1.1], [0.5, 0.5]), HALVING]}
    found = rmi.Estimator(Case(node).problem(), method).run([[2.0]])
    K = np.asarray(found.gains).item()
    assert_equal(found.bounds[1], (np.hypot((1 - K) * 0.5, K * 0.1 * 2) + K * 0.75) ** 2)


@both_methods
def test_online_a_value_that_stays_held_keeps_its_hold_error(method):
    node = {"A": 1, "C": 1, "x0": 1, "u": steps(0.3, 0), "xhat0": 0.65, "channel": [rmi.EventTrigger(0.09 * ABOVE)]}
    assert_equal(*Case(node, 2).online(method))


# The signal is held at the threshold at k = 1, sent at k = 2, and held at the threshold at k = 3.
STAIRS = {"A": 1, "C": 1, "u": steps(0.3, 1.7, 0.3), "xhat0": -0.35, "channel": [rmi.EventTrigger(0.09 * ABOVE)]}


@both_methods
def test_online_a_trigger_that_fired_has_no_hold_error(method):
    bounds, truth = Case(STAIRS, 3).online(method)
    assert_equal(bounds, truth)
    assert truth[1] > 0.05
    assert bounds[2] < 1e-9


@both_methods
def test_online_one_changed_output_shows_that_the_trigger_fired(method):
    bounds, truth = Case(STAIRS | {"C": [[-1], [0]]}, 3).online(method)
    assert_equal(bounds, truth)
    assert bounds[2] < 1e-9


@both_methods
def test_online_under_round_robin_a_changed_value_may_have_been_held(method):
    """Node 0 fires at k = 2, out of turn, so what arrives at k = 3 is new to the receiver and yet stale."""
    bounds, truth = Case([STAIRS, {"C": 1}], 3, protocol=rmi.RoundRobin()).online(method)
    assert_equal(bounds, truth)
    assert truth[3, 0, 0] > 0.05
