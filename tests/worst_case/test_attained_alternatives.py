"""The bounds that rest on a joint moment, on Bussgang's split or on boxes, against exact moments and quadrature."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from networks import building, scalar, seeds
from random_networks import EXACT, FORMS, PROMISES, random_gains, random_mix, random_problem
from scipy.linalg import solve_discrete_lyapunov

import rmi_design as rmi
from rmi_design.bounds.alternatives.boxes import Boxes
from rmi_design.bounds.alternatives.bussgang import Bussgang
from rmi_design.bounds.alternatives.cells import cut_of
from rmi_design.bounds.alternatives.joint import Joint
from rmi_design.bounds.recursion import follow
from rmi_design.design.certify import Subject
from rmi_design.design.choose import method_for
from rmi_design.numerics.envelope import envelope


def cells(gaussian=False):
    return lambda problem: Joint(cut=cut_of(problem.system), gaussian=gaussian)


def petersen(share):
    return lambda problem: Joint(totals=[share])


def by(alternative, problem, gains, name="tight"):
    method = method_for(problem, name)
    gains = method.own_gains(gains)
    rule, ahead = alternative(problem), Subject(gains, follow(method, gains)).ahead
    return np.asarray(follow(method.under(replace(rule, joins=ahead or rule.joins)), gains).bounds)


def moments_under(deltas, A, G, E, C, K, form):
    """E[e e'] when Delta takes these values in turn, for Q = R = P0 = I and x0 = xhat0 = 0."""
    n = len(A)
    Z, found = np.ones((2, 2)).repeat(n, 0).repeat(n, 1) * np.tile(np.eye(n), (2, 2)), [np.eye(n)]
    left = np.eye(n) - K @ C if form == "filter" else np.eye(n)
    loop = left @ A if form == "filter" else A - K @ C
    for delta in deltas:
        F = np.block([[A + delta * G @ E, np.zeros((n, n))], [left @ (delta * G @ E), loop]])
        noise = np.block([[np.eye(n), np.zeros(K.shape)], [left, -K]])
        Z = F @ Z @ F.T + noise @ noise.T
        found.append(Z[n:, n:])
    return np.array(found)


def uncertain_plant(seed, form, constant):
    rng = np.random.default_rng(seed)
    A, G, E, C, K = (rng.normal(size=shape) for shape in [(2, 2), (2, 1), (1, 2), (1, 2), (2, 1)])
    A, G, K = 0.6 * A / np.linalg.norm(A, 2), 0.3 * G / np.linalg.norm(G @ E), 0.2 * K / np.linalg.norm(C)
    node = rmi.Node(A=A, C=C, Q=1, R=1, P0=1, uncertainty=[rmi.NormBounded(G, E, constant=constant)])
    return rmi.Problem(node, 6, form=form), (A, G, E, C, K, form)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(3))
def test_the_cells_cover_every_constant_value_and_the_worst_comes_close(seed, form):
    problem, plant = uncertain_plant(seed, form, constant=True)
    bounds = by(cells(), problem, plant[4])
    truths = np.array([moments_under([delta] * 6, *plant) for delta in np.linspace(-1, 1, 129)])
    assert np.linalg.eigvalsh(bounds - truths).min() > -1e-12
    assert bounds[-1].trace() < 1.05 * envelope(truths[:, -1]).trace()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(3))
def test_petersens_bound_covers_every_drift(seed, form):
    problem, plant = uncertain_plant(seed, form, constant=False)
    bounds = by(petersen(0.3), problem, plant[4])
    truths = np.array([moments_under(deltas, *plant) for deltas in product([-1, 1], repeat=6)])
    assert np.linalg.eigvalsh(bounds - truths).min() > -1e-12


def test_an_end_attains_petersens_bound():
    """With a zero gain, e(1) = (0.6 + 0.2 delta) x(0) + w, and the best share is 0.2 / 0.8."""
    problem = scalar(1, A=0.6, uncertainty=[rmi.NormBounded(0.2, 1)])
    assert by(petersen(0.25), problem, [[0.0]])[1].item() == pytest.approx(0.8**2 + 0.1)


@pytest.mark.parametrize("effect", [rmi.LogQuantizer(0.3, 0.7), rmi.LogQuantizer(0.8), rmi.UniformQuantizer(0.9)])
@pytest.mark.parametrize(("mean", "spread", "miss"), [(0, 1, 0), (-1.3, 0.6, 0), (2, 3, 0.5), (0.4, 0.3, 0.05)])
def test_bussgangs_split_against_quadrature(effect, mean, spread, miss):
    given = np.array([[mean], [spread], [miss], [0.0], [1e3]])
    slope, gaussian, residual = (part.item() for part in Bussgang(effect._term(1)).split(*given))
    z = np.linspace(-8, 8, 200_001)
    weights = np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()
    residuals = []
    for angle in np.arange(8) * np.pi / 4:
        y = mean + miss * np.cos(angle) + (spread + miss * np.sin(angle)) * z
        rest = effect.sample(y, rmi.Link(None)) - y - slope * (mean + spread * z)
        affine = np.hypot(weights @ rest, weights @ (rest * z))
        residuals.append(np.sqrt(weights @ rest**2 - affine**2))
        assert affine <= gaussian
    assert max(residuals) <= residual <= (1.4 if miss else 1.2) * max(residuals)


def test_one_gaussian_sample_nearly_attains_the_whole_bound():
    problem = scalar(1, "filter", R=0.05, channel=[rmi.LogQuantizer(0.3)]).replace(noise="gaussian")
    design = rmi.Design.from_gains(problem, [[0.9]])
    error = rmi.simulate(design, 200_000, workers=1).mse[1]
    assert error < design.mean_trace < 1.2 * error < rmi.analyze(problem.replace(noise="any"), [[0.9]]).mean_trace


@pytest.mark.parametrize("form", FORMS)
def test_nodes_that_move_as_one_attain_the_boxes(form):
    node = rmi.Node(A=0.5, C=1, R=0, x0=1, xhat0=0)
    problem = rmi.Problem(rmi.Network([node, node], [[0, 0.3], [0.3, 0]]), 5, form=form)
    rate = 0.8 * 0.8 if form == "filter" else 0.8 - 0.2
    bounds = by(lambda problem: Boxes(), problem, 0.2 * np.eye(2), "local")
    np.testing.assert_allclose(bounds[:, 0, 0], rate ** (2 * np.arange(6)))


@given(seeds)
def test_boxes_are_above_the_exact_error(seed):
    effects = random_mix(seed, (*EXACT, "loss", "state-delay"))
    problem = random_problem(seed, effects, structure="per-node")
    gains = random_gains(problem, seed)
    blocks = problem.system.square.blocks(
        by(lambda problem: Boxes(), problem, gains, "local") - rmi.analyze(problem, gains).bounds
    )
    assert np.linalg.eigvalsh(blocks).min() > -1e-9


@pytest.mark.parametrize("horizon", [576, "infinite"])
def test_local_stays_bounded_on_the_building(horizon):
    design = rmi.synthesize(building(horizon=horizon), "local")
    exact = rmi.analyze(building(horizon=horizon), np.asarray(design.gains))
    assert design.status == "feasible" and exact.mean_trace < design.mean_trace < 10 * exact.mean_trace


def test_a_local_bound_that_diverges_is_not_called_feasible():
    node = rmi.Node(A=0.6, Q=1)
    problem = rmi.Problem(rmi.Network([node, node], [[0, 0.6], [-0.6, 0]]), 100)
    with pytest.warns(rmi.DesignWarning, match="own bounds diverge"):
        assert rmi.synthesize(problem, "local").status == "bound diverges"
    assert rmi.synthesize(problem).bound_trace.max() < 10


@settings(max_examples=20)
@given(seeds)
def test_a_joint_moment_holds_through_the_real_links(seed):
    among = (
        (*EXACT, "trigger", "loss", "gain-noise", "state-delay", "norm-bounded", "perturbation")
        if seed % 2
        else ("input",)
    )
    problem = random_problem(seed, [*random_mix(seed, among), "interval", "quantizer", *PROMISES])
    design = rmi.Design.from_gains(problem, random_gains(problem.replace(noise="any"), seed))
    for alternative in (cells(not seed % 2), petersen(0.2)):
        if seed % 2 or any(node.channel for node in problem.network.nodes):
            claimed = replace(design, bounds=by(alternative, problem, design.gains))
            assert rmi.simulate(claimed, 2000, seed, uncertainty="ends", workers=1).bound_held


@given(seeds)
def test_an_envelope_is_above_each_matrix(seed):
    roots = np.random.default_rng(seed).normal(size=(50, 4, 2))
    matrices = roots @ roots.mT
    assert np.linalg.eigvalsh(envelope(matrices, np.diag([1, 10, 0.1, 1])) - matrices).min() > 0


@pytest.mark.parametrize(("constant", "limit"), [(False, 72), (True, 55)])
def test_the_robust_benchmark(constant, limit):
    problem = rmi.example("robust")
    node = problem.network.nodes[0]
    node = replace(node, uncertainty=[replace(node.uncertainty[0], constant=constant)])
    limited = problem.replace(network=rmi.Network([node]), limit=replace(problem.limit, variances=limit))
    design = rmi.synthesize(limited, refine=True)
    A, B, C, K = np.array([[0, -0.5], [1, 1]]), np.array([[-6], [1]]), np.array([[-100, 10]]), design.gains[0]
    assert design.status == "feasible" and design.bounds[1, 0, 0] <= limit and design.settles_at is not None
    for delta in np.linspace(-0.3, 0.3, 13):
        shift, noise = np.diag([0, delta]), np.block([[B, 0 * K], [B, -K]])
        Z = solve_discrete_lyapunov(np.block([[A + shift, 0 * A], [shift, A - K @ C]]), noise @ noise.T)
        assert np.linalg.eigvalsh(design.bounds[1] - Z[2:, 2:]).min() > 0
    assert rmi.simulate(design, 1000, steps=60, uncertainty="switching", workers=1).bound_held


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("constant", [False, True])
def test_a_run_time_input_reaches_the_error_through_the_uncertainty(form, constant):
    problem = scalar(
        20, form, A=0.5, Q=0.01, Bu=1, input_bound=10, uncertainty=[rmi.NormBounded(0.2, 1, constant=constant)]
    )
    for alternative in (cells(), petersen(0.3)):
        claimed = replace(rmi.Design.from_gains(problem, [[0.3]]), bounds=by(alternative, problem, [[0.3]]))
        run = rmi.simulate(claimed, 500, U=[10], uncertainty="high", workers=1)
        assert run.bound_held and run.mse[-1] > 0.5 * run.bound_trace[-1]
