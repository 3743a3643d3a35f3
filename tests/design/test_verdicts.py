"""What a verdict rests on."""

from dataclasses import replace

import numpy as np
import pytest
from networks import scalar

import rmi_design as rmi


def single(horizon, form="filter", limit=None, **fields):
    return rmi.Problem(rmi.Network([rmi.Node(**fields)]), horizon, form=form, limit=limit)


def variances(bounds):
    return np.einsum("kii->ki", np.asarray(bounds))


def lossy(level):
    limit = rmi.VarianceLimit(variances=lambda k: level if k >= 10 else np.inf)
    return single(30, "filter", limit, A=0.9, C=1, Q=0.1, R=0.01, P0=0.5, channel=[rmi.Fading(arrival_probability=0.5)])


def test_a_verdict_on_published_gains_rests_on_a_bound_for_fixed_gains():
    assert rmi.check(lossy(0.15), "published", nearest=False).status == "infeasible"
    with pytest.raises(rmi.DesignError, match="infeasible"):
        rmi.synthesize(lossy(0.15), "published")
    verdict = rmi.check(lossy(0.175), "published", nearest=False)
    assert (verdict.status, verdict.step) == ("undecided", 10)
    with pytest.warns(rmi.DesignWarning, match="not certified"):
        design = rmi.synthesize(lossy(0.175), "published")
    assert design.status == "paper's bound only" and not design.analyze().met
    assert design.bound_trace[10:].max() < 0.12
    assert design.certified_bounds[-1, 0, 0] == pytest.approx(rmi.simulate(design, 100_000).mse[-1], rel=0.03)
    assert rmi.check(lossy(0.19), "published").status == "feasible"
    comparison = rmi.compare(lossy(0.19))
    row = next(row for row in comparison.rows if row.name == "published")
    assert row.certified_trace == pytest.approx(design.certified_trace) != row.mean_trace
    assert f"{row.certified_trace:.4g}" in repr(comparison)


def test_an_estimator_that_feeds_back_held_samples_gets_no_verdict():
    problem = rmi.example("round-robin", {"horizon": 4}).replace(limit=rmi.VarianceLimit(variances=1e4))
    assert "no bound that does is known" in rmi.check(problem, "published", nearest=False).reason


@pytest.mark.parametrize(("excess", "met"), [(1e-10, False), (-1e-13, True)])
def test_met_means_the_same_everywhere(excess, met):
    design = rmi.synthesize(scalar(3))
    problem = scalar(3, limit=rmi.VarianceLimit(trace=design.bound_trace[1:].max() / (1 + excess)))
    estimate = replace(design, _problem=problem).estimator().run(np.zeros(3))
    assert rmi.analyze(problem, design.gains).limit_met == estimate.limit_met == met


@pytest.mark.parametrize("method", ["tight", "local"])
@pytest.mark.parametrize("kind", ["matrix", "variances", "trace"])
def test_a_limit_whose_usage_overflows_is_broken(kind, method):
    node = rmi.Node(A=[[0.9, 0.1], [0, 0.5]], C=[1, 0], Q=1e12, R=1, P0=1e12)
    problem = rmi.Problem(node, 3, limit=rmi.VarianceLimit(**{kind: 1e-300}))
    analysis = rmi.analyze(problem, [[0.5], [0]], method)
    assert not analysis.met and analysis.step == 1
    with pytest.raises(rmi.DesignError, match=f"the {kind} limit at step 1"):
        rmi.synthesize(problem, method, solver="closed-form")
