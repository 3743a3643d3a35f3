"""The fewest sensors and bits, against exhaustive search."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from networks import building

import rmi_design as rmi


def meets(problem, nodes):
    try:
        return bool(rmi.synthesize(problem.replace(network=replace(problem.network, nodes=nodes))))
    except rmi.DesignError:
        return False


def chain(seed, count, factor, **fields):
    rng = np.random.default_rng(seed)
    nodes = [
        rmi.Node(A=rng.uniform(0.3, 0.7), C=1, Q=rng.uniform(0.05, 0.3), R=rng.uniform(0.005, 0.05), **fields)
        for _ in range(count)
    ]
    problem = rmi.Problem(rmi.Network(nodes, 0.15 * (np.eye(count, k=1) + np.eye(count, k=-1))), 8, structure="full")
    return problem.replace(limit=rmi.VarianceLimit(trace=factor * rmi.synthesize(problem).bound_trace.max()))


@pytest.mark.parametrize("seed", range(3))
def test_the_fewest_sensors(seed):
    problem = chain(seed, 5, 3 + seed)
    nodes = problem.network.nodes
    least = min(
        sum(kept)
        for kept in product([0, 1], repeat=5)
        if meets(
            problem, [node if keep else replace(node, C=None, R=None) for node, keep in zip(nodes, kept, strict=True)]
        )
    )
    found = rmi.fewest_sensors(problem)
    assert 0 < found.value == least < 5 and found.proved and found.design.analyze().met


@pytest.mark.parametrize("seed", range(2))
def test_the_fewest_bits(seed):
    problem = chain(seed, 2, 1.5, channel=[rmi.BinaryEncoding(12, 8.0)])
    nodes = problem.network.nodes
    least = min(
        sum(bits)
        for bits in product(range(3, 10), repeat=2)
        if meets(problem, [replace(n, channel=[rmi.BinaryEncoding(b, 8.0)]) for n, b in zip(nodes, bits, strict=True)])
    )
    found = rmi.allocate_bits(problem)
    assert found.value == sum(found.bits) == least and found.exhaustive and found.design.analyze().met


def test_four_thermometers_are_enough_for_the_building():
    limit = rmi.VarianceLimit(variances=[0.033, np.inf])
    found = rmi.fewest_sensors(building(range(12), structure="neighbors", limit=limit))
    assert found.value <= 4 and found.design.bounds[1:].diagonal(0, 1, 2)[:, ::2].max() <= 0.033


@pytest.mark.filterwarnings("ignore::rmi_design.DesignWarning")
@pytest.mark.parametrize(("span", "proved"), [(10, True), (1.2, False)])
def test_a_proof_keeps_its_condition_that_no_encoder_clips(span, proved):
    sensors = [rmi.Sensor(C=1, R=0.1, channel=[rmi.BinaryEncoding(10, span)])] * 2
    found = rmi.fewest_sensors(
        rmi.Problem(rmi.Node(A=0.8, Q=0.1, sensors=sensors), 9, limit=rmi.VarianceLimit(trace=0.1))
    )
    assert (found.value, found.proved) == (1, proved)
    assert found.to_dict()["covers"] == "while no encoder clips" and found.covers in str(found)


def test_a_sensor_with_an_uncertain_output_can_be_taken_away():
    sensors = [rmi.Sensor(C=1, R=4, name="cheap"), rmi.Sensor(C=1, R=0.05, name="fine")]
    node = rmi.Node(A=0.8, Q=0.1, sensors=sensors, uncertainty=[rmi.NormBounded(0, 1, output_left=[0.3, 0.05])])
    found = rmi.fewest_sensors(rmi.Problem(node, 6, limit=rmi.VarianceLimit(trace=0.08)))
    assert found.sensors == ["fine"] and found.design.problem.network.nodes[0].uncertainty[0].output_left == 0.05
