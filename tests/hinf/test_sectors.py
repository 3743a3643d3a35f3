"""Gamma with an infinite link_weight, where each link's error is held to its sector."""

import json
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from networks import scalar
from random_networks import FORMS

import rmi_design as rmi
from rmi_design.floors.gamma_floor import GammaFloor

HELD = rmi.HInfinity(100.0, link_weight=float("inf"))
A, C, K = np.array([[0.7, 0.3], [-0.2, 0.6]]), np.array([[1, -0.4], [0.3, 1]]), np.array([[0.5, 0.1], [-0.2, 0.6]])
QUANTIZER, TRIGGER = rmi.LogQuantizer(0.5), rmi.EventTrigger(0, relative=0.09)
# For each error of a link: its sector, and the outputs that share a multiplier.
SECTORS = {QUANTIZER: (1 / 3, [[0], [1]]), TRIGGER: (0.3, [[0, 1]])}


def least_level(form, disturbances):
    """The least gamma with form <= gamma^2 disturbances, where the form holds multipliers."""
    square = cp.Variable()
    cp.Problem(cp.Minimize(square), [(form + form.T) / 2 << square * disturbances]).solve("CLARABEL")
    return np.sqrt(square.value)


def multipliers(errors):
    return [[cp.Variable(nonneg=True) for _ in SECTORS[error][1]] for error in errors]


def through(y, errors, ds, prices):
    """What is received, and the S-procedure's sum of price (sector^2 |y|^2 - |d|^2)."""
    form = 0
    for error, d, own in zip(errors, ds, prices, strict=True):
        sector, parts = SECTORS[error]
        for rows, price in zip(parts, own, strict=True):
            form = form + price * (sector**2 * y[rows].T @ y[rows] - d[rows].T @ d[rows])
        y = y + d
    return y, form


def over_two_steps(form, errors, factors):
    """One LMI on the whole run, with a branch for each of the equally likely fading factors."""
    count = len(factors)
    columns, free = iter(np.eye(4 + (1 + count) * (4 + 2 * count * len(errors)))), []

    def fresh(chance, is_free=True):
        rows = np.array([next(columns), next(columns)])
        free.extend(rows if is_free else ())
        return rows / np.sqrt(chance)

    x, error, prices = fresh(1), fresh(1), multipliers(errors)
    level, total, chance = [(x, x - error)], error.T @ error, 1.0
    for _ in range(2):
        following = []
        for x, guess in level:
            moved, v = (A @ x + fresh(chance), A @ guess), fresh(chance)
            read, known = moved if form == "filter" else (x, guess)
            for factor in factors:
                ds = [fresh(chance / count, False) for _ in errors]
                y, charged = through(factor * C @ read + v, errors, ds, prices)
                following.append((moved[0], moved[1] + K @ (y - np.mean(factors) * C @ known)))
                error = following[-1][0] - following[-1][1]
                total = total + chance / count * (error.T @ error + charged)
        level, chance = following, chance / count
    return least_level(total, np.transpose(free) @ np.array(free))


def assert_just_above(found, reference):
    assert reference * (1 - 1e-6) <= found <= reference * (1 + 1e-3)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("errors", "factors"), [([QUANTIZER], [1]), ([TRIGGER], [1]), ([QUANTIZER, TRIGGER], [0.2, 1.4])]
)
def test_against_one_lmi(form, errors, factors):
    fading = [rmi.Fading(factors, [0.5, 0.5])] if factors[1:] else []
    problem = rmi.Problem(rmi.Node(A=A, C=C, channel=fading + errors), 2, form=form, hinf=HELD)
    assert_just_above(rmi.analyze(problem, K).gamma, over_two_steps(form, errors, factors))


def test_with_no_end_to_time_against_a_storage_function():
    x, e, w, v, d = np.split(np.eye(10), 5)
    y, charged = through(C @ (A @ x + w) + v, [QUANTIZER], [d], multipliers([QUANTIZER]))
    now, following = np.vstack([x, e]), np.vstack([A @ x + w, A @ e + w - K @ (y - C @ A @ (x - e))])
    P = cp.Variable((4, 4), PSD=True)
    reference = least_level(following.T @ P @ following - now.T @ P @ now + e.T @ e + charged, w.T @ w + v.T @ v)
    problem = rmi.Problem(rmi.Node(A=A, C=C, channel=[QUANTIZER]), "infinite", hinf=HELD)
    assert_just_above(rmi.analyze(problem, K).gamma, reference)


def test_the_real_quantizer_reaches_it():
    """e(1) = 0.9 e - 2 (e + v + d). The worst x, e and v for d = y / 3 are scaled so that y is at a step's edge."""
    worst = -np.array([2 / 3, 1.1, 2 + 2 / 3])
    x, e, v = worst * 0.75000001 / (worst[0] + worst[2])
    error = 0.9 * e - 2 * (QUANTIZER.sample(np.array(x + v), rmi.Link(None)) - (x - e))
    problem = scalar(B=0, L=lambda k: k, channel=[QUANTIZER], hinf=HELD)
    assert_just_above(rmi.analyze(problem, [[2.0]]).gamma, abs(error) / np.linalg.norm([x, e, v]))


@pytest.mark.parametrize("link", [rmi.LogQuantizer, lambda fine: rmi.EventTrigger(0, relative=(1 - fine) ** 2)])
def test_gamma_falls_to_that_of_a_perfect_link(link):
    def problem(*channel):
        return rmi.Problem(rmi.Node(A=A, C=C, channel=channel), 4, hinf=HELD)

    levels = [rmi.analyze(problem(link(fine)), K).gamma for fine in (0.3, 0.7, 0.9999)]
    assert levels[0] > 1.1 * levels[1] and levels[1] > 1.05 * levels[2]
    assert_just_above(levels[2], rmi.analyze(problem(), K).gamma)
    assert GammaFloor(problem(link(0.3))).level == pytest.approx(GammaFloor(problem()).level)


def test_the_end_is_charged_once_however_many_windows():
    """Only the last step has a gain, and nothing before it lasts."""

    def level(horizon):
        problem = scalar(horizon, A=0, B=lambda k: k == horizon - 1, form="filter", channel=[QUANTIZER], hinf=HELD)
        return rmi.analyze(problem, 2.0 * np.eye(horizon)[-1, :, None, None]).gamma

    assert level(70) == pytest.approx(level(1), rel=1e-3)


@pytest.mark.parametrize("form", FORMS)
def test_modes_that_take_turns_are_a_plant_that_varies(form):
    """The first sample is faded and quantized. The second is of the other mode, and has no gain."""
    link, first = [rmi.Fading([0.2, 1.4], [0.5, 0.5]), QUANTIZER], int(form == "filter")
    nodes = [rmi.Node(A=A, C=C, channel=channel) for channel in ([TRIGGER], link)]
    modes = rmi.Switching(nodes, [[0, 1], [1, 0]], np.eye(2)[1 - first])
    plain = rmi.Node(A=A, C=lambda k: C * (k == first), D=lambda k: np.eye(2) * (k == first), channel=link)
    gains = np.array([K, 0 * K])
    for hinf in (HELD, rmi.HInfinity(100.0)):
        switched = rmi.analyze(rmi.Problem(modes, 2, form=form, hinf=hinf), np.stack([gains, gains], axis=1))
        varying = rmi.analyze(rmi.Problem(plain, 2, form=form, hinf=hinf), gains)
        assert switched.gamma == pytest.approx(varying.gamma, rel=1e-3)


@pytest.mark.parametrize(("solver", "share"), [("auto", 0.6), ("closed-form", 0.97)])
def test_a_design_meets_it(solver, share):
    problem = scalar(6, Q=0.01, R=1, P0=0.01, channel=[rmi.LogQuantizer(0.7)], hinf=HELD)
    wanted = share * rmi.synthesize(problem).gamma
    design = rmi.synthesize(problem.replace(hinf=replace(HELD, gamma=wanted)), solver=solver)
    assert rmi.analyze(problem, design.gains).gamma <= wanted
    assert any("sector (log-quantizer)" in text for text in design.assumptions)


class Coarser(rmi.LogQuantizer):
    def sample(self, signal, link):
        return 2 * super().sample(signal, link)


@pytest.mark.parametrize(
    "effect",
    [
        rmi.UniformQuantizer(0.1),
        rmi.EventTrigger(0.1, relative=0.1),
        rmi.BinaryEncoding(8, 50),
        rmi.Deception(0.1, 1),
        Coarser(0.5),
    ],
)
def test_an_error_with_no_sector_is_refused(effect):
    with pytest.raises(rmi.ProblemError, match="has no such bound"):
        rmi.synthesize(scalar(channel=[effect], hinf=HELD))


@pytest.mark.parametrize("weight", [-np.inf, np.nan, [np.inf, 1]])
def test_no_other_weight_may_be_infinite(weight):
    with pytest.raises(rmi.ProblemError, match="link_weight"):
        rmi.Problem(rmi.Node(A=A, C=C), 2, hinf=rmi.HInfinity(1.0, link_weight=weight))


@pytest.mark.parametrize("written", ["toml", "inf", float("inf")])
def test_it_is_read_and_saved(written, tmp_path):
    node = {"A": 0.9, "C": 1, "Q": 0.1, "R": 0.5, "P0": 1, "channel": [{"kind": "log-quantizer", "density": 0.5}]}
    path = tmp_path / ("problem.toml" if written == "toml" else "problem.json")
    toml = "horizon = 1\n[hinf]\ngamma = 100\nlink_weight = inf\n[[node]]\nA = 0.9\nC = 1\nQ = 0.1\nR = 0.5\nP0 = 1\n"
    document = {"horizon": 1, "hinf": {"gamma": 100, "link_weight": written}, "node": [node]}
    path.write_text(
        toml + 'channel = [{kind = "log-quantizer", density = 0.5}]' if written == "toml" else json.dumps(document)
    )
    rmi.synthesize(rmi.load_problem(path)).save(tmp_path / "design.npz")
    design = rmi.load_design(tmp_path / "design.npz")
    problem = scalar(form="filter", channel=[QUANTIZER], hinf=HELD)
    assert design.analyze().gamma == pytest.approx(rmi.analyze(problem, design.gains).gamma)
    json.dumps(design.to_dict(), allow_nan=False)
