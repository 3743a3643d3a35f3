"""Saved designs whose claims are checked as they are read."""

import warnings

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
