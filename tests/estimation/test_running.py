"""The estimator on records, and the simulator's own behaviour."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas
import pytest
from networks import pair, ring, scalar
from random_networks import FORMS, random_problem

import rmi_design as rmi


@pytest.mark.parametrize("form", FORMS)
def test_a_nan_drops_that_entry_alone(form):
    def problem(C):
        return ring(1, 3, C=C, R=[[0.2, 0.1], [0.1, 0.3]]).replace(form=form)

    Y = np.array([[1.0, 2.0], [np.nan, 0.5], [np.nan, np.nan]])
    result = rmi.Estimator(problem(np.eye(2))).run(Y)
    A, x, P = np.array([[0.7, 0.2], [-0.1, 0.6]]), result.states[1], result.bounds[1]
    if form == "filter":
        x, P = A @ x, A @ P @ A.T + 0.1 * np.eye(2)
    x, P = x + P[:, 1] * (0.5 - x[1]) / (P[1, 1] + 0.3), P - np.outer(P[1], P[1]) / (P[1, 1] + 0.3)
    if form == "predictor":
        x, P = A @ x, A @ P @ A.T + 0.1 * np.eye(2)
    np.testing.assert_allclose(result.states[2:], [x, A @ x])
    np.testing.assert_allclose(result.bounds[2:], [P, A @ P @ A.T + 0.1 * np.eye(2)])
    assert result.missing == 3


def test_fixed_gains_report_the_bound_that_a_gap_leaves():
    design = rmi.synthesize(ring(3))
    Y = np.zeros((10, 3))
    np.testing.assert_allclose(design.estimator().run(Y).bounds, design.bounds, atol=1e-12)
    Y[4, 1] = np.nan
    gains = design.gains.copy()
    gains[4, :, 1] = 0
    np.testing.assert_allclose(design.estimator().run(Y).bounds, rmi.analyze(design.problem, gains).bounds, atol=1e-12)


@pytest.mark.parametrize("method", ["tight", "published"])
@pytest.mark.parametrize("name", ["missing-measurements", "quantized", "event-triggered", "round-robin"])
def test_step_run_and_the_batched_simulator_agree(name, method):
    estimator = rmi.Estimator(rmi.example(name, {"horizon": 8}), method)
    first = rmi.simulate(estimator, 100).first_run
    Y = first["received"][1:]
    stepped = [estimator.step(y) for y in Y]
    np.testing.assert_allclose(stepped, estimator.run(Y).states[1:], atol=1e-12)
    np.testing.assert_allclose(stepped, first["estimates"][1:], atol=1e-8)
    whole = estimator.run(Y[:3])
    Y[2, 0] = np.nan
    gappy = estimator.run(Y)
    assert np.isfinite(gappy.states).all() and np.isfinite(gappy.bounds).all()
    assert not gappy.gains[2][:, 0].any()
    assert gappy.bound_trace[3] >= whole.bound_trace[3] * (1 - 1e-9)


def test_an_online_estimator_keeps_requirements_that_need_other_gains():
    result = rmi.Estimator(pair(horizon=3)).run(np.zeros((3, 2)))
    assert result.limit_met
    assert np.array_equal(result.gains, rmi.synthesize(pair(horizon=3)).gains)
    assert not rmi.Estimator(pair(horizon=3)).run(np.full((3, 2), np.nan)).limit_met


def test_bad_measurements():
    estimator = rmi.Estimator(ring(2, 3))
    for Y, message in [
        (np.zeros((3, 3)), r"expected shape \(steps, 2\), found \(3, 3\)"),
        (np.zeros((4, 2)), "the horizon is 3"),
        ([[0, 0], [np.inf, 0]], "step 1.*infinity"),
        ([["a", "b"]], "expected numbers"),
    ]:
        with pytest.raises(rmi.ProblemError, match=message):
            estimator.run(Y)


def test_a_data_frame_is_matched_by_name_or_by_order():
    estimator, Y = rmi.Estimator(ring(2, 2)), [[1.0, 2.0], [np.nan, 4.0]]
    expected = estimator.run(Y).states
    named = pandas.DataFrame({"when": ["a", "b"], " NODE1": [2, 4], "node0": pandas.array([1, None], dtype="Int64")})
    for frame in (named, pandas.DataFrame(Y)):
        np.testing.assert_array_equal(estimator.run(frame).states, expected)
    with pytest.raises(rmi.ProblemError, match=r"no column for node1"):
        estimator.run(pandas.DataFrame(Y, columns=["node0", "nod1"]))


def test_innovations_show_a_wrong_model():
    problem = ring(2, 300, channel=[rmi.Fading(arrival_probability=0.8)])
    Y = rmi.simulate(rmi.synthesize(problem), 1).first_run["received"][1:]
    right = rmi.Estimator(problem).run(Y)
    assert right.consistent
    np.testing.assert_allclose(right.innovation_ratio, 1, atol=0.25)
    assert rmi.Estimator(problem).run(Y * [1, 2]).inconsistent_outputs == ["node1"]
    assert "overstated" in repr(rmi.Estimator(problem).run(Y / 4))


@pytest.mark.parametrize("online", [False, True])
def test_a_seed_gives_one_result_whatever_the_workers(online, monkeypatch):
    problem = rmi.example("quantized", {"horizon": 5})
    subject = rmi.Estimator(problem) if online else rmi.synthesize(problem)
    alone = rmi.simulate(subject, 16_000, 7, workers=1).to_dict()
    with ThreadPoolExecutor(3) as executor:
        assert rmi.simulate(subject, 16_000, 7, executor=executor).to_dict() == alone
    assert rmi.simulate(subject, 16_000, 7, workers=2).to_dict() == alone
    monkeypatch.setattr("rmi_design.simulation.dispatch.WORTH_PROCESSES", 0.0)
    assert rmi.simulate(subject, 16_000, 7, workers=2).to_dict() == alone
    assert rmi.simulate(subject, 16_000, 8).to_dict()["mse"] != alone["mse"]


def test_memory_does_not_grow_with_the_runs():
    design = rmi.synthesize(ring(2, 20))

    def peak(runs):
        tracemalloc.start()
        rmi.simulate(design, runs, workers=1)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(100_000) < 1.2 * peak(10_000)


@pytest.mark.parametrize("compiled", ["0", "1"])
def test_a_record_is_held_once_and_left_as_it_was(compiled, monkeypatch):
    monkeypatch.setenv("RMI_DESIGN_COMPILED", compiled)
    Y = np.zeros((40, 1))
    Y[20] = 99.0
    gated = rmi.Estimator(scalar("infinite"), gate=5).run(Y)
    assert gated.gated == 1 and gated.measurements[20] == Y[20] == 99.0
    fed = rmi.Estimator(scalar("infinite", Bu=0, Du=1)).run(Y, np.ones(len(Y)))
    assert fed.measurements[20] == Y[20] == 99.0


def test_the_statistics_of_a_gaussian_error():
    design = rmi.synthesize(scalar(40))
    run = rmi.simulate(design, 5000)
    # The median of chi-square with one degree of freedom. Each step has a standard error of 3%.
    assert np.mean(run.median / design.bound_trace) == pytest.approx(0.455, rel=0.03)
    np.testing.assert_allclose((run.mse_high - run.mse) / design.bound_trace, 1.96 * np.sqrt(2 / 5000), rtol=0.15)
    np.testing.assert_allclose(run.node_mse.sum(axis=1), run.mse)
    assert (run.lost_runs, run.saturated, run.transmission_rate) == (0, 0, 1.0)
    assert (
        np.abs(rmi.simulate(rmi.synthesize(scalar(3000, A=0, Q=1)), 1, noise="bounded").first_run["states"]).max()
        < 1.74
    )


def test_a_bound_that_is_wrong_in_one_direction_only_is_caught():
    design = rmi.synthesize(random_problem(3))
    wrong = design.bounds.copy()
    values, vectors = np.linalg.eigh(wrong[4])
    wrong[4] = vectors * (values * np.where(values == values.min(), 0.6, 1.5)) @ vectors.T
    assert rmi.simulate(design, 4000).bound_held
    assert rmi.simulate(replace(design, bounds=wrong), 4000).broken_at == 4


def test_uncertain_parameters_can_be_set():
    design = rmi.synthesize(rmi.example("quantized", {"horizon": 10}))

    def states(**options):
        return rmi.simulate(design, 5, **options).first_run["states"]

    np.testing.assert_allclose(states(), states(inner=0.45))
    assert np.abs(states(inner=0.5) - states(inner=0.3)).max() > 0.1
    ends = [rmi.simulate(design, 4000, uncertainty=end).mse[-1] for end in ("low", "high")]
    np.testing.assert_allclose(ends, [rmi.simulate(design, 4000, inner=g).mse[-1] for g in (0.3, 0.5)], rtol=0.1)
    with pytest.raises(rmi.ProblemError, match="between low and high"):
        states(inner=0.6)


def test_a_perfectly_known_state_does_not_break_its_bound_by_rounding():
    run = rmi.simulate(rmi.synthesize(random_problem(4201, ["shared", "input", "perturbation"])), 500)
    assert run.mse[1:].max() < 1e-20
    assert run.bound_held
    assert (run.bound_trace >= 0).all()


def test_an_estimator_for_a_gamma_runs_the_certified_gains():
    problem = scalar(20, "filter", R=0.01, channel=[rmi.LogQuantizer(0.3)], hinf=rmi.HInfinity(1.48))
    estimator = rmi.Estimator(problem)
    assert rmi.analyze(problem, estimator.run(np.sin(np.arange(20))).gains).hinf_met


def test_labels_and_time_stamps_of_pandas_objects_are_heeded():
    problem = ring(2, 3)
    labelled = rmi.Estimator(problem).step(pandas.Series({"node1": 5.0, "node0": 0.0}))
    np.testing.assert_array_equal(labelled, rmi.Estimator(problem).step([0, 5]))
    frame = pandas.DataFrame(
        np.ones((3, 2)), index=pandas.date_range("2024-03-31", periods=3, freq="h", tz="Europe/Paris")
    )
    assert len(rmi.Estimator(problem).run(frame).states) == 4
    with pytest.raises(rmi.ProblemError, match="unsorted"):
        rmi.Estimator(problem).run(frame.iloc[[1, 0, 2]])


def test_two_runs_do_not_refute_an_exact_bound():
    design = rmi.synthesize(ring(2, 30))
    assert all(rmi.simulate(design, runs, seed).bound_held for runs in (2, 3) for seed in range(20))
