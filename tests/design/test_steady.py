"""Designs with an infinite horizon, against SciPy, python-control, frequency responses and long finite horizons."""

from dataclasses import replace

import control
import numpy as np
import pytest
from hypothesis import given, settings
from networks import ring, scalar, seeds
from random_networks import BOUNDED, EXACT, FORMS, random_mix, steady_problem
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov
from scipy.optimize import minimize

import rmi_design as rmi


def plant(seed, n=4, m=2):
    rng = np.random.default_rng(seed)
    B, D = rng.normal(size=(n, n)), rng.normal(size=(m, m))
    return 0.6 * rng.normal(size=(n, n)), rng.normal(size=(m, n)), B @ B.T, D @ D.T + 0.1 * np.eye(m)


def steady(form="filter", **fields):
    return rmi.Problem(rmi.Node(**fields), "infinite", form=form)


@given(seeds)
def test_a_full_gain_is_scipys_and_python_controls(seed):
    A, C, Q, R = plant(seed)
    design = rmi.synthesize(steady("predictor", A=A, C=C, Q=Q, R=R))
    gain, P, poles = control.dlqe(A, np.eye(4), C, Q, R)
    np.testing.assert_allclose(design.gains[0], gain, rtol=1e-7, atol=1e-8)
    np.testing.assert_allclose(design.bounds, [solve_discrete_are(A.T, C.T, Q, R)] * 2, rtol=1e-7, atol=1e-8)
    assert design.decay == pytest.approx(np.abs(poles).max() ** 2)
    assert (design.guarantee, design.horizon, design.period) == ("exact", "infinite", 1)
    filtered = rmi.synthesize(steady(A=A, C=C, Q=Q, R=R), "local")
    np.testing.assert_allclose(A @ np.asarray(filtered.gains)[0], gain, rtol=1e-6, atol=1e-7)
    assert np.linalg.eigvalsh(design.bounds[0] - P).min() > 0


@settings(max_examples=8)
@given(seeds)
def test_the_steady_gamma_is_the_peak_of_the_frequency_response(seed):
    A, C, Q, R = plant(seed)
    design = rmi.synthesize(steady("predictor", A=A, C=C, Q=Q, R=R))
    K = design.gains[0]
    circle = np.exp(1j * np.linspace(0, np.pi, 20_001))[:, None, None]
    response = np.linalg.solve(circle * np.eye(4) - (A - K @ C), np.hstack([np.eye(4), -K])[None])
    peak = np.linalg.norm(response, 2, axis=(1, 2)).max()
    assert peak * (1 - 1e-7) <= design.gamma <= peak * (1 + 1e-5)


def two_nodes(**more):
    node = rmi.Node(A=0.6, C=1, Q=0.05, R=0.1)
    return rmi.Problem(rmi.Network([node, node], [[0, 0.3], [0.3, 0]]), "infinite", form="predictor", **more)


def test_two_nodes_reach_what_direct_search_finds():
    best = rmi.synthesize(two_nodes(), refine=True)
    assert best.mean_trace == pytest.approx(0.151034, rel=1e-5)
    assert best.gains[0, 0, 0] == pytest.approx(0.3163, abs=2e-4)
    assert best.gamma == pytest.approx(2.520, rel=1e-3)
    least = rmi.least_gamma(two_nodes())
    assert least.floor <= least.value == pytest.approx(1.6660, rel=0.005)
    between = rmi.synthesize(two_nodes(hinf=rmi.HInfinity(2.09)), refine=True)
    assert between.gamma <= 2.09 and between.mean_trace == pytest.approx(0.156389, rel=0.005)
    assert rmi.check(two_nodes(hinf=rmi.HInfinity(1.2)), nearest=False).status == "infeasible"


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
def test_an_active_limit_is_met_once_settled(solver):
    on = np.array([[1.0, -1.0]])
    free = rmi.synthesize(two_nodes())
    level = 0.995 * (on @ free.bounds[0] @ on.T).item()
    design = rmi.synthesize(two_nodes(limit=rmi.VarianceLimit(matrix=level, on=on)), solver=solver)
    loop = np.array([[0.6, 0.3], [0.3, 0.6]]) - design.gains[0]
    P = solve_discrete_lyapunov(loop, 0.05 * np.eye(2) + 0.1 * design.gains[0] @ design.gains[0].T)
    # The optimiser stops inside a limit, where the rest of the way would gain next to nothing.
    assert level * (0.99 if solver == "auto" else 0.999) < (on @ P @ on.T).item() <= level
    assert design.active_steps == [1]


@pytest.mark.parametrize("link", [[], [rmi.PacketLoss(0.3)], [rmi.PacketLoss(0.3, burst=3)]], ids=str)
def test_refinement_reaches_the_optimum_that_scipy_finds(link):
    node = rmi.Node(
        A=[[0.7, 0.5], [0.4, 0.5]], C=np.eye(2), Q=[[1, 0.5], [0.5, 1]], R=[[1, -0.6], [-0.6, 2]], channel=link
    )
    problem = rmi.Problem(node, "infinite", structure=np.eye(2))
    greedy, refined = rmi.synthesize(problem, solver="closed-form"), rmi.synthesize(problem, refine=True)
    best = minimize(
        lambda k: rmi.analyze(problem, np.diag(k)).mean_trace, np.diag(greedy.gains[0]), method="Nelder-Mead"
    )
    assert refined.mean_trace == pytest.approx(best.fun, rel=1e-6)
    assert refined.mean_trace < 0.9999 * greedy.mean_trace


@pytest.mark.filterwarnings("ignore::rmi_design.DesignWarning")
@settings(max_examples=16)
@given(seeds)
def test_the_settled_bound_holds_and_is_where_a_long_horizon_ends(seed):
    method = ("tight", "local")[seed % 2]
    mix = random_mix(seed, (*EXACT, *BOUNDED, "loss"))
    problem = steady_problem(seed, mix, structure="per-node" if method == "local" else None)
    try:
        design = rmi.synthesize(problem, method)
    except rmi.DesignError as error:
        assert method == "local" or "no steady bound" in str(error)
        return
    run = rmi.simulate(design, 1000, seed, steps=30 * design.period, uncertainty="ends", workers=1)
    assert run.bound_held
    if design.guarantee == "exact" and design.decay < 0.7:
        np.testing.assert_allclose(run.bound_trace[-1], design.bound_trace[0], rtol=1e-3)
    assert design.decay < 1 and design.settles_at is not None


@pytest.mark.parametrize("effects", [["fading", "multiplicative"], ["round-robin", "loss"], ["interval"]], ids="+".join)
def test_the_steady_gamma_is_the_limit_of_long_horizons(effects):
    problem = steady_problem(4, effects)
    design = rmi.synthesize(problem)
    hinf = rmi.HInfinity(1.0, initial_weight=1e9, state_weight=1e9)

    def over(periods):
        finite = problem.replace(horizon=periods * design.period, hinf=hinf)
        return rmi.analyze(finite, np.tile(design.gains, (periods, 1, 1))).gamma

    # A finite horizon's gamma rises to its limit as 1 / T^2.
    short, long = over(60), over(120)
    assert short <= long <= design.gamma * 1.005
    assert long + (long - short) / 3 == pytest.approx(design.gamma, rel=0.01)


@pytest.mark.parametrize("form", FORMS)
def test_round_robin_sets_the_period_and_joins_the_users(form):
    node = rmi.Node(A="0.8 + 0.3*sin(pi*k/2)", C=1, Q=0.1, R=0.2)
    network = rmi.Network([node] * 3, 0.05 * np.ones((3, 3)), protocol=rmi.RoundRobin())
    design = rmi.synthesize(rmi.Problem(network, "infinite", period=4, form=form))
    finite = rmi.synthesize(rmi.Problem(network, 240, form=form))
    assert design.period == 12
    np.testing.assert_allclose(design.gains, finite.gains[-12:], atol=1e-8)
    np.testing.assert_allclose(design.bounds, finite.bounds[-13:], atol=1e-8)


def test_the_limits_hold_from_settles_at_and_not_before():
    problem = rmi.example("target")
    design = rmi.synthesize(problem)
    assert design.bounds[0, 0, 0] == pytest.approx(0.80207, abs=1e-5)
    run = rmi.simulate(design, 20_000, steps=150)
    assert run.bound_held and run.covariance[100:, 0, 0].mean() == pytest.approx(0.80207, rel=0.02)
    assert run.bounds[design.settles_at - 1, 0, 0] > 1 >= run.bounds[design.settles_at :, 0, 0].max()

    def starting(k):
        return rmi.check(problem.replace(limit=replace(problem.limit, start=k)), nearest=False)

    assert starting(design.settles_at).status == "feasible"
    assert f"only from step {design.settles_at}" in starting(2).reason


@pytest.mark.parametrize("method", ["tight", "local"])
def test_a_finite_limit_can_start_late(method):
    problem = scalar(20, "filter", P0=100)
    assert not rmi.analyze(problem.replace(limit=rmi.VarianceLimit(trace=0.17)), rmi.synthesize(problem).gains).met
    design = rmi.synthesize(problem.replace(limit=rmi.VarianceLimit(trace=0.17, start=6)), method)
    assert design.margin == pytest.approx(1 - design.bound_trace[6] / 0.17)


@pytest.mark.parametrize(
    ("burst", "variance", "gain"), [(None, 1.089687, 0.719821), (1.25, 1.089687, 0.719821), (2, 1.693891, 0.745352)]
)
def test_noticed_losses_on_an_unstable_plant(burst, variance, gain):
    design = rmi.synthesize(steady(A=1.2, C=1, Q=1, R=1, channel=[rmi.PacketLoss(0.2, burst)]))
    assert (design.mean_trace, design.gains.item()) == (
        pytest.approx(variance, abs=1e-6),
        pytest.approx(gain, abs=1e-6),
    )
    assert design.guarantee == "exact"
    if burst is None:
        assert design.decay == pytest.approx(1.44 * (0.2 + 0.8 * (1 - gain) ** 2), rel=1e-5)


@pytest.mark.parametrize(
    ("loss", "feasible"), [((0.2, 3.5), False), ((0.2, 3.2), True), ((0.695,), False), ((0.694,), True)]
)
def test_the_critical_loss_rate_is_named(loss, feasible):
    verdict = rmi.check(steady(A=1.2, C=1, Q=1, R=1, channel=[rmi.PacketLoss(*loss)]))
    assert verdict.status == ("feasible" if feasible else "infeasible")
    assert feasible or "needs less than 0.694444" in verdict.reason


@pytest.mark.parametrize("method", ["tight", "local"])
def test_a_state_that_no_sensor_sees_is_named(method):
    problem = steady(A=[[1, 0.1], [0, 1]], C=[0, 1], Q=1, R=1, state_names=["position", "velocity"])
    with pytest.raises(rmi.DesignError, match="infeasible: no sensor sees a mode of position"):
        rmi.synthesize(problem, method)


def test_other_causes_of_no_steady_design_are_named():
    faded = rmi.check(steady(A=1.1, C=1, Q=1, R=1, channel=[rmi.Fading(arrival_probability=0.9)]))
    assert faded.status == "undecided" and "the state has no steady bound" in faded.reason
    assert "no steady bound" in rmi.check(steady(A=1, C=1, Q=1, R=1, channel=[rmi.BinaryEncoding(8, 9)])).reason
    blind = rmi.Network([rmi.Node(A=0.5, C=1, Q=1, R=1), rmi.Node(A=1.1, Q=1)], [[0, 1], [0, 0]])
    assert 'structure="neighbors"' in repr(rmi.check(rmi.Problem(blind, "infinite")))
    assert rmi.check(rmi.Problem(blind, "infinite", structure="neighbors")).status == "feasible"
    with pytest.raises(rmi.ProblemError, match="does not settle"):
        rmi.analyze(steady(A=1.1, C=1, Q=1, R=1), [[0.0]])
    with pytest.raises(rmi.ProblemError, match="finite horizon"):
        rmi.synthesize(steady(A=0.5, C=1, Q=1, R=1), "published")


@pytest.mark.parametrize(
    "fields",
    [
        {"A": 1, "C": 1, "R": 1, "P0": 1},
        {"A": 2, "C": 1, "R": 1},
        {"A": [[1, 0], [1, 0.5]], "B": [0, 1], "C": [0, 1], "Q": 1, "R": 1},
        {"A": [[0.2, -0.1], [0, 0.7]], "B": [-0.6, 0.5], "Q": 0.1, "C": [-0.9, -0.9]},
        {"A": [[0.5, 0], [0, 0.9]], "B": [1, 0], "C": [1, 1], "Q": 1, "R": 1, "P0": 1},
        {"A": 0.9999, "C": 1, "Q": 1e-2, "R": 1e4},
    ],
    ids=["constant", "no noise", "constant bias", "no sensor noise", "undisturbed mode", "slow"],
)
def test_modes_with_no_noise_get_a_stable_gain(fields):
    design = rmi.synthesize(steady(**fields))
    A, C = np.atleast_2d(fields["A"]), np.atleast_2d(fields["C"])
    assert np.abs(np.linalg.eigvals(A - design.gains[0] @ C @ A)).max() < 1 - 1e-7
    long = rmi.synthesize(rmi.Problem(rmi.Node(**fields | {"P0": 1}), 10_000))
    assert design.mean_trace == pytest.approx(long.bound_trace[-1], rel=0.01, abs=3e-4)


@pytest.mark.parametrize("unit", [1e-10, 1e10])
def test_units_change_no_steady_gain(unit):
    def gains(unit):
        link = [rmi.PacketLoss(0.2), rmi.EventTrigger(0.1 * unit)]
        return rmi.synthesize(ring(3, "infinite", Q=0.1 * unit, R=0.2 * unit, P0=unit, channel=link)).gains

    np.testing.assert_allclose(gains(unit), gains(1.0), atol=1e-8)


@pytest.mark.filterwarnings("ignore:.*were clipped")
def test_an_encoder_that_clips_only_at_the_start_delays_the_settling():
    def design(x0):
        fields = {"A": 0.9, "C": 1, "Q": 0.01, "R": 0.01, "x0": x0, "channel": [rmi.BinaryEncoding(8, 2)]}
        return rmi.synthesize(steady(**fields).replace(limit=rmi.VarianceLimit(variances=0.01)))

    assert design(0).settles_at == 0 and design(30).settles_at > 25
    assert rmi.simulate(design(30), steps=80).bound_held


def test_the_studies_and_the_files_take_an_infinite_horizon(tmp_path):
    problem = rmi.example("target")
    design = rmi.synthesize(problem)
    design.save(tmp_path / "design.npz")
    assert rmi.load_design(tmp_path / "design.npz").to_dict() == design.to_dict()
    design.report(tmp_path / "design.html")
    assert len(design.plot().axes) == 4
    assert rmi.least_limit(problem).value == pytest.approx(0.80207, rel=1e-3)
    cheapest = rmi.cheapest_link(problem, "loss_rate", [0.38, 0.36])
    assert (cheapest.value, cheapest.tried[0]) == (0.36, (0.38, "infeasible"))
    rows = {row.name: row for row in rmi.compare(problem, runs=300).rows}
    assert rows["scs"].gain_difference < 1e-5 and rows["published"].status == "refused"
    assert rows["closed-form"].mse == pytest.approx(design.mean_trace, rel=0.1)
    periodic = rmi.Problem(rmi.Node(A=lambda k: [0.5, 1.1][k % 2], C=1, Q=1, R=1), "infinite", period=2)
    rmi.synthesize(periodic).save(tmp_path / "periodic.npz")
    np.testing.assert_allclose(
        rmi.load_design(tmp_path / "periodic.npz").analyze().bounds, rmi.synthesize(periodic).bounds
    )


@pytest.mark.parametrize(
    ("fields", "period", "message"),
    [
        ({"A": "0.5 + 0.1*sin(k)"}, 1, "node 0, A: an infinite horizon needs values that repeat.*k = 1 "),
        ({"A": "0.5 + 0.1*sin(k)"}, 6, "k = 6 differs"),
        ({"A": lambda k: 0.5 if k < 900 else 0.6}, 1, "values that repeat"),
        ({"A": np.full((3, 1, 1), 0.5)}, 2, "has 3 entries and the period is 2"),
        ({"channel": [rmi.EventTrigger("exp(-k)")]}, 1, "threshold: an infinite horizon"),
    ],
)
def test_what_does_not_repeat_is_refused(fields, period, message):
    with pytest.raises(rmi.ProblemError, match=message):
        rmi.Problem(rmi.Node(**{"A": 0.5, "C": 1} | fields), "infinite", period=period)


def test_a_mode_that_no_noise_drives_is_named_where_the_gains_leave_it_alone():
    """The two tanks exchange a random flow, so their sum never changes."""
    tanks = rmi.Node(A=[[0.9, 0.1], [0.1, 0.9]], B=[1, -1], Q=0.1, C=[1, 0], R=0.1, state_names=["left", "right"])
    design = rmi.synthesize(rmi.Problem(tanks, "infinite"))
    assert design.decay > 0.999 and "No noise drives a mode of left, right" in " ".join(design.notes)
    mended = rmi.synthesize(rmi.Problem(replace(tanks, B=None), "infinite"))
    assert mended.decay < 0.999 and not mended.notes
