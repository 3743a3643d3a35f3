"""What docs/methods/li2023.md says of the example of Li et al., and of what cannot be set."""

import dataclasses

import numpy as np
import pytest
from scipy.linalg import block_diag

import rmi_design as rmi
from rmi_design.published.li2023_storage import StoragePicker

# Table 1 of Li, Hou, Yang, Bu and Sun, "Finite-Horizon Variance-Constrained H-infinity Estimation for Complex
# Networks Subject to Dynamical Bias Using Binary Encoding Schemes". Each node has four rows, each step a column.
TABLE = np.array(
    [
        [-0.0027, -0.8531, -0.7657, 0.0085, -0.0053, -0.1238, -0.2599, 0.0046],
        [-0.0027, -0.6090, -0.7042, -0.0530, -0.0085, -0.1251, -0.3531, -0.0403],
        [-0.0246, 0.2388, 0.0170, -0.0411, 0.0116, -0.1159, 0.0418, 0.1306],
        [0.2954, 0.6575, 0.6233, 0.3506, 0.3609, 0.4492, 0.3735, 0.3532],
        [0.0014, -0.0024, -0.1191, 0.0540, 0.0024, -0.0125, -0.0042, 0.0030],
        [0.0003, -0.0028, -0.1087, -0.0781, 0.0059, -0.0007, -0.0058, -0.0052],
        [0.1148, 0.0976, -0.0024, -0.1426, -0.2249, -0.1187, 0.1429, 0.1309],
        [0.1959, 0.2433, 0.3361, 0.2589, 0.2831, 0.3273, 0.2318, 0.3379],
        [-0.0778, -0.0147, 0.0297, 0.0152, 0.0041, -0.0193, 0.0326, 0.0032],
        [0.2858, -0.0557, -0.0719, 0.0500, -0.0363, -0.0335, 0.0654, -0.0202],
        [-0.0455, -0.0002, 0.0323, 0.0008, -0.0007, 0.0012, -0.0002, -0.0004],
        [-0.0017, 0.0003, 0.0005, 0.0233, 0.0009, 0.3609, -0.0002, 0.0035],
    ]
)
GAINS = np.array([block_diag(*column.reshape(3, 4, 1)) for column in TABLE.T])
EXAMPLE = rmi.example("binary-encoding")


def least_gamma(gains, first, factor=3):
    """The least gamma at which (21) and P(0) <= gamma^2 I hold, for gains that start at k = first.

    The least P(k) goes backwards from zero. The sensor's block follows from the link's, since |D| <= 1.
    """
    P, squares = np.zeros((24, 24)), []
    for k, K in reversed(list(enumerate(gains, first))):
        A, _, C, Q, _, L = EXAMPLE.matrices(k)
        # Every noise has the variance 0.04, and enters both halves of eta = [x; e].
        squares.append(np.linalg.eigvals(np.kron(np.ones((2, 2)), Q / 0.04) @ P).real.max())
        squares.append(factor * np.linalg.norm(K.T @ P[12:, 12:] @ K, 2))
        pi = np.tile([0.01 * (1 + np.sin(k)), 0.03, 0, 0], 6)
        closed = block_diag(A, A - K @ C)
        P = closed.T @ P @ closed + block_diag(pi @ P @ pi * np.diag([0.04, 0.09, 0, 0] * 3), L.T @ L)
    return np.sqrt(max(*squares, np.linalg.norm(P, 2)))


@pytest.mark.parametrize(("first", "gamma"), [(0, 1.18), (1, 0.77)])
def test_table_1_is_feasible_only_if_it_counts_from_one(first, gamma):
    assert least_gamma(GAINS, first) == pytest.approx(gamma, abs=0.005)
    assert least_gamma(GAINS, first, factor=1) < 0.8
    gains = np.concatenate([np.zeros((first, 12, 3)), GAINS])
    analysis = rmi.analyze(EXAMPLE.replace(horizon=len(gains)), gains)
    assert analysis.white_gamma < 0.8 and analysis.limit_met


def test_zero_gains_meet_the_example_in_the_white_sense():
    zero = np.zeros((60, 12, 3))
    white = rmi.analyze(EXAMPLE.replace(hinf=rmi.HInfinity(0.9, "white")), zero)
    assert white.met and least_gamma(zero, 0) < 0.9
    assert (white.gamma, 1 - white.margin) == pytest.approx((0.72, 0.19), abs=0.005)
    assert rmi.analyze(EXAMPLE, zero).gamma == pytest.approx(1.32, abs=0.005)


def test_the_start_follows_the_weights_and_one_weight_serves_the_link(monkeypatch):
    weights = {field.name for field in dataclasses.fields(rmi.HInfinity)} - {"gamma", "disturbance"}
    assert weights == {f"{name}_weight" for name in ("process", "sensor", "bias", "link", "initial", "state")}
    with pytest.raises(rmi.ProblemError, match=r"expected one of paper$"):
        rmi.synthesize(EXAMPLE, "published", options={"P0": 1})
    starts, pick = [], StoragePicker.pick
    monkeypatch.setattr(StoragePicker, "pick", lambda self, *step: starts.append(self.Pbar) or pick(self, *step))
    node = rmi.Node(A=0.5, C=1, Q=0.02, R=0.03, multiplicative=[0.2], channel=[rmi.BinaryEncoding(6, 10)])
    hinf = rmi.HInfinity(3, state_weight=2, initial_weight=5)
    rmi.synthesize(rmi.Problem(node, 1, form="predictor", hinf=hinf), "published")
    np.testing.assert_allclose(np.linalg.inv(starts[0]), 3**2 * np.diag([2, 5]))
