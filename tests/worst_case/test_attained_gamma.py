"""The certified gamma against the norm of the stacked map from the disturbances to the output."""

import numpy as np
import pytest
from attained_truth import Case, assert_equal, steps

import rmi_design as rmi

both_forms = pytest.mark.parametrize("form", ["filter", "predictor"])
both_senses = pytest.mark.parametrize("sense", ["worst-case", "white"])

FADING = rmi.Fading(values=[0.2, 1.6], probabilities=[0.3, 0.7])
A = np.array([[0.8, 0.5], [-0.2, 0.6]])
NODE = {"A": A, "B": [[1], [0.5]], "C": [[1, -0.4]], "D": 0.7, "L": [[[0.5, k]] for k in (0.2, -0.4, 1.3, 0.8)]}
BIAS = {"bias": {"A": 0.9, "into": [[1], [0.3]]}}
WEIGHTS = {"process": 2.0, "sensor": 0.5, "bias": 3.0, "link": 0.7, "initial": 4.0, "state": 1.5}
RANDOM = {
    "fading": {"C": A.T, "channel": [FADING]},
    "fading per output": {"C": A.T, "channel": [rmi.Fading([0, 1], [0.4, 0.6], per_output=True)]},
    "delay": {"channel": [rmi.RandomDelay([0.6, 0.4])]},
    "multiplicative and fading": {"multiplicative": [0.7 * A.T], "channel": [FADING]},
    "two multiplicative": {"multiplicative": [0.7 * A.T, [[0, 0.5], [0.1, 0]]]},
}


def assert_level(case, sense="worst-case", **parameters):
    gains = case.some_gains()
    assert_equal(case.certified(gains, sense).gamma, case.gamma(gains, sense, **parameters), rtol=1e-8)


@both_forms
@both_senses
def test_a_network_with_shared_noise_under_round_robin(form, sense):
    coupling = {"outer": [[-0.3, 0.2], [0.5, 0.1]], "inner": [[0.5, 0.2], [0, -0.4]]}
    network = {"shared": ["process"], "protocol": rmi.RoundRobin()}
    assert_level(Case([NODE, NODE | {"A": A.T}], 3, form, n=2, weights=WEIGHTS, **coupling, **network), sense)


@both_forms
@both_senses
@pytest.mark.parametrize("cheap", WEIGHTS)
def test_each_disturbance_sets_the_level_when_it_is_cheap(cheap, form, sense):
    node = NODE | {"multiplicative": [0.7 * A.T], "channel": [rmi.BinaryEncoding(8, 100, 0.01)]}
    case = Case(node | BIAS, 2, form, n=2, weights=WEIGHTS | {cheap: 0.01})
    assert_level(case, sense)


@both_forms
def test_weights_that_are_matrices_and_change_with_k(form):
    weight = np.array([[2, 0.8], [0.8, 0.5]])
    weights = {"process": steps(1, 3) * weight, "sensor": steps(2, 0.1, 1) * weight, "initial": weight}
    assert_level(Case(NODE | {"B": 1, "C": A.T}, 2, form, n=2, weights=weights))


@both_forms
def test_a_quantizers_and_a_triggers_errors_are_disturbances_of_their_own(form):
    node = NODE | {"channel": [rmi.LogQuantizer(0.5), rmi.EventTrigger(0.3)]}
    assert_level(Case([node, NODE], 3, form, n=2, weights=WEIGHTS, protocol=rmi.RoundRobin()))


@both_forms
@both_senses
@pytest.mark.parametrize("effect", RANDOM)
def test_disturbances_that_react_to_every_history_of_the_random_gains(effect, form, sense):
    assert_level(Case(NODE | RANDOM[effect], 2, form, n=2, weights=WEIGHTS), sense)


@both_forms
def test_a_known_input_drives_the_error_through_fading(form):
    node = {"A": 0.9, "C": 1, "u": 0.5, "channel": [FADING]}
    assert_level(Case([node, node], 2, form, outer=[[0, 0.3], [-0.2, 0]], protocol=rmi.RoundRobin()))


def test_a_long_horizon_whose_largest_output_comes_late():
    k = steps(*range(71))
    node = {"A": 0.9 + 0.2 * np.sin(k), "B": 1 + k / 50, "C": 1 + np.cos(k) / 2, "D": 1 + k / 30, "L": 1 + k / 10}
    assert_level(Case(node, 70))


@both_senses
def test_the_requirement_flips_at_the_true_level(sense):
    case = Case(NODE | RANDOM["fading"], 2, n=2, weights=WEIGHTS)
    gains = case.some_gains()
    truth = case.gamma(gains, sense)
    assert case.certified(gains, sense, truth * (1 + 1e-7)).hinf_met
    assert not case.certified(gains, sense, truth * (1 - 1e-7)).hinf_met


@both_forms
@pytest.mark.parametrize("sizes", [[[0.2, 0.5], [0.5, 0.2]], [[1.5, 1.5], [0, 0]]])
def test_perturbations_at_their_ends_when_symmetry_makes_the_worst_states_equal(sizes, form):
    node, gains = {"A": 0.8, "C": 1}, 0.3 * np.eye(2)
    coupling = {"outer": 0.1 * np.eye(2), "inner": 0.7, "perturbation": sizes}
    case = Case([node, node], 1, form, weights={"state": 0.05}, **coupling)
    assert_equal(case.certified(gains).gamma, case.gamma(gains, delta=sizes), rtol=1e-8)


def assert_nearly(certified, truth, loss=0.01):
    """Above the truth, by no more than the search for the multiplier leaves."""
    assert truth * (1 - 1e-9) <= certified <= truth * (1 + loss)


@both_forms
@pytest.mark.parametrize(("a", "slope"), [(0.9, 0.7), (-1.2, -0.1)])
def test_f_on_the_edge_of_its_sector_for_one_step(a, slope, form):
    """With a single remainder, the multiplier loses nothing."""
    node = {"A": a, "C": 1, "f": lambda x, k: slope * x, "sector_low": -0.1, "sector_high": 0.7}
    case = Case(node, 1, form, weights={"initial": 0.3})
    assert_nearly(case.certified([[0.2]]).gamma, case.gamma([[0.2]]))


@both_forms
@pytest.mark.parametrize("channel", [[], [FADING]], ids=["plain", "fading"])
def test_an_interval_at_its_worse_end_for_one_step(channel, form):
    node = {"A": 0.9, "C": 1, "channel": channel}
    case = Case(node, 1, form, outer=[[0.8]], inner=(-0.2, 1.0), weights={"state": 0.1})
    assert_nearly(case.certified([[0.4]]).gamma, max(case.gamma([[0.4]], inner=end) for end in (-0.2, 1.0)))


@both_forms
def test_an_interval_that_moves_the_state_before_fading_reads_it(form):
    """The second step has no deviation but shares the first one's multiplier, which costs a little."""
    node = {"A": 0.9, "C": 1, "channel": [FADING]}
    case = Case(node, 2, form, outer=steps(0.8, 0), inner=(-0.2, 1.0), weights={"state": 0.1})
    assert_nearly(case.certified([[0.9]]).gamma, max(case.gamma([[0.9]], inner=end) for end in (-0.2, 1.0)), 0.05)


@both_forms
def test_three_sensors_that_change_with_k_take_turns_and_one_of_them_fades(form):
    node = {"A": 0.9, "C": steps(1, 2, -0.5), "u": 0.2}
    assert_level(Case([node | {"channel": [FADING]}, node, node], 2, form, protocol=rmi.RoundRobin()))
    assert_level(Case(node | {"channel": [FADING]}, 2, form))


def test_fading_scales_a_multiplicative_noise_that_one_of_two_outputs_sees():
    assert_level(Case(NODE | {"C": 1, "multiplicative": [0.7 * A.T], "channel": [FADING]}, n=2, weights=WEIGHTS))


def test_an_encoder_without_bit_errors_has_one_disturbance():
    assert_level(Case(NODE | {"channel": [rmi.BinaryEncoding(8, 100)]}, 2, n=2, weights=WEIGHTS))


def test_a_predictors_quantizer_is_settled_before_the_multiplicative_noise():
    assert_level(Case({"A": 0.9, "C": 1, "multiplicative": [0.5], "channel": [rmi.LogQuantizer(0.5)]}, 2, "predictor"))


def test_an_input_that_does_not_drive_the_error_leaves_the_white_level_alone():
    assert_level(Case({"A": 0.9, "C": 1, "u": 0.5}, 2), "white")


def test_without_a_requirement_the_weights_are_one():
    case = Case(NODE, 3, n=2)
    assert_equal(rmi.analyze(case.problem(), case.some_gains()).gamma, case.gamma(case.some_gains()), rtol=1e-8)


def test_an_interval_between_two_nodes_at_its_worse_end():
    case = Case([{"A": 0.9, "C": 1}] * 2, outer=[[0, 2], [0, 0]], inner=(-0.2, 1.0), weights={"state": 0.1})
    gains = 0.4 * np.eye(2)
    assert_nearly(case.certified(gains).gamma, max(case.gamma(gains, inner=end) for end in (-0.2, 1.0)))


@pytest.mark.parametrize(
    "fields",
    [{"channel": [FADING, rmi.LogQuantizer(0.5)]}, {"multiplicative": [0.5], "channel": [rmi.LogQuantizer(0.5)]}],
)
def test_a_link_error_sees_the_same_steps_random_gain(fields):
    assert_level(Case({"A": 0.9, "C": 1} | fields, 2))


@pytest.mark.parametrize(
    ("form", "fields"),
    [
        *((form, RANDOM[name]) for form in ("filter", "predictor") for name in ("fading per output", "delay")),
        ("filter", RANDOM["multiplicative and fading"]),
        ("filter", RANDOM["two multiplicative"]),
        # It moves only the first output, and a trigger holds both.
        ("filter", {"C": np.eye(2), "multiplicative": [[[0.9, 0.4], [0, 0]]]}),
        ("filter", {"multiplicative": [0.7 * A.T], "channel": [rmi.Fading([-1, 1], [0.5, 0.5])]}),
    ],
)
def test_a_link_error_reacts_to_each_random_gain_that_moves_its_signal(form, fields):
    node = NODE | fields | {"channel": [*fields.get("channel", []), rmi.LogQuantizer(0.5), rmi.EventTrigger(0.3)]}
    assert_level(Case(node, 2, form, n=2, weights=WEIGHTS | {"state": 0.2}))


@both_forms
@pytest.mark.parametrize("network", [{}, {"protocol": rmi.RoundRobin()}])
def test_a_link_error_does_not_react_to_another_links_fading(form, network):
    first, second = (NODE | {"channel": [FADING, *more]} for more in ([rmi.EventTrigger(0.3)], []))
    assert_level(Case([first, second], 2, form, n=2, weights=WEIGHTS | {"state": 0.2}, **network))


@pytest.mark.parametrize("gain", [0.0, 0.5, 1 / 1.18])
def test_f_at_its_steepest_moves_the_state_and_the_error(gain):
    """With no gain e(1) has only the error's f. With a gain of 1 over the mean fading, it has only the state's."""
    node = {"A": 0.5, "C": 1, "L": steps(0, 1), "channel": [FADING]}
    sector = {"f": lambda x, k: 0.2 * x + 0.1 * np.sin(x), "sector_low": 0.1, "sector_high": 0.3}
    gains, weights = steps(gain), {"state": 0.05, "initial": 0.1}
    steepest = Case(node | {"A": 0.8}, weights=weights).gamma(gains)
    assert_nearly(Case(node | sector, weights=weights).certified(gains).gamma, steepest)


def test_f_at_zero_is_a_known_input():
    """From rest, f(0, 0) = 2 is x(1), and e(2) is 3 xi x(1). Nothing else is cheap."""
    node = {"A": 0, "C": 1, "B": 0, "multiplicative": [steps(0, 3)], "lipschitz": 0}
    gains = np.zeros((2, 1, 1))
    forced, resting = (Case(node | {"f": [f]}, 2).certified(gains) for f in ("2 - 2*k", "0"))
    assert_nearly(forced.gamma, 3)
    assert_nearly(resting.gamma, 1)
    assert ["f(0, k)" in " ".join(each.assumptions) for each in (forced, resting)] == [True, False]
