"""The least gamma and the least limit."""

from networks import ring

import rmi_design as rmi


def test_the_descent_lowers_gamma_and_its_level_can_be_asked_for():
    problem = ring(10, 8, C=[[1, 0.3]])
    plain, found = rmi.synthesize(problem), rmi.least_gamma(problem)
    assert found.floor <= found.design.gamma <= found.value < 0.99 * plain.gamma and not found.design.sdp_steps
    for gamma in (found.value, (found.value + plain.gamma) / 2):
        design = rmi.synthesize(problem.replace(hinf=rmi.HInfinity(gamma)))
        assert design.gamma <= gamma and design.mean_trace <= found.design.mean_trace * (1 + 1e-9)
