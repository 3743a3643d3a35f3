"""The trigger whose threshold grows with the signal."""

import numpy as np
import pytest
from networks import scalar

import rmi_design as rmi


def through(trigger, signals):
    """What is received, for signals [k, run, link, output]."""
    link, received = rmi.Link(None), []
    for link.k, signal in enumerate(signals):
        received.append(trigger.sample(signal, link))
    return np.array(received)


def test_it_sends_when_the_change_passes_both_parts():
    """At y = 4 the limit is 0.1 + 1 on a change of 1, and at y = 4.2 it is 1.2025 on 1.44."""
    signals = np.array([3.0, 4.0, 4.2, 3.4, 3.3]).reshape(-1, 1, 1, 1)
    assert through(rmi.EventTrigger(0.1, relative=1 / 16), signals).ravel().tolist() == [3.0, 3.0, 4.2, 4.2, 3.3]


@pytest.mark.parametrize("dynamic", [(), (0.6, 2.0)])
def test_the_error_and_the_decoded_ball_hold_and_are_reached(dynamic):
    trigger = rmi.EventTrigger(0.2, *dynamic, relative=0.3)
    signals = np.random.default_rng(0).normal(size=(3, 100_000, 1, 2))
    signals[1, ::2] = signals[0, ::2]  # these runs save all that they can
    held, y = through(trigger, signals), signals[2]
    stated = trigger.error(y[..., :, None] * y[..., None, :], 2).moment[..., 0, 0]
    assert 0.99 < (((held[2] - y) ** 2).sum(axis=-1) / stated).max() <= 1
    centre, term = trigger.decode(held[2], held[1], 2)
    off, radius = ((centre - y) ** 2).sum(axis=-1), term.moment[..., 0, 0]
    assert not off[radius == 0].any()
    assert 0.99 < (off[radius > 0] / radius[radius > 0]).max() <= 1


def test_a_constant_signal_reaches_the_bound():
    """x goes from 1 to 2, which is just held, and the gain passes the hold error of 1."""
    problem = scalar(
        form="filter", A=2, Q=0, R=0, P0=0, x0=1, xhat0=1, channel=[rmi.EventTrigger(0.2, relative=0.2001)]
    )
    design = rmi.Design.from_gains(problem, [[[1.0]]])
    assert rmi.simulate(design, 10).mse[1] == pytest.approx(1)
    assert 1 <= design.bound_trace[1] < 1.001


def test_a_missing_entry_may_hide_any_hold_error():
    """A large second entry lets the first be held far from its value. Only the state's moment tells of that."""
    link = [rmi.EventTrigger(0, relative=0.25)]
    node = rmi.Node(A=1, C=np.eye(2), Q=[1, 0], R=0, P0=0, x0=[0, 100], xhat0=[0, 100], channel=link)
    estimator = rmi.Estimator(rmi.Problem(node, 2))
    # Nothing is sent, so the first state's error is a random walk.
    assert estimator.run([[0, np.nan]] * 2).bounds[2, 0, 0] >= 2 * (1 - 1e-9)


@pytest.mark.parametrize(("made", "relative"), [(rmi.synthesize, 0.2), (rmi.Estimator, 0.02)])
@pytest.mark.parametrize("C", [[1, 0.5], [[1, 0.5], [0, 1]]])
def test_the_bound_holds_through_the_real_link(C, made, relative):
    """Online it is only conditional: behind any wide trigger, a long silence tells of the noises too."""
    link = [rmi.EventTrigger(0.02, 0.5, 3, relative)]
    node = rmi.Node(A=[[0.9, 0.2], [-0.1, 0.8]], C=C, Q=0.1, R=0.01, x0=[3, 1], xhat0=[3, 1], channel=link)
    run = rmi.simulate(made(rmi.Problem(node, 10)), 1000)
    assert run.bound_held
    assert run.transmission_rate < 0.8


def test_a_mode_may_spend_what_another_saved():
    def mode(trigger):
        return rmi.Node(A=0.9, C=1, Q=0.3, R=0.01, channel=[trigger])

    modes = [mode(rmi.EventTrigger(2, 0.8, 1)), mode(rmi.EventTrigger(0, 0.8, 1, relative=0.01))]
    design = rmi.Design.from_gains(
        rmi.Problem(rmi.Switching(modes, [[0, 1], [1, 0]], [1, 0]), 5), np.ones((5, 2, 1, 1))
    )
    assert rmi.simulate(design, 2000).bound_held


def test_no_paper_covers_it():
    problem = scalar(form="filter", channel=[rmi.EventTrigger(0.1, relative=0.1)]).replace(structure="per-node")
    with pytest.raises(rmi.ProblemError, match="no published method covers relative trigger"):
        rmi.synthesize(problem, "published")


def test_it_is_read_searched_and_saved(tmp_path):
    path = tmp_path / "problem.toml"
    path.write_text(
        "horizon = 5\n[limit]\nvariances = 0.2\n[[node]]\nA = 0.9\nC = 1\nQ = 0.1\nR = 0.05\nP0 = 0.1\n"
        'channel = [{kind = "event-trigger", threshold = 0.1, relative = 0.05}]\n'
    )
    rmi.cheapest_link(rmi.load_problem(path), "threshold", values=[0.01]).design.save(tmp_path / "design.npz")
    (trigger,) = rmi.load_design(tmp_path / "design.npz").problem.network.nodes[0].channel
    assert (trigger.threshold, trigger.relative) == (0.01, 0.05)


@pytest.mark.parametrize("relative", [-0.1, 1, float("nan"), "much"])
def test_the_share_is_checked(relative):
    with pytest.raises(rmi.ProblemError, match="EventTrigger, relative"):
        rmi.EventTrigger(0.1, relative=relative)
