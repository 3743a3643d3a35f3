"""Saved designs whose claims are checked as they are read."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
from exact import exact_covariances
from networks import scalar

import rmi_design as rmi


def variances(bounds):
    return np.einsum("kii->ki", np.asarray(bounds))


def test_a_design_is_certified_again_for_another_problem(tmp_path):
    limit = rmi.VarianceLimit(variances=0.5)
    design = rmi.synthesize(scalar(5, limit=limit))
    design.save(tmp_path / "design.npz")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert rmi.load_design(tmp_path / "design.npz", scalar(5, limit=limit)).to_dict() == design.to_dict()
    for Q, status in ((0.11, "feasible"), (1.0, "not met")):
        with pytest.warns(rmi.DesignWarning, match="certified again"):
            loaded = rmi.load_design(tmp_path / "design.npz", scalar(5, Q=Q, limit=limit))
        assert loaded.status == status and "another problem" in loaded.notes[0]
        np.testing.assert_allclose(loaded.bounds, exact_covariances(loaded.problem, design.gains))


def test_a_false_claim_of_the_first_release_is_corrected_as_it_is_read(data):
    with pytest.warns(rmi.DesignWarning, match="not true"):
        design = rmi.load_design(data / "clipped-design-format-1.npz")
    assert design.status == "not met"
    assert design.bound_trace[-1] > 4


def saved_problem(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return rmi.load_design(path).problem


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "name", ["missing-measurements-design-0.2.0", "sampled-true-design-0.2.0", "one-attack-design-0.3.1"]
)
def test_a_true_claim_opens_unchanged_with_its_own_problem(name, data):
    path = data / f"{name}.npz"
    design = rmi.load_design(path, rmi.example("missing-measurements") if "missing" in name else saved_problem(path))
    with np.load(path) as stored:
        header = json.loads(stored["header"].tobytes())
        assert np.array_equal(design.bounds, stored["bounds"])
    assert (design._stated_gamma, design.notes, design.status) == (header["gamma"], header["notes"], "feasible")
    assert rmi.simulate(design).bound_held and (header["gamma"] or np.inf) >= (design.analyze().gamma or 0) * (1 - 1e-9)


@pytest.mark.parametrize("with_problem", [False, True])
@pytest.mark.parametrize(
    ("name", "fault", "real_error"),
    [
        ("deception-design-0.3.1", "0.3.1 saved a claim that overlooked an attacker", 0.085),
        ("switched-trigger-design-0.3.1", "0.3.1 saved a claim that overlooked what a trigger saves", 0.717),
        ("sampled-design-0.2.0", "0.2.0 saved a claim that is not true", 0),
    ],
)
def test_a_false_claim_is_corrected_and_says_so(name, fault, real_error, with_problem, data):
    path = data / f"{name}.npz"
    with pytest.warns(rmi.DesignWarning, match=f"{fault}.*corrected"):
        design = rmi.load_design(path, saved_problem(path) if with_problem else None)
    assert design.mean_trace > real_error and "another problem" not in design.notes[0]


def test_an_old_design_is_still_told_from_another_problem(data):
    path = data / "one-attack-design-0.3.1.npz"
    node = replace(saved_problem(path).network.nodes[0], Q=1.01)
    with pytest.warns(rmi.DesignWarning, match="saved for another problem, so"):
        rmi.load_design(path, rmi.Problem(node, 9))


@pytest.mark.parametrize("more", [{"decay": 0.01}, {"gain_limit": rmi.GainLimit(entries=0.01)}])
def test_a_requirement_that_changes_no_bound_is_checked_too(more, tmp_path):
    design = rmi.synthesize(scalar("infinite"))
    design.save(tmp_path / "design.npz")
    with pytest.warns(rmi.DesignWarning, match="another problem"):
        assert rmi.load_design(tmp_path / "design.npz", design.problem.replace(**more)).status == "not met"


def test_a_small_gamma_is_compared_by_its_own_digits(tmp_path):
    rmi.synthesize(scalar(5, hinf=rmi.HInfinity(1), L=1e-8)).save(tmp_path / "design.npz")
    with pytest.warns(rmi.DesignWarning, match="another problem"):
        assert rmi.load_design(tmp_path / "design.npz", scalar(5, hinf=rmi.HInfinity(1), L=5e-8)).gamma > 5e-8


@pytest.mark.filterwarnings("error")
def test_an_old_bound_with_an_infinite_variance_or_with_none_opens_unchanged(data):
    assert rmi.load_design(data / "quiet-design-0.3.1.npz").variances[0, 1] < 1e-30
    design = rmi.load_design(data / "unread-design-0.3.1.npz")
    assert design.guarantee == "exact" and design.variances[0] == pytest.approx([np.inf, 0.59741], rel=1e-5)


def test_an_old_bound_on_a_state_that_no_sensor_sees_is_not_believed(data):
    with pytest.warns(rmi.DesignWarning, match="cannot be certified"):
        assert rmi.load_design(data / "forgetful-design-0.3.1.npz").guarantee == "conditional"


def test_a_design_with_one_multiplier_for_all_its_terms_states_its_steps_again(data):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        design = rmi.load_design(data / "uncertain-design-0.4.0.npz")
    assert design.weight and design.analyze().gamma <= design.gamma
    np.testing.assert_allclose(design.inequality(2).solve(), design.gains[2], atol=1e-3)
