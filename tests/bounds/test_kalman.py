"""With one node and no requirements, the toolbox is a Kalman filter."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import assume, given
from networks import scalar, seeds
from random_networks import EXACT, FORMS, covariance, random_mix, random_problem
from scipy.linalg import solve_discrete_are

import rmi_design as rmi
from rmi_design.bounds.recursion import march
from rmi_design.bounds.terms.method import LoopMethod

A = np.array([[1.0, 0.1, 0], [0, 0.9, 0.2], [0.1, 0, 0.7]])
C = np.array([[1.0, 0, 0], [0, 1, 1]])
R = np.array([[0.3, 0.1], [0.1, 0.2]])


def one_node(horizon, form="filter", **fields):
    node = rmi.Node(**({"A": A, "C": C, "Q": 0.1, "R": R, "P0": 1.0} | fields))
    return rmi.Problem(rmi.Network([node]), horizon, form=form)


@pytest.mark.parametrize("fixed", [True, False])
def test_run_matches_filterpy(fixed):
    rng = np.random.default_rng(0)
    Q, u, Y = covariance(rng, 3), rng.normal(size=(30, 3)), rng.normal(size=(30, 2))
    problem = one_node(30, Q=Q, x0=[1, 2, 3], u=u)
    result = (rmi.synthesize(problem).estimator() if fixed else rmi.Estimator(problem)).run(Y)
    reference = KalmanFilter(3, 2)
    reference.F, reference.H, reference.Q, reference.R, reference.B = A, C, Q, R, np.eye(3)
    reference.x = np.array([1.0, 2, 3])
    for k, y in enumerate(Y):
        reference.predict(u=u[k])
        reference.update(y)
        np.testing.assert_allclose(result.states[k + 1], reference.x, atol=1e-10, rtol=0)
        np.testing.assert_allclose(result.bounds[k + 1], reference.P, atol=1e-10, rtol=0)
        np.testing.assert_allclose(result.gains[k], reference.K, atol=1e-10, rtol=0)
    assert result.guarantee == "exact"


@pytest.mark.parametrize("Q", [0.1 * np.eye(3), np.outer([1, 2, 0], [1, 2, 0])], ids=["regular", "singular"])
@pytest.mark.parametrize("units", [[1, 1, 1], [1e-7, 1, 1e7]], ids=["plain", "badly scaled"])
def test_converges_to_scipy_riccati(Q, units):
    S, outputs = np.diag(units), np.diag(units[::2])
    scaled = {"A": S @ A @ np.linalg.inv(S), "C": outputs @ C @ np.linalg.inv(S), "R": outputs @ R @ outputs}
    design = rmi.synthesize(one_node(600, "predictor", Q=S @ Q @ S, P0=S @ S, **scaled))
    expected = solve_discrete_are(A.T, C.T, Q, R)
    np.testing.assert_allclose(design.bounds[-1] / np.outer(units, units), expected, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("solver", ["auto", "clarabel", "scs"])
def test_time_varying_scalar_by_hand(solver):
    design = rmi.synthesize(scalar(3, A=np.array([0.9, 0, 0.9]).reshape(3, 1, 1)), solver=solver)
    np.testing.assert_allclose(design.gains.ravel(), [0.6, 0, 0.15], atol=1e-8)
    np.testing.assert_allclose(design.bounds.ravel(), [1, 0.37, 0.1, 0.1675], atol=1e-8)


@given(seeds)
def test_fast_path_equals_the_plain_loop(seed):
    problem = random_problem(seed, random_mix(seed, (*EXACT, "binary", "perturbation")), horizon=(20, 140)[seed % 2])
    method = LoopMethod(problem)
    assert method.schedule(0, 1) is not None
    plain = march(method, lambda k, move: (K := move.step.best_gain(method.structure), move.step.bound(K)))
    design = rmi.synthesize(problem)
    assume(design.guarantee != "conditional")  # an encoder that clips adds a bounded term
    np.testing.assert_allclose(design.bounds, plain.bounds, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(design.bounds, rmi.analyze(problem, design.gains).bounds, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("solver", ["auto", "clarabel"])
def test_singular_innovation_is_solved_without_jitter(form, solver):
    twice = rmi.synthesize(one_node(5, form, C=[[1, 0, 0], [2, 0, 0], [0, 0, 0]], R=0), solver=solver)
    once = rmi.synthesize(one_node(5, form, C=[[1, 0, 0]], R=0))
    np.testing.assert_allclose(twice.bounds, once.bounds, atol=1e-10)


def test_nothing_uncertain_and_no_sensor():
    assert not rmi.synthesize(scalar(4, Q=0, R=0, P0=0)).bounds.any()
    blind = rmi.synthesize(scalar(2, C=None, R=None), solver="clarabel")
    assert blind.gains.shape == (2, 1, 0)
    np.testing.assert_allclose(blind.bounds.ravel(), [1, 0.91, 0.8371])
    assert rmi.simulate(blind, 500).bound_held


@given(seeds)
def test_each_structure_is_respected_and_richer_ones_do_better(seed):
    problems = [random_problem(seed, structure=name, horizon=1) for name in ("per-node", "neighbors", "full")]
    designs = list(map(rmi.synthesize, problems))
    assert designs[0].mean_trace + 1e-12 >= designs[1].mean_trace >= designs[2].mean_trace - 1e-12
    mask = np.random.default_rng(seed).random(designs[0].gains[0].shape) < 0.6
    masked = problems[0].replace(structure=mask)
    design = rmi.synthesize(masked)
    assert not design.gains[0][~mask].any()
    nudge = 1e-3 * np.random.default_rng(seed).normal(size=mask.shape) * mask
    for sign in (1, -1):
        assert rmi.analyze(masked, design.gains + sign * nudge).mean_trace >= design.mean_trace - 1e-13


def test_overflow_names_its_step():
    with pytest.raises(rmi.DesignError, match="overflows at step 38") as caught:
        rmi.synthesize(scalar(100, A=100.0, C=0))
    assert len(caught.value.gains) == 37


def test_divergence_is_reported_but_slow_growth_is_not():
    assert "diverges" in rmi.synthesize(scalar(60, A=1.5, C=0)).notes[0]
    assert rmi.synthesize(scalar(600, A=1.0, C=0)).diverges_at is None
