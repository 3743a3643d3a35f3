"""Objects from other libraries, recognised by what they offer so that none of them is a dependency."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from .. import ceilings
from ..errors import ProblemError, warn_of
from ..numerics.linalg import Array


def state_space(system: Any) -> tuple[Array, Array, Array, Array, Any]:
    """A, B, C, D and the sampling time, which is 0 or None in continuous time."""
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        fix = "system.to_ss()" if type(system).__module__.startswith("scipy") else "control.ss(system)"
        raise ProblemError(f"expected a state-space system, found {type(system).__name__}; convert it with {fix}")
    # To SciPy, None means continuous time. To python-control it means either.
    if system.dt is None and hasattr(system, "isdtime"):
        raise ProblemError(
            "from_system: the system has dt=None, which leaves open whether it is in continuous or in discrete time; "
            "say which, with control.ss(system, dt=0) for continuous time, or with its sampling time in place of 0"
        )
    A, B, C, D = (np.array(matrix, dtype=float) for matrix in (system.A, system.B, system.C, system.D))
    return A, B, C, D, system.dt


def signal_names(system: Any, inputs: Sequence[int]) -> dict[str, list[str]]:
    """A node's names, from the labels that python-control has. Its own, such as x[0], are left out."""
    labels = {kind: list(getattr(system, f"{kind}_labels", ())) for kind in ("state", "output", "input")}
    labels["input"] = [labels["input"][j] for j in inputs] if labels["input"] else []
    return {
        f"{kind}_names": own
        for kind, own in labels.items()
        if not all(re.fullmatch(r"[xyu]\[\d+\]", name) for name in own)
    }


@dataclass(frozen=True)
class Edges:
    """A graph that was read from a list of edges, as the sparse matrix that `graph_matrix` would give."""

    matrix: Any


def is_graph(value: Any) -> bool:
    return hasattr(value, "is_directed") and hasattr(value, "edges")


def _in_order(labels: list[Any], names: Sequence[str | None]) -> list[Any]:
    """The labels in the nodes' order: by name, or by the number in them. Any others stay as they are."""
    if set(labels) & set(names):
        if len(labels) != len(names) or set(labels) != set(names):
            raise ProblemError(
                "network: some of the graph's labels are names of nodes, but they do not match one to one"
            )
        return list(names)
    parts = [re.fullmatch(r"(\D*)(\d+)(?:\.0)?", str(label)) for label in labels]
    if len({part and part[1] for part in parts}) == 1 and parts[0]:
        number = {label: int(part[2]) for label, part in zip(labels, parts, strict=True) if part}
        if any(sorted(number.values()) == list(range(first, first + len(labels))) for first in (0, 1)):
            return sorted(labels, key=number.__getitem__)
    with suppress(TypeError):
        if labels == sorted(labels) and not any(names):
            return labels
    shown_labels = ", ".join(map(repr, labels[:5]))
    warn_of([f"The graph's labels are no nodes' names or numbers, so they count in its order: {shown_labels}, ..."])
    return labels


def graph_matrix(graph: Any, names: Sequence[str | None] = (), weighted: bool = True) -> Any:
    """W[i, j] is the weight of the edge from j to i."""
    import networkx

    labels = _in_order(list(graph), names)
    try:
        return networkx.to_scipy_sparse_array(
            graph, nodelist=labels, dtype=float, weight="weight" if weighted else None
        ).T
    except (TypeError, ValueError, networkx.NetworkXError) as error:
        raise ProblemError(f"network: expected a graph with nodes and numeric weights ({error})") from None


def diffusive(weights: Any) -> Any:
    """Minus the Laplacian: the coupling sum_j w_ij (x_j - x_i)."""
    return scipy.sparse.csr_array(weights - scipy.sparse.diags_array(np.asarray(weights.sum(axis=1)).ravel()))


@dataclass(frozen=True)
class Graphs:
    """A callable of k that gives graphs, as one that gives matrices."""

    function: Callable[[int], Any]
    names: Sequence[str | None]

    def __call__(self, k: int) -> Any:
        value = self.function(k)
        return graph_matrix(value, self.names) if is_graph(value) else value


def without_graphs(value: Any, names: Callable[[], Sequence[str | None]]) -> Any:
    """A graph, a list of them or a callable that gives them, in terms of matrices. Any other value stays."""
    if is_graph(value):
        return graph_matrix(value, names())
    if isinstance(value, list | tuple) and any(map(is_graph, value)):
        ceilings.require_memory("a list of graphs", len(value) * len(names()) ** 2, "give a callable of k instead")
        return [graph_matrix(each, names()).toarray() if is_graph(each) else each for each in value]
    if callable(value):
        with suppress(Exception):  # a callable that fails is reported where it is tabulated
            return Graphs(value, names()) if is_graph(value(0)) else value
    return value
