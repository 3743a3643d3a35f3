"""Du behind a link that rounds or holds the sample."""

import numpy as np
import pandas as pd
import pytest

import rmi_design as rmi

LINKS = [rmi.UniformQuantizer(1.0), rmi.EventTrigger(0.25)]


def cell(effect, form="filter", horizon=12, **fields):
    plant = {"A": 0.8, "Bu": 0.1, "C": 1, "Du": 3, "Q": 0.05, "R": 0.01, "P0": 0.1}
    return rmi.Problem(rmi.Node(**plant | fields, channel=[effect]), horizon, form=form)


@pytest.mark.parametrize("form", ["filter", "predictor"])
@pytest.mark.parametrize("effect", LINKS)
def test_the_link_gets_the_whole_signal_and_the_bound_holds(effect, form):
    problem, U = cell(effect, form), 10 * np.cos(np.arange(12.0))[:, None]
    design = rmi.synthesize(problem)
    run = rmi.simulate(design, 2000, U=U)
    shown = np.r_[U[1:], U[-1:]] if form == "filter" else U
    states = run.first_run["states"][1:] if form == "filter" else run.first_run["states"][:-1]
    assert run.bound_held and np.abs(run.first_run["sent"][1:] - states - 3 * shown).max() < 0.5
    estimate = design.estimator().run(run.first_run["received"][1:], np.r_[U, U[-1:]] if form == "filter" else U)
    np.testing.assert_allclose(estimate.states, run.first_run["estimates"], atol=1e-12)
    assert rmi.simulate(rmi.Estimator(problem), 500, U=lambda k, x: np.sin(k) - x).bound_held


def test_an_input_can_put_the_rounding_where_it_attains_the_bound():
    design = rmi.Design.from_gains(cell(LINKS[0], horizon=1, A=0, Bu=0, Q=0, R=0), [[1.0]])
    assert rmi.simulate(design, 2, U=0.4999 / 3).mse[1] == pytest.approx(design.bound_trace[1], rel=1e-3)


def test_a_held_value_is_no_event_when_the_input_changes():
    estimator = rmi.Estimator(cell(LINKS[1]), objective="bound")
    held, fired = (estimator.run([1.0, last], [0, 0, 1]).bounds[-1] for last in (1.0, 2.0))
    assert held > 3 * fired


@pytest.mark.parametrize("effect", [rmi.LogQuantizer(0.5), rmi.Saturation(3), rmi.Fading(arrival_probability=0.9)])
def test_an_error_that_scales_with_the_signal_is_refused(effect):
    with pytest.raises(rmi.ProblemError, match="Du: this link's error scales with the signal"):
        cell(effect)


def test_a_snapshot_of_release_0_5_0_goes_on():
    """The step whose length it guessed has one input, and a sample with Du u taken off."""
    node = rmi.Node(A=-1, C=1, Q=0.1, R=0.1, Bu=1, Du=2, P0=1, output_names=["y"], input_names=["u"])
    estimator = rmi.Estimator(rmi.Problem(rmi.Network([node], dt=0.1), "infinite", form="predictor"))
    log = pd.DataFrame({"time": [0, 0.1, 0.25, 0.42, 0.5, 0.66], "y": [1, 2, 3, 1, 2, 3], "u": [1, 0, 2, 1, 3, 1]})
    whole = estimator.run(log).states
    place = '[["0.25", true, [1.0, "s", "", false], [-0.25, -0.15, 0.0], 0, 0.0], [null, 0.01, [0.1, 0.15]], [2.0], 3]'
    guessed = '[0.125, {"k": 2, "state": [0.4420741357049247], "bound": [[0.0466679225466637]]}, [-1.0], [2.0]]'
    estimator.reset(k=3, state=[0.22020138], bound=[[0.03584044]], log=f"[{place}, {guessed}]")
    np.testing.assert_allclose(estimator.run(log[3:], resume=True).states, whole[3:])
