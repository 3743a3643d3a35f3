"""The five papers' methods, against the figures of their examples and against simulation."""

from dataclasses import replace

import numpy as np
import pytest
from literal import literal_steps

import rmi_design as rmi
from rmi_design.bounds.recursion import Recursion
from rmi_design.design.choose import method_for
from rmi_design.gains.solvers.backends import Backend
from rmi_design.published.li2023_storage import StoragePicker

CLOSED_FORM = ["missing-measurements", "quantized", "event-triggered", "round-robin"]


@pytest.mark.parametrize(
    ("name", "changes", "first", "bound", "error"),
    [
        ("quantized", {}, 183.83, 73, 0.35),
        ("quantized-coarse", {}, 232.25, 6.4e10, 2.3),
        ("event-triggered", {}, 14.11, 12.4, 2.44),
        ("event-triggered", {"mean": 0.85}, None, 5.0, 1.04),
        ("round-robin", {}, None, 14.6, 0.021),
    ],
)
def test_reference_figures(name, changes, first, bound, error):
    problem = rmi.example(name, changes)
    run = rmi.simulate(rmi.Estimator(problem, "published"), 2000)
    assert first is None or rmi.synthesize(problem, "published").bound_trace[1] == pytest.approx(first, abs=0.005)
    assert run.bound_trace[11:].mean() == pytest.approx(bound, rel=0.03)
    assert run.mse[11:].mean() == pytest.approx(error, rel=0.05)
    assert (run.bound_held, run.guarantee) == (True, "conditional")
    assert (run.diverges_at is not None) == (name == "quantized-coarse")


def test_missing_measurements_reports_its_lost_runs():
    problem = rmi.example("missing-measurements")
    assert rmi.synthesize(problem, "published").bound_trace[1] == pytest.approx(77, abs=0.5)
    run = rmi.simulate(rmi.Estimator(problem, "published"), 2000)
    assert 0 < run.lost_runs < 100
    assert not np.isnan([run.mse, run.mse_low, run.mse_high, run.median, run.bound_trace]).any()
    assert run.median[-1] < 1 < 1000 * run.mse_tracking[-1] < run.mse[-1]


def test_overflowed_runs_are_counted_and_not_hidden():
    run = rmi.simulate(rmi.Estimator(rmi.example("missing-measurements", {"horizon": 80}), "published"), 400)
    assert 0 < run.overflowed_runs <= run.lost_runs
    assert run.mse[-1] == np.inf
    assert not np.isnan([run.mse, run.mse_low, run.median, run.bound_trace]).any()
    assert not run.bound_held


def test_inadmissible_and_unknown_scalars_are_refused():
    with pytest.raises(rmi.ProblemError, match=r"gamma at step 0: 0\.03 is not admissible.*33\.33.*35"):
        rmi.synthesize(rmi.example("missing-measurements"), "published", options={"gamma": 0.03})
    for name, scalar in [("quantized", "epsilon"), ("event-triggered", "epsilon"), ("round-robin", "alpha")]:
        with pytest.raises(rmi.ProblemError, match="not admissible"):
            rmi.synthesize(rmi.example(name), "published", options={scalar: 1e4})
    with pytest.raises(rmi.ProblemError, match="did you mean 'mu1'"):
        rmi.synthesize(rmi.example("event-triggered"), "published", options={"mu_1": 1})


def test_the_chosen_scalar_beats_every_fixed_one():
    problem = rmi.example("missing-measurements", {"horizon": 1}).replace(structure=np.zeros((8, 4)))
    chosen = rmi.synthesize(problem, "published").mean_trace
    fixed = [
        rmi.synthesize(problem, "published", options={"gamma": g}).mean_trace for g in np.geomspace(1e-5, 0.028, 60)
    ]
    assert min(fixed) * 0.9999 < chosen <= min(fixed)


@pytest.mark.parametrize("name", CLOSED_FORM)
def test_the_sdp_finds_the_closed_form_and_no_gain_beats_it(name):
    problem = rmi.example(name, {"horizon": 4}).replace(limit=rmi.VarianceLimit(variances=1e4))
    closed = rmi.synthesize(problem, "published", "closed-form")
    for solver in ("clarabel", "scs"):
        design = rmi.synthesize(problem, "published", solver)
        assert design.sdp_steps == 4
        np.testing.assert_allclose(design.gains, closed.gains, atol=1e-5)
        np.testing.assert_allclose(design.bounds, closed.bounds, rtol=1e-4, atol=1e-5)
    for seed in range(10):
        gains = closed.gains.copy()
        gains[-1] += 1e-3 * np.random.default_rng(seed).normal(size=gains[-1].shape) * problem.pattern.mask
        assert rmi.analyze(problem, gains, "published").bound_trace[-1] > closed.bound_trace[-1]


@pytest.mark.parametrize("name", [*CLOSED_FORM, "binary-encoding"])
def test_two_outputs_per_node(name):
    problem = rmi.example(name, {"horizon": 5})
    D = [[0.3], [0.1]] if name == "round-robin" else None
    wide = [rmi.BinaryEncoding(8, 4.0, 0.01)] if name == "binary-encoding" else None
    nodes = [replace(n, C=[[1, 0.3], [-0.2, 0.8]], D=D, channel=wide or n.channel) for n in problem.network.nodes]
    problem = problem.replace(network=replace(problem.network, nodes=nodes), hinf=None)
    run = rmi.simulate(rmi.Estimator(problem, "published"), 3000)
    design = rmi.synthesize(problem, "published")
    assert design.gains.shape[2] == 2 * len(nodes)
    assert run.bound_held
    assert rmi.simulate(design, 3000).bound_held


def test_one_lambda_for_two_outputs_gives_a_block_of_ones():
    """By hand: x(1) = 1 exactly, so V = 6 * 0.25 C C' + R, and the prediction's bound is 0."""
    node = rmi.Node(A=1, x0=1, C=[[1], [2]], R=1, channel=[rmi.Fading(arrival_probability=0.5)])
    bound = rmi.analyze(rmi.Problem(rmi.Network([node]), 1), [[1, 1]], "published").bounds[1, 0, 0]
    assert bound == pytest.approx(6 * 0.25 * 9 + 2)


def test_the_bound_falls_as_the_fading_mean_rises():
    designs = [
        rmi.synthesize(rmi.example("event-triggered", {"mean": m}), "published") for m in np.linspace(0.15, 0.85, 8)
    ]
    assert (np.diff([design.bound_trace[1:] for design in designs], axis=0) < 0).all()


def test_a_mix_that_no_paper_covers_is_named():
    channel = [{"kind": "log-quantizer", "density": 0.5}, {"kind": "fading", "arrival_probability": 0.5}]
    with pytest.raises(rmi.ProblemError, match=r"Hu et al\. 2020, does not cover fading"):
        rmi.synthesize(rmi.example("quantized", {"defaults.channel": channel}), "published")
    with pytest.raises(rmi.ProblemError, match="filter form only"):
        rmi.synthesize(rmi.example("quantized", {"form": "predictor"}), "published")


def test_boundedness_conditions():
    result = rmi.boundedness(rmi.example("quantized"))
    assert result.status == "not established"
    assert f"rho = {result.constants['rho']:.4g}" in result.reason
    assert "phi" in rmi.boundedness(rmi.example("round-robin")).reason
    node = rmi.Node(A=0.2, C=1, Q=0.1, R=0.1, channel=[rmi.LogQuantizer(0.9)])
    calm = rmi.boundedness(rmi.Problem(rmi.Network([node] * 2, [[0, 0.2], [0.2, 0]], rmi.Interval(0.4, 0.6)), 30))
    assert calm.established
    assert calm.constants["rho"] == pytest.approx(2 * (0.04 + 0.01) * 4)
    network = rmi.Network([replace(node, channel=[])] * 2, [[0, 0.2], [0.2, 0]], protocol=rmi.RoundRobin())
    turns = rmi.boundedness(rmi.Problem(network, 30))
    assert turns.established
    assert turns.constants["phi"] == pytest.approx(0.4)


@pytest.mark.parametrize("limit", [5.0, 0.33], ids=["inactive limit", "active limit"])
@pytest.mark.parametrize("solver", ["clarabel", "scs"])
def test_li_reaches_the_optimum_of_the_literal_transcription(solver, limit):
    fields = {"B": [[1], [0.3]], "Q": 0.04, "R": 0.04, "C": [[1, 0.2]], "L": [[0.3, 0.2]], "x0": [0.5, -0.5], "P0": 0.5}
    fields |= {
        "channel": [rmi.BinaryEncoding(6, 3.0, 0.001)],
        "multiplicative": [[[0.1, 0], [0.3, 0]], [[0, 0.1], [0, 0.3]]],
    }
    nodes = [rmi.Node(A=[[0.4, 0.6], [0.3, -0.2]], D=d, **fields) for d in (0.5, 1.5)]
    network = rmi.Network(nodes, [[-0.1, 0.1], [0.1, -0.1]], 0.5)
    problem = rmi.Problem(network, 3, form="predictor", limit=rmi.VarianceLimit(matrix=limit), hinf=rmi.HInfinity(1.2))
    method = method_for(problem, "published")
    storage = StoragePicker(problem, method.structure, Backend(solver, rmi.SolverSettings(tolerance=1e-8)))
    recursion = Recursion(method)

    def pick(k, move):
        choice = storage.pick(k, move.step, method.constraints(k + 1))
        return choice.gain, choice.bounds[0]

    for k, (objective, gain) in enumerate(literal_steps(problem)):
        ours = recursion.advance(pick)[1]
        state = np.trace(method._tight.lowering.plant.state(k + 1).second)
        assert np.trace(storage.Pbar) + np.trace(recursion.bound) + state == pytest.approx(objective, rel=2e-3)
        np.testing.assert_allclose(ours, gain, atol=0.01)


def test_li_on_its_example_meets_gamma_for_white_noise_only():
    problem = rmi.example("binary-encoding")
    with pytest.warns(rmi.DesignWarning, match="white noise only"):
        design = rmi.synthesize(problem, "published")
    truth = rmi.analyze(problem, design.gains)
    assert design.status == "white-noise only"
    assert truth.white_gamma < 0.9 < design.gamma == pytest.approx(0.983, abs=0.005)
    assert truth.mean_trace == pytest.approx(0.623, abs=0.002)
    assert np.linalg.eigvalsh(design.bounds - truth.bounds).min() > -1e-12
    with pytest.warns(rmi.DesignWarning, match="clipped"):
        run = rmi.simulate(design, 2000)
    assert run.bound_held
    assert run.saturated_share == pytest.approx(0.0005, abs=0.00015)  # from the Gaussian tails of the output
