"""Graphs as couplings."""

import networkx as nx
import numpy as np
import pytest

import rmi_design as rmi


@pytest.mark.parametrize("labels", [["0", "1", "2"], [1, 2, 3], ["node0", "node1", "node2"], ["a", "b", "c"]])
@pytest.mark.parametrize("given", [lambda graph: graph, lambda graph: lambda k: graph, lambda graph: [graph] * 3])
def test_graphs_are_matched_to_the_nodes(labels, given):
    graph = nx.DiGraph([(labels[2], labels[0])])
    graph.add_node(labels[1])
    network = rmi.Network([rmi.Node(A=0, name=name) for name in "abc"], given(graph))
    np.testing.assert_array_equal(rmi.Problem(network, 3).matrices(1).A, np.eye(3, k=2))


def test_other_labels_get_a_warning():
    with pytest.warns(rmi.DesignWarning, match="count in its order"):
        rmi.Network([rmi.Node(A=0)] * 2, nx.Graph([("west", "east")]))
