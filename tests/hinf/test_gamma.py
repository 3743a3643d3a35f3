"""The achieved gamma, against singular values of maps that are built by running the recursion."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from networks import scalar, seeds
from random_networks import FORMS, covariance, random_gains, random_problem
from scipy.linalg import block_diag, sqrtm

import rmi_design as rmi
from rmi_design.floors.gamma_floor import GammaFloor


def stacked_map(problem, gains, weights):
    """The columns are e(0), then w(k) and v for each step, each scaled to unit weight."""
    nodes, shift = problem.network.nodes, problem.form == "filter"
    sensors = [node for node in nodes if node.C is not None]
    B, L = block_diag(*(node.B for node in nodes)), block_diag(*(node.L for node in nodes))
    D, n = block_diag(*(node.D for node in sensors)), len(B)
    initial, process, sensor = (np.linalg.inv(sqrtm(weight)) for weight in weights)
    sizes = [n, *[B.shape[1], D.shape[1]] * problem.horizon]
    inputs = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    error = initial @ inputs[0]
    rows = [L @ error]
    for k, K in enumerate(gains):
        A = block_diag(*(node.A[k] for node in nodes)) + np.kron(problem.network.outer, problem.network.inner)
        C = block_diag(*(node.C[k + shift] for node in sensors))
        C = np.pad(C, ((0, 0), (0, n - C.shape[1])))
        predicted = A @ error + B @ process @ inputs[1 + 2 * k]
        error = predicted - K @ (C @ (predicted if shift else error) + D @ sensor @ inputs[2 + 2 * k])
        rows.append(L @ error)
    return np.split(np.vstack(rows), np.cumsum(sizes)[:-1], axis=1)


@given(seeds)
def test_gamma_is_the_largest_singular_value(seed):
    problem, rng = random_problem(seed, horizon=(6, 70)[seed % 2]), np.random.default_rng(seed)
    gains, weights = random_gains(problem, seed), [covariance(rng, size) for size in weight_sizes(problem)]
    hinf = rmi.HInfinity(1.0, initial_weight=weights[0], process_weight=weights[1], sensor_weight=weights[2])
    analysis, columns = rmi.analyze(problem.replace(hinf=hinf), gains), stacked_map(problem, gains, weights)
    assert analysis.gamma == pytest.approx(np.linalg.norm(np.hstack(columns), 2), rel=1e-8)
    assert analysis.white_gamma == pytest.approx(max(np.linalg.norm(part, 2) for part in columns), rel=1e-8)
    assert analysis.hinf_met == (analysis.gamma <= 1)


@pytest.mark.parametrize("form", FORMS)
def test_gamma_with_random_gains_against_a_scenario_tree(form):
    """Every branch of the multiplicative noise, fading and delay, with disturbances that know the past."""
    A, M, horizon = np.array([[0.7, 0.2], [0.3, 0.5]]), 0.6, 2
    first = rmi.Node(A=0.7, C=1.2, multiplicative=[M], channel=[rmi.Fading(arrival_probability=0.7)])
    second = rmi.Node(A=0.5, C=0.8, channel=[rmi.RandomDelay([0.6, 0.4])])
    network = rmi.Network([first, second], outer=[[0, 0.2], [0.3, 0]])
    problem = rmi.Problem(network, horizon, form=form, structure="full", hinf=rmi.HInfinity(1.0))
    gains = np.random.default_rng(1).normal(scale=0.5, size=(horizon, 4, 2))
    branches = list(product([(1, 0.5), (-1, 0.5)], [(1, 0.7), (0, 0.3)], [(0, 0.6), (1, 0.4)]))
    columns = iter(np.eye(4 + 4 * (1 + len(branches))))

    def fresh(chance):
        return np.array([next(columns), next(columns)]) / np.sqrt(chance)

    x, error = fresh(1), fresh(1)
    level, rows = [(1.0, [x, x], [x - error] * 2)], [error]
    for K in gains:
        following = []
        for chance, states, estimates in level:
            w, v = fresh(chance), fresh(chance)
            for (xi, p), (arrives, q), (delay, r) in branches:
                new = [A @ states[0] + np.diag([xi * M, 0]) @ states[0] + w, states[0]]
                guess = [A @ estimates[0], estimates[0]]
                read, known = (new, guess) if form == "filter" else (states, estimates)
                y = np.array([arrives * 1.2 * read[0][0], 0.8 * read[delay][1]]) + v
                mean = np.array([0.7 * 1.2 * known[0][0], 0.8 * (0.6 * known[0][1] + 0.4 * known[1][1])])
                corrected = np.split(np.vstack(guess) + K @ (y - mean), 2)
                following.append((chance * p * q * r, new, corrected))
                rows.append(np.sqrt(chance * p * q * r) * (new[0] - corrected[0]))
        level = following
    assert rmi.analyze(problem, gains).gamma == pytest.approx(np.linalg.norm(np.vstack(rows), 2), rel=1e-8)


@pytest.mark.parametrize(
    ("channel", "errors"),
    [
        ([], 0),
        ([rmi.BinaryEncoding(4, 9.0)], 1),
        ([rmi.BinaryEncoding(4, 9.0, 0.1)], 2),
        ([rmi.LogQuantizer(0.5), rmi.EventTrigger(1), rmi.BinaryEncoding(4, 9.0, 0.1)], 4),
    ],
)
def test_each_link_error_is_a_disturbance(channel, errors):
    problem = scalar(A=0, C=0, channel=channel, hinf=rmi.HInfinity(1.0, link_weight=4))
    assert rmi.analyze(problem, [[[2.0]]]).gamma == pytest.approx(np.sqrt(1 + 4 + errors))


@given(seeds)
def test_a_perturbed_coupling_gives_an_upper_bound(seed):
    problem = random_problem(seed, ["perturbation"], horizon=3)
    gains = random_gains(problem, seed)
    plain = random_problem(seed, horizon=3)
    assert rmi.analyze(problem, gains).gamma >= rmi.analyze(plain, gains).gamma * (1 - 1e-8)


def test_a_perturbed_self_loop_is_multiplicative_noise():
    node = {"A": 0.5, "C": 1, "Q": 1, "R": 1}
    perturbed = rmi.Problem(rmi.Network([rmi.Node(**node)], inner=2.0, perturbation=[[0.3]]), 4)
    plain = rmi.Problem(rmi.Network([rmi.Node(**node, multiplicative=[0.6])]), 4)
    assert rmi.analyze(perturbed, [[0.4]]).gamma == pytest.approx(rmi.analyze(plain, [[0.4]]).gamma)


def test_the_example_of_li_et_al():
    problem = rmi.example("binary-encoding")
    design = rmi.synthesize(problem)
    assert design.gamma <= 0.9
    assert design.mean_trace <= 0.600
    assert design.guarantee == "guaranteed"
    assert design.analyze().gamma == pytest.approx(design.gamma)
    assert rmi.synthesize(problem.replace(hinf=None)).gamma == pytest.approx(1.247, abs=1e-3)
    assert rmi.analyze(problem, np.zeros((12, 3))).mean_trace == pytest.approx(0.663, abs=1e-3)
    tighter = rmi.synthesize(problem.replace(hinf=rmi.HInfinity(0.83), limit=rmi.VarianceLimit(matrix=0.075)))
    plant = [0, 1, 4, 5, 8, 9]
    assert tighter.gamma <= 0.83
    assert np.linalg.eigvalsh(tighter.bounds[1:, plant][:, :, plant]).max() <= 0.075


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
@pytest.mark.parametrize("unit", [1e-10, 1e10])
def test_units_do_not_change_an_hinf_design(solver, unit):
    def design(unit):
        limit = rmi.VarianceLimit(matrix=0.9 * unit)
        problem = scalar(8, Q=0.1 * unit, R=0.5 * unit, P0=unit, limit=limit, hinf=rmi.HInfinity(1.36))
        return rmi.synthesize(problem, solver=solver)

    assert design(1.0).active_steps
    np.testing.assert_allclose(design(unit).gains, design(1.0).gains, atol=1e-6)


def test_the_white_sense_asks_for_less():
    problem = rmi.example("binary-encoding").replace(horizon=15, hinf=rmi.HInfinity(0.68, "white"))
    design = rmi.synthesize(problem)
    assert design.gamma <= 0.68 < rmi.analyze(problem.replace(hinf=None), design.gains).gamma


@pytest.mark.parametrize(
    ("effects", "reason"),
    [
        # Its f has only an amplitude, and no expressions to read slopes from.
        (["lipschitz", "multiplicative"], "nonlinear"),
        (["interval", "perturbation"], "interval"),
    ],
)
def test_what_cannot_be_proved_is_refused(effects, reason):
    problem = with_nodes(
        random_problem(0, effects), lambda node: replace(node, f=node.f and (lambda x: 0.2 * np.sin(x)))
    )
    assert rmi.synthesize(problem).gamma is None
    with pytest.raises(rmi.ProblemError, match=reason):
        rmi.synthesize(problem.replace(hinf=rmi.HInfinity(5.0)))


def test_a_quantizer_behind_fading_has_a_gamma_to_design_for():
    problem = random_problem(0, ["quantizer", "fading"])
    wanted = 0.9 * rmi.synthesize(problem).gamma
    design = rmi.synthesize(problem.replace(hinf=rmi.HInfinity(wanted)))
    assert GammaFloor(design.problem).level <= rmi.analyze(problem, design.gains).gamma <= wanted


def test_white_process_and_bias_noises_are_uncorrelated():
    """Each alone has gain 1 at k = 2; together they would have sqrt(2)."""
    B = np.array([0.0, 1.0]).reshape(2, 1, 1)
    problem = scalar(2, A=np.ones((2, 1, 1)) * B, B=B[::-1], L=lambda k: k == 2, bias=rmi.Bias(A=0, into=B))
    analysis = rmi.analyze(problem, np.zeros((2, 1)))
    assert (analysis.white_gamma, analysis.gamma) == (pytest.approx(1), pytest.approx(np.sqrt(2)))
    assert GammaFloor(problem.replace(hinf=rmi.HInfinity(1.0, "white"))).level <= analysis.white_gamma


def with_nodes(problem, change, **network):
    return problem.replace(network=replace(problem.network, nodes=list(map(change, problem.network.nodes)), **network))


@settings(max_examples=10)
@given(seeds)
def test_gamma_covers_every_slope_in_a_sector(seed):
    plain, rng = random_problem(seed), np.random.default_rng(seed)
    n = plain.system.sizes[0]
    # The slopes of expressions would take the sector's place.
    sector = with_nodes(plain, lambda node: replace(node, f=lambda x: 0.1 * x, sector_low=0.0, sector_high=0.3))
    gains = random_gains(plain, seed)
    proved, found = rmi.analyze(sector, gains).gamma, []
    for turn in [np.eye(n), -np.eye(n), *np.linalg.qr(rng.normal(size=(6, 6, n, n)))[0]]:
        linear = with_nodes(plain, lambda node, turn=turn: replace(node, A=node.A + 0.15 * (np.eye(n) + turn)))
        columns = stacked_map(linear, gains, [np.eye(size) for size in weight_sizes(plain)])
        found.append(np.linalg.norm(np.hstack(columns), 2))
    assert GammaFloor(sector).level <= min(found) <= max(found) <= proved


def weight_sizes(problem):
    nodes = problem.network.nodes
    return problem.system.states.total, sum(n.B.shape[1] for n in nodes), sum(2 for n in nodes if n.C is not None)


def test_the_sector_bound_is_reached_by_a_scalar_step():
    """e(1) = (0.5 + slope) e(0) + w, and only e(1) is weighed."""
    problem = scalar(A=0.5, C=0, L=lambda k: k, f=["0.3*sin(x1)"], lipschitz=0.3)
    assert rmi.analyze(problem, [[0.0]]).gamma == pytest.approx(np.hypot(0.8, 1), rel=1e-3)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(3))
def test_gamma_covers_every_coupling_in_an_interval(form, seed):
    problem = random_problem(seed, ["interval"], form, horizon=3)
    gains, system, interval = rmi.synthesize(problem).gains, problem.system, problem.network.inner
    B, D, L = system.process.gain.dense[0], system.sensor.gain.dense[0], system.L.dense[0]
    sizes = [len(B), len(B), *[B.shape[1], D.shape[1]] * 3]
    inputs, found = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1]), []
    for ends in np.random.default_rng(seed).random((30, 3, *interval.low.shape)) < 0.5:
        x, guess, rows = inputs[0], inputs[0] - inputs[1], [L @ inputs[1]]
        for k, K in enumerate(gains):
            A = system.A.dense[k] + np.kron(problem.network.outer, np.where(ends[k], interval.low, interval.high))
            following, predicted = A @ x + B @ inputs[2 + 2 * k], system.transition[k] @ guess
            error = following - predicted if form == "filter" else x - guess
            x, guess = (
                following,
                predicted + K @ (system.C.dense[system.form.sampled(k)] @ error + D @ inputs[3 + 2 * k]),
            )
            rows.append(L @ (x - guess))
        found.append(np.linalg.norm(np.vstack(rows), 2))
    assert max(found) <= rmi.analyze(problem, gains).gamma <= 1.5 * max(found)


@pytest.mark.parametrize("effect", ["lipschitz", "interval"])
def test_a_design_under_uncertainty_lowers_gamma(effect):
    node = rmi.Node(
        A=0.7, C=1, Q=0.01, R=1, **({"f": ["0.1*sin(x1)"], "lipschitz": 0.1} if effect == "lipschitz" else {})
    )
    inner = rmi.Interval(0.8, 1.2) if effect == "interval" else 1.0
    problem = rmi.Problem(rmi.Network([node] * 2, [[0, 0.1], [0.1, 0]], inner), 10)
    free = rmi.synthesize(problem).gamma
    for refine in (False, True):
        design = rmi.synthesize(problem.replace(hinf=rmi.HInfinity(0.4 * free)), refine=refine)
        assert design.analyze().gamma == pytest.approx(design.gamma)
        assert design.gamma <= 0.4 * free
