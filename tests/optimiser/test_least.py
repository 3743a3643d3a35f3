"""The least gamma and the least limit."""

import pytest
from bounded_real import least_gamma_by_lmi, random_plant
from networks import ring, tracker

import rmi_design as rmi


def test_the_descent_lowers_gamma_and_its_level_can_be_asked_for():
    problem = ring(10, 8, C=[[1, 0.3]])
    plain, found = rmi.synthesize(problem), rmi.least_gamma(problem)
    assert found.floor <= found.design.gamma <= found.value < 0.99 * plain.gamma and not found.design.sdp_steps
    for gamma in (found.value, (found.value + plain.gamma) / 2):
        design = rmi.synthesize(problem.replace(hinf=rmi.HInfinity(gamma)))
        assert design.gamma <= gamma and design.mean_trace <= found.design.mean_trace * (1 + 1e-9)


@pytest.mark.parametrize("states", [2, 5, 9])
def test_the_least_steady_gamma_is_that_of_the_bounded_real_lmi(states):
    found, least = rmi.least_gamma(random_plant(states)), least_gamma_by_lmi(random_plant(states))
    assert 0.999 * least < found.floor <= least * (1 + 1e-6) and found.design.gamma <= found.value < 1.001 * least


@pytest.mark.parametrize("horizon", [30, "infinite"])
def test_the_optimiser_comes_near_the_floor_where_that_can_be_reached(horizon):
    found = rmi.least_gamma(tracker(horizon, limit=rmi.VarianceLimit(trace=1e3)))
    assert found.design.refined and found.floor <= found.design.gamma <= found.value < 1.002 * found.floor
