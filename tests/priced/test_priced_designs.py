"""Designs whose terms are priced."""

import numpy as np
import pytest
from plants import PRICED, generator, pendulum, room, tanh_ring

import rmi_design as rmi
from rmi_design.design import needs
from rmi_design.design.options import DesignOptions
from rmi_design.design.search.context import Context
from rmi_design.loop import duel

SEEN = {"C": [1, 0], "Q": 0.02, "R": 0.05, "P0": 0.1}


def ring_of(node, count):
    after = np.roll(np.eye(count), 1, axis=1)
    return rmi.Network([node] * count, after + after.T, 0.05, laplacian=True)


@pytest.mark.parametrize("name", PRICED)
def test_the_guaranteed_mean_trace(name):
    make, most = PRICED[name]
    design = rmi.synthesize(make(), objective="bound")
    assert design.guarantee == "guaranteed" and design.mean_trace <= most
    assert (design.bound_trace <= (1 + 1e-9) * np.trace(design.bounds, axis1=1, axis2=2)).all()
    if design.bounds.shape[-1] < 5:
        run = rmi.simulate(design, 1000, steps=150)
        assert run.bound_held and run.mse[-50:].mean() > 0.5 * design.mean_trace


def test_a_horizon_past_the_budget_is_priced_as_well_in_batches(monkeypatch):
    # Enough work for 10 steps, and for 11 targets at a time.
    monkeypatch.setattr(needs, "MOST_WORK", 1e8)
    monkeypatch.setattr(needs, "BUDGET_STEPS", 10)
    monkeypatch.setattr(duel, "AT_ONCE", 32_000)
    design = rmi.synthesize(tanh_ring(8, 40), objective="bound")
    assert design.mean_trace <= 0.6 and np.trace(design.bounds[-1]) < 20


def test_the_error_is_under_the_priced_trace_once_it_has_settled():
    node = rmi.Node(A=[[0.6, 0.2], [-0.1, 0.55]], f=["0.3*tanh(x1)", "0.3*tanh(x2)"], slopes="auto", **SEEN)
    design = rmi.synthesize(rmi.Problem(ring_of(node, 4), "infinite"))
    error, settled = rmi.simulate(design, 2000, steps=80).mse, design.mean_trace
    assert error[2] > settled and error[design.settles_at :].max() <= settled


def test_variances_whose_duel_is_cut_short_are_no_worse_than_the_local_ones():
    f = {"f": ["0.1*sin(x2)", "0.1*tanh(x1)"], "lipschitz": 0.1}
    node = rmi.Node(A=[[0.5, 0.2], [-0.1, 0.4]], channel=[rmi.EventTrigger(0.02)], **f, **SEEN)
    problem, gains = rmi.Problem(ring_of(node, 12), 40), np.kron(np.eye(12), [[0.3], [0]])
    tight, local = (rmi.analyze(problem, gains, method=method).variances for method in ("tight", "local"))
    assert (tight <= (1 + 1e-9) * local).all()


def test_one_room_is_bounded_as_tightly_as_two():
    assert rmi.synthesize(room()).variances[0, 0] ** 0.5 <= 0.26


def test_a_limit_on_the_air_does_not_ruin_the_wall():
    design = rmi.synthesize(room(0.00625, limit=rmi.VarianceLimit(variances=[0.0144, np.inf])))
    kalman = rmi.Design.from_gains(design.problem, rmi.synthesize(room(0)).gains)
    ours, theirs = (rmi.simulate(each, 300, steps=1500).covariance[-500:, 1, 1].mean() for each in (design, kalman))
    assert design.variances[0, 0] <= 0.0144 and ours <= 1.1 * theirs


def test_a_limit_on_the_speed_has_one_verdict_in_any_unit():
    def limited(unit, level):
        return generator(unit=unit, limit=rmi.VarianceLimit(variances=[np.inf, level / unit**2]))

    least = [rmi.least_limit(limited(unit, 1.0)).value for unit in (1, 377)]
    assert least[1] == pytest.approx(least[0], rel=0.01)
    for share, status in (1.01, "feasible"), (0.97, "undecided"), (0.2, "infeasible"):
        assert [rmi.check(limited(unit, share * least[0]), nearest=False).status for unit in (1, 377)] == [status] * 2


@pytest.mark.parametrize("horizon", [12, "infinite"])
def test_a_limit_that_only_the_prices_meet_moves_the_gains(horizon):
    """Each of a triggered sensor's two gains has a best value for the trace, and another for the first state."""
    node = rmi.Node(A=[[0.5, 0.6], [-0.6, 0.5]], C=[1, 1], Q=[0.01, 0.1], R=0.01, channel=[rmi.EventTrigger(0.1)])
    problem = rmi.Problem(node, horizon, form="predictor")
    free = rmi.synthesize(problem, objective="bound")
    limit = rmi.VarianceLimit(variances=[0.99 * free.variances[-1, 0], np.inf])
    design = rmi.synthesize(problem.replace(limit=limit), objective="bound")
    assert design.analyze().met and design.mean_trace < 1.1 * free.mean_trace
    assert design.variances[-1, 0] <= limit.variances[0] < design.bounds[-1, 0, 0]
    assert (design.settles_at is None) == (horizon == 12)
    assert "checked here on the running matrix bound" in " ".join(str(design.estimator().run(np.zeros(12))).split())


def test_gamma_is_kept_while_the_priced_bound_falls():
    free = rmi.synthesize(pendulum())
    design = rmi.synthesize(pendulum(hinf=rmi.HInfinity(0.9 * free.gamma)))
    assert design.gamma <= 0.9 * free.gamma and free.mean_trace < design.mean_trace < 0.95 * np.trace(design.bounds[0])


def test_editing_the_gains_does_not_reach_the_prices_that_are_read_later():
    edited, untouched = (rmi.Design.from_gains(pendulum(), [[0.3], [1.0]]) for _ in "ab")
    edited.gains[...] *= 2
    np.testing.assert_array_equal(edited.variances, untouched.variances)


def test_the_same_gains_are_certified_once():
    context, gains = Context(pendulum(), DesignOptions()), np.array([[[0.3], [1.0]]])
    first, again, other = (
        context.certified(own, name) for own, name in ((gains, "a"), (+gains, "b"), (2 * gains, "c"))
    )
    assert again.path is first.path and again.origin == "b" and other.path.mean_trace != first.path.mean_trace
