"""Every bound reads the loop that `lower` builds, whatever the windows it is built in."""

import numpy as np
import pytest
from hypothesis import given, settings
from networks import seeds
from random_networks import BOUNDED, EXACT, FORMS, FURTHER, random_mix, random_problem

import rmi_design as rmi
from rmi_design.bounds.recursion import closed_form
from rmi_design.design.options import DesignOptions
from rmi_design.design.search.context import Context
from rmi_design.lowering import network
from rmi_design.optimiser.descent import Cost

GAINS = np.array([[0.3, 0.0], [0.0, 0.2]])
LINKS = {
    "plain": [],
    "trigger and loss": [rmi.EventTrigger(0.1), rmi.PacketLoss(0.2)],
    "bursts": [rmi.PacketLoss(0.2, burst=3)],
    "delay": [rmi.RandomDelay([0.7, 0.3])],
    "modes": [],
}


def posed(kind, form, C):
    def mode(A):
        return rmi.Network([rmi.Node(A=A, C=C, Q=0.1, R=0.2, channel=LINKS[kind])] * 2, [[0, 0.1], [0.2, 0]])

    plant = rmi.Switching([mode(0.7), mode(0.4)], [[0.8, 0.2], [0.3, 0.7]]) if kind == "modes" else mode(0.7)
    return rmi.Problem(plant, "infinite", form=form, hinf=rmi.HInfinity(50))


def readings(problem):
    """What each reader makes of the same gains."""
    design, context = rmi.Design.from_gains(problem, GAINS), Context(problem, DesignOptions())
    needs = context.needs
    point = needs.start(context.method.own_gains(GAINS))
    needs.gamma.copies = 1.0  # or its weight would depend on the loop too
    found = {
        "variances": design.variances,
        "gamma": design.gamma,
        "decay": design.decay,
        "gradient of the trace": Cost({}, 0.0).slope(point).finish(),
        "gradient of gamma": Cost({needs.gamma: 1.0}, 1.0, 0.0).slope(point).finish()[: needs.mask.sum()],
    }
    return found if problem.system.switched else found | {"step's program": design.inequality(0).solve()}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", LINKS)
def test_all_readers_follow_a_change_of_the_lowering(kind, form, monkeypatch):
    """The lowering is made to halve H. Each reader must then see the plant that has half the C."""
    before, halved = (readings(posed(kind, form, C)) for C in (1, 0.5))

    build = network.Lowering.loop

    def with_half_the_output(lowering, k, plant, outputs):
        return build(lowering, k, plant, outputs._replace(H=0.5 * outputs.H))

    monkeypatch.setattr(network.Lowering, "loop", with_half_the_output)
    for name, value in readings(posed(kind, form, C=1)).items():
        assert not np.allclose(value, before[name], rtol=1e-3, atol=0), name
        if kind != "delay":  # whose scatter still reads the whole C
            np.testing.assert_allclose(value, halved[name], rtol=1e-4, atol=1e-7, err_msg=name)


@settings(max_examples=15)
@given(seeds)
def test_the_bound_does_not_depend_on_the_windows(seed):
    def bounds(steps):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(network, "window_steps", lambda size: steps)
            problem = random_problem(seed, random_mix(seed, EXACT + BOUNDED + FURTHER), horizon=7)
            return closed_form(DesignOptions().method_for(problem)).bounds

    whole = bounds(7)
    for steps in (1, 3):
        np.testing.assert_allclose(bounds(steps), whole, rtol=1e-9, atol=1e-12 * whole.max())
