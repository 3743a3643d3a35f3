"""The loop is built many steps at a time, and is shared. Each step must keep its own terms all the same."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from random_networks import FORMS

import rmi_design as rmi


class Drifting(rmi.Effect):
    """Noise of variance 1 at the steps `noisy`, and an offset of 1 at the others."""

    uses_power = False

    def __init__(self, noisy):
        self.noisy = noisy

    def sample(self, signal, link):
        return signal + (link.rng.normal(size=signal.shape) if link.k in self.noisy else 1.0)

    def error(self, power, k):
        white = k in self.noisy
        return rmi.ErrorTerm(np.eye(1), white, least=np.eye(1) if white else None)


def slow(*channel):
    return rmi.Node(A=0.98, C=1, Q=0.05, R=0.01, P0=1, channel=channel)


@pytest.mark.parametrize("more", [[], [rmi.PacketLoss(0.1)]])
@pytest.mark.parametrize("noisy", [range(3), [1]])
def test_an_error_is_white_only_if_it_is_so_at_every_step(noisy, more):
    design = rmi.synthesize(rmi.Problem(slow(Drifting(noisy), *more), 30))
    assert rmi.simulate(design, 1000, workers=1).bound_held


def test_an_error_that_stops_being_white_is_refused_where_time_does_not_end():
    problem = rmi.Problem(slow(Drifting(range(3))), "infinite")
    with pytest.raises(rmi.ProblemError, match="needs values that repeat"):
        rmi.synthesize(problem)
    with pytest.raises(rmi.ProblemError, match="white at k = 0, but not at k = 3"):
        rmi.Estimator(problem).run(np.zeros((5, 1)))


@pytest.mark.parametrize("effect", [Drifting(range(99)), rmi.BinaryEncoding(3, 8.0, "0.02 + 0.01*sin(k)")])
def test_a_floor_counts_a_white_error_that_varies(effect):
    limit = rmi.VarianceLimit(variances=0.1)
    assert rmi.check(rmi.Problem(slow(), 20, limit=limit)).status == "feasible"
    assert rmi.check(rmi.Problem(slow(effect), 20, limit=limit)).status == "infeasible"


def test_early_clipping_ends_within_its_window():
    far = rmi.Node(A=0.9, C=1, Q=0.1, R=0.1, P0=1, x0=30, channel=[rmi.BinaryEncoding(8, 8.0)])
    quiet = rmi.Node(A=0.97, C=1, Q=0.1, R=0.1, P0=1, channel=[rmi.EventTrigger(0.5)])
    network = rmi.Network([far, quiet], [[0, 0.01], [0.01, 0]])
    assert (
        rmi.synthesize(rmi.Problem(network, "infinite", limit=rmi.VarianceLimit(trace=0.73, start=40))).settles_at < 40
    )


@pytest.mark.parametrize("form", FORMS)
def test_online_gains_under_switching_size_a_quantizers_error_by_the_state(form):
    """The two modes are alike, and the gains read no data. So a simulation needs only the quantizer."""
    quantizer, steps, rng = rmi.LogQuantizer(0.3), 15, np.random.default_rng(0)
    node = rmi.Node(A=0.9, C=1, Q=1, R=0.01, P0=5, channel=[quantizer])
    problem = rmi.Problem(rmi.Switching([node, node], np.full((2, 2), 0.5), [1, 0]), steps, form=form)
    run = rmi.Estimator(problem).run(np.ones((steps, 1)), modes=[0] * steps)
    x, estimate = 5**0.5 * rng.normal(size=(20_000, 1, 1)), 0.0
    for gain, bound in zip(np.ravel(run.gains), np.ravel(run.bounds)[-steps:], strict=True):
        following = 0.9 * x + rng.normal(size=x.shape)
        measured, expected = (following, 0.9 * estimate) if form == "filter" else (x, estimate)
        sample = quantizer.sample(measured + 0.1 * rng.normal(size=x.shape), rmi.Link(rng))
        x, estimate = following, 0.9 * estimate + gain * (sample - expected)
        assert np.mean((x - estimate) ** 2) < bound


def test_threads_can_share_a_problem():
    def posed():
        channel = [rmi.Fading(arrival_probability=0.7), rmi.PacketLoss(0.1)]
        return rmi.Problem(rmi.Node(A="0.9 + 0.05*sin(k)", C=1, Q=0.1, R=0.1, P0=1, x0=3, channel=channel), 300)

    shared, gains, interval = posed(), [0.2, 0.4, 0.5, 0.7], sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(2) as threads:
            found = list(threads.map(lambda gain: rmi.analyze(shared, [[gain]]).mean_trace, gains))
    finally:
        sys.setswitchinterval(interval)
    assert found == [rmi.analyze(posed(), [[gain]]).mean_trace for gain in gains]
