"""Every search ends when it is told to, and printing a result computes nothing dear."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from networks import tracker, trio
from plants import rotors, spring_chain

import rmi_design as rmi
from rmi_design.design import analysis

LIMITED = tracker(12, 1.1, limit=rmi.VarianceLimit(trace=0.3))
NODE = rmi.Node(A=0.5, C=1, Q=0.1, R=0.01, channel=[rmi.BinaryEncoding(8, 4)])
ENCODED = rmi.Problem(rmi.Network([NODE] * 2), 5, limit=rmi.VarianceLimit(variances=0.2))
SEARCHES = {
    "gamma": lambda **more: rmi.least_gamma(LIMITED, **more),
    "gamma by SDPs": lambda **more: rmi.least_gamma(tracker(3), solver="clarabel", **more),
    "limit": lambda **more: rmi.least_limit(tracker(12, 1.02, limit=LIMITED.limit), **more),
    "link": lambda **more: rmi.cheapest_link(ENCODED.replace(limit=rmi.VarianceLimit(variances=0.03)), "bits", **more),
    "sensors": lambda **more: rmi.fewest_sensors(ENCODED, **more),
    "bits": lambda **more: rmi.allocate_bits(ENCODED, **more),
}


@pytest.mark.parametrize("name", SEARCHES)
def test_a_search_returns_its_best_so_far(name):
    seen = []
    whole, early = (
        SEARCHES[name](time_limit=1e3, progress=lambda *told: seen.append(told)),
        SEARCHES[name](time_limit=1e-9),
    )
    assert seen and not whole.timed_out and whole.value == SEARCHES[name]().value
    assert early.timed_out and "ran out of time" in str(early)
    assert early.design.analyze().met and early.value >= whole.value


@pytest.mark.parametrize("problem", [LIMITED, tracker(12)], ids=["by the limit", "by the mean trace"])
def test_the_trade_off_lies_above_its_floors(problem):
    curve = rmi.trade_off(problem, points=4)
    values = curve.limit_scales or curve.mean_traces
    assert len(values) >= 3 and (np.diff(values) < 0).all() and (np.diff(curve.gammas) > 0).all()
    assert all(floor <= value for floor, value in zip(curve.floors, values, strict=True))
    assert curve.floors[0] > 1.01 * curve.floors[-1]
    assert list(curve.plot().axes[0].lines[1].get_ydata()) == curve.floors
    early = rmi.trade_off(problem, time_limit=1e-9)
    assert early.timed_out and all(design.analyze().met for design in early.designs)


def test_the_command_line_takes_a_time_limit(cli):
    assert json.loads(cli("search", "example:formation", "limit", "--time-limit", 1e-9, "--json").stdout)["timed_out"]


def test_printing_does_not_follow_a_slow_start(monkeypatch):
    problem = spring_chain(limit=rmi.VarianceLimit(trace=1e-3))
    verdict = rmi.check(problem)
    followed = []
    monkeypatch.setattr(analysis, "settles_at", lambda path, limits, most: followed.append(most))
    assert "infeasible" in str(verdict) and not followed
    assert "settles at step" in str(verdict.nearest_design) and max(followed, default=0) <= 2000


@pytest.fixture
def beats(monkeypatch):
    """A clock that ticks once whenever it is read. A job reads it at each beat, so it counts the work."""
    ticks = [0]

    def tick():
        ticks[0] += 1
        return float(ticks[0])

    for module in ("pulse", "studies.deadline", "studies.searches"):
        monkeypatch.setattr(f"rmi_design.{module}.time", SimpleNamespace(monotonic=tick))
    return ticks


def test_a_long_task_repeats_its_report_and_ctrl_c_ends_it(beats, monkeypatch):
    """One descent of the steady loop with delays reports nothing of itself."""
    problem, heard = rotors(2, "infinite", 4.1, [rmi.RandomDelay([0.7, 0.3])]), []
    monkeypatch.setattr("rmi_design.pulse.SILENCE", 50)
    rmi.synthesize(problem, progress=lambda *told: heard.append((beats[0], told)))
    assert len(heard) > 30 and np.diff([when for when, _ in heard]).max() < 60
    assert len({told for _, told in heard}) < len(heard) / 2

    def interrupt(task, done, total):
        if beats[0] > heard[-1][0] + 500:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rmi.synthesize(problem, progress=interrupt)
    assert beats[0] < heard[-1][0] + 560


@pytest.mark.parametrize("name", SEARCHES)
def test_a_search_that_is_cut_off_at_any_beat_has_a_certified_result(name, beats, monkeypatch):
    monkeypatch.setattr("rmi_design.studies.deadline.Deadline.reserve", lambda *_: None)
    whole, needed = SEARCHES[name](time_limit=1e9), beats[0]
    cut = [SEARCHES[name](time_limit=limit) for limit in np.linspace(0.05, 0.9, 5) * needed]
    assert cut[0].timed_out and all(each.design.analyze().met and each.value >= 0.999 * whole.value for each in cut)


def test_a_descent_is_cut_off_between_two_of_its_reports(beats, monkeypatch):
    monkeypatch.setattr("rmi_design.studies.deadline.Deadline.reserve", lambda *_: None)
    reports = []
    rmi.least_gamma(tracker(30), time_limit=1e9, progress=lambda *told: reports.append((beats[0], told)))
    firsts = {told: when for when, told in reports[::-1]}
    begun, ended = firsts["searching", 2, 60], firsts["searching", 3, 60]
    beats[0], reports = 0, []
    assert rmi.least_gamma(
        tracker(30), time_limit=(begun + ended) / 2, progress=lambda *told: reports.append(told)
    ).timed_out
    assert ("searching", 2, 60) in reports and ("searching", 3, 60) not in reports


def test_a_verdict_does_without_its_evidence_once_the_time_is_up(beats):
    problem = trio(horizon=8, limit=rmi.VarianceLimit(trace=0.47, start=5))
    assert rmi.check(problem, nearest=False, time_limit=1e9).evidence is not None
    verdict = rmi.check(problem, nearest=False, time_limit=beats[0] / 2)
    assert (verdict.status, verdict.evidence) == ("undecided", None) and "ran out of time" in verdict.notes[-1]
