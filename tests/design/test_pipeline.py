"""The optimiser looks ahead, and the per-step programs make the gains."""

from contextlib import suppress
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import assume, given, settings, strategies
from networks import building, pair, ring, tracker
from plants import watchers
from random_networks import BOUNDED, EXACT, FURTHER, PROMISES, random_problem, steady_problem
from scipy.optimize import minimize

import rmi_design as rmi
from rmi_design.design import certify
from rmi_design.design.inequality import forward


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
@pytest.mark.parametrize(
    ("horizon", "gamma", "most"), [(40, 1.25, 0.0821), (40, 1.1, 0.0882), (40, 1.03, 0.107), ("infinite", 1.05, 0.0852)]
)
def test_a_named_solver_makes_the_best_gains(solver, horizon, gamma, most):
    design = rmi.synthesize(tracker(horizon, gamma), solver=solver)
    assert design.mean_trace <= most and design.sdp_steps == len(design.gains) and not design.notes
    assert rmi.analyze(design.problem, design.gains).met


@pytest.mark.parametrize("name", ["binary-encoding", "formation"])
def test_by_default_the_steps_that_press_are_sdps(name):
    design = rmi.synthesize(rmi.example(name))
    assert 0 < design.sdp_steps < 60 and design.analyze().met and not design.notes
    k = design.active_steps[len(design.active_steps) // 2] - 1
    step = design.inequality(k)
    np.testing.assert_allclose(step.solve(), design.gains[k], atol=1e-3)
    assert step.active


def test_a_named_solver_reproduces_a_closed_form_that_meets_gamma():
    problem = tracker(10, 5)
    named, closed = (rmi.synthesize(problem, solver=solver) for solver in ("clarabel", "closed-form"))
    assert (named.sdp_steps, closed.sdp_steps, named.refined) == (10, 0, False)
    np.testing.assert_allclose(named.gains, closed.gains, atol=1e-6)


def test_the_closed_form_never_solves_an_sdp():
    plain, refined = (rmi.synthesize(tracker(10, 1.1), solver="closed-form", refine=refine) for refine in (False, True))
    assert plain.weight is not None and not plain.refined and refined.mean_trace < plain.mean_trace
    assert plain.sdp_steps == refined.sdp_steps == 0 and 'solver="closed-form"' in refined.notes[0]


@pytest.mark.parametrize(
    "demand", [{"constraints": lambda K, k: [cp.abs(K) <= 100]}, {"penalty": lambda K, k: 1e-6 * cp.sum_squares(K)}]
)
def test_an_idle_demand_costs_nothing(demand):
    assert rmi.synthesize(tracker(40, 1.25), **demand).mean_trace <= 0.0821


def slow_speed(K, k):
    return [cp.abs(K[1]) <= 0.35]


@pytest.mark.parametrize(("gamma", "most"), [(1.25, 0.0848), (1.1, 0.0988), (1.05, 0.118)])
def test_the_best_gains_within_a_constraint_of_ones_own(gamma, most):
    design = rmi.synthesize(tracker(40, gamma), constraints=slow_speed)
    assert design.mean_trace <= most and design.analyze().met
    assert 0.349 < np.abs(design.gains[:, 1]).max() <= 0.35 + 1e-7


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("horizon", [3, "infinite"])
def test_own_demands_with_a_limit_reach_the_optimum_that_scipy_finds(horizon, refine):
    problem = pair(0.2 if horizon == 3 else 0.1105, horizon=horizon)
    demands = {"constraints": lambda K, k: [K[0, 0] + 0.05 <= K[1, 1]], "penalty": lambda K, k: 0.02 * cp.norm1(K)}
    design = rmi.synthesize(problem, refine=refine, **demands)
    found = np.einsum("kii->ki", design.gains).ravel()

    def analysis(x):
        return rmi.analyze(problem, x.reshape(-1, 2, 1) * np.eye(2))

    def cost(x):
        return analysis(x).mean_trace + 0.02 * np.abs(x).sum() / len(design.gains)

    rooms = {"type": "ineq", "fun": lambda x: np.r_[1 - analysis(x).usage[1:], x[1::2] - x[::2] - 0.05]}
    best = minimize(cost, np.resize([0.3, 0.4], len(found)), constraints=rooms, method="SLSQP", tol=1e-12)
    assert rooms["fun"](found).min() > -1e-7 and design.margin < 0.01
    assert cost(found) == pytest.approx(best.fun, rel=5e-5 if refine else 1e-3)


def test_a_variable_that_the_steps_share_does_not_tie_them():
    shared = cp.Variable()
    design = rmi.synthesize(tracker(10, 1.1), constraints=lambda K, k: [K[0, 0] == shared, *slow_speed(K, k)])
    plain = rmi.synthesize(tracker(10, 1.1), constraints=slow_speed)
    assert design.mean_trace == pytest.approx(plain.mean_trace, rel=1e-3)


def test_the_searches_keep_to_own_constraints():
    found = rmi.least_gamma(tracker(6), constraints=lambda K, k: [cp.abs(K) <= 0.5])
    assert np.abs(found.design.gains).max() <= 0.5 + 1e-7
    assert found.value == pytest.approx(
        rmi.least_gamma(tracker(6, gain_limit=rmi.GainLimit(entries=0.5))).value, rel=2e-3
    )


@pytest.mark.parametrize("horizon", [4, "infinite"])
def test_own_constraints_that_nothing_meets_are_named(horizon):
    with pytest.raises(rmi.DesignError, match="the constraints on the gain"):
        rmi.synthesize(tracker(horizon), constraints=lambda K, k: [K >= 1, K <= 0])


def test_gamma_under_switching_takes_a_named_solver_and_constraints():
    nodes = [rmi.Node(A=A, C=1, Q=0.1, R=1, P0=1) for A in (0.5, 1.1)]
    problem = rmi.Problem(rmi.Switching(nodes, [[0.7, 0.3], [0.4, 0.6]]), 5)
    problem = problem.replace(hinf=rmi.HInfinity(0.9 * rmi.synthesize(problem).gamma))
    design = rmi.synthesize(problem, solver="clarabel", constraints=lambda K, k: [K <= 0.5])
    assert design.analyze().met and design.gains.max() <= 0.5 + 1e-7 < rmi.synthesize(problem).gains.max()


def test_blocks_that_are_too_large_leave_the_optimisers_gains(monkeypatch):
    problem = tracker(10, 1.1)
    monkeypatch.setattr(forward, "LARGEST_SIDE", 2)
    design, named = rmi.synthesize(problem), rmi.synthesize(problem, solver="clarabel")
    assert design.sdp_steps == 0 and "too large to repay" in design.notes[0] and named.sdp_steps == 10
    assert design.mean_trace == pytest.approx(named.mean_trace, rel=1e-3)


def test_a_pass_that_loses_a_requirement_leaves_the_optimisers_gains(monkeypatch):
    monkeypatch.setattr("rmi_design.design.inequality.energy.Energy.of", lambda *_: None)
    monkeypatch.setattr("rmi_design.optimiser.gamma.Gamma.priced", lambda *_: np.linalg.cholesky(-np.eye(1)))
    design = rmi.synthesize(tracker(10, 1.1))
    assert design.analyze().met and "lost a requirement" in design.notes[0]


@pytest.mark.parametrize("demand", [{}, {"penalty": lambda K, k: 1e-3 * cp.norm1(K)}])
def test_gains_that_stand_because_the_optimiser_found_none_say_so(demand, monkeypatch):
    monkeypatch.setattr("rmi_design.design.search.pipeline.meeting", lambda *_: None)
    design = rmi.synthesize(tracker(10, 1.1), **demand)
    assert design.analyze().met and not design.refined
    assert any("The optimiser found no better gains" in note for note in design.notes)


def test_a_constraint_in_tiny_units_gives_the_best_gains_or_a_note():
    unit = 1e-8
    seen = [1 / unit, 0]
    node = rmi.Node(A=[[1, 0.1], [0, 1]], B=[0.005 * unit, 0.1 * unit], Q=1, C=seen, L=seen, R=0.04, P0=0.1 * unit**2)
    problem = rmi.Problem(node, 10, hinf=rmi.HInfinity(1.1, initial_weight=unit**-2))
    design = rmi.synthesize(problem, constraints=lambda K, k: [cp.abs(K[1]) <= 0.35 * unit])
    plain = rmi.synthesize(tracker(10, 1.1), constraints=slow_speed)
    assert rmi.analyze(plain.problem, design.gains / unit).met and np.abs(design.gains[:, 1]).max() <= 0.351 * unit
    assert design.notes or design.mean_trace <= 1.01 * unit**2 * plain.mean_trace


def test_past_the_memory_cap_a_note_says_so_unless_nothing_is_lost(monkeypatch):
    monkeypatch.setattr("rmi_design.ceilings.OPTIMISER_BYTES", 1000)
    for problem, solver in [(tracker(10, 1.1), "auto"), (tracker(10, 1.1), "scs"), (building(horizon=50), "auto")]:
        assert "do not look ahead" in rmi.synthesize(problem, solver=solver).notes[0]
    for problem, solver in [(tracker(10), "auto"), (ring(3), "auto"), (tracker(10, 1.1), "closed-form")]:
        assert not rmi.synthesize(problem, solver=solver).notes


@cache
def aircraft(data, name):
    """Perturbed from HE3 and AC10 of COMPleib (Leibfritz, 2004)."""
    matrices = np.load(data / "aircraft.npz")
    node = rmi.Node(**{key: matrices[f"{name}_{key}"] for key in "ABC"}, Q=1, R=0.01, P0=1)
    return rmi.Problem(rmi.Network([node], dt={"helicopter": 0.01, "flutter": 0.02}[name]), "infinite")


def test_a_gamma_far_from_the_closed_forms_is_met(data):
    design = rmi.synthesize(aircraft(data, "helicopter").replace(hinf=rmi.HInfinity(16.9)))
    assert design.analyze().met


def test_the_least_gamma_of_a_slow_plant_is_riccatis(data):
    found = rmi.least_gamma(aircraft(data, "flutter"))
    assert found.value == pytest.approx(8657, rel=0.001) and found.floor <= found.design.gamma <= found.value


def test_structured_gains_look_ahead_where_that_gains_over_a_percent():
    lines = [
        [0.0, 78.2, 19.6, 78.1, 31.8, 39.9],
        [41.0, 0.0, 25.7, 5.8, 33.5, 25.3],
        [11.3, 28.4, 0.0, 24.4, 10.9, 22.2],
        [78.1, 11.1, 42.1, 0.0, 44.4, 80.4],
        [15.2, 30.6, 9.0, 21.2, 0.0, 38.1],
        [16.2, 19.6, 15.6, 32.8, 32.4, 0.0],
    ]
    machine = {"A": [[0, 1], [0, -0.4]], "Q": 1, "C": [1, 0], "R": 1e-4, "P0": 0.01}
    nodes = [rmi.Node(B=[0, b], **machine) for b in (0.0909, 0.0476, 0.0526, 0.0909, 0.0435, 0.037)]
    problem = rmi.Problem(rmi.Network(nodes, lines, [[0, 0], [1, 0]], laplacian=True, dt=0.04), "infinite")
    assert (
        rmi.synthesize(problem).mean_trace <= 1.01 * 0.00882 < rmi.synthesize(problem, solver="closed-form").mean_trace
    )
    default, closed = (rmi.synthesize(ring(3), solver=solver) for solver in ("auto", "closed-form"))
    assert np.array_equal(default.gains, closed.gains) and rmi.synthesize(ring(3), refine=True).refined


def triggered(outer, threshold, fields, **more):
    node = rmi.Node(**fields, channel=[rmi.EventTrigger(threshold)])
    return rmi.Problem(rmi.Network([node, node], outer), "infinite", **more)


def test_a_limit_just_over_the_free_designs_variances_is_met():
    node = {"A": [[0.9, 0.3], [-0.2, 0.8]], "C": [1, 0.2], "Q": 0.1, "R": 0.2, "P0": 0.2}
    problem = triggered([[-0.05, 0.1], [0.05, -0.1]], 0.05, node)
    limit = rmi.VarianceLimit(variances=1.01 * rmi.synthesize(problem).variances[-1])
    assert rmi.synthesize(problem.replace(limit=limit)).status == "feasible"


def test_the_least_bound_is_that_of_the_single_variances():
    node = {"A": [[0.98, 0.1], [0, 0.9]], "C": [1, 0], "Q": 0.05, "R": 0.1}
    problem = triggered([[-0.1, 0.1], [0.1, -0.1]], 0.1, node, form="predictor", structure="full")
    design = rmi.synthesize(problem, objective="bound")
    known = rmi.analyze(problem, [[0.357, 0.098], [0.017, 0.008], [0.098, 0.357], [0.008, 0.017]])
    assert design.mean_trace <= 0.853 < known.mean_trace
    assert rmi.simulate(design, 2000, steps=100, workers=1).bound_held


def test_a_certifier_that_fails_leaves_the_others(monkeypatch):
    uncertain = rmi.NormBounded([[0.1565], [0.1136]], [[-0.469, -0.844]], constant=True)
    node = rmi.Node(A=[[0.342, -0.359], [1.741, 0.285]], C=[-0.536, 0.362], Q=0.1, R=0.1, uncertainty=[uncertain])
    design = rmi.synthesize(rmi.Problem(node, "infinite"))
    assert design.mean_trace == pytest.approx(0.65, abs=0.005)
    failing = certify.Certifier(lambda *_: True, lambda *_: np.linalg.cholesky(-np.eye(1)))
    monkeypatch.setattr(certify, "CERTIFIERS", [failing, *certify.CERTIFIERS])
    assert design.analyze().mean_trace == pytest.approx(design.mean_trace)


DESIGNERS = {
    "default": rmi.synthesize,
    "least bound": lambda problem: rmi.synthesize(problem, objective="bound"),
    "least error": lambda problem: rmi.synthesize(problem, objective="error"),
    "refined": lambda problem: rmi.synthesize(problem, refine=True),
    "closed form": lambda problem: rmi.synthesize(problem, solver="closed-form"),
    "local": lambda problem: rmi.Design.from_gains(problem, np.asarray(rmi.synthesize(problem, "local").gains)),
    "least gamma": lambda problem: rmi.least_gamma(problem).design,
    "least limit": lambda problem: rmi.least_limit(problem.replace(limit=rmi.VarianceLimit(trace=1))).design,
}
EFFECTS = EXACT + BOUNDED + FURTHER + PROMISES


def just_above(design):
    """Requirements that the design meets with 1% to spare."""
    variances = design.variances[1:].max(axis=0)[design.problem.system.plant]
    yield {"limit": rmi.VarianceLimit(variances=1.01 * variances)}
    yield {"limit": rmi.VarianceLimit(trace=1.01 * design.bound_trace[1:].max())}
    if 0 < (design.gamma or 0) < np.inf:
        yield {"hinf": rmi.HInfinity(1.01 * design.gamma)}
    if design.problem.system.f is None and 0 < (design.decay or 0) < 0.98:
        yield {"decay": 1.01 * design.decay}


def assert_reached_again(problem, designer):
    design = None
    with suppress(rmi.DesignError, rmi.ProblemError):
        design = DESIGNERS[designer](problem)
    assume(design is not None)
    for requirement in just_above(design):
        assert rmi.synthesize(problem.replace(**requirement)).status == "feasible"


@pytest.mark.filterwarnings("ignore::rmi_design.DesignWarning")
@pytest.mark.parametrize("effect", EFFECTS)
@settings(max_examples=2)
@given(seed=strategies.integers(0, 10**6))
def test_what_a_design_has_reached_can_be_required(effect, seed):
    rng = np.random.default_rng([seed, EFFECTS.index(effect)])
    partner = {"constant": "interval", "gaussian": "quantizer"}.get(effect, rng.choice(EXACT))
    # The joint moment of an uncertain plant takes seconds to settle.
    steady = rng.random() < 0.5 and not {effect, partner} & {"interval", "norm-bounded"}
    problem = (steady_problem if steady else random_problem)(seed, [effect, partner], horizon=3)
    assert_reached_again(problem, rng.choice(list(DESIGNERS)))


@pytest.mark.parametrize(
    ("problem", "designer"),
    [
        (random_problem(0, ["lipschitz", "shared"], horizon=4), "closed form"),
        (steady_problem(103, ["correlation", "input", "uniform"]), "local"),
        (steady_problem(107, ["bias", "uniform"]), "least limit"),
    ],
    ids=["by the least trace's bound", "by a bound per node", "by the single variances"],
)
def test_so_can_what_only_a_tighter_bound_proves(problem, designer):
    for requirement in just_above(DESIGNERS[designer](problem)):
        assert rmi.synthesize(problem.replace(**requirement)).status == "feasible"


def coupled(horizon, Q=0.1, **fields):
    node = rmi.Node(A=[[0.9, 0.3], [-0.1, 0.7]], C=[1, 0.2], Q=Q, R=0.2, P0=1)
    return rmi.Problem(rmi.Network([node] * 2, [[-0.1, 0.1], [0.1, -0.1]]), horizon, **fields)


def test_the_least_limit_heeds_a_penalty():
    problem = coupled(5, limit=rmi.VarianceLimit(variances=0.8))
    design = rmi.least_limit(problem, penalty=lambda K, k: cp.norm1(K)).design
    assert design.mean_trace + np.abs(design.gains).sum() / 5 < 1.5


def test_gamma_is_met_on_a_plant_with_no_process_noise():
    assert rmi.synthesize(coupled("infinite", Q=0, hinf=rmi.HInfinity(4))).analyze().met


def test_a_named_solver_looks_ahead_on_a_sensor_network():
    problem = rmi.example("watchers")
    design = rmi.synthesize(problem, solver="clarabel")
    assert design.sdp_steps == 1 and design.mean_trace <= 1.001 * rmi.synthesize(problem).mean_trace


def test_a_gain_limit_is_met_where_a_tighter_one_is():
    problem = watchers(gain_limit=rmi.GainLimit(entries=2.528))
    tighter = rmi.synthesize(problem.replace(gain_limit=rmi.GainLimit(entries=2)))
    assert rmi.synthesize(problem).mean_trace <= 1.001 * tighter.mean_trace
