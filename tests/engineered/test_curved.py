"""Curved sensors, regions, measured parameters and nonlinear couplings."""

import math
from dataclasses import replace

import numpy as np
import pytest
from curved import engineered, kinked, kinks, worst_share
from scipy.linalg import expm, solve_discrete_are
from scipy.optimize import lsq_linear

import rmi_design as rmi
from rmi_design.bounds.alternatives.stored import Stored
from rmi_design.bounds.recursion import follow
from rmi_design.bounds.terms.rule import Rule
from rmi_design.design import certify
from rmi_design.design.choose import method_for
from rmi_design.floors.floors import Floors
from rmi_design.lowering.lower import priced_of, variance_of
from rmi_design.optimiser.mean import mean_point
from rmi_design.optimiser.path import unknowns
from rmi_design.optimiser.point import Slope

KINK = "x1 + 0.5*abs(x1)"


def one(horizon=4, form="filter", limit=None, hinf=None, **fields):
    node = rmi.Node(**{"A": 0.9, "Q": 0.1, "R": 0.2, "P0": 1} | fields)
    return rmi.Problem(node, horizon, form=form, limit=limit, hinf=hinf)


@pytest.mark.parametrize("method", ["tight", "local"])
@pytest.mark.parametrize("form", ["filter", "predictor"])
@pytest.mark.parametrize("channel", [[], [rmi.PacketLoss(0.3)]])
@pytest.mark.parametrize(("gain", "slope"), [(0.3, 0.5), (1.2, 1.5)])
def test_one_of_the_two_slopes_attains_the_bound(gain, slope, channel, form, method):
    found = rmi.analyze(one(form=form, h=[KINK], channel=channel), [[gain]], method=method)
    exact = rmi.analyze(one(form=form, C=slope, channel=channel), [[gain]])
    # The exact bound has an allowance for rounding too.
    assert found.guarantee == "guaranteed" and (found.bounds >= (1 - 1e-13) * exact.bounds).all()
    # A join also inflates the steps whose sample is lost. Prices do not.
    if not (channel and method == "local"):
        np.testing.assert_allclose(found.variances, exact.variances, rtol=5e-3 if channel else 1e-9)


def test_a_quantizers_error_lines_up_with_the_curve():
    # y = -0.5001 is rounded down, by half a step, and the error is on the flat side of the kink.
    problem = one(1, h=[KINK], R=0, Q=0, P0=0, x0=-1.0002, xhat0=-3, A=1, channel=[rmi.UniformQuantizer(1)])
    design = rmi.Design.from_gains(problem, [[0.4]])
    assert rmi.simulate(design, 2).mse[1] == pytest.approx(design.bound_trace[1], rel=1e-4)


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 6])
def test_an_adversary_who_picks_the_slopes_nearly_attains_the_bound_and_gamma(seed):
    assert all(outcome.endswith("held, within 5%") for outcome in kinks(seed))


@pytest.mark.filterwarnings("ignore::rmi_design.DesignWarning")
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 5, 11, 14, 15])
def test_the_parts_compose_with_every_effect(seed):
    assert all(outcome.endswith(("held", "floor: none")) for outcome in engineered(seed))


def mixed(form, horizon, channel=()):
    curves = {"f": ["0.2*sin(x2)", "0.1*abs(x1)"], "slopes": "auto", "uncertainty": [rmi.NormBounded(0.05, 1)]}
    sensors = [rmi.Sensor(C=[1, 0.3], h=["0.3*abs(x1 - x2)"], R=0.1, channel=channel), rmi.Sensor(h=["atan(x2)"], R=1)]
    node = rmi.Node(A=[[0.4, 0.2], [-0.1, 0.3]], Q=0.1, P0=0.5, sensors=sensors, **curves)
    problem = rmi.Problem(node, horizon, form=form)
    return method_for(problem, "tight"), np.tile([[0.4, 0.1], [0.1, 0.2]], (problem.system.horizon, 1, 1))


CHANNELS = [(), [rmi.PacketLoss(0.3)], [rmi.EventTrigger(0.1), rmi.PacketLoss(0.2, burst=2)]]


@pytest.mark.parametrize("form", ["filter", "predictor"])
@pytest.mark.parametrize("channel", CHANNELS)
def test_the_optimisers_model_is_the_bound_under_any_shares(form, channel):
    method, gains = mixed(form, 3, channel)
    # The model knows nothing of the cap that a sine's swing puts on its term, which these errors stay under.
    point = unknowns(variance_of(method.lowering), method.structure.mask, gains)
    point = replace(
        point, scores=0.3 * np.random.default_rng(0).normal(size=point.scores.shape) + np.eye(1, point.scores.shape[-1])
    )
    path = follow(method.under(Rule(point.variance.factors(point.shares))), gains)
    np.testing.assert_allclose(path.own_bounds[1:], point.bounds, rtol=1e-8)


@pytest.mark.parametrize(("form", "horizon"), [("filter", "infinite"), ("predictor", 3), ("filter", 3)])
@pytest.mark.parametrize("channel", CHANNELS)
def test_the_mean_over_time_has_the_slope_of_its_differences(form, horizon, channel):
    method, gains = mixed(form, horizon, channel)
    priced, rng = priced_of(method.lowering), np.random.default_rng(0)
    point = mean_point(priced, unknowns(priced.nominal(), method.structure.mask, gains))
    point.add_trace(slope := Slope(point), 1.0)
    slope.finish()
    on_gains, on_scores = rng.normal(size=gains.shape), rng.normal(size=point.scores.shape)
    up, down = (replace(point, gains=gains + h * on_gains, scores=point.scores + h * on_scores) for h in (1e-4, -1e-4))
    expected = (slope.gradient * on_gains).sum() + (slope.scores[0] * on_scores).sum()
    assert len(gains) * (up.mean_trace - down.mean_trace) / 2e-4 == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("form", ["filter", "predictor"])
def test_a_storage_function_covers_the_terms_of_h(form, monkeypatch):
    """With two equal states that nothing ties, E e' P^-1 e <= 1 costs just the factor 2."""
    monkeypatch.setattr(certify, "LOOSE", 0.0)
    problem = one("infinite", form, A=0.9 * np.eye(2), h=[KINK, KINK.replace("x1", "x2")])
    subject = certify.Subject(gains := 0.3 * np.eye(2)[None], follow(method_for(problem, "tight"), gains))
    path, exact = certify._by_storage(subject, subject.plain), rmi.analyze(one("infinite", form, C=0.5), [[0.3]])
    assert isinstance(path.method.rule, Stored)
    assert 1 <= path.own_bounds[0, 0, 0] / (2 * exact.mean_trace) < 1.3


def test_the_gains_are_better_than_those_for_the_middle_slope():
    problem, *adversary = kinked(5)
    linear = [replace(node, h=None) for node in problem.network.nodes]
    kalman = rmi.synthesize(problem.replace(network=rmi.Network(linear))).gains
    design = rmi.synthesize(problem)
    assert design.mean_trace < rmi.analyze(problem, kalman).mean_trace and worst_share(design, *adversary) > 0.95


def test_the_floor_is_near_the_kalman_filter_of_the_steepest_slope():
    steepest = solve_discrete_are(0.9, 1.5, 0.1, 0.2).item()
    floor = Floors(one("infinite", "predictor", h=[KINK])).mean_trace(jointly=False)
    assert 0.97 * steepest < floor <= steepest
    assert rmi.check(one(h=[KINK], limit=rmi.VarianceLimit(variances=0.04)), nearest=False).status == "infeasible"


def test_a_limit_and_a_gamma_are_met_together():
    free = rmi.synthesize(one(h=[KINK], hinf=rmi.HInfinity(1e3)))
    limit = rmi.VarianceLimit(variances=1.3 * free.variances[1:].max())
    design = rmi.synthesize(one(h=[KINK], hinf=rmi.HInfinity(0.98 * free.gamma), limit=limit))
    assert design.analyze().met and design.mean_trace > free.mean_trace


@pytest.mark.parametrize(
    "f",
    [
        ["x1^3 + x2/u1", "exp(x1 - x2)*u1"],
        ["sin(x1 - x2)", "x1*x2"],
        ["sqrt(x1 + 2)*(k + 1)", "2/u1*x1 + x1*3/u1"],
        ["tanh(x1 + 5*x2)", "0"],
    ],
)
def test_any_estimate_keeps_to_the_slopes_of_the_region(f):
    region = {"x1": (-1, 0.5), "x2": (0.2, 0.6), "u1": (1, 2)}
    term, rng = one(A=np.eye(2), f=f, Bu=[0, 0], region=region, x0=[0, 0.3]).system.f, np.random.default_rng(0)
    (own,), inside = term.functions, rng.uniform([-1, 0.2, 1], [0.5, 0.6, 2], (40, 3))
    for (*x, u), estimate in zip(inside, rng.normal(size=(40, 2)) * 10 ** rng.uniform(-1, 1, (40, 1)), strict=True):
        x, u = np.array(x), np.array([u])
        left = term.value(2, x, u, continued=False) - term.value(2, estimate, u) - own.centre @ (x - estimate)
        columns = np.hstack([into * (reads @ (x - estimate)) for into, reads, _ in own.sectors.terms])
        assert lsq_linear(columns, left, (-1, 1), "bvls").cost < 1e-16


@pytest.mark.parametrize("unit", [1, 1e-8, 1e8])
def test_the_slopes_in_a_region_are_nearly_attained_in_any_unit(unit):
    h = f"u1/(1 + u1^2)*(x1/{unit})^2/(2 + x1/{unit})"
    problem = one(h=[h], Bu=0, x0=unit, region={"x1": (unit, 3 * unit), "u1": (0.5, 4)})
    centre, [(into, reads, _)], _ = problem.system.h.functions[0].sectors
    found, true = (
        unit * (centre.item() + abs((into @ reads).item()) * np.array([-1, 1])),
        [4 / 17 * 5 / 9, 0.5 * 21 / 25],
    )
    assert found[0] <= true[0] and found[1] >= true[1]
    np.testing.assert_allclose(found, true, atol=0.05)


def test_a_region_is_named_counted_and_watched():
    design = rmi.synthesize(one(h=["x1 + u1*x1^3"], Bu=0, P0=0.2, region={"x1": (-1, 1), "U1": (0.1, 0.2)}))
    assert design.guarantee == "guaranteed"
    assert design.assumptions == [
        "The true state and the inputs stay within the region: node0.x1 in [-1, 1], node0.u1 in [0.1, 0.2]."
    ]
    with pytest.warns(rmi.DesignWarning, match="runs left the region"):
        left = rmi.simulate(design, 4000).left_region
        assert rmi.simulate(design, 10, U=0.3).left_region == 10
    rng = np.random.default_rng(0)
    paths = np.cumsum(rng.normal(size=(50_000, 5)) * np.sqrt([0.2, *[0.1] * 4]) / 0.9 ** np.arange(5), 1)
    assert left / 4000 == pytest.approx((np.abs(paths * 0.9 ** np.arange(5)) > 1).any(axis=1).mean(), abs=0.02)
    estimator = design.estimator()
    assert estimator.run([0, 0], [0.1, 0.2, 0.1]).guarantee == "guaranteed"
    with pytest.warns(rmi.DesignWarning, match=r"u1 is outside its region at 1 step.*k = 2"):
        assert estimator.run([0, 0], [0.1, 0.2, 0.3]).guarantee == "conditional"
    with pytest.warns(rmi.DesignWarning, match="u1 is outside its region"):
        estimator.step(0, 0.0, u_next=0.1)


def test_callables_give_what_expressions_give():
    shared = {"Bu": 0.1, "region": {"x1": (-4, 4), "u1": (1, 2)}}
    written = one(f=["0.1*x1/u1"], sensors=[rmi.Sensor(h=["x1 + 0.01*x1^3"], R=0.2)], R=None, **shared)
    sensor = rmi.Sensor(h=lambda x: x + 0.01 * x**3, slopes=(1, 1.48), R=0.2)
    coded = one(f=lambda x, k, u: 0.1 * x / u, slopes=(0.05, 0.1), sensors=[sensor], R=None, **shared)
    assert rmi.synthesize(coded).mean_trace == pytest.approx(rmi.synthesize(written).mean_trace, rel=1e-6)
    first, second = (rmi.Estimator(each).run([1, -2, 3], [1, 2, 1.5]).states for each in (written, coded))
    np.testing.assert_allclose(first, second, rtol=1e-8)


def test_an_h_with_no_bounded_slope_is_linearised():
    assert rmi.synthesize(one(h=["x1^3"], x0=2)).guarantee == "conditional"
    assert rmi.Estimator(one("infinite", h=["x1^3"], x0=2)).step(5.0) != 1.8
    with pytest.raises(rmi.ProblemError, match=r"h has no global bound.*region"):
        rmi.synthesize(one("infinite", h=["x1^3"]))


@pytest.mark.parametrize("laplacian", [False, True])
@pytest.mark.parametrize(
    ("text", "g", "uses"),
    [("sin(s)", np.sin, 2), ("s^2", np.square, 2), ("tanh(s - 1)", lambda s: np.tanh(s - 1), 3), (np.cos, np.cos, 3)],
)
def test_a_coupling_through_a_function(text, g, uses, laplacian):
    W, inner, x = (
        np.array([[0.5, 2, 0], [-1, 0, 0], [0, 3, 0]]),
        np.array([[0, 1], [0, 2]]),
        np.arange(6.0).reshape(3, 2) ** 1.5,
    )
    network = rmi.Network([rmi.Node(A=np.zeros((2, 2)))] * 3, W, inner, laplacian=laplacian, through=text)
    system = rmi.Problem(network, 2).system
    read = g(x[None] - x[:, None]) * (1 - np.eye(3))[..., None] if laplacian else np.tile(g(x), (3, 1, 1))
    np.testing.assert_allclose(system.advance(0, x.ravel()), np.einsum("ij,ab,ijb->ia", W, inner, read).ravel())
    assert system.f.values == 6 + (uses if laplacian else 2)


def test_a_region_for_the_phases_proves_that_oscillators_hold_each_other():
    def ring(**region):
        nodes = [rmi.Node(A=1, C=1, Q=1e-3, R=0.01, **region), rmi.Node(A=1, Q=1e-3, **region)]
        return rmi.Problem(rmi.Network(nodes, 0.2 * (1 - np.eye(2)), laplacian=True, through="sin(s)"), 60)

    assert (
        rmi.synthesize(ring(region={"x1": (-0.6, 0.6)})).variances[-1, 1]
        < 0.02
        < rmi.synthesize(ring()).variances[-1, 1]
    )


def test_in_continuous_time_f_is_held_and_the_rest_is_exact():
    A, x, u = np.array([[0, 1], [-1, -0.5]]), np.array([1.0, -2.0]), np.array([2.0, 3.0])
    swinging = rmi.Node(
        A=A, Bu=[0, 1], f=["0", "-0.1*u1*sin(x1)"], h=["x1 + 0.1*u1*x2"], Q=0.1, R=0.1, region={"u1": (1, 3)}
    )
    problem = rmi.Problem(rmi.Network([rmi.Node(A=[[-1]], Bu=1), swinging], dt=0.3), 5)
    held = np.linalg.solve(A, expm(0.3 * A) - np.eye(2))
    following = problem.system.advance(0, np.r_[0, x], u)[1:]
    np.testing.assert_allclose(following, expm(0.3 * A) @ x + held[:, 1] * (3 - 0.3 * np.sin(1)))
    np.testing.assert_allclose(problem.system.h.value(0, np.r_[0, x], u), [1 - 0.6])
    design = rmi.synthesize(problem)
    assert design.guarantee == "guaranteed" and "keeps its value over each step" in design.assumptions[-1]


@pytest.mark.parametrize("seed", range(4))
def test_the_states_own_bound_with_an_f_is_the_same_in_any_units(seed):
    def variances(T):
        rng = np.random.default_rng(seed)
        A, gains = 0.2 * rng.normal(size=(3, 3)), 0.2 * rng.normal(size=(3, 1))
        f = [f"{0.1 * T[i]}*sin(x{j + 1}/{T[j]} + {i})" for i, j in enumerate(rng.permutation(3))]
        promise = {"slopes": "auto"} if seed % 3 else {"amplitude": 0.1 * T}
        plant = {"A": T[:, None] * A / T, "Q": 0.1 * T**2, "P0": 0.2 * T**2, "x0": T * [1, 0, 1], "f": f}
        problem = one(6 if seed else "infinite", C=1 / T, channel=[rmi.LogQuantizer(0.7)], **plant, **promise)
        return rmi.analyze(problem, T[:, None] * gains).variances[-1] / T**2

    np.testing.assert_allclose(variances(np.array([1e-8, 1, 1e8])), variances(np.ones(3)), rtol=0.05)


def test_under_an_amplitude_the_default_keeps_gains_of_a_far_lower_error():
    default, least = (rmi.synthesize(rmi.example("missing-measurements"), objective=each) for each in ("auto", "bound"))
    assert default.expected_trace.mean() < least.expected_trace.mean() / 5 and "expected error" in default.notes[0]


class Sag(rmi.Protocol):
    def sample(self, signal, link):
        return 0.7 * signal

    def error(self, power, k):
        return rmi.ErrorTerm(0.09 * power)


@pytest.mark.parametrize("unit", [1, 1e4])
def test_whether_a_region_is_used_does_not_depend_on_a_rows_unit(unit):
    f = ["0", "0", "0.6 + 1.3*sin(x3)", f"{0.1 * unit}*sin(x1 - x2)"]
    problem = one(A=0.5 * np.eye(4), f=f, x0=[0, 0, 1.2, 0], region={"x1": (-5, 5), "x3": (1, 1.5)})
    assert problem.system.f.slope(0)[2, 2] == pytest.approx(0.65 * (np.cos(1) + np.cos(1.5)), rel=0.01)


def test_a_parameter_may_be_spelt_in_other_ways():
    def terms(*f):
        problem = one(A=np.eye(2), f=list(f), Bu=[0, 0], region={"u1": (10, 30)})
        return sorted(
            (into @ reads).round(4).tolist() for into, reads, _ in problem.system.f.functions[0].sectors.terms
        )

    plain = terms("-1.13/u1*x1 + (0.26/u1 - 0.01*u1)*x2", "0.156/u1*x1 - 1.27/u1*x2")
    other = terms("(-1.13*x1 + (0.26 - 0.01*u1^2)*x2)/u1", "0.156*x1*u1^-1 - 1.27*x2*u1^(-1)")
    np.testing.assert_allclose(other, plain, atol=1e-3)
    assert len(plain) == 3 and len(terms("(x1 - 2*x2)/u1", "0")) == 1


def test_what_rests_on_a_region_says_so(tmp_path):
    problem = one(h=["x1 + x1^3"], region={"x1": (-0.5, 0.5)})
    verdict = rmi.check(problem.replace(limit=rmi.VarianceLimit(variances=0.01)), nearest=False)
    assert verdict.status == "infeasible" and "slopes of the region" in verdict.covers
    with pytest.warns(rmi.DesignWarning, match="the estimate must stay within the region too"):
        rmi.synthesize(problem).export(tmp_path / "gains.mat")
    with pytest.warns(rmi.DesignWarning, match="runs left the region"):
        rmi.compare(problem, runs=20)


def test_an_input_alone_a_function_of_a_number_and_time_in_continuous_time():
    assert rmi.synthesize(one(f=["sin(u1)"], Bu=0, C=1)).mean_trace == pytest.approx(
        rmi.synthesize(one(C=1)).mean_trace
    )
    first, second = (rmi.Estimator(coupled(through=g)).run(np.ones((3, 2))).states for g in (math.sin, "sin(s)"))
    np.testing.assert_allclose(first, second)
    node = rmi.Node(A=-0.5, C=1, Q=0.1, R=0.1, f=["0.01*k*sin(x1)"], slopes="auto")
    assert rmi.synthesize(rmi.Problem(rmi.Network([node], dt=0.1), 10)).guarantee == "guaranteed"


def coupled(**fields):
    return rmi.Problem(rmi.Network([rmi.Node(A=0.5, C=1, R=1)] * 2, **{"outer": np.eye(2)[::-1]} | fields), 3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: one(h=["x2"]), "h: .*'x2': of the states, the node has only x1"),
        (lambda: one(h=["x1*u1"]), "'u1': of the inputs, the node has none; the columns of its Bu count them"),
        (lambda: one(f=["u3"], Bu=[[1, 1]]), "'u3': of the inputs, the node has u1 to u2"),
        (lambda: one(h=lambda x, k, u: x), "has no Bu"),
        (lambda: one(h=["x1"], region={"x2": (0, 1)}), "region: .*the node has only x1"),
        (lambda: one(h=["x1"], region={"soc": (0, 1)}), "region: unknown name 'soc'"),
        (lambda: one(h=["x1"], region={"x1": (1, -1)}), "region, x1: the region is empty"),
        (lambda: one(h=["x1"], region={"x1": 3}), "expected a pair"),
        (lambda: one(h=["x1"], region=(0, 1)), "region: expected a dict"),
        (lambda: one(h=["1 + log(x1)"], region={"x1": (-1, 1)}), r"h: log\(x1\) is not defined in all of the region"),
        (lambda: one(f=["x1 + 1/u1"], Bu=0, region={"u1": (-1, 2)}), "f: 1 / u1 is not defined"),
        (lambda: one(f=["x1/u1"], Bu=0, region={"u1": (-1, 2)}), "slope of x1 / u1 in the region"),
        (lambda: one(h=["x1"], region={"x1": (1, 2)}), r"x0: the start is outside the region, where x1 is in \[1, 2\]"),
        (lambda: one(h=["sqrt(x1)"], region={"x1": (0, 2)}), r"h: no bound .* slope of sqrt\(x1\) in the region"),
        (lambda: one(h=["x1*u1"], Bu=0, region={"x1": (0, 2)}), "a range for each variable"),
        (lambda: one(h=["x1^2"], slopes="auto"), "no bound was found .* Give a region"),
        (lambda: one(h=np.sinh, slopes=(1, 2), region={"x1": (-2, 2)}), "h breaks its stated slopes"),
        (lambda: one(h=[1.0]), "reads no state, and there is no C"),
        (lambda: one(h=["x1", "x1"], C=1), "h: expected 1 expressions, found 2"),
        (lambda: one(R=None, sensors=[rmi.Sensor(R=1)]), "expected a C or an h"),
        (lambda: one(h=["x1"], channel=[rmi.LogQuantizer(0.5)]), "h: this link's error scales with the signal"),
        (
            lambda: one(A=np.eye(2), f=["0", "0"], sector_low=0, sector_high=np.ones((2, 2)), region={"x1": (0, 1)}),
            "clips each",
        ),
        (lambda: one("infinite", h=[KINK]).replace(decay=0.5), "no one rate"),
        (lambda: rmi.synthesize(one(h=[KINK], multiplicative=[0.1], hinf=rmi.HInfinity(9))), 'use form="predictor"'),
        (lambda: rmi.synthesize(one(h=["x1^2"], hinf=rmi.HInfinity(9))), "h has no global slope bound"),
        (lambda: rmi.synthesize(one(h=[KINK]), "published"), "a curved sensor"),
        (
            lambda: rmi.synthesize(
                one(f=["u1*x1"], Bu=0, input_bound=1, region={"u1": (0, 0.1)}, multiplicative=[0.1])
            ),
            "where f reads a run-time input",
        ),
        (lambda: rmi.simulate(rmi.Estimator(one(f=["x1/u1"], Bu=0, C=1))), "not defined where the inputs are zero"),
        (lambda: one(f=["sqrt(u1)"], Bu=0, region={"u1": (-1, np.inf)}), "not defined in all of the region, as near"),
        (lambda: one(h=np.log, slopes=(0, 100), x0=1, region={"x1": (-1, 2)}), "h is not defined in all of the region"),
        (
            lambda: rmi.Problem(rmi.Network([rmi.Node(h=["x1"])], protocol=Sag()), 3),
            "h cannot be combined with a protocol",
        ),
        (
            lambda: rmi.Problem(rmi.Network([rmi.Node(f=lambda x, k: k * np.sin(x), lipschitz=1)], dt=1), 9),
            "breaks its stated Lipschitz",
        ),
        (lambda: coupled(through="sin(x1)"), "through: .*unknown name 'x1'"),
        (lambda: coupled(through="sin(s)", outer=None), "the network has none"),
        (lambda: coupled(through="sin(s)", inner=rmi.Interval(0, 1)), "cannot be combined with an Interval"),
        (lambda: rmi.synthesize(coupled(through="sin(s)"), "local"), "within its own node"),
    ],
)
def test_bad_input_and_pairs_that_are_not_covered(make, message):
    with pytest.raises(rmi.ProblemError, match=message):
        make()


def test_a_capital_h_of_numbers_is_taken_for_a_slip(load):
    with pytest.raises(rmi.ProblemError, match="give 'C' or 'h'"):
        load("[[node]]\nA = 0.5\nH = [[1]]")
