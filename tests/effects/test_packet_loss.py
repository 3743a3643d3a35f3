"""Noticed losses, against the enumeration of every pattern of arrivals and against simulation."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from networks import ring, scalar, seeds
from random_networks import FORMS, random_mix, random_problem

import rmi_design as rmi


def chance_of(lost, probability, burst):
    if burst is None:
        return np.prod(np.where(lost, probability, 1 - probability))
    stay, begin = 1 - 1 / burst, probability / (1 - probability) / burst
    chances = np.where(np.r_[False, lost[:-1]], stay, begin)
    chances[0] = probability
    return np.prod(np.where(lost, chances, 1 - chances))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("bursts", [(None, None), (3, None), (2, 1.5)], ids=str)
def test_the_bound_is_the_mean_over_every_pattern(bursts, form):
    def problem(links):
        nodes = [rmi.Node(A=[[1.1, 0.3], [0, 0.7]], C=np.eye(2), Q=0.2, R=0.3, P0=1, channel=link) for link in links]
        return rmi.Problem(rmi.Network(nodes, [[0, 0.2], [0.3, 0]]), 3, form=form, structure="full")

    design = rmi.synthesize(problem([[rmi.PacketLoss(p, burst)] for p, burst in zip((0.3, 0.5), bursts, strict=True)]))
    lossless, mean = problem([[], []]), 0
    for pattern in product([False, True], repeat=6):
        lost = np.reshape(pattern, (2, 3))
        chance = chance_of(lost[0], 0.3, bursts[0]) * chance_of(lost[1], 0.5, bursts[1])
        mean += chance * rmi.analyze(lossless, design.gains * np.repeat(~lost.T, 2, axis=1)[:, None]).bounds
    np.testing.assert_allclose(design.bounds, mean, atol=1e-12)
    assert design.guarantee == "exact"


def test_the_sampler_has_the_stated_rate_and_burst_length():
    loss, link = rmi.PacketLoss(0.2, burst=4), rmi.Link(np.random.default_rng(0))
    lost = np.array([np.isnan(loss.sample(np.zeros((2000, 1, 2)), link)) for _ in range(200)])
    assert (lost[..., 0] == lost[..., 1]).all()
    assert lost[0].mean() == pytest.approx(0.2, abs=0.03) and lost.mean() == pytest.approx(0.2, abs=0.01)
    assert lost[1:].sum() / (lost[1:] & ~lost[:-1]).sum() == pytest.approx(4, rel=0.03)


@pytest.mark.filterwarnings("ignore::rmi_design.DesignWarning")
@settings(max_examples=30)
@given(seeds)
def test_losses_compose_with_every_effect(seed):
    kind = ("loss", "bursts")[seed % 2]
    problem = random_problem(seed, [*random_mix(seed), kind], structure="per-node")
    for method in ("tight", "local") if kind == "loss" else ("tight",):
        design = rmi.synthesize(problem, method, "closed-form", objective="bound")
        run = rmi.simulate(design, 5000, seed, uncertainty="ends", workers=1)
        assert run.bound_held
        assert design.guarantee != "exact" or np.allclose(run.mse, design.bound_trace, rtol=0.15)
        assert np.isfinite(rmi.simulate(rmi.Estimator(problem, method), 100, workers=1).mse).all()


def test_a_lost_quantized_sample_attains_its_bound():
    problem = scalar(1, A=1, Q=0, R=0, P0=0, x0=1.499999, channel=[rmi.LogQuantizer(0.5), rmi.PacketLoss(0.25)])
    assert rmi.analyze(problem, [[1.0]]).mean_trace == pytest.approx(0.75 * 0.25, rel=1e-5)


def test_online_gains_use_the_arrivals_and_beat_fixed_ones():
    problem = scalar(40, "filter", A=1.2, Q=1, R=1, channel=[rmi.PacketLoss(0.3, burst=1.5)])
    Y = np.where(np.arange(40) % 3, 1.0, np.nan)
    lossless = rmi.Estimator(scalar(40, "filter", A=1.2, Q=1, R=1)).run(Y)
    np.testing.assert_allclose(rmi.Estimator(problem).run(Y).bounds, lossless.bounds)
    online = rmi.simulate(rmi.Estimator(problem), 20_000)
    assert online.mse[10:].mean() == pytest.approx(online.bound_trace[10:].mean(), rel=0.02)
    assert online.bound_trace[10:].mean() < 0.99 * rmi.synthesize(problem).bound_trace[10:].mean()


@pytest.mark.parametrize("form", FORMS)
def test_gamma_under_losses_is_that_of_one_step_by_hand(form):
    """E|e(1)|^2 is a quadratic form in (e(0), w, v), averaged over the arrival."""
    problem = scalar(1, form, A=0.9, channel=[rmi.PacketLoss(0.3)])
    arrives = np.array([0.9 * 0.4, 0.4, -0.6] if form == "filter" else [0.9 - 0.6, 1, -0.6])
    lost = np.array([0.9, 1, 0])
    energy = 0.7 * np.outer(arrives, arrives) + 0.3 * np.outer(lost, lost) + np.diag([1, 0, 0])
    assert rmi.analyze(problem, [[0.6]]).gamma == pytest.approx(np.linalg.eigvalsh(energy)[-1] ** 0.5)


def test_gamma_under_losses_and_fading_is_that_of_one_step_by_hand():
    """nu = (x(0), e(0), w, v), and y - E y = lambda x + v - (x - e) / 2."""
    problem = scalar(1, A=0.9, channel=[rmi.Fading(arrival_probability=0.5), rmi.PacketLoss(0.3)])
    energy = np.diag([0.0, 1, 0, 0])
    for (arrives, chance), fading in product([(1, 0.7), (0, 0.3)], (0, 1)):
        error = np.array([0, 0.9, 1, 0]) - 0.6 * arrives * np.array([fading - 0.5, 0.5, 0, 1])
        energy += chance / 2 * np.outer(error, error)
    assert rmi.analyze(problem, [[0.6]]).gamma == pytest.approx(np.linalg.eigvalsh(energy)[-1] ** 0.5)


def test_what_bursts_cannot_do_is_refused():
    link = [rmi.PacketLoss(0.2, burst=2)]
    for job, message in [
        (lambda: rmi.PacketLoss(0.2, burst=0.5), "1 step or more"),
        (lambda: rmi.PacketLoss(0.8, burst=2), "lose at most 0.6667"),
        (lambda: rmi.PacketLoss(1.2), "from 0 to 1"),
        (lambda: rmi.synthesize(ring(9, channel=link)), "at most 8 such links"),
        (lambda: rmi.synthesize(ring(2, channel=link), "local"), "losses in bursts"),
    ]:
        with pytest.raises(rmi.ProblemError, match=message):
            job()
    assert rmi.simulate(rmi.Estimator(ring(9, channel=link), "local"), 200).bound_held
