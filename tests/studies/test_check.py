"""Verdicts, floors, searches and refinement."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from networks import pair, ring, scalar, seeds
from random_networks import EXACT, random_gains, random_mix, random_problem, requirements_from
from scipy.optimize import minimize

import rmi_design as rmi
from rmi_design.floors.gamma_floor import GammaFloor
from rmi_design.floors.variance_floor import VarianceFloor


def test_the_example_near_its_floors():
    problem = rmi.example("binary-encoding")
    found = rmi.least_gamma(problem)
    assert found.floor == pytest.approx(0.813, abs=1e-3)
    assert found.floor < found.design.gamma <= found.value <= 0.82
    assert found.design.analyze().met
    for change in ({"hinf": rmi.HInfinity(0.7)}, {"limit": rmi.VarianceLimit(matrix=0.05)}):
        verdict = rmi.check(problem.replace(**change), nearest=False)
        assert verdict.status == "infeasible"
        assert verdict.step and verdict.nodes and "any structure" in verdict.covers
    assert 0.05 * verdict.floor["limit_scale"] == pytest.approx(0.073, abs=1e-3)


def test_a_predictor_cannot_see_the_coming_noise():
    problem = scalar(5, A=0, hinf=rmi.HInfinity(0.5))
    verdict = rmi.check(problem)
    assert (verdict.status, verdict.step) == ("infeasible", 0)
    assert verdict.nearest["gamma"] == pytest.approx(1, abs=1e-6) == verdict.floor["gamma"]
    assert rmi.least_gamma(problem).value == pytest.approx(1, abs=1e-6)
    assert rmi.check(problem.replace(hinf=rmi.HInfinity(1.0))).status == "feasible"
    assert rmi.check(problem.replace(hinf=rmi.HInfinity(0.99, "white"))).status == "infeasible"


def test_a_blind_unstable_node_fails_at_the_step_its_variance_passes():
    nodes = [rmi.Node(A=0.5, C=1, Q=0.1, R=0.1), rmi.Node(A=1.2, C=0, Q=0.1, R=1, P0=1)]
    variance = [1.0]
    while len(variance) <= 20:
        variance.append(1.44 * variance[-1] + 0.1)
    verdict = rmi.check(rmi.Problem(rmi.Network(nodes), 20, limit=rmi.VarianceLimit(variances=10)))
    assert (verdict.status, verdict.step, verdict.nodes) == ("infeasible", np.argmax(np.array(variance) > 10), [1])
    assert verdict.requirement == "the variances limit"
    assert 10 * verdict.nearest["limit_scale"] == pytest.approx(variance[-1])
    assert verdict.nearest_design.analyze().met


def test_the_structure_itself_can_be_the_proof():
    """Per-node gains leave each variance at 0.1727, and a full gain reaches 0.0909."""
    problem = pair().replace(limit=rmi.VarianceLimit(matrix=0.15))
    verdict = rmi.check(problem)
    assert (verdict.status, verdict.step) == ("infeasible", 1)
    assert "given structure" in verdict.covers
    assert rmi.check(problem.replace(structure="full")).status == "feasible"


def test_a_loose_bound_gives_undecided_and_never_infeasible():
    problem = scalar(10, "filter", channel=[rmi.EventTrigger(1.0)])
    worst = rmi.synthesize(problem, objective="bound").bound_trace[1:].max()
    verdict = rmi.check(problem.replace(limit=rmi.VarianceLimit(matrix=0.8 * worst)))
    assert verdict.status == "undecided"
    assert verdict.floor["limit_scale"] < 1 < verdict.nearest["limit_scale"] <= 1.25 * (1 + 1e-3)
    assert verdict.gap == pytest.approx(verdict.nearest["limit_scale"] / verdict.floor["limit_scale"] - 1)


def test_both_requirements_can_need_relaxing():
    verdict = rmi.check(scalar(5, limit=rmi.VarianceLimit(matrix=0.1), hinf=rmi.HInfinity(0.5)))
    assert set(verdict.nearest) == {"gamma", "limit_scale"}
    assert verdict.nearest_design.analyze().met


@given(seeds)
def test_no_simulated_estimator_beats_a_floor(seed):
    # A flip of a high bit is too rare for a sample covariance to show; tests/worst_case has that floor.
    problem = random_problem(seed, [name for name in random_mix(seed) if name != "binary"], structure="full")
    floor = VarianceFloor(problem).bounds[1:]
    middle = (inner.low + inner.high) / 2 if isinstance(inner := problem.network.inner, rmi.Interval) else None
    run = rmi.simulate(rmi.synthesize(problem), 40_000, inner=middle)
    assert (np.einsum("kii->ki", floor) <= 1.15 * np.einsum("kii->ki", run.covariance[1:])).all()


@given(seeds)
def test_the_gamma_floor_is_below_any_gains_and_reached_by_a_full_gain(seed):
    problem = random_problem(seed, random_mix(seed, EXACT[:-1]))
    for sense in ("worst-case", "white"):
        sensed = problem.replace(hinf=rmi.HInfinity(1.0, sense))
        assert GammaFloor(sensed).level <= rmi.analyze(sensed, random_gains(problem, seed, 0.01)).gamma
    full = random_problem(seed, structure="full")
    floor = GammaFloor(full).level
    assert rmi.synthesize(full.replace(hinf=rmi.HInfinity(1.01 * floor)), refine=False).gamma >= floor


@settings(max_examples=30)
@given(seeds)
def test_requirements_that_some_gains_meet_are_never_infeasible(seed):
    problem = requirements_from(seed)
    verdict = rmi.check(problem, nearest=False)
    assert verdict.status != "infeasible"
    if verdict.status == "feasible":
        limit, again = problem.limit, rmi.analyze(problem.replace(limit=None, hinf=None), verdict.design.gains)
        assert np.linalg.eigvalsh(limit.on @ again.bounds[1:] @ limit.on.T).max() <= limit.matrix * (1 + 1e-9)
        assert again.gamma <= problem.hinf.gamma * (1 + 1e-8)
        assert rmi.simulate(verdict.design, 2000, workers=1).bound_held


def test_most_such_requirements_are_found_feasible():
    verdicts = [rmi.check(requirements_from(seed), nearest=False).status for seed in range(60)]
    assert verdicts.count("feasible") > 0.95 * len(verdicts)


def by_free_entries(problem, like):
    free = np.broadcast_to(problem.pattern.mask, like.shape)

    def analysis(x):
        gains = np.zeros(like.shape)
        gains[free] = x
        return rmi.analyze(problem, gains)

    return like[free], analysis


def masked(**more):
    node = rmi.Node(A=[[1.1, 0.8], [0.6, 0.9]], C=np.eye(2), Q=[[1, 0.5], [0.5, 1]], R=[[1, -0.6], [-0.6, 2]], P0=1)
    return rmi.Problem(rmi.Network([node]), 4, structure=[[1, 0], [0, 1]], **more)


@pytest.mark.parametrize("form", ["filter", "predictor"])
def test_refinement_reaches_the_optimum_that_scipy_finds(form):
    problem = masked(form=form)
    greedy, refined = rmi.synthesize(problem), rmi.synthesize(problem, refine=True)
    start, analysis = by_free_entries(problem, greedy.gains)
    best = minimize(lambda x: analysis(x).mean_trace, start, method="BFGS")
    assert refined.refined
    assert refined.mean_trace == pytest.approx(best.fun, rel=1e-7)
    assert refined.mean_trace < 0.999 * greedy.mean_trace


def test_the_look_ahead_reaches_a_limit_that_the_closed_form_misses():
    last = rmi.synthesize(masked()).bound_trace[-1]
    problem = masked(limit=rmi.VarianceLimit(trace=lambda k: 0.97 * last if k == 4 else 100))
    with pytest.raises(rmi.DesignError, match="undecided"):
        rmi.synthesize(problem, solver="closed-form")
    design = rmi.synthesize(problem)
    assert rmi.synthesize(problem, solver="clarabel").mean_trace == pytest.approx(design.mean_trace, rel=1e-5)
    assert design.bound_trace[-1] <= 0.97 * last
    assert rmi.check(problem).status == "feasible"
    start, analysis = by_free_entries(problem, design.gains)
    room = {"type": "ineq", "fun": lambda x: 1 - analysis(x).usage[-1]}
    best = minimize(lambda x: analysis(x).mean_trace, start, constraints=room, method="SLSQP", tol=1e-10)
    assert design.mean_trace == pytest.approx(best.fun, rel=2e-3)


def test_refinement_keeps_gamma():
    problem = rmi.example("binary-encoding", {"horizon": 12})
    design = rmi.synthesize(problem, refine=True)
    assert design.mean_trace < rmi.synthesize(problem).mean_trace
    assert design.mean_trace < rmi.synthesize(problem, solver="closed-form").mean_trace
    assert design.analyze().met


@settings(max_examples=12)
@given(seeds)
def test_refinement_is_never_worse(seed):
    problem = random_problem(seed, random_mix(seed))
    design = rmi.synthesize(problem, refine=True, objective="bound")
    assert design.mean_trace <= rmi.synthesize(problem, objective="bound").mean_trace
    np.testing.assert_allclose(design.bounds, design.analyze().bounds, rtol=1e-8, atol=1e-10)


def test_least_limit_uses_the_sdp():
    """By hand: with both gains k, var(e1 - e2) = 2 ((0.3 - k)^2 + 0.1 k^2 + 0.05), least at k = 0.3 / 1.1."""
    found = rmi.least_limit(pair(), tolerance=1e-4)
    assert 0.2 * found.value == pytest.approx(2 * (0.09 - 0.09 / 1.1 + 0.05), rel=2e-4)
    assert found.design.analyze().met
    assert rmi.least_limit(pair(), max_solves=2).solves == 2


def test_the_trade_off_is_a_front_of_certified_designs():
    curve = rmi.trade_off(scalar(6, limit=rmi.VarianceLimit(matrix=1.0)), points=5)
    assert len(curve.gammas) >= 3
    assert (np.diff(curve.gammas) > 0).all() and (np.diff(curve.limit_scales) < 0).all()
    assert curve.gammas[0] >= curve.floor["gamma"] and curve.limit_scales[-1] == pytest.approx(0.37)
    for gamma, scale, design in zip(curve.gammas, curve.limit_scales, curve.designs, strict=True):
        assert design.analyze().gamma <= gamma and design.bounds[1:].max() <= scale


@pytest.mark.parametrize(
    ("parameter", "effect"),
    [
        ("bits", lambda v: rmi.BinaryEncoding(v, 10.0, 0.001)),
        ("density", rmi.LogQuantizer),
        ("threshold", rmi.EventTrigger),
        ("loss_rate", lambda v: rmi.Fading(arrival_probability=1 - v)),
    ],
)
def test_the_cheapest_link_works_and_the_next_cheaper_does_not(parameter, effect):
    def problem(value):
        return scalar(8, "filter", channel=[effect(value)], limit=rmi.VarianceLimit(matrix=0.45))

    found = rmi.cheapest_link(problem(4 if parameter == "bits" else 0.5), parameter)
    np.testing.assert_allclose(found.design.bounds, rmi.synthesize(problem(found.value)).bounds)
    assert found.floor in [value for value, _ in found.tried]
    with pytest.raises(rmi.DesignError):
        rmi.synthesize(problem(found.tried[-2][0]))


def test_searches_say_what_is_missing():
    with pytest.raises(rmi.ProblemError, match="has none"):
        rmi.least_limit(ring(2))
    with pytest.raises(rmi.ProblemError, match="no node's channel has a BinaryEncoding"):
        rmi.cheapest_link(pair(), "bits")
    with pytest.raises(rmi.DesignError, match="another requirement fails"):
        rmi.least_gamma(pair(0.01))


def test_compare_has_a_row_for_a_method_that_fails():
    result = rmi.compare(pair(horizon=3), runs=500)
    rows = {row.name: row for row in result.rows}
    assert rows["closed-form"].status == "undecided"
    assert "limit at step 1" in rows["closed-form"].reason
    assert rows["scs"].gain_difference < 1e-5
    assert rows["clarabel"].active_steps[0] == 1
    assert result.floor["mean_trace"] < rows["clarabel"].mean_trace == pytest.approx(rows["clarabel"].mse, rel=0.1)
    refused = rmi.compare(random_problem(0, ["bias", "fading"], horizon=2)).rows[3]
    assert refused.status == "refused"


def test_a_diffuse_prior_gives_no_false_proof():
    R = np.array([1e-6, 1e-4])
    problem = scalar(
        1, "filter", A=1, C=[[1], [1]], Q=0, R=np.diag(R), P0=1e10, limit=rmi.VarianceLimit(matrix=1.01e-6)
    )
    assert rmi.analyze(problem, (1 / R / (1 / R).sum())[None]).met
    assert rmi.check(problem, nearest=False).status != "infeasible"


@settings(max_examples=60)
@given(seeds)
def test_a_floor_stays_under_a_design_however_ill_conditioned(seed):
    problem = random_problem(seed, structure="full")
    nodes = [replace(node, P0=10.0 ** (9 + seed % 7) * node.P0) for node in problem.network.nodes]
    problem = problem.replace(network=replace(problem.network, nodes=nodes))
    variances = np.einsum("kii->ki", rmi.synthesize(problem).bounds)
    assume((variances > 0).all())
    limited = problem.replace(limit=rmi.VarianceLimit(variances=variances))
    assert VarianceFloor(limited).proof() is None


def test_a_difference_lost_in_rounding_is_neither_met_nor_refuted():
    """Both true variances of e1 - e2 are known: 2e-5 at the end, and below 8/3."""
    hidden = rmi.Network([rmi.Node(A=1, Q=1e-7, x0=1e5, xhat0=0)] * 2)
    swamped = rmi.Network([rmi.Node(A=0.9, Q=1)] * 2, [[0, 0.4], [0.4, 0]])
    for network, level in ((hidden, 1e-9), (swamped, 3)):
        verdict = rmi.check(
            rmi.Problem(network, 100, limit=rmi.VarianceLimit(variances=level, on=[[1, -1]])), nearest=False
        )
        assert verdict.status == "undecided"
        assert "double precision" in verdict.reason


def test_the_floor_under_fading_and_a_trigger_is_that_of_known_fading():
    channel = [rmi.Fading(arrival_probability=0.5), rmi.EventTrigger(0.1)]
    floor = VarianceFloor(scalar(1, "filter", P0=0, channel=channel)).bounds[1, 0, 0]
    assert floor == pytest.approx(1 / (1 / 0.1 + 0.5 / 0.5))
    assert floor <= 0.5 * 0.1 + 0.5 / (1 / 0.1 + 1 / 0.5)


def test_an_output_lost_in_rounding_gives_no_false_proof():
    node = rmi.Node(B=[[1], [1 + 1e-8]], Q=1, C=[[1, -1]])
    problem = rmi.Problem(rmi.Network([node]), 3, limit=rmi.VarianceLimit(trace=0.01))
    assert rmi.check(problem, nearest=False).status != "infeasible"


def test_redundant_outputs_and_shared_noises_keep_the_floor():
    twice = rmi.Node(A=0.9, Q=1, C=[[1], [1]], D=[[1], [1]], R=0.1, P0=1)
    alike = ring(2, 100).network
    for network in (
        rmi.Network([twice, rmi.Node(A=0.9, Q=1)]),
        replace(alike, outer=None, shared=["process", "sensor"]),
    ):
        problem = rmi.Problem(network, 100, structure="full")
        assert VarianceFloor(problem).mean_trace == pytest.approx(rmi.synthesize(problem).mean_trace, rel=0.02)


def test_gamma_is_found_where_the_kalman_gains_have_none():
    problem = scalar(30, "filter", Q=1e-3, R=1, P0=1e-3, f=["0.3*sin(x1)"], lipschitz=0.3)
    assert rmi.synthesize(problem).gamma > 100
    assert rmi.least_gamma(problem, max_solves=8).value < 1.1
