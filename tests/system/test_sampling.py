"""Models in continuous time: gamma, the structure, and what cannot be sampled."""

from dataclasses import replace

import control
import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm
from scipy.signal import StateSpace, cont2discrete

import rmi_design as rmi

N, P = rmi.Node, rmi.Problem
SYSTEM = StateSpace(-1, 1, 1, 0)


def lag(B, route):
    if route == "network":
        return rmi.Network([N(A=-1, B=B, C=1, Q=1, R=1)], dt=0.1)
    return N.from_system(StateSpace(-1, B, 1, 0), dt=0.1, Q=1, R=1)


@pytest.mark.parametrize("route", ["network", "system"])
@pytest.mark.parametrize("B", [1e-3, 100])
def test_with_no_gain_gamma_is_the_static_gain_of_the_plant(B, route, tmp_path):
    problem = P(lag(B, route), "infinite", hinf=rmi.HInfinity(100 * B))
    assert rmi.analyze(problem, [[0]]).gamma == pytest.approx(B, rel=1e-5)
    rmi.Design.from_gains(problem, [[0]]).save(tmp_path / "design.npz")
    assert rmi.load_design(tmp_path / "design.npz").analyze().gamma == pytest.approx(B, rel=1e-5)
    assert rmi.check(problem).status == "feasible"


def test_gamma_of_a_sampled_network_is_that_of_scipys_held_model():
    nodes = [N(A=[[0, 1], [-2, -1]], B=[0, 3], C=[1, 0], Q=1, R=1), N(A=-0.5, B=2, C=1, Q=1, R=1)]
    hinf = rmi.HInfinity(50, process_weight=[2, 5])
    network = rmi.Network(nodes, couplings={(1, 0): [[1, 0]]}, dt=0.2)
    A, B = np.array([[0, 1, 0], [-2, -1, 0], [1, 0, -0.5]]), np.array([[0, 0], [3, 0], [0, 2]])
    C = np.array([[1, 0, 0], [0, 0, 1]])
    A, B, *_ = cont2discrete((A, B, C, np.zeros((2, 2))), 0.2)
    gain = 0.4 * C.T
    expected = rmi.analyze(P(N(A=A, B=B, C=C), 12, hinf=hinf), gain).gamma
    assert rmi.analyze(P(network, 12, hinf=hinf), gain).gamma == pytest.approx(expected, rel=1e-7)


def test_a_weight_on_the_states_weighs_what_the_disturbance_adds_to_them():
    network = rmi.Network([N(A=[[0, 1], [-2, -1]], B=[0, 3], C=[1, 0], Q=1, R=1)], dt=0.2)
    _, B, *_ = cont2discrete((np.array([[0, 1], [-2, -1]]), np.array([[0], [3]]), np.eye(2), np.zeros((2, 1))), 0.2)
    first, second = (
        rmi.analyze(P(network, 9, hinf=rmi.HInfinity(50, process_weight=weight)), [[0.3], [0.1]]).gamma
        for weight in ([2, 5], float(B[:, 0] ** 2 @ [2, 5]))
    )
    assert first == pytest.approx(second)


def test_neighbors_are_those_of_the_model_in_continuous_time():
    network = rmi.Network([N(A=-1, C=1, Q=1, R=1)] * 6, np.eye(6, k=1) + np.eye(6, k=-1), laplacian=True, dt=0.1)
    assert np.count_nonzero(rmi.synthesize(P(network, 5, structure="neighbors")).gains[-1]) == 16


@pytest.mark.parametrize("system", [SYSTEM, SYSTEM.to_discrete(0.1), StateSpace(0.5, 1, 1, 0, dt=True)])
def test_a_sampled_node_is_not_sampled_again(system):
    with pytest.raises(rmi.ProblemError, match="sampled twice"):
        P(rmi.Network([N.from_system(system, dt=0.1)], dt=0.1), 5)


def test_nodes_of_different_rates_are_not_coupled():
    fast, slow = (N.from_system(SYSTEM, dt=dt, Q=1, R=1) for dt in (0.1, 0.5))
    with pytest.raises(rmi.ProblemError, match=r"node 0 at 0\.1 and node 1 at 0\.5"):
        P(rmi.Network([fast, slow], [[0, 0.1], [0.1, 0]]), 5)
    assert rmi.synthesize(P(rmi.Network([fast, replace(fast, R=2)], [[0, 0.1], [0.1, 0]]), 5)).guarantee == "exact"


@pytest.mark.parametrize("field", [{"S": 0.1}, {"multiplicative": [0.1]}])
def test_noises_that_cannot_be_sampled_are_refused(field):
    with pytest.raises(rmi.ProblemError, match=f"{next(iter(field))}: it cannot be sampled"):
        N.from_system(SYSTEM, dt=0.1, Q=1, R=1, **field)


def test_other_fields_that_stay_in_discrete_time_are_named():
    with pytest.warns(rmi.DesignWarning, match="does not sample delayed"):
        N.from_system(SYSTEM, dt=0.1, delayed={1: 0.1})


def test_an_uncertain_sensor_goes_with_a_sampled_plant():
    node = N(A=-1, C=1, Q=1, R=1, uncertainty=[rmi.NormBounded(0, 1, output_left=0.2)])
    design = rmi.synthesize(P(rmi.Network([node], dt=0.1), 10))
    assert design.guarantee == "guaranteed" and rmi.simulate(design, uncertainty="high").bound_held
    with pytest.raises(rmi.ProblemError, match="only a linear plant"):
        P(rmi.Network([replace(node, uncertainty=[rmi.NormBounded(0.1, 1, 0.2)])], dt=0.1), 10)


@pytest.mark.parametrize("dt", [None, 0.1])
def test_an_unspecified_time_base_is_asked_for(dt):
    system = control.ss(0.5, 1, 1, 0, dt=None)
    with pytest.raises(rmi.ProblemError, match=r"dt=None.*continuous or in discrete"):
        N.from_system(system, dt=dt, Q=1, R=1)
    # Both answers that the message offers.
    assert pytest.approx(np.exp(0.05)) == N.from_system(control.ss(system, dt=0), dt=0.1).A
    assert N.from_system(control.ss(system, dt=0.1), dt=dt).A == 0.5


@pytest.mark.parametrize("seed", range(12))
def test_sampling_loses_no_digits_in_other_units(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(4, 4)) * [np.ones((4, 4)), np.triu(np.ones((4, 4))), np.eye(4, k=1)][seed % 3]
    Q, Bu = np.diag([seed % 2, 0, 0, seed % 4 < 3]) + 0.0, rng.normal(size=(4, 2))
    T, U = 10 ** rng.uniform(-8, 8, 4), 10 ** rng.uniform(-8, 8, 2)
    node = N(A=T[:, None] * A / T, Q=Q * np.outer(T, T), Bu=T[:, None] * Bu / U)
    found = P(rmi.Network([node], dt=0.3), 1).matrices()
    held = quad_vec(lambda t: expm(A * t) @ Bu, 0, 0.3, epsrel=1e-13)[0]
    noise = quad_vec(lambda t: expm(A * t) @ Q @ expm(A * t).T, 0, 0.3, epsrel=1e-13)[0]
    assert found.A * T / T[:, None] == pytest.approx(expm(0.3 * A), abs=1e-12)
    assert found.Bu * U / T[:, None] == pytest.approx(held, abs=1e-12)
    assert found.Q / np.outer(T, T) == pytest.approx(noise, abs=1e-12)
