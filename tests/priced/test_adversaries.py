"""The priced bound, against adversaries who choose the terms to hurt one step."""

from dataclasses import replace
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from plants import generator, pendulum, tanh_ring

import rmi_design as rmi
from rmi_design.bounds.alternatives.stored import Stored
from rmi_design.bounds.recursion import follow
from rmi_design.bounds.terms.method import LoopMethod

TURN = 0.9 * np.array([[np.cos(1), np.sin(1)], [-np.sin(1), np.cos(1)]])


class Scripted(rmi.Effect):
    """It adds errors[k], whose length is at most 0.1."""

    uses_power = varies = False

    def __init__(self, errors=None):
        self.errors = errors

    def sample(self, signal, link):
        return signal + self.errors[link.k]

    def error(self, power, k):
        return rmi.ErrorTerm(0.01 * np.eye(power.shape[-1]))


@pytest.mark.parametrize("lost", [0, 1e-9], ids=["closed form", "duel"])
def test_one_step_breaks_the_mean_over_time_and_attains_the_bound(lost):
    def problem(errors=None):
        node = rmi.Node(A=TURN, C=[1, 0], channel=[Scripted(errors), *[rmi.PacketLoss(lost)] * bool(lost)])
        return rmi.Problem(node, "infinite", form="predictor")

    K, steps = np.array([[0.1], [-0.05]]), 80
    F = TURN - K @ [[1, 0]]
    # No errors of that size give a larger mean square over time than the sine at the peak of the response.
    peak = max(abs(np.linalg.solve(z * np.eye(2) - F, K)[0, 0]) for z in np.exp(1j * np.linspace(0, np.pi, 2000)))
    errors = [0.1 * np.sign((np.linalg.matrix_power(F, steps - 1 - k) @ K)[0, 0]) for k in range(steps)]
    design = rmi.Design.from_gains(problem([*errors, 0]), K)
    run = rmi.simulate(design, 2, steps=steps)
    hurt = run.covariance[-1, 0, 0]
    assert run.covariance[:, 0, 0].mean() < (0.1 * peak) ** 2 < hurt / 1.3
    assert hurt <= design.variances[0, 0] <= 1.006 * hurt and run.bound_held
    assert design.bounds[0, 0, 0] > 1.3 * hurt


def moments_under(problem, gains, slopes):
    """The error's moment at the last step, when the Jacobian of f is slopes[k]."""
    (A, _, C, Q, R, _), P = problem.matrices(), problem.matrices().P0
    for K, J in zip(gains, slopes, strict=True):
        keep = np.eye(len(A)) - K @ C
        P = keep @ ((A + J) @ P @ (A + J).T + Q) @ keep.T + K @ R @ K.T
    return P


def test_slopes_that_are_chosen_for_one_state_attain_its_bound():
    node = rmi.Node(A=TURN, C=[1, 0], f=["0", "0.3*sin(x1)"], slopes="auto", P0=np.outer([1, 0.3], [1, 0.3]))
    problem, gains = rmi.Problem(node, 7), np.tile([[0.2], [0.1]], (7, 1, 1))
    corner, found = 0.3 * np.outer([0, 1], [1, 0]), rmi.analyze(problem, gains)
    each = np.array(
        [
            moments_under(problem, gains, np.multiply.outer(signs, corner)).diagonal()
            for signs in product((-1, 1), repeat=7)
        ]
    )
    worst = each.max(axis=0)
    assert (worst <= found.variances[-1]).all() and (found.variances[-1] <= 1.02 * worst).all()
    assert each.sum(axis=1).max() <= found.bound_trace[-1] < 0.9 * np.trace(found.bounds[-1])


@pytest.mark.parametrize(("make", "size", "share"), [(pendulum, 0.1962, 0.75), (generator, 0.9048, 0.85)])
def test_an_adversary_who_sees_the_error_comes_near_the_steady_bound(make, size, share):
    design, rng, errors = rmi.synthesize(make()), np.random.default_rng(0), np.zeros((20_000, 2))
    (A, _, C, Q, R, _), K = design.problem.matrices(), design.gains[0]
    keep = np.eye(2) - K @ C
    for left in reversed(range(60)):
        # The slope takes the sign that adds the most to the last step's error.
        to_last, errors, read = np.linalg.matrix_power(keep @ A, left) @ keep, errors @ A.T, np.abs(errors[:, 0])
        errors[:, 1] += size * read * np.sign(errors @ to_last.T @ to_last[:, 1])
        errors = (errors + rng.normal(size=errors.shape) @ Q**0.5) @ keep.T + rng.normal(
            size=(len(errors), 1)
        ) @ R**0.5 @ K.T
    assert share * design.mean_trace < (errors**2).sum(axis=1).mean() <= design.mean_trace


def worst_by_sdp(K, weight, steps, form, arrival):
    """The largest E e' weight e over all second moments that the terms admit. nu = [e; r; w; v; d]."""
    e, r, w, v, d = np.split(np.eye(9), [2, 3, 5, 7])
    moved = TURN @ e + [[0], [1]] @ r + 0.3 * w
    innovation = (moved if form == "filter" else e) + 0.2 * v + d
    P, constraints = 0.5 * np.eye(2), []
    for _ in range(steps):
        M, noises = cp.Variable((9, 9), PSD=True), np.vstack([w, v])
        constraints += [e @ M @ e.T == P, noises @ M @ noises.T == np.eye(4), noises @ M @ np.vstack([e, r]).T == 0]
        constraints += [M[2, 2] <= 0.3**2 * M[0, 0], d @ M @ d.T << 0.01 * np.eye(2)]
        constraints += [w @ M @ d.T == 0] * (form == "predictor")
        used = moved - K @ innovation
        P = arrival * used @ M @ used.T + (1 - arrival) * moved @ M @ moved.T
    return cp.Problem(cp.Maximize(cp.trace(weight @ P)), constraints).solve(solver="CLARABEL")


@pytest.mark.parametrize(("form", "arrival"), [("filter", 0.7), ("predictor", 1.0)])
def test_the_prices_give_the_worst_second_moments(form, arrival):
    channel = [Scripted(), *[rmi.PacketLoss(1 - arrival)] * (arrival < 1)]
    node = rmi.Node(A=TURN, C=np.eye(2), Q=0.09, R=0.04, P0=0.5, f=["0", "0.3*sin(x1)"], slopes="auto", channel=channel)
    K, on = np.array([[0.5, 0.2], [-0.3, 0.4]]), np.array([[1.0, -2.0]])
    found = rmi.analyze(rmi.Problem(node, 4, form=form, limit=rmi.VarianceLimit(variances=1, on=on)), K)
    for bound, weight in (
        (found.bound_trace[-1], np.eye(2)),
        (found.variances[-1, 1], np.diag([0, 1])),
        (found.usage[-1], on.T @ on),
    ):
        worst = worst_by_sdp(K, weight, 4, form, arrival)
        assert (1 - 1e-6) * worst <= bound <= 1.004 * worst


def test_losses_in_bursts_that_forget_at_once_are_priced_as_independent_ones():
    """The one has a price in each mode of the chain, and the other has none."""
    node = pendulum().network.nodes[0]
    gains = rmi.synthesize(pendulum()).gains[0]
    modes = [replace(node, channel=[rmi.PacketLoss(chance)]) for chance in (1e-9, 1 - 1e-9)]
    switching = rmi.analyze(rmi.Problem(rmi.Switching(modes, [[0.8, 0.2]] * 2), 25, form="predictor"), gains)
    independent = rmi.analyze(rmi.Problem(replace(node, channel=[rmi.PacketLoss(0.2)]), 25, form="predictor"), gains)
    # An adversary who knows this step's mode gains a little.
    assert 1 <= switching.mean_trace / independent.mean_trace < 1.02
    assert switching.bound_trace[-1] < 0.97 * np.trace(switching.bounds[-1])


def test_a_storage_function_covers_a_ring_on_which_the_joins_do_not_settle():
    problem = tanh_ring(12)
    gains = np.kron(np.eye(12), [[0.45], [0.1]])
    design = rmi.Design.from_gains(problem, gains)
    assert isinstance(design._analysis._path.method.rule, Stored) and design.decay < 1
    # With every slope at its most, and then with none.
    for slope in 0.3, 0.0:
        P = moments_under(problem, [gains] * 60, [slope * np.eye(24)] * 60)
        assert np.linalg.eigvalsh(design.bounds[0] - P)[0] > 0 and (P.diagonal() <= design.variances[0]).all()
    assert design.mean_trace < 1.25 * np.trace(moments_under(problem, [gains] * 60, [0.3 * np.eye(24)] * 60))
    start = design._from_start(80)
    for k in 1, 3, 10, 30:
        P = moments_under(problem, [gains] * k, [0.3 * np.eye(24)] * k)
        assert np.trace(P) <= start.bound_trace[k] and (P.diagonal() <= start.variances[k]).all()
    assert start.bound_trace[-1] == pytest.approx(design.mean_trace, rel=0.005)


def test_a_running_storage_function_follows_missing_samples():
    problem, gains = tanh_ring(12), np.kron(np.eye(12), [[0.45], [0.1]])
    estimator, used = rmi.Design.from_gains(problem, gains).estimator(), []
    for k in range(30):
        missing = np.full(12, 5 <= k < 20)
        estimator.step(np.where(missing, np.nan, 0.0))
        used.append(gains * ~missing)
        assert np.linalg.eigvalsh(estimator.bound - moments_under(problem, used, [0.3 * np.eye(24)] * len(used)))[0] > 0


def test_the_storage_step_is_attained_by_one_state():
    """The slope is at its most, and the link's error lines up with all the rest."""
    node = rmi.Node(A=0.5, C=1, Q=0.2, R=0.3, P0=2, f=["0.2*sin(x1)"], slopes="auto", channel=[Scripted()])
    K, weight = 0.4, 3.0
    # The best price of a term that is 0.2 times the error, where the error is carried by 0.3 and the term by 0.6.
    price = weight * 0.6 * (0.6 + 0.3 / 0.2)
    rule = Stored(weights=np.array([[[weight]]]), prices=np.array([[price]]))
    path = follow(LoopMethod(rmi.Problem(node, 1)).under(rule), np.array([[[K]]]))
    worst = (np.sqrt((1 - K) ** 2 * (0.7**2 * 2 + 0.2) + K**2 * 0.3) + 0.1 * K) ** 2
    assert worst <= path.bounds[1].item() <= (1 + 1e-7) * worst
