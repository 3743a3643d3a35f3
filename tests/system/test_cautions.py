"""Input that is valid, but seldom means what it says."""

import control
import numpy as np
import pytest
from networks import scalar

import rmi_design as rmi


def single(horizon, form="filter", limit=None, **fields):
    return rmi.Problem(rmi.Network([rmi.Node(**fields)]), horizon, form=form, limit=limit)


def variances(bounds):
    return np.einsum("kii->ki", np.asarray(bounds))


@pytest.mark.parametrize(("field", "erased"), [("D", "R"), ("B", "Q")])
def test_a_zero_matrix_that_erases_a_noise_is_pointed_out(field, erased):
    with pytest.warns(rmi.DesignWarning, match=f"{field} = 0 erases {erased}"):
        design = rmi.synthesize(scalar(3, "filter", **{field: 0}))
    assert f"erases {erased}" in repr(design) and design.guarantee == "exact"
    np.testing.assert_allclose(design.bounds, rmi.synthesize(scalar(3, "filter", **{erased: 0})).bounds)


def test_an_input_that_bypasses_a_systems_b_is_pointed_out():
    with pytest.warns(rmi.DesignWarning, match="bypasses"):
        assert rmi.Node.from_system(control.ss(0.5, 2, 1, 0, dt=1), u=1).u == 1


def test_missing_samples_on_a_link_of_unnoticed_losses_are_pointed_out():
    link = [rmi.Fading(values=[0, 1], probabilities=[0.2, 0.8])]
    problem = single(40, A=1, C=1, Q=0.01, R=0.1, x0=20, P0=1, channel=link)
    Y = np.where(np.arange(40) % 5, 20.0, np.nan)
    with pytest.warns(rmi.DesignWarning, match="PacketLoss"):
        assert "PacketLoss" in repr(rmi.Estimator(problem).run(Y))
    with pytest.warns(rmi.DesignWarning, match="PacketLoss"):
        rmi.Estimator(problem).step(np.nan)
    assert "PacketLoss" in repr(rmi.check(problem.replace(limit=rmi.VarianceLimit(variances=0.2)), nearest=False))
    assert "PacketLoss" not in repr(rmi.check(problem.replace(limit=rmi.VarianceLimit(variances=0.01)), nearest=False))


def test_an_estimator_says_that_a_design_fixes_the_method():
    design = rmi.synthesize(scalar(3))
    for arguments in ({"method": "nonsense"}, {"options": {"gamma": 1}}):
        with pytest.warns(rmi.DesignWarning, match="ignored"):
            assert rmi.Estimator(design, **arguments).method == "tight"
