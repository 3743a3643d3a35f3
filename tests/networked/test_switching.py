"""Markov modes, against the coupled Riccati recursions and against every path of the chain."""

import json
from itertools import product

import numpy as np
import pytest

import rmi_design as rmi

# It is not reversible, and mode 1 is unstable by itself.
CHAIN = np.array([[0.7, 0.3, 0], [0, 0.5, 0.5], [0.6, 0.1, 0.3]])
A = np.array([[[0.5, 0.2], [0, 0.6]], [[1.1, 0], [0.3, 0.4]], [[0.2, 0.7], [-0.5, 0.1]]])
C, Q, R = np.array([[[1.0, 0]], [[1, 1]], [[0, 1]]]), (0.1, 0.2, 0.05), (0.1, 0.3, 0.02)
START = np.array([0.2, 0.8, 0])


def switching(horizon, channels=((), (), ()), start=START, **fields):
    nodes = [rmi.Node(A=A[i], C=C[i], Q=Q[i], R=R[i], P0=1, channel=channels[i]) for i in range(3)]
    return rmi.Problem(rmi.Switching(nodes, CHAIN, start), horizon, **fields)


def coupled_riccati(form, steps):
    """On E[e e' 1(mode)], as in Costa, Fragoso and Marques. It gives the last gains and the last covariance."""
    law, Z = START, START[:, None, None] * np.eye(2)

    def corrected(Z, law):
        K = np.array([Z[i] @ C[i].T @ np.linalg.pinv(C[i] @ Z[i] @ C[i].T + law[i] * R[i]) for i in range(3)])
        return K, Z - K @ C @ Z

    for _ in range(steps):
        if form == "predictor":
            K, Z = corrected(Z, law)
            K = A @ K
        Z = np.tensordot(CHAIN.T, A @ Z @ A.mT + (law * Q)[:, None, None] * np.eye(2), 1)
        law = law @ CHAIN
        if form == "filter":
            K, Z = corrected(Z, law)
    return K, Z.sum(axis=0)


@pytest.mark.parametrize("form", ["filter", "predictor"])
@pytest.mark.parametrize("horizon", [4, "infinite"])
def test_the_design_solves_the_coupled_riccati_recursions(form, horizon):
    design = rmi.synthesize(switching(horizon, form=form))
    gains, covariance = coupled_riccati(form, 300 if design.period else horizon)
    assert design.guarantee == "exact" and abs(design.gap) < 1e-8
    assert design.gains[-1] == pytest.approx(gains, abs=1e-7) and design.bounds[-1] == pytest.approx(covariance)


@pytest.mark.parametrize("form", ["filter", "predictor"])
def test_white_effects_stay_exact_and_others_hold(form):
    white = switching(6, [rmi.Fading(arrival_probability=0.7), rmi.PacketLoss(0.3), ()], form=form, gain_noise=0.1)
    design = rmi.synthesize(white)
    assert design.guarantee == "exact"
    assert rmi.simulate(design, 100_000).mse == pytest.approx(design.bound_trace, rel=0.03)
    joined = rmi.synthesize(switching("infinite", [rmi.EventTrigger(0.05), rmi.LogQuantizer(0.7), ()], form=form))
    assert joined.guarantee == "guaranteed" and rmi.simulate(joined, steps=40).bound_held and joined.decay < 1


def worst_mean_gain(transition, start, loops, steps):
    """Over disturbances that know the modes so far: each node of the tree of paths has entries of its own."""
    paths = [path for k in range(steps) for path in product(range(len(start)), repeat=k + 1)]
    chance = {path: start[path[0]] * np.prod(transition[path[:-1], path[1:]]) for path in paths}
    size, width = loops[0].shape
    d = np.eye(size * len(start) + (width - size) * len(paths))
    error = {(i,): d[size * i : size * i + size] / np.sqrt(start[i]) for i in range(len(start))}
    rows = [np.sqrt(start[i]) * error[i,] for i in range(len(start))]
    for j, path in enumerate(paths):
        if chance[path]:
            own = d[size * len(start) + (width - size) * j :][: width - size] / np.sqrt(chance[path])
            following = loops[path[-1]] @ np.vstack([error[path], own])
            error |= {(*path, i): following for i in range(len(start))}
            rows.append(np.sqrt(chance[path]) * following)
    return np.linalg.norm(np.vstack(rows), 2)


def test_gamma_is_the_largest_singular_value_over_the_paths():
    start, gains = np.array([0.2, 0.5, 0.3]), np.array([[[0.3], [0.1]], [[0.5], [0.2]], [[0.1], [0.0]]])
    loops = [np.hstack([A[i] - gains[i] @ C[i], np.eye(2), -gains[i]]) for i in range(3)]
    found = rmi.analyze(switching(4, start=start, form="predictor"), gains[None].repeat(4, axis=0)).gamma
    assert found == pytest.approx(worst_mean_gain(CHAIN, start, loops, 4), rel=1e-6)


def test_gamma_under_bursts_is_that_too():
    node = rmi.Node(A=0.9, C=1, Q=0.1, R=0.1, channel=[rmi.PacketLoss(0.25, burst=2)])
    chain, loops = np.array([[5 / 6, 1 / 6], [0.5, 0.5]]), [np.array([[0.4, 1, -0.5]]), np.array([[0.9, 1, 0]])]
    found = rmi.analyze(rmi.Problem(node, 5, form="predictor"), [[0.5]]).gamma
    assert found == pytest.approx(worst_mean_gain(chain, [0.75, 0.25], loops, 5), rel=1e-6)
    assert rmi.analyze(rmi.Problem(node, "infinite", form="predictor"), [[0.5]]).gamma == pytest.approx(
        rmi.analyze(rmi.Problem(node, 400, form="predictor"), [[0.5]]).gamma, rel=2e-3
    )


@pytest.mark.parametrize("horizon", [5, "infinite"])
def test_requirements_are_met_or_refuted(horizon):
    problem = switching(horizon)
    plain, least = rmi.synthesize(problem), rmi.least_gamma(problem)
    assert least.value < 0.97 * plain.gamma
    between = problem.replace(hinf=rmi.HInfinity((least.value + plain.gamma) / 2), gain_limit=rmi.GainLimit(entries=2))
    assert rmi.synthesize(between).analyze().met
    tight = problem.replace(limit=rmi.VarianceLimit(trace=0.999 * plain.bound_trace[1:].max()))
    assert rmi.check(tight).status == "infeasible"


@pytest.mark.parametrize("form", ["filter", "predictor"])
def test_a_running_estimator_follows_the_modes(form):
    problem, rng = switching(5, form=form), np.random.default_rng(0)
    modes, Y = [1, 1, 2, 0, 1, 2], rng.normal(size=5)
    stacks = {name: np.array(values)[modes] for name, values in {"A": A, "C": C}.items()}
    noises = {"Q": np.array(Q)[modes, None, None] * np.eye(2), "R": np.array(R)[modes, None, None]}
    known, told = (
        rmi.Problem(rmi.Node(**stacks, **noises, P0=1), 5, form=form),
        modes[1:] if form == "filter" else modes[:5],
    )
    design = rmi.synthesize(problem)
    along = rmi.Design.from_gains(known, design.gains[np.arange(5), told])
    for ours, theirs in ((rmi.Estimator(problem), rmi.Estimator(known)), (design.estimator(), along.estimator())):
        found, expected = ours.run(Y, modes=told), theirs.run(Y)
        assert found.states == pytest.approx(expected.states) and found.bounds == pytest.approx(expected.bounds)
        ours.reset(mode=1)
        for y, mode in zip(Y, told, strict=True):
            ours.reset(**ours.snapshot())
            ours.step(y, mode=mode)
        assert ours.state == pytest.approx(expected.states[-1])


def test_the_command_line_runs_the_switching_ring(cli, tmp_path):
    assert np.shape(
        json.loads(cli("design", "example:switching", "--out", "d.npz", "--json", "--report", "d.html").stdout)["gains"]
    ) == (60, 2, 8, 4)
    assert json.loads(cli("simulate", "d.npz", "--json").stdout)["bound_held"]
    (tmp_path / "y.csv").write_text("node0,node1,node2,node3,mode\n1,2,1,2,0\n1,,1,2,1\n")
    cli("estimate", "d.npz", "y.csv", "--report", "e.html")
    cli("export", "d.npz", "--out", "e.mat", "--out", "e.csv", "--out", "e.h")
    assert "gain in mode 1" in (tmp_path / "e.csv").read_text()
    cli("analyze", "example:switching", "--gains", "d.npz")
    cli("compare", "example:switching", "--set", "horizon=3", "--report", "c.html")


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: switching(3, start=[0.5, 0.4, 0]), "the sum 0.9"),
        (lambda: switching(3, [rmi.BinaryEncoding(4, 3), (), ()]), "Gaussian tails"),
        (lambda: switching(3, [rmi.PacketLoss(0.2, burst=3), (), ()]), "make the bursts modes"),
        (lambda: switching(3, [rmi.RandomDelay([0.5, 0.5]), (), ()]), "longest delay"),
        (lambda: rmi.Problem(rmi.Switching([rmi.Node(A=1)] * 2, [[1, 0], [0.5, 0.5]]), "infinite"), "keep coming back"),
        (lambda: rmi.synthesize(switching(3), "local"), "does not cover Switching"),
        (lambda: rmi.synthesize(switching(3)).inequality(0), "none has a program"),
        (lambda: rmi.Estimator(switching(3)).step(1.0), "must be told"),
        (lambda: rmi.Estimator(switching(3)).run([1.0, 1.0], modes=[0, 2]), "chance 0"),
        (lambda: rmi.simulate(rmi.Estimator(switching(3))), "simulate a design"),
        (lambda: rmi.Problem(rmi.Node(A=A), "infinite"), "Switching.*NormBounded"),
    ],
)
def test_what_is_not_covered_is_refused(make, reason):
    with pytest.raises(rmi.ProblemError, match=reason):
        make()


def test_a_guessed_first_mode_makes_the_bound_conditional():
    modes = [rmi.Node(A=0, C=1, Q=q, R=1) for q in (0.01, 100)]
    estimator = rmi.Estimator(rmi.Problem(rmi.Switching(modes, np.full((2, 2), 0.5)), 5))
    assert estimator.run(np.ones(5), modes=[0] * 5).guarantee == "conditional"
    told = estimator.run(np.ones(5), modes=[1] + [0] * 5)
    assert told.guarantee == "exact" and told.bounds[1].item() == pytest.approx(100 / 101)
    # Only mode 1 leads to mode 0, so nothing is guessed.
    found = rmi.Estimator(rmi.Problem(rmi.Switching(modes, [[0, 1], [1, 0]]), 5)).run(np.ones(2), modes=[0, 1])
    assert found.guarantee == "exact" and found.bounds[1].item() == pytest.approx(100 / 101)


def test_the_floor_says_that_it_covers_fixed_gains_alone():
    modes = [rmi.Node(A=0, C=1, Q=q, R=1) for q in (0.01, 100)]
    problem = rmi.Problem(rmi.Switching(modes, np.full((2, 2), 0.5)), 5)
    assert "best possible with fixed gains" in str(rmi.synthesize(problem))
    assert (
        "one gain for each step and mode" in rmi.check(problem.replace(limit=rmi.VarianceLimit(variances=0.6))).reason
    )


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        ({"delayed": {1: 0.1}}, {"channel": [rmi.RandomDelay([0.5, 0.5])]}, "longest delay"),
        ({"A": 0.5 * np.eye(2), "C": [[1, 0]]}, {"bias": rmi.Bias(A=0.5, Q=1)}, "biases"),
    ],
)
def test_modes_whose_states_mean_other_things_are_refused(first, second, cause):
    modes = [rmi.Node(**{"A": 0.5, "C": 1, "Q": 1, "R": 1} | own) for own in (first, second)]
    with pytest.raises(rmi.ProblemError, match=cause):
        rmi.synthesize(rmi.Problem(rmi.Switching(modes, [[0.8, 0.2], [0.4, 0.6]]), 4))


def test_no_sensor_is_taken_from_links_that_each_have_their_chance():
    network = rmi.Network([rmi.Node(A=0.5, C=1, Q=1, R=1)] * 2, protocol=rmi.RandomAccess([0.7, 0.3]))
    with pytest.raises(rmi.ProblemError, match="its own probability"):
        rmi.fewest_sensors(rmi.Problem(network, 4, limit=rmi.VarianceLimit(variances=2)))


def test_gamma_is_checked_where_the_state_drives_the_error_in_one_mode_alone():
    problem = switching(4, channels=([rmi.Fading(arrival_probability=0.8)], (), ()))
    gamma = rmi.synthesize(problem).gamma
    assert rmi.check(problem.replace(hinf=rmi.HInfinity(1.01 * gamma))).status == "feasible"
    assert rmi.check(problem.replace(hinf=rmi.HInfinity(0.01 * gamma)), time_limit=1).status != "feasible"


def by_a_real_sensor(design, triggers, chain, runs=40_000):
    """The mean-square error and the share of samples sent, with one eta and one held value. x(k+1) = x / 2 + w."""
    rng, gains = np.random.default_rng(1), np.asarray(design.gains)[..., 0, 0]
    triggers = [each or rmi.EventTrigger(0) for each in triggers]
    laws = [(t.threshold, t.memory if t.theta else 1, t.theta or np.inf) for t in triggers]
    threshold, memory, theta = np.transpose(laws)
    x = estimate = eta = held = np.zeros(runs)
    mode, errors, sent = rng.integers(2, size=runs), [], []
    for k in range(21):
        y = x + 0.001**0.5 * rng.normal(size=runs)
        fired = ((y - held) ** 2 > threshold[mode] + eta / theta[mode]) | (k == 0)
        held = np.where(fired, y, held)
        eta = memory[mode] * eta + np.isfinite(theta[mode]) * (threshold[mode] - (y - held) ** 2)
        if k:
            estimate = estimate / 2 + gains[(k - 1) % len(gains), mode] * (held - estimate / 2)
            errors.append(np.mean((x - estimate) ** 2))
            sent.append(fired.mean())
        x, mode = x / 2 + rng.normal(size=runs), (rng.random(runs) < np.asarray(chain)[mode, 1]).astype(int)
    return np.array(errors), np.mean(sent)


@pytest.mark.parametrize("horizon", [20, "infinite"])
@pytest.mark.parametrize(
    "second", [rmi.EventTrigger(0.001, 0.9, 1), rmi.EventTrigger(0, 0.5, 2), rmi.EventTrigger(0.3), None]
)
def test_a_sensor_has_one_eta_and_one_held_value_for_all_the_modes(second, horizon):
    triggers, chain = (rmi.EventTrigger(1, 0.9, 1), second), np.full((2, 2), 0.5)
    nodes = [rmi.Node(A=0.5, C=1, Q=1, R=0.001, channel=[each] if each else []) for each in triggers]
    design = rmi.synthesize(rmi.Problem(rmi.Switching(nodes, chain), horizon), objective="bound")
    errors, sent = by_a_real_sensor(design, triggers, chain)
    assert (errors < 1.02 * design.bound_trace[1:]).all()
    run = rmi.simulate(design, 40_000, steps=20 if design.period else None)
    assert run.mse[8:].mean() == pytest.approx(errors[7:].mean(), rel=0.02)
    assert run.transmission_rate == pytest.approx(sent, rel=0.01)


@pytest.mark.parametrize("horizon", [7, "infinite"])
def test_a_signal_that_rests_attains_the_savings_of_alternating_modes(horizon):
    triggers = rmi.EventTrigger(1, 0.9, 1), rmi.EventTrigger(0.1, 0.5, 4)
    nodes = [rmi.Node(A=0, C=1, channel=[each]) for each in triggers]
    network = rmi.Switching(nodes, [[0, 1], [1, 0]], [1, 0] if horizon == 7 else None)
    # Only the gain of mode 1 is not zero, and that mode has half the steps.
    gains = np.tile([[[0.0]], [[1.0]]], (7 if horizon == 7 else 1, 1, 1, 1))
    bound, eta = rmi.analyze(rmi.Problem(network, horizon), gains).bound_trace[-1], 0.0
    for k in range(7 if horizon == 7 else 401):
        eta = triggers[k % 2].memory * eta + triggers[k % 2].threshold
    assert bound == pytest.approx((0.1 + eta / 4) * (1 if horizon == 7 else 0.5))


def test_links_that_are_grouped_otherwise_in_each_mode_keep_their_own_memories():
    """Node 0's trigger never fires again, and node 1's only in mode 1."""
    never, always = [rmi.EventTrigger(1e9)], [rmi.EventTrigger(1e-18)]
    modes = [[rmi.Node(A=0, C=1, Q=1, P0=1, channel=own) for own in (never, last)] for last in (never, always)]
    problem = rmi.Problem(rmi.Switching(list(map(rmi.Network, modes)), np.full((2, 2), 0.5)), 30)
    first = rmi.simulate(rmi.synthesize(problem, objective="bound"), 4).first_run
    changed = np.diff(first["received"][1:], axis=0) != 0
    assert not changed[:, 0].any() and (changed[:, 1] == first["modes"][2:]).all()


@pytest.mark.parametrize("form", ["filter", "predictor"])
@pytest.mark.parametrize("disturbance", ["worst-case", "white"])
def test_a_mode_that_the_chain_never_reaches_changes_nothing(form, disturbance):
    calm, wild = (rmi.Node(A=a, C=1, Q=1, R=1) for a in (0.5, 3))
    fields = {"form": form, "hinf": rmi.HInfinity(5, disturbance=disturbance)}
    alone = rmi.synthesize(rmi.Problem(calm, 20, **fields))
    for start in ([1, 0], None):
        problem = rmi.Problem(rmi.Switching([calm, wild], [[1, 0], [0.5, 0.5]], start), 20, **fields)
        design = rmi.synthesize(problem)
        assert (design.gamma, design.mean_trace) == pytest.approx((alone.gamma, alone.mean_trace))
    assert rmi.least_gamma(problem).value == pytest.approx(rmi.least_gamma(alone.problem).value, rel=0.01)


def test_a_mode_counts_in_gamma_only_at_the_steps_at_which_it_can_occur():
    """The chain starts in mode 0 and then stays in mode 1, so this is one system that varies in time."""
    modes = rmi.Switching([rmi.Node(A=a, C=1) for a in (3, 0.5)], [[0, 1], [0, 1]], [1, 0])
    varying = rmi.Node(A=np.reshape([3] + [0.5] * 5, (6, 1, 1)), C=1)
    found, same = (rmi.analyze(rmi.Problem(each, 6, form="predictor"), [[0.2]]).gamma for each in (modes, varying))
    assert found == pytest.approx(same)
