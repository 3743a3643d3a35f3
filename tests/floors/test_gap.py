"""The joint floor, the steady floors, and the gap that they give."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from networks import seeds, tracker

import rmi_design as rmi
from rmi_design.floors.floors import Floors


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
