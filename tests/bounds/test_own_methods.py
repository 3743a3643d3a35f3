"""A researcher's own recursion or gains, and the tables that compare them."""

import json

import numpy as np
import pandas as pd
import pytest
from networks import ring, scalar
from scipy.io import savemat

import rmi_design as rmi


class Boastful(rmi.Method):
    forms = ("predictor",)

    def step(self, k, P):
        A, _, C, Q, R, _ = self.problem.matrices(k)
        K = A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + R)
        return K, (A - K @ C) @ P @ A.T + Q


def lossy(horizon=20, **fields):
    return scalar(horizon, channel=[rmi.Fading([0, 1], [0.5, 0.5])], **fields)


@pytest.mark.parametrize("horizon", [20, "infinite"])
def test_a_claimed_bound_stands_beside_the_certified_one(horizon, tmp_path):
    design = rmi.synthesize(lossy(horizon), Boastful)
    np.testing.assert_allclose(design.gains, rmi.synthesize(scalar(horizon)).gains, rtol=1e-7)
    assert design.claimed_trace == pytest.approx(rmi.synthesize(scalar(horizon)).mean_trace)
    run = rmi.simulate(design, 4000, workers=1)
    assert run.bound_held and run.mse[1:].mean() > 1.2 * design.claimed_trace
    design.save(tmp_path / "mine.npz")
    assert rmi.load_design(tmp_path / "mine.npz").claimed_trace == design.claimed_trace
    assert "claimed" in str(design) and design.plot() is not None


def test_a_claim_never_meets_a_limit():
    claimed = rmi.synthesize(lossy(P0=0.2), Boastful).claimed_bounds.max()
    with pytest.raises(rmi.DesignError, match=r"Boastful|infeasible"):
        rmi.synthesize(lossy(P0=0.2, limit=rmi.VarianceLimit(variances=1.01 * claimed)), Boastful)


def test_a_method_for_the_other_form_is_refused():
    with pytest.raises(rmi.ProblemError, match="predictor form"):
        rmi.synthesize(scalar(3, "filter"), Boastful)


def test_compare_takes_methods_gains_and_designs(tmp_path):
    problem = lossy()
    mine = {"method": Boastful, "gain": [[0.2]], "design": rmi.synthesize(scalar(20))}
    comparison = rmi.compare(problem, designs=mine)
    traces = {row.name: row.mean_trace for row in comparison.rows}
    assert traces["method"] == pytest.approx(traces["kalman"]) == pytest.approx(traces["design"])
    assert traces["closed-form"] < min(traces["kalman"], traces["gain"])
    comparison.to_csv(tmp_path / "table.csv")
    assert list(pd.read_csv(tmp_path / "table.csv")["name"]) == list(comparison.to_frame()["name"]) == list(traces)
    assert r"\begin{tabular}" in comparison.to_latex()


@pytest.mark.parametrize("name", ["mine.mat", "mine.npz", "mine.csv", "exported.mat", "exported.csv"])
def test_gains_are_certified_from_a_file(name, tmp_path, cli):
    problem, path = rmi.example("formation"), tmp_path / name
    design = rmi.synthesize(problem)
    gains = design.gains
    if name.startswith("exported"):
        design.export(path)
    elif name.endswith(".mat"):
        savemat(path, {"K": gains.transpose(1, 2, 0)})
    elif name.endswith(".npz"):
        np.savez(path, K=gains)
    else:
        gains = gains[-1] / 2
        np.savetxt(path, gains, delimiter=",")
    expected = rmi.analyze(problem, gains)
    shown = cli("analyze", "example:formation", "--gains", path, "--json", status=int(not expected.met))
    assert json.loads(shown.stdout)["mean_trace"] == pytest.approx(expected.mean_trace)


def test_gains_that_miss_a_limit_make_a_design_that_says_so():
    design = rmi.Design.from_gains(ring(2).replace(limit=rmi.VarianceLimit(variances=0.3)), np.zeros((4, 2)))
    assert design.status == "not met" and design.margin < 0


def test_gains_that_leave_the_structure_get_a_warning():
    for job in (rmi.synthesize, rmi.check):
        with pytest.warns(rmi.DesignWarning, match="structure does not allow"):
            job(ring(3).replace(form="predictor"), Boastful)
