"""The optimiser's loop against the certificate's own recursion, and its gradients against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from networks import seeds
from random_networks import BOUNDED, EXACT, FURTHER, random_mix, random_problem, steady_problem

import rmi_design as rmi
from rmi_design.bounds.recursion import closed_form, follow
from rmi_design.bounds.terms.method import LoopMethod
from rmi_design.bounds.terms.rule import Rule
from rmi_design.design import descents
from rmi_design.design.options import DesignOptions
from rmi_design.design.search.context import Context
from rmi_design.design.search.stages import starts
from rmi_design.loop import duel
from rmi_design.loop.loop import Arrivals
from rmi_design.loop.modes import Modes
from rmi_design.loop.state_space import StateSpace
from rmi_design.loop.variance import VarianceLoop
from rmi_design.lowering.lower import variance_of
from rmi_design.optimiser.descent import Cost
from rmi_design.optimiser.path import start, tighten


def disturbed(point, seed, spread=0.02):
    size = len(Cost({}, 0.0).slope(point).finish())
    return point.moved(spread * np.random.default_rng(seed).normal(size=size))


def assert_gradient(point, cost, seed):
    gradient = cost.slope(point).finish()
    for direction in np.random.default_rng(seed).normal(size=(3, len(gradient))):
        # A periodic storage is solved only to its margin of 1e-10, which a shorter step would show.
        near, far = ((cost(point.moved(h * direction)) - cost(point.moved(-h * direction))) / h for h in (1e-4, 2e-4))
        change = (4 * near - far) / 6
        assert gradient @ direction == pytest.approx(change, rel=1e-4, abs=1e-5 * np.linalg.norm(gradient))


@given(seeds)
def test_the_loop_gives_the_bound_of_the_certificate(seed):
    effects = random_mix(seed, EXACT + BOUNDED + FURTHER)
    method = LoopMethod(random_problem(seed, effects))
    variance = variance_of(method.lowering)
    point = disturbed(start(variance, method.structure.mask, closed_form(method).own_gains), seed)
    certified = follow(method.under(Rule(variance.factors(point.shares))), point.gains).bounds[1:]
    # Gain noise and losses read the joined innovation, which the certificate joins once more, and better.
    # The certificate also caps a remainder by the amplitude of its f.
    capped = any(node.amplitude for node in method.problem.network.nodes)
    if capped or (method.joins and {"gain-noise", "loss", "bursts"} & set(effects)):
        assert np.linalg.eigvalsh(point.bounds - certified).min() > -1e-9 * certified.max()
    else:
        np.testing.assert_allclose(point.bounds, certified, rtol=1e-8, atol=1e-9 * certified.max())


EFFECTS = [
    (),
    ("fading", "multiplicative", "delay"),
    ("loss", "round-robin"),
    ("loss", "fading", "gain-noise"),
    ("bursts", "gain-noise", "trigger"),
    ("quantizer", "correlation"),
    ("interval",),
    ("norm-bounded", "loss"),
    ("lipschitz", "uniform"),
]


@pytest.mark.parametrize("effects", EFFECTS, ids="+".join)
@pytest.mark.parametrize("draw", [random_problem, steady_problem])
def test_the_gradient_of_every_barrier(effects, draw):
    seed = 8
    problem = draw(seed, effects, form="predictor" if "norm-bounded" in effects else None)
    wanted = {
        "limit": rmi.VarianceLimit(matrix=1, variances=1, trace=2),
        "gain_limit": rmi.GainLimit(entries=1, norm=1, change=1),
        "hinf": None
        if "bursts" in effects or problem.system.f
        else rmi.HInfinity(1, "white" if effects == EFFECTS[1] else "worst-case"),
        "decay": 0.5 if draw is steady_problem and not problem.system.f else None,
    }
    context = Context(problem.replace(**wanted), DesignOptions())
    point = disturbed(next(starts(context)), seed)
    assert_gradient(point, Cost({}, 0.0), seed)
    for requirement in context.needs.all:
        _, level = next(tighten(point, [requirement], goal=0.0))
        assert_gradient(point, Cost({requirement: 1.3 * level}, 1.0, trace_weight=0.0), seed)


@pytest.mark.parametrize("periodic", [False, True])
def test_a_chain_that_is_not_reversible(periodic):
    """The sensor is heard in the first of three modes, which mostly follow each other in a circle."""
    transition = 0.1 * np.eye(3) + 0.9 * np.roll(np.eye(3), 1, axis=1)
    A, heard = np.array([1.2, 0.3, 0.7]), np.array([1.0, 0, 0])
    moves = np.tile(np.stack([A, np.ones(3), np.zeros(3)], axis=1)[:, None], (4, 1, 1, 1))
    shows = np.tile([[1.0, 0, 0.5]], (4, 1, 1, 1))
    loop = StateSpace(moves, shows, shows[:, :, :0], np.eye(0), Arrivals(heard[None, :, None], np.eye(1)))
    loop = replace(
        loop, modes=Modes(np.ones(3) / 3, transition, np.ones((1, 3)) / 3, np.zeros(3, int)), periodic=periodic
    )
    point = start(
        VarianceLoop(loop, np.zeros((3, 1, 1)), 1, np.zeros((0, 3)), ()), np.eye(1) > 0, np.full((4, 1, 1), 0.6)
    )
    assert_gradient(point, Cost({}, 0.0), 0)

    rng, runs = np.random.default_rng(0), 100_000
    mode, error = rng.integers(3, size=runs), np.zeros(runs)
    for _ in range(24 if periodic else 4):
        error = A[mode] * error + rng.normal(size=runs) - 0.6 * heard[mode] * (error + 0.5 * rng.normal(size=runs))
        mode = (mode + (rng.random(runs) < 0.9)) % 3
    assert point.bounds[-1].item() == pytest.approx(np.mean(error**2), rel=0.02)


PRICED = [("trigger", "uniform"), ("lipschitz", "loss", "gain-noise"), ("bursts", "uniform")]


@pytest.mark.parametrize("effects", PRICED, ids="+".join)
@pytest.mark.parametrize("draw", [random_problem, steady_problem])
def test_the_gradients_of_the_priced_bounds(draw, effects, monkeypatch):
    # Differences of the bound need its prices to more digits than a design does.
    for name, value in {"GAP": 1e-7, "OLDER": 1e-5, "NEAR_TURNS": 8}.items():
        monkeypatch.setattr(duel, name, value)
    limits = [rmi.VarianceLimit(variances=50), rmi.VarianceLimit(trace=100)]
    context = Context(draw(8, effects, horizon=3, limit=limits), DesignOptions())
    gains = disturbed(next(starts(context)), 8).gains
    assert_gradient(descents.over_time(context.needs, gains).point, Cost({}, 0.0), 8)
    point, [limit], _ = descents.at_each_step(context.needs, gains, 1e12)
    for cost in Cost({}, 0.0), Cost({limit: 1.0}, 1.0, 0.0):
        gradient = cost.slope(point).finish()
        direction = np.random.default_rng(0).normal(size=len(gradient))
        ends = [cost(point.moved(step * direction)) for step in (1e-4, -1e-4)]
        assert gradient @ direction == pytest.approx((ends[0] - ends[1]) / 2e-4, rel=0.02)
