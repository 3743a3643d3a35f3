"""No claim turns false when each state, output and noise has a unit of its own, from 1e-8 to 1e8."""

import numpy as np
import pytest
from hypothesis import assume, given, settings, strategies
from other_units import KINDS, InUnits, faults

import rmi_design as rmi

pytestmark = pytest.mark.filterwarnings("ignore:The encoder", "ignore:.*were clipped")


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=10)
@given(number=strategies.integers(0, 10**6))
def test_claims_convert_or_stay_true(kind, number):
    found = faults(len(KINDS) * number + KINDS.index(kind))
    assume(found is not None)
    assert found == []


@pytest.mark.parametrize("seed", [3, 81, 236, 329, 453])
def test_so_they_do_with_states_that_no_noise_reaches_or_that_gamma_never_reads(seed):
    assert faults(seed) == []


@pytest.mark.parametrize("seed", [0, *range(2, 10)])
def test_requirements_that_known_gains_meet_are_met(seed):
    plain, other = InUnits(seed, 0), InUnits(seed, 8)
    gains = other.gains(rmi.synthesize(plain.problem, solver="closed-form", objective="bound").gains)
    problem = other.problem.replace(limit=other.limit(rmi.analyze(other.problem, gains).bounds))
    verdict = rmi.check(problem, nearest=False)
    assert verdict.status == "feasible"
    back = rmi.analyze(plain.problem, verdict.design.gains / other.gains(np.ones(gains.shape)))
    if back.guarantee == "exact":
        assert verdict.design.variances / other.states**2 == pytest.approx(back.variances, rel=1e-6, abs=1e-14)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_a_steady_gamma_with_past_states_is_the_limit_of_the_finite_ones(unit):
    T = np.array([unit, 1 / unit])
    A, delayed = (T[:, None] * np.array(M) / T for M in ([[0.5, 0.2], [0, 0.4]], [[0.1, 0], [0, 0]]))
    node = rmi.Node(A=A, delayed={1: delayed}, B=np.diag(T), C=[1, 0] / T, L=[1, 1] / T, channel=[rmi.PacketLoss(0.2)])
    hinf = rmi.HInfinity(99, initial_weight=np.diag(1e6 / T**2))
    steady, long = (
        rmi.analyze(rmi.Problem(node, N, hinf=hinf), T[:, None] * [[0.4], [0.1]]) for N in ("infinite", 300)
    )
    assert long.gamma < steady.gamma < 1.001 * long.gamma


def test_an_error_that_dies_out_gets_no_large_gain():
    """No noise reaches the second state, so the differences between its estimates fall to zero."""
    target = rmi.Node(A=[[0.8, 0.3], [0, 0.5]], Q=[0.1, 0], P0=1)
    network = rmi.SensorNetwork(target, [rmi.Sensor(C=[1, 0.5], R=0.1), rmi.Sensor(C=[1, -1], R=0.2)], np.ones((2, 2)))
    assert np.abs(rmi.synthesize(rmi.Problem(network, "infinite"), solver="closed-form").gains).max() < 2
