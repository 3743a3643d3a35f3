"""Judging a bound by simulation, without false alarms or lost digits."""

from dataclasses import replace

import numpy as np
import pytest

import rmi_design as rmi


def single(horizon, form="filter", limit=None, **fields):
    return rmi.Problem(rmi.Network([rmi.Node(**fields)]), horizon, form=form, limit=limit)


UNSTABLE = [
    (100, {"A": 2, "C": 1, "Q": 1, "R": 1, "P0": 1}, 0.809),
    (1000, {"A": [[1, 0.01], [0.1962, 1]], "C": [[1, 0]], "Q": 1e-4, "R": 1e-3, "P0": 0.01}, 0.01258),
]


@pytest.mark.parametrize(("horizon", "fields", "error"), UNSTABLE)
def test_the_error_on_an_unstable_plant_keeps_its_digits(horizon, fields, error):
    run = rmi.simulate(rmi.synthesize(single(horizon, **fields)), 4000)
    assert run.mse[-horizon // 4 :].mean() == pytest.approx(error, rel=0.03)
    assert run.bound_held and run.precision_lost_at is None


@pytest.mark.parametrize("form", ["filter", "predictor"])
def test_the_first_run_is_shown_whole_after_the_origin_has_moved(form):
    node = rmi.Node(A=1.5, C=1, Q=1, R=1, P0=1, u=3, channel=[rmi.RandomDelay([0, 1])])
    design = rmi.synthesize(rmi.Problem(rmi.Network([node] * 2, protocol=rmi.RoundRobin()), 45, form=form))
    first = rmi.simulate(design, 10).first_run
    assert np.abs(first["states"][-1]).min() > 1e7
    assert np.abs(first["states"][1:] - 1.5 * first["states"][:-1] - 3).max() < 5
    np.testing.assert_allclose(design.estimator().run(first["received"][1:]).states, first["estimates"], atol=1e-4)


def test_lost_precision_is_reported_where_the_error_depends_on_the_state():
    design = rmi.synthesize(single(100, A=2, C=1, Q=1, R=1, P0=1, channel=[rmi.EventTrigger(0.1)]))
    with pytest.warns(rmi.DesignWarning, match="Precision is lost from step 4[5-9]"):
        run = rmi.simulate(design, 500)
    assert f"before step {run.precision_lost_at}" in repr(run)


def understated(nodes, node, factor):
    design = rmi.synthesize(rmi.Problem(rmi.Network(nodes), 20))
    bounds = design.bounds.copy()
    bounds[:, node, node] /= factor
    return design, replace(design, bounds=bounds)


def test_sound_nodes_do_not_hide_a_broken_one():
    plain = rmi.Node(A=0.8, C=1, Q=0.1, R=0.2, P0=1)
    flipping = replace(plain, channel=[rmi.BinaryEncoding(10, 100, 2e-5)])
    for nodes, factor in (([flipping, plain], 2.8), ([plain] * 100, 1.39)):
        design, wrong = understated(nodes, 1, factor)
        assert rmi.simulate(design).bound_held
        assert not rmi.simulate(wrong).bound_held


@pytest.mark.filterwarnings("ignore::rmi_design.DesignWarning")
def test_rare_bit_flips_do_not_break_a_true_bound():
    design = rmi.synthesize(rmi.example("binary-encoding"))
    assert all(rmi.simulate(design, 5000, seed).bound_held for seed in range(3))
