"""The shortcuts of a weighted pass, against the passes and the programs that they spare."""

import numpy as np
import pytest
from hypothesis import assume, given
from networks import ring, scalar, seeds
from random_networks import EXACT, random_mix, random_problem
from rmi_design.design.search.blended import blended_path

import rmi_design as rmi
from rmi_design.design.options import DesignOptions
from rmi_design.design.search.stepwise import Greedy
from rmi_design.gains.constraint import Constraint
from rmi_design.gains.quadratic import Quadratic
from rmi_design.gains.solvers.schur import out_of_reach
from rmi_design.gains.structure import Structure


def both_passes(problem, gamma, weight=1.0):
    """The fast path, and the pass that picks each step's gain."""
    search = Greedy(problem.replace(hinf=rmi.HInfinity(gamma)), DesignOptions())
    fast = blended_path(search.method, search.loop, gamma, weight, None)
    return fast, search._stepwise_weighted(search.loop, gamma, weight)


@given(seeds)
def test_with_no_active_step_the_gains_are_the_same(seed):
    problem = random_problem(seed, random_mix(seed, EXACT))
    fast, stepwise = both_passes(problem, 3 * (rmi.synthesize(problem).gamma or 1.0))
    assume(fast is not None)
    assert not stepwise.sdp_steps
    np.testing.assert_allclose(fast.gains, stepwise.path.gains, rtol=1e-7, atol=1e-10)


def test_it_declines_where_a_step_needs_the_sdp():
    problem = rmi.example("binary-encoding", {"horizon": 8})
    assert both_passes(problem, 0.9)[0] is not None
    assert both_passes(problem, 0.9, weight=0.03)[0] is None

    problem = ring(3, 5)
    free = both_passes(problem, 3.0, weight=30.0)[0]
    limit = rmi.VarianceLimit(trace=(1 - 1e-4) * np.trace(free.bounds[1]))
    fast, stepwise = both_passes(problem.replace(limit=limit), 3.0, weight=30.0)
    assert fast is None and stepwise.active_steps == [1]


def test_it_declines_where_rounding_decides_the_bound():
    """With no sensor noise, the variance after a sample is all allowance."""
    assert both_passes(scalar(5, "filter", R=0.1), 100.0, weight=1e-9)[0] is not None
    assert both_passes(scalar(5, "filter", R=0), 100.0, weight=1e-9)[0] is None


@pytest.mark.parametrize(("mask", "least"), [([[1, 0], [0, 0]], 1.5), ([[1, 0], [0, 1]], 1.0), ([[0, 0], [0, 0]], 2.0)])
def test_a_limit_is_out_of_reach_just_under_what_some_gain_reaches(mask, least):
    """Two independent unit errors, each measured in unit noise. A measured one adds 0.5 to the variance of e1 - e2."""
    step, structure = Quadratic(np.eye(2), np.eye(2), np.eye(2)), Structure(np.array(mask))
    for share, expected in [(1.0, False), (0.99, True)]:
        limit = Constraint("matrix", np.array([[1.0, -1.0]]) / np.sqrt(share * least), "the limit")
        assert out_of_reach(step, limit, structure) is expected
