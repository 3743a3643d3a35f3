"""Modes that nothing reads: in rounded data, in other units, under Switching and in a sensor network."""

import numpy as np
import pytest
from scipy.linalg import null_space, solve_discrete_are
from soundness import laplacians

import rmi_design as rmi

N, P, EVER = rmi.Node, rmi.Problem, "infinite"
TIES = np.array([[0, 42.8754, 83.8243], [34.7087, 0, 75.3196], [71.2506, 79.0855, 0]]) * np.pi / 3


def swing(digits, units=(1,) * 6, damping=0.5, limited=slice(1, None, 2)):
    """Three generators whose frequencies are measured, with their Laplacian written to so many digits."""
    outer = np.vectorize(lambda x: float(f"{x:.{digits}g}"))(TIES - np.diag(TIES.sum(axis=1)))
    T = np.reshape(units, (3, 2)).astype(float)
    nodes = [
        N(A=t[:, None] * [[0, 1], [own, -damping]] / t, B=t * [0, 0.05], Q=1, C=[0, 1] / t, R=1e-4, P0=0.01 * t**2)
        for t, own in zip(T, outer.diagonal(), strict=True)
    ]
    ties = {(i, j): [[0, 0], [outer[i, j] * T[i, 1] / T[j, 0], 0]] for i, j in np.argwhere(TIES).tolist()}
    limit = rmi.VarianceLimit(variances=1, on=np.diag(1 / T.ravel())[limited])
    return P(rmi.Network(nodes, couplings=ties, dt=1 / 30), EVER, structure="full", limit=limit)


def frequencies_by_scipy(damping):
    """The Kalman filter on what is orthogonal to the common angle."""
    A, _, C, Q, R, _ = swing(17, damping=damping).matrices()
    T = null_space([[1, 0] * 3])
    A, C, Q = T.T @ A @ T, C @ T, T.T @ Q @ T
    X = solve_discrete_are(A.T, C.T, Q, R)
    return (T @ (X - X @ C.T @ np.linalg.solve(C @ X @ C.T + R, C @ X)) @ T.T).diagonal()[1::2]


@pytest.mark.parametrize("digits", range(11, 18))
@pytest.mark.parametrize("damping", [0.5, 0])
def test_a_rounded_laplacian_is_designed_as_the_exact_one(digits, damping):
    variances = rmi.synthesize(swing(digits, damping=damping)).variances[0]
    assert variances[1::2] == pytest.approx(frequencies_by_scipy(damping), rel=1e-6) and np.isinf(variances[::2]).all()


@pytest.mark.parametrize("digits", [13, 17])
@pytest.mark.parametrize("seed", range(3))
def test_it_is_so_in_any_units(digits, seed):
    units = 10 ** np.random.default_rng(seed).uniform(-8, 8, 6)
    variances = rmi.synthesize(swing(digits, units)).variances[0] / units**2
    assert variances[1::2] == pytest.approx(frequencies_by_scipy(0.5), rel=1e-5)


@pytest.mark.parametrize("digits", range(5, 11))
def test_fewer_digits_never_refute_what_the_exact_gains_meet(digits):
    assert rmi.check(swing(digits), nearest=False).status != "infeasible"


def test_a_limit_that_reads_the_common_angle_is_refuted():
    assert rmi.check(swing(15, limited=slice(1)), nearest=False).status == "infeasible"


def test_a_small_entry_is_no_rounding():
    """In other units the speed reads the position as well as any sensor could."""
    node = N(A=[[1, 0], [1e-12, 0.5]], C=[0, 1], Q=[1e24, 1], R=1)
    design = rmi.synthesize(P(node, EVER, limit=rmi.VarianceLimit(variances=[np.inf, 1])))
    plain = rmi.synthesize(P(N(A=[[1, 0], [1, 0.5]], C=[0, 1], Q=1, R=1), EVER))
    assert design.variances[0] / [1e24, 1] == pytest.approx(plain.variances[0], rel=1e-6)


@pytest.mark.parametrize("form", ["filter", "predictor"])
@pytest.mark.parametrize("hinf", [None, rmi.HInfinity(9)])
def test_a_node_need_not_listen_to_one_that_knows_nothing(form, hinf):
    network = rmi.SensorNetwork(N(A=1, Q=1), [rmi.Sensor(C=1, R=1), None], [[0, 1], [0, 0]])
    problem = P(network, EVER, form=form, limit=rmi.VarianceLimit(variances=[3, np.inf]), hinf=hinf)
    verdict = rmi.check(problem, nearest=False)
    if hinf:  # gamma reads both nodes
        assert verdict.status == "infeasible" and verdict.nodes == [1]
        return
    golden = (1 + 5**0.5) / 2
    assert verdict.design.variances[0] == pytest.approx([golden - (form == "filter"), np.inf])
    assert verdict.design.gains[0] == pytest.approx(np.array([[golden - 1, 0], [0, 0]]))
    assert rmi.simulate(verdict.design, steps=60).bound_held
    with pytest.raises(rmi.ProblemError, match="a message whose error has no bound"):
        rmi.analyze(problem, [[0.6, 0.1], [0, 0]])
    assert rmi.check(problem.replace(limit=rmi.VarianceLimit(variances=[np.inf, 3]))).status == "infeasible"


def test_a_node_still_uses_what_its_neighbour_does_know():
    sensors = [rmi.Sensor(C=[1, 0], R=1), rmi.Sensor(C=[0, 1], R=1)]
    network = rmi.SensorNetwork(N(A=np.eye(2), Q=1), sensors, [[0, 1], [0, 0]])
    design = rmi.synthesize(P(network, EVER, limit=rmi.VarianceLimit(variances=[9, 9, np.inf, 9])))
    filtered = (5**0.5 - 1) / 2
    assert design.variances[0] == pytest.approx([filtered, filtered + 1, np.inf, filtered], rel=1e-4)


def cart(modes, with_position, form, gamma=None, **fields):
    """A speed that switches, with or without its position, and a third state that is stable and unread."""
    kept = slice(0 if with_position else 1, None)
    A = [np.array([[1, step, 0], [0, a, 0], [0, 0, 0.5]])[kept, kept] for step, a in modes]
    read = np.eye(3)[1, kept]
    fields |= {"multiplicative": [0.1 * np.diag(read)]} if fields.pop("noisy", False) else {}
    nodes = [N(A=each, C=read, L=read, Q=1, R=1, **fields) for each in A]
    network, hinf = rmi.Switching(nodes, [[0.8, 0.2], [0.4, 0.6]]), gamma and rmi.HInfinity(gamma)
    return P(network, EVER, form=form, limit=rmi.VarianceLimit(variances=3, on=[read]), hinf=hinf)


@pytest.mark.parametrize("form", ["filter", "predictor"])
@pytest.mark.parametrize(
    "more", [{}, {"gamma": 3}, {"noisy": True}, {"channel": [rmi.Fading(arrival_probability=0.9)], "gamma": 9}]
)
def test_under_switching_a_position_that_nothing_reads_changes_nothing(form, more):
    whole, rest = (rmi.synthesize(cart([(0.1, 0.9), (0.3, 0.5)], each, form, **more)) for each in (True, False))
    assert whole.variances[0] == pytest.approx([np.inf, *rest.variances[0]], rel=1e-6)
    assert whole.gains[..., 1, :] == pytest.approx(rest.gains[..., 0, :], rel=1e-5)
    run = rmi.simulate(whole, 500, steps=60)
    assert run.bound_held and run.bounds[60, 0, 0] > 1.5 * run.bounds[30, 0, 0]


def test_under_switching_an_unobservable_state_keeps_its_bound_if_it_has_one():
    def variance(chance):
        nodes = [N(A=np.diag([a, 0.5]), C=[0, 1], Q=1, R=1) for a in (1.2, 0.2)]
        network = rmi.Switching(nodes, [[chance, 1 - chance]] * 2)
        return rmi.synthesize(P(network, EVER, limit=rmi.VarianceLimit(variances=[np.inf, 1]))).variances[0, 0]

    assert variance(0.5) == pytest.approx(1 / (1 - 0.5 * 1.2**2 - 0.5 * 0.2**2)) and variance(0.9) == np.inf


def test_under_switching_a_mode_that_one_sensor_reads_is_not_forgotten():
    nodes = [N(A=np.diag([1, 0.5]), C=C, Q=1, R=1) for C in ([0, 1], [1, 1])]
    problem = P(rmi.Switching(nodes, np.full((2, 2), 0.5)), EVER, limit=rmi.VarianceLimit(variances=[np.inf, 9]))
    design = rmi.synthesize(problem)
    assert design.variances[0] == pytest.approx(rmi.synthesize(problem.replace(horizon=200)).variances[-1], rel=1e-3)


@pytest.mark.parametrize("form", ["filter", "predictor"])
@pytest.mark.parametrize("link", [(), rmi.PacketLoss(0.3)])
@pytest.mark.parametrize("refine", [False, True])
def test_what_a_neighbour_does_not_know_need_not_lie_along_an_axis(form, link, refine):
    """This is the network above in the states x1 - x2 and x1 + x2."""

    def design(T):
        sensors = [rmi.Sensor(C=row, R=1) for row in T]
        network = rmi.SensorNetwork(N(A=np.eye(2), Q=1), sensors, [[0, 1], [0, 0]], link=link)
        limit = rmi.VarianceLimit(variances=[9, 9, np.inf, np.inf])
        return rmi.synthesize(P(network, EVER, form=form, limit=limit), refine=refine)

    turned, plain = design(np.array([[1, -1], [1, 1]]) / 2**0.5), design(np.eye(2))
    assert turned.variances[0, :2].sum() == pytest.approx(plain.variances[0, :2].sum(), rel=1e-3)
    long = rmi.analyze(turned.problem.replace(horizon=100), turned.gains[0])
    assert long.variances[-1, :2] == pytest.approx(turned.variances[0, :2], rel=1e-6)
    assert turned.analyze().met


@pytest.mark.parametrize("other", [{"limit": rmi.VarianceLimit(variances=3)}, {"limit": None}, {"decay": 0.5}])
@pytest.mark.parametrize("channel", [[], [rmi.Fading(arrival_probability=0.9)]])
def test_a_problem_does_not_forget_what_its_copy_does(other, channel):
    """The copies that `replace` makes share what has been worked out from the plant."""

    def speed():
        node = N(A=[[1, 0.1], [0, 0.9]], C=[0, 1], Q=1, R=1, P0=1, channel=channel)
        return P(node, EVER, limit=rmi.VarianceLimit(variances=[np.inf, 3]))

    first, second = speed(), speed()
    design = rmi.synthesize(first)
    assert rmi.check(first.replace(**other), nearest=False).status == "infeasible"
    with pytest.raises(rmi.ProblemError, match="does not settle"):
        rmi.analyze(first.replace(**other), design)
    assert rmi.check(second.replace(**other), nearest=False).status == "infeasible"
    assert rmi.synthesize(second).variances == pytest.approx(design.variances)


def test_a_slow_mode_on_which_newtons_method_loses_its_way_gets_scipys_gains():
    assert laplacians(1200) == ["6 to 10 digits: within 1% of SciPy"]
