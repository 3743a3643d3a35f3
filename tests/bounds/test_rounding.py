"""Singular noises and diffuse starts, where rounding could make a bound or a floor false."""

import re
import tomllib

import numpy as np
import pytest
from exact import exact_covariances, hard_problem
from hypothesis import given, settings
from networks import seeds
from soundness import quietly, singular

import rmi_design as rmi
from rmi_design.files.problems import example_text


def single(horizon, form="filter", limit=None, **fields):
    return rmi.Problem(rmi.Network([rmi.Node(**fields)]), horizon, form=form, limit=limit)


def variances(bounds):
    return np.einsum("kii->ki", np.asarray(bounds))


@pytest.mark.parametrize("method", ["tight", "local"])
def test_a_noiseless_sensor_on_a_nonlinear_plant(method):
    fields = {"A": [[-0.6, 0.5], [-0.4, -0.5]], "B": [0.2, 0.4], "C": [-0.2, 0.1], "Q": 0.1}
    problem = single(30, "predictor", **fields, f=["0.1*sin(x1)", "0"], lipschitz=0.1)
    design = rmi.synthesize(problem, method)
    assert (variances(design.bounds) >= 0).all()
    assert rmi.simulate(design, 5000).bound_held
    verdict = rmi.check(problem.replace(limit=rmi.VarianceLimit(trace=0.021)), method, nearest=False)
    assert verdict.status != "feasible"


@pytest.mark.parametrize("method", ["tight", "local"])
def test_a_noiseless_sensor_does_not_invert_an_unstable_zero(method):
    A, C = np.array([[0.2, -0.1], [0, 0.7]]), np.array([[-0.9, -0.9]])
    design = rmi.synthesize(single(60, A=A, B=[-0.6, 0.5], Q=0.1, C=C), method)
    assert design.bound_trace[-1] == pytest.approx(0.079, abs=5e-4)
    assert np.abs(np.linalg.eigvals(A - np.asarray(design.gains)[-1] @ C @ A)).max() < 1
    assert (rmi.simulate(design, 2000).mse <= 1.15 * design.bound_trace + 1e-25).all()
    assert design.guarantee == "guaranteed"
    assert "allowance for rounding" in design.notes[0]


def test_shared_noises_give_no_negative_variance(tmp_path):
    text = re.sub(r"(?m)^(protocol|channel) = .*$", "", example_text("round-robin"))
    assert "protocol" not in tomllib.loads(text)["network"]
    (tmp_path / "plain.toml").write_text(text)
    design = rmi.synthesize(rmi.load_problem(tmp_path / "plain.toml"))
    assert variances(design.bounds).min() >= 0


@pytest.mark.filterwarnings("ignore::rmi_design.DesignWarning")
@settings(max_examples=30)
@given(seeds)
def test_singular_noises_and_diffuse_starts_never_put_a_bound_under_the_truth(seed):
    problem = hard_problem(seed)
    for method in ("tight", "local") if problem.structure == "per-node" else ("tight",):
        design = rmi.synthesize(problem, method)
        truth = variances(exact_covariances(problem, np.asarray(design.gains)))
        assert (variances(design.bounds) >= truth * (1 - 1e-9)).all()
        if design.guarantee == "exact":
            np.testing.assert_allclose(
                design.bound_trace, truth.sum(axis=1), rtol=1e-5, atol=1e-10 * (truth.max() + 0.1)
            )
        on_the_truth = problem.replace(limit=rmi.VarianceLimit(variances=truth * (1 + 1e-9) + 1e-300))
        assert rmi.check(on_the_truth, method, nearest=False).status != "infeasible"


def test_a_diffuse_start_does_not_beat_least_squares():
    """A line through five points of variance R has a slope of variance R / 10."""

    def verdict(limit):
        levels = [[np.inf, np.inf]] * 5 + [[np.inf, limit]]
        problem = single(5, A=[[1, 1], [0, 1]], C=[[1, 0]], R=1e-4, P0=1e12)
        return rmi.check(problem.replace(limit=rmi.VarianceLimit(variances=levels)), nearest=False)

    assert verdict(9e-6).status == "infeasible"
    assert verdict(1.01e-5).status == "undecided"
    assert "double precision" in verdict(1.01e-5).notes[0]
    assert verdict(1e-4).status == "feasible"


def test_a_diffuse_start_does_not_lift_the_floor():
    fields = {"A": [[-0.6, -0.7], [0.5, 0.5]], "B": [-0.8, 0.2], "C": [0.7, -0.4], "Q": 1e-6, "R": 0.01, "P0": 1e10}
    problem = single(3, "predictor", rmi.VarianceLimit(trace=[1e12, 1e12, 1e12, 2.581e-5]), **fields)
    assert rmi.check(problem, nearest=False).status != "infeasible"
    assert rmi.compare(problem).floor_trace[3] == pytest.approx(2.5808e-5, rel=2e-5)


@pytest.mark.parametrize("seed", [3229, 4015, 4218, 4901, 5806, 6043, 7141])
def test_no_floor_refutes_what_gains_attain_after_a_diffuse_start(seed):
    """Outputs whose variances differ by 1e15, and combinations of them whose variance is lost in rounding."""
    assert "singular, floor: held" in quietly(singular, seed)
