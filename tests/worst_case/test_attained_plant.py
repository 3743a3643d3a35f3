"""Each plant effect's term, in a case where the true error equals its bound."""

from itertools import product

import numpy as np
import pytest
from attained_truth import BELOW, Case, Dither, assert_covers, assert_equal, assert_touches, steps

import rmi_design as rmi

both_forms = pytest.mark.parametrize("form", ["filter", "predictor"])
both_methods = pytest.mark.parametrize("method", ["tight", "local"])

FADING = rmi.Fading(values=[0.2, 1.1], probabilities=[0.3, 0.7])
A = np.array([[0.8, 0.3], [-0.2, 0.6]])
NODE = {"A": A, "B": [[1], [0.5]], "Q": 0.3, "C": [[1, -0.4]], "D": 0.7, "R": 0.2, "x0": [1, -2], "xhat0": [0.5, 0]}
WHITE = {
    "noises": {"P0": [[0.5, 0.1], [0.1, 0.3]], "u": [0.3, 0.1], "C": [[[1, k]] for k in (0.2, -0.4, 0.9)]},
    "fading": {"C": A.T, "R": 0, "u": [0.3, 0.1], "channel": [FADING]},
    "fading per output": {"C": A.T, "R": 0, "channel": [rmi.Fading([0, 1], [0.4, 0.6], per_output=True)]},
    "delay and fading": {"channel": [rmi.RandomDelay([0.5, 0.3, 0.2]), FADING]},
    "multiplicative": {"multiplicative": [0.4 * A.T, [[0, 0.5], [0.1, 0]]], "channel": [FADING]},
    "bias": {"bias": {"A": 0.9, "into": [[1], [0.3]], "Q": 0.1, "x0": 0.4}, "multiplicative": [0.4 * A.T]},
}


def diagonals(moments):
    return np.einsum("kii->ki", moments)


@both_forms
@both_methods
@pytest.mark.parametrize("effect", WHITE)
def test_white_terms_are_exact(effect, form, method):
    case = Case(NODE | WHITE[effect], 2, form, n=2)
    gains = case.some_gains()
    assert_equal(case.bounds(gains, method), case.moments(gains))


@both_forms
@pytest.mark.parametrize("effect", ["noises", "delay and fading", "bias"])
def test_white_terms_are_exact_in_a_network_and_for_the_designed_gains(effect, form):
    nodes = [NODE | WHITE[effect], NODE | {"A": A.T, "B": [[0.2], [-1]]}]
    network = {"shared": ["process", "sensor"], "protocol": rmi.RoundRobin()}
    case = Case(nodes, 2, form, n=2, outer=[[-0.3, 0.2], [0.5, 0.1]], inner=[[0.5, 0.2], [0, -0.4]], **network)
    design = rmi.synthesize(case.problem(structure="full"))
    assert_equal(design.bounds, case.moments(np.asarray(design.gains)))
    assert_equal(case.bounds(case.some_gains()), case.moments(case.some_gains()))


def test_offsets_at_two_nodes_attain_the_raised_starting_bound():
    case = Case([{"C": 1, "x0": 1, "xhat0": 0, "bound0": 1.2}, {"C": 1, "x0": -2, "xhat0": 0, "bound0": 4.5}])
    assert_touches(case.bounds(np.zeros((2, 2)))[0], case.moments(np.zeros((2, 2)))[0])


@both_forms
def test_local_neighbors_errors_in_line_whatever_the_weights_signs(form):
    signs = np.array([1, -1, 1])
    outer = np.outer(signs, signs) * np.array([[-0.2, 0.3, 0.1], [0.4, 0.1, 0.2], [0, 0.5, -0.3]])
    nodes = [{"A": 0.9, "C": 1, "xhat0": offset} for offset in signs * [0.5, 2, 1.2]]
    case, gains = Case(nodes, 3, form, outer=outer, inner=0.7), np.diag([0.2, 0.4, 0.1])
    assert_equal(diagonals(case.bounds(gains, "local")), diagonals(case.moments(gains)))


@both_forms
@both_methods
@pytest.mark.parametrize(("a", "end", "u"), [(0.7, 0.9, 0), (-1.6, 0.3, 0), (0.7, 0.9, 0.4)])
def test_an_interval_at_the_end_that_makes_the_state_grow(a, end, u, form, method):
    """That is the high end for a positive transition, and the low end for a negative one."""
    node = {"A": a, "C": 1, "x0": 2, "xhat0": 1.5, "u": u}
    case, gains = Case(node, 4, form, outer=[[0.5]], inner=(0.3, 0.9)), [[0.2]]
    assert_equal(case.bounds(gains, method), case.moments(gains, inner=end))


@both_forms
@both_methods
def test_two_uncertain_entries_push_one_state_the_same_way(form, method):
    node = {"A": [[0.7, -0.2], [0, 0]], "C": [[1, 0]], "x0": [2, -1], "xhat0": [1.5, -1]}
    inner = ([[0.1, -0.4], [0, 0]], [[0.5, 0.2], [0, 0]])
    case, gains = Case(node, 3, form, n=2, outer=[[0.8]], inner=inner), [[0.2], [0]]
    assert_equal(case.bounds(gains, method), case.moments(gains, inner=[[0.5, -0.4], [0, 0]]))


@both_methods
def test_uncertain_entries_of_two_states_are_attained_along_their_sum(method):
    inner = (np.diag([0.1, -0.4]), np.diag([0.5, 0.2]))
    case, gains = Case({"C": 1, "x0": [2, 1]}, n=2, outer=[[0.8]], inner=inner), np.zeros((2, 2))
    assert_touches(case.bounds(gains, method)[1], case.moments(gains, inner=inner[1])[1])


@both_methods
def test_an_interval_collects_neighbors_of_either_sign(method):
    nodes = [{"C": 1, "x0": x0} for x0 in (1, -2, 0.5)]
    case = Case(nodes, outer=[[0.3, -0.4, 0.2], [0, 0, 0], [0, 0, 0]], inner=(0.3, 0.9))
    assert_equal(case.bounds(0.3 * np.eye(3), method), case.moments(0.3 * np.eye(3), inner=0.9))


@both_forms
def test_every_corner_of_an_interval_is_covered_where_the_cross_term_has_both_signs(form):
    node = {"A": [[0.2, 1.1], [-0.9, 0.1]], "C": [[1, 0]], "x0": [1, 0.5], "channel": [FADING]}
    case, gains = Case(node, 3, form, n=2, outer=[[1]], inner=(np.diag([-0.1, 0]), np.diag([0.1, 0.05]))), [[1], [1]]
    bounds = case.bounds(gains)
    for corner in product([-0.1, 0.1], [0, 0.05]):
        assert_covers(bounds, case.moments(gains, inner=np.diag(corner)))


@both_methods
@pytest.mark.parametrize("u", [0, 0.4])
def test_fading_reads_the_state_that_an_interval_at_its_end_has_grown(u, method):
    node = {"A": 0.7, "C": 1, "x0": 2, "xhat0": 1.5, "u": u, "channel": [FADING]}
    case, gains = Case(node, 3, outer=[[0.5]], inner=(0.3, 0.9)), steps(0, 0, 0.7)
    assert_equal(case.bounds(gains, method), case.moments(gains, inner=0.9))


@both_forms
@both_methods
def test_online_an_interval_at_its_end_with_the_error_in_line_with_the_estimate(form, method):
    """The run is one outcome of a random start, and lies further out than the average one."""
    node, coupling = {"A": 0.7, "C": 0, "R": 1, "xhat0": 1.5}, {"outer": [[0.5]], "inner": (0.3, 0.9)}
    believed = Case(node | {"x0": 1.5, "P0": 0.25, "multiplicative": [0]}, 3, form, **coupling)
    assert_equal(*Case(node | {"x0": 2}, 3, form, **coupling).online(method, believed, inner=0.9))


def state_moment(case, method="tight", **parameters):
    """The bound and the truth of E[x x'], up to a factor: the gain that undoes the mean fading leaves its scatter."""
    gains = np.eye(case.n) / np.dot(FADING.values, FADING.probabilities)
    return case.bounds(gains, method)[1:], case.moments(gains, **parameters)[1:]


@pytest.mark.parametrize("end", [-0.2, 0.4])
def test_a_cross_term_with_both_signs_is_attained_at_both_ends_of_the_interval(end):
    node = {"A": A, "C": 1, "x0": [1, 0.5], "P0": 0.3, "channel": [FADING]}
    case = Case(node, n=2, outer=[[1]], inner=(np.diag([0, -0.2]), np.diag([0, 0.4])))
    assert_touches(*state_moment(case, inner=np.diag([0, end])))


@both_methods
def test_an_interval_moves_a_driven_state_of_which_one_entry_rests(method):
    node = {"A": 0.7, "C": 1, "x0": [2, 0], "u": [0.4, 0], "channel": [FADING]}
    inner = (np.diag([0.3, 0]), np.diag([0.9, 0]))
    assert_equal(*state_moment(Case(node, 2, n=2, outer=[[0.5]], inner=inner), method, inner=inner[1]))


@both_methods
def test_a_kink_in_f_pushes_every_deviation_the_way_of_the_mean(method):
    node = {"C": 1, "x0": 2, "P0": 1, "f": lambda x, k: 1 + 0.3 * abs(x - 2), "lipschitz": 0.3, "channel": [FADING]}
    assert_equal(*state_moment(Case(node), method))


@both_methods
def test_a_coupling_and_an_interval_that_open_only_at_the_second_step(method):
    nodes = [{"A": 0.7, "C": 1, "x0": 2, "xhat0": start} for start in (1.5, 2)]
    case = Case(nodes, 2, outer=steps(0, 1) * [[0, 0.5], [0, 0]], inner=(0.3, 0.9))
    assert_equal(case.bounds(0.2 * np.eye(2), method)[:, 0, 0], case.moments(0.2 * np.eye(2), inner=0.9)[:, 0, 0])


@both_forms
@both_methods
def test_perturbations_at_their_ends_with_the_signs_of_the_states(form, method):
    sizes = np.array([[0.1, 0.4, 0.2], [0.3, 0, 0], [0, 0.2, 0.5]])
    nodes = [{"A": 0.8, "C": 1, "x0": x0, "Q": 0.1} for x0 in (1, -2, 0.5)]
    case, gains = Case(nodes, 1, form, outer=0.1 * np.eye(3), inner=0.7, perturbation=sizes), 0.3 * np.eye(3)
    assert_equal(case.bounds(gains, method), case.moments(gains, delta=sizes * [1, -1, 1]))


@both_methods
def test_a_perturbation_and_an_interval_both_at_their_ends(method):
    node = {"A": 0.8, "C": [[1, 0]], "x0": [2, 3], "multiplicative": [0.3]}
    inner = ([[0.3, 0.1], [0, 0]], [[0.9, 0.3], [0, 0]])
    case, gains = Case(node, n=2, outer=[[0.5]], inner=inner, perturbation=0.4), [[0.3], [0]]
    assert_equal(case.bounds(gains, method), case.moments(gains, inner=inner[1], delta=[[0.4]]))


SLOPES = [
    (0.7, 0.3, {"lipschitz": 0.3}),
    (0.7, 0.5, {"sector_low": -0.1, "sector_high": 0.5}),
    (-0.9, -0.1, {"sector_low": -0.1, "sector_high": 0.5}),
]


@both_forms
@both_methods
@pytest.mark.parametrize(("a", "slope", "promise"), SLOPES)
def test_a_linear_f_on_the_edge_of_its_sector(a, slope, promise, form, method):
    """White noises join the error, which stays in line with the remainder."""
    node = {"A": a, "C": 1, "Q": 0.2, "R": 0.3, "P0": 2, "f": lambda x, k: slope * x} | promise
    case = Case(node | {"channel": [Dither(0.4)]}, 2, form)
    assert_equal(case.bounds([[0.2]], method), case.moments([[0.2]]))


@both_methods
def test_fading_reads_the_state_that_f_on_the_edge_of_its_sector_has_grown(method):
    node = {"A": 0.7, "C": 1, "Q": 0.2, "P0": 2, "f": lambda x, k: 0.3 * x, "lipschitz": 0.3, "channel": [FADING]}
    case = Case(node, 2)
    assert_equal(case.bounds([[0.6]], method), case.moments([[0.6]]))


@both_forms
@both_methods
def test_the_remainder_of_f_an_interval_and_a_quantizer_all_in_line(form, method):
    """The state doubles, and so stays at the edges of its cells."""
    node = {"A": 1.25, "C": 1, "x0": 1.5 * BELOW, "xhat0": 1, "f": lambda x, k: 0.3 * x, "lipschitz": 0.3}
    case = Case(node | {"channel": [rmi.LogQuantizer(0.5)]}, 3, form, outer=[[0.5]], inner=(0.3, 0.9))
    assert_equal(case.bounds([[0.2]], method), case.moments([[0.2]], inner=0.9))


def test_the_remainders_of_two_nodes_are_attained_along_their_sum():
    nodes = [{"C": 1, "xhat0": start, "f": lambda x, k: 0.3 * x, "lipschitz": 0.3} for start in (1, 3)]
    case, gains = Case(nodes), np.zeros((2, 2))
    assert_touches(case.bounds(gains)[1], case.moments(gains)[1])


@both_methods
def test_a_sector_that_turns_the_error_is_attained_along_the_remainder(method):
    edge = np.array([[0.1, 0.6], [0, -0.2]])
    node = {"C": 1, "xhat0": [1, 2], "f": lambda x, k: edge @ x, "sector_low": -edge, "sector_high": edge}
    case, gains = Case(node, n=2), np.zeros((2, 2))
    assert_touches(case.bounds(gains, method)[1], case.moments(gains)[1])


def saturating(x, k):
    return 0.5 * np.clip(x, -1, 1)


@both_forms
@both_methods
@pytest.mark.parametrize(("start", "promise"), [(2, {}), (2, {"lipschitz": 0.5}), (0.3, {"lipschitz": 0.5})])
def test_f_swings_between_its_amplitudes_or_else_along_its_steepest_slope(start, promise, form, method):
    node = {"A": 0.7, "C": 1, "x0": start, "xhat0": -start, "f": saturating, "amplitude": 0.5} | promise
    case = Case(node, 1, form)
    assert_equal(case.bounds([[0.2]], method), case.moments([[0.2]]))


@both_methods
def test_a_sector_with_a_slope_is_not_mixed_with_the_amplitude(method):
    """About the slope 0.25, f falls short by the whole half-width, which is far more than its swing."""
    promise = {"amplitude": 0.5, "sector_low": 0, "sector_high": 0.5}
    case = Case({"A": -0.7, "C": 1, "x0": 20, "xhat0": 2, "f": saturating} | promise)
    assert_equal(case.bounds([[0.2]], method), case.moments([[0.2]]))


@both_methods
def test_two_entries_of_f_swing_together(method):
    node = {"C": 1, "x0": 2, "xhat0": -2, "f": lambda x, k: [1, 3] * saturating(x, k), "amplitude": [0.5, 1.5]}
    case, gains = Case(node, n=2), np.zeros((2, 2))
    assert_touches(case.bounds(gains, method)[1], case.moments(gains)[1])


@both_forms
@both_methods
@pytest.mark.parametrize("sign", [1, -1])
def test_online_f_is_at_its_amplitude_opposite_to_its_value_at_the_estimate(sign, form, method):
    node = {"A": 0.7, "C": 0, "R": 1, "x0": 2 * sign, "xhat0": -0.4 * sign, "f": saturating, "amplitude": 0.5}
    assert_equal(*Case(node, 1, form).online(method))


@both_methods
def test_a_parabola_attains_its_remainder(method):
    """Offline the slope is taken at the state and online at the estimate, so the remainder changes its sign."""
    promise = {"f": lambda x, k: 0.4 * x**2, "jacobian": lambda x, k: 0.8 * x[:, None]}
    node = {"A": 0.7, "C": 0, "R": 1, "x0": 2, "remainder_left": 0.4, "remainder_right": 1.5} | promise
    offline = Case(node | {"xhat0": 3.5})
    assert_equal(offline.bounds([[0.0]], method), offline.moments([[0.0]]))
    assert_equal(*Case(node | {"xhat0": 0.5}).online(method))


@both_methods
def test_online_a_sine_attains_its_remainder_and_its_amplitude_at_once(method):
    """Three quarters of a period away, any mix of the two descriptions is attained."""
    x0, promise = 1.5 * np.pi, {"f": lambda x, k: 0.5 * np.sin(x), "jacobian": lambda x, k: 0.5 * np.cos(x)[:, None]}
    node = {"A": -2, "C": 0, "R": 1, "x0": x0, "xhat0": 0, "amplitude": 0.5, "remainder_left": 0.5 + 0.5 / x0}
    assert_equal(*Case(node | promise).online(method))


@both_methods
def test_offline_f_swings_fully_although_it_is_zero_on_the_mean_trajectory(method):
    node = {"C": 1, "P0": 1, "xhat0": -5, "f": lambda x, k: saturating(np.minimum(abs(x), x + 3), k), "amplitude": 0.5}
    case = Case(node)
    assert_equal(case.bounds([[0.2]], method), case.moments([[0.2]]))


@both_methods
def test_online_fading_reads_the_prediction_plus_an_error_in_line_with_it(method):
    node = {"A": 0.7, "C": 1, "u": 3, "x0": 2, "xhat0": -0.4, "f": saturating, "amplitude": 0.5, "channel": [FADING]}
    case = Case(node)
    found = rmi.Estimator(case.problem(), method).run([[1.0]])
    assert_equal(np.asarray(found.bounds), case.moments(np.asarray(found.gains)))


@both_methods
def test_a_lipschitz_f_that_is_flat_on_the_mean_trajectory_and_rotates_the_error(method):
    node = {"C": 1, "xhat0": [1, 2], "f": lambda x, k: 0.3 * abs(x[::-1]), "lipschitz": 0.3}
    case, gains = Case(node, n=2), np.zeros((2, 2))
    assert_touches(case.bounds(gains, method)[1], case.moments(gains)[1])


@both_methods
def test_a_remainder_that_reads_one_state_and_moves_the_other(method):
    node = {"C": 1, "xhat0": [0.3, 2], "f": lambda x, k: np.array([0.4 * x[1] ** 2, 0])}
    case = Case(node | {"remainder_left": [[0, 0.4], [0, 0]], "remainder_right": [[0, 2], [0, 0]]}, n=2)
    assert_equal(case.bounds(np.zeros((2, 2)), method), case.moments(np.zeros((2, 2))))


@both_methods
def test_online_a_kink_attains_the_remainder_well_inside_its_sector(method):
    promise = {"sector_low": 0, "sector_high": 1, "remainder_left": 0.4 / 1.5}
    node = {"A": 0.7, "C": 0, "R": 1, "x0": 2, "xhat0": 0.5, "f": lambda x, k: 0.2 * x + 0.4 * np.maximum(x - 1, 0)}
    assert_equal(*Case(node | promise).online(method))


@pytest.mark.parametrize(
    ("fields", "network", "method", "guarantee"),
    [
        ({"channel": [FADING], "multiplicative": [0.2]}, {}, "tight", "exact"),
        ({}, {}, "local", "guaranteed"),
        ({"bound0": 2}, {}, "tight", "guaranteed"),
        ({"channel": [rmi.BinaryEncoding(8, 100)]}, {}, "tight", "guaranteed"),
        ({"channel": [rmi.LogQuantizer(0.5)]}, {}, "tight", "guaranteed"),
        ({"f": saturating, "lipschitz": 0.5}, {}, "tight", "guaranteed"),
        ({"multiplicative": [0.2]}, {"perturbation": 0.1}, "tight", "guaranteed"),
        ({}, {"inner": (0.3, 0.9)}, "tight", "guaranteed"),
    ],
)
def test_only_a_bound_that_is_always_attained_is_called_exact(fields, network, method, guarantee):
    node = {"A": 0.7, "C": 1, "Q": 0.1, "R": 0.2, "P0": 1}
    case = Case([node | fields, node], 2, outer=[[0, 0.2], [0.1, 0]], **network)
    design = rmi.synthesize(case.problem(), method)
    assert design.guarantee == guarantee
    assert_equal(np.asarray(design.bounds), case.bounds(design.gains, method))


def test_local_a_neighbor_that_is_coupled_only_at_the_second_step():
    case = Case([{"A": 0.7, "C": 1, "xhat0": 1.5}] * 2, 2, outer=steps(0, 1) * [[0, 0.5], [0, 0]])
    assert_equal(diagonals(case.bounds(0.2 * np.eye(2), "local")), diagonals(case.moments(0.2 * np.eye(2))))


@both_methods
def test_an_interval_that_has_a_width_only_at_the_second_step(method):
    inner = (steps(0.9, 0.3), steps(0.9, 0.9))
    node, gains = {"A": 0.7, "C": 1, "x0": 2, "xhat0": 1.5}, [[0.2]]
    # The same plant, with the first step's known coupling moved into A.
    truth = Case(node | {"A": steps(0.7 + 0.5 * 0.9, 0.7)}, 2, outer=steps(0, 0.5), inner=(0.3, 0.9))
    bounds = Case(node, 2, outer=[[0.5]], inner=inner).bounds(gains, method)
    assert_equal(bounds, truth.moments(gains, inner=0.9))


@both_methods
def test_a_sector_with_a_diagonal_slope_is_attained_along_its_one_moving_state(method):
    """A cancels the slope, and f is flat between the two points, so the remainder is the whole error."""
    promise = {"amplitude": 0.5, "sector_low": 0, "sector_high": 0.5}
    case = Case({"A": -0.25, "C": 1, "x0": [20, 0], "xhat0": [2, 0], "f": saturating} | promise, n=2)
    assert_equal(case.bounds(0.2 * np.eye(2), method)[:, 0, 0], case.moments(0.2 * np.eye(2))[:, 0, 0])


@both_methods
def test_offline_a_global_bound_is_attained_where_the_stated_remainder_fails(method):
    node = {"A": 0.7, "C": 1, "x0": 2, "xhat0": -2, "f": saturating, "amplitude": 0.5, "remainder_left": 0.01}
    assert_equal(Case(node).bounds([[0.2]], method), Case(node).moments([[0.2]]))
