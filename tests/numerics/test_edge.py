"""The search for the edge of a matrix inequality, on x I - M > 0, whose edge is an eigenvalue."""

import numpy as np
import pytest
from hypothesis import given
from networks import seeds

from rmi_design.numerics.edge import edge


def searched(eigenvalues, misleading=None):
    """The edge that was found between 0.3 and 3, and the number of tests."""
    tests = []

    def log_det(x):
        tests.append(x)
        if x <= max(eigenvalues):
            return None
        return float(np.log(x - np.array(eigenvalues)).sum()) if misleading is None else misleading(x)

    return edge(log_det, 0.3, 3.0, 1e-9), len(tests)


BISECTIONS = 32


def test_a_lone_eigenvalue_takes_under_half_the_tests_of_bisection():
    found, tests = searched([1.0, 0.5, 0.4, 0.1])
    assert 1 < found <= 1 + 1.01e-9 and tests < BISECTIONS / 2


@pytest.mark.parametrize("crowd", [np.ones(50), 1 - np.linspace(0, 0.3, 500) ** 2])
def test_crowded_eigenvalues_cost_little_more_than_bisection(crowd):
    found, tests = searched(crowd)
    assert 1 < found <= 1 + 1.01e-9 and tests < 1.5 * BISECTIONS


@given(seeds)
def test_values_that_tell_nothing_cannot_move_the_answer(seed):
    rng = np.random.default_rng(seed)
    level = rng.uniform(0.4, 2.9)
    found, tests = searched([level], lambda x: 10 * rng.normal())
    assert level < found <= level * (1 + 1.01e-9) and tests < 3 * BISECTIONS
