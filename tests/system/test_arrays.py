"""Nodes whose numbers are given as arrays."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from networks import ring, seeds

import rmi_design as rmi


@settings(max_examples=6)
@given(seeds)
def test_nodes_as_arrays_are_the_nodes_one_by_one(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    arrays = {"A": 0.3 * rng.normal(size=(4, 2, 2)), "C": rng.normal(size=(4, 2)), "x0": rng.normal(size=(4, 2))}
    arrays |= {name: rng.uniform(0.1, 1, 4) for name in ("Q", "R", "P0")}
    problem = ring(4, channel=[rmi.Fading(arrival_probability=0.8)])
    nodes = [replace(problem.network.nodes[0], **{name: arrays[name][i] for name in arrays}) for i in range(4)]
    given_as_arrays, listed = (
        problem.replace(network=replace(problem.network, **how)) for how in ({"arrays": arrays}, {"nodes": nodes})
    )
    for method in ("tight", "local"):
        designs = [rmi.synthesize(each, method) for each in (given_as_arrays, listed)]
        np.testing.assert_allclose(*(np.asarray(design.bounds) for design in designs), atol=1e-12)
        np.testing.assert_allclose(*(rmi.simulate(design, 50, workers=1).mse for design in designs))
    path = tmp_path_factory.mktemp("saved") / "design.npz"
    designs[0].save(path)
    assert rmi.load_design(path).analyze().mean_trace == pytest.approx(designs[1].mean_trace)


def test_a_wrong_array_names_its_node():
    with pytest.raises(rmi.ProblemError, match="R of node 2: expected a positive"):
        rmi.Problem(replace(ring(3).network, arrays={"R": [1, 1, -1]}), 3)
