"""Under constant matrices a bound that has settled is copied, which must change nothing."""

import numpy as np
import pytest

import rmi_design as rmi
from rmi_design.gains import riccati

# The kernel always adds its allowance for rounding, which the recursion by hand lacks.
pytestmark = pytest.mark.usefixtures("no_kernels")


@pytest.fixture
def steps_taken(monkeypatch):
    taken, stretch = [], riccati._stretch

    def counted(schedule, *others):
        taken.append(len(schedule.H))
        return stretch(schedule, *others)

    monkeypatch.setattr(riccati, "_stretch", counted)
    return taken


def by_hand(A, C, Q, R, P, gains):
    found = [P]
    for K in gains:
        F = np.eye(len(A)) - K @ C
        found.append(F @ (A @ found[-1] @ A.T + Q) @ F.T + K @ R @ K.T)
    return np.array(found)


A, C, Q, R = np.array([[0.9, 0.3], [0, 0.6]]), np.array([[1.0, 0]]), 0.1 * np.eye(2), np.array([[0.2]])


def test_the_closed_form_takes_only_the_steps_before_it_settles(steps_taken):
    design = rmi.synthesize(rmi.Problem(rmi.Node(A=A, C=C, Q=Q, R=R, P0=3), 1000), solver="closed-form")
    assert sum(steps_taken) < 100
    np.testing.assert_allclose(design.bounds, by_hand(A, C, Q, R, 3 * np.eye(2), design.gains), rtol=1e-13)


def test_a_gain_that_changes_after_the_bound_has_settled_counts(steps_taken):
    gains = np.tile([[0.5], [0.1]], (900, 1, 1))
    gains[300] = 0
    bounds = rmi.analyze(rmi.Problem(rmi.Node(A=A, C=C, Q=Q, R=R, P0=3), 900), gains).bounds
    np.testing.assert_allclose(bounds, by_hand(A, C, Q, R, 3 * np.eye(2), gains), rtol=1e-13)
    assert 300 < sum(steps_taken) < 900


@pytest.mark.parametrize(
    "transition, noise",
    [(np.eye(2), 1e-14 * np.eye(2)), (np.array([[0, 1.0], [-1, 0]]), np.zeros((2, 2)))],
    ids=["a slow drift", "a cycle"],
)
def test_a_bound_that_still_moves_is_not_copied(transition, noise):
    gains, start = np.zeros((800, 2, 1)), np.diag([1.0, 2.0])
    bounds = rmi.analyze(rmi.Problem(rmi.Node(A=transition, C=C, Q=noise, R=R, P0=start), 800), gains).bounds
    np.testing.assert_allclose(bounds, by_hand(transition, C, noise, R, start, gains), rtol=1e-12)


def test_the_kernels_bound_is_copied_too(steps_taken, monkeypatch):
    monkeypatch.setenv("RMI_DESIGN_COMPILED", "1")
    design = rmi.synthesize(rmi.Problem(rmi.Node(A=A, C=C, Q=Q, R=R, P0=3), 1000), solver="closed-form")
    assert sum(steps_taken) < 100
    np.testing.assert_allclose(design.bounds, by_hand(A, C, Q, R, 3 * np.eye(2), design.gains), rtol=1e-12)
