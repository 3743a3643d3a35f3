"""Every search ends when it is told to, and printing a result computes nothing dear."""

import json

import numpy as np
import pytest
from networks import tracker
from plants import spring_chain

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
