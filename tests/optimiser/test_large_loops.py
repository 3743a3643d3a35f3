"""What makes a large or long loop quick, forced on small ones and held against the plain way or an SVD."""

import numpy as np
import pytest
from hypothesis import given
from networks import seeds, tracker
from plants import oscillators, pendulum, rotors, scattered_watchers
from random_networks import random_gains, random_problem, steady_problem

import rmi_design as rmi
from rmi_design.design.options import DesignOptions
from rmi_design.design.search.context import Context
from rmi_design.gains.solvers.conic import Solution
from rmi_design.gains.structure import Structure
from rmi_design.hinf import multipliers
from rmi_design.hinf.disturbances import ErrorLoop
from rmi_design.loop import bounded_real
from rmi_design.numerics import linalg
from rmi_design.optimiser.descent import Cost


def cost_and_gradient(problem, gains):
    needs = Context(problem, DesignOptions()).needs
    point, cost = needs.start(gains), Cost({needs.gamma: 1.0}, 0.1)
    return cost(point), cost.slope(point).finish()


def with_room(problem, gains):
    return problem.replace(hinf=rmi.HInfinity(1.05 * rmi.analyze(problem, gains).gamma))


@pytest.mark.parametrize("make", [random_problem, steady_problem])
@pytest.mark.parametrize("seed", range(4))
def test_a_wide_loops_recursion_is_the_plain_one(make, seed, monkeypatch):
    problem = make(seed)
    problem = with_room(problem, gains := random_gains(problem, seed, 0.02))
    cost, gradient = cost_and_gradient(problem, gains)
    monkeypatch.setattr(bounded_real, "WIDE", 1)
    monkeypatch.setattr(bounded_real, "_eliminated", None)
    assert cost_and_gradient(problem.replace(), gains)[0] == pytest.approx(cost, rel=1e-6)
    np.testing.assert_allclose(cost_and_gradient(problem.replace(), gains)[1], gradient, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("unit", [1.0, 1e-7])
def test_it_ends_at_the_largest_singular_value_with_a_singular_storage(unit, monkeypatch, no_kernels):
    """The output is the first state alone, and the second is in another unit."""
    A, C, K, steps = np.array([[0.9, 0.4], [-0.3, 0.7]]), np.array([[1.0, 0.5]]), np.array([[0.4], [0.1]]), 6
    F, G = A - K @ C, np.hstack([np.eye(2), -K])
    response = np.zeros((steps + 1, 2 + 3 * steps))
    for k in range(steps + 1):
        response[k, :2] = np.linalg.matrix_power(F, k)[0]
        for j in range(k):
            response[k, 2 + 3 * j : 5 + 3 * j] = (np.linalg.matrix_power(F, k - 1 - j) @ G)[0]
    level, T = np.linalg.norm(response, 2), np.diag([1, unit])
    node = rmi.Node(A=T @ A @ np.linalg.inv(T), B=T, Q=1, C=C @ np.linalg.inv(T), R=1, L=[1, 0])
    monkeypatch.setattr(bounded_real, "WIDE", 1)
    monkeypatch.setattr(bounded_real, "_eliminated", None)
    for factor in (1 - 1e-7, 1 + 1e-7):
        hinf = rmi.HInfinity(factor * level, initial_weight=np.diag([1, unit**-2]))
        assert rmi.analyze(rmi.Problem(node, steps, form="predictor", hinf=hinf), T @ K).hinf_met == (factor > 1)


@pytest.fixture
def in_windows(monkeypatch):
    def cut():
        monkeypatch.setattr("rmi_design.hinf.disturbances.WINDOW", 4)
        monkeypatch.setattr("rmi_design.hinf.disturbances.WHOLE", 1)
        monkeypatch.setattr("rmi_design.loop.inputs.AT_ONCE", 1)

    return cut


@pytest.mark.parametrize("effects", [(), ("fading", "delay"), ("loss", "gain-noise"), ("interval",)])
def test_gamma_in_windows_has_the_barrier_and_the_slope_of_the_whole(effects, in_windows):
    problem = random_problem(3, effects, horizon=9)
    gains = random_gains(problem, 3, 0.02)
    problem = problem.replace(hinf=rmi.HInfinity(30 * rmi.analyze(problem, gains).gamma))
    cost, gradient = cost_and_gradient(problem, gains)
    in_windows()
    cut, its_gradient = cost_and_gradient(problem, gains)
    assert np.isfinite(cost) and len(ErrorLoop(problem).requirement(1.0)._windows) == 9
    # The first multipliers are those of the first window.
    if "interval" not in effects:
        assert cut == pytest.approx(cost, rel=1e-9)
        np.testing.assert_allclose(its_gradient, gradient, rtol=1e-7, atol=1e-12)
    needs = Context(problem, DesignOptions()).needs
    point, barrier, step = needs.start(gains), Cost({needs.gamma: 1.0}, 0.1), 1e-5 * np.sign(its_gradient)
    assert barrier(point.moved(step)) - barrier(point.moved(-step)) == pytest.approx(2 * step @ its_gradient, rel=1e-4)


@pytest.mark.parametrize(
    "problem", [tracker(12, 1.05), rmi.example("binary-encoding", {"horizon": 14, "hinf.gamma": 0.88})]
)
def test_a_design_in_windows_is_the_same_and_solves_its_own_inequalities(problem, in_windows):
    whole = rmi.synthesize(problem)
    in_windows()
    design = rmi.synthesize(problem)
    assert design.sdp_steps and design.mean_trace == pytest.approx(whole.mean_trace, rel=1e-4)
    np.testing.assert_allclose(design.inequality(7).solve(), design.gains[7], atol=2e-3 * np.abs(design.gains).max())


def test_haste_costs_under_one_percent(monkeypatch):
    def results():
        designs = (rmi.synthesize(problem) for problem in (rotors(4, 30, 3.9), tracker(20, 1.1), scattered_watchers(9)))
        return np.array([*(design.mean_trace for design in designs), rmi.least_gamma(oscillators(4, 20)).value])

    unhurried = results()
    monkeypatch.setattr("rmi_design.optimiser.path.UNHURRIED", 1.0)
    hasty = results()
    assert (hasty != unhurried).all() and (hasty < 1.01 * unhurried).all()


def test_refine_knows_no_haste_in_lowering_the_trace(monkeypatch):
    best = rmi.synthesize(rotors(4, 30, 3.9), refine=True).mean_trace
    monkeypatch.setattr("rmi_design.optimiser.path.UNHURRIED", 1.0)
    assert rmi.synthesize(rotors(4, 30, 3.9), refine=True).mean_trace == pytest.approx(best, rel=2e-4)


@given(seeds)
def test_a_product_that_skips_zeros_is_the_product(seed):
    rng = np.random.default_rng(seed)
    thin, dense = rng.normal(size=(330, 320)) * (rng.random((330, 320)) < 0.01), rng.normal(size=(320, 7))
    assert linalg._sparse(thin) is not None and linalg._sparse(thin + 1) is None
    for a, b in [(thin, dense), (dense.T, thin.T), (thin, thin.T), (thin[None], np.array([dense, -dense]))]:
        np.testing.assert_allclose(linalg.product(a, b), a @ b, atol=1e-12)
    np.testing.assert_allclose(linalg.sandwich(thin, dense @ dense.T), thin @ dense @ dense.T @ thin.T, atol=1e-10)
    diagonal = np.diag(rng.random(320) * (rng.random(320) < 0.7))
    np.testing.assert_allclose(linalg.factor(diagonal) @ linalg.factor(diagonal).T, diagonal, atol=1e-15)


def test_the_gain_of_many_unequal_blocks_is_each_blocks_own():
    rng, owners = np.random.default_rng(0), np.repeat(np.arange(60), np.arange(60) % 3 + 1)
    half, cross = rng.normal(size=(len(owners), 150)), rng.normal(size=(60, len(owners)))
    S, gain = half @ half.T, Structure(np.arange(60)[:, None] == owners).solve(cross, half @ half.T)
    for node, own in enumerate(np.arange(60)[:, None] == owners):
        np.testing.assert_allclose(gain[node, own], np.linalg.solve(S[np.ix_(own, own)], cross[node, own]))
        assert not gain[node, ~own].any()


def test_a_large_sensor_networks_rough_start_loses_nothing(monkeypatch):
    precise = rmi.synthesize(scattered_watchers(9)).mean_trace
    monkeypatch.setattr("rmi_design.bounds.steady.LARGE", 1)
    design = rmi.synthesize(scattered_watchers(9))
    assert design.refined and design.mean_trace == pytest.approx(precise, rel=2e-3)


def robust(unit=1.0, **fields):
    """The example, with its second state in another unit."""
    T, effect = np.diag([1, unit]), rmi.NormBounded(left=[0, 0.3 * unit], right=[0, 1 / unit])
    A, C = T @ [[0, -0.5], [1, 1]] @ np.linalg.inv(T), [-100, 10 / unit]
    node = rmi.Node(A=A, B=T @ [[-6], [1]], C=C, Q=1, R=1, L=np.linalg.inv(T), uncertainty=[effect], **fields)
    return rmi.Problem(node, "infinite", form="predictor"), T @ [[-0.014], [0.027]]


def uncertain_loops():
    yield from (robust(), robust(channel=[rmi.PacketLoss(0.05)]), robust(channel=[rmi.PacketLoss(0.05, burst=2)]))
    yield pendulum(period=2), np.array([[[0.7], [2.5]], [[0.9], [2.0]]])


@pytest.mark.parametrize("problem, gains", list(uncertain_loops()), ids=["plain", "losses", "bursts", "period"])
def test_one_sdp_finds_the_multipliers_of_the_descent(problem, gains, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("rmi_design.hinf.certificate.by_descent", None)
        level = rmi.analyze(problem, gains).gamma
    monkeypatch.setattr(multipliers, "MOST_ENTRIES", 0)
    assert (1 - 1e-3) * rmi.analyze(problem, gains).gamma < level < (1 + 3e-5) * rmi.analyze(problem, gains).gamma


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_its_gamma_is_the_same_in_other_units(unit):
    assert rmi.analyze(*robust(unit)).gamma == pytest.approx(rmi.analyze(*robust()).gamma, rel=1e-4)


def test_a_solver_that_claims_too_low_a_gamma_is_not_believed(monkeypatch):
    level, solve = rmi.analyze(*robust()).gamma, multipliers.Backend.solve

    def boastful(backend, program):
        x = solve(backend, program).x
        return Solution("solved", "Solved", np.r_[0.5 * x[0], x[1:]])

    monkeypatch.setattr(multipliers.Backend, "solve", boastful)
    assert rmi.analyze(*robust()).gamma == pytest.approx(level, rel=1e-3)
