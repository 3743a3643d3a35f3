"""Encoders whose signals leave their range."""

import re
from dataclasses import replace

import numpy as np
import pytest

import rmi_design as rmi
from rmi_design.bounds import clipped
from rmi_design.lowering.lower import lower


def single(horizon, form="filter", limit=None, **fields):
    return rmi.Problem(rmi.Network([rmi.Node(**fields)]), horizon, form=form, limit=limit)


def variances(bounds):
    return np.einsum("kii->ki", np.asarray(bounds))


CLIPPED = [
    ({"A": 0.95, "Q": 1, "R": 0.1, "P0": 1}, 1),
    ({"A": 0.9, "Q": 0.01, "R": 0.01, "x0": 12, "u": 1.2}, 2),
]


@pytest.mark.filterwarnings("ignore:.*were clipped")
@pytest.mark.parametrize("method", ["tight", "local"])
@pytest.mark.parametrize(("fields", "span"), CLIPPED)
def test_an_encoder_that_clips_is_in_the_bound(fields, span, method):
    problem = single(40, C=1, channel=[rmi.BinaryEncoding(8, span)], **fields)
    with pytest.warns(rmi.DesignWarning, match="too narrow"):
        design = rmi.synthesize(problem, method)
    run = rmi.simulate(design, 5000)
    assert run.bound_held and design.guarantee == "conditional"
    assert float(re.search(r"([\d.]+)% of", design.assumptions[0])[1]) == pytest.approx(
        100 * run.saturated_share, abs=1
    )
    verdict = rmi.check(problem.replace(limit=rmi.VarianceLimit(variances=0.05)), method, nearest=False)
    assert verdict.status != "feasible"
    enough = float(re.search(r"range of (\S+) would", verdict.notes[0])[1])
    wide = rmi.synthesize(single(40, C=1, channel=[rmi.BinaryEncoding(8, enough)], **fields), method)
    assert wide.guarantee == "guaranteed"


@pytest.mark.filterwarnings("ignore::rmi_design.DesignWarning")
@pytest.mark.parametrize("A", [0.3, 0.98])
@pytest.mark.parametrize("mean", [0, 1.5, 7])
@pytest.mark.parametrize("span", [0.3, 1, 2, 2.6, 3.2, 4, 6])
def test_no_range_leaves_the_bound_under_the_error(span, mean, A):
    """The state has variance 1, so the range and the mean are in standard deviations."""
    fields = {"A": A, "Q": 1 - A**2, "P0": 1, "x0": mean, "u": (1 - A) * mean}
    design = rmi.synthesize(single(20, C=1, R=0.02, channel=[rmi.BinaryEncoding(7, span)], **fields))
    run = rmi.simulate(design, 20_000, workers=1)
    assert run.bound_held
    assert run.mse[1:].mean() <= 1.02 * design.mean_trace


@pytest.mark.filterwarnings("ignore::rmi_design.DesignWarning")
def test_clipping_is_judged_for_the_gains_at_hand_and_through_rare_fading():
    problem = single(20, A=0.9, C=1, Q=0.01, R=100, x0=12, u=1.2, channel=[rmi.BinaryEncoding(8, 40)])
    for gain in (0.0, 0.9):
        gains = np.full((20, 1, 1), gain)
        analysis = rmi.analyze(problem, gains)
        assert rmi.simulate(replace(rmi.synthesize(problem), gains=gains, bounds=analysis.bounds)).bound_held
    assert rmi.analyze(problem, [[0.0]]).guarantee == "guaranteed"
    link = [rmi.Fading(arrival_probability=0.1), rmi.BinaryEncoding(8, 11)]
    design = rmi.synthesize(single(20, A=0.9, C=1, Q=0.01, R=0.01, x0=12, u=1.2, channel=link))
    assert "10% of the samples" in " ".join(design.assumptions)


def test_the_example_prints_its_clipped_share_and_keeps_its_bound():
    design = rmi.synthesize(rmi.example("binary-encoding"))
    assert (design.status, design.guarantee) == ("feasible", "guaranteed")
    assert rmi.synthesize(design.problem, solver="closed-form").mean_trace == pytest.approx(0.598095, abs=1e-6)
    assert "0.05% of the samples" in " ".join(design.assumptions)
    with pytest.raises(rmi.ProblemError, match="would be clipped; use a range of"):
        rmi.synthesize(rmi.example("binary-encoding", {"range": 0.3}), "published")


def test_a_start_is_followed_where_the_settled_moment_is_singular_within_the_period():
    """From the first step on, both states of a node are the same noise. Three nodes take turns."""
    encoder = rmi.BinaryEncoding(8, 30, 0)
    node = rmi.Node(A=np.zeros((2, 2)), B=[1, 1], Q=1, C=[1, 0], R=1, P0=10, channel=[encoder])
    design = rmi.synthesize(rmi.Problem(rmi.Network([node] * 3, protocol=rmi.RoundRobin()), "infinite"))
    assert design.period == 3 and rmi.simulate(design, 2000, steps=30, workers=1).bound_held


@pytest.mark.filterwarnings("ignore::rmi_design.DesignWarning")
@pytest.mark.parametrize("horizon", [30, "infinite"])
@pytest.mark.parametrize("loss", [rmi.PacketLoss(0.4), rmi.PacketLoss(0.4, burst=4)])
def test_clipping_is_judged_under_losses(loss, horizon):
    """The state has variance 1. A range of 2 clips 5% of the samples, and one of 5 under a millionth."""
    for span, guarantee in (2, "conditional"), (5, "guaranteed"):
        link = [rmi.BinaryEncoding(6, span), loss]
        design = rmi.synthesize(single(horizon, A=0.9, C=1, Q=0.19, R=0.02, P0=1, channel=link))
        run = rmi.simulate(design, 10_000, steps=30, workers=1)
        assert design.guarantee == guarantee and run.bound_held
        assert run.mse[10:].mean() <= 1.02 * design.bound_trace[-1]


@pytest.mark.parametrize(("count", "loss"), [(2, []), (30, []), (2, [rmi.PacketLoss(0.2, burst=3)])])
def test_a_wider_range_never_makes_clipping_matter(count, loss):
    """The signal's spread is under 0.8, so each of these ranges clips less than a millionth of the samples."""
    for span in 4, 5, 6:
        node = rmi.Node(
            A=[[0.6, 0.2], [0, 0.5]], C=[1, 0], Q=0.3, R=0.05, P0=1, channel=[rmi.BinaryEncoding(8, span), *loss]
        )
        network = rmi.Network([node] * count, 0.05 * np.eye(count, k=1))
        assert rmi.synthesize(rmi.Problem(network, "infinite")).guarantee == "guaranteed"


@pytest.mark.parametrize("fixed_weight", [False, True])
def test_a_constant_clipped_part_attains_the_settled_error_that_it_drives(monkeypatch, fixed_weight):
    if fixed_weight:
        monkeypatch.setattr(clipped, "invariant", lambda *_: None)
    error, algebra = 0.0, lower(single("infinite", "predictor", A=0.9, C=1, Q=1, R=1)).algebra
    for _ in range(200):
        error = 0.9 * error - 0.2 * (error + 0.5)
    settled = clipped._Driven(algebra, np.full((1, 1, 1), 0.2)).start(np.full((1, 1, 1), 0.5))
    assert settled.item() == pytest.approx(error**2, rel=1e-6)
