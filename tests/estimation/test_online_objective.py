"""Online gains under each objective, and running bounds that diverge."""

import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from plants import flexible_joint, pendulum, room

import rmi_design as rmi
from rmi_design.kernels.loading import SETTING

A, Q, R, THRESHOLD = np.array([[0.9672, 0.0246], [0.0016, 0.998]]), np.diag([1.2e-3, 6e-6]), 0.0025, 0.0625


def generator():
    """A callable does not say which states it moves, so the bound diverges."""
    f = {"f": lambda x: [0 * x[0], -0.9048 * np.sin(x[0])], "lipschitz": 0.9048}
    node = rmi.Node(A=[[1, 0.02], [0, 0.98]], C=[1, 0], Q=np.diag([1e-8, 2e-3]), R=1e-4, P0=0.01, **f)
    return rmi.Problem(node, "infinite")


@cache
def online(make, objective="auto"):
    return rmi.Estimator(make(), objective=objective)


def error(subject, steps=300):
    return rmi.simulate(subject, 200, steps=steps, workers=1).mse[steps // 2 :].mean()


def received(estimator, steps):
    return rmi.simulate(estimator, 2, steps=steps, workers=1).first_run["received"][1:]


def test_online_gains_come_near_the_fixed_ones():
    fixed = error(rmi.synthesize(room()))
    assert error(online(room)) < 1.1 * fixed < 0.2 * error(online(room, "bound"))


def motor():
    A = [[0, 1, 0, 0], [0, -0.5, 400, -5000], [0, -53.33, -400, 0], [0, 0, 0, 0]]
    angle = rmi.Sensor(C=[1, 0, 0, 0], channel=[rmi.UniformQuantizer(2 * np.pi / 1024)])
    node = rmi.Node(A=A, Q=[0, 0.01, 1, 1e-3], x0=[0, 90, 0, 0], sensors=[angle, rmi.Sensor(C=[0, 0, 1, 0], R=0.0025)])
    return rmi.Problem(rmi.Network([node], dt=1e-3), "infinite")


@pytest.mark.parametrize("make", [motor, pendulum, flexible_joint])
def test_and_on_other_plants(make):
    assert error(online(make)) < 1.1 * error(rmi.synthesize(make()))


def test_the_gains_are_a_kalman_filters_and_the_bound_is_youngs_under_them():
    Y = received(online(room), 80)
    Y[[7, 30]] = np.nan
    found, M, P, C = online(room).run(Y), 0.01 * np.eye(2), 0.01 * np.eye(2), np.array([[1.0, 0]])
    held = np.where(np.abs(np.diff(Y[:, 0], prepend=np.nan)) > 0, 0, THRESHOLD)
    assert 0 < np.count_nonzero(held) < len(Y)
    for k, level in enumerate(held):
        M, P = A @ M @ A.T + Q, A @ P @ A.T + Q
        K = M @ C.T / (M[0, 0] + R + level / 3) * np.isfinite(Y[k])
        M, main, link = M - K @ C @ M, (np.eye(2) - K @ C) @ P @ (np.eye(2) - K @ C).T + R * K @ K.T, level * K @ K.T
        ratio = np.sqrt(link.trace() / main.trace())
        P = (1 + ratio) * main + (link * (1 + 1 / ratio) if ratio else 0)
        np.testing.assert_allclose(found.gains[k], K, rtol=1e-7, atol=1e-14)
        np.testing.assert_allclose(found.bounds[k + 1], P, rtol=1e-7)


def test_the_least_bound_stays_where_the_model_misleads_or_a_limit_needs_it():
    mostly_f = rmi.Problem(rmi.Node(A=0.1, f="0.85 * sin(x1)", lipschitz=0.85, C=1, Q=0.01, R=0.05, P0=0.1), 40)
    node = rmi.Node(A=[[0.8, 0.2], [-0.1, 0.7]], C=[1, 0.5], Q=0.05, R=0.05, P0=0.2, channel=[rmi.EventTrigger(0.2)])
    limited = [rmi.Problem(node, 40, limit=rmi.VarianceLimit(trace=size)) for size in (0.36, 5)]
    Y = np.repeat([0.3, -0.4], 20)
    for problem, same in zip([mostly_f, *limited], [True, True, False], strict=True):
        least, usual = (rmi.Estimator(problem, objective=each).run(Y) for each in ("bound", "auto"))
        assert np.array_equal(least.gains, usual.gains) == same and usual.limit_met


def test_snapshots_go_on_exactly_and_those_without_the_moment_still_serve():
    estimator = online(room)
    Y = received(estimator, 120)
    whole = estimator.run(Y)
    estimator.run(Y[:20])
    stored = estimator.snapshot()
    estimator.reset(**stored)
    np.testing.assert_allclose(estimator.run(Y[20:], resume=True).states, whole.states[20:], rtol=1e-12)
    estimator.reset(**{name: stored[name] for name in ("k", "state", "bound", "held")})
    np.testing.assert_allclose(estimator.run(Y[20:], resume=True).gains[-1, 0], whole.gains[-1, 0], rtol=0.05)


def test_the_kernel_follows_the_model_as_numpy_does(monkeypatch):
    pytest.importorskip("numba")
    node = rmi.Node(A=A, Q=Q * 10, C=[1, 0], R=R, P0=0.01, channel=[rmi.EventTrigger(0.2)])
    coupling = rmi.Interval(0.4, 0.6)
    estimator = rmi.Estimator(rmi.Problem(rmi.Network([node] * 2, [[-0.02, 0.02], [0.02, -0.02]], coupling), 30))
    estimator._typical, runs = True, []
    for setting in "01":
        monkeypatch.setenv(SETTING, setting)
        runs.append(rmi.simulate(estimator, 150, workers=1))
    np.testing.assert_allclose(runs[0].bounds, runs[1].bounds, rtol=1e-8, atol=1e-12)
    np.testing.assert_allclose(runs[0].mse, runs[1].mse, rtol=1e-8)


def test_a_lipschitz_bound_that_overflows_leaves_good_estimates():
    run = rmi.simulate(online(generator), 100, steps=250, workers=1)
    assert np.isinf(run.bound_trace[-1]) and run.bound_held and not run.lost_runs and "synthesize" in repr(run)
    # An extended Kalman filter has 0.0089 here, and the gains of the least bound 0.049.
    assert run.mse[100:].mean() < 0.01 and run.guarantee == "guaranteed"


def test_a_bound_that_reads_the_data_overflows_without_losing_a_run_or_meeting_a_limit():
    node = rmi.Node(A=0.5, f=lambda x: 0.1 * np.sin(x), lipschitz=1e3, C=0, Q=1, R=1, channel=[rmi.EventTrigger(0.1)])
    problem = rmi.Problem(rmi.Network([node] * 2), 40, limit=rmi.VarianceLimit(variances=1e3))
    estimator = rmi.Estimator(problem, objective="bound")
    run = rmi.simulate(estimator, 20, workers=1)
    assert np.isinf(run.bound_trace[-1]) and run.mse[-1] < 10 and not run.overflowed_runs
    with pytest.warns(rmi.DesignWarning, match="diverges"):
        assert not estimator.run(np.zeros((40, 2))).limit_met


def unseen():
    return rmi.Problem(rmi.Node(A=np.diag([3.0, 0.5]), C=[0, 1], Q=1, R=1, P0=1), "infinite")


def blind():
    return rmi.synthesize(rmi.Problem(rmi.Node(A=3.0, C=1, Q=1, R=1), "infinite")).estimator(gate=5)


@pytest.mark.parametrize("setting", "01")
@pytest.mark.parametrize("case", ["auto", "bound", "unseen", "fixed"])
def test_a_diverging_bound_warns_once_and_the_estimates_go_on(case, setting, monkeypatch):
    monkeypatch.setenv(SETTING, setting)
    estimator = blind() if case == "fixed" else online(unseen) if case == "unseen" else online(generator, case)
    Y = np.full((290, 1), 0.01)
    Y[: 200 * (case == "fixed")] = np.nan
    with pytest.warns(rmi.DesignWarning, match="diverges") as caught:
        whole = estimator.run(Y)
    assert len(caught) == len(whole.warnings) == 1 and ("synthesize" in whole.warnings[0]) == (case != "fixed")
    assert np.isinf(whole.bound_trace[-1]) and np.isfinite(whole.states).all() and whole.states[-1].any()
    assert "inf" in repr(whole) and json.dumps(whole.to_dict())

    estimator.reset()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for y in Y[:280]:
            estimator.step(y)
        assert len(caught) == 1
        estimator.reset(**estimator.snapshot())
        rest = estimator.run(Y[280:], resume=True)
    np.testing.assert_allclose(rest.states, whole.states[280:], rtol=1e-6)
    assert np.isinf(rest.bound_trace).all()


def test_a_bound_that_starts_from_nothing_and_settles_draws_no_warning():
    slow = rmi.Node(A=[[1, 1], [0, 1]], B=[0, 1], C=[1, 0], Q=1e-12, R=1, P0=0)
    assert not rmi.Estimator(rmi.Problem(slow, "infinite")).run(np.zeros(3000)).warnings


def test_the_objective_is_checked():
    with pytest.raises(rmi.ProblemError, match="did you mean 'bound'"):
        rmi.Estimator(room(), objective="bund")
    with pytest.raises(rmi.ProblemError, match="would change the published gains"):
        rmi.Estimator(rmi.example("quantized"), "published", objective="error")
    with pytest.warns(rmi.DesignWarning, match="objective is ignored"):
        rmi.Estimator(rmi.synthesize(room(3)), objective="bound")


def test_the_command_line_passes_the_objective_on(cli):
    trigger = f'channel = [{{ kind = "event-trigger", threshold = {THRESHOLD} }}]'
    Path("room.toml").write_text(
        f"horizon = 120\n[[node]]\nA = {A.tolist()}\nQ = {Q.tolist()}\nC = [1, 0]\nR = {R}\nP0 = 0.01\n{trigger}\n"
    )
    Path("y.csv").write_text("y\n" + "0.1\n" * 60)
    for command, key in (("estimate room.toml y.csv", "variances"), ("simulate room.toml --online", "bound_trace")):
        outputs = (cli(*command.split(), "--json", "--objective", each).stdout for each in ("bound", "auto"))
        least, usual = (np.sum(json.loads(text)[key][-1]) for text in outputs)
        assert usual > 1.2 * least
