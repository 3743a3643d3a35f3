"""Batches and sweeps on several workers."""

import threading
import time
from pathlib import Path

import numpy as np
import pytest
from networks import scalar

import rmi_design as rmi
from rmi_design.estimation.compiled_batch import batch_kernel_applies
from rmi_design.kernels.loading import SETTING
from rmi_design.simulation.tally import Sums


def test_a_sweep_builds_its_problems_where_the_user_is(tmp_path, monkeypatch):
    lock = threading.Lock()

    def build(values):
        with lock:
            return rmi.Problem(rmi.Node(A=0, Q=values["Q"] * float(Path("scale").read_text())), 2)

    for scale in (1, 5):
        (tmp_path / str(scale)).mkdir()
        monkeypatch.chdir(tmp_path / str(scale))
        Path("scale").write_text(str(scale))
        traces = [row["mean_trace"] for row in rmi.sweep(build, {"Q": [1, 2]}, workers=2).rows]
        assert traces == pytest.approx([scale, 2 * scale])


def test_adding_batches_changes_neither():
    first, second = (Sums(1, *np.ones((7, 2)), np.ones((2, 1)), {}, np.ones(2), np.ones(2)) for _ in range(2))
    assert first.plus(second).runs == 2 and first.runs == 1 and first.squares.tolist() == first.bound.tolist() == [1, 1]


def test_a_controller_is_called_from_one_thread(monkeypatch):
    monkeypatch.setenv(SETTING, "1")
    problem, threads = scalar(3, "filter", Bu=1, input_bound=1, channel=[rmi.LogQuantizer(0.7)]), set()

    def controller(k, estimates):
        threads.add(threading.get_ident())
        return -0.1 * estimates

    assert batch_kernel_applies(rmi.Estimator(problem)._method())
    rmi.simulate(rmi.Estimator(problem), 2700, U=controller, workers=2)
    assert threads == {threading.get_ident()}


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
