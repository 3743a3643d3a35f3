"""Each compiled kernel against the NumPy code that it stands in for, and the descent on gamma."""

import os
import shutil
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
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


@pytest.mark.parametrize("problem", [rmi.example("quantized", {"horizon": 8}), trio(horizon=8)])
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


def test_a_controller_is_called_from_one_thread(monkeypatch):
    monkeypatch.setenv(SETTING, "1")
    problem, threads = scalar(3, "filter", Bu=1, input_bound=1, channel=[rmi.LogQuantizer(0.7)]), set()

    def controller(k, estimates):
        threads.add(threading.get_ident())
        return -0.1 * estimates

    assert batch_kernel_applies(rmi.Estimator(problem)._method())
    rmi.simulate(rmi.Estimator(problem), 2700, U=controller, workers=2)
    assert threads == {threading.get_ident()}


def test_a_small_job_does_not_load_numba():
    program = (
        "import sys, rmi_design as r; r.synthesize(r.example('binary-encoding')); sys.exit('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


def test_a_kernel_runs_where_no_cache_can_be_written(tmp_path):
    """A file stands where each cache folder would go, which stops the superuser too."""
    package, blocked = tmp_path / "rmi_design", tmp_path / "blocked"
    shutil.copytree(Path(rmi.__file__).parent, package)
    shutil.rmtree(package / "kernels" / "__pycache__", ignore_errors=True)
    (package / "kernels" / "__pycache__").touch()
    blocked.touch()
    settings = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked / "cache"))
    program = (
        "import numpy; from rmi_design.kernels.normals import standard_normals as kernel\n"
        "print(kernel(numpy.random.default_rng(0), 1)[0], kernel.stats.cache_path)"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, env=os.environ | settings)
    assert printed.decode().split() == [str(np.random.default_rng(0).standard_normal()), "None"]


def test_the_descent_lowers_gamma_and_its_level_can_be_asked_for():
    problem = ring(10, 8, C=[[1, 0.3]])
    plain, found = rmi.synthesize(problem), rmi.least_gamma(problem)
    assert found.floor <= found.design.gamma <= found.value < 0.99 * plain.gamma and not found.design.sdp_steps
    for gamma in (found.value, (found.value + plain.gamma) / 2):
        design = rmi.synthesize(problem.replace(hinf=rmi.HInfinity(gamma)))
        assert design.gamma <= gamma and design.mean_trace <= found.design.mean_trace * (1 + 1e-9)


@settings(max_examples=6)
@given(seeds)
def test_nodes_as_arrays_are_the_nodes_one_by_one(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    arrays = {"A": 0.3 * rng.normal(size=(4, 2, 2)), "C": rng.normal(size=(4, 2)), "x0": rng.normal(size=(4, 2))}
    arrays |= {name: rng.uniform(0.1, 1, 4) for name in ("Q", "R", "P0")}
    problem = ring(4, channel=[rmi.Fading(arrival_probability=0.8)])
    nodes = [replace(problem.network.nodes[0], **{name: arrays[name][i] for name in arrays}) for i in range(4)]
    given_as_arrays, listed = (
        problem.replace(network=replace(problem.network, **how)) for how in ({"arrays": arrays}, {"nodes": nodes})
    )
    for method in ("tight", "local"):
        designs = [rmi.synthesize(each, method) for each in (given_as_arrays, listed)]
        np.testing.assert_allclose(*(np.asarray(design.bounds) for design in designs), atol=1e-12)
        np.testing.assert_allclose(*(rmi.simulate(design, 50, workers=1).mse for design in designs))
    path = tmp_path_factory.mktemp("saved") / "design.npz"
    designs[0].save(path)
    assert rmi.load_design(path).analyze().mean_trace == pytest.approx(designs[1].mean_trace)


def test_a_wrong_array_names_its_node():
    with pytest.raises(rmi.ProblemError, match="R of node 2: expected a positive"):
        rmi.Problem(replace(ring(3).network, arrays={"R": [1, 1, -1]}), 3)


class Counted(rmi.Effect):
    """A slow link that notes how far the runs have come."""

    latest = 0

    def sample(self, signal, link):
        Counted.latest = link.k
        time.sleep(0.005)
        return signal

    def error(self, power, k):
        return rmi.ErrorTerm(0.01 * np.ones(power.shape))

    def decode(self, received, previous, k):
        return received, rmi.ErrorTerm.entrywise(0.1 + 0 * received)


@pytest.mark.parametrize(("workers", "runs"), [(1, 40), (2, 40), (2, 2700)])
def test_a_long_batch_reports_progress_and_stops_when_that_raises(monkeypatch, workers, runs):
    """Ctrl-C is a KeyboardInterrupt in the calling thread. The last case runs two batches on other threads."""
    monkeypatch.setenv(SETTING, "1")
    estimator, calls, steps = rmi.Estimator(scalar("infinite", "filter", channel=[Counted()])), [], 1400

    def progress(task, done, total):
        calls.append((threading.get_ident(), task, total))
        if done:
            raise KeyboardInterrupt

    Counted.latest = 0
    with pytest.raises(KeyboardInterrupt):
        rmi.simulate(estimator, runs, steps=steps, workers=workers, progress=progress)
    assert set(calls) == {(threading.get_ident(), "simulating", runs)} and 0 < Counted.latest < steps / 2


def test_a_reset_takes_up_gains_that_were_edited():
    design = rmi.synthesize(scalar(3))
    estimator = design.estimator()
    design.gains[:] = 0
    assert not estimator.run(np.ones(3)).states.any()
