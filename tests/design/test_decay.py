"""The decay rate, against the eigenvalues of the moments' Kronecker matrix."""

import numpy as np
import pytest

import rmi_design as rmi

LOSS = 0.1


def canal(outer, delay=12, **fields):
    inflow = np.array([[0, 0.003, 0], [0, 0, 0], [0, 0, 0]])
    A, channel = [[1, 0, -0.003], [0, 0.8, 0], [0, 0, 1]], [rmi.PacketLoss(LOSS)]
    pool = rmi.Node(A=A, delayed={delay: inflow}, Q=[1e-8, 1e-4, 1e-5], C=[1, 0, 0], R=2.5e-5, channel=channel)
    return rmi.Problem(rmi.Network([pool] * len(outer), outer, -inflow), "infinite", **fields)


def by_kronecker(A, C, K, loss):
    """Each output is lost by itself."""
    mean = A - (1 - loss) * K @ C @ A
    lost = [np.outer(column, row) for column, row in zip(K.T, C @ A, strict=True)]
    moments = np.kron(mean, mean) + loss * (1 - loss) * sum(np.kron(each, each) for each in lost)
    return np.abs(np.linalg.eigvals(moments)).max()


def stacked(problem):
    system = problem.system
    return system.stacked_transition(0), system.links.H.dense[0]


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("pools", [3, 6])
def test_a_cascade_decays_as_its_slowest_pool(pools, side):
    """The inflows x2 are never corrected, so each pool's level and offtake make a loop by themselves."""
    problem = canal(np.eye(pools, k=side))
    gains = np.zeros((3 * pools, pools))
    gains[::3], gains[2::3] = 0.07 * np.eye(pools), -0.6 * np.eye(pools)
    alone = by_kronecker(np.array([[1, -0.003], [0, 1]]), np.eye(1, 2), np.array([[0.07], [-0.6]]), LOSS)
    assert rmi.analyze(problem, gains).decay == pytest.approx(alone, rel=1e-9)


def test_a_rate_that_the_default_gains_have_is_not_refused():
    design = rmi.synthesize(canal(np.eye(3, k=1), decay=0.95))
    assert design.decay == pytest.approx(0.9334, abs=1e-4) and not design.refined


@pytest.mark.parametrize("back", [1, 0.01])
def test_pools_that_act_on_each_other_get_the_radius_from_above(back):
    design = rmi.synthesize(canal(np.eye(3, k=1) + back * np.eye(3, k=-1), delay=2), solver="closed-form")
    radius = by_kronecker(*stacked(design.problem), design.gains[0], LOSS)
    assert radius * (1 - 1e-10) <= design.decay <= radius * (1 + 2e-7)


@pytest.mark.parametrize("side", [1, -1])
def test_a_long_platoon_has_the_rate_of_one_car(side):
    car = rmi.Node(A=[[0.9, 0.3], [-0.2, 0.8]], C=[1, 0], Q=1, R=1)
    problem = rmi.Problem(rmi.Network([car] * 40, 0.05 * np.eye(40, k=side)), "infinite")
    K = np.array([[0.3], [0.1]])
    alone = by_kronecker(np.array(car.A), np.eye(1, 2), K, 0)
    assert rmi.analyze(problem, np.kron(np.eye(40), K)).decay == pytest.approx(alone, rel=1e-9)


def test_under_modes_the_radius_is_that_of_all_of_them_together():
    rng, chain = np.random.default_rng(0), np.array([[0.9, 0.1], [0.3, 0.7]])
    A = rng.normal(size=(2, 13, 13)) * [[[0.15]], [[0.25]]]
    problem = rmi.Problem(rmi.Switching([rmi.Node(A=each, Q=1) for each in A], chain), "infinite", form="predictor")
    moments = np.block([[chain[i, j] * np.kron(A[i], A[i]) for i in (0, 1)] for j in (0, 1)])
    radius = np.abs(np.linalg.eigvals(moments)).max()
    assert radius * (1 - 1e-10) <= rmi.synthesize(problem).decay <= radius * (1 + 2e-7)
