"""The default design, against the best that is known, the textbook filter and a simulation."""

import json
import tracemalloc
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from networks import pair, seeds, tracker, trio
from plants import quantized_pair, triggered_ring
from random_networks import requirements_from

import rmi_design as rmi
from rmi_design.bounds.terms.method import LoopMethod
from rmi_design.design.needs import optimiser_numbers
from rmi_design.hinf.disturbances import ErrorLoop
from rmi_design.lowering.lower import lower, variance_of
from rmi_design.optimiser.path import start


def quiet_trio(structure):
    network = trio(channel=[]).network
    nodes = [replace(node, Q=0.01, R=0.5) for node in network.nodes]
    return rmi.Problem(replace(network, nodes=nodes), 40, structure=structure, hinf=rmi.HInfinity(2.95))


@pytest.mark.parametrize(
    ("problem", "most"),
    [
        (tracker(40, 1.25), 0.0817),
        (tracker(40, 1.1), 0.0877),
        (tracker(40, 1.03), 0.1065),
        (tracker("infinite", 1.1), 0.0750),
        (tracker("infinite", 1.05), 0.0850),
        (tracker("infinite", decay=0.6), 0.0735),
        (quiet_trio("full"), 0.139),
        (quiet_trio("per-node"), 0.161),
        (rmi.example("binary-encoding", {"hinf.gamma": 0.82}), 0.594),
    ],
)
def test_the_default_has_the_best_gains_and_states_their_steps(problem, most):
    design = rmi.synthesize(problem)
    assert design.refined and design.mean_trace <= most and rmi.analyze(problem, design.gains).met
    k = len(design.gains) // 2
    np.testing.assert_allclose(design.inequality(k).solve(), design.gains[k], atol=5e-4)


def test_it_beats_the_textbook_filter_in_a_simulation():
    problem = tracker(40, 1.25)
    A, _, C, Q, _, L = problem.matrices()
    Y, textbook = np.eye(2), []
    for _ in range(40):
        Y = A @ np.linalg.inv(np.linalg.inv(Y) - L.T @ L / 1.25**2) @ A.T + Q
        textbook.append(Y @ C.T / (C @ Y @ C.T + 1))
        Y = Y - textbook[-1] @ C @ Y
    ours, theirs = (
        rmi.simulate(each).mse[1:].mean()
        for each in (rmi.synthesize(problem), rmi.Design.from_gains(problem, textbook))
    )
    assert ours < 0.8 * theirs


@settings(max_examples=10)
@given(seeds)
def test_requirements_that_some_gains_meet_are_met_and_never_worse_than_with_a_named_solver(seed):
    problem = requirements_from(seed)
    design = rmi.synthesize(problem)
    assert rmi.analyze(problem, design.gains).met
    assert design.mean_trace <= 1.001 * rmi.synthesize(problem, solver="clarabel").mean_trace


def test_compare_shows_what_the_lmi_bought():
    comparison = rmi.compare(tracker(12, 1.1))
    closed, lmi, refined = (comparison.designs[name].mean_trace for name in ("closed-form", "clarabel", "optimised"))
    assert comparison.floor["mean_trace"] < comparison.floor["feasible_mean_trace"] < refined <= lmi < 0.95 * closed
    assert [row.sdp_steps for row in comparison.rows[:3]] == [0, 12, 12]
    assert f"{lmi:.4g}, {100 * (1 - lmi / closed):.1f}% under the closed form's {closed:.4g}" in str(comparison)
    assert "which the closed form misses" in str(rmi.compare(pair()))


@pytest.mark.parametrize("limit", [{"entries": 0.2}, {"entries": [[0.3], [0]]}, {"norm": 0.3}, {"change": 0.02}])
def test_a_gain_limit_holds_together_with_gamma(limit):
    problem = tracker(10, 4, gain_limit=rmi.GainLimit(**limit))
    design = rmi.synthesize(problem)
    assert design.refined and rmi.analyze(problem, design.gains).met


def test_a_decay_rate_places_the_poles(tmp_path, cli):
    design = rmi.synthesize(tracker("infinite", decay=0.6))
    A, _, C, *_ = design.problem.matrices()
    assert np.abs(np.linalg.eigvals(A - design.gains[0] @ C @ A)).max() ** 2 == pytest.approx(design.decay)
    assert 0.59 < design.decay <= 0.6 and rmi.Estimator(design.problem).design is not None
    assert rmi.Design.from_gains(design.problem, rmi.synthesize(tracker("infinite"))).status == "not met"
    design.save(tmp_path / "design.npz")
    assert rmi.load_design(tmp_path / "design.npz").problem.decay == 0.6
    assert json.loads(cli("design", "example:target", "--set", "decay=0.8", "--json").stdout)["decay"] <= 0.8


def test_no_gain_decays_faster_than_the_losses_allow():
    """A lost packet leaves the error as it is, so the rate is at least 0.3 A^2."""
    node = rmi.Node(A=1.2, C=1, Q=1, R=1, channel=[rmi.PacketLoss(0.3)])
    assert rmi.synthesize(rmi.Problem(node, "infinite", decay=0.44)).decay <= 0.44
    verdict = rmi.check(rmi.Problem(node, "infinite", decay=0.42))
    assert verdict.status != "feasible" and verdict.requirement == "the decay rate"


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"horizon": 5}, "infinite"),
        ({"decay": 1}, "between 0 and 1"),
        ({"network": rmi.Node(f="0.1*sin(x1)", lipschitz=1)}, "nonlinear"),
    ],
)
def test_a_decay_rate_that_means_nothing_is_refused(fields, message):
    with pytest.raises(rmi.ProblemError, match=message):
        tracker("infinite", decay=0.6).replace(**fields)


def test_a_fast_tracker_under_losses_gets_a_steady_design():
    dt = 3e-4
    node = rmi.Node(A=[[1, dt, dt**2 / 2], [0, 1, dt], [0, 0, 1]], C=[1, 0, 0], Q=[0, 0, dt], R=1)
    lossy = rmi.Problem(replace(node, channel=[rmi.PacketLoss(0.25)]), "infinite")
    assert (
        rmi.synthesize(lossy).mean_trace < rmi.analyze(lossy, rmi.synthesize(rmi.Problem(node, "infinite"))).mean_trace
    )


def test_an_uncertainty_that_reads_only_a_stable_state_allows_a_drifting_one():
    node = rmi.Node(
        A=[[1, 0.1], [0, 0.9]], C=[1, 0], Q=[1e-4, 0.01], R=0.01, uncertainty=[rmi.NormBounded([0, 0.03], [0, 1])]
    )
    design = rmi.synthesize(rmi.Problem(node, "infinite"))
    run = rmi.simulate(design, 4000, steps=100, uncertainty="high")
    assert run.bound_held and run.mse[50:].mean() < design.mean_trace < 0.0405


def test_a_stable_start_is_found_from_zero_gains():
    problem = rmi.Problem(
        rmi.Node(A=[[1.5, 1], [0, 1.3]], C=[1, 0], Q=1, R=1, channel=[rmi.PacketLoss(0.05)]), "infinite"
    )
    point = start(variance_of(lower(problem)), problem.pattern.mask, np.zeros((1, 2, 1)))
    assert rmi.analyze(problem, point.gains).decay < 1


@pytest.mark.parametrize(("plant", "gamma"), [(quantized_pair, 2.885), (partial(triggered_ring, 4), 1.42)])
def test_a_limit_that_only_the_single_variances_meet_is_found_under_a_gamma(plant, gamma):
    free = rmi.synthesize(plant(hinf=rmi.HInfinity(gamma)), objective="bound")
    assert np.trace(free.bounds[1]) > 1.05 * free.mean_trace
    limited = free.problem.replace(limit=rmi.VarianceLimit(trace=1.002 * free.mean_trace))
    assert rmi.synthesize(limited).status == "feasible"
    assert rmi.least_limit(limited).value < 1


def test_a_trade_off_keeps_its_points_where_single_variances_are_bounded_apart():
    assert len(rmi.trade_off(quantized_pair(limit=rmi.VarianceLimit(trace=1)), points=4).gammas) == 4


def test_the_optimisers_memory_under_a_gamma_is_about_what_its_limit_counts(monkeypatch):
    problem = rmi.example("binary-encoding")
    counted = 8 * optimiser_numbers(LoopMethod(problem), ErrorLoop(problem))
    assert rmi.synthesize(problem).refined
    tracemalloc.start()
    rmi.synthesize(problem.replace())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.5 * counted < peak < 1.3 * counted
    monkeypatch.setattr("rmi_design.ceilings.OPTIMISER_BYTES", 0.9 * counted)
    design = rmi.synthesize(problem)
    assert design.status == "feasible" and not design.refined
    assert "do not look ahead" in design.notes[0] and "GiB" in design.notes[0]


def test_a_gain_too_large_for_its_own_curvature_reaches_the_same_trace(monkeypatch):
    """One Kronecker product then stands for the curvature. The closed form has a trace 24% higher."""
    exact = rmi.synthesize(tracker(40, 1.1))
    monkeypatch.setattr("rmi_design.optimiser.descent.LARGEST_BLOCK", 1)
    assert rmi.synthesize(tracker(40, 1.1)).mean_trace == pytest.approx(exact.mean_trace, rel=2e-3)


def test_a_limit_just_under_one_states_bound_is_met_on_the_single_variances():
    problem = triggered_ring(6)
    limits = np.r_[0.998 * rmi.synthesize(problem, objective="bound").variances[1:, 0].max(), np.full(5, np.inf)]
    design = rmi.synthesize(problem.replace(limit=rmi.VarianceLimit(variances=limits)), objective="bound")
    assert design.variances[-1, 0] <= limits[0] < design.bounds[-1, 0, 0]
    assert rmi.simulate(design, 1000, workers=1).bound_held
