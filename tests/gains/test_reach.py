"""The test that spares an SDP, against the program itself."""

import numpy as np
import pytest

from rmi_design.gains.constraint import Constraint
from rmi_design.gains.quadratic import Quadratic
from rmi_design.gains.solvers.schur import out_of_reach
from rmi_design.gains.structure import Structure


@pytest.mark.parametrize(("mask", "least"), [([[1, 0], [0, 0]], 1.5), ([[1, 0], [0, 1]], 1.0), ([[0, 0], [0, 0]], 2.0)])
def test_a_limit_is_out_of_reach_just_under_what_some_gain_reaches(mask, least):
    """Two independent unit errors, each measured in unit noise. A measured one adds 0.5 to the variance of e1 - e2."""
    step, structure = Quadratic(np.eye(2), np.eye(2), np.eye(2)), Structure(np.array(mask))
    for share, expected in [(1.0, False), (0.99, True)]:
        limit = Constraint("matrix", np.array([[1.0, -1.0]]) / np.sqrt(share * least), "the limit")
        assert out_of_reach(step, limit, structure) is expected
