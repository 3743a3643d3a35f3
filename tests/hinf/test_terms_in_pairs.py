"""Gamma where bounded terms meet the state, and modes."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from networks import scalar
from random_networks import FORMS

import rmi_design as rmi
from rmi_design.hinf.certificate import best_certificate
from rmi_design.hinf.disturbances import ErrorLoop

LOOSE = rmi.HInfinity(100.0)


@pytest.mark.parametrize("form", FORMS)
def test_f_beside_an_uncertain_matrix_against_one_lmi(form):
    """The S-procedure on the whole run. Its terms are f(x), f(x) - f(x^) and Delta x."""
    columns, prices, square = np.eye(17)[:, None], cp.Variable(3, nonneg=True), cp.Variable()
    x, error = columns[:2]
    total = error.T @ error
    for w, v, *terms in columns[2:].reshape(3, 5, 1, -1):
        for j, bound in enumerate([0.2 * x, 0.2 * error, 0.3 * x]):
            total = total + prices[j] * (bound.T @ bound - terms[j].T @ terms[j])
        total = total - square * (w.T @ w + v.T @ v)
        x, moved = 0.6 * x + terms[0] + terms[2] + w, 0.6 * error + terms[1] + terms[2] + w
        error = moved - 0.4 * ((moved if form == "filter" else error) + v)
        total = total + error.T @ error
    cp.Problem(cp.Minimize(square), [total << square * np.diag(np.arange(17) < 2)]).solve("CLARABEL")
    problem = scalar(3, form, A=0.6, f=["0.2*sin(x1)"], lipschitz=0.2, uncertainty=[rmi.NormBounded(0.3, 1)])
    assert 1 - 1e-6 <= rmi.analyze(problem, [[0.4]]).gamma / np.sqrt(square.value) <= 1.001


def test_an_f_that_may_not_repeat_counts_as_an_input():
    """It is zero at the origin for longer than any probe looks."""

    def assumes_input(f):
        problem = scalar("infinite", hinf=LOOSE, A=0.5, f=f, lipschitz=0.1, multiplicative=[0.2])
        return any("f(0, k)" in text for text in ErrorLoop(problem).assumptions())

    assert assumes_input(lambda x, k: 0.1 * np.sin(x) + (k > 10**9))
    assert not assumes_input(lambda x: 0.1 * np.sin(x))


@pytest.mark.parametrize("form", FORMS)
def test_each_mode_has_its_own_terms(form):
    """Only the first step moves anything, and it is in the second mode."""
    second = rmi.Node(A=0.5, C=1, f=["0.3*sin(x1)"], lipschitz=0.3, uncertainty=[rmi.NormBounded(0.4, 1)])
    first = replace(second, A=2, f=["sin(x1)"], lipschitz=1, uncertainty=[rmi.NormBounded(2, 1)])

    def gamma(network, gains):
        problem = rmi.Problem(network, 1, form=form, hinf=rmi.HInfinity(100.0, initial_weight=4))
        return best_certificate(ErrorLoop(problem), gains).level()

    alone = gamma(second, np.full((1, 1, 1), 0.3))
    modes = rmi.Switching([first, second], [[0.5, 0.5], [0.5, 0.5]], [0, 1])
    assert gamma(modes, np.full((1, 1, 2), 0.3)) == pytest.approx(alone, rel=2e-3)
