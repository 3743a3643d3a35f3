"""What a running estimator may claim, with feedback, losses and restarts."""

from dataclasses import replace

import numpy as np
import pytest
from networks import pair, scalar

import rmi_design as rmi
from rmi_design.system.system import System

N, P = rmi.Node, rmi.Problem


def steered(*channel):
    return P(N(A=0, Bu=1, input_bound=1, multiplicative=[0.5], C=1, Q=0.001, R=0.001, channel=channel), 20)


def test_a_bound_that_is_given_the_losses_needs_the_input_bound_given_them():
    bursts, independent = steered(rmi.PacketLoss(0.1, burst=10)), steered(rmi.PacketLoss(0.1))
    fixed = rmi.synthesize(independent)
    assert fixed.guarantee == "guaranteed"
    for subject in (rmi.synthesize(bursts), rmi.Estimator(independent), fixed.estimator()):
        assert subject.guarantee == "conditional" and any("past losses" in text for text in subject.assumptions)
    assert rmi.Estimator(steered()).guarantee == "guaranteed"


def test_one_large_input_counts_although_the_mean_square_is_small():
    estimator, U = rmi.synthesize(steered()).estimator(), np.zeros(20)
    assert estimator.run(np.zeros(20), U + 1).guarantee == "guaranteed"
    U[7] = 3
    estimate = estimator.run(np.zeros(20), U)
    assert estimate.guarantee == "conditional" and "first at k = 7" in estimate.notes[-1]
    estimator.reset()
    with pytest.warns(rmi.DesignWarning, match="above its input_bound"):
        estimator.step(0.0, 3.0)


def lossy_pair(level):
    problem = pair(level, horizon=3)
    nodes = [replace(node, channel=[rmi.PacketLoss(0.05)]) for node in problem.network.nodes]
    return problem.replace(network=replace(problem.network, nodes=nodes))


def test_under_losses_a_limit_across_nodes_gets_the_gains_that_meet_it():
    problem = lossy_pair(0.21)
    assert not rmi.analyze(problem, rmi.synthesize(problem.replace(limit=None))).met
    run = rmi.simulate(rmi.Estimator(problem), 40_000)
    assert np.einsum("i,kij,j->k", [1, -1], run.covariance[1:], [1, -1]).max() < 0.21 * 1.03
    assert rmi.Estimator(problem.replace(structure="full")).design is None
    with pytest.warns(rmi.DesignWarning, match="not proved to meet the limits"):
        assert rmi.Estimator(lossy_pair(0.01)).design is None


def test_a_snapshot_keeps_the_value_that_a_trigger_holds():
    problem = P(N(A=0.9, C=1, Q=0.1, R=0.02, channel=[rmi.EventTrigger(0.2)]), "infinite")
    first, second = rmi.Estimator(problem), rmi.Estimator(problem)
    first.run([0.1, 0.1, 0.9])
    second.reset(**first.snapshot())
    assert np.array_equal(first.step(1.7), second.step(1.7)) and np.array_equal(first.bound, second.bound)


@pytest.mark.parametrize("f", ["0.1*sin(x1)", lambda x, k: 0.1 * np.sin(x)])
def test_a_late_restart_does_not_replay_every_step(f, monkeypatch):
    node = N(A=0.5, f=f, lipschitz=0.1, C=1, Q=0.1, R=0.1, u=1, channel=[rmi.Fading(arrival_probability=0.8)])
    estimator = rmi.synthesize(P(node, "infinite")).estimator()
    steps, advance = [], System.advance
    monkeypatch.setattr(System, "advance", lambda self, k, *rest: steps.append(k) or advance(self, k, *rest))
    estimator.reset(k=200_000, state=[2.0], bound=estimator.design.bounds[0])
    estimator.step(2.0)
    assert len(steps) < 1000 and estimator.bound == pytest.approx(estimator.design.bounds[0], rel=1e-6)


def test_a_schedule_that_is_random_is_refused():
    class Lottery(rmi.Protocol):
        rng = np.random.default_rng(0)

        def sends(self, k, links):
            return self.rng.random(links) < 0.95

    with pytest.raises(rmi.ProblemError, match="gave two answers"):
        P(rmi.Network([N(A=0.9, C=1, Q=0.1, R=1)], protocol=Lottery()), 2)


def test_a_reset_takes_up_gains_that_were_edited():
    design = rmi.synthesize(scalar(3))
    estimator = design.estimator()
    design.gains[:] = 0
    assert not estimator.run(np.ones(3)).states.any()
