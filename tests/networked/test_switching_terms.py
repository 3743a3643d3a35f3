"""Switching with a nonlinear f or an uncertain matrix, against every path of the chain and against simulation."""

from itertools import pairwise, product

import numpy as np
import pytest
from compiled import Compiled

import rmi_design as rmi
from rmi_design.bounds.recursion import under_gains
from rmi_design.design.choose import method_for

CHAIN, START, STEPS = np.array([[0.6, 0.4], [0.3, 0.7]]), np.array([0.2, 0.8]), 4
FORMS = ("filter", "predictor")


def mean_over_paths(step, first):
    """For k = 0..STEPS, the mean of a scalar recursion's first entry. `step` takes the modes at k and k + 1."""
    total = np.zeros(STEPS + 1)
    for path in product(range(2), repeat=STEPS + 1):
        values = [first]
        for i, j in pairwise(path):
            values.append(step(i, j, *values[-1]))
        total += START[path[0]] * CHAIN[path[:-1], path[1:]].prod() * np.array(values)[:, 0]
    return total


def problem_of(nodes, form="filter", horizon=STEPS, **more):
    return rmi.Problem(rmi.Switching(nodes, CHAIN, START), horizon, form=form, **more)


def analysed(problem, gains):
    return rmi.analyze(problem, np.reshape(gains, (2, 1, 1)))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("slopes", [(0.0, 0.3), (0.4, 0.1)])
def test_an_f_with_its_steepest_slope_attains_the_bound(form, slopes):
    A, K = (0.9, 0.6), (0.2, 0.5)
    f = [{"f": lambda x, k, c=c: c * x, "lipschitz": c} if c else {} for c in slopes]
    problem = problem_of([rmi.Node(A=a, C=1, Q=0.1, R=0.0, P0=1, **own) for a, own in zip(A, f, strict=True)], form)

    def step(i, j, P):
        a = A[i] + slopes[i]
        return ((1 - K[j]) ** 2 * (a**2 * P + 0.1) if form == "filter" else (a - K[i]) ** 2 * P + 0.1,)

    np.testing.assert_allclose(analysed(problem, K).bound_trace, mean_over_paths(step, (1.0,)), rtol=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_an_uncertain_pole_at_its_end_attains_the_bound_in_the_true_plant(form):
    A, sizes = (0.9, 0.5), (0.1, 0.4)
    nodes = [
        rmi.Node(A=a, C=1, Q=0.1, R=1, P0=1, uncertainty=[rmi.NormBounded(size, 1)])
        for a, size in zip(A, sizes, strict=True)
    ]
    design = rmi.Design.from_gains(problem_of(nodes, form), np.zeros((1, 1)))
    truth = mean_over_paths(lambda i, j, X: ((A[i] + sizes[i]) ** 2 * X + 0.1,), (1.0,))
    np.testing.assert_allclose(design.bound_trace, truth, rtol=1e-5)
    for where in ("high", "worst"):
        np.testing.assert_allclose(rmi.simulate(design, 20_000, uncertainty=where, workers=1).mse, truth, rtol=0.04)


def test_the_state_under_an_f_with_an_offset_attains_its_moment():
    # With the gain 1 / 2 on a factor that is 1 or 3, the error is half the state itself.
    fading, offsets = [rmi.Fading([1, 3], [0.5, 0.5])], (0.5, 0.1)
    nodes = [
        rmi.Node(A=0.5, f=lambda x, k, b=b: 0.3 * x + b, lipschitz=0.3, C=1, Q=0, R=0, P0=0, x0=1, channel=fading)
        for b in offsets
    ]
    # One step from a known state is attained. Later, the paths' states differ, and the join costs a little.
    truth = mean_over_paths(lambda i, j, _, x: ((0.8 * x + offsets[i]) ** 2 / 4, 0.8 * x + offsets[i]), (0.0, 1.0))
    bound = analysed(problem_of(nodes), (0.5, 0.5)).bound_trace
    assert (
        bound[1] == pytest.approx(truth[1], rel=1e-5)
        and (truth <= bound).all()
        and (bound[1:] < 1.05 * truth[1:]).all()
    )


@pytest.mark.parametrize("form", FORMS)
def test_an_uncertain_sensor_acts_only_in_its_own_mode(form):
    # The gain 1 leaves just the sensor's error, which is 0.3 x in mode 1 and nothing in mode 0.
    doubts = ([], [rmi.NormBounded(0, 1, output_left=0.3)])
    nodes = [rmi.Node(A=1, C=1, Q=0, R=0, P0=1, uncertainty=own) for own in doubts]
    design = rmi.Design.from_gains(problem_of(nodes, form), np.ones((1, 1)))
    truth = mean_over_paths(lambda i, j, _: (0.09 * (j if form == "filter" else i),), (1.0,))
    np.testing.assert_allclose(design.bound_trace, truth, rtol=1e-5)
    np.testing.assert_allclose(rmi.simulate(design, 20_000, uncertainty="high", workers=1).mse, truth, rtol=0.05)


def mixed(form="filter", horizon=12, **more):
    """The modes differ in the number and the shape of their terms."""
    node = {"A": [[0.5, 0.2], [-0.1, 0.4]], "C": [1, 0.5], "Q": 0.05, "R": 0.05, "P0": 0.2}
    sine = rmi.Node(**node, f=["0.2 * sin(x2)", "0"], lipschitz=0.2)
    swing = rmi.Node(**node, f=["0", "0.1 * cos(5 * x1)"], amplitude=0.1, uncertainty=[rmi.NormBounded(0.1, 1)])
    W = [[-0.1, 0.1], [0.1, -0.1]]
    modes = [
        rmi.Network([rmi.Node(**node), sine], W, rmi.Interval(0.2, 0.8)),
        rmi.Network([sine, swing], W, perturbation=0.1),
    ]
    return problem_of(modes, form, horizon, **more)


@pytest.mark.parametrize(("form", "horizon"), [("filter", "infinite"), ("predictor", 6)])
def test_a_mix_is_designed_simulated_saved_and_run(form, horizon, tmp_path):
    design = rmi.synthesize(mixed(form, horizon), solver="closed-form")
    run = rmi.simulate(design, 1000, steps=6, uncertainty="ends", inner=0.8, workers=1)
    assert design.guarantee == "guaranteed" and run.bound_held and run.mse[-1] > 0.2 * run.bound_trace[-1]
    assert design.gamma > 0 and any("f obeys" in text for text in design.assumptions)
    design.save(tmp_path / "design.npz")
    loaded = rmi.load_design(tmp_path / "design.npz")
    np.testing.assert_allclose(loaded.bounds, design.bounds)
    first = run.first_run
    told = loaded.estimator().run(first["received"][1:], modes=first["modes"][: 7 if form == "filter" else 6])
    np.testing.assert_allclose(told.states, first["estimates"], atol=1e-12)


@pytest.mark.parametrize("form", FORMS)
def test_padding_leaves_each_pairs_terms_as_they_are(form):
    turns = rmi.Problem(rmi.Switching(mixed().network.networks, [[0, 1], [1, 0]], [1, 0]), 6, form=form)
    design = rmi.synthesize(turns, solver="closed-form")
    method = method_for(turns, "tight")
    told = design.estimator().run(np.zeros((6, 2)), modes=np.arange(7 if form == "filter" else 6) % 2)
    np.testing.assert_allclose(under_gains(method, method.own_gains(design.gains), 6).bounds, told.bounds, atol=1e-8)


FILE = """
format = 1
horizon = 4
form = "predictor"
node = [{ A = 0.5, C = 1, Q = 0.1, R = 1, P0 = 1 }]
[switching]
transitions = [[0, 1], [1, 0]]
start = [1, 0]
[[switching.networks]]
defaults = { f = "0.2 * x1", lipschitz = 0.2 }
[[switching.networks]]
defaults = { uncertainty = [{ kind = "norm-bounded", left = 0.3, right = 1 }] }
"""


def test_a_problem_file_gives_each_mode_its_own_terms(tmp_path):
    (path := tmp_path / "problem.toml").write_text(FILE)
    bound = rmi.analyze(rmi.load_problem(path), np.zeros((1, 1))).bound_trace
    np.testing.assert_allclose(bound[:3], [1, 0.7**2 + 0.1, 0.8**2 * 0.59 + 0.1], rtol=1e-6)


def test_the_bound_along_told_modes_is_attained():
    nodes = [
        rmi.Node(A=0.5, C=1, Q=0.1, R=1, P0=1, f=lambda x, k: 0.2 * x, lipschitz=0.2),
        rmi.Node(A=0.9, C=1, Q=0.1, R=1, P0=1, uncertainty=[rmi.NormBounded(0.3, 1)]),
    ]
    modes, truth = [1, 0, 0, 1], [1.0]
    for mode in modes:
        truth.append((0.7, 1.2)[mode] ** 2 * truth[-1] + 0.1)
    found = rmi.Estimator(problem_of(nodes, "predictor")).run(np.full(STEPS, np.nan), modes=modes)
    np.testing.assert_allclose(found.bound_trace, truth, rtol=1e-6)


def test_floors_and_exports_see_the_terms_of_a_later_mode(tmp_path):
    plain = rmi.Node(A=2, C=1, Q=0.1, R=1, P0=0.1)
    # This f cancels A, so a floor that left it out would refute the limit that the gain 0 meets.
    tamed = rmi.Node(A=2, C=1, Q=0.1, R=1, P0=0.1, f="-2 * x1", sector_low=-2, sector_high=-2)
    chain = rmi.Switching([plain, tamed], [[0, 1], [0, 1]], [0, 1])
    problem = rmi.Problem(chain, 5, limit=rmi.VarianceLimit(variances=0.11))
    assert rmi.check(problem).status == "feasible"
    design = rmi.Design.from_gains(problem.replace(limit=None), np.full((5, 2, 1, 1), 0.5))
    c = Compiled(design, tmp_path)
    for y in (4.0, 6.0):  # with f, each prediction is zero
        assert c("step", [y], 1) == 0 and c.x[0] == y / 2


@pytest.mark.parametrize(
    ("node", "horizon", "reason"),
    [
        ({"f": "x1**2"}, 3, "no global bound"),
        ({"f": "0.1 * sin(x1 + k)", "lipschitz": 0.1, "multiplicative": [0.1]}, "infinite", "does not repeat"),
        ({"u": 1.0, "uncertainty": [rmi.NormBounded(0.1, 1)]}, 3, "an input together with"),
    ],
)
def test_what_has_no_bound_is_refused(node, horizon, reason):
    with pytest.raises(rmi.ProblemError, match=reason):
        problem_of([rmi.Node(A=0.5, C=1), rmi.Node(A=0.5, C=1, **node)], horizon=horizon)
