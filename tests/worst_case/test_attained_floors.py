"""Each floor, against an estimator that reaches it or an input that no estimator can see."""

import numpy as np
import pytest
from attained_truth import Case, Dither, assert_equal, steps
from scipy.optimize import minimize_scalar

import rmi_design as rmi

both_forms = pytest.mark.parametrize("form", ["filter", "predictor"])

FADING = rmi.Fading(values=[0.2, 1.1], probabilities=[0.3, 0.7])
FINE = rmi.LogQuantizer(0.999)
A = np.array([[0.8, 0.5], [-0.2, 0.6]])
NODE = {"A": A, "B": [[1], [0.5]], "Q": 0.3, "C": [[1, -0.4]], "D": 0.7, "R": 0.2, "x0": [1, -2], "xhat0": [0.5, 0]}
Q = np.array([[0.5, 0.2], [0.2, 0.4]])


def last_step(case, trace):
    return rmi.VarianceLimit(trace=steps(*[1e9] * case.horizon, trace))


def variance_floor(case):
    """The floor on the last step's trace."""
    return 1e-4 * rmi.check(case.problem(limit=last_step(case, 1e-4)), nearest=False).floor["limit_scale"]


def gamma_floor(case, sense="worst-case"):
    return rmi.check(case.problem(hinf=case.hinf(1e-3, sense)), nearest=False).floor["gamma"]


def least_over_one_gain(error):
    return minimize_scalar(lambda gain: error([[gain]]), bracket=(0, 1)).fun


def conditioned(A, C, Q, R, P0, horizon, seen):
    """The trace of the covariance of a Gaussian x(horizon), given y(k) for k in `seen`, in one batch."""
    n, C = len(A), np.array(C)
    sources = np.eye(n * (horizon + 1)).reshape(horizon + 1, n, -1)
    states = [np.linalg.cholesky(P0) @ sources[0]]
    for source in sources[1:]:
        states.append(A @ states[-1] + np.linalg.cholesky(Q) @ source)
    x, y = states[-1], np.vstack([C @ states[k] for k in seen])
    return np.trace(x @ x.T - x @ y.T @ np.linalg.solve(y @ y.T + R * np.eye(len(y)), y @ x.T))


@both_forms
@pytest.mark.parametrize(
    "effects",
    [{}, {"channel": [rmi.RandomDelay([0.6, 0.4]), FADING]}, {"multiplicative": [0.5 * A.T], "channel": [FADING]}],
    ids=["plain", "delay", "multiplicative"],
)
def test_the_best_full_gain_reaches_the_variance_floor(effects, form):
    case = Case([NODE | effects, NODE], 2, form, n=2, outer=[[0, 0.3], [-0.2, 0.1]], shared=["process", "sensor"])
    gains = np.asarray(rmi.synthesize(case.problem(structure="full")).gains)
    assert_equal(variance_floor(case), np.trace(case.moments(gains)[-1]))


@both_forms
def test_the_floor_takes_the_true_start_the_midpoint_and_no_perturbation(form):
    node = {"A": 0.8, "C": 1, "Q": 0.2, "R": 0.3, "x0": 2, "xhat0": 1, "P0": 0.5, "bound0": 9, "channel": [FADING]}
    case = Case(node, 1, form, outer=[[0.5]], inner=(0.3, 0.9), perturbation=0.4)
    assert_equal(variance_floor(case), least_over_one_gain(lambda gain: case.moments(gain)[1, 0, 0]))


@both_forms
def test_a_signal_on_an_encoders_level_has_bit_errors_only(form):
    node = {"A": 1, "C": 1, "x0": 0.5, "xhat0": -0.5, "channel": [rmi.BinaryEncoding(4, 7.5, 0.02)]}
    case = Case(node, 1, form)
    assert_equal(variance_floor(case), least_over_one_gain(lambda gain: case.moments(gain)[1, 0, 0]))


@both_forms
@pytest.mark.parametrize(
    ("channel", "factor", "R"),
    [
        ([FINE], 1, 0.3),
        ([rmi.Fading([-0.6, 0.6], [0.3, 0.7]), FINE], 0.6, 0.3),
        ([rmi.Fading([0, 1], [0.3, 0.7], per_output=True), FINE], 1, 0),
    ],
    ids=["quantizer", "fading of known sign", "fading per output"],
)
def test_the_better_informed_floor_is_the_covariance_given_what_is_told(channel, factor, R, form):
    A3, Q3, C = np.eye(3, k=1) + 0.7 * np.eye(3), 0.3 * np.eye(3) + 0.1, np.array([[1, -0.4, 0], [0.2, 1, 0]])
    case = Case({"A": A3, "C": C, "Q": Q3, "R": 0.3, "P0": 2, "channel": channel}, 2, form, n=3)
    seen = range(2 + (form == "filter"))
    assert_equal(variance_floor(case), conditioned(A3, factor * C, Q3, R, 2 * np.eye(3), 2, seen))


@both_forms
@pytest.mark.parametrize(
    ("effects", "R"),
    [
        ({"f": lambda x, k: -A @ x, "lipschitz": 1.1}, 0.3),
        ({"multiplicative": [0.1], "channel": [FINE]}, 0.3),
        ({"channel": [rmi.RandomDelay([0.6, 0.4]), FINE]}, 0.3 / 0.6),
    ],
    ids=["f", "multiplicative", "delay"],
)
def test_told_every_past_state_only_the_last_noise_is_unknown(effects, R, form):
    """An f that cancels A attains this with no help. A sample that may be late is worth its chance of being fresh."""
    case = Case({"A": A, "C": [[1, -0.4]], "Q": Q, "R": 0.3, "P0": 2} | effects, 2, form, n=2)
    assert_equal(variance_floor(case), conditioned(0 * A, [[1, -0.4]], Q, R, Q, 2, [1 + (form == "filter")]))


def test_fading_can_cancel_a_shared_sensor_noise():
    """Two outputs with one noise and different factors give the state away, so no floor above zero is true."""
    node = {"A": 0.5, "C": 1, "Q": 1, "R": 1, "channel": [FADING, FINE]}
    assert variance_floor(Case([node, node], shared=["process", "sensor"])) < 1e-9


@pytest.mark.parametrize("kind", ["trace", "variances", "matrix"])
def test_the_structures_floor_is_what_each_node_reaches_alone(kind):
    """A loose `bound0` makes every design fail, so the verdict rests on the proof. The second node is the worse."""
    nodes = [{"A": 0.8, "C": 1, "Q": 1, "R": R, "P0": 0.1, "bound0": 5} for R in (0.5, 2)]
    case = Case(nodes, shared=["process"])
    least = [least_over_one_gain(lambda gain, i=i: case.moments(gain[0][0] * np.eye(2))[1, i, i]) for i in (0, 1)]

    def status(factor):
        limit = rmi.VarianceLimit(
            **{kind: factor * (sum if kind == "trace" else max)(least)}, per_node=kind == "matrix"
        )
        return rmi.check(case.problem(limit=limit), nearest=False).status

    assert (status(0.99), status(1 + 1e-6)) == ("infeasible", "undecided")


WEIGHTS = {"process": 2.0, "sensor": 0.5, "link": 0.7, "initial": 4.0}


@both_forms
def test_the_gamma_floor_is_the_gain_of_the_worst_disturbance_that_no_sample_shows(form):
    nodes = [NODE | {"channel": [FINE]}, NODE | {"L": [[[0.5, k]] for k in (0.2, -0.4, 1.3, 0.8)]}]
    case = Case(nodes, 3, form, n=2, outer=[[0, 0.3], [-0.2, 0.1]], weights=WEIGHTS, protocol=rmi.RoundRobin())
    truth = case.hidden_gamma()
    assert truth * (1 - 1e-5) < gamma_floor(case) <= truth * (1 + 1e-9)


@both_forms
def test_the_gamma_floor_takes_the_mean_of_a_random_gain(form):
    mean = Case(NODE | {"C": 0.83 * np.array(NODE["C"])}, 2, form, n=2, weights=WEIGHTS)
    case = Case(NODE | {"channel": [FADING]}, 2, form, n=2, weights=WEIGHTS)
    assert_equal(gamma_floor(case), mean.hidden_gamma(), rtol=1e-5)


def test_gamma_is_refuted_just_below_the_floor_and_not_above():
    """The gain is forced to zero, so no design is found on either side."""
    case = Case(NODE, 2, n=2, weights=WEIGHTS)
    problems = [case.problem(hinf=case.hinf(f * case.hidden_gamma()), structure=[[0], [0]]) for f in (0.9999, 1.0001)]
    assert [rmi.check(problem, nearest=False).status for problem in problems] == ["infeasible", "undecided"]


@pytest.mark.parametrize("cheap", ["process", "initial"])
@pytest.mark.parametrize("scales", [(1, 0.5, 1.5), (1, 1.5, 0.5)])
def test_one_white_pulse_attains_the_white_floor(cheap, scales):
    """With A = 0, a predictor can do nothing about the initial error or the last noise."""
    node = {"B": [[2, 0], [0.5, 1]], "C": [[1, 0]], "L": steps(*scales, 0.1) * A}
    case = Case(node, 3, "predictor", n=2, weights={cheap: 0.01})
    assert_equal(gamma_floor(case, "white"), case.gamma(np.zeros((2, 1)), "white"))


def test_the_white_floor_of_a_growing_plant_is_its_response_to_noise_everywhere():
    """Nothing is measured. The variances are 1, 5, 21 and 85, from e(0), three w and three v of unit energy."""
    case = Case({"A": 2, "C": 0, "L": steps(1, 0.5, 1.5, 2)}, 3, "predictor")
    assert_equal(gamma_floor(case, "white"), np.sqrt(np.dot([1, 5, 21, 85], np.square([1, 0.5, 1.5, 2])) / 7))
    assert gamma_floor(case, "white") <= case.gamma([[0.0]], "white")


def test_with_f_a_pulse_on_no_earlier_error_attains_the_floor():
    node = {"A": 0.3, "B": 2, "C": 1.5, "D": 0.7, "f": lambda x, k: -0.3 * x, "lipschitz": 0.3}
    case = Case(node, 2, weights={"initial": 100})
    assert_equal(gamma_floor(case), least_over_one_gain(case.gamma))


def test_an_effect_that_states_no_lower_bound_adds_nothing_to_the_floor():
    node = {"A": 0.8, "C": 1, "Q": 0.2, "R": 0.3, "P0": 0.5}
    best = least_over_one_gain(lambda gain: Case(node).moments(gain)[1, 0, 0])
    assert_equal(variance_floor(Case(node | {"channel": [Dither(0.5)]})), best)


def test_the_better_informed_filter_reads_each_steps_own_sensor_and_its_shared_noise():
    """Only at k = 2 are both outputs multiples of x + v, which leaves each node half of the variance."""
    nodes = [{"C": steps(1, 1, C), "D": D, "Q": 1, "R": 1, "channel": [FINE]} for C, D in ((1, 1), (3, 3))]
    assert_equal(variance_floor(Case(nodes, 2, shared=["process", "sensor"])), 2 * 0.5)


@pytest.mark.parametrize("channel", [[], [FINE]], ids=["centralised", "better-informed"])
def test_a_limit_is_refuted_just_below_the_floor_and_not_above(channel):
    """From a known start, x(1) and its noise have the variance 1, which leaves a half."""
    case = Case({"A": 0.8, "C": 1, "Q": 1, "R": 1, "bound0": 5, "channel": channel})
    problems = [case.problem(limit=last_step(case, 0.5 * factor)) for factor in (1 - 1e-6, 1 + 1e-6)]
    assert [rmi.check(problem, nearest=False).status for problem in problems] == ["infeasible", "undecided"]


def test_the_comparisons_floor_is_the_mean_of_the_least_traces():
    case = Case(NODE, 2, n=2)
    comparison = rmi.compare(case.problem())
    truth = np.einsum("kii->k", case.moments(np.asarray(comparison.designs["closed-form"].gains)))
    assert_equal(comparison.floor["mean_trace"], truth[1:].mean())


@both_forms
@pytest.mark.parametrize("P0", [1e13, 1e20])
def test_rounding_does_not_lift_the_floor_of_a_diffuse_start(P0, form):
    """The weighted mean of the two outputs has the variance 0.8."""
    assert variance_floor(Case({"A": 1, "C": [[1], [1]], "R": np.diag([1, 4]), "P0": P0}, 1, form)) <= 0.8 * (1 + 1e-9)


def test_the_white_floor_refutes_no_level_that_is_reached():
    """The worst-case floor is higher, and must not be used. No sample is read, so the gain does not matter."""
    case = Case({"A": 0.9, "C": 0}, 3, "predictor")
    level = case.gamma([[0.0]], "white")
    assert gamma_floor(case, "white") < 0.99 * level
    assert rmi.check(case.problem(hinf=case.hinf(0.99 * level, "white")), nearest=False).status == "undecided"
