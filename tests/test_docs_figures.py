"""The figures that the pages state are those that their blocks compute."""

import re
import sys

import numpy as np
import pytest
from test_docs import ROOT, blocks

import rmi_design as rmi

NONLINEAR = ROOT / "docs" / "nonlinear.md"


def test_the_readmes_gain_solves_the_inequality_that_it_shows():
    names = {}
    exec(next(text for kind, text in blocks(ROOT / "README.md") if kind == "python"), names)
    design, step = names["design"], names["design"].inequality(30)
    assert round(rmi.analyze(design.problem, names["formula"].gains).margin, 2) == -0.46
    assert list(step.active) == ["the variances limit"]
    np.testing.assert_allclose(step.solve(), design.gains[30], atol=1e-3)
    (T, H, P, V, Q), K = (step.data[name] for name in "THPVQ"), design.gains[30]
    np.testing.assert_allclose((T - K @ H) @ P @ (T - K @ H).T + K @ V @ K.T + Q, design.bounds[31], atol=1e-9)


@pytest.fixture(scope="module")
def generators():
    """The names that the nonlinear page's blocks leave."""
    names = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "path", [str(ROOT / "examples"), *sys.path])
        for _, text in blocks(NONLINEAR):
            exec(text, names)
    return names


def test_the_nonlinear_page_states_what_it_computes(generators):
    page, errors = " ".join(NONLINEAR.read_text(encoding="utf-8").split()), generators["errors"]
    bounds = [generators["design"].mean_trace, generators["full"].mean_trace, generators["lmi_bound"]]
    rows = re.findall(r"\| (0\.\d+|none) \| (0\.\d+) \|", page)
    assert [float(bound) for bound, _ in rows[:3]] == pytest.approx(bounds, abs=1e-4)
    assert [float(error) for _, error in rows] == pytest.approx(errors, abs=6e-4)
    assert f"lowest bound,** by {1 - bounds[2] / bounds[1]:.0%}." in page
    assert f"least error,** by {1 - errors[3] / min(errors[:3]):.0%}," in page
    assert f"covariance, {generators['ekf_traces'][50:].mean():.3f}," in page
    assert float(re.search(r"proves (0\.\d+) for it", page)[1]) == pytest.approx(generators["each_step"], abs=1e-4)


def test_the_estimators_by_hand_run_the_toolboxs_plant(generators):
    samples, problem = generators["samples"][:, 0], generators["full"].problem
    fixed, online = generators["design"].estimator(), rmi.Estimator(problem)
    np.testing.assert_allclose(fixed.run(samples).states[1:], generators["estimates"][0][:, 0], atol=1e-9)
    np.testing.assert_allclose(online.run(samples).states[1:], generators["ekf"][:, 0], atol=1e-7)


def test_the_generators_take_a_lossy_link():
    (_, source), names = blocks(NONLINEAR)[0], {}
    exec(source.replace('slopes="auto"', 'slopes="auto", channel=[rmi.PacketLoss(0.2)]'), names)
    design = rmi.synthesize(rmi.Problem(names["network"], "infinite"))
    assert design.guarantee == "guaranteed" and 0.054 < design.mean_trace < np.inf
