"""A step's inequalities and the user's own demands, against programs written directly in CVXPY."""

import json
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from networks import pair, ring, scalar, seeds, tracker, trio
from random_networks import EXACT, covariance, random_mix, random_problem, requirements_from
from scipy.optimize import minimize

import rmi_design as rmi
from rmi_design.design.inequality.energy import on_errors


def replayed(path):
    """The solution of an SDPA file: minimise c'x subject to sum x_i F_i - F_0 >= 0."""
    lines = [line.split() for line in path.read_text().splitlines() if line[0] not in '*"']
    count, sizes, cost = int(lines[0][0]), [abs(int(size)) for size in lines[2]], np.array(lines[3], dtype=float)
    blocks = [np.zeros((count + 1, size, size)) for size in sizes]
    for matrix, block, i, j, value in lines[4:]:
        F = blocks[int(block) - 1][int(matrix)]
        F[int(i) - 1, int(j) - 1] = F[int(j) - 1, int(i) - 1] = float(value)
    x = cp.Variable(count)
    cones = [cp.reshape(x @ F[1:].reshape(count, -1), F[0].shape, order="C") - F[0] >> 0 for F in blocks]
    cp.Problem(cp.Minimize(cost @ x), cones).solve(solver="CLARABEL")
    return x.value


def test_a_limit_on_each_entry_by_name_or_by_hand():
    problem = pair().replace(limit=None)
    named = rmi.synthesize(problem.replace(gain_limit=rmi.GainLimit(entries=0.4)))
    by_hand = rmi.synthesize(problem, constraints=lambda K, k: [cp.abs(K) <= 0.4])
    for design in (named, by_hand):
        np.testing.assert_allclose(design.gains[0], 0.4 * np.eye(2), atol=1e-6)
        assert design.mean_trace == pytest.approx(0.392, abs=1e-6)
    assert np.abs(named.gains).max() <= 0.4


@settings(max_examples=12)
@given(seeds)
def test_constraints_and_penalties_match_a_direct_program(seed):
    rng = np.random.default_rng(seed)
    A, C, P, R = rng.normal(size=(3, 3)), rng.normal(size=(2, 3)), covariance(rng, 3), covariance(rng, 2)
    problem = rmi.Problem(rmi.Node(A=A, C=C, Q=0.1, R=R, P0=P), 1, form="predictor")
    size, weight = 0.7 * np.linalg.norm(rmi.synthesize(problem).gains[0], 2), rng.uniform(0, 0.5)
    K = cp.Variable((3, 2))
    cost = cp.sum_squares((A - K @ C) @ np.linalg.cholesky(P)) + cp.sum_squares(K @ np.linalg.cholesky(R))
    direct = cp.Problem(cp.Minimize(cost + weight * cp.sum(cp.abs(K))), [cp.sigma_max(K) <= size, K[0, 0] == 0])
    direct.solve(solver="CLARABEL")
    design = rmi.synthesize(
        problem,
        constraints=lambda K, k: [cp.sigma_max(K) <= size, K[0, 0] == 0],
        penalty=lambda K, k: weight * cp.sum(cp.abs(K)),
    )
    np.testing.assert_allclose(design.gains[0], K.value, atol=2e-3)
    assert design.mean_trace + weight * np.abs(design.gains).sum() == pytest.approx(direct.value + 0.3, rel=1e-5)
    np.testing.assert_allclose(design.inequality(0).solve(), K.value, atol=2e-3)


@pytest.mark.parametrize(
    "demand", [{"constraints": lambda K, k: [cp.abs(K) >= 1]}, {"penalty": lambda K, k: -cp.norm(K)}]
)
def test_what_is_not_convex_is_refused(demand):
    with pytest.raises(rmi.ProblemError, match="convex"):
        rmi.synthesize(pair(), **demand)


@pytest.mark.parametrize("refine", [False, True])
def test_the_norm_and_the_change_of_the_gains_are_limited(refine):
    problem = ring(3, 8).replace(gain_limit=rmi.GainLimit(norm=0.5, change=0.02))
    gains = rmi.synthesize(problem, refine=refine).gains
    assert 0.49 < np.linalg.norm(gains, 2, axis=(1, 2)).max() <= 0.5 * (1 + 1e-9)
    assert 0.019 < np.abs(np.diff(gains, axis=0)).max() <= 0.02 * (1 + 1e-9)
    assert not rmi.analyze(problem, rmi.synthesize(ring(3, 8))).met


@settings(max_examples=8)
@given(seeds)
def test_the_solution_of_a_step_is_its_gain(seed):
    design = rmi.synthesize(random_problem(seed, random_mix(seed, (*EXACT, "loss", "correlation", "gain-noise"))))
    np.testing.assert_allclose(design.inequality(3).solve(), design.gains[3], atol=2e-3)


def test_a_step_under_gamma_and_a_limit_is_replayed_from_its_file(tmp_path):
    design = rmi.synthesize(requirements_from(3))
    step = design.inequality(2)
    step.write(tmp_path / "step.dat-s")
    free = design.gains[2][design.problem.pattern.free]
    assert "energy" in step.blocks or not design.refined
    np.testing.assert_allclose(replayed(tmp_path / "step.dat-s")[: len(free)], free, atol=2e-3)


def test_the_dual_is_the_price_of_the_limit(tmp_path):
    design = rmi.synthesize(pair(0.2))
    step = design.inequality(0)
    fall = (design.mean_trace - rmi.synthesize(pair(0.2002)).mean_trace) / 0.001
    assert step.active["the matrix limit"].item() == pytest.approx(fall, rel=0.01)
    assert "(active)" in step._repr_latex_() and "the matrix limit" in str(step)
    step.write(tmp_path / "step.dat-s")
    np.testing.assert_allclose(replayed(tmp_path / "step.dat-s")[:2], design.gains[0].diagonal(), atol=1e-4)


def test_an_error_carries_the_step_that_failed():
    with pytest.raises(rmi.DesignError) as caught:
        rmi.synthesize(scalar(5, limit=rmi.VarianceLimit(variances=0.1)))
    assert caught.value.inequality.k == 0 and caught.value.inequality.status == "infeasible"


def test_the_formation_needs_the_sdp(cli):
    problem = rmi.example("formation")
    with pytest.raises(rmi.DesignError):
        rmi.synthesize(problem, solver="closed-form")
    design = rmi.synthesize(problem)
    assert len(design.active_steps) >= 10 and rmi.simulate(design, 2000, workers=1).bound_held
    shown = cli("inequality", "example:formation", "--step", 30, "--json", "--out", "step.dat-s")
    np.testing.assert_allclose(json.loads(shown.stdout)["solution"], design.gains[30], atol=2e-3)


def test_a_solver_that_is_missing_or_fails_gives_no_earlier_gain():
    step = rmi.synthesize(rmi.Problem(rmi.Node(A=0.9, C=1, Q=0.1, R=1), 3)).inequality(1)
    assert step.solve() is not None
    with pytest.raises(rmi.ProblemError, match="unknown CVXPY solver 'NOSUCH'"):
        step.solve("NOSUCH")
    assert step.solve("SCIPY") is None and step.status == "failed" and step.solution is None


def test_every_variable_of_an_sdpa_file_is_in_some_block(tmp_path):
    network = rmi.Network([rmi.Node(A=0.9, C=1, Q=0.1, R=1)] * 3, protocol=rmi.RoundRobin())
    rmi.synthesize(rmi.Problem(network, 4)).inequality(2).write(tmp_path / "step.dat-s")
    rows = [line.split() for line in (tmp_path / "step.dat-s").read_text().splitlines() if line[0] != "*"]
    assert {int(row[0]) for row in rows[4:]} == set(range(int(rows[0][0]) + 1))


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
def test_a_steady_step_under_gamma_gives_the_designs_gain(solver):
    problem = rmi.Problem(rmi.Node(A=0.9, C=1, Q=0.1, R=1), "infinite", form="predictor", hinf=rmi.HInfinity(1.6))
    design = rmi.synthesize(problem, solver=solver)
    np.testing.assert_allclose(design.inequality(0).solve(), design.gains[0], atol=1e-4)


def test_a_limit_that_only_a_joint_moment_proves_is_left_out_with_a_note():
    design = rmi.synthesize(rmi.example("robust"))
    step = design.inequality(0)
    assert step.solve() is not None and any("did not come from this program" in note for note in step.notes)
    assert any("a tighter bound" in note for note in step.notes)


def behind(link, horizon=12, share=0.9):
    """A node whose gamma presses."""
    node = rmi.Node(A=[[0.9, 0.3], [-0.2, 0.8]], C=[1, 0.2], Q=0.1, R=0.2, P0=0.2, channel=link)
    problem = rmi.Problem(node, horizon)
    return problem.replace(hinf=rmi.HInfinity(share * rmi.synthesize(problem, objective="bound").gamma))


LINKS = {"perfect": [], "quantizer": [rmi.UniformQuantizer(0.5)], "trigger": [rmi.EventTrigger(0.05)]}


@pytest.mark.parametrize(
    ("link", "horizon"), [*product(LINKS.values(), [12, "infinite"]), ([rmi.PacketLoss(0.1)], 12)], ids=str
)
def test_the_program_and_its_file_give_the_gain_that_the_pass_made(link, horizon, tmp_path):
    design = rmi.synthesize(behind(link, horizon), objective="bound")
    k = len(design.gains) // 2
    design.save(tmp_path / "design.npz")
    step = rmi.load_design(tmp_path / "design.npz").inequality(k)
    step.write(tmp_path / "step.dat-s")
    assert design.sdp_steps and "energy" in step.blocks and not any("did not come" in note for note in step.notes)
    np.testing.assert_allclose(step.solve(), design.gains[k], atol=5e-4)
    np.testing.assert_allclose(replayed(tmp_path / "step.dat-s")[:2], design.gains[k].ravel(), atol=5e-4)


@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
@pytest.mark.parametrize("push", [-0.15, 0.15])
def test_the_program_improves_on_a_perturbed_gain(link, push):
    problem = behind(link)
    design = rmi.synthesize(problem, objective="bound")
    gains = design.gains.copy()
    gains[5] += push
    perturbed = rmi.Design.from_gains(problem, gains)
    gains[5] = perturbed.inequality(5).solve()
    mended = rmi.analyze(problem, gains)
    assert perturbed.status == "not met" or mended.mean_trace < perturbed.mean_trace
    assert mended.gamma < problem.hinf.gamma * (1 + 1e-6) and mended.mean_trace < 1.002 * design.mean_trace
    np.testing.assert_allclose(gains[5], design.gains[5], atol=abs(push) / 4)


def test_the_block_of_gamma_is_gamma_itself():
    """With the other gains fixed, a gain on the block's edge gives the whole map to the errors the norm gamma."""
    problem = tracker(10, 1.1)
    gains = rmi.synthesize(tracker(10, 1.05)).gains
    step = rmi.Design.from_gains(problem, gains).inequality(4)
    A, _, C, _, _, L = problem.matrices()
    for direction in np.array([[1, 0], [-1, 0], [0, 1], [1, -1]]):
        cp.Problem(cp.Maximize(direction @ step.gain[:, 0]), list(step.blocks.values())).solve(solver="CLARABEL")
        # The columns are e(0), and each step's w and v.
        error, outputs = np.eye(2, 22), [L @ np.eye(2, 22)]
        for k, K in enumerate([*gains[:4], step.gain.value, *gains[5:]]):
            predicted = A @ error + np.outer([0.005, 0.1], np.eye(22)[2 + 2 * k])
            error = predicted - K @ (C @ predicted + np.eye(22)[3 + 2 * k])
            outputs.append(L @ error)
        assert np.linalg.norm(np.vstack(outputs), 2) == pytest.approx(1.1, rel=1e-5)


def test_the_block_of_an_uncertain_plant_reaches_up_to_gamma():
    """The state drives the error here. The certificate may find a better multiplier than the block's."""
    uncertain = rmi.NormBounded([[0.3], [0.1]], [[0.5, 0.5]])
    node = rmi.Node(A=[[0.7, 0.3], [-0.2, 0.6]], C=[1, 0.2], Q=0.1, R=0.2, P0=0.2, uncertainty=[uncertain])
    problem = rmi.Problem(node, 6, hinf=rmi.HInfinity(2.022))
    gains, reached = rmi.least_gamma(problem).design.gains.copy(), []
    step = rmi.Design.from_gains(problem, gains).inequality(3)
    for direction in np.array([[1, 0], [-1, 0], [0, 1], [0, -1]]):
        cp.Problem(cp.Maximize(direction @ step.gain[:, 0]), list(step.blocks.values())).solve(solver="CLARABEL")
        gains[3] = step.gain.value
        reached.append(rmi.analyze(problem, gains).gamma / 2.022)
    assert 0.995 < max(reached) <= 1


def test_the_rows_that_no_gain_moves_are_split_off():
    rng = np.random.default_rng(0)
    T, moved, half = rng.normal(size=(5, 7)), rng.normal(size=(3, 7)), rng.normal(size=(5, 5))
    weight, whole = half @ half.T, T - np.vstack([np.zeros((2, 7)), moved])
    rows, rest = on_errors(T, weight, slice(2, 5))
    np.testing.assert_allclose((rows - moved).T @ weight[2:, 2:] @ (rows - moved) + rest, whole.T @ weight @ whole)


def test_losses_that_are_rare_leave_the_cost_as_it_is_without_them():
    steps = [rmi.synthesize(behind(link)).inequality(5) for link in ([], [rmi.PacketLoss(1e-7)])]
    for step in steps:
        blocks = [block for name, block in step.blocks.items() if "H-infinity" not in name]
        assert len(blocks) < len(step.blocks)
        cp.Problem(step.program.objective, blocks).solve(solver="CLARABEL")
    np.testing.assert_allclose(steps[1].gain.value, steps[0].gain.value, atol=2e-3)


def test_a_later_limit_is_in_the_cost_at_its_price():
    """The bound peaks at step 3, where that step's own gain can do little about it."""
    node = rmi.Node(A=[[0.7, 0.2], [-0.1, 0.6]], C=[1, 0], Q=0.1, R=0.2, P0=1)
    free = rmi.Problem(rmi.Network([node] * 2, [[0, 0.4], [0.4, 0]]), 5, form="predictor")
    closed = rmi.synthesize(free)
    problem = free.replace(limit=rmi.VarianceLimit(matrix=0.98 * np.linalg.eigvalsh(closed.bounds[1:]).max()))
    design = rmi.synthesize(problem, refine=True)
    assert 3 in design.active_steps and not design.notes
    assert np.abs(design.gains[0] - closed.gains[0]).max() > 0.02

    def analysis(x):
        return rmi.analyze(problem, x.reshape(5, 4, 1) * (closed.gains != 0))

    room = {"type": "ineq", "fun": lambda x: 1 - analysis(x).usage[1:]}
    best = minimize(lambda x: analysis(x).mean_trace, closed.gains.sum(axis=2).ravel(), constraints=room, tol=1e-10).x
    np.testing.assert_allclose(design.inequality(0).solve().sum(axis=1), best[:4], atol=3e-3)


def test_every_gain_within_a_steady_block_meets_gamma_for_ever():
    problem = tracker("infinite", 1.1)
    step = rmi.synthesize(problem).inequality(0)
    reached = []
    for direction in np.array([[1, 0], [-1, 0], [0, 1], [0, -1]]):
        cp.Problem(cp.Maximize(direction @ step.gain[:, 0]), list(step.blocks.values())).solve(solver="CLARABEL")
        reached.append(step.gain.value)
        assert rmi.analyze(problem, step.gain.value).gamma < 1.1 * (1 + 1e-6)
    assert np.ptp(reached, axis=0).min() > 1e-3


def test_the_cost_is_the_mean_trace_with_the_other_gains_fixed():
    problem = trio([rmi.PacketLoss(0.3, burst=3)], horizon=6)
    gains = rmi.synthesize(problem).gains * np.random.default_rng(0).uniform(0.5, 1.5, (6, 6, 3))

    def mean_trace(free):
        return rmi.analyze(problem, [*gains[:2], np.where(gains[2] != 0, free.reshape(6, 1), 0), *gains[3:]]).mean_trace

    best = minimize(mean_trace, gains[2].sum(axis=1), method="BFGS").x
    np.testing.assert_allclose(rmi.Design.from_gains(problem, gains).inequality(2).solve().sum(axis=1), best, atol=1e-3)


def test_a_requirement_with_no_block_is_priced_and_says_so():
    design = rmi.synthesize(tracker("infinite", decay=0.6))
    step = design.inequality(0)
    assert "The decay rate has no block here. It enters the cost at its price." in step.notes
    np.testing.assert_allclose(step.solve(), design.gains[0], atol=1e-4)
    for link, horizon in [(rmi.PacketLoss(0.1, burst=2), 5), (rmi.PacketLoss(0.1), "infinite")]:
        design = rmi.synthesize(behind([link], horizon, 0.97), solver="clarabel")
        step = design.inequality(0)
        assert "Gamma has no block here. It enters the cost at its price." in step.notes and not design.notes
        np.testing.assert_allclose(step.solve(), design.gains[0], atol=1e-4)


def test_a_saved_look_ahead_that_does_not_fit_is_not_used(tmp_path):
    design = rmi.synthesize(tracker(6, 1.1))
    design.save(tmp_path / "design.npz")
    arrays = dict(np.load(tmp_path / "design.npz"))
    np.savez(tmp_path / "other.npz", **arrays | {"outlook_prices": np.ones(3)})
    step = rmi.load_design(tmp_path / "other.npz").inequality(3)
    assert "did not come from this program" in step.notes[-1] and step.solve() is not None
    np.savez(tmp_path / "damaged.npz", **arrays | {"outlook_prices": np.array([np.nan])})
    with pytest.raises(rmi.ProblemError, match="damaged"):
        rmi.load_design(tmp_path / "damaged.npz")


NODE = {"A": [[0.9, 0.3], [-0.1, 0.7]], "C": [1, 0.2], "Q": 0.1, "R": 0.2, "P0": 1}


@pytest.mark.parametrize(
    ("constraint", "entry", "most"),
    [
        (lambda K: np.array([[0.3], [np.inf]]) >= K, 0, 0.3),
        (lambda K: np.array([[0.3], [1e7]]) >= K, 0, 0.3),
        (lambda K: 1e-4 * K <= 3e-5, 0, 0.3),
        (lambda K: cp.inv_pos(-K[1, 0]) <= 10, 1, -0.1),
    ],
    ids=["beside infinity", "beside a large entry", "in small numbers", "outside an atom's domain"],
)
def test_no_constraint_passes_for_met_when_it_is_not(constraint, entry, most):
    design = rmi.synthesize(rmi.Problem(rmi.Node(**NODE), 3), constraints=lambda K, k: [constraint(K)])
    assert design.gains[:, entry].max() == pytest.approx(most, abs=1e-5)
    np.testing.assert_allclose(design.inequality(1).solve(), design.gains[1], atol=1e-3)


@pytest.mark.parametrize(
    ("demand", "message"),
    [
        ({"constraints": lambda K, k: [cp.Parameter() >= K]}, "Parameter has no value"),
        ({"constraints": lambda K, k: [np.nan >= K]}, "NaN"),
        ({"penalty": lambda K, k: np.nan}, "NaN"),
    ],
)
def test_a_demand_with_no_numbers_is_refused(demand, message):
    with pytest.raises(rmi.ProblemError, match=message):
        rmi.synthesize(pair(), **demand)


def test_a_papers_own_inequalities_give_its_gain():
    design = rmi.synthesize(rmi.example("binary-encoding").replace(horizon=2), "published", "clarabel")
    step = design.inequality(1)
    assert {"(34)", "(35), state", "(35), process noise"} <= set(step.active) and not step.notes
    np.testing.assert_allclose(step.solution, design.gains[1], atol=5e-3)


@pytest.mark.parametrize("limit", [rmi.GainLimit(entries=0.4), rmi.GainLimit(norm=0.4)])
def test_a_gain_limit_is_a_block_of_the_step(limit):
    step = rmi.synthesize(pair().replace(limit=None, gain_limit=limit)).inequality(0)
    np.testing.assert_allclose(step.solve(), 0.4 * np.eye(2), atol=1e-5)
    assert [name for name in step.active if name.endswith(("(entries)", "(norm)"))]


def test_the_sdp_of_a_noisy_gain_matches_the_moments_written_out():
    """Each entry of K is applied times 1 + 0.1 xi, which adds 0.01 K^2 (P + R) to its node's variance."""
    A, K = np.array([[0.6, 0.3], [0.3, 0.6]]), cp.Variable(2)
    loop, noise = A - cp.diag(K), 2 * 0.05 + (0.1 + 0.01 * 1.1) * cp.sum_squares(K)
    limit = cp.sum_squares(np.array([1, -1]) @ loop) + noise <= 0.21
    least = cp.Problem(cp.Minimize(cp.sum_squares(loop) + noise), [limit]).solve(solver="CLARABEL")
    design = rmi.synthesize(pair(0.21).replace(gain_noise=0.1))
    assert design.sdp_steps == 1 and design.mean_trace == pytest.approx(least, rel=1e-5)
    for gain in design.gains[0], design.inequality(0).solve():
        np.testing.assert_allclose(gain.diagonal(), K.value, atol=1e-4)


def test_gains_that_have_broken_gamma_leave_a_step_without_its_block():
    step = rmi.Design.from_gains(tracker(10, 1.1), np.zeros((2, 1))).inequality(9)
    assert "energy" not in step.blocks and step.solve() is not None
    assert any("have broken it" in note for note in step.notes)
