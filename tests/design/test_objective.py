"""The default objective, and the bounds on single variances that go with it."""

import numpy as np
import pytest
from hypothesis import given
from networks import seeds, trio
from plants import platoon, triggered_ring
from random_networks import random_problem

import rmi_design as rmi
from rmi_design.truth.ensemble import Ensemble


@pytest.mark.parametrize(
    ("problem", "error", "trace"),
    [
        (triggered_ring(12), 0.21, 0.7),
        (triggered_ring(40), 0.7, 2.35),
        (platoon("infinite"), 0.41, 10),
        (trio(), 0.37, 1.1),
    ],
)
def test_the_default_uses_its_sensors(problem, error, trace):
    design = rmi.synthesize(problem)
    run = rmi.simulate(design, 500, steps=300 if design.period else None)
    assert run.mse[len(run.mse) // 2 :].mean() <= error and design.mean_trace <= trace and run.bound_held
    assert np.array_equal(design.gains, rmi.synthesize(problem).gains)


def test_the_choice_is_explained_and_runs_no_simulation(monkeypatch):
    monkeypatch.setattr(Ensemble, "_run", None)
    chosen, least = (rmi.synthesize(trio(), objective=objective) for objective in ("auto", "bound"))
    assert "taken for their expected error" in chosen.notes[0] and least.mean_trace < chosen.mean_trace
    assert np.abs(least.gains).max() < 1e-3 and 'objective="error" would lower' in least.notes[-1]


def test_the_choice_keeps_to_a_limit():
    problem = trio(limit=rmi.VarianceLimit(trace=1.1 * rmi.synthesize(trio(), objective="bound").bound_trace[1:].max()))
    assert rmi.synthesize(problem).analyze().met


def test_check_finds_what_the_nodes_own_bounds_prove():
    problem = triggered_ring(12, 0.0, limit=rmi.VarianceLimit(variances=0.1))
    design = rmi.check(problem).design
    assert design.variances.max() < 0.056 and design.settles_at < 50
    tightest = 1.001 * rmi.synthesize(problem, "local").variances.max()
    assert rmi.check(problem.replace(limit=rmi.VarianceLimit(variances=tightest))).status == "feasible"


class Offset(rmi.Effect):
    """Each link adds its own constant."""

    uses_power = varies = False

    def __init__(self, size):
        self.size = size

    def sample(self, signal, link):
        return signal + self.size

    def error(self, power, k):
        return rmi.ErrorTerm.entrywise([abs(self.size)])


@pytest.mark.parametrize("horizon", [7, "infinite"])
@pytest.mark.parametrize("form", ["filter", "predictor"])
def test_offsets_that_line_up_attain_each_variance(horizon, form):
    nodes = [rmi.Node(A=0.6, C=1, channel=[Offset(size)]) for size in (0.1, 0.3, 0.2)]
    design = rmi.Design.from_gains(
        rmi.Problem(rmi.Network(nodes, 0.1 * np.eye(3, k=1)), horizon, form=form), 0.3 * np.eye(3)
    )
    errors = np.diagonal(rmi.simulate(design, 2, steps=None if horizon == 7 else 80).covariance[-1])
    assert design.variances[-1] == pytest.approx(errors, rel=3e-3) and (design.variances[-1] >= errors).all()
    assert np.trace(design.bounds[-1]) > 2 * design.bound_trace[-1]


@given(seeds)
def test_single_variances_hold_through_the_real_links(seed):
    rng = np.random.default_rng(seed)
    effects = [rmi.EventTrigger(0.3), rmi.UniformQuantizer(0.8), rmi.LogQuantizer(0.4), rmi.Deception(0.3, 1.0)]
    nodes = [
        rmi.Node(A=rng.uniform(-0.5, 0.5, (2, 2)), C=[1, 1], Q=0.05, R=0.02, P0=0.3, channel=[effects[j]])
        for j in rng.integers(4, size=3)
    ]
    problem = rmi.Problem(rmi.Network(nodes, rng.uniform(0, 0.1, (3, 3))), 8, form=["filter", "predictor"][seed % 2])
    design = rmi.Design.from_gains(problem, rng.uniform(0, 0.5, (6, 3)))
    errors = np.diagonal(rmi.simulate(design, 3000, workers=1).covariance, axis1=1, axis2=2)
    assert (errors <= 1.15 * design.variances).all()


def test_single_variances_are_saved(tmp_path):
    design = rmi.synthesize(trio())
    design.save(tmp_path / "d.npz")
    assert np.array_equal(rmi.load_design(tmp_path / "d.npz").variances, design.variances)
    assert design.mean_trace < np.trace(design.bounds[1:], axis1=1, axis2=2).mean()


def test_a_silent_link_is_no_sensor_of_the_noise_that_it_shares():
    """Where the schedule silences an output, no gain on it matters, however large."""
    problem = random_problem(
        1097, ["round-robin", "input", "trigger", "interval", "perturbation", "correlation", "dither"]
    )
    design = rmi.synthesize(problem, objective="bound")
    assert np.abs(design.gains).max() < 2 and rmi.simulate(design, 20_000, workers=1).bound_held
    gains = design.gains.copy()
    gains[0, :, :2] = [[-1.17e15, 1.26e15], [-1.95e15, 2.1e15]]
    np.testing.assert_allclose(rmi.analyze(problem, gains).variances, design.variances, rtol=1e-6)


def test_single_variances_allow_for_a_noise_that_only_huge_gains_feel():
    """The two outputs of a node differ by a noise of variance 2^-47, and the gain multiplies that by 2^48."""
    R = [[1, 1], [1, 1 + 2.0**-47]]
    node = rmi.Node(A=0.5, C=[[1], [1]], Q=0.1, R=R, P0=0.1)
    loud = rmi.Node(A=0.5, C=1, Q=0.1, R=0.1, P0=0.1, channel=[rmi.EventTrigger(1.0)])
    problem = rmi.Problem(rmi.Network([node, loud, loud]), 1, form="predictor", structure="full")
    gains = np.array([[[2.0**24, -(2.0**24), 0, 0], [0, 0, 0.5, 0], [0, 0, 0, 0.1]]])
    analysis = rmi.analyze(problem, gains)
    assert analysis.variances[1, 0] >= 0.25 * 0.1 + 0.1 + 2
    assert analysis.variances[1, 2] < 0.99 * analysis.bounds[1, 2, 2]
