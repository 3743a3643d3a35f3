"""What `cheapest_link` says beside its value."""

import numpy as np
import pytest
from scipy.stats import norm

import rmi_design as rmi


def problem(effect, horizon):
    node = rmi.Node(A=0, C=1, Q=1, R=1e-6, P0=1, channel=[effect])
    return rmi.Problem(node, horizon, limit=rmi.VarianceLimit(variances=0.9))


def test_a_threshold_comes_with_its_send_rate_and_its_error():
    found = rmi.cheapest_link(problem(rmi.EventTrigger(1), 1), "threshold", [0.5])
    # Two independent samples, of which the second is sent if it is far enough from the first.
    assert found.send_rate == pytest.approx(2 * norm.sf(np.sqrt(0.5 / 2)), abs=0.03)
    held, x = np.random.default_rng(0).normal(size=(2, 100_000))
    error = x - found.design.gains[0, 0, 0] * np.where((x - held) ** 2 > 0.5, x, held)
    assert found.expected_error == pytest.approx(np.mean(error**2), rel=0.1)
    assert "send rate" in repr(found) and repr(found).count("expected error, no") == 1
    assert (found.to_dict()["send_rate"], found.to_dict()["expected_error"]) == (found.send_rate, found.expected_error)


def test_other_searches_have_only_what_applies():
    lossy = problem(rmi.PacketLoss(0.1), "infinite")
    found = rmi.cheapest_link(lossy, "loss_rate", [0.4])
    assert found.send_rate is None and found.expected_error == pytest.approx(0.4, rel=1e-4)
    assert "send rate" not in repr(found) and "expected error" in repr(found)
    assert rmi.least_limit(lossy).to_dict()["expected_error"] is None
