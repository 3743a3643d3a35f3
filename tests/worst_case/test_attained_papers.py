"""The published recursions, which no truth attains, against their equations written out with plain inverses."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from attained_truth import Case, assert_equal, steps
from numpy.linalg import inv
from scipy.linalg import block_diag
from scipy.optimize import minimize_scalar

import rmi_design as rmi

A = np.array([[0.8, 0.3], [-0.2, 0.6]])
C = np.array([[1, -0.4], [0.3, 0.7]])
Q, R, P0 = np.array([[0.3, 0.1], [0.1, 0.2]]), np.array([[0.2, 0.05], [0.05, 0.4]]), np.array([[0.5, 0.1], [0.1, 0.3]])
G, F = np.array([[0.2, 0.1], [0, 0.3]]), np.array([[0.3, -0.2], [0.1, 0.1]])
W, GAMMA = np.array([[-0.3, 0.3], [0.2, -0.1]]), np.array([[0.5, 0.2], [0, -0.4]])
I2, I4 = np.eye(2), np.eye(4)
FADING, MEAN, VARIANCE = rmi.Fading(mean=0.6, variance=0.1), 0.6, 0.1
CS, RS = (1 + 0.1 * steps(*range(5))) * C, (1 + steps(*range(5))) * R
Y = np.random.default_rng(0).normal(size=(4, 4))
OWN = [slice(0, 2), slice(2, 4)]


def f(x, k=0):
    return 0.2 * np.array([np.sin(x[1]), x[0] * x[1]])


def jacobian(x, k=0):
    return 0.2 * np.array([[0, np.cos(x[1])], [x[1], x[0]]])


NONLINEAR = {"f": f, "jacobian": jacobian, "remainder_left": G, "remainder_right": F}


def twice(block):
    return np.kron(I2, block)


def second(P, x, epsilon):
    return (1 + epsilon) * P + (1 + 1 / epsilon) * np.outer(x, x)


def petersen(J, P, G, F, scalar):
    return J @ inv(inv(P) - scalar * F.T @ F) @ J.T + G @ G.T / scalar


def predicted_state(x, inner=GAMMA):
    return (twice(A) + np.kron(W, inner)) @ x + np.concatenate([f(x[own]) for own in OWN])


def run(fields, scalars, inner=GAMMA, last=None, **network):
    """Each step of the online estimator of two nodes: k, x^(k), the bound, the gain and the next bound."""
    fields = {"A": A, "C": CS, "Q": Q, "R": RS, "P0": P0} | fields
    nodes = [rmi.Node(x0=[1, -2], **fields), rmi.Node(x0=[0.5, 0.3], **fields | (last or {}))]
    problem = rmi.Problem(rmi.Network(nodes, W, inner, **network), len(Y))
    found = rmi.Estimator(problem, "published", options=scalars).run(Y)
    assert_equal(found.bounds[0], twice(P0))
    return [(k, found.states[k], found.bounds[k], found.gains[k], found.bounds[k + 1]) for k in range(len(Y))]


def assert_corrected(bound, K, P, H, V, rtol=1e-9):
    """The bound is that of the gain, and each node's gain is the one of least trace."""
    assert_equal(bound, (I4 - K @ H) @ P @ (I4 - K @ H).T + K @ V @ K.T, rtol)
    for own in OWN:
        assert_equal(K[own, own], (P @ H.T)[own, own] @ inv((H @ P @ H.T + V)[own, own]), rtol)


@pytest.mark.parametrize("scalars", [{"gamma": 0.7}, {}], ids=["given", "chosen"])
def test_hu2016_equations_19_and_20(scalars):
    for k, x, P, K, bound in run(NONLINEAR | {"channel": [FADING]}, {"paper": "hu2016", "epsilon": 0.3} | scalars):
        C, R = CS[k + 1], RS[k + 1]
        J = twice(A) + np.kron(W, GAMMA) + block_diag(*(jacobian(x[own]) for own in OWN))

        def prediction(gamma, J=J, P=P):
            return petersen(J, P, twice(G), twice(F), gamma) + twice(Q)

        top = 1 / np.linalg.eigvalsh(twice(F) @ P @ twice(F).T)[-1]
        best = minimize_scalar(lambda g: np.trace(prediction(g)), bounds=(0, top), options={"xatol": 1e-10}).x
        predicted = prediction(scalars.get("gamma", best))
        X = twice(C) @ second(predicted, predicted_state(x), 0.3) @ twice(C).T
        V = twice(np.full((2, 2), VARIANCE)) * X + twice(R)
        assert_corrected(bound, K, predicted, MEAN * twice(C), V, 1e-9 if scalars else 1e-5)


@pytest.mark.parametrize("scalars", [{"epsilon": 0.7}, {}], ids=["given", "chosen"])
def test_hu2020_equations_21_and_22(scalars):
    e1, e2, e3, e4 = 0.3, 0.6, 0.2, 1.7
    options = {"paper": "hu2020", "epsilon1": e1, "epsilon2": e2, "epsilon3": e3, "epsilon4": e4} | scalars
    middle, half, d = np.diag([0.4, -0.1]), np.diag([0.1, 0.3]), 0.25
    interval, transition = rmi.Interval(middle - half, middle + half), twice(A) + np.kron(W, middle)
    for k, x, P, K, bound in run({"channel": [rmi.LogQuantizer(0.6)]}, options, interval):
        C, R = CS[k + 1], RS[k + 1]
        epsilon = scalars.get("epsilon", 1 / (1.2 * d**2 * np.linalg.eigvalsh(R)[-1] + 0.5))
        coupling = np.trace(twice(half) @ second(P, x, e2) @ twice(half)) * np.kron(W @ W.T, I2)
        predicted = (1 + e1) * transition @ P @ transition.T + (1 + 1 / e1) * coupling + twice(Q)
        rounding = d**2 * np.trace(twice(C) @ second(predicted, transition @ x, e4) @ twice(C).T)
        V = (1 + 1 / e3) * rounding * I4 + inv(inv(twice(R)) - epsilon * d**2 * I4) + I4 / epsilon
        assert_corrected(bound, K, (1 + e3) * predicted, twice(C), V)


@pytest.mark.parametrize("scalars", [{"epsilon": 0.05}, {}], ids=["given", "chosen"])
def test_jia2020_equations_10_and_11(scalars):
    """Only the first node has a trigger."""
    mu = dict(enumerate([0.3, 0.6, 0.4, 1.7, 0.8, 0.25], 1))
    options = {"paper": "jia2020"} | {f"mu{j}": value for j, value in mu.items()} | scalars
    last = {"channel": [FADING]}
    delta, channel = np.array([[0.1, 0.3], [0.2, 0]]), [FADING, rmi.EventTrigger(lambda k: 0.1 + 0.05 * k)]
    for k, x, P, K, bound in run(NONLINEAR | {"channel": channel}, options, last=last, perturbation=delta):
        C, R, predicted, V = CS[k + 1], RS[k + 1], [], []
        for i, own in enumerate(OWN):
            epsilon = scalars.get("epsilon", 1 / (1.1 * np.linalg.eigvalsh(F @ P[own, own] @ F.T)[-1] + 0.1))
            total = (1 + mu[1]) * petersen(A + jacobian(x[own]), P[own, own], G, F, epsilon) + Q
            for j, other in enumerate(OWN):
                total += (1 + 1 / mu[1]) * abs(W[i]).sum() * abs(W[i, j]) * GAMMA @ P[other, other] @ GAMMA.T
                total += delta[i].sum() * delta[i, j] * GAMMA @ second(P[other, other], x[other], mu[2]) @ GAMMA.T
            fading = VARIANCE * C @ second(total, predicted_state(x)[own], mu[6]) @ C.T
            hold = (1 + 1 / mu[3] + mu[4] + mu[5]) * (0.1 + 0.05 * (k + 1)) * (i == 0) * I2
            predicted.append(total)
            V.append(hold + (1 + 1 / mu[5]) * R + (1 + 1 / mu[4]) * fading)
        assert_corrected(bound, K, (1 + mu[3]) * block_diag(*predicted), MEAN * twice(C), block_diag(*V))


@pytest.mark.parametrize(("law", "lag"), [([0.3, 0.5, 0.2], 1), ([0.7, 0.3], 0), ([0.5, 0.5], 1)])
def test_liu2021_equations_14_and_15(law, lag):
    """Each of epsilon1 to epsilon9 splits the cross term of one pair of the error's five terms."""
    e, M = [0.4, 0.25, 0.15, 0.35, 0.1, 2, 3, 4, 5, 6, 0.7], 2
    options = {"paper": "liu2021", "alpha": 0.01} | {f"epsilon{j}": value for j, value in enumerate(e)}
    w = np.ones(5)
    for epsilon, pair in zip(e[1:10], ["01", "02", "03", "04", "12", "13", "14", "24", "34"], strict=True):
        w[[int(term) for term in pair]] += epsilon, 1 / epsilon
    fields = NONLINEAR | {"channel": [rmi.RandomDelay(law)]}
    record = run(fields, options, protocol=rmi.RoundRobin())
    linear, states = twice(A) + np.kron(W, GAMMA), [record[0][1]]
    seconds = [second(twice(P0), states[0], e[10])]
    for k, x, P, K, bound in record:
        J = block_diag(*(jacobian(x[own]) for own in OWN))
        nonlinear = petersen(J, P, twice(G), twice(F), 0.01)
        predicted = (1 + e[0]) * linear @ P @ linear.T + (1 + 1 / e[0]) * nonlinear + twice(Q)
        states.append(predicted_state(x))
        seconds.append(second(predicted, states[-1], e[10]))
        V, expected = [], []
        for i, own in enumerate(OWN):
            turn = k + 1 if k % M == i else k
            y = CS[turn] @ states[max(turn - lag, 0)][own]
            X = sum(p * seconds[max(turn - s, 0)][own, own] for s, p in enumerate(law))
            now = CS[k + 1] @ predicted[own, own] @ CS[k + 1].T
            then = CS[turn] @ X @ CS[turn].T
            V.append(w[1] * M * now + w[2] * M**2 * then + w[3] * M * RS[turn] + w[4] * M**2 * np.outer(y, y))
            expected.append(y)
        assert_corrected(bound, K, w[0] * predicted, twice(CS[k + 1]), block_diag(*V))
        if k + 1 < len(record):
            assert_equal(record[k + 1][1], states[-1] + K @ (Y[k] - np.concatenate(expected)))


def test_li2023_equation_29_triples_the_output_noises():
    """The encoder has the spacing 4, and its two bits are worth 4 and 8."""
    node = {"A": 0.8, "C": 1.5, "Q": 0.02, "R": 0.03, "P0": 0.05, "x0": 0.2, "multiplicative": [0.4]}
    case = Case(node | {"channel": [rmi.BinaryEncoding(2, 6, 0.1)]}, 2, "predictor")
    noise, P, X, expected = 0.03 + 4**2 / 4 + 0.1 * 0.9 * (4**2 + 8**2) / 0.8**2, 0.05, 0.05 + 0.2**2, [0.05]
    for K in (0.3, 0.1):
        P, X = (0.8 - 1.5 * K) ** 2 * P + 0.4**2 * X + 0.02 + 3 * K**2 * noise, (0.8**2 + 0.4**2) * X + 0.02
        expected.append(P)
    assert_equal(case.bounds(steps(0.3, 0.1), "published")[:, 0, 0], expected)


@pytest.mark.parametrize("horizon", [1, 2])
def test_li2023_accepts_no_gamma_below_the_white_level_of_its_gains(horizon):
    """Whatever the gain, a pulse in the last w reaches the output with the gain 2."""
    node = {"A": 0.5, "B": 2, "C": 1, "Q": 0.02, "R": 0.03, "multiplicative": [0.2]}
    case = Case(node | {"channel": [rmi.BinaryEncoding(6, 10)]}, horizon, "predictor")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rmi.DesignWarning)
        design = rmi.synthesize(case.problem(hinf=case.hinf(3)), "published", "clarabel")
        assert case.gamma(np.asarray(design.gains), "white") <= 3
        with pytest.raises(rmi.DesignError):
            rmi.synthesize(case.problem(hinf=case.hinf(1.99)), "published", "clarabel")


@pytest.mark.parametrize(("D", "link"), [(2.0, 1.0), (0.5, 0.2)], ids=["sensor", "link"])
def test_li2023_inequalities_34_and_35_as_schur_complements(D, link):
    """Each step minimises tr Pbar + tr R, for eta = [x; e]. The multiplicative noise is pi c'."""
    gamma, B, row, L = 2.5, np.array([[1.0], [0.5]]), C[:1], np.array([[0, 0, 1.5, 0.5]])
    pi, c, weight = np.array([[0.6], [0.8]]), np.array([[0.5, -0.3]]), np.array([[2, 0.5], [0.5, 1]])
    node = {"A": A, "B": B, "Q": 0.02, "C": row, "D": D, "R": 0.01, "P0": 0.1 * P0, "L": L[:, 2:]}
    node |= {"multiplicative": [pi @ c], "channel": [rmi.BinaryEncoding(8, 10)]}
    case = Case(node, 2, "predictor", n=2, weights={"link": link, "initial": weight})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rmi.DesignWarning)
        design = rmi.synthesize(case.problem(hinf=case.hinf(gamma)), "published", "clarabel")
    storage, noise = gamma**2 * block_diag(I2, weight), 3 * (D**2 * 0.01 + (10 / 255) ** 2)
    reads, errors = np.hstack([c, 0 * c]), I4[:, 2:]
    for k in range(2):
        K, Pbar, multiplier = cp.Variable((2, 1)), cp.Variable((4, 4), symmetric=True), cp.Variable(nonneg=True)
        sides = [
            (twice(A) - errors @ K @ row @ errors.T, storage - L.T @ L - multiplier * (reads.T @ reads)),
            (np.vstack([pi, pi]), multiplier * np.eye(1)),
            (np.vstack([B, B]), gamma**2 * np.eye(1)),
            (errors @ K * D, gamma**2 / 3 * np.eye(1)),
            (errors @ K, gamma**2 * link / 3 * np.eye(1)),
        ]
        variance = cp.sum_squares((A - K @ row) @ np.linalg.cholesky(design.bounds[k])) + noise * cp.sum_squares(K)
        blocks = [cp.bmat([[Pbar, side], [side.T, corner]]) >> 0 for side, corner in sides]
        cp.Problem(cp.Minimize(cp.trace(Pbar) + variance), blocks).solve("CLARABEL")
        assert_equal(design.gains[k], K.value, rtol=0.02)
        storage = inv(Pbar.value)


def test_petersens_scalar_is_refused_from_the_pole_of_its_inverse():
    node = rmi.Node(A=A, C=C, Q=Q, R=R, P0=P0, **NONLINEAR)
    problem, pole = rmi.Problem(rmi.Network([node]), 1), 1 / np.linalg.eigvalsh(F @ P0 @ F.T)[-1]
    rmi.synthesize(problem, "published", options={"paper": "hu2016", "gamma": 0.999 * pole})
    with pytest.raises(rmi.ProblemError):
        rmi.synthesize(problem, "published", options={"paper": "hu2016", "gamma": 1.001 * pole})
