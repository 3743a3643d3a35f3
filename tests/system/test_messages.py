"""Messages that name the rule which was broken."""

import numpy as np
import pytest

import rmi_design as rmi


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
