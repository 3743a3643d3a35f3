"""What a steady design may claim: of code that was only probed, of slow plants, and of modes that nothing reads."""

import json
import subprocess
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import rmi_design as rmi
from rmi_design.lowering import clipping

N, P, EVER = rmi.Node, rmi.Problem, "infinite"
PLANT = {"A": 0.9, "C": 1, "Q": 0.1}


def far_from_the_range(start):
    node = N(A=0.9997, C=1, Q=3e-4, R=0.01, x0=200, P0=0.01, channel=[rmi.BinaryEncoding(10, 5)])
    return P(node, EVER, limit=rmi.VarianceLimit(variances=0.01, start=start))


def test_a_limit_does_not_hold_while_the_start_is_still_clipped():
    analysis = rmi.analyze(far_from_the_range(10_500), [[0.16]])
    # The mean itself is outside the range until step ln(40) / 3e-4.
    assert not analysis.met and 12_300 < analysis._late.settles_at < 20_000


def test_a_start_that_outlasts_the_forecast_is_a_condition(monkeypatch):
    monkeypatch.setattr(clipping, "MOST_STEPS", 500)
    analysis = rmi.analyze(far_from_the_range(None), [[0.16]])
    assert analysis.guarantee == "conditional" and "where the forecast ends" in analysis.assumptions[-1]


def test_a_daily_term_is_seen():
    with pytest.raises(rmi.ProblemError, match="values that repeat"):
        P(N(**PLANT, R=lambda k: 5.0 if 480 <= k % 1440 < 1000 else 0.1), EVER)
    daily = {"f": lambda x, k: 0.01 * np.sin(x) + 5.0 * (480 <= k % 1440 < 1000), "lipschitz": 0.01}
    with pytest.raises(rmi.DesignError, match="does not repeat"):
        rmi.synthesize(P(N(**PLANT, R=0.1, **daily, channel=[rmi.Fading(arrival_probability=0.8)]), EVER))


class Rare(rmi.Effect):
    def sample(self, signal, link):
        return signal + 0.1 + 9 * (link.k == 77_777)

    def error(self, power, k):
        return rmi.ErrorTerm.entrywise(0.1 + 9 * (k == 77_777))


class Pausing(rmi.Protocol):
    def sends(self, k, links):
        return [k != 77_777]


RARE_F = {"f": lambda x, k: 0.01 * np.sin(x) + (k == 77_777), "lipschitz": 0.01, "multiplicative": [0.1]}


@pytest.mark.parametrize(
    ("name", "network", "more"),
    [
        ("node 0, R", N(**PLANT, R=lambda k: 0.1 + (k == 77_777)), {}),
        ("node 0, R", N(**PLANT, R="0.1 + max(0, 1 - abs(k - 77777))"), {}),
        ("node 0, f", N(**PLANT, R=0.1, **RARE_F), {}),
        ("Rare.error", N(**PLANT, R=0.1, channel=[Rare()]), {}),
        ("Pausing.sends", rmi.Network([N(**PLANT, R=0.1)], protocol=Pausing()), {}),
        ("network, outer", rmi.Network([N(**PLANT, R=0.1)], lambda k: [[0.01 + (k == 77_777)]]), {}),
        ("limit, trace", N(**PLANT, R=0.1), {"limit": rmi.VarianceLimit(trace=lambda k: 1.0)}),
    ],
)
def test_what_no_probe_can_prove_is_a_condition(name, network, more):
    design = rmi.synthesize(P(network, EVER, **more), solver="closed-form")
    assert design.guarantee == "conditional" and any(name in text for text in design.assumptions)


@pytest.mark.parametrize("R", ["2 + sin(2*pi*(k + 1)/6)", "1 + mod(k, 3)", "2 + (-1)^k", "2 + cos(pi*k/3)^2"])
def test_an_expression_whose_form_repeats_needs_no_condition(R):
    assert rmi.synthesize(P(N(**PLANT, R=R), EVER, period=6)).guarantee == "exact"


def test_an_error_of_ones_own_that_does_not_repeat_gets_online_gains_only():
    class Growing(Rare):
        def error(self, power, k):
            return rmi.ErrorTerm.entrywise(0.1 + 1e-3 * k)

    problem = P(N(**PLANT, R=0.1, channel=[Growing()]), EVER)
    with pytest.raises(rmi.ProblemError, match=r"Growing\.error: an infinite horizon needs values that repeat"):
        rmi.synthesize(problem)
    assert rmi.Estimator(problem).step(1.0) > 0


def test_a_floor_does_not_rest_on_an_orbit_that_the_state_never_reaches():
    link = [rmi.Fading(arrival_probability=0.8)]
    node = N(A=[[0.5, 1], [0, 1]], u=[5, 0], x0=[0, -5], Q=[0.1, 0], C=[1, 0], R=0.01, channel=link)
    assert rmi.analyze(P(node, 300), [[0.86], [0.01]]).bounds[-1, 0, 0] == pytest.approx(0.0338, abs=2e-4)
    verdict = rmi.check(P(node, EVER, limit=rmi.VarianceLimit(variances=[0.06, np.inf])), nearest=False)
    assert verdict.status == "undecided" and "no steady bound" in verdict.reason


def speed_only(**fields):
    node = N(A=[[1, 0.02], [0, 0.9]], C=[0, 1], Q=[1e-4, 0.01], R=0.01, **fields)
    return P(node, EVER, limit=rmi.VarianceLimit(variances=[np.inf, 0.05 if fields.get("channel") else 0.01]))


def test_a_state_that_nothing_reads_gets_an_infinite_bound(tmp_path):
    design = rmi.synthesize(speed_only())
    predicted = solve_discrete_are(0.9, 1, 0.01, 0.01).item()
    assert design.bounds[-1].diagonal() == pytest.approx([np.inf, predicted * 0.01 / (predicted + 0.01)])
    assert design.mean_trace == np.inf and "node0.x1 has no bound" in str(design)
    assert design.settles_at == 0 and json.dumps(design.to_dict(), allow_nan=False)
    design.save(tmp_path / "design.npz")
    assert np.array_equal(rmi.load_design(tmp_path / "design.npz", design.problem).bounds, design.bounds)
    design.report(tmp_path / "design.html")
    design.export(tmp_path / "estimator.c", precision="float")
    subprocess.run(["cc", "-Wall", "-Werror", "-c", "estimator.c"], cwd=tmp_path, check=True)


@pytest.mark.parametrize("channel", [[], [rmi.PacketLoss(0.2)], [rmi.Fading(arrival_probability=0.9)]])
def test_the_running_bound_of_such_a_state_is_its_true_growing_error(channel):
    design = rmi.synthesize(speed_only(channel=channel, u=[0.1, 0]))
    run = rmi.simulate(design, steps=200)
    assert run.bound_held and run.bounds[200, 0, 0] > 1.8 * run.bounds[100, 0, 0]
    assert run.bounds[200, 1, 1] == pytest.approx(design.bounds[-1, 1, 1])
    assert design.estimator().run(np.zeros(200)).bounds[-1, 0, 0] > 200 * 1e-4


def test_only_the_gap_between_two_drifting_carts_is_asked_for():
    A = np.kron(np.eye(2), [[1, 0.1], [0, 1]])
    gap = [[1, 0, -1, 0]]
    node = N(A=A, C=gap, L=gap, Q=0.01, R=0.1)
    problem = P(node, EVER, limit=rmi.VarianceLimit(variances=0.1, on=gap), hinf=rmi.HInfinity(3))
    design = rmi.synthesize(problem)
    long = rmi.analyze(problem.replace(horizon=400), design.gains[0])
    assert np.isinf(design.bounds[0].diagonal()).all() and design.margin == pytest.approx(1 - long.usage[-1])
    with pytest.raises(rmi.DesignError, match="infeasible: no sensor sees"):
        rmi.synthesize(problem.replace(limit=rmi.VarianceLimit(variances=9, on=[[1, 0, 0, 0]])))


@pytest.mark.parametrize(("method", "count"), [("tight", 3), ("tight", 100), ("local", 300)])
def test_decay_is_that_of_the_slowest_node(method, count):
    nodes = [N(A=a, C=1, Q=0.1, R=1, channel=[rmi.PacketLoss(0.2)]) for a in (0.999, 0.9)]
    problem = P(rmi.Network(nodes[:1] + nodes[1:] * count), EVER)
    assert rmi.analyze(problem, np.zeros((count + 1,) * 2), method).decay == pytest.approx(0.999**2, rel=1e-7)


@pytest.mark.parametrize("Q", [1e-10, 1e-15, 1e-18, 1e-24])
def test_a_slow_loop_is_called_exact_only_if_it_is(Q):
    design = rmi.synthesize(P(N(A=1, C=1, Q=Q, R=1, P0=1), EVER))
    K = design.gains.item()
    true = ((1 - K) ** 2 * Q + K**2) / (K * (2 - K))
    assert true <= design.mean_trace <= true * (1 + (2e-6 if design.guarantee == "exact" else 2e-3))
    assert true < max(1.001 * Q**0.5, 1e-6)


def test_a_schedule_counts_towards_the_longest_period():
    with pytest.raises(rmi.ProblemError, match="period is 10,001 steps"):
        P(rmi.Network([N(**PLANT, R=1)] * 10_001, protocol=rmi.RoundRobin()), EVER)


def test_steady_designs_on_threads_leave_the_warning_filters_alone():
    def design(a):
        return rmi.synthesize(P(N(A=[[a, 1], [0, 0.5]], C=[1, 0], Q=1, R=1, channel=[rmi.PacketLoss(0.1)]), EVER))

    design(0.5)
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(design, np.linspace(0, 1, 16)))
    assert warnings.filters == before
