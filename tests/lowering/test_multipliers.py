"""Each bounded term has its own multiplier, in gamma and in the variances."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from random_networks import FORMS, random_problem, steady_problem
from scipy.linalg import block_diag

import rmi_design as rmi
from rmi_design.bounds.alternatives.joint import joint_model
from rmi_design.bounds.recursion import follow
from rmi_design.design.certify import Subject, _by_petersen
from rmi_design.design.choose import method_for
from rmi_design.optimiser.descent import Cost
from rmi_design.optimiser.path import improve, start
from rmi_design.optimiser.requirements import within_range

ALIKE, UNLIKE = ((0.6, 0.6), 0.05), ((0.9, 0.3), 0.02)


def two_nodes(poles, coupling, factors, horizon="infinite", form="predictor", channel=(), **more):
    nodes = [
        rmi.Node(A=A, C=1, Q=1, R=1, D=0.5, P0=1, uncertainty=[rmi.NormBounded(*own)], channel=channel)
        for A, own in zip(poles, factors, strict=True)
    ]
    network = rmi.Network(nodes, [[0, coupling], [coupling, 0]])
    return rmi.Problem(network, horizon, form=form, structure="full", **more)


def test_the_least_gamma_does_not_depend_on_how_an_uncertainty_is_factored():
    first, second = (rmi.least_gamma(two_nodes(*ALIKE, [(0.2, 1), own])).value for own in [(0.2, 1), (1, 0.2)])
    assert first <= 1.98
    assert second == pytest.approx(first, rel=1e-4)


def gamma_by_lmi(A, K, sizes):
    """The bounded real lemma on [x; e], with a multiplier for each node's term."""
    one, zero = np.eye(2), np.zeros((2, 2))
    step = np.block([[A, zero, one, zero, np.diag(sizes)], [zero, A - K, one, -0.5 * K, np.diag(sizes)]])
    storage, multipliers, square = cp.Variable((4, 4), PSD=True), cp.Variable(2, nonneg=True), cp.Variable()
    weights = cp.hstack([multipliers, np.ones(2), -square * np.ones(4), -multipliers])
    now = np.eye(4, 10)
    form = step.T @ storage @ step - now.T @ storage @ now + cp.diag(weights)
    return np.sqrt(cp.Problem(cp.Minimize(square), [form << 0]).solve(cp.CLARABEL))


def test_unlike_uncertainties_get_the_multipliers_of_one_lmi():
    found = rmi.least_gamma(two_nodes(*UNLIKE, [(0.05, 1), (0.5, 1)]))
    A, K, one = np.array([[0.9, 0.02], [0.02, 0.3]]), found.design.gains[0], np.eye(2)
    assert found.value <= 2.8  # one multiplier for both gives 8.4
    assert found.design.gamma == pytest.approx(gamma_by_lmi(A, K, [0.05, 0.5]), rel=5e-4)
    # Constant parameters at their upper ends come within 5% of it, at zero frequency.
    shift = np.diag([0.05, 0.5])
    F, G = np.block([[A + shift, 0 * A], [shift, A - K]]), np.block([[one, 0 * A], [one, -0.5 * K]])
    assert 0.95 < np.linalg.norm(np.linalg.solve(np.eye(4) - F, G)[2:], 2) / found.design.gamma <= 1


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("horizon", [8, "infinite"])
def test_no_bound_of_given_gains_depends_on_the_factors(horizon, unit):
    plain, other = (
        rmi.analyze(two_nodes(*UNLIKE, [(0.05, 1), (0.5 * scale, 1 / scale)], horizon), 0.5 * np.eye(2))
        for scale in (1, unit)
    )
    assert other.gamma == pytest.approx(plain.gamma, rel=1e-4)
    assert other.mean_trace == pytest.approx(plain.mean_trace, rel=1e-4)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("arrival", [1.0, 0.6])
def test_two_drifting_terms_are_covered_and_nearly_attained(form, arrival):
    """Against the exact moments of [x; e] under every sequence of ends, averaged over the losses."""
    channel = [rmi.PacketLoss(1 - arrival)] if arrival < 1 else []
    A, K, one, sizes = np.array([[0.9, 0.02], [0.02, 0.3]]), np.diag([0.6, 0.4]), np.eye(2), np.array([0.05, 0.5])
    analysis = rmi.analyze(two_nodes(*UNLIKE, [(0.05, 1), (0.5, 1)], 4, form, channel), K)

    def following(Z, shift):
        for arrived in product((0, 1), repeat=2):
            gain, chance = K * arrived, np.prod(np.where(arrived, arrival, 1 - arrival))
            left = one - gain if form == "filter" else one
            loop = left @ A if form == "filter" else A - gain
            step = np.block([[A + shift, 0 * A, one, 0 * A], [left @ shift, loop, left, -0.5 * gain]])
            yield chance * step @ block_diag(Z, np.eye(4)) @ step.T

    moments = [np.tile(one, (2, 2))]
    for bound in analysis.bounds[1:]:
        moments = [sum(following(Z, np.diag(sizes * ends))) for Z in moments for ends in product((-1, 1), repeat=2)]
        errors = np.array(moments)[:, 2:, 2:]
        assert np.linalg.eigvalsh(bound - errors).min() > 0
    assert analysis.bounds[-1].trace() < 1.1 * np.trace(errors, axis1=1, axis2=2).max()


@pytest.mark.parametrize(
    "effects", [("norm-bounded",), ("interval", "loss", "gain-noise"), ("interval", "round-robin")]
)
@pytest.mark.parametrize("draw", [random_problem, steady_problem])
def test_the_adjoint_of_petersens_rule(draw, effects):
    problem = draw(0, effects)
    point = start(joint_model(problem), problem.pattern.mask, rmi.synthesize(problem, solver="closed-form").gains)
    cost = Cost({}, 0.0)
    gradient = cost.slope(point).finish()
    assert point.scores.size and np.abs(gradient[-point.scores.size :]).max() > 1e-4
    for direction in np.random.default_rng(0).normal(size=(3, len(gradient))):
        change = (cost(point.moved(1e-5 * direction)) - cost(point.moved(-1e-5 * direction))) / 2e-5
        assert gradient @ direction == pytest.approx(change, rel=1e-4, abs=1e-5 * np.linalg.norm(gradient))


@pytest.mark.parametrize("channel", [[], [rmi.PacketLoss(0.3)]])
@pytest.mark.parametrize("horizon", [8, "infinite"])
def test_the_certificate_finds_the_optimisers_bound_again(horizon, channel):
    problem = two_nodes(*UNLIKE, [(0.05, 1), (0.5, 1)], horizon, channel=channel)
    gains = np.tile(0.5 * np.eye(2), (problem.system.horizon, 1, 1))
    first = start(joint_model(problem), problem.pattern.mask, gains)
    *_, (point, _) = improve(first, within_range(first.variance))
    plain = follow(method_for(problem, "tight"), point.gains)
    assert point.mean_trace < 0.92 * first.mean_trace
    certified = _by_petersen(Subject(point.gains, plain), plain)
    assert certified.mean_trace == pytest.approx(point.mean_trace, rel=1e-3)


def test_a_narrow_miss_behind_a_quantizer_is_tried_with_even_shares(monkeypatch):
    """The optimiser's model sizes the quantizer's error by the nominal state, which the last shares inflate."""
    drift = rmi.NormBounded([[0.2, -0.1], [0.1, 0.2]], [[0.6, 0.3], [-0.4, 0.8]])
    node = rmi.Node(
        A=[[0.5, 0.2], [-0.1, 0.4]],
        C=[[1, -0.5]],
        Q=0.1,
        R=0.1,
        P0=0.5,
        x0=[2, 0],
        uncertainty=[drift],
        channel=[rmi.LogQuantizer(0.7)],
    )
    gains, problem = [[0.4], [-0.2]], rmi.Problem(node, 5, limit=rmi.VarianceLimit(trace=0.81))
    assert rmi.analyze(problem, gains).met
    monkeypatch.setattr("rmi_design.design.certify.NARROWLY", 1.0)
    assert not rmi.analyze(problem, gains).met


def in_units(units, horizon, sizes=(0.05, 0.4)):
    """A slow state with a small drift, and a fast one with a large drift."""
    T, inverse = np.diag(units), np.diag(1 / units)
    drifts = [rmi.NormBounded(size * T[:, j], inverse[j]) for j, size in enumerate(sizes)]
    A = T @ [[0.9, 0.02], [0.02, 0.3]] @ inverse
    node = rmi.Node(A=A, B=T, Q=1, C=1 / units, R=0.25, P0=T @ T, uncertainty=drifts)
    return rmi.Problem(node, horizon, form="predictor")


def state_variances(problem, method, k):
    return method_for(problem, method).lowering.plant.state(k).second.diagonal(0, -2, -1)


@pytest.mark.parametrize("unit", [1e-8, 1e-2, 0.1, 100])
@pytest.mark.parametrize("horizon", [150, "infinite"])
def test_the_states_own_bound_settles_in_any_units(horizon, unit):
    """Joined by the plain trace, it has no steady bound once the first state's unit is a tenth."""
    units = np.array([unit, 1.0])
    plain, other = (state_variances(in_units(own, horizon), "tight", 149) / own**2 for own in (units**0, units))
    assert other.sum() < 1.1 * plain.sum()


@pytest.mark.parametrize("unit", [1e-8, 1e-2, 0.1, 100])
def test_a_steady_bound_per_node_is_found_in_any_units(unit):
    design = rmi.synthesize(in_units(np.array([unit, 1.0]), "infinite", (0.02, 0.1)), "local")
    assert design.status == "feasible" and rmi.simulate(design, 500, workers=1).bound_held


@pytest.mark.parametrize("units", [(1e-8, 1e8), (1e8, 1e-8), (0.1, 1.0)])
@pytest.mark.parametrize("horizon", [8, "infinite"])
def test_no_state_is_given_up_for_its_units(horizon, units):
    units = np.array(units)
    plain, other = (rmi.synthesize(in_units(own, horizon)) for own in (units**0, units))
    assert (other.variances[-1] / units**2 < 4 * plain.variances[-1]).all()
    assert rmi.simulate(other, 500, workers=1).bound_held


def test_the_robust_example_keeps_its_bound():
    design = rmi.synthesize(rmi.example("robust"))
    assert design.status == "feasible" and design.mean_trace <= 311.1


def test_shares_are_found_where_few_leave_the_bound_finite():
    """Two of the remainders grow with the error. Shares that are best to first order make the bound diverge."""
    problem = steady_problem(43, ["lipschitz", "loss", "state-delay", "dither"])
    design = rmi.synthesize(problem, objective="bound")
    assert design.mean_trace < 8.04
    assert design.analyze().mean_trace == pytest.approx(design.mean_trace)
