"""The joint floor, the steady floors, and the gap that they give."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from networks import seeds, tracker

import rmi_design as rmi
from rmi_design.floors.floors import Floors
from rmi_design.floors.joint_floor import JointFloor


def best_linear_estimator(problem, least_scale=False):
    """The primal SDP: each error is x(k) less any matrix times the samples so far, as a map of all the disturbances."""
    A, _, C, _, _, L = problem.matrices()
    node, steps, lead = problem.network.nodes[0], problem.horizon, problem.form == "filter"
    d = np.eye(2 + 2 * steps)
    states, samples = [d[:2]], []
    for k in range(steps):
        states.append(A @ states[-1] + np.outer(node.B, d[2 + 2 * k]))
        samples.append(C @ states[k + lead] + d[3 + 2 * k])
    spread = np.sqrt([node.P0] * 2 + [node.Q, node.R] * steps)
    errors = [states[k] - cp.Variable((2, k)) @ np.vstack(samples[:k]) for k in range(1, steps + 1)]
    constraints = [cp.sigma_max(cp.vstack([L @ each for each in [states[0], *errors]])) <= problem.hinf.gamma]
    scale = cp.Variable() if least_scale else 1.0
    for limit in problem.constraints.at(1):
        for scaled in (limit.M @ error @ np.diag(spread) for error in errors):
            sizes = {"trace": [cp.sum_squares(scaled)], "variances": [cp.sum_squares(row) for row in scaled]}
            constraints += [size <= scale for size in sizes.get(limit.kind, [cp.square(cp.sigma_max(scaled))])]
    cost = scale if least_scale else sum(cp.sum_squares(error @ np.diag(spread)) for error in errors) / steps
    return cp.Problem(cp.Minimize(cost), constraints).solve(solver="CLARABEL")


@pytest.mark.parametrize(("form", "gamma"), [("filter", 1.02), ("predictor", 1.1)])
def test_the_joint_floor_is_the_primal_optimum(form, gamma):
    problem = tracker(6, gamma, form=form)
    best, floors = best_linear_estimator(problem), Floors(problem)
    assert floors.mean_trace(jointly=False) < 0.999 * best
    assert 0.9999 * best < floors.mean_trace(jointly=True) <= best * (1 + 1e-6)


@pytest.mark.parametrize("limit", [{"trace": 0.1}, {"variances": [0.02, 0.2]}, {"matrix": [[0.03, 0.02], [0.02, 0.2]]}])
def test_the_least_factor_on_a_limit_is_the_primal_optimum(limit):
    problem = tracker(6, 1.02, limit=rmi.VarianceLimit(**limit))
    best = best_linear_estimator(problem, least_scale=True)
    assert 0.997 * best < Floors(problem).limit_scale <= best * (1 + 1e-6)


@pytest.mark.parametrize(("gamma", "most"), [(1.25, 0.01), (1.1, 0.07)])
def test_the_tracker_is_near_the_best_possible(gamma, most):
    design = rmi.synthesize(tracker(40, gamma))
    assert 0 <= design.gap <= most and design.to_dict()["gap"] == design.gap
    shown = float(str(design).split("at most ")[1].split("% above the best possible")[0])
    assert 100 * design.gap <= shown < 110 * design.gap


def test_requirements_that_can_each_be_met_alone_are_refuted_together():
    problem = tracker(40, 1.01, P0=0.01, limit=rmi.VarianceLimit(trace=0.075))
    assert [rmi.check(problem.replace(**{name: None})).status for name in ("limit", "hinf")] == ["feasible"] * 2
    assert Floors(problem.replace(limit=None)).mean_trace(jointly=True) == pytest.approx(0.0796, abs=1e-4)
    verdict = rmi.check(problem)
    assert verdict.status == "infeasible" and "causal linear" in verdict.covers
    assert (
        0.0796 / 0.075 < verdict.floor["limit_scale"] == rmi.least_limit(problem).floor < verdict.nearest["limit_scale"]
    )


@given(seeds)
def test_no_gains_beat_the_floor_for_what_they_achieve(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(2, 2))
    channel = [[], [rmi.Fading(arrival_probability=0.8)], [rmi.RandomDelay([0.7, 0.3])]][seed % 3]
    node = rmi.Node(A=0.9 * A / np.linalg.norm(A, 2), C=rng.normal(size=2), Q=0.1, R=0.3, P0=1, channel=channel)
    problem = rmi.Problem(node, 5, form=["filter", "predictor"][seed % 2])
    gains = rmi.synthesize(problem).gains * rng.uniform(1, 2)
    achieved = rmi.analyze(problem, gains)
    limit = rmi.VarianceLimit(variances=1.001 * achieved.variances[1:].max(axis=0))
    problem = problem.replace(hinf=rmi.HInfinity(1.001 * achieved.gamma), limit=limit)
    assert rmi.Design.from_gains(problem, gains).gap >= 0 and Floors(problem).proof(jointly=True) is None


@pytest.mark.parametrize("channel", [[], [rmi.UniformQuantizer(1e-4)]])
def test_a_slow_plant_has_its_steady_floor(channel):
    node = rmi.Node(A=1, C=1, Q=1e-10, R=1e-2, P0=1, channel=channel)
    verdict = rmi.check(rmi.Problem(node, "infinite", limit=rmi.VarianceLimit(variances=8e-7)), nearest=False)
    assert verdict.status == "infeasible"
    assert 0.9999 < verdict.floor["limit_scale"] * 8e-7 / (np.sqrt(1e-12 + 0.25e-20) - 0.5e-10) <= 1


def test_a_slow_design_expects_its_settled_error():
    node = rmi.Node(A=1, C=1, Q=1e-10, R=1e-2, P0=1, channel=[rmi.UniformQuantizer(1e-3)])
    problem = rmi.Problem(node, "infinite")
    design = rmi.synthesize(problem)
    assert 0.9e-6 < design.expected_trace[-1] < design.mean_trace
    verdict = rmi.check(problem.replace(limit=rmi.VarianceLimit(variances=1.2e-6)), nearest=False)
    assert verdict.status == "undecided" and 0.75 < verdict.evidence.usage < 0.95


def test_a_step_before_the_limit_starts_proves_nothing():
    """A search for gamma can fail at such a step."""
    network = rmi.Network([rmi.Node(A=0.5, C=1, Q=1, R=1)] * 2, [[0, 0.2], [0.2, 0]])
    problem = rmi.Problem(network, 8, structure="per-node", limit=rmi.VarianceLimit(trace=9, start=5))
    assert Floors(problem).proof(2) is None


def tracker_in(noise=1.0, states=(1.0, 1.0), horizon=6, gamma=1.02, trace=None):
    """The tracker with Q, R and P0 times `noise`, and each state times its factor."""
    T = np.array(states, dtype=float)
    plant = {"A": T[:, None] * [[1, 0.1], [0, 1]] / T, "B": T * [0.005, 0.1], "C": [1, 0] / T, "L": [1, 0] / T}
    node = rmi.Node(**plant, Q=noise, R=0.04 * noise, P0=0.1 * noise * T**2)
    limit = trace and rmi.VarianceLimit(trace=trace * noise, on=np.diag(1 / T))
    return rmi.Problem(node, horizon, hinf=rmi.HInfinity(gamma, initial_weight=np.diag(T**-2)), limit=limit)


@pytest.mark.parametrize("noise", [1e-16, 1, 1e16])
@pytest.mark.parametrize("states", [(1e9, 1e9), (1e-8, 1e8), (1e8, 1e-8)])
def test_the_joint_floor_is_the_primal_optimum_in_any_units(noise, states):
    best = best_linear_estimator(tracker(6, 1.02, limit=rmi.VarianceLimit(trace=0.1)), least_scale=True)
    assert 0.997 * best < Floors(tracker_in(noise, states, trace=0.1)).limit_scale <= best * (1 + 1e-6)
    if states[0] == states[1]:
        best = best_linear_estimator(tracker(6, 1.02)) * noise * states[0] ** 2
        assert 0.9999 * best < Floors(tracker_in(noise, states)).mean_trace(jointly=True) <= best * (1 + 1e-6)


def test_a_limit_that_known_gains_meet_is_not_refuted_in_small_units():
    known = rmi.synthesize(tracker_in(1, horizon=40, gamma=1.25, trace=0.14))
    small = tracker_in(1e-16, horizon=40, gamma=1.25, trace=0.14)
    assert rmi.analyze(small, known).met
    assert rmi.check(small, time_limit=1e-3).status != "infeasible"


def test_poor_gains_show_their_gap_in_large_units():
    best = rmi.synthesize(tracker(40, 1.25)).mean_trace
    problem = tracker_in(1, (1e9, 1e9), horizon=40, gamma=1.25)
    poor = rmi.Design.from_gains(problem, 1e9 * rmi.synthesize(tracker(40, 1.03)).gains)
    assert poor.gap == pytest.approx(poor.mean_trace / 1e18 / best - 1, abs=0.01) and poor.gap > 0.2


def test_a_limit_that_is_nearly_what_gamma_reads_is_not_taken_for_it():
    """Two estimates, each the best for one of the two rows, make one estimate of the state."""
    node = rmi.Node(A=[[1, 0.1], [0, 1]], B=[0.005, 0.1], Q=1, C=[1, 0], L=[1, 1], R=0.04, P0=0.1)
    problem = rmi.Problem(node, 6, limit=rmi.VarianceLimit(variances=1, on=[[1, 1 + 1e-8]]))
    hinf = rmi.HInfinity(1.001 * rmi.least_gamma(problem.replace(limit=None)).value)
    assert Floors(problem.replace(hinf=hinf)).limit_scale <= Floors(problem).limit_scale * (1 + 1e-6)
    same = problem.replace(limit=rmi.VarianceLimit(variances=1, on=[[1, 1]]))
    assert Floors(same.replace(hinf=hinf)).limit_scale > 1.01 * Floors(same).limit_scale


@pytest.fixture
def false_floor(monkeypatch):
    monkeypatch.setattr(JointFloor, "mean_trace", 1e6)
    monkeypatch.setattr(JointFloor, "limit_scale", 1e6)
    with pytest.warns(rmi.DesignWarning, match="lies above the certified"):
        yield


def test_a_false_floor_gives_way_to_the_others_in_the_gap(false_floor):
    design = rmi.synthesize(tracker(6, 1.02))
    assert design.gap == pytest.approx(design.mean_trace / rmi.synthesize(tracker(6)).mean_trace - 1)
    assert "so it was dropped" in str(design)


def test_a_false_floor_is_none_of_a_search(false_floor):
    problem = tracker(6, 1.02, limit=rmi.VarianceLimit(trace=1))
    assert rmi.least_limit(problem).floor is None
    assert set(rmi.trade_off(problem, points=2).floors) == {None}


def test_a_false_floor_proves_nothing(false_floor):
    least = Floors(tracker(6, limit=rmi.VarianceLimit(trace=1))).limit_scale
    verdict = rmi.check(tracker(6, 1.02, limit=rmi.VarianceLimit(trace=1.0001 * least)))
    assert verdict.status == "undecided" and verdict.covers is None and "limit_scale" not in verdict.floor


def test_gains_that_the_structure_forbids_are_held_against_no_floor_of_it():
    network = rmi.SensorNetwork(rmi.Node(A=0.9, Q=1), [rmi.Sensor(C=1, R=1), None, None], np.eye(3, k=-1))
    designs = rmi.compare(rmi.Problem(network, 5)).designs
    assert designs["central"].gap is None and designs["consensus"].gap > 0


def test_a_predictors_proof_does_not_speak_of_filters():
    problem = tracker(6, 1.1, form="predictor", limit=rmi.VarianceLimit(trace=1))
    problem = problem.replace(limit=rmi.VarianceLimit(trace=0.999 * Floors(problem).limit_scale))
    verdict = rmi.check(problem, nearest=False)
    assert verdict.status == "infeasible" and "linear predictor of x(k) from y(0) to y(k-1)" in verdict.covers
    assert "causal" not in verdict.covers and rmi.check(problem.replace(form="filter")).status == "feasible"


@pytest.mark.parametrize("form", ["filter", "predictor"])
@pytest.mark.parametrize("channel", [[], [rmi.UniformQuantizer(0.1)]])
def test_a_sensor_networks_proof_says_when_it_needs_gaussian_noises(form, channel):
    network = rmi.SensorNetwork(rmi.Node(A=0.5, Q=1), [rmi.Sensor(C=1, R=1, channel=channel), None], [[0, 0], [1, 0]])
    verdict = rmi.check(rmi.Problem(network, 5, form=form, limit=rmi.VarianceLimit(variances=0.1)), nearest=False)
    assert verdict.status == "infeasible" and ("Gaussian" in verdict.covers) == bool(channel)
    assert ("predictor" in verdict.covers) == (form == "predictor")
