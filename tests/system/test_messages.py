"""Messages that name the rule which was broken."""

import tracemalloc

import numpy as np
import pytest

import rmi_design as rmi
from rmi_design import ceilings


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"C": "x1^2"}, "linear"),
        ({"C": lambda x, k: x}, "linear"),
        ({"C": np.ones((3, 1, 1))}, "entry 0 is a spare"),
    ],
)
def test_messages_name_the_rule(fields, message):
    with pytest.raises(rmi.ProblemError, match=message):
        rmi.Problem(rmi.Node(A=1, **fields), 3)


def test_numbers_in_messages_are_whole():
    with pytest.raises(rmi.ProblemError, match="found 1,000,001"):
        rmi.Problem(rmi.Node(A=1), 1_000_001)
    node = rmi.Node(A=1, C=1, x0=50, channel=[rmi.BinaryEncoding(4, 1.0)])
    with pytest.warns(rmi.DesignWarning, match="100% of the samples were"):
        rmi.simulate(rmi.Design.from_gains(rmi.Problem(node, 2), [[0.1]]), 10)


def modes(count, nodes):
    network = rmi.Network([rmi.Node(A=0.5, C=1, Q=1, R=1)] * nodes)
    return rmi.Switching([network] * count, np.full((count, count), 1 / count))


def watchers(count):
    return rmi.SensorNetwork(rmi.Node(A=0.9, Q=1), [rmi.Sensor(C=1, R=1)] * count, np.ones((count, count)))


def bursty(count):
    channels = [[rmi.PacketLoss(0.1, burst=3)]] * 8 + [[]] * (count - 8)
    return rmi.Network(
        [rmi.Node(A=0.5, C=1, Q=1, R=1, channel=channel) for channel in channels], 0.1 * np.eye(count, k=1)
    )


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: watchers(300), "300 nodes and 89,700 edges"),
        (lambda: modes(16, 400), "16 modes on 400 states"),
        (lambda: bursty(600), "8 links that lose in bursts"),
        (lambda: rmi.Node(A=0.5, Q=1, sensors=[rmi.Sensor(C=np.ones((100, 1)), R=1)] * 200), "sensors"),
    ],
)
def test_too_much_is_refused_before_it_is_allocated(make, cause):
    tracemalloc.start()
    try:
        with pytest.raises(rmi.ProblemError, match=f"{cause}.* GiB, over the limit"):
            rmi.synthesize(rmi.Problem(make(), 10))
        assert tracemalloc.get_traced_memory()[1] < 2**27
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("network", [watchers(24), modes(6, 60), bursty(40)], ids=["watchers", "modes", "bursty"])
def test_the_estimate_of_memory_is_near_the_peak(network, monkeypatch):
    estimates, estimate = [], ceilings.dense_numbers
    monkeypatch.setattr(ceilings, "dense_numbers", lambda *sizes: estimates.append(estimate(*sizes)) or 0.0)
    rmi.synthesize(rmi.Problem(modes(2, 2), 2))  # what is imported on first use does not count
    tracemalloc.start()
    try:
        rmi.synthesize(rmi.Problem(network, 2), solver="closed-form")
        assert 0.5 < tracemalloc.get_traced_memory()[1] / (8 * max(estimates)) < 1.5
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "make",
    [
        lambda many: rmi.Switching(many, np.eye(17)),
        lambda many: rmi.Switching([*many[:9], None], np.eye(10)),
        lambda many: rmi.SensorNetwork(many[0], many, np.eye(17)),
        lambda many: rmi.Problem(many, 5),
        lambda many: rmi.Problem(many[0], many),
    ],
)
def test_a_message_does_not_print_all_that_it_was_given(make):
    with pytest.raises(rmi.ProblemError) as caught:
        make([rmi.Node(A=0.5, C=1, Q=1, R=1)] * 17)
    assert len(str(caught.value)) < 220
