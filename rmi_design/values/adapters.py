"""Objects from other libraries, recognised by what they offer so that none of them is a dependency."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import ProblemError
from ..numerics.linalg import Array


def state_space(system: Any) -> tuple[Array, Array, Array, Any]:
    """A, B, C and the sampling time, which is 0 or None in continuous time."""
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        fix = "system.to_ss()" if type(system).__module__.startswith("scipy") else "control.ss(system)"
        raise ProblemError(f"expected a state-space system, found {type(system).__name__}; convert it with {fix}")
    if np.any(system.D):
        raise ProblemError(
            "the system's D feeds its input straight to its output, but a node's output is independent of its input; "
            "set that D to zero, give the sensor noise as R, and subtract D u of a known input from the measurements"
        )
    return np.array(system.A, dtype=float), np.array(system.B, dtype=float), np.array(system.C, dtype=float), system.dt


@dataclass(frozen=True)
class Edges:
    """A graph that was read from a list of edges, as the sparse matrix that `graph_matrix` would give."""

    matrix: Any


def is_graph(value: Any) -> bool:
    return hasattr(value, "is_directed") and hasattr(value, "edges")


def graph_matrix(graph: Any, names: Sequence[str | None] = (), weighted: bool = True) -> Any:
    """W[i, j] is the weight of the edge from j to i. Labels are node numbers or `names`, or else go in order."""
    import networkx

    labels = list(graph)
    if set(labels) == set(range(len(labels))):
        labels.sort()
    elif set(labels) & set(names):
        if len(labels) != len(names) or set(labels) != set(names):
            raise ProblemError(
                "network: some of the graph's labels are names of nodes, but they do not match one to one"
            )
        labels = list(names)
    try:
        return networkx.to_scipy_sparse_array(
            graph, nodelist=labels, dtype=float, weight="weight" if weighted else None
        ).T
    except (TypeError, ValueError, networkx.NetworkXError) as error:
        raise ProblemError(f"network: expected a graph with nodes and numeric weights ({error})") from None


def diffusive(weights: Any) -> Any:
    """Minus the Laplacian: the coupling sum_j w_ij (x_j - x_i)."""
    return sparse.csr_array(weights - sparse.diags_array(np.asarray(weights.sum(axis=1)).ravel()))
