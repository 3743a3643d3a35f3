"""Gains that are never worse than doing nothing, the error to expect, and verdicts that help."""

import json
from dataclasses import replace

import numpy as np
import pytest
from networks import building, scalar, trio
from plants import platoon
from random_networks import random_problem

import rmi_design as rmi
from rmi_design.floors.variance_floor import VarianceFloor


def error_of(design, **options):
    return rmi.simulate(design, 4000, 1, workers=1, **options).mse[1:].mean()


def kalman(problem):
    nodes = [replace(node, channel=()) for node in problem.network.nodes]
    return rmi.synthesize(problem.replace(network=replace(problem.network, nodes=nodes)), solver="closed-form").gains


@pytest.mark.parametrize(
    "problem", [platoon(100), trio(), trio([rmi.Fading([0, 1], [0.5, 0.5])]), trio(horizon="infinite")]
)
def test_the_least_bound_is_never_above_zero_or_kalman_gains(problem):
    design = rmi.synthesize(problem, objective="bound")
    # The optimiser comes near zero gains only to its tolerance.
    for gains, tolerance in ((0 * design.gains, 1e-4), (kalman(problem), 1e-9)):
        assert design.mean_trace <= rmi.analyze(problem, gains).mean_trace * (1 + tolerance)
    np.testing.assert_allclose(design.analyze().bounds, design.bounds)
    estimate = design.estimator().run(np.zeros((30, len(problem.output_names))))
    assert design.period or np.allclose(estimate.bounds, design.bounds[:31])


def test_check_finds_the_zero_gains():
    assert rmi.check(platoon(100, limit=rmi.VarianceLimit(trace=3.73))).status == "feasible"


def test_joins_that_look_ahead_keep_a_slow_mode_bounded():
    """No sensor sees the second state, whose variance stays 1. A join that inflates it at each step diverges."""
    node = rmi.Node(
        A=np.diag([0.5, 0.999]), C=[1, 0], Q=[1, 1 - 0.999**2], R=0.1, P0=1, channel=[rmi.EventTrigger(0.1)]
    )
    bounds = rmi.analyze(rmi.Problem(node, "infinite"), [[0.5], [0]]).bounds
    assert 1 <= bounds[1, 1, 1] < 30


@pytest.mark.parametrize(
    "problem",
    [
        platoon(60),
        trio(),
        *(random_problem(3, [link], horizon=30) for link in ("quantizer", "trigger", "uniform", "binary")),
    ],
)
def test_the_least_error(problem):
    default, least = rmi.synthesize(problem), rmi.synthesize(problem, objective="error")
    assert error_of(least) <= 1.03 * min(error_of(default), error_of(rmi.Design.from_gains(problem, kalman(problem))))
    for design in (default, least):
        assert design.expected_trace[1:].mean() == pytest.approx(error_of(design), rel=0.1)
    assert default.mean_trace <= least.mean_trace * (1 + 1e-3)


def test_the_least_error_keeps_to_the_limit(tmp_path):
    problem = trio(limit=rmi.VarianceLimit(trace=1.0))
    default, least = rmi.synthesize(problem, objective="bound"), rmi.synthesize(problem, objective="error")
    assert least.analyze().met and least.margin < 0.05 and error_of(least) < 0.85 * error_of(default)
    assert 'objective="error"' in default.notes[-1] and "no guarantee" in str(least)
    least.save(tmp_path / "least.npz")
    loaded = rmi.load_design(tmp_path / "least.npz")
    assert loaded.objective == "error" and np.array_equal(loaded.expected_trace, least.expected_trace)


def test_an_exact_design_expects_its_bound():
    design = rmi.synthesize(scalar(5), objective="error")
    assert np.array_equal(design.expected_trace, design.bound_trace) and "no guarantee" not in str(design)


@pytest.mark.parametrize(("name", "constant", "gaussian"), [("quantized", 2.6, 1.0), ("quantized-coarse", 18, 8.2)])
def test_the_promises_tighten_the_examples(name, constant, gaussian):
    problem = rmi.example(name)
    assert rmi.synthesize(problem.replace(noise="any"), objective="bound").bound_trace[11:].mean() <= constant
    design = rmi.synthesize(problem, objective="bound")
    assert design.bound_trace[11:].mean() <= gaussian and "Gaussian" in design.assumptions[-1]
    assert rmi.simulate(design, 2000, uncertainty="worst", workers=1).bound_held


def test_a_promise_that_cannot_be_used_says_why():
    problem = scalar(5, channel=[rmi.LogQuantizer(0.5), rmi.PacketLoss(0.1)]).replace(noise="gaussian")
    assert any("cannot use" in note and "random gains" in note for note in rmi.synthesize(problem).notes)


def test_switching_finds_a_drift_that_no_constant_value_matches():
    """A swing whose pitch is uncertain. No constant pitch changes its damping, but a changing one can pump it."""
    node = rmi.Node(A=[[0, 1], [-0.9, 1.3]], Q=0.1, uncertainty=[rmi.NormBounded([0, 0.3], [0, 1])])
    design = rmi.synthesize(rmi.Problem(node, 40))
    worst = error_of(design, uncertainty="worst")
    assert worst == pytest.approx(max(error_of(design, uncertainty=end) for end in ("low", "high")), rel=0.05)
    switching = rmi.simulate(design, 4000, uncertainty="switching", workers=1)
    assert switching.bound_held and switching.mse[1:].mean() > 2 * worst


def test_an_undecided_verdict_brings_evidence():
    verdict = rmi.check(trio(horizon=20, limit=rmi.VarianceLimit(trace=0.5, start=10)), nearest=False, time_limit=1)
    assert verdict.status == "undecided" and verdict.evidence.met and verdict.evidence.confidence > 0.99
    run = rmi.simulate(verdict.evidence.design, 4000, 5, workers=1)
    assert verdict.evidence.usage == pytest.approx(run.mse[10:].max() / 0.5, rel=0.05)
    assert json.dumps(verdict.to_dict()["evidence"])


def test_an_undecided_verdict_names_the_structure_that_works():
    verdict = rmi.check(building(limit=rmi.VarianceLimit(variances=[0.034, np.inf])), time_limit=1e-3)
    assert verdict.status == "undecided" and 'structure="neighbors"' in verdict.notes[0] and "time" in verdict.notes[1]
    assert verdict.nearest_design.analyze().met


def test_a_far_node_learns_too_late():
    """Node 2 follows node 1, which follows node 0. Only node 2 is measured, and no gain brings that back to node 0."""
    nodes = [rmi.Node(A=0.9, Q=1), rmi.Node(A=0, Q=0.01), rmi.Node(A=0, C=1, Q=0.01, R=0.01)]
    limit = rmi.VarianceLimit(variances=4.0, on=[[1, 0, 0]])
    problem = rmi.Problem(rmi.Network(nodes, np.eye(3, k=-1)), 60, limit=limit)
    assert VarianceFloor(problem).delayed_floor()[0] == pytest.approx(1 / (1 - 0.81), rel=1e-4)
    assert rmi.check(problem, nearest=False).status == "infeasible"
    assert rmi.check(problem.replace(structure="full")).status == "feasible"


@pytest.mark.parametrize("seed", range(12))
def test_no_design_beats_the_floor_of_its_structure(seed):
    problem = random_problem(seed, ["fading", "round-robin"][: seed % 3], structure="per-node")
    floors = VarianceFloor(problem).delayed_floor()
    assert floors is None or (floors <= rmi.synthesize(problem, refine=True).bounds[-1].diagonal() * (1 + 1e-9)).all()


@pytest.mark.parametrize("slope", [-0.05, 0.05])
def test_the_floor_for_a_lipschitz_f_is_under_the_kalman_filter_of_each_linear_one(slope):
    floor = VarianceFloor(scalar(30, "filter", f=[f"{slope}*x1"], lipschitz=0.05)).mean_trace
    best = rmi.synthesize(scalar(30, "filter", A=0.9 + slope)).mean_trace
    assert 0.1 * 0.5 / 0.6 * 1.3 < floor <= best


def test_the_round_robin_example_has_a_floor():
    problem = rmi.example("round-robin")
    assert 0.002 < VarianceFloor(problem).mean_trace < error_of(rmi.synthesize(problem))


def test_a_trigger_lets_one_output_tell_of_another():
    node = rmi.Node(A=np.zeros((2, 2)), C=np.eye(2), Q=[0, 1], u=[1, 10], channel=[rmi.EventTrigger(101)])
    problem = rmi.Problem(node, 1, structure=[[0, 0], [1, 0]], limit=rmi.VarianceLimit(variances=0.9))
    assert rmi.simulate(rmi.Design.from_gains(problem, [[0, 0], [0.8, 0]]), workers=1).covariance[1, 1, 1] < 0.8
    assert rmi.check(problem, nearest=False).status == "undecided"


def test_a_subclass_of_a_quantizer_may_remember_samples_that_are_not_sent():
    class Averaging(rmi.UniformQuantizer):
        pass

    node = rmi.Node(A=1, C=1, R=1, P0=1, channel=[Averaging(0.1)])
    floor = VarianceFloor(rmi.Problem(rmi.Network([node] * 2, protocol=rmi.RoundRobin()), 20))
    assert floor.bounds[-1].max() == pytest.approx(1 / 22)


@pytest.mark.parametrize(("bits", "shown"), [(8, False), (4, True)])
def test_a_saved_design_shows_the_expected_error_as_a_new_one_does(tmp_path, bits, shown):
    """The bound has the largest rounding error, which only matters for a coarse encoder."""
    node = rmi.Node(A=0.5, C=1, Q=1, R=0.1, channel=[rmi.BinaryEncoding(bits, 8)])
    design = rmi.synthesize(rmi.Problem(node, 20))
    design.save(tmp_path / "design.npz")
    for each in (design, rmi.load_design(tmp_path / "design.npz")):
        assert ("expected error" in str(each)) is shown


@pytest.mark.parametrize(
    "limit", [{"entries": 0.3}, {"entries": [[0.3, 0], [0, 0.2]]}, {"norm": 0.3}, {"change": 0.02}]
)
def test_the_local_method_keeps_to_a_gain_limit(limit):
    network = rmi.Network([rmi.Node(A=0.9, C=1, Q=0.1, R=0.1, P0=1)] * 2, [[0, 0.05], [0.05, 0]])
    problem = rmi.Problem(network, 8, gain_limit=rmi.GainLimit(**limit))
    design = rmi.synthesize(problem, "local")
    assert design.active_steps and rmi.analyze(problem, np.asarray(design.gains)).met
    assert np.asarray(design.gains)[:, 0, 0].min() >= 0.3 - 1e-12


@pytest.mark.parametrize("horizon", [5, "infinite"])
def test_an_analysis_presents_itself(horizon, tmp_path):
    problem = rmi.Problem(rmi.Node(A=0.9, C=1, Q=0.1, R=0.5), horizon, limit=rmi.VarianceLimit(variances=0.2))
    analysis = rmi.analyze(problem, [[0.0]])
    assert analysis.to_dict()["met"] is False and len(analysis.plot("bound", "limit").axes) == 2
    analysis.report(tmp_path / "analysis.html")
    assert "requirements met" in (tmp_path / "analysis.html").read_text()
