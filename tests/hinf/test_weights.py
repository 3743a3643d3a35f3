"""Which disturbances gamma weighs."""

import numpy as np
import pytest
from networks import scalar

import rmi_design as rmi


def test_a_weight_never_reaches_across_nodes():
    biased = rmi.Node(A=0.5 * np.eye(2), C=[[1, 0]], bias=rmi.Bias(A=0.5, into=[[1], [0]]))
    sensors = [rmi.Node(A=0.5, C=np.ones((outputs, 1))) for outputs in (1, 2, 1)]
    for nodes, name in (([biased] * 2, "initial_weight"), (sensors, "sensor_weight")):
        problem = rmi.Problem(rmi.Network(nodes), 3, hinf=rmi.HInfinity(9, **{name: np.diag([100, 1])}))
        with pytest.raises(rmi.ProblemError, match=f"{name}: a 2 by 2 matrix is taken for one node's"):
            rmi.synthesize(problem)

    def gamma(weight):
        hinf = rmi.HInfinity(9, initial_weight=weight)
        return rmi.analyze(rmi.Problem(rmi.Network([biased] * 2), 3, hinf=hinf), np.zeros((6, 2))).gamma

    assert gamma(np.diag([100, 1, 4])) == gamma(np.diag([100, 1, 4] * 2)) != gamma(np.diag([100, 1, 4, 1, 100, 4]))


@pytest.mark.parametrize("fields", [{"channel": [rmi.EventTrigger(0)]}, {"multiplicative": [0]}], ids=str)
@pytest.mark.parametrize("sense", ["worst-case", "white"])
def test_an_error_that_is_identically_zero_changes_nothing(fields, sense):
    plain = rmi.synthesize(scalar(8, "filter", u=1, hinf=rmi.HInfinity(1.2, sense)))
    design = rmi.synthesize(scalar(8, "filter", u=1, hinf=rmi.HInfinity(1.2, sense), **fields))
    assert (design.gamma, design.guarantee) == (pytest.approx(plain.gamma), "exact")


def test_a_search_says_when_gamma_cannot_see_the_link():
    problem = scalar(5, channel=[rmi.BinaryEncoding(4, 9)], hinf=rmi.HInfinity(5))
    with pytest.warns(rmi.DesignWarning, match="cannot see the bits"):
        assert "cannot see" in repr(rmi.cheapest_link(problem, "bits"))
