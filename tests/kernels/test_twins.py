"""Each compiled kernel against the NumPy code that it stands in for."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from networks import ring, scalar, seeds, trio
from random_networks import EXACT, random_gains, random_mix, random_problem

import rmi_design as rmi
from rmi_design.estimation.compiled_batch import batch_kernel_applies
from rmi_design.kernels.loading import SETTING
from rmi_design.truth.white_noise import WhiteNoise


def both(job):
    """The job's result by NumPy, and by the kernels."""
    found = []
    for setting in "01":
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv(SETTING, setting)
            found.append(job())
    return found


def white_problem(seed):
    return random_problem(seed, random_mix(seed, (*EXACT, "state-delay", "binary", "dither", "loss")))


@given(seeds)
def test_a_design_and_its_gamma(seed):
    def job():
        design = rmi.synthesize(white_problem(seed))
        return design.gains, design.bounds, design.gamma or 0.0

    for reference, compiled in zip(*both(job), strict=True):
        np.testing.assert_allclose(compiled, reference, rtol=1e-7, atol=1e-11)


@pytest.mark.parametrize(
    "problem",
    [ring(2, 150, channel=[rmi.Fading(arrival_probability=0.7)]), scalar(5, uncertainty=[rmi.NormBounded(0.1, 1)])],
)
def test_a_gamma_over_several_windows_or_under_an_uncertainty(problem):
    reference, compiled = both(lambda: rmi.synthesize(problem).gamma)
    assert compiled == pytest.approx(reference, rel=1e-6)


@given(seeds)
def test_a_record_and_single_steps(seed):
    problem, rng = white_problem(seed), np.random.default_rng(seed)
    nodes = [replace(problem.network.nodes[0], Bu=np.ones((problem.system.sizes[0], 1)), input_bound=1)]
    if seed % 3 == 0:
        problem = problem.replace(network=replace(problem.network, nodes=nodes + problem.network.nodes[1:]))
    Y = rng.normal(size=(6, len(problem.output_names)))
    Y[rng.random(Y.shape) < 0.3] = np.nan
    U = rng.normal(size=(6, 1)) if problem.input_names else None
    subject = rmi.Design.from_gains(problem, random_gains(problem, seed)) if seed % 2 else problem

    def job():
        estimator = rmi.Estimator(subject)
        run = estimator.run(Y, U)
        estimator.reset()
        stepped = [estimator.step(y, None if U is None else U[k]) for k, y in enumerate(Y)]
        np.testing.assert_allclose(stepped, run.states[1:], rtol=1e-9, atol=1e-12)
        return run.states, run.bounds, run.gains, run.innovations, run.innovation_bounds, estimator.bound

    with warnings.catch_warnings(action="ignore"):
        for reference, compiled in zip(*both(job), strict=True):
            np.testing.assert_allclose(compiled, reference, rtol=1e-8, atol=1e-11)


def test_the_allowance_for_rounding_is_the_same():
    """After a diffuse start and a sample with no noise, the allowance is all that is left of the bound."""
    problem = scalar(2, "filter", A=1, Q=0, R=0, P0=1e12)
    reference, compiled = both(lambda: rmi.Estimator(problem).run([1.0, 1.0]).bounds)
    assert 0 < compiled[1].item() < 1e-6
    np.testing.assert_allclose(compiled, reference, rtol=1e-9)


def test_a_singular_step_and_bad_samples_go_back_to_numpy():
    def job():
        estimator = rmi.Estimator(scalar(4, "filter", C=[[1], [1]], R=0))
        assert estimator.run(np.ones((2, 2))).states[-1].item() == pytest.approx(1)
        estimator = rmi.Estimator(scalar(3, "filter"))
        estimator.step(np.ones(1))
        with pytest.raises(rmi.ProblemError, match="infinity"):
            estimator.step(np.array([np.inf]))
        states = [estimator.step(np.ones(1)) for _ in range(2)]
        with pytest.raises(rmi.ProblemError, match="horizon"):
            estimator.step(np.ones(1))
        return states

    np.testing.assert_allclose(*both(job))


@pytest.mark.parametrize(
    "problem",
    [rmi.example("quantized", {"horizon": 8}), trio(horizon=8), trio([rmi.EventTrigger(0.1, relative=0.2)], 8)],
)
def test_online_gains_for_a_batch(problem):
    estimator = rmi.Estimator(problem)
    assert batch_kernel_applies(estimator._method())
    reference, compiled = both(lambda: rmi.simulate(estimator, 2700, workers=1))
    np.testing.assert_allclose(compiled.bounds, reference.bounds, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(compiled.mse, reference.mse, rtol=1e-9)
    np.testing.assert_array_equal(both(lambda: rmi.simulate(estimator, 2700, workers=2))[1].mse, compiled.mse)


def test_the_normal_numbers_are_numpys_whoever_draws_them():
    """So many that the tails, which have a formula of their own, are met."""

    def job():
        with ThreadPoolExecutor(1) as helper:
            noise = WhiteNoise(np.random.default_rng(3), "gaussian", helper)
            return np.concatenate([noise((size,)) for size in (7, 30_000, 170_000)])

    for drawn in both(job):
        np.testing.assert_array_equal(drawn, np.random.default_rng(3).standard_normal(200_007))
